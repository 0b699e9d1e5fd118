"""The options that `filter` and `predict` share."""

import argparse
from pathlib import Path

from pointmass.files.columns import ReadOptions
from pointmass.files.output import require_output_name, require_writable

TRUST = "A system file can name Python code, so use only ones that you trust."


def add_file_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help=".csv, .npy, .npz or .mat (default: CSV on standard output)",
    )
    parser.add_argument("--plot", type=Path, metavar="FILE", help="a picture: .png, .svg or .pdf")
    parser.add_argument("--rule", help="auto, a rule's name, or a model.npz (default: the system file's, else auto)")
    text = parser.add_argument_group("for a text file that is ambiguous")
    text.add_argument("--encoding", help="a legacy code page such as cp1250")
    text.add_argument("--delimiter", help="one character, or tab, space or none")
    text.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    text.add_argument("--blank-rows", choices=["missing", "skip"], help="what a blank row means")


def read_options(options: argparse.Namespace) -> ReadOptions:
    return ReadOptions(options.encoding, options.delimiter, options.decimal, options.blank_rows)


def check_outputs(options: argparse.Namespace, *inputs: Path | None) -> None:
    require_output_name(options.output)
    require_writable([options.output, options.plot], inputs)
    if options.plot:
        from pointmass._storage.pictures import require_picture_name

        require_picture_name(options.plot)
