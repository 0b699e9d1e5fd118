"""The budget of work. Every step has the same allowance, and every try at the step is charged to it."""

import numpy as np

from pointmass._engine.goal import MAX_NODES, for_dimension
from pointmass._runtime.tally import UNITS_A_SECOND, work_so_far

# The default of `max_work`, in counted seconds, in 1-D, 2-D and beyond.
MAX_WORK = (1.0, 5.0, 20.0)
# A step that is redone with a stricter goal is expected to take this many times the work of its last try.
DEARER_WHEN_REDONE = 1.5
# The accounts of this many steps are laid out at a time.
ACCOUNTS_AT_ONCE = 1024


def default_work(ndim: int, max_nodes: int) -> float:
    """In counted seconds. A user who allows more nodes than the default also gets the work to use them."""
    return for_dimension(MAX_WORK, ndim) * max(max_nodes / for_dimension(MAX_NODES, ndim), 1.0)


class Budget:
    """The accounts of the steps from `first` on. `max_work` is each step's allowance, in counted seconds.

    A try at some steps begins with `deadline` and ends with `charge`.
    """

    def __init__(self, max_work: float, first: int = 0) -> None:
        self.max_work = max_work
        self._allowance = max_work * UNITS_A_SECOND
        self._first = first
        self._spent = np.zeros(ACCOUNTS_AT_ONCE)
        """On each step, in all of its tries."""
        self._latest = np.zeros(ACCOUNTS_AT_ONCE)
        """On each step, in its latest try."""
        self._began = 0

    def deadline(self, k: int) -> float:
        """Begins a try at step `k`, and gives the reading of `work_so_far` at which its allowance is spent."""
        self._began = work_so_far()
        row = self._rows(k, k + 1).start
        return self._began + self._allowance - float(self._spent[row])

    def charge(self, first: int, count: int) -> None:
        """Ends the try, and shares its work evenly among the `count` steps from `first` on that it took."""
        share = (work_so_far() - self._began) / count
        rows = self._rows(first, first + count)
        self._spent[rows] += share
        self._latest[rows] = share

    def exhaust(self, k: int) -> None:
        """Notes that step `k` ran out of work. Another try would have less, and could only do worse."""
        self._spent[self._rows(k, k + 1)] = self._allowance

    def affords_redoing(self, first: int, end: int) -> bool:
        """Whether every step from `first` to just before `end` has enough left for another try."""
        rows = self._rows(first, end)
        expected = self._spent[rows] + DEARER_WHEN_REDONE * self._latest[rows]
        return bool(expected.max() < self._allowance)

    def begin_at(self, k: int) -> None:
        """Drops the accounts of the steps before `k`, so that an endless run takes no more memory."""
        closed = k - self._first
        self._spent = self._spent[closed:]
        self._latest = self._latest[closed:]
        self._first = k

    def _rows(self, first: int, end: int) -> slice:
        """The places of these steps in the accounts, which grow to hold them."""
        lacking = end - self._first - self._spent.size
        if lacking > 0:
            more = np.zeros(max(lacking, self._spent.size, ACCOUNTS_AT_ONCE))
            self._spent = np.concatenate([self._spent, more])
            self._latest = np.concatenate([self._latest, more])
        return slice(first - self._first, end - self._first)
