"""What sweeps and searches share: composing jobs, and handing them to Hydra's launcher."""

import sys
from collections.abc import Callable, Sequence
from contextlib import chdir
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.plugins import Plugins
from hydra.types import HydraContext
from omegaconf import DictConfig, open_dict, read_write

from pointmass._runtime.failures import one_line
from pointmass.errors import InputError
from pointmass.evaluation.metrics import Metrics
from pointmass.training.configs import Config, as_current, resolve
from pointmass.training.jobs.run_folder import RunFolder
from pointmass.training.own_code import allow_local_imports

# In bytes, on the usual file systems.
LONGEST_NAME = 255


@dataclass(frozen=True)
class JobResult:
    metrics: Metrics = field(default_factory=dict)
    error: str | None = None


@dataclass(frozen=True)
class Multirun:
    context: HydraContext
    config: DictConfig
    arguments: list[str]

    def grid(self) -> list[list[str]]:
        """The overrides of every job."""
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
        self, jobs: Sequence[Sequence[str]], work: Callable[[int, Path], Metrics], first: int = 0
    ) -> list[JobResult]:
        """Runs `work(job number, job folder)` wherever the launcher puts each job. A failure ends only its job."""
        project = Path.cwd()

        def task(config: DictConfig) -> JobResult:
            hydra = HydraConfig.get()
            try:
                with chdir(project):  # paths and code are the project's, wherever the worker is
                    allow_local_imports()
                    return JobResult(work(hydra.job.num, Path(hydra.runtime.output_dir)))
            except Exception as error:
                print(
                    f"job {hydra.job.num + 1}, in {hydra.runtime.output_dir}, failed: {one_line(error)}",
                    file=sys.stderr,
                )
                return JobResult(error=one_line(error))

        launcher = Plugins.instance().instantiate_launcher(
            hydra_context=self.context, task_function=task, config=self.config
        )
        returns: Any = launcher.launch(jobs, initial_job_idx=first)
        return [job.return_value for job in returns]
