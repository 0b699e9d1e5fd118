"""Finding a run that a user names by its folder or its MLflow id."""

import argparse
import re
from pathlib import Path
from typing import TYPE_CHECKING

from pointmass.errors import InputError

if TYPE_CHECKING:
    from pointmass.training.tracking.store import Store


def add_store_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--store",
        type=Path,
        metavar="FOLDER",
        help="the MLflow store's folder (default: mlruns)",
    )
    parser.add_argument(
        "--tracking-uri", metavar="URI", help="another MLflow store or server (default: MLFLOW_TRACKING_URI)"
    )


def store_folder(options: argparse.Namespace) -> Path:
    return options.store or Path("mlruns")


def open_store(options: argparse.Namespace, *, create: bool = False) -> "Store":
    from pointmass.training.tracking.store import Store

    return Store(options.tracking_uri, store_folder(options), create=create)


def require_run_id(name: str) -> None:
    if not re.fullmatch(r"[0-9a-f]{32}", name):
        raise InputError(f"{name} does not exist, and is not an MLflow run id (32 hexadecimal digits)")


def fetch(name: str, options: argparse.Namespace, artifacts: list[str], scratch: Path) -> Path:
    """`name` if it is a path; otherwise `scratch`, with these artifacts of the MLflow run `name` in it."""
    if Path(name).exists():
        return Path(name)
    require_run_id(name)
    store = open_store(options)
    for artifact in artifacts:
        store.download(name, artifact, scratch)
    return scratch
