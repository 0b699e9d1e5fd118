"""Time stamps as numbers."""

import datetime
from typing import Any, NamedTuple

import numpy as np

from pointmass._runtime.arrays import as_floats
from pointmass._runtime.compute import Array
from pointmass.errors import InputError, unknown_name

DAY = 86_400.0
UNIT_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "D": DAY, "W": 7 * DAY}
UNIT_SECONDS["year"] = 365.25 * DAY


class Clock(NamedTuple):
    """A stamp, and the first stamp of its series, from which dates are counted."""

    origin: Any
    now: Any


def unit_length(unit: str) -> float:
    if not isinstance(unit, str) or unit not in UNIT_SECONDS:
        raise unknown_name("unit of time", unit, UNIT_SECONDS)
    return UNIT_SECONDS[unit]


def as_stamps(times: Any) -> Array:
    """A flat array of floats, datetime64 (in UTC) or timedelta64."""
    times = times.to_timestamp() if type(times).__name__ == "PeriodIndex" else times
    array = np.asanyarray(times)
    if array.dtype.kind in "OU" and array.size and isinstance(array.flat[0], str | datetime.date | datetime.timedelta):
        import pandas as pd

        try:
            if isinstance(array.flat[0], datetime.timedelta):
                array = pd.to_timedelta(array.ravel()).to_numpy()
            elif isinstance(array.flat[0], str) and not all("-" in str(text)[1:] for text in array.flat):
                array = as_floats("times", array)
            else:
                array = pd.to_datetime(array.ravel(), utc=True, format="ISO8601").tz_localize(None).to_numpy()
        except (ValueError, TypeError) as error:
            title = getattr(times, "name", None)
            subject = f"times from the column {title!r}" if isinstance(title, str) else "times"
            cause = str(error.__context__ if isinstance(error, InputError) else error)
            raise InputError(f"{subject} must be numbers, or dates such as 2024-03-31 ({cause[:60]})") from None
    if array.dtype.kind not in "mM":
        array = as_floats("times", array)
    elif np.datetime_data(array.dtype)[0] in "YM":
        array = array.astype(f"{array.dtype.kind}8[s]")
    if array.size != max(array.shape, default=1):
        raise InputError(f"times must be one time a row, not of shape {array.shape}")
    array = np.ravel(array)
    if (missing := ~np.isfinite(array)).any():
        raise InputError(f"the time in row {missing.argmax()} is missing")
    return array


def require_in_order(stamps: Array, first_row: int = 0) -> None:
    if (backwards := stamps[1:] < stamps[:-1]).any():
        row = int(backwards.argmax()) + 1
        raise InputError(f"time goes backwards in row {first_row + row}: {stamps[row]} follows {stamps[row - 1]}")


def elapsed(stamp: Any, origin: Any, unit: str) -> float:
    """A number as it is; a duration in `unit`; a date in `unit` since `origin`."""
    if not isinstance(stamp, np.datetime64 | np.timedelta64):
        return float(stamp)
    duration = stamp - origin if isinstance(stamp, np.datetime64) else stamp
    return float(duration / np.timedelta64(1, "s")) / unit_length(unit)


def elapsed_each(stamps: Any, origin: Any, unit: str) -> Array:
    """As `elapsed`, for an array of stamps."""
    if stamps.dtype.kind not in "mM":
        return stamps
    durations = stamps - origin if stamps.dtype.kind == "M" else stamps
    return durations / np.timedelta64(1, "s") / unit_length(unit)


def duration_of(span: tuple[float, float]) -> float:
    """To nine digits, so that steps which are even but for rounding have one transition."""
    return float(f"{span[1] - span[0]:.9g}")


def first_uneven(stamps: Array) -> int | None:
    """The first row that is not one step after the last. Months, years and business days count as even steps."""
    if len(stamps) < 3:
        return None
    steps = np.diff(stamps) / (np.timedelta64(1, "s") if stamps.dtype.kind in "mM" else 1)
    usual = float(np.sort(steps)[(len(steps) - 1) // 2])
    # Rounded stamps, months of 28 to 31 days and a change of the clocks all stay within this.
    uneven = np.abs(steps - usual) > 0.15 * usual
    if stamps.dtype.kind == "M" and uneven.any() and np.is_busday(days := stamps.astype("M8[D]")).all():
        business_days = np.busday_count(days[:-1], days[1:])
        if np.median(business_days) <= 2 and business_days.min() == 1:
            uneven = business_days != 1
    return int(uneven.argmax()) + 1 if uneven.any() else None
