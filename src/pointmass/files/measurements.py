"""A user's series of measurements, with its inputs and the columns to carry through."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pointmass._runtime.compute import Array
from pointmass.errors import InputError
from pointmass.files.arrays import ARRAY_SUFFIXES, ArrayColumns
from pointmass.files.columns import Columns, ReadOptions
from pointmass.files.delimited import DelimitedColumns


@dataclass(frozen=True)
class Series:
    measurements: Array
    inputs: Array | None
    carried: list[tuple[str, list[str]]]
    summary: str


def open_columns(path: Path, options: ReadOptions, wanted: Sequence[str] = (), width: int | None = None) -> Columns:
    return (
        ArrayColumns(path, width) if path.suffix.lower() in ARRAY_SUFFIXES else DelimitedColumns(path, options, wanted)
    )


def read_series(
    path: Path, options: ReadOptions, names: Sequence[str], input_names: Sequence[str], size: int | None
) -> Series:
    """Without `names`, the measurement is the `size` numeric columns that are neither inputs nor times."""
    table = open_columns(path, options, [*names, *input_names], size)
    inputs = [index for name in input_names for index in table.find_all(name)]
    chosen = [index for name in names for index in table.find_all(name)]
    if not chosen:
        chosen = [index for index in table.unlabelled() if index not in inputs]
        chosen = chosen or ([0] if table.numeric == [True] else [])
    # One variable of an array file is one measurement, however many columns it has.
    single = isinstance(table, ArrayColumns) and chosen in table.groups.values()
    if len(chosen) != size if size else not names and len(chosen) != 1 and not single:
        raise InputError(
            f"{path}: the measurement takes {size or 'an unknown number of'} column(s), but {len(chosen)} fit. "
            f"Choose among {', '.join(table.names)} with --columns, or with measurement.columns in the system file"
        )
    values = table.numbers([*chosen, *inputs])
    measurements, known = values[:, : len(chosen)], values[:, len(chosen) :]
    if (gaps := np.isnan(known[:-1]).any(axis=1)).any():
        raise InputError(f"{table.place(int(gaps.argmax()))}: an input is missing, and inputs must be known")
    others = [
        (name, table.cells(index))
        for index, name in enumerate(table.names)
        if index not in chosen and index not in inputs
    ]
    carried = [(name or "index", cells) for name, cells in others if len(cells) == len(values) and any(cells)]
    missing = int(np.isnan(measurements).all(axis=1).sum())
    rows = f"{table.place(0)} to {table.place(len(values) - 1).rpartition(' ')[2]}"
    summary = (
        f"{len(values)} steps ({missing} missing) of {', '.join(table.names[index] for index in chosen)} from {rows}"
    )
    return Series(measurements, known if inputs else None, carried, summary)
