"""From a user's arguments to a controller."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pointmass._control.chosen import ChosenModel
from pointmass._control.controller import Controller
from pointmass._control.goal import Goal
from pointmass._control.model import Model
from pointmass._control.priors import oriented
from pointmass._control.readings import Timeline
from pointmass._numerics.space import Space
from pointmass._runtime.user_functions import RowFunction
from pointmass.density import Density
from pointmass.errors import InputError, require_integer, require_number
from pointmass.grid import Grid
from pointmass.learned.loading import as_rule
from pointmass.rules import Rule


def controller_for(
    prior: Density,
    timeline: Timeline | None,
    log_likelihood: Any,
    rule: str | Rule,
    grid: Grid | None,
    tolerance: float,
    max_nodes: int | None,
    lookback: int,
) -> Controller:
    """No `timeline` means that the state never moves, and no `log_likelihood` that nothing is measured."""
    if not isinstance(prior, Density):
        raise InputError(
            f"prior must be a Density, such as Density.gaussian(mean, cov) or result.last, not {type(prior).__name__}"
        )
    ndim = prior.grid.ndim
    if grid is not None and not (isinstance(grid, Grid) and grid.ndim == ndim):
        raise InputError(f"grid must be None or a {ndim}-D Grid, like the prior's, not {grid!r}")
    require_number("tolerance", tolerance, above=1e-12)
    require_integer("lookback", lookback, 0)
    if max_nodes is not None:
        require_integer("max_nodes", max_nodes, 1)
    if timeline is None or (isinstance(timeline.dynamics, Sequence) and not timeline.dynamics):
        space = Space(Space.of(ndim).bounds, np.zeros(ndim) if prior._periods is None else prior._periods)
    else:
        space = timeline.at(timeline.first).space(ndim)
    likelihood = None if log_likelihood is None else RowFunction(log_likelihood, "log_likelihood")
    parts, automatic = (prior, oriented(space, prior), likelihood, grid), isinstance(rule, str) and rule == "auto"
    model = Model(*parts) if automatic and grid is None else ChosenModel(*parts, None if automatic else as_rule(rule))
    return Controller(
        model, tolerance, Goal.first(tolerance, ndim, max_nodes), lookback, timeline.first if timeline else 0
    )


def require_likelihood(log_likelihood: Any) -> None:
    if not callable(log_likelihood):
        raise InputError(f"log_likelihood must be a function (z, x, k), not {log_likelihood!r}")
