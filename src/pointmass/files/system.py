"""A system file: the prior, the dynamics and the measurement model. docs/command-line.md describes it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from pointmass._runtime.arrays import as_floats
from pointmass._runtime.compute import Array
from pointmass.density import Density
from pointmass.dynamics import Dynamics
from pointmass.errors import InputError, require_number
from pointmass.files.columns import ReadOptions
from pointmass.files.densities import read_density
from pointmass.files.distributions import load_distribution
from pointmass.files.functions import load_function
from pointmass.files.sections import Section, read_yaml
from pointmass.grid import Grid, axis_names
from pointmass.learned.loading import load_rule
from pointmass.likelihoods import Measurement
from pointmass.prediction import as_rule
from pointmass.rules import Rule
from pointmass.updating import LogLikelihood

SECTIONS = {
    "prior": ("mean", "covariance", "nodes", "span", "lower", "upper", "pdf", "file"),
    "dynamics": ("f", "noise", "offset", "inputs", "input_matrix"),
    "measurement": ("h", "noise", "log_likelihood", "columns"),
    "grid": ("lower", "upper", "nodes"),
}
# Nodes an axis for 1-D to 4-D and beyond, when the file does not say.
DEFAULT_NODES = (64, 64, 31, 21)


class System:
    """Paths and Python files that the system file names are looked for beside it."""

    def __init__(self, path: Path) -> None:
        self.path, self.folder = path, path.parent
        content = read_yaml(path)
        try:
            top = Section("the system file", content, ("state", "rule", *SECTIONS))
            self._top = top
            self._dynamics_section = Section("dynamics", top["dynamics"], SECTIONS["dynamics"])
            sections = {name: Section(name, top[name], keys) for name, keys in SECTIONS.items() if name in top}
            self.prior = self._part(sections, "prior", self._prior)
            self.grid = self._part(sections, "grid", lambda grid: Grid(grid["lower"], grid["upper"], grid["nodes"]))
            self.dynamics: Dynamics = self._part(sections, "dynamics", self._dynamics)
            self.log_likelihood = self._part(sections, "measurement", self._log_likelihood)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        self.input_columns = _names(self._dynamics_section.get("inputs"))
        self.columns = _names(sections["measurement"].get("columns")) if "measurement" in sections else []

    @staticmethod
    def _part(sections: dict[str, Section], name: str, build: Callable[[Section], Any]) -> Any:
        if name not in sections:
            return None
        with sections[name].blamed():
            return build(sections[name])

    def _function_or_numbers(self, name: str, value: Any) -> Any:
        return load_function(value, self.folder) if isinstance(value, str) else as_floats(name, value)

    def _prior(self, section: Section) -> Density:
        if "file" in section:
            section.only("file", "file")
            return read_density(self.folder / str(section["file"]), ReadOptions())
        gaussian = "mean" in section or "lower" not in section
        ndim = as_floats("mean", section["mean" if gaussian else "lower"]).size
        nodes = section.get("nodes", DEFAULT_NODES[min(ndim, 4) - 1])
        if gaussian:
            section.only("mean", "mean", "covariance", "nodes", "span")
            require_number("span", span := section.get("span", 7.0 if ndim < 3 else 5.0), above=0)
            return Density.gaussian(section["mean"], section["covariance"], nodes, span)
        section.only("lower and upper", "lower", "upper", "nodes", "pdf")
        grid = Grid(section["lower"], section["upper"], nodes)
        return Density(
            grid,
            load_function(section["pdf"], self.folder)(grid.points.copy()) if "pdf" in section else np.ones(grid.shape),
        )

    def _dynamics(self, section: Section) -> Dynamics:
        f = self._function_or_numbers("f", section["f"])
        if callable(f):
            section.only("a function f, which gets the inputs as u", "f", "noise", "inputs")
        return Dynamics(f, _noise(section))

    def _log_likelihood(self, section: Section) -> LogLikelihood:
        if "log_likelihood" in section:
            section.only("log_likelihood", "log_likelihood", "columns")
            return load_function(section["log_likelihood"], self.folder)
        return Measurement(self._function_or_numbers("h", section["h"]), _noise(section))

    def measurement_size(self) -> int | None:
        """How many columns a measurement has, where the system shows it."""
        if not isinstance(self.log_likelihood, Measurement):
            return None
        return self.log_likelihood.expected(self.prior.mean[None], 0).size

    def inputs(self, given: Array | None, steps: int) -> Array | None:
        """The u of each step: for a matrix f, input_matrix · given + offset."""
        section = self._dynamics_section
        if "input_matrix" in section:
            matrix = as_floats("dynamics.input_matrix", section["input_matrix"])
            matrix = matrix.reshape(-1, 1) if matrix.ndim < 2 else matrix
            if given is None or given.shape[1] != matrix.shape[1]:
                raise InputError(f"{self.path}: dynamics.input_matrix needs {matrix.shape[1]} input(s)")
            given = given @ matrix.T
        if "offset" in section:
            offset = as_floats("dynamics.offset", section["offset"]).ravel()
            given = np.tile(offset, (steps, 1)) if given is None else given + offset
        return given

    def state_names(self, ndim: int) -> list[str]:
        names = _names(self._top.get("state")) or axis_names(ndim)
        if len(set(names)) != ndim or len(names) != ndim:
            raise InputError(f"{self.path}: state must list {ndim} different name(s), one for each axis, not {names}")
        return names

    def rule(self, override: str | None) -> Rule:
        name = override or str(self._top.get("rule", "auto"))
        return load_rule(Path(name) if override else self.folder / name) if name.endswith(".npz") else as_rule(name)


def _names(value: Any) -> list[str]:
    return [] if value is None else [str(name) for name in (value if isinstance(value, list) else [value])]


def _noise(section: Section) -> Any:
    noise, what = section["noise"], f"{section.name}.noise"
    if isinstance(noise, list) and all(isinstance(part, dict) for part in noise):
        return [load_distribution(what, part) for part in noise]
    return load_distribution(what, noise) if isinstance(noise, dict) else noise
