"""Ways through the engine that few models take, each against a dense filter or Kalman's."""

import numpy as np
import pytest
from answers import assert_meets, gaussian_steps, on_line
from scipy import stats

from pointmass import Density, Dynamics, InputError, Measurement, Regimes, run_filter, smooth
from pointmass._engine.keeper import Keeper
from pointmass._engine.method import Declined
from pointmass._engine.operators.building import build
from pointmass._engine.operators.kernels import GaussianKernel, Sources
from pointmass._engine.operators.matrices import Sparse
from pointmass._numerics.corrected import even_axis
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.space import Space, mirrors_along
from references.dense import kalman

pytestmark = pytest.mark.filterwarnings("error")

UNIT = Density.gaussian(0, 1)
LINE = np.linspace(-9, 9, 1801)
Z = np.array([0.5, 1.2, 0.3])


def reading(z, x, k):
    return stats.norm.logpdf(z, x[:, 0], 0.5**0.5)


@pytest.fixture
def sought(monkeypatch):
    monkeypatch.setattr(Keeper, "offer", lambda *_: Declined("switched off"))


class Oblique(GaussianKernel):
    locate = None


@pytest.mark.parametrize("mirrored", [False, True])
def test_an_oblique_gaussian_is_held_sparsely(mirrored):
    space = Space.of(2, bounds=[(0, None), None] if mirrored else None)
    lattice = Lattice([even_axis(0.05, 5.95, 60), even_axis(-3, 3, 61)], None, space)
    cov = np.array([[0.1, 0.06], [0.06, 0.1]])
    centre = np.array([0.4 if mirrored else 3.0, 0.2])
    kernel = Oblique(space)
    kernel.diffuses = mirrored
    operator = build(kernel, Sources(centre[None], centre[None], cov[None], np.ones(1, bool)), None, lattice, 30)
    gaussian = stats.multivariate_normal(centre, cov)
    expected = gaussian.pdf(lattice.points) + mirrored * gaussian.pdf(lattice.points * [-1, 1])
    assert isinstance(operator, Sparse)
    assert operator.forward(np.ones(1)) == pytest.approx(expected / 100, abs=1e-9)


def test_two_walls_mirror_each_others_images():
    images = sorted(sign * 0.25 + offset for sign, offset in mirrors_along(np.array([0.0, 1.0]), 2.0))
    assert images == [-1.75, -0.25, 0.25, 1.75, 2.25]


@pytest.mark.parametrize("noise", [stats.norm(0, 0.02), stats.t(5, scale=0.3)], ids=["narrow", "heavy"])
@pytest.mark.parametrize("f", [lambda x: x + np.sin(x) / 2, lambda x: np.sin(2 * x)], ids=["rising", "folding"])
def test_a_nonlinear_step_on_a_sought_lattice(f, noise, sought):
    answer = on_line(LINE, stats.norm.pdf, lambda to, source: noise.pdf(to - f(source)), reading, Z, smoothed=True)
    assert_meets(smooth(UNIT, Dynamics(lambda x, u, k: f(x), noise), reading, Z), answer)


@pytest.mark.parametrize("ndim", [1, 3])
def test_smoothing_over_a_step_in_which_no_time_passes(ndim, sought):
    system = Density.gaussian(np.zeros(ndim), 1), Dynamics.continuous(0, 1), Measurement(1, 1)
    found = smooth(*system, np.outer([1.0, 2.0], np.ones(ndim)), times=[0, 0], paths=5, seed=0)
    assert found.means == pytest.approx(np.ones((2, ndim)), abs=1e-3)
    assert found.sds == pytest.approx(np.full((2, ndim), 3**-0.5), abs=1e-3)
    assert found.paths[:, 0] == pytest.approx(found.paths[:, 1])


def test_a_switch_that_reads_the_state_on_sought_lattices(sought):
    def chain(x, u, k):
        stay = stats.norm.cdf(x[:, 0])
        return np.stack([np.column_stack([stay, 1 - stay])] * 2, axis=1)

    def kernel(to, source):
        stay = stats.norm.cdf(source)
        calm = gaussian_steps(lambda x: 0.9 * x, 0.1)(to, source)
        return stay * calm + (1 - stay) * gaussian_steps(lambda x: 0.5 * x, 1)(to, source)

    moving = Regimes([Dynamics(0.9, 0.1), Dynamics(0.5, 1)], chain, start=[0.5, 0.5])
    assert_meets(smooth(UNIT, moving, reading, Z), on_line(LINE, stats.norm.pdf, kernel, reading, Z, smoothed=True))


def test_a_regime_that_cannot_give_the_measurement_is_ruled_out(sought):
    def never(z, x, k):
        return np.full(len(x), -np.inf)

    moving = Regimes([Dynamics(0.9, 0.2)] * 2, np.full((2, 2), 0.5))
    found = smooth(UNIT, moving, [reading, never], Z)
    assert kalman(0, 1, 0.9, 0.2, 1, 0.5, Z, True).errors(found).max() < 1e-3
    with pytest.raises(InputError, match="step 0"):
        run_filter(UNIT, moving, [never, never], Z)


@pytest.mark.parametrize(
    ("dynamics", "sensor", "cause"),
    [
        (Dynamics(0, 0), reading, "has no spread"),
        (Dynamics(1, 1), lambda z, x, k: np.zeros((len(x), 2)), "one number a point"),
    ],
)
def test_a_model_without_a_density_is_refused(dynamics, sensor, cause):
    with pytest.raises(InputError, match=cause):
        run_filter(UNIT, dynamics, sensor, Z)
