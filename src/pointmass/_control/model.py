"""One general step of a model: the prediction, the measurement, and the estimate of their error."""

import math
from dataclasses import dataclass

import numpy as np

from pointmass._control.accuracy import discrepancy
from pointmass._control.cover import NoMassError
from pointmass._control.goal import MAX_SOUGHT, Attempt, Goal, for_dimension
from pointmass._control.posterior import assimilate
from pointmass._control.priors import Prior
from pointmass._control.readings import Reading
from pointmass._control.state import Outcome, State
from pointmass._control.steps import take_step
from pointmass._control.steps.base import Predicted
from pointmass._numerics.space import Space
from pointmass._runtime.user_functions import RowFunction
from pointmass.density import Density
from pointmass.errors import InputError
from pointmass.grid import Grid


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
        totals: tuple[float, ...]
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
