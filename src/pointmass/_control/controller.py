"""The controller: it takes each step, judges it, and goes back to redo the last ones deeper or finer if it must."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pointmass._control.accuracy import UNKNOWN, discrepancy
from pointmass._control.cover import NoMassError, Strands
from pointmass._control.goal import MAX_REACH, MAX_SOUGHT, Attempt, Goal, for_dimension
from pointmass._control.posterior import assimilate
from pointmass._control.priors import Prior
from pointmass._control.steps import take_step
from pointmass._control.steps.base import Predicted
from pointmass._numerics.space import Space
from pointmass._numerics.transitions import AnyTransition
from pointmass._runtime.compute import Array
from pointmass._runtime.user_functions import RowFunction
from pointmass.density import Density
from pointmass.dynamics import Dynamics
from pointmass.errors import ImpossibleMeasurementError, InputError
from pointmass.grid import Grid

LOOKBACK = 500
# A lattice ends far enough below its reach to stand this much more pressure.
SPARE_REACH = 8.0
MOST_SHARPENING = 3e4


class Reading(NamedTuple):
    """One step's measurement, or None; and how the state got there, which the first reading leaves empty."""

    k: int
    z: Any
    dynamics: Dynamics | None = None
    u: Any = None
    span: tuple[float, float] | None = None

    def transition(self, space: Space) -> AnyTransition | None:
        if self.dynamics is None or (self.span and self.span[0] == self.span[1]):
            return None
        return self.dynamics.transition(space, self.u, self.k - 1, self.span)


class State(NamedTuple):
    strands: Strands
    pressures: Array
    """Running sums of `Assimilated.gains`: how much the mass that was cut off may have gained."""
    misfit: float = 0.0
    """The same of `Assimilated.misfit`."""
    best: float = -math.inf
    substep: float = math.inf
    reported: Density | None = None
    """What the user gets instead, on a grid of their own or from a rule of their choice."""
    sums: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """So far: the log-likelihood, its steps' errors, and their squares."""

    @property
    def log_likelihood_error(self) -> float:
        return max(abs(self.sums[1]), math.sqrt(self.sums[2]))


@dataclass
class Outcome:
    reading: Reading
    goal: Goal
    state: State
    predicted: Predicted
    log_likelihoods: tuple[float, ...]
    error: float
    cause: str
    """Why the error could not be less, if it is above the tolerance: a key of `shortfalls.REMEDIES`."""
    log_likelihood: float
    doubt: float
    sought: float
    """How deep a better mode could lie."""


@dataclass
class Model:
    prior: Density
    space: Space
    likelihood: RowFunction | None
    grid: Grid | None = None

    def advance(self, state: State | None, reading: Reading, goal: Goal) -> Outcome:
        attempt = Attempt(goal, self.grid)
        predicted = self._predict(state, reading, attempt)
        pressures = np.zeros(2 * self.space.ndim + 1) if state is None else state.pressures
        best, misfit, lure = (state.best, state.misfit, 0.0) if state else (-math.inf, 0.0, 0.0)
        if reading.z is None or self.likelihood is None:
            try:
                strands, totals = predicted.settled(final=True), (0.0, 0.0)
            except NoMassError:
                raise self._nothing_left(reading) from None
        else:
            found = assimilate(predicted, self.likelihood, reading.z, reading.k, best, attempt)
            strands, totals, best, gains, _, lure = found
            misfit = min(max(misfit + found.misfit, 0.0), for_dimension(MAX_SOUGHT, self.space.ndim))
            pressures = pressures if state is None else np.maximum(pressures + gains, 0.0)
        if isinstance(predicted, Prior):
            strands = predicted.released(strands)
        error = max(discrepancy(strands[0], strands[-1]), attempt.doubt) if goal.twinned else attempt.doubt
        cause = "endless" if attempt.endless else "nodes" if attempt.starved else "rough"
        return Outcome(
            reading,
            goal,
            State(strands, pressures, misfit, best, predicted.substep),
            predicted,
            totals,
            error,
            cause,
            totals[0],
            attempt.doubt,
            max(misfit, lure),
        )

    def report(self, before: State | None, outcome: Outcome, tolerance: float) -> None:
        """May put another density in the outcome's place, with its error."""

    def _predict(self, state: State | None, reading: Reading, attempt: Attempt) -> Predicted:
        if state is None:
            return Prior(self.prior, self.space, attempt)
        try:
            return take_step(state.strands, reading.transition(self.space), attempt, state.substep)
        except NoMassError:
            raise self._nothing_left(reading) from None
        except InputError as error:
            raise type(error)(f"in the prediction from step {reading.k - 1}: {error}") from None

    @staticmethod
    def _nothing_left(reading: Reading) -> InputError:
        return InputError(f"in the prediction from step {reading.k - 1}: no mass is left; check f and the bounds")


class Controller:
    """Keeps the state of between `lookback` and twice that many steps ago, and the readings since."""

    def __init__(self, model: Model, tolerance: float, goal: Goal, lookback: int) -> None:
        self.model, self.tolerance, self.lookback = model, tolerance, lookback
        self.first_goal = self.goal = goal
        self.state: State | None = None
        self.saved: list[tuple[State | None, list[Reading]]] = [(None, [])]
        self.quiet_steps = 0
        # The error that the last sharpening was to mend, and whether sharpening has stopped paying.
        self.sharpened_for: tuple[int, float] = (-1, math.inf)
        self.resigned = False

    @property
    def budget(self) -> dict[str, int]:
        return {"max_nodes": self.goal.max_nodes, "lookback": self.lookback}

    def push(self, reading: Reading, record: Callable[[Outcome], None]) -> None:
        """Takes one more step. `record` gets its outcome, and before that, those of any steps that were redone."""
        saved = self._moved_on()
        before = (self.state, self.goal, self.saved, list(saved[-1][1]))
        saved[-1][1].append(reading)
        self.saved = saved
        try:
            if not self._take(reading, record):
                while not self._replay(record):
                    pass
        except BaseException:  # a reading that fails leaves the filter as it was
            saved[-1][1].pop()
            self.state, self.goal, self.saved = before[:3]
            raise

    def run(self, readings: Iterable[Reading], record: Callable[[Outcome], None], bar: Any = None) -> None:
        for reading in readings:
            self.push(reading, record)
            if bar is not None:
                bar.update()

    def _moved_on(self) -> list[tuple[State | None, list[Reading]]]:
        self.quiet_steps += 1
        if not self.lookback:
            return [(self.state, [])]
        if len(self.saved[-1][1]) < self.lookback:
            return self.saved
        if self.quiet_steps > self.lookback and self.state is not None:
            accuracy = min(20 * self.goal.accuracy, self.first_goal.accuracy)
            reach = max(self.first_goal.reach, self.goal.reach / 2, float(self.state.pressures.max()))
            sought = max(self.goal.sought / 2, self.state.misfit)
            self.goal, self.resigned = replace(self.goal, accuracy=accuracy, reach=reach, sought=sought), False
        return [self.saved[-1], (self.state, [])]

    def _replay(self, record: Callable[[Outcome], None]) -> bool:
        self.quiet_steps, self.state, redone = 0, self.saved[0][0], []
        for _, readings in self.saved:
            redone.append((self.state, readings))
            if not all(self._take(reading, record) for reading in readings):
                return False
        self.saved = redone
        return True

    def _take(self, reading: Reading, record: Callable[[Outcome], None]) -> bool:
        """False if the goal has changed, so that the saved steps must be redone."""
        goal, deepest = self.goal, for_dimension(MAX_REACH, self.model.space.ndim)
        try:
            outcome = self.model.advance(self.state, reading, goal)
        except ImpossibleMeasurementError:
            # It may be possible only in tails that were cut off.
            if self.state is None or goal.reach >= 300:
                raise
            self.goal = replace(goal, reach=300.0)
            return False
        pressure = float(outcome.state.pressures.max())
        if pressure > deepest:
            outcome.error, outcome.cause, outcome.doubt = max(outcome.error, UNKNOWN), "outlier", UNKNOWN
            outcome.state = outcome.state._replace(pressures=0 * outcome.state.pressures)
        elif pressure > goal.reach + SPARE_REACH:
            self.goal = replace(goal, reach=min(1.5 * pressure + 10, deepest))
            return False
        elif min(outcome.sought, deepest) > max(goal.reach, goal.sought) + SPARE_REACH:
            self.goal = replace(goal, sought=min(1.5 * outcome.sought + 10, deepest))
            return False
        elif excess := self._mendable_excess(outcome):
            self.goal = goal.sharper(min(max(4 * excess, 6.0), 50.0))
            return False
        if outcome.error > self.tolerance and outcome.cause == "rough" and self.saved[0][0] is not None:
            outcome.cause = "lookback"
        self.model.report(self.state, outcome, self.tolerance)
        main, twin = outcome.log_likelihoods[0], outcome.log_likelihoods[-1]
        total, drift, squares = self.state.sums if self.state else (0.0, 0.0, 0.0)
        error = min(abs(main - twin) + abs(outcome.log_likelihood - main) + outcome.doubt + 1e-15 * abs(main), 1e150)
        sums = (total + outcome.log_likelihood, drift + (outcome.log_likelihood - twin), squares + error**2)
        self.state = outcome.state = outcome.state._replace(sums=sums)
        record(outcome)
        return True

    def _mendable_excess(self, outcome: Outcome) -> float:
        """How many times the tolerance the error is, or 0 if it is within it or a sharper goal would not help."""
        main, twin = outcome.log_likelihoods[0], outcome.log_likelihoods[-1]
        error, k = max(outcome.error, (abs(main - twin) - 1e-9 * abs(main)) / 3), outcome.reading.k
        if error <= self.tolerance or self.resigned or outcome.cause == "endless":
            return 0.0
        step, earlier = self.sharpened_for
        spent = self.goal.accuracy < self.first_goal.accuracy / MOST_SHARPENING
        futile = step == k and error > earlier / 1.2 and self.goal.accuracy < self.first_goal.accuracy / 100
        self.resigned = spent or futile or outcome.cause == "nodes"
        self.sharpened_for = (k, error)
        return 0.0 if self.resigned else error / self.tolerance
