"""Kinks and jumps in the dynamics and in the likelihood, where the fine and the coarse density may agree by chance."""

import warnings

import numpy as np
import pytest
from answers import dense, on_line
from scipy import stats
from scipy.integrate import quad

from pointmass import Density, Dynamics, Measurement, Poisson, log_likelihood, run_filter, simulate, smooth
from pointmass._engine.errors.kink_bounds import kink_bounds
from pointmass._numerics.axes import OPEN, Axis
from pointmass._numerics.densities import Densities
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.space import Space

pytestmark = pytest.mark.filterwarnings("error")

# Each kink lies on an edge between two of these cells, where a dense grid converges fastest.
LINE = (np.arange(-2400, 2400) + 0.5) / 200
ROUGH_MOVES = {
    "a floor": lambda x, u=None, k=0: np.maximum(0.95 * x, -0.475),
    "a fold": lambda x, u=None, k=0: 1 - 0.9 * np.abs(x - 0.25),
    "saturation": lambda x, u=None, k=0: 1.4 * np.clip(x, -0.8, 0.6),
    "a threshold": lambda x, u=None, k=0: np.where(x > 0.3, 0.5 * x - 0.6, 0.8 * x + 0.4),
}


@pytest.mark.parametrize("noise", [stats.norm(0, 0.7), stats.logistic(0, 0.45)], ids=["Gaussian", "logistic"])
@pytest.mark.parametrize("name", ROUGH_MOVES)
def test_the_log_likelihood_and_its_error_hold_at_a_kink_in_f(name, noise):
    f = ROUGH_MOVES[name]
    system = Density.gaussian(0, 1), Dynamics(f, noise), Poisson(1, 0.5)
    z = simulate(system, 25, seed=0)[1]
    answer = on_line(LINE, stats.norm.pdf, lambda to, source: noise.pdf(to - f(source)), system[2], z)
    found = run_filter(*system, z, progress=False)
    assert answer.errors(found).max() < 1e-3
    assert abs(found.log_likelihood - answer.log_likelihood) < found.log_likelihood_error + 3e-4
    assert log_likelihood(*system, z) == pytest.approx(answer.log_likelihood, abs=2e-3)


@pytest.mark.parametrize("name", ["a floor", "a threshold"])
def test_every_method_resolves_a_kink_in_f_or_says_so(name, way):
    f = ROUGH_MOVES[name]
    z = [0.1, -0.6, -0.4, 0.5, 0.2]
    answer = on_line(LINE, stats.norm.pdf, lambda to, x: stats.norm.pdf(to, f(x), 0.7), Measurement(1, 1), z)
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = run_filter(Density.gaussian(0, 1), Dynamics(f, 0.49), Measurement(1, 1), z, max_work=0.1)
    # Blobs cannot crowd at a kink, so a Gaussian times a correction may only be able to say that it missed.
    assert answer.errors(found).max() < 1e-3 or (caught and way.startswith("corrected"))


def test_a_kink_along_one_axis_of_a_plane():
    def f(x, u, k):
        return np.column_stack([0.5 * x[:, 0], ROUGH_MOVES["a fold"](x[:, 1])])

    z = np.sin(np.arange(15))
    kernel = lambda to, x: stats.norm.pdf(to, ROUGH_MOVES["a fold"](x), 0.7)  # noqa: E731
    answer = on_line(LINE, stats.norm.pdf, kernel, Measurement(1, 1), z)
    system = Density.gaussian([0, 0], 1), Dynamics(f, 0.49), Measurement([[0, 1]], 1)
    assert log_likelihood(*system, z) == pytest.approx(answer.log_likelihood, abs=1e-3)


def test_a_smooth_f_gets_no_more_nodes(monkeypatch):
    system = Density.gaussian(0, 1), Dynamics(lambda x, u, k: 0.5 * x + np.sin(2 * x), 0.3), Measurement(1, 1)
    z = np.sin(np.arange(30))
    nodes = run_filter(*system, z).work.nodes
    monkeypatch.setattr("pointmass._engine.predictions.kinks.MOST_PLACES", 0)
    assert run_filter(*system, z).work.nodes.tolist() == nodes.tolist()


@pytest.mark.parametrize("verb", [run_filter, smooth])
@pytest.mark.parametrize("seed", [15, 19])
def test_the_estimate_covers_the_error_at_a_kink_in_h(seed, verb):
    # With these seeds the pair alone shows between an eighth and a half of the error.
    rng = np.random.default_rng(seed)
    kink = round(rng.uniform(-1, 1) * 20) / 20
    slope, step_variance, noise = rng.uniform([0.6, 0.03, 0.01], [0.97, 0.4, 0.5])
    sensor = Measurement(lambda x, k: np.where(x > kink, 2, 0.3) * (x - kink), noise)
    system = Density.gaussian(0, 1), Dynamics(slope, step_variance), sensor
    z = simulate(system, 30, seed=seed)[1]
    x = LINE[800:-800]
    moves = stats.norm.pdf(x[:, None], slope * x, step_variance**0.5) / 200
    answer = dense(x[:, None], stats.norm.pdf(x) / 200, lambda k: [moves], sensor, z, verb is smooth)
    found = verb(*system, z, progress=False)
    assert answer.errors(found).max() < found.errors.max() < 1e-3


def test_the_bound_is_the_error_of_a_kink_on_a_node():
    x = np.linspace(-8, 8, 161)
    lattice = Lattice([Axis(x, np.full(x.size, 0.1), None, OPEN)], None, Space.of(1))

    def table(logs):
        return Densities.of(LogDensity(lattice, logs).normalised())

    def density(x):
        return np.exp(-x * x / 2 - abs(x - 2))

    total, moment = (quad(lambda x, n=n: x**n * density(x), -9, 9, points=[2])[0] for n in (0, 1))
    kinked = table(np.log(density(x)))
    means, covs = kinked.moments
    assert kink_bounds(kinked)[0] == pytest.approx(abs(means.item() - moment / total) / covs.item() ** 0.5, rel=0.15)
    assert kink_bounds(table(stats.t(3, scale=0.15).logpdf(x)))[0] == 0
