"""One training job: data, fit, validation, test and the saved model, tracked and resumable."""

from collections.abc import Callable
from contextlib import chdir
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pointmass.errors import InputError, require_integer, unknown_name
from pointmass.evaluation.metrics import Metrics, prefixed
from pointmass.evaluation.optional import optional
from pointmass.learned.model import Model
from pointmass.learned.network import AnyNetwork
from pointmass.training.configs import Config, problem_name
from pointmass.training.filter_task import FilterTask
from pointmass.training.jobs.run_folder import CHECKPOINT, MODEL, RunFolder
from pointmass.training.jobs.tracked import StopEarly
from pointmass.training.jobs.training_job import TrainingJob, log_test, save_plot
from pointmass.training.local_task import InterpolationTask
from pointmass.training.own_code import allow_local_imports, with_absolute_files
from pointmass.training.quadrature_task import QuadratureTask
from pointmass.training.selection_task import SelectionTask
from pointmass.training.task import Task
from pointmass.training.tracking.models import log_model
from pointmass.training.tracking.store import Run, Store
from pointmass.training.trainer import fit
from pointmass.training.trainer_options import require_honourable

__all__ = ["TASKS", "Job", "StopEarly", "make_task", "run_test"]

TASKS: dict[str, Callable[[Config], Task]] = {
    "filter": FilterTask,
    "quadrature": QuadratureTask,
    "selection": SelectionTask,
    "interpolation": InterpolationTask,
}


def make_task(config: Config) -> Task:
    allow_local_imports()
    if config["task"] not in TASKS:
        raise unknown_name("task", config["task"], TASKS)
    return TASKS[config["task"]](config)


def run_test(task: Task, model: Model, run: Run, folder: Path, model_id: str | None, *, show: bool) -> Metrics:
    """The one place where the test stream is touched."""
    report = task.test(model)
    metrics = prefixed("test", report.metrics)
    log_test(metrics, report.data, run, folder, model_id)
    for name, figure in report.figures.items():
        save_plot(name, lambda drawn=figure: drawn, run, folder)  # type: ignore[misc]
    if show:
        with optional("the test's table"):
            report.table.show()
    return metrics


@dataclass
class Job(TrainingJob):
    @staticmethod
    def test_winner(config: Config, store: Store, run_id: str, parent: Run, folder: Path, model_id: str | None) -> None:
        model = Model.load(store.download(run_id, MODEL, folder, deleted=True))
        run_test(make_task(config), model, parent, folder, model_id, show=True)

    def _work(self, store: Store, run: Run, folder: RunFolder) -> None:
        config = self.pinned_config
        task = make_task(with_absolute_files(config) if self.inside else config)
        require_honourable(config["trainer"])
        cross_validation = self._cross_validate(run)
        try:
            with chdir(self.path if self.inside else "."):
                self._fit_and_score(task, cross_validation, run, folder)
        finally:
            task.data.release()

    def _fit_and_score(self, task: Task, cross_validation: Metrics, run: Run, folder: RunFolder) -> None:
        task.prepare()
        self._log_data(run, folder, task.data.hash, task.data.settings())

        def on_start(network: AnyNetwork) -> None:
            structure = run.params.get("structure", network.structure)  # MLflow lets no parameter change
            run.log({"parameters": network.parameter_count}, params={"structure": structure})

        on_epoch = self._epoch_listener(run, folder)
        network = fit(task, self.path / CHECKPOINT, str(self.name), on_start, on_epoch, self.watched)
        validation = prefixed("val", task.validate(network)) | cross_validation
        validation |= {"parameters": network.parameter_count, "multiply_adds": network.multiply_adds}
        model = replace(task.model(network), provenance=self._provenance(folder))
        model.save(self.path / MODEL)
        run.attach(self.path / MODEL)
        model_id = log_model(
            run, self.path / MODEL, {"structure": network.structure, "problem": problem_name(self.config)}
        )
        validation |= prefixed("val", task.compare(model))
        run.log_results(validation, step=self.config["trainer"]["max_epochs"] + 1, model_id=model_id)
        tested = (
            run_test(task, model, run, self.path, model_id, show=not self.quiet)
            if self.config["test"]["enabled"]
            else {}
        )
        self._conclude(run, validation | tested, model_id)

    def _cross_validate(self, run: Run) -> Metrics:
        """With `data.folds` and no `data.fold`, a child job for each fold; their mean and sd."""
        folds, fold = self.config["data"]["folds"], self.config["data"]["fold"]
        if folds is None and fold is None:
            return {}
        require_integer("data.folds", folds, 2)
        if fold is not None:
            require_integer("data.fold", fold, 0)
            if fold >= folds:
                raise InputError(f"data.fold counts from 0, so it must be below data.folds={folds}, not {fold}")
            return {}
        results = []
        for fold in range(folds):
            changes = {
                "data": self.config["data"] | {"fold": fold},
                "test": self.config["test"] | {"enabled": False},
                "tracking": self.config["tracking"] | {"register": None},
            }
            job = Job(
                self.config | changes,
                self.path / f"fold_{fold}",
                f"{self.name} fold {fold}",
                run.id,
                quiet=True,
                inside=self.inside,
                sources=self.sources,
                accepts_edits=self.accepts_edits,
            )
            results.append(job.run())
        summary: Metrics = {}
        for key in (key for key in results[0] if key.startswith("val/") and all(key in result for result in results)):
            values, name = [result[key] for result in results], key.replace("val/", "cv/", 1)
            summary |= {name: float(np.mean(values)), f"{name}_sd": float(np.std(values, ddof=1))}
            if not self.quiet and key.split("/")[1] in ("selective", "compensated"):
                print(f"{name} = {summary[name]:.4g} ± {summary[f'{name}_sd']:.2g} over {folds} folds")
        return summary
