import numpy as np
import pandas as pd
import pytest
from conftest import ROOT
from scipy import optimize

from benchmarks.dense import kalman
from pointmass import Density, Dynamics, FitWarning, InputError, Measurement, Poisson, System, fit, run_filter

pytestmark = pytest.mark.filterwarnings("error")
NILE = pd.read_csv(ROOT / "examples" / "nile.csv", comment="#", index_col="year")["volume"]
POSITIVE = {"r": (0, None), "q": (0, None)}


def level(r, q):
    return System(Density.gaussian(1000, 1e7), Dynamics(1, q), Measurement(1, r))


@pytest.mark.parametrize(
    ("factors", "bounds"),
    [((1, 1), POSITIVE), ((100, 100), POSITIVE), ((0.01, 0.01), POSITIVE), ((100, 0.01), POSITIVE), ((100, 100), None)],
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
