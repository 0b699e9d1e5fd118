"""Excel workbooks. A sheet is read as the table of text that it would be saved as."""

import csv
import datetime
import io
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

from pointmass.errors import InputError, unknown_name
from pointmass.files.cells import is_number
from pointmass.files.columns import ReadOptions, folded, listed
from pointmass.files.delimited import DelimitedColumns
from pointmass.files.limits import require_small, require_within

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
MOST_ROWS = 1_048_576


def read_sheet(path: Path, options: ReadOptions, wanted: Sequence[str], width: int | None) -> DelimitedColumns:
    require_small(path)
    sheets = _sheets(path, formulas=False)
    names = [name for name in sheets if folded(name) == folded(options.sheet or "")]
    if options.sheet and not names:
        raise InputError(f"{path}: {unknown_name('sheet', options.sheet, sheets)}")
    names = names or [
        name for name, rows in sheets.items() if sum(any(is_number(_text(cell)) for cell in row) for row in rows) > 1
    ]
    if len(names) > 1:
        raise InputError(f"{path} has numbers in the sheets {listed(names)}; choose one with --sheet")
    name = names[0] if names else next(iter(sheets))
    rows = sheets[name]
    for number, (row, written) in enumerate(zip(rows, _sheets(path, formulas=True)[name], strict=True), start=1):
        if any(value is None and formula is not None for value, formula in zip(row, written, strict=True)):
            raise InputError(f"{path}, row {number}: a formula has no saved value; open the workbook and save it again")
    used = [column for row in rows for column, cell in enumerate(row) if cell is not None] or [0]
    while rows and all(cell is None for cell in rows[-1]):
        rows.pop()
    text, columns = io.StringIO(), range(min(used), max(used) + 1)
    cells = ([_text(row[column]) if column < len(row) else "" for column in columns] for row in rows)
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(cells)
    typed = not any(isinstance(cell, str) and is_number(cell) for row in rows for cell in row)
    options = replace(options, delimiter="tab", decimal="." if typed else options.decimal)
    return DelimitedColumns(path, options, wanted, width, text.getvalue())


def _sheets(path: Path, *, formulas: bool) -> dict[str, list[tuple[Any, ...]]]:
    from openpyxl import load_workbook

    sheets, cells = dict[str, list[tuple[Any, ...]]](), 0
    try:
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            for sheet in load_workbook(file, read_only=True, data_only=not formulas).worksheets:
                sheet.reset_dimensions()  # some writers state them wrongly
                sheets[sheet.title] = rows = []
                for row in sheet.iter_rows():
                    # A formula that gives empty text has a type but no value.
                    rows.append(
                        tuple("" if cell.value is None and cell.data_type == "str" else cell.value for cell in row)
                    )
                    require_within(path, 8 * (cells := cells + len(row) + 1))
    except InputError:
        raise
    except Exception as error:  # the reader raises many kinds on a damaged file
        raise InputError(f"{path} cannot be read as a workbook: {error}") from None
    return sheets


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    return "" if cell is None else str(int(cell)) if isinstance(cell, bool) else " ".join(str(cell).split("\n"))


def write_sheet(file: IO[bytes], rows: Iterable[Sequence[Any]], count: int) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    if count > MOST_ROWS:
        raise InputError(f"a sheet holds {MOST_ROWS:,} rows, not {count:,}; write .csv or .parquet")
    book = Workbook(write_only=True)
    sheet = book.create_sheet("pointmass")

    def typed(value: Any) -> Any:
        if not isinstance(value, str):
            return value if abs(value) < float("inf") else None
        cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("", value))
        cell.data_type = "s"  # or text that begins with = would become a formula
        return cell if value else None

    for row in rows:
        sheet.append([typed(value) for value in row])
    book.save(file)
