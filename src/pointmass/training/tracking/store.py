"""The MLflow store and the runs in it."""

import json
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Dataset, DatasetInput, Experiment, InputTag, Metric, Param, RunTag, ViewType
from mlflow.exceptions import MlflowException

from pointmass._runtime.interrupts import Interrupted, interruptible
from pointmass._storage.passwords import without_password
from pointmass._storage.tracking.reader import StoreReader
from pointmass.training.tracking.saved_view import VIEW_STATE, VIEW_TAG

PARENT_TAG = "mlflow.parentRunId"
PAGE_RUNS = 1000


class Store(StoreReader):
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
        return Run(self.client, run_id) if self.has_run(run_id, deleted=deleted) else None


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
