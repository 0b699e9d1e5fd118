"""Random stable systems, on whose filters `auto` learns to serve fixed nodes."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pointmass._runtime.compute import Array
from pointmass.density import Density
from pointmass.dynamics import Dynamics
from pointmass.filtering import System
from pointmass.likelihoods import Binomial, Measurement, Poisson

Curve = Callable[[Array], Array]

BENDS: tuple[Curve, ...] = (np.sin, np.tanh, lambda x: 1.65 * x * np.exp(-x * x / 2), lambda x: 0 * x)
# Of a state in units of its own spread, with a shape between 0 and 1.
SENSORS: tuple[Callable[[Array, float], Array], ...] = (
    lambda x, shape: x,
    lambda x, shape: x * x / 2,
    lambda x, shape: x * x / 2 + 0.4 * shape * x,
    lambda x, shape: np.hypot(x, 0.05 + shape),
    lambda x, shape: x**3 / 4 - shape * x,
    lambda x, shape: np.sin((1 + 2.5 * shape) * x),
    lambda x, shape: np.sin((1 + 2.5 * shape) * x) + 0.3 * x,
    lambda x, shape: np.tanh((0.5 + 2 * shape) * x),
    lambda x, shape: np.exp(np.minimum((0.4 + shape) * x, 30)) / 2,
)
# The shares of systems with counts, and with a noise that is not Gaussian.
COUNTING, NOT_GAUSSIAN = 0.1, 0.2
# Of a whole grid in 2-D and beyond, which is 41² and 17³; and of one axis.
MOST_NODES, LEAST_NODES = (1700, 5000), 5


def nodes_within(nodes: int, ndim: int) -> int:
    """So many nodes an axis, or as many as training and its scores can afford in `ndim` dimensions."""
    return nodes if ndim == 1 else min(nodes, max(int(MOST_NODES[ndim > 2] ** (1 / ndim)), LEAST_NODES))


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def random_system(rng: np.random.Generator) -> System:
    """1-D: a driven linear f with a wave, a step or a bump in it, seen through a curve and a noise."""
    slope, height, rate = rng.uniform(0.3, 0.97), _log_uniform(rng, 0.3, 4), _log_uniform(rng, 0.3, 2.5)
    kind, drive, sd = int(rng.integers(len(BENDS))), rng.uniform(0, 3) * rng.integers(2), _log_uniform(rng, 0.15, 1.5)

    def f(x: Array, u: Any, k: int) -> Array:
        return slope * x + height * BENDS[kind](rate * x) + drive * math.sin(0.9 * k)

    states = np.zeros(64)
    for k in range(30):
        states = f(states, None, k) + rng.normal(0, sd, states.size)
    spread = math.sqrt(np.mean(states**2))
    return System(Density.gaussian(0, spread**2), Dynamics(f, sd**2), _random_sensor(rng, np.array([1 / spread])))


def random_plane_system(rng: np.random.Generator) -> System:
    """2-D: a damped rotation with a bend in it, of which one direction is seen."""
    angle, damping, sds = rng.uniform(0.1, 1.2), rng.uniform(0.6, 0.95), np.exp(rng.uniform(-1.2, 0, 2))
    bend, height, rate = BENDS[rng.integers(len(BENDS))], _log_uniform(rng, 0.3, 2), _log_uniform(rng, 0.3, 1.5)
    turn = damping * np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])

    def f(x: Array, u: Any, k: int) -> Array:
        return x @ turn + height * bend(rate * x[:, :1]) * [1, 0]

    states = np.zeros((64, 2))
    for k in range(30):
        states = f(states, None, k) + rng.normal(0, sds, states.shape)
    spread, seen = math.sqrt(np.mean(states**2)), rng.uniform(0, math.pi)
    sensor = _random_sensor(rng, np.array([math.cos(seen), math.sin(seen)]) / spread)
    return System(Density.gaussian([0, 0], spread**2), Dynamics(f, sds**2), sensor)


def random_plane_system_seen_twice(rng: np.random.Generator) -> System:
    """2-D, with two directions seen, so that the posterior can be sharp along both axes."""
    return _random_turning_system(rng, 2, 2)


def random_space_system(rng: np.random.Generator) -> System:
    """3-D, with one or two directions seen."""
    return _random_turning_system(rng, 3, int(rng.integers(1, 3)))


def _random_turning_system(rng: np.random.Generator, ndim: int, readings: int) -> System:
    """A damped rotation with a bend in it, seen through a curve of each of some random directions."""
    turn = rng.uniform(0.6, 0.95) * np.linalg.qr(rng.normal(size=(ndim, ndim)))[0]
    bend = BENDS[rng.integers(len(BENDS))]
    height = _log_uniform(rng, 0.3, 2) * np.eye(ndim)[0]
    rate = _log_uniform(rng, 0.3, 1.5)
    sds = np.exp(rng.uniform(-1.2, 0, ndim))

    def f(x: Array, u: Any, k: int) -> Array:
        return x @ turn + bend(rate * x[:, :1]) * height

    states = np.zeros((64, ndim))
    for k in range(30):
        states = f(states, None, k) + rng.normal(0, sds, states.shape)
    spread = math.sqrt(np.mean(states**2))
    # Half of the sensors look along the axes, as many real ones do.
    directions = np.eye(ndim) if rng.integers(2) else rng.normal(size=(ndim, ndim))
    directions /= spread * np.linalg.norm(directions, axis=1, keepdims=True)
    curves = [(SENSORS[rng.integers(len(SENSORS))], rng.random(), rng.normal(0, 0.3)) for _ in range(readings)]

    def h(x: Array, k: int) -> Array:
        seen = zip(curves, directions, strict=False)
        return np.column_stack([curve(x @ direction + shift, shape) for (curve, shape, shift), direction in seen])

    variances = [_log_uniform(rng, 0.04, 0.5) ** 2 for _ in range(readings)]
    return System(Density.gaussian(np.zeros(ndim), spread**2), Dynamics(f, sds**2), Measurement(h, variances))


def _random_sensor(rng: np.random.Generator, direction: Array) -> Any:
    curve, shape, sd = SENSORS[rng.integers(len(SENSORS))], rng.random(), _log_uniform(rng, 0.04, 0.5)
    shift = rng.normal(0, 0.3) * rng.integers(2)

    def h(x: Array, k: int) -> Array:
        return curve(x @ direction + shift, shape)

    if (chance := rng.random()) < COUNTING / 2:
        return Poisson(lambda x, k: np.log1p(np.abs(h(x, k) + 1) ** 2), -math.log(sd))
    if chance < COUNTING:
        return Binomial(math.ceil(2 / sd), lambda x, k: 2 * h(x, k) - 1)
    return Measurement(h, _other_noise(rng, sd) if chance < COUNTING + NOT_GAUSSIAN else sd**2)


def _other_noise(rng: np.random.Generator, sd: float) -> Any:
    from scipy import stats

    if (kind := rng.integers(5)) == 0:
        parts = [stats.Normal(mu=0.0, sigma=sd), stats.Normal(mu=sd * rng.uniform(0, 8), sigma=sd * rng.uniform(1, 3))]
        return stats.Mixture(parts, weights=[0.7, 0.3])
    if kind == 1:
        return stats.t(rng.uniform(3, 8), scale=sd)
    return (stats.laplace(scale=sd), stats.gumbel_r(scale=sd), stats.uniform(-4 * sd, 8 * sd))[kind - 2]
