"""`pointmass resume`."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from pointmass.cli.runs import add_store_options, open_store, require_run_id
from pointmass.errors import InputError


def main(arguments: Sequence[str]) -> None:
    description = (
        "Go on with an interrupted job, in the same folder and MLflow run. It ends as an uninterrupted one would."
    )
    parser = argparse.ArgumentParser("pointmass resume", description=description)
    parser.add_argument("run", help="the run's folder or MLflow id")
    add_store_options(parser)
    options = parser.parse_args(arguments)

    from pointmass.training.jobs.run_folder import RunFolder
    from pointmass.training.tracking.places import rehomed

    path = Path(options.run)
    if not path.exists():
        require_run_id(options.run)
        run = open_store(options).find(options.run)
        if not run or not (folder := run.client.get_run(run.id).data.tags.get("folder")):
            raise InputError(f"the MLflow store has no training run {options.run}")
        path = Path(folder)
    config = rehomed(RunFolder(path).config(), path.resolve(), RunFolder(path).record()["run_id"], options.store)
    config["tracking"]["uri"] = options.tracking_uri or config["tracking"]["uri"]
    from pointmass.training.jobs.job import Job

    Job(config, path.resolve()).run()
