"""What `filter`, `smooth` and `fit` share: a system file, and the series that goes with it."""

import argparse
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pointmass._runtime.compute import Array
from pointmass.cli.user_files import TRUST, add_accuracy_options, add_reading_options, read_options
from pointmass.errors import InputError
from pointmass.files.measurements import Series, read_series
from pointmass.files.system import SystemFile


def series_parser(command: str, description: str, files: str | None = None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(f"pointmass {command}", description=f"{description} {TRUST}")
    learned = "" if command == "fit" else ", or the folder or MLflow URI of a learned system"
    parser.add_argument("system", type=Path, help=f"a YAML file with prior, dynamics and measurement{learned}")
    kinds = "CSV, .xlsx, .parquet, .npy, .npz or .mat; an empty cell or NaN is missing"
    parser.add_argument("measurements", type=Path, nargs=files, help=kinds)
    parser.add_argument("--columns", nargs="+", metavar="NAME", help="the measurement's columns, by name or number")
    parser.add_argument("--time", metavar="NAME", help="the column of times (default: the system file's)")
    parser.add_argument("--by", metavar="NAME", help="the column that names each row's series, if there are several")
    parser.add_argument("--workers", type=int, default=1, metavar="N", help="processes for the series; -1 for all")
    add_accuracy_options(parser)
    parser.add_argument("--max-nodes", type=int, metavar="N", help="the budget of nodes for one grid")
    work = "the budget of work for one step, in counted seconds"
    parser.add_argument("--max-work", type=float, metavar="SECONDS", help=work)
    add_reading_options(parser)
    return parser


def refuse_nodes(system: SystemFile, command: str) -> None:
    if system.nodes is not None:
        raise InputError(f"{system.path}: only filter runs on fixed nodes, so take out nodes: to {command}")


class Loaded(NamedTuple):
    """One series of a file. A measurement of one column is a number, as a user's own likelihood gets it."""

    rows: Array
    """Its places among the rows of the file."""
    measurements: Array
    inputs: Array | None
    times: Array | None


def load_series(
    system: SystemFile, paths: Sequence[Path], options: argparse.Namespace
) -> tuple[list[Series], dict[Any, Loaded]]:
    """What each file holds, and all series by key. A file that is one series has its path as key, or None if alone."""
    system.build()
    time = options.time or system.time
    continuous = bool(system.dynamics.unit)
    if continuous and not time:
        raise InputError(f"continuous dynamics need times: name their column with time: in {system.path}, or --time")
    wanted = (options.columns or system.columns, system.input_columns, system.measurement_size(), time)
    by = options.by or system.by
    files = []
    loaded: dict[Any, Loaded] = {}
    for number, path in enumerate(paths, start=1):
        read_by = partial(read_series, path, read_options(options), *wanted, not continuous, system.step_columns)
        read = read_by(by)
        if by is None and system.usual_by in dict(read.carried):
            read = read_by(system.usual_by)
        print(f"Read {read.summary}", file=sys.stderr)
        files.append(read)
        z = read.measurements[:, 0] if read.measurements.shape[1] == 1 else read.measurements
        of_file = str(path) if paths.count(path) == 1 else f"{path} ({number})"
        rows_by_key: dict[Any, Array] = read.rows_by_key or dict.fromkeys([None], np.arange(len(z)))
        for name, rows in rows_by_key.items():
            key = name if len(paths) == 1 else of_file if name is None else f"{name} in {of_file}"
            inputs, times = (None if table is None else table[rows] for table in (read.inputs, read.times))
            loaded[key] = Loaded(rows, z[rows], inputs, times)
            system.tables[key] = {column: values[rows] for column, values in read.by_step.items()}
    return files, loaded


def argument(by_key: dict[Any, Any]) -> Any:
    """What a verb takes: a dict for several series, and for a single one its own value."""
    return by_key.get(None, by_key)
