"""The MLflow store and the runs in it."""

import os
import socket
import time
import urllib.error
import urllib.request
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from filelock import FileLock
from mlflow import MlflowClient
from mlflow.entities import Experiment, Metric, Param, RunTag
from mlflow.exceptions import MlflowException

from pointmass._runtime.interrupts import Interrupted, interruptible
from pointmass.errors import InputError
from pointmass.training.configs import without_password
from pointmass.training.tracking.saved_view import VIEW_STATE, VIEW_TAG

PARENT_TAG = "mlflow.parentRunId"
PATIENCE_SECONDS = 4
DEFAULT_PORTS = {"postgresql": 5432, "mysql": 3306}


def store_uri(uri: str | None, folder: Path) -> str:
    """`uri`, else MLFLOW_TRACKING_URI, else SQLite in `folder`."""
    return uri or os.environ.get("MLFLOW_TRACKING_URI") or f"sqlite:///{folder.resolve() / 'mlflow.db'}"


def require_reachable(what: str, uri: str) -> None:
    """Fails in seconds, where the client libraries would retry for minutes."""
    address = urlsplit(uri)
    scheme = address.scheme.split("+")[0]
    try:
        if scheme in ("http", "https"):
            base = address._replace(netloc=address.netloc.rpartition("@")[2]).geturl()
            urllib.request.urlopen(f"{base.rstrip('/')}/health", timeout=PATIENCE_SECONDS).close()
        elif scheme in DEFAULT_PORTS and address.hostname:
            socket.create_connection(
                (address.hostname, address.port or DEFAULT_PORTS[scheme]), PATIENCE_SECONDS
            ).close()
    except urllib.error.HTTPError:
        return  # it answered; MLflow will say what it wants
    except OSError as error:
        raise InputError(
            f"{what} at {without_password(uri)} cannot be reached: {getattr(error, 'reason', error)}"
        ) from None


class Store:
    def __init__(self, uri: str | None, folder: Path) -> None:
        self.uri, self.folder = store_uri(uri, folder), folder.resolve()
        require_reachable("the tracking server", self.uri)
        self.folder.mkdir(parents=True, exist_ok=True)
        # Processes that create the tables or an experiment at the same moment crash.
        self._lock = FileLock(self.folder / "store.lock")
        with self._lock:
            self.client = MlflowClient(self.uri)

    @classmethod
    def of(cls, config: Mapping[str, Any]) -> "Store":
        return cls(config["tracking"]["uri"], Path(config["paths"]["mlruns"]))

    def experiment_id(self, name: str) -> str:
        with self._lock:
            experiment = self.client.get_experiment_by_name(name) or self._new_experiment(name)
            if VIEW_TAG not in experiment.tags:
                self.client.set_experiment_tag(experiment.experiment_id, VIEW_TAG, VIEW_STATE)
            return experiment.experiment_id

    def _new_experiment(self, name: str) -> Experiment:
        artifacts = None if self.uri.startswith("http") else (self.folder / "artifacts").as_uri()
        try:
            return self.client.get_experiment(self.client.create_experiment(name, artifacts))
        except MlflowException:  # another machine was first
            if experiment := self.client.get_experiment_by_name(name):
                return experiment
            raise

    def new_run(self, experiment: str, name: str, parent: str | None = None) -> "Run":
        tags = {PARENT_TAG: parent} if parent else {}
        return Run(
            self.client,
            self.client.create_run(self.experiment_id(str(experiment)), tags=tags, run_name=name[:250]).info.run_id,
        )

    def find(self, run_id: str) -> "Run | None":
        try:
            return Run(self.client, run_id) if self.client.get_run(run_id).info.lifecycle_stage == "active" else None
        except MlflowException:
            return None

    def download(self, run_id: str, artifact: str, folder: Path) -> Path:
        if not self.find(run_id):
            raise InputError(f"{run_id!r} is neither a path nor a run in the MLflow store {without_password(self.uri)}")
        if artifact not in [entry.path for entry in self.client.list_artifacts(run_id)]:
            raise InputError(f"the run {run_id} has no {artifact}; give a finished training run, not a sweep")
        return Path(self.client.download_artifacts(run_id, artifact, str(folder)))


class Run:
    def __init__(self, client: MlflowClient, run_id: str) -> None:
        self.client, self.id = client, run_id

    def log(
        self,
        metrics: Mapping[str, float] | None = None,
        *,
        step: int = 0,
        params: Mapping[str, Any] | None = None,
        tags: Mapping[str, Any] | None = None,
    ) -> None:
        """In one batch, since every call costs milliseconds."""
        now = int(time.time() * 1000)
        self.client.log_batch(
            self.id,
            [Metric(key, value, now, step) for key, value in (metrics or {}).items()],
            [Param(key, without_password(str(value))[:6000]) for key, value in (params or {}).items()],
            [RunTag(key, without_password(str(value))[:5000]) for key, value in (tags or {}).items()],
        )

    def attach(self, path: Path) -> None:
        self.client.log_artifact(self.id, str(path))

    def _children(self, name: str | None, *conditions: str) -> list[str]:
        experiment = self.client.get_run(self.id).info.experiment_id
        query = [
            f"tags.`{PARENT_TAG}` = '{self.id}'",
            *([f"run_name = '{name}'"] if name else []),
            *conditions,
        ]
        return [child.info.run_id for child in self.client.search_runs([experiment], " and ".join(query))]

    def child(self, name: str) -> str:
        return next(iter(self._children(name)), name)

    def close_children(self, name: str | None = None) -> None:
        """Marks the children, or the one of this name, that a killed worker left running."""
        for child in self._children(name, "status = 'RUNNING'"):
            self.client.set_terminated(child, "KILLED")

    @contextmanager
    def active(self) -> Iterator[None]:
        """RUNNING inside the block; then FINISHED, FAILED on any error, or KILLED on a signal."""
        try:
            with interruptible():
                self.client.update_run(self.id, status="RUNNING")
                yield
        except (Interrupted, KeyboardInterrupt):
            self.close_children()
            self.client.set_terminated(self.id, "KILLED")
            raise
        except BaseException as error:
            self.log(tags={"error": error})
            self.client.set_terminated(self.id, "FAILED")
            raise
        self.client.set_terminated(self.id, "FINISHED")
