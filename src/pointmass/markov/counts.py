"""The law of a count that has no upper limit."""

from typing import Any, NamedTuple

import numpy as np

from pointmass._runtime.arrays import as_floats, as_input
from pointmass._runtime.blame import calling_the_user
from pointmass._runtime.compute import Array
from pointmass._runtime.tally import count_work
from pointmass._runtime.user_functions import RowFunction, count_calls, per_state
from pointmass.errors import InputError
from pointmass.regimes.chains import ROUNDED

# The user's function gets at most this many pairs at a call, since it may make a table of terms for each.
PAIRS_A_CALL = 50_000
# SciPy's laws take about this many units of work for a pair.
WORK_A_PAIR = 0.06
# The whole of a law is sought among the counts up to this many times the one that it starts from, or up to this one.
FARTHEST_FACTOR = 64
FARTHEST_COUNT = 2**20
# All of a law has been found once less than this is lacking.
LACKING = 1e-8
# Rare jumps are sought from this many counts of a range, at this many counts above it, out to this many times its end;
# and at as many below it.
SCANNED_SOURCES = 6
SCANNED_TARGETS = 500
SCANNED_FACTOR = 500


class FarMode(NamedTuple):
    """A jump from some of the counts of a range, in these `places`, to about the count `target` beyond it."""

    places: slice
    target: int
    level: float


class CountLaw:
    """`log_pmf(y, x, u, k)`: the log-probability that the next count is y, if the present one is x.

    `reads` tells whether it may depend on the input, and on the step.
    """

    def __init__(self, log_pmf: Any) -> None:
        if not callable(log_pmf):
            raise InputError(f"log_pmf must be a function of (y, x, u, k), not {log_pmf!r}")
        self.function = RowFunction(log_pmf, "log_pmf")
        self.reads = (not self.function.ignores(2), not self.function.ignores(3))

    def table(self, sources: Array, targets: Array, u: Any, k: int) -> Array:
        """(sources, targets): the log-probabilities of going from each count to each other one."""
        u = None if u is None else as_input(u)
        total = sources.size * targets.size
        count_work(WORK_A_PAIR * total)
        logs = np.empty(total)
        for first in range(0, total, PAIRS_A_CALL):
            rows, columns = np.divmod(np.arange(first, min(first + PAIRS_A_CALL, total)), targets.size)
            logs[first : first + rows.size] = self._of_pairs(targets[columns], sources[rows], u, k)
        return logs.reshape(sources.size, targets.size)

    def _of_pairs(self, y: Array, x: Array, u: Any, k: int) -> Array:
        function = self.function.function
        count_calls(1)
        with calling_the_user(), np.errstate(all="ignore"):
            if isinstance(function, per_state):
                found = [function(*pair, u, k) for pair in zip(y.tolist(), x.tolist(), strict=True)]
            else:
                found = function(y, x, u, k)
        logs = as_floats("the result of log_pmf", found)
        if logs.size != y.size:
            raise InputError(
                f"log_pmf must return one number for each of the {y.size} pairs in y and x, not the shape {logs.shape}"
            )
        return logs.ravel()

    def far_modes(self, counts: Array, u: Any, k: int) -> list[FarMode]:
        """The peaks of the law beyond a range of `counts`. A rare one is too little to be missed in a row's sum."""
        ends = np.linspace(0, counts.size, SCANNED_SOURCES + 1).astype(int)
        sources = counts[(ends[:-1] + ends[1:]) // 2]
        above = np.geomspace(counts[-1] + 1, SCANNED_FACTOR * (counts[-1] + 1), SCANNED_TARGETS)
        below = np.linspace(0, counts[0] - 1, SCANNED_TARGETS if counts[0] else 0)
        found = []
        for outwards in (np.unique(above.astype(int)), np.unique(below.astype(int))[::-1]):
            logs = np.nan_to_num(self.table(sources, outwards, u, k), nan=-np.inf, neginf=-np.inf)
            rises = np.where(logs > np.minimum.accumulate(logs, axis=1), logs, -np.inf)
            for row in np.flatnonzero((rises > -np.inf).any(axis=1)).tolist():
                peak = int(rises[row].argmax())
                found.append(FarMode(slice(ends[row], ends[row + 1]), int(outwards[peak]), float(logs[row, peak])))
        return found

    def row(self, source: int, u: Any, k: int) -> Array:
        """The probabilities of the next counts 0, 1, 2, …, for as far as any is left.

        It raises `InputError` if they are no law. The last ones are still of a tail only if that is very heavy.
        """
        end = 2 * source + FARTHEST_FACTOR
        masses = np.zeros(0)
        while True:
            logs = self.table(np.array([source]), np.arange(masses.size, end), u, k)[0]
            if not logs.max() < np.inf:
                raise not_a_probability(masses.size + int((logs < np.inf).argmin()), source, k)
            masses = np.append(masses, np.exp(logs))
            if masses.sum() > 1 - LACKING or end > max(FARTHEST_FACTOR * source, FARTHEST_COUNT):
                break
            end *= 4
        # The last three quarters of a power law hold about as much as lies beyond them.
        if not 1 - ROUNDED - 10 * masses[end // 4 :].sum() < masses.sum() < 1 + ROUNDED:
            raise InputError(
                f"the probabilities of log_pmf from x={source} at step {k} sum to {masses.sum():.6g} over y = 0 to "
                f"{end - 1:,}, not to 1. It is called as log_pmf(y, x, u, k), and returns logarithms"
            )
        return masses


def not_a_probability(target: int, source: int, k: int) -> InputError:
    return InputError(
        f"log_pmf returned NaN or +inf for y={target}, x={source} at step {k}; return -inf for an impossible move"
    )
