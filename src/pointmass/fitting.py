"""A model's parameters by maximum likelihood."""

import math
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from numbers import Number
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from pointmass._fitting.arguments import as_parameters, as_point, each_series, further_points
from pointmass._fitting.confirming import confirmed, to_tolerance
from pointmass._fitting.objective import IMPOSSIBLE, FitProblem, built
from pointmass._fitting.of_chains import objective_for, of_chains
from pointmass._fitting.optimiser import Optimum
from pointmass._fitting.parameters import Parameter
from pointmass._fitting.profiles import Profile
from pointmass._fitting.profiling import trace
from pointmass._fitting.search import SAME_HEIGHT, Seen, distinct, scattered, search, search_from_each
from pointmass._inputs.by_regime import each_of
from pointmass._inputs.given import Given, naming
from pointmass._results.chain_setup import Limits, are_chains
from pointmass._results.runs import require_budget
from pointmass._runtime.compute import Array
from pointmass._runtime.failures import warn_user
from pointmass._runtime.interrupts import Interrupted
from pointmass._runtime.progress import progress as progress_bar
from pointmass._runtime.workers import require_workers
from pointmass._storage.pickles import is_unversioned, versioned
from pointmass.errors import (
    FitWarning,
    ImpossibleMeasurementError,
    InputError,
    require_integer,
    require_number,
    unknown_name,
)
from pointmass.filtering import TOLERANCE, Priors, System

METHODS = ("symmetric", "profile")


class Maximum(NamedTuple):
    """A local maximum of the likelihood, and how many of the starts led to it.

    Attributes
    ----------
    params : dict of float
        By name.
    log_likelihood : float
        At those parameters.
    starts : int
        How many converged to it.

    Examples
    --------
    >>> def build(root):
    ...     return System(Density.gaussian(root**2, 1), Dynamics(1, 1), Measurement(1, 1))
    >>> found = fit(build, [4.0], start={"root": 1}, starts=[{"root": -1}])
    >>> sorted(round(maximum.params["root"], 2) for maximum in found.maxima)
    [-2.0, 2.0]
    """

    params: dict[str, float]
    log_likelihood: float
    starts: int


@dataclass(repr=False)
class Fit:
    """What `fit` returns.

    Attributes
    ----------
    params, std_errors : dict of float
        By name. A standard error is NaN on a bound, and infinite where the data does not determine the parameter.
    cov : ndarray (p, p)
        Of the estimates, in the order of `params`.
    log_likelihood, log_likelihood_error : float
        The maximum, and its estimated numerical error.
    system : System
        Built with `params`. If `build` gives one for each key, its three parts are dicts, and a key gives that system.
    converged : bool
        Whether the optimiser ended at a maximum.
    on_bound, undetermined : list of str
        The parameters that sit on a bound, and those that the data does not determine.
    observations : int
        The steps that have a measurement.
    maxima : list of Maximum
        The distinct ones that the starts converged to, the highest first.

    Examples
    --------
    >>> def build(mean):
    ...     return System(Density.gaussian(mean, 1), Dynamics(1, 1), Measurement(1, 3))
    >>> found = fit(build, [5.0], start={"mean": 1})
    >>> round(found.params["mean"], 3), round(found.std_errors["mean"], 2), round(found.aic, 2)
    (5.0, 2.0, 5.22)
    """

    params: dict[str, float]
    std_errors: dict[str, float]
    cov: Array
    log_likelihood: float
    log_likelihood_error: float
    system: System
    converged: bool
    on_bound: list[str]
    undetermined: list[str]
    observations: int
    _series: int = 1
    _bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    maxima: list[Maximum] = field(default_factory=list)
    _profiles: dict[str, Profile] = field(default_factory=dict)
    _source: tuple[FitProblem, Optimum, bool] | None = None
    """What a profile starts from, and whether it shows progress."""

    def __getstate__(self) -> dict[str, Any]:
        """Without `build` and the data."""
        state = {entry.name: getattr(self, entry.name) for entry in fields(self) if entry.name != "_source"}
        profiles = {name: profile.__getstate__() for name, profile in self._profiles.items()}
        return versioned(state | {"maxima": [tuple(entry) for entry in self.maxima], "_profiles": profiles})

    def __setstate__(self, state: dict[str, Any]) -> None:
        if is_unversioned("Fit", state):
            bounds = {name: (parameter.low, parameter.high) for name, (parameter, *_) in state["_free"].items()}
            maxima = [(state["params"], state["log_likelihood"], 1)] * state["converged"]
            state = state | {"_bounds": bounds, "maxima": maxima, "_profiles": {}}
        vars(self).update({entry.name: state.get(entry.name) for entry in fields(self)})
        self.maxima = [Maximum(*maximum) for maximum in state["maxima"]]
        self._profiles = {name: Profile.__new__(Profile) for name in state["_profiles"]}
        for name, profile in self._profiles.items():
            profile.__setstate__(state["_profiles"][name])

    def __copy__(self) -> "Fit":
        return replace(self)

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * len(self.params) - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return len(self.params) * math.log(self.observations) - 2 * self.log_likelihood

    def intervals(self, level: float = 0.95, method: str = "symmetric") -> dict[str, tuple[float, float]]:
        """Confidence intervals, which keep within the bounds.

        Parameters
        ----------
        level : float
            The confidence level, between 0 and 1.
        method : {"symmetric", "profile"}
            Symmetric in the log or logit of a bounded parameter, from the standard error; or from each parameter's
            `profile`, which takes longer but also serves a skewed likelihood and an estimate on a bound.

        Returns
        -------
        dict of (low, high)
            A symmetric one is all of its range for a parameter that is on a bound or not determined.

        Raises
        ------
        InputError
            If the level or the method is not one, or a pickled fit lacks a profile.

        Warns
        -----
        FitWarning
            If a profile finds a higher likelihood than the fit.

        See Also
        --------
        profile : The curve behind a profile interval.

        Examples
        --------
        >>> def build(mean):
        ...     return System(Density.gaussian(mean, 1), Dynamics(1, 1), Measurement(1, 3))
        >>> np.round(fit(build, [5.0], start={"mean": 1}).intervals()["mean"], 1).tolist()
        [1.1, 8.9]
        """
        require_number("level", level, above=0, below=1)
        if method not in METHODS:
            raise unknown_name("method", method, METHODS)
        if method == "profile":
            return {name: self.profile(name, level).interval(level) for name in self.params}
        return {name: self._symmetric(name, NormalDist().inv_cdf((1 + level) / 2)) for name in self.params}

    def _symmetric(self, name: str, reach: float) -> tuple[float, float]:
        parameter, value, spread = Parameter(*self._bounds[name]), self.params[name], reach * self.std_errors[name]
        if not (math.isfinite(spread) and parameter.gap(value) > 0):
            return self._bounds[name]
        free, spread = parameter.free(value), spread / parameter.slope(value)
        return parameter.value(free - spread), parameter.value(free + spread)

    def profile(self, name: str, level: float = 0.95) -> Profile:
        """The highest log-likelihood at each value of one parameter. It is computed once, and kept.

        Parameters
        ----------
        name : str
            Of the parameter.
        level : float
            It reaches just beyond the interval of this level.

        Returns
        -------
        Profile
            With its `interval` and its `plot`.

        Raises
        ------
        InputError
            If there is no such parameter, or the fit was pickled before this profile was computed.

        Warns
        -----
        FitWarning
            If the profile finds a higher likelihood than the fit. It gives a better start.

        Examples
        --------
        >>> def build(mean):
        ...     return System(Density.gaussian(mean, 1), Dynamics(1, 1), Measurement(1, 3))
        >>> np.round(fit(build, [5.0], start={"mean": 1}).profile("mean").interval(), 1).tolist()
        [1.1, 8.9]
        """
        require_number("level", level, above=0, below=1)
        if name not in self.params:
            raise unknown_name("parameter", name, self.params)
        if name in self._profiles and self._profiles[name].level >= level:
            return self._profiles[name]
        if self._source is None:
            raise InputError(
                "a pickled fit holds only the profiles that it had computed; fit again with start=found.params"
            )
        problem, optimum, show = self._source
        with progress_bar(f"profile of {name}", None, "trial", show=show) as bar:
            likelihood, axis = (
                objective_for(problem, lambda point, cost: bar.update(), optimum.shared),
                list(self.params).index(name),
            )
            points, costs = trace(likelihood, list(problem.parameters.values()), optimum, axis, level)
        if costs.min() < optimum.cost - SAME_HEIGHT:
            better = problem.named(points[costs.argmin()])
            message = f"The profile of {name} found a higher likelihood than the fit; fit again with start={better}."
            warnings.warn(message, FitWarning, stacklevel=2)
        self._profiles[name] = Profile(name, points[:, axis], -costs, self._bounds[name], level)
        return self._profiles[name]

    def troubles(self) -> list[str]:
        """What is wrong with the fit, a sentence each.

        Returns
        -------
        list of str
            Empty if nothing is.
        """
        notes = [] if self.converged else ["The fit has not converged: try another start, bounds, or more iterations."]
        notes += [
            f"{name} sits on its bound, so it has no standard error; widen the bound, or fix {name} there."
            for name in self.on_bound
        ]
        if self.undetermined:
            notes.append(f"The data does not determine {', '.join(self.undetermined)}: other values fit as well.")
        return notes

    def summary(self, method: str = "symmetric") -> str:
        """The estimates as a table, the fit's figures, any other maxima, and its troubles.

        Parameters
        ----------
        method : {"symmetric", "profile"}
            Of the `intervals`.

        Returns
        -------
        str
            Several lines, to be printed.

        Examples
        --------
        >>> def build(mean):
        ...     return System(Density.gaussian(mean, 1), Dynamics(1, 1), Measurement(1, 3))
        >>> print(fit(build, [5.0], start={"mean": 1}).summary())
        parameter  estimate  std error  95% interval
        mean ... 1.0... to 8.9...
        ...
        """
        rows = [
            ["parameter", "estimate", "std error", "95% profile interval" if method == "profile" else "95% interval"]
        ]
        for name, (low, high) in self.intervals(method=method).items():
            error = self.std_errors[name]
            digits = 4 + (
                max(int(math.log10(abs(self.params[name]) / error + 1e-300)), 0) if 0 < error < math.inf else 0
            )
            known = math.isfinite(error)
            interval = f"{_shown(low, digits)} to {_shown(high, digits)}" if known or method == "profile" else "none"
            rows.append([name, _shown(self.params[name], digits + 1), _shown(error, 3) if known else "none", interval])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = [f"{a:<{widths[0]}}  {b:>{widths[1]}}  {c:>{widths[2]}}  {d}" for a, b, c, d in rows]
        figures = [
            f"Log-likelihood {self.log_likelihood:.4f} (numerical error {self.log_likelihood_error:.1g}), "
            f"AIC {self.aic:.2f}, BIC {self.bic:.2f}",
            f"{self.observations:,} measurement{'s' * (self.observations > 1)} in {self._series} series."
            + " The fit converged." * self.converged,
        ]
        return "\n".join([*table, "", *figures, *self._maxima_lines(), *self.troubles()])

    def _maxima_lines(self) -> list[str]:
        if len(self.maxima) < 2:
            return [
                f"{maximum.starts} starts converged to this maximum." for maximum in self.maxima if maximum.starts > 1
            ]
        lines = [f"The starts led to {len(self.maxima)} maxima:"]
        for params, value, starts in self.maxima:
            place = ", ".join(f"{name} = {_shown(estimate, 4)}" for name, estimate in params.items())
            lines.append(f"  {value:.4f} at {place} ({starts} start{'s' * (starts > 1)})")
        return lines

    def __repr__(self) -> str:
        return f"Fit({self.params}, log_likelihood={self.log_likelihood:.6g}, converged={self.converged})"


def _shown(value: float, digits: int) -> str:
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e12 else f"{value:,.{digits}g}"


def fit(
    build: Callable[..., System],
    measurements: Any,
    start: Mapping[str, float],
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    *,
    inputs: Any = None,
    times: Any = None,
    tolerance: float = TOLERANCE,
    max_nodes: int | None = None,
    max_work: float | None = None,
    iterations: int = 100,
    starts: int | Sequence[Mapping[str, float]] = 1,
    workers: int = 1,
    progress: bool = True,
) -> Fit:
    """The parameters that make the measurements most likely.

    Ctrl-C prints the best values so far, as a `start`.

    Parameters
    ----------
    build : callable
        Takes the parameters by name and returns a `System`, or a dict with one for the key of each series. Where it or
        the filter raises a ValueError or an ArithmeticError, the model counts as impossible.
    measurements : array_like, a list or dict of them, or a grouped table
        As for `run_filter`, or several independent series of any lengths. A list of pandas objects is a list of series.
        A plain list that the likelihood could also take as the rows of one series gives a warning or an error.
    start : dict of float
        The first value of each parameter, by the name under which `build` takes it.
    bounds : dict of (low, high), optional
        None stands for no bound. A positive parameter that `build` refuses to take as negative is bounded at 0.
    inputs, times : optional
        As for `run_filter`; for several series, a list or dict like `measurements`.
    tolerance : float
        Of the filter, as for `run_filter`.
    max_nodes : int, optional
        The budget of nodes for one grid, as for `run_filter`.
    max_work : float, optional
        The budget of work for one step, as for `run_filter`.
    iterations : int
        The most steps that the optimiser takes from each start.
    starts : int, or a list of dicts
        How many starts to try: `start`, and others scattered about it, the same in every run. Or the other starts
        themselves. The highest maximum is returned, and `maxima` lists them all.
    workers : int
        The processes over which joblib spreads the series and the starts, or −1 for all. The result is the same.
    progress : bool
        Whether long work shows a bar on the terminal.

    Returns
    -------
    Fit
        The estimates with their standard errors, and the system that they build.

    Raises
    ------
    InputError
        If an argument cannot be used, every measurement is missing, or the model is impossible at `start`.

    Warns
    -----
    FitWarning
        If the fit has not converged, ends on a bound, or has a parameter that the data does not determine.
    GridWarning
        If the filter misses the tolerance at the estimates.
    UserWarning
        If the data may not be read as it was meant, as with uneven times under discrete dynamics.

    See Also
    --------
    log_likelihood : For a sampler or an optimiser of your own.
    pointmass.nn.StateSpaceModel : For many parameters, learned by their gradient.

    Examples
    --------
    >>> def build(variance):
    ...     return System(Density.gaussian(0, 1), Dynamics(0, 1), Measurement(1, variance))
    >>> round(fit(build, [2.0, -2.0], start={"variance": 1}, bounds={"variance": (0, None)}).params["variance"], 2)
    3.0
    """
    require_integer("iterations", iterations, 1)
    require_workers(workers)
    parameters = as_parameters(start, bounds or {}, build)
    first, others = as_point(start, parameters), _other_starts(starts, start, parameters)
    system = built(build, dict(zip(start, first.tolist(), strict=True)))
    with warnings.catch_warnings(record=True, action="always") as of_arguments:
        given = each_series(measurements, inputs, times, system)
    series = [one.series for one in given]
    _require_limits(given, tolerance, max_nodes, max_work)
    said: set[str] = set()
    _warn_once(of_arguments, said)
    problem = FitProblem(build, parameters, series, tolerance, max_nodes, workers, max_work, are_chains(given))
    if not (observations := sum(int((~each.missing).sum()) for each in problem.series)):
        raise InputError("every measurement is missing, so there is nothing to fit")
    with _watching(problem, progress) as seen:
        optima = _optima(problem, first, others, iterations, seen)
        problem, best, (value, error, caught) = confirmed(problem, optima[0], iterations, seen)
    _warn_once(caught, said)
    params = problem.named(best.point)
    optima[0] = best._replace(cost=optima[0].cost)  # the others compare with its height at their own tolerance
    maxima = [
        Maximum(problem.named(optimum.point), value if optimum is optima[0] else -optimum.cost, starts)
        for optimum, starts in distinct(optima)
    ]
    found = Fit(
        params,
        problem.named(np.sqrt(best.cov.diagonal())),
        best.cov,
        value,
        error,
        built(build, params),
        best.converged,
        [name for name, flag in zip(params, best.on_bound, strict=True) if flag],
        [name for name, flag in zip(params, best.undetermined, strict=True) if flag],
        observations,
        len(series),
        {name: (parameter.low, parameter.high) for name, parameter in parameters.items()},
        maxima,
        _source=(problem, best, progress),
    )
    if found.troubles():
        warnings.warn(" ".join(found.troubles()), FitWarning, stacklevel=2)
    return found


def log_likelihood(
    prior: Priors,
    dynamics: Any,
    log_likelihood: Any,
    measurements: Any,
    inputs: Any = None,
    times: Any = None,
    tolerance: float = TOLERANCE,
    *,
    max_nodes: int | None = None,
    max_work: float | None = None,
) -> float:
    """The log-likelihood alone, for a sampler or an optimiser of your own.

    It is quicker than `run_filter`, since it keeps no estimates.

    Parameters
    ----------
    prior : Density
        The state at the first measurement.
    dynamics : Dynamics or Regimes, list of them, or a function of k that returns one
        How the state moves, as for `run_filter`.
    log_likelihood : callable
        A built-in measurement, or any `log_likelihood(z, x, k)` that takes x (n, d) and returns (n,).
    measurements : array_like, a list or dict of them, or a grouped table
        As for `fit`: one series, or several, whose log-likelihoods are added.
    inputs, times : optional
        As for `fit`.
    tolerance : float
        Of the filter, as for `run_filter`.
    max_nodes : int, optional
        The budget of nodes for one grid, as for `run_filter`.
    max_work : float, optional
        The budget of work for one step, as for `run_filter`.

    Returns
    -------
    float
        Minus infinity if a measurement is impossible.

    Raises
    ------
    InputError
        If an argument cannot be used. The message names the cause.

    Warns
    -----
    GridWarning
        If the tolerance is not met. It names the steps, the estimated error and a remedy.
    UserWarning
        If the data may not be read as it was meant, as with uneven times under discrete dynamics.

    See Also
    --------
    fit : Finds its maximum.

    Examples
    --------
    >>> round(log_likelihood(Density.gaussian(0, 1), Dynamics(1, 1), Measurement(1, 3), [2.0]), 4)
    -2.1121
    """
    given = each_series(measurements, inputs, times, System(prior, dynamics, log_likelihood))
    _require_limits(given, tolerance, max_nodes, max_work)
    try:
        return to_tolerance(given, tolerance, max_nodes, max_work)
    except ImpossibleMeasurementError:
        return -math.inf


def _require_limits(given: Sequence[Given], tolerance: float, max_nodes: int | None, max_work: float | None) -> None:
    if are_chains(given):
        Limits(tolerance, max_nodes, max_work).require_valid()
    else:
        require_budget(tolerance, max_nodes, max_work, each_of(given[0].prior)[0].grid.ndim)


def _warn_once(caught: Sequence[warnings.WarningMessage], said: set[str]) -> None:
    """Passes on each warning whose text is not yet among those `said`, and adds it to them."""
    for warning in caught:
        if str(warning.message) not in said:
            said.add(str(warning.message))
            warn_user(str(warning.message), warning.category)


def _optima(problem: FitProblem, first: Array, others: int | list[Array], iterations: int, seen: Seen) -> list[Optimum]:
    """The ends of all starts, the best first."""
    if (optimum := search(problem, first, iterations, seen)) is None:
        raise _impossible_start(problem, first)
    points = scattered(list(problem.parameters.values()), first, optimum, others) if isinstance(others, int) else others
    further = search_from_each(problem, points, iterations, seen, bool(optimum.shared.batches))
    return sorted([optimum, *further], key=lambda found: found.cost)


def _other_starts(starts: Any, start: Mapping[str, float], parameters: dict[str, Parameter]) -> int | list[Array]:
    """Their number, or themselves."""
    if not isinstance(starts, Number):
        return further_points(starts, start, parameters)
    count: Any = starts
    require_integer("starts", count, 1)
    return int(count) - 1


@contextmanager
def _watching(problem: FitProblem, show: bool) -> Iterator[Seen]:
    """Yields what to call with each trial. It shows the best one as it goes, and if the work is interrupted."""
    best, least = None, math.inf

    def seen(point: Array, cost: float) -> None:
        nonlocal best, least
        if cost < least:
            best, least = problem.named(point), cost
            bar.set_postfix_str(f"log-likelihood {-cost:.4f}", refresh=False)
        bar.update()

    try:
        with progress_bar("fitting", None, "trial", show=show) as bar:
            yield seen
    except (KeyboardInterrupt, Interrupted) as stop:
        vars(stop)["start"] = best
        if best is not None and isinstance(stop, KeyboardInterrupt):  # the command line has its own words for it
            print(f"The best so far, with a log-likelihood of {-least:.4f}: start={best}", file=sys.stderr)
        raise


def _impossible_start(problem: FitProblem, point: Array) -> InputError:
    cause, params = "its likelihood is zero", problem.named(point)
    try:
        if problem.has_chains:
            of_chains(problem.given(point), Limits(problem.tolerance, problem.max_nodes, problem.max_work))
        for given in () if problem.has_chains else problem.given(point):
            with naming(given.series):
                problem.run(given).controlled()
    except IMPOSSIBLE as error:
        cause = str(error)
    return InputError(f"the model is impossible at the start, {params}: {cause}")
