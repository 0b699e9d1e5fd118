"""Writing each stretch into the arrays that the user gets."""

from dataclasses import replace
from typing import Any

import numpy as np

from pointmass._engine.controller import Accepted, Controller
from pointmass._engine.record import Posteriors
from pointmass._inputs.by_regime import is_listed
from pointmass._inputs.labels import recent
from pointmass._inputs.steps import Recorded
from pointmass._numerics.modes import modes
from pointmass._numerics.quantiles import quantiles
from pointmass._results.checking import Checker
from pointmass._results.export import exported, exported_rows, formula_of, regime_parts
from pointmass._results.regime_checks import RegimeChecker
from pointmass._results.shortfalls import warn_of
from pointmass._runtime.clock import Clock
from pointmass._runtime.compute import Array
from pointmass.density import Density, as_levels
from pointmass.estimates import Estimates


class Recorder:
    """Collects the accepted stretches of a run into `Estimates`, whose row 0 is step `first`.

    The controller calls it with each stretch. A step that is redone overwrites its row. With a `sensor`, the
    measurements are predicted and checked too.
    """

    def __init__(
        self, controller: Controller, steps: Recorded, first: int, levels: Any, keep_densities: bool, sensor: Any = None
    ) -> None:
        self.controller = controller
        self.steps = steps
        self.first = first
        prior = controller.model.prior
        count = steps.end - first
        self.estimates = Estimates.empty(prior, count, as_levels(levels), keep_densities)
        if keep_densities:
            self.estimates.densities = [prior] * count
        self.causes = np.zeros(count, np.int8)
        self.nodes = np.zeros(count, int)
        self.kept = np.zeros(count, bool)
        self.checker = (
            None if sensor is None else (RegimeChecker if is_listed(sensor) else Checker)(sensor, self.estimates.levels)
        )
        if sensor is not None:
            controller.first_goal = controller.goal = replace(controller.goal, holds_predictions=True)

    def __call__(self, accepted: Accepted) -> None:
        stretch = accepted.stretch
        if stretch.first >= self.first:
            self.write_forward(accepted)
            self.write(stretch.first, stretch.posteriors, accepted.reported, accepted.errors, accepted.causes)

    def _rows(self, first: int, count: int) -> slice:
        return slice(first - self.first, first - self.first + count)

    def write_forward(self, accepted: Accepted) -> None:
        """Writes what only the filter knows and the smoother leaves alone, such as the log-likelihoods."""
        stretch = accepted.stretch
        rows = self._rows(stretch.first, len(stretch))
        self.estimates.log_likelihoods[rows] = accepted.evidence
        self.causes[rows] = accepted.causes
        self.nodes[rows] = stretch.densities.lattice.size
        self.kept[rows] = stretch.on_kept_lattice
        if self.checker is None:
            return
        found = self.checker.of_stretch(stretch, self.steps.measurements(stretch.first, len(stretch))[0])
        for name, part in found._asdict().items():
            self._fill(name, rows, part)

    def _fill(self, name: str, rows: slice, part: Array) -> None:
        """Writes `part` into the table `name` of the estimates.

        Only some runs have that table, so it is made at first use.
        """
        if getattr(self.estimates, name) is None:
            setattr(self.estimates, name, np.zeros((len(self.estimates.means), *part.shape[1:])))
        getattr(self.estimates, name)[rows] = part

    def write(
        self, first: int, posteriors: Posteriors, reported: list[Density] | None, errors: Array, causes: Array
    ) -> None:
        """Writes the estimates of the steps from `first` on.

        They come from the `reported` densities if there are any.
        """
        estimates = self.estimates
        densities = posteriors.overall[0]
        rows = self._rows(first, len(densities))
        estimates.errors[rows] = errors
        self.causes[rows] = causes
        if self.controller.model.names:
            for name, part in zip(("regimes", "regime_means", "regime_sds"), posteriors.regime_rows(), strict=True):
                self._fill(name, rows, part)
        if reported is not None:
            for row, density in enumerate(reported, start=rows.start):
                estimates.record(row, density, estimates.log_likelihoods[row])
            return
        estimates.means[rows], estimates.covs[rows] = densities.moments
        estimates.modes[rows] = modes(densities)
        estimates.quantiles[rows] = quantiles(densities, estimates.levels)
        if estimates.densities is not None:
            estimates.densities[rows] = exported_rows(densities, self.controller.model.prior.grid.shape)

    def finish(self, index: Any) -> Estimates:
        """Adds the last density and the labels `index` to the estimates, and warns of a tolerance not met."""
        estimates = self.estimates
        controller = self.controller
        series = self.steps.series
        state = self.controller.state
        assert state is not None
        space = controller.model.space
        pair = state.belief.pair
        last = estimates.last = state.reported or exported(pair, controller.model.prior.grid.shape)
        last._formula = formula_of(pair)
        last._step = self.steps.end - 1
        last._labels = recent(index)
        last._regimes = regime_parts(state.belief, controller.model.names)
        estimates.regime_names = controller.model.names or None
        if series.stamps is not None and (
            series.times_given or (len(series) > 1 and self.steps[self.steps.end - 1].span)
        ):
            last._clock = Clock(series.origin, series.stamps[-1])
        estimates.log_likelihood_error = state.evidence.error
        estimates.index = index
        estimates.periods = space.periods.copy() if space.has_periods else None
        estimates.work = replace(controller.model.work, nodes=self.nodes, kept=self.kept)
        if self.first == self.steps.first:
            paths = [] if estimates.paths is None else [estimates.paths[:, 0]]
            states = estimates.means[0], estimates.modes[0], estimates.quantiles[0], *paths
            controller.model.write_known_start(estimates.covs[0], *states)
            if estimates.regime_means is not None and estimates.regime_sds is not None:
                controller.model.write_known_start(estimates.covs[0], estimates.regime_means[0])
                estimates.regime_sds[0, :, estimates.covs[0].diagonal() == 0] = 0.0
        warn_of(estimates.errors, self.causes, controller, self.first)
        return estimates
