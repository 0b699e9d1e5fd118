"""Where a likelihood may have a mode that a cloud about the prediction's middle would not see."""

import math
from functools import cache

import numpy as np

from pointmass._engine.corrected.clouds import QUADRATIC, Logs, monomials
from pointmass._numerics.corrected import Gaussian, half_squares
from pointmass._numerics.sequences import evenly_spread
from pointmass._runtime.compute import Array

# The scouts fill a cube, whose shadow on any line reaches as far out as the prediction counts. With this many, they
# are a thirtieth of an sd apart along a line, and half an sd on a plane.
SCOUTS = 600
# They are ranked by the likelihood times this power of the prediction. A low one forgives a scout for being far out
# along axes that play no part, and still prefers the nearest of several modes.
POWER = 0.3
# This many from the top become hints.
BEST = 3


def scouted(factor: Logs, gaussian: Gaussian, depth: float) -> Array:
    """Hints (h, d) at the modes of `gaussian` times exp `factor`, down to where `gaussian` has fallen by `depth`.

    `factor` may give NaN where it is not defined. If it is a quadratic, there is only one mode, and no hint.
    """
    cube, terms, fitting = _cube(gaussian.ndim)
    spots = math.sqrt(2 * depth) * cube
    states = gaussian.states(spots)
    logs = factor(states)
    usable = np.isfinite(logs)
    if usable.all() and np.abs(logs - terms @ (fitting @ logs)).max() < QUADRATIC:
        return states[:0]
    rows = np.flatnonzero(usable)
    falls = half_squares(spots[rows])
    return states[rows[np.argsort(POWER * falls - logs[rows])[:BEST]]]


@cache
def _cube(ndim: int) -> tuple[Array, Array, Array]:
    """Points (n, d) from −1 to 1; the terms of a quadratic there; and the matrix that fits them by least squares."""
    points = 2 * evenly_spread(SCOUTS, ndim) - 1
    terms = monomials(points)
    return points, terms, np.linalg.pinv(terms)
