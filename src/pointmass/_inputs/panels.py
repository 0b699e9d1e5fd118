"""Whether measurements are one series or several, and the arguments of each."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pointmass._inputs.groups import Groups, by_key, is_grouped
from pointmass._inputs.series import is_list_of_pandas
from pointmass._runtime.arrays import as_floats
from pointmass._runtime.compute import Array
from pointmass._runtime.failures import warn_user
from pointmass._runtime.user_functions import RowFunction
from pointmass.errors import InputError

# A list that can be read in both ways is refused, unless one of its two lengths is this many times the other.
LOPSIDED = 4


def is_panel(measurements: Any) -> bool:
    """Whether they are several series with keys. A list is one too, but only for `fit` and `log_likelihood`."""
    return isinstance(measurements, Mapping) or is_grouped(measurements)


class Arguments(NamedTuple):
    """Those of `Series`, for one series."""

    measurements: Any
    inputs: Any
    times: Any
    among: tuple[Hashable, Collection[Hashable]] | None


def split_list(measurements: Any, inputs: Any, times: Any, sensor: Any, state: Array) -> list[Arguments]:
    """Splits a user's arguments into those of each series that `measurements` holds, if it is a list of them.

    To tell several series from the rows of one, it may try the `sensor` at a typical `state` (d,).
    """
    if not (isinstance(measurements, list | tuple) and _holds_series(measurements, times, sensor, state)):
        return [Arguments(measurements, inputs, times, None)]
    keys = range(len(measurements))
    for name, given in (("inputs", inputs), ("times", times)):
        if given is not None and len(given) != len(keys):
            raise InputError(f"{name} must have one entry for each of the {len(keys)} series")
    inputs, times = ([None] * len(keys) if given is None else given for given in (inputs, times))
    return [Arguments(measurements[key], inputs[key], times[key], (key, keys)) for key in keys]


def split_panel(measurements: Any, inputs: Any, times: Any) -> tuple[list[Arguments], list[Any]]:
    """The arguments of each series of a dict or a grouped table, and the names of the parts of a key."""
    groups = Groups(measurements) if is_grouped(measurements) else None
    series = groups.measurements() if groups else measurements
    if not len(series):
        raise InputError("measurements hold no series")
    keys = dict.fromkeys(series)
    by_series = zip(keys, for_each("inputs", inputs, keys, groups), for_each("times", times, keys, groups), strict=True)
    names = groups.names if groups else [None]
    return [Arguments(series[key], u, t, (key, keys)) for key, u, t in by_series], names


def for_each(name: str, given: Any, keys: Collection[Hashable], groups: Groups | None = None) -> list[Any]:
    """An argument for each of the `keys`. It is given by key, or as a column of the grouped table, or once for all."""
    if is_grouped(given):
        given = by_key(given, name)
    elif groups and given is not None and not isinstance(given, Mapping) and groups.lines_up_with(given):
        given = groups.split(given, name)
    elif groups and hasattr(given, "iloc"):
        raise InputError(f"{name} must have the index of the grouped table, or be grouped in the same way")
    if not isinstance(given, Mapping):
        return [given] * len(keys)
    if lacking := [key for key in keys if key not in given]:
        raise InputError(f"{name} must have one entry for each of the {len(keys)} series, but lacks {lacking[0]!r}")
    return [given[key] for key in keys]


def _holds_series(entries: Sequence[Any], times: Any, sensor: Any, state: Array) -> bool:
    """Whether a list holds several series, and not the rows of one."""
    shapes = {np.shape(entry) for entry in entries}
    if not shapes or () in shapes:
        return False
    if len(shapes) > 1 or is_list_of_pandas(entries):
        return True
    shape = shapes.pop()
    if hasattr(times, "__len__") and len(times):  # each series has a list of times, and each row only one
        return np.ndim(next(iter(times))) > 0
    by_step = getattr(sensor, "_by_step", None)
    if len(shape) > 1 and (by_step or hasattr(sensor, "expected")):
        return True
    if by_step:  # its values are as many as the steps of a series
        values = next(iter(by_step.values())).values
        return len(values) != len(entries) or (isinstance(values, list | tuple) and np.shape(values[0])[:1] == shape)
    if hasattr(sensor, "expected"):
        return shape[0] != sensor.expected(state[None], 0).size
    return _by_trial(as_floats("measurements", entries), sensor, state)


def _by_trial(table: Array, sensor: Any, state: Array) -> bool:
    """Whether the first axis of `table` counts series, for a likelihood that does not say what a measurement is."""
    count, length = table.shape[:2]
    if table.shape[1:] == (1,) or not table.size:  # a column is the usual way to write one series
        return False
    as_series = _takes(sensor, table.reshape(-1, *table.shape[2:]), state)
    as_rows = _takes(sensor, table, state)
    if as_series != as_rows:
        return as_series
    readings = f"measurements could be {count} series of {length} steps, or one series of {count} steps"
    remedy = "give a dict of series, or one NumPy array"
    if table.ndim == 2 and length < LOPSIDED * count and count < LOPSIDED * length:
        raise InputError(f"{readings} with {length} entries a row; {remedy}")
    holds_series = table.ndim > 2 or length > count
    if as_rows:
        warn_user(f"{readings}, and are read as {'several' if holds_series else 'one'}; to settle it, {remedy}")
    return holds_series


def _takes(sensor: Any, measurements: Array, state: Array) -> bool:
    """Whether `sensor` gives one number a state for the most complete of these `measurements`."""
    z = measurements[np.isnan(measurements).reshape(len(measurements), -1).sum(axis=1).argmin()]
    # With more states than entries, NumPy cannot take the one for the other.
    states = np.tile(state, (z.size + state.size + 1, 1))
    try:
        with np.errstate(all="ignore"):
            return RowFunction(sensor, "log_likelihood")([states], [0], [z.copy()]).size == len(states)
    except (ValueError, TypeError, LookupError):
        return False
