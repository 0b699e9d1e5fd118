"""A table among rows of text: finding its header and steps among titles, credits, totals and blank lines."""

import re
import warnings
from collections.abc import Iterable, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from pointmass._runtime.compute import Array
from pointmass.errors import InputError
from pointmass.files.cells import SPREADSHEET_ERROR, Row, decimal_mark, is_date, is_missing, is_number, tidy, to_number
from pointmass.files.columns import LABEL_NAMES, TIME_NAMES, Columns, ReadOptions, folded, listed
from pointmass.files.splitting import SPACES, split_rows, usual_width
from pointmass.files.text import read_text
from pointmass.files.totals import Totals, total_word

# Skipped lines are quoted up to this many, and after that only numbered.
QUOTED_LINES = 6


def numbered(rows: Sequence[Row]) -> str:
    return f"line{'s' * (len(rows) > 1)} {listed([str(row.line) for row in rows])}"


class DelimitedColumns(Columns):
    """`wanted` names columns that the header is known to have, and `size` is that of a measurement, if known."""

    def __init__(
        self,
        path: Path,
        options: ReadOptions,
        wanted: Sequence[str] = (),
        size: int | None = None,
        rows: list[Row] | None = None,
    ) -> None:
        self.path, self.options, self.notes, self.size = path, options, [], size
        text = read_text(path, options.encoding) if rows is None else ""
        try:
            rows, self.delimiter = split_rows(text, options.delimiter) if rows is None else (rows, "\t")
            self._lay_out(rows, wanted)
        except InputError as error:
            raise self._located(error) from None

    def _located(self, error: Exception) -> InputError:
        return InputError(f"{self.path}{',' if str(error).startswith('line') else ':'} {error}")

    def _lay_out(self, rows: list[Row], wanted: Sequence[str]) -> None:
        if (
            self.size == 1
            and not wanted
            and len(filled := [row for row in rows if row.filled]) == 1
            and filled[0].filled > 2
        ):
            cells = filled[0].cells[: -1 if not filled[0].cells[-1].strip() else None]  # a series saved as one row
            rows = [Row(filled[0].line, [cell]) for cell in cells]
        self._type_columns(rows)
        first = next((index for index, row in enumerate(rows) if self._is_data(row)), None)
        if first is None:
            raise InputError("it holds no row of numbers")
        header = self._header(rows[:first], wanted)
        given = [] if header is None else [cell.strip().lstrip("#%").strip() for cell in rows[header].cells]
        self.names = given[: self.width] + [f"column {index + 1}" for index in range(len(given), self.width)]
        above, body = (rows[:first], rows[first:]) if header is None else (rows[:header], rows[header + 1 :])

        uncommented = [row for row in body if not self._is_comment(row)]
        totals = Totals(uncommented, self.numeric, self._dated, self._time_columns())
        steps, below = totals.others, list[Row]()
        while steps and not (self._is_data(steps[-1]) or (wanted and self._is_whole_step(steps[-1], totals))):
            below.insert(0, steps.pop())
        for row in [*above, *below]:
            if self._resembles_data(row, below=row.line > body[0].line):
                raise self._mistyped(row)
        if not steps:
            raise InputError("it holds no row of numbers")
        self.rows = [self._padded(row) for row in steps]
        blank = [not row.cells for row in self.rows]
        if len(blank) > 4 and all(one != other for one, other in pairwise(blank)):  # double spacing
            self.rows = [row for row in self.rows if row.cells]
        self._refuse_units(header is not None)
        self._settle_blank_rows()
        self._account_for(above, body, totals)

    def _type_columns(self, rows: list[Row]) -> None:
        with_numbers = [row for row in rows if any(map(is_number, row.cells))]
        with_numbers = [row for row in with_numbers if not (row.aggregates or total_word(row))] or with_numbers
        self.width = usual_width(with_numbers)
        if not self.width:
            raise InputError("it holds no numbers")
        typical = [row.cells for row in with_numbers if len(row.cells) == self.width]
        columns = [
            [cell for cell in column if not is_missing(cell)]
            for column in zip(*typical[:: len(typical) // 2000 + 1], strict=True)
        ]
        self.numeric = [2 * sum(map(is_number, column)) >= len(column) > 0 for column in columns]
        self._dated = [2 * sum(map(is_date, column)) > len(column) for column in columns]

    def _time_columns(self) -> list[int]:
        named = [bool(LABEL_NAMES.fullmatch(name) or TIME_NAMES.fullmatch(name)) for name in map(folded, self.names)]
        found = [index for index in range(self.width) if self._dated[index] or (self.numeric[index] and named[index])]
        # The only numbers are the measurement, whatever their name.
        return found if sum(self.numeric) > 1 else [index for index in found if self._dated[index]]

    def _is_whole_step(self, row: Row, totals: Totals) -> bool:
        """With named columns, text among the numbers of another column does not end the table."""
        return len(row.cells) == self.width and self._resembles_data(row, below=True) and not totals.lacks_time(row)

    def _account_for(self, above: list[Row], body: list[Row], totals: Totals) -> None:
        """Every line that is not a step gets a note, and so does every step that may not be one."""
        used = {row.line for row in self.rows}
        skipped = [row for row in [*above, *body] if row.filled and row.line not in used]
        # Those that hold numbers matter most.
        quoted = sorted(skipped, key=lambda row: not any(map(is_number, row.cells)))[:QUOTED_LINES]
        self.notes += [f"skipped line {row.line}, {self._shown(row)!r}" for row in skipped if row in quoted]
        if rest := [row for row in skipped if row not in quoted]:
            self.notes.append(f"skipped {numbered(rest)}")
        first, last = self.rows[0].line, self.rows[-1].line
        empty = [row for row in body if not row.filled and (row.cells or first < row.line < last)]
        if dropped := [row for row in empty if row.line not in used]:
            self.notes.append(f"skipped the empty {numbered(dropped)}")
        if missing := [row for row in empty if row.line in used]:
            self.notes.append(f"took the empty {numbered(missing)} as missing")
        for reason, rows in totals.doubts.items():
            if rows := [row for row in rows if row.line in used]:
                others = f" (so too {numbered(rows[1:])})" if rows[1:] else ""
                warnings.warn(
                    f"{self.path}, line {rows[0].line}: {self._shown(rows[0])!r} {reason}{others}, but is taken as a "
                    "step; delete it if it is a total or a note",
                    stacklevel=2,
                )

    def _refuse_units(self, headed: bool) -> None:
        """A first row with no number could be a missing step, but not without its label, or with the only dashes."""
        first = next((row for row in self.rows if row.filled), None)
        if not first or any(is_number(cell) or is_date(cell) for cell in first.cells):
            return
        marks = {tidy(cell) for cell in first.cells} - {""}
        dashes = marks <= set("-–—") and not any(
            tidy(cell) in marks for row in self.rows if row is not first for cell in row.cells
        )
        if any(self._dated) or sum(self.numeric) > len(self.unlabelled()) > 0 or (headed and dashes):
            raise InputError(
                f"line {first.line}: {self._shown(first)!r} holds no data; if it gives units, delete it, and if it is "
                "a missing step, write its time and NA"
            )

    def _shown(self, row: Row) -> str:
        return self.delimiter.join(row.cells)[:60]

    def _mistyped(self, row: Row) -> InputError:
        return InputError(
            f"line {row.line}: {self._shown(row)!r} is no title or note, but has a cell that is no number"
        )

    @staticmethod
    def _is_comment(row: Row) -> bool:
        first = row.cells[0].strip() if row.cells else ""
        return first.startswith(("#", "%")) and not is_missing(first) and not SPREADSHEET_ERROR.fullmatch(first)

    def _is_data(self, row: Row) -> bool:
        if self._is_comment(row) or any(cell.strip() for cell in row.cells[self.width :]):
            return False
        if not row.filled:  # only empty cells: a missing measurement unless the table has a column of labels
            return row.cells == [""] and self.width == 1
        if len(row.cells) < self.width and row.filled == 1 and not (is_number(row.cells[0]) or is_date(row.cells[0])):
            return False
        checked = [
            (cell, number)
            for cell, number, date in zip(row.cells, self.numeric, self._dated, strict=False)
            if number or date
        ]
        fitting = all(
            is_missing(cell)
            or SPREADSHEET_ERROR.fullmatch(cell)
            or (is_number(cell) if number else is_date(cell) or (row.filled > 1 and any(map(str.isdigit, cell))))
            for cell, number in checked
        )
        return fitting and (
            any(not is_missing(cell) for cell, _ in checked) or all(map(is_missing, row.cells)) or row.filled > 1
        )

    def _resembles_data(self, row: Row, *, below: bool) -> bool:
        """Whether dropping this row from above or below the table could lose a mistyped measurement."""
        if not row.filled or self._is_comment(row):
            return False
        numbers = sum(is_number(cell) for cell, numeric in zip(row.cells, self.numeric, strict=False) if numeric)
        first = tidy(row.cells[0])
        if self.width == 1:
            return bool(re.fullmatch(r"[-+<>=]?[\d.,]+\S{0,6}( \S{1,6})?|[-+]?inf|#\S+", first, re.IGNORECASE))
        whole = (
            row.filled > 1
            and not any(cell.strip() for cell in row.cells[self.width :])
            and len(row.cells) >= self.width
        )
        return (whole and numbers > 0 and (below or self.numeric[0] <= is_number(first))) or (
            (below or whole) and (is_number(first) or is_date(first))
        )

    def _header(self, above: Sequence[Row], wanted: Sequence[str]) -> int | None:
        filled = [index for index, row in enumerate(above) if row.filled]
        for index in filled:
            if wanted and {folded(name) for name in wanted} <= {
                folded(cell.lstrip("#% ")) for cell in above[index].cells
            }:
                return index
        for index in filled[::-1]:
            row = above[index]
            if self.delimiter == SPACES and row.cells[0] in ("#", "%"):
                del row.cells[0]
            if self._resembles_data(row, below=False):
                return None
            unnamed = not any(cell.strip() for cell, number in zip(row.cells, self.numeric, strict=False) if number)
            if unnamed and index and len(row.cells) == self.width == above[index - 1].filled:
                continue  # a first step that has only its label
            spans = len(row.cells) == self.width or row.filled == self.width
            if spans and (row.filled > 1 or self.width <= 2) and not set("".join(row.cells)) <= set("-=_ "):
                # Names may be numbers, but not below a row that could be the header, or after a garbled number.
                rival = any(other.filled == self.width for other in above[:index])
                garbled = re.match(r"\W*(\d|inf\b)", row.cells[0], re.IGNORECASE)
                if any(map(is_number, row.cells)) and row.cells[0].strip() and (rival or garbled):
                    raise self._mistyped(row)
                return index
            if row.filled > 1 and self.delimiter != SPACES and not self._is_comment(row) and index == filled[-1]:
                raise InputError(
                    f"line {row.line}: the header has {len(row.cells)} names, but the rows have {self.width} cells"
                )
        return None

    def _padded(self, row: Row) -> Row:
        """A blank line keeps its empty list of cells."""
        if not row.filled and len(row.cells) != self.width:
            return Row(row.line, [])
        extra = any(cell.strip() for cell in row.cells[self.width :])
        if extra or (len(row.cells) < self.width and any(self.numeric[len(row.cells) :])):
            raise InputError(f"line {row.line}: {self._shown(row)!r} has {len(row.cells)} cell(s), not {self.width}")
        return row._replace(cells=[*row.cells, *[""] * self.width][: self.width])

    def _settle_blank_rows(self) -> None:
        """Drops blank rows, except where one is just how a spreadsheet saves an empty measurement."""
        choice = self.options.blank_rows
        labelled = len(self.unlabelled()) < sum(
            any(row.cells[index].strip() for row in self.rows if row.cells) for index in range(self.width)
        )
        kept = []
        for row in self.rows:
            if row.filled:
                kept.append(row)
            elif choice == "missing" or (not choice and row.cells and not labelled):
                kept.append(Row(row.line, [""] * self.width))
            elif not choice and self.width == 1:
                raise InputError(
                    f"line {row.line} is blank, which in a file of one column may be a missing measurement; "
                    "say --blank-rows missing or --blank-rows skip"
                )
        if not kept:
            raise InputError("it holds no row of numbers")
        self.rows = kept

    def _typed_in(self, indices: Iterable[int]) -> Iterable[tuple[int, str]]:
        """The cells that can show the decimal mark, each with its line."""
        return ((row.line, row.cells[index]) for index in indices for row in self.rows)

    def _number(self, cell: str, decimal: str) -> float:
        try:
            return to_number(cell, decimal)
        except ValueError as error:
            raise ValueError(f"{error}; leave a missing value empty") from None

    def numbers(self, indices: Sequence[int]) -> Array:
        try:
            others = (cell for _, cell in self._typed_in(np.flatnonzero(self.numeric).tolist()))
            decimal = self.options.decimal or decimal_mark(self._typed_in(indices), others, self.delimiter)
        except InputError as error:
            raise self._located(error) from None
        values = np.empty((len(self.rows), len(indices)))
        for position, row in enumerate(self.rows):
            for column, index in enumerate(indices):
                try:
                    values[position, column] = self._number(row.cells[index], decimal)
                except ValueError as error:
                    raise InputError(f"{self.place(position)}, {self.names[index]}: {error}") from None
        return values

    def length(self, index: int) -> int:
        return len(self.rows)

    def cells(self, index: int) -> list[str]:
        return [row.cells[index].strip() for row in self.rows]

    def place(self, row: int) -> str:
        return f"{self.path}, line {self.rows[row].line}"
