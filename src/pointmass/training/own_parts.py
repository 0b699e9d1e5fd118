"""Importing the user's own parts of a saved model. The user's configs say what may be imported, never the model."""

import sys
from collections.abc import Iterator, Mapping, Sequence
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


def texts_in(folders: Sequence[Path]) -> set[str]:
    """Every text that the config files in these folders hold as a value."""
    found = set[str]()
    for file in (file for folder in folders for file in folder.rglob("*.yaml")):
        with suppress(OSError, ValueError, yaml.YAMLError):  # a broken file matters only to those who choose it
            found.update(_texts(yaml.safe_load(file.read_text(encoding="utf-8"))))
    return found


def _texts(content: Any) -> Iterator[str]:
    if isinstance(content, str):
        yield content
    elif isinstance(content, dict | list):
        for value in content.values() if isinstance(content, dict) else content:
            yield from _texts(value)


def import_parts(model: Model, declared: set[str], *, with_problem: bool) -> None:
    """Imports the classes that a selection model was trained with, where they are among the `declared`."""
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
            raise InputError(
                f"the model's {key} is {target}, which no config in ./conf names; "
                f"to run that code, add --import {module} or --config-dir FOLDER"
            )
