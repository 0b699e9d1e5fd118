"""The loop over the batches of one group of series. It does for them what the keeper and the controller do for one.

A series that fails on the shared lattice is never patched. It is tried again from its start with others that failed,
on a lattice for them, and if that does not pay it is left to a controller of its own.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pointmass._engine.batches.layouts import Pilot, first_layout, mended, pilot_for, slimmer, work_of
from pointmass._engine.batches.members import Member
from pointmass._engine.batches.trying import Batch, Layout, Outcome, Purpose
from pointmass._engine.goal import UnsuitedError
from pointmass._engine.method import Declined, declining
from pointmass._runtime.compute import Array, keep_freed_memory
from pointmass._runtime.tally import count_work

# Beyond this dimension a plain lattice is too large to share, and a corrected one belongs to one density.
MOST_DIMENSIONS = 2
# The most numbers in one table of a batch. With fewer, a try's fixed work shows; with more, it leaves the cache.
TABLE_SIZE = 150_000
# The first batch on a lattice is this share of that, since the lattice may be all wrong.
FIRST_SHARE = 0.3
# A series whose own table would have more numbers than this goes alone. Its fixed work is then nothing beside the rest.
LARGEST_TABLE = 3_000_000
# Nodes are reckoned at this many an axis until there is a lattice.
USUAL_NODES = 50
# If more than this share of a batch fails, the lattice is mended at once. Fewer wait for a lattice of their own.
MANY_FAILURES = 0.15
# The fixed work of a series that goes alone, and that of a layout for a batch.
ALONE = 4000.0
LAYOUT = 2000.0
# Tries may waste this share of the work that the series which wait would take alone, and at least this many layouts.
MOST_WASTED = 0.25
LEAST_TRIES = 6
# A lattice for the likelihood alone then serves many evaluations, so it is worth this many times as much.
REUSES = 12.0
# A slimmer lattice is taken if a step on it costs at most this share.
WORTH_SLIMMING = 0.8


class Taken(NamedTuple):
    """A try in which some series stand."""

    numbers: Array
    """(s,): the place of each series of the batch among the members."""
    outcome: Outcome


class Batching:
    """Runs the `members` of one group in batches, for as long as at least `fewest` wait. `run` may be called once.

    Attributes
    ----------
    left : list of int
        After the run, the members that no batch has taken.
    layout : Layout or None
        The latest lattice. One that is given at the start is tried first.
    """

    def __init__(self, members: Sequence[Member], purpose: Purpose, fewest: int, layout: Layout | None = None) -> None:
        self._members = members
        self._purpose = purpose
        self._fewest = fewest
        self._lengths = np.array([len(member.series) for member in members])
        self._pilot: Pilot | None = None
        self._wasted = 0.0
        """The work since a batch was last taken."""
        self._is_reviewed = False
        self.layout = layout
        self.left: list[int] = []

    def run(self) -> Iterator[Taken]:
        """Goes through all series, then through those that failed, and so on while that pays."""
        keep_freed_memory()
        waiting = np.arange(len(self._members))
        later = waiting[:0]
        while self._is_worth_trying(waiting):
            with np.errstate(all="ignore"):
                answer = declining(lambda waiting=waiting: self._try(waiting))  # type: ignore[misc]
            if isinstance(answer, Declined):
                waiting = self._after_declining(waiting)
            else:
                numbers, outcome = answer
                failed = numbers[~outcome.stands]
                waiting = waiting[numbers.size :]
                if outcome.stands.any():
                    yield answer
                if failed.size > MANY_FAILURES * numbers.size or not (waiting.size or later.size):
                    waiting = self._after_failures(outcome, failed, waiting)
                else:
                    later = np.append(later, failed)
                    self._wasted = 0.0
                    self._review(outcome, waiting)
            if waiting.size < self._fewest:
                waiting = np.append(waiting, later)
                later = later[:0]
        self.left = sorted([*self.left, *waiting.tolist(), *later.tolist()])

    def _is_worth_trying(self, waiting: Array) -> bool:
        if waiting.size < self._fewest or self._members[0].model.space.ndim > MOST_DIMENSIONS:
            return False
        step = self._pilot.alone if self._pilot else 0.0
        alone = ALONE * waiting.size + step * self._lengths[waiting].sum()
        least = LEAST_TRIES * (LAYOUT + step * self._lengths[waiting[0]])
        uses = REUSES if self._purpose.goal.likelihood_only else 1.0
        return bool(self._wasted < max(MOST_WASTED * uses * alone, least))

    def _try(self, waiting: Array) -> Taken:
        """Tries as many of the `waiting` series as fit into a table, on the present lattice or on a first one."""
        goal = self._purpose.goal
        numbers = self._next(waiting)
        batch = Batch([self._members[number] for number in numbers.tolist()], goal)
        if self.layout is None:
            self._pilot = None
            self.layout = first_layout(self._pilot_for(batch), batch, goal)
        if self.layout is None:
            raise UnsuitedError("no lattice pays for the pilot and the priors")
        if batch.steps.end * self.layout.kept.lattices[0].size > LARGEST_TABLE:
            raise UnsuitedError("the table would be too large")
        work = work_of(self.layout, batch.steps.end)
        count_work(work)
        self._wasted += work
        return Taken(numbers, Outcome(batch, self.layout, self._purpose))

    def _next(self, waiting: Array) -> Array:
        """The first of the `waiting` series, as many as fit into a table."""
        space = self._members[0].model.space
        nodes = self.layout.kept.lattices[0].size if self.layout else USUAL_NODES**space.ndim
        size = TABLE_SIZE * (1.0 if self._is_reviewed else FIRST_SHARE)
        rows = self._lengths[waiting[: int(size / nodes) + 1]].cumsum()
        return waiting[: max(int(np.searchsorted(rows, size / nodes, side="right")), 1)]

    def _pilot_for(self, batch: Batch) -> Pilot:
        if self._pilot is None:
            self._wasted += ALONE
            self._pilot = pilot_for(batch, self._purpose.goal, self._purpose.max_work)
        return self._pilot

    def _after_declining(self, waiting: Array) -> Array:
        """The first series is left, since it may be the cause. Returns those that still wait, for a new lattice.

        The cause may also be any other series of the batch, so the others go to the back and meet new neighbours.
        """
        count = self._next(waiting).size
        self._wasted += LAYOUT + ALONE * (count - 1) * MOST_WASTED / LEAST_TRIES
        was_given = self.layout is not None and self._pilot is None
        self.layout = None
        if was_given:
            return waiting
        self.left.append(int(waiting[0]))
        return np.concatenate([waiting[count:], waiting[1:count]])

    def _after_failures(self, outcome: Outcome, failed: Array, waiting: Array) -> Array:
        """Mends the lattice for the series that `failed`, or else drops it. Returns those that wait."""
        if failed.size + waiting.size < self._fewest:
            return np.append(failed, waiting)
        self._wasted *= failed.size / outcome.stands.size
        self._wasted += LAYOUT
        self._is_reviewed = False
        with np.errstate(all="ignore"):
            better = declining(lambda: mended(self._pilot_for(outcome.batch), outcome))
        self.layout = None if isinstance(better, Declined) else better
        if self.layout is None and self._pilot:
            # If the lattice was laid out for a series that failed, a new one for it would be the same.
            piloted = self._pilot.batch.members[self._pilot.place]
            is_pilot = np.array([self._members[number] is piloted for number in failed.tolist()])
            self.left += failed[is_pilot].tolist()
            failed = failed[~is_pilot]
        return np.append(failed, waiting)

    def _review(self, outcome: Outcome, waiting: Array) -> None:
        """Once a lattice has served, a slimmer one takes over if enough series wait for that to pay."""
        was_reviewed = self._is_reviewed
        self._is_reviewed = True
        cost = outcome.layout.cost.step
        if was_reviewed or (1 - WORTH_SLIMMING) * cost * self._lengths[waiting].sum() < 2 * LAYOUT:
            return
        self.layout = self.slimmed(outcome)

    def slimmed(self, outcome: Outcome) -> Layout:
        """A far smaller lattice for the densities of `outcome` if there is one, and else the one that it had."""
        with np.errstate(all="ignore"):
            layout = declining(lambda: slimmer(self._pilot_for(outcome.batch), outcome))
        if isinstance(layout, Layout):
            nodes = layout.kept.lattices[0].size
            if nodes < WORTH_SLIMMING * outcome.layout.kept.lattices[0].size:
                return layout
        return outcome.layout
