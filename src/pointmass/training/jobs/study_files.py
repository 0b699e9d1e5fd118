"""The user's files that a study reads without its config naming them as code."""

import os
import tempfile
from contextlib import suppress
from pathlib import Path

from pointmass.errors import InputError
from pointmass.evaluation.studies.estimators import names_a_model
from pointmass.files.learned_system import learned_file
from pointmass.files.sections import read_yaml
from pointmass.learned.loading import is_model_uri
from pointmass.learned.model import Model
from pointmass.rules import RULES
from pointmass.training.configs import Config, job_config_folders
from pointmass.training.own_files import own_files, texts
from pointmass.training.own_parts import import_rule, texts_in
from pointmass.training.tracking.store import Store


def study_files(config: Config) -> set[Path]:
    """What cannot be read is left out, since the job will say what is wrong with it."""
    files = set[Path]()
    with suppress(InputError, OSError):
        if isinstance(system := config["system"].get("file"), str):
            files |= _system_files(Path(system))
    with suppress(InputError, OSError):
        if isinstance(rule := config["estimator"].get("rule"), str):
            files |= _rule_files(rule, config)
    return files


def _system_files(system: Path) -> set[Path]:
    if learned := learned_file(system):
        return {learned.resolve()} if learned.is_file() else set()
    content = read_yaml(system)
    named = {system.parent / text for _, text in texts(content)}
    return {file.resolve() for file in (system, *named) if os.path.isfile(file)} | own_files(content, system.parent)  # noqa: PTH113


def _rule_files(rule: str, config: Config) -> set[Path]:
    if rule == "auto":
        return set()
    if is_model_uri(rule):
        with tempfile.TemporaryDirectory() as scratch:
            return _part_files(Model.load(Store.of(config).download_model(rule, Path(scratch))))
    if names_a_model(rule):
        file = Path(rule, "model.npz") if Path(rule).is_dir() else Path(rule)
        return {file.resolve()} | _part_files(Model.load(file))
    import_rule(rule, job_config_folders())
    return own_files({"_target_": RULES.classes[rule].__module__}) if rule in RULES.names() else set()


def _part_files(model: Model) -> set[Path]:
    """Of the rules and features that a selection model runs. Only those that the user's configs name are imported."""
    trained = model.provenance.get("config", {})
    named = {text for _, text in texts([trained.get("rules"), trained.get("features")])}
    return own_files([{"_target_": target} for target in sorted(named & texts_in(job_config_folders()))])
