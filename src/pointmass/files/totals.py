"""Rows that sum up other rows, and so are no steps.

A row can give itself away by its label, by lacking a time, by its formula, or by its values. Two such signs make it a
total. One only makes it doubtful, except for a closing "Total", and a formula in a row that has no time.
"""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pointmass._runtime.compute import Array
from pointmass.files.cells import Row, is_date, is_missing, is_number, tidy, to_number
from pointmass.files.columns import folded

_TOTAL = (
    r"(grand |sub[- ]?)?tota(ls?|le|al|ux)|sums?|(zwischen|gesamt)?summe|(ins)?gesamt|somme|somma|summa|suma|soma"
    r"|celkem|součet|razem|итого|всего|[合小总總][计計]|σ|mean|average|avg|mittelwert|durchschnitt|moyenne|průměr|平均"
)
# These may as well be a name or a unit.
_STATISTIC = r"median|min(imum)?|max(imum)?|count|std|sd|st(andard|d)?\.? ?dev(iation)?|variance|overall"
TOTAL, STATISTIC = re.compile(_TOTAL), re.compile(rf"{_TOTAL}|{_STATISTIC}")
PHRASE = re.compile(rf"({STATISTIC.pattern})\b.*|.*\b({STATISTIC.pattern})\W*")
# 1, 2, 3 is too common for a sum of two values to tell anything, unless a label or formula says so too.
FEWEST_TERMS = 3


def _label(row: Row) -> str:
    first = next((cell for cell in row.cells if cell.strip()), "")
    return folded(first).rstrip(":. ") if any(map(str.isalpha, first)) else ""


def total_word(row: Row) -> str:
    """A label such as "Total 2024", or a plain "Total" further along the row. Empty if there is none."""
    if PHRASE.fullmatch(label := _label(row)):
        return label
    words = (folded(cell).rstrip(":") for cell in row.cells[1:] if cell[:1].isalpha())
    return next(filter(TOTAL.fullmatch, words), "")


class Totals:
    """`others` are the rows that are no totals, and `doubts` lists by reason those of them that might be."""

    def __init__(self, rows: Sequence[Row], numeric: list[bool], dated: list[bool], times: list[int]) -> None:
        self._rows, self._numeric, self._dated = rows, numeric, dated
        self._words = [total_word(row) for row in rows]
        filled = [row for row in rows if row.filled]
        usual = [
            row for row, word in zip(rows, self._words, strict=True) if row.filled and not (row.aggregates or word)
        ]
        usual = usual or filled
        self._times = [index for index in times if 2 * sum(self._holds(row, index) for row in usual) > len(usual)]
        self._measured = [index for index, number in enumerate(numeric) if number and index not in self._times]
        self._labelled = not (self._times or numeric[0]) and 2 * sum(self._holds(row, 0) for row in usual) > len(usual)
        self.doubts: dict[str, list[Row]] = defaultdict(list)
        self.others = self._without(self._find())

    def _holds(self, row: Row, index: int) -> bool:
        if index >= len(row.cells) or index in row.aggregates:
            return False
        cell = row.cells[index]
        return (
            is_date(cell) if self._dated[index] else is_number(cell) if self._numeric[index] else not is_missing(cell)
        )

    def lacks_time(self, row: Row) -> bool:
        return bool(self._times) and not any(self._holds(row, index) for index in self._times)

    def _find(self) -> set[int]:
        rows = self._rows
        numbered = [place for place, row in enumerate(rows) if row.filled and any(map(is_number, row.cells))]
        closing = self._closing(numbered)
        found: list[int] = []
        step_words: set[str] = set()
        # The rows that a subtotal would cover. A block of totals shares them.
        section, ended = 0, False
        for place, row in enumerate(rows):
            if not row.filled:
                continue
            word, untimed = self._words[place], self.lacks_time(row)
            timed = bool(self._times) and all(self._holds(row, index) for index in self._times)
            bare = (bool(self._times) and not timed) or (self._labelled and not self._holds(row, 0))
            named = bool(word) and (untimed or word not in step_words)  # a word that labels steps too is no sign
            signs = bare + named + bool(row.aggregates)
            adds_up = (signs == 1 or ([place] == numbered[-1:] and not timed)) and self._adds_up(
                place, section, found, 2 if named or row.aggregates else FEWEST_TERMS, means=untimed or not self._times
            )
            if signs + adds_up > 1 or (row.aggregates and not timed) or (named and place in closing):
                found.append(place)
                ended = True
                continue
            if ended:
                section, ended = place, False
            step_words.add(word)
            if row.aggregates:
                self.doubts["has a formula over other rows"].append(row)
            elif adds_up:
                self.doubts["is the sum or mean of the rows above"].append(row)
            elif untimed or (bare and self._labelled):
                self.doubts["has no time or label like the other rows"].append(row)
            elif word and not timed:
                self.doubts["is named like a total"].append(row)
        return set(found)

    def _closing(self, numbered: list[int]) -> list[int]:
        """A last block such as Mean, Min and Max."""
        block = []
        for place in reversed(numbered[1:]):
            if not STATISTIC.fullmatch(_label(self._rows[place])):
                break
            block.append(place)
        return block if any(TOTAL.fullmatch(_label(self._rows[place])) for place in block) else []

    def _without(self, totals: set[int]) -> list[Row]:
        """The empty rows that set a total apart go with it."""
        gone = set(totals)
        for place in totals:
            for direction in (-1, 1):
                beside = place + direction
                while 0 <= beside < len(self._rows) and not self._rows[beside].filled:
                    gone.add(beside)
                    beside += direction
        return [row for place, row in enumerate(self._rows) if place not in gone]

    @cached_property
    def _readings(self) -> list[tuple[Array, Array]]:
        """Under each possible decimal mark: each row's (value, is known, is not zero), and their running sums."""
        cells = [[row.cells[index] if index < len(row.cells) else "" for index in self._measured] for row in self._rows]
        readings = []
        for mark in ".," if any("," in cell for row in cells for cell in row) else ".":
            values = np.array([[_number(cell, mark) for cell in row] for row in cells])
            terms = np.stack([np.nan_to_num(values), ~np.isnan(values), np.nan_to_num(values) != 0], axis=1)
            readings.append((terms, np.cumsum(terms, axis=0) - terms))
        return readings

    def _adds_up(self, place: int, section: int, totals: list[int], fewest: int, *, means: bool) -> bool:
        """Whether each number of the row is the sum, or the mean, of its section or of all steps above."""
        cells = self._rows[place].cells
        rounding = np.array([_rounding(cells[index]) if index < len(cells) else 0 for index in self._measured])
        for terms, before in self._readings:
            value, known = terms[place, 0], terms[place, 1] > 0
            slack = rounding + 1e-9 * np.abs(value)
            for total, count, nonzero in (before[place] - before[section], before[place] - terms[totals].sum(axis=0)):
                matches = np.abs(value - total) <= slack
                if means:  # a reading that has not changed is the mean too
                    matches |= (np.abs(value - total / count.clip(1)) <= slack) & (value != terms[place - 1, 0])
                if matches[known].all() and (nonzero[known] >= fewest).any():
                    return True
        return False


def _number(cell: str, mark: str) -> float:
    try:
        return to_number(cell, mark)
    except ValueError:
        return math.nan


def _rounding(cell: str) -> float:
    """Half of the last decimal shown. With fewer than two, too many readings would match by chance."""
    decimals = re.search(r"[.,](\d{2,})$", tidy(cell))
    return 0.5 * 10.0 ** -len(decimals[1]) if decimals else 0.0
