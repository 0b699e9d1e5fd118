"""Writing results: a table, or arrays for NumPy and MATLAB."""

import csv
import io
import sys
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from pointmass._runtime.compute import Array
from pointmass._storage.atomic import replacing
from pointmass.errors import InputError, unknown_name
from pointmass.files.cells import is_number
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


def as_text(cell: str) -> str:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) and not is_number(cell) else cell


def write_results(path: Path | None, columns: Sequence[Column], arrays: Mapping[str, Any]) -> None:
    """`arrays` go to .npz and .mat, the numeric `columns` to .npy, and all `columns` to a table."""
    suffix = path.suffix.lower() if path else ""
    if path is None:
        _write_csv(sys.stdout, columns)
        return
    with replacing(path) as partial, partial.open("wb") as file:
        if suffix == ".npz":
            np.savez(file, **arrays)
        elif suffix == ".mat":
            from scipy.io import savemat

            savemat(file, arrays, oned_as="column")
        elif suffix == ".xlsx":
            rows = zip(
                *(cells.tolist() if isinstance(cells, np.ndarray) else cells for _, cells in columns), strict=True
            )
            write_sheet(file, chain([[name for name, _ in columns]], rows), len(columns[0][1]) + 1)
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


def _write_csv(text: TextIO, columns: Sequence[Column]) -> None:
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(as_text(name) for name, _ in columns)
    for start in range(0, len(columns[0][1]), BLOCK_ROWS):
        block = [values[start : start + BLOCK_ROWS] for _, values in columns]
        cells = [values.tolist() if isinstance(values, np.ndarray) else map(as_text, values) for values in block]
        writer.writerows(zip(*cells, strict=True))
