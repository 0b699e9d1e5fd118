"""The filter: over a series, a measurement at a time, and beyond the data."""

from collections import deque
from collections.abc import Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pointmass._engine.controller import LOOKBACK, Controller
from pointmass._engine.stretch import Stretch
from pointmass._fixed_nodes.online import Online
from pointmass._fixed_nodes.stepping import FixedNodes, refuse_beside_nodes
from pointmass._fixed_nodes.whole_series import estimate
from pointmass._inputs.by_regime import each_of
from pointmass._inputs.by_step import for_filter, for_forecast, for_series, give
from pointmass._inputs.labels import continued, joined
from pointmass._inputs.series import Series, as_measurement, warn_of_no_unit
from pointmass._inputs.steps import Incoming, Recorded, Step, later_step
from pointmass._inputs.timeline import Timeline, TimeVaryingDynamics
from pointmass._results.export import exported, regime_parts
from pointmass._results.recording import Recorder
from pointmass._results.runs import controller_for, require_likelihood, require_prior
from pointmass._results.shortfalls import warn_of
from pointmass._results.stored_progress import progress_of, restore, state_of
from pointmass._runtime.clock import Clock, as_stamps, require_in_order
from pointmass._runtime.compute import Array
from pointmass._runtime.defaults import DefaultInteger
from pointmass._runtime.lazy import lazy
from pointmass._runtime.progress import progress as progress_bar
from pointmass._storage.pickles import is_unversioned, migrated_filter, migrated_step, versioned
from pointmass.density import Density
from pointmass.errors import InputError, require_integer
from pointmass.estimates import Estimates
from pointmass.grid import Grid
from pointmass.rules import Rule
from pointmass.updating import LogLikelihood

LEVELS = (0.025, 0.5, 0.975)
TOLERANCE = 1e-3
STORED_OF_A_STEP = ("log_likelihood", "error", "mean", "cov", "regimes", "regime_means", "regime_sds")
# With `Regimes`, a prior or a likelihood may be a list with one for each.
Priors = Density | Sequence[Density]
LogLikelihoods = LogLikelihood | Sequence[LogLikelihood]
Nodes = int | Sequence[int] | None


PRIORS_OWN = DefaultInteger(0)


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
    series = Series(measurements, inputs, times)
    series.require_fit(timeline)
    log_likelihood = for_series(log_likelihood, series)
    if nodes is not None:
        stepper = _on_fixed_nodes(
            prior, timeline, log_likelihood, rule, nodes, grid=grid, max_nodes=max_nodes, check=check
        )
        with progress_bar("filtering", len(series), "step", show=progress) as bar:
            steps = Recorded(series, timeline, stepper.space)
            return estimate(stepper, steps, 0, series.index, levels, keep_densities, bar)
    controller = controller_for(
        prior, timeline, log_likelihood, rule, grid, tolerance, max_nodes, lookback, first_input=series.first_input
    )
    steps = Recorded(series, timeline, controller.model.space)
    recorder = Recorder(controller, steps, 0, levels, keep_densities, log_likelihood if check else None)
    with progress_bar("filtering", len(series), "step", show=progress) as bar:
        controller.run(steps, steps.end, recorder, bar)
    return recorder.finish(series.index)


def _on_fixed_nodes(
    prior: Any, timeline: Timeline, log_likelihood: Any, rule: str | Rule, nodes: Nodes, **others: Any
) -> FixedNodes:
    if timeline.regimes:
        raise InputError("Regimes do not run on fixed nodes; leave out nodes=, or limit them with max_nodes=")
    refuse_beside_nodes(**others)
    stepper = FixedNodes(prior, log_likelihood, rule, nodes)
    if not timeline.is_empty:
        stepper.require_served(timeline.at(timeline.first))
    return stepper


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
    rule, nodes, tolerance, max_nodes, lookback, grid, levels, keep_densities, progress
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
    series = Series(np.full(steps + 1, np.nan), inputs, stamps)
    if start._clock:
        series.origin = start._clock.origin
    series.require_fit(timeline)
    measurement = for_forecast(measurement, timeline.first, steps, labels)
    with progress_bar("forecasting", steps + 1, "step", show=progress) as bar:
        if nodes is None:
            controller = controller_for(
                prior, timeline, None, rule, grid, tolerance, max_nodes, lookback, first_input=series.first_input
            )
            ahead = Recorded(series, timeline, controller.model.space)
            recorder = Recorder(controller, ahead, timeline.first + 1, levels, keep_densities, measurement)
            controller.run(ahead, ahead.end, recorder, bar)
            estimates = recorder.finish(labels)
        else:
            others = {"grid": grid, "max_nodes": max_nodes, "measurement": measurement}
            stepper = _on_fixed_nodes(prior, timeline, None, rule, nodes, **others)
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


class _Controlled:
    """What `Online` is to fixed nodes."""

    def __init__(self, controller: Controller, timeline: Timeline) -> None:
        self.controller, self.space = controller, controller.model.space
        self.incoming = Incoming(timeline, self.space)

    def take(self, step: Step) -> Stretch:
        latest: deque[Stretch] = deque(maxlen=1)
        self.incoming.add(step, self.controller.checkpoints[0].k)
        self.controller.run(self.incoming, step.k + 1, latest.append)
        return latest[0]

    def progress(self) -> dict[str, Any]:
        return progress_of(self.controller, self.incoming)

    def restore(self, progress: dict[str, Any]) -> None:
        restore(self.controller, self.incoming, progress)

    @property
    def steps(self) -> int:
        return self.controller.k

    @property
    def log_likelihood(self) -> float:
        return self.controller.state.evidence.total if self.controller.state else 0.0

    @property
    def log_likelihood_error(self) -> float:
        return self.controller.state.evidence.error if self.controller.state else 0.0


class Filter:
    """The filter of `run_filter`, a measurement at a time. It can be pickled if the model's functions can.

    Parameters
    ----------
    prior, dynamics, log_likelihood, rule, nodes, tolerance, max_nodes, lookback, grid
        As for `run_filter`.

    Attributes
    ----------
    mean, sd : ndarray (d,)
        Of the latest step, as are `cov` (d, d), `density`, `regimes` and `error`.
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
        prior: Priors,
        dynamics: TimeVaryingDynamics,
        log_likelihood: LogLikelihoods,
        rule: str | Rule = "auto",
        *,
        nodes: Nodes = None,
        tolerance: float = TOLERANCE,
        max_nodes: int | None = None,
        lookback: int = LOOKBACK,
        grid: Grid | None = None,
    ) -> None:
        self._timeline = Timeline(dynamics)
        require_likelihood(log_likelihood, self._timeline)
        log_likelihood = for_filter(log_likelihood)
        self._arguments: dict[str, Any] = {
            "prior": prior,
            "dynamics": dynamics,
            "log_likelihood": log_likelihood,
            "rule": rule,
        }
        self._arguments |= {"tolerance": tolerance, "max_nodes": max_nodes, "lookback": lookback, "grid": grid}
        self._method: _Controlled | Online
        if nodes is None:
            controller = controller_for(
                prior,
                self._timeline,
                log_likelihood,
                rule,
                grid,
                tolerance,
                max_nodes,
                lookback,
                first_input=lambda: self._first_input,
            )
            self._method = _Controlled(controller, self._timeline)
        else:
            self._arguments["nodes"] = nodes
            others = {"grid": grid, "max_nodes": max_nodes}
            self._method = Online(_on_fixed_nodes(prior, self._timeline, log_likelihood, rule, nodes, **others))
        self._input: Any = None
        self._first_input: Any = None
        self._latest = FilterStep(None, 0.0, 0.0, each_of(prior)[0], None)
        self.steps = 0

    def __getstate__(self) -> dict[str, Any]:
        progress = self._method.progress()
        return versioned(
            {
                "arguments": self._arguments,
                "progress": progress,
                "input": self._input,
                "first_input": self._first_input,
                "latest": self._latest,
            }
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = migrated_filter(state) if is_unversioned("Filter", state) else state
        Filter.__init__(self, **state["arguments"])
        self._method.restore(state["progress"])
        self._input, self._latest, self.steps = state["input"], state["latest"], self._method.steps
        self._first_input = state.get("first_input")
        self._latest._step = max(self.steps - 1, 0)  # an unversioned one did not know it

    def step(self, z: Any, u: Any = None, time: Any = None, **values: Any) -> "FilterStep":
        """Takes one row of what `run_filter` takes. If that fails, the filter stays as it was.

        Parameters
        ----------
        z : float, array_like (m,) or None
            None, NaN and masked values are missing.
        u : optional
            The input that acts from this measurement until the next.
        time : optional
            Of this measurement, for continuous dynamics.
        **values
            This step's values of what the measurement has `per_step`, by name, as in `offset=1.2`. Without one, the
            step's entry of the `per_step` serves; a dated Series is read at `time`.

        Returns
        -------
        FilterStep

        Examples
        --------
        >>> online = Filter(Density.gaussian(0, 1), Dynamics(1, 1), Measurement(1, 1))
        >>> online.step(None, u=5).mean.round(3) + 0, online.step(None).mean.round(3)
        (array([0.]), array([5.]))
        """
        method, (step, clock) = self._method, self._timed(as_measurement(z), time)
        sensor, oldest = self._arguments["log_likelihood"], step.k - 2 * self._arguments["lookback"] - 1
        give(sensor, step.k, values, time, measured=step.z is not None, oldest=oldest)
        if isinstance(method, Online):
            density, quadrature, evidence = method.take(step)
            density._step, density._clock = step.k, clock
            self._move_on(FilterStep(None, evidence, quadrature.error, density, clock), u)
            return self._latest
        if not step.k and self._timeline.regimes:
            self._first_input = copy(u)
        controller, stretch, warned = method.controller, method.take(step), self.error > method.controller.tolerance
        self._move_on(FilterStep(stretch, stretch.evidence[-1], stretch.errors[-1], controller.model.prior, clock), u)
        if not step.k:
            controller.model.write_known_start(self._latest.cov, self._latest.mean)
        if not warned:
            warn_of(stretch.errors[-1:], stretch.causes[-1:], controller, step.k)
        return self._latest

    def _move_on(self, latest: "FilterStep", u: Any) -> None:
        self._latest, self.steps = latest, self.steps + 1
        # A copy, since the caller may fill the same array again before this step is redone.
        self._input = copy(u) if isinstance(u, list) or hasattr(u, "__array__") else u

    def _timed(self, z: Any, time: Any) -> tuple[Step, Clock | None]:
        k, before, clock, stamps = self.steps, self._latest._clock, None, None
        if time is not None:
            stamps = as_stamps([time])
            if before is not None:
                if np.asarray(before.now).dtype.kind != stamps.dtype.kind:
                    raise InputError(f"time must be of the same kind as the last one, {before.now}")
                require_in_order(stamps := np.r_[before.now, stamps], k - 1)
            elif not k:
                warn_of_no_unit(self._timeline.at(0), stamps)
            clock = Clock(stamps[0] if before is None else before.origin, stamps[-1])
        if k:
            span, space = None if stamps is None or before is None else list(stamps), self._method.space
            return later_step(self._timeline, space, k, z, self._input, span, clock and clock.origin), clock
        if time is None and self._timeline.at(0).unit:
            raise InputError("continuous dynamics need the time of each step: give time=")
        return Step(k, z), clock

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
    def regimes(self) -> Array | None:
        """(r,): the probability of each of the `Regimes`, once a step has been taken."""
        return self._latest.regimes

    @property
    def error(self) -> float:
        """Of the latest mean and sd, in sd."""
        return self._latest.error

    @property
    def log_likelihood(self) -> float:
        """Of all the measurements so far."""
        return self._method.log_likelihood

    @property
    def log_likelihood_error(self) -> float:
        """The estimated numerical error of `log_likelihood`."""
        return self._method.log_likelihood_error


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
    regimes : ndarray (r,) or None
        With `Regimes`, the probability of each. `regime_means` and `regime_sds` (r, d) are the state's given each.

    Examples
    --------
    >>> Filter(Density.gaussian(0, 8), Dynamics(1, 1), Measurement(1, 8)).step(1.0).sd.round(3)
    array([2.])
    """

    regimes: Array | None = None
    regime_means: Array | None = None
    regime_sds: Array | None = None

    def __init__(self, state: Any, log_likelihood: float, error: float, prior: Density, clock: Clock | None) -> None:
        """`state` is the stretch that ends with this step, or None if `prior` is the density itself."""
        self.log_likelihood, self.error, self._clock = float(log_likelihood), float(error), clock
        self._state, self._shape = state and state.state, prior.grid.shape
        if state is None:
            self.density = prior
            return
        self._step = state.first + len(state) - 1
        if state.regimes is not None:
            self.regimes, self.regime_means, self.regime_sds = (part[-1].copy() for part in state.regimes)
        if state.reported:
            self.mean, self.cov = state.reported[-1].mean.copy(), state.reported[-1].cov.copy()
        else:
            self.mean, self.cov = (part[-1].copy() for part in state.densities.moments)

    @lazy
    def density(self) -> Density:
        """The posterior."""
        density = self._state.reported or exported(self._state.held.pair, self._shape)
        density._step, density._clock, density._regimes = self._step, self._clock, regime_parts(self._state.held)
        return density

    @lazy
    def mean(self) -> Array:
        """(d,)"""
        return self.density.mean.copy()

    @lazy
    def cov(self) -> Array:
        """(d, d)"""
        return self.density.cov.copy()

    @lazy
    def sd(self) -> Array:
        """(d,)"""
        return np.sqrt(self.cov.diagonal())

    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = {name: vars(self)[name] for name in STORED_OF_A_STEP if name in vars(self)}
        state["clock"] = self._clock and tuple(self._clock)
        if "density" in vars(self) or self._state.reported or self.regimes is not None:
            return versioned(state | {"density": self.density})
        pair = [density.as_arrays() for density in self._state.held.pair]
        return versioned(state | {"pair": pair, "shape": self._shape, "step": self._step})

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = migrated_step(state) if is_unversioned("FilterStep", state) else state
        self._clock = state["clock"] and Clock(*state["clock"])
        vars(self).update({name: state[name] for name in (*STORED_OF_A_STEP, "density") if name in state})
        if "pair" in state:
            self._state, self._shape, self._step = state_of(state["pair"]), state["shape"], state["step"]
