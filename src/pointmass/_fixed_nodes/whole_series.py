"""The filter on fixed nodes over a whole series."""

from typing import Any

import numpy as np

from pointmass._fixed_nodes.stepping import FixedNodes, Posterior
from pointmass._inputs.labels import recent
from pointmass._inputs.steps import Recorded
from pointmass._runtime.clock import Clock
from pointmass._runtime.compute import Array
from pointmass._runtime.user_functions import calls_so_far
from pointmass.density import Density, as_levels
from pointmass.estimates import Estimates, Work

# Posteriors wait for their summaries until they hold this many numbers. Each one's objects count as a few hundred.
MOST_WAITING, NUMBERS_AN_OBJECT = 2_000_000, 300


class _Backlog:
    """The posteriors whose modes and quantiles, which cost as much as a step, have not been asked for yet."""

    def __init__(self, estimates: Estimates) -> None:
        self.modes = estimates.modes
        self.quantiles = estimates.quantiles
        self.levels = estimates.levels.copy()
        self.waiting: list[Posterior] = []
        self.held = 0
        self.done = 0

    def add(self, posterior: Posterior) -> None:
        self.waiting.append(posterior)
        grid = posterior.density.grid
        self.held += NUMBERS_AN_OBJECT + grid.size * (1 + grid.ndim) + 2 * posterior.quadrature.grid.size
        if self.held > MOST_WAITING:
            self.summaries()

    def summaries(self) -> tuple[Array, Array]:
        """The modes and the quantiles, filled in up to the latest posterior."""
        for row, (density, quadrature, _) in enumerate(self.waiting, start=self.done):
            self.modes[row] = density.mode
            self.quantiles[row] = (quadrature.density if quadrature.interpolates else density).quantiles(self.levels)
        self.done += len(self.waiting)
        self.waiting = []
        self.held = 0
        return self.modes, self.quantiles


def estimate(
    stepper: FixedNodes, steps: Recorded, first: int, index: Any, levels: Any, keep_densities: bool, bar: Any
) -> Estimates:
    """Row 0 is step `first`."""
    count, series, calls = steps.end - first, steps.series, calls_so_far()
    estimates, posterior = Estimates.empty(stepper.prior, count, as_levels(levels), keep_densities), None
    backlog = _Backlog(estimates)
    for k in range(steps.first, steps.end):
        posterior = stepper.step(posterior, steps[k])
        if k >= first:
            _record(estimates, k - first, posterior)
            backlog.add(posterior)
        bar.update()
    last = estimates.last
    last._step, last._labels, estimates.index = steps.end - 1, recent(index), index
    if series.stamps is not None and (series.times_given or (len(series) > 1 and steps[steps.end - 1].span)):
        last._clock = Clock(series.origin, series.stamps[-1])
    estimates.work = Work(np.full(count, last.grid.size), np.zeros(count, bool), calls=calls_so_far() - calls)
    pending = {"modes": lambda: backlog.summaries()[0], "quantiles": lambda: backlog.summaries()[1]}
    return Estimates._deferring(
        pending, **{name: value for name, value in vars(estimates).items() if name not in pending}
    )


def _record(estimates: Estimates, row: int, posterior: Posterior) -> None:
    density, quadrature, estimates.log_likelihoods[row] = posterior
    estimates.means[row], estimates.covs[row] = quadrature.moments
    estimates.errors[row] = quadrature.error
    estimates.last = density
    if estimates.densities is not None:
        kept = Density.trusted(density.grid.bare(), density.values)
        kept._moments = density._moments
        estimates.densities.append(kept)
