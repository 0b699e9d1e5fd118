"""From a user's starts, bounds and series to what the optimiser takes."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pointmass._fitting.objective import IMPOSSIBLE, built
from pointmass._fitting.parameters import Parameter
from pointmass._inputs.by_regime import each_of
from pointmass._inputs.given import Given, checked_series, with_models
from pointmass._inputs.panels import Arguments, is_panel, split_list, split_panel
from pointmass._inputs.raster_series import is_stack
from pointmass._inputs.timeline import Timeline
from pointmass._numerics.space import as_bounds
from pointmass._results.chain_setup import as_sensor
from pointmass._results.runs import first_prior, mean_of, require_likelihood, require_models
from pointmass._runtime.compute import Array
from pointmass.errors import InputError, require_number, unknown_name
from pointmass.filtering import System
from pointmass.filtering.whole_series import refuse_keys

# A start on a bound moves in by this share of its size, of 1 or of the range, since few models are possible there.
NUDGE = 0.02
# Whether a parameter may be negative is tried at this share of its start.
JUST_NEGATIVE = -1e-3


def as_parameters(start: Any, bounds: Any, build: Any) -> dict[str, Parameter]:
    """The range of each parameter in `start`, from the user's `bounds`.

    A parameter gets a lower bound of 0 if `build` refuses a value just below that, as it does for a variance.
    """
    if not (isinstance(start, Mapping) and start and isinstance(bounds, Mapping)):
        raise InputError("start and bounds must be dicts by parameter name, such as {'rho': 0.5} and {'rho': (-1, 1)}")
    if unknown := [name for name in bounds if name not in start]:
        raise unknown_name("parameter in bounds:", unknown[0], start)
    parameters = {name: Parameter(*as_bounds(bounds.get(name), 1)[0].tolist()) for name in start}
    values = dict(zip(start, as_point(start, parameters).tolist(), strict=True))
    # A variance that was given no bound still has one. Several may start at zero, where the model is impossible.
    positive = {name: value or NUDGE for name, value in values.items()}
    if usable := next((candidate for candidate in (values, positive) if _builds(build, candidate)), None):
        for name, parameter in parameters.items():
            negative = {**usable, name: JUST_NEGATIVE * positive[name]}
            if parameter.low < 0 <= values[name] < parameter.high and not _builds(build, negative):
                parameters[name] = Parameter(0.0, parameter.high)
    return parameters


def as_point(start: Mapping[str, Any], parameters: Mapping[str, Parameter]) -> Array:
    """The values of `start` as an array (p,). One that lies on a bound is moved a little inside."""
    point = []
    for name, parameter in parameters.items():
        given = start[name][()] if isinstance(start[name], np.ndarray) else start[name]
        require_number(f"the start of {name}", given)
        value = float(given)
        low = parameter.low
        high = parameter.high
        if not (low <= value <= high and math.isfinite(value)):
            raise InputError(f"the start of {name}, {value}, lies outside its bounds ({low:g}, {high:g})")
        point.append(value + NUDGE * min(high - low, max(abs(value), 1.0)) * ((value == low) - (value == high)))
    return np.array(point)


def further_points(starts: Any, start: Mapping[str, Any], parameters: Mapping[str, Parameter]) -> list[Array]:
    """The points of a list of `starts`, each of which need only name what differs from `start`."""
    if not (isinstance(starts, Sequence) and all(isinstance(changes, Mapping) for changes in starts)):
        raise InputError(f"starts must be a whole number, or a list of dicts like start, not {starts!r}")
    if unknown := [name for changes in starts for name in changes if name not in start]:
        raise unknown_name("parameter in starts:", unknown[0], start)
    return [as_point({**start, **changes}, parameters) for changes in starts]


def _builds(build: Any, params: Mapping[str, float]) -> bool:
    """Whether the model is possible at `params`."""
    try:
        with np.errstate(all="ignore"):
            built(build, dict(params))
    except IMPOSSIBLE:
        return False
    return True


def each_series(measurements: Any, inputs: Any, times: Any, system: System) -> list[Given]:
    """Each series, checked against its model."""
    prior, dynamics, sensor = system
    if is_panel(measurements):
        arguments = split_panel(measurements, inputs, times)[0]
    else:
        # A model that is given by key has the numbers of a list as its keys.
        prior, dynamics, sensor = (next(iter(part.values())) if isinstance(part, Mapping) else part for part in system)
        timeline = Timeline(dynamics)
        require_likelihood(sensor, timeline)
        arguments = _listed_series(Arguments(measurements, inputs, times, None), prior, timeline, sensor)
        if arguments[0].among is None:
            refuse_keys(*system)
    given = with_models(*system, checked_series(system.dynamics, arguments))
    require_models(given)
    return given


def _listed_series(whole: Arguments, prior: Any, timeline: Timeline, sensor: Any) -> list[Arguments]:
    """The series in a list of them, or else the `whole` as the only one."""
    chain = timeline.chain
    if chain is None:
        state = mean_of(first_prior(prior, timeline.regimes))
    elif chain._raster and is_stack(whole.measurements):
        return [whole]
    else:
        state = np.ones(1) if chain.states is None else chain.states[0]
        sensor = as_sensor(sensor, chain)
    return split_list(*whole[:3], each_of(sensor)[0], state)
