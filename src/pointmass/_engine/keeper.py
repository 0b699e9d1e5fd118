"""The method for the normal case: many steps at once, on a lattice that is kept with its operators.

A step on a kept lattice costs one matrix product, where a step on a lattice of its own costs a search. The keeper's
job is to have a lattice that serves, for as little work as it can. It decides when to lay one out, widen it, move it
or give it up, and how many steps to try at once. `planning.py` lays lattices out, and `trial.py` runs steps on them.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pointmass._engine import costs
from pointmass._engine.beliefs import Belief, State
from pointmass._engine.errors.moments import pair_errors
from pointmass._engine.goal import UnsuitedError, for_dimension
from pointmass._engine.kept import Kept, KeptBelief, carried
from pointmass._engine.lattices.needs import Needs
from pointmass._engine.method import Declined, Method, Pauses, Request, declining
from pointmass._engine.model import Model
from pointmass._engine.operators.base import fits_plain_floats
from pointmass._engine.pass_inputs import pass_inputs
from pointmass._engine.planning import Plan, Planner
from pointmass._engine.stretch import Offer
from pointmass._engine.trial import Trial
from pointmass._numerics.corrected import Corrected
from pointmass._runtime.compute import Array
from pointmass._runtime.tally import count_work, work_so_far

# The most numbers in one table of a trial, so that its tables stay in the processor's cache.
TABLE_SIZE = 50_000
# The first trial has this many steps.
FIRST_LENGTH = 48
# After a trial that was served whole, the next is this many times as long.
LONGER = 3
# A step is tried on at most this many lattices before the keeper declines it.
TRIES = 6
# It leaves this share of the step's budget to the next method, and expects a try to cost this many times the last.
LEFT_TO_OTHERS = 0.5
DEARER_TRY = 2.0
# A new lattice is expected to serve this many steps.
EXPECTED_LIFE = 60
# The most numbers in a stored operator: 480 MB.
MOST_ENTRIES = 6e7
# An end that was too near moves out by this share of the core more than it must, in 1-D and beyond, so that a random
# walk needs few layouts.
GROWTH = (0.3, 0.08)
# A lattice is young while its steps have cost less than this many layouts. Only a young lattice grows. After that,
# layouts are the smaller cost, and the next lattice is laid out for the present density alone.
YOUNG = 4.0
# Each time that its steps have cost this many layouts, a lattice is compared with one for the present density.
REVIEWED_AFTER = 10.0
# It gives way if a step on the other costs less than this share.
FAR_CHEAPER = 0.35
# The pair's difference surges if it exceeds this share of the tolerance, and is this many times the step before's.
SURGE = 0.6
LEAP = 1.5
# The core then widens by at most this factor. If it would take more, the error lies all along a power law.
WIDEST_AFTER_SURGE = 2.0


@dataclass
class Tenure:
    """The lattice that is being kept, and how long it has served."""

    kept: Kept
    cost: costs.Cost
    """The estimated work of a step on it, and of laying it out."""
    age: int = 0
    """The steps that it has served since it was laid out or moved."""
    reviewed_at: int = 0
    """Its age when it was last compared with a new one."""

    @property
    def is_young(self) -> bool:
        return self.age * self.cost.step < YOUNG * self.cost.build

    @property
    def is_due_for_review(self) -> bool:
        return (self.age - self.reviewed_at) * self.cost.step >= REVIEWED_AFTER * self.cost.build


class Wanted(NamedTuple):
    """What a step that was not served needs of the next lattice."""

    needs: Needs
    origin: Array
    """(d,): the origin from which the needs count."""


class Keeper(Method):
    """Takes many steps on one lattice.

    It declines the first step of a run, a very deep goal, and any step for which no lattice pays.

    Parameters
    ----------
    model : Model
    tolerance : float
        The run's. The keeper only uses it to see a surge coming.
    table_size : int
        The most numbers in one table of a trial.
    """

    def __init__(self, model: Model, tolerance: float, table_size: int = TABLE_SIZE) -> None:
        super().__init__(model)
        self._tolerance = tolerance
        self._table_size = table_size
        self._tenure: Tenure | None = None
        self._wanted: Wanted | None = None
        """Set if the next step has already failed on the present lattice."""
        self._length = FIRST_LENGTH
        """How many steps the next trial may have."""
        self._pauses = Pauses()
        self._sought_nodes = 0
        """The size of the last lattice that a step had to itself, which tells what declining would cost."""
        self._last_error = 0.0
        """The pair's difference at the last step that was offered, while surges are watched for."""
        self._surged_at = -1
        """The last step for which the core was widened after a surge. It is not widened twice for one step."""

    def offer(self, request: Request) -> Offer | Declined:
        before = request.before
        if before is None:
            return Declined("there is no density yet to lay a lattice out for")
        if not isinstance(before.belief, KeptBelief):
            self._sought_nodes = before.belief.pair[0].lattice.size
        obstacle = self._obstacle(before.belief, request)
        if obstacle is not None:
            self._wanted = None
            return Declined(obstacle)
        with np.errstate(all="ignore"):
            answer = declining(lambda: self._try_lattices(before, request))
        if isinstance(answer, Declined):
            self._wanted = None
            self._pauses.after_failure()
        return answer

    def _obstacle(self, belief: Belief, request: Request) -> str | None:
        """The reason not even to try, if there is one."""
        if self._pauses.sit_out():
            return "no lattice could be kept at the last try"
        if not fits_plain_floats(request.goal.depth):
            return "the tails are too deep for plain floats"
        if not isinstance(belief, KeptBelief) and any(isinstance(part.pair[0], Corrected) for part in belief.regimes):
            return "a Gaussian times a correction has too few nodes to lay a lattice out for"
        return None

    def _try_lattices(self, before: State, request: Request) -> Offer:
        """Tries the step on one lattice after another, each with what the last one lacked, until one serves."""
        attempt = request.attempt(self.model)
        reserve = LEFT_TO_OTHERS * attempt.work_left
        for _ in range(TRIES):
            began = work_so_far()
            start = self._start(before.belief, request)
            count = max(min(request.most, self._length, self._table_size // start.kept.lattices[0].size), 1)
            trial = Trial(self.model, before, pass_inputs(self.model, start, request.steps, request.first, count))
            offer = self._offer_of(trial, request)
            self._learn_from(trial, count, len(offer.stretch) if offer else 0)
            if offer is not None:
                return offer
            if self._wanted is None or not attempt.affords(reserve + DEARER_TRY * (work_so_far() - began)):
                break
        raise UnsuitedError("no kept lattice served the step")

    def _offer_of(self, trial: Trial, request: Request) -> Offer | None:
        """The steps that the lattice served, up to any surge; None if there are none. It notes what the next needs."""
        lacked = trial.needs([trial.served], to_mend=True) if trial.served < trial.tried else None
        self._wanted = lacked and Wanted(lacked, trial.origin(trial.served))
        if not trial.served:
            return None
        assert request.before is not None
        on_new_nodes = trial.inputs.start is not request.before.belief
        offer = trial.offer(trial.served, request.steps, on_new_nodes)
        if all(moves.light for moves in trial.kept.moves):
            return offer  # only a heavy-tailed kernel carries mass into the graded cells

        errors = pair_errors(offer.record.posteriors.overall)
        row = _first_surge(errors, self._last_error, self._tolerance)
        if row is not None and request.first + row != self._surged_at:
            needs = trial.needs([row], levers=True)
            if needs and _is_worth_widening(trial.kept.needs, needs):
                self._surged_at = request.first + row
                self._wanted = Wanted(needs, trial.origin(row))
                if not row:
                    return None
                offer = trial.offer(row, request.steps, on_new_nodes)
        self._last_error = float(errors[len(offer.stretch) - 1])
        return offer

    def _learn_from(self, trial: Trial, asked: int, offered: int) -> None:
        """Counts the work of a trial, and sets the next one's length by how many `asked` steps were `offered`."""
        tenure = self._tenure
        assert tenure is not None
        count_work(costs.TRIAL + trial.tried * tenure.cost.step)
        self.model.work.steps_redone += trial.tried - offered
        tenure.age += offered
        if offered == asked:
            self._length = max(self._length, LONGER * asked)
        else:
            # The steps after a failure are wasted. That matters once they cost as much as a layout.
            harmless = min(math.ceil(costs.LAYOUT / tenure.cost.step), FIRST_LENGTH)
            self._length = max(self._length // 2, harmless)
        if tenure.age > 1:
            self._pauses.after_success()

    def _start(self, belief: Belief, request: Request) -> KeptBelief:
        """The belief on the lattice to try next: the present one if nothing speaks against it, or else a new one."""
        tenure = self._tenure
        if tenure is None or self._wanted is not None or tenure.kept.goal != request.goal:
            return self._on_better_lattice(belief, request)
        if not (isinstance(belief, KeptBelief) and belief.kept is tenure.kept):
            return self._on_better_lattice(belief, request)
        if not tenure.is_due_for_review:
            return belief

        # The density may have shrunk so far that a new lattice is much cheaper.
        tenure.reviewed_at = tenure.age
        planner = Planner(self.model, belief, request, tenure.kept)
        plan = planner.plan(planner.with_margins(planner.needs))
        if plan is None or plan.cost.step >= FAR_CHEAPER * tenure.cost.step:
            return belief
        return self._adopt(planner, plan, belief) or belief

    def _on_better_lattice(self, belief: Belief, request: Request) -> KeptBelief:
        """The belief on a lattice with what it needs now: the present one moved or grown, or else a fresh one."""
        planner = Planner(self.model, belief, request, self._tenure.kept if self._tenure else None)
        # The present lattice's needs can only be compared with the new ones if both have the same axes.
        tenure = self._tenure if planner.continues else None
        needs = planner.needs
        if tenure and self._wanted:
            origin = belief.origin if isinstance(belief, KeptBelief) else self._wanted.origin
            wanted = self._wanted.needs.shifted(planner.frame.coordinates(origin - planner.origin))
            needs = needs.merged(wanted).within(self.model.space)
        options = [planner.with_margins(needs)]
        if tenure and tenure.is_young:
            options.insert(0, grown(tenure.kept.needs, options[0], failed=self._wanted is not None))

        if tenure and self._may_stay(tenure, planner, needs, belief):
            tenure.age = 0
            tenure.reviewed_at = 0
            moved = carried(belief, tenure.kept, planner.origin)
            if moved is not None:
                return moved
        for option in options:
            plan = planner.plan(option)
            if plan is not None and self._pays(plan, planner, request):
                start = self._adopt(planner, plan, belief)
                if start is None:
                    raise UnsuitedError("the density cannot be carried onto a kept lattice")
                return start
        raise UnsuitedError("a kept lattice would cost more than a lattice for each step")

    def _may_stay(self, tenure: Tenure, planner: Planner, needs: Needs, belief: Belief) -> bool:
        """Whether the present lattice serves as it is, at the planner's origin.

        After a failure it must have moved, and be no longer young. A young one would soon fail again, and grows.
        """
        if tenure.kept.goal != planner.goal or not tenure.kept.needs.covers(needs):
            return False
        has_moved = isinstance(belief, KeptBelief) and not np.array_equal(belief.origin, planner.origin)
        return self._wanted is None or (has_moved and not tenure.is_young)

    def _pays(self, plan: Plan, planner: Planner, request: Request) -> bool:
        """Whether a lattice fits into memory and into a step's allowance, and is cheaper than declining."""
        life = min(request.steps.end - request.first, EXPECTED_LIFE)
        a_step = plan.cost.step + plan.cost.build / life
        cheaper = a_step < planner.sought_cost(self._sought_nodes)
        return plan.cost.entries < MOST_ENTRIES and cheaper and request.attempt(self.model).affords(a_step)

    def _adopt(self, planner: Planner, plan: Plan, belief: Belief) -> KeptBelief | None:
        """Keeps the planned lattice from now on, if the belief can be carried onto it."""
        kept = planner.kept(plan)
        start = carried(belief, kept, planner.origin)
        if start is not None:
            self._tenure = Tenure(kept, plan.cost)
            # A first trial that costs more than the lattice's youth would waste more than a failure could save.
            self._length = min(self._length, max(math.ceil(YOUNG * plan.cost.build / plan.cost.step), 1))
            self.model.work.layouts += 1
            count_work(plan.cost.build)
        return start


def grown(old: Needs, new: Needs, failed: bool) -> Needs:
    """The needs of a young lattice's successor: all of the `old` ones, which may come again, and the `new`.

    If a step has `failed`, each end of the core that moves goes farther still. If none would move, all do.
    """
    merged = old.merged(new)
    if not failed:
        return merged
    moving = (merged.core != old.core) | old.covers(new)
    return merged.widened(for_dimension(GROWTH, len(moving)) * moving * np.diff(merged.core))


def _first_surge(errors: Array, error_before: float, tolerance: float) -> int | None:
    """The first row at which the pair's `errors` (T,) leap up towards the tolerance, or None.

    Mass has then come into the graded cells, where the kernel is not resolved. The controller would mend that too, but
    only by redoing many steps on finer nodes. Widening the core just before that step is far cheaper.
    """
    earlier = np.append(error_before, errors[:-1])
    surges = (errors > SURGE * tolerance) & (errors > LEAP * earlier)
    return int(surges.argmax()) if surges.any() else None


def _is_worth_widening(present: Needs, wanted: Needs) -> bool:
    """Whether the `wanted` core is wider than the `present` one, but not by too much."""
    within_reach = (np.diff(wanted.core) < WIDEST_AFTER_SURGE * np.diff(present.core)).all()
    return bool(within_reach) and not present.covers(wanted)
