"""The filter, a measurement at a time."""

from typing import Any

import numpy as np

from pointmass._engine.beliefs import State
from pointmass._engine.controller import LOOKBACK, Accepted, Controller
from pointmass._fixed_nodes.online import Online
from pointmass._inputs.by_regime import each_of
from pointmass._inputs.by_step import for_filter, give, has_values_by_step
from pointmass._inputs.held_input import HeldInput
from pointmass._inputs.labels import RECENT
from pointmass._inputs.series import as_measurement, warn_if_uneven, warn_of_no_unit
from pointmass._inputs.steps import Step, later_step
from pointmass._inputs.timeline import Timeline, TimeVaryingDynamics
from pointmass._results.chain_setup import Limits, no_choice_of_nodes
from pointmass._results.export import exported, regime_parts
from pointmass._results.runs import controller_for, is_default, require_likelihood
from pointmass._results.shortfalls import warn_of
from pointmass._results.stored_progress import pair_of, progress_of, restore
from pointmass._runtime.clock import Clock, as_stamps, require_in_order
from pointmass._runtime.compute import Array
from pointmass._runtime.failures import warn_user
from pointmass._runtime.lazy import lazy
from pointmass._storage.pickles import is_unversioned, migrated_filter, migrated_step, versioned
from pointmass.density import Density
from pointmass.errors import GridWarning, InputError
from pointmass.filtering.history import History
from pointmass.filtering.online_chain import OnChain
from pointmass.filtering.stepwise import Stepwise
from pointmass.filtering.whole_series import TOLERANCE, LogLikelihoods, Nodes, Priors, on_fixed_nodes
from pointmass.grid import Grid
from pointmass.rules import Rule

STORED_OF_A_STEP = ("log_likelihood", "error", "mean", "cov", "regimes", "regime_means", "regime_sds")
NO_INPUT = HeldInput(None)


class _Controlled(Stepwise):
    """What `Online` is to fixed nodes."""

    def __init__(self, controller: Controller, timeline: Timeline) -> None:
        super().__init__(controller)
        likelihoods = [model.likelihood for model in controller.model.regimes]
        self.history = History(timeline, self.space, [found for found in dict.fromkeys(likelihoods) if found])

    def take(self, step: Step, held_input: HeldInput) -> Accepted:
        self.history.begin(step, held_input, self.controller.oldest)
        return self._run_to(self.history, step.k)

    def progress(self) -> dict[str, Any]:
        self.history.restore_inputs()
        return progress_of(self.controller, self.history) | {"readings": self.history.stored_readings()}

    def restore(self, progress: dict[str, Any]) -> None:
        restore(self.controller, self.history, progress)
        self.history.restore_readings(progress.get("readings", {}))


class Filter:
    """The filter of `run_filter`, a measurement at a time. It can be pickled if the model's functions can.

    Parameters
    ----------
    prior : Density
        The state at the first measurement.
    dynamics : Dynamics or Regimes, list of them, or a function of k that returns one
        How the state moves, as for `run_filter`.
    log_likelihood : callable
        A built-in measurement, or any `log_likelihood(z, x, k)` that takes x (n, d) and returns (n,).
    rule : str or Rule
        "auto" integrates to the tolerance. Any other rule gives its own numbers.
    nodes : int or one an axis, optional
        A fixed number of nodes in place of the tolerance, as for `run_filter`. Every step then has the same size.
    tolerance : float
        For every mean and sd, in sd of the state.
    max_nodes : int, optional
        The budget of nodes for one grid, as for `run_filter`.
    lookback : int
        At least this many steps are redone when later data shows that they fell short.
    grid : Grid, optional
        Fixes the grid of the results.
    max_work : float, optional
        The budget of work for one step, as for `run_filter`.

    Attributes
    ----------
    mean, sd : ndarray (d,)
        Of the latest step, as are `cov` (d, d), `density`, `regimes` and `error`.
    log_likelihood, log_likelihood_error : float
        Of all the measurements so far.
    steps : int
        How many have been taken.

    Raises
    ------
    InputError
        If an argument cannot be used. The message names the cause.

    See Also
    --------
    run_filter : The same for a whole series, which is quicker.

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
        max_work: float | None = None,
    ) -> None:
        self._timeline = Timeline(dynamics)
        require_likelihood(log_likelihood, self._timeline)
        log_likelihood = for_filter(log_likelihood)
        self._has_values_by_step = has_values_by_step(log_likelihood)
        self._arguments: dict[str, Any] = {
            "prior": prior,
            "dynamics": dynamics,
            "log_likelihood": log_likelihood,
            "rule": rule,
        }
        self._arguments |= {"tolerance": tolerance, "max_nodes": max_nodes, "lookback": lookback, "grid": grid}
        if max_work is not None:
            self._arguments["max_work"] = max_work
        self._method: _Controlled | Online | OnChain
        if self._timeline.chain:
            if not (nodes is None and grid is None and is_default(rule)):
                raise no_choice_of_nodes()
            self._method = OnChain(
                prior, self._timeline, log_likelihood, Limits(tolerance, max_nodes, max_work), lookback
            )
            prior = self._method.prior
        elif nodes is None:
            controller = controller_for(
                prior,
                self._timeline,
                log_likelihood,
                rule,
                grid,
                tolerance,
                max_nodes,
                lookback,
                first_input=lambda: self._first_input.value,
                max_work=max_work,
            )
            self._method = _Controlled(controller, self._timeline)
        else:
            self._arguments["nodes"] = nodes
            others = {"grid": grid, "max_nodes": max_nodes, "max_work": max_work}
            self._method = Online(on_fixed_nodes(prior, self._timeline, log_likelihood, rule, nodes, **others))
        self._input = self._first_input = NO_INPUT
        self._recent_times: dict[int, Any] | None = {}
        """By step, while a gap in them would deserve a warning."""
        if not self._timeline.is_steady or self._timeline.at(0).unit:
            self._recent_times = None
        self._latest = FilterStep(None, 0.0, 0.0, each_of(prior)[0], None)
        self.steps = 0

    def __getstate__(self) -> dict[str, Any]:
        progress = self._method.progress()
        return versioned(
            {
                "arguments": self._arguments,
                "progress": progress,
                "input": self._input.value,
                "first_input": self._first_input.value,
                "latest": self._latest,
            }
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = migrated_filter(state) if is_unversioned("Filter", state) else state
        Filter.__init__(self, **state["arguments"])
        self._method.restore(state["progress"])
        self._latest = state["latest"]
        self.steps = self._method.steps
        self._input = HeldInput(state["input"])
        self._first_input = HeldInput(state.get("first_input"))
        self._latest._step = max(self.steps - 1, 0)  # an unversioned one did not know it

    def step(self, z: Any, u: Any = None, time: Any = None, **values: Any) -> "FilterStep":
        """Takes one row of what `run_filter` takes. If that fails, the filter stays as it was.

        The step sees `u` and the model's functions as they are at this call, so a loop may refill one dict of inputs,
        or move a beacon that h reads. If earlier steps need to be redone and their functions have changed since, they
        are left as they were, with a `GridWarning`.

        Parameters
        ----------
        z : float, array_like (m,) or None
            The measurement. None, NaN and masked values are missing.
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
            The state given this measurement and the earlier ones.

        Raises
        ------
        InputError
            If an argument cannot be used. The message names the cause.
        ImpossibleMeasurementError
            If a measurement has zero likelihood wherever the state can be.

        Warns
        -----
        GridWarning
            At the first of a run of steps that miss the tolerance.
        UserWarning
            If the times are uneven under discrete dynamics, or `u` cannot be copied.

        Examples
        --------
        >>> online = Filter(Density.gaussian(0, 1), Dynamics(1, 1), Measurement(1, 1))
        >>> online.step(None, u=5).mean.round(3) + 0, online.step(None).mean.round(3)
        (array([0.]), array([5.]))
        """
        method = self._method
        if (chain := self._timeline.chain) and chain._raster:
            z = chain._raster.as_reading(z, self.steps)
        step, clock = self._timed(as_measurement(z), time)
        if values or self._has_values_by_step:
            oldest = step.k - 2 * self._arguments["lookback"] - 1
            give(self._arguments["log_likelihood"], step.k, values, time, measured=step.z is not None, oldest=oldest)
        held_input = NO_INPUT if u is None else HeldInput(u)
        if clock is not None or self._recent_times:
            self._watch_times(clock)
        if isinstance(method, Online):
            density, quadrature, evidence = method.take(step)
            density._step = step.k
            density._clock = clock
            latest = FilterStep(None, evidence, quadrature.error, density, clock)
            mean, cov = quadrature.moments
            latest.mean = mean.copy()
            latest.cov = cov.copy()
            self._move_on(latest, held_input)
            return latest
        if not step.k:
            self._first_input = held_input
        controller = method.controller
        model = controller.model
        warned = self.error > controller.tolerance
        accepted = method.take(step, self._input)
        if isinstance(method, OnChain):
            probabilities = method.probabilities_of(accepted)
            probabilities._step = step.k
            probabilities._clock = clock
            self._move_on(
                FilterStep(None, accepted.evidence[-1], accepted.errors[-1], probabilities, clock), held_input
            )
            if not warned:
                warn_of(accepted.errors[-1:], accepted.causes[-1:], controller, step.k)
            return self._latest
        latest = FilterStep(accepted, accepted.evidence[-1], accepted.errors[-1], model.prior, clock, model.names)
        method.history.finish(latest.mean, latest.cov)
        self._move_on(latest, held_input)
        if not step.k:
            model.write_known_start(latest.cov, latest.mean)
        if method.history.changed_step is not None:
            _warn_of_change(step.k, method.history.changed_step)
        elif not warned:
            warn_of(accepted.errors[-1:], accepted.causes[-1:], controller, step.k)
        return self._latest

    def _watch_times(self, clock: Clock | None) -> None:
        """Warns once of a gap in the times under discrete dynamics, as `run_filter` does."""
        if self._recent_times is None:
            return
        if clock is None:
            self._recent_times.clear()
            return
        self._recent_times[self.steps] = clock.now
        self._recent_times.pop(self.steps - RECENT, None)
        if warn_if_uneven(np.array(list(self._recent_times.values())), min(self._recent_times)):
            self._recent_times = None

    def _move_on(self, latest: "FilterStep", held_input: HeldInput) -> None:
        self._latest = latest
        self._input = held_input
        self.steps += 1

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
            return later_step(self._timeline, space, k, z, self._input.value, span, clock and clock.origin), clock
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
    def probabilities(self) -> Array | None:
        """(n,): the probability of each state of a `Markov` chain."""
        return self._latest.probabilities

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


def _warn_of_change(k: int, changed_step: int) -> None:
    warn_user(
        f"the tolerance may not be met from step {k} on: earlier steps needed to be redone, but the model's functions "
        f"have changed since step {changed_step}, so they were left as they were. Let the functions look up what "
        "changes by k, or pass it as u or as per_step values",
        GridWarning,
    )


class FilterStep:
    """What `Filter.step` returns.

    Attributes
    ----------
    mean, sd : ndarray (d,)
        Of the state.
    cov : ndarray (d, d)
        Of the state.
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
    _regime_names: tuple[str, ...] = ()

    def __init__(
        self,
        state: Any,
        log_likelihood: float,
        error: float,
        prior: Any,
        clock: Clock | None,
        regime_names: tuple[str, ...] = (),
    ) -> None:
        """`state` is the accepted stretch that ends with this step, or None if `prior` is the density itself."""
        self.log_likelihood, self.error, self._clock = float(log_likelihood), float(error), clock
        self._state = state and state.state
        if state is None:
            self.density = prior
            return
        self._shape = prior.grid.shape
        stretch = state.stretch
        self._step = stretch.first + len(stretch) - 1
        self._regime_names = regime_names
        if regime_names:
            rows = stretch.posteriors.regime_rows()
            self.regimes, self.regime_means, self.regime_sds = (part[-1].copy() for part in rows)
        if state.reported:
            self.mean, self.cov = state.reported[-1].mean.copy(), state.reported[-1].cov.copy()
        else:
            self.mean, self.cov = (part[-1].copy() for part in stretch.densities.moments)

    @lazy
    def density(self) -> Density:
        """The posterior."""
        density = self._state.reported or exported(self._state.belief.pair, self._shape)
        density._step, density._clock = self._step, self._clock
        density._regimes = regime_parts(self._state.belief, self._regime_names)
        return density

    @property
    def probabilities(self) -> Array | None:
        """(n,): the probability of each state of a `Markov` chain, whose `density` is a `StateProbabilities`."""
        return getattr(vars(self).get("density"), "probabilities", None)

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
        pair = [density.as_arrays() for density in self._state.belief.pair]
        return versioned(state | {"pair": pair, "shape": self._shape, "step": self._step})

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = migrated_step(state) if is_unversioned("FilterStep", state) else state
        self._clock = state["clock"] and Clock(*state["clock"])
        vars(self).update({name: state[name] for name in (*STORED_OF_A_STEP, "density") if name in state})
        if "pair" in state:
            self._state, self._shape, self._step = State.of(pair_of(state["pair"])), state["shape"], state["step"]
