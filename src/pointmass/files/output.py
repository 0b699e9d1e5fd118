"""Writing results: a table, or arrays for NumPy and MATLAB."""

import csv
import io
import re
import sys
import warnings
from collections.abc import Container, Iterable, Mapping, Sequence
from decimal import Decimal
from itertools import chain, count
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from pointmass._runtime.compute import Array
from pointmass._runtime.installed import require_installed
from pointmass._storage.atomic import replacing
from pointmass.errors import InputError, unknown_name
from pointmass.files.cells import DURATION, is_number
from pointmass.files.columns import listed
from pointmass.files.workbooks import write_sheet

OUTPUT_SUFFIXES = (".csv", ".txt", ".xlsx", ".parquet", ".npy", ".npz", ".mat")
BLOCK_ROWS = 10_000

Column = tuple[str, Sequence[str] | Array]


def require_writable(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Before the work starts: an output must not take the place of an input."""
    sources = [path for path in inputs if path and path.exists()]
    for path in filter(None, outputs):
        if path.is_dir():
            raise InputError(f"{path} is a folder; name a file to write")
        if path.exists() and any(path.samefile(source) for source in sources):
            raise InputError(f"{path} is one of the inputs; write to another file")


def require_output_name(path: Path | None) -> None:
    if path and path.suffix and path.suffix.lower() not in OUTPUT_SUFFIXES:
        raise unknown_name("output type", path.suffix, OUTPUT_SUFFIXES)
    if path and path.suffix.lower() == ".parquet":
        require_installed("writing a Parquet file", "pyarrow")


def as_text(cell: str) -> str:
    """A spreadsheet would run text that starts like a formula."""
    runs = cell.lstrip().startswith(("=", "+", "-", "@")) and not (is_number(cell) or DURATION.fullmatch(cell))
    return f"'{cell}" if runs else cell


def free_name(name: str, taken: Container[str]) -> str:
    """For a carried column whose name the results, or another column, already have."""
    names = chain([name, f"input_{name}"], (f"input_{name}_{number}" for number in count(2)))
    return next(one for one in names if one not in taken)


def write_results(path: Path | None, columns: Sequence[Column], arrays: Mapping[str, Any]) -> None:
    """A table gets all `columns`, and .npy the numeric ones. In .npz and .mat, the carried ones join `arrays`."""
    suffix = path.suffix.lower() if path else ""
    if path is None:
        _write_csv(sys.stdout, columns)
        return
    carried = [(name, cells) for name, cells in columns if not isinstance(cells, np.ndarray)]
    if carried and suffix == ".npy":
        warnings.warn(f"{path} holds only the results, without {listed([name for name, _ in carried])}", stacklevel=2)
    with replacing(path) as partial, partial.open("wb") as file:
        if suffix == ".npz":
            np.savez(file, **_with_carried(arrays, carried, str))
        elif suffix == ".mat":
            from scipy.io import savemat

            savemat(file, _with_carried(arrays, carried, object), oned_as="column")
        elif suffix == ".xlsx":
            write_sheet(file, columns)
        elif suffix == ".parquet":
            import pyarrow
            from pyarrow import parquet

            parquet.write_table(pyarrow.table([cells for _, cells in columns], [name for name, _ in columns]), file)
        elif suffix == ".npy":
            np.save(file, np.column_stack([cells for _, cells in columns if isinstance(cells, np.ndarray)]))
        else:
            texts = chain.from_iterable(
                [name] if isinstance(cells, np.ndarray) else [name, *cells] for name, cells in columns
            )
            # Excel needs the mark to see UTF-8.
            with io.TextIOWrapper(file, "ascii" if all(map(str.isascii, texts)) else "utf-8-sig", newline="") as text:
                _write_csv(text, columns)


def _with_carried(
    arrays: Mapping[str, Any], carried: Sequence[tuple[str, Sequence[str]]], text: type
) -> dict[str, Any]:
    """Under names that MATLAB allows, of at most 63 characters. It takes an array of `object` for a cell array."""
    named = dict(arrays)
    for name, cells in carried:
        name = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"\W", "_", name, flags=re.ASCII))[:50]
        numbers = _exact_numbers(cells)
        # np.savez takes two names for its own arguments.
        named[free_name(name, {*named, "file", "allow_pickle"})] = np.array(cells, text) if numbers is None else numbers
    return named


def _exact_numbers(cells: Sequence[str]) -> Array | None:
    """None if that would lose anything, as of 007 or a long serial number."""
    try:
        values = np.array([float(cell or "nan") for cell in cells])
    except ValueError:
        return None
    plain = not any(re.match(r"[+-]?0\d|.*_", cell) for cell in cells)
    pairs = zip(cells, values.tolist(), strict=True)
    return values if plain and all(Decimal(cell) == Decimal(repr(value)) for cell, value in pairs if cell) else None


def _write_csv(text: TextIO, columns: Sequence[Column]) -> None:
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(as_text(name) for name, _ in columns)
    for start in range(0, len(columns[0][1]), BLOCK_ROWS):
        block = [values[start : start + BLOCK_ROWS] for _, values in columns]
        cells = [values.tolist() if isinstance(values, np.ndarray) else map(as_text, values) for values in block]
        writer.writerows(zip(*cells, strict=True))
