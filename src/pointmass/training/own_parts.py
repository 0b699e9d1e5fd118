"""Importing the user's own parts. The user's configs say what may be imported, never a saved model."""

import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from pointmass._runtime.registry import Registry
from pointmass.errors import InputError
from pointmass.learned.features import FEATURES
from pointmass.learned.model import Model
from pointmass.problems.base import PROBLEMS
from pointmass.rules import RULES
from pointmass.training.own_code import import_target
from pointmass.training.own_files import texts


def texts_in(folders: Sequence[Path]) -> set[str]:
    """Every text that the config files in these folders hold as a value."""
    return {text for _, text in _entries_in(folders)}


def _entries_in(folders: Sequence[Path]) -> list[tuple[Any, str]]:
    found = list[tuple[Any, str]]()
    for file in (file for folder in folders for file in sorted(folder.rglob("*.yaml"))):
        with suppress(OSError, ValueError, yaml.YAMLError):  # a broken file matters only to those who choose it
            found += texts(yaml.safe_load(file.read_text(encoding="utf-8")))
    return found


def import_rule(name: str, folders: Sequence[Path]) -> None:
    """Imports the classes of the `rules` configs in these folders, until one of them has this name."""
    failures = []
    for key, target in _entries_in([folder / "rules" for folder in folders]):
        if key == "_target_" and name not in RULES.names():
            try:
                import_target("rules", target)
            except InputError as error:  # it matters only if it may be the rule that is wanted
                failures.append(error)
    if failures and name not in RULES.names():
        raise InputError(f"unknown rule {name!r}; {failures[0]}")


def import_parts(model: Model, declared: set[str], *, with_problem: bool, can_import: bool = True) -> None:
    """Imports the classes that a selection model was trained with, where they are among the `declared`.

    `can_import` says whether the command has the option --import.
    """
    settings, config = model.settings, model.provenance.get("config", {})
    parts: list[tuple[str, Registry[Any], Mapping[str, Any], Mapping[str, Any]]] = [
        (f"rules.{label}", RULES, described, config.get("rules", {}).get(label, {}))
        for label, described in settings["rules"].items()
    ]
    parts.append(("features", FEATURES, settings["features"], config.get("features", {})))
    if with_problem:
        parts.append(("problem", PROBLEMS, settings["problem"], config.get("problem", {})))
    for key, registry, described, section in parts:
        target = str(section.get("_target_", "pointmass."))
        if target.startswith("pointmass."):
            continue
        registry.names()  # the built-in ones first, since the user's may take the name of one
        if target in declared:
            import_target(key, target)
        module, known = target.rpartition(".")[0], registry.classes.get(described["name"])
        if module not in sys.modules and (not known or known.__module__.startswith("pointmass.")):
            option = f"--import {module} or " if can_import else ""
            raise InputError(
                f"the model's {key} is {target}, which no config in ./conf names; "
                f"to run that code, add {option}--config-dir FOLDER"
            )
