"""What sweeps and searches share: composing jobs, and handing them to Hydra's launcher."""

import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import HydraContext
from omegaconf import DictConfig, open_dict, read_write

from pointmass.errors import InputError
from pointmass.training.configs import Config, as_current, resolve
from pointmass.training.jobs.launching import JobResult, Launch, Work
from pointmass.training.jobs.preflight import refuse_optuna_sweeper
from pointmass.training.jobs.run_folder import RunFolder

# In bytes, on the usual file systems.
LONGEST_NAME = 255


@dataclass(frozen=True)
class Multirun:
    context: HydraContext
    config: DictConfig
    arguments: list[str]

    def grid(self) -> list[list[str]]:
        """The overrides of every job."""
        refuse_optuna_sweeper(self.arguments)
        overrides = OverridesParser.create(self.context.config_loader).parse_overrides(self.arguments)
        return BasicSweeper.split_arguments(overrides, None)[0]

    def compose(self, overrides: Sequence[str]) -> DictConfig:
        return self.context.config_loader.load_sweep_config(self.config, list(overrides))

    def settings(self, overrides: Sequence[str]) -> Config:
        return resolve(self.compose(overrides))

    def plan(self, overrides: Sequence[str], number: int) -> tuple[Config, Path]:
        """The settings and the folder that the launcher will give this job."""
        composed = self.compose(overrides)
        hydra = composed.hydra
        with read_write(hydra), open_dict(hydra):
            hydra.job.num, hydra.job.id = number, str(number)
        with as_current(composed):
            folder = Path(str(hydra.sweep.dir), str(hydra.sweep.subdir))
            if any(len(name.encode()) > LONGEST_NAME for name in folder.parts):
                raise InputError(f"hydra.sweep.subdir gives a name that is too long for a folder: {hydra.sweep.subdir}")
            with read_write(hydra.runtime), open_dict(hydra.runtime):
                hydra.runtime.output_dir = str(folder.resolve())
            return resolve(composed), folder.resolve()

    @property
    def folder(self) -> Path:
        with as_current(self.config):
            folder = Path(str(self.config.hydra.sweep.dir)).resolve()
        if RunFolder(folder).started:
            raise InputError(f"{folder} holds a single job; give hydra.sweep.dir a folder of its own")
        return folder

    @property
    def chdir(self) -> bool:
        return bool(self.config.hydra.job.chdir)

    def launch(
        self, jobs: Sequence[Sequence[str]], work: Work, first: int = 0, at_once: int | None = None
    ) -> list[JobResult]:
        """Runs `work(job number, job folder)` wherever the launcher puts each job. A failure ends only its job."""
        launch = Launch(self.context, self.config, self.folder, may_start_worker=_is_the_command())
        return launch.run(dict(enumerate(jobs, first)), work, at_once)


def _is_the_command() -> bool:
    """Not under a debugger, nor within a program that calls us, whose classes another process would not know."""
    program = sys.modules["__main__"]
    is_entry_point = Path(getattr(program, "__file__", "")).stem in ("__main__", "pointmass")
    runs_ours = getattr(getattr(program, "main", None), "__module__", None) == "pointmass.cli.main"
    return is_entry_point and runs_ours and not os.environ.get("POINTMASS_DEBUG")
