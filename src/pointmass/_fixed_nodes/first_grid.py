"""The prior on the filter's own number of nodes."""

import numpy as np

from pointmass._numerics.interpolation import regrid
from pointmass._runtime.compute import Array
from pointmass.density import BoxFormula, Density, GaussianFormula
from pointmass.grid import Grid
from pointmass.rules._default_grid import coverage_depth


def on_nodes(prior: Density, shape: tuple[int, ...]) -> Density:
    """A prior that has this shape keeps its grid, unless it is a box, whose edges must be those of cells."""
    formula, grid = prior._formula, prior.grid
    if isinstance(formula, BoxFormula):
        cells = cells_between(grid.lower, grid.upper, shape)
        return Density(cells, formula.pdf(cells.points) if formula.pdf else np.ones(shape))
    if grid.shape == shape:
        return prior
    if isinstance(formula, GaussianFormula):
        return Density.gaussian(formula.mean, formula.cov, shape, coverage_depth(shape))
    held = grid.points[prior.values.ravel() >= prior.values.max() * np.exp(-0.5 * coverage_depth(shape) ** 2)]
    cells = cells_between(held.min(axis=0) - grid.steps / 2, held.max(axis=0) + grid.steps / 2, shape)
    return Density(cells, regrid(grid, prior.values, cells))


def cells_between(lower: Array, upper: Array, shape: tuple[int, ...]) -> Grid:
    halves = (upper - lower) / shape / 2
    return Grid(lower + halves, upper - halves, shape)
