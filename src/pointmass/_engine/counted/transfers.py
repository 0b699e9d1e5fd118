"""Operators between the states of a Markov chain, whose entries are known."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pointmass._engine.operators.base import Operator
from pointmass._engine.operators.in_logs import sparse_product_of_logs
from pointmass._engine.operators.runs import VECTOR, Band
from pointmass._numerics.given_nodes import logs_of
from pointmass._runtime.compute import MULTIPLICATIONS_A_UNIT, Array
from pointmass._runtime.lazy import lazy

# An entry takes this many times as long in logs as in plain floats.
DEARER_IN_LOGS = 10.0


class Lines(NamedTuple):
    """Rows or columns of a matrix of log-probabilities, without the moves that are impossible."""

    starts: Array
    """(lines + 1,): where each line's entries begin."""
    others: Array
    """The node at the other end of each entry. They ascend along a line."""
    logs: Array

    @classmethod
    def of_dense(cls, logs: Array) -> "Lines":
        possible = logs > -np.inf
        others = np.broadcast_to(np.arange(logs.shape[1], dtype=np.int32), logs.shape)
        return cls(np.append(0, np.count_nonzero(possible, axis=1).cumsum()), others[possible], logs[possible])

    @classmethod
    def of_sparse(cls, matrix: Any) -> "Lines":
        matrix.sort_indices()
        return cls(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), logs_of(matrix.data))

    @classmethod
    def joined(cls, parts: Sequence["Lines"]) -> "Lines":
        """The lines of each of `parts` in turn."""
        if len(parts) == 1:
            return parts[0]
        lengths = np.concatenate([np.diff(part.starts) for part in parts])
        others = np.concatenate([part.others for part in parts])
        return cls(np.append(0, lengths.cumsum()), others, np.concatenate([part.logs for part in parts]))


class Transfer(Operator):
    """One transition of a chain on n nodes. If it is `in_logs`, the vectors that it takes and gives are logarithms.

    Attributes
    ----------
    size : int
        The number of nodes.
    entries : float
        About how many multiplications a product takes.
    nbytes : int
        About how much memory it holds that no other transition shares.
    """

    in_logs: bool
    size: int
    entries: float
    nbytes = 0

    @abstractmethod
    def product(self, vector: Array, *, back: bool) -> Array:
        """Σᵢ vector[i] · P(j | i) for each j; or going `back`, Σⱼ P(j | i) · vector[j] for each i."""

    @abstractmethod
    def lines(self, nodes: Array, *, back: bool) -> tuple[Lines, Array]:
        """The moves from these `nodes`, or going `back` into them; and which of the lines is that of each node."""

    def forward(self, masses: Array) -> Array:
        return self.product(masses, back=False)

    def backward(self, gains: Array, masses: Array) -> Array:
        found = self.product(gains, back=True)
        return found + masses if self.in_logs else found * masses

    @property
    def work(self) -> float:
        """Of a product."""
        return self.entries * (DEARER_IN_LOGS if self.in_logs else 1.0) / MULTIPLICATIONS_A_UNIT

    def raised(self, floor: Array) -> Operator:
        """The same, but each node also gets the mass of the level `floor` (n,)."""
        return _Raised(self, floor if self.in_logs else np.exp(floor))


class Matrix(Transfer):
    """A transition whose whole matrix is held."""

    def __init__(self) -> None:
        self._lines: dict[bool, Lines] = {}

    @abstractmethod
    def _all_lines(self, back: bool) -> Lines: ...

    def lines(self, nodes: Array, *, back: bool) -> tuple[Lines, Array]:
        if back not in self._lines:
            self._lines[back] = self._all_lines(back)
        return self._lines[back], nodes

    def _product_of_logs(self, levels: Array, back: bool) -> Array:
        return sparse_product_of_logs(*self.lines(levels, back=not back)[0], levels)


class DenseMatrix(Matrix):
    """`matrix` (n, n) holds probabilities, or their logs if it is `in_logs`."""

    def __init__(self, matrix: Array, in_logs: bool) -> None:
        super().__init__()
        self.matrix = matrix
        self.in_logs = in_logs
        self.size = len(matrix)
        self.entries = matrix.size
        self.nbytes = matrix.nbytes

    @classmethod
    def of(cls, probabilities: Array, in_logs: bool) -> "DenseMatrix":
        return cls(logs_of(probabilities) if in_logs else probabilities, in_logs)

    def product(self, vector: Array, *, back: bool) -> Array:
        if self.in_logs:
            return self._product_of_logs(vector, back)
        return self.matrix @ vector if back else vector @ self.matrix

    def _all_lines(self, back: bool) -> Lines:
        logs = self.matrix if self.in_logs else logs_of(self.matrix)
        return Lines.of_dense(logs.T if back else logs)

    @lazy
    def band(self) -> Band:
        if self.size <= VECTOR:
            return Band(np.zeros(self.size, np.int64), np.full(self.size, self.size), np.ascontiguousarray(self.matrix))
        return Band.of(np.ascontiguousarray(self.matrix), -np.inf if self.in_logs else 0.0)

    def raised(self, floor: Array) -> Operator:
        """The masses add up to 1, so the floor may as well be added to every row. That keeps the band."""
        raised = np.logaddexp(self.matrix, floor) if self.in_logs else self.matrix + np.exp(floor)
        return DenseMatrix(raised, self.in_logs)


class SparseMatrix(Matrix):
    """`matrix` is SciPy's, and holds probabilities."""

    def __init__(self, matrix: Any, in_logs: bool) -> None:
        super().__init__()
        self.matrix = matrix
        self.in_logs = in_logs
        self.size = matrix.shape[0]
        self.entries = matrix.nnz
        self.nbytes = 3 * matrix.data.nbytes  # with its indices and its transpose

    @lazy
    def _transposed(self) -> Any:
        return self.matrix.T.tocsr()

    def product(self, vector: Array, *, back: bool) -> Array:
        if self.in_logs:
            return self._product_of_logs(vector, back)
        return (self.matrix if back else self._transposed) @ vector

    def _all_lines(self, back: bool) -> Lines:
        return Lines.of_sparse(self._transposed if back else self.matrix)


class _Raised(Operator):
    """It serves only a filter, which bounds what the lost mass may have come to."""

    def __init__(self, transfer: Transfer, floor: Array) -> None:
        self.transfer = transfer
        self.floor = floor

    def forward(self, masses: Array) -> Array:
        add = np.logaddexp if self.transfer.in_logs else np.add
        return add(self.transfer.forward(masses), self.floor)

    def backward(self, gains: Array, masses: Array) -> Array:
        raise NotImplementedError("a bound is never smoothed")


class Among(Operator):
    """A `transfer` among some of its nodes, which are in these `places`. The others have no mass."""

    def __init__(self, transfer: Transfer, places: Array) -> None:
        self.transfer = transfer
        self.places = places

    def _whole(self, vector: Array) -> Array:
        whole = np.full(self.transfer.size, -np.inf) if self.transfer.in_logs else np.zeros(self.transfer.size)
        whole[self.places] = vector
        return whole

    def forward(self, masses: Array) -> Array:
        return self.transfer.forward(self._whole(masses))[self.places]

    def backward(self, gains: Array, masses: Array) -> Array:
        found = self.transfer.product(self._whole(gains), back=True)[self.places]
        return found + masses if self.transfer.in_logs else found * masses
