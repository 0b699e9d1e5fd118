"""The controller: it takes each step, judges it, and goes back to redo the last ones deeper or finer if it must."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from pointmass._control.accuracy import UNKNOWN
from pointmass._control.cruise import Cruise, Stretch
from pointmass._control.goal import MAX_REACH, SPARE_REACH, Goal, for_dimension
from pointmass._control.model import Model
from pointmass._control.readings import Reading, Readings
from pointmass._control.state import Outcome, State
from pointmass._runtime.compute import Array
from pointmass.errors import ImpossibleMeasurementError

LOOKBACK = 500
MOST_SHARPENING = 3e4

Record = Callable[[Outcome | Stretch], None]


class Controller:
    """Keeps the state of between `lookback` and twice that many steps ago. `k` is the next step."""

    def __init__(self, model: Model, tolerance: float, goal: Goal, lookback: int, k: int = 0) -> None:
        self.model, self.tolerance, self.lookback, self.k = model, tolerance, lookback, k
        self.first_goal = self.goal = goal
        self.state: State | None = None
        self.cruise: Cruise | None = None
        self.saved: list[tuple[State | None, int]] = [(None, k)]
        self.changed_at = k
        # The error that the last sharpening was to mend, and whether sharpening has stopped paying.
        self.sharpened_for: tuple[int, float] = (-1, math.inf)
        self.resigned = False
        # The last step that ran out of nodes, and the accuracy at which one first did.
        self.starved: tuple[int, float] = (-1, 0.0)

    @property
    def budget(self) -> dict[str, int]:
        return {"max_nodes": self.goal.max_nodes, "lookback": self.lookback}

    def allow_cruise(self, levels: Array) -> None:
        """For a caller that takes stretches of summaries, with quantiles at `levels`, in place of single steps."""
        model = self.model
        if type(model) is Model and model.space.ndim == 1 and model.space.plain:
            self.cruise = Cruise(model.likelihood, self.tolerance, levels)

    def run(self, readings: Readings, end: int, record: Record, bar: Any = None) -> None:
        """Goes on to just before step `end`. `record` gets each outcome, again for any step that is redone.

        If a step fails, the controller is left as it was.
        """
        before, reached = (self.state, self.k, self.goal, self.saved), self.k
        try:
            while self.k < end:
                self._save()
                if not (self._cruise(readings, end, record) or self._take(readings[self.k], record)):
                    self.changed_at, self.saved = max(self.changed_at, self.k), self.saved[:1]
                    self.state, self.k = self.saved[0]
                if bar is not None:
                    bar.update(max(self.k - reached, 0))
                reached = max(reached, self.k)
        except BaseException:
            self.state, self.k, self.goal, self.saved = before
            raise

    def alone(self, reading: Reading) -> Outcome:
        """A first step that has no others after it."""
        outcomes: list[Any] = []
        while not self._take(reading, outcomes.append):
            pass
        return outcomes[-1]

    def _save(self) -> None:
        if self.k - self.saved[-1][1] < max(self.lookback, 1):
            return
        self.saved = [*self.saved[-1:] * bool(self.lookback), (self.state, self.k)]
        if (
            self.k > self.changed_at + max(self.lookback, 50)
            and self.state is not None
            and self.goal != self.first_goal
        ):
            accuracy = min(20 * self.goal.accuracy, self.first_goal.accuracy)
            reach = max(self.first_goal.reach, self.goal.reach / 2, float(self.state.pressures.max()))
            sought = max(self.goal.sought // 2, self.state.misfit)
            self.goal, self.resigned = replace(self.goal, accuracy=accuracy, reach=reach, sought=sought), False
            self.changed_at = self.k

    def _cruise(self, readings: Readings, end: int, record: Record) -> bool:
        if self.cruise is None or self.state is None:
            return False
        most = min(end, self.saved[-1][1] + max(self.lookback, 1)) - self.k
        if not (stretch := self.cruise.take(self.state, readings, self.k, most, self.goal)):
            return False
        self.state, self.k = stretch.state, self.k + len(stretch)
        record(stretch)
        return True

    def _take(self, reading: Reading, record: Record) -> bool:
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
        pressure, (starved_at, accuracy) = float(outcome.state.pressures.max()), self.starved
        recent = starved_at >= self.saved[0][1]
        if outcome.cause == "nodes":
            self.starved = (reading.k, accuracy if recent else goal.accuracy)
        if pressure > deepest:
            outcome.error, outcome.cause, outcome.doubt = max(outcome.error, UNKNOWN), "outlier", UNKNOWN
            outcome.state = outcome.state._replace(pressures=0 * outcome.state.pressures)
        elif outcome.cause == "nodes" and outcome.error > self.tolerance and pressure < goal.depth:
            pass  # deeper tails would only take nodes from the peak
        elif pressure > goal.reach + SPARE_REACH:
            self.goal = replace(goal, reach=min(1.5 * pressure + 10, deepest))
            return False
        elif min(outcome.sought, deepest) > max(goal.reach, goal.sought) + SPARE_REACH:
            self.goal = replace(goal, sought=min(1.5 * outcome.sought + 10, deepest))
            return False
        elif excess := self._mendable_excess(outcome):
            self.goal = goal.sharper(min(max(4 * excess, 6.0), 50.0))
            return False
        if outcome.error > self.tolerance and outcome.cause == "rough":
            outcome.cause = "nodes" if recent else "rough" if self.saved[0][0] is None else "lookback"
        self.model.report(self.state, outcome, self.tolerance)
        main, twin = outcome.log_likelihoods[0], outcome.log_likelihoods[-1]
        total, drift, squares = self.state.sums if self.state else (0.0, 0.0, 0.0)
        error = min(abs(main - twin) + abs(outcome.log_likelihood - main) + outcome.doubt + 1e-15 * abs(main), 1e150)
        sums = (total + outcome.log_likelihood, drift + (outcome.log_likelihood - twin), squares + error**2)
        self.state = outcome.state = outcome.state._replace(sums=sums)
        self.k += 1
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
        # Steps that were short of nodes a sharpening ago gain nothing from another.
        starved = self.starved[0] >= self.saved[0][1] and self.goal.accuracy < self.starved[1]
        self.resigned = spent or futile or starved or outcome.cause == "nodes"
        self.sharpened_for = (k, error)
        return 0.0 if self.resigned else error / self.tolerance
