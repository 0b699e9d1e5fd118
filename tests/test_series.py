"""A series keeps its meaning: its steps, its dates and its shape."""

import numpy as np
import pandas as pd
import pytest

from pointmass import (
    Binomial,
    Density,
    Dynamics,
    Filter,
    InputError,
    Measurement,
    Poisson,
    Volatility,
    forecast,
    run_filter,
    smooth,
)
from references.dense import kalman

pytestmark = pytest.mark.filterwarnings("error")

PRIOR, WALK, SENSOR = Density.gaussian(0, 1), Dynamics(1, 0.2), Measurement(1, 0.5)
Z = [0.5, 1.5, 2.0, 4.0, 3.0]


@pytest.mark.parametrize("verb", [run_filter, smooth])
@pytest.mark.parametrize("kind", [Poisson, Volatility, lambda offset: Binomial(9, offset=offset)])
def test_an_offset_for_each_step_is_refused(kind, verb):
    with pytest.raises(InputError, match="offset"):
        verb(PRIOR, WALK, kind(offset=np.linspace(0, 1, 5)), [1, 0, 2, 4, 3])


def slope(k):
    return 0.5 + 0.4 * np.cos(k)


@pytest.mark.parametrize(
    "dynamics",
    [
        Dynamics(lambda x, u, k: slope(k) * x, 0.2),
        [Dynamics(slope(k), 0.2) for k in range(7)],
        lambda k: Dynamics(slope(k), 0.2),
    ],
)
@pytest.mark.parametrize("verb", ["run_filter", "smooth", "Filter", "forecast"])
def test_a_forecast_goes_on_where_the_result_ended(dynamics, verb):
    answer = kalman(0, 1, slope(np.arange(7))[:, None, None], 0.2, 1, 0.5, Z + [np.nan] * 3)
    if verb == "Filter":
        online = Filter(PRIOR, dynamics, SENSOR)
        last = [online.step(z) for z in Z][-1].density
    else:
        last = (smooth if verb == "smooth" else run_filter)(PRIOR, dynamics, SENSOR, Z).last
    steps = 2 if verb == "forecast" else 3
    last = forecast(last, dynamics, 1).last if verb == "forecast" else last
    ahead = forecast(last, dynamics, steps)
    assert ahead.means == pytest.approx(answer.means[-steps:], abs=1e-4)
    assert ahead.sds == pytest.approx(answer.sds[-steps:], abs=1e-4)


def test_a_subclass_of_dynamics_may_make_anything_of_its_input():
    class Doubling(Dynamics):
        def transition(self, space, u, k, span=None):
            return super().transition(space, 2 * u, k, span)

    found, right = (
        run_filter(PRIOR, kind(1, 0.2), SENSOR, Z, np.arange(5) * gain)
        for kind, gain in ((Doubling, 0.25), (Dynamics, 0.5))
    )
    assert found.means == pytest.approx(right.means, abs=1e-4)


def test_a_short_list_or_a_given_k_starts_again():
    last = run_filter(PRIOR, WALK, SENSOR, Z).last
    halving = forecast(last, [Dynamics(0.5, 1), Dynamics(-1, 1)], 2)
    assert halving.means[:, 0] == pytest.approx(last.mean[0] * np.array([0.5, -0.5]), abs=1e-4)
    restarted = forecast(last, Dynamics(lambda x, u, k: x + k, 1), 2, k=0)
    assert restarted.means[:, 0] == pytest.approx(last.mean[0] + np.array([0, 1]), abs=1e-4)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2025-10-31", periods=7, freq="ME"),
        pd.date_range("2026-03-25", periods=7, freq="D", tz="Europe/Prague"),
        pd.bdate_range("2026-01-05", periods=7),
        pd.period_range("2024Q3", periods=7, freq="Q"),
        pd.Index(range(1990, 1997)),
    ],
)
def test_a_dated_result_gives_a_dated_forecast(index):
    last = run_filter(PRIOR, WALK, SENSOR, pd.Series(Z, index[:5])).last
    assert forecast(last, WALK, 2).to_frame().index.tolist() == index[5:].tolist()


@pytest.mark.parametrize("verb", [run_filter, smooth])
@pytest.mark.parametrize(
    "index", [pd.date_range("2026-05-01", periods=9), pd.period_range("2020-01", periods=9, freq="M")]
)
def test_dates_with_a_gap_or_out_of_order(index, verb):
    with pytest.warns(UserWarning, match="even"):
        verb(PRIOR, WALK, SENSOR, pd.Series(Z, index[[0, 1, 2, 3, 8]]))
    with pytest.raises(InputError, match="row"):
        verb(PRIOR, WALK, SENSOR, pd.Series(Z, index[:5][::-1]))


def test_dates_without_a_unit_are_said_to_be_seconds():
    dates = pd.date_range("2026-05-01", periods=5, freq="2s")
    with pytest.warns(UserWarning, match="per second"):
        found = run_filter(PRIOR, Dynamics.continuous(0, 0.1), SENSOR, Z, times=dates)
    assert kalman(0, 1, 1, 0.2, 1, 0.5, Z).errors(found).max() < 1e-3
