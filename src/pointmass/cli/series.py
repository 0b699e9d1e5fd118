"""What `filter`, `smooth` and `fit` share: a system file, and the series that goes with it."""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

from pointmass.cli.user_files import TRUST, add_accuracy_options, add_reading_options, read_options
from pointmass.errors import InputError
from pointmass.files.measurements import Series, read_series
from pointmass.files.system import SystemFile


def series_parser(command: str, description: str, files: str | None = None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(f"pointmass {command}", description=f"{description} {TRUST}")
    parser.add_argument("system", type=Path, help="a YAML file with prior, dynamics and measurement")
    kinds = "CSV, .xlsx, .parquet, .npy, .npz or .mat; an empty cell or NaN is missing"
    parser.add_argument("measurements", type=Path, nargs=files, help=kinds)
    parser.add_argument("--columns", nargs="+", metavar="NAME", help="the measurement's columns, by name or number")
    parser.add_argument("--time", metavar="NAME", help="the column of times (default: the system file's)")
    add_accuracy_options(parser)
    parser.add_argument("--max-nodes", type=int, metavar="N", help="the budget of nodes for one grid")
    work = "the budget of work for one step, in counted seconds"
    parser.add_argument("--max-work", type=float, metavar="SECONDS", help=work)
    add_reading_options(parser)
    return parser


def refuse_nodes(system: SystemFile, command: str) -> None:
    if system.nodes is not None:
        raise InputError(f"{system.path}: only filter runs on fixed nodes, so take out nodes: to {command}")


def load_series(system: SystemFile, path: Path, options: argparse.Namespace) -> Series:
    """A measurement of one column is a number, as a user's own likelihood gets it."""
    system.build()
    time, continuous = options.time or system.time, bool(system.dynamics.unit)
    if continuous and not time:
        raise InputError(f"continuous dynamics need times: name their column with time: in {system.path}, or --time")
    columns, size = options.columns or system.columns, system.measurement_size()
    series = read_series(
        path, read_options(options), columns, system.input_columns, size, time, not continuous, system.step_columns
    )
    system.tables.append(series.by_step)
    print(f"Read {series.summary}", file=sys.stderr)
    return replace(series, measurements=series.measurements[:, 0]) if series.measurements.shape[1] == 1 else series
