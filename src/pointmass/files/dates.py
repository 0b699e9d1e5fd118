"""Every way in which a column of text can be read as dates, times of day or durations."""

import datetime
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from pointmass._runtime.compute import Array
from pointmass.errors import InputError
from pointmass.files.cells import DURATION

ISO = "ISO8601"
_YEAR_LAST = ("%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d-%b-%Y", "%d/%b/%Y", "%d %b %Y")
DAYS = (
    *_YEAR_LAST,
    *(day.replace("Y", "y") for day in _YEAR_LAST),
    *("%m.%d.%y", "%y.%m.%d", "%y/%m/%d", "%y-%m-%d", "%y-%b-%d", "%y/%b/%d", "%y %b %d"),
    *("%Y-%m-%d", "%Y/%m/%d", "%Y-%b-%d", "%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%b %Y", "%B %Y", "%m/%Y"),
)
_CLOCKS = ("%H:%M", "%H:%M:%S", "%H:%M:%S.%f", "%I:%M %p", "%I:%M:%S %p", "%I:%M%p", "%I:%M:%S%p")
CLOCKS = tuple(f"{clock}{zone}" for clock in _CLOCKS for zone in ("", "%z", " %z"))
OFFSET = re.compile(r"(?<=:\d\d)(\.\d+)? ?(?:Z|[+-]\d\d(?::?\d\d){0,2})$")
# Dates without separators, by their number of digits.
PACKED = {
    6: ("%Y%m", "%y%m%d", "%d%m%y", "%m%d%y"),
    8: ("%Y%m%d", "%d%m%Y", "%m%d%Y"),
    10: ("%Y%m%d%H",),
    12: ("%Y%m%d%H%M",),
    14: ("%Y%m%d%H%M%S",),
}
# Outside these years, digits that happen to make a date are more likely in another order, or a plain number.
PACKED_YEARS = (np.datetime64("1300"), np.datetime64("2300"))

Readings = dict[str, Array]
"""By format. A cell that does not fit is NaT."""


def parsed(cells: list[str], form: str) -> Array:
    """In UTC."""
    import pandas as pd

    # pandas would read "now" and "today" under any format.
    text = pd.Series([None if cell in ("now", "today") else cell for cell in cells], dtype=object)
    try:
        dates = pd.to_datetime(text, format=form, utc=True, errors="coerce")
    except (ValueError, re.error) as error:
        raise InputError(f"{form!r} is no date format: {error}") from None
    return dates.dt.tz_localize(None).to_numpy()


def read_packed(cells: list[str]) -> Readings:
    """Whole numbers such as 20240131, under the formats that fit them all. A leading zero may be lost."""
    digits = max(map(len, cells))
    if digits not in PACKED or not all(cell.isdigit() and len(cell) >= digits - 1 for cell in cells):
        return {}
    cells = [cell.zfill(digits) for cell in cells]
    readings = {form: parsed(cells, form) for form in _fitting(cells[0], PACKED[digits])}
    first, last = PACKED_YEARS
    return {
        form: dates
        for form, dates in readings.items()
        if ((years := dates.astype("M8[Y]")) >= first).all()
        and (years <= last).all()
        # strptime lets a field have a single digit.
        and dates[0].astype("M8[s]").item().strftime(form) == cells[0]
    }


def read_written(cells: list[str]) -> Readings:
    """Those that fit the first cell and the most others."""
    cells = [_normalised(cell) for cell in cells]
    if re.match(r"\d\d?:\d\d", cells[0]) and not any(re.match(r"(2[4-9]|[3-9]\d|\d{3,}):|-", cell) for cell in cells):
        cells = [f"2000-01-01 {'0' * (cell[1:2] == ':')}{cell}" for cell in cells]  # times of day
    elif DURATION.fullmatch(cells[0]):
        return {"duration": _durations(cells)}
    if not re.match(r"\d{4}", cells[0]) or np.isnat(parsed(cells[:1], ISO)[0]):
        day, *time = re.split(r"([ T])(?=\d\d?:\d\d)", cells[0], maxsplit=1)
        clocks = [f"{time[0]}{form}" for form in _fitting(time[1], CLOCKS)] if time else [""]
        forms = [f"{form}{clock}" for form in _fitting(day, DAYS) for clock in clocks]
    else:
        forms = [ISO]
    readings = {form: parsed(cells, form) for form in forms}
    most = max((np.isfinite(dates).sum() for dates in readings.values()), default=0)
    return {form: dates for form, dates in readings.items() if np.isfinite(dates).sum() == most}


def _normalised(cell: str) -> str:
    if quarter := re.fullmatch(r"(\d{4})-?Q([1-4])", cell):
        return f"{quarter[1]}-{3 * int(quarter[2]) - 2:02}"
    return f"{cell[:-3].rstrip()}Z" if cell.endswith(("UTC", "GMT")) else cell


def _fitting(cell: str, forms: Iterable[str]) -> list[str]:
    def fits(form: str) -> bool:
        try:
            datetime.datetime.strptime(cell, form)
        except ValueError:
            return False
        return True

    return list(filter(fits, forms))


def _durations(cells: list[str]) -> Array:
    import pandas as pd

    whole: list[Any] = [cell + ":00" * (cell.count(":") == 1) if DURATION.fullmatch(cell) else None for cell in cells]
    return pd.to_timedelta(whole, errors="coerce").to_numpy()
