"""The `pointmass` command: picks the subcommand, and turns any failure into one line."""

import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from pointmass._runtime.failures import one_line
from pointmass._runtime.installed import TRAINING_STACK, require_installed
from pointmass._runtime.interrupts import Interrupted, interruptible
from pointmass.errors import InputError, unknown_name

COMMANDS = {
    "filter": "Filter a file of measurements with your own system.",
    "smooth": "Estimate the state from all of the measurements in a file.",
    "fit": "Fit your system's parameters to files of measurements.",
    "predict": "Push a density in a file through your system's dynamics.",
    "learn": "Learn a system from a file of measurements; -m sweeps and searches.",
    "train": "Train a learned rule; -m sweeps, and -m search=structure searches.",
    "evaluate": "Score a saved model, by path or MLflow run, on any problem.",
    "compare": "Study whole filters on simulated runs; -m sweeps.",
    "reproduce": "Run the paper's experiments, as tables and an HTML report.",
    "resume": "Go on with an interrupted training run.",
    "repeat": "Run a finished job again and say whether the metrics match.",
    "ui": "Open the MLflow UI on this project's store, on 127.0.0.1.",
    "compile": "Compile all kernels ahead, as for an image or a cluster.",
}
# These need no more than pointmass-skinny.
LIGHT_COMMANDS = ("filter", "smooth", "fit", "predict", "compile")
USAGE = "\n".join(
    [
        "usage: pointmass COMMAND [arguments]",
        "",
        "Grid-based filtering, smoothing and fitting to a tolerance, and a platform for learned integration rules.",
        "",
        *(f"  {name:<11}{summary}" for name, summary in COMMANDS.items()),
        "",
        "`pointmass COMMAND --help` says more. POINTMASS_DEBUG=1 shows the traceback of an error.",
    ]
)


def main(arguments: Sequence[str] | None = None) -> int:
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help", "help"):
        print(USAGE)
        return 0
    if command == "--version":
        print(_name_and_version())
        return 0
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # tables use signs that some consoles lack
    try:
        with interruptible(), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            if command not in COMMANDS:
                raise unknown_name("command", command, COMMANDS)
            if command not in LIGHT_COMMANDS:
                require_installed(f"`pointmass {command}`", *TRAINING_STACK)
            return importlib.import_module(f"pointmass.cli.{command}").main(rest) or 0
    except Interrupted as stop:
        print(f"pointmass: {stop}", file=sys.stderr)
        return 128 + stop.number
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if os.environ.get("POINTMASS_DEBUG"):
            raise
        print(f"pointmass: error: {one_line(error)}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1


def _name_and_version() -> str:
    from importlib.metadata import PackageNotFoundError, version

    try:
        return f"pointmass {version('pointmass')}"
    except PackageNotFoundError:
        return f"pointmass-skinny {version('pointmass-skinny')}"


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"pointmass: warning: {message}", file=sys.stderr)
