"""A table's column of times."""

import re
import warnings

import numpy as np

from pointmass._runtime.clock import first_uneven
from pointmass._runtime.compute import Array
from pointmass.errors import InputError
from pointmass.files.cells import is_date
from pointmass.files.columns import Columns, folded

TIME_NAMES = re.compile(r"(t|k|step|time(stamp)?|date(time)?|datum|year|month|week|day|hour|quarter)([ _]?[(\[_].*)?")
DAYS = (
    "%d.%m.%Y",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d-%m-%Y",
    "%m-%d-%Y",
    "%d-%b-%Y",
    "%d %b %Y",
    "%b %d, %Y",
    "%b %Y",
    "%m/%Y",
)
CLOCKS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")


def _parsed(cells: list[str], form: str) -> Array:
    import pandas as pd

    return pd.to_datetime(pd.Series(cells), format=form, utc=True, errors="coerce").dt.tz_localize(None).to_numpy()


def _readings(table: Columns, index: int, date_format: str | None) -> list[Array]:
    """Every way to read the column; those that read the most rows."""
    cells = table.cells(index)
    if (durations := table.durations(index)) is not None:
        return [durations]
    if date_format:
        return [_parsed(cells, date_format)]
    if table.numeric[index]:
        packed = (
            {6: "%Y%m", 8: "%Y%m%d"}.get(len(cells[0]))
            if re.match("dat|month|day", folded(table.own_name(index)))
            else None
        )
        dates = _parsed(cells, packed) if packed else np.array([np.nan])
        return [dates if np.isfinite(dates).all() else table.numbers([index])[:, 0]]
    if re.fullmatch(r"\d{1,2}:\d\d(:[\d.]+)?", cells[0]):
        return [_parsed([f"2000-01-01 {cell.zfill(5)}" for cell in cells], "ISO8601")]
    cells = [
        re.sub(r"^(\d{4})-?Q([1-4])$", lambda found: f"{found[1]}-{3 * int(found[2]) - 2:02}", cell) for cell in cells
    ]
    forms = [f"{day}{clock}" for day in (*DAYS, *(day.replace("Y", "y") for day in DAYS[:6])) for clock in CLOCKS]
    if np.isfinite(_parsed(cells[:1], "ISO8601")[0]):
        forms = ["ISO8601"]
    found = [_parsed(cells, form) for form in forms if np.isfinite(_parsed(cells[:1], form)[0])]
    most = max([np.isfinite(dates).sum() for dates in found], default=0)
    return [dates for dates in found if np.isfinite(dates).sum() == most] or [np.full(len(cells), np.nan)]


def named_times(table: Columns, name: str, date_format: str | None) -> Array:
    index = table.find_all(name)[0]
    readings, cells = _readings(table, index, date_format), table.cells(index)
    if not (known := np.isfinite(readings[0])).all():
        row = int(known.argmin())
        raise InputError(f"{table.place(row)}: {cells[row]!r} is no time; for unusual dates, give --date-format")
    rising = [times for times in readings if (times[1:] >= times[:-1]).all()]
    if not rising:
        row = int((readings[0][1:] < readings[0][:-1]).argmax()) + 1
        raise InputError(f"{table.place(row)}: time goes backwards, from {cells[row - 1]} to {cells[row]}")
    if (differs := rising[0] != rising[-1]).any():
        row = int(differs.argmax())
        raise InputError(
            f"{table.place(row)}: {cells[row]} could have the day or the month first; say which, as in "
            "--date-format %d/%m/%Y"
        )
    return rising[0]


def likely_times(table: Columns, indices: list[int], date_format: str | None) -> Array | None:
    """The first of these columns that holds times, read as evenly as it can be. One that runs backwards is reported."""
    for index in indices:
        if not (TIME_NAMES.fullmatch(folded(table.own_name(index))) or is_date(table.cells(index)[0])):
            continue
        try:
            readings = [times for times in _readings(table, index, date_format) if np.isfinite(times).all()]
        except InputError:
            continue
        # Mostly equal values, such as the year beside a month, do not tell the step.
        rising = [
            times
            for times in readings
            if (times[1:] >= times[:-1]).all() and 2 * (times[1:] > times[:-1]).sum() > len(times) - 1
        ]
        if rising:
            return min(rising, key=lambda times: first_uneven(times) is not None)
        if any(len(times) > 2 and (times[1:] < times[:-1]).all() for times in readings):
            warnings.warn(
                f"{table.place(1)}: {table.names[index]} runs backwards, but rows are taken from the top", stacklevel=2
            )
    return None


def warn_of_gaps(table: Columns, times: Array) -> None:
    if (row := first_uneven(times)) is not None:
        warnings.warn(
            f"{table.place(row)}: the times have a gap or are uneven here, but discrete dynamics take one step a row; "
            "add rows with empty measurements, or use drift and diffusion",
            stacklevel=2,
        )
