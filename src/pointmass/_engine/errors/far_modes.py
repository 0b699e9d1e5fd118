"""The error that comes from a mode of the likelihood beyond the lattice, which is seen by looking there."""

import math
from collections.abc import Callable

import numpy as np

from pointmass._engine.errors.tails import Tails
from pointmass._numerics.lattice import Lattice, once_a_lattice
from pointmass._runtime.compute import Array

# The likelihood is read at about this many points, but at least this many an axis.
POINTS, LEAST_POINTS = 3000, 9
# They lie up to this many half-spans of the lattice from its middle, in 1-D and beyond.
FARTHEST = (30.0, 5.0)
# Mass this far below the peak does not show.
SAFE_DEPTH = 14.0


def far_gains(tails: Tails, asked: Array, lattice: Lattice, depth: float, look: Callable[[int, Array], Array]) -> Array:
    """The most that a far mode may have gained at each step. `look(row, points)` gives that step's log-likelihood.

    It looks at the rows that are `asked` for, and where the best state so far would fit so much better than the
    posterior that it could show though it was cut off.
    """
    found = tails.misfits[: len(asked)].copy()
    for row in np.flatnonzero(asked | ((tails.best - tails.standards)[: len(asked)] > depth - SAFE_DEPTH)).tolist():
        points, distances = _outposts(lattice)
        gains = look(row, points) - tails.standards[row] if len(points) else distances
        # An exponential tail would be at −depth · distance there.
        counted = (gains < math.inf) & (gains - depth * distances > -SAFE_DEPTH)
        found[row] = gains[counted].max(initial=found[row])
    return found


@once_a_lattice
def _outposts(lattice: Lattice) -> tuple[Array, Array]:
    """Points beyond the lattice that thin out with distance, and that distance in half-spans."""
    count, axes = max(round(POINTS ** (1 / lattice.ndim)), LEAST_POINTS), []
    stretch = np.sinh(np.linspace(-1, 1, count) * math.asinh(FARTHEST[lattice.ndim > 1]))
    ends = np.array([(axis.nodes[0], axis.nodes[-1]) for axis in lattice.axes])
    middles, halves = ends.mean(axis=1), np.diff(ends)[:, 0] / 2
    for axis, middle, half in zip(lattice.axes, middles, halves, strict=True):
        inside = (middle + half * stretch > axis.limits[0]) & (middle + half * stretch < axis.limits[1])
        axes.append(stretch / stretch[-1] if axis.period else stretch[inside])
    shares = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, lattice.ndim)
    distances = np.abs(shares).max(axis=1)
    return lattice.states(middles + halves * shares[distances > 1]), distances[distances > 1]
