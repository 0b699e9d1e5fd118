"""The measurement update on its own."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pointmass._engine.controller import Accepted
from pointmass._engine.errors.cells import TAPS
from pointmass._engine.goal import Goal
from pointmass._engine.lattices.marks import ABOVE_BEST, mark
from pointmass._engine.likelihood import Likelihood, impossible, not_a_number
from pointmass._inputs.series import as_measurement
from pointmass._inputs.steps import Incoming, Step
from pointmass._inputs.timeline import Timeline
from pointmass._numerics.densities import Densities
from pointmass._numerics.interpolation import regrid
from pointmass._numerics.log_density import LogDensity
from pointmass._results.chain_setup import Limits
from pointmass._results.chain_steps import updated
from pointmass._results.export import as_lattice, exported, on_grid
from pointmass._results.runs import controller_for, require_likelihood
from pointmass._results.shortfalls import warn_of
from pointmass._runtime.compute import Array
from pointmass.density import Density
from pointmass.grid import Grid, lines
from pointmass.markov import StateProbabilities

LogLikelihood = Callable[[Any, Array, int], ArrayLike]
# The prior's own grid serves if the posterior at its edge is below this share of the tolerance, beside its peak.
EDGE_SHARE = 1e-3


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
    prior: Density | StateProbabilities,
    log_likelihood: LogLikelihood,
    z: Any,
    k: int = 0,
    *,
    adapt: bool = True,
    tolerance: float = 1e-3,
) -> Update:
    """Bayes' rule for one measurement.

    Parameters
    ----------
    prior : Density or StateProbabilities
        The state before the measurement.
    log_likelihood : callable
        `log_likelihood(z, x, k)` takes x (n, d) and returns (n,).
    z : float or array_like
        The measurement. One that is all NaN or masked is missing, and changes nothing.
    k : int
        The step, which is passed to the likelihood.
    adapt : bool
        Whether a posterior that the prior's grid cannot hold to `tolerance` gets another grid.
    tolerance : float
        In posterior sd.

    Returns
    -------
    Update
        The posterior, and the log-likelihood of `z`.

    Raises
    ------
    InputError
        If an argument cannot be used. The message names the cause.
    ImpossibleMeasurementError
        If a measurement has zero likelihood wherever the state can be.

    Warns
    -----
    GridWarning
        If the posterior gets another grid, and still misses the tolerance.

    See Also
    --------
    predict : Moves the state one step on.
    Filter : Does both in turn, and keeps the far tails between them.

    Examples
    --------
    >>> update(Density.gaussian(0, 1), Measurement(1, 0.25), 10).density.mean.round(3)
    array([8.])
    """
    if isinstance(prior, StateProbabilities):
        posterior: Any
        posterior, evidence = updated(prior, log_likelihood, z, k, Limits(tolerance, None, None))
        return Update(posterior, evidence, 0.0, 0.0)
    require_likelihood(log_likelihood)
    controller = controller_for(prior, None, log_likelihood, "auto", None, tolerance, None, 0, k)
    if (z := as_measurement(z)) is None:
        return Update(prior, 0.0)
    model, grid = controller.model, prior.grid
    assert model.likelihood is not None
    likelihood, held = model.likelihood.at(grid.points, z, k), prior.values.ravel() > 0
    if not (likelihood[held] < math.inf).all():
        raise not_a_number(k)
    with np.errstate(divide="ignore", invalid="ignore"):
        before = np.log(prior.values.ravel())
        logs = np.where(held, before + likelihood, -np.inf)
    if density := on_grid(logs, grid, model.space):
        on_nodes = LogDensity(as_lattice(grid, model.space), logs)
        found, best = _described(density, on_nodes.log_total), before + likelihood[held].max()
        inside = min(grid.shape) >= TAPS and found.edge_level < EDGE_SHARE * tolerance
        if not adapt or (inside and _resolved(on_nodes, best, model.likelihood, z, k, controller.goal)):
            return found
    elif not adapt:
        raise impossible(z, k)
    steps = Incoming(Timeline([]), model.space)
    accepted: list[Accepted] = []
    steps.add(Step(k, z), k)
    controller.run(steps, k + 1, accepted.append)
    last = accepted[-1]
    warn_of(last.errors, last.causes, controller, k)
    return _described(exported(last.state.belief.pair, grid.shape), last.evidence[0])


def _resolved(posterior: LogDensity, best: Array, likelihood: Likelihood, z: Any, k: int, goal: Goal) -> bool:
    """Whether its cells are narrow enough. `best` are its logs if the likelihood were at its best everywhere."""
    lattice = posterior.lattice
    ceilings = best + lattice.log_weights + ABOVE_BEST - posterior.log_total
    if not mark(Densities.of(posterior), ceilings[None], replace(goal, reach=0.0)).fine[0]:
        return False
    if likelihood.may_hide_spikes:
        sds = np.sqrt(posterior.moments[1].diagonal())
        return bool((likelihood.scan(lattice.space, posterior.moments[0], sds, z, k) > lattice.cells[0]).all())
    narrowing = likelihood.narrowing(lattice, z, k, ceilings > -goal.depth)
    return narrowing is None or narrowing.min() >= 1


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
