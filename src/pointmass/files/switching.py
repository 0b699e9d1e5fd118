"""The sections `regimes` and `switching` of a system file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pointmass.errors import InputError
from pointmass.files.by_column import NO_TABLES, Tables
from pointmass.files.parts import SECTIONS, Parts
from pointmass.files.sections import Section
from pointmass.regimes import Regimes

BY_REGIME = ("prior", "dynamics", "measurement")
SWITCHING = ("transition", "odds", "start", "per_state")


class SwitchingParts(Parts):
    """A regime's section takes any key that it lacks from the file's own section of that name."""

    def __init__(self, top: Section, named: Mapping[str, Any], folder: Path, tables: Tables = NO_TABLES) -> None:
        if not (isinstance(top["regimes"], list) and top["regimes"]):
            raise InputError(
                "regimes must be a list, with an entry such as {name: calm, dynamics: {noise: 1}} for each"
            )
        self.entries = [
            Section(f"regimes[{row}]", entry, ("name", *BY_REGIME)) for row, entry in enumerate(top["regimes"])
        ]
        self.each = []
        for entry in self.entries:
            with entry.blamed():
                self.each.append(Parts(_merged(top, entry), named, folder, tables))
        super().__init__(self.each[0].top, named, folder, tables)
        for name in BY_REGIME:
            self._require_alike(name)

    def _require_alike(self, name: str) -> None:
        sections = [parts.sections.get(name) for parts in self.each]
        if any(sections) and None in sections:
            raise InputError(
                f"regimes[{sections.index(None)}] has no {name}; give it one, or give the file one for all"
            )
        for key in ("inputs", "columns"):
            if any(section and section.get(key) != self.sections[name].get(key) for section in sections):
                raise InputError(f"{name}.{key} must be the same in all regimes")

    def all_sections(self, name: str) -> list[Section]:
        return [section for parts in self.each for section in parts.all_sections(name)]

    def build(self, name: str) -> Any:
        if name != "dynamics" and not any(name in entry for entry in self.entries):
            return super().build(name)
        built = []
        for entry, parts in zip(self.entries, self.each, strict=True):
            with entry.blamed():
                built.append(parts.build(name))
        return self._regimes(built) if name == "dynamics" else built

    def _regimes(self, dynamics: list[Any]) -> Regimes:
        section = Section("switching", self.top["switching"], SWITCHING)
        with section.blamed():
            transition = self._value(section, "transition") if "transition" in section else None
            names = [entry.get("name", row) for row, entry in enumerate(self.entries)]
            return Regimes(dynamics, transition, section.get("start"), names, odds=section.get("odds"))


def _merged(top: Section, entry: Section) -> Section:
    own = {
        name: Section(name, top.get(name, {}), SECTIONS[name]) | Section(name, entry[name], SECTIONS[name])
        for name in BY_REGIME
        if name in entry
    }
    return Section(top.name, top | own, [*top, *own])
