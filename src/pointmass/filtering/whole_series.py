"""The filter over a whole series."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from pointmass._engine.controller import LOOKBACK
from pointmass._fixed_nodes.stepping import FixedNodes, refuse_beside_nodes
from pointmass._fixed_nodes.whole_series import estimate
from pointmass._inputs.by_step import for_series
from pointmass._inputs.series import Series
from pointmass._inputs.steps import Recorded
from pointmass._inputs.timeline import Timeline, TimeVaryingDynamics
from pointmass._results.recording import Recorder
from pointmass._results.runs import controller_for, require_likelihood
from pointmass._runtime.kernels import begin_run
from pointmass._runtime.progress import progress as progress_bar
from pointmass.density import Density
from pointmass.errors import InputError
from pointmass.estimates import Estimates
from pointmass.grid import Grid
from pointmass.rules import Rule
from pointmass.updating import LogLikelihood

LEVELS = (0.025, 0.5, 0.975)
TOLERANCE = 1e-3
# With `Regimes`, a prior or a likelihood may be a list with one for each.
Priors = Density | Sequence[Density]
LogLikelihoods = LogLikelihood | Sequence[LogLikelihood]
Nodes = int | Sequence[int] | None


class System(NamedTuple):
    """A whole model, in the order in which `run_filter`, `smooth` and `Filter` take it.

    Parameters
    ----------
    prior : Density
    dynamics : Dynamics, list of them, or callable
    log_likelihood : callable

    Examples
    --------
    >>> system = System(Density.gaussian(0, 1), Dynamics(1, 1), Measurement(1, 1))
    >>> run_filter(*system, [2.0]).means.round(3)
    array([[1.]])
    """

    prior: Any
    dynamics: TimeVaryingDynamics
    log_likelihood: Any


def run_filter(
    prior: Priors,
    dynamics: TimeVaryingDynamics,
    log_likelihood: LogLikelihoods,
    measurements: ArrayLike,
    inputs: Any = None,
    rule: str | Rule = "auto",
    *,
    nodes: Nodes = None,
    tolerance: float = TOLERANCE,
    times: ArrayLike | None = None,
    max_nodes: int | None = None,
    max_work: float | None = None,
    lookback: int = LOOKBACK,
    grid: Grid | None = None,
    levels: ArrayLike = LEVELS,
    keep_densities: bool = False,
    check: bool = False,
    progress: bool = True,
) -> Estimates:
    """The state at each step, given the measurements so far. Each step updates with z[k], then predicts with inputs[k].

    Parameters
    ----------
    prior : Density
        The state at the first measurement.
    dynamics : Dynamics or Regimes, list of them, or a function of k that returns one
        With `Regimes`, `prior` and `log_likelihood` may each be a list with one for each regime.
    log_likelihood : callable
        `log_likelihood(z, x, k)` takes x (n, d) and returns (n,). It is called several times a step.
    measurements : array_like (T,) or (T, m), Series or DataFrame
        A row that is all NaN or masked is missing.
    inputs : sequence of at least T − 1 entries, optional
    rule : str or Rule
        "auto" integrates to the tolerance. Any other rule gives its own numbers, and `errors` says how good they are.
    nodes : int or one an axis, optional
        Runs the classic point-mass filter instead: this many nodes an axis at every step, and `rule` for every
        integral. It takes no notice of `tolerance` and `lookback`, and `errors` is the rule's own estimate or NaN.
    tolerance : float
        For every mean and sd, in posterior sd. Where it is not met, one `GridWarning` says so.
    times : array_like (T,), optional
        Numbers, dates or a pandas index. Continuous dynamics need them. By default, the dates in the index of
        the measurements.
    max_nodes : int, optional
        The budget for one grid. By default 5,000 in 1-D, 250,000 in 2-D, 500,000 in 3-D and a million beyond.
    max_work : float, optional
        The budget for one step with all of its redoing, in seconds of a typical core. They are counted, not timed,
        so the result does not depend on the machine. By default 1 in 1-D, 5 in 2-D and 20 beyond, and more in
        proportion if `max_nodes` is raised.
    lookback : int
        At least this many steps are redone when later data shows that they fell short.
    grid : Grid, optional
        Fixes the grid of the results.
    levels : array_like (q,)
        Of the quantiles.
    keep_densities : bool
    check : bool
        For a `Measurement`: also predict each measurement, and give its residual.
    progress : bool

    Returns
    -------
    Estimates

    Examples
    --------
    >>> result = run_filter(Density.gaussian(0, 1), Dynamics(1, 1), Measurement(1, 0.1), [10.0, 10.1])
    >>> result.means.round(3).tolist()
    [[9.091], [10.015]]
    """
    require_likelihood(log_likelihood, timeline := Timeline(dynamics))
    begin_run()
    series = Series.checked(timeline, measurements, inputs, times)
    log_likelihood = for_series(log_likelihood, series)
    if nodes is not None:
        stepper = on_fixed_nodes(
            prior, timeline, log_likelihood, rule, nodes, grid=grid, max_nodes=max_nodes, max_work=max_work, check=check
        )
        with progress_bar("filtering", len(series), "step", show=progress) as bar:
            steps = Recorded(series, timeline, stepper.space)
            return estimate(stepper, steps, 0, series.index, levels, keep_densities, bar)
    controller = controller_for(
        prior,
        timeline,
        log_likelihood,
        rule,
        grid,
        tolerance,
        max_nodes,
        lookback,
        first_input=series.first_input,
        max_work=max_work,
    )
    steps = Recorded(series, timeline, controller.model.space)
    recorder = Recorder(controller, steps, 0, levels, keep_densities, log_likelihood if check else None)
    with progress_bar("filtering", len(series), "step", show=progress) as bar:
        controller.run(steps, steps.end, recorder, bar)
    return recorder.finish(series.index)


def on_fixed_nodes(
    prior: Any, timeline: Timeline, log_likelihood: Any, rule: str | Rule, nodes: Nodes, **others: Any
) -> FixedNodes:
    if timeline.regimes:
        raise InputError("Regimes do not run on fixed nodes; leave out nodes=, or limit them with max_nodes=")
    refuse_beside_nodes(**others)
    stepper = FixedNodes(prior, log_likelihood, rule, nodes)
    if not timeline.is_empty:
        stepper.require_served(timeline.at(timeline.first))
    return stepper
