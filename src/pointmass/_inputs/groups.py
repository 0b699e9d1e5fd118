"""A long pandas table that is grouped by a key, as several series."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from pointmass._inputs.labels import dates_of
from pointmass._inputs.series import Rows
from pointmass._runtime.arrays import as_floats, as_inputs, first_non_number
from pointmass._runtime.clock import as_stamps
from pointmass._runtime.compute import Array
from pointmass.errors import InputError


def is_grouped(given: Any) -> bool:
    """Whether it is what `groupby` of pandas returns. That is told without importing pandas."""
    return hasattr(type(given), "ngroups")


class Groups:
    """The rows of each key, in the order in which the table has them.

    Attributes
    ----------
    table : Series or DataFrame
        Without the columns and the levels of its index that hold the keys.
    places : dict of ndarray
        By key, the positions of its rows.
    names : list
        Of the one or more parts of a key.
    """

    def __init__(self, grouped: Any) -> None:
        import pandas as pd

        self.places: dict[Hashable, Array] = {_plain(key): rows for key, rows in grouped.indices.items() if len(rows)}
        self.table = grouped.shift(0)
        keyed = np.zeros(len(self.table), bool)
        for key, rows in self.places.items():
            keyed[rows] = not any(map(pd.isna, key if isinstance(key, tuple) else [key]))
        if not keyed.all():
            raise InputError(f"the key is missing in the row {self.table.index[keyed.argmin()]} of the grouped table")
        sizes = grouped.size()
        self.names = list(sizes.index.names) if sizes.ndim == 1 else list(sizes.columns[:-1])
        index = self.table.index
        of_keys = [name for name in index.names if name is not None and name in self.names]
        if 0 < len(of_keys) < index.nlevels:
            self.table.index = index.droplevel(of_keys)

    def measurements(self) -> dict[Hashable, Rows]:
        table = self.table
        others = [str(name) for name, column in table.items() if not _holds_numbers(column)] if table.ndim == 2 else []
        if others:
            raise InputError(
                f"the grouped table has columns that are no measurements: {', '.join(others)}; choose the "
                "measurement's, as in table.groupby(key)['reading']"
            )
        values = as_floats("measurements", table)
        dates = dates_of(table.index)
        numbered = dates is None and table.index.is_unique
        columns = getattr(table, "columns", None)
        return {
            key: Rows(values[rows], labels, columns, None if dates is None else dates[rows], numbered)
            for (key, rows), labels in zip(self.places.items(), self._labels(), strict=True)
        }

    def _labels(self) -> list[Any]:
        """The index of each series. Slices of a sorted index are far quicker than picking each one's rows."""
        index = self.table.index.take(np.concatenate(list(self.places.values())))
        ends = np.cumsum([len(rows) for rows in self.places.values()]).tolist()
        return [index[start:end] for start, end in zip([0, *ends], ends, strict=False)]

    def split(self, column: Any, name: str) -> dict[Hashable, Any]:
        """By key, the rows of a `column` or a table that is as long as the grouped one."""
        if name == "times":
            values = as_stamps(column)
        elif name == "inputs" and first_non_number(column):  # as tables, so that an error can name the column
            cuts = zip(self.places.items(), self._labels(), strict=True)
            return {key: column.iloc[rows].set_axis(labels) for (key, rows), labels in cuts}
        else:
            values = as_inputs(column if hasattr(column, "__array__") else np.asarray(column))
        return {key: values[rows] for key, rows in self.places.items()}

    def lines_up_with(self, other: Any) -> bool:
        """Whether `other` has a row for each row of the long table."""
        if hasattr(other, "iloc"):
            return bool(other.index.equals(self.table.index)) or (
                other.index.nlevels > self.table.index.nlevels and len(other) == len(self.table)
            )
        return hasattr(other, "__len__") and len(other) == len(self.table)


def _plain(key: Any) -> Hashable:
    """With Python's numbers in place of NumPy's, which print badly."""
    if isinstance(key, tuple):
        return tuple(map(_plain, key))
    return key.item() if isinstance(key, np.number | np.bool_) else key


def _holds_numbers(column: Any) -> bool:
    try:
        as_floats("a column", column)
    except InputError:
        return False
    return True


def by_key(grouped: Any, name: str) -> dict[Hashable, Any]:
    """The values of a grouped table by key, for an argument with this `name`."""
    groups = Groups(grouped)
    return groups.split(groups.table, name)
