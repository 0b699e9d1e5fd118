"""A log-density as plain values on a user's even grid."""

from typing import Any

import numpy as np

from pointmass._numerics.corrected import from_arrays
from pointmass._numerics.space import Space
from pointmass._runtime.compute import Array
from pointmass.grid import Grid


def values_on(logs: Array, grid: Grid, space: Space) -> Array | None:
    """The density at the nodes of `grid`, up to a factor, from its `logs` there. It is None if no node has mass."""
    if space.has_bounds:
        logs = np.where(space.contains(grid.points), logs, -np.inf)
    if not (top := logs.max()) > -np.inf:
        return None
    values = np.exp(logs - top).reshape(grid.shape)
    for axis in np.flatnonzero(space.periodic & np.isclose(grid.upper - grid.lower, space.periods)):
        np.moveaxis(values, axis, 0)[[0, -1]] /= 2  # the two ends are one node
    return values


def values_of(arrays: dict[str, Any], grid: Grid) -> Array:
    """The values at the nodes of `grid`, up to a factor, of the density that was stored as `arrays`."""
    density = from_arrays(arrays)
    grid = grid.bare()
    space = density.lattice.space
    mean = density.moments[0]
    if (values := values_on(density.at(grid.points), grid, space)) is not None:
        return values
    # It is too thin for any even grid, so each node's mass goes to its cell.
    points = mean + space.nearest(density.lattice.points - mean)
    cells = np.rint((points - grid.lower) / grid.steps).clip(0, grid.counts - 1).astype(int)
    return np.bincount(np.ravel_multi_index(cells.T, grid.shape), density.masses, grid.size).reshape(grid.shape)
