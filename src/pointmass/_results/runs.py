"""From a user's arguments to a controller."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pointmass._engine.controller import Controller
from pointmass._engine.corrected.fitting import least_nodes
from pointmass._engine.goal import Goal
from pointmass._engine.likelihood import likelihood_for
from pointmass._engine.predictions.prior import oriented
from pointmass._engine.stretch import Model
from pointmass._inputs.known_start import known_axes, with_some_width
from pointmass._inputs.timeline import Timeline
from pointmass._numerics.space import Space
from pointmass._results.chosen import Chosen
from pointmass.density import Density
from pointmass.errors import InputError, require_integer, require_number
from pointmass.estimates import Work
from pointmass.grid import Grid
from pointmass.learned.loading import as_rule
from pointmass.rules import Rule

# A smaller tolerance is below the rounding of the sums.
LEAST_TOLERANCE = 1e-12


def controller_for(
    prior: Density,
    timeline: Timeline | None,
    log_likelihood: Any,
    rule: str | Rule,
    grid: Grid | None,
    tolerance: float,
    max_nodes: int | None,
    lookback: int,
    k: int = 0,
) -> Controller:
    """No `timeline` means that the state stays at step `k`, and no `log_likelihood` that nothing is measured."""
    require_prior(prior)
    ndim = prior.grid.ndim
    if grid is not None and not (isinstance(grid, Grid) and grid.ndim == ndim):
        raise InputError(f"grid must be None or a {ndim}-D Grid, like the prior's, not {grid!r}")
    require_number("tolerance", tolerance, above=LEAST_TOLERANCE)
    require_integer("lookback", lookback, 0)
    if max_nodes is not None:
        require_integer("max_nodes", max_nodes, 1)
        if max_nodes < least_nodes(ndim):
            raise InputError(
                f"max_nodes={max_nodes:,} is too small: a {ndim}-D state takes at least {least_nodes(ndim):,} nodes"
            )
    if timeline is None or (isinstance(timeline.dynamics, Sequence) and not timeline.dynamics):
        space = Space(Space.of(ndim).bounds, np.zeros(ndim) if prior._periods is None else prior._periods)
    else:
        space = timeline.at(timeline.first).space(ndim)
    likelihood = None if log_likelihood is None else likelihood_for(log_likelihood)
    known = np.where(axes, prior._formula.mean, np.nan) if (axes := known_axes(prior)).any() else None
    prior, goal = with_some_width(prior, timeline), Goal.first(tolerance, ndim, max_nodes)
    model = Model(prior, oriented(space, prior), likelihood, grid, Work(), known)
    controller = Controller(model, tolerance, goal, lookback, timeline.first if timeline else k)
    if not (isinstance(rule, str) and rule == "auto"):
        # A rule's grid is placed by the lattice of each posterior.
        controller.report, controller.keeper = Chosen(model, as_rule(rule)), None
    elif grid is not None:
        controller.report = Chosen(model, None)
    return controller


def require_prior(prior: Any) -> None:
    if not isinstance(prior, Density):
        raise InputError(
            f"prior must be a Density, such as Density.gaussian(mean, cov) or result.last, not {type(prior).__name__}"
        )


def require_likelihood(log_likelihood: Any) -> None:
    if not callable(log_likelihood):
        raise InputError(f"log_likelihood must be a function (z, x, k), not {log_likelihood!r}")
