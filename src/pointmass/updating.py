"""The measurement update on its own."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pointmass._control.export import as_lattice, exported, on_grid
from pointmass._control.posterior import impossible, log_likelihoods, not_a_number
from pointmass._control.readings import Reading, as_measurement
from pointmass._control.runs import controller_for, require_likelihood
from pointmass._control.shortfalls import CAUSES, warn_of
from pointmass._control.survey import survey
from pointmass._numerics.interpolation import regrid
from pointmass._numerics.log_density import LogDensity
from pointmass._runtime.compute import Array
from pointmass.density import Density
from pointmass.grid import Grid, lines

LogLikelihood = Callable[[Any, Array, int], ArrayLike]


class Update(NamedTuple):
    """What `update` returns.

    Attributes
    ----------
    density : Density
        The posterior.
    log_likelihood : float
        log p(z) under the prior.
    sharpness : float
        One over the posterior's narrowest width in cells. Above 2, its grid is too coarse for it.
    edge_level : float
        The posterior at the edge of its grid, relative to its peak.

    Examples
    --------
    >>> round(update(Density.gaussian(0, 1), Measurement(1, 1), 0).log_likelihood, 3)
    -1.266
    """

    density: Density
    log_likelihood: float
    sharpness: float = 0.0
    edge_level: float = 0.0


def update(
    prior: Density, log_likelihood: LogLikelihood, z: Any, k: int = 0, *, adapt: bool = True, tolerance: float = 1e-3
) -> Update:
    """Bayes' rule for one measurement.

    Parameters
    ----------
    prior : Density
    log_likelihood : callable
        `log_likelihood(z, x, k)` takes x (n, d) and returns (n,).
    z : float or array_like
        One that is all NaN or masked is missing, and changes nothing.
    k : int
    adapt : bool
        Whether a posterior that the prior's grid cannot hold to `tolerance` gets another grid.
    tolerance : float
        In posterior sd.

    Returns
    -------
    Update

    Examples
    --------
    >>> update(Density.gaussian(0, 1), Measurement(1, 0.25), 10).density.mean.round(3)
    array([8.])
    """
    require_likelihood(log_likelihood)
    controller = controller_for(prior, None, log_likelihood, "auto", None, tolerance, None, 0)
    if (z := as_measurement(z)) is None:
        return Update(prior, 0.0)
    model, grid = controller.model, prior.grid
    assert model.likelihood is not None
    likelihood, held = log_likelihoods(model.likelihood, z, k, grid.points), prior.values.ravel() > 0
    if not (likelihood[held] < math.inf).all():
        raise not_a_number(k)
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.where(held, np.log(prior.values.ravel()) + likelihood, -np.inf)
    if density := on_grid(logs, grid, model.space):
        on_nodes = LogDensity(as_lattice(grid, model.space), logs)
        found = _described(density, on_nodes.log_total)
        if not adapt:
            return found
        if min(grid.shape) >= 7 and found.edge_level < tolerance / 1000:
            likelihood = np.where(held, likelihood, -np.inf)
            goal = dataclasses.replace(controller.goal, reach=0.0)
            if survey(on_nodes, goal, likelihood, likelihood.max(), True).fine:
                return found
    elif not adapt:
        raise impossible(z, k)
    outcome = controller.alone(Reading(k, z))
    warn_of(np.array([outcome.error]), [CAUSES.index(outcome.cause)], tolerance, k, **controller.budget)
    return _described(exported(outcome.state.strands, grid.shape), outcome.log_likelihood)


def _described(density: Density, log_likelihood: float) -> Update:
    values, bend, edge = density.values / density.values.max(), 0.0, 0.0
    for axis in range(values.ndim):
        logs = np.log(lines(values, axis) + 1e-300)
        left, middle, right = logs[:, :-2], logs[:, 1:-1], logs[:, 2:]
        peaks = (middle >= np.maximum(left, right)) & (middle > math.log(1e-3))
        bend = max(bend, (2 * middle - left - right)[peaks].max(initial=0.0))
        edge = max(edge, values.take([0, -1], axis).max())
    return Update(density, float(log_likelihood), math.sqrt(bend), float(edge))


def interpolated(prior: Density) -> Callable[[Grid], Array]:
    """The prior's values on any grid."""
    return lambda grid: regrid(prior.grid, prior.values, grid)


def assimilate(
    grid: Grid, values: Array, prior_on: Any, log_likelihood: LogLikelihood, z: Any, k: int, *, extend: bool
) -> Update:
    """`update` for bare values. It keeps their grid if `prior_on` is None."""
    return update(Density(grid, values), log_likelihood, z, k, adapt=prior_on is not None)
