"""The goal, and the controller's decisions on it."""

import math
from dataclasses import replace

import numpy as np
import pytest

from pointmass._engine import decisions
from pointmass._engine.attempt import Cause
from pointmass._engine.decisions import Effort, WorstStep
from pointmass._engine.errors.tails import TailSums
from pointmass._engine.goal import Goal
from pointmass._engine.judge import is_outlier
from pointmass._numerics.lattice import THINNING

GOAL, NONE = Goal.first(1e-3, 1), np.zeros(3)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-6, 1e-9])
def test_a_gaussian_at_the_goals_stride_and_depth_is_accurate_on_the_coarse_lattice(tolerance):
    goal = Goal.first(tolerance, 4)
    spacing = goal.stride * THINNING
    for shift in np.linspace(0, 1, 7):
        x = (np.arange(-60, 60) + shift) * spacing
        masses = np.where(x**2 / 2 < goal.depth, np.exp(-(x**2) / 2), 0.0)
        assert abs(masses @ x**2 / masses.sum() - 1) < tolerance / 2


def test_the_reach_deepens_only_for_a_gain_beyond_what_is_spare():
    assert decisions.deeper(GOAL, np.array([0, GOAL.reach + 7.9, 1]), NONE, 1) is None
    deeper = decisions.deeper(GOAL, np.array([0, 40.0, 900]), NONE, 1)
    # Gains after the first are those of a density that is already wrong.
    assert 40 < deeper.reach < 900
    assert decisions.deeper(deeper, np.array([40.0]), NONE, 1) is None


def test_a_far_gain_deepens_the_lattice_but_not_the_reach():
    deeper = decisions.deeper(GOAL, NONE, np.array([50.0]), 1)
    assert deeper.reach == GOAL.reach
    assert deeper.depth > GOAL.depth + 45


@pytest.mark.parametrize("ndim", [1, 2, 3, 4, 6])
def test_any_gain_that_is_no_outlier_can_be_reached(ndim):
    goal = Goal.first(1e-3, ndim)
    for gain in np.geomspace(20, 1e6, 30):
        deeper = decisions.deeper(goal, np.array([gain]), NONE, ndim)
        assert is_outlier(gain, ndim) == (deeper.reach < gain)


def test_the_impossible_is_tried_once():
    assert decisions.for_the_impossible(decisions.for_the_impossible(GOAL)) is None


def test_only_a_much_narrower_spike_changes_the_goal():
    assert decisions.for_spikes(GOAL, np.full(2, np.inf)) is None
    goal = decisions.for_spikes(GOAL, np.array([0.1, np.inf]))
    assert decisions.for_spikes(goal, np.array([0.07, np.inf])) is None
    assert decisions.for_spikes(goal, np.array([0.2, 3.0])).narrowest == (0.1, 3.0)


def test_sharpening_grows_with_the_error_within_limits():
    def factor(error, cause=Cause.ROUGH):
        goal = decisions.sharper(GOAL, WorstStep(0, error, cause), 1e-3)
        return goal and GOAL.accuracy / goal.accuracy

    assert factor(1e-3) is None
    assert factor(1.0, Cause.NO_VARIANCE) is None
    assert 2 < factor(1.01e-3) < factor(5e-3) < factor(1.0) == factor(1e6)


def test_sharpening_is_given_up_when_it_cannot_help():
    def futile(factor, report, **effort):
        return decisions.is_futile(GOAL.sharper(factor), GOAL, report, Effort(**effort), oldest=5)

    report = WorstStep(7, 0.01, Cause.ROUGH)
    assert not futile(10, report, last=report)
    assert futile(1000, report, last=report)
    assert not futile(1000, report, last=WorstStep(7, 0.1, Cause.ROUGH))
    assert not futile(1000, report, last=WorstStep(6, 0.01, Cause.ROUGH))
    assert futile(1e6, report)
    assert futile(1, WorstStep(7, 0.01, Cause.NODES))
    assert futile(10, report, out_of_nodes_at=6, accuracy_then=GOAL.accuracy)
    assert not futile(10, report, out_of_nodes_at=4, accuracy_then=GOAL.accuracy)


def test_relaxing_returns_to_the_first_goal_unless_the_tails_still_gain():
    calm = tense = replace(GOAL.sharper(1e4), reach=400.0, far_reach=90.0)
    for _ in range(10):
        calm = decisions.relaxed(calm, GOAL, [TailSums.none(1)])
        tense = decisions.relaxed(tense, GOAL, [TailSums(np.array([0, 150.0, 0]), 30.0, -math.inf)])
    assert calm == GOAL
    assert (tense.reach, tense.far_reach) == (150, 30)
