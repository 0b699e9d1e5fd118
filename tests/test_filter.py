import tracemalloc
import warnings

import numpy as np
import pytest
from scipy import stats

from examples import growth
from pointmass import (
    Density,
    Dynamics,
    Grid,
    GridWarning,
    ImpossibleMeasurementError,
    Measurement,
    forecast,
    run_filter,
    update,
)
from references.linear_systems import FOUR_D, SYSTEMS, LinearSystem

pytestmark = pytest.mark.filterwarnings("error::pointmass.GridWarning")


def compare(system, measurements, nodes=64, inputs=None, **options):
    """The worst mean in sd, and the log-likelihood's error."""
    means, covs, log_likelihood = system.filter(measurements, inputs)
    prior = Density.gaussian(np.zeros(len(system.P)), system.P, nodes, span=6 if nodes > 30 else 5)
    result = run_filter(
        prior, Dynamics(system.F, system.Q), Measurement(system.H, system.R), measurements, inputs, **options
    )
    sds = np.sqrt(covs.diagonal(0, 1, 2))
    np.testing.assert_allclose(result.sds, sds, rtol=0.05)
    return np.abs((result.means - means) / sds).max(), abs(result.log_likelihood - log_likelihood)


@pytest.mark.parametrize("name", SYSTEMS)
def test_matches_the_kalman_filter(name):
    means, log_likelihood = compare(SYSTEMS[name], SYSTEMS[name].simulate(100))
    assert means < 1e-3
    assert log_likelihood < 1e-2


def test_matches_the_kalman_filter_in_four_dimensions():
    assert compare(FOUR_D, FOUR_D.simulate(12), nodes=21)[0] < 0.05


def test_missing_and_partly_missing_measurements_with_inputs():
    system, inputs = SYSTEMS["2-D, rotation"], np.random.default_rng(1).normal(0, 5, (30, 2))
    measurements = system.simulate(30, inputs=inputs)
    measurements[[0, 7, 8, 29]] = measurements[3, 0] = measurements[12:15, 1] = np.nan
    assert max(compare(system, measurements, inputs=inputs)) < 1e-5


def test_fixed_grid_and_kept_densities():
    system, grid = SYSTEMS["1-D"], Grid(-15, 15, 150)
    measurements = system.simulate(20)
    assert max(compare(system, measurements, grid=grid)) < 1e-4
    result = run_filter(
        Density.gaussian(0, 4),
        Dynamics(0.9, 1),
        Measurement(1, 0.5),
        measurements,
        grid=grid,
        keep_densities=True,
    )
    assert [density.grid for density in result.densities] == [grid] * 20
    np.testing.assert_allclose(result.modes, result.means, atol=1e-3)
    np.testing.assert_allclose(result.quantiles[:, 2], result.means + 1.96 * result.sds, atol=0.03)
    assert result.plot().axes


def test_time_varying_dynamics_and_forecast():
    steps = [Dynamics(slope, variance) for slope, variance in ((2, 1), (0.5, 3), (-1, 0.1))]
    for dynamics in (steps, steps.__getitem__):
        ahead = forecast(Density.gaussian(1, 1, span=7), dynamics, 3, inputs=[0, 1, 0])
        np.testing.assert_allclose(ahead.means[:, 0], [2, 2, -2], atol=1e-6)
        np.testing.assert_allclose(ahead.covs[:, 0, 0], [5, 4.25, 4.35], atol=1e-6)
    later = forecast(Density.gaussian(0, 1), Dynamics(lambda x, u, k: x + k, 1), 2, k=10)
    np.testing.assert_allclose(later.means[:, 0], [10, 21], atol=1e-6)


def test_update_alone_refines_for_a_likelihood_far_narrower_than_a_cell():
    found = update(Density.gaussian(0, 1, 30), Measurement(1, 1e-10), 0.777)
    assert found.density.mean[0] == pytest.approx(0.777, abs=1e-8)
    assert found.density.cov[0, 0] == pytest.approx(1e-10, rel=1e-3)
    assert found.log_likelihood == pytest.approx(stats.norm.logpdf(0.777), abs=1e-4)
    assert update(found.density, Measurement(1, 1), np.nan).density is found.density


def test_two_narrow_modes_keep_their_weights():
    posterior = update(Density.gaussian(0.5, 4, 40), Measurement(lambda x, k: x**2, 1e-3), 9.0).density
    right, left = stats.norm(0.5, 2).pdf([3, -3])
    assert posterior.mean[0] == pytest.approx(3 * (right - left) / (right + left), abs=1e-3)


def test_bounded_likelihood_between_two_nodes_is_found():
    found = update(Density.gaussian(0, 1, 30), Measurement(1, stats.uniform(-0.01, 0.02)), 0.05)
    assert found.density.mean[0] == pytest.approx(0.05, abs=2e-3)


def test_a_surprise_moves_the_grid():
    assert max(compare(LinearSystem(0.5, 1, 1, 0.1, 1), np.array([[0.0], [9.0], [4.0]]))) < 1e-3


@pytest.mark.parametrize("outlier", [1e3, 1e12, 1e200])
@pytest.mark.parametrize("name", ["1-D", "2-D"])
def test_far_outlier_gives_no_nan(outlier, name):
    system = SYSTEMS[name]
    measurements = system.simulate(8)
    measurements[3] = outlier
    prior = Density.gaussian(np.zeros(len(system.P)), system.P, 32)
    with warnings.catch_warnings(action="ignore", category=GridWarning):
        result = run_filter(prior, Dynamics(system.F, system.Q), Measurement(system.H, system.R), measurements)
    assert all(np.isfinite(part).all() for part in (result.means, result.covs, result.quantiles, result.log_likelihood))


@pytest.mark.parametrize("nodes", [9, 12, 30])
def test_a_correlated_prior_by_values_does_not_leak_beyond_its_grid(nodes):
    cov = np.array([[2, 0.5], [0.5, 1]])
    formula = Density.gaussian([1, 2], cov, nodes)
    ahead = forecast(Density(formula.grid, formula.values), Dynamics(1, 1), 3)
    np.testing.assert_allclose(ahead.covs[-1], cov + 3 * np.eye(2), atol=2e-3)


def test_impossible_measurement_names_its_step():
    with pytest.raises(ImpossibleMeasurementError, match="step 2"):
        run_filter(
            Density.gaussian(0, 1),
            Dynamics(1, 1),
            Measurement(lambda x, k: np.tanh(x), stats.uniform(-1, 2)),
            [0, 0, 5, 0],
        )
    with pytest.raises(ValueError, match=r"NaN.*step 1"):
        run_filter(Density.gaussian(0, 1), Dynamics(1, 1), lambda z, x, k: x[:, 0] * (np.nan if k else 0), [0, 0])


@pytest.mark.parametrize(
    ("grid", "variance", "cause"),
    [(Grid(-2, 2, 40), 25, "fell off"), (Grid(-30, 30, 12), 0.01, "too coarse")],
)
def test_one_warning_for_a_poor_grid(grid, variance, cause):
    with pytest.warns(GridWarning, match=cause) as caught:
        run_filter(Density.gaussian(0, 1), Dynamics(1, 1), Measurement(1, variance), np.zeros(20), grid=grid)
    assert len(caught) == 1


@pytest.mark.parametrize("nodes", [30, 60])
def test_auto_is_nearer_than_midpoint_on_the_growth_model(nodes):
    rng, state, measurements = np.random.default_rng(5), 0.5, []
    for k in range(100):
        measurements.append(growth.h(state, k) + rng.normal())
        state = growth.f(state, None, k) + rng.normal(0, 10**0.5)
    model, fine = (Dynamics(growth.f, 10), Measurement(growth.h, 1), measurements), Grid(-45, 45, 1501)
    converged = run_filter(Density(fine, np.exp(-(fine.axes[0] ** 2) / 10)), *model, rule="midpoint", grid=fine).means
    with pytest.warns(GridWarning, match="rule is too coarse"):
        coarse = run_filter(Density.gaussian(0, 5, nodes), *model, rule="midpoint")
    assert np.abs(coarse.means - converged).max() > 0.01
    assert np.abs(run_filter(Density.gaussian(0, 5, nodes), *model).means - converged).max() < 1e-3


def test_long_series_neither_drifts_nor_grows():
    rng, steps = np.random.default_rng(0), 100_000
    measurements, (mean, variance, expected) = rng.normal(0, 1.5, steps), (0.0, 4.0, 0.0)
    for z in measurements.tolist():
        spread = variance + 1
        expected -= 0.5 * (np.log(2 * np.pi * spread) + (z - mean) ** 2 / spread)
        mean, variance = 0.5 * (mean + variance / spread * (z - mean)), 0.25 * variance / spread + 1
    held = {}

    def log_likelihood(z, x, k):
        if k == steps - 3000:
            tracemalloc.start()
        if k in (steps - 2000, steps - 1):
            held[k] = tracemalloc.get_traced_memory()[0]
        return -0.5 * ((z - x[:, 0]) ** 2 + np.log(2 * np.pi))

    result = run_filter(Density.gaussian(0, 4, 48), Dynamics(0.5, 1), log_likelihood, measurements, progress=False)
    tracemalloc.stop()
    assert held[steps - 1] - held[steps - 2000] < 20_000
    assert result.log_likelihood == pytest.approx(expected, abs=0.01)
    assert result.last.values.sum() * result.last.grid.cell_volume == pytest.approx(1, abs=1e-12)
