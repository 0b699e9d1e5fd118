"""A system file: the prior, the dynamics and the measurement model. docs/command-line.md describes it."""

import os
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from pointmass._inputs.by_regime import each_of
from pointmass._results.runs import mean_of
from pointmass._runtime.compute import Array
from pointmass.errors import InputError
from pointmass.files.by_column import named_columns
from pointmass.files.chains import ChainSections, has_chain
from pointmass.files.parameters import Parameters
from pointmass.files.parts import SECTIONS, Parts
from pointmass.files.sections import Section, read_yaml
from pointmass.files.switching import SwitchingParts
from pointmass.filtering import TOLERANCE, System
from pointmass.grid import axis_names
from pointmass.learned.loading import as_rule, is_model_uri, load_rule
from pointmass.markov import Markov
from pointmass.rules import Rule

KEYS = ("state", "rule", "nodes", "time", "by", "tolerance", "parameters", "regimes", "switching", *SECTIONS)


class SystemFile:
    """Paths and Python files that it names are looked for beside it. Free numbers have their starts."""

    usual_by: str | None = None
    """A column that names the series if a file has it. Unlike `by`, it may be absent."""

    def __init__(self, path: Path) -> None:
        self.path, content = path, read_yaml(path)
        self.tables: dict[Hashable, Mapping[str, Array]] = {}
        """For each series that has been read, by its key, the columns that `step_columns` name."""
        with self._blamed():
            self._top = Section("the system file", content, KEYS)
            self.parameters = Parameters(content)
            parts = self._parts({})
            # Of several regimes, the first one's prior and measurement show the sizes of all.
            self.prior = parts.build("prior")
            self.prior = self.prior if isinstance(parts, ChainSections) else each_of(self.prior)[0]
            self.grid = parts.build("grid")
            self.log_likelihood = next(iter(each_of(parts.build("measurement"))), None)
            self.dynamics: Any = parts.build("dynamics")
        self.input_columns = _names(parts.sections["dynamics"].get("inputs"))
        self.columns = _names(parts.sections["measurement"].get("columns")) if self.log_likelihood else []
        self.step_columns = list(
            dict.fromkeys(name for own in parts.all_sections("measurement") for name in named_columns(own))
        )
        self.time = str(self._top["time"]) if "time" in self._top else None
        self.by = str(self._top["by"]) if "by" in self._top else None
        self.tolerance = parts.top.get("tolerance", TOLERANCE)
        self.nodes = self._top.get("nodes")

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None

    def _parts(self, values: Mapping[str, float]) -> Parts:
        content, named = self.parameters.filled(values)
        top = Section("the system file", content, KEYS)
        kind = ChainSections if has_chain(top) else SwitchingParts if "regimes" in top or "switching" in top else Parts
        return kind(top, named, self.path.parent, self.tables)

    def build(self, /, **values: float) -> System:
        """With these values of its free numbers."""
        with self._blamed():
            parts = self._parts(values)
            if missing := [name for name in ("prior", "measurement") if name not in parts.sections]:
                raise InputError(f"the section {missing[0]} is needed for filtering")
            return System(*map(parts.build, ("prior", "dynamics", "measurement")))

    def measurement_size(self) -> int | None:
        """How many columns a measurement has, where the system shows it."""
        expected = getattr(self.log_likelihood, "expected", None)
        return expected and expected(self.typical_state()[None], 0).size

    def typical_state(self) -> Array:
        """(d,)"""
        if not isinstance(self.dynamics, Markov):
            return mean_of(self.prior)
        return np.ones(1) if self.dynamics.states is None else self.dynamics.states[0]

    def state_names(self, ndim: int) -> list[str]:
        names = _names(self._top.get("state")) or axis_names(ndim)
        if "state" not in self._top and isinstance(self.dynamics, Markov) and self.dynamics._raster:
            names = list(self.dynamics._raster.dims)
        if len(set(names)) != ndim or len(names) != ndim:
            raise InputError(f"{self.path}: state must list {ndim} different name(s), one for each axis, not {names}")
        return names

    def rule(self, override: str | None) -> str | Rule:
        name = override or str(self._top.get("rule", "auto"))
        if is_model_uri(name):
            return load_rule(name)
        if name.endswith(".npz"):
            return load_rule(Path(name) if override else self.path.parent / name)
        return name if name == "auto" else as_rule(name)

    def text(self, values: Mapping[str, float], folder: Path) -> str:
        """The file with `values` for its free numbers, to be saved in `folder`."""
        return yaml.safe_dump(
            self._moved(self.parameters.fixed(values), folder),
            sort_keys=False,
            allow_unicode=True,
            default_flow_style=None,
        )

    def _moved(self, content: Any, folder: Path, key: str = "") -> Any:
        if isinstance(content, dict):
            return {name: self._moved(value, folder, str(name).lower()) for name, value in content.items()}
        if key in ("regimes", "measurement", "by_state", "drift", "diffusion") and isinstance(content, list):
            return [self._moved(entry, folder) for entry in content]
        if isinstance(content, str):
            source, colon, function = (content, "", "") if key in ("file", "rule") else content.rpartition(":")
            for file in (self.path.parent / source, self.path.parent / f"{source}.py") if source else ():
                if file.is_file():
                    return f"{Path(os.path.relpath(file.resolve(), folder.resolve())).as_posix()}{colon}{function}"
        return content


def _names(value: Any) -> list[str]:
    return [] if value is None else [str(name) for name in (value if isinstance(value, list) else [value])]
