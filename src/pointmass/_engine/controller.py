"""The controller: it accepts each stretch of steps, or changes the goal and has the latest steps redone."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pointmass._engine import decisions
from pointmass._engine.corrected.choice import Corrector
from pointmass._engine.decisions import Effort, Report
from pointmass._engine.errors.moments import UNKNOWN
from pointmass._engine.goal import Goal
from pointmass._engine.keeper import Keeper
from pointmass._engine.planning import can_be_kept
from pointmass._engine.single import Single
from pointmass._engine.stretch import Cause, Evidence, Model, State, Stretch
from pointmass._engine.switching.keeper import SwitchingKeeper
from pointmass._engine.switching.single import SwitchingStep
from pointmass._inputs.steps import Steps
from pointmass._runtime.compute import EPSILON
from pointmass._runtime.user_functions import calls_so_far
from pointmass.errors import ImpossibleMeasurementError

LOOKBACK = 500
# The goal is relaxed only after this many steps without a change, or `lookback` if that is more.
QUIET_STEPS = 50
# A very deep reach is given up after this many quiet steps, and after this many times as many each time that it
# comes back. Each return redoes up to twice `lookback` steps, so a run of outliers must soon stop that.
FIRST_PATIENCE, WARIER = 20, 8
# A step's log-likelihood may err by this many times the tolerance, beyond this share of its size.
EVIDENCE_SLACK, EVIDENCE_ROUNDING = 3.0, 1e-9
# An error is counted as at most this, so that its square is finite.
HUGE = 1e150

Record = Callable[[Stretch], None]


class Checkpoint(NamedTuple):
    """The state before step `k`."""

    state: State | None
    k: int


class Controller:
    """It can go back between `lookback` and twice that many steps. `k` is the next step.

    `report` may put other densities and errors in an accepted stretch. Without a `keeper`, no lattice is kept.
    """

    def __init__(self, model: Model, tolerance: float, goal: Goal, lookback: int, k: int = 0) -> None:
        self.model, self.tolerance, self.lookback, self.k = model, tolerance, lookback, k
        self.first_goal = self.goal = goal
        self.state: State | None = None
        self.keeper: Keeper | None = (SwitchingKeeper if model.regimes else Keeper)(model, tolerance)
        self.corrector = Corrector(model)
        self.report: Record | None = None
        self.checkpoints, self.changed_at, self.effort = [Checkpoint(None, k)], k, Effort()
        self.patience = FIRST_PATIENCE

    def run(self, steps: Steps, end: int, record: Record, bar: Any = None) -> None:
        """Goes on to just before step `end`. `record` gets each stretch, again for any step that is redone.

        If a step fails, the controller is left as it was.
        """
        before, reached, calls = (self.state, self.k, self.goal, self.checkpoints), self.k, calls_so_far()
        try:
            while self.k < end:
                self._set_checkpoint()
                self._calm_down()
                self._advance(steps, end, record)
                if bar is not None:
                    bar.update(max(self.k - reached, 0))
                reached = max(reached, self.k)
        except BaseException:
            self.state, self.k, self.goal, self.checkpoints = before
            raise
        finally:
            self.model.work.calls += calls_so_far() - calls

    def _set_checkpoint(self) -> None:
        if self.k - self.checkpoints[-1].k < max(self.lookback, 1):
            return
        self.checkpoints = [*self.checkpoints[-1:] * bool(self.lookback), Checkpoint(self.state, self.k)]
        if self.state is not None and self.k > self.changed_at + max(self.lookback, QUIET_STEPS):
            self.goal = decisions.relaxed(self.goal, self.first_goal, self.state.tails)
            self.changed_at, self.effort = self.k, self.effort._replace(given_up=False)

    def _calm_down(self) -> None:
        """A reach too deep for a kept lattice makes every step dear, so it is given up early, but ever more warily."""
        if self.state is None or can_be_kept(self.goal.depth) or self.k <= self.changed_at + self.patience:
            return
        if self.keeper and (goal := decisions.calmed(self.goal, self.first_goal, self.state.tails)):
            self.goal, self.changed_at, self.patience = goal, self.k, WARIER * self.patience

    def _advance(self, steps: Steps, end: int, record: Record) -> None:
        try:
            stretch = self._take(steps, end)
        except ImpossibleMeasurementError:
            if self.state is None or (deeper := decisions.for_the_impossible(self.goal)) is None:
                raise
            self._go_back(steps, deeper, 1)
            return
        if goal := self._new_goal(stretch):
            self._go_back(steps, goal, len(stretch))
        else:
            self._accept(stretch)
            record(stretch)

    def _take(self, steps: Steps, end: int) -> Stretch:
        if self.keeper is None:
            return Single(self.model, self.state, steps[self.k], self.goal)
        if not self.model.regimes and (corrected := self.corrector.take(self.state, steps, self.k, self.goal)):
            return corrected
        most = min(end, self.checkpoints[-1].k + max(self.lookback, 1)) - self.k
        stretch: Stretch | None = self.state and self.keeper.take(self.state, steps, self.k, most, self.goal)
        if stretch is None:
            stretch = (SwitchingStep if self.model.regimes else Single)(
                self.model, self.state, steps[self.k], self.goal
            )
            self.keeper.single_nodes = stretch.densities.lattice.size
        stretch.narrowest = np.minimum(stretch.narrowest, self.keeper.narrowest)
        return stretch

    def _new_goal(self, stretch: Stretch) -> Goal | None:
        goal, ndim, report = self.goal, self.model.space.ndim, _worst(stretch)
        if report.cause == Cause.NODES:
            recent = self.effort.out_of_nodes_at >= self.checkpoints[0].k
            then = self.effort.accuracy_then if recent else goal.accuracy
            then = math.inf if report.error > self.tolerance else then  # the steps after it inherit its error
            self.effort = self.effort._replace(out_of_nodes_at=report.k, accuracy_then=then)
        if decisions.is_outlier(float(stretch.gains[-1]), ndim):
            _give_up_on_outlier(stretch)
            self.effort = self.effort._replace(given_up=True)  # the steps after it inherit its error
            return None
        # Out of nodes, deeper tails would only take nodes from the peak.
        if report.cause == Cause.NODES and report.error > self.tolerance and stretch.gains.max() < goal.depth:
            return None
        found = decisions.for_spikes(goal, stretch.narrowest) or decisions.deeper(
            goal, stretch.gains, stretch.far_gains, ndim
        )
        if found or (found := decisions.sharper(goal, report, self.tolerance)) is None:
            return found
        futile = decisions.is_futile(goal, self.first_goal, report, self.effort, self.checkpoints[0].k)
        self.effort = self.effort._replace(last=report, given_up=futile)
        return None if futile else found

    def _go_back(self, steps: Steps, goal: Goal, tried: int) -> None:
        if not steps.can_redo(self.checkpoints[0].k):
            self.checkpoints = [Checkpoint(self.state, self.k)]
        self.model.work.steps_redone += self.k + tried - self.checkpoints[0].k
        self.goal, self.changed_at, self.checkpoints = goal, max(self.changed_at, self.k), self.checkpoints[:1]
        self.state, self.k = self.checkpoints[0]

    def _accept(self, stretch: Stretch) -> None:
        if self.effort.out_of_nodes_at >= self.checkpoints[0].k:
            stretch.causes[stretch.causes == Cause.ROUGH] = Cause.NODES
        elif self.checkpoints[0].state is not None:
            stretch.causes[stretch.causes == Cause.ROUGH] = Cause.LOOKBACK
        fine = stretch.evidence
        if self.report is not None:
            self.report(stretch)
        errors = np.abs(fine - stretch.coarse_evidence) + np.abs(stretch.evidence - fine)
        errors = np.minimum(errors + stretch.shared_error + 4 * EPSILON * np.abs(fine), HUGE)
        total, drift, squares = self.state.evidence if self.state else Evidence()
        drift += float((stretch.evidence - stretch.coarse_evidence).sum())
        evidence = Evidence(total + float(stretch.evidence.sum()), drift, squares + float(errors @ errors))
        self.state = stretch.state = stretch.state._replace(evidence=evidence)
        self.k += len(stretch)


def _worst(stretch: Stretch) -> Report:
    differences = np.abs(stretch.evidence - stretch.coarse_evidence) - EVIDENCE_ROUNDING * np.abs(stretch.evidence)
    errors = np.maximum(stretch.errors, differences / EVIDENCE_SLACK)
    row = int(errors.argmax())
    return Report(stretch.first + row, float(errors[row]), Cause(stretch.causes[row]))


def _give_up_on_outlier(stretch: Stretch) -> None:
    stretch.errors[-1], stretch.causes[-1], stretch.shared_error = (
        max(stretch.errors[-1], UNKNOWN),
        Cause.OUTLIER,
        UNKNOWN,
    )
    stretch.state = stretch.state.without_gains()
