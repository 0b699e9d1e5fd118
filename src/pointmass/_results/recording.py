"""Writing each stretch into the arrays that the user gets."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pointmass._engine.beliefs import Belief
from pointmass._engine.controller import Accepted, Controller
from pointmass._engine.model import Model
from pointmass._engine.record import Posteriors
from pointmass._inputs.labels import joined, recent
from pointmass._inputs.steps import Recorded
from pointmass._numerics.modes import modes
from pointmass._numerics.quantiles import quantiles
from pointmass._results.checking import Checker
from pointmass._results.export import exported, exported_rows, formula_of, regime_parts
from pointmass._results.shortfalls import Miss, miss_of
from pointmass._runtime.clock import Clock
from pointmass._runtime.compute import Array
from pointmass.density import Density, as_levels
from pointmass.estimates import Estimates


class Finished(NamedTuple):
    """The result of one series, and what the user is still to be warned of."""

    estimates: Estimates
    miss: Miss | None = None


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
        self.checker = None if sensor is None else Checker(sensor, self.estimates.levels)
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

    def finish(self, index: Any) -> Finished:
        """Adds the last density and the labels `index` to the estimates."""
        estimates = self.estimates
        controller = self.controller
        model = controller.model
        state = controller.state
        assert state is not None
        estimates.last = last_density(model, self.steps, state.belief, index, state.reported)
        estimates.regime_names = model.names or None
        estimates.log_likelihood_error = state.evidence.error
        estimates.index = index
        estimates.periods = model.space.periods.copy() if model.space.has_periods else None
        estimates.work = replace(model.work, nodes=self.nodes, kept=self.kept)
        if self.first == self.steps.first:
            write_known_start(estimates, model, 0)
        return Finished(estimates, miss_of(estimates.errors, self.causes, controller, self.first))


def last_density(model: Model, steps: Recorded, belief: Belief, index: Any, reported: Density | None = None) -> Density:
    """The `belief` at the last of `steps`, or what was `reported` for it, with all that a later run needs."""
    series = steps.series
    last = reported or exported(belief.pair, model.prior.grid.shape)
    last._formula = formula_of(belief.pair)
    last._step = steps.end - 1
    last._labels = None if series.numbered else joined(series.earlier_labels, recent(index))
    last._regimes = regime_parts(belief, model.names)
    if series.stamps is not None and (series.times_given or (len(series) > 1 and steps[steps.end - 1].span)):
        last._clock = Clock(series.origin, series.stamps[-1])
    return last


def write_known_start(estimates: Estimates, model: Model, row: int) -> None:
    """Puts a start that was known exactly into this `row`, in place of the narrow density that stood in for it."""
    if model.known is None:
        return
    paths = [] if estimates.paths is None else [estimates.paths[:, row]]
    states = estimates.means[row], estimates.modes[row], estimates.quantiles[row], *paths
    model.write_known_start(estimates.covs[row], *states)
    if estimates.regime_means is not None and estimates.regime_sds is not None:
        model.write_known_start(estimates.covs[row], estimates.regime_means[row])
        estimates.regime_sds[row, :, estimates.covs[row].diagonal() == 0] = 0.0
