"""Placing the predictive grid."""

import math
from functools import lru_cache

import numpy as np

from pointmass._numerics.interpolation import log_cubic, split_cells
from pointmass._numerics.noise import GaussianNoise
from pointmass._numerics.predicted_box import extent
from pointmass._runtime.compute import Array
from pointmass.density import Density
from pointmass.dynamics import Transition
from pointmass.errors import InputError
from pointmass.grid import Grid

# A nonlinear f can turn between nodes, so grids up to this size are probed between them.
PROBED_NODES = 5000


@lru_cache(maxsize=64)
def coverage_depth(shape: tuple[int, ...]) -> float:
    """How many sd a grid should span each way: few nodes are better spent on resolution than on tails."""
    return min(max(math.sqrt(1.1 * (min(shape) - 1)), 4.0), 7.0)


def place_grid(
    prior: Density, transition: Transition, shape: tuple[int, ...] | None = None, depth: float | None = None
) -> Grid:
    """A grid of `shape` (by default the prior's) over every mode of the prediction."""
    shape = shape or prior.grid.shape
    grid, values = prior.grid, prior.values
    if transition.matrix is None and grid.size <= PROBED_NODES:
        grid, values = split_cells(grid, values, [4] if grid.ndim == 1 else [2] * grid.ndim, log_cubic)
    depth = depth or coverage_depth(shape)
    noise_limit: Array | None = None
    if not isinstance(transition.noise, GaussianNoise):
        # Heavy tails would otherwise take all the nodes.
        noise_limit = transition.noise.sd * np.maximum(np.array(shape) / 4, depth)
    lower, upper = extent(grid, values, transition, depth, noise_limit).tolist()
    for axis, (low, high) in enumerate(zip(lower, upper, strict=True)):
        if not 1e-13 * max(abs(low), abs(high)) < high - low < math.inf:
            raise InputError(
                f"no predictive grid can be placed: axis {axis} of the prediction spans {low:g} to {high:g}; "
                "check f, give that axis some noise, or pass grid="
            )
    return Grid.trusted(lower, upper, shape)
