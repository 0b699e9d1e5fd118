"""From the chain, input and times of each step to its operator."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from pointmass._engine.counted.exponentials import exponentials, product_of_logs
from pointmass._engine.counted.precision import Precision
from pointmass._engine.counted.stencil import Canvas, StencilJumps
from pointmass._engine.counted.time_pieces import Interval, Piece
from pointmass._engine.counted.transfers import DenseMatrix, SparseMatrix, Transfer
from pointmass._engine.counted.uniformising import Jumps, Uniformised, log_chances
from pointmass._inputs.steps import Step
from pointmass._numerics.given_nodes import GivenNodes
from pointmass._runtime.clock import duration_of
from pointmass._runtime.compute import Array
from pointmass.errors import InputError
from pointmass.estimates import Work
from pointmass.markov import Markov
from pointmass.markov.counts import CountLaw, FarMode
from pointmass.markov.maps import MapLaw
from pointmass.markov.matrices import Matrices, jump_matrix

# The rates of up to this many states become a whole matrix exponential, which then takes at most 5 ms.
FEW_RATES = 100
# Operators that may serve again are kept, up to this many of them.
KEPT_OPERATORS = 16
# Pieces of time for a large chain are tested on masses at this share of its nodes, too far apart to blur together.
TESTED_SHARE = 1 / 64
# That test leaves out a mass of e to minus this.
TESTED_DEPTH = 30.0


def is_exact(chain: Markov, size: int) -> bool:
    """Whether the operators of a chain with `size` states leave nothing out."""
    return isinstance(chain._law, Matrices) and (not chain._law.rates or size <= FEW_RATES)


class Transitions:
    """Makes the operators of one run, and keeps those that may serve again.

    They are `exact` if they leave nothing out. Time steps may err by `tolerance`. Unless the user's
    `functions_may_change` between two steps, one that reads neither the input nor the step is called only once.
    `work` counts the operators.
    """

    def __init__(self, exact: bool, tolerance: float, functions_may_change: bool, work: Work) -> None:
        self.exact = exact
        self.bytes_made = 0
        """About how much memory all operators so far took."""
        self._tolerance = tolerance
        self._functions_may_change = functions_may_change
        self.work = work
        self._nodes: GivenNodes | None = None
        self._precision: Precision | None = None
        self._kept: dict[Hashable, Any] = {}
        self._canvas: Canvas | None = None
        self._known_counts: tuple[CountLaw | None, int, Array] = (None, 0, np.zeros((0, 0)))
        """A law, the first count of a range, and the table of the one on the other."""

    def of(self, steps: Sequence[Step], nodes: GivenNodes, precision: Precision) -> list[Transfer]:
        """The operator into each of these steps."""
        if nodes is not self._nodes or precision != self._precision:
            self._kept = {}
        self._nodes = nodes
        self._precision = precision
        if len(steps) > KEPT_OPERATORS and self.exact and len({step.chain for step in steps}) == 1:
            law = steps[0].chain._law
            assert isinstance(law, Matrices)
            if not (law.rates and law.reads[1]) and (law.rates or not self.is_steady(steps[0])):
                return list(map(self._counted, self._together(law, steps, precision.in_logs)))
        return [
            self._kept_or_made(step, step.span and duration_of(step.span), lambda step: self._counted(self._made(step)))
            for step in steps
        ]

    def _together(self, law: Matrices, steps: Sequence[Step], in_logs: bool) -> list[Transfer]:
        """The operators of many steps, whose matrices take little longer to check and to exponentiate than one."""
        arguments = [(step.u, step.span[0] if step.span else step.k - 1) for step in steps]
        matrices = law.at_each(arguments)
        for matrix, (_, when) in zip(matrices, arguments, strict=True):
            self._require_size(law, matrix, when)
        if not law.rates:
            return [_explicit(matrix, in_logs) for matrix in matrices]
        durations = np.array([duration_of(step.span or (0, 0)) for step in steps])
        return [DenseMatrix(matrix, in_logs) for matrix in exponentials(np.array(matrices), durations, in_logs)]

    def _counted(self, transfer: Transfer) -> Transfer:
        self.work.operators += 1
        self.bytes_made += transfer.nbytes
        return transfer

    def _rates(self, step: Step) -> Any:
        """Those of a step in continuous time, at its start."""
        assert step.span is not None
        return self._matrix(step.chain._law, step.u, step.span[0])

    def is_steady(self, step: Step) -> bool:
        """Whether the step's law is that of any other step with its chain."""
        by_input, by_step = step.chain._reads
        if self._functions_may_change and step.chain._has_functions:
            return False
        return not (by_step or (by_input and step.u is not None))

    def _kept_or_made(self, step: Step, kind: Hashable, make: Callable[[Step], Any]) -> Any:
        if not self.is_steady(step):
            return make(step)
        key = (step.chain, kind)
        found = self._kept.pop(key) if key in self._kept else make(step)
        self._kept[key] = found
        if len(self._kept) > KEPT_OPERATORS:
            del self._kept[next(iter(self._kept))]
        return found

    def _made(self, step: Step) -> Transfer:
        assert self._nodes is not None and self._precision is not None
        law = step.chain._law
        in_logs = self._precision.in_logs
        if isinstance(law, CountLaw):
            return CountMatrix(
                self._count_logs(law, step), in_logs, law.far_modes(self._nodes.numbers, step.u, step.k - 1)
            )
        if step.span is None:
            return _explicit(self._matrix(law, step.u, step.k - 1), in_logs)
        duration = duration_of(step.span)
        if law.reads[1]:
            return self._over(law, self._pieces(law, step), in_logs)
        if self.exact:
            return self._over(law, [(self._rates(step), duration)], in_logs)
        jumps = self._kept_or_made(step, "jumps", lambda _: self._jumps(law, self._rates(step), in_logs))
        chances = log_chances(jumps.rate * duration, -self._precision.cut)
        return Uniformised([(jumps, chances)], 0 if self.is_steady(step) else jumps.nbytes)

    def _matrix(self, law: Any, u: Any, when: float) -> Any:
        matrix = law.at(u, when)
        self._require_size(law, matrix, when)
        return matrix

    def _require_size(self, law: Any, matrix: Any, when: float) -> None:
        assert self._nodes is not None
        if matrix.shape[1] != self._nodes.size:
            rows = f"{law.what} has {matrix.shape[1]} rows at {when:g}"
            raise InputError(f"{rows}, but there are {self._nodes.size} states")

    def _jumps(self, law: Any, rates: Any, in_logs: bool) -> Jumps:
        if isinstance(law, MapLaw) and not in_logs:
            self._canvas = self._canvas or Canvas(law)
            return StencilJumps(self._canvas, rates)
        matrix, rate = jump_matrix(law.as_matrix(rates) if isinstance(law, MapLaw) else rates)
        return Jumps(_explicit(matrix, in_logs), rate)

    def _over(self, law: Any, pieces: Sequence[Piece], in_logs: bool, depth: float | None = None) -> Transfer:
        """The operator of some pieces of time in a row. It may leave out e^−`depth`, if that is given."""
        assert self._nodes is not None and self._precision is not None
        if self.exact:
            rates, durations = map(np.array, zip(*pieces, strict=True))
            product: Any = product_of_logs if in_logs else np.matmul
            return DenseMatrix(reduce(product, exponentials(rates, durations, in_logs)), in_logs)
        depth = depth or np.log(len(pieces)) - self._precision.cut
        every = [(self._jumps(law, rates, in_logs), duration) for rates, duration in pieces]
        with_chances = [(jumps, log_chances(jumps.rate * duration, depth)) for jumps, duration in every]
        return Uniformised(with_chances, sum(jumps.nbytes for jumps, _ in every))

    def _pieces(self, law: Any, step: Step) -> list[Piece]:
        """Those of a step in which the rates may change."""
        assert step.span is not None and self._nodes is not None
        size = self._nodes.size
        tested = np.eye(size) if self.exact else 1.0 * (np.random.default_rng(0).random((1, size)) < TESTED_SHARE)
        tested[0, 0] = 1.0

        def moved(pieces: list[Piece]) -> Array:
            operator = self._over(law, pieces, False, TESTED_DEPTH)
            return np.array([operator.forward(masses) for masses in tested])

        return Interval(partial(self._matrix, law, step.u), step.span, size, moved, self._tolerance).pieces()

    def _count_logs(self, law: CountLaw, step: Step) -> Array:
        """(n, n). If the law is steady, only the part that the last range lacked is evaluated."""
        assert self._nodes is not None
        counts = self._nodes.numbers
        table = partial(law.table, u=step.u, k=step.k - 1)
        if not self.is_steady(step):
            return table(counts, counts)
        known_law, first, known = self._known_counts
        low = max(first, int(counts[0]))
        end = max(min(first + len(known), int(counts[-1]) + 1) if known_law is law else low, low)
        here = slice(low - counts[0], end - counts[0])
        there = slice(low - first, end - first)
        is_new = (counts < low) | (counts >= end)
        logs = np.empty((counts.size, counts.size))
        logs[here, here] = known[there, there]
        logs[here, is_new] = table(counts[here], counts[is_new])
        logs[is_new] = table(counts[is_new], counts)
        if is_new.any():
            self._known_counts = (law, int(counts[0]), logs)
        return logs


def _explicit(probabilities: Any, in_logs: bool) -> Transfer:
    return (DenseMatrix.of if isinstance(probabilities, np.ndarray) else SparseMatrix)(probabilities, in_logs)


class CountMatrix(DenseMatrix):
    """The moves among a range of counts, from the `logs` (n, n) that the user's function gave.

    Attributes
    ----------
    lacking : ndarray (n,)
        What each count's row lacks of 1. It is NaN where the user's function gave no probability.
    far_modes : list of FarMode
        Beyond the range.
    """

    def __init__(self, logs: Array, in_logs: bool, far_modes: list[FarMode]) -> None:
        self.far_modes = far_modes
        undefined = ~(logs < np.inf)
        if undefined.any():
            logs = np.where(undefined, -np.inf, logs)
        with np.errstate(over="ignore"):
            masses = np.exp(logs)
        self.lacking = np.where(undefined.any(axis=1), np.nan, 1 - masses.sum(axis=1))
        super().__init__(logs if in_logs else np.minimum(masses, 1.0, out=masses), in_logs)
