"""A nonlinear f that is called at the nodes alone, and interpolated for a rule that looks between them.

Each gap takes the quintic through six nodes, or their cubic over a quadratic if that foretells the next nodes better.
The ratio follows a steep step or hump, round which a polynomial rings.
"""

import math
from copy import copy

import numpy as np

from pointmass._numerics.noise import Noise
from pointmass._numerics.transitions import Transition, undefined
from pointmass._runtime.compute import Array, compiled, compiled_inner, compiled_reordering
from pointmass.grid import COUNT, LOWER, STEP, Grid

STENCIL = 6
# Poles must stay this many cells off the real axis. Nearer ones are a jump or rounding, and would make a spike.
NEAREST_POLE = 0.2


class Tabulated(Transition):
    """`table` (n, d) is the f of `original` at the nodes of `grid`."""

    def __init__(self, original: Transition, grid: Grid) -> None:
        self.grid = grid
        self.table = original.move_where_defined(grid.points)
        if (node := _first_undefined(self.table)) >= 0:
            raise undefined("f", grid.points[node])
        self.noise = original.noise
        self._latest = (grid, self.table)

    def with_noise(self, noise: Noise) -> "Tabulated":
        changed = copy(self)
        changed.noise = noise
        return changed

    def images(self, grid: Grid) -> Array:
        if grid is self.grid:
            return self.table
        if grid is not self._latest[0]:
            self._latest = (grid, table_on(self.table, self.grid.layout, grid.layout))
        return self._latest[1]

    def move(self, points: Array) -> Array:
        table = _between(self.table.reshape(1, self.grid.shape[0], -1), self._positions(0, points[:, 0])[None])
        for axis, count in enumerate(self.grid.shape[1:], start=1):
            table = _between(table.reshape(len(points), count, -1), self._positions(axis, points[:, axis])[:, None])
        return table.reshape(points.shape)

    def _positions(self, axis: int, coordinates: Array) -> Array:
        return (coordinates - self.grid.bounds[0][axis]) / self.grid.spacing[axis]


@compiled
def _first_undefined(table: Array) -> int:
    """The first row that is not finite, or −1."""
    for node in range(len(table)):
        for axis in range(table.shape[1]):
            if not abs(table[node, axis]) < np.inf:
                return node
    return -1


@compiled
def table_on(table: Array, source: Array, target: Array) -> Array:
    """A `table` (n, d) at the nodes of one layout, at those of another."""
    flat = table.ravel()
    before = 1
    for axis in range(source.shape[1]):
        positions = np.empty((1, int(target[COUNT, axis])))
        first = (target[LOWER, axis] - source[LOWER, axis]) / source[STEP, axis]
        stride = target[STEP, axis] / source[STEP, axis]
        for node in range(positions.size):
            positions[0, node] = first + node * stride
        flat = _between(flat.reshape(before, int(source[COUNT, axis]), -1), positions).ravel()
        before *= positions.size
    return flat.reshape(before, -1)


@compiled_inner
def _fill_differences(line: Array, differences: Array) -> None:
    """Row j gets the differences of order j, over j!, as Newton's form of a polynomial takes them."""
    for node in range(line.size):
        differences[0, node] = line[node]
    for order in range(1, min(STENCIL, line.size)):
        share = 1 / order
        for node in range(line.size - order):
            differences[order, node] = (differences[order - 1, node + 1] - differences[order - 1, node]) * share


@compiled_inner
def _fourth_differences(differences: Array, start: int, origin: int) -> tuple[float, float, float]:
    """Those of f, t·f and t²·f from node `start` on, by Leibniz's rule. Here t counts from node `origin`."""
    t = start + 4.0 - origin
    plain = differences[4, start]
    once = t * plain + differences[3, start]
    return plain, once, t * once + (t - 1) * differences[3, start] + differences[2, start]


@compiled_inner
def _denominator(differences: Array, first: int) -> tuple[float, float]:
    """The slope and the bend of q(t), with q(0) = 1, for which f·q is a cubic on the stencil from `first`.

    Both are zero where the quintic is to serve.
    """
    count = differences.shape[1]
    if count <= STENCIL:
        return 0.0, 0.0
    a, b, c = _fourth_differences(differences, first, first)
    d, e, f = _fourth_differences(differences, first + 1, first)
    constant = b * f - c * e
    slope = c * d - a * f
    bend = a * e - b * d
    if not 4 * constant * bend - slope**2 > (2 * NEAREST_POLE * bend) ** 2:
        return 0.0, 0.0
    ratio_misses = 0.0
    quintic_misses = 0.0
    for t, start, near, far in ((-1, first - 1, a, d), (STENCIL, first + 2, d, a)):
        if 0 <= first + t < count:
            plain, once, twice = _fourth_differences(differences, start, first)
            ratio_misses += abs((constant * plain + slope * once + bend * twice) / (constant + t * (slope + t * bend)))
            quintic_misses += abs(plain - 2 * near + far)
    return (slope / constant, bend / constant) if ratio_misses < quintic_misses else (0.0, 0.0)


@compiled_inner
def _fill_curves(differences: Array, curves: Array) -> None:
    """A row for each stencil: Newton's coefficients of f·q, and then the slope and the bend of q."""
    for first in range(len(curves)):
        slope, bend = _denominator(differences, first)
        lower = 0.0
        lowest = 0.0
        for order in range(STENCIL):
            term = differences[order, first]
            at_node = 1 + order * (slope + order * bend)
            curves[first, order] = term * at_node + lower * (slope + (2 * order - 1) * bend) + lowest * bend
            lowest = lower
            lower = term
        curves[first, STENCIL] = slope
        curves[first, STENCIL + 1] = bend


@compiled_reordering
def _between(values: Array, positions: Array) -> Array:
    """Lines (before, n, after) at `positions` (1 or before, p)."""
    before, count, after = values.shape
    width = min(STENCIL, count)
    result = np.empty((before, positions.shape[1], after))
    differences = np.zeros((STENCIL, count))
    curves = np.empty((count - width + 1, STENCIL + 2))
    for row in range(before):
        wanted = positions[row % len(positions)]
        for column in range(after):
            _fill_differences(values[row, :, column], differences)
            _fill_curves(differences, curves)
            for index in range(wanted.size):
                first = np.uint64(min(max(math.floor(wanted[index]) - (width - 1) // 2, 0), count - width))
                t = wanted[index] - first
                above = curves[first, STENCIL - 1]
                for order in range(STENCIL - 2, -1, -1):
                    above = above * (t - order) + curves[first, order]
                result[row, index, column] = above / (1 + t * (curves[first, STENCIL] + t * curves[first, STENCIL + 1]))
    return result
