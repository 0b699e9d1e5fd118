"""The point-mass filter as a textbook gives it, in NumPy, and random systems that it and `Filter` can both run.

The loop calls f and h itself, has each noise as a formula, checks nothing, and places a new grid at each step.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from pointmass import Dynamics, Measurement, System
from pointmass.problems.random_systems import random_plane_system, random_system

Formula = Callable[[np.ndarray], np.ndarray]
# In sd: how far a grid reaches each way, and how far the loop in 2-D follows a Gaussian kernel.
SPAN, REACH = 5.0, 5.0
FREEDOM = 5


class Noise(NamedTuple):
    """One axis of a noise, as `pointmass` takes it and as the loop does."""

    given: Any
    pdf: Formula
    variance: float
    reach: float
    """Where its density has fallen as far as a Gaussian's at `REACH`."""


def gaussian(sd: float) -> Noise:
    height = 1 / (sd * math.sqrt(2 * math.pi))
    rate = -0.5 / sd**2
    return Noise(sd**2, lambda x: height * np.exp(rate * x * x), sd**2, REACH * sd)


def student(sd: float) -> Noise:
    given = stats.t(FREEDOM, scale=sd)
    height = given.pdf(0)
    rate = 1 / (FREEDOM * sd**2)
    power = -(FREEDOM + 1) / 2
    reach = math.sqrt(math.expm1(-0.5 * REACH**2 / power) / rate)
    return Noise(given, lambda x: height * (1 + rate * x * x) ** power, given.var(), reach)


def laplace(sd: float) -> Noise:
    scale = sd / math.sqrt(2)
    return Noise(stats.laplace(scale=scale), lambda x: np.exp(np.abs(x) / -scale) / (2 * scale), sd**2, 12.5 * scale)


def mixture(sd: float) -> Noise:
    narrow = gaussian(sd)
    wide = gaussian(3 * sd)
    given = stats.Mixture([stats.Normal(mu=0.0, sigma=sd), stats.Normal(mu=0.0, sigma=3 * sd)], weights=[0.9, 0.1])
    return Noise(given, lambda x: 0.9 * narrow.pdf(x) + 0.1 * wide.pdf(x), 1.8 * sd**2, wide.reach)


OTHER_NOISES = (student, laplace, mixture)


class Case(NamedTuple):
    system: System
    f: Callable[..., np.ndarray]
    h: Callable[..., np.ndarray]
    moves: list[Noise]
    reading: Noise
    prior_sd: float


def random_case(rng: np.random.Generator, ndim: int, move: Callable[[float], Noise]) -> Case:
    """The f and h of a random system, with the process noise `move`. Half of the sensors have a Gaussian noise."""
    prior, dynamics, sensor = (random_system, random_plane_system)[ndim - 1](rng)
    moves = [move(math.sqrt(variance)) for variance in np.ravel(dynamics.noise)]
    kind = gaussian if rng.random() < 0.5 else OTHER_NOISES[rng.integers(len(OTHER_NOISES))]
    reading = kind(math.exp(rng.uniform(math.log(0.1), math.log(0.5))))
    system = System(prior, Dynamics(dynamics.f, [noise.given for noise in moves]), Measurement(sensor.h, reading.given))
    return Case(system, dynamics.f, sensor.h, moves, reading, math.sqrt(prior.cov[0, 0]))


class LineFilter:
    """In 1-D the kernel is one full matrix."""

    def __init__(self, case: Case, nodes: int) -> None:
        self.case = case
        self.unit = np.linspace(-SPAN, SPAN, nodes)
        self.x = case.prior_sd * self.unit
        self.masses = np.exp(-0.5 * self.unit**2) / np.exp(-0.5 * self.unit**2).sum()
        self.k = 0
        self.log_likelihood = 0.0

    def step(self, z: float) -> tuple[float, float]:
        case, x, masses = self.case, self.x, self.masses
        if self.k:
            images = case.f(x, None, self.k - 1)
            centre = masses @ images
            x = centre + math.sqrt(masses @ (images - centre) ** 2 + case.moves[0].variance) * self.unit
            masses = case.moves[0].pdf(x[:, None] - images) @ masses * (x[1] - x[0])
        masses = masses * case.reading.pdf(z - case.h(x[:, None], self.k))
        evidence = masses.sum()
        self.x = x
        self.masses = masses / evidence
        self.log_likelihood += np.log(evidence)
        self.k += 1
        mean = self.masses @ x
        return mean, self.masses @ (x - mean) ** 2


class PlaneFilter:
    """In 2-D each source adds to the box of nodes that its kernel reaches, with one factor for each axis."""

    def __init__(self, case: Case, nodes: int) -> None:
        self.case = case
        self.nodes = nodes
        self.unit = np.stack(np.meshgrid(*[np.linspace(-SPAN, SPAN, nodes)] * 2, indexing="ij"), -1).reshape(-1, 2)
        self.x = case.prior_sd * self.unit
        self.masses = np.exp(-0.5 * (self.unit**2).sum(axis=1))
        self.masses /= self.masses.sum()
        self.variances = np.array([noise.variance for noise in case.moves])
        self.k = 0
        self.log_likelihood = 0.0

    def _predicted(self) -> tuple[np.ndarray, np.ndarray]:
        images = self.case.f(self.x, None, self.k - 1)
        centre = self.masses @ images
        sds = np.sqrt(self.masses @ (images - centre) ** 2 + self.variances)
        indices = []
        factors = []
        for axis, noise in enumerate(self.case.moves):
            lower = centre[axis] - SPAN * sds[axis]
            step = 2 * SPAN * sds[axis] / (self.nodes - 1)
            width = min(int(2 * noise.reach / step) + 2, self.nodes)
            first = np.clip((images[:, axis] - noise.reach - lower) // step, 0, self.nodes - width).astype(int)
            indices.append(first[:, None] + np.arange(width))
            factors.append(noise.pdf(lower + step * indices[-1] - images[:, axis, None]) * step)
        targets = indices[0][:, :, None] * self.nodes + indices[1][:, None]
        terms = (self.masses[:, None] * factors[0])[:, :, None] * factors[1][:, None]
        return centre + sds * self.unit, np.bincount(targets.ravel(), terms.ravel(), self.nodes**2)

    def step(self, z: float) -> tuple[np.ndarray, np.ndarray]:
        x, masses = self._predicted() if self.k else (self.x, self.masses)
        masses = masses * self.case.reading.pdf(z - self.case.h(x, self.k))
        evidence = masses.sum()
        self.x = x
        self.masses = masses / evidence
        self.log_likelihood += np.log(evidence)
        self.k += 1
        mean = self.masses @ x
        offsets = x - mean
        return mean, (offsets.T * self.masses) @ offsets
