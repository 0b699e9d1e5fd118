"""The sweeper behind `pointmass train -m`.

Hydra imports every plugin into every application, so the work is imported only when a sweep starts.
"""

from typing import Any

from hydra.plugins.sweeper import Sweeper
from hydra.types import HydraContext, TaskFunction
from omegaconf import DictConfig


class PointmassSweeper(Sweeper):
    """A grid of jobs, or an Optuna search if the config has one. `params` are overrides, as in Hydra's own."""

    def __init__(self, params: dict[str, str] | None = None) -> None:
        self.params = params or {}

    def setup(self, *, hydra_context: HydraContext, task_function: TaskFunction, config: DictConfig) -> None:
        self.context, self.multirun_config = hydra_context, config

    def sweep(self, arguments: list[str]) -> Any:
        from pointmass.training.jobs.multirun import Multirun

        multirun = Multirun(
            self.context,
            self.multirun_config,
            [*(f"{key}={value}" for key, value in self.params.items()), *arguments],
        )
        if self.multirun_config.get("search"):
            from pointmass.training.search.driver import Search

            return Search(multirun).run()
        from pointmass.training.jobs.sweep import run_sweep

        return run_sweep(multirun)
