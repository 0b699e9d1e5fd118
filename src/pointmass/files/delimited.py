"""A table in a text file: finding its delimiter, header and rows among titles, credits and blank lines."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pointmass._runtime.compute import Array
from pointmass.errors import InputError
from pointmass.files.cells import decimal_mark, is_date, is_missing, is_number, tidy, to_number
from pointmass.files.columns import Columns, ReadOptions, folded
from pointmass.files.text import read_text

SPACES, SINGLE_COLUMN = " ", "\x1f"
DELIMITERS = ("\t", ";", "|", ",", SPACES, SINGLE_COLUMN)
DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": SPACES, "none": SINGLE_COLUMN}
SAMPLE_LINES = 400
TOTAL = re.compile(r"(grand |sub)?totals?|sum|summe|gesamt|celkem|mean|average")
SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]")


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(bool(cell.strip()) for cell in self.cells)


def _split(text: str, delimiter: str) -> list[Row]:
    if delimiter == SPACES:
        text = "\n".join(line.replace("\t", " ").strip() for line in text.split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            if sum(cell.count("\n") for cell in cells) > 5:
                raise csv.Error("a quotation mark is not closed")
            rows.append(Row(line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line}: {error}") from None
    return rows


def _usual_width(rows: Sequence[Row]) -> int:
    widths = Counter(len(row.cells) for row in rows if any(map(is_number, row.cells)))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _choose_delimiter(text: str) -> str:
    """The one that leaves the most numbers and dates; between equals, the one under which a header fits."""
    sample, ratings = "\n".join(text.split("\n", SAMPLE_LINES)[:SAMPLE_LINES]), {}
    for delimiter in DELIMITERS:
        try:
            rows = _split(sample, delimiter)
        except InputError:
            continue
        width = _usual_width(rows)
        if width > 1 or (width and delimiter == SINGLE_COLUMN):
            understood = sum(
                sum(map(str.isdigit, cell))
                for row in rows
                if len(row.cells) <= width
                for cell in row.cells
                if is_number(cell) or is_date(cell)
            )
            first = next(index for index, row in enumerate(rows) if any(map(is_number, row.cells)))
            header_fits = any(len(row.cells) == width for row in [row for row in rows[:first] if row.filled][-1:])
            ratings[delimiter] = (understood, header_fits, width)
    if not ratings:
        return ","
    # A delimiter that numbers never contain needs no such proof: text columns with digits would only confuse it.
    best = next(
        (mark for mark in "\t;|" if mark in ratings and 2 * ratings[mark][0] >= max(ratings.values())[0]),
        None,
    )
    best = best or max(ratings, key=lambda delimiter: ratings[delimiter][:2])
    if best == SINGLE_COLUMN:
        counters = [int(found) for found in re.findall(r"^(\d+),\d+$", sample, re.MULTILINE)]
        if len(counters) > 3 and all(after == before + 1 for before, after in pairwise(counters)):
            raise InputError(
                "the commas could separate two columns or mark decimals; say --delimiter , or --delimiter none"
            )
    return best


class DelimitedColumns(Columns):
    """`wanted` names columns that the header is known to have, and `size` is that of a measurement, if known."""

    def __init__(
        self,
        path: Path,
        options: ReadOptions,
        wanted: Sequence[str] = (),
        size: int | None = None,
        text: str | None = None,
    ) -> None:
        self.path, self.options, self.notes, self.size = path, options, [], size
        text = read_text(path, options.encoding) if text is None else text
        try:
            self._lay_out(text, wanted)
        except InputError as error:
            raise self._located(error) from None

    def _located(self, error: Exception) -> InputError:
        return InputError(f"{self.path}{',' if str(error).startswith('line') else ':'} {error}")

    def _lay_out(self, text: str, wanted: Sequence[str]) -> None:
        delimiter = self.options.delimiter and DELIMITER_NAMES.get(self.options.delimiter, self.options.delimiter)
        if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):  # Excel's own hint
            delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
        if delimiter and len(delimiter) != 1:
            raise InputError(f"--delimiter must be one character, tab, space or none, not {delimiter!r}")
        self.delimiter = delimiter or _choose_delimiter(text)
        rows = self._without_totals(_split(text, self.delimiter))
        if (
            self.size == 1
            and not wanted
            and len(filled := [row for row in rows if row.filled]) == 1
            and filled[0].filled > 2
        ):
            cells = filled[0].cells[: -1 if not filled[0].cells[-1].strip() else None]  # a series saved as one row
            rows = [Row(filled[0].line, [cell]) for cell in cells]
        self.width = _usual_width(rows)
        if not self.width:
            raise InputError("it holds no numbers")
        typical = [row.cells for row in rows if len(row.cells) == self.width and any(map(is_number, row.cells))]
        columns = [
            [cell for cell in column if not is_missing(cell)]
            for column in zip(*typical[:: len(typical) // 2000 + 1], strict=True)
        ]
        self.numeric = [2 * sum(map(is_number, column)) >= len(column) > 0 for column in columns]
        self._dated = [2 * sum(map(is_date, column)) > len(column) for column in columns]

        data = [index for index, row in enumerate(rows) if self._is_data(row)]
        if not data:
            raise InputError("it holds no row of numbers")
        header = self._header(rows[: data[0]], wanted)
        start, stop = data[0] if header is None else header + 1, data[-1] + 1
        for row in [*rows[: start - (header is not None)], *rows[stop:]]:
            if self._resembles_data(row, below=row.line > rows[start].line):
                raise self._mistyped(row)
        self.rows = [self._padded(row) for row in rows[start:stop] if not self._is_comment(row)]
        blank = [not row.cells for row in self.rows]
        if len(blank) > 4 and all(one != other for one, other in pairwise(blank)):  # double spacing
            self.rows = [row for row in self.rows if row.cells]
        given = [] if header is None else [cell.strip().lstrip("#%").strip() for cell in rows[header].cells]
        self.names = given[: self.width] + [f"column {index + 1}" for index in range(len(given), self.width)]
        self._refuse_units(header is not None)
        self._settle_blank_rows()

    def _without_totals(self, rows: list[Row]) -> list[Row]:
        def label(row: Row) -> str | None:
            first = next((folded(cell).rstrip(":") for cell in row.cells if cell.strip()), "")
            return first if TOTAL.fullmatch(first) and row.filled > 1 else None

        last = len(rows)
        for index in reversed(range(len(rows))):
            if label(rows[index]):
                last = index
            elif rows[index].filled > 1 and any(map(is_number, rows[index].cells)):
                break
        closing = [row for row in rows[last:] if label(row) and any(map(is_number, row.cells))]
        # A word that labels other rows too is no total.
        if not closing or last < 2 or any(label(row) and any(map(is_number, row.cells)) for row in rows[:last]):
            return rows
        self.notes += [f"skipped line {row.line}, {self._shown(row)!r}" for row in closing]
        return [*rows[:last], *(row for row in rows[last:] if row not in closing)]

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
            is_missing(cell) or (is_number(cell) if number else any(map(str.isdigit, cell))) for cell, number in checked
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
        return Row(row.line, [*row.cells, *[""] * self.width][: self.width])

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
        self.rows = kept

    def numbers(self, indices: Sequence[int]) -> Array:
        try:
            cells = ((row.line, row.cells[index]) for row in self.rows for index in indices)
            others = (
                cell for row in self.rows for cell, numeric in zip(row.cells, self.numeric, strict=True) if numeric
            )
            decimal = self.options.decimal or decimal_mark(cells, others, self.delimiter)
        except InputError as error:
            raise self._located(error) from None
        values = np.empty((len(self.rows), len(indices)))
        for position, row in enumerate(self.rows):
            for column, index in enumerate(indices):
                try:
                    values[position, column] = to_number(row.cells[index], decimal)
                except ValueError as error:
                    raise InputError(
                        f"{self.place(position)}, {self.names[index]}: {error}; leave a missing value empty"
                    ) from None
        return values

    def cells(self, index: int) -> list[str]:
        return [row.cells[index].strip() for row in self.rows]

    def place(self, row: int) -> str:
        return f"{self.path}, line {self.rows[row].line}"
