"""One try at a step: what it aims at, how much work it may do, and where it fell short."""

import math
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from pointmass._engine.goal import NEEDED_DEPTH, Goal
from pointmass._runtime.compute import Array
from pointmass._runtime.tally import work_so_far
from pointmass.estimates import Work
from pointmass.grid import Grid


class Cause(IntEnum):
    """Why an error could not be less, if it is above the tolerance. `_results/shortfalls.py` has the remedies."""

    ROUGH = 0
    """Nothing stood in the way, so finer nodes may yet help."""
    NODES = 1
    WORK = 2
    LOOKBACK = 3
    OUTLIER = 4
    NO_VARIANCE = 5
    NARROW_GRID = 6
    COARSE_GRID = 7
    RULE = 8


class Shortfall(NamedTuple):
    """An error that both densities of the pair may have, so that their difference does not show it."""

    error: float = 0.0
    cause: Cause = Cause.ROUGH


@dataclass
class Attempt:
    """It is handed to every routine that takes part in the step, and each notes here what it could not do."""

    goal: Goal
    grid: Grid | None = None
    """The user's fixed grid, if there is one. Their functions need not be defined outside it."""
    work: Work = field(default_factory=Work)
    """The run's counters, which the user gets as `result.work`."""
    deadline: float = math.inf
    """The reading of `work_so_far` at which all refining must stop."""
    shared_error: float = 0.0
    """An error that both densities of the pair may have, such as a peak that neither resolves."""
    out_of_nodes: bool = False
    out_of_work: bool = False
    no_variance: bool = False
    """Whether a tail is too heavy for the variance to converge."""

    def aiming_at(self, goal: Goal) -> "Attempt":
        """An attempt at a part of the step. Its shortfalls count only if it is passed to `absorb` afterwards."""
        return Attempt(goal, self.grid, self.work, self.deadline)

    def absorb(self, part: "Attempt") -> None:
        self.doubt(part.shared_error)
        self.out_of_nodes |= part.out_of_nodes
        self.out_of_work |= part.out_of_work

    def doubt(self, error: float) -> None:
        """Notes that both densities may be off by `error`, in sd."""
        self.shared_error = max(self.shared_error, error)

    @property
    def work_left(self) -> float:
        return self.deadline - work_so_far()

    def affords(self, work: float = 0.0) -> bool:
        """Whether so much more work ends before the deadline. If not, the attempt is out of work.

        Every loop that refines asks this before another round, and stops with what it has if the answer is no.
        """
        if work < self.work_left:
            return True
        self.out_of_work = True
        return False

    @property
    def shortfall(self) -> Shortfall:
        if self.out_of_work:
            return Shortfall(self.shared_error, Cause.WORK)
        if self.no_variance:
            return Shortfall(self.shared_error, Cause.NO_VARIANCE)
        return Shortfall(self.shared_error, Cause.NODES if self.out_of_nodes else Cause.ROUGH)

    def needed(self, points: Array, logs: Array, peak: float) -> Array:
        """At which `points` (n, d) the user's functions must be defined: where `logs` (n,) are near their `peak`."""
        near = logs > peak - NEEDED_DEPTH
        if self.grid is None:
            return near
        inside = (points >= self.grid.lower) & (points <= self.grid.upper)
        return near & np.asarray(inside.all(axis=1))
