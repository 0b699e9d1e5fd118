import warnings

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT
from scipy import optimize, stats

from pointmass import (
    Density,
    Dynamics,
    FitWarning,
    Grid,
    InputError,
    Measurement,
    Poisson,
    System,
    fit,
    log_likelihood,
    per_step,
    run_filter,
)
from pointmass._fitting.replay import SeriesRun
from references.dense import kalman
from references.fit_cases import KINDS, draw, judge

pytestmark = pytest.mark.filterwarnings("error")
NILE = pd.read_csv(ROOT / "examples" / "nile.csv", comment="#", index_col="year")["volume"]
POSITIVE = {"r": (0, None), "q": (0, None)}


def level(r, q):
    return System(Density.gaussian(1000, 1e7), Dynamics(1, q), Measurement(1, r))


@pytest.mark.parametrize(
    ("factors", "bounds"),
    [
        ((1, 1), POSITIVE),
        ((100, 100), POSITIVE),
        ((0.01, 0.01), POSITIVE),
        ((100, 0.01), POSITIVE),
        ((100, 100), None),
        ((1e-6, 10), None),
    ],
)
def test_the_nile_as_statsmodels_fits_it(factors, bounds):
    found = fit(level, NILE, {"r": 15000 * factors[0], "q": 1500 * factors[1]}, bounds)
    assert found.converged
    assert found.params == pytest.approx({"r": 15099, "q": 1469}, rel=1e-3)
    assert found.std_errors == pytest.approx({"r": 3146, "q": 1280}, rel=0.02)
    assert (found.log_likelihood, found.bic) == pytest.approx((-641.5244, 1283.0488 + 2 * np.log(100)), abs=1e-3)
    assert 0 < found.intervals()["q"][0] < 1469 - 1000
    assert "15,09" in found.summary()


def test_several_series_with_inputs_and_gaps():
    rng = np.random.default_rng(0)
    inputs = [rng.normal(size=count) for count in (25, 12)]
    series = [np.r_[0, 2 * u[:-1]] + rng.normal(size=u.size) for u in inputs]
    series[0][[3, 4]] = np.nan

    def build(rho, gain):
        return System(Density.gaussian(0, 1), Dynamics(lambda x, u, k: rho * x + gain * u, 0.5), Measurement(1, 0.5))

    def cost(point):
        driven = [[point[1] * point[0] ** np.arange(k)[::-1] @ u[:k] for k in range(u.size)] for u in inputs]
        return -sum(
            kalman(0, 1, point[0], 0.5, 1, 0.5, z - own).log_likelihood for z, own in zip(series, driven, strict=True)
        )

    found, right = (
        fit(build, series, {"rho": 0.5, "gain": 0}, {"rho": (-1, 1)}, inputs=inputs),
        optimize.minimize(cost, [0, 1]),
    )
    assert list(found.params.values()) == pytest.approx(right.x, abs=1e-3)
    assert found.observations == 35


def test_a_parameter_on_its_bound_is_said():
    with pytest.warns(FitWarning, match="q sits on its bound"):
        found = fit(level, 1000 + 50 * (-1.0) ** np.arange(20), {"r": 100, "q": 100}, POSITIVE)
    assert found.params["r"] == pytest.approx(2500 * 20 / 19, rel=2e-3)
    assert found.std_errors["r"] == pytest.approx(found.params["r"] * (2 / 19) ** 0.5, rel=0.02)
    assert "q sits on its bound" in found.summary()


def test_parameters_that_only_count_together_are_said():
    with pytest.warns(FitWarning, match="does not determine a, b:"):
        found = fit(
            lambda r, a, b: level(r, a + b), NILE[:40], {"r": 1e4, "a": 1e3, "b": 500}, dict.fromkeys("rab", (0, None))
        )
    assert np.isfinite(list(found.std_errors.values())).tolist() == [True, False, False]


def test_too_few_iterations_are_said():
    with pytest.warns(FitWarning, match="has not converged"):
        assert not fit(level, NILE[:30], {"r": 1e8, "q": 1}, POSITIVE, iterations=1).converged


@pytest.mark.parametrize(
    ("start", "bounds", "cause"),
    [
        ({"r": -1, "q": 1}, None, "negative variance"),
        ({"r": 1, "q": 1}, {"qq": (0, 1)}, "did you mean 'q'"),
        ({"r": 5, "q": 1}, {"r": (0, 1)}, "outside"),
    ],
)
def test_bad_starts(start, bounds, cause):
    with pytest.raises(InputError, match=cause):
        fit(level, NILE, start, bounds)


def test_the_likelihood_does_not_jump_as_the_grids_change():
    z, slopes = np.random.default_rng(0).poisson(3, 60), np.linspace(0.6, 0.62, 21)
    values = [run_filter(Density.gaussian(0, 1), Dynamics(rho, 0.3), Poisson(), z).log_likelihood for rho in slopes]
    assert np.abs(values - np.polyval(np.polyfit(slopes - 0.61, values, 3), slopes - 0.61)).max() < 1e-4


def still(mean, variance):
    """Independent readings, whose likelihood is known."""
    return System(Density.gaussian(0, 1), Dynamics(0, 1), Measurement(lambda x, k: 0 * x + mean, variance))


READINGS = np.array([1.3, 2.9, 2.2, 0.4, 3.1, 1.9])


@pytest.mark.parametrize("kind", [np.float64, np.float32, np.int64, np.array])
def test_numpy_scalars_as_starts(kind):
    found = fit(still, READINGS, {"mean": kind(1), "variance": kind(2)})
    assert found.params == pytest.approx({"mean": READINGS.mean(), "variance": READINGS.var()}, rel=2e-3)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_zero_starts_in_any_units(unit):
    found, z = fit(still, unit * READINGS, {"mean": 0, "variance": 0}), unit * READINGS
    assert found.params == pytest.approx({"mean": z.mean(), "variance": z.var()}, rel=2e-3, abs=0)
    assert found.std_errors == pytest.approx({"mean": z.std() / 6**0.5, "variance": z.var() / 3**0.5}, rel=0.02, abs=0)


@pytest.mark.parametrize("number", range(len(KINDS)))
def test_poor_starts_reach_the_maximum_of_an_independent_likelihood(number):
    case, start = draw(list(KINDS)[number], [1, number, 0])
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        found = fit(case.build, case.z, start, dict(zip(start, case.bounds, strict=True)))
    assert found.converged
    assert all(judge(case, list(found.params.values())))
    assert found.log_likelihood == pytest.approx(case.exact(*np.divide([*found.params.values()], case.units)), abs=2e-3)


def test_a_narrow_ridge_is_determined():
    years = np.arange(2000.0, 2012.0)
    z = 0.3 * (years - 2000) + np.random.default_rng(0).normal(size=years.size)

    def build(a, b):
        return System(Density.gaussian(0, 0.5), Dynamics(0, 0.5), Measurement(lambda x, k: x + a + b * years[k], 0.5))

    found, design = fit(build, z, {"a": 0, "b": 0}), np.column_stack([np.ones(years.size), years])
    assert list(found.params.values()) == pytest.approx(np.linalg.lstsq(design, z)[0], rel=1e-3)
    assert found.cov == pytest.approx(np.linalg.inv(design.T @ design), rel=0.02)


def test_a_curved_ridge_and_an_unused_parameter_are_undetermined():
    with pytest.warns(FitWarning, match="does not determine a, b, unused:"):
        found = fit(
            lambda a, b, unused, variance: still(a * b, variance),
            READINGS,
            {"a": 1, "b": 3, "unused": 1, "variance": 1},
        )
    assert found.std_errors["variance"] == pytest.approx(READINGS.var() / 3**0.5, rel=0.02)


def test_a_start_on_a_saddle_or_a_plateau_is_left():
    found = fit(lambda root: still(root**2, 1), READINGS, {"root": 0})
    assert found.params["root"] ** 2 == pytest.approx(READINGS.mean(), rel=2e-3)
    found = fit(lambda rate: still(4 * np.exp(-rate), 1), READINGS, {"rate": 1e4}, {"rate": (0, None)})
    assert found.params["rate"] == pytest.approx(np.log(4 / READINGS.mean()), rel=5e-3)


def two_humps(a):
    return System(Density.gaussian([a**2, a], [0.5, 4]), Dynamics(np.eye(2), [1, 1]), Measurement(np.eye(2), [0.5, 4]))


def test_several_starts_report_distinct_maxima():
    found = fit(two_humps, np.array([[4.0, 1.0]]), {"a": -1}, starts=6)
    right = [optimize.minimize(lambda a: (a[0] ** 2 - 4) ** 2 + (a[0] - 1) ** 2 / 8, [a]).x[0] for a in (2, -2)]
    assert [own.params["a"] for own in found.maxima] == pytest.approx(right, abs=1e-3)
    assert sum(own.starts for own in found.maxima) == 6
    assert found.params == found.maxima[0].params
    assert "2 maxima" in found.summary()


def test_the_result_does_not_depend_on_the_workers():
    """With a list of dynamics, each series has lattices of its own, so the workers get the series too."""

    def build(r):
        return System(Density.gaussian(1000, 1e5), [Dynamics(1, 1e3)] * 9, Measurement(1, r))

    alone, shared = (
        fit(build, [NILE[:10], NILE[40:48]], {"r": 1e4}, starts=[{"r": 2e4}, {"r": 3e4}], workers=workers)
        for workers in (1, 2)
    )
    assert (alone.params, alone.std_errors, alone.maxima) == (shared.params, shared.std_errors, shared.maxima)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"starts": 0}, "starts"),
        ({"starts": [{"s": 1}]}, "in starts"),
        ({"starts": "3"}, "list of dicts"),
        ({"workers": 0}, "workers"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(InputError, match=cause):
        fit(level, NILE, {"r": 1e4, "q": 1e3}, **options)


def test_an_interrupted_fit_shows_a_start(capsys):
    calls = iter(range(25))

    def build(r, q):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return level(r, q)

    with pytest.raises(KeyboardInterrupt) as stop:
        fit(build, NILE, first := {"r": 1e6, "q": 1e5})
    assert f"start={stop.value.start}" in capsys.readouterr().err
    assert log_likelihood(*level(**stop.value.start), NILE) > log_likelihood(*level(**first), NILE) + 10


def test_the_public_likelihood():
    right = [kalman(1000, 1e7, 1, 1500, 1, 15000, z.to_numpy()).log_likelihood for z in (NILE, NILE[:7])]
    assert log_likelihood(*level(15000, 1500), NILE) == pytest.approx(right[0], abs=1e-4)
    assert log_likelihood(*level(15000, 1500), [NILE, NILE[:7]]) == pytest.approx(sum(right), abs=1e-4)
    assert (
        log_likelihood(Density(Grid(0, 1, 5), np.ones(5)), Dynamics(1, 1), Measurement(1, stats.uniform(0, 1)), [5.0])
        == -np.inf
    )


@pytest.mark.parametrize("container", [list, lambda parts: dict(zip("ab", parts, strict=True))])
def test_each_series_gets_its_own_values_by_step(container):
    z, variances = np.array([[1.0, 4.0, 2.0], [0.0, 3.0, 7.0]]), np.array([[1.0, 2.0, 3.0], [4.0, 1.0, 9.0]])

    def build(mean):
        return System(
            Density.gaussian(mean, 1),
            Dynamics(lambda x, u, k: 0 * x + mean, 1),
            Measurement(1, per_step(container(variances))),
        )

    found = fit(build, container(z), {"mean": 0})
    assert found.params["mean"] == pytest.approx(np.average(z, weights=1 / (1 + variances)), abs=1e-3)


def test_a_panel_against_its_joint_density():
    rng = np.random.default_rng(0)
    variances = [rng.uniform(0.5, 2, count) for count in rng.integers(1, 9, 12)]
    series = [rng.normal(1, 1.5) + rng.normal(0, own**0.5) for own in variances]

    def build(mean, spread):
        return System(Density.gaussian(mean, spread), Dynamics(1, 0.3), Measurement(1, per_step(variances)))

    def exact(point):
        covs = [point[1] + 0.3 * np.minimum.outer(*[np.arange(own.size)] * 2) + np.diag(own) for own in variances]
        return sum(stats.multivariate_normal(cov=cov).logpdf(z - point[0]) for z, cov in zip(series, covs, strict=True))

    found, right = fit(build, series, {"mean": 0, "spread": 1}), optimize.minimize(lambda own: -exact(own), [1, 2])
    assert list(found.params.values()) == pytest.approx(right.x, rel=2e-3)
    assert found.log_likelihood == pytest.approx(-right.fun, abs=1e-3)
    assert log_likelihood(*build(0, 1), series) == pytest.approx(exact([0, 1]), abs=1e-3)


def test_many_parameters_have_the_errors_of_a_regression():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(30, 6)) + 0.3
    z = design @ np.arange(6) / 5 + rng.normal(size=30)

    def build(**weights):
        return System(Density.gaussian(0, 0.5), Dynamics(0, 0.5), Poisson(0, per_step(design @ [*weights.values()])))

    counts = rng.poisson(np.exp(z / 2))
    found = fit(build, counts, dict.fromkeys("abcdef", 0.1))
    rates = np.exp(design @ [*found.params.values()])
    assert design.T @ (counts - rates) == pytest.approx(np.zeros(6), abs=0.01)
    assert found.cov.diagonal() == pytest.approx(np.linalg.inv(design.T * rates @ design).diagonal(), rel=0.02)


def test_a_spike_that_the_shared_lattice_misses_is_found_by_the_check():
    """Half of the reading's probability lies in a spike, which alone tells where the maximum is."""

    def build(place):
        def sensor(z, x, k):
            return np.logaddexp(stats.norm.logpdf(x[:, 0], place, 1), stats.norm.logpdf(x[:, 0], 0.3, 0.004) - place**2)

        return System(Density.gaussian(1, 1), Dynamics(1, 1), sensor)

    def exact(place):
        return np.log(stats.norm.pdf(place, 1, 2**0.5) + stats.norm.pdf(0.3, 1, 1) * np.exp(-(place**2)))

    found, right = fit(build, [0.0], {"place": 0.5}), optimize.minimize_scalar(lambda place: -exact(place))
    assert (found.params["place"], found.log_likelihood) == pytest.approx((right.x, -right.fun), abs=5e-3)


def test_a_run_of_an_unknown_kind_is_left_to_the_controller_with_its_noise(monkeypatch):
    controlled, rng = SeriesRun.controlled, np.random.default_rng(0)

    def noisy(run):
        value, layout = controlled(run)
        return value + run.controller.tolerance * rng.uniform(-0.5, 0.5), layout

    def build(mean, variance):
        return System(Density.gaussian(0, 1), [Dynamics(0, 1)] * 5, still(mean, variance).log_likelihood)

    monkeypatch.setattr("pointmass._fitting.kinds.KNOWN_STRETCHES", ())
    monkeypatch.setattr(SeriesRun, "controlled", noisy)
    found = fit(build, READINGS, {"mean": 1, "variance": 2})
    assert found.converged
    assert found.params == pytest.approx({"mean": READINGS.mean(), "variance": READINGS.var()}, rel=0.02)
    right = {"mean": READINGS.std() / 6**0.5, "variance": READINGS.var() / 3**0.5}
    assert found.std_errors == pytest.approx(right, rel=0.05)
