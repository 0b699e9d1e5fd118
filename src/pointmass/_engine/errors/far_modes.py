"""The error that comes from a mode of the likelihood beyond the lattice, which is seen by looking there."""

import math

import numpy as np

from pointmass._numerics.lattice import Lattice, once_a_lattice
from pointmass._runtime.compute import Array

# The likelihood is read at about this many points, but at least this many an axis.
POINTS, LEAST_POINTS = 3000, 9
# They lie up to this many half-spans of the lattice from its middle, in 1-D and beyond.
FARTHEST = (30.0, 5.0)
# Mass this far below the peak does not show.
SAFE_DEPTH = 14.0


def worth_looking(shortfalls: Array, depth: float) -> Array:
    """Whether a place that was cut off could show, if it fits better than the posterior by these `shortfalls`."""
    return shortfalls > depth - SAFE_DEPTH


@once_a_lattice
def outposts(lattice: Lattice) -> tuple[Array, Array]:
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


def far_gain(gains: Array, distances: Array, depth: float) -> float:
    """The most of `gains` among the places that an exponential tail, at −`depth` at distance 1, would let matter."""
    return float(gains[(gains < math.inf) & (gains - depth * distances > -SAFE_DEPTH)].max(initial=0.0))
