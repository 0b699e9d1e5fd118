"""`pointmass resume`."""

import argparse
from collections.abc import Sequence
from contextlib import chdir
from pathlib import Path

from pointmass.cli.runs import add_store_options, open_store, require_run_id
from pointmass.errors import InputError


def main(arguments: Sequence[str]) -> None:
    description = (
        "Go on with an interrupted job, in the same folder and MLflow run. It ends as an uninterrupted one would."
    )
    parser = argparse.ArgumentParser("pointmass resume", description=description)
    parser.add_argument("run", help="the run's folder or MLflow id")
    parser.add_argument("--edited", action="store_true", help="go on although your own code has changed since")
    add_store_options(parser)
    options = parser.parse_args(arguments)

    from pointmass._storage.tracking.reader import store_uri
    from pointmass.training.jobs.run_folder import RunFolder
    from pointmass.training.tracking.places import rehomed

    path = Path(options.run)
    if not path.exists():
        require_run_id(options.run)
        run = open_store(options).find(options.run)
        if not run or not (folder := run.tags.get("folder")):
            raise InputError(f"the MLflow store has no training run {options.run}")
        path = Path(folder)
    job = RunFolder(path.resolve())
    config = rehomed(RunFolder(path).config(), job.path, job.record()["run_id"], options.store)
    if options.tracking_uri:
        config["tracking"]["uri"] = store_uri(options.tracking_uri, job.path)
    record = job.record()
    if record.get("finished"):
        print(f"This job has already finished: {job.path}")
        return
    from pointmass.training.jobs.job_log import log_failure
    from pointmass.training.jobs.kinds import job_class
    from pointmass.training.jobs.sources import sources_to_go_on

    kind = job_class(config)
    try:
        with chdir(job.code_folder()):
            kind(config, job.path, sources=sources_to_go_on(config, record), accepts_edits=options.edited).run()
    except Exception as error:
        log_failure(job.path / f"{kind.command}.log", error)
        raise
