"""The sections of a system file whose dynamics are a Markov chain."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pointmass.dynamics import SECONDS
from pointmass.errors import InputError
from pointmass.files.by_column import NO_TABLES, Tables, with_columns
from pointmass.files.distributions import load_distribution
from pointmass.files.parts import SECTIONS, Parts
from pointmass.files.sections import Section
from pointmass.files.stored import Variable
from pointmass.files.variables import read_variables
from pointmass.likelihoods._of_states import of_one_state
from pointmass.markov import Markov

# The key that tells each kind of chain, and the others that may go with it.
KINDS = {
    "transition": ("states", "names"),
    "odds": ("states", "names"),
    "rates": ("states", "names", "unit"),
    "log_pmf": ("per_state",),
    "passable": ("diffusion", "drift", "spacing", "unit"),
}
RASTER_SUFFIXES = (".npy", ".npz", ".mat")


def has_chain(top: Section) -> bool:
    dynamics = top.get("dynamics")
    return isinstance(dynamics, dict) and any(str(key).lower() in KINDS for key in dynamics)


class ChainSections(Parts):
    """The prior may be left out, and is no section. The measurement may have an entry `by_state` for each state."""

    arguments = Parts.arguments | {"transition": 2, "rates": 2, "log_pmf": 4}

    def __init__(self, top: Section, named: Mapping[str, Any], folder: Path, tables: Tables = NO_TABLES) -> None:
        if unused := [key for key in ("grid", "regimes", "switching", "nodes", "rule") if key in top]:
            raise InputError(f"{unused[0]} cannot be used with a Markov chain, whose states are its nodes")
        self.top = top
        self.named = named
        self.folder = folder
        self.tables = tables
        keys = dict.fromkeys([*KINDS, *(key for others in KINDS.values() for key in others), "inputs"])
        self.sections = {
            "dynamics": Section("dynamics", top["dynamics"], list(keys)),
            "prior": Section("prior", {}, ()),
        }
        if "measurement" in top:
            content = {"by_state": top["measurement"]} if isinstance(top["measurement"], list) else top["measurement"]
            self.sections["measurement"] = Section("measurement", content, (*SECTIONS["measurement"], "by_state"))

    def all_sections(self, name: str) -> list[Section]:
        sections = super().all_sections(name)
        if not (sections and "by_state" in sections[0]):
            return sections
        return [*sections, *(entry for entry in self._by_state(sections[0]) if isinstance(entry, Section))]

    def _by_state(self, section: Section) -> list[Any]:
        """For each state, a section with the keys that all share; or the measurement of a SciPy distribution."""
        entries = section["by_state"]
        if not (isinstance(entries, list) and all(isinstance(entry, dict) for entry in entries)):
            raise InputError("measurement.by_state must list an entry such as {distribution: poisson, mu: 3} for each")
        shared = {key: value for key, value in section.items() if key != "by_state"}
        found = []
        for number, entry in enumerate(entries):
            name = f"measurement.by_state[{number}]"
            lowered = {str(key).lower(): value for key, value in entry.items()}
            if "mixture" in lowered or ":" not in str(lowered.get("distribution", ":")):
                limits = with_columns("limits", section.get("limits"), self.tables)
                found.append(of_one_state(load_distribution(name, entry, discrete=True), limits))
            else:
                found.append(Section(name, shared | lowered, SECTIONS["measurement"]))
        return found

    def _measurement(self, section: Section) -> Any:
        if "by_state" not in section:
            return super()._measurement(section)
        entries = self._by_state(section)
        return [Parts._measurement(self, entry) if isinstance(entry, Section) else entry for entry in entries]

    def _value(self, section: Section, key: str) -> Any:
        return self._arrays(section[key]) if _has_file(section[key]) else super()._value(section, key)

    def _arrays(self, value: Any) -> Any:
        """`value` with an array in place of each {file: …}."""
        if isinstance(value, list):
            return [self._arrays(entry) for entry in value]
        if not isinstance(value, dict):
            return value
        entry = Section("an array from a file", value, ("file", "variable"))
        return _read_array(self.folder / str(entry["file"]), entry.get("variable"))

    def _prior(self, section: Section) -> Any:
        prior = self.top.get("prior")
        if _has_file(prior):
            array = self._arrays(prior)
            return array if "passable" in self.sections["dynamics"] else np.ravel(array)
        if isinstance(prior, dict):
            return load_distribution("prior", prior, discrete=True)
        names = self.sections["dynamics"].get("names")
        return str(prior) if isinstance(names, list) and prior in names else prior

    def _dynamics(self, section: Section) -> Any:
        kind = next((key for key in KINDS if key in section), None)
        if kind is None:
            raise InputError(f"dynamics needs a value for one of {', '.join(KINDS)}")
        section.only(kind, kind, "inputs", *KINDS[kind])
        values = {
            key: self._value(section, key) for key in section if key not in ("inputs", "names", "unit", "per_state")
        }
        unit = section.get("unit", SECONDS)
        if kind == "log_pmf":
            return Markov.counts(values[kind])
        if kind == "passable":
            if "diffusion" not in values:
                raise InputError("dynamics needs the key 'diffusion'")
            return Markov.on_map(
                values[kind], values["diffusion"], values.get("drift"), spacing=values.get("spacing"), unit=unit
            )
        if kind == "rates":
            return Markov.continuous(values[kind], values.get("states"), section.get("names"), unit)
        return Markov(values.get("transition"), values.get("states"), section.get("names"), odds=values.get("odds"))


def _has_file(value: Any) -> bool:
    if isinstance(value, list):
        return any(map(_has_file, value))
    return isinstance(value, dict) and "file" in map(str.lower, map(str, value))


def _read_array(path: Path, variable: Any) -> Any:
    """The only array of numbers in a file, or the one that is named."""
    if path.suffix.lower() not in RASTER_SUFFIXES:
        raise InputError(f"{path}: an array must be in a file of type {', '.join(RASTER_SUFFIXES)}")
    if not path.is_file():
        raise InputError(f"{path} does not exist")
    found = read_variables(path, [] if variable is None else [str(variable)])
    arrays = {
        name: entry.values
        for name, entry in found.items()
        if isinstance(entry, Variable) and entry.values.dtype.kind in "fiub" and variable in (None, name)
    }
    if len(arrays) != 1:
        wanted = "name one as variable:" if variable is None else f"none of numbers is named {variable!r}"
        raise InputError(f"{path} holds {', '.join(found) or 'no array'}; {wanted}")
    return arrays.popitem()[1]
