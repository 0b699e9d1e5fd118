"""What openpyxl does not give with a sheet's values: its formulas, its hidden rows, and whether it was calculated."""

import re
import zipfile
from collections.abc import Callable
from typing import IO, NamedTuple
from xml.etree.ElementTree import iterparse

_CELL = r"\$?([A-Z]{1,3})\$?(\d+)"
REFERENCE = re.compile(rf"(?<![\w.$:])(!?){_CELL}(?::{_CELL})?(?![\w(!\[])")
# Of a table's column, a whole column or a name, as in SUBTOTAL(109,[z]), SUM(B:B) and AVERAGE(flow).
OVER_A_COLUMN = re.compile(
    r"\b(SUM|AVERAGE|SUBTOTAL|AGGREGATE|COUNT|MEDIAN|MIN|MAX|STDEV|VAR)[\w.]*\((\d+, ?)*[$\[A-Z_]", re.IGNORECASE
)
TRUE, FALSE = ("1", "true"), ("0", "false")


class Markup(NamedTuple):
    """Rows and columns count from 1."""

    title: str
    formulas: dict[tuple[int, int], str]
    hidden: set[int]


def read_markup(source: IO[bytes], title: str) -> Markup:
    from openpyxl.formula.translate import Translator
    from openpyxl.utils import coordinate_to_tuple

    markup, shared, row = Markup(title, {}, set()), {}, 0
    for _, element in iterparse(source):
        if not element.tag.endswith("}row"):
            continue
        row, column, formula_tag = int(float(element.get("r", row + 1))), 0, element.tag.removesuffix("row") + "f"
        if element.get("hidden") in TRUE:
            markup.hidden.add(row)
        for cell in element if next(element.iter(formula_tag), None) is not None else ():
            column = coordinate_to_tuple(cell.get("r"))[1] if cell.get("r") else column + 1
            if (formula := cell.find(formula_tag)) is None:
                continue
            text, group = f"={formula.text or ''}", formula.get("si")
            if group and formula.text:
                shared[group] = Translator(text, _address(row, column))
            elif group in shared:
                text = shared[group].translate_formula(_address(row, column))
            markup.formulas[row, column] = text
        element.clear()
    return markup


def awaits_calculation(archive: zipfile.ZipFile) -> bool:
    """openpyxl would report a flag that is absent as set."""
    for name in archive.namelist():
        if name.rpartition("/")[2] == "workbook.xml":
            with archive.open(name) as source:
                for _, element in iterparse(source):
                    if element.tag.endswith("}calcPr"):
                        manual = element.get("calcMode") == "manual" and element.get("calcOnSave") in FALSE
                        return manual or element.get("fullCalcOnLoad") in TRUE or element.get("calcCompleted") in FALSE
    return False


def aggregating(markup: Markup, has_entries: Callable[[int], bool]) -> dict[int, set[int]]:
    """By row, the columns whose formulas sum up several rows that are all above or all below.

    A formula that is filled down, such as a moving average, makes steps. So does one beside a row's own entries,
    unless it sums up its own column.
    """
    from openpyxl.utils import column_index_from_string as number

    found: dict[int, set[int]] = {}
    own_sheet = re.compile(rf"(?<![\w.])'?{re.escape(markup.title)}'?!")
    for (row, column), formula in markup.formulas.items():
        text = own_sheet.sub("", re.sub(r'"[^"]*"', "", formula)).replace("!", " !")
        ranges = [match.groups()[1:] for match in REFERENCE.finditer(text) if not match[1]]
        rows = {int(end) for _, top, _, bottom in ranges for end in (top, bottom or top)}
        if ranges:
            sums_up = (len(rows) > 1 or rows <= found.keys()) and not min(rows) <= row <= max(rows)
            own = any(number(left) <= column <= number(right or left) for left, _, right, _ in ranges)
        else:
            sums_up, own = bool(OVER_A_COLUMN.search(text)) and not re.search("[!@]|#This Row", text), False
        if sums_up and (own or not has_entries(row)) and not _filled_down(markup, row, column):
            found.setdefault(row, set()).add(column)
    return found


def _filled_down(markup: Markup, row: int, column: int) -> bool:
    from openpyxl.formula.translate import Translator

    for upper in (row - 1, row):
        one, below = markup.formulas.get((upper, column)), markup.formulas.get((upper + 1, column))
        if one and below and Translator(one, _address(upper, column)).translate_formula(row_delta=1) == below:
            return True
    return False


def _address(row: int, column: int) -> str:
    from openpyxl.utils import get_column_letter

    return f"{get_column_letter(column)}{row}"
