"""The MLflow store and the runs in it."""

import json
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Dataset, DatasetInput, Experiment, InputTag, Metric, Param, RunTag, ViewType
from mlflow.exceptions import MlflowException
from mlflow.utils.validation import MAX_DATASET_NAME_SIZE, MAX_DATASET_SOURCE_SIZE

from pointmass._runtime.interrupts import interruptible, uninterrupted
from pointmass._storage.passwords import without_password
from pointmass._storage.tracking.reader import StoreReader
from pointmass.training.processes import is_requeue, is_running, this_process
from pointmass.training.tracking.headlines import headlines
from pointmass.training.tracking.limits import LONGEST_NAME, as_key, as_run_name, shortened
from pointmass.training.tracking.saved_view import STUDY_VIEW_TAG, VIEW_TAG, study_view, training_view

PARENT_TAG, PROCESS_TAG = "mlflow.parentRunId", "process"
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
                retired = shortened(f"{name} (deleted, {experiment.experiment_id})", LONGEST_NAME)
                self.client.rename_experiment(experiment.experiment_id, retired)
                self.client.delete_experiment(experiment.experiment_id)
                experiment = None
            experiment = experiment or self._new_experiment(name)
            self.refresh_view(experiment)
            return experiment.experiment_id

    def refresh_view(self, experiment: Experiment) -> None:
        views = {VIEW_TAG: training_view(experiment.tags)}
        if STUDY_VIEW_TAG in experiment.tags:
            views[STUDY_VIEW_TAG] = study_view()
        for tag, state in views.items():
            if experiment.tags.get(tag) != state:
                self.client.set_experiment_tag(experiment.experiment_id, tag, state)

    def _new_experiment(self, name: str) -> Experiment:
        artifacts = None if self.uri.startswith("http") else (self.folder / "artifacts").as_uri()
        try:
            return self.client.get_experiment(self.client.create_experiment(name, artifacts))
        except MlflowException:  # another machine was first
            if experiment := self.client.get_experiment_by_name(name):
                return experiment
            raise

    def new_run(self, experiment: str, name: str, parent: str | None = None, command: str = "train") -> "Run":
        tags = {PROCESS_TAG: json.dumps(this_process())} | ({PARENT_TAG: parent} if parent else {})
        tags |= {"mlflow.source.name": f"pointmass {command}", "mlflow.source.type": "LOCAL"}
        created = self.client.create_run(self.experiment_id(str(experiment)), tags=tags, run_name=as_run_name(name))
        return Run(self.client, created.info.run_id)

    def find(self, run_id: str, *, deleted: bool = False) -> "Run | None":
        return Run(self.client, run_id) if self.has_run(run_id, deleted=deleted) else None


class Run:
    def __init__(self, client: MlflowClient, run_id: str) -> None:
        self.client = client
        self.id = run_id
        # What `active` ends it with, if no error comes.
        self.final_status = "FINISHED"

    @property
    def experiment_id(self) -> str:
        return self.client.get_run(self.id).info.experiment_id

    @property
    def tags(self) -> dict[str, str]:
        return self.client.get_run(self.id).data.tags

    @property
    def params(self) -> dict[str, str]:
        return self.client.get_run(self.id).data.params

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
        batch = (
            [Metric(as_key(key), value, now, step, model_id, name, digest) for key, value in (metrics or {}).items()],
            [Param(as_key(key), without_password(str(value))[:6000]) for key, value in (params or {}).items()],
            [RunTag(as_key(key), without_password(str(value))[:5000]) for key, value in (tags or {}).items()],
        )
        with uninterrupted():  # a transaction that is cut off can keep the store locked
            self.client.log_batch(self.id, *batch)

    def log_results(self, metrics: dict[str, float], **options: Any) -> None:
        """Final figures, with a copy of the main ones that the run's page shows first. `options` are those of `log`."""
        self.log(headlines(metrics))
        self.log(metrics, **options)

    def attach(self, path: Path, folder: str | None = None) -> None:
        self.client.log_artifact(self.id, str(path), folder)

    def log_data(self, context: str, name: str, digest: str, settings: Mapping[str, Any]) -> Dataset:
        """The data is generated, so its source is the settings that give it."""
        text = json.dumps(settings)
        source = json.dumps({"tags": {"settings": text}})
        if len(source) > MAX_DATASET_SOURCE_SIZE:
            source = json.dumps({"tags": {"settings": "in the profile"}})
        data = Dataset(shortened(f"{name} {context}", MAX_DATASET_NAME_SIZE), digest, "code", source, profile=text)
        inputs = [DatasetInput(data, [InputTag("mlflow.data.context", context)])]
        try:
            self.client.log_inputs(self.id, inputs)
        except MlflowException:  # another job added the same data set at this moment, so now it is there
            self.client.log_inputs(self.id, inputs)
        return data

    def children(self, name: str | None = None, *conditions: str, deleted: bool = False) -> list[str]:
        query = [f"tags.`{PARENT_TAG}` = '{self.id}'", *[f"run_name = '{name}'"] * bool(name), *conditions]
        found = _search(self.client, self.experiment_id, " and ".join(query), deleted=deleted)
        return [child.info.run_id for child in found]

    def adopt(self, children: list[str]) -> None:
        for child in children:
            self.client.set_tag(child, PARENT_TAG, self.id)

    def close_children(self, name: str | None = None) -> None:
        """Marks the children, or the one of this name, that a killed worker left running."""
        for child in self.children(name, "status = 'RUNNING'"):
            Run(self.client, child).close_children()
            self.client.set_terminated(child, "KILLED")


def _search(client: MlflowClient, experiment_id: str, query: str, *, deleted: bool = False) -> list[Any]:
    view, found, token = ViewType.ALL if deleted else ViewType.ACTIVE_ONLY, list[Any](), None
    while True:
        page = client.search_runs([experiment_id], query, view, PAGE_RUNS, page_token=token)
        found += page
        if not (token := page.token):
            return found


def close_abandoned(client: MlflowClient, experiment_id: str) -> None:
    """Marks the runs whose process on this host died without a word, as by SIGKILL."""
    for run in _search(client, experiment_id, "status = 'RUNNING'"):
        if PROCESS_TAG in run.data.tags and is_running(json.loads(run.data.tags[PROCESS_TAG])) is False:
            with suppress(MlflowException):  # on a server, it may be another user's
                client.set_terminated(run.info.run_id, "KILLED")


@contextmanager
def active(open_run: Callable[[], Run]) -> Iterator[Run]:
    """The run, RUNNING inside the block; then FINISHED, FAILED on any error, or KILLED on a signal.

    It is opened here, so that no signal can come between its creation and this promise.
    """
    run = None
    with interruptible():
        try:
            with interruptible():
                with uninterrupted():
                    run = open_run()
                    run.log(tags={PROCESS_TAG: json.dumps(this_process())})
                    run.client.update_run(run.id, status="RUNNING")
                    for earlier in {"error", "pruned", "outcome"} & set(run.tags):
                        run.client.delete_tag(run.id, earlier)
                close_abandoned(run.client, run.experiment_id)
                yield run
            with uninterrupted():
                run.client.set_terminated(run.id, run.final_status)
                run = None
        except BaseException as error:
            with uninterrupted(), suppress(Exception):  # the store may be what failed, and the first error says more
                if run:
                    _close_early(run, error)
            raise


def _close_early(run: Run, error: BaseException) -> None:
    if isinstance(error, Exception | SystemExit) and not is_requeue(error):
        run.client.set_terminated(run.id, "FAILED")
        run.log(tags={"error": error, "outcome": "failed"})
        close_abandoned(run.client, run.experiment_id)
    else:
        run.client.set_terminated(run.id, "KILLED")
        run.close_children()
