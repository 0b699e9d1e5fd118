"""The error that comes from a mode of the likelihood beyond the lattice, which is seen by looking there."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from pointmass._engine.errors.tails import MOST_MISFIT, Tails
from pointmass._engine.goal import for_dimension
from pointmass._engine.record import Readings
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
# A far state is on a mode of its own if the likelihood dips by this many nats at one of these shares of the way.
VALLEY = 1.0
ON_THE_WAY = np.array([0.25, 0.5, 0.75])

Read = Callable[[Array, Array, Array | None], Array]


class FarLook(NamedTuple):
    """What was seen beyond the lattice at T steps."""

    gains: Array
    """(T,): the most that a far mode may have gained."""
    rivals: Array
    """(T, d): the top of a far mode that fits about as well as the posterior, or NaN. It may gain at later steps."""


def look_far(tails: Tails, unexplored: Array, readings: Readings, depth: float, read: Read) -> FarLook:
    """`read(rows, points, origins)` gives the log-likelihoods at `points` (n, d) plus each row's origin, if any.

    It looks where the best state so far would fit so much better than the posterior that it could show though it was
    cut off at `depth`. It also looks at the steps that are `unexplored` (T,), before which nothing is known of how well
    a state can fit.
    """
    lattice = readings.lattice
    suspects = np.flatnonzero(unexplored | (tails.best - tails.standards > depth - SAFE_DEPTH))
    found = FarLook(tails.misfits.copy(), np.full((unexplored.size, lattice.ndim), np.nan))
    for first in range(0, suspects.size, ROWS_AT_ONCE):
        points, distances = outposts(lattice)
        if not len(points):
            break
        rows = suspects[first : first + ROWS_AT_ONCE]
        origins = None if readings.origins is None else readings.origins[rows]
        logs = read(rows, points, origins)
        logs = np.where(logs < math.inf, logs, -math.inf)
        gains = logs - tails.standards[rows, None]
        # An exponential tail would be at −depth · distance there.
        counted = gains > depth * distances - SAFE_DEPTH
        found.gains[rows] = np.maximum(found.gains[rows], gains.max(axis=1, where=counted, initial=-math.inf))
        # A rival's gain is capped like any misfit, so one that lies deeper than that could never come to show.
        logs = np.where(depth * (distances - 1) < for_dimension(MOST_MISFIT, lattice.ndim), logs, -math.inf)
        found.rivals[rows] = _rivals(readings, rows, points[logs.argmax(axis=1)], logs.max(axis=1), read)
    return found


def _rivals(readings: Readings, rows: Array, tops: Array, heights: Array, read: Read) -> Array:
    """(rows, d): the state that fits best of those that the posterior leaves out, or NaN if no valley parts the two.

    `tops` (rows, d) are the best outposts, with the log-likelihoods `heights`. The probes are searched here.
    """
    probes = readings.probes.T
    posterior = np.nan_to_num(readings.predicted[rows] + readings.likelihood[rows], nan=-np.inf)
    left_out = posterior < posterior.max(axis=1, keepdims=True) - SAFE_DEPTH
    among_probes = np.where(left_out & ~readings.concave[rows, None], readings.likelihood[rows], -np.inf)
    higher = among_probes.max(axis=1) > heights
    tops = np.where(higher[:, None], probes[among_probes.argmax(axis=1)], tops)
    heights = np.where(higher, among_probes.max(axis=1), heights)

    rivals = np.full(tops.shape, np.nan)
    close = np.flatnonzero(heights > readings.fit[rows] - SAFE_DEPTH)
    if close.size:
        origins = 0.0 if readings.origins is None else readings.origins[rows[close]]
        starts = probes[posterior[close].argmax(axis=1)] + origins
        ends = tops[close] + origins
        on_the_way = np.concatenate([starts + share * (ends - starts) for share in ON_THE_WAY])
        dips = read(np.tile(rows[close], ON_THE_WAY.size), np.zeros((1, tops.shape[1])), on_the_way)
        lowest = dips.reshape(ON_THE_WAY.size, -1).min(axis=0)
        apart = lowest < np.minimum(heights[close], readings.fit[rows[close]]) - VALLEY
        rivals[close[apart]] = ends[apart]
    return rivals


def latest_rivals(seen: Array, before: Array | None, from_prior: Array) -> Array | None:
    """(T, d): at each step, the latest of the rivals `seen` (T, d) in its series, or NaN. None if there is none at all.

    `before` is the rival of the step before the first.
    """
    is_new = ~np.isnan(seen[:, 0])
    if before is None and not is_new.any():
        return None
    table = np.vstack([np.full(seen.shape[1], np.nan) if before is None else before, seen])
    return table[np.maximum.accumulate((is_new | from_prior) * np.arange(1, len(table)))]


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
