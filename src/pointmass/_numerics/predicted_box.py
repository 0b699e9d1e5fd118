"""Where a density goes under a transition: the box that holds it down to a given depth."""

import math

import numpy as np

from pointmass._numerics.interpolation import logs_beside
from pointmass._numerics.layouts import linear_images
from pointmass._numerics.noise import GaussianNoise, Noise
from pointmass._numerics.transitions import LinearTransition, Transition
from pointmass._runtime.arrays import read_only
from pointmass._runtime.compute import Array, compiled, peak
from pointmass.grid import STEP, Grid, lines, with_length

# A linear map is bounded on a summary of about this many nodes an axis, for 1-D, 2-D and beyond.
SUMMARY_NODES = (256, 32, 16)


def extent(grid: Grid, values: Array, transition: Transition, depth: float) -> Array:
    """Bounds (2, d) of where the prediction exceeds exp(−depth²/2) of its peak.

    For a Gaussian that is the mean ± `depth` sd; unlike moments, it also keeps every small far mode.
    """
    spread, tails = spread_and_tails(transition.noise, depth)
    return moved_bounds(grid, values, transition, spread, depth) + tails


def spread_and_tails(noise: Noise, depth: float) -> tuple[Array, Array]:
    """How a noise widens the bounds: a Gaussian by its sds (d,) and its mean, and any other by its tails (2, d)."""
    if isinstance(noise, GaussianNoise):
        return noise.sd, np.array([noise.mean, noise.mean])
    return np.zeros(noise.sd.size), noise.range(depth)


def moved_bounds(grid: Grid, values: Array, transition: Transition, spread: Array, depth: float) -> Array:
    """`extent` before the noise's tails."""
    if isinstance(transition, LinearTransition):
        summary, layout = _summarise(grid, values)
        return _linear_bounds(summary, layout, transition.matrix, transition.offset, spread, depth)
    return _image_bounds(values.ravel(), transition.images(grid), spread, depth)


def _summarise(grid: Grid, values: Array) -> tuple[Array, Array]:
    """The largest value of each block of nodes, flat, and the layout of the blocks' centres."""
    wanted = SUMMARY_NODES[min(grid.ndim, 3) - 1]
    if max(grid.shape) < 2 * wanted:
        return values.ravel(), grid.layout
    factors = np.maximum(grid.counts // wanted, 1)
    for axis, factor in enumerate(factors):
        values = _block_maxima(lines(values, axis), factor).reshape(with_length(values.shape, axis, -1))
    lower = grid.lower + grid.steps * (factors - 1) / 2
    steps = grid.steps * factors
    upper = lower + steps * (np.array(values.shape) - 1)
    # Read-only like a density's values, or the kernel would be compiled for both kinds.
    return read_only(values.ravel()), np.array([lower, upper, steps, values.shape])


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
def bounds_of_logs(logs: Array, images: Array, spread: Array, depth: float) -> Array:
    """`moved_bounds` from the flat `logs` of a density, the `images` of its nodes and a Gaussian's sds `spread`."""
    top = -np.inf
    for level in logs:
        top = level if level > top else top
    floor = top - 0.5 * depth**2
    bounds = np.empty((2, spread.size))
    for axis in range(spread.size):
        low = np.inf
        high = -np.inf
        for node in range(logs.size):
            if logs[node] > floor:
                # The depth that this node has left is what the noise may add to it.
                reach = math.sqrt(2 * (logs[node] - floor)) * spread[axis]
                low = min(low, images[node, axis] - reach)
                high = max(high, images[node, axis] + reach)
        bounds[0, axis] = low
        bounds[1, axis] = high
    return bounds


@compiled
def _image_bounds(values: Array, images: Array, spread: Array, depth: float) -> Array:
    return bounds_of_logs(logs_beside(values, peak(values)), images, spread, depth)


@compiled
def _linear_bounds(values: Array, layout: Array, matrix: Array, offset: Array, spread: Array, depth: float) -> Array:
    """As `_image_bounds`, for a linear f and the summary that `_summarise` made."""
    bounds = _image_bounds(values, linear_images(layout, matrix, offset), spread, depth)
    for axis in range(spread.size):
        # The density crosses the level somewhere between two nodes.
        squared_step = 0.0
        for source in range(spread.size):
            squared_step += (matrix[axis, source] * layout[STEP, source]) ** 2
        bounds[0, axis] -= 0.5 * math.sqrt(squared_step)
        bounds[1, axis] += 0.5 * math.sqrt(squared_step)
    return bounds
