"""Recognising a study of format 1, whose hash covers the source of PyTorch's optimiser and so changes with it."""

import tempfile
from pathlib import Path

import optuna
from optuna.trial import FrozenTrial

from pointmass.errors import InputError
from pointmass.training.configs import Config, digest, flatten, recipe
from pointmass.training.jobs.run_folder import CONFIG, RECORD, RunFolder
from pointmass.training.own_code import source_files
from pointmass.training.search.space import Space
from pointmass.training.search.studies import deciding_settings
from pointmass.training.search.trials import run_of
from pointmass.training.tracking.store import Store

# The code that these sections name makes the data, so the data's hash shows whether it has changed.
DATA_SECTIONS = ("problem", "rules", "features", "families")


def continues(study: optuna.Study, config: Config, space: Space, store: Store) -> bool:
    """Whether the study was begun with the present settings: by its hash, or else by what a trial recorded."""
    if study.user_attrs.get("identity") == digest(deciding_settings(config), imports=False):
        return True
    for trial in study.trials:
        if "overrides" in trial.user_attrs and (recorded := _recorded(trial, study, store)):
            then, data_hash = recorded
            try:
                now = space.settings(trial.user_attrs["overrides"]) | {"search": config["search"]}
            except InputError:
                return False
            return deciding_settings(then) == deciding_settings(now) and _same_code(now, trial, data_hash)
    return False


def _recorded(trial: FrozenTrial, study: optuna.Study, store: Store) -> tuple[Config, str] | None:
    """The trial's config and data hash, from MLflow or else from its folder."""
    run_id = run_of(trial, study, store)
    with tempfile.TemporaryDirectory() as scratch:
        folder = RunFolder(Path(scratch))
        try:
            for artifact in (CONFIG, RECORD):
                store.download(run_id or "0" * 32, artifact, folder.path, deleted=True)
        except InputError:
            folder = RunFolder(Path(trial.user_attrs["folder"]))
            # After a clash, the folder is another study's.
            if (
                not folder.started
                or "metrics" not in trial.user_attrs
                or folder.metrics() != trial.user_attrs["metrics"]
            ):
                return None
        return folder.config(), folder.record()["data_hash"]


def _same_code(config: Config, trial: FrozenTrial, data_hash: str) -> bool:
    """Whether the user's own code is as it was. A copy of a project has new file dates, but gives the same data."""
    assert trial.datetime_start
    touched = {
        key.partition(".")[0]
        for key, value in flatten(recipe(config))
        for file in source_files([(key, value)], libraries=False)
        if file.stat().st_mtime > trial.datetime_start.timestamp()
    }
    if not touched or not touched <= set(DATA_SECTIONS):
        return not touched
    from pointmass.training.jobs.job import make_task

    data = make_task(config).data
    data.prepare_data()
    return data.hash == data_hash
