"""A density read between its nodes, for a measurement that is too sharp for them."""

import numpy as np

from pointmass._engine.likelihood import GOLDEN
from pointmass._numerics.axes import Axis
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity
from pointmass._runtime.compute import Array
from pointmass.grid import with_length

# A lattice's own nodes serve if the cells that are too wide for the measurement hold less than this mass.
UNRESOLVED_MASS = 1e-4
# Otherwise the density is read at about this many points, in 1-D and beyond, and at least this many a cell.
POINTS = (4000, 12_000)
LEAST_SPLITS = 4
# Nodes with less mass than this are passed over.
NEGLIGIBLE = 1e-13


def dense_points(density: LogDensity, steepest: int) -> tuple[Lattice, Array, Array]:
    """A lattice that is dense along one axis, a point in each of its cells, and the levels of those."""
    held = density.lattice.cropped(density.logs, density.masses > NEGLIGIBLE)[0]
    axes = list(held.axes)
    axes[steepest] = _subdivided(axes[steepest], max(POINTS[held.ndim > 1] // held.size, LEAST_SPLITS))
    fine = held.with_axes(axes)
    # Each line is shifted by another share of a cell, or all might give the same few values.
    numbers = np.arange(fine.size // fine.shape[steepest]).reshape(with_length(fine.shape, steepest, 1))
    shares = np.broadcast_to((0.5 + GOLDEN * numbers) % 1 - 0.5, fine.shape).ravel()
    points = fine.points + np.outer(fine.cells[:, steepest] * shares, fine.matrix[:, steepest])
    return fine, points, density.at(points) + fine.log_weights


def _subdivided(axis: Axis, splits: int) -> Axis:
    if axis.period:
        return Axis.ring(axis.nodes[0], axis.period, axis.nodes.size * splits)
    ends = np.interp(np.arange((axis.nodes.size - 1) * splits + 1) / splits, np.arange(axis.nodes.size), axis.nodes)
    return Axis((ends[1:] + ends[:-1]) / 2, np.diff(ends), None, axis.limits)
