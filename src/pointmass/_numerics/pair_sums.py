"""A transition from a set of source nodes, and sums over every pair of source and target in the log domain."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from pointmass._numerics.space import Space
from pointmass._runtime.compute import Array, compiled_reordering, thread_count, threaded_map
from pointmass._runtime.tally import count_work

BLOCK_PAIRS = 400_000
THREADED_PAIRS = 1_000_000
# Terms this far below the largest of their sum are left out.
NEGLIGIBLE = 30.0
# The counted work of one pair: if its density comes from NumPy, and if it is a compiled Gaussian.
WORK_A_PAIR = 0.02
WORK_A_GAUSSIAN_PAIR = 0.003
# That of a call of the compiled sums, besides its pairs. Between two walls, each mirror image takes one.
WORK_A_SUM = 40.0


class Pairs:
    """The sums of a transition density over `count` sources and any targets, in logarithms.

    `log_kernel(targets, rows)` gives log p(target | source) as (m, sources), for `targets` (m, d) and the sources in
    the slice `rows`. The sums go block by block, so the whole table is never held.
    """

    def __init__(self, log_kernel: Callable[[Array, slice], Array], count: int) -> None:
        self.log_kernel = log_kernel
        self.count = count

    def forward(self, levels: Array, targets: Array) -> Array:
        """For each target, log Σ exp(levels) · p(target | source)."""
        count_work(WORK_A_PAIR * self.count * len(targets))
        length = max(BLOCK_PAIRS // self.count, 1)
        blocks = (targets[start : start + length] for start in range(0, len(targets), length))
        return np.concatenate([log_sum(self.log_kernel(block, slice(None)) + levels, 1) for block in blocks])

    def backward(self, levels: Array, targets: Array) -> Array:
        """For each source, log Σ exp(levels) · p(target | source)."""
        count_work(WORK_A_PAIR * self.count * len(targets))
        length = max(BLOCK_PAIRS // len(targets), 1)
        blocks = (slice(start, start + length) for start in range(0, self.count, length))
        return np.concatenate([log_sum(self.log_kernel(targets, rows) + levels[:, None], 0) for rows in blocks])


class GaussianPairs(Pairs):
    """Compiled sums for a Gaussian about each of `centres` (n, d).

    `covs` is (n, d, d), or (1, d, d) if all share one.
    """

    def __init__(self, centres: Array, covs: Array, space: Space) -> None:
        self.count = len(centres)
        self.space = space
        ndim = centres.shape[1]
        factors = np.sqrt(covs) if ndim == 1 else np.linalg.cholesky(covs)
        whiteners = 1 / factors if ndim == 1 else np.linalg.inv(factors)
        self.scales = np.log(whiteners.diagonal(0, 1, 2)).sum(axis=1) - ndim / 2 * math.log(2 * math.pi)
        self.centres = centres.T.copy()
        self.whiteners = np.empty((ndim, ndim, self.count))
        self.whiteners[:] = whiteners.transpose(1, 2, 0)
        self.shifts = np.zeros((1, ndim))
        if space.has_periods:
            turns = 7 * np.sqrt(covs.diagonal(0, 1, 2).max(axis=0)) / np.where(space.periodic, space.periods, np.inf)
            ranges = [range(-count, count + 1) for count in np.minimum(turns + 0.5, 50).astype(int)]
            self.shifts = np.array(list(itertools.product(*ranges))) * space.periods

    def log_kernel(self, targets: Array, rows: slice) -> Array:
        offsets = self.space.nearest(targets[:, None] - self.centres.T[rows]) + self.shifts[:, None, None]
        whitened = np.einsum("abn,smnb->smna", self.whiteners[:, :, rows], offsets)
        return log_sum(-0.5 * np.square(whitened).sum(axis=-1), 0) + np.broadcast_to(self.scales, self.count)[rows]

    def forward(self, levels: Array, targets: Array) -> Array:
        return self._sums(targets.T.copy(), self.centres, levels + self.scales, by_row=False)

    def backward(self, levels: Array, targets: Array) -> Array:
        return self._sums(self.centres, targets.T.copy(), levels, by_row=True) + self.scales

    def _sums(self, rows: Array, columns: Array, levels: Array, by_row: bool) -> Array:
        def part(span: tuple[int, int]) -> Array:
            return _gaussian_sums(rows, columns, levels, self.whiteners, by_row, self.space.periods, self.shifts, *span)

        count = rows.shape[1]
        count_work(WORK_A_SUM + WORK_A_GAUSSIAN_PAIR * count * len(levels) * len(self.shifts))
        if count * len(levels) < THREADED_PAIRS:
            return part((0, count))
        ends = np.linspace(0, count, 2 * thread_count() + 1).astype(int).tolist()
        return np.concatenate(list(threaded_map(part, itertools.pairwise(ends))))


class MirroredPairs(Pairs):
    """The `free` kernel, with what lands beyond a wall folded back by the `mirrors` of `Space`."""

    def __init__(self, free: Pairs, mirrors: Array) -> None:
        self.free = free
        self.count = free.count
        self.mirrors = mirrors

    def _images(self, targets: Array) -> list[Array]:
        return [signs * targets + offsets for signs, offsets in self.mirrors]

    def log_kernel(self, targets: Array, rows: slice) -> Array:
        return log_sum(np.array([self.free.log_kernel(image, rows) for image in self._images(targets)]), 0)

    def forward(self, levels: Array, targets: Array) -> Array:
        return log_sum(np.array([self.free.forward(levels, image) for image in self._images(targets)]), 0)

    def backward(self, levels: Array, targets: Array) -> Array:
        return log_sum(np.array([self.free.backward(levels, image) for image in self._images(targets)]), 0)


def log_sum(logs: Array, axis: int) -> Array:
    """log Σ exp(logs) along `axis`, without overflow. It is −inf where all terms are."""
    top = np.maximum(logs.max(axis=axis, keepdims=True), -1e300)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(logs - top).sum(axis=axis)) + top.squeeze(axis)


@compiled_reordering
def _gaussian_sums(
    rows: Array,
    columns: Array,
    levels: Array,
    whiteners: Array,
    by_row: bool,
    periods: Array,
    shifts: Array,
    start: int,
    stop: int,
) -> Array:
    """For the `rows` from `start` to `stop`: the log of the sum over all `columns` of exp(level − ½ distance²).

    `rows` and `columns` are points, as (d, count). The distance is whitened by the row's matrix in `whiteners` if
    `by_row`, and else by the column's. The sum also runs over the `shifts`, which are whole turns of periodic axes.
    """
    ndim, count = columns.shape
    result = np.empty(stop - start)
    offsets = np.empty((ndim, count))
    whitened = np.empty(count)
    terms = np.empty(count)
    for row in range(start, stop):
        best = -np.inf
        total = 0.0
        for shift in shifts:
            for axis in range(ndim):
                here = rows[axis, row]
                period = periods[axis]
                offset = offsets[axis]
                there = columns[axis]
                for column in range(count):
                    offset[column] = here - there[column]
                if period > 0:
                    for column in range(count):
                        offset[column] += shift[axis] - period * np.rint(offset[column] / period)
            for column in range(count):
                terms[column] = levels[column]
            for axis in range(ndim):
                whitened[:] = 0.0
                for other in range(axis + 1):
                    factors = whiteners[axis, other]
                    offset = offsets[other]
                    if by_row:
                        factor = factors[row]
                        for column in range(count):
                            whitened[column] += factor * offset[column]
                    else:
                        for column in range(count):
                            whitened[column] += factors[column] * offset[column]
                for column in range(count):
                    terms[column] -= 0.5 * whitened[column] * whitened[column]
            top = best
            for column in range(count):
                top = terms[column] if terms[column] > top else top
            if top > best:
                total = total * math.exp(best - top)
                best = top
            for column in range(count):
                if terms[column] > best - NEGLIGIBLE:
                    total += math.exp(terms[column] - best)
        result[row - start] = best + math.log(max(total, 1.0))
    return result


def log_ratio(above: Array, below: Array) -> Array:
    """The log of the ratio of two densities, from their logs. It is −inf wherever either density is zero."""
    with np.errstate(invalid="ignore"):
        return np.where(np.minimum(above, below) > -np.inf, above - below, -np.inf)
