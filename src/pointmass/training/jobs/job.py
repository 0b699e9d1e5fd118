"""One training job: data, fit, validation, test and the saved model, tracked and resumable."""

import gc
import shlex
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout

from pointmass._runtime.interrupts import Interrupted
from pointmass._storage.atomic import write_json
from pointmass._storage.pictures import save_figure
from pointmass.errors import InputError, require_integer, unknown_name
from pointmass.evaluation.metrics import Metrics, prefixed
from pointmass.learned.model import Model
from pointmass.learned.network import Network
from pointmass.training.configs import Config, allow_local_imports, flatten, problem_name, recipe
from pointmass.training.jobs.provenance import code_version, package_versions
from pointmass.training.jobs.run_folder import CHECKPOINT, CONFIG, MODEL, RECORD, RESULTS, TEST_METRICS, RunFolder
from pointmass.training.local_task import InterpolationTask
from pointmass.training.quadrature_task import QuadratureTask
from pointmass.training.selection_task import SelectionTask
from pointmass.training.task import Task
from pointmass.training.tracking.models import log_model, register
from pointmass.training.tracking.store import Run, Store
from pointmass.training.trainer import EpochListener, fit

TASKS: dict[str, Callable[[Config], Task]] = {
    "quadrature": QuadratureTask,
    "selection": SelectionTask,
    "interpolation": InterpolationTask,
}


class StopEarly(Exception):
    """Raised by an epoch listener to end a job that is not worth finishing."""


def make_task(config: Config) -> Task:
    allow_local_imports()
    if config["task"] not in TASKS:
        raise unknown_name("task", config["task"], TASKS)
    return TASKS[config["task"]](config)


def run_test(task: Task, model: Model, run: Run, folder: Path, model_id: str | None, *, show: bool) -> Metrics:
    """The one place where the test stream is touched."""
    report = task.test(model)
    metrics = prefixed("test", report.metrics)
    run.log(metrics, model_id=model_id, data=run.log_data("test", *report.data))
    write_json(folder / TEST_METRICS, metrics)
    run.attach(folder / TEST_METRICS)
    for name, figure in report.figures.items():
        save_figure(figure, folder / "plots" / f"{name}.png")
    if report.figures:
        run.attach(folder / "plots")
    if show:
        report.table.show()
    return metrics


@dataclass
class Job:
    """Running it in a folder that holds the same job resumes that job, in the same MLflow run."""

    config: Config
    path: Path
    name: str | None = None
    parent: str | None = None
    listener: EpochListener | None = None
    quiet: bool = False

    def run(self) -> Metrics:
        self.path.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.path / "job.lock", timeout=0)
        try:
            lock.acquire()
        except Timeout:
            raise InputError(f"another job is running in {self.path}") from None
        try:
            return self._run_locked(RunFolder(self.path))
        except Interrupted as stop:
            advice = f"; go on with: pointmass resume {shlex.quote(str(self.path))}" if not self.parent else ""
            raise Interrupted(stop.number, advice) from None
        finally:
            lock.release()
            gc.collect()  # Lightning holds the data in cycles, and a search would pile up a copy a trial

    def _run_locked(self, folder: RunFolder) -> Metrics:
        record = folder.record() if folder.started else {}
        if record and recipe(folder.config()) != recipe(self.config):
            raise InputError(f"{self.path} holds a job with another config; give this one a folder of its own")
        if record.get("finished"):
            if not self.quiet:
                print(f"This job has already finished: {self.path}")
            return folder.metrics()
        store = Store.of(self.config)
        self.name = record.get("name") or self.name or str(self.config["tracking"]["name"])
        run = store.find(record["run_id"]) if record else None
        run = run or store.new_run(self.config["tracking"]["experiment"], self.name, self.parent)
        with run.active():
            folder.save_config(self.config)
            folder.update_record(run_id=run.id, name=self.name, code=code_version(), packages=package_versions())
            self._describe(run)
            try:
                self._train(run, folder)
            except StopEarly:
                run.log(tags={"pruned": "true"})
                return {}
        folder.update_record(finished=True)
        if not self.quiet:
            print(f"\nModel: {self.path / MODEL}\nMLflow run: {run.id} (pointmass ui)")
        return folder.metrics()

    def _describe(self, run: Run) -> None:
        params = {
            key.removesuffix("._target_"): value.rpartition(".")[2] if key.endswith("._target_") else value
            for key, value in flatten(recipe(self.config))
        }
        code = code_version()
        tags = {"folder": self.path.resolve(), "source_hash": code["source_hash"]}
        tags |= {f"version.{name}": version for name, version in package_versions().items()}
        if "commit" in code:
            tags["mlflow.source.git.commit"] = code["commit"]
        run.log(params=params, tags=tags)
        run.attach(self.path / CONFIG)

    def _train(self, run: Run, folder: RunFolder) -> None:
        task = make_task(self.config)
        cross_validation = self._cross_validate(run)
        task.prepare()
        folder.update_record(data_hash=task.data.hash)
        problem = problem_name(self.config)
        run.log(tags={"data_hash": task.data.hash, "problem": problem})
        run.log_data("training", problem, task.data.hash, task.data.settings())
        run.attach(self.path / RECORD)

        def on_start(network: Network) -> None:
            run.log({"parameters": network.parameter_count}, params={"structure": network.structure})

        def on_epoch(epoch: int, figures: Metrics) -> None:
            run.log(figures, step=epoch)
            if self.listener:
                self.listener(epoch, figures)

        network = fit(task, self.path / CHECKPOINT, str(self.name), on_start, on_epoch)
        validation = prefixed("val", task.validate(network)) | cross_validation
        validation |= {"parameters": network.parameter_count, "multiply_adds": network.multiply_adds}
        record = folder.record()
        provenance = {key: record[key] for key in ("run_id", "data_hash", "code", "packages")}
        model = replace(task.model(network), provenance=provenance | {"config": recipe(self.config)})
        model.save(self.path / MODEL)
        run.attach(self.path / MODEL)
        model_id = log_model(run, self.path / MODEL, {"structure": network.structure, "problem": problem})
        validation |= prefixed("val", task.compare(model))
        run.log(validation, step=self.config["trainer"]["max_epochs"] + 1, model_id=model_id)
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
            )
            results.append(job.run())
        summary: Metrics = {}
        for key in (key for key in results[0] if key.startswith("val/") and all(key in result for result in results)):
            values, name = [result[key] for result in results], key.replace("val/", "cv/", 1)
            summary |= {name: float(np.mean(values)), f"{name}_sd": float(np.std(values, ddof=1))}
            if not self.quiet and key.split("/")[1] in ("selective", "compensated"):
                print(f"{name} = {summary[name]:.4g} ± {summary[f'{name}_sd']:.2g} over {folds} folds")
        return summary
