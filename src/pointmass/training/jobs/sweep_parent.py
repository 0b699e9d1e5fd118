"""The one MLflow parent run of a sweep's folder, however often the sweep is started."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pointmass._storage.archive import require_version
from pointmass._storage.atomic import write_json
from pointmass.errors import InputError
from pointmass.training.jobs.run_folder import RunFolder
from pointmass.training.tracking.limits import as_run_name
from pointmass.training.tracking.store import PARENT_TAG, Run, Store

SWEEP_RECORD, SWEEP_VERSION = "sweep.json", 1


def sweep_parent(
    store: Store,
    experiment: str,
    title: str,
    facts: Mapping[str, Any],
    folder: Path,
    job_folders: Sequence[Path],
    command: str,
) -> Run:
    """The earlier parent, or a new one. Either takes over the jobs that have run."""
    experiment_id = store.experiment_id(str(experiment))

    def find(run_id: str | None) -> Run | None:
        run = store.find(run_id) if run_id else None
        return run if run and run.experiment_id == experiment_id else None

    started = [RunFolder(path) for path in job_folders if RunFolder(path).started]
    jobs = [run for job in started if (run := find(job.record()["run_id"]))]
    # A folder from before there was a record knows its parent only through its jobs.
    candidates = [_recorded_parent(folder), *(job.tags.get(PARENT_TAG) for job in jobs)]
    parent = next(filter(None, map(find, candidates)), None)
    if parent:
        store.client.update_run(parent.id, name=as_run_name(title))
    else:
        parent = store.new_run(experiment, title, command=f"{command} -m")
        parent.log(params=facts)
    # Parameters cannot change, so the tags tell of a sweep that has grown since.
    parent.log(tags={**facts, "folder": folder})
    parent.adopt([job.id for job in jobs])
    write_json(folder / SWEEP_RECORD, {"format_version": SWEEP_VERSION, "run_id": parent.id})
    return parent


def _recorded_parent(folder: Path) -> str | None:
    file = folder / SWEEP_RECORD
    if not file.exists():
        return None
    try:
        record = dict(json.loads(file.read_text(encoding="utf-8")))
    except (ValueError, TypeError) as error:
        raise InputError(f"{file} is damaged ({error}); delete it to go on") from None
    require_version(str(file), record.get("format_version"), SWEEP_VERSION)
    return record.get("run_id")
