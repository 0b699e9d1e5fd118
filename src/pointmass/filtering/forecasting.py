"""The state beyond the data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pointmass._engine.controller import LOOKBACK
from pointmass._fixed_nodes.whole_series import estimate
from pointmass._inputs.by_regime import each_of
from pointmass._inputs.by_step import for_forecast
from pointmass._inputs.labels import continued, joined
from pointmass._inputs.series import Series
from pointmass._inputs.steps import Recorded
from pointmass._inputs.timeline import Timeline, TimeVaryingDynamics
from pointmass._results.recording import Recorder
from pointmass._results.runs import controller_for, require_prior
from pointmass._runtime.clock import Clock, as_stamps
from pointmass._runtime.compute import Array
from pointmass._runtime.defaults import DefaultInteger
from pointmass._runtime.progress import progress as progress_bar
from pointmass.errors import InputError, require_integer
from pointmass.estimates import Estimates
from pointmass.filtering.whole_series import LEVELS, TOLERANCE, Nodes, Priors, on_fixed_nodes
from pointmass.grid import Grid
from pointmass.rules import Rule

PRIORS_OWN = DefaultInteger(0)


def forecast(
    prior: Priors,
    dynamics: TimeVaryingDynamics,
    steps: int | None = None,
    inputs: Any = None,
    rule: str | Rule = "auto",
    *,
    k: int = PRIORS_OWN,
    nodes: Nodes = None,
    tolerance: float = TOLERANCE,
    times: ArrayLike | None = None,
    measurement: Any = None,
    max_nodes: int | None = None,
    max_work: float | None = None,
    lookback: int = LOOKBACK,
    grid: Grid | None = None,
    levels: ArrayLike = LEVELS,
    keep_densities: bool = False,
    progress: bool = True,
) -> Estimates:
    """The state at steps k + 1 to k + `steps`, given `prior` at step k.

    Parameters
    ----------
    prior : Density
        Such as a filter's `result.last`.
    dynamics : Dynamics, list of them, or a function of k that returns one
    steps : int, optional
        It may be left to `times`.
    inputs : sequence, optional
        `inputs[0]` acts at step k.
    k : int, optional
        If it is not given, the step at which the `last` of a result ended, and 0 for any other prior. A list of
        dynamics then goes on from there too, if it is long enough; otherwise its first entry acts at step k.
    times : array_like, optional
        The times ahead, if `prior` is the `last` of a result with times. Otherwise the prior's own time comes first.
        Without them, the dates of a result go on by their calendar or their usual step.
    measurement : Measurement or another built-in one, optional
        Predicts it too. Its `per_step` values are those of the steps ahead, or of all steps from the series' first.
    rule, nodes, tolerance, max_nodes, max_work, lookback, grid, levels, keep_densities, progress
        As for `run_filter`.

    Returns
    -------
    Estimates

    Examples
    --------
    >>> ahead = forecast(Density.gaussian(0, 1), Dynamics(1, 4), 2, measurement=Measurement(1, 7))
    >>> ahead.sds.round(2).tolist(), ahead.predicted_quantiles[1, 2].round(2).tolist()
    ([[2.24], [3.0]], [7.84])
    """
    start: Any = next(iter(each_of(prior)), prior)
    require_prior(start)
    stamps = None if times is None else _from_the_prior(as_stamps(times), start._clock, steps)
    steps = len(stamps) - 1 if steps is None and stamps is not None else steps
    require_integer("steps", steps, 1)
    assert steps is not None
    timeline = _going_on(dynamics, start._step, steps) if k is PRIORS_OWN or k is None else Timeline(dynamics, k)
    if stamps is None:
        labels = continued(start._labels, steps)
        if labels is not None and start._clock and timeline.at(timeline.first).unit:
            stamps = _from_the_prior(as_stamps(labels), start._clock, steps)
    else:
        given: Any = times
        labels = (given if hasattr(times, "tz") else stamps)[-steps:]
    series = Series.checked(timeline, np.full(steps + 1, np.nan), inputs, stamps)
    if start._clock:
        series.origin = start._clock.origin
    measurement = for_forecast(measurement, timeline.first, steps, labels)
    with progress_bar("forecasting", steps + 1, "step", show=progress) as bar:
        if nodes is None:
            controller = controller_for(
                prior,
                timeline,
                None,
                rule,
                grid,
                tolerance,
                max_nodes,
                lookback,
                first_input=series.first_input,
                max_work=max_work,
            )
            ahead = Recorded(series, timeline, controller.model.space)
            recorder = Recorder(controller, ahead, timeline.first + 1, levels, keep_densities, measurement)
            controller.run(ahead, ahead.end, recorder, bar)
            estimates = recorder.finish(labels)
        else:
            others = {"grid": grid, "max_nodes": max_nodes, "max_work": max_work, "measurement": measurement}
            stepper = on_fixed_nodes(prior, timeline, None, rule, nodes, **others)
            ahead = Recorded(series, timeline, stepper.space)
            estimates = estimate(stepper, ahead, timeline.first + 1, labels, levels, keep_densities, bar)
    estimates.last._labels = joined(start._labels, estimates.last._labels)
    return estimates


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
