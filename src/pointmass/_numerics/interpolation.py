"""A density between its nodes, one axis at a time.

A scheme takes values as (before, n, after) and positions in node units, and returns (before, positions, after).
Past the end nodes, in the outer halves of the end cells, the density keeps its end value.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from pointmass._numerics.layouts import split_layout
from pointmass._runtime.compute import Array, compiled, peak
from pointmass._runtime.vector_math import log_of_mass, quick_exp
from pointmass.grid import COUNT, Grid, lines, with_length

Scheme = Callable[[Array, Array], Array]

# The sharpest peak that three nodes are trusted to show: a Gaussian with an sd of 0.16 cells.
MAX_CURVATURE = 40.0
# Values below this share of the peak count as zero, which keeps logarithms of denormals out.
TINY = 1e-290
LOG_TINY = math.log(TINY)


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
def logs_beside(values: Array, top: float) -> Array:
    """The logs of flat `values` over `top`, with −inf for those that count as zero."""
    logs = np.empty(values.size)
    for node in range(values.size):
        share = values[node] / top
        logs[node] = log_of_mass(share if share > TINY else 0.0)
    return logs


@compiled
def values_beside(logs: Array, top: float) -> Array:
    """The inverse of `logs_beside`."""
    values = np.empty(logs.size)
    for node in range(logs.size):
        values[node] = top * quick_exp(logs[node]) if logs[node] > LOG_TINY else 0.0
    return values


@compiled
def cubic_of_logs(logs: Array, positions: Array) -> Array:
    """`log_cubic` from logs to logs."""
    before, count, after = logs.shape
    result = np.empty((before, positions.size, after))
    cells = np.empty(positions.size, np.uint64)
    shares = np.empty(positions.size)
    for index in range(positions.size):
        position = min(max(positions[index], 0.0), count - 1.0)
        cell = min(int(position), count - 2)
        cells[index] = cell
        shares[index] = position - cell
    bends = np.full(count, np.nan)
    # For each cell, the coefficients of its cubic in the share t of the way through it.
    cubics = np.empty((count - 1, 4))
    for line in range(before):
        for column in range(after):
            for node in range(1, count - 1):
                bend = logs[line, node - 1, column] - 2 * logs[line, node, column] + logs[line, node + 1, column]
                bends[node] = bend if abs(bend) < np.inf else np.nan
            for cell in range(count - 1):
                left, right = limited_curvatures(bends[cell], bends[cell + 1])
                cubics[cell, 0] = logs[line, cell, column]
                cubics[cell, 1] = logs[line, cell + 1, column] - logs[line, cell, column] - (2 * left + right) * (1 / 6)
                cubics[cell, 2] = 0.5 * left
                cubics[cell, 3] = (right - left) * (1 / 6)
            for index in range(positions.size):
                at = cells[index]
                t = shares[index]
                value = cubics[at, 0] + t * (cubics[at, 1] + t * (cubics[at, 2] + t * cubics[at, 3]))
                if not abs(value) < np.inf:  # a node is zero, so the density is linear
                    first = logs[line, at, column]
                    second = logs[line, at + np.uint64(1), column]
                    value = first + log_of_mass(1 - t) if first > second else second + log_of_mass(t)
                result[line, index, column] = value
    return result


@compiled
def log_cubic(values: Array, positions: Array) -> Array:
    """Cubic through four log-values, so exact for a Gaussian; linear next to a zero."""
    top = peak(values)
    logs = cubic_of_logs(logs_beside(values.ravel(), top).reshape(values.shape), positions)
    return values_beside(logs.ravel(), top).reshape(logs.shape)


@compiled
def sub_cells(count: int, splits: int) -> Array:
    """The positions of their centres, in node units."""
    positions = np.empty(count * splits)
    for index in range(positions.size):
        positions[index] = (index + 0.5) / splits - 0.5
    return positions


@compiled
def split_logs(values: Array, layout: Array, factors: Array) -> Array:
    """`log_cubic` of flat `values` on sub-cells along every axis, as flat logs beside the highest node."""
    logs = logs_beside(values, peak(values))
    before = 1
    for axis in range(factors.size):
        count = int(layout[COUNT, axis])
        if factors[axis] > 1:
            logs = cubic_of_logs(logs.reshape(before, count, -1), sub_cells(count, factors[axis])).ravel()
        before *= count * factors[axis]
    return logs


@compiled
def _split_by_log_cubic(values: Array, layout: Array, factors: Array) -> Array:
    return values_beside(split_logs(values, layout, factors), peak(values))


def resample(values: Array, axis: int, positions: Array, scheme: Scheme) -> Array:
    result = np.ascontiguousarray(scheme(lines(values, axis), positions))
    return result.reshape(with_length(values.shape, axis, positions.size))


@lru_cache(maxsize=256)
def splitting(shape: tuple[int, ...], factors: tuple[int, ...]) -> tuple[Array, tuple[int, ...]]:
    """The `factors` as kernels take them, and the shape of the sub-cells."""
    return np.array(factors), tuple(count * factor for count, factor in zip(shape, factors, strict=True))


def split_grid(grid: Grid, factors: Sequence[int]) -> Grid:
    """The centres of the sub-cells when each cell is split into `factors` parts an axis."""
    splits, shape = splitting(grid.shape, tuple(factors))
    layout, volume = split_layout(grid.layout, splits)
    return Grid._of_layout(layout, volume, shape)


def split_cells(grid: Grid, values: Array, factors: Sequence[int], scheme: Scheme) -> tuple[Grid, Array]:
    """`split_grid`, and the density on it."""
    fine = split_grid(grid, factors)
    if scheme is log_cubic and fine.size > grid.size:  # it can stay in logs from one axis to the next
        splits, shape = splitting(grid.shape, tuple(factors))
        return fine, _split_by_log_cubic(values.ravel(), grid.layout, splits).reshape(shape)
    for axis, factor in enumerate(factors):
        if factor > 1:
            values = resample(values, axis, sub_cells(grid.shape[axis], factor), scheme)
    return fine, values


def regrid(grid: Grid, values: Array, target: Grid) -> Array:
    """The density on another grid by `log_cubic`; zero outside the cells of its own."""
    for axis, nodes in enumerate(target.axes):
        positions = (nodes - grid.lower[axis]) / grid.steps[axis]
        values = resample(values, axis, positions, log_cubic)
        lines(values, axis)[:, (positions < -0.5) | (positions > grid.shape[axis] - 0.5)] = 0
    return values
