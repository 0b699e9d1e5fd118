"""The state beyond the data."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pointmass._engine.controller import LOOKBACK
from pointmass._fixed_nodes.whole_series import estimate
from pointmass._inputs.by_regime import each_of
from pointmass._inputs.by_step import for_forecast, with_values_by_key
from pointmass._inputs.given import Given, for_each_key
from pointmass._inputs.labels import continued, joined
from pointmass._inputs.panels import for_each
from pointmass._inputs.series import Series
from pointmass._inputs.steps import Recorded
from pointmass._inputs.timeline import Timeline, TimeVaryingDynamics
from pointmass._results.batched import Wishes
from pointmass._results.both_passes import with_paths
from pointmass._results.recording import Finished, Recorder
from pointmass._results.runs import require_prior
from pointmass._runtime.clock import Clock, as_stamps
from pointmass._runtime.compute import Array
from pointmass._runtime.defaults import DefaultInteger
from pointmass._runtime.progress import progress as progress_bar
from pointmass._runtime.workers import require_workers
from pointmass.density import Density, as_levels
from pointmass.errors import InputError, require_integer
from pointmass.estimates import Estimates
from pointmass.filtering.whole_series import LEVELS, TOLERANCE, Nodes, Options, Priors, run_each
from pointmass.grid import Grid
from pointmass.markov import StateProbabilities
from pointmass.panel import Panel
from pointmass.rules import Rule

PRIORS_OWN = DefaultInteger(0)


def forecast(
    prior: Priors | Estimates | Mapping[Any, Any],
    dynamics: TimeVaryingDynamics | Mapping[Any, TimeVaryingDynamics],
    steps: int | None = None,
    inputs: Any = None,
    rule: str | Rule = "auto",
    *,
    k: int = PRIORS_OWN,
    nodes: Nodes = None,
    tolerance: float = TOLERANCE,
    times: Any = None,
    measurement: Any = None,
    paths: int = 0,
    seed: int | np.random.Generator | None = None,
    max_nodes: int | None = None,
    max_work: float | None = None,
    lookback: int = LOOKBACK,
    grid: Grid | None = None,
    levels: ArrayLike = LEVELS,
    keep_densities: bool = False,
    workers: int = 1,
    progress: bool = True,
) -> Any:
    """The state at steps k + 1 to k + `steps`, given `prior` at step k.

    Parameters
    ----------
    prior : Density, Estimates, Panel or dict of Density
        Such as a filter's `result.last`, or that result itself. For many series, `dynamics`, `inputs`, `times` and
        `measurement` may each be a dict with the same keys.
    dynamics : Dynamics or Regimes, list of them, or a function of k that returns one
        How the state moves, as for `run_filter`.
    steps : int, optional
        How many to go ahead. It may be left to `times`.
    inputs : sequence, optional
        `inputs[0]` acts at step k.
    rule : str or Rule
        "auto" integrates to the tolerance. Any other rule gives its own numbers.
    k : int, optional
        If it is not given, the step at which the `last` of a result ended, and 0 for any other prior. A list of
        dynamics then goes on from there too, if it is long enough; otherwise its first entry acts at step k.
    nodes : int or one an axis, optional
        A fixed number of nodes in place of the tolerance, as for `run_filter`.
    tolerance : float
        For every mean and sd, in sd of the state.
    times : array_like, optional
        The times ahead, if `prior` is the `last` of a result with times. Otherwise the prior's own time comes first.
        Without them, the dates of a result go on by their calendar or their usual step.
    measurement : Measurement or another built-in one, optional
        Predicts it too. Its `per_step` values are those of the steps ahead, or of all steps from the series' first.
    paths : int
        How many paths of the state to draw, as `result.paths` (paths, steps, d).
    seed : int or numpy.random.Generator, optional
        Of the paths.
    max_nodes : int, optional
        The budget of nodes for one grid, as for `run_filter`.
    max_work : float, optional
        The budget of work for one step, as for `run_filter`.
    lookback : int
        At least this many steps are redone when later data shows that they fell short.
    grid : Grid, optional
        Fixes the grid of the results.
    levels : array_like (q,)
        Of the quantiles.
    keep_densities : bool
        Whether `result.densities` holds the density of every step.
    workers : int
        The processes over which many series are spread, or −1 for all.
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

    Warns
    -----
    GridWarning
        If the tolerance is not met. It names the steps, the estimated error and a remedy.

    See Also
    --------
    predict : One step ahead, with the values of an integration rule.
    simulate : Draws states and measurements from a model.

    Examples
    --------
    >>> ahead = forecast(Density.gaussian(0, 1), Dynamics(1, 4), 2, measurement=Measurement(1, 7))
    >>> ahead.sds.round(2).tolist(), ahead.predicted_quantiles[1, 2].round(2).tolist()
    ([[2.24], [3.0]], [7.84])
    """
    require_integer("paths", paths, 0)
    require_workers(workers)
    if paths and nodes is not None:
        raise InputError("paths are not drawn on fixed nodes; leave out nodes=")
    options = Options(rule, nodes, tolerance, max_nodes, max_work, lookback, grid, as_levels(levels), keep_densities)
    job = options.job("forecasting", partial(_forecast, paths), Wishes(options.levels, keep_densities, None, paths))
    key_names = prior._key_names if isinstance(prior, Panel) else [None]
    start = prior.last if isinstance(prior, Estimates | Panel) else prior
    if not isinstance(start, Mapping):
        if isinstance(dynamics, Mapping):
            raise InputError("dynamics are given by key, so the prior must be too: pass the result for many series")
        given, sensor = _ahead(Start(start, dynamics, inputs, times, measurement), steps, k, {}, None)
        wishes = job.wishes._replace(checked=None if sensor is None else [sensor], skipped=1)
        return run_each(job._replace(wishes=wishes), [given], [], workers, progress, seed)
    if not start:
        raise InputError("prior holds no series")
    keys = dict.fromkeys(start)
    order = list(keys)
    parts = zip(Start._fields, (start, dynamics, inputs, times, with_values_by_key(measurement)), strict=True)
    starts = list(map(Start, *(for_each(name, part, keys) for name, part in parts)))
    timelines: dict[Hashable, Timeline] = {}
    every_labels = (getattr(one.prior, "_labels", None) for one in starts)
    others = next((labels for labels in every_labels if labels is not None and len(labels) > 1), None)
    every = for_each_key(
        lambda place: _ahead(starts[place], steps, k, timelines, (order[place], keys), others), order, len(keys)
    )
    checked = None if measurement is None else [sensor for _, sensor in every]
    job = job._replace(wishes=job.wishes._replace(checked=checked, skipped=1))
    return run_each(job, [given for given, _ in every], key_names, workers, progress, seed)


class Start(NamedTuple):
    """The arguments of `forecast` that may differ by series."""

    prior: Any
    dynamics: Any
    inputs: Any
    times: Any
    measurement: Any


def _ahead(
    start: Start, steps: int | None, k: int, known: dict[Hashable, Timeline], among: Any, others: Any = None
) -> tuple[Given, Any]:
    """A series without measurements that begins at the prior's step, and the sensor with its values for it.

    The timelines that are `known` from other series are reused, so that the series can share nodes. `others` are as
    for `continued`.
    """
    prior: Any = next(iter(each_of(start.prior)), start.prior)
    if not isinstance(prior, Density | StateProbabilities) and Timeline(start.dynamics, k or 0).chain:
        prior = StateProbabilities  # which has no past
    elif not isinstance(prior, StateProbabilities):
        require_prior(prior)
    times = start.times
    stamps = None if times is None else _from_the_prior(as_stamps(times), prior._clock, steps)
    steps = len(stamps) - 1 if steps is None and stamps is not None else steps
    require_integer("steps", steps, 1)
    assert steps is not None
    by_default = k is PRIORS_OWN or k is None
    timeline = _going_on(start.dynamics, prior._step, steps) if by_default else Timeline(start.dynamics, k)
    timeline = known.setdefault((id(start.dynamics), timeline.first, timeline.skipped), timeline)
    if stamps is None:
        labels = continued(prior._labels, steps, others)
        if labels is not None and prior._clock and timeline.at(timeline.first).unit:
            stamps = _from_the_prior(as_stamps(labels), prior._clock, steps)
    else:
        labels = (times if hasattr(times, "tz") else stamps)[-steps:]
    series = Series.checked(timeline, np.full(steps + 1, np.nan), start.inputs, stamps, among)
    series.index = labels
    series.earlier_labels = prior._labels
    if prior._clock:
        series.origin = prior._clock.origin
    sensor = for_forecast(start.measurement, timeline.first, steps, labels, among)
    return Given(start.prior, timeline, None, series), sensor


def _forecast(paths: int, options: Options, given: Given, measurement: Any, seed: Any, progress: bool) -> Finished:
    """One series by itself."""
    _, timeline, _, series = given
    first = timeline.first + 1
    with progress_bar("forecasting", len(series), "step", show=progress) as bar:
        if options.nodes is not None:
            stepper = options.stepper(given, measurement=measurement)
            ahead = Recorded(series, timeline, stepper.space)
            estimates = estimate(stepper, ahead, first, series.index, options.levels, options.keep_densities, bar)
            estimates.last._labels = joined(series.earlier_labels, estimates.last._labels)
            return Finished(estimates)
        controller = options.controller(given)
        ahead = Recorded(series, timeline, controller.model.space)
        recorder = Recorder(controller, ahead, first, options.levels, options.keep_densities, measurement)
        if paths:
            with_paths(recorder, paths, seed, bar)
        else:
            controller.run(ahead, ahead.end, recorder, bar)
    return recorder.finish(series.index)


def _going_on(dynamics: TimeVaryingDynamics, k: int, steps: int) -> Timeline:
    """A list that is long enough is the whole run's, and a shorter one is for the forecast alone."""
    return Timeline(dynamics, k, k if isinstance(dynamics, Sequence) and len(dynamics) >= k + steps else 0)


def _from_the_prior(stamps: Array, clock: Clock | None, steps: int | None) -> Array:
    if clock is not None and (steps is None or len(stamps) == steps):
        if np.asarray(clock.now).dtype.kind != stamps.dtype.kind:
            raise InputError(f"times must be of the same kind as the prior's time, {clock.now}")
        return np.r_[clock.now, stamps]
    if len(stamps) < 2 or (steps is not None and len(stamps) != steps + 1):
        raise InputError("times must begin with the prior's own time, and then have one entry for each step ahead")
    return stamps
