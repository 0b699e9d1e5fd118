"""Excel workbooks. A sheet is laid out as a table of text is, but a cell that has a type keeps it."""

import datetime
import math
import re
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO, Any, Self

import numpy as np

from pointmass._runtime.compute import Array
from pointmass.errors import InputError, unknown_name
from pointmass.files.cells import Row, is_number
from pointmass.files.columns import ReadOptions, folded, listed
from pointmass.files.delimited import DelimitedColumns, numbered
from pointmass.files.formulas import Markup, aggregating, awaits_calculation, read_markup
from pointmass.files.limits import require_small, require_within
from pointmass.files.stored import spelled

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
MOST_ROWS, MOST_COLUMNS, MOST_CHARACTERS = 1_048_576, 16_384, 32_767
RECALCULATE = "open the workbook in a spreadsheet, recalculate it and save it"

Values = list[list[Any]]


class Cell(str):
    """The text of a cell that is no plain text, with its value. That is None if its formula was never calculated."""

    value: Any
    formula: str | None

    def __new__(cls, text: str, value: Any, formula: str | None) -> Self:
        cell = super().__new__(cls, text)
        cell.value, cell.formula = value, formula
        return cell


class SheetColumns(DelimitedColumns):
    def __init__(self, path: Path, options: ReadOptions, wanted: Sequence[str], size: int | None) -> None:
        note, values, markup, self._stale = _read(path, options.sheet)
        super().__init__(path, options, wanted, size, _rows(values, markup, self._stale))
        self.notes[:0] = [note] if note else []
        if hidden := [row for row in self.rows if row.line in markup.hidden]:
            warnings.warn(f"{path}: hidden or filtered rows are read too ({numbered(hidden)})", stacklevel=2)

    def _is_data(self, row: Row) -> bool:
        return bool(row.filled) and super()._is_data(row)

    def _typed_in(self, indices: Iterable[int]) -> Iterable[tuple[int, str]]:
        """A whole number is the same under either mark, and 963 still casts doubt on the text 1.120."""
        return (
            (line, cell)
            for line, cell in super()._typed_in(indices)
            if not isinstance(getattr(cell, "value", None), float)
        )

    def _number(self, cell: str, decimal: str) -> float:
        if isinstance(cell, Cell) and cell.value is None:
            raise ValueError(f"a formula was never calculated; {RECALCULATE}")
        if isinstance(cell, Cell) and isinstance(cell.value, int | float) and math.isfinite(cell.value):
            return float(cell.value)
        return super()._number(cell, decimal)

    def numbers(self, indices: Sequence[int]) -> Array:
        values = super().numbers(indices)
        for index in indices if self._stale else ():
            if any(getattr(row.cells[index], "formula", None) for row in self.rows):
                warnings.warn(
                    f"{self.path}: the formulas of {self.names[index]} may be out of date; {RECALCULATE}", stacklevel=2
                )
        return values

    def cells(self, index: int) -> list[str]:
        cells = [row.cells[index] for row in self.rows]
        if any(isinstance(cell, Cell) and cell.value is None for cell in cells):
            warnings.warn(
                f"{self.path}: {self.names[index]} has formulas that were never calculated, which are taken as text; "
                f"{RECALCULATE}",
                stacklevel=2,
            )
        return [_carried(cell) for cell in cells]

    def stored_times(self, index: int) -> Array | None:
        values = [getattr(row.cells[index], "value", None) for row in self.rows]
        for kind, unit in ((datetime.datetime, "M8[us]"), (datetime.timedelta, "m8[us]")):
            if all(isinstance(value, kind) for value in values):
                return np.array(values, unit)
        return None


def _carried(cell: str) -> str:
    if isinstance(cell, Cell) and cell.value is None:
        return str(cell.formula)
    return str(cell.value) if isinstance(cell, Cell) and isinstance(cell.value, bool) else cell.strip()


def _read(path: Path, name: str | None) -> tuple[str, Values, Markup, bool]:
    """Which sheet was taken if there was a choice, its values and markup, and whether it awaits calculation."""
    from openpyxl import load_workbook

    require_small(path)
    try:
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            book = load_workbook(file, read_only=True, data_only=True)
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            titles = [title for title in sheets if not name or folded(title) == folded(name)]
            if not titles:
                raise InputError(f"{path}: {unknown_name('sheet', name, sheets)}")
            if len(titles) > 1:
                titles = [title for title in titles if _has_numbers(sheets[title])] or titles[:1]
            if len(titles) > 1:
                raise InputError(f"{path} has numbers in the sheets {listed(titles)}; choose one with --sheet")
            sheet = sheets[titles[0]]
            with sheet._get_source() as source:
                markup = read_markup(source, sheet.title)
            note = f"took the sheet {sheet.title}" if len(sheets) > 1 and not name else ""
            return note, _values(path, sheet), markup, awaits_calculation(zipfile.ZipFile(file))
    except InputError:
        raise
    except Exception as error:  # the reader raises many kinds on a damaged file
        raise InputError(f"{path} cannot be read as a workbook: {error}") from None


def _has_numbers(sheet: Any) -> bool:
    """In two rows. The rest is not parsed."""
    sheet.reset_dimensions()
    rows = (row for row in sheet.iter_rows(values_only=True) if any(is_number(_text(cell)) for cell in row))
    return next(rows, None) is not None and next(rows, None) is not None


def _values(path: Path, sheet: Any) -> Values:
    sheet.reset_dimensions()  # some writers state them wrongly
    rows, count = [], 0
    for row in sheet.iter_rows():
        rows.append([_value(cell, sheet.parent.epoch) for cell in row])
        require_within(path, 8 * (count := count + len(row) + 1))
    return rows


def _value(cell: Any, epoch: datetime.datetime) -> Any:
    if cell.value is None:
        return "" if cell.data_type == "str" else None  # a formula that gives empty text has a type but no value
    if isinstance(cell.value, datetime.datetime) and cell.value.year < epoch.year + 2:
        from openpyxl.utils.datetime import to_excel

        # A clock that has run past midnight is no day in January 1900.
        if ":" in cell.number_format and not re.search("[dy]", cell.number_format, re.IGNORECASE):
            return datetime.timedelta(milliseconds=round(to_excel(cell.value, epoch) * 86_400_000))
    return cell.value


def _rows(values: Values, markup: Markup, stale: bool) -> list[Row]:
    formulas = markup.formulas
    # Programs that cannot calculate save a zero for each formula, and ask the spreadsheet to calculate on opening.
    calculated = {column for row, column in formulas if not stale or values[row - 1][column - 1]}
    cells = [["" if value is None else _cell(value, None) for value in row] for row in values]
    for (row, column), formula in formulas.items():
        if column in calculated and (value := values[row - 1][column - 1]) is not None:
            cells[row - 1][column - 1] = _cell(value, formula)
        else:  # for the layout, it passes for the date above it, or else for a number
            above = cells[row - 2][column - 1 : column] if row > 1 else []
            dated = above and isinstance(above[0], Cell) and not is_number(above[0])
            cells[row - 1][column - 1] = Cell(above[0] if dated else "0", None, formula)
    used = {column for row in cells for column, cell in enumerate(row) if cell} or {0}
    first, stop = min(used), max(used) + 1
    while cells and not any(cells[-1]) and all(value is None for value in values[len(cells) - 1]):
        cells.pop()
    aggregates = aggregating(markup, lambda row: any(_is_entered(cell) for cell in cells[row - 1]))
    return [
        Row(
            line, [*row, *[""] * stop][first:stop], frozenset(column - 1 - first for column in aggregates.get(line, ()))
        )
        for line, row in enumerate(cells, start=1)
    ]


def _is_entered(cell: str) -> bool:
    return cell.formula is None if isinstance(cell, Cell) else is_number(cell)


def _cell(value: Any, formula: str | None) -> str:
    return _text(value) if isinstance(value, str) and not formula else Cell(_text(value), value, formula)


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta):
        return spelled(np.array([value], "m8[us]"))[0]
    if isinstance(value, str) and "_x" in value:
        from openpyxl.utils.escape import unescape

        return str(unescape(value))
    return str(int(value) if isinstance(value, bool) else value)


def write_sheet(file: IO[bytes], columns: Sequence[tuple[str, Sequence[str] | Array]]) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    longest = max((len(cell) for _, cells in columns if not isinstance(cells, np.ndarray) for cell in cells), default=0)
    for count, most, what in (
        (len(columns[0][1]) + 1, MOST_ROWS, "rows"),
        (len(columns), MOST_COLUMNS, "columns"),
        (longest, MOST_CHARACTERS, "characters in a cell"),
    ):
        if count > most:
            raise InputError(f"a sheet holds {most:,} {what}, not {count:,}; write .csv or .parquet")
    book = Workbook(write_only=True)
    sheet = book.create_sheet("pointmass")

    def typed(value: Any) -> Any:
        if not isinstance(value, str):
            return value if abs(value) < float("inf") else None
        value = ILLEGAL_CHARACTERS_RE.sub(lambda found: f"_x{ord(found[0]):04X}_", value)
        cell = WriteOnlyCell(sheet, value)
        cell.data_type = "s"  # or text that begins with = would become a formula
        return cell if value else None

    sheet.append([typed(name) for name, _ in columns])
    for row in zip(*(cells.tolist() if isinstance(cells, np.ndarray) else cells for _, cells in columns), strict=True):
        sheet.append([typed(value) for value in row])
    book.save(file)
