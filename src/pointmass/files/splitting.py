"""A text file as rows of cells: finding its delimiter."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from pointmass.errors import InputError
from pointmass.files.cells import Row, is_date, is_number

SPACES, SINGLE_COLUMN = " ", "\x1f"
DELIMITERS = ("\t", ";", "|", ",", SPACES, SINGLE_COLUMN)
DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": SPACES, "none": SINGLE_COLUMN}
SAMPLE_LINES = 400


def split_rows(text: str, option: str | None) -> tuple[list[Row], str]:
    """The rows, and the delimiter."""
    delimiter = option and DELIMITER_NAMES.get(option, option)
    if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):  # Excel's own hint
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    if delimiter and len(delimiter) != 1:
        raise InputError(f"--delimiter must be one character, tab, space or none, not {delimiter!r}")
    delimiter = delimiter or _choose_delimiter(text)
    return _split(text, delimiter), delimiter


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


def usual_width(rows: Sequence[Row]) -> int:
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
        width = usual_width(rows)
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
