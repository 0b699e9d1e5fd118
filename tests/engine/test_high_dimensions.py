"""A Gaussian times a correction, against Kalman filters, dense grids of turned products, and particles."""

import pickle
import warnings

import numpy as np
import pytest
from scipy import stats

from pointmass import Density, Dynamics, Filter, GridWarning, InputError, Measurement, forecast, run_filter, smooth
from pointmass._numerics.tables import Interpolant
from references import products
from references.dense import dense, kalman
from references.tracking_problems import problems

pytestmark = pytest.mark.filterwarnings("error::pointmass.GridWarning")

TURN = stats.special_ortho_group.rvs(3, random_state=0)


def test_a_table_is_exact_for_a_polynomial():
    rng = np.random.default_rng(0)
    nodes = [np.sort(rng.uniform(-1, 1, count)) for count in (4, 9, 1, 7, 3)]

    def polynomial(a, b, c, d, e):
        return (a**3 * b**5 - d**4 * e**2 + a * e) / 4 + 0 * c

    table = Interpolant(nodes, polynomial(*np.meshgrid(*nodes, indexing="ij")))
    points = np.column_stack([rng.uniform(own[0], own[-1], 50) for own in nodes])
    assert table.at(points) == pytest.approx(polynomial(*points.T), abs=1e-9)


@pytest.mark.parametrize("verb", [run_filter, smooth])
@pytest.mark.parametrize(("ndim", "rank"), [(3, 3), (4, 2), (4, 0), (6, 6)])
def test_a_kalman_model_is_exact_on_a_few_nodes_even_after_a_surprise(ndim, rank, verb):
    rng = np.random.default_rng(ndim)
    move, factor, h = (
        np.eye(ndim) + 0.2 * rng.normal(size=(ndim, ndim)),
        rng.normal(size=(ndim, rank)),
        rng.normal(size=(2, ndim)),
    )
    z = rng.normal(size=(5, 2)) + 7 * (np.arange(5) == 3)[:, None]
    found = verb(
        Density.gaussian(np.zeros(ndim), 1e4), Dynamics(move, factor @ factor.T), Measurement(h, 0.1), z, check=ndim < 5
    )
    right = kalman(np.zeros(ndim), 1e4 * np.eye(ndim), move, factor @ factor.T, h, 0.1 * np.eye(2), z, verb is smooth)
    assert right.errors(found).max() < 1e-5 and found.log_likelihood == pytest.approx(right.log_likelihood, abs=1e-4)
    assert found.work.nodes.max() <= 5**ndim
    assert np.abs((found.quantiles[:, 2] - right.means) / right.sds - 1.95996).max() < 1e-3
    assert np.abs((found.modes - right.means) / right.sds).max() < 1e-3


def two_modes(z, x, k):
    """The square of one turned coordinate, and the other two as they are."""
    own = x @ TURN
    return -np.square(z[0] - own[:, 0] ** 2) / 0.5 - np.square(z[1:] - own[:, 1:]).sum(axis=1) / 2


def two_modes_system():
    return Density.gaussian(TURN[:, 0] / 2, 4), Dynamics(0.9, 0.2), two_modes


@pytest.mark.parametrize("verb", [run_filter, smooth])
def test_only_the_axis_with_structure_gets_many_nodes(verb):
    z = np.array([[4.0, 1, 0], [3, 0, 1], [3.5, 1, 1], [1, 0, 0]])
    found = verb(*two_modes_system(), z, **({"paths": 3000, "seed": 0} if verb is smooth else {}))
    x = np.linspace(-8, 8, 1601)
    kernel, prior = stats.norm.pdf(x[:, None], 0.9 * x, 0.2**0.5), stats.norm.pdf(x, 0.5, 2)
    first = dense(
        x[:, None],
        prior,
        lambda k: [kernel],
        lambda z, x, k: -np.square(z - x[:, 0] ** 2) / 0.5,
        z[:, 0],
        verb is smooth,
    )
    rest = kalman(
        [0, 0], 4 * np.eye(2), 0.9 * np.eye(2), 0.2 * np.eye(2), np.eye(2), np.eye(2), z[:, 1:], verb is smooth
    )
    means, sds = (
        np.hstack([first.means, rest.means]) @ TURN.T,
        np.sqrt(np.hstack([first.sds, rest.sds]) ** 2 @ TURN.T**2),
    )
    assert np.abs([(found.means - means) / sds, found.sds / sds - 1]).max() < 1e-3
    assert found.work.nodes.max() < 200 * 6**2
    if verb is smooth:
        assert np.abs((found.paths.mean(axis=0) - means) / sds).max() < 0.07
        assert (found.paths[:, :, None] < found.quantiles).mean(axis=0) == pytest.approx(
            np.broadcast_to(found.levels[:, None], (4, 3, 3)), abs=0.03
        )
        steps = (found.paths[:, 1:] - 0.9 * found.paths[:, :-1]) @ TURN
        assert np.square(steps[..., 0]).mean() < 1  # a path stays in its mode


@pytest.mark.parametrize(
    ("index", "verb"), [(1, run_filter), (9, run_filter), (12, smooth), (18, smooth), (22, run_filter), (28, smooth)]
)
def test_a_turned_product_of_small_systems(index, verb):
    trial = products.draw(0, index, steps=6)
    found = verb(*trial.system, trial.z, tolerance=0.03)
    assert trial.answer(verb is smooth, 0.7).errors(found).max() < 0.03


@pytest.mark.parametrize("name", ["radar", "terrain", "terrain with a bias", "robot", "turn of unknown rate"])
def test_a_tracking_problem_agrees_with_particles(name):
    problem = problems()[name]._replace(steps=4)
    problem = problem._replace(sds=np.minimum(problem.sds, 10))  # or too few particles would count
    data = problem.data(0)
    found = smooth(*problem.system(), **data, tolerance=0.03, paths=1000, seed=0)
    right = problem.bootstrap(data["measurements"], 300_000)
    assert right.errors(run_filter(*problem.system(), **data, tolerance=0.03)).max() < 0.05
    assert found.log_likelihood == pytest.approx(right.log_likelihood, abs=0.1)
    assert (
        np.abs([(found.paths.mean(axis=0) - found.means) / found.sds, found.paths.std(axis=0) / found.sds - 1]).max()
        < 0.13
    )


def test_max_nodes_is_a_limit_and_accuracy_falls_with_it():
    z = np.array([[4.0, 1, 0], [3, 0, 1], [3.5, 1, 1]])
    right, errors = run_filter(*two_modes_system(), z), []
    for budget in (2000, 600, 300, 64):
        with warnings.catch_warnings(action="ignore", category=GridWarning):
            found = run_filter(*two_modes_system(), z, max_nodes=budget, lookback=0)
        errors.append(np.abs((found.means - right.means) / right.sds).max())
        assert found.work.nodes.max() <= budget and errors[-1] < max(10 * found.errors.max(), 1e-3)
    assert errors[0] < 1e-3 < errors[-1] and errors[1] < 0.03


def test_too_few_nodes_are_refused():
    prior, sensor = Density.gaussian(np.zeros(4), 1), Measurement(1, 1)
    with pytest.raises(InputError, match="at least 256 nodes"):
        run_filter(prior, Dynamics(1, 1), sensor, np.zeros((2, 4)), max_nodes=200)
    with pytest.raises(InputError, match=r"step 1 .* at least 38,416 nodes"):
        run_filter(prior, Dynamics(1, stats.t(4)), sensor, np.zeros((2, 4)), max_nodes=9**4)


def test_nothing_is_filled_that_is_not_read():
    problem = problems()["radar"]
    prior, dynamics, sensor = problem.system()
    last = run_filter(prior, dynamics, sensor, problem.data(0)["measurements"][:2]).last
    assert forecast(last, dynamics, 1).means[0] == pytest.approx(problem.f @ last.mean, abs=1e-2)
    assert "values" not in vars(prior) and "values" not in vars(last)


def test_a_density_is_exported_whole_and_serves_any_dynamics():
    online = Filter(Density.gaussian(np.zeros(3), 1, 12), Dynamics(1, 1), Measurement([[1, 1, 0]], 1))
    step = online.step(1.0)
    assert Density(step.density.grid, step.density.values).cov == pytest.approx(step.cov, abs=1e-3)
    heavy = [Dynamics(1, 1), Dynamics(1, stats.logistic()), Dynamics(1, 1)]
    ahead = forecast(step.density, heavy, 3, tolerance=0.03)
    assert ahead.covs[-1] == pytest.approx(step.cov + (2 + np.pi**2 / 3) * np.eye(3), abs=0.05)


def test_a_shape_beyond_the_budget_warns():
    problem = problems()["bearings only"]
    with pytest.warns(GridWarning, match="max_nodes"):
        run_filter(*problem.system(), problem.data(1)["measurements"][:3], tolerance=0.03, max_nodes=5000)


@pytest.mark.parametrize("verb", [run_filter, smooth])
def test_a_noise_that_depends_on_the_state(verb):
    def noise(x, u, k):
        variances = np.column_stack([0.2 + 0.2 * np.tanh(x @ TURN[:, 0]) ** 2, np.full((len(x), 2), 0.2)])
        return (TURN * variances[:, None]) @ TURN.T

    z, x = np.array([[1.0, 1, 0], [2, 0, 1], [0, 1, 1]]), np.linspace(-8, 8, 801)
    found = verb(Density.gaussian(np.zeros(3), 1), Dynamics(0.9, noise), Measurement(TURN.T, 1), z, tolerance=0.01)
    kernel = stats.norm.pdf(x[:, None], 0.9 * x, np.sqrt(0.2 + 0.2 * np.tanh(x) ** 2))
    first = dense(x[:, None], stats.norm.pdf(x), lambda k: [kernel], Measurement(1, 1), z[:, 0], verb is smooth)
    assert np.abs((found.means @ TURN[:, :1] - first.means) / first.sds).max() < 0.01
    assert np.sqrt(TURN[:, 0] @ found.covs @ TURN[:, 0]) == pytest.approx(first.sds[:, 0], rel=0.01)
    assert found.work.nodes.max() < 1000


def test_a_noise_with_a_mean_under_a_nonlinear_f():
    move, noise, z = np.tri(3) / 2 + np.eye(3), stats.multivariate_normal([1, -2, 3], 1e-3), np.ones((3, 3))
    system = (
        Density.gaussian(np.zeros(3), 1),
        Dynamics(lambda x, u, k: x @ move.T + 1e-3 * np.sin(x), noise),
        Measurement(1, 9),
    )
    found, right = smooth(*system, z, paths=500, seed=0), smooth(system[0], Dynamics(move, noise), system[2], z)
    assert np.abs((found.means - right.means) / right.sds).max() < 0.01
    assert (found.paths[:, 1] - found.paths[:, 0] @ move.T).mean(axis=0) == pytest.approx([1, -2, 3], abs=0.01)


@pytest.mark.parametrize("verb", [run_filter, smooth])
@pytest.mark.parametrize("linear", [True, False])
def test_the_units_of_the_axes_have_no_say(verb, linear):
    def run(units):
        move = units[:, None] * (np.eye(3) + np.tri(3)) / 2.5 / units
        dynamics = Dynamics(
            move if linear else lambda x, u, k: x @ move.T + units * np.sin(x / units) / 9, units**2 / 50
        )
        z = np.random.default_rng(0).normal(size=(4, 3))
        found = verb(Density.gaussian(0 * units, units**2), dynamics, Measurement(np.diag(1 / units), 1), z)
        return np.array([found.means, found.sds]) / units

    assert run(np.array([1e-8, 1, 1e8])) == pytest.approx(run(np.ones(3)), abs=3e-4)


def test_a_mean_over_a_table_keeps_values_far_below_its_top():
    """A correction is hundreds of nats high in a heavy tail. On one scale for all, the core would underflow."""
    nodes = np.linspace(0, 40, 81)
    found = Interpolant([nodes], 25 * nodes).mean_exp(np.array([[-0.3], [0.2]]), np.log([0.5, 0.5]))
    assert found[1:-1] == pytest.approx(25 * nodes[1:-1] + np.log((np.exp(-7.5) + np.exp(5)) / 2), abs=1e-6)


def test_a_pickled_result_fills_no_grid():
    result = run_filter(Density.gaussian(np.zeros(4), 1, 24), Dynamics(0.9, 1), Measurement(1, 1), np.ones((2, 4)))
    stored = pickle.dumps(result)
    assert len(stored) < 8 * result.last.grid.size / 20
    assert pickle.loads(stored).last.marginal(0).cov == pytest.approx(result.covs[-1, 0, 0], rel=1e-3)


def test_a_prediction_that_is_too_wide_for_an_arc_is_still_reported():
    dynamics = Dynamics(1, np.diag([0.9, 0.1, 0.1]), periods=[2 * np.pi, None, None])
    compass = Measurement([[1, 0, 0]], 0.01, periods=2 * np.pi)
    found = run_filter(Density.gaussian([1, 0, 0], 0.01), dynamics, compass, [1.0, 1.5], tolerance=0.03, check=True)
    assert found.residuals[1, 0] == pytest.approx(0.5 / (0.005 + 0.9 + 0.01) ** 0.5, abs=0.03)
