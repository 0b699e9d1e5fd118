"""The numbers of a system file: quoted ones, named ones, and those that `fit` is free to choose."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from pointmass.errors import InputError, require_number, unknown_name
from pointmass.files.sections import NUMBER, Section

CONSTANTS = {"pi": math.pi, "-pi": -math.pi, "2pi": 2 * math.pi, "inf": math.inf, "-inf": -math.inf}
# What stands under these keys is a name, even if it looks like a number.
NAME_KEYS: tuple[str, ...] = (
    "state",
    "columns",
    "column",
    "inputs",
    "time",
    "file",
    "rule",
    "unit",
    "model",
    "distribution",
    "name",
)
NAME_KEYS += ("names", "variable")


class Free(NamedTuple):
    start: float
    bounds: Any


def _rebuilt(content: Any, leaf: Callable[[Any, str], Any], place: str = "") -> Any:
    """`content`, with `leaf` applied to each value and each mark of a free number."""
    if isinstance(content, list):
        return [_rebuilt(entry, leaf, f"{place}[{index}]") for index, entry in enumerate(content)]
    if not isinstance(content, dict) or (
        place not in ("", "parameters", "switching") and "start" in map(str.lower, map(str, content))
    ):
        return leaf(content, place)
    return {
        key: value
        if str(key).lower() in NAME_KEYS and place != "parameters"
        else _rebuilt(value, leaf, f"{place}.{key if place == 'parameters' else str(key).lower()}".lstrip("."))
        for key, value in content.items()
    }


def _number(value: Any, place: str = "") -> Any:
    if isinstance(value, str) and NUMBER.match(text := value.strip().replace("−", "-")):
        return int(text) if re.fullmatch(r"[-+]?\d+", text) else float(text)
    return CONSTANTS.get(value, value) if isinstance(value, str) else value


class Parameters:
    def __init__(self, content: Any) -> None:
        self.content, self.free, self._names = content, dict[str, Free](), dict[str, str]()
        _rebuilt(content, self._note)

    def _note(self, value: Any, place: str) -> None:
        if not isinstance(value, dict):
            return
        mark = Section(place, value, ("start", "bounds", "name"))
        name = self._names[place] = str(mark.get("name", place.removeprefix("parameters.")))
        free = Free(_number(mark["start"]), _rebuilt(mark.get("bounds"), _number))
        require_number(f"{place}.start", free.start)
        if self.free.setdefault(name, free) != free:
            raise InputError(f"the parameter {name} is marked twice, with different starts or bounds")

    def starts(self, changes: Iterable[str] = ()) -> dict[str, float]:
        """Of the free numbers, with `changes` such as "rho=0.9"."""
        found = {name: free.start for name, free in self.free.items()}
        for change in changes:
            name, equals, value = change.rpartition("=")
            if not equals:
                raise InputError(f"a start is given as NAME=VALUE, not {change!r}")
            if name not in found:
                raise unknown_name("free number", name, found)
            found[name] = _number(value)
            require_number(f"the start of {name}", found[name])
        return found

    def fixed(self, values: Mapping[str, float]) -> Any:
        """The content with these values, or else the starts, in place of the marks."""
        chosen = {name: values.get(name, free.start) for name, free in self.free.items()}
        fixed = _rebuilt(
            self.content, lambda value, place: chosen[self._names[place]] if place in self._names else value
        )
        # A name that a mark gave may be in use elsewhere.
        if given := {name: chosen[name] for place, name in self._names.items() if not place.endswith(name)}:
            key = next((key for key in fixed if str(key).lower() == "parameters"), "parameters")
            fixed[key] = (fixed.get(key) or {}) | given
        return fixed

    def filled(self, values: Mapping[str, float]) -> tuple[Any, dict[str, Any]]:
        """The content with plain numbers only, and the named ones."""
        content = _rebuilt(self.fixed(values), _number)
        named = next((value for key, value in content.items() if str(key).lower() == "parameters"), None) or {}
        if not isinstance(named, dict):
            raise InputError("parameters must be a section of names, each with a number or {start: , bounds: }")
        return _rebuilt(content, lambda value, _: named.get(value, value) if isinstance(value, str) else value), named
