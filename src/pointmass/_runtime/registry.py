"""Parts that are chosen by name and stored as plain data: rules and feature sets."""

import dataclasses
import importlib
import pkgutil
from typing import Any, Generic, TypeVar

from pointmass.errors import InputError, unknown_name

Part = TypeVar("Part")
# A class that inherits its name would be taken for its parent, so its description has this key too.
SUBCLASS = "_subclass_"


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
        found = self.classes[name]
        if wanted := options.pop(SUBCLASS, None):
            heirs = {_full_name(heir): heir for heir in _heirs(found)}
            if wanted not in heirs:
                raise InputError(f"unknown {self.kind} {wanted!r}; if it is yours, import its module first")
            found = heirs[wanted]
        return found(**options)


def _heirs(parent: type) -> list[type]:
    children: list[type] = parent.__subclasses__()
    return [heir for child in children for heir in (child, *_heirs(child))]


def _full_name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def describe(part: Any) -> dict[str, Any]:
    """The arguments from which `Registry.build` makes this part again."""
    described = {"name": part.name}
    if dataclasses.is_dataclass(part):
        values = dataclasses.asdict(part)  # type: ignore[arg-type]
        described |= {field.name: values[field.name] for field in dataclasses.fields(part) if field.init}
    if "name" not in vars(type(part)):
        described[SUBCLASS] = _full_name(type(part))
    return described
