"""A nonlinear f that is called at the nodes alone, and interpolated for a rule that looks between them.

Each gap takes the quintic through six nodes, or their cubic over a quadratic if that foretells the next nodes better.
The ratio follows a steep step or hump, round which a polynomial rings.
"""

import math
from copy import copy

import numpy as np

from pointmass._numerics.interpolation import resample
from pointmass._numerics.noise import Noise
from pointmass._numerics.transitions import Transition
from pointmass._runtime.compute import Array, compiled, compiled_inner
from pointmass.grid import Grid

STENCIL = 6
FOURTH_DIFFERENCE = (1.0, -4.0, 6.0, -4.0, 1.0)
# Poles must stay this many cells off the real axis. Nearer ones are a jump or rounding, and would make a spike.
NEAREST_POLE = 0.2


class Tabulated(Transition):
    """`table` (n, d) is the f of `original` at the nodes of `grid`."""

    def __init__(self, original: Transition, grid: Grid) -> None:
        self.original, self.grid, self.table, self.noise = original, grid, original.images(grid), original.noise
        self._latest = (grid, self.table)

    def with_noise(self, noise: Noise) -> "Tabulated":
        changed = copy(self)
        changed.noise = noise
        return changed

    def images(self, grid: Grid) -> Array:
        if grid is self.grid:
            return self.table
        if grid is not self._latest[0]:
            table = self.table.reshape(*self.grid.shape, -1)
            for axis, nodes in enumerate(grid.axes):
                table = resample(table, axis, self._positions(axis, nodes)[None], _between)
            self._latest = (grid, table.reshape(grid.size, -1))
        return self._latest[1]

    def move(self, points: Array) -> Array:
        table = _between(self.table.reshape(1, self.grid.shape[0], -1), self._positions(0, points[:, 0])[None])
        for axis, count in enumerate(self.grid.shape[1:], start=1):
            table = _between(table.reshape(len(points), count, -1), self._positions(axis, points[:, axis])[:, None])
        return table.reshape(points.shape)

    def _positions(self, axis: int, coordinates: Array) -> Array:
        return (coordinates - self.grid.bounds[0][axis]) / self.grid.spacing[axis]


@compiled_inner
def _differences(line: Array, start: int, origin: int) -> tuple[float, float, float]:
    """The fourth differences of f, t·f and t²·f from node `start` on, where t counts from node `origin`."""
    plain, first, second = 0.0, 0.0, 0.0
    for offset in range(5):
        term, t = FOURTH_DIFFERENCE[offset] * (line[start + offset] - line[origin]), start + offset - origin
        plain, first, second = plain + term, first + term * t, second + term * t * t
    return plain, first, second


@compiled_inner
def _denominator(line: Array, first: int) -> tuple[float, float, float]:
    """The coefficients of q(t), for which f·q is a cubic on the stencil from `first`; or of 1, for the quintic."""
    if line.size <= STENCIL:
        return 1.0, 0.0, 0.0
    (a, b, c), (d, e, f) = _differences(line, first, first), _differences(line, first + 1, first)
    constant, slope, bend = b * f - c * e, c * d - a * f, a * e - b * d
    if not 4 * constant * bend - slope**2 > (2 * NEAREST_POLE * bend) ** 2:
        return 1.0, 0.0, 0.0
    ratio_misses, quintic_misses = 0.0, 0.0
    for t, start, near, far in ((-1, first - 1, a, d), (STENCIL, first + 2, d, a)):
        if 0 <= first + t < line.size:
            plain, once, twice = _differences(line, start, first)
            ratio_misses += abs((constant * plain + slope * once + bend * twice) / (constant + t * (slope + t * bend)))
            quintic_misses += abs(plain - 2 * near + far)
    return (constant, slope, bend) if ratio_misses < quintic_misses else (1.0, 0.0, 0.0)


@compiled
def _between(values: Array, positions: Array) -> Array:
    """Lines (before, n, after) at `positions` (1 or before, p), by the barycentric formula."""
    before, count, after = values.shape
    width, result = min(STENCIL, count), np.empty((before, positions.shape[1], after))
    binomials, weights, line = np.ones(width), np.empty(width), np.empty(count)
    for node in range(1, width):
        binomials[node] = -binomials[node - 1] * (width - node) / node
    for row in range(before):
        for column in range(after):
            for node in range(count):
                line[node] = values[row, node, column]
            known = -1
            for index, position in enumerate(positions[row % len(positions)]):
                first = min(max(math.floor(position) - (width - 1) // 2, 0), count - width)
                if first != known:
                    known, (constant, slope, bend) = first, _denominator(line, first)
                    for node in range(width):
                        weights[node] = binomials[node] * (constant + node * (slope + node * bend))
                result[row, index, column] = _barycentric(line[first : first + width], weights, position - first)
    return result


@compiled_inner
def _barycentric(values: Array, weights: Array, position: float) -> float:
    above, below = 0.0, 0.0
    for node in range(weights.size):
        if position == node:
            return values[node]
        term = weights[node] / (position - node)
        above, below = above + term * values[node], below + term
    return above / below
