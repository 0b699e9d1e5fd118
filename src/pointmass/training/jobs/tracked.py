"""What every job has: a locked folder, a record in it, and one MLflow run."""

import os
import shlex
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from pointmass._runtime.interrupts import Interrupted
from pointmass.errors import InputError
from pointmass.evaluation.metrics import Metrics
from pointmass.training.configs import Config, flatten, recipe
from pointmass.training.jobs.provenance import code_version, package_versions
from pointmass.training.jobs.run_folder import CONFIG, RunFolder
from pointmass.training.tracking.store import Run, Store, active


class StopEarly(Exception):
    """Raised by an epoch listener to end a job that is not worth finishing."""


@dataclass
class TrackedJob(ABC):
    """Running it in a folder that holds the same job resumes that job, in the same MLflow run."""

    config: Config
    path: Path
    name: str | None = None
    parent: str | None = None
    listener: Callable[[int, Metrics], None] | None = None
    quiet: bool = False
    inside: bool = False
    """Whether to train with the job's folder as the working folder, as `hydra.job.chdir` asks."""
    watched: str | None = None
    """A figure on the shared validation samples that the listener needs after every epoch."""
    overrides: str | None = None
    """What sets this job apart from its siblings."""

    @abstractmethod
    def _work(self, store: Store, run: Run, folder: RunFolder) -> None: ...

    @abstractmethod
    def _default_name(self) -> str: ...

    @abstractmethod
    def _outcome(self) -> str:
        """Where its result is."""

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

    def _run_locked(self, folder: RunFolder) -> Metrics:
        record = folder.record() if folder.started else {}
        folder.require_fit_for(self.config)
        if record.get("finished"):
            if not self.quiet:
                print(f"This job has already finished: {self.path}")
            return folder.metrics()
        store = Store.of(self.config)
        self.name = record.get("name") or self.name or self._default_name()

        def open_run() -> Run:
            earlier = store.find(record["run_id"]) if record else None
            return earlier or store.new_run(self.config["tracking"]["experiment"], str(self.name), self.parent)

        with active(open_run) as run:
            folder.save_config(self.config)
            folder.update_record(run_id=run.id, name=self.name, code=code_version(), packages=package_versions())
            folder.update_record(started_in=os.path.relpath(Path.cwd(), self.path.resolve()))
            self._describe(run)
            try:
                self._work(store, run, folder)
            except StopEarly:
                run.log(tags={"pruned": "true"})
                return {}
        folder.update_record(finished=True)
        if not self.quiet:
            print(f"\n{self._outcome()}\nMLflow run: {run.id} (pointmass ui)")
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
        if self.overrides:
            tags["overrides"] = self.overrides
        run.log(params=params, tags=tags)
        run.attach(self.path / CONFIG)
