"""What sweeps and searches share: composing jobs, and handing them to Hydra's launcher."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.plugins import Plugins
from hydra.types import HydraContext
from omegaconf import DictConfig

from pointmass._runtime.failures import one_line
from pointmass.evaluation.metrics import Metrics
from pointmass.training.configs import Config, resolve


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

    @property
    def folder(self) -> Path:
        return Path(self.config.hydra.sweep.dir).resolve()

    def launch(
        self, jobs: Sequence[Sequence[str]], work: Callable[[int, Path], Metrics], first: int = 0
    ) -> list[JobResult]:
        """Runs `work(job number, job folder)` wherever the launcher puts each job. A failure ends only its job."""

        def task(config: DictConfig) -> JobResult:
            hydra = HydraConfig.get()
            try:
                return JobResult(work(hydra.job.num, Path(hydra.runtime.output_dir)))
            except Exception as error:
                print(f"job {hydra.job.num} failed: {one_line(error)}", file=sys.stderr)
                return JobResult(error=one_line(error))

        launcher = Plugins.instance().instantiate_launcher(
            hydra_context=self.context, task_function=task, config=self.config
        )
        returns: Any = launcher.launch(jobs, initial_job_idx=first)
        return [job.return_value for job in returns]
