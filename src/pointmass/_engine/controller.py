"""The controller: it has each step taken and judged, and then accepts it or goes back with a stricter goal.

It never touches a node. The methods compute (`method.py`), the judge measures (`judge.py`), and the rules for the goal
are pure functions (`decisions.py`). This file only holds the loop round them, with its checkpoints and its budget.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pointmass._engine import decisions
from pointmass._engine.attempt import Cause, Shortfall
from pointmass._engine.beliefs import Evidence, State
from pointmass._engine.budget import Budget
from pointmass._engine.decisions import Effort
from pointmass._engine.goal import Goal
from pointmass._engine.judge import Verdict, judge
from pointmass._engine.likelihood import UnexplainedError
from pointmass._engine.method import Method, Request, first_offer
from pointmass._engine.model import Model
from pointmass._engine.stretch import Offer, Stretch
from pointmass._inputs.steps import Steps
from pointmass._runtime.compute import EPSILON, Array
from pointmass._runtime.user_functions import calls_so_far
from pointmass.density import Density
from pointmass.errors import ImpossibleMeasurementError

# The default of `lookback`.
LOOKBACK = 500
# The goal is relaxed only after this many steps without a change, or `lookback` if that is more.
QUIET_STEPS = 50
# A very deep reach is given up after this many quiet steps.
FIRST_PATIENCE = 20
# Each time that it comes back, it is given up only after this many times as many. Each return redoes up to twice
# `lookback` steps, so a run of outliers must soon stop that.
WARIER = 8
# An error of the log-likelihood is counted as at most this, so that its square is finite.
HUGE = 1e150


class Reported(NamedTuple):
    """What the user gets in place of T steps' own densities, if they chose a grid or a rule."""

    densities: list[Density]
    evidence: Array | None
    """(T,): the log-likelihood of each measurement by those densities, or None if the stretch's own stands."""
    errors: Array
    """(T,): how far they are from the stretch's own, in sd."""
    causes: Array
    """(T,): the `Cause` of each of those errors."""

    def worse_of(self, errors: Array, causes: Array) -> tuple[Array, Array]:
        """For each step, the larger of its own error and the one in `errors` (T,), with the cause that goes with it."""
        return np.maximum(self.errors, errors), np.where(self.errors > errors, self.causes, causes)


class Accepted(NamedTuple):
    """T steps that the controller has accepted."""

    stretch: Stretch
    state: State
    """After the last of them."""
    evidence: Array
    """(T,): the log-likelihood of each measurement, given the earlier ones."""
    errors: Array
    """(T,): the estimated error of each step's means and sds, in sd."""
    causes: Array
    """(T,): the `Cause` why each error is not less."""
    shared_error: float
    """The part of `errors` that both densities of the pair may have."""
    reported: list[Density] | None
    """What the user gets in place of the stretch's densities, if anything."""


class Checkpoint(NamedTuple):
    """A place to go back to: the state before step `k`."""

    state: State | None
    k: int


class Controller:
    """Runs the filter to a tolerance.

    Parameters
    ----------
    model : Model
    methods : sequence of Method
        They are asked in this order for each step.
    tolerance : float
        For every mean and sd, in sd.
    goal : Goal
        The one to start with.
    lookback : int
        The distance between checkpoints. Two are held, so it can go back between this many steps and twice as many.
    budget : Budget
        All tries at a step are charged to it. A step is not redone if that would overdraw any step's allowance.
    k : int
        The number of the first step.

    Attributes
    ----------
    k : int
        The next step to take.
    state : State or None
        The state before that step; None until the first is accepted.
    goal, first_goal : Goal
        The present goal, and the one that it relaxes back to.
    changed_at : int
        The latest step at which the goal changed.
    checkpoints : list of one or two Checkpoint
        Going back always goes to the first, which is the older.
    report : callable or None
        Gives what the user gets in place of an accepted stretch's densities.
    """

    def __init__(
        self,
        model: Model,
        methods: Sequence[Method],
        tolerance: float,
        goal: Goal,
        lookback: int,
        budget: Budget,
        k: int = 0,
    ) -> None:
        self.model = model
        self.methods = methods
        self.tolerance = tolerance
        self.lookback = lookback
        self.budget = budget
        self.k = k
        self.state: State | None = None
        self.goal = goal
        self.first_goal = goal
        self.changed_at = k
        self.checkpoints = [Checkpoint(None, k)]
        self.report: Callable[[Stretch], Reported] | None = None
        self._effort = Effort()
        self._patience = FIRST_PATIENCE

    def run(self, steps: Steps, end: int, on_accepted: Callable[[Accepted], None], bar: Any = None) -> None:
        """Goes on to just before step `end`. If a step raises, the state, step, goal and checkpoints are restored.

        `on_accepted` gets each stretch. It gets a step again if that is redone, and the later one then stands.
        `bar` is told of each step the first time that it is accepted.
        """
        at_start = (self.state, self.k, self.goal, self.checkpoints)
        calls_at_start = calls_so_far()
        farthest = self.k
        try:
            while self.k < end:
                self._set_checkpoint()
                self._calm_down()
                accepted = self._advance(steps, end)
                if accepted is not None:
                    on_accepted(accepted)
                if bar is not None and self.k > farthest:
                    bar.update(self.k - farthest)
                    farthest = self.k
        except BaseException:
            self.state, self.k, self.goal, self.checkpoints = at_start
            raise
        finally:
            self.model.work.calls += calls_so_far() - calls_at_start

    @property
    def oldest(self) -> int:
        """The first step that can still be redone."""
        return self.checkpoints[0].k

    def _advance(self, steps: Steps, end: int) -> Accepted | None:
        """Has the next stretch taken and judged. It returns None if it went back instead of accepting that."""
        next_checkpoint = self.checkpoints[-1].k + max(self.lookback, 1)
        most = min(end, next_checkpoint) - self.k
        request = Request(self.state, steps, self.k, most, self.goal, self.budget.deadline(self.k))
        try:
            offer = first_offer(self.methods, request)
        except ImpossibleMeasurementError as error:
            self.budget.charge(self.k, 1)
            deeper = decisions.for_the_impossible(self.goal)
            if self.state is None or deeper is None or isinstance(error, UnexplainedError):
                raise
            self._go_back(steps, deeper, self.k + 1)
            return None
        verdict = judge(self.model, request, offer.record)
        tried_to = self.k + len(offer.stretch)
        self.budget.charge(self.k, len(offer.stretch))
        if verdict.shortfall.cause == Cause.WORK:
            self.budget.exhaust(self.k)

        worst = decisions.worst_step(verdict, offer.record.evidence[0], self.k)
        decision = decisions.decide(
            verdict, worst, self.goal, self.first_goal, self._effort, self.tolerance, self.oldest
        )
        if decision.goal is not None and not self.budget.affords_redoing(self.oldest, tried_to):
            return self._accept(offer, verdict, Shortfall(max(verdict.shortfall.error, decision.doubt), Cause.WORK))
        self._effort = decision.effort
        if decision.goal is not None:
            self._go_back(steps, decision.goal, tried_to)
            return None
        can_redo_all = self.checkpoints[0].state is None
        cause = decisions.blame(verdict.shortfall.cause, self._effort, self.oldest, can_redo_all)
        return self._accept(offer, verdict, Shortfall(verdict.shortfall.error, cause))

    def _go_back(self, steps: Steps, goal: Goal, tried_to: int) -> None:
        """Returns to the older checkpoint with a new goal. The steps from there to before `tried_to` are lost.

        If the model has changed since those steps, only the present one is redone, and `steps` warns of that.
        """
        checkpoint = self.checkpoints[0] if steps.can_redo(self.oldest) else Checkpoint(self.state, self.k)
        self.model.work.steps_redone += tried_to - checkpoint.k
        self.goal = goal
        self.changed_at = max(self.changed_at, self.k)
        self.checkpoints = [checkpoint]
        self.state = checkpoint.state
        self.k = checkpoint.k

    def _accept(self, offer: Offer, verdict: Verdict, shortfall: Shortfall) -> Accepted:
        """Moves on past the offered steps. `shortfall` is what stays unmended, with the cause that the user is told."""
        stretch = offer.stretch
        evidence = offer.record.evidence[0]
        errors = np.maximum(verdict.errors, shortfall.error)
        causes = np.full(len(stretch), shortfall.cause, np.int8)
        densities = None
        if self.report is not None:
            reported = self.report(stretch)
            densities = reported.densities
            evidence = evidence if reported.evidence is None else reported.evidence
            errors, causes = reported.worse_of(errors, causes)

        so_far = self.state.evidence if self.state else Evidence()
        so_far = _with_steps(so_far, evidence, offer.record.evidence, shortfall.error)
        self.state = State(
            stretch.belief, verdict.tails, stretch.substeps, so_far, densities[-1] if densities else None
        )
        self.k += len(stretch)
        return Accepted(stretch, self.state, evidence, errors, causes, shortfall.error, densities)

    def _set_checkpoint(self) -> None:
        """Sets one every `lookback` steps, and then relaxes a goal that has long been unchanged."""
        if self.k - self.checkpoints[-1].k < max(self.lookback, 1):
            return
        older = [self.checkpoints[-1]] if self.lookback else []
        self.checkpoints = [*older, Checkpoint(self.state, self.k)]
        if self.state is not None and self.k > self.changed_at + max(self.lookback, QUIET_STEPS):
            self.goal = decisions.relaxed(self.goal, self.first_goal, self.state.tails)
            self.changed_at = self.k
            self._effort = self._effort._replace(given_up=False)

    def _calm_down(self) -> None:
        """Gives up a very deep reach early, since it makes every step slow; but ever more warily."""
        if self.state is None or self.k <= self.changed_at + self._patience:
            return
        goal = decisions.calmed(self.goal, self.first_goal, self.state.tails)
        if goal is not None:
            self.goal = goal
            self.changed_at = self.k
            self._patience *= WARIER


def evidence_errors(reported: Array, by_member: Array, shared_error: float) -> tuple[Array, Array]:
    """(T,) each: the signed error of the log-likelihoods that are `reported` for some steps, and a bound on its size.

    `by_member` (members, T) are the pair's log-likelihoods.
    """
    fine = by_member[0]
    coarse = by_member[-1]
    rounding = 4 * EPSILON * np.abs(fine)
    sizes = np.minimum(np.abs(fine - coarse) + np.abs(reported - fine) + shared_error + rounding, HUGE)
    return reported - coarse, sizes


def _with_steps(so_far: Evidence, reported: Array, by_member: Array, shared_error: float) -> Evidence:
    """Adds the log-likelihoods (T,) that are `reported` for some steps."""
    signed, sizes = evidence_errors(reported, by_member, shared_error)
    return Evidence(
        total=so_far.total + float(reported.sum()),
        drift=so_far.drift + float(signed.sum()),
        squares=so_far.squares + float(sizes @ sizes),
    )
