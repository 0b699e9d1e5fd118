"""The filter on fixed nodes over a whole series."""

from typing import Any

import numpy as np

from pointmass._fixed_nodes.stepping import FixedNodes, Posterior
from pointmass._inputs.labels import recent
from pointmass._inputs.steps import Recorded
from pointmass._runtime.clock import Clock
from pointmass._runtime.user_functions import calls_so_far
from pointmass.density import Density, as_levels
from pointmass.estimates import Estimates, Work


def estimate(
    stepper: FixedNodes, steps: Recorded, first: int, index: Any, levels: Any, keep_densities: bool, bar: Any
) -> Estimates:
    """Row 0 is step `first`."""
    count, series, calls = steps.end - first, steps.series, calls_so_far()
    estimates, posterior = Estimates.empty(stepper.prior, count, as_levels(levels), keep_densities), None
    for k in range(steps.first, steps.end):
        posterior = stepper.step(posterior, steps[k])
        if k >= first:
            _record(estimates, k - first, posterior)
        bar.update()
    last = estimates.last
    last._step, last._labels, estimates.index = steps.end - 1, recent(index), index
    if series.stamps is not None and (series.times_given or (len(series) > 1 and steps[steps.end - 1].span)):
        last._clock = Clock(series.origin, series.stamps[-1])
    estimates.work = Work(np.full(count, last.grid.size), np.zeros(count, bool), calls=calls_so_far() - calls)
    return estimates


def _record(estimates: Estimates, row: int, posterior: Posterior) -> None:
    density, quadrature, estimates.log_likelihoods[row] = posterior
    estimates.means[row], estimates.covs[row], estimates.errors[row] = density.mean, density.cov, quadrature.error
    resolved = Density.trusted(quadrature.grid, quadrature.values) if quadrature.interpolates else density
    estimates.modes[row], estimates.quantiles[row] = density.mode, resolved.quantiles(estimates.levels)
    estimates.last = density
    if estimates.densities is not None:
        kept = Density.trusted(density.grid.bare(), density.values)
        kept._moments = density._moments
        estimates.densities.append(kept)
