"""One step of the Chapman–Kolmogorov equation."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pointmass._engine.controller import LOOKBACK, Accepted
from pointmass._engine.methods import most_general
from pointmass._inputs.series import Series
from pointmass._inputs.steps import Recorded
from pointmass._inputs.timeline import Timeline
from pointmass._numerics.transitions import Transition
from pointmass._results.chain_setup import Limits
from pointmass._results.chain_steps import predicted
from pointmass._results.chosen import integrated, mass_off
from pointmass._results.export import as_lattice, exported, on_grid
from pointmass._results.runs import controller_for, is_default
from pointmass._results.shortfalls import warn_of
from pointmass.density import Density
from pointmass.dynamics import Dynamics
from pointmass.errors import InputError
from pointmass.grid import Grid
from pointmass.learned.loading import as_rule
from pointmass.markov import Markov
from pointmass.outcome import Prediction
from pointmass.rules import Rule

__all__ = ["as_rule", "predict"]


def predict(
    prior: Density | Any,
    dynamics: Dynamics | Markov,
    rule: str | Rule = "auto",
    grid: Grid | None = None,
    u: Any = None,
    k: int = 0,
    *,
    times: ArrayLike | None = None,
    tolerance: float = 1e-3,
) -> Prediction:
    """The density of the next state.

    For x' = f(x) + w on an unbounded state, this is one rule on the prior's own nodes. For any other dynamics,
    "auto" works to `tolerance`, as `forecast` always does.

    Parameters
    ----------
    prior : Density
        The present state.
    dynamics : Dynamics or Markov
        How it moves.
    rule : str or Rule
        "auto", a mathematical rule's name, or a rule object.
    grid : Grid, optional
        The predictive grid. By default one is placed, with at least the prior's shape.
    u : optional
        The input.
    k : int
        The prior's step.
    times : (start, end), optional
        For continuous dynamics.
    tolerance : float
        In sd of the prediction.

    Returns
    -------
    Prediction
        The rule's values, the density, and a bound on the error where the rule has one.

    Raises
    ------
    InputError
        If an argument cannot be used. The message names the cause.

    Warns
    -----
    GridWarning
        If "auto" works to the tolerance and does not meet it.

    See Also
    --------
    forecast : Several steps ahead, always to the tolerance.
    update : Takes in a measurement.
    load_rule : A rule that you have trained.

    Examples
    --------
    >>> predict(Density.gaussian(1, 1), Dynamics(2, 5)).density.cov.round(3)
    array([[9.]])
    """
    if isinstance(dynamics, Markov):
        limits = Limits(tolerance, None, None) if grid is None and is_default(rule) else None
        return Prediction._of_states(predicted(prior, dynamics, u, k, times, limits))
    if not isinstance(prior, Density):
        raise InputError(f"prior must be a Density(grid, values), not {type(prior).__name__}")
    if not isinstance(dynamics, Dynamics):
        raise InputError(f"dynamics must be a Dynamics(f, noise), not {type(dynamics).__name__}")
    chosen, space = as_rule(rule), dynamics.space(prior.grid.ndim)
    if grid is not None and (not isinstance(grid, Grid) or grid.ndim != space.ndim):
        raise InputError(f"grid must be None or a {space.ndim}-D Grid, like the prior's, not {grid!r}")
    transition = None if dynamics.unit or not space.plain else dynamics.transition(space, u, k)
    if isinstance(transition, Transition):
        return chosen.predict(prior, transition, grid or chosen.place(prior, transition))
    timeline = Timeline(dynamics, k)
    return _controlled(prior, timeline, Series.checked(timeline, [np.nan] * 2, [u], times), rule, grid, tolerance)


def _controlled(
    prior: Density, timeline: Timeline, series: Series, rule: str | Rule, grid: Grid | None, tolerance: float
) -> Prediction:
    controller = controller_for(prior, timeline, None, "auto", None, tolerance, None, LOOKBACK)
    controller.methods = [most_general(controller.model)]  # a lattice of its own resolves the prediction best
    space = controller.model.space
    accepted: list[Accepted] = []
    steps = Recorded(series, timeline, space)
    controller.run(steps, steps.end, accepted.append)
    last = accepted[-1]
    pair = last.state.belief.pair
    transition: Any = steps[last.stretch.first].transition(space)
    density = None if grid else exported(pair, prior.grid.shape)
    target = grid or density.grid  # type: ignore[union-attr]
    values, other = (np.exp(own.on(as_lattice(target, space))).reshape(target.shape) for own in pair)
    inside = space.contains(target.points).reshape(target.shape)
    if rule == "auto" or transition is None:
        warn_of(last.errors, last.causes, controller, last.stretch.first)
        bound = (np.abs(values - other) + last.errors[0] * values) * inside
        out = Prediction(prior, transition, target, values * inside, "controlled", lambda: bound)
    else:
        chosen, density = as_rule(rule), None
        out = Prediction(prior, transition, target, integrated(chosen, prior, transition, target), chosen.name)
    with np.errstate(divide="ignore"):
        density = density or on_grid(np.log(np.maximum(out.values, 0)).ravel(), target, space)
    vars(out).update({"density": density} if density else {}, lost_mass=mass_off(pair[0], target))
    return out
