"""The filter: over a series, a measurement at a time, and beyond the data. One engine serves all three."""

from collections import deque
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pointmass._control.controller import LOOKBACK
from pointmass._control.cruise import Stretch
from pointmass._control.export import exported
from pointmass._control.readings import (
    Incoming,
    Reading,
    Recorded,
    Series,
    Timeline,
    TimeVaryingDynamics,
    as_measurement,
)
from pointmass._control.recording import Recorder
from pointmass._control.runs import controller_for, require_likelihood
from pointmass._control.shortfalls import CAUSES, warn_of
from pointmass._control.state import Outcome, State
from pointmass._numerics.lane import ERROR, EVIDENCE
from pointmass._runtime.clock import Clock, as_stamps, require_in_order
from pointmass._runtime.compute import Array
from pointmass._runtime.progress import progress as progress_bar
from pointmass.density import Density
from pointmass.errors import InputError, require_integer
from pointmass.estimates import Estimates
from pointmass.grid import Grid
from pointmass.likelihoods import Measurement
from pointmass.rules import Rule
from pointmass.updating import LogLikelihood

LEVELS = (0.025, 0.5, 0.975)
TOLERANCE = 1e-3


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

    prior: Density
    dynamics: TimeVaryingDynamics
    log_likelihood: LogLikelihood


def run_filter(
    prior: Density,
    dynamics: TimeVaryingDynamics,
    log_likelihood: LogLikelihood,
    measurements: ArrayLike,
    inputs: Any = None,
    rule: str | Rule = "auto",
    *,
    tolerance: float = TOLERANCE,
    times: ArrayLike | None = None,
    max_nodes: int | None = None,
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
    dynamics : Dynamics, list of them, or a function of k that returns one
    log_likelihood : callable
        `log_likelihood(z, x, k)` takes x (n, d) and returns (n,). It is called several times a step.
    measurements : array_like (T,) or (T, m), Series or DataFrame
        A row that is all NaN or masked is missing.
    inputs : sequence of at least T − 1 entries, optional
    rule : str or Rule
        "auto" integrates to the tolerance. Any other rule gives its own numbers, and `errors` says how good they are.
    tolerance : float
        For every mean and sd, in posterior sd. Where it is not met, one `GridWarning` says so.
    times : array_like (T,), optional
        Numbers, dates or a pandas index. Continuous dynamics need them.
    max_nodes : int, optional
        The budget for one grid. By default 5,000 in 1-D, 250,000 in 2-D, 500,000 in 3-D and a million beyond.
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
    require_likelihood(log_likelihood)
    series, timeline = Series(measurements, inputs, times), Timeline(dynamics)
    series.require_fit(timeline)
    controller = controller_for(prior, timeline, log_likelihood, rule, grid, tolerance, max_nodes, lookback)
    recorder = Recorder(controller, len(series), 0, levels, keep_densities, log_likelihood if check else None)
    with progress_bar("filtering", len(series), "step", show=progress) as bar:
        controller.run(Recorded(series, timeline, controller.model.space), timeline.first + len(series), recorder, bar)
    return recorder.finish(series, series.index)


def forecast(
    prior: Density,
    dynamics: TimeVaryingDynamics,
    steps: int | None = None,
    inputs: Any = None,
    rule: str | Rule = "auto",
    *,
    k: int = 0,
    tolerance: float = TOLERANCE,
    times: ArrayLike | None = None,
    measurement: Measurement | None = None,
    max_nodes: int | None = None,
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
    k : int
    times : array_like, optional
        The times ahead, if `prior` is the `last` of a result with times. Otherwise the prior's own time comes first.
    measurement : Measurement, optional
        Predicts it too.
    rule, tolerance, max_nodes, lookback, grid, levels, keep_densities, progress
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
    timeline = Timeline(dynamics, k)
    controller = controller_for(prior, timeline, None, rule, grid, tolerance, max_nodes, lookback)
    stamps = None if times is None else _from_the_prior(as_stamps(times), prior._clock, steps)
    steps = len(stamps) - 1 if steps is None and stamps is not None else steps
    require_integer("steps", steps, 1)
    assert steps is not None
    series = Series(np.full(steps + 1, np.nan), inputs, stamps)
    if prior._clock:
        series.origin = prior._clock.origin
    series.require_fit(timeline)
    recorder = Recorder(controller, steps, k + 1, levels, keep_densities, measurement)
    with progress_bar("forecasting", steps + 1, "step", show=progress) as bar:
        controller.run(Recorded(series, timeline, controller.model.space), timeline.first + len(series), recorder, bar)
    labels: Any = times if hasattr(times, "tz") else stamps
    return recorder.finish(series, None if labels is None else labels[-steps:])


def _from_the_prior(stamps: Array, clock: Clock | None, steps: int | None) -> Array:
    if clock is not None and (steps is None or len(stamps) == steps):
        if np.asarray(clock.now).dtype.kind != stamps.dtype.kind:
            raise InputError(f"times must be of the same kind as the prior's time, {clock.now}")
        return np.r_[clock.now, stamps]
    if len(stamps) < 2 or (steps is not None and len(stamps) != steps + 1):
        raise InputError("times must begin with the prior's own time, and then have one entry for each step ahead")
    return stamps


class Filter:
    """The filter of `run_filter`, a measurement at a time. It can be pickled if the model's functions can.

    Parameters
    ----------
    prior, dynamics, log_likelihood, rule, tolerance, max_nodes, lookback, grid
        As for `run_filter`.

    Attributes
    ----------
    mean, sd : ndarray (d,)
        Of the latest step, as are `cov` (d, d), `density` and `error`.
    log_likelihood, log_likelihood_error : float
        Of all the measurements so far.
    steps : int
        How many have been taken.

    Examples
    --------
    >>> online = Filter(Density.gaussian(0, 1), Dynamics(1, 1), Measurement(1, 0.1))
    >>> [online.step(z).density.mean.round(3).item() for z in (10.0, 10.1)]
    [9.091, 10.015]
    """

    def __init__(
        self,
        prior: Density,
        dynamics: TimeVaryingDynamics,
        log_likelihood: LogLikelihood,
        rule: str | Rule = "auto",
        *,
        tolerance: float = TOLERANCE,
        max_nodes: int | None = None,
        lookback: int = LOOKBACK,
        grid: Grid | None = None,
    ) -> None:
        require_likelihood(log_likelihood)
        self._timeline = Timeline(dynamics)
        self._controller = controller_for(
            prior, self._timeline, log_likelihood, rule, grid, tolerance, max_nodes, lookback
        )
        self._controller.allow_cruise(np.zeros(0))
        self._readings = Incoming(self._controller.model.space)
        self._input: Any = None
        self._latest = FilterStep(None, 0.0, 0.0, prior, None)
        self.steps = 0

    def step(self, z: Any, u: Any = None, time: Any = None) -> "FilterStep":
        """Takes one row of what `run_filter` takes. If that fails, the filter stays as it was.

        Parameters
        ----------
        z : float, array_like (m,) or None
            None, NaN and masked values are missing.
        u : optional
            The input that acts from this measurement until the next.
        time : optional
            Of this measurement, for continuous dynamics.

        Returns
        -------
        FilterStep

        Examples
        --------
        >>> online = Filter(Density.gaussian(0, 1), Dynamics(1, 1), Measurement(1, 1))
        >>> online.step(None, u=5).mean.round(3) + 0, online.step(None).mean.round(3)
        (array([0.]), array([5.]))
        """
        controller, k, before = self._controller, self.steps, self._latest._clock
        z, clock, stamps = as_measurement(z), None, None
        if time is not None:
            stamps = as_stamps([time])
            if before is not None:
                if np.asarray(before.now).dtype.kind != stamps.dtype.kind:
                    raise InputError(f"time must be of the same kind as the last one, {before.now}")
                require_in_order(stamps := np.r_[before.now, stamps], k - 1)
            clock = Clock(stamps[0] if before is None else before.origin, stamps[-1])
        if k:
            span = None if stamps is None or before is None else list(stamps)
            reading = self._timeline.reading(k, z, self._input, span, clock and clock.origin, controller.model.space)
        elif time is None and self._timeline.at(0).unit:
            raise InputError("continuous dynamics need the time of each step: give time=")
        else:
            reading = Reading(k, z)
        latest: deque[Outcome | Stretch] = deque(maxlen=1)
        self._readings.add(reading, controller.saved[0][1])
        controller.run(self._readings, k + 1, latest.append)
        outcome, warned = latest[0], self.error > controller.tolerance
        evidence, error = (
            outcome.summaries[-1, [EVIDENCE, ERROR]]
            if isinstance(outcome, Stretch)
            else (outcome.log_likelihood, outcome.error)
        )
        self._latest = FilterStep(outcome.state, float(evidence), float(error), controller.model.prior, clock)
        # A copy, since the caller may fill the same array again before this step is redone.
        self._input, self.steps = u.copy() if isinstance(u, np.ndarray | list) else u, k + 1
        if not warned and isinstance(outcome, Outcome):
            warn_of(
                np.array([outcome.error]), [CAUSES.index(outcome.cause)], controller.tolerance, k, **controller.budget
            )
        return self._latest

    @property
    def density(self) -> Density:
        """The latest posterior, or the prior before the first step."""
        return self._latest.density

    @property
    def mean(self) -> Array:
        """(d,)"""
        return self._latest.mean

    @property
    def cov(self) -> Array:
        """(d, d)"""
        return self._latest.cov

    @property
    def sd(self) -> Array:
        """(d,)"""
        return self._latest.sd

    @property
    def error(self) -> float:
        """Of the latest mean and sd, in sd."""
        return self._latest.error

    @property
    def log_likelihood(self) -> float:
        """Of all the measurements so far."""
        return self._controller.state.sums[0] if self._controller.state else 0.0

    @property
    def log_likelihood_error(self) -> float:
        """The estimated numerical error of `log_likelihood`."""
        return self._controller.state.log_likelihood_error if self._controller.state else 0.0


class FilterStep:
    """What `Filter.step` returns.

    Attributes
    ----------
    mean, sd : ndarray (d,)
    cov : ndarray (d, d)
    density : Density
        Made when first read.
    log_likelihood : float
        Of this measurement, given the earlier ones.
    error : float
        The estimated numerical error of the mean and sd, in sd.

    Examples
    --------
    >>> Filter(Density.gaussian(0, 8), Dynamics(1, 1), Measurement(1, 8)).step(1.0).sd.round(3)
    array([2.])
    """

    def __init__(
        self, state: State | None, log_likelihood: float, error: float, prior: Density, clock: Clock | None
    ) -> None:
        self.log_likelihood, self.error, self._clock = log_likelihood, error, clock
        self._strands, self._shape = state.strands if state else (), prior.grid.shape
        self._density = state.reported if state else prior
        self.mean, self.cov = (self._density.mean, self._density.cov) if self._density else self._strands[0].moments
        self.mean, self.cov = self.mean.copy(), self.cov.copy()
        self.sd = np.sqrt(self.cov.diagonal())

    @property
    def density(self) -> Density:
        """The posterior."""
        if self._density is None:
            self._density = exported(self._strands, self._shape)
        if self._clock:
            self._density._clock = self._clock
        return self._density
