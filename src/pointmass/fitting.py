"""A model's parameters by maximum likelihood."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import Any

import numpy as np

from pointmass._engine.controller import LOOKBACK
from pointmass._fitting.optimiser import FLAT, Minimiser, Optimum, Parameter
from pointmass._inputs.series import Series
from pointmass._inputs.steps import Recorded
from pointmass._inputs.timeline import Timeline
from pointmass._numerics.space import as_bounds
from pointmass._results.runs import controller_for, require_likelihood
from pointmass._runtime.compute import Array
from pointmass._runtime.progress import progress as progress_bar
from pointmass.errors import FitWarning, InputError, require_integer, require_number, unknown_name
from pointmass.filtering import TOLERANCE, System, run_filter

# The likelihood is computed this much more accurately than the state, since it is differentiated twice.
SHARPER = 30.0
# A parameter sits on a bound if moving all but the whole way there costs less log-likelihood than this.
NO_LOSS = 1e-3


@dataclass(repr=False)
class Fit:
    """What `fit` returns.

    Attributes
    ----------
    params, std_errors : dict of float
        By name. A standard error is NaN on a bound, and infinite where the data does not determine the parameter.
    cov : ndarray (p, p)
        Of the estimates, in the order of `params`.
    log_likelihood, log_likelihood_error, aic, bic : float
    system : System
        Built with `params`.
    converged : bool
    on_bound, undetermined : list of str
    observations : int
        The steps that have a measurement.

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
    _free: dict[str, tuple[Parameter, float, float]] = field(default_factory=dict)

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * len(self.params) - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return len(self.params) * math.log(self.observations) - 2 * self.log_likelihood

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Confidence intervals, symmetric in the log or logit of a bounded parameter so that they keep within bounds.

        Parameters
        ----------
        level : float

        Returns
        -------
        dict of (low, high)
            All of its range for a parameter that is on a bound or not determined.

        Examples
        --------
        >>> def build(mean):
        ...     return System(Density.gaussian(mean, 1), Dynamics(1, 1), Measurement(1, 3))
        >>> np.round(fit(build, [5.0], start={"mean": 1}).intervals()["mean"], 1).tolist()
        [1.1, 8.9]
        """
        require_number("level", level, above=0, below=1)
        reach, found = NormalDist().inv_cdf((1 + level) / 2), {}
        for name, (parameter, free, error) in self._free.items():
            value, spread = self.params[name], reach * self.std_errors[name]
            if not math.isfinite(spread):
                found[name] = (parameter.low, parameter.high)
            elif math.isinf(parameter.low) and math.isinf(parameter.high):
                found[name] = (value - spread, value + spread)
            else:
                found[name] = (parameter.value(free - reach * error), parameter.value(free + reach * error))
        return found

    def troubles(self) -> list[str]:
        """What is wrong with the fit, a sentence each."""
        notes = [] if self.converged else ["The fit has not converged: try another start, bounds, or more iterations."]
        notes += [
            f"{name} sits on its bound, so it has no standard error; widen the bound, or fix {name} there."
            for name in self.on_bound
        ]
        if self.undetermined:
            notes.append(f"The data does not determine {', '.join(self.undetermined)}: other values fit as well.")
        return notes

    def summary(self) -> str:
        """The estimates as a table, the fit's figures, and its troubles.

        Returns
        -------
        str

        Examples
        --------
        >>> def build(mean):
        ...     return System(Density.gaussian(mean, 1), Dynamics(1, 1), Measurement(1, 3))
        >>> print(fit(build, [5.0], start={"mean": 1}).summary())
        parameter  estimate  std error  95% interval
        mean ... 1.0... to 8.9...
        ...
        """
        rows = [["parameter", "estimate", "std error", "95% interval"]]
        for name, (low, high) in self.intervals().items():
            error = self.std_errors[name]
            digits = 4 + (
                max(int(math.log10(abs(self.params[name]) / error + 1e-300)), 0) if 0 < error < math.inf else 0
            )
            known = math.isfinite(error)
            interval = f"{_shown(low, digits)} to {_shown(high, digits)}" if known else "none"
            rows.append([name, _shown(self.params[name], digits + 1), _shown(error, 3) if known else "none", interval])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = [f"{a:<{widths[0]}}  {b:>{widths[1]}}  {c:>{widths[2]}}  {d}" for a, b, c, d in rows]
        figures = [
            f"Log-likelihood {self.log_likelihood:.4f} (numerical error {self.log_likelihood_error:.1g}), "
            f"AIC {self.aic:.2f}, BIC {self.bic:.2f}",
            f"{self.observations:,} measurement{'s' * (self.observations > 1)} in {self._series} series."
            + " The fit converged." * self.converged,
        ]
        return "\n".join([*table, "", *figures, *self.troubles()])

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
    iterations: int = 100,
    progress: bool = True,
) -> Fit:
    """The parameters that make the measurements most likely. A `FitWarning` repeats any trouble of the summary.

    Parameters
    ----------
    build : callable
        Takes the parameters by name and returns a `System`. Where it or the filter raises a ValueError or an
        ArithmeticError, the model counts as impossible.
    measurements : array_like, or a list or dict of them
        As for `run_filter`, or several independent series of any lengths.
    start : dict of float
    bounds : dict of (low, high), optional
        None stands for no bound. A positive parameter that `build` refuses to take as negative is bounded at 0.
    inputs, times : optional
        As for `run_filter`; for several series, a list or dict like `measurements`.
    tolerance, max_nodes, progress
        As for `run_filter`.
    iterations : int
        The most steps that the optimiser takes.

    Returns
    -------
    Fit

    Examples
    --------
    >>> def build(variance):
    ...     return System(Density.gaussian(0, 1), Dynamics(0, 1), Measurement(1, variance))
    >>> round(fit(build, [2.0, -2.0], start={"variance": 1}, bounds={"variance": (0, None)}).params["variance"], 2)
    3.0
    """
    require_integer("iterations", iterations, 1)
    parameters, first = _parameters(start, bounds or {}, build)

    def values(point: Array) -> dict[str, float]:
        return {name: parameter.value(free) for (name, parameter), free in zip(parameters.items(), point, strict=True)}

    parts = _each_series(measurements, inputs, times, _built(build, values(first)))
    series = [Series(*part) for part in parts]
    if not (observations := sum(int((~each.missing).sum()) for each in series)):
        raise InputError("every measurement is missing, so there is nothing to fit")
    with progress_bar("fitting", None, "trial", show=progress) as bar:

        def cost(point: Array) -> float:
            try:
                found = -sum(
                    _log_likelihood(_built(build, values(point)), each, tolerance, max_nodes) for each in series
                )
            except (ValueError, ArithmeticError) as error:
                if point is first:
                    raise InputError(f"the model is impossible at the start, {values(point)}: {error}") from error
                found = math.inf
            bar.set_postfix_str(f"log-likelihood {-min([found, *minimiser.known.values()]):.4f}", refresh=False)
            bar.update()
            return found if found < math.inf else math.inf

        minimiser = Minimiser(cost, first)
        minimiser.cost(first)
        optimum = minimiser.run(iterations)
        on_bound = _on_bound(minimiser, optimum, list(parameters.values()))
    system = _built(build, params := values(optimum.point))
    options: dict[str, Any] = {"tolerance": tolerance, "max_nodes": max_nodes, "progress": progress}
    results = [run_filter(*system, z, u, times=t, **options) for z, u, t in parts]
    free_cov, undetermined = _covariance(optimum.hessian, on_bound)
    slopes = np.array(
        [parameter.slope(free) for parameter, free in zip(parameters.values(), optimum.point, strict=True)]
    )
    with np.errstate(invalid="ignore"):
        cov = free_cov * np.outer(slopes, slopes)
    found = Fit(
        params,
        dict(zip(params, np.sqrt(cov.diagonal()).tolist(), strict=True)),
        cov,
        -minimiser.cost(optimum.point),
        sum(result.log_likelihood_error for result in results),
        system,
        optimum.converged,
        [name for name, flag in zip(params, on_bound, strict=True) if flag],
        [name for name, flag in zip(params, undetermined, strict=True) if flag],
        observations,
        len(series),
        dict(
            zip(params, zip(parameters.values(), optimum.point, np.sqrt(free_cov.diagonal()), strict=True), strict=True)
        ),
    )
    if found.troubles():
        warnings.warn(" ".join(found.troubles()), FitWarning, stacklevel=2)
    return found


def _parameters(start: Any, bounds: Any, build: Any) -> tuple[dict[str, Parameter], Array]:
    if not (isinstance(start, Mapping) and start and isinstance(bounds, Mapping)):
        raise InputError("start and bounds must be dicts by parameter name, such as {'rho': 0.5} and {'rho': (-1, 1)}")
    if unknown := [name for name in bounds if name not in start]:
        raise unknown_name("parameter in bounds:", unknown[0], start)
    parameters, point = {}, []
    for name, value in start.items():
        require_number(f"the start of {name}", value)
        low, high = as_bounds(bounds.get(name), 1)[0].tolist()
        if not low <= value <= high:
            raise InputError(f"the start of {name}, {value}, lies outside its bounds ({low:g}, {high:g})")
        # A variance that was given no bound still has one, and its scale is better searched by its logarithm.
        if low < 0 < value < high and _builds(build, start) and not _builds(build, {**start, name: -1e-3 * value}):
            low = 0.0
        parameters[name], nudge = Parameter(low, high, abs(value) or 1.0), min(high - low, max(abs(value), 1.0)) / 50
        point.append(parameters[name].free(value + nudge * ((value == low) - (value == high))))
    return parameters, np.array(point)


def _builds(build: Any, params: Mapping[str, float]) -> bool:
    try:
        with np.errstate(all="ignore"):
            _built(build, dict(params))
    except (ValueError, ArithmeticError):
        return False
    return True


def _built(build: Any, params: dict[str, float]) -> System:
    if not callable(build):
        raise InputError(f"build must be a function of the parameters that returns a System, not {build!r}")
    system = build(**params)
    if not isinstance(system, Sequence) or len(system) != len(System._fields):
        raise InputError(f"build must return a System(prior, dynamics, log_likelihood), not {system!r}")
    return System(*system)


def _each_series(measurements: Any, inputs: Any, times: Any, system: System) -> list[tuple[Any, ...]]:
    if isinstance(measurements, Mapping):
        keys: Sequence[Any] = list(measurements)
    elif isinstance(measurements, list | tuple) and _holds_series(measurements, system):
        keys = range(len(measurements))
    else:
        return [(measurements, inputs, times)]
    for name, given in (("inputs", inputs), ("times", times)):
        if given is not None and (
            len(given) != len(keys) or (isinstance(measurements, Mapping) and set(given) != set(keys))
        ):
            raise InputError(f"{name} must have one entry for each of the {len(keys)} series")
    return [tuple(None if given is None else given[key] for given in (measurements, inputs, times)) for key in keys]


def _holds_series(entries: Sequence[Any], system: System) -> bool:
    """Whether a list holds several series, and not the rows of one."""
    shapes = {np.shape(entry) for entry in entries}
    if not shapes or () in shapes:
        return False
    if len(shapes) > 1 or len(shape := shapes.pop()) > 1:
        return True
    if hasattr(system.log_likelihood, "expected"):
        return shape[0] != system.log_likelihood.expected(system.prior.mean[None], 0).size
    if shape[0] > 1 and shape[0] < 4 * len(entries) and len(entries) < 4 * shape[0]:
        raise InputError(
            f"measurements could be {len(entries)} series, or one series with {shape[0]} entries a row; "
            "give a dict of series, or one array"
        )
    return shape[0] > len(entries)


def _log_likelihood(system: System, series: Series, tolerance: float, max_nodes: int | None) -> float:
    require_likelihood(system.log_likelihood)
    timeline = Timeline(system.dynamics)
    controller = controller_for(
        system.prior, timeline, system.log_likelihood, "auto", None, tolerance, max_nodes, LOOKBACK
    )
    controller.first_goal = controller.goal = replace(controller.goal, accuracy=tolerance / SHARPER, paired=False)
    controller.run(Recorded(series, timeline, controller.model.space), len(series), lambda outcome: None)
    assert controller.state is not None
    return controller.state.evidence.total


def _on_bound(minimiser: Minimiser, optimum: Optimum, parameters: Sequence[Parameter]) -> Array:
    found, here = np.zeros(len(parameters), bool), minimiser.cost(optimum.point)
    for axis, parameter in enumerate(parameters):
        if optimum.hessian[axis, axis] < 0.05 and not (math.isinf(parameter.low) and math.isinf(parameter.high)):
            unit = np.eye(len(parameters))[axis]
            # Far enough inwards to leave the flat stretch that the map makes next to a bound.
            costs = {
                sign: [minimiser.cost(optimum.point + sign * far * unit) - here for far in (6, 25)] for sign in (-1, 1)
            }
            for sign, end in ((-1, parameter.low), (1, parameter.high)):
                found[axis] |= (
                    math.isfinite(end) and not NO_LOSS < costs[sign][0] < math.inf and max(costs[-sign]) > NO_LOSS
                )
    return found


def _covariance(hessian: Array, on_bound: Array) -> tuple[Array, Array]:
    """In free coordinates, and which parameters take part in a direction without curvature."""
    cov, undetermined = np.full(hessian.shape, np.nan), ~on_bound & (hessian.diagonal() < FLAT)
    if (kept := np.flatnonzero(~on_bound & ~undetermined)).size:
        scales = np.sqrt(hessian.diagonal()[kept])
        sizes, directions = np.linalg.eigh(hessian[np.ix_(kept, kept)] / np.outer(scales, scales))
        flat = sizes < FLAT
        undetermined[kept] = np.abs(directions[:, flat]).max(axis=1, initial=0.0) > 0.05
        cov[np.ix_(kept, kept)] = (
            (directions[:, ~flat] / sizes[~flat]) @ directions[:, ~flat].T / np.outer(scales, scales)
        )
    cov[undetermined] = cov[:, undetermined] = np.nan
    cov[undetermined, undetermined] = np.inf
    return cov, undetermined
