"""The controller's decisions, as pure functions from the goal and a verdict to a new goal, or to None for no change.

A new goal means that the latest steps are redone. So each change is large enough that it is seldom needed twice.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pointmass._engine.attempt import Cause
from pointmass._engine.errors.moments import UNKNOWN
from pointmass._engine.errors.tails import TailSums
from pointmass._engine.goal import MAX_REACH, SPARE_REACH, Goal, for_dimension
from pointmass._engine.judge import Verdict
from pointmass._engine.operators.base import fits_plain_floats
from pointmass._runtime.compute import Array

# A step's log-likelihood may err by this many times the tolerance.
EVIDENCE_SLACK = 3.0
# Beyond that, it may err by this share of its size, which is rounding.
EVIDENCE_ROUNDING = 1e-9
# A new reach is this many times the gain that was seen, since the gain may go on growing.
DEEPENING = 1.5
# It is this much more still, so that a small gain does not lead to many small changes.
DEEPER_BY = 10.0
# A measurement that seems impossible may be possible in tails that were cut off. It is tried once with this reach.
REACH_FOR_THE_IMPOSSIBLE = 300.0
# The accuracy is divided by this many times the excess over the tolerance, within the two limits. An error that was
# too large is seldom in proportion to the accuracy, or it would have been small enough.
SHARPENING = 3.0
LEAST_SHARPENING = 4.0
MOST_SHARPENING = 50.0
# The coarse density also differs by ending earlier, so each sharpening adds this much reach.
REACH_WITH_SHARPENING = 2.0
# Sharpening is given up at this factor in all.
SHARPEST = 3e4
# From this factor on it is also given up if it cuts the error by less than the second.
WELL_TRIED = 100.0
PROGRESS = 1.2
# A spike counts as narrower than the known ones if it is by this factor, since scans measure in steps of 1.5.
NARROWER = 2.0
# After many quiet steps, the accuracy is relaxed by this factor and the reaches halve.
RELAXING = 20.0


class WorstStep(NamedTuple):
    """The step of a stretch that has the largest error."""

    k: int
    error: float
    cause: Cause


class Effort(NamedTuple):
    """What sharpening has achieved so far."""

    last: WorstStep = WorstStep(-1, math.inf, Cause.ROUGH)
    """The step that led to the last sharpening."""
    given_up: bool = False
    """Whether sharpening has stopped, because the later steps inherit an error that it cannot mend."""
    out_of_nodes_at: int = -1
    """The last step that was out of nodes."""
    accuracy_then: float = 0.0
    """The accuracy at which the first of the recent ones was; infinite if one of them missed the tolerance."""


class Decision(NamedTuple):
    goal: Goal | None
    """With which to redo the latest steps, or None to accept the stretch."""
    effort: Effort
    doubt: float = 0.0
    """The error that the stretch may have beyond the verdict's, if it is accepted in spite of a new goal."""


def weighed_errors(verdict: Verdict, evidence: Array) -> Array:
    """(T,): what must be within the tolerance at each step. An error in its log-likelihood `evidence` counts too."""
    beyond_rounding = np.abs(verdict.evidence_errors) - EVIDENCE_ROUNDING * np.abs(evidence)
    return np.maximum(verdict.errors, beyond_rounding / EVIDENCE_SLACK)


def tails_held(goal: Goal, gains: Array, far_gains: Array) -> tuple[Array, Array]:
    """(T,) each: whether the `gains` and the `far_gains` are within what the lattices had to spare."""
    return ~(gains > goal.reach + SPARE_REACH), ~(far_gains > max(goal.reach, goal.far_reach) + SPARE_REACH)


def worst_step(verdict: Verdict, evidence: Array, first: int) -> WorstStep:
    """Among the steps from `first` on, by their `weighed_errors`."""
    errors = weighed_errors(verdict, evidence)
    row = int(errors.argmax())
    return WorstStep(first + row, float(errors[row]), verdict.shortfall.cause)


def decide(
    verdict: Verdict, worst: WorstStep, goal: Goal, first: Goal, effort: Effort, tolerance: float, oldest: int
) -> Decision:
    """Whether a stretch stands. `first` is the goal that the run began with, and `oldest` the first step to redo."""
    if worst.cause == Cause.OUTLIER:
        return Decision(None, effort._replace(given_up=True))
    if worst.cause == Cause.NODES:
        effort = _out_of_nodes(effort, worst, goal, tolerance, oldest)
        # Deeper tails would only take nodes from the peak.
        if worst.error > tolerance and verdict.gains.max() < goal.depth:
            return Decision(None, effort)

    ndim = verdict.narrowest.size
    wider = for_spikes(goal, verdict.narrowest) or deeper(goal, verdict.gains, verdict.far_gains, ndim)
    if wider is not None:
        return Decision(wider, effort, UNKNOWN)  # the pair cannot show what both densities have missed

    finer = sharper(goal, worst, tolerance)
    if finer is None:
        return Decision(None, effort)
    futile = is_futile(goal, first, worst, effort, oldest)
    return Decision(None if futile else finer, effort._replace(last=worst, given_up=futile))


def _out_of_nodes(effort: Effort, worst: WorstStep, goal: Goal, tolerance: float, oldest: int) -> Effort:
    """Notes that the `worst` step was out of nodes."""
    if worst.error > tolerance:
        accuracy = math.inf  # the steps after it inherit its error, whatever their goal
    elif effort.out_of_nodes_at >= oldest:
        accuracy = effort.accuracy_then
    else:
        accuracy = goal.accuracy
    return effort._replace(out_of_nodes_at=worst.k, accuracy_then=accuracy)


def blame(cause: Cause, effort: Effort, oldest: int, can_redo_all: bool) -> Cause:
    """The cause to tell the user for an accepted stretch. One with no cause of its own has inherited its error."""
    if cause != Cause.ROUGH:
        return cause
    if effort.out_of_nodes_at >= oldest:
        return Cause.NODES
    return Cause.ROUGH if can_redo_all else Cause.LOOKBACK


def deeper(goal: Goal, gains: Array, far_gains: Array, ndim: int) -> Goal | None:
    """If at some step the tails that were cut off may have gained more than the lattices had to spare.

    Only the first such gain counts, since the later ones are those of a density that is already wrong.
    """
    deepest = for_dimension(MAX_REACH, ndim)
    far_gains = np.minimum(far_gains, deepest)
    held, far_held = tails_held(goal, gains, far_gains)
    beyond = gains[~held]
    if beyond.size:
        return replace(goal, reach=min(DEEPENING * float(beyond[0]) + DEEPER_BY, deepest))
    beyond = far_gains[~far_held]
    if beyond.size:
        return replace(goal, far_reach=min(DEEPENING * float(beyond[0]) + DEEPER_BY, deepest))
    return None


def for_the_impossible(goal: Goal) -> Goal | None:
    """If a measurement seemed impossible, and deep tails have not been tried yet."""
    return replace(goal, reach=REACH_FOR_THE_IMPOSSIBLE) if goal.reach < REACH_FOR_THE_IMPOSSIBLE else None


def for_spikes(goal: Goal, narrowest: Array) -> Goal | None:
    """If a spike was seen that the earlier steps' nodes could have missed."""
    known = np.full(narrowest.size, np.inf) if goal.narrowest is None else np.array(goal.narrowest)
    if not (NARROWER * narrowest < known).any():
        return None
    return replace(goal, narrowest=tuple(np.minimum(known, narrowest).tolist()))


def sharper(goal: Goal, worst: WorstStep, tolerance: float) -> Goal | None:
    """If the error is above the tolerance, and is one that finer nodes can mend."""
    if worst.error <= tolerance or worst.cause == Cause.NO_VARIANCE:
        return None
    factor = min(max(SHARPENING * worst.error / tolerance, LEAST_SHARPENING), MOST_SHARPENING)
    return replace(goal.sharper(factor), reach=goal.reach + REACH_WITH_SHARPENING)


def for_another_pass(goal: Goal, reach: float) -> Goal:
    """The smoother cannot tell which it lacked, so it gets finer nodes and more than the deepest `reach` so far."""
    return replace(goal.sharper(RELAXING), reach=DEEPENING * reach + DEEPER_BY)


def is_futile(goal: Goal, first: Goal, worst: WorstStep, effort: Effort, oldest: int) -> bool:
    """Whether another sharpening would not help. `oldest` is the first step that can be redone."""
    so_far = first.accuracy / goal.accuracy
    stalled = effort.last.k == worst.k and worst.error > effort.last.error / PROGRESS and so_far > WELL_TRIED
    # Steps that were out of nodes a sharpening ago gain nothing from another.
    was_out_of_nodes = effort.out_of_nodes_at >= oldest and goal.accuracy < effort.accuracy_then
    return effort.given_up or so_far > SHARPEST or stalled or worst.cause == Cause.NODES or was_out_of_nodes


def calmed(goal: Goal, first: Goal, tails: Sequence[TailSums]) -> Goal | None:
    """Straight back to the first reach, if the present one is too deep to keep a lattice and no gain is left."""
    if fits_plain_floats(goal.depth):
        return None
    highest = TailSums.highest(tails)
    if max(highest.most_gained, highest.misfit) > first.reach + SPARE_REACH / 2:
        return None
    return replace(goal, reach=first.reach, far_reach=first.far_reach)


def relaxed(goal: Goal, first: Goal, tails: Sequence[TailSums]) -> Goal:
    """A step back towards the first goal, as far as the gains of each regime's `tails` allow."""
    highest = TailSums.highest(tails)
    return replace(
        goal,
        accuracy=min(RELAXING * goal.accuracy, first.accuracy),
        reach=max(first.reach, goal.reach / 2, min(highest.most_gained, goal.reach)),
        far_reach=max(goal.far_reach // 2, min(highest.misfit, goal.far_reach)),
    )
