"""The filter over a whole series."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from pointmass._engine.controller import LOOKBACK, Controller
from pointmass._fixed_nodes.stepping import FixedNodes, refuse_beside_nodes
from pointmass._fixed_nodes.whole_series import estimate
from pointmass._inputs.by_step import for_series
from pointmass._inputs.given import Given, checked_series, with_models
from pointmass._inputs.panels import is_panel, split_panel
from pointmass._inputs.series import Series
from pointmass._inputs.steps import Recorded
from pointmass._inputs.timeline import Timeline, TimeVaryingDynamics
from pointmass._results.batched import Wishes
from pointmass._results.chain_runs import run_chains
from pointmass._results.chain_setup import Limits, are_chains
from pointmass._results.panels import Job, run_panel
from pointmass._results.recording import Finished, Recorder
from pointmass._results.runs import controller_for, is_default, require_likelihood, require_models
from pointmass._results.shortfalls import warn_of_miss
from pointmass._runtime.compute import Array
from pointmass._runtime.kernels import begin_run
from pointmass._runtime.progress import progress as progress_bar
from pointmass._runtime.workers import require_workers
from pointmass.density import Density, as_levels
from pointmass.errors import InputError, require_integer
from pointmass.grid import Grid
from pointmass.rules import Rule
from pointmass.updating import LogLikelihood

LEVELS = (0.025, 0.5, 0.975)
TOLERANCE = 1e-3
# With `Regimes`, a prior or a likelihood may be a list with one for each.
# With a `Markov`, the prior may also be probabilities, a name, a distribution or None.
Priors = Density | Sequence[Density] | Any
LogLikelihoods = LogLikelihood | Sequence[LogLikelihood] | None
Nodes = int | Sequence[int] | None


class System(NamedTuple):
    """A whole model, in the order in which `run_filter`, `smooth` and `Filter` take it.

    Parameters
    ----------
    prior : Density
        The state at the first measurement.
    dynamics : Dynamics or Regimes, list of them, or a function of k that returns one
        How the state moves, as for `run_filter`.
    log_likelihood : callable
        A built-in measurement, or any `log_likelihood(z, x, k)` that takes x (n, d) and returns (n,).

    See Also
    --------
    simulate : Draws data from a system.
    fit : Finds the parameters of one.

    Examples
    --------
    >>> system = System(Density.gaussian(0, 1), Dynamics(1, 1), Measurement(1, 1))
    >>> run_filter(*system, [2.0]).means.round(3)
    array([[1.]])
    """

    prior: Any
    dynamics: Any
    log_likelihood: Any


class Systems(System):
    """A `System` whose parts are dicts by the keys of many series. Such a key gives the system of that series."""

    __slots__ = ()

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice) or key not in self.prior:
            return super().__getitem__(key)
        return System(*(part[key] for part in self))


def run_filter(
    prior: Priors | Mapping[Any, Priors],
    dynamics: TimeVaryingDynamics | Mapping[Any, TimeVaryingDynamics],
    log_likelihood: LogLikelihoods | Mapping[Any, LogLikelihoods],
    measurements: Any,
    inputs: Any = None,
    rule: str | Rule = "auto",
    *,
    nodes: Nodes = None,
    tolerance: float = TOLERANCE,
    times: Any = None,
    max_nodes: int | None = None,
    max_work: float | None = None,
    lookback: int = LOOKBACK,
    grid: Grid | None = None,
    levels: ArrayLike = LEVELS,
    keep_densities: bool = False,
    check: bool = False,
    workers: int = 1,
    progress: bool = True,
) -> Any:
    """The state at each step, given the measurements so far. Each step updates with z[k], then predicts with inputs[k].

    Parameters
    ----------
    prior : Density
        The state at the first measurement.
    dynamics : Dynamics, Regimes or Markov, list of them, or a function of k that returns one
        With `Regimes`, `prior` and `log_likelihood` may each be a list with one for each regime. `Markov` describes the
        forms that those two take for a chain, whose results are `MarkovEstimates`.
    log_likelihood : callable
        `log_likelihood(z, x, k)` takes x (n, d) and returns (n,). It is called several times a step.
    measurements : array_like (T,) or (T, m), Series or DataFrame
        A row that is all NaN or masked is missing. Many series are a dict of those, or a long table with `groupby`.
        The three arguments above, `inputs` and `times` may then each be a dict with the same keys.
    inputs : sequence of at least T − 1 entries, optional
        `inputs[k]` is the u that acts from step k to step k + 1. They are read by position.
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
        Whether `result.densities` holds the density of every step.
    check : bool
        For any built-in measurement: also predict each measurement, and give its residual.
    workers : int
        The processes over which joblib spreads many series, or −1 for all. The result is the same.
    progress : bool
        Whether long work shows a bar on the terminal.

    Returns
    -------
    Estimates, or Panel
        For many series, a `Panel` with the `Estimates` of each.

    Raises
    ------
    InputError
        If an argument cannot be used. The message names the cause.
    ImpossibleMeasurementError
        If a measurement has zero likelihood wherever the state can be.

    Warns
    -----
    GridWarning
        If the tolerance is not met. It names the steps, the estimated error and a remedy.
    UserWarning
        If the data may not be read as it was meant, as with uneven times under discrete dynamics.

    See Also
    --------
    Filter : The same, a measurement at a time.
    smooth : The state given all of the measurements.
    forecast : The state beyond the data.
    fit : The parameters of a model.

    Examples
    --------
    >>> result = run_filter(Density.gaussian(0, 1), Dynamics(1, 1), Measurement(1, 0.1), [10.0, 10.1])
    >>> result.means.round(3).tolist()
    [[9.091], [10.015]]
    """
    options = Options(rule, nodes, tolerance, max_nodes, max_work, lookback, grid, as_levels(levels), keep_densities)
    job = options.job("filtering", filtered, Wishes(options.levels, keep_densities))
    return run_job(
        job, System(prior, dynamics, log_likelihood), (measurements, inputs, times), check, workers, progress
    )


class Options(NamedTuple):
    """The options that all verbs share."""

    rule: str | Rule
    nodes: Nodes
    tolerance: float
    max_nodes: int | None
    max_work: float | None
    lookback: int
    grid: Grid | None
    levels: Array
    keep_densities: bool

    def controller(self, given: Given) -> Controller:
        prior, timeline, sensor, series = given
        return controller_for(
            prior,
            timeline,
            sensor,
            self.rule,
            self.grid,
            self.tolerance,
            self.max_nodes,
            self.lookback,
            first_input=series.first_input,
            max_work=self.max_work,
        )

    def stepper(self, given: Given, **others: Any) -> FixedNodes:
        others |= {"grid": self.grid, "max_nodes": self.max_nodes, "max_work": self.max_work}
        return on_fixed_nodes(given.prior, given.timeline, given.sensor, self.rule, self.nodes, **others)

    def job(self, description: str, alone: Callable[..., Finished], wishes: Wishes, smoothed: bool = False) -> Job:
        """`alone` takes these options, and then the arguments of `Alone`."""
        require_integer("lookback", self.lookback, 0)
        in_batches = self.nodes is None and self.grid is None and is_default(self.rule)
        limits = Limits(self.tolerance, self.max_nodes, self.max_work) if in_batches else None
        return Job(description, partial(alone, self), wishes, limits, smoothed)


def run_job(
    job: Job, system: System, data: tuple[Any, Any, Any], check: bool, workers: int, progress: bool, seed: Any = None
) -> Any:
    """Runs a filter or a smoother on one series or on a panel. `data` are the measurements, inputs and times."""
    require_workers(workers)
    begin_run()
    every, key_names = each_given(system, data)
    job = job._replace(wishes=job.wishes._replace(checked=[one.sensor for one in every] if check else None))
    return run_each(job, every, key_names, workers, progress, seed)


def each_given(system: System, data: tuple[Any, Any, Any]) -> tuple[list[Given], list[Any]]:
    """Each series in `data`, checked against its model; and the names of the parts of a key."""
    prior, dynamics, sensor = system
    if is_panel(data[0]):
        arguments, key_names = split_panel(*data)
        every = with_models(*system, checked_series(dynamics, arguments))
        require_models(every)
        return every, key_names
    refuse_keys(*system)
    require_likelihood(sensor, timeline := Timeline(dynamics))
    series = Series.checked(timeline, *data)
    return [Given(prior, timeline, for_series(sensor, series), series)], []


def run_each(job: Job, every: list[Given], key_names: list[Any], workers: int, progress: bool, seed: Any) -> Any:
    """The estimates of the only series if that has no key, or else a `Panel`."""
    if are_chains(every):
        return run_chains(job, every, key_names, workers, progress, seed)
    if every[0].series.among is not None:
        return run_panel(job, every, key_names, workers, progress, seed)
    estimates, miss = job.alone(every[0], job.wishes.checked and job.wishes.checked[0], seed, progress)
    warn_of_miss(miss)
    return estimates


def refuse_keys(*parts: Any) -> None:
    if any(isinstance(part, Mapping) for part in parts):
        raise InputError("the model is given by key, so the measurements must be too: pass a dict of series")


def filtered(options: Options, given: Given, checked: Any, seed: Any, progress: bool) -> Finished:
    """One series by itself. `checked` is the sensor whose measurements are to be predicted, if any."""
    series = given.series
    with progress_bar("filtering", len(series), "step", show=progress) as bar:
        if options.nodes is not None:
            stepper = options.stepper(given, check=checked is not None)
            steps = Recorded(series, given.timeline, stepper.space)
            return Finished(estimate(stepper, steps, 0, series.index, options.levels, options.keep_densities, bar))
        controller = options.controller(given)
        steps = Recorded(series, given.timeline, controller.model.space)
        recorder = Recorder(controller, steps, 0, options.levels, options.keep_densities, checked)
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
