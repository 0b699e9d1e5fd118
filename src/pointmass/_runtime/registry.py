"""Parts that are chosen by name and stored as plain data: rules and feature sets."""

import dataclasses
import importlib
import pkgutil
from typing import Any, Generic, TypeVar

from pointmass.errors import InputError, unknown_name

Part = TypeVar("Part")


class Registry(Generic[Part]):
    """The classes in one package's files, and any that a user's imported module defines."""

    def __init__(self, kind: str, package: str) -> None:
        self.kind, self.package = kind, package
        self.classes: dict[str, type[Part]] = {}

    def names(self) -> list[str]:
        for module in pkgutil.iter_modules(importlib.import_module(self.package).__path__):
            importlib.import_module(f"{self.package}.{module.name}")
        return sorted(self.classes)

    def build(self, name: str, **options: Any) -> Part:
        """Looks a name up among imported classes only: a saved model never chooses what gets imported."""
        if name not in self.classes and name not in self.names():
            raise InputError(f"{unknown_name(self.kind, name, self.classes)}; if it is yours, import its module first")
        return self.classes[name](**options)


def describe(part: Any) -> dict[str, Any]:
    """The arguments from which `Registry.build` makes this part again."""
    return {"name": part.name, **(dataclasses.asdict(part) if dataclasses.is_dataclass(part) else {})}  # type: ignore[arg-type]
