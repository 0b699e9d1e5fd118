"""The Hydra application behind `pointmass train`, and config composition for the other commands."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from pointmass.errors import InputError
from pointmass.training.configs import allow_local_imports, config_folder, quoted, resolve


def user_config_folder() -> Path | None:
    """./conf, unless that is the project's own."""
    folder = Path("conf").resolve()
    return folder if folder.is_dir() and folder != config_folder() else None


def single_job(config: DictConfig) -> None:
    if config.get("search"):
        raise InputError("search= needs a multirun: pointmass train -m search=…")
    settings, folder = resolve(config), Path(HydraConfig.get().runtime.output_dir)
    from pointmass._storage.tracking.reader import require_reachable, store_uri

    require_reachable("the tracking server", store_uri(settings["tracking"]["uri"], folder))
    from pointmass.training.jobs.job import Job

    Job(settings, folder).run()


def train(arguments: Sequence[str]) -> None:
    """Hydra has no subcommands and reads sys.argv, so it is handed the words after `train`."""
    allow_local_imports()
    # Hydra wants its flags apart from the overrides; people write them in any order.
    flags: list[str] = []
    overrides: list[str] = []
    for previous, word in zip(["", *arguments], arguments, strict=False):
        takes_value = previous in ("--config-dir", "-cd", "--config-name", "-cn", "--config-path", "-cp")
        (
            overrides if not takes_value and not word.startswith("-") and ("=" in word or word[:1] == "~") else flags
        ).append(word)
    if (folder := user_config_folder()) and not any(flag.startswith(("--config-dir", "-cd")) for flag in flags):
        flags = [f"--config-dir={folder}", *flags]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # raise errors, so that the command can report them in one line
    original, sys.argv = sys.argv, ["pointmass train", *overrides, *flags]
    failures: list[Exception] = []

    def job(config: DictConfig) -> None:
        try:
            single_job(config)
        except Exception as error:  # Hydra would print a line of its own
            failures.append(error)

    try:
        hydra.main(str(config_folder()), "config", version_base="1.3")(job)()
    finally:
        sys.argv = original
    if failures:
        raise failures[0]


def compose(overrides: Sequence[str], folder: Path | None = None) -> DictConfig:
    allow_local_imports()
    if folder := folder or user_config_folder():
        overrides = [*overrides, f"hydra.searchpath=[{quoted(f'file://{folder.resolve()}')}]"]
    with hydra.initialize_config_dir(str(config_folder()), version_base="1.3"):
        return hydra.compose("config", list(overrides))
