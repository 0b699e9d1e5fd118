"""What every job has: a locked folder, a record in it, and one MLflow run."""

import os
import shlex
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import ClassVar

from filelock import FileLock, Timeout

from pointmass._runtime.interrupts import Interrupted
from pointmass._storage.passwords import without_password
from pointmass.errors import InputError
from pointmass.evaluation.metrics import Metrics
from pointmass.evaluation.optional import warn
from pointmass.training.configs import Config, parameters
from pointmass.training.jobs.provenance import code_version, package_versions
from pointmass.training.jobs.run_folder import CONFIG, RunFolder
from pointmass.training.jobs.sources import Provenance, require_same_sources, warn_of_doubtful_work
from pointmass.training.tracking.models import model_of, register
from pointmass.training.tracking.store import Run, Store, active


class StopEarly(Exception):
    """Raised by an epoch listener to end a job that is not worth finishing."""


@dataclass
class TrackedJob(ABC):
    """Running it in a folder that holds the same job resumes that job, in the same MLflow run."""

    command: ClassVar[str] = "train"
    registers: ClassVar[bool] = True
    """Whether it makes a model that `tracking.register` can name."""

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
    sources: Provenance | None = None
    """As they were when its command began. By default, as they are when it runs."""
    accepts_edits: bool = False
    """Whether to go on although the user's files have changed."""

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
        sources = self._checked_sources(folder)
        if record.get("finished"):
            self._apply_tracking(folder)
            if not self.quiet:
                print(f"This job has already finished: {self.path}")
            return folder.metrics()
        store = Store.of(self.config)
        earlier = store.find(record["run_id"]) if record else None
        recorded = Provenance.recorded(record)
        if recorded and sources.changes_since(recorded):
            if folder.has_work():
                folder.update_record(edited=True)
            else:  # as when a bug has been mended: nothing is worth keeping, and the first weights may not fit
                for checkpoint in self.path.glob("*.ckpt"):
                    checkpoint.unlink()
                earlier = None
        if earlier:
            self._keep_place(folder, ("experiment", "name"))
        self.name = record.get("name") or self.name or self._default_name()
        experiment = self.config["tracking"]["experiment"]

        with active(lambda: earlier or store.new_run(experiment, str(self.name), self.parent, self.command)) as run:
            self._record(run, folder, sources)
            try:
                self._work(store, run, folder)
            except StopEarly:
                run.log(tags={"pruned": "true", "outcome": "pruned"})
                run.final_status = "KILLED"
                return {}
            run.log(tags={"outcome": "finished"})
        folder.update_record(finished=True)
        if not self.quiet:
            print(f"\n{self._outcome()}\nMLflow run: {run.id} (pointmass ui)")
        return folder.metrics()

    def _checked_sources(self, folder: RunFolder) -> Provenance:
        if self.sources:
            self.sources.require_unedited()
        else:
            self.sources = Provenance.of(self.config)
        if not self.accepts_edits:
            require_same_sources(folder, self.sources)
        warn_of_doubtful_work(folder, self.sources)
        return self.sources

    @property
    def pinned_config(self) -> Config:
        """With the version that the job uses in place of each model's alias."""
        assert self.sources
        return self.sources.pinned(self.config)

    def _apply_tracking(self, folder: RunFolder) -> None:
        """For a finished job whose command has other `tracking` or `paths` than it ran with."""
        before = folder.config()
        self._keep_place(folder, ("experiment", "name", "uri"))
        moved = [key for key in ("data", "mlruns") if before["paths"][key] != self.config["paths"][key]]
        if moved:
            warn(f"the job in {self.path} has finished, so paths.{moved[0]} has no effect on it")
        wanted = {key: self.config["tracking"].get(key) for key in ("register", "alias")}
        if not self.registers or not wanted["register"] or wanted.items() <= before["tracking"].items():
            return
        store = Store.of(self.config)
        run_id = folder.record()["run_id"]
        if not (model_id := model_of(store, run_id)):
            raise InputError(f"the job in {self.path} cannot be registered, since this MLflow store lacks its run")
        register(Run(store.client, run_id), model_id, wanted)
        folder.save_config(before | {"tracking": before["tracking"] | wanted})

    def _keep_place(self, folder: RunFolder, keys: Sequence[str]) -> None:
        """Says which of these `tracking` keys come too late."""
        before = folder.config()["tracking"]
        for key in keys:
            if without_password(str(self.config["tracking"][key])) != str(before[key]):
                warn(f"the job in {self.path} already has its MLflow run, so tracking.{key} has no effect on it")

    def _record(self, run: Run, folder: RunFolder, sources: Provenance) -> None:
        code = code_version()
        trained = folder.has_work()
        folder.save_config(self.config)
        folder.update_record(
            run_id=run.id,
            name=self.name,
            code=code,
            packages=package_versions(),
            sources=asdict(sources),
            trained=trained,
            started_in=os.path.relpath(Path.cwd(), self.path.resolve()),
        )
        tags = {"folder": self.path.resolve(), "source_hash": code["source_hash"], "own_code_hash": sources.hash}
        tags |= {f"version.{name}": version for name, version in package_versions().items()}
        optional_tags = {
            "mlflow.source.git.commit": code.get("commit"),
            "overrides": self.overrides,
            "own_files": " ".join(sources.files),
            "model_versions": " ".join(sources.models.values()),
            "edited": folder.record().get("edited") and "true",
        }
        tags |= {key: value for key, value in optional_tags.items() if value}
        run.log(params=parameters(self.config), tags=tags)
        run.attach(self.path / CONFIG)
