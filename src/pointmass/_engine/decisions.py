"""The controller's decisions, as pure functions from the goal and a report to a new goal, or to None for no change.

A new goal means that the latest steps are redone. So each change is large enough that it is seldom needed twice.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pointmass._engine.errors.tails import TailSums
from pointmass._engine.goal import MAX_REACH, SPARE_REACH, Goal, for_dimension
from pointmass._engine.stretch import Cause
from pointmass._runtime.compute import Array

# A new reach is this many times the gain that was seen, and this much more, since the gain may go on growing.
DEEPENING, DEEPER_BY = 1.5, 10.0
# A measurement that seems impossible may be possible in tails that were cut off. It is tried once with this reach.
REACH_FOR_THE_IMPOSSIBLE = 300.0
# The accuracy is divided by this many times the excess over the tolerance, within these limits. An error that was
# too large is seldom in proportion to the accuracy, or it would have been small enough.
SHARPENING, LEAST_SHARPENING, MOST_SHARPENING = 3.0, 4.0, 50.0
# The coarse density also differs by ending earlier, so each sharpening adds this much reach.
REACH_WITH_SHARPENING = 2.0
# Sharpening is given up at this factor in all; or from this factor on, if it cuts the error by less than this one.
SHARPEST, WELL_TRIED, PROGRESS = 3e4, 100.0, 1.2
# A spike counts as narrower than the known ones if it is by this factor, since scans measure in steps of 1.5.
NARROWER = 2.0
# After a quiet stretch, the accuracy is relaxed by this factor and the reaches halve.
RELAXING = 20.0


class Report(NamedTuple):
    """On the worst step of a stretch."""

    k: int
    error: float
    cause: Cause


class Effort(NamedTuple):
    """What sharpening has achieved so far."""

    last: Report = Report(-1, math.inf, Cause.ROUGH)
    """The report that led to the last sharpening."""
    given_up: bool = False
    out_of_nodes_at: int = -1
    """The last step that was out of nodes."""
    accuracy_then: float = 0.0
    """The accuracy at which the first of the recent ones was; infinite if one of them missed the tolerance."""


def is_outlier(gain: float, ndim: int) -> bool:
    """Whether the data went beyond the deepest tail that a lattice can hold."""
    return gain > for_dimension(MAX_REACH, ndim)


def deeper(goal: Goal, gains: Array, far_gains: Array, ndim: int) -> Goal | None:
    """If at some step the tails that were cut off may have gained more than the lattices had to spare."""
    deepest = for_dimension(MAX_REACH, ndim)
    if (beyond := gains[gains > goal.reach + SPARE_REACH]).size:
        return replace(goal, reach=min(DEEPENING * float(beyond[0]) + DEEPER_BY, deepest))
    far_gains = np.minimum(far_gains, deepest)
    if (beyond := far_gains[far_gains > max(goal.reach, goal.far_reach) + SPARE_REACH]).size:
        return replace(goal, far_reach=min(DEEPENING * float(beyond[0]) + DEEPER_BY, deepest))
    return None


def for_the_impossible(goal: Goal) -> Goal | None:
    return replace(goal, reach=REACH_FOR_THE_IMPOSSIBLE) if goal.reach < REACH_FOR_THE_IMPOSSIBLE else None


def for_spikes(goal: Goal, narrowest: Array) -> Goal | None:
    """If a spike was seen that the earlier steps' nodes could have missed."""
    known = np.full(narrowest.size, np.inf) if goal.narrowest is None else np.array(goal.narrowest)
    if not (NARROWER * narrowest < known).any():
        return None
    return replace(goal, narrowest=tuple(np.minimum(known, narrowest).tolist()))


def sharper(goal: Goal, report: Report, tolerance: float) -> Goal | None:
    """If the error is above the tolerance, and is one that finer nodes can mend."""
    if report.error <= tolerance or report.cause == Cause.NO_VARIANCE:
        return None
    factor = min(max(SHARPENING * report.error / tolerance, LEAST_SHARPENING), MOST_SHARPENING)
    return replace(goal.sharper(factor), reach=goal.reach + REACH_WITH_SHARPENING)


def for_another_pass(goal: Goal, reach: float) -> Goal:
    """The smoother cannot tell which it lacked, so it gets finer nodes and more than the deepest `reach` so far."""
    return replace(goal.sharper(RELAXING), reach=DEEPENING * reach + DEEPER_BY)


def is_futile(goal: Goal, first: Goal, report: Report, effort: Effort, oldest: int) -> bool:
    """Whether another sharpening would not help. `oldest` is the first step that can be redone."""
    so_far = first.accuracy / goal.accuracy
    stalled = effort.last.k == report.k and report.error > effort.last.error / PROGRESS and so_far > WELL_TRIED
    # Steps that were out of nodes a sharpening ago gain nothing from another.
    out_of_nodes = report.cause == Cause.NODES or (
        effort.out_of_nodes_at >= oldest and goal.accuracy < effort.accuracy_then
    )
    return effort.given_up or so_far > SHARPEST or stalled or out_of_nodes


def calmed(goal: Goal, first: Goal, tails: TailSums) -> Goal | None:
    """Straight back to the first reach, if a surprise has passed and left no gain."""
    if max(float(tails.gains.max()), tails.misfit) > first.reach + SPARE_REACH / 2:
        return None
    return replace(goal, reach=first.reach, far_reach=first.far_reach)


def relaxed(goal: Goal, first: Goal, tails: TailSums) -> Goal:
    """A step back towards the first goal, as far as the tails' gains allow."""
    return replace(
        goal,
        accuracy=min(RELAXING * goal.accuracy, first.accuracy),
        reach=max(first.reach, goal.reach / 2, min(float(tails.gains.max()), goal.reach)),
        far_reach=max(goal.far_reach // 2, min(tails.misfit, goal.far_reach)),
    )
