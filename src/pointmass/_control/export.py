"""From the filter's lattices to the even, upright grids that users get."""

import math

import numpy as np

from pointmass._control.cover import Strands
from pointmass._control.goal import for_dimension
from pointmass._numerics.axes import OPEN, Axis
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.space import Space
from pointmass._runtime.compute import Array
from pointmass.density import Density
from pointmass.grid import Grid

# The most nodes that such a grid gets unasked, in 1-D, 2-D and beyond.
MOST_NODES = (4096, 65_536, 300_000)
DEPTH = 20.0


def as_lattice(grid: Grid, space: Space) -> Lattice:
    axes = [
        Axis(nodes.copy(), np.full(nodes.size, step), None, OPEN)
        for nodes, step in zip(grid.axes, grid.steps, strict=True)
    ]
    return Lattice(axes, None, space)


def grid_for(density: LogDensity, shape: tuple[int, ...], depth: float = DEPTH) -> Grid:
    """At least `shape`, and as many nodes as the density needs. If that is too many, its tails go first."""
    lattice, space = density.lattice, density.lattice.space
    mean, cells = density.moments[0], lattice.spread([axis.weights for axis in lattice.axes])
    spacings = 0.75 * density.upright_spacings
    offsets, margins = space.nearest(lattice.points - mean), cells @ np.abs(lattice.matrix.T) / 2
    most = max(for_dimension(MOST_NODES, lattice.ndim), math.prod(shape))
    for level in (depth, 14.0, 10.0):
        held = density.levels > -level
        low = np.maximum(mean + (offsets - margins)[held].min(axis=0), space.bounds[:, 0])
        high = np.minimum(mean + (offsets + margins)[held].max(axis=0), space.bounds[:, 1])
        whole = space.periodic & (high - low > 0.9 * space.periods)
        low, high = np.where(whole, mean - space.periods / 2, low), np.where(whole, mean + space.periods / 2, high)
        counts = np.maximum(np.ceil((high - low) / spacings), shape)
        if counts.prod() <= most:
            break
    while counts.prod() > most:
        counts = np.maximum(np.floor(counts * 0.9), shape)
    halves = (high - low) / counts / 2
    return Grid(low + halves, high - halves, counts)


def on_grid(logs: Array, grid: Grid, space: Space) -> Density | None:
    """None if no node has mass."""
    if space.has_bounds:
        logs = np.where(space.contains(grid.points), logs, -np.inf)
    if not (top := logs.max()) > -np.inf:
        return None
    values = np.exp(logs - top).reshape(grid.shape)
    for axis in np.flatnonzero(space.periodic & np.isclose(grid.upper - grid.lower, space.periods)):
        np.moveaxis(values, axis, 0)[[0, -1]] /= 2  # the two ends are one node
    # A new grid object, without the cached table of its points.
    density = Density.trusted(Grid.trusted(*grid.bounds, grid.shape), values)
    density._periods = space.periods if space.has_periods else None
    return density


def exported(strands: Strands, shape: tuple[int, ...], *, whole: bool = True) -> Density:
    """With its exact moments. A `whole` one also remembers its tails, so that a filter can go on from it."""
    main = strands[0]
    grid = grid_for(main, shape)
    density = on_grid(main.at(grid.points), grid, main.lattice.space)
    if density is None:  # it is too thin for any even grid, so each node's mass goes to its cell
        points = main.moments[0] + main.lattice.space.nearest(main.lattice.points - main.moments[0])
        cells = np.rint((points - grid.lower) / grid.steps).clip(0, grid.counts - 1).astype(int)
        density = Density(grid, np.bincount(np.ravel_multi_index(cells.T, grid.shape), main.masses, grid.size))
    vars(density)["_moments"] = main.moments
    density._formula = strands if whole else None
    return density
