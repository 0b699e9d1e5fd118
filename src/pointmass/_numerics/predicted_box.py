"""Where a density goes under a transition: the box that holds it down to a given depth."""

import math

import numpy as np

from pointmass._numerics.noise import GaussianNoise
from pointmass._numerics.transitions import LinearTransition, Transition
from pointmass._runtime.arrays import read_only
from pointmass._runtime.compute import Array, compiled, peak
from pointmass.grid import Grid, lines, with_length

# A linear map is bounded on a summary of about this many nodes an axis, for 1-D, 2-D and beyond.
SUMMARY_NODES = (256, 32, 16)


def extent(grid: Grid, values: Array, transition: Transition, depth: float, noise_limit: Array | None = None) -> Array:
    """Bounds (2, d) of where the prediction exceeds exp(−depth²/2) of its peak.

    For a Gaussian that is the mean ± `depth` sd; unlike moments, it also keeps every small far mode.
    `noise_limit` cuts the tails of non-Gaussian noise at that distance from its centre.
    """
    noise = transition.noise
    spread = noise.sd if isinstance(noise, GaussianNoise) else np.zeros(grid.ndim)
    if isinstance(transition, LinearTransition):
        summary, counts, lower, steps = _summarise(grid, values)
        bounds = _linear_bounds(summary, counts, lower, steps, transition.matrix, transition.offset, spread, depth)
    else:
        bounds = _image_bounds(values.ravel(), transition.images(grid), spread, depth)
    if isinstance(noise, GaussianNoise):
        return bounds + noise.mean
    tails = noise.range(depth)
    if noise_limit is not None:
        centre = noise.range(0.0).mean(axis=0)
        tails = np.clip(tails, centre - noise_limit, centre + noise_limit)
    return bounds + tails


def _summarise(grid: Grid, values: Array) -> tuple[Array, Array, Array, Array]:
    """The largest value of each block of nodes, flat, with their shape, the first block's centre and the block size."""
    wanted = SUMMARY_NODES[min(grid.ndim, 3) - 1]
    if max(grid.shape) < 2 * wanted:
        return values.ravel(), grid.counts, grid.lower, grid.steps
    factors = np.maximum(grid.counts // wanted, 1)
    for axis, factor in enumerate(factors):
        values = _block_maxima(lines(values, axis), factor).reshape(with_length(values.shape, axis, -1))
    lower = grid.lower + grid.steps * (factors - 1) / 2
    steps = grid.steps * factors
    # Read-only like the arrays above, or the kernel would be compiled for both kinds.
    return read_only(values.ravel()), read_only(np.array(values.shape)), read_only(lower), read_only(steps)


@compiled
def _block_maxima(values: Array, factor: int) -> Array:
    before, count, after = values.shape
    maxima = np.zeros((before, -(-count // factor), after))
    for line in range(before):
        for block in range(maxima.shape[1]):
            row = maxima[line, block]
            for node in range(block * factor, min(count, (block + 1) * factor)):
                source = values[line, node]
                for column in range(after):
                    row[column] = max(row[column], source[column])
    return maxima


@compiled
def _image_bounds(values: Array, images: Array, spread: Array, depth: float) -> Array:
    """`extent` before the noise's mean or tails, from the `images` of the nodes and a Gaussian's sds `spread`."""
    floor = peak(values) * math.exp(-0.5 * depth**2)
    bounds = np.empty((2, spread.size))
    for axis in range(spread.size):
        bounds[0, axis] = np.inf
        bounds[1, axis] = -np.inf
    for node in range(values.size):
        if values[node] > floor:
            # The depth that this node has left is what the noise may add to it.
            reach = math.sqrt(2 * math.log(values[node] / floor))
            for axis in range(spread.size):
                bounds[0, axis] = min(bounds[0, axis], images[node, axis] - reach * spread[axis])
                bounds[1, axis] = max(bounds[1, axis], images[node, axis] + reach * spread[axis])
    return bounds


@compiled
def _linear_bounds(
    values: Array,
    shape: Array,
    lower: Array,
    steps: Array,
    matrix: Array,
    offset: Array,
    spread: Array,
    depth: float,
) -> Array:
    """As `_image_bounds`, for a linear f and the summary that `_summarise` made."""
    floor = peak(values) * math.exp(-0.5 * depth**2)
    images = np.empty((values.size, shape.size))
    for node in range(values.size):
        if values[node] > floor:
            rest = node
            for axis in range(shape.size):
                images[node, axis] = offset[axis]
            for source in range(shape.size - 1, -1, -1):
                rest, index = divmod(rest, shape[source])
                for axis in range(shape.size):
                    images[node, axis] += matrix[axis, source] * (lower[source] + steps[source] * index)
    bounds = _image_bounds(values, images, spread, depth)
    for axis in range(shape.size):
        # The density crosses the level somewhere between two nodes.
        squared_step = 0.0
        for source in range(shape.size):
            squared_step += (matrix[axis, source] * steps[source]) ** 2
        bounds[0, axis] -= 0.5 * math.sqrt(squared_step)
        bounds[1, axis] += 0.5 * math.sqrt(squared_step)
    return bounds
