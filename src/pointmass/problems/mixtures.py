"""Batches of random 1-D Gaussian mixtures, and the problems that start from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pointmass._numerics.transport.gaussian import ROOT_TWO_PI
from pointmass._runtime.compute import Array, compiled
from pointmass.errors import InputError, require_integer, require_number
from pointmass.problems.base import Problem


@dataclass(frozen=True)
class MixtureProblem(Problem):
    """The prior is a Gaussian mixture whose parameters are uniform over these [low, high] ranges."""

    components: Sequence[int] = (1, 10)
    weights: Sequence[float] = (0.0, 1.0)
    means: Sequence[float] = (-5.0, 5.0)
    variances: Sequence[float] = (0.1, 1.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("components", "weights", "means", "variances"):
            ends = getattr(self, name)
            if not isinstance(ends, list | tuple) or len(ends) != 2:
                raise InputError(f"problem.{name} must be a range [low, high], not {ends!r}")
            for end in ends:
                require_number(f"each end of problem.{name}", end, above=0 if name == "variances" else -math.inf)
            if ends[0] > ends[1]:
                raise InputError(f"problem.{name} must be [low, high] with low ≤ high, not {list(ends)}")
        for end in self.components:
            require_integer("each end of problem.components", end, 1)
        if self.weights[0] < 0 or self.weights[1] == 0:
            raise InputError(f"problem.weights must be a range of positive weights, not {list(self.weights)}")

    def draw_priors(self, rng: np.random.Generator, count: int) -> tuple[Array, Array, Array, Array]:
        """Mixtures (B, G, 3) as (weight, mean, variance), their moments (2, B), grids and point-mass densities."""
        used = rng.integers(self.components[0], self.components[1] + 1, count)
        mixtures = rng.random((count, self.components[1], 3))
        moments = _scale_draws(mixtures, used, np.array([self.weights, self.means, self.variances], dtype=float))
        source = self.grids(rng, *moments)
        values = mixture_values(mixtures, 1.0, 0.0, source, self.nodes)
        if not _normalise(values, source):
            raise InputError("a prior is zero at every node: raise problem.nodes or problem.variances")
        return mixtures, moments, source, values


@compiled
def _scale_draws(mixtures: Array, used: Array, ranges: Array) -> Array:
    """Turns uniform draws into mixtures in place; unused components get weight zero."""
    moments = np.empty((2, len(mixtures)))
    for sample in range(len(mixtures)):
        parts, total, mean, variance = mixtures[sample], 0.0, 0.0, 0.0
        for part in range(used[sample]):
            for column in range(3):
                parts[part, column] = ranges[column, 0] + (ranges[column, 1] - ranges[column, 0]) * parts[part, column]
            total += parts[part, 0]
        for part in range(len(parts)):
            parts[part, 0] = parts[part, 0] / total if part < used[sample] else 0.0
            mean += parts[part, 0] * parts[part, 1]
        for part in range(used[sample]):
            variance += parts[part, 0] * (parts[part, 2] + (parts[part, 1] - mean) ** 2)
        moments[0, sample], moments[1, sample] = mean, variance
    return moments


@compiled
def mixture_values(mixtures: Array, slope: float, added_variance: float, grids: Array, count: int) -> Array:
    """The density of slope · x + noise at `count` nodes of each grid, for x from each mixture."""
    values = np.zeros((len(mixtures), count))
    for sample in range(len(mixtures)):
        for part in range(mixtures.shape[1]):
            weight = mixtures[sample, part, 0]
            if weight > 0:
                per_sd = 1 / math.sqrt(slope**2 * mixtures[sample, part, 2] + added_variance)
                first = (grids[sample, 0] - slope * mixtures[sample, part, 1]) * per_sd
                add_gaussian(values, sample, weight * per_sd / ROOT_TWO_PI, first, grids[sample, 1] * per_sd)
    return values


@compiled
def add_gaussian(values: Array, row: int, weight: float, first: float, step: float) -> None:
    """values[row, j] += weight · exp(−(first + j·step)²/2) for a step that no other row shares.

    On an even grid the ratio of neighbours is itself geometric, so three exponentials serve all nodes.
    """
    count = values.shape[1]
    if count < 4 or count > 512 or not 1e-3 < abs(step) < 20:  # too few to gain, or rounding would build up
        for node in range(count):
            values[row, node] += weight * math.exp(-0.5 * (first + node * step) ** 2)
        return
    middle = int(min(max(0.5 - first / step, 0.0), count - 1.0))
    offset = first + middle * step
    if abs(offset) > 38:
        return
    peak, shrink = weight * math.exp(-0.5 * offset**2), math.exp(-(step**2))
    rising = math.exp(-offset * step - 0.5 * step**2)
    value, ratio = peak, rising
    for node in range(np.uint64(middle), np.uint64(count)):
        values[row, node] += value
        value *= ratio
        ratio *= shrink
    value, ratio = peak, shrink / rising if rising > 0 else 0.0
    for distance in range(np.uint64(1), np.uint64(middle + 1)):
        value *= ratio
        ratio *= shrink
        values[row, np.uint64(middle) - distance] += value


@compiled
def _normalise(values: Array, grids: Array) -> bool:
    for sample in range(len(values)):
        mass = values[sample].sum() * grids[sample, 1]
        if not mass > 1e-300:
            return False
        scale = 1 / mass
        for node in range(values.shape[1]):
            values[sample, node] *= scale
    return True
