"""Keeping a lattice: when to lay one out, widen it, move it or give it up, and how many steps to try at once."""

import math

import numpy as np

from pointmass._engine import costs
from pointmass._engine.goal import Attempt, Goal, for_dimension
from pointmass._engine.kept import Kept, Place, place_on
from pointmass._engine.kept_stretch import KeptStretch
from pointmass._engine.lattices.needs import Needs, needs_of
from pointmass._engine.planning import Plan, Planner, UnplannableError, can_be_kept
from pointmass._engine.stretch import Model, State, Stretch
from pointmass._engine.trial import Trial
from pointmass._inputs.steps import Steps
from pointmass._runtime.compute import Array
from pointmass.errors import InputError

# The most numbers in one table of a stretch, so that its tables stay in the processor's cache.
TABLE_SIZE = 50_000
# The first stretch has this many steps, and after each that passes whole the next is this many times as long.
FIRST_STRETCH, LONGER = 48, 3
# A step is tried on this many layouts before it gets a lattice of its own.
TRIES = 6
# After each failure to keep a lattice, twice as many steps as before go without one, up to this many.
LONGEST_PAUSE = 64
# A new lattice is expected to serve this many steps.
EXPECTED_LIFE = 60
# The most numbers in a stored operator: 320 MB.
MOST_ENTRIES = 6e7
# An end that was too near moves out by this share of the core more than it must, in 1-D and beyond, so that a random
# walk needs few layouts.
GROWTH = (0.3, 0.08)
# A lattice grows only while it has cost less than this many layouts to run. Beyond that, layouts are the smaller cost,
# and the next lattice is laid out for the present density alone.
YOUNG = 4.0
# Each time that it has cost this many layouts to run, it is compared with one for the present density, and gives way
# if that costs less than this share.
REVIEWED_AFTER, FAR_CHEAPER = 10.0, 0.35
# An error surges if it exceeds this share of the tolerance, and is this many times the step's before.
SURGE, LEAP = 0.6, 1.5
# The core then widens by at most this factor. If it would take more, the error lies all along a power law.
WIDEST_AFTER_SURGE = 2.0


class Keeper:
    def __init__(self, model: Model, tolerance: float) -> None:
        self.tolerance, self.last_error, self.surged_at = tolerance, 0.0, -1
        self.model, self.table_size = model, TABLE_SIZE
        self.kept: Kept | None = None
        self.cost = costs.Cost(0.0, 0.0, 0.0)
        self.wanted: tuple[Needs, Array] | None = None
        """What the step that failed needs, and the origin from which that counts."""
        self.narrowest = np.full(model.space.ndim, np.inf)
        """The spacing that shows the narrowest spike of any trial."""
        self.single_nodes = 0
        """The size of the last lattice that a step had to itself."""
        self.length, self.age, self.reviewed_at, self.pause, self.waiting = FIRST_STRETCH, 0, 0, 1, 0

    def take(self, state: State, steps: Steps, first: int, most: int, goal: Goal) -> Stretch | None:
        """Up to `most` steps from `first` on. None if the next one needs a lattice of its own."""
        if self.waiting or not can_be_kept(goal.depth) or state.held.is_corrected:
            self.waiting, self.wanted = max(self.waiting - 1, 0), None
            return None
        for _ in range(TRIES):
            if (place := self._place(state, steps, first, goal)) is None:
                break
            count = max(min(most, self.length, self.table_size // place.kept.lattices[0].size), 1)
            trial, stretch = self._try(state, place, steps, first, count)
            self._learn_from(trial, count)
            if stretch:
                self.last_error = float(stretch.errors[-1])
                return stretch
            if self.wanted is None:
                break
        self.wanted, self.waiting, self.pause = None, self.pause - 1, min(2 * self.pause, LONGEST_PAUSE)
        return None

    def _planner(self, state: State, steps: Steps, k: int, attempt: Attempt) -> Planner:
        return Planner(self.model, state.held.pair[0], steps, k, attempt, self.kept)

    def _carried(self, kept: Kept, origin: Array, state: State) -> Place | None:
        return place_on(kept, origin, state.held)

    def _try(self, state: State, place: Place, steps: Steps, first: int, count: int) -> tuple[Trial, Stretch | None]:
        trial = Trial(self.model, state, place, steps, first, count)
        return trial, self._before_surge(trial, KeptStretch(trial, trial.passed)) if trial.passed else None

    def _before_surge(self, trial: Trial, stretch: KeptStretch) -> KeptStretch | None:
        """The steps before the error leaps up, if a wider core may prevent that.

        Mass has then come into the graded tails, where the kernel is not resolved. The controller would mend that
        too, but only by redoing many steps on finer nodes.
        """
        errors = stretch.errors
        surges = np.flatnonzero(
            (errors > SURGE * self.tolerance) & (errors > LEAP * np.append(self.last_error, errors[:-1]))
        )
        if not surges.size:
            return stretch
        row = int(surges[0])
        wanted = needs_of(trial.lattice, trial.marks, row, trial.goal, with_levers=True)
        held = trial.kept.needs
        within_reach = (np.diff(wanted.core) < WIDEST_AFTER_SURGE * np.diff(held.core)).all()
        if trial.kept.moves.light or self.surged_at == trial.first + row or held.covers(wanted) or not within_reach:
            return stretch
        trial.passed, trial.wanted, self.surged_at = row, wanted, trial.first + row
        return KeptStretch(trial, row) if row else None

    def _learn_from(self, trial: Trial, count: int) -> None:
        self.wanted = trial.wanted and (trial.wanted, trial.origin(trial.passed))
        self.narrowest, self.age = np.minimum(self.narrowest, trial.narrowest), self.age + trial.passed
        self.model.work.steps_redone += len(trial.moves) - trial.passed
        if trial.passed == count:
            self.length = max(self.length, LONGER * count)
        else:  # the steps after a failure are wasted, which matters where a step costs as much as a stretch's overhead
            self.length = max(self.length // 2, min(math.ceil(costs.LAYOUT / self.cost.step), FIRST_STRETCH))
        if self.age > 1:
            self.pause = max(self.pause // 2, 1)

    def _place(self, state: State, steps: Steps, k: int, goal: Goal) -> Place | None:
        place = state.held.place
        serves = place is not None and place.kept.goal == goal and place.kept is self.kept and self.wanted is None
        if serves and (self.age - self.reviewed_at) * self.cost.step < REVIEWED_AFTER * self.cost.build:
            return place
        try:
            with np.errstate(all="ignore"):
                planner = self._planner(state, steps, k, Attempt(goal, self.model.grid, self.model.work))
                if serves:
                    return self._reviewed(planner, state) or place
                return self._laid_out(planner, state, min(steps.end - k, EXPECTED_LIFE))
        except (UnplannableError, InputError, np.linalg.LinAlgError):
            return None  # a single step says what is wrong, if anything is

    def _reviewed(self, planner: Planner, state: State) -> Place | None:
        """On a new lattice, if the density has shrunk so far that one is much cheaper."""
        self.reviewed_at, plan = self.age, planner.plan(planner.with_margins(planner.needs))
        return self._entered(planner, plan, state) if plan and plan.cost.step < FAR_CHEAPER * self.cost.step else None

    def _laid_out(self, planner: Planner, state: State, life: int) -> Place | None:
        needs, old = planner.needs, self.kept if planner.continues else None
        if old and self.wanted:
            wanted, origin = self.wanted
            before = state.held.place.origin if state.held.place else origin
            needs = planner.clipped(needs.merged(wanted.shifted(planner.frame.coordinates(before - planner.origin))))
        young, single = self.age * self.cost.step < YOUNG * self.cost.build, planner.single_cost(self.single_nodes)
        if old and old.goal == planner.goal and old.needs.covers(needs) and self._may_stay(planner, state, young):
            self.age = self.reviewed_at = 0
            if place := self._carried(old, planner.origin, state):
                return place
        options = [planner.with_margins(needs)]
        if old and young:
            options.insert(0, _grown(old.needs, options[0], bool(self.wanted)))
        for option in options:
            plan = planner.plan(option)
            if plan and plan.cost.entries < MOST_ENTRIES and plan.cost.step + plan.cost.build / life < single:
                return self._entered(planner, plan, state)
        return None

    def _may_stay(self, planner: Planner, state: State, young: bool) -> bool:
        """Whether the lattice serves as it is: nothing failed on it, or moving its origin mends that for long
        enough."""
        moved = state.held.place is not None and not np.array_equal(state.held.place.origin, planner.origin)
        return self.wanted is None or (moved and not young)

    def _entered(self, planner: Planner, plan: Plan, state: State) -> Place | None:
        kept = planner.kept(plan)
        if place := self._carried(kept, planner.origin, state):
            self.kept, self.cost, self.age, self.reviewed_at = kept, plan.cost, 0, 0
            self.length = min(self.length, max(math.ceil(YOUNG * plan.cost.build / plan.cost.step), 1))
            self.model.work.layouts += 1
        return place


def _grown(old: Needs, new: Needs, failed: bool) -> Needs:
    """What was needed before may be needed again. After a failure, an end of the core that moves goes farther still.

    If nothing else would change, all ends move.
    """
    merged = old.merged(new)
    moved = (merged.core != old.core) | old.covers(new)
    return merged.widened(for_dimension(GROWTH, len(moved)) * failed * moved * np.diff(merged.core))
