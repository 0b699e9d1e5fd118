"""A density between its nodes, one axis at a time.

A scheme takes values as (before, n, after) and positions in node units, and returns (before, positions, after).
Past the end nodes, in the outer halves of the end cells, the density keeps its end value.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from pointmass._runtime.compute import Array, compiled, peak
from pointmass.grid import Grid, lines, with_length

Scheme = Callable[[Array, Array], Array]

# The sharpest peak that three nodes are trusted to show: a Gaussian with an sd of 0.16 cells.
MAX_CURVATURE = 40.0
# Values below this share of the peak count as zero, which keeps logarithms of denormals out.
TINY = 1e-290


def nearest(values: Array, positions: Array) -> Array:
    return values[:, np.clip(np.rint(positions).astype(int), 0, values.shape[1] - 1)]


def linear(values: Array, positions: Array) -> Array:
    positions = np.clip(positions, 0, values.shape[1] - 1)
    left = np.minimum(positions.astype(int), values.shape[1] - 2)
    share = (positions - left)[:, None]
    return values[:, left] * (1 - share) + values[:, left + 1] * share


@compiled
def limited_curvatures(left: float, right: float) -> tuple[float, float]:
    """Second differences of the log-density at a cell's two nodes, held back where they disagree.

    A cubic through an edge would overshoot by orders of magnitude. NaN marks a side with no usable nodes.
    """
    if math.isnan(left):
        left = 0.0 if math.isnan(right) else right
    if math.isnan(right):
        right = left
    agreed = max(min(left, right), min(max(left, right), 0.0))
    slack = 2.0 + abs(agreed)
    low = max(agreed - slack, -MAX_CURVATURE)
    high = max(agreed + slack, -MAX_CURVATURE)
    return min(max(left, low), high), min(max(right, low), high)


@compiled
def log_cubic(values: Array, positions: Array) -> Array:
    """Cubic through four log-values, so exact for a Gaussian; linear next to a zero."""
    before, count, after = values.shape
    result = np.empty((before, positions.size, after))
    logs = np.empty(count + 2)
    logs[0] = logs[-1] = np.nan
    floor = peak(values) * TINY
    for line in range(before):
        for column in range(after):
            for node in range(count):
                value = values[line, node, column]
                logs[node + 1] = math.log(value) if value > floor else np.nan
            known = -1
            left = 0.0
            right = 0.0
            for index in range(positions.size):
                position = min(max(positions[index], 0.0), count - 1.0)
                cell = min(int(position), count - 2)
                t = position - cell
                first = logs[cell + 1]
                second = logs[cell + 2]
                if t == 0 or t == 1 or math.isnan(first + second):
                    value = (1 - t) * values[line, cell, column] + t * values[line, cell + 1, column]
                else:
                    if cell != known:
                        known = cell
                        left, right = limited_curvatures(
                            logs[cell] - 2 * first + second, first - 2 * second + logs[cell + 3]
                        )
                    bend = t * (1 - t) * ((2 - t) * left + (1 + t) * right) / 6
                    value = math.exp((1 - t) * first + t * second - bend)
                result[line, index, column] = value
    return result


def resample(values: Array, axis: int, positions: Array, scheme: Scheme) -> Array:
    result = np.ascontiguousarray(scheme(lines(values, axis), positions))
    return result.reshape(with_length(values.shape, axis, positions.size))


def split_grid(grid: Grid, factors: Sequence[int]) -> Grid:
    """The centres of the sub-cells when each cell is split into `factors` parts an axis."""
    margins = grid.steps * (0.5 - 0.5 / np.array(factors))
    shape = tuple(count * factor for count, factor in zip(grid.shape, factors, strict=True))
    return Grid.trusted((grid.lower - margins).tolist(), (grid.upper + margins).tolist(), shape)


def split_cells(grid: Grid, values: Array, factors: Sequence[int], scheme: Scheme) -> tuple[Grid, Array]:
    """`split_grid`, and the density on it."""
    fine = split_grid(grid, factors)
    for axis, factor in enumerate(factors):
        if factor > 1:
            values = resample(values, axis, (np.arange(fine.shape[axis]) + 0.5) / factor - 0.5, scheme)
    return fine, values


def regrid(grid: Grid, values: Array, target: Grid) -> Array:
    """The density on another grid by `log_cubic`; zero outside the cells of its own."""
    for axis, nodes in enumerate(target.axes):
        positions = (nodes - grid.lower[axis]) / grid.steps[axis]
        values = resample(values, axis, positions, log_cubic)
        lines(values, axis)[:, (positions < -0.5) | (positions > grid.shape[axis] - 0.5)] = 0
    return values
