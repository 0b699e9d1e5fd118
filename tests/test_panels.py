"""Many series in one call: each gets what it would get alone, whether or not it goes in a batch."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pointmass import (
    Density,
    Dynamics,
    Grid,
    GridWarning,
    ImpossibleMeasurementError,
    InputError,
    Measurement,
    Panel,
    Poisson,
    Regimes,
    System,
    fit,
    forecast,
    log_likelihood,
    per_step,
    run_filter,
    smooth,
)
from pointmass._results import panels
from references.dense import kalman

UNIT, DECAY, SENSOR = Density.gaussian(0, 1), Dynamics(0.8, 0.3), Measurement(1, 0.5)
LINEAR = System(UNIT, DECAY, SENSOR)
FASTER = Dynamics(0.5, 0.6)
CHAIN = [[0.9, 0.1], [0.3, 0.7]]


def readings(count=14, seed=0, entries=()):
    """Of 1 to 9 steps, with some missing, also at the start."""
    rng = np.random.default_rng(seed)
    series = {f"s{number}": rng.normal(size=(1 + (number + 4) % 9, *entries)) for number in range(count)}
    for z in series.values():
        z[rng.random(z.shape) < 0.15] = np.nan
    return series


Z, PAIRS = readings(), readings(8, entries=(2,))
COUNTS = {key: np.floor(2 * np.abs(z)) for key, z in Z.items()}


def by_key(make, series=Z):
    rng = np.random.default_rng(1)
    return {key: make(rng, len(z)) for key, z in series.items()}


INPUTS = {"inputs": by_key(lambda rng, steps: rng.normal(0, 0.4, steps))}
NEARLY_EVEN = {"times": by_key(lambda rng, steps: rng.uniform(0.5, 1.5, steps).cumsum())}
UNEVEN = {"times": by_key(lambda rng, steps: (rng.exponential(size=steps) * (rng.random(steps) < 0.9)).cumsum())}
EXPOSURES = by_key(lambda rng, steps: rng.uniform(1, 3, steps))
KINDS = {
    "counts": ((UNIT, DECAY, Poisson()), COUNTS, {}),
    "exposures": ((UNIT, DECAY, Poisson(exposure=per_step(EXPOSURES))), COUNTS, {}),
    "a walk from a vague prior": (
        (Density.gaussian(50, 1e8), Dynamics(1, 0.4), SENSOR),
        {key: np.nan_to_num(z) for key, z in Z.items()},
        {},
    ),
    "a known start": ((Density.gaussian(0.3, 0), DECAY, SENSOR), Z, {}),
    "a uniform prior": ((Density(Grid(-1, 2, 20), np.ones(20)), DECAY, SENSOR), Z, {}),
    "priors by key": (
        (by_key(lambda rng, _: Density.gaussian(rng.normal(), rng.uniform(0.3, 2))), DECAY, SENSOR),
        Z,
        {},
    ),
    "sensors by key": ((UNIT, DECAY, by_key(lambda rng, _: Measurement(1, rng.uniform(0.3, 2)))), Z, {}),
    "two dynamics": ((UNIT, by_key(lambda rng, steps: DECAY if steps % 2 else FASTER), SENSOR), Z, {}),
    "an added input": ((UNIT, DECAY, SENSOR), Z, INPUTS),
    "an input to f": ((UNIT, Dynamics(lambda x, u, k: x * np.cos(u), 0.4), SENSOR), Z, INPUTS),
    "f and h read the step": (
        (UNIT, Dynamics(lambda x, u, k: x / 2 + np.cos(k), 0.4), Measurement(lambda x, k: x + k / 9, 0.5)),
        Z,
        {},
    ),
    "a list of dynamics": ((UNIT, [Dynamics(0.1 * k, 0.4) for k in range(8)], SENSOR), Z, {}),
    "a noise by state": ((UNIT, Dynamics(0.8, lambda x, u, k: 0.3 + np.tanh(x) ** 2 / (k + 4)), SENSOR), Z, {}),
    "Student steps": ((UNIT, Dynamics(0.8, stats.t(6, scale=0.4)), SENSOR), Z, {}),
    "Student readings": ((UNIT, DECAY, Measurement(1, stats.t(4, scale=0.5))), Z, {}),
    "bounds": ((UNIT, Dynamics(0.8, 0.3, bounds=(-1, None)), SENSOR), Z, {}),
    "a ring": ((UNIT, Dynamics(1, 0.2, periods=7), Measurement(1, 0.3, periods=7)), Z, {}),
    "nearly even times": ((UNIT, Dynamics.continuous(-0.3, 0.4), SENSOR), Z, NEARLY_EVEN),
    "times and inputs": ((UNIT, Dynamics.continuous(-0.3, 0.4), SENSOR), Z, NEARLY_EVEN | INPUTS),
    "uneven times": ((UNIT, Dynamics.continuous(-0.3, 0.4), SENSOR), Z, UNEVEN),
    "two wells": ((UNIT, Dynamics.continuous(lambda x, u, t: np.sin(x) - x / 2, 0.5), SENSOR), Z, NEARLY_EVEN),
    "two modes": ((UNIT, DECAY, lambda z, x, k: -np.square(np.abs(z) - x[:, 0] ** 2)), Z, {}),
    "a likelihood that branches": ((UNIT, DECAY, lambda z, x, k: -np.square(x[:, 0] - (z if z > 0 else z / 2))), Z, {}),
    "regimes": ((UNIT, Regimes([DECAY, Dynamics(0.5, 1)], CHAIN), [SENSOR, Measurement(1, 2)]), Z, {}),
    "a plane": ((Density.gaussian([0, 0], 1), Dynamics([[0.8, 0.2], [0, 0.5]], 0.4), SENSOR), PAIRS, {}),
}


def assert_alike(found, right, within=2e-3):
    scale = right.sds + 1e-12
    assert (np.abs(found.means - right.means) / scale).max() < within
    assert (np.abs(found.sds - right.sds) / scale).max() < within
    assert (np.abs(found.quantiles - right.quantiles) / scale[:, None]).max() < 5 * within
    assert found.log_likelihoods == pytest.approx(right.log_likelihoods, abs=3 * within)


def alone(verb, system, series, key, options, **others):
    parts = [part[key] if isinstance(part, dict) else part for part in system]
    if getattr(parts[2], "exposure", None) is not None:
        parts[2] = Poisson(exposure=per_step(EXPOSURES[key]))
    return verb(*parts, series[key], **{name: values[key] for name, values in options.items()}, **others)


def in_batches(results):
    return sum(bool(estimates.work.kept[0]) for estimates in results.values())


@pytest.mark.parametrize("kind", KINDS)
def test_each_series_gets_what_it_would_alone(kind):
    system, series, options = KINDS[kind]
    for verb, keys in ((run_filter, ["s1", "s5"]), (smooth, ["s0", "s4"])):
        results = verb(*system, series, **options)
        assert list(results) == list(series)
        assert in_batches(results) > len(series) / 2
        for key in keys:
            right = alone(verb, system, series, key, options)
            assert_alike(results[key], right)
            assert results[key].last.mean == pytest.approx(right.last.mean, abs=2e-3)
            if right.regimes is not None:
                assert results[key].regimes == pytest.approx(right.regimes, abs=1e-3)
    assert results.log_likelihood == pytest.approx(sum(one.log_likelihood for one in results.values()))
    assert log_likelihood(*system, series, **options) == pytest.approx(results.log_likelihood, abs=0.02)


@pytest.mark.parametrize("verb", [run_filter, smooth])
def test_strange_series_leave_the_batch_and_all_match_kalman(verb):
    rng = np.random.default_rng(2)
    series = {number: rng.normal(size=8) for number in range(60)}
    series[0] += 40
    series[7][4] = 25
    series[30][3:] -= 9
    results = verb(*LINEAR, series)
    for key, z in series.items():
        right = kalman(0, 1, 0.8, 0.3, 1, 0.5, z, verb is smooth)
        assert right.errors(results[key]).max() < 1e-3
        assert results[key].log_likelihood == pytest.approx(right.log_likelihood, abs=1e-3)
    assert in_batches(results) >= 57
    assert np.median([estimates.work.nodes[0] for estimates in results.values()]) < 120


def test_a_far_mode_of_one_series_is_found():
    def wrong_or_sharp(z, x, k):
        return np.logaddexp(-200, -8 * (x[:, 0] - z) ** 2)

    series = {number: np.array([z, z]) for number, z in enumerate([*np.linspace(-1, 1, 20), 15.0])}
    results = run_filter(UNIT, Dynamics(1, 1), wrong_or_sharp, series)
    assert results[20].means[0, 0] == pytest.approx(15 * 16 / 17, abs=1e-3)


def test_a_spike_in_a_likelihood_is_found():
    clutter = stats.Mixture([stats.Normal(sigma=0.01), stats.Normal(sigma=2)], weights=[0.7, 0.3])
    series = {key: np.nan_to_num(z[:3]) for key, z in Z.items()}
    found = run_filter(UNIT, DECAY, lambda z, x, k: clutter.logpdf(z - x[:, 0]), series)
    for key in ("s2", "s9"):
        right = run_filter(UNIT, DECAY, Measurement(1, clutter), series[key])
        assert np.abs((found[key].means - right.means) / right.sds).max() < 2e-3


def test_a_function_that_reduces_over_z_is_not_given_many():
    def by_the_largest(z, x, k):
        return -np.square(x[:, 0] - z) / (1 + np.max(np.abs(z)))

    results = run_filter(UNIT, DECAY, by_the_largest, Z)
    assert_alike(results["s3"], run_filter(UNIT, DECAY, by_the_largest, Z["s3"]))


def long_table():
    rng = np.random.default_rng(3)
    days = pd.date_range("2024-01-01", periods=5).repeat(4)
    sites = ["007", "7", "b", "a"] * 5
    return pd.DataFrame({"site": sites, "z": rng.normal(size=20), "u": rng.normal(size=20), "day": days}).iloc[:-1]


def test_a_grouped_table_with_its_columns():
    table = long_table()
    dynamics = Dynamics.continuous(-0.3, 0.4, unit="D")
    sensor = Measurement(1, per_step((table["u"] ** 2 + 0.2).groupby(table["site"])))
    results = smooth(UNIT, dynamics, sensor, table.groupby("site")["z"], table["u"], times=table["day"])
    rows = table[table["site"] == "007"]
    right = smooth(
        UNIT, dynamics, Measurement(1, per_step(rows["u"] ** 2 + 0.2)), rows["z"], rows["u"], times=rows["day"]
    )
    assert_alike(results["007"], right)
    frame = results.to_frame(["level"])
    assert frame.index.names == ["site", None]
    assert (
        table.join(frame.droplevel("site")).loc[rows.index, "level_mean"].tolist()
        == results["007"].means[:, 0].tolist()
    )


def test_dates_in_the_index_go_on_in_a_forecast():
    grouped = long_table().set_index(["site", "day"]).groupby("site")[["z"]]
    ahead = forecast(run_filter(*LINEAR, grouped), DECAY, 2, measurement=SENSOR)
    frame = ahead.to_frame()
    assert frame.index.names == ["site", "day"]
    assert frame.loc["a"].index.strftime("%d").tolist() == ["05", "06"]
    assert frame.loc["b"].index.strftime("%d").tolist() == ["06", "07"]
    right = forecast(run_filter(*LINEAR, grouped.get_group("b")).last, DECAY, 2, measurement=SENSOR)
    assert_alike(ahead["b"], right)
    assert ahead["b"].predicted_quantiles == pytest.approx(right.predicted_quantiles, abs=2e-3)


def test_a_panel_goes_on_from_its_last_densities():
    rng = np.random.default_rng(4)
    series = {number: rng.normal(size=6) for number in range(5)}
    series[2][3:] += 5
    ahead = forecast(run_filter(*LINEAR, {key: z[:3] for key, z in series.items()}).last, DECAY, 1)
    rest = run_filter(ahead.last, DECAY, SENSOR, {key: z[3:] for key, z in series.items()})
    for key, z in series.items():
        assert rest[key].means[-1] == pytest.approx(kalman(0, 1, 0.8, 0.3, 1, 0.5, z).means[-1], abs=1e-3)


def test_checks_densities_and_paths():
    results = smooth(*LINEAR, Z, check=True, keep_densities=True, paths=3000, seed=0)
    found, right = results["s3"], smooth(*LINEAR, Z["s3"], check=True, paths=3000, seed=0)
    assert found.work.kept.all()
    assert found.residuals == pytest.approx(right.residuals, abs=2e-3, nan_ok=True)
    assert [density.mean for density in found.densities] == pytest.approx(right.means, abs=1e-3)
    assert found.paths.mean(axis=0) == pytest.approx(right.means, abs=0.04)
    assert np.cov(found.paths[..., 0].T) == pytest.approx(np.cov(right.paths[..., 0].T), abs=0.04)


@pytest.mark.parametrize("many", [False, True])
def test_paths_of_a_forecast_have_the_covariance_of_a_walk(many):
    prior = dict.fromkeys("abc", Density.gaussian(2, 1)) if many else Density.gaussian(2, 1)
    ahead = forecast(prior, Dynamics(1, 0.5), 4, paths=4000, seed=0)
    paths = (ahead["b"] if many else ahead).paths[..., 0]
    assert paths.mean(axis=0) == pytest.approx(2, abs=0.1)
    assert np.cov(paths.T) == pytest.approx(1 + 0.5 * np.minimum.outer(*[np.arange(1, 5)] * 2), rel=0.08)
    again = forecast(prior, Dynamics(1, 0.5), 4, paths=4000, seed=0)
    assert np.array_equal((again["b"] if many else again).paths[..., 0], paths)
    assert not many or not np.array_equal(ahead["a"].paths, ahead["b"].paths)


def test_workers_give_the_same_result(monkeypatch):
    monkeypatch.setattr(panels, "BLOCK_ROWS", (30,))
    series = Z | {"far": np.array([30.0, 31]), "farther": np.array([-60.0])}
    one, two = (smooth(*LINEAR, series, paths=2, seed=1, workers=workers) for workers in (1, 2))
    pd.testing.assert_frame_equal(one.to_frame(), two.to_frame(), check_exact=True)
    assert all(np.array_equal(one[key].paths, two[key].paths) for key in series)


def test_one_warning_names_the_series_that_missed():
    series = Z | {"wild": np.array([0, 1e9]), "wilder": np.array([1e10])}
    with pytest.warns(GridWarning, match=r"2 of 16 series missed the tolerance: series 'wild") as caught:
        results = run_filter(*LINEAR, series)
    assert len(caught) == 1
    assert results["s0"].errors.max() < 1e-3 < results["wild"].errors.max()


def test_warnings_of_one_kind_become_one():
    times = {key: np.arange(len(z)) ** 2.0 for key, z in Z.items()}
    with pytest.warns(UserWarning, match="in series 's0': the times are uneven.*likewise in series 's1'") as caught:
        run_filter(*LINEAR, Z, times=times)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((UNIT, DECAY, Poisson(), COUNTS | {"odd": [1, -2]}), "in series 'odd': the measurement at step 1"),
        ((*LINEAR, Z | {"empty": []}), "in series 'empty': measurements must hold"),
        (({"s0": UNIT}, DECAY, SENSOR, Z), "prior must have one entry for each of the 14 series, but lacks 's1'"),
        ((UNIT, DECAY, dict.fromkeys(Z, SENSOR) | {"s3": 4}, Z), "in series 's3': log_likelihood must be a function"),
        ((*LINEAR, {}), "hold no series"),
        (({"a": UNIT}, DECAY, SENSOR, [1.0]), "the model is given by key"),
        ((*LINEAR, long_table().groupby("site")), "no measurements: day"),
        ((*LINEAR, long_table().replace({"site": {"b": None}}).groupby("site")["z"]), "key is missing in the row 2"),
    ],
)
def test_an_error_names_its_series(arguments, message):
    with pytest.raises(InputError, match=message):
        run_filter(*arguments)


def test_an_impossible_reading_keeps_its_kind_of_error():
    sensor = Measurement(1, stats.uniform(-1, 2))
    with pytest.raises(ImpossibleMeasurementError, match="in series 'b'"):
        run_filter(Density(Grid(0, 1, 20), np.ones(20)), DECAY, sensor, {"a": [0.5], "b": [9.0]})


def test_the_error_of_a_users_function_gets_a_note():
    def picky(z, x, k):
        return -np.square(x[:, 0] - {True: 0}[z < 5])

    with pytest.raises(KeyError) as raised:
        run_filter(UNIT, DECAY, picky, Z | {"large": [0, 7.0]})
    assert raised.value.__notes__ == ["in series 'large'"]


def test_a_panel_pickles_and_plots():
    results = smooth(*LINEAR, Z)
    opened = pickle.loads(pickle.dumps(results))
    assert isinstance(opened, Panel)
    pd.testing.assert_frame_equal(opened.to_frame(), results.to_frame())
    assert opened["s2"].last.mean == results["s2"].last.mean
    assert [panel.get_title() for panel in results.plot(["s2", "s5"], measurements=Z).axes] == ["s2", "s5"]


def test_fixed_nodes_run_each_series_alone():
    results = run_filter(*LINEAR, Z, rule="midpoint", nodes=30)
    assert np.array_equal(results["s1"].means, run_filter(*LINEAR, Z["s1"], rule="midpoint", nodes=30).means)


def test_build_may_give_a_system_for_each_key():
    """The readings are independent given each dose, so the estimate is that of least squares."""
    doses = {f"patient {number}": 1.0 + number % 3 for number in range(9)}
    rng = np.random.default_rng(5)
    series = {key: np.append(2 * dose + rng.normal(), rng.normal(size=2)) for key, dose in doses.items()}
    forgetting = Dynamics(0, 0.5)

    def build(effect):
        return {key: System(Density.gaussian(effect * dose, 0.5), forgetting, SENSOR) for key, dose in doses.items()}

    with warnings.catch_warnings(action="error"):
        found = fit(build, series, {"effect": 1})
    amounts = np.array(list(doses.values()))
    assert found.params["effect"] == pytest.approx(
        amounts @ [z[0] for z in series.values()] / (amounts @ amounts), 1e-3
    )
    assert found.std_errors["effect"] == pytest.approx((amounts @ amounts) ** -0.5, rel=0.02)
    assert found.system["patient 1"].prior.mean == pytest.approx(2 * found.params["effect"])
    assert run_filter(*found.system, series).log_likelihood == pytest.approx(found.log_likelihood, abs=1e-3)


@pytest.mark.filterwarnings("error")
def test_a_series_of_one_row_keeps_the_dates_of_a_forecast():
    dates = {"a": ["2026-01-01", "2026-01-03", "2026-01-05"], "b": ["2026-02-01"]}
    series = {key: pd.Series(1.0, pd.to_datetime(days)) for key, days in dates.items()}
    dynamics = Dynamics(0.7, 0.1)
    ahead = forecast(run_filter(Density.gaussian(0, 1), dynamics, Measurement(1, 1), series), dynamics, 1)
    assert ahead.to_frame().index.tolist() == [("a", pd.Timestamp("2026-01-07")), ("b", pd.Timestamp("2026-02-03"))]
