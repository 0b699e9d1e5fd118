"""The MLflow store and the runs in it."""

import json
import os
import socket
import time
import urllib.error
import urllib.request
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from filelock import FileLock
from mlflow import MlflowClient
from mlflow.entities import Dataset, DatasetInput, Experiment, InputTag, Metric, Param, RunTag, ViewType
from mlflow.exceptions import MlflowException
from mlflow.tracking._tracking_service import utils as tracking_utils

from pointmass._runtime.interrupts import Interrupted, interruptible
from pointmass.errors import InputError
from pointmass.training.configs import without_password
from pointmass.training.tracking.places import DATABASE, relocate, sqlite_path, sqlite_url
from pointmass.training.tracking.saved_view import VIEW_STATE, VIEW_TAG

PARENT_TAG = "mlflow.parentRunId"
PATIENCE_SECONDS, PAGE_RUNS = 4, 1000
DEFAULT_PORTS = {"postgresql": 5432, "mysql": 3306}


def store_uri(uri: str | None, folder: Path) -> str:
    """`uri`, else MLFLOW_TRACKING_URI, else SQLite in `folder`."""
    return uri or os.environ.get("MLFLOW_TRACKING_URI") or sqlite_url(folder.resolve() / DATABASE)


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


def is_missing(error: MlflowException) -> bool:
    return error.error_code in ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE")


class Store:
    def __init__(self, uri: str | None, folder: Path, *, create: bool = True) -> None:
        self.uri, self.folder = store_uri(uri, folder), folder.resolve()
        database = sqlite_path(self.uri)
        require_reachable("the tracking server", self.uri)
        if database and not create and not database.exists():
            raise InputError(f"there is no MLflow store at {database}; go to the project's folder, or name the store")
        self.folder.mkdir(parents=True, exist_ok=True)
        # Processes that create the tables or an experiment at the same moment crash.
        self._lock = FileLock(self.folder / "store.lock")
        with self._lock:
            self.client = MlflowClient(self.uri, self.uri)
            if database and database.exists():
                relocate(database)
        # MLflow remembers where a run's artifacts are by its id alone, which a copy of the store shares.
        getattr(tracking_utils, "_artifact_repos_cache", {}).clear()
        if self.uri.startswith("http"):
            self._require_access()

    def _require_access(self) -> None:
        try:
            self.client.search_experiments(max_results=1)
        except MlflowException as error:
            if error.error_code not in ("UNAUTHENTICATED", "CUSTOMER_UNAUTHORIZED", "PERMISSION_DENIED"):
                raise
            raise InputError(
                f"the tracking server at {without_password(self.uri)} refused access ({error.get_http_status_code()}); "
                "set MLFLOW_TRACKING_USERNAME and MLFLOW_TRACKING_PASSWORD, or MLFLOW_TRACKING_TOKEN"
            ) from None

    @classmethod
    def of(cls, config: Mapping[str, Any]) -> "Store":
        return cls(config["tracking"]["uri"], Path(config["paths"]["mlruns"]))

    def experiment_id(self, name: str) -> str:
        with self._lock:
            experiment = self.client.get_experiment_by_name(name)
            if experiment and experiment.lifecycle_stage != "active":
                # A deleted experiment keeps its name from use, and only a live one can be renamed.
                self.client.restore_experiment(experiment.experiment_id)
                self.client.rename_experiment(experiment.experiment_id, f"{name} (deleted, {experiment.experiment_id})")
                self.client.delete_experiment(experiment.experiment_id)
                experiment = None
            experiment = experiment or self._new_experiment(name)
            self.refresh_view(experiment)
            return experiment.experiment_id

    def refresh_view(self, experiment: Experiment) -> None:
        if experiment.tags.get(VIEW_TAG) != VIEW_STATE:
            self.client.set_experiment_tag(experiment.experiment_id, VIEW_TAG, VIEW_STATE)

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

    def find(self, run_id: str, *, deleted: bool = False) -> "Run | None":
        try:
            active = self.client.get_run(run_id).info.lifecycle_stage == "active"
        except MlflowException as error:
            if is_missing(error):
                return None
            raise
        return Run(self.client, run_id) if active or deleted else None

    def download(self, run_id: str, artifact: str, folder: Path, *, deleted: bool = False) -> Path:
        if not self.find(run_id, deleted=deleted):
            state = (
                "was deleted; restore it in the UI of"
                if self.find(run_id, deleted=True)
                else "is no path, and no run in"
            )
            raise InputError(f"{run_id!r} {state} the MLflow store {without_password(self.uri)}")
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
        model_id: str | None = None,
        data: Dataset | None = None,
    ) -> None:
        """In one batch, since every call costs milliseconds. Metrics may be tied to a model and a data set."""
        now, (name, digest) = int(time.time() * 1000), (data.name, data.digest) if data else (None, None)
        self.client.log_batch(
            self.id,
            [Metric(key, value, now, step, model_id, name, digest) for key, value in (metrics or {}).items()],
            [Param(key, without_password(str(value))[:6000]) for key, value in (params or {}).items()],
            [RunTag(key, without_password(str(value))[:5000]) for key, value in (tags or {}).items()],
        )

    def attach(self, path: Path) -> None:
        self.client.log_artifact(self.id, str(path))

    def log_data(self, context: str, name: str, digest: str, settings: Mapping[str, Any]) -> Dataset:
        """The data is generated, so its source is the settings that give it."""
        text = json.dumps(settings)
        data = Dataset(f"{name} {context}", digest, "code", json.dumps({"tags": {"settings": text}}), profile=text)
        self.client.log_inputs(self.id, [DatasetInput(data, [InputTag("mlflow.data.context", context)])])
        return data

    def children(self, name: str | None = None, *conditions: str, deleted: bool = False) -> list[str]:
        experiment, found, token = self.client.get_run(self.id).info.experiment_id, list[str](), None
        query = " and ".join(
            [f"tags.`{PARENT_TAG}` = '{self.id}'", *[f"run_name = '{name}'"] * bool(name), *conditions]
        )
        view = ViewType.ALL if deleted else ViewType.ACTIVE_ONLY
        while True:
            page = self.client.search_runs([experiment], query, view, PAGE_RUNS, page_token=token)
            found += [child.info.run_id for child in page]
            if not (token := page.token):
                return found

    def adopt(self, children: list[str]) -> None:
        for child in children:
            self.client.set_tag(child, PARENT_TAG, self.id)

    def close_children(self, name: str | None = None) -> None:
        """Marks the children, or the one of this name, that a killed worker left running."""
        for child in self.children(name, "status = 'RUNNING'"):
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
            with suppress(Exception):  # the store may be what failed, and the first error says more
                self.log(tags={"error": error})
                self.client.set_terminated(self.id, "FAILED")
            raise
        self.client.set_terminated(self.id, "FINISHED")
