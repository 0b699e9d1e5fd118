"""Every verb reads its arguments alike, and says so where they could be misread."""

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pointmass import (
    Density,
    Dynamics,
    Filter,
    InputError,
    Measurement,
    Regimes,
    System,
    fit,
    forecast,
    log_likelihood,
    per_state,
    predict,
    run_filter,
    simulate,
    smooth,
)
from references.dense import kalman

pytestmark = pytest.mark.filterwarnings("error")

PRIOR = Density.gaussian(0, 1)
DECAY = Dynamics(0.8, 0.2)
SENSOR = Measurement(1, 0.5)
TABLE = np.random.default_rng(0).normal(size=(12, 3))


def takes_either(z, x, k):
    return stats.norm.logpdf(z, x, 0.5**0.5).sum(axis=1)


def takes_a_number(z, x, k):
    return stats.norm.logpdf(z, x[:, 0], 0.5**0.5)


def takes_a_row(z, x, k):
    return sum(takes_a_number(z[entry], x, k) for entry in range(3))


def as_series(table):
    return sum(kalman(0, 1, 0.8, 0.2, 1, 0.5, row).log_likelihood for row in table)


def as_rows(table):
    entries = table.shape[1]
    return kalman(0, 1, 0.8, 0.2, np.ones((entries, 1)), 0.5 * np.eye(entries), table).log_likelihood


@pytest.mark.parametrize(
    ("sensor", "z", "reading"),
    [
        (takes_either, [pd.Series(row) for row in TABLE], as_series),
        (takes_either, tuple(pd.DataFrame({"z": row}) for row in TABLE), as_series),
        (takes_either, dict(enumerate(TABLE)), as_series),
        (takes_either, TABLE, as_rows),
        (takes_a_number, TABLE.tolist(), as_series),
        (takes_a_row, TABLE.tolist(), as_rows),
        (Measurement.from_distribution(lambda x, k: stats.norm(x[:, 0], 0.5**0.5)), list(TABLE), as_series),
    ],
)
def test_measurements_that_have_one_reading_get_it_silently(sensor, z, reading):
    assert log_likelihood(PRIOR, DECAY, sensor, z) == pytest.approx(reading(TABLE), abs=5e-3)


@pytest.mark.parametrize(("table", "reading"), [(TABLE, as_rows), (TABLE.T, as_series)])
def test_a_plain_list_with_two_readings_warns(table, reading):
    with pytest.warns(UserWarning, match="give a dict of series, or one NumPy array"):
        found = log_likelihood(PRIOR, DECAY, takes_either, table.tolist())
    assert found == pytest.approx(reading(table), abs=5e-3)


def test_times_settle_what_a_list_holds():
    found = log_likelihood(PRIOR, DECAY, takes_either, TABLE.tolist(), times=[[0, 1, 2]] * len(TABLE))
    assert found == pytest.approx(as_series(TABLE), abs=5e-3)


def test_the_filter_warns_of_a_list_of_pandas_series():
    with pytest.warns(UserWarning, match="one series at a time"):
        run_filter(PRIOR, DECAY, takes_either, [pd.Series(row) for row in TABLE])


def fitted(dynamics, z, times):
    return fit(lambda mean: System(Density.gaussian(mean, 1), dynamics, SENSOR), z, {"mean": 0}, times=times)


def stepped(dynamics, z, times):
    online = Filter(PRIOR, dynamics, SENSOR)
    for k, reading in enumerate(z):
        online.step(reading, time=None if times is None else times[k])


VERBS = {
    "run_filter": lambda dynamics, z, times: run_filter(PRIOR, dynamics, SENSOR, z, times=times),
    "smooth": lambda dynamics, z, times: smooth(PRIOR, dynamics, SENSOR, z, times=times),
    "forecast": lambda dynamics, z, times: forecast(PRIOR, dynamics, len(z) - 1, times=times),
    "simulate": lambda dynamics, z, times: simulate((PRIOR, dynamics, SENSOR), len(z), times=times),
    "log_likelihood": lambda dynamics, z, times: log_likelihood(PRIOR, dynamics, SENSOR, z, times=times),
    "a panel": lambda dynamics, z, times: log_likelihood(PRIOR, dynamics, SENSOR, [z] * 5, times=times and [times] * 5),
    "fit": fitted,
    "Filter": stepped,
}
WHOLE_SERIES = [name for name in VERBS if name != "Filter"]
Z = [0.3, -0.2, 0.5, 0.1]
DATES = list(pd.to_datetime(["2026-01-01", "2026-01-02", "2026-01-03", "2026-01-09"]))


@pytest.mark.parametrize("verb", VERBS)
def test_dates_without_a_unit_warn(verb):
    with pytest.warns(UserWarning, match="have no unit"):
        VERBS[verb](Dynamics.continuous(-1e-5, 1e-5), Z, DATES)


@pytest.mark.parametrize("verb", VERBS)
def test_uneven_times_under_discrete_dynamics_warn(verb):
    with pytest.warns(UserWarning, match="uneven at row 3"):
        VERBS[verb](DECAY, Z, DATES)


@pytest.mark.parametrize("verb", WHOLE_SERIES)
def test_too_few_dynamics_are_refused(verb):
    with pytest.raises(InputError, match="one entry for each of the 3 predictions"):
        VERBS[verb]([DECAY], Z, None)


@pytest.mark.parametrize("options", [{"tolerance": -1}, {"max_nodes": 1}])
def test_a_panel_refuses_an_impossible_budget(options):
    with pytest.raises(InputError, match=next(iter(options))):
        log_likelihood(PRIOR, DECAY, SENSOR, [Z] * 5, **options)


@pytest.mark.parametrize("verb", VERBS)
def test_missing_inputs_are_named(verb):
    with pytest.raises(InputError, match="give inputs="):
        VERBS[verb](Dynamics(lambda x, u, k: 0.9 * x + 0.1 * u * np.exp(-x / 2), 0.1), Z, None)


@pytest.mark.parametrize(
    "dynamics",
    [
        Dynamics(lambda x, u, k: x + np.ones((1, 2)) @ u, 1),
        Dynamics(per_state(lambda x, u, k: x + u["speed"]), 1),
        Dynamics(1, lambda x, u, k: u.variance + 0 * x),
        Dynamics.from_log_density(lambda y, x, u, k: stats.norm.logpdf(y - x - u)[:, 0]),
        Dynamics.continuous(lambda x, u, t: u - x, 1),
        Regimes([DECAY] * 2, lambda x, u, k: [[1 - u, u], [u, 1 - u]]),
    ],
)
def test_missing_inputs_are_named_in_every_kind_of_function(dynamics):
    with pytest.raises(InputError, match="give inputs="):
        forecast(PRIOR, dynamics, times=[0, 1])


def test_another_failure_of_f_is_not_blamed_on_the_inputs():
    with pytest.raises(TypeError, match="has no len"):
        predict(PRIOR, Dynamics(lambda x, u, k: x + len(k) if u is None else u, 1))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_any_back_end_of_joblib_gives_the_same_fit(backend):
    def build(slope):
        return System(PRIOR, Dynamics(lambda x, u, k: slope * x, 0.2), SENSOR)

    options = {"measurements": TABLE[:, 0], "start": {"slope": 0.5}, "starts": [{"slope": 0.1}, {"slope": -0.5}]}
    alone = fit(build, **options)
    with joblib.parallel_config(backend=backend):
        shared = fit(build, **options, workers=2)
    assert shared.maxima == alone.maxima


def test_the_filter_refuses_a_ragged_list_of_pandas_series_by_name():
    with pytest.raises(InputError, match="several series"):
        run_filter(Density.gaussian(0, 1), Dynamics(1, 1), Measurement(1, 1), [pd.Series([1.0]), pd.Series([1.0, 2])])
