"""The YAML of a search space, checked and put in the order in which a trial decides it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from hydra.errors import HydraException

from pointmass.errors import InputError, require_integer, require_number
from pointmass.training.configs import same
from pointmass.training.search.spelling import literal, parse, spell

SHAPES = "{choices: [...]}, {low: , high: , log: , step: } or {length: , each: }, with or without when: {key: value}"
SHAPE_KEYS = ("choices", "low", "high", "log", "step", "length", "each", "when")
# The search itself decides these for its trials.
RESERVED = (
    "hydra",
    "search",
    "paths.mlruns",
    "test.enabled",
    "tracking.uri",
    "tracking.experiment",
    "tracking.register",
    "tracking.alias",
)


@dataclass(frozen=True)
class Entry:
    name: str
    """As written, with the + of a key that the config lacks. The study knows it by this."""
    shape: Mapping[str, Any]
    when: Mapping[str, list[Any]]
    is_group: bool

    @property
    def key(self) -> str:
        return self.name.lstrip("+")

    @property
    def choices(self) -> list[Any]:
        return self.shape.get("choices", [])

    @property
    def reshapes(self) -> bool:
        """Whether its choice can decide which keys the config has."""
        return self.is_group or any(isinstance(choice, dict) for choice in self.choices)

    def holds(self, key: str) -> bool:
        return key.startswith(f"{self.key}.")


def read_entries(space: Any, is_group: Callable[[str], bool]) -> list[Entry]:
    """Groups come first, and every entry after those that it depends on. An entry that is null is left out."""
    if not isinstance(space, Mapping):
        raise InputError(f"search.space must map keys to {SHAPES}, not {space!r}")
    entries = [_entry(name, shape, is_group) for name, shape in _unnested(space).items() if shape is not None]
    ordered: list[Entry] = []

    def place(entry: Entry, waiting: list[Entry]) -> None:
        if entry in waiting:
            raise InputError(f"search.space.{entry.name} depends on itself through when:")
        if entry not in ordered:
            for other in entries:
                if other is entry and entry.key.endswith("._target_"):
                    continue  # a choice of classes may depend on the class that the config names
                if other.holds(entry.key) or any(other.key == key or other.holds(key) for key in entry.when):
                    place(other, [*waiting, entry])
            ordered.append(entry)

    for entry in sorted(entries, key=lambda entry: not entry.is_group):
        place(entry, [])
    return ordered


def _unnested(space: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """`net: {widths: …}` is another way to write `net.widths: …`. It wins, since the command line has no other."""
    direct, nested = dict[str, Any](), dict[str, Any]()
    for name, shape in space.items():
        parts = shape if isinstance(shape, Mapping) else {}
        inner = {key: part for key, part in parts.items() if key not in SHAPE_KEYS and isinstance(part, dict | None)}
        if not inner:
            direct[f"{prefix}{name}"] = shape
        elif own := {key: part for key, part in parts.items() if key not in inner}:
            direct[f"{prefix}{name}"] = own
        nested |= _unnested(inner, f"{prefix}{name}.")
    return direct | nested


def _entry(name: str, shape: Any, is_group: Callable[[str], bool]) -> Entry:
    key, when = name.lstrip("+"), {}
    if any(f"{key}.".startswith(f"{reserved}.") for reserved in RESERVED):
        raise InputError(f"search.space.{name}: a search cannot vary this; give it on the command line")
    if isinstance(shape, Mapping) and "when" in shape:
        shape = dict(shape)
        if not isinstance(when := shape.pop("when"), Mapping):
            raise InputError(f"search.space.{name}.when must be {{key: value}} or {{key: [values]}}, not {when!r}")
    _require_shape(f"search.space.{name}", shape)
    allowed = {str(other): values if isinstance(values, list) else [values] for other, values in when.items()}
    return Entry(name, shape, allowed, is_group(key))


def _require_shape(place: str, shape: Any) -> None:
    keys = set(shape) if isinstance(shape, Mapping) else set()
    if keys == {"choices"}:
        if not isinstance(shape["choices"], list) or not shape["choices"]:
            raise InputError(f"{place}.choices must list at least one value, not {shape['choices']!r}")
        for choice in shape["choices"]:
            _require_spelling(place, choice)
    elif keys - {"log", "step"} == {"low", "high"}:
        for end in ("low", "high"):
            require_number(f"{place}.{end}", shape[end])
    elif keys == {"length", "each"}:
        _require_shape(f"{place}.length", length := shape["length"])
        for count in length.get("choices") or (length.get("low"), length.get("high")):
            require_integer(f"{place}.length", count, 0)
        _require_shape(f"{place}.each", shape["each"])
    else:
        raise InputError(f"{place} must be {SHAPES}, not {shape!r}")


def _require_spelling(place: str, choice: Any) -> None:
    try:
        intact = same(parse(spell(choice)), literal(choice))
    except (HydraException, TypeError):
        intact = False
    if not intact:
        raise InputError(f"{place}: a Hydra override cannot carry {choice!r}; make it an option of a config group")
