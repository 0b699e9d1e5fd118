"""A smooth function that is known on a tensor product of nodes, of which an axis may have very few."""

import math
from collections.abc import Sequence
from functools import partial, reduce

import numpy as np

from pointmass._numerics.log_interpolation import STENCIL, cell_of
from pointmass._runtime.compute import (
    MULTIPLICATIONS_A_UNIT,
    Array,
    compiled,
    compiled_inner,
    compiled_inner_reordering,
    compiled_reordering,
    in_blocks,
)
from pointmass._runtime.lazy import lazy
from pointmass._runtime.vector_math import quick_exp
from pointmass.grid import lines, with_length

# A value may stand this far above the nodes of its cell. A resolved peak needs less, and more would be ringing.
OVERSHOOT = 1.5
# A point takes about as long as this many of its stencil's entries, besides those.
ENTRIES_A_POINT = 600


class Interpolant:
    """A function that is interpolated from its `values` on the product of `nodes`, one vector for each axis.

    Between nodes, each axis has the polynomial through up to six. That goes on for one cell beyond the ends, and then
    stays level. Along an axis with a single node, nothing changes.
    """

    def __init__(self, nodes: Sequence[Array], values: Array) -> None:
        self.nodes = list(nodes)
        self.values = np.ascontiguousarray(values)

    @lazy
    def _packed(self) -> tuple[Array, Array]:
        packed = np.zeros((len(self.nodes), max(self.values.shape)))
        for row, nodes in zip(packed, self.nodes, strict=True):
            row[: nodes.size] = nodes
        return packed, np.array(self.values.shape)

    @property
    def cells(self) -> list[float]:
        """The width of each axis's middle cell."""
        return [nodes[nodes.size // 2] - nodes[nodes.size // 2 - 1] or math.inf for nodes in self.nodes]

    def at(self, points: Array) -> Array:
        """(m,): the function at `points` (m, d)."""
        if self.values.size == 1:
            return np.full(len(points), self.values.item())
        work = ENTRIES_A_POINT + math.prod([min(count, STENCIL) for count in self.values.shape])
        return in_blocks(partial(_at_points, self.values.ravel(), *self._packed), np.ascontiguousarray(points), work)

    def along(self, axis: int, spots: Array) -> "Interpolant":
        """The same function, resampled so that `spots` are the nodes of one axis."""
        values = along_lines(lines(self.values, axis), self.nodes[axis], spots)
        nodes = [spots if index == axis else unchanged for index, unchanged in enumerate(self.nodes)]
        return Interpolant(nodes, values.reshape(with_length(self.values.shape, axis, spots.size)))

    @property
    def work_of_shift(self) -> float:
        """The counted work of each offset of `mean_exp`."""
        return self.values.size * STENCIL * len(self.nodes) / MULTIPLICATIONS_A_UNIT

    def mean_exp(self, offsets: Array, log_weights: Array) -> Array:
        """At each node, the log of the weighted sum of exp(values) at the node plus each of `offsets` (q, d)."""

        def part(rows: Array) -> Array:
            tops, totals = _sum_shifted(self.values.ravel(), *self._packed, offsets[rows], log_weights[rows])
            return (tops + np.log(totals))[None]

        parts = in_blocks(part, np.arange(len(offsets)), self.work_of_shift * MULTIPLICATIONS_A_UNIT)
        return reduce(np.logaddexp, parts).reshape(self.values.shape)

    def without_flat_axes(self, within: float) -> "Interpolant":
        """A table in which each axis along which no value changes by more than `within` has only its middle node."""
        nodes = list(self.nodes)
        values = self.values
        for axis, count in enumerate(values.shape):
            middle = values.take([count // 2], axis)
            if np.abs(values - middle).max() <= within:
                nodes[axis] = nodes[axis][[count // 2]]
                values = middle
        return Interpolant(nodes, values)


@compiled_inner
def _fill_divisors(nodes: Array, count: int, divisors: Array) -> None:
    """For each stencil, by its first node: the reciprocals of the denominators of Lagrange's formula."""
    size = min(STENCIL, count)
    for start in range(count - size + 1):
        for tap in range(size):
            product = 1.0
            for other in range(size):
                product *= nodes[start + tap] - nodes[start + other] if other != tap else 1.0
            divisors[start, tap] = 1 / product


@compiled_inner
def _weigh(nodes: Array, count: int, divisors: Array, x: float, weights: Array) -> tuple[int, int]:
    """Fills in the weights of the stencil round x, and returns its first node and x's cell."""
    if count == 1:
        weights[0] = 1.0
        return 0, 0
    x = min(x if x > 2 * nodes[0] - nodes[1] else 2 * nodes[0] - nodes[1], 2 * nodes[count - 1] - nodes[count - 2])
    size = min(STENCIL, count)
    cell = min(max(cell_of(nodes, count, x), 0), count - 2)
    start = min(max(cell - (size - 1) // 2, 0), count - size)
    before = 1.0
    after = 1.0
    for tap in range(size):
        weights[tap] = before * divisors[start, tap]
        before *= x - nodes[start + tap]
    for tap in range(size - 1, -1, -1):
        weights[tap] *= after
        after *= x - nodes[start + tap]
    return start, cell


@compiled_inner_reordering
def _combine(values: Array, count: int, after: int, weights: Array, places: Array, result: Array) -> None:
    """Flat (before, count, after) values at the spots whose stencils have these `weights`, first nodes and cells.

    A stencil of fewer than six nodes repeats its last.
    """
    step = np.uint64(after)
    spots = len(weights)
    for outer in range(values.size // (count * after)):
        last = np.uint64((outer * count + count - 1) * after)
        for spot in range(spots):
            first = np.uint64((outer * count + places[spot, 0]) * after)
            left = np.uint64((outer * count + places[spot, 1]) * after)
            target = np.uint64((outer * spots + spot) * after)
            for inner in range(step):
                total = 0.0
                for tap in range(STENCIL):
                    total += weights[spot, tap] * values[min(first + np.uint64(tap) * step, last) + inner]
                result[target + inner] = min(total, max(values[left + inner], values[left + step + inner]) + OVERSHOOT)


@compiled
def _resample(values: Array, after: int, nodes: Array, spots: Array, result: Array) -> None:
    divisors = np.empty((nodes.size, STENCIL))
    weights = np.zeros((spots.size, STENCIL))
    places = np.empty((spots.size, 2), np.int64)
    _fill_divisors(nodes, nodes.size, divisors)
    for spot in range(spots.size):
        places[spot, 0], places[spot, 1] = _weigh(nodes, nodes.size, divisors, spots[spot], weights[spot])
    _combine(values, nodes.size, after, weights, places, result)


def along_lines(values: Array, nodes: Array, spots: Array) -> Array:
    """Values (before, nodes, after) at other positions along their middle axis, which has two nodes or more."""
    result = np.empty((len(values), spots.size, values.shape[2]))
    _resample(values.ravel(), values.shape[2], nodes, spots, result.reshape(-1))
    return result


@compiled_reordering
def _sum_shifted(values: Array, nodes: Array, counts: Array, offsets: Array, log_weights: Array) -> tuple[Array, Array]:
    """Each node's largest term, and its sum over that. Values can lie too far apart for one scale to serve all."""
    tops = np.full(values.size, -np.inf)
    totals = np.zeros(values.size)
    buffers = np.empty((2, values.size))
    for point in range(len(offsets)):
        current = values
        after = values.size
        turn = 0
        for axis in range(counts.size):
            after //= counts[axis]
            if counts[axis] > 1:
                line = nodes[axis][: counts[axis]]
                _resample(current, after, line, line + offsets[point, axis], buffers[turn])
                current = buffers[turn]
                turn = 1 - turn
        for node in range(values.size):
            term = current[node] + log_weights[point]
            smaller = quick_exp(-abs(term - tops[node]))
            totals[node] = totals[node] * smaller + 1 if term > tops[node] else totals[node] + smaller
            tops[node] = max(tops[node], term)
    return tops, totals


@compiled_inner
def _spread(bases: Array, factors: Array, filled: int, offset: int, stride: int, weights: Array, size: int) -> int:
    """Takes the `filled` entries of a stencil through one more axis."""
    for tap in range(size - 1, -1, -1):
        for entry in range(filled):
            bases[tap * filled + entry] = bases[entry] + offset + tap * stride
            factors[tap * filled + entry] = factors[entry] * weights[tap]
    return filled * size


@compiled_reordering
def _at_points(values: Array, nodes: Array, counts: Array, points: Array) -> Array:
    """The stencil is whole along the axes after `last`, so with that axis it is one run of neighbouring values."""
    ndim = counts.size
    last = 0
    most = 1
    strides = np.ones(ndim, np.int64)
    sizes = np.minimum(counts, STENCIL)
    divisors = np.empty((ndim, nodes.shape[1], STENCIL))
    for axis in range(ndim):
        _fill_divisors(nodes[axis], counts[axis], divisors[axis])
        last = axis if counts[axis] > STENCIL else last
        most = most * sizes[axis]
        for earlier in range(axis):
            strides[earlier] *= counts[axis]
    result = np.empty(len(points))
    weights = np.zeros((ndim, STENCIL))
    run = np.empty(sizes[last] * strides[last])
    bases = np.zeros(most, np.int64)
    corners = np.zeros(most, np.int64)
    factors = np.ones(most)
    unused = np.ones(most)
    for point in range(len(points)):
        bases[0] = 0
        corners[0] = 0
        factors[0] = 1.0
        filled = 1
        cornered = 1
        shift = 0
        for axis in range(ndim):
            start, cell = _weigh(nodes[axis], counts[axis], divisors[axis], points[point, axis], weights[axis])
            stride = strides[axis]
            cornered = _spread(corners, unused, cornered, cell * stride, stride, unused, min(counts[axis], 2))
            if axis < last:
                filled = _spread(bases, factors, filled, start * stride, stride, weights[axis], sizes[axis])
            shift = start * stride if axis == last else shift
        run[:] = 0.0
        for entry in range(filled):
            first = np.uint64(bases[entry] + shift)
            factor = factors[entry]
            for index in range(np.uint64(run.size)):
                run[index] += factor * values[first + index]
        for axis in range(last, ndim):
            stride = np.uint64(strides[axis])
            for index in range(stride):
                run[index] *= weights[axis, 0]
            for tap in range(1, sizes[axis]):
                first = np.uint64(tap) * stride
                factor = weights[axis, tap]
                for index in range(stride):
                    run[index] += factor * run[first + index]
        highest = -np.inf
        for entry in range(cornered):
            highest = max(highest, values[np.uint64(corners[entry])])
        result[point] = min(run[0], highest + OVERSHOOT)
    return result
