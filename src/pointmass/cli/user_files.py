"""The options that the commands on users' files share."""

import argparse
from pathlib import Path

from pointmass.files.columns import ReadOptions
from pointmass.files.output import require_output_name, require_writable
from pointmass.files.system import SystemFile

TRUST = "A system file can name Python code, so use only ones that you trust."


def add_output_options(parser: argparse.ArgumentParser) -> None:
    kinds = ".csv, .xlsx, .parquet, .npy, .npz or .mat (default: CSV on standard output)"
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help=kinds)
    parser.add_argument("--plot", type=Path, metavar="FILE", help="a picture: .png, .svg or .pdf")
    parser.add_argument("--rule", help="auto, a rule's name, a model.npz or an MLflow URI (default: the system file's)")


def add_accuracy_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--tolerance", type=float, metavar="SD", help="default: the system file's, else 0.001")


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    text = parser.add_argument_group("for a file that is ambiguous")
    text.add_argument("--encoding", help="a legacy code page such as cp1250")
    text.add_argument("--delimiter", help="one character, or tab, space or none")
    text.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    text.add_argument("--blank-rows", choices=["missing", "skip"], help="what a blank row means")
    text.add_argument("--sheet", metavar="NAME", help="of a workbook")
    text.add_argument("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y")


def read_options(options: argparse.Namespace) -> ReadOptions:
    return ReadOptions(**{name: getattr(options, name) for name in ReadOptions.__dataclass_fields__})


def tolerance(options: argparse.Namespace, system: SystemFile) -> float:
    return system.tolerance if options.tolerance is None else options.tolerance


def check_outputs(options: argparse.Namespace, *inputs: Path | None) -> None:
    pictures = [path for path in (options.plot, getattr(options, "plot_residuals", None)) if path]
    require_output_name(options.output)
    require_writable([options.output, *pictures], inputs)
    for path in pictures:
        from pointmass._storage.pictures import require_picture_name

        require_picture_name(path)
