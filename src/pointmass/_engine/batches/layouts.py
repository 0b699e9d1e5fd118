"""The lattice that a batch shares: laying it out from one series, and again from what the others show."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pointmass._engine import costs
from pointmass._engine.batches.trying import Batch, Layout, Outcome
from pointmass._engine.beliefs import Belief, State
from pointmass._engine.errors.tails import TailSums
from pointmass._engine.goal import Goal, UnsuitedError
from pointmass._engine.keeper import MOST_ENTRIES, grown
from pointmass._engine.lattices.needs import Needs
from pointmass._engine.method import Request, first_offer
from pointmass._engine.methods import most_general
from pointmass._engine.operators.base import fits_plain_floats
from pointmass._engine.planning import Plan, Planner
from pointmass._inputs.chains import Chain
from pointmass._numerics.corrected import Corrected
from pointmass._runtime.tally import UNITS_A_SECOND, work_so_far

# The pilot takes at most this many steps. A vague prior or a known start has been forgotten by then.
PILOT_STEPS = 3
# It stops once a kept lattice has at most this many times the nodes of its own.
SETTLED = 3.5
# A lattice is laid out for all but this share of the series that failed, so that a few strange ones do not shape it.
LEFT_OUT = 0.03
# A lattice that is laid out for densities that have been seen has this share of their core as a margin at each end.
SLIM_MARGIN = 0.06
# A step in a batch may take at most this many times the work that it takes on the lattice of a single series.
DEAREST = 12.0
# Its cost is taken as at least this much, for what a single series spends on its first step and its layouts.
LEAST_ALONE = 30.0


class Pilot(NamedTuple):
    """One series' density after its first steps, from which lattices are planned for a whole batch."""

    batch: Batch
    place: int
    """Of that series in the batch."""
    belief: Belief
    alone: float
    """The work of a step on a lattice for this density alone."""

    def planner(self, goal: Goal) -> Planner:
        steps = self.batch.steps
        request = Request(None, steps, steps.most_demanding, 1, goal, math.inf)
        return Planner(self.batch.model, self.belief, request, None)


def pilot_for(batch: Batch, goal: Goal, max_work: float) -> Pilot:
    """Takes the first steps of a typical series of the batch, until a kept lattice would pay for it."""
    place = _typical(batch.steps.chain)
    member = batch.members[place]
    steps = member.steps
    method = most_general(member.model)
    tails = (TailSums.none(steps.space.ndim),) * len(member.model.regimes)
    state = None
    for k in range(steps.first, min(steps.first + PILOT_STEPS, steps.end)):
        request = Request(state, steps, k, 1, replace(goal, paired=False), work_so_far() + max_work * UNITS_A_SECOND)
        stretch = first_offer([method], request).stretch
        state = State(stretch.belief, tails, stretch.substeps)
        if any(isinstance(regime.pair[0], Corrected) for regime in stretch.belief.regimes):
            break
        pilot = Pilot(batch, place, stretch.belief, 0.0)
        nodes = stretch.densities.lattice.size
        plan, sought = _for_pilot(pilot, goal, nodes)
        is_last = k + 1 == min(steps.first + PILOT_STEPS, steps.end)
        if plan is not None and plan.cost.step < sought and (is_last or plan.lattice.size < SETTLED * nodes):
            # A series that goes alone is run for its densities.
            alone = _for_pilot(pilot, replace(goal, likelihood_only=False), nodes)[0] if goal.likelihood_only else plan
            return pilot._replace(alone=max(sought if alone is None else min(alone.cost.step, sought), LEAST_ALONE))
    raise UnsuitedError("no kept lattice pays for a typical series")


def _for_pilot(pilot: Pilot, goal: Goal, nodes: int) -> tuple[Plan | None, float]:
    """The lattice that the pilot would keep by itself, and the work of a step that seeks one with so many `nodes`."""
    planner = pilot.planner(goal)
    return planner.plan(planner.with_margins(planner.needs)), planner.sought_cost(nodes)


def _typical(chain: Chain) -> int:
    """Among the series with several steps, the one whose first measurements are the median."""
    candidates = np.flatnonzero(chain.lengths > 1)
    if not candidates.size:
        raise UnsuitedError("no series has a second step")
    rows = chain.firsts[candidates]
    sizes = (chain.z[rows] + chain.z[rows + 1]).reshape(rows.size, -1).sum(axis=1)
    # Sorting puts NaN last, so a series that begins with a gap is taken only if all do.
    middle = max(int(np.count_nonzero(sizes == sizes)) - 1, 0) // 2
    return int(candidates[np.argsort(sizes, kind="stable")[middle]])


def first_layout(pilot: Pilot, batch: Batch, goal: Goal) -> Layout | None:
    """A lattice for the pilot's density with the usual margins, and for the priors of `batch`."""
    planner = pilot.planner(goal)
    return _laid_out(pilot, planner, batch, planner.with_margins(planner.needs), None)


def mended(pilot: Pilot, outcome: Outcome) -> Layout | None:
    """A lattice with what the series that failed have lacked, or None if there is none that pays."""
    layout = outcome.layout
    goal = outcome.stricter_goal(LEFT_OUT) or layout.kept.goal
    wanted = outcome.needs(LEFT_OUT, of_failures=True)
    if (wanted is None and goal == layout.kept.goal) or not fits_plain_floats(goal.depth):
        return None
    planner = pilot.planner(goal)
    if not layout.is_like(planner):
        return _laid_out(pilot, planner, outcome.batch, planner.with_margins(planner.needs), None)
    needs = layout.kept.needs
    if goal != layout.kept.goal:
        needs = _for_goal(needs, layout.kept.goal, goal)
    if wanted is not None:
        needs = grown(needs, wanted.within(planner.space), failed=True)
    return _laid_out(pilot, planner, outcome.batch, needs, layout)


def slimmer(pilot: Pilot, outcome: Outcome) -> Layout | None:
    """A lattice for just the densities that the series of `outcome` had, or None if none can be laid out."""
    layout = outcome.layout
    needs = outcome.needs(0.0, of_failures=False)
    planner = pilot.planner(layout.kept.goal)
    if needs is None or not layout.is_like(planner):
        return None
    return _laid_out(pilot, planner, outcome.batch, needs.widened(SLIM_MARGIN * np.diff(needs.core)), layout)


def _for_goal(needs: Needs, old: Goal, new: Goal) -> Needs:
    """What the same densities need for a stricter goal, if they are about Gaussian."""
    deeper = math.sqrt(new.depth / old.depth) - 1
    tails = np.abs(needs.span - needs.core).max(axis=1, keepdims=True)
    finer = min(new.stride / old.stride, (new.accuracy / old.accuracy) ** (1 / 7))
    span = needs.span + 2 * deeper * tails * np.array([-1, 1])
    return Needs(span, needs.core, needs.spacing * finer)


def _laid_out(pilot: Pilot, planner: Planner, batch: Batch, needs: Needs, earlier: Layout | None) -> Layout | None:
    """The lattice for `needs`, which count from the origins of the `earlier` one if there is one."""
    goal = planner.goal
    anchor = earlier.anchor if earlier else None
    if earlier is None and planner.travels:
        means = pilot.batch.beginnings.means
        anchor = planner.origin - means[pilot.place % len(means)]
    if goal.narrowest is not None:
        needs = needs._replace(spacing=np.minimum(needs.spacing, planner.needs.spacing))
    one_mode = all(regime.likelihood is None or regime.likelihood.is_concave for regime in batch.model.regimes)
    plan = planner.plan(needs, batch.beginnings.demands(planner.frame, anchor, goal, one_mode=one_mode))
    if plan is None or plan.cost.entries > MOST_ENTRIES or plan.cost.step > DEAREST * pilot.alone:
        return None
    return Layout(planner.kept(plan), plan.cost, anchor)


def work_of(layout: Layout, rows: int) -> float:
    """Of a try at so many rows."""
    return costs.TRIAL + rows * layout.cost.step
