"""The Hydra application behind `pointmass train`, `learn` and `compare`, and config composition for the others."""

import io
import itertools
import os
import sys
from collections.abc import Sequence
from contextlib import ExitStack, chdir, redirect_stderr
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import MissingConfigException
from omegaconf import DictConfig, OmegaConf

from pointmass.errors import InputError
from pointmass.training.configs import command_of, config_folder, quoted, resolve, user_config_folders
from pointmass.training.jobs.job_log import hydra_log, log_failure
from pointmass.training.jobs.kinds import job_class
from pointmass.training.jobs.preflight import USE_SEARCH, check_jobs, refuse_optuna_sweeper
from pointmass.training.own_code import allow_local_imports

CONFIG_DIR, CONFIG_NAME = ("--config-dir", "-cd"), ("--config-name", "-cn")
SHOW, MULTIRUN = ("--cfg", "-c", "--info", "-i"), ("--multirun", "-m")
TAKE_A_VALUE = (*CONFIG_DIR, *CONFIG_NAME, "--config-path", "-cp", "--package", "-p", "--cfg", "-c")


def single_job(config: DictConfig) -> None:
    if config.get("search"):
        command = f"pointmass {command_of(config)} -m search=…"
        raise InputError(f"search= needs a multirun with the default sweeper: {command}")
    settings = HydraConfig.get()
    folder = Path(settings.runtime.output_dir)
    log = hydra_log()
    try:
        # Paths and code are the project's, wherever Hydra has gone.
        with chdir(settings.runtime.cwd):
            plain = resolve(config)
            from pointmass._storage.tracking.reader import require_reachable, store_uri

            whole: Any = OmegaConf.to_container(config)
            check_jobs([(plain, OmegaConf.create(whole | {"hydra": OmegaConf.to_container(settings)}))])
            require_reachable("the tracking server", store_uri(plain["tracking"]["uri"], folder))
            job_class(plain)(plain, folder, inside=bool(settings.job.chdir)).run()
    except Exception as error:
        log_failure(log, error)
        raise


class _WithoutHydrasLine(io.TextIOBase):
    """Standard error once a job has failed. Hydra announces that in a line of its own, and the command will too."""

    def __init__(self) -> None:
        self.stream = sys.stderr

    def write(self, text: str) -> int:
        return 0 if text.startswith("Error executing job") else self.stream.write(text)


def train(arguments: Sequence[str]) -> None:
    _run("train", "config", arguments)


def learn(arguments: Sequence[str]) -> None:
    _run("learn", "learn", arguments)


def compare(arguments: Sequence[str]) -> None:
    _run("compare", "compare", arguments)


def _run(command: str, root: str, arguments: Sequence[str]) -> None:
    """Hydra has no subcommands and reads sys.argv, so it is handed the words after the command."""
    allow_local_imports()
    os.environ["HYDRA_FULL_ERROR"] = "1"  # raise errors, so that the command can report them in one line
    original, sys.argv = sys.argv, [f"pointmass {command}", *_for_hydra(arguments)]
    after_failure = ExitStack()
    launching_process = os.getpid()

    def job(config: DictConfig) -> None:
        try:
            single_job(config)
        except Exception:
            if os.getpid() == launching_process:  # another sweeper may run it in a worker
                after_failure.enter_context(redirect_stderr(_WithoutHydrasLine()))
            raise

    try:
        with after_failure:
            hydra.main(str(config_folder()), root, version_base="1.3")(job)()
    except MissingConfigException as error:
        if "hydra/sweeper/optuna" in str(error.missing_cfg_file):
            raise InputError(f"Hydra's Optuna sweeper is not used here. {USE_SEARCH}") from None
        raise
    finally:
        sys.argv = original


def _for_hydra(arguments: Sequence[str]) -> list[str]:
    """Hydra wants its flags apart from the overrides, and takes one config folder. People write them in any order."""
    flags, overrides, given = list[str](), list[str](), list[Path]()
    words = iter(arguments)
    for word in words:
        flag, equals, value = word.partition("=")
        if flag in TAKE_A_VALUE and not equals and not (value := next(words, "")):
            raise InputError(f"{flag} needs a value")
        if flag in CONFIG_DIR:
            given.append(Path(value))
        elif flag in TAKE_A_VALUE:
            flags += [flag, value]
        elif flag.startswith("--e") and "--experimental-rerun".startswith(flag):
            raise InputError("--experimental-rerun would unpickle a file; use pointmass repeat or pointmass resume")
        else:
            (overrides if not word.startswith("-") and (equals or word.startswith("~")) else flags).append(word)
    refuse_optuna_sweeper(overrides)
    if set(flags) & set(SHOW):  # nothing runs, so the words of a search can be shown as they are
        flags = [flag for flag in flags if flag not in MULTIRUN]
    folders = user_config_folders(given)
    for flag, name in itertools.pairwise(flags):
        if flag in CONFIG_NAME:  # Hydra looks for that in the first folder only
            folders.sort(key=lambda folder: not (folder / f"{name.removesuffix('.yaml')}.yaml").is_file())
    return [*_with_search_path(overrides, folders[1:]), *(f"--config-dir={first}" for first in folders[:1]), *flags]


def _with_search_path(overrides: Sequence[str], folders: Sequence[Path]) -> list[str]:
    if not folders:
        return list(overrides)
    own = [word for word in overrides if word.lstrip("+").startswith("hydra.searchpath=")]
    places = [f"file://{folder}" for folder in folders]
    for override in OverridesParser.create().parse_overrides(own):
        if not isinstance(more := override.value(), list):
            raise InputError(f"hydra.searchpath must be a list, not {more!r}")
        places += more
    return [*(word for word in overrides if word not in own), f"hydra.searchpath=[{','.join(map(quoted, places))}]"]


def compose(overrides: Sequence[str], *folders: Path, with_hydra: bool = False) -> DictConfig:
    allow_local_imports()
    with hydra.initialize_config_dir(str(config_folder()), version_base="1.3"):
        return hydra.compose("config", _with_search_path(overrides, user_config_folders(folders)), with_hydra)
