"""The filter meets its tolerance, or says that it did not."""

import pickle
import warnings

import numpy as np
import pytest
from answers import VELOCITY, WHITE_ACCELERATION, assert_meets, gaussian_steps, on_line
from scipy import stats

from pointmass import (
    Binomial,
    Density,
    Dynamics,
    Filter,
    Grid,
    GridWarning,
    Measurement,
    Poisson,
    Volatility,
    forecast,
    run_filter,
    update,
)
from references import stress
from references.dense import dense, kalman
from references.linear_systems import FOUR_D, LinearSystem

pytestmark = pytest.mark.filterwarnings("error")

SHIFT = np.r_[np.full(40, 50.0), np.full(30, 62.0)]
TURN = np.arange(50.0) + 4 * np.maximum(np.arange(50) - 30, 0)
ACCELERATION = LinearSystem(
    [[1, 1, 0.5], [0, 1, 1], [0, 0, 1]],
    0.1 * np.array([[1 / 20, 1 / 8, 1 / 6], [1 / 8, 1 / 3, 1 / 2], [1 / 6, 1 / 2, 1]]),
    [[1, 0, 0]],
    1,
    np.diag([4, 1, 1]),
)
# mean, covariance, F, Q, H, R, measurements
LINEAR = {
    "level shift": (50, 25, 1, 0.01, 1, 4, SHIFT),
    "manoeuvre": ([0, 1], np.diag([4, 1]), VELOCITY, 0.01 * WHITE_ACCELERATION, [[1, 0]], 1, TURN),
    "constant, with a bad first reading": (0, 100, 1, 0, 1, 1, np.r_[12, np.zeros(100)]),
    "first reading off the prior": (0, 1, 1, 1, 1, 0.1, [10, 10.1, 9.9]),
    "diffuse trend": ([0, 0], 1e6 * np.eye(2), VELOCITY, 0.1 * np.eye(2), [[1, 0]], 1, np.arange(10.0)),
    "huge offset": (1.7e9, 100, 1, 1e-4, 1, 1e-4, 1.7e9 + np.array([0.07, 0.06, 0.09])),
    "tiny scale": (0, 1e-20, 0.9, 1e-22, 1, 1e-21, 1e-10 * np.array([1, 0.7, 3, 0.2])),
    "ridge": ([0, 0], 10 * np.eye(2), np.eye(2), 1e-3 * np.eye(2), [[1, 1]], 0.01, np.sin(np.arange(25)) / 8),
    "no memory": (0, 1, 0, 2, 1, 1, [1.0, -3, 20]),
    "moving average": ([0, 0], np.eye(2), [[0.5, 1], [0, 0]], np.outer([1, 0.4], [1, 0.4]), [[1, 0]], 0.1, TURN[:9]),
    "collapsing": ([0, 0], np.eye(2), [[0.6, 0.4], [0.4, 0.6]], np.zeros((2, 2)), [[1, 0]], 1, np.ones(25)),
    "3-D": (np.zeros(3), ACCELERATION.P, ACCELERATION.F, ACCELERATION.Q, [[1, 0, 0]], 1, ACCELERATION.simulate(12)),
    "4-D": (np.zeros(4), FOUR_D.P, FOUR_D.F, FOUR_D.Q, FOUR_D.H, FOUR_D.R, FOUR_D.simulate(5)),
}


def linear(name, nodes=16, **options):
    mean, cov, f, q, h, r, z = LINEAR[name]
    return run_filter(Density.gaussian(mean, cov, nodes), Dynamics(f, q), Measurement(h, r), z, **options)


@pytest.mark.parametrize("name", LINEAR)
def test_matches_the_kalman_filter(name, way):
    found = linear(name)
    assert_meets(found, kalman(*LINEAR[name]))
    assert 0 < found.errors.max() <= 1e-3


def wells(x, u=None, k=0):
    return 0.5 * x + 1.5 * np.tanh(2 * x)


def level(first, second, lengths=(25, 25)):
    return np.repeat([float(first), second], lengths)


def waves(x, k=0):
    return 0.2 * x + np.sin(3 * x) + 0.5 * np.sin(7.3 * x)


def shifted(distribution):
    return lambda to, source: distribution.pdf(to - source)


# f, noise, its kernel, likelihood, measurements, half the dense grid's width
OTHERS = {
    "counts": (1, 0.002, gaussian_steps(lambda x: x, 0.002), Poisson(), level(3, 60), 14),
    "volatility": (0.98, 0.005, gaussian_steps(lambda x: 0.98 * x, 0.005), Volatility(), level(0.1, 30), 16),
    "proportions": (1, 0.002, gaussian_steps(lambda x: x, 0.002), Binomial(30), level(2, 29), 14),
    "two wells": (wells, 0.03, gaussian_steps(wells, 0.03), Measurement(1, 4), level(-3, 3, (30, 50)), 14),
    "Cauchy steps": (
        1,
        stats.cauchy(0, 0.05),
        shifted(stats.cauchy(0, 0.05)),
        Measurement(1, 1),
        level(0, 15, (9, 5)),
        25,
    ),
    "robust": (
        1,
        stats.t(3, scale=0.1),
        shifted(stats.t(3, scale=0.1)),
        Measurement(1, stats.t(4)),
        level(0, 25, (20, 6)),
        70,
    ),
    "many modes": (1, 0.04, gaussian_steps(lambda x: x, 0.04), Measurement(waves, 0.02), waves(np.arange(20) / 9), 14),
    "a mode beyond a valley": (
        0.9,
        0.1,
        gaussian_steps(lambda x: 0.9 * x, 0.1),
        Measurement(waves, 0.01),
        [0, 0, 3.3],
        16,
    ),
    "Laplace": (
        1,
        stats.laplace(0, 0.3),
        shifted(stats.laplace(0, 0.3)),
        Measurement(1, stats.laplace(0, 0.4)),
        level(0, 6, (4, 4)),
        14,
    ),
}


def other(name, **options):
    f, noise, kernel, sensor, z, reach = OTHERS[name]
    x = np.linspace(-reach, reach, 3001)
    found = run_filter(Density.gaussian(0, 4, options.pop("nodes", 64)), Dynamics(f, noise), sensor, z, **options)
    return found, on_line(x, stats.norm(0, 2).pdf, kernel, sensor, z)


@pytest.mark.long_series
@pytest.mark.parametrize("name", OTHERS)
def test_matches_a_dense_filter(name, way):
    assert_meets(*other(name))


@pytest.mark.parametrize(("tolerance", "nodes"), [(1e-2, 400), (1e-4, 8), (1e-6, 30)])
@pytest.mark.parametrize("name", ["many modes", "counts"])
def test_the_error_follows_the_tolerance(name, tolerance, nodes):
    found, answer = other(name, tolerance=tolerance, nodes=nodes)
    assert answer.errors(found).max() < tolerance
    assert abs(found.log_likelihood - answer.log_likelihood) < 3 * found.log_likelihood_error < 100 * tolerance


def test_a_ridge_with_student_measurements():
    noise, z = stats.t(4, scale=0.1), np.sin(np.arange(12)) / 4 + 1
    found = run_filter(Density.gaussian([0, 0], 10), Dynamics(1, 1e-3), Measurement([[1, 1]], noise), z)
    x = np.linspace(-20, 20, 3001)
    total = on_line(x, stats.norm(0, 20**0.5).pdf, gaussian_steps(lambda x: x, 2e-3), Measurement(1, noise), z)
    sds = np.sqrt(total.sds**2 + 20 + 2e-3 * np.arange(12)[:, None]) / 2
    np.testing.assert_allclose(found.sds, np.hstack([sds, sds]), rtol=1e-3)
    np.testing.assert_allclose(found.means.sum(axis=1), total.means[:, 0], atol=0.01 * total.sds.min())


def test_a_nonlinear_map_without_noise():
    def f(x, u, k):
        return np.column_stack([x[:, 0] + 0.2 * x[:, 1], x[:, 1] - 0.2 * np.sin(x[:, 0] + 0.2 * x[:, 1])])

    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    points, masses = (
        0.3 * np.stack(np.meshgrid(nodes, nodes), -1).reshape(-1, 2) + [1, 0],
        np.outer(weights, weights).ravel(),
    )
    ahead = forecast(Density.gaussian([1, 0], 0.09), Dynamics(f, 0), 8)
    for _ in range(8):
        points = f(points, None, 0)
    np.testing.assert_allclose(ahead.means[-1], np.average(points, 0, masses), atol=2e-4)
    np.testing.assert_allclose(ahead.covs[-1], np.cov(points.T, aweights=masses, ddof=0), atol=1e-4)


def test_a_prior_of_values_is_zero_outside_its_cells():
    prior, z = Density(Grid(0.05, 0.95, 10), np.ones(10)), [3.0, 2.5, 2.8]
    found, x = run_filter(prior, Dynamics(1, 0), Measurement(1, 1), z), (np.arange(20_000) + 0.5) / 20_000
    assert_meets(found, dense(x[:, None], np.full(x.size, 1 / x.size), lambda k: [], Measurement(1, 1), z))
    assert update(prior, Measurement(1, 1), 3.0).density.mean == pytest.approx(found.means[0], abs=2e-4)


def test_a_bounded_likelihood():
    sensor, z = Measurement(1, stats.uniform(-0.5, 1)), [0.2, 0.5, -0.1, 0.3]
    x = (np.arange(-1500, 1500) + 0.5) / 1000
    answer = on_line(x, stats.norm.pdf, gaussian_steps(lambda x: x, 0.01), sensor, z)
    assert_meets(run_filter(Density.gaussian(0, 1), Dynamics(1, 0.01), sensor, z), answer)


@pytest.mark.parametrize("index", range(18))
def test_random_systems(index):
    scored = stress.score(stress.TEST_SEED, index)
    assert scored.error < 1e-3 or not scored.judged
    assert not scored.warned


@pytest.mark.parametrize(
    ("options", "remedy", "mended"),
    [
        ({"max_nodes": 20}, "raise max_nodes", {"max_nodes": 2000}),
        ({"grid": Grid(-10, 10, 25)}, "too coarse", {"grid": Grid(-14, 14, 900)}),
        ({"grid": Grid(-2, 2, 300)}, "fell off", {}),
    ],
)
def test_one_warning_names_the_steps_and_a_remedy_that_works(options, remedy, mended):
    with pytest.warns(GridWarning, match=rf"steps 0.*reaches \d.*{remedy}") as caught:
        found, answer = other("many modes", **options)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert found.errors.max() > answer.errors(found).max() / 10 > 1e-4
    assert_meets(*other("many modes", **mended))


def test_too_short_a_lookback_is_said():
    with pytest.warns(GridWarning, match="raise lookback"):
        other("counts", lookback=0)


@pytest.mark.parametrize("options", [{"grid": Grid(20, 80, 1500)}, {"nodes": 200, "rule": "subcell_log"}])
def test_a_fixed_grid_and_a_named_rule_keep_deep_tails(options):
    assert_meets(linear("level shift", **options), kalman(*LINEAR["level shift"]))


def test_a_named_rule_that_errs_is_said():
    with pytest.warns(GridWarning, match="rule='auto'"):
        found = linear("level shift", rule="cell")
    np.testing.assert_allclose(found.errors, kalman(*LINEAR["level shift"]).errors(found), atol=1e-4)


def test_tails_too_heavy_for_an_sd_are_said_and_quantiles_hold():
    with pytest.warns(GridWarning, match="quantiles"):
        ahead = forecast(Density.gaussian(0, 1e-6), Dynamics(1, stats.cauchy()), 2, levels=[0.25, 0.9])
    np.testing.assert_allclose(ahead.quantiles[1, :, 0], stats.cauchy(0, 2).ppf([0.25, 0.9]), rtol=3e-3)


@pytest.mark.parametrize(
    ("f", "noise", "sensor"),
    [
        (1, 1, Measurement(1, 1)),
        (wells, 0.1, Measurement(lambda x, k: x**2, 1)),
        (1, 0.1, Volatility()),
        (1, stats.t(3), Measurement(1, 1)),
        (1, 0.1, Measurement(1, stats.t(3))),
    ],
)
def test_a_wild_outlier_ends_with_finite_numbers(f, noise, sensor):
    with warnings.catch_warnings(action="ignore", category=GridWarning):
        found = run_filter(Density.gaussian(0, 1), Dynamics(f, noise), sensor, [0.3, 0.1, 1e6, 0.2, 0.4])
    assert all(np.isfinite(part).all() for part in (found.means, found.covs, found.quantiles, found.errors))


def test_functions_need_not_be_defined_in_far_tails():
    def table(x, k):
        if np.abs(x).max() > 9:
            raise IndexError("off the map")
        return x

    found = run_filter(Density.gaussian(0, 1), Dynamics(0.5, 1), Measurement(table, 1), [0.5, -0.2, 1.0])
    assert_meets(found, kalman(0, 1, 0.5, 1, 1, 1, [0.5, -0.2, 1.0]))


def test_the_online_filter_is_the_same_engine_and_can_be_pickled():
    system, inputs = (Density.gaussian(50, 25), Dynamics(1, 0.01), Measurement(1, 4)), np.sin(np.arange(70)) / 9
    whole, online = run_filter(*system, SHIFT, inputs), Filter(*system)
    for k, z in enumerate(SHIFT):
        online = pickle.loads(pickle.dumps(online)) if k % 20 == 5 else online
        with pytest.raises(ValueError, match="real number"):
            online.step("text")
        assert online.step(z, inputs[k]).mean == pytest.approx(whole.means[k], abs=1e-4)
    assert online.log_likelihood == pytest.approx(whole.log_likelihood, abs=1e-4)
    assert online.density.cov == pytest.approx(whole.covs[-1], rel=1e-4)


def test_quantiles_and_modes_on_an_oblique_lattice():
    found = linear("ridge", keep_densities=True)
    np.testing.assert_allclose(found.quantiles[:, 0], found.means - 1.959964 * found.sds, atol=3e-3 * found.sds.max())
    np.testing.assert_allclose(found.modes, found.means, atol=0.02)
    density = found.densities[-1]
    assert Density(density.grid, density.values).cov == pytest.approx(found.covs[-1], rel=0.02)
