"""From a user's arguments to a controller."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pointmass._engine.batches.members import Member
from pointmass._engine.batches.trying import Purpose
from pointmass._engine.budget import Budget, default_work
from pointmass._engine.controller import Controller
from pointmass._engine.corrected.fitting import least_nodes
from pointmass._engine.goal import Goal
from pointmass._engine.likelihood import Likelihood, likelihood_for
from pointmass._engine.methods import methods_for, most_general
from pointmass._engine.model import Model
from pointmass._engine.predictions.prior import oriented
from pointmass._inputs.by_regime import by_regime, is_listed
from pointmass._inputs.given import Given, naming
from pointmass._inputs.known_start import known_axes, with_some_width
from pointmass._inputs.timeline import Timeline
from pointmass._numerics.corrected import from_arrays
from pointmass._numerics.space import Space
from pointmass._results.chain_setup import as_sensor, require_tolerance_and_work
from pointmass._results.chosen import Chosen
from pointmass._results.export import exported
from pointmass._runtime.compute import Array
from pointmass.density import Density, GaussianFormula, RegimeParts
from pointmass.errors import InputError, require_integer
from pointmass.estimates import Work
from pointmass.grid import Grid
from pointmass.learned.loading import as_rule
from pointmass.regimes import Regimes
from pointmass.rules import Rule


def controller_for(
    prior: Density | Sequence[Density],
    timeline: Timeline | None,
    log_likelihood: Any,
    rule: str | Rule,
    grid: Grid | None,
    tolerance: float,
    max_nodes: int | None,
    lookback: int,
    k: int = 0,
    first_input: Callable[[], Any] = lambda: None,
    max_work: float | None = None,
) -> Controller:
    """Checks a user's arguments, and builds the model, the methods and the controller that will run them.

    No `timeline` means that the state stays at step `k`, and no `log_likelihood` that nothing is measured.
    `first_input` gives the input on which the first probabilities of regimes may depend.
    """
    by_default = is_default(rule)
    ndim = first_prior(prior, timeline.regimes if timeline else None).grid.ndim
    if grid is not None and not (isinstance(grid, Grid) and grid.ndim == ndim):
        raise InputError(f"grid must be None or a {ndim}-D Grid, like the prior's, not {grid!r}")
    require_budget(tolerance, max_nodes, max_work, ndim)
    require_integer("lookback", lookback, 0)
    if timeline and timeline.regimes and not by_default:
        raise InputError("a rule cannot serve Regimes; use rule='auto'")
    model = model_for(prior, timeline, log_likelihood, grid, first_input)
    goal = Goal.first(tolerance, ndim, max_nodes)
    first = timeline.first if timeline else k
    budget = Budget(max_work or default_work(ndim, goal.max_nodes), first)
    # A rule's grid is placed by the lattice of each posterior, so each step needs its own.
    methods = methods_for(model, tolerance) if by_default else [most_general(model)]
    controller = Controller(model, methods, tolerance, goal, lookback, budget, first)
    if not by_default:
        controller.report = Chosen(model, as_rule(rule))
    elif grid is not None:
        controller.report = Chosen(model, None)
    return controller


def is_default(rule: str | Rule) -> bool:
    return isinstance(rule, str) and rule == "auto"


def model_for(
    priors: Any, timeline: Timeline | None, log_likelihood: Any, grid: Grid | None, first_input: Callable[[], Any]
) -> Model:
    """The engine's model from a user's. The arguments are as for `controller_for`."""
    regimes = timeline.regimes if timeline else None
    prior = first_prior(priors, regimes)
    ndim = prior.grid.ndim
    if timeline is None or timeline.is_empty:
        space = Space(Space.of(ndim).bounds, np.zeros(ndim) if prior._periods is None else prior._periods)
    else:
        space = timeline.given_at(timeline.first).space(ndim)
    axes = known_axes(prior)
    known = np.where(axes, prior._formula.mean, np.nan) if axes.any() and not is_listed(priors) else None
    model = Model(with_some_width(prior, timeline), oriented(space, prior), None, grid, Work(), known)
    if timeline and regimes:
        return _with_regimes(model, timeline, priors, log_likelihood, first_input)
    if log_likelihood is not None:
        require_likelihood(log_likelihood)
        model.likelihood = likelihood_for(log_likelihood)
    return model


def members_of(given: Sequence[Given]) -> list[Member]:
    """The series with their models. What several have in common is made once, and is then the same object."""
    models: dict[Hashable, Model] = {}
    by_prior: dict[Hashable, Model] = {}
    likelihoods: dict[int, Likelihood | None] = {id(None): None}
    members = []
    for prior, timeline, sensor, series in given:
        # The regimes' first probabilities may depend on the first input.
        start = (id(prior), id(timeline), id(series) if series.inputs is not None and timeline.regimes else None)
        key = (start, id(sensor))
        if key not in models:
            with naming(series):
                if start not in by_prior:
                    by_prior[start] = model_for(prior, timeline, None, None, series.first_input)
                models[key] = _with_sensors(by_prior[start], timeline, sensor, likelihoods)
        members.append(Member(models[key], timeline, series))
    return members


def _with_sensors(model: Model, timeline: Timeline, sensor: Any, known: dict[int, Likelihood | None]) -> Model:
    """`model` with a likelihood for each regime. Those `known` by the identity of their sensor are reused."""
    if sensor is not None and not callable(sensor):
        require_likelihood(sensor, timeline)
    sensors = by_regime("log_likelihood", sensor, timeline.regimes) if timeline.regimes else [sensor]
    for one in sensors:
        if id(one) not in known:
            known[id(one)] = likelihood_for(one)
    regimes = [replace(regime, likelihood=known[id(one)]) for regime, one in zip(model.regimes, sensors, strict=True)]
    return replace(model, by_regime=tuple(regimes)) if model.by_regime else regimes[0]


def purpose_for(ndim: int, tolerance: float, max_nodes: int | None, max_work: float | None, **wanted: Any) -> Purpose:
    """What batches are run for, with the goal and the allowance that a controller would begin with.

    What is `wanted` are fields of that `Goal`.
    """
    require_budget(tolerance, max_nodes, max_work, ndim)
    goal = replace(Goal.first(tolerance, ndim, max_nodes), **wanted)
    return Purpose(tolerance, goal, max_work or default_work(ndim, goal.max_nodes))


def _with_regimes(
    model: Model, timeline: Timeline, prior: Any, log_likelihood: Any, first_input: Callable[[], Any]
) -> Model:
    """`model` with a model for each regime, and with the regimes' first probabilities.

    Regimes with the same prior and likelihood share one model, and so the work on it. A prior that came from a run with
    regimes brings each regime's density and probability with it.
    """
    regimes = timeline.regimes
    assert regimes is not None
    priors = by_regime("prior", prior, regimes)
    shares = None
    if remembered := getattr(prior, "_regimes", None):
        rows = _rows_of(remembered, regimes)
        shares = np.full(len(priors), -np.inf)
        shares[rows] = remembered.shares
        for row, pair in zip(rows, remembered.pairs, strict=True):
            priors[row] = exported(tuple(map(from_arrays, pair)), prior.grid.shape)
    sensors = by_regime("log_likelihood", log_likelihood, regimes)
    likelihoods = {id(sensor): None if sensor is None else likelihood_for(sensor) for sensor in sensors}
    keys = [(id(one), id(sensor)) for one, sensor in zip(priors, sensors, strict=True)]
    models = {
        key: replace(model, prior=with_some_width(one, timeline), likelihood=likelihoods[key[1]])
        for key, one in zip(keys, priors, strict=True)
    }

    def start() -> Array:
        with np.errstate(divide="ignore"):
            return (
                shares
                if shares is not None
                else np.log(regimes._first_probabilities(mean_of(model.prior), first_input(), timeline.first))
            )

    return replace(model, by_regime=tuple(models[key] for key in keys), names=regimes.names, start=start)


def _rows_of(remembered: RegimeParts, regimes: Regimes) -> list[int]:
    """Where each regime of an earlier result is among the model's: by name, or in order if no name is shared."""
    shared = [name for name in remembered.names if name in regimes.names]
    if len(shared) == len(remembered.shares):
        return [regimes.names.index(name) for name in shared]
    if not shared and len(remembered.shares) == len(regimes.names):
        return list(range(len(regimes.names)))
    raise InputError(
        f"the prior comes from a run with the regimes {list(remembered.names)}, but the model has "
        f"{list(regimes.names)}. Keep their names; or, to forget them, pass Density(prior.grid, prior.values)"
    )


def mean_of(prior: Density) -> Array:
    """The prior's mean. That of a Gaussian comes from its formula, so that its grid need not be filled."""
    return prior._formula.mean if isinstance(prior._formula, GaussianFormula) else prior.mean


def first_prior(prior: Any, regimes: Regimes | None) -> Density:
    """The prior, or the first regime's, once all are checked to be densities of one dimension."""
    priors = [prior] if regimes is None else by_regime("prior", prior, regimes)
    for regime_prior in priors:
        require_prior(regime_prior)
    if len({regime_prior.grid.ndim for regime_prior in priors}) > 1:
        raise InputError("the regimes' priors must all have the same dimension")
    return priors[0]


def require_budget(tolerance: float, max_nodes: int | None, max_work: float | None, ndim: int) -> None:
    """Refuses a tolerance or a budget with which no `ndim`-dimensional state can be filtered."""
    require_tolerance_and_work(tolerance, max_work)
    if max_nodes is not None:
        require_integer("max_nodes", max_nodes, 1)
        if max_nodes < least_nodes(ndim):
            raise InputError(
                f"max_nodes={max_nodes:,} is too small: a {ndim}-D state takes at least {least_nodes(ndim):,} nodes"
            )


def require_models(given: Sequence[Given]) -> None:
    """Refuses a prior or a likelihood of any series that is none, or does not go with its dynamics."""
    distinct = {(id(one.prior), id(one.timeline), id(one.sensor)): one for one in reversed(given)}
    for prior, timeline, sensor, series in reversed(distinct.values()):
        with naming(series):
            require_likelihood(sensor, timeline)
            if timeline.chain is None:
                first_prior(prior, timeline.regimes)


def require_prior(prior: Any) -> None:
    if not isinstance(prior, Density):
        raise InputError(
            f"prior must be a Density, such as Density.gaussian(mean, cov) or result.last, not {type(prior).__name__}"
            + "; a list of them needs Regimes" * is_listed(prior)
        )


def require_likelihood(log_likelihood: Any, timeline: Timeline | None = None) -> None:
    """Refuses a `log_likelihood` that cannot be called. It may be a list only for regimes or a chain's states."""
    if timeline and timeline.chain:
        as_sensor(log_likelihood, timeline.chain)
        return
    regimes = timeline.regimes if timeline and is_listed(log_likelihood) else None
    for function in by_regime("log_likelihood", log_likelihood, regimes) if regimes else [log_likelihood]:
        if not callable(function):
            advice = "; a list of them needs Regimes" * is_listed(function)
            raise InputError(f"log_likelihood must be a function (z, x, k), not {function!r}{advice}")
