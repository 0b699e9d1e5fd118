"""Named columns, whichever kind of file they came from."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from pointmass._runtime.compute import Array
from pointmass.errors import InputError, unknown_name

# Columns with these names say when a row was taken, so they are never taken for a measurement unasked.
LABEL_NAMES = re.compile(
    r"|#|[iknt]|id|no|idx|index|step|time(stamp)?|date(time)?|datum|year|quarter|month|week|day|hour|unnamed: 0"
)
TIME_NAMES = re.compile(r"(t|k|step|time(stamp)?|date(time)?|datum|year|month|week|day|hour|quarter)([ _]?[(\[_].*)?")


@dataclass(frozen=True)
class ReadOptions:
    """What a user may say about a file that does not show it itself."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    blank_rows: str | None = None
    sheet: str | None = None
    date_format: str | None = None


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def listed(names: Sequence[str]) -> str:
    return ", ".join(names[:12]) + (f" and {len(names) - 12:,} more" if len(names) > 12 else "")


class Columns(ABC):
    path: Path
    names: list[str]
    numeric: list[bool]
    notes: list[str]
    """What was left out."""

    @abstractmethod
    def numbers(self, indices: Sequence[int]) -> Array:
        """(rows, len(indices)), with NaN where a value is missing."""

    @abstractmethod
    def length(self, index: int) -> int:
        """The rows of a column."""

    @abstractmethod
    def cells(self, index: int) -> list[str]:
        """A column as text, to be carried through."""

    @abstractmethod
    def place(self, row: int) -> str:
        """Where a row is, for a message."""

    def own_name(self, index: int) -> str:
        """Without that of a struct or table that holds it."""
        return self.names[index]

    def stored_times(self, index: int) -> Array | None:
        """A column that the file itself marks as dates (in UTC) or as durations."""
        return None

    def belong_together(self, indices: list[int], size: int | None) -> bool:
        """Whether these columns can be taken for the measurement without asking."""
        return len(indices) == (size or 1)

    def find_all(self, name: str | int) -> list[int]:
        """The columns that a name stands for: one, by name, in any letter case, or by its number from 1."""
        matches = [index for index, known in enumerate(self.names) if folded(known) == folded(str(name))]
        exact = [index for index in matches if self.names[index] == name]
        if len(exact or matches) > 1:
            raise InputError(f"{self.path} has {len(matches)} columns named {name!r}; rename one, or give its number")
        if matches:
            return exact or matches
        if str(name).isdigit() and 1 <= int(name) <= len(self.names):
            return [int(name) - 1]
        raise InputError(f"{self.path}: {unknown_name('column', name, self.names)}")

    def unlabelled(self) -> list[int]:
        """The numeric columns that are not a time or a row number."""
        return [
            index
            for index in range(len(self.names))
            if self.numeric[index] and not LABEL_NAMES.fullmatch(folded(self.own_name(index)))
        ]
