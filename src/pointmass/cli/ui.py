"""`pointmass ui`."""

import argparse
import os
import socket
import sys
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from pointmass.cli.runs import add_store_options, open_store
from pointmass.errors import InputError

if TYPE_CHECKING:
    from mlflow.entities import Experiment

    from pointmass.training.tracking.store import Store

HOST = "127.0.0.1"


def main(arguments: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(
        "pointmass ui", description=f"Serve the MLflow UI for this project's store on {HOST}."
    )
    parser.add_argument("--port", type=int, default=5000, help="default: 5000")
    add_store_options(parser)
    options = parser.parse_args(arguments)

    from pointmass.training.tracking.saved_view import VIEW_TAG, comparison_link
    from pointmass.training.tracking.store import close_abandoned

    store = open_store(options, create=True)
    remote = store.uri.startswith("http")
    if not remote:
        try:
            socket.create_server((HOST, options.port)).close()
        except (OSError, OverflowError) as error:
            raise InputError(f"port {options.port} cannot be used ({error}); choose another with --port") from None
    base = store.uri if remote else f"http://{HOST}:{options.port}"
    experiments = [found for found in store.client.search_experiments() if VIEW_TAG in found.tags]
    for experiment in experiments:
        store.refresh_view(experiment)
        close_abandoned(store.client, experiment.experiment_id)
        for label, view in _views(store, experiment):
            print(f"{label}: {comparison_link(base, experiment.experiment_id, view)}", flush=True)
    if not experiments:
        print(f"The store has no runs yet. Serving it at {base}", flush=True)
    if not remote:
        server = [
            "server",
            "--backend-store-uri",
            store.uri,
            "--host",
            HOST,
            "--port",
            str(options.port),
            "--workers",
            "1",
        ]
        # Background job workers serve features that this project does not use, and cost a gigabyte.
        environment = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false", **os.environ}
        os.execve(sys.executable, [sys.executable, "-m", "mlflow", *server, "--no-serve-artifacts"], environment)


def _views(store: "Store", experiment: "Experiment") -> Iterator[tuple[str, str]]:
    """The label and the name of each saved view that has runs to show."""
    from pointmass.training.tracking.saved_view import SEARCH_VIEW, STUDY_VIEW, STUDY_VIEW_TAG, TAG_PREFIX, VIEW

    studies = STUDY_VIEW_TAG in experiment.tags
    if studies:
        yield experiment.name, STUDY_VIEW
    if not studies or store.client.search_runs([experiment.experiment_id], "params.task != 'study'", max_results=1):
        yield experiment.name, VIEW
    for view in (tag.removeprefix(TAG_PREFIX) for tag in experiment.tags if tag.startswith(TAG_PREFIX + SEARCH_VIEW)):
        if search := store.find(view.removeprefix(SEARCH_VIEW)):
            yield f"{experiment.name}, {search.tags['mlflow.runName']}", view
