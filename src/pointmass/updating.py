"""The measurement update, in the log domain, on a grid that follows the posterior."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pointmass._control.following import better_grid, survey_posterior
from pointmass._numerics.interpolation import regrid
from pointmass._runtime.arrays import as_floats
from pointmass._runtime.compute import Array, compiled
from pointmass._runtime.compute import peak as highest
from pointmass.density import Density
from pointmass.errors import ImpossibleMeasurementError, InputError
from pointmass.grid import Grid

LogLikelihood = Callable[[Any, Array, int], ArrayLike]
# The prior of an update, on any grid that is asked for.
PriorOn = Callable[[Grid], Array]

MAX_REGRIDS = 8


class Update(NamedTuple):
    """The posterior, and log p(z) under the prior."""

    density: Density
    log_likelihood: float
    sharpness: float = 0.0
    """One over the posterior's narrowest width in cells. Above 2, the grid is too coarse for it."""
    edge_level: float = 0.0
    """The posterior at the edge of its grid, relative to its peak."""


def update(prior: Density, log_likelihood: LogLikelihood, z: Any, k: int = 0, *, adapt: bool = True) -> Update:
    """Bayes' rule for the measurement `z`. `log_likelihood(z, x, k)` takes x of (n, d) and returns (n,).

    With `adapt`, a posterior that is too narrow for the prior's grid gets a finer one. A `z` that is all NaN
    is missing, and changes nothing.
    """
    if not isinstance(prior, Density):
        raise InputError(f"prior must be a Density(grid, values), not {type(prior).__name__}")
    if np.isnan(z := as_floats("z", z)[()]).all():
        return Update(prior, 0.0)
    return assimilate(
        prior.grid, prior.values, interpolated(prior) if adapt else None, log_likelihood, z, k, extend=False
    )


def interpolated(prior: Density) -> PriorOn:
    return lambda grid: regrid(prior.grid, prior.values, grid)


def assimilate(
    grid: Grid,
    values: Array,
    prior_on: PriorOn | None,
    log_likelihood: LogLikelihood,
    z: Any,
    k: int,
    *,
    extend: bool,
) -> Update:
    """The update of the prior `values`, moved to better grids while `prior_on` can supply the prior on them.

    `extend` says that it can do so outside `grid` too.
    """
    shape, found = grid.shape, None
    for attempt in range(MAX_REGRIDS + 1):
        logs, peak = _log_product(values.ravel(), _evaluate(log_likelihood, z, grid, k))
        if math.isnan(peak) or peak == math.inf:
            raise InputError(
                f"log_likelihood returned NaN or +inf at step {k}; return -inf for an impossible state, "
                "and leave out the NaN entries of a partly missing measurement"
            )
        if peak == -math.inf and found:
            break
        survey = survey_posterior(logs, peak, grid, shape) if peak > -math.inf else None
        if survey:
            found = (grid, logs, peak, survey)
        better = (
            better_grid(grid, survey, shape, extend=extend, attempt=attempt)
            if prior_on and attempt < MAX_REGRIDS
            else None
        )
        if not (better and prior_on):
            break
        grid, values = better, prior_on(better)
    if not found:
        raise ImpossibleMeasurementError(
            f"the measurement at step {k}, {np.asarray(z).tolist()}, is impossible wherever the state can be; "
            "check the model, or mark the measurement as missing with NaN"
        )
    grid, logs, peak, survey = found
    posterior = Density.trusted(grid, np.exp(logs - peak).reshape(grid.shape))
    # Its highest node was 1 before normalising, and so shows the normaliser.
    evidence = peak - math.log(highest(posterior.values))
    return Update(posterior, evidence, max(survey.sharpness), survey.edge_level)


def _evaluate(log_likelihood: LogLikelihood, z: Any, grid: Grid, k: int) -> Array:
    logs = np.asarray(log_likelihood(z, grid.points.copy(), k), dtype=float)
    if logs.size != grid.size:
        raise InputError(f"log_likelihood must return one number a point, shape ({grid.size},), not {logs.shape}")
    return logs.ravel()


@compiled
def _log_product(values: Array, log_likelihoods: Array) -> tuple[Array, float]:
    """log(prior · likelihood) and its maximum, which is NaN if any term is."""
    logs, peak = np.full(values.size, -np.inf), -np.inf
    for node in range(values.size):
        if values[node] > 0:
            logs[node] = math.log(values[node]) + log_likelihoods[node]
            if math.isnan(logs[node]):
                return logs, np.nan
            peak = max(peak, logs[node])
    return logs, peak
