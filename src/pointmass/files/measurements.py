"""A user's series of measurements, with its inputs, its times and the columns to carry through."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pointmass._runtime.compute import Array
from pointmass.errors import InputError
from pointmass.files.arrays import ArrayColumns
from pointmass.files.columns import Columns, ReadOptions, listed
from pointmass.files.delimited import DelimitedColumns
from pointmass.files.times import TimeColumn, likely_times
from pointmass.files.variables import ARRAY_SUFFIXES
from pointmass.files.workbooks import WORKBOOK_SUFFIXES, SheetColumns


@dataclass(frozen=True)
class Series:
    measurements: Array
    inputs: Array | None
    carried: list[tuple[str, list[str]]]
    summary: str
    times: Array | None = None
    by_step: dict[str, Array] = field(default_factory=dict)
    rows_by_key: dict[str, Array] | None = None
    """If the file holds several series, the rows of each by its key as that is written."""
    key_name: str | None = None
    time_name: str | None = None
    """The names, among the carried columns, of those with the keys and with the times."""
    measurement_names: list[str] = field(default_factory=list)


def open_columns(path: Path, options: ReadOptions, wanted: Sequence[str] = (), width: int | None = None) -> Columns:
    if path.suffix.lower() in ARRAY_SUFFIXES:
        return ArrayColumns(path, wanted, width)
    reader = SheetColumns if path.suffix.lower() in WORKBOOK_SUFFIXES else DelimitedColumns
    return reader(path, options, wanted, width)


def read_series(
    path: Path,
    options: ReadOptions,
    names: Sequence[str],
    input_names: Sequence[str],
    size: int | None,
    time: str | None = None,
    even: bool = True,
    step_names: Sequence[str] = (),
    by: str | None = None,
) -> Series:
    """Without `names`, the measurement is the `size` numeric columns that are neither inputs, times nor in
    `step_names`.

    If the steps are meant to be `even`, a gap in the times is reported, also where no `time` column is named.
    The column `by` says which of several series each row belongs to.
    """
    table = open_columns(path, options, [*names, *input_names, *step_names, *filter(None, [time, by])], size)
    inputs = [index for name in input_names for index in table.find_all(name)]
    chosen = [index for name in names for index in table.find_all(name)]
    by_step = [_one_column(table, name, f"{{column: {name}}}") for name in step_names]
    keyed = [_one_column(table, by, "--by")] if by else []
    if set(keyed) & {*chosen, *inputs}:
        raise InputError(f"{path}: {by} cannot both name the series and hold a measurement or an input")
    if not chosen:
        taken = inputs + by_step + keyed + (table.find_all(time) if time else [])
        chosen = [index for index in table.unlabelled() if index not in taken]
        chosen = chosen or ([0] if table.numeric == [True] else [])
    if (size and len(chosen) != size) if names else not table.belong_together(chosen, size):
        raise InputError(
            f"{path}: the measurement takes {size or 'an unknown number of'} column(s), and {len(chosen)} could be "
            f"meant. Choose among {listed(table.names)} with --columns, or with measurement.columns in the system file"
        )
    values = table.numbers([*chosen, *inputs, *by_step])
    measurements, known, stepwise = np.split(values, [len(chosen), len(chosen) + len(inputs)], axis=1)
    rows_by_key = _rows_by_key(table, keyed[0], len(values)) if keyed else None
    series = list(rows_by_key.values()) if rows_by_key else [np.arange(len(values))]
    gaps = np.isnan(known).any(axis=1)
    gaps[[rows[-1] for rows in series]] = False  # the last input of a series acts on nothing
    if gaps.any():
        raise InputError(f"{table.place(int(gaps.argmax()))}: an input is missing, and inputs must be known")
    others = [index for index in range(len(table.names)) if index not in chosen + inputs]
    if unfitting := [table.names[index] for index in others if table.length(index) != len(values)]:
        table.notes.append(f"left out {listed(unfitting)} (of another length)")
    text = {index: table.cells(index) for index in others if table.length(index) == len(values)}
    text = {index: cells for index, cells in text.items() if any(cells)}
    if time:
        index = table.find_all(time)[0]
        if table.length(index) != len(values):
            raise InputError(f"{path}: {time} has {table.length(index)} times for {len(values)} measurements")
        column = TimeColumn(table, index, text.get(index) or table.cells(index), options.date_format, series)
        timed: tuple[int, Array] | None = index, column.certain(even)
    else:
        unkeyed = {index: cells for index, cells in text.items() if index not in keyed}
        timed = likely_times(table, unkeyed, options.date_format, even, series)
    missing = int(np.isnan(measurements).all(axis=1).sum())
    rows = f"{table.place(0)} to {table.place(len(values) - 1).rpartition(' ')[2]}"
    read = f"{len(values)} steps ({missing} missing) of {listed([table.names[index] for index in chosen])} from {rows}"
    read += f", in {len(series):,} series by {table.names[keyed[0]]}" if keyed else ""
    carried = [(table.names[index] or "index", cells) for index, cells in text.items()]
    named = dict(zip(step_names, stepwise.T, strict=True))
    return Series(
        measurements,
        known if inputs else None,
        carried,
        "; ".join([read, *table.notes]),
        timed[1] if timed else None,
        named,
        rows_by_key,
        (table.names[keyed[0]] or "index") if keyed else None,
        (table.names[timed[0]] or "index") if timed else None,
        [table.names[index] for index in chosen],
    )


def _rows_by_key(table: Columns, index: int, count: int) -> dict[str, Array]:
    """The keys are in the order in which they first occur. Only an empty cell is missing, since NA may be a name."""
    name = table.names[index]
    if table.length(index) != count:
        raise InputError(f"{table.path}: {name} has {table.length(index)} keys for {count} measurements")
    rows: dict[str, list[int]] = {}
    for row, key in enumerate(table.cells(index)):
        if not key.strip():
            raise InputError(f"{table.place(row)}: {name} is empty, so the row belongs to no series")
        rows.setdefault(key, []).append(row)
    return {key: np.array(of_key) for key, of_key in rows.items()}


def _one_column(table: Columns, name: str, argument: str) -> int:
    if len(found := table.find_all(name)) != 1:
        raise InputError(f"{argument} must name one column, but {name} has {len(found)}")
    return found[0]
