"""The variables of a MATLAB file, with its objects as arrays, and its tables as dicts of columns.

mat-io's own conversion drops time zones, wraps dates outside the years 1678 to 2262, and loses a table over one column.
"""

import contextlib
import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matio
import numpy as np
from matio.utils.matconvert import convert_mat_to_py

from pointmass._runtime.compute import Array
from pointmass.files.limits import DATA_BYTES, TOO_LARGE, Unusable, affordable, outermost, unreadable
from pointmass.files.stored import Variable, spelled, spelled_in_zone

# The shape of any other class does not tell its size.
PLAIN_CLASSES = ("double", "single", "int", "uint", "logical", "char", "complex")
# Milliseconds up to this fit 64 bits as nanoseconds, and a thousand times as many as microseconds.
NANOSECOND_RANGE = 9e12
V4_HEADER_BYTES = 20


def load_matlab(path: Path, wanted: Sequence[str]) -> dict[str, Any]:
    with path.open("rb") as file:
        if not any(file.read(V4_HEADER_BYTES)):  # or it would be read as millions of empty variables
            raise ValueError("it is no MATLAB file")
    with warnings.catch_warnings(action="ignore"):  # of objects that are then reported as unusable
        try:
            listing = matio.whosmat(path)
        except Exception:  # one odd variable, such as a struct with no fields, stops the listing
            return _unlisted(path, wanted)
        large = path.stat().st_size > DATA_BYTES
        sizes = {
            name: 8 * math.prod(map(int, shape)) if str(kind).startswith(PLAIN_CLASSES) else math.inf if large else 0
            for name, (shape, kind) in listing.items()
            if kind != "sparse"
        }
        found = _separately(path, affordable(sizes, wanted))
    return {name: found.get(name, TOO_LARGE if name in sizes else Unusable("sparse")) for name in listing}


def _unlisted(path: Path, wanted: Sequence[str]) -> dict[str, Any]:
    if not wanted:
        return _loaded(path, None)
    with contextlib.suppress(Exception):
        return _loaded(path, None)
    return _separately(path, [outermost(name) for name in wanted])


def _separately(path: Path, names: list[str]) -> dict[str, Any]:
    """All at once if that works."""
    try:
        return _loaded(path, names) if names else {}
    except Exception as error:  # the reader raises many kinds
        if len(names) == 1:
            return {names[0]: unreadable(error)}
        return _separately(path, names[: len(names) // 2]) | _separately(path, names[len(names) // 2 :])


def _loaded(path: Path, names: list[str] | None) -> dict[str, Any]:
    if names is None and path.stat().st_size > DATA_BYTES:
        raise ValueError("its variables cannot be listed")
    loaded = matio.load_from_mat(path, variable_names=names and list(names), raw_data=True)
    with path.open("rb") as file:
        order = ">" if file.read(128).endswith(b"MI") else "<"
    return {name: _plain(value, order) for name, value in loaded.items() if not name.startswith("__")}


def _plain(value: Any, order: str) -> Any:
    if isinstance(value, str):  # the reader's word for a variable that it gave up on
        return unreadable(value)
    if type(value) is np.ndarray and value.dtype.hasobject:
        value = value.copy()
        for cells in [value[field] for field in value.dtype.names] if value.dtype.names else [value]:
            for place in np.ndindex(cells.shape):
                cells[place] = _plain(cells[place], order)
        return value
    if not isinstance(properties := getattr(value, "properties", None), dict):
        return value
    try:
        match value.classname:
            case "datetime":
                return _in_zone(_instants(properties), _zone(properties))
            case "duration":
                return _elapsed(properties["millis"])
            case "calendarDuration":
                return np.vectorize(_calendar_text, otypes=[str])(*_calendar_parts(properties))
            case "categorical":
                names = ["", *_names(properties["categoryNames"])]
                return np.array(names)[properties["codes"].astype(int)]
            case "string":
                strings = convert_mat_to_py(properties, "string", byte_order=order)
                return np.array([cell if isinstance(cell, str) else "" for cell in strings.flat]).reshape(strings.shape)
            case "table":
                return _table(properties, order)
            case "timetable":
                return _timetable(properties["any"][0, 0], order)
    except Exception as error:  # a layout of another MATLAB release
        return unreadable(error)
    return value


def _names(cells: Array) -> list[str]:
    return ["".join(cell.ravel()) for cell in cells.ravel()]


def _elapsed(millis: Array) -> Array:
    """An imaginary part holds what the real one has rounded off."""
    known = np.isfinite(millis)
    fraction, whole = np.modf(np.where(known, millis.real, 0))
    if (largest := np.abs(whole).max(initial=0)) > 1000 * NANOSECOND_RANGE:
        raise ValueError("a time is beyond 285,000 years")
    fraction = fraction + np.where(known, millis.imag, 0)
    # Below a microsecond, a plain double of a date's size holds only rounding.
    fine = largest < (NANOSECOND_RANGE if np.iscomplexobj(millis) else NANOSECOND_RANGE / 1e4)
    unit, ticks = ("ns", 10**6) if fine else ("us", 10**3)
    elapsed = (whole.astype(np.int64) * ticks + np.rint(fraction * ticks).astype(np.int64)).astype(f"m8[{unit}]")
    return np.where(known, elapsed, np.timedelta64("NaT", "s"))


def _instants(properties: dict[str, Any]) -> Array:
    return np.datetime64(0, "s") + _elapsed(properties.get("data", np.zeros(0)))


def _zone(properties: dict[str, Any]) -> str:
    return "".join(np.ravel(properties.get("tz", "")))


def _in_zone(instants: Array, zone: str) -> Array:
    return np.array(spelled_in_zone(instants.ravel(), zone)).reshape(instants.shape) if zone else instants


def _calendar_parts(properties: dict[str, Any]) -> list[Array]:
    return [properties["components"][0, 0][part] for part in ("months", "days", "millis")]


def _calendar_text(months: float, days: float, millis: float) -> str:
    return "" if math.isnan(months + days + millis) else f"P{months:.0f}M{days:.0f}DT{millis / 1000:.15g}S"


def _newest_names(record: Any, fallback: Array, *fields: str) -> list[str]:
    """Names that an older MATLAB would not allow are kept in fields of their own, each with a flag."""
    for field in fields:
        flag = f"use{field[0].upper()}{field[1:]}"
        if flag in record.dtype.names and record[flag].any():
            return _names(record[field])
    return _names(fallback)


def _table(properties: dict[str, Any], order: str) -> dict[str, Any]:
    record = properties["props"][0, 0]
    names = _newest_names(record, properties["varnames"], "VariableNames2048", "VariableNamesOriginal")
    rows = {"index": np.array(_names(properties["rownames"]))} if properties["rownames"].size else {}
    return rows | _columns(names, properties["data"], order)


def _timetable(record: Any, order: str) -> dict[str, Any]:
    names = _newest_names(record, record["varNames"], "varNames2048", "varNamesOrig")
    time = _newest_names(record, record["dimNames"], "dimNames2048", "dimNamesOrig")[0]
    try:
        times = _row_times(record["rowTimes"], int(record["numRows"].item()), order)
    except Exception as error:  # the other columns may still serve
        times = unreadable(error)
    return {time: times} | _columns(names, record["data"], order)


def _row_times(times: Any, count: int, order: str) -> Any:
    """A regular timetable holds only its start, and a step or a rate."""
    import pandas as pd

    if type(times) is not np.ndarray:
        return _plain(times, order)
    origin, step, rate, as_rate = (times[0, 0][key] for key in ("origin", "stepSize", "sampleRate", "specifiedAsRate"))
    start = (_instants(origin.properties) if origin.classname == "datetime" else _plain(origin, order)).ravel()
    zone, rows = _zone(origin.properties), np.arange(count)
    if as_rate.any() or step.classname == "duration":
        offsets = _elapsed(rows * (1000 / rate.item() if as_rate.any() else step.properties["millis"].item()))
        return _in_zone(start + (offsets.astype("m8[us]") if start.dtype == "M8[us]" else offsets), zone)
    months, days, millis = (part.item() for part in _calendar_parts(step.properties))
    first = pd.Timestamp(start.astype("M8[us]")[0], tz="UTC").tz_convert(zone or "UTC")
    dates = [first + pd.DateOffset(months=int(row * months), days=int(row * days)) for row in rows]
    instants = np.array([date.to_datetime64() for date in dates], "M8[us]")
    return _in_zone(instants + _elapsed(rows * float(millis)).astype("m8[us]"), zone)


def _columns(names: list[str], data: Array, order: str) -> dict[str, Any]:
    """A variable of several columns is split and named as MATLAB's `splitvars` does."""
    columns: dict[str, Any] = {}
    for name, value in zip(names, _plain(data, order).ravel(), strict=True):
        parts = {name: value}
        if type(value) is np.ndarray and value.ndim == 2 and value.shape[1] > 1:
            split = {f"{name}_{number}": part for number, part in enumerate(value.T, start=1)}
            parts = parts if set(split) & set(names) else split
        columns |= {name: _cell_text(part) for name, part in parts.items()}
    return columns


def _cell_text(column: Any) -> Any:
    if type(column) is not np.ndarray or column.dtype != object:
        return column
    if not all(type(cell) is np.ndarray and not cell.dtype.hasobject for cell in column.flat):
        return Unusable("nested cells")
    return Variable(np.array([" ".join(spelled(cell.ravel())) for cell in column.flat], str))
