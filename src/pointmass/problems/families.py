"""Families of 1-D densities. Each is a function from a random generator to a Scenario."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special, stats

from pointmass._runtime.compute import Array
from pointmass.dynamics import Dynamics
from pointmass.grid import Grid
from pointmass.problems.cases import Scenario, random_dynamics


def _mixture(
    rng: np.random.Generator, shape: Callable[[Array], Array], most: int, sds: Array, reach: float
) -> Scenario:
    """Up to `most` copies of `shape`, with means in ±5, as many of `sds` as needed, and tails out to `reach` sd."""
    count = rng.integers(1, most + 1)
    weights, means, sds = rng.random((count, 1)), rng.uniform(-5, 5, (count, 1)), sds[:count, None]
    lower, upper = (means - reach * sds).min(), (means + reach * sds).max()
    return Scenario(lambda x: (weights / sds * shape((x - means) / sds)).sum(axis=0), lower, upper)


def _log_uniform(rng: np.random.Generator, low: float, high: float, count: int = 10) -> Array:
    return np.exp(rng.uniform(math.log(low), math.log(high), count))


def _bell(z: Array) -> Array:
    return np.exp(-0.5 * z * z)


def gaussian(rng: np.random.Generator) -> Scenario:
    return _mixture(rng, _bell, 1, _log_uniform(rng, 0.1, 10), 10)


def mixtures(rng: np.random.Generator) -> Scenario:
    """Gaussian mixtures whose widths span a random range."""
    widest = rng.uniform(0.6, 1.6)
    narrowest = widest * rng.uniform(0.2, 0.5)
    return _mixture(rng, _bell, 10, np.sqrt(rng.uniform(narrowest**2, widest**2, 10)), 10)


def skewed(rng: np.random.Generator) -> Scenario:
    """Mixtures of skew-normal, gamma or log-normal densities, leaning either way."""
    kind, side = rng.integers(3), rng.choice([-1, 1])
    lean, power, spread = rng.uniform(1, 8), rng.uniform(1, 8), rng.uniform(0.2, 0.7)

    def shape(z: Array) -> Array:
        if kind == 0:
            return _bell(z) * special.ndtr(side * lean * z)
        y = np.maximum(side * z * math.sqrt(power + 1) + power if kind == 1 else side * z * spread + 1, 1e-100)
        return np.exp(power * np.log(y / power) - y + power) if kind == 1 else _bell(np.log(y) / spread) / y

    return _mixture(rng, shape, 4, _log_uniform(rng, 0.4, 2), 30)


def heavy_tailed(rng: np.random.Generator) -> Scenario:
    """Mixtures of Student densities with 2.5 to 10 degrees of freedom."""
    freedom = _log_uniform(rng, 2.5, 10)[0]
    return _mixture(rng, lambda z: (1 + z * z / freedom) ** (-(freedom + 1) / 2), 4, _log_uniform(rng, 0.3, 1.5), 60)


def truncated(rng: np.random.Generator) -> Scenario:
    """Gaussian mixtures cut off on one side or both."""
    whole = _mixture(rng, _bell, 4, _log_uniform(rng, 0.6, 4), 10)
    points = np.linspace(whole.lower, whole.upper, 400)
    cumulative = np.cumsum(whole.pdf(points))
    levels = [rng.uniform(0.02, 0.45), rng.uniform(0.55, 0.98)]
    lower, upper = np.interp(levels, cumulative / cumulative[-1], points)
    return [replace(whole, lower=lower), replace(whole, upper=upper), Scenario(whole.pdf, lower, upper)][
        rng.integers(3)
    ]


def tapered(rng: np.random.Generator) -> Scenario:
    """Truncated mixtures that fall to zero at the cuts, as a power of the distance."""
    cut, power, length = truncated(rng), rng.uniform(0.5, 6), _log_uniform(rng, 0.5, 10)[0]

    def pdf(x: Array) -> Array:
        return cut.pdf(x) * (np.tanh((x - cut.lower) / length) * np.tanh((cut.upper - x) / length)) ** power

    return replace(cut, pdf=pdf)


def wavy(rng: np.random.Generator) -> Scenario:
    """A wide Gaussian times the exponential of three random waves: smooth shapes that are no mixture."""
    rates, phases = _log_uniform(rng, 0.3, 2.5, 3)[:, None], rng.uniform(0, 2 * math.pi, (3, 1))
    heights = rng.normal(0, _log_uniform(rng, 0.3, 4)[0], (3, 1)) / np.maximum(rates, 0.5)
    return Scenario(lambda x: np.exp((heights * np.sin(rates * x + phases)).sum(axis=0) - x * x / 8), -20.0, 20.0)


def laplace(rng: np.random.Generator) -> Scenario:
    """Mixtures of densities with a cusp."""
    return _mixture(rng, lambda z: np.exp(-np.abs(z)), 4, _log_uniform(rng, 0.3, 1.5), 25)


def gumbel(rng: np.random.Generator) -> Scenario:
    """Mixtures with one exponential and one doubly exponential tail."""
    return _mixture(rng, lambda z: np.exp(-z - np.exp(np.minimum(-z, 50))), 5, _log_uniform(rng, 0.3, 1.2), 25)


def beta(rng: np.random.Generator) -> Scenario:
    """Densities that end at a finite point, with a kink or a smooth foot."""
    left, right = rng.uniform(1, 6, 2)
    return Scenario(lambda x: x**left * (1 - x) ** right, 0.0, 1.0)


def flat_topped(rng: np.random.Generator) -> Scenario:
    """Mixtures of exp(−|z|^p), with p from 1.5 to 6 and often another on each side."""
    left, right = _log_uniform(rng, 1.5, 6, 2)[[0, int(rng.integers(2))]]
    return _mixture(
        rng, lambda z: np.exp(-(np.abs(z) ** np.where(z < 0, left, right))), 4, _log_uniform(rng, 0.6, 3), 12
    )


def bumps(rng: np.random.Generator) -> Scenario:
    """Mixtures of (1 − |z|^p)^q, which are exactly zero between their parts: a steep fall need not hide a peak."""
    top, foot = _log_uniform(rng, 0.8, 3)[0], _log_uniform(rng, 0.6, 2.5)[0]
    return _mixture(rng, lambda z: np.maximum(1 - np.abs(z) ** top, 0) ** foot, 5, _log_uniform(rng, 0.8, 4), 1)


def triangular(rng: np.random.Generator) -> Scenario:
    """Mixtures of triangles."""
    return _mixture(rng, lambda z: np.maximum(1 - np.abs(z), 0), 4, _log_uniform(rng, 1, 4), 1)


def histograms(rng: np.random.Generator) -> Scenario:
    """Steps of random heights and widths."""
    edges = np.cumsum(rng.uniform(0.5, 2, rng.integers(3, 10)))
    heights = rng.uniform(0.05, 1, edges.size)
    return Scenario(lambda x: heights[np.searchsorted(edges, x)], 0.0, float(edges[-1]))


def hyperbolic(rng: np.random.Generator) -> Scenario:
    """Mixtures of 1 / cosh: smooth, with exponential tails."""
    return _mixture(rng, lambda z: np.exp(-np.logaddexp(z, -z)), 6, _log_uniform(rng, 0.2, 1), 25)


def paper(rng: np.random.Generator) -> Scenario:
    """The paper's mixtures and dynamics."""
    return replace(_mixture(rng, _bell, 10, np.sqrt(rng.uniform(0.1, 1, 10)), 10), dynamics=Dynamics(1.0, 2.0))


def narrow_noise(rng: np.random.Generator) -> Scenario:
    """The paper's mixtures under a noise sd of 0.1 to 0.3 cells."""
    return replace(paper(rng), dynamics=lambda rng, grid: Dynamics(1.0, (rng.uniform(0.1, 0.3) * grid.spacing[0]) ** 2))


def non_gaussian_noise(rng: np.random.Generator) -> Scenario:
    """Gaussian mixtures under Student, Laplace or logistic noise of 0.3 to 3 cells."""

    def dynamics(rng: np.random.Generator, grid: Grid) -> Dynamics:
        kind = [partial(stats.t, 5), stats.laplace, stats.logistic][rng.integers(3)]
        return Dynamics(random_dynamics(rng, grid).f, kind(scale=_log_uniform(rng, 0.3, 3)[0] * grid.spacing[0]))

    return replace(mixtures(rng), dynamics=dynamics)
