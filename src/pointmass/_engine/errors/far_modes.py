"""The error that comes from a mode of the likelihood beyond the lattice, which is seen by looking there."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from pointmass._engine.errors.tails import MOST_MISFIT, Tails
from pointmass._engine.goal import for_dimension
from pointmass._numerics.lattice import Lattice, once_a_lattice
from pointmass._numerics.sequences import evenly_spread
from pointmass._runtime.compute import Array

# The likelihood is read at this many points on the lines along the lattice's axes, and at as many off those lines.
POINTS = 3000
# They lie up to this many half-spans of the lattice from its middle: on the lines, and off them.
FARTHEST_ON_LINES = 30.0
FARTHEST_OFF_LINES = 5.0
# Mass this far below the peak does not show.
SAFE_DEPTH = 14.0
# This many steps are read in one table, which then stays in the processor's cache.
ROWS_AT_ONCE = 20
Read = Callable[[Array, Array, Array | None], Array]


class FarLook(NamedTuple):
    """What was seen beyond the lattice at T steps."""

    gains: Array
    """(T,): the most that a far mode may have gained."""
    tops: Array
    """(T, d): the outpost that fits best, of those near enough to show if they went on gaining."""
    heights: Array
    """(T,): its log-likelihood, or NaN at a step without a look."""

    @classmethod
    def without_looking(cls, tails: Tails, ndim: int) -> "FarLook":
        count = tails.misfits.size
        return cls(tails.misfits.copy(), np.zeros((count, ndim)), np.full(count, np.nan))


def look_far(
    tails: Tails, unexplored: Array, lattice: Lattice, origins: Array | None, depth: float, read: Read
) -> FarLook:
    """`read(rows, points, origins)` gives the log-likelihoods at `points` (n, d) plus each row's origin, if any.

    It looks where the best state so far would fit so much better than the posterior that it could show though it was
    cut off at `depth`. It also looks at the steps that are `unexplored` (T,), before which nothing is known of how well
    a state can fit.
    """
    suspects = np.flatnonzero(unexplored | (tails.best - tails.standards > depth - SAFE_DEPTH))
    found = FarLook.without_looking(tails, lattice.ndim)
    for first in range(0, suspects.size, ROWS_AT_ONCE):
        points, distances = outposts(lattice)
        if not len(points):
            break
        rows = suspects[first : first + ROWS_AT_ONCE]
        logs = read(rows, points, None if origins is None else origins[rows])
        logs = np.where(logs < math.inf, logs, -math.inf)
        gains = logs - tails.standards[rows, None]
        # An exponential tail would be at −depth · distance there.
        counted = gains > depth * distances - SAFE_DEPTH
        found.gains[rows] = np.maximum(found.gains[rows], gains.max(axis=1, where=counted, initial=-math.inf))
        # A rival's gain is capped like any misfit, so one that lies deeper than that could never come to show.
        logs = np.where(depth * (distances - 1) < for_dimension(MOST_MISFIT, lattice.ndim), logs, -math.inf)
        found.tops[rows] = points[logs.argmax(axis=1)]
        found.heights[rows] = logs.max(axis=1)
    return found


@once_a_lattice
def outposts(lattice: Lattice) -> tuple[Array, Array]:
    """States (n, d) beyond the lattice that thin out with distance, and that distance (n,) in half-spans."""
    ends = np.array([(axis.nodes[0], axis.nodes[-1]) for axis in lattice.axes])
    middles = ends.mean(axis=1)
    halves = (ends[:, 1] - ends[:, 0]) / 2
    offsets = _offsets(lattice.ndim)
    # Nothing lies beyond a ring, so a point is taken round it.
    offsets = np.where(lattice.rings, (offsets + 1) % 2 - 1, offsets)
    coordinates = middles + halves * offsets
    distances = np.abs(offsets).max(axis=1)
    inside = (coordinates > lattice.limits[:, 0]) & (coordinates < lattice.limits[:, 1])
    beyond = (distances > 1) & inside.all(axis=1)
    return lattice.states(coordinates[beyond]), distances[beyond]


@cache
def _offsets(ndim: int) -> Array:
    """(n, d), in half-spans from a lattice's middle.

    The lines find a mode that one direction of the state decides, however many axes play no part. The points off the
    lines are no lattice, so that their shadow on any few axes is as dense as they are many.
    """
    line = np.sinh(np.linspace(-1, 1, POINTS // ndim) * math.asinh(FARTHEST_ON_LINES))
    on_lines = np.kron(np.eye(ndim), line[:, None])
    if ndim == 1:
        return on_lines
    off_lines = np.sinh((2 * evenly_spread(POINTS, ndim) - 1) * math.asinh(FARTHEST_OFF_LINES))
    return np.vstack([on_lines, off_lines])
