"""Whether measurements are one series or several, and the arguments of each."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pointmass._inputs.series import is_list_of_pandas
from pointmass._runtime.arrays import as_floats
from pointmass._runtime.compute import Array
from pointmass._runtime.failures import warn_user
from pointmass._runtime.user_functions import RowFunction
from pointmass.errors import InputError

# A list that can be read in both ways is refused, unless one of its two lengths is this many times the other.
LOPSIDED = 4


def split_series(measurements: Any, inputs: Any, times: Any, sensor: Any, state: Array) -> list[tuple[Any, ...]]:
    """Splits a user's arguments into those of `Series`, for each series that `measurements` holds.

    To tell several series from the rows of one, it may try the `sensor` at a typical `state` (d,).
    """
    if isinstance(measurements, Mapping):
        keys: Sequence[Any] = list(measurements)
    elif isinstance(measurements, list | tuple) and _holds_series(measurements, times, sensor, state):
        keys = range(len(measurements))
    else:
        return [(measurements, inputs, times, None)]
    for name, given in (("inputs", inputs), ("times", times)):
        if given is not None and (
            len(given) != len(keys) or (isinstance(measurements, Mapping) and set(given) != set(keys))
        ):
            raise InputError(f"{name} must have one entry for each of the {len(keys)} series")
    parts = (measurements, inputs, times)
    return [(*(None if given is None else given[key] for given in parts), (key, keys)) for key in keys]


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
