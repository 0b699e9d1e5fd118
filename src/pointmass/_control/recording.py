"""Writing each step's outcome into the arrays that the user gets."""

from typing import Any

import numpy as np

from pointmass._control.checking import expectations
from pointmass._control.controller import Controller
from pointmass._control.cover import Strands
from pointmass._control.cruise import Stretch
from pointmass._control.export import exported
from pointmass._control.readings import Series
from pointmass._control.shortfalls import CAUSES, warn_of
from pointmass._control.state import Outcome
from pointmass._numerics import lane
from pointmass._numerics.summaries import mode, quantiles
from pointmass._runtime.clock import Clock
from pointmass._runtime.compute import Array
from pointmass.density import Density, as_levels
from pointmass.errors import InputError
from pointmass.estimates import Estimates
from pointmass.likelihoods import Measurement


class Recorder:
    """Row 0 is step `first`. With a `sensor`, its measurements are predicted too."""

    def __init__(
        self, controller: Controller, steps: int, first: int, levels: Any, keep_densities: bool, sensor: Any = None
    ) -> None:
        if sensor is not None and not isinstance(sensor, Measurement):
            raise InputError("only a Measurement(h, noise) can be predicted and checked, not any log_likelihood")
        self.controller, self.first, self.sensor, prior = controller, first, sensor, controller.model.prior
        self.estimates = Estimates.empty(prior, steps, as_levels(levels), keep_densities)
        if keep_densities:
            self.estimates.densities = [prior] * steps
        self.causes = np.zeros(steps, np.int8)
        if not keep_densities and sensor is None:
            controller.allow_cruise(self.estimates.levels)

    def __call__(self, outcome: Outcome | Stretch) -> None:
        if (row := outcome.first - self.first) < 0:
            return
        if isinstance(outcome, Stretch):
            self.write_many(row, outcome.summaries)
            self.estimates.log_likelihoods[row : row + len(outcome)] = outcome.summaries[:, lane.EVIDENCE]
            return
        self.write(row, outcome.state.strands, outcome.state.reported, outcome.error, outcome.cause)
        self.estimates.log_likelihoods[row] = outcome.log_likelihood
        if self.sensor is not None:
            self.check(row, outcome)

    def write(self, row: int, strands: Strands, reported: Density | None, error: float, cause: str) -> None:
        estimates, main = self.estimates, strands[0]
        estimates.errors[row], self.causes[row] = error, CAUSES.index(cause)
        if reported is not None:
            estimates.record(row, reported, estimates.log_likelihoods[row])
            return
        estimates.means[row], estimates.covs[row] = main.moments
        estimates.modes[row], estimates.quantiles[row] = mode(main), quantiles(main, estimates.levels)
        if estimates.densities is not None:
            estimates.densities[row] = exported(strands, self.controller.model.prior.grid.shape, whole=False)

    def write_many(self, row: int, summaries: Array) -> None:
        estimates, rows = self.estimates, slice(row, row + len(summaries))
        estimates.means[rows, 0], estimates.covs[rows, 0, 0] = summaries[:, lane.MEAN], summaries[:, lane.VARIANCE]
        estimates.modes[rows, 0], estimates.quantiles[rows, :, 0] = (
            summaries[:, lane.MODE],
            summaries[:, lane.QUANTILES :],
        )
        estimates.errors[rows], self.causes[rows] = summaries[:, lane.ERROR], CAUSES.index("rough")

    def check(self, row: int, outcome: Outcome) -> None:
        estimates, reading = self.estimates, outcome.reading
        assert self.sensor is not None
        before = outcome.state.strands if reading.z is None else outcome.predicted.settled()
        found = expectations(before[0], self.sensor, reading.z, reading.k, estimates.levels)
        for name, part in zip(("predicted", "predicted_quantiles", "residuals"), found, strict=True):
            if getattr(estimates, name) is None:
                setattr(estimates, name, np.zeros((len(estimates.means), *part.shape)))
            getattr(estimates, name)[row] = part

    def finish(self, series: Series, index: Any) -> Estimates:
        estimates, controller, state = self.estimates, self.controller, self.controller.state
        assert state is not None
        space = controller.model.space
        estimates.last = state.reported or exported(state.strands, controller.model.prior.grid.shape)
        estimates.last._formula = state.strands
        if series.stamps is not None:
            estimates.last._clock = Clock(series.origin, series.stamps[-1])
        estimates.log_likelihood_error, estimates.index = state.log_likelihood_error, index
        estimates.periods = space.periods if space.has_periods else None
        warn_of(estimates.errors, self.causes, controller.tolerance, self.first, **controller.budget)
        return estimates
