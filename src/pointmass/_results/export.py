"""From the engine's lattices to the even, upright grids that users get."""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from pointmass._engine.beliefs import Belief
from pointmass._engine.goal import for_dimension
from pointmass._engine.lattices.refining import CUT_BELOW
from pointmass._engine.lattices.sketches import NEARLY_ROUND
from pointmass._numerics.axes import OPEN, Axis
from pointmass._numerics.corrected import Corrected
from pointmass._numerics.densities import Densities
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity, Pair
from pointmass._numerics.on_grids import values_on
from pointmass._numerics.space import Space
from pointmass._runtime.compute import Array
from pointmass.density import Density, LatticeFormula, RegimeParts
from pointmass.grid import Grid

# The most nodes that such a grid gets unasked, in 1-D, 2-D and beyond.
MOST_NODES = (4096, 65_536, 300_000)
# It holds the density to this depth. If that takes too many nodes, to the second or third.
DEPTH = 20.0
SHALLOWER = (14.0, 10.0)
# It is finer than the lattice by this factor, since it is read without interpolating logarithms.
FINER = 0.75
# A grid with too many nodes loses this share of them along each axis until it fits.
THINNER = 0.1


def as_lattice(grid: Grid, space: Space) -> Lattice:
    """A lattice with the nodes of the user's `grid`."""
    axes = [
        Axis(nodes.copy(), np.full(nodes.size, step), None, OPEN)
        for nodes, step in zip(grid.axes, grid.steps, strict=True)
    ]
    return Lattice(axes, None, space)


def grid_for(density: LogDensity, shape: tuple[int, ...], depth: float = DEPTH) -> Grid:
    """An even grid that holds `density` down to `depth`, with at least `shape` nodes and as many as it needs.

    If that is too many, it gives up the tails first, and then the spacing.
    """
    if isinstance(density, Corrected):
        density = density.on_even_nodes(math.ceil(MOST_NODES[0] ** (1 / density.lattice.ndim)) + 2)
    lattice = density.lattice
    space = density.lattice.space
    mean = density.moments[0]
    offsets = space.nearest(lattice.points - mean)
    margins = lattice.cells @ np.abs(lattice.matrix.T) / 2
    most = max(for_dimension(MOST_NODES, lattice.ndim), math.prod(shape))
    for level in (depth, *SHALLOWER):
        held = density.levels >= min(-level, density.levels.max())
        low = np.maximum(mean + (offsets - margins)[held].min(axis=0), space.bounds[:, 0])
        high = np.minimum(mean + (offsets + margins)[held].max(axis=0), space.bounds[:, 1])
        whole = space.periodic & (high - low > NEARLY_ROUND * space.periods)
        low = np.where(whole, mean - space.periods / 2, low)
        high = np.where(whole, mean + space.periods / 2, high)
        counts = np.maximum(np.ceil((high - low) / (FINER * density.upright_spacings)), shape)
        if counts.prod() <= most:
            break
    while counts.prod() > most:
        counts = np.maximum(np.floor(counts * (1 - THINNER)), shape)
    halves = (high - low) / counts / 2
    return Grid(low + halves, high - halves, counts)


def on_grid(logs: Array, grid: Grid, space: Space) -> Density | None:
    """The `Density` with these `logs` at the nodes of `grid`, or None if no node has mass."""
    if (values := values_on(logs, grid, space)) is None:
        return None
    density = Density.trusted(grid.bare(), values)
    density._periods = space.periods if space.has_periods else None
    return density


def exported(pair: Pair, shape: tuple[int, ...]) -> Density:
    """The fine density as a user's `Density`.

    It remembers the `pair` with its tails, so that a filter can go on from it.
    """
    density = _deferred(lambda: pair[0], pair[0].moments, shape, pair[0].lattice.space)
    density._formula = formula_of(pair)
    return density


def regime_parts(belief: Belief, names: tuple[str, ...]) -> RegimeParts | None:
    """What a result's last density remembers of the regimes with these `names`; None if there are none."""
    if not names:
        return None
    return RegimeParts(belief.shares[0].copy(), [formula_of(regime.pair).pair for regime in belief.regimes], names)


def formula_of(pair: Pair) -> LatticeFormula:
    """The `pair` as plain arrays, in the form in which a `Density` remembers it."""
    return LatticeFormula([density.as_arrays() for density in pair])


def exported_rows(densities: Densities, shape: tuple[int, ...]) -> list[Density]:
    """A user's `Density` for each row of `densities`.

    Until it is read, each holds only the table's logs and their lattice, and nothing else of the filter.
    """
    lattice = densities.lattice
    means, covs = densities.moments
    if isinstance(only := densities.only, Corrected):
        return [_deferred(lambda: only, only.moments, shape, lattice.space)]
    logs = densities.levels - lattice.log_weights
    lattice = lattice.with_axes(lattice.axes)
    origins = [None] * len(logs) if densities.origins is None else densities.origins
    return [
        _deferred(partial(_row, lattice, row_logs, origin), (mean, cov), shape, lattice.space)
        for row_logs, origin, mean, cov in zip(logs, origins, means, covs, strict=True)
    ]


def _row(lattice: Lattice, logs: Array, origin: Array | None) -> LogDensity:
    """One row of a table as a density, cropped to the nodes that have mass and moved to its `origin`."""
    part, values = lattice.cropped(logs, logs + lattice.log_weights > -DEPTH - 2 * CUT_BELOW)
    return LogDensity(part if origin is None else part.shifted(origin), values)


def _deferred(
    make: Callable[[], LogDensity], moments: tuple[Array, Array], shape: tuple[int, ...], space: Space
) -> Density:
    """A `Density` that has these exact `moments` at once, and calls `make` only when its grid or values are needed."""
    source = cache(make)
    density = Density._deferred(lambda: grid_for(source(), shape), lambda: source().as_arrays())
    density._moments = (moments[0].copy(), moments[1].copy())
    density._periods = space.periods if space.has_periods else None
    return density
