"""`pointmass ui`."""

import argparse
import os
import socket
import sys
from collections.abc import Sequence

from pointmass.cli.runs import add_store_options, open_store
from pointmass.errors import InputError

HOST = "127.0.0.1"


def main(arguments: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(
        "pointmass ui", description=f"Serve the MLflow UI for this project's store on {HOST}."
    )
    parser.add_argument("--port", type=int, default=5000, help="default: 5000")
    add_store_options(parser)
    options = parser.parse_args(arguments)

    from pointmass.training.tracking.saved_view import STUDY_VIEW, STUDY_VIEW_TAG, VIEW_TAG, comparison_link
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
        number, studies = experiment.experiment_id, STUDY_VIEW_TAG in experiment.tags
        if studies:
            print(f"{experiment.name}: {comparison_link(base, number, STUDY_VIEW)}", flush=True)
        if not studies or store.client.search_runs([number], "params.task != 'study'", max_results=1):
            print(f"{experiment.name}: {comparison_link(base, number)}", flush=True)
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
