"""A typed array from a file, and the text that says the same."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pointmass._runtime.compute import Array
from pointmass._runtime.installed import require_installed

TICKS_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
# The units that NumPy can turn into seconds. Finer ones overflow, and a duration in months has no fixed length.
DURATION_UNITS = ("W", "D", "h", "m", *TICKS_A_SECOND)
TIME_UNITS = {"m": DURATION_UNITS, "M": ("Y", "M", *DURATION_UNITS)}


@dataclass(frozen=True)
class Variable:
    values: Array
    text: Callable[[], list[str]] | None = None
    """Of a vector whose `values` lack something: digits, or a zone."""
    labels: bool = False
    """An index or categories, which are a measurement only if asked for."""


def are_times(values: Array) -> bool:
    kind = values.dtype.kind
    return kind in TIME_UNITS and np.datetime_data(values.dtype)[0] in TIME_UNITS[kind]


def in_seconds_or_finer(times: Array) -> Array:
    return times if np.datetime_data(times.dtype)[0] in TICKS_A_SECOND else times.astype(f"{times.dtype.kind}8[s]")


def spelled(values: Array) -> list[str]:
    """A missing value is empty."""
    kind = values.dtype.kind
    if kind == "M":
        text = np.datetime_as_string(values, _coarsest_unit(values)).tolist()  # type: ignore[call-overload]
    elif are_times(values):
        values = in_seconds_or_finer(values)
        a_second = TICKS_A_SECOND[np.datetime_data(values.dtype)[0]]
        text = [_duration(ticks, a_second) for ticks in values.astype(np.int64).tolist()]
    else:
        text = [str(value).removesuffix(".0" if kind == "f" else "") for value in values]
    return np.where(np.isnan(values), "", text).tolist() if kind in "fmM" else text


def spelled_in_zone(instants: Array, zone: str) -> list[str]:
    """The local time with its offset. `instants` are in UTC."""
    require_installed("reading times with a zone", "pyarrow")
    import pyarrow
    from pyarrow import compute

    zoned = pyarrow.array(instants).cast(pyarrow.timestamp(np.datetime_data(instants.dtype)[0], zone))
    local = compute.local_timestamp(zoned).to_numpy(zero_copy_only=False)
    offsets = (local - instants).astype("m8[s]").astype(np.int64).tolist()
    unit = _coarsest_unit(local)
    clocks = np.datetime_as_string(local, unit if unit in TICKS_A_SECOND else "s")  # type: ignore[call-overload]
    return [
        "" if clock == "NaT" else f"{clock}{'+' * (offset >= 0)}{_duration(offset, 1).removesuffix(':00')}"
        for clock, offset in zip(clocks, offsets, strict=True)
    ]


def _coarsest_unit(dates: Array) -> str:
    """One for the whole column, so that other programs read it with one format."""
    own, known = np.datetime_data(dates.dtype)[0], dates[~np.isnat(dates)]
    if own not in DURATION_UNITS:
        return own
    return next((unit for unit in ("D", "m", "s", "ms", "us") if (known.astype(f"M8[{unit}]") == known).all()), own)


def _duration(ticks: int, a_second: int) -> str:
    """As 36:00:00.5, which spreadsheets, MATLAB and pandas all read."""
    seconds, rest = divmod(abs(ticks), a_second)
    fraction = f".{rest:0{len(str(a_second)) - 1}}".rstrip("0") if rest else ""
    return f"{'-' * (ticks < 0)}{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}{fraction}"


def decoded(cells: list[bytes]) -> list[str]:
    """Bytes as the text that they hold, or else all in hexadecimal."""
    try:
        text = [cell.decode() for cell in cells]
        if all("".join(cell.split()).isprintable() for cell in text):
            return text
    except UnicodeDecodeError:
        pass
    return [f"0x{cell.hex()}" if cell else "" for cell in cells]
