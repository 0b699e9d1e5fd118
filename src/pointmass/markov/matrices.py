"""The transition matrices and the rates of a chain with finitely many states, as users give them."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from pointmass._runtime.arrays import as_floats, as_input
from pointmass._runtime.blame import calling_the_user
from pointmass._runtime.compute import Array
from pointmass._runtime.user_functions import RowFunction, count_calls
from pointmass.errors import InputError
from pointmass.markov.settling import settled
from pointmass.regimes import chains

# A matrix with up to this many states is held dense, however it was given. A product then takes under 10 µs.
FEW_STATES = 250
# A larger one is held sparse if at most this share of its entries is not zero.
SPARSE_SHARE = 0.15


class Matrices:
    """Probabilities, or `rates` in continuous time. `given` is one matrix, or a function of (u, k) or (u, t).

    Attributes
    ----------
    constant : ndarray (n, n), csr_array or None
        The matrix, unless it comes from a function. Each row sums to 1; or for rates, the diagonal is zero.
    reads : (bool, bool)
        Whether it may depend on the input, and on the step or the time.
    """

    def __init__(self, given: Any, *, rates: bool, names: tuple[str, ...] | None) -> None:
        self.rates = rates
        self.names = names
        self.what = "rates" if rates else "transition"
        self.function = RowFunction(given, self.what) if callable(given) else None
        self.constant = None if self.function else self._checked(given, self.what)
        self.reads = (False, False)
        if self.function:
            self.reads = (not self.function.ignores(0), not self.function.ignores(1))

    def at(self, u: Any, when: float) -> Any:
        """The matrix under the input `u`, at the step or the time `when`."""
        if self.function is None:
            return self.constant
        return self._checked(self._given(u, when), self._name_at(when))

    def at_each(self, arguments: Sequence[tuple[Any, float]]) -> Any:
        """`at` for each pair of arguments. Small plain matrices are checked all at once, which is far quicker."""
        if self.function is None:
            return [self.constant] * len(arguments)
        # The function may fill one array again and again.
        every = [copied(self._given(*pair)) for pair in arguments]
        shapes = {given.shape if type(given) is np.ndarray and given.dtype == float else () for given in every}
        shape: tuple[int, ...] = shapes.pop()
        if not shapes and len(shape) == 2 and 0 < shape[0] == shape[1] <= FEW_STATES:
            stack = np.array(every)
            if not chains.faults(stack, rates=self.rates).any() and np.isfinite(stack).all():
                return stack * (1 - np.eye(shape[0])) if self.rates else stack / stack.sum(axis=2, keepdims=True)
        return [self._checked(given, self._name_at(when)) for given, (_, when) in zip(every, arguments, strict=True)]

    def _name_at(self, when: float) -> str:
        return f"{self.what} at {'time' if self.rates else 'step'} {when:g}"

    def _given(self, u: Any, when: float) -> Any:
        assert self.function is not None
        count_calls(1)
        with calling_the_user():
            try:
                return self.function.function(None if u is None else as_input(u), when)
            except TypeError as error:
                if u is None and self.reads[0] and "NoneType" in str(error):
                    raise InputError(f"{self.what} reads an input u, but none was given; give inputs=") from error
                raise

    def _checked(self, given: Any, name: str) -> Any:
        given = by_labels(given, self.names)
        matrix: Any = _as_sparse(name, given) if is_sparse(given) else _as_dense(name, given, self.rates)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
            raise InputError(f"{name} must be a square matrix with a row for each state, not of shape {matrix.shape}")
        if is_sparse(matrix) and matrix.shape[0] <= FEW_STATES:
            matrix = matrix.toarray()
        diagonal = matrix.diagonal()
        others = _without_diagonal(matrix) if self.rates else matrix
        sums = others @ np.ones(len(diagonal))
        misses = sums + diagonal if self.rates else sums - 1
        if not (others.min() >= 0 and (np.abs(misses) <= chains.ROUNDED * sums).all() and sums.max() < np.inf):
            raise self._fault(name, matrix, others)
        matrix = others if self.rates else _scaled(matrix, 1 / sums)
        if not is_sparse(matrix) and len(matrix) > FEW_STATES and np.count_nonzero(matrix) < SPARSE_SHARE * matrix.size:
            return _as_sparse(name, matrix)
        return matrix

    def _fault(self, name: str, matrix: Any, others: Any) -> InputError:
        """The error that names the first entry or row that is wrong."""
        entries = _as_sparse(name, others).tocoo()
        rule = (
            "rates: none negative off the diagonal, and a sum of 0" if self.rates else "probabilities with a sum of 1"
        )
        advice = f"A row holds the next state's {rule}"
        if (wrong := ~((entries.data >= 0) & (entries.data < np.inf))).any():
            first = int(wrong.argmax())
            kind = "a negative entry, " if entries.data[first] < 0 else "the entry "
            place = f"row {self._named(entries.row[first])}, column {self._named(entries.col[first])}"
            return InputError(f"{name} has {kind}{entries.data[first]:.6g}, in {place}. {advice}")
        ones = np.ones(matrix.shape[0])
        allowed = chains.ROUNDED * (others @ ones)
        row = int((~(np.abs(matrix @ ones - (not self.rates)) <= allowed)).argmax())
        turned = (np.abs(ones @ matrix - (not self.rates)) <= allowed).all()
        advice += "; its columns have that sum, so transpose it" * bool(turned)
        return InputError(f"row {self._named(row)} of {name} sums to {(matrix @ ones)[row]:.6g}. {advice}")

    def _named(self, state: int) -> str:
        return f"{state} ({self.names[state]})" if self.names and state < len(self.names) else f"{state}"

    def reachable(self, begun: Array) -> Array | None:
        """(n,): the states to which the chain can get from any that is `begun` (n,). None if that is not known."""
        return None if self.constant is None else reachable_by(self.constant, begun)

    def settled(self, u: Any, when: float) -> Array:
        """(n,): the log-probabilities at which the chain settles."""
        return settled(_without_diagonal(self.at(u, when)))


def reachable_by(moves: Any, begun: Array) -> Array:
    """(n,): the states to which the `moves` (n, n) lead from any that is `begun` (n,)."""
    from scipy.sparse.csgraph import dijkstra

    return dijkstra(moves > 0, indices=np.flatnonzero(begun), min_only=True) < np.inf


def names_in(given: Any) -> list[str] | None:
    """The words that label the rows of a pandas DataFrame."""
    is_worded = hasattr(given, "columns") and all(isinstance(label, str) for label in given.index)
    return list(given.index) if is_worded else None


def by_labels(given: Any, names: Sequence[str] | None) -> Any:
    """A DataFrame with its rows in the order of the `names`, and its columns in that of its rows, where they match."""
    if not hasattr(given, "columns"):
        return given
    rows = dict(zip(map(str, given.index), given.index, strict=True))
    if names and set(names) == set(rows):
        given = given.loc[[rows[name] for name in names]]
    return given[given.index] if set(given.columns) == set(given.index) else given


def copied(given: Any) -> Any:
    """A copy of a user's matrix. A list of plain numbers becomes an array."""
    if not isinstance(given, list | tuple):
        return given.copy() if hasattr(given, "copy") else given
    try:
        matrix = np.array(given, float)
    except (TypeError, ValueError):  # the check says what is wrong
        return given
    return [list(row) for row in given] if matrix.ndim == 2 and np.isnan(matrix).any() else matrix


def is_sparse(matrix: Any) -> bool:
    """It spares a user of dense matrices the import of SciPy's sparse ones."""
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(matrix)


def jump_matrix(rates: Any) -> tuple[Any, float]:
    """The same chain as jumps at one steady rate, some of which stay put: their matrix, and that rate.

    `rates` have a diagonal of zeros.
    """
    leaving = rates @ np.ones(rates.shape[0])
    fastest = float(leaving.max())
    scale = 1 / fastest if fastest else 0.0
    staying = (1 - scale * leaving).clip(0)
    if not is_sparse(rates):
        return scale * rates + np.diag(staying), fastest
    from scipy import sparse

    return (scale * rates + sparse.diags_array(staying)).tocsr(), fastest


def from_odds(odds: Any) -> Any:
    """Each row divided by its sum."""
    if not is_sparse(odds):
        return chains.from_odds(np.atleast_2d(as_floats("odds", odds)))
    matrix = _as_sparse("odds", odds)
    sums = matrix @ np.ones(matrix.shape[1])
    if not (sums > 0).all():
        raise InputError(f"row {(sums > 0).argmin()} of odds has no entry above zero")
    return _scaled(matrix, 1 / sums)


def _as_dense(name: str, given: Any, rates: bool) -> Array:
    """One entry of a row may be None, and then gets the rest."""
    matrix = as_floats(name, given)
    if isinstance(given, list | tuple) and matrix.ndim == 2 and np.isnan(matrix).any():
        return chains.completed(name, given, matrix.shape, 0.0 if rates else 1.0)
    return matrix


def _as_sparse(name: str, given: Any) -> Any:
    from scipy import sparse

    if given.dtype.kind not in "fiub":
        raise InputError(f"{name} must hold real numbers, not {given.dtype}")
    matrix = sparse.csr_array(given, dtype=float, copy=True)
    matrix.sum_duplicates()
    return matrix


def _without_diagonal(matrix: Any) -> Any:
    if not is_sparse(matrix):
        return np.where(np.eye(len(matrix), dtype=bool), 0.0, matrix)
    from scipy import sparse

    return (sparse.triu(matrix, 1) + sparse.tril(matrix, -1)).tocsr()


def _scaled(matrix: Any, factors: Array) -> Any:
    """Each row times its factor."""
    return matrix.multiply(factors[:, None]).tocsr() if is_sparse(matrix) else matrix * factors[:, None]
