"""A table's column of times."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from pointmass._runtime.clock import first_uneven
from pointmass._runtime.compute import Array
from pointmass.errors import InputError
from pointmass.files.cells import is_date
from pointmass.files.columns import TIME_NAMES, Columns, folded
from pointmass.files.dates import OFFSET, Readings, parsed, read_packed, read_written
from pointmass.files.stored import in_seconds_or_finer

# Floats may move a time by this share of the shortest step, which is well within the default tolerance.
ROUNDING = 1e-4

Rows = Sequence[Array]


class TimeColumn:
    """`series` has the rows of each series, in which time must not go backwards."""

    def __init__(self, table: Columns, index: int, cells: list[str], date_format: str | None, series: Rows) -> None:
        self.table, self.index, self.cells = table, index, cells
        self.series = series
        self.before = np.concatenate([rows[:-1] for rows in series])
        self.after = np.concatenate([rows[1:] for rows in series])
        self.readings = {form: _subtractable(times) for form, times in self._read(date_format).items()}

    def _read(self, date_format: str | None) -> Readings:
        if (stored := self.table.stored_times(self.index)) is not None:
            return {"stored": stored}
        if date_format:
            digits = max(map(len, self.cells)) if self.table.numeric[self.index] else 0  # numbers lose a leading zero
            return {date_format: parsed([cell and cell.zfill(digits) for cell in self.cells], date_format)}
        if not self.table.numeric[self.index]:
            return read_written(self.cells)
        name = folded(self.table.own_name(self.index))
        packed = read_packed(self.cells) if re.match("dat|month|day", name) else {}
        if name.startswith("month") and "%Y%m" in packed:
            return {"%Y%m": packed["%Y%m"]}
        return packed or {"number": self.table.numbers([self.index])[:, 0]}

    def falls(self, times: Array) -> Array:
        """For each pair of rows `before` and `after`, whether time goes backwards in this reading."""
        return times[self.after] < times[self.before]

    def first_uneven(self, times: Array) -> int | None:
        """A row that is not one step after the last of its series."""
        for rows in self.series:
            if (place := first_uneven(times[rows])) is not None:
                return int(rows[place])
        return None

    def certain(self, even: bool) -> Array:
        """The one reading in which time does not go backwards. If steps are meant to be `even`, a gap is reported."""
        place, cells = self.table.place, self.cells
        times = next(iter(self.readings.values()), np.array([np.nan]))
        if not (known := np.isfinite(times)).all():
            row = int(known.argmin())
            raise InputError(f"{place(row)}: {cells[row]!r} is no time; for unusual dates, give --date-format")
        if len(set(zoned := [bool(OFFSET.search(cell)) for cell in cells])) > 1:
            row = zoned.index(not zoned[0])
            raise InputError(f"{place(row)}: of {cells[0]} and {cells[row]}, only one has a zone; give all or none one")
        rising = {form: times for form, times in self.readings.items() if not self.falls(times).any()}
        if not rising:
            pair = int(self.falls(times).argmax())
            earlier, row = int(self.before[pair]), int(self.after[pair])
            advice = "; for several series, name their column with --by" * (len(self.series) == 1)
            raise InputError(f"{place(row)}: time goes backwards, from {cells[earlier]} to {cells[row]}{advice}")
        times = next(iter(rising.values()))
        # Newest first, 01/02/24 and 31/01/24 rise only as years, so a reading that spans less is a rival too.
        rivals = {form: one for form, one in self.readings.items() if form in rising or np.ptp(one) < np.ptp(times)}
        if (differs := np.any([times != other for other in rivals.values()], axis=0)).any():
            row = int(differs.argmax())
            choices = " or ".join(f'"{form}"' for form in rivals)
            raise InputError(
                f"{place(row)}: the order of day, month and year in {cells[row]} is not clear; say --date-format "
                f"{choices}"
            )
        if even:
            self.warn_of_gaps(times)
        elif "number" in rising:
            self._check_numbers(times)
        return times

    def _check_numbers(self, times: Array) -> None:
        """Where their differences drive the dynamics."""
        name = f"{self.table.path}: {self.table.names[self.index]}"
        if all(cell.isdecimal() for cell in self.cells):
            whole = [int(cell) for cell in self.cells]
            gaps = (whole[after] - whole[before] for before, after in zip(self.before, self.after, strict=True))
            shortest = min(filter(None, gaps), default=np.inf)
            if max(abs(int(time) - exact) for time, exact in zip(times, whole, strict=True)) > ROUNDING * shortest:
                raise InputError(f"{name} has more digits than a float holds; subtract the first time from them all")
        packed = [form for form in read_packed(self.cells) if form.startswith("%Y%m%d")]
        if packed:
            warnings.warn(
                f'{name} is read as numbers; if it holds dates, say --date-format "{packed[0]}"', stacklevel=2
            )

    def warn_of_gaps(self, times: Array) -> None:
        if (row := self.first_uneven(times)) is not None and not self._even_in_local_days():
            warnings.warn(
                f"{self.table.place(row)}: the times have a gap or are uneven here, but discrete dynamics take one "
                "step a row; add rows with empty measurements, or use drift and diffusion",
                stacklevel=2,
            )

    def _even_in_local_days(self) -> bool:
        """A Monday in Tokyo begins on Sunday in UTC."""
        if not OFFSET.search(self.cells[0]):
            return False
        return any(
            (local[self.after].astype("M8[D]") > local[self.before].astype("M8[D]")).all()
            and self.first_uneven(local) is None
            for local in read_written([OFFSET.sub(r"\1", cell) for cell in self.cells]).values()
        )


def _subtractable(times: Array) -> Array:
    """Months have no length in seconds, and a difference of 292 years overflows as nanoseconds."""
    if times.dtype.kind not in "mM":
        return times
    times = in_seconds_or_finer(times)
    if np.datetime_data(times.dtype)[0] != "ns":
        return times
    coarse = times.astype(f"{times.dtype.kind}8[us]")
    overflows = np.ptp(times.astype(np.int64).astype(float)) >= 2.0**63
    return coarse if overflows else times


def likely_times(
    table: Columns, text: dict[int, list[str]], date_format: str | None, even: bool, series: Rows
) -> tuple[int, Array] | None:
    """The first of these columns that holds times, with its most even reading. Rows out of order are reported."""
    doubt = None
    for index, cells in text.items():
        named = TIME_NAMES.fullmatch(folded(table.own_name(index)))
        if not (named or is_date(cells[0]) or table.stored_times(index) is not None):
            continue
        try:
            column = TimeColumn(table, index, cells, date_format, series)
        except InputError:
            continue
        readings = [times for times in column.readings.values() if np.isfinite(times).all()]
        in_order = [times for times in readings if not column.falls(times).any()]
        # Mostly equal values, such as the year beside a month, do not tell the step.
        rising = [
            times for times in in_order if 2 * (times[column.after] > times[column.before]).sum() > column.after.size
        ]
        if rising:
            times = min(rising, key=lambda times: (column.first_uneven(times) is not None, np.ptp(times)))
            if even:
                column.warn_of_gaps(times)
            return index, times
        if readings and not in_order:
            falls = column.falls(readings[0])
            # Months and hours start again, but dates do not.
            dates = readings[0].dtype.kind == "M" and not re.match(r"\d\d?:", cells[0])
            if not doubt and (dates or (len(falls) > 1 and falls.all())):
                doubt = f"{table.place(int(column.after[falls.argmax()]))}: {table.names[index]} runs backwards"
    if doubt:
        advice = "; for several series, name their column with --by" * (len(series) == 1)
        warnings.warn(f"{doubt}, but rows are taken from the top{advice}", stacklevel=2)
    return None
