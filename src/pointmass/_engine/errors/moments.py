"""The measure of error: how far apart two sets of means and sds are, in sd."""

import math

import numpy as np

from pointmass._numerics.densities import Densities
from pointmass._numerics.lattice import THINNING
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.space import Space
from pointmass._runtime.compute import EPSILON, Array

Moments = tuple[Array, Array]
# If an error goes as the square of the spacing, as at a kink, the fine density's is this many times the difference
# of the pair. For a smooth density it is far less.
ERROR_A_DIFFERENCE = 1 / (THINNING**2 - 1)
# What is reported where nothing is known of the error.
UNKNOWN = 1.0
# A density on a circle with a resultant below this is nearly even, and has ever less of a direction to get wrong.
FAINT_RESULTANT = 0.01


def distance(right: Moments, found: Moments, space: Space) -> Array:
    """How far the moments `found` are from the `right` ones: the most, over the axes, of |Δμ| / σ and |Δσ| / σ.

    Each is a pair of means (…, d) and covariances (…, d, d). The result is `UNKNOWN` where it would not be finite.
    """
    variances = right[1].diagonal(0, -2, -1)
    others = found[1].diagonal(0, -2, -1)
    with np.errstate(all="ignore"):
        sds = np.sqrt(variances)
        errors = np.maximum(np.abs(space.nearest(found[0] - right[0])), np.abs(np.sqrt(others) - sds))
        errors = (errors + EPSILON * np.abs(right[0])) / sds
        if space.has_periods:
            resultants = np.exp(-2 * (math.pi / space.periods) ** 2 * np.minimum(variances, others))
            errors = np.where(space.periodic, errors * np.minimum(resultants / FAINT_RESULTANT, 1), errors)
    errors = errors.max(axis=-1)
    return np.where(errors < math.inf, errors, UNKNOWN)


def discrepancy(right: LogDensity, found: LogDensity) -> float:
    """The `distance` between two densities."""
    return float(distance(right.moments, found.moments, right.lattice.space))


def pair_errors(tables: list[Densities]) -> Array:
    """(T,): the fine table's error, going by its difference from the coarse one. Without a coarse one it is zero."""
    fine = tables[0]
    if len(tables) == 1:
        return np.zeros(len(fine))
    return ERROR_A_DIFFERENCE * distance(fine.moments, tables[1].moments, fine.lattice.space)
