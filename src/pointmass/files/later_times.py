"""The times of a forecast as text, written as the file wrote those before them."""

import re
from datetime import datetime

import numpy as np

from pointmass._runtime.compute import Array
from pointmass.files.dates import OFFSET, read_packed, read_written
from pointmass.files.stored import spelled

# The form is told from this many of the last cells.
SHOWN = 30


def written_like(cells: list[str], times: Array) -> list[str]:
    """Text for the `times` beyond those that `cells` spell. A form that cannot be told gives way to ISO 8601."""
    known = times[: len(cells)][-SHOWN:]
    later = times[len(cells) :]
    cells = cells[-SHOWN:]
    if times.dtype.kind not in "mM":
        comma = any("," in cell for cell in cells) and not any("." in cell for cell in cells)
        return [f"{time:.15g}".replace(".", "," if comma else ".") for time in later.tolist()]
    if times.dtype.kind == "m":
        return spelled(later)
    if OFFSET.search(cells[-1]):
        return [f"{cell}Z" for cell in np.datetime_as_string(later.astype("M8[s]"))]
    if all(re.fullmatch(r"\d{4}-?Q\d", cell) for cell in cells):
        return [f"{date.year}{cells[-1][4:-1]}{(date.month + 2) // 3}" for date in _dates(later)]
    if all(re.fullmatch(r"\d{4}-\d\d", cell) for cell in cells):
        return spelled(later.astype("M8[M]"))
    for form, reading in (read_written(cells) | read_packed(cells)).items():
        if "%" in form and np.array_equal(reading, known):
            return [date.strftime(form) for date in _dates(later)]
    return spelled(later)


def _dates(times: Array) -> list[datetime]:
    return times.astype("M8[us]").tolist()
