"""One training job: data, fit, validation, test and the saved model, tracked and resumable."""

from collections.abc import Callable
from contextlib import chdir
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pointmass._storage.atomic import write_json
from pointmass._storage.pictures import save_figure
from pointmass.errors import InputError, require_integer, unknown_name
from pointmass.evaluation.metrics import Metrics, prefixed
from pointmass.evaluation.optional import optional, warn
from pointmass.learned.model import Model
from pointmass.learned.network import AnyNetwork
from pointmass.training.configs import Config, problem_name, recipe
from pointmass.training.filter_task import FilterTask
from pointmass.training.jobs.run_folder import CHECKPOINT, MODEL, RECORD, RESULTS, TEST_METRICS, RunFolder
from pointmass.training.jobs.tracked import StopEarly, TrackedJob
from pointmass.training.local_task import InterpolationTask
from pointmass.training.own_code import allow_local_imports, with_absolute_files
from pointmass.training.quadrature_task import QuadratureTask
from pointmass.training.selection_task import SelectionTask
from pointmass.training.task import Task
from pointmass.training.tracking.models import log_model, register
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
    run.log_results(metrics, model_id=model_id, data=run.log_data("test", *report.data))
    write_json(folder / TEST_METRICS, metrics)
    run.attach(folder / TEST_METRICS)
    for name, figure in report.figures.items():
        with optional(f"the plot {name}.png"):
            save_figure(figure, folder / "plots" / f"{name}.png")
            run.attach(folder / "plots" / f"{name}.png", "plots")
    if show:
        with optional("the test's table"):
            report.table.show()
    return metrics


@dataclass
class Job(TrackedJob):
    def _default_name(self) -> str:
        return str(self.config["tracking"]["name"])

    def _outcome(self) -> str:
        return f"Model: {self.path / MODEL}"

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
        if (self.path / CHECKPOINT).exists() and folder.record().get("data_hash", task.data.hash) != task.data.hash:
            warn(f"the job in {self.path} goes on with other data than it began with")
        folder.update_record(data_hash=task.data.hash)
        problem = problem_name(self.config)
        run.log(tags={"data_hash": task.data.hash, "problem": problem})
        run.log_data("training", problem, task.data.hash, task.data.settings())
        run.attach(self.path / RECORD)

        def on_start(network: AnyNetwork) -> None:
            structure = run.params.get("structure", network.structure)  # MLflow lets no parameter change
            run.log({"parameters": network.parameter_count}, params={"structure": structure})

        def on_epoch(epoch: int, figures: Metrics) -> None:
            if epoch == 1:
                folder.update_record(trained=True)
            run.log(figures, step=epoch)
            if self.listener:
                self.listener(epoch, figures)

        network = fit(task, self.path / CHECKPOINT, str(self.name), on_start, on_epoch, self.watched)
        validation = prefixed("val", task.validate(network)) | cross_validation
        validation |= {"parameters": network.parameter_count, "multiply_adds": network.multiply_adds}
        record = folder.record()
        provenance = {key: record[key] for key in ("run_id", "data_hash", "code", "packages")}
        model = replace(task.model(network), provenance=provenance | {"config": recipe(self.config)})
        model.save(self.path / MODEL)
        run.attach(self.path / MODEL)
        model_id = log_model(run, self.path / MODEL, {"structure": network.structure, "problem": problem})
        validation |= prefixed("val", task.compare(model))
        run.log_results(validation, step=self.config["trainer"]["max_epochs"] + 1, model_id=model_id)
        tested = (
            run_test(task, model, run, self.path, model_id, show=not self.quiet)
            if self.config["test"]["enabled"]
            else {}
        )
        write_json(self.path / RESULTS, validation | tested)
        run.attach(self.path / RESULTS)
        register(run, model_id, self.config["tracking"])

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
