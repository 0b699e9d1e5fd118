"""A banded matrix, held as a run of neighbouring targets for each source, and its products with a vector."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pointmass._runtime.compute import Array, compiled_inner_reordering, compiled_late, compiled_reordering

# The compiler works through a run of nodes this many at a time, and through what is left one by one.
VECTOR = 16
# It holds this many in one register.
ALIGNED = 4


class Band(NamedTuple):
    """For each source, the probabilities of a run of neighbouring nodes of one axis. On a ring it may go on round."""

    starts: Array
    """(sources,): the first node of each run."""
    lengths: Array
    """(sources,)"""
    weights: Array
    """(sources, the longest run)"""

    @classmethod
    def of(cls, dense: Array, empty: float = 0.0) -> "Band":
        """From a matrix (sources, nodes), without the entries at each row's ends that are `empty`."""
        held = dense > empty
        count = dense.shape[1]
        if held.all():
            return cls(np.zeros(len(dense), np.int64), np.full(len(dense), count), dense)
        starts = held.argmax(axis=1)
        lengths = np.where(held.any(axis=1), count - held[:, ::-1].argmax(axis=1) - starts, 0)
        columns = np.minimum(starts[:, None] + np.arange(max(lengths.max(), 1)), count - 1)
        return cls(starts, lengths, np.take_along_axis(dense, columns, 1))

    @classmethod
    def stacked(cls, bands: Sequence["Band"]) -> "Band":
        """One band with the sources of each of `bands` in turn."""
        if len(bands) == 1:
            return bands[0]
        longest = max(band.weights.shape[1] for band in bands)
        starts = np.concatenate([band.starts for band in bands])
        lengths = np.concatenate([band.lengths for band in bands])
        weights = np.zeros((starts.size, longest))
        first = 0
        for band in bands:
            weights[first : first + band.starts.size, : band.weights.shape[1]] = band.weights
            first += band.starts.size
        return cls(starts, lengths, weights)

    def dense(self, count: int) -> Array:
        """The matrix (sources, `count` nodes)."""
        if self.weights.shape[1] == count and (self.lengths == count).all() and not self.starts.any():
            return self.weights
        ranks = np.arange(self.weights.shape[1])
        cells = np.arange(len(self.starts))[:, None] * count + (self.starts[:, None] + ranks) % count
        weights = np.where(ranks < self.lengths[:, None], self.weights, 0.0)
        return np.bincount(cells.ravel(), weights.ravel(), len(self.starts) * count).reshape(-1, count)

    def padded(self) -> "Band":
        """The same with zeros round each run, so that it is a whole number of vectors and starts where one does.

        A product then reads each vector just as it was written, which is several times quicker than across two.
        """
        return Band(*_padded(self.starts.copy(), self.lengths.copy(), np.ascontiguousarray(self.weights)))


@compiled_late
def _padded(starts: Array, lengths: Array, weights: Array) -> tuple[Array, Array, Array]:
    padded_starts = starts.copy()
    padded_lengths = lengths.copy()
    padded = np.zeros((len(weights), (weights.shape[1] + ALIGNED + VECTOR - 1) // VECTOR * VECTOR))
    for source in range(len(weights)):
        before = starts[source] % ALIGNED if lengths[source] else 0
        padded_starts[source] = starts[source] - before
        padded_lengths[source] = (before + lengths[source] + VECTOR - 1) // VECTOR * VECTOR
        for rank in range(lengths[source]):
            padded[source, before + rank] = weights[source, rank]
    return padded_starts, padded_lengths, padded


@compiled_reordering
def scratch_for(size: int) -> Array:
    """The space that a product on `size` nodes needs. A run may go past the last node, round a ring or as padding."""
    return np.zeros(2 * size + VECTOR + ALIGNED)


@compiled_inner_reordering
def scatter_band(
    starts: Array, lengths: Array, weights: Array, first: int, masses: Array, scratch: Array, result: Array
) -> None:
    """Writes Σᵢ masses[i] · P(j | i) into `result`. The sources are the band's from row `first` on."""
    size = masses.size
    for node in range(2 * size):
        scratch[node] = 0.0
    for source in range(size):
        row = np.uint64(first + source)
        mass = masses[source]
        start = np.uint64(starts[row])
        for rank in range(np.uint64(lengths[row] if mass > 0 else 0)):
            scratch[start + rank] += mass * weights[row, rank]
    for node in range(size):
        result[node] = scratch[node] + scratch[size + node]


@compiled_inner_reordering
def gather_band(
    starts: Array, lengths: Array, weights: Array, first: int, gains: Array, scratch: Array, result: Array
) -> None:
    """Writes Σⱼ P(j | i) · gains[j] into `result`. The sources are the band's from row `first` on."""
    size = gains.size
    for node in range(size):
        scratch[node] = gains[node]
        scratch[size + node] = gains[node]
    for source in range(size):
        row = np.uint64(first + source)
        start = np.uint64(starts[row])
        total = 0.0
        for rank in range(np.uint64(lengths[row])):
            total += scratch[start + rank] * weights[row, rank]
        result[source] = total
