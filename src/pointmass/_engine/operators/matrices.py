"""The two forms in which a transition is stored."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pointmass._engine.operators.base import Operator
from pointmass._runtime.compute import Array, compiled_reordering

# `Patches` nests this many loops.
MOST_BANDS = 3


class Band(NamedTuple):
    """For each source, the probabilities of a run of neighbouring nodes of one axis. On a ring it may go on round."""

    starts: Array
    lengths: Array
    weights: Array
    """(sources, the longest run)"""

    @classmethod
    def of(cls, dense: Array) -> "Band":
        """From (sources, nodes), without the zeros at each row's ends."""
        held, count = dense > 0, dense.shape[1]
        if held.all():
            return cls(np.zeros(len(dense), np.int64), np.full(len(dense), count), dense)
        starts = held.argmax(axis=1)
        lengths = np.where(held.any(axis=1), count - held[:, ::-1].argmax(axis=1) - starts, 0)
        columns = np.minimum(starts[:, None] + np.arange(max(lengths.max(), 1)), count - 1)
        return cls(starts, lengths, np.take_along_axis(dense, columns, 1))

    def dense(self, count: int) -> Array:
        """(sources, `count` nodes)"""
        ranks = np.arange(self.weights.shape[1])
        cells = np.arange(len(self.starts))[:, None] * count + (self.starts[:, None] + ranks) % count
        weights = np.where(ranks < self.lengths[:, None], self.weights, 0.0)
        return np.bincount(cells.ravel(), weights.ravel(), len(self.starts) * count).reshape(-1, count)


class ByAxis(Operator):
    """Each axis moves on its own: one matrix (sources, targets) an axis."""

    def __init__(self, matrices: Sequence[Array]) -> None:
        self.matrices = list(matrices)

    def forward(self, masses: Array) -> Array:
        for matrix in self.matrices:  # each product moves the first axis to the back
            masses = masses.reshape(len(matrix), -1).T @ matrix
        return masses.ravel()

    def backward(self, gains: Array, masses: Array) -> Array:
        for matrix in self.matrices:
            gains = gains.reshape(matrix.shape[1], -1).T @ matrix.T
        return gains.ravel() * masses


class Patches(Operator):
    """Each source reaches a box of targets, with the outer product of its bands as weights.

    With one band, on all of a lattice's nodes in C order, this is any banded or dense matrix.
    """

    def __init__(self, bands: Sequence[Band], shape: tuple[int, ...]) -> None:
        self.bands, self.shape, spare = list(bands), shape, MOST_BANDS - len(bands)
        whole = Band(np.zeros(1, np.int64), np.ones(1, np.int64), np.ones((1, 1)))
        padded = [whole] * spare + self.bands
        # For each source and band: the start, the length, and the row of weights.
        self.runs = np.zeros((len(bands[0].starts), MOST_BANDS, 3), np.int64)
        for index, band in enumerate(padded):
            self.runs[:, index, 0], self.runs[:, index, 1] = band.starts, band.lengths
            self.runs[:, index, 2] = np.arange(len(band.starts))
        first, second, last = (np.ascontiguousarray(band.weights) for band in padded)
        self.weights = (first, second, last)
        self.padded_shape = (1,) * spare + shape

    def forward(self, masses: Array) -> Array:
        result = np.zeros(self.padded_shape)
        _scatter(masses, self.runs, *self.weights, result)
        return result.ravel()

    def backward(self, gains: Array, masses: Array) -> Array:
        return _gather(masses, self.runs, *self.weights, gains.reshape(self.padded_shape))


@compiled_reordering
def _scatter(masses: Array, runs: Array, first: Array, second: Array, last: Array, result: Array) -> None:
    planes, rows, columns = result.shape
    for source in range(masses.size):
        if masses[source] == 0:
            continue
        start, length = np.uint64(runs[source, 2, 0]), np.uint64(runs[source, 2, 1])
        before_turn = min(length, np.uint64(columns) - start)
        for outer in range(runs[source, 0, 1]):
            plane = runs[source, 0, 0] + outer
            plane, mass = plane - planes * (plane >= planes), masses[source] * first[runs[source, 0, 2], outer]
            for inner in range(runs[source, 1, 1]):
                row = runs[source, 1, 0] + inner
                row, share = row - rows * (row >= rows), mass * second[runs[source, 1, 2], inner]
                for rank in range(before_turn):
                    result[plane, row, start + rank] += share * last[source, rank]
                for rank in range(before_turn, length):
                    result[plane, row, rank - before_turn] += share * last[source, rank]


@compiled_reordering
def _gather(masses: Array, runs: Array, first: Array, second: Array, last: Array, gains: Array) -> Array:
    (planes, rows, columns), result = gains.shape, np.zeros(masses.size)
    for source in range(masses.size):
        if masses[source] == 0:
            continue
        start, length = np.uint64(runs[source, 2, 0]), np.uint64(runs[source, 2, 1])
        before_turn = min(length, np.uint64(columns) - start)
        for outer in range(runs[source, 0, 1]):
            plane = runs[source, 0, 0] + outer
            plane, mass = plane - planes * (plane >= planes), masses[source] * first[runs[source, 0, 2], outer]
            for inner in range(runs[source, 1, 1]):
                row, total = runs[source, 1, 0] + inner, 0.0
                row -= rows * (row >= rows)
                for rank in range(before_turn):
                    total += gains[plane, row, start + rank] * last[source, rank]
                for rank in range(before_turn, length):
                    total += gains[plane, row, rank - before_turn] * last[source, rank]
                result[source] += total * mass * second[runs[source, 1, 2], inner]
    return result
