"""What the text of one cell is: a number in some notation, a date, or a mark for a missing value."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from pointmass.errors import InputError

MISSING = frozenset(
    ["", "na", "n/a", "#n/a", "n.a.", "<na>", "nan", "null", "none", "missing", "-", "--", "–", "—", "?", "."]
)

_EXPONENT = r"(?:[eE][+-]?\d+)?"
_PLAIN = {mark: re.compile(rf"[+-]?(?:\d+[{mark}]?\d*|[{mark}]\d+){_EXPONENT}") for mark in ".,"}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{other}'’\xa0\u202f]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
_TIME = r"\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?(?: ?(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?))?"
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[A-Za-z]{0,6}"
_DAY = (
    r"\d{1,4}([-/.])(?:\d{1,2}|[A-Za-z]{3})\1\d{1,4}|\d{4}-\d\d|\d{4}-?Q\d"
    rf"|(?:\d\d? )?{_MONTH} (?:\d\d?, )?\d{{4}}"
)
DURATION = re.compile(r"(?:-?\d+ days?,? \+?|-)?\d+:\d\d(?::\d\d(?:\.\d+)?)?")
_DATE = re.compile(rf"(?:{_DAY})(?:[ T]{_TIME})?|{_TIME}|{DURATION.pattern}")
SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]")


class Row(NamedTuple):
    line: int
    cells: list[str]
    aggregates: frozenset[int] = frozenset()
    """In a sheet, the cells whose formulas sum up other rows."""

    @property
    def filled(self) -> int:
        return sum(bool(cell.strip()) for cell in self.cells)


def tidy(cell: str) -> str:
    """Without padding, a spreadsheet's text apostrophe or a typographic minus."""
    return cell.strip().strip("\u200b").removeprefix("'").replace("−", "-")


def is_missing(cell: str) -> bool:
    return tidy(cell).lower() in MISSING


def fits(cell: str, decimal: str) -> bool:
    return bool(_PLAIN[decimal].fullmatch(cell) or _GROUPED[decimal].fullmatch(cell))


def is_number(cell: str) -> bool:
    cell = tidy(cell)
    return fits(cell, ".") or fits(cell, ",")


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell.strip()))


def decimal_mark(cells: Iterable[tuple[int, str]], others: Iterable[str], delimiter: str) -> str:
    """The decimal mark that the (line, cell) pairs show, or else the `others` of the table. 1,234 shows nothing."""
    proof: dict[str, tuple[int, str]] = {}
    doubtful: dict[str, tuple[int, str]] = {}
    grouping_shown = hundreds = False
    for line, text in cells:
        cell = tidy(text)
        marks = [mark for mark in ".," if fits(cell, mark)]
        if len(marks) == 1:
            proof.setdefault(marks[0], (line, cell))
            grouping_shown |= "." in cell and "," in cell
        elif marks and (present := [mark for mark in ".," if mark in cell]):
            doubtful.setdefault(present[0], (line, cell))
        elif marks:
            hundreds |= len(cell.lstrip("+-")) == 3
    seen = proof if grouping_shown else doubtful | proof
    if len(seen) == 2:
        (first, point), (second, comma) = seen["."], seen[","]
        raise InputError(
            f"line {max(first, second)}: {point!r} (line {first}) and {comma!r} (line {second}) seem to use different "
            "decimal marks; correct one, or say which it is with --decimal"
        )
    mark = next(iter(seen), ".")
    # Semicolons go with decimal commas. Beside 963, 1.120 looks like thousands whatever the delimiter.
    if seen and not proof and (hundreds or (mark == ",") != (delimiter == ";")):
        shown = {
            one for cell in map(tidy, others) for one, other in (".,", ",.") if fits(cell, one) > fits(cell, other)
        }
        if len(shown) == 1:
            return shown.pop()
        line, cell = seen[mark]
        raise InputError(
            f"line {line}: the {mark!r} in {cell!r} could mark decimals or thousands; say which with --decimal"
        )
    return mark


def to_number(text: str, decimal: str) -> float:
    """NaN for a missing value; ValueError for anything else that is not a finite number."""
    cell = tidy(text)
    if decimal == "." and _PLAIN["."].fullmatch(cell) and math.isfinite(value := float(cell)):
        return value
    if not fits(cell, decimal):
        if cell.lower() in MISSING:
            return math.nan
        raise ValueError(f"{text.strip()!r} is not a number")
    value = float(re.sub(rf"[^\d{decimal}eE+-]", "", cell).replace(",", "."))
    if math.isinf(value):
        raise ValueError(f"{text.strip()!r} is too large")
    return value
