"""Placing the predictive grid."""

import math
from functools import lru_cache

import numpy as np

from pointmass._numerics.interpolation import split_grid, split_logs
from pointmass._numerics.layouts import laid_out
from pointmass._numerics.noise import GaussianNoise, Noise
from pointmass._numerics.predicted_box import bounds_of_logs, moved_bounds, spread_and_tails
from pointmass._runtime.compute import Array, compiled
from pointmass.density import Density
from pointmass.dynamics import Transition
from pointmass.errors import InputError
from pointmass.grid import LOWER, UPPER, Grid

# A nonlinear f can turn between nodes, so grids up to this size are probed between them.
PROBED_NODES = 5000
# A grid narrower than this share of its distance from zero has nodes that rounding cannot tell apart.
LEAST_SPAN = 1e-13


@lru_cache(maxsize=64)
def coverage_depth(shape: tuple[int, ...]) -> float:
    """How many sd a grid should span each way: few nodes are better spent on resolution than on tails."""
    return min(max(math.sqrt(1.1 * (min(shape) - 1)), 4.0), 7.0)


def place_grid(
    prior: Density, transition: Transition, shape: tuple[int, ...] | None = None, depth: float | None = None
) -> Grid:
    """A grid of `shape` (by default the prior's) over every mode of the prediction."""
    grid = prior.grid
    shape = shape or grid.shape
    factors, depth, spread, tails, counts = placing(transition.noise, grid.shape, shape, depth)
    if transition.matrix is None and grid.size <= PROBED_NODES:
        logs = split_logs(prior.values.ravel(), grid.layout, factors)
        bounds = bounds_of_logs(logs, transition.images(split_grid(grid, factors.tolist())), spread, depth)
    else:
        bounds = moved_bounds(grid, prior.values, transition, spread, depth)
    return placed_grid(*laid_over(bounds, tails, counts), shape)


def placed_grid(layout: Array, volume: float, unusable: int, shape: tuple[int, ...]) -> Grid:
    """The grid from the results of `laid_over`."""
    if unusable >= 0:
        raise InputError(
            f"no predictive grid can be placed: axis {unusable} of the prediction spans {layout[LOWER, unusable]:g} to "
            f"{layout[UPPER, unusable]:g}; check f, give that axis some noise, or pass grid="
        )
    return Grid._of_layout(layout, volume, shape)


@lru_cache(maxsize=16)
def placing(
    noise: Noise, source: tuple[int, ...], shape: tuple[int, ...], depth: float | None = None
) -> tuple[Array, float, Array, Array, Array]:
    """What stays the same from step to step, from a grid of the shape `source` to one of `shape`.

    That is the sub-cells an axis at which f is probed, the depth, the noise's `spread_and_tails`, and `shape` itself.
    """
    splits = 1 if math.prod(source) > PROBED_NODES else 4 if len(source) == 1 else 2
    depth = float(depth or coverage_depth(shape))
    counts = np.array(shape)
    spread, tails = spread_and_tails(noise, depth)
    if not isinstance(noise, GaussianNoise):
        # Heavy tails would otherwise take all the nodes.
        limit = noise.sd * np.maximum(counts / 4, depth)
        centre = noise.range(0.0).mean(axis=0)
        tails = np.clip(tails, centre - limit, centre + limit)
    return np.full(len(source), splits), depth, spread, np.ascontiguousarray(tails), counts


@compiled
def laid_over(bounds: Array, tails: Array, counts: Array) -> tuple[Array, float, int]:
    """Widens `bounds` by `tails`, and lays them out. The last result is the first axis with no usable span, or −1."""
    unusable = -1
    for axis in range(counts.size - 1, -1, -1):
        bounds[0, axis] += tails[0, axis]
        bounds[1, axis] += tails[1, axis]
        span = bounds[1, axis] - bounds[0, axis]
        if not LEAST_SPAN * max(abs(bounds[0, axis]), abs(bounds[1, axis])) < span < np.inf:
            unusable = axis
    layout, volume = laid_out(bounds, counts)
    return layout, volume, unusable
