"""The forms in which a transition is stored."""

from collections.abc import Sequence

import numpy as np

from pointmass._engine.operators.base import Operator
from pointmass._engine.operators.runs import Band
from pointmass._runtime.compute import Array, compiled_inner, compiled_reordering
from pointmass._runtime.lazy import lazy

# `Patches` nests this many loops.
MOST_BANDS = 3
UNIT = np.ones((1, 1))


class Dense(Operator):
    """An operator that is stored as one full matrix (sources, targets)."""

    def __init__(self, matrix: Array) -> None:
        self.matrices = [matrix]

    @lazy
    def band(self) -> Band:
        return Band.of(self.matrices[0]).padded()

    def forward(self, masses: Array) -> Array:
        return masses.dot(self.matrices[0])

    def backward(self, gains: Array, masses: Array) -> Array:
        return self.matrices[0].dot(gains) * masses


class Sparse(Operator):
    """Each source reaches a few targets, in any pattern: `targets` and `weights` are (sources, the most that one
    reaches)."""

    def __init__(self, targets: Array, weights: Array, size: int) -> None:
        from scipy.sparse import csr_array

        held = weights > 0
        starts = np.concatenate([[0], held.sum(axis=1).cumsum()])
        self.matrix = csr_array((weights[held], targets[held], starts), shape=(len(weights), size))
        self.transposed = self.matrix.T

    def forward(self, masses: Array) -> Array:
        return self.transposed @ masses

    def backward(self, gains: Array, masses: Array) -> Array:
        return (self.matrix @ gains) * masses


class Reset(Operator):
    """Every source has the same row of probabilities: the state forgets where it was."""

    def __init__(self, row: Array) -> None:
        self.row = row

    def forward(self, masses: Array) -> Array:
        return masses.sum() * self.row

    def backward(self, gains: Array, masses: Array) -> Array:
        return (self.row @ gains) * masses


class Scaled(Operator):
    """Each source's mass is multiplied by its own number, and then goes through another operator."""

    def __init__(self, inner: Operator, scales: Array) -> None:
        self.inner = inner
        self.scales = scales

    def forward(self, masses: Array) -> Array:
        return self.inner.forward(masses * self.scales)

    def backward(self, gains: Array, masses: Array) -> Array:
        return self.inner.backward(gains, masses * self.scales)


def of_matrices(matrices: Sequence[Array]) -> "Dense | ByAxis":
    """The operator with one matrix (sources, targets) for each axis."""
    return Dense(matrices[0]) if len(matrices) == 1 else ByAxis(matrices)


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


class Products(Operator):
    """In 2-D, each source reaches all targets, with the outer product of its rows of two matrices as weights."""

    def __init__(self, first: Array, second: Array) -> None:
        self.first = first
        self.second = second

    def forward(self, masses: Array) -> Array:
        return (self.first.T @ (self.second * masses[:, None])).ravel()

    def backward(self, gains: Array, masses: Array) -> Array:
        return np.einsum("ij,ij->i", self.first @ gains.reshape(self.first.shape[1], -1), self.second) * masses


class Patches(Operator):
    """Each source reaches a box of targets, with the outer product of its bands as weights.

    With one band, on all of a lattice's nodes in C order, this is any banded or dense matrix.
    """

    def __init__(self, bands: Sequence[Band], shape: tuple[int, ...]) -> None:
        self.bands = list(bands)
        self.shape = shape
        spare = MOST_BANDS - len(bands)
        self.starts, self.lengths = np.array([band[:2] for band in bands]).swapaxes(0, 1).copy()
        first, second, last = [UNIT] * spare + [np.ascontiguousarray(band.weights) for band in bands]
        self.weights = (first, second, last)
        self.padded_shape = (1,) * spare + shape

    @lazy
    def band(self) -> Band | None:
        return self.bands[0].padded() if len(self.bands) == 1 else None

    def forward(self, masses: Array) -> Array:
        result = np.zeros(self.padded_shape)
        _scatter(masses, self.starts, self.lengths, *self.weights, result)
        return result.ravel()

    def backward(self, gains: Array, masses: Array) -> Array:
        return _gather(masses, self.starts, self.lengths, *self.weights, gains.reshape(self.padded_shape))


@compiled_inner
def _run(starts: Array, lengths: Array, back: int, source: int) -> tuple[int, int, int]:
    """The start, the length and the row of weights in the band that is `back` from the last, or in one of padding."""
    band = len(starts) - 1 - back
    return (starts[band, source], lengths[band, source], source) if band >= 0 else (0, 1, 0)


@compiled_reordering
def _scatter(
    masses: Array, starts: Array, lengths: Array, first: Array, second: Array, last: Array, result: Array
) -> None:
    """`Patches.forward`: adds each source's mass, times the outer product of its bands, to its box in `result`."""
    planes, rows, columns = result.shape
    for source in range(masses.size):
        if masses[source] == 0:
            continue
        outer = _run(starts, lengths, 2, source)
        inner = _run(starts, lengths, 1, source)
        start = np.uint64(starts[-1, source])
        length = np.uint64(lengths[-1, source])
        before_turn = min(length, np.uint64(columns) - start)
        for i in range(outer[1]):
            plane = np.uint64(outer[0] + i - planes * (outer[0] + i >= planes))
            for j in range(inner[1]):
                row = np.uint64(inner[0] + j - rows * (inner[0] + j >= rows))
                share = masses[source] * first[outer[2], i] * second[inner[2], j]
                for rank in range(before_turn):
                    result[plane, row, start + rank] += share * last[source, rank]
                for rank in range(before_turn, length):
                    result[plane, row, rank - before_turn] += share * last[source, rank]


@compiled_reordering
def _gather(
    masses: Array, starts: Array, lengths: Array, first: Array, second: Array, last: Array, gains: Array
) -> Array:
    """`Patches.backward`: each source's mass, times the weighted sum of `gains` over its box."""
    planes, rows, columns = gains.shape
    result = np.zeros(masses.size)
    for source in range(masses.size):
        if masses[source] == 0:
            continue
        outer = _run(starts, lengths, 2, source)
        inner = _run(starts, lengths, 1, source)
        start = np.uint64(starts[-1, source])
        length = np.uint64(lengths[-1, source])
        before_turn = min(length, np.uint64(columns) - start)
        for i in range(outer[1]):
            plane = np.uint64(outer[0] + i - planes * (outer[0] + i >= planes))
            for j in range(inner[1]):
                row = np.uint64(inner[0] + j - rows * (inner[0] + j >= rows))
                total = 0.0
                for rank in range(before_turn):
                    total += gains[plane, row, start + rank] * last[source, rank]
                for rank in range(before_turn, length):
                    total += gains[plane, row, rank - before_turn] * last[source, rank]
                result[source] += total * masses[source] * first[outer[2], i] * second[inner[2], j]
    return result
