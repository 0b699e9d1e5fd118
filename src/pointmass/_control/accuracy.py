"""The measure of error: how far apart two sets of means and sds are, in sd."""

import math

import numpy as np

from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.space import Space
from pointmass._runtime.compute import Array

Moments = tuple[Array, Array]
# What is reported where nothing is known of the error.
UNKNOWN = 1.0


def discrepancy(main: LogDensity, other: LogDensity) -> float:
    return distance(main.moments, other.moments, main.lattice.space)


def distance(right: Moments, found: Moments, space: Space) -> float:
    worst, shifts = 0.0, space.nearest(found[0] - right[0]).tolist()
    variances, others = right[1].diagonal().tolist(), found[1].diagonal().tolist()
    for mean, shift, variance, other, period in zip(
        right[0].tolist(), shifts, variances, others, space.periods, strict=True
    ):
        if not 0 < variance < math.inf or not 0 <= other < math.inf:
            return UNKNOWN
        sd = math.sqrt(variance)
        error = (max(abs(shift), abs(math.sqrt(other) - sd)) + 2e-16 * abs(mean)) / sd
        if period:
            # A density that is nearly even round the circle has no direction to get wrong.
            resultants = np.exp(-2 * (math.pi / period) ** 2 * np.array([variance, other]))
            error *= min(1.0, 100 * resultants.max())
        worst = max(worst, error)
    return worst
