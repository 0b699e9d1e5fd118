"""The prior, the dynamics, the measurement and the grid, each from its section of a system file."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from pointmass._numerics.space import Space
from pointmass._numerics.transitions import AnyTransition
from pointmass._runtime.arrays import as_floats
from pointmass._runtime.user_functions import RowFunction, per_state
from pointmass.density import BoxFormula, Density
from pointmass.dynamics import SECONDS, Dynamics
from pointmass.errors import InputError, require_number, unknown_name
from pointmass.files.by_column import NO_TABLES, Tables, named_columns, with_columns
from pointmass.files.columns import ReadOptions
from pointmass.files.densities import read_density
from pointmass.files.distributions import load_distribution
from pointmass.files.functions import load_function
from pointmass.files.sections import Section
from pointmass.grid import Grid
from pointmass.likelihoods import Binomial, Measurement, NegativeBinomial, Poisson, StudentVolatility, Volatility
from pointmass.updating import LogLikelihood

ANY_DYNAMICS, FORCING = ("inputs", "periods", "bounds", "per_state"), ("offset", "input_matrix")
ANY_MEASUREMENT, OF_MODELS = ("columns", "per_state"), ("offset", "exposure", "trials", "size", "df")
SECTIONS = {
    "prior": ("mean", "covariance", "nodes", "span", "lower", "upper", "pdf", "file"),
    "dynamics": ("f", "noise", "log_density", "drift", "diffusion", "unit", *FORCING, *ANY_DYNAMICS),
    "measurement": (
        "h",
        "noise",
        "periods",
        "log_likelihood",
        "model",
        "distribution",
        "limits",
        *OF_MODELS,
        *ANY_MEASUREMENT,
    ),
    "grid": ("lower", "upper", "nodes"),
}
# Each model, the keys that it needs, and those that it may have beside h and offset.
MODELS: dict[str, tuple[Callable[..., LogLikelihood], tuple[str, ...], tuple[str, ...]]] = {
    "poisson": (Poisson, (), ("exposure",)),
    "negative_binomial": (NegativeBinomial, ("size",), ("exposure",)),
    "binomial": (Binomial, ("trials",), ()),
    "volatility": (Volatility, (), ()),
    "student_volatility": (StudentVolatility, ("df",), ()),
}
# Nodes an axis for 1-D to 4-D and beyond, when the file does not say.
DEFAULT_NODES = (64, 64, 31, 21)


class Parts:
    arguments: ClassVar[dict[str, int]] = {"pdf": 1, "h": 2, "distribution": 2, "log_density": 4}
    """How many each kind of function gets before its named parameters, where that is not three."""

    def __init__(self, top: Section, named: Mapping[str, Any], folder: Path, tables: Tables = NO_TABLES) -> None:
        self.top, self.named, self.folder, self.tables = top, named, folder, tables
        self.sections = {
            name: Section(name, top[name], keys) for name, keys in SECTIONS.items() if name in top or name == "dynamics"
        }

    def all_sections(self, name: str) -> list[Section]:
        """Those from which `build` makes this part."""
        return [self.sections[name]] if name in self.sections else []

    def build(self, name: str) -> Any:
        """None if the file has no such section."""
        if name not in self.sections:
            return None
        with self.sections[name].blamed():
            return getattr(self, f"_{name}")(self.sections[name])

    def _function(self, section: Section, key: str) -> Any:
        """It gets the parameters that it names."""
        loaded = load_function(section[key], self.folder)
        function: Any = loaded.function if isinstance(loaded, per_state) else loaded
        if self.named and (inspect.isfunction(function) or inspect.ismethod(function)):
            entries = list(inspect.signature(function).parameters.values())[self.arguments.get(key, 3) :]
            every = any(entry.kind is entry.VAR_KEYWORD for entry in entries)
            wanted = self.named if every else [entry.name for entry in entries if entry.name in self.named]
            function = partial(function, **{name: self.named[name] for name in wanted}) if wanted else function
        return per_state(function) if isinstance(loaded, per_state) or section.get("per_state") else function

    def _value(self, section: Section, key: str) -> Any:
        value, what = section[key], f"{section.name}.{key}"
        if named_columns(value):
            if section.name != "measurement":
                raise InputError(f"{what} cannot be a column; name the columns that the dynamics get under inputs")
            return with_columns(what, value, self.tables)
        if isinstance(value, str):
            if value.isidentifier() and self.named:
                raise unknown_name(f"parameter in {what}:", value, self.named)
            return self._function(section, key)
        if isinstance(value, list) and value and all(isinstance(part, dict) for part in value):
            return [load_distribution(what, part) for part in value]
        return load_distribution(what, value) if isinstance(value, dict) else value

    def _grid(self, section: Section) -> Grid:
        return Grid(section["lower"], section["upper"], section["nodes"])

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
        grid, pdf = Grid(section["lower"], section["upper"], nodes), None
        if "pdf" in section:
            pdf = partial(_at_rows, RowFunction(self._function(section, "pdf"), "pdf"))
        prior = Density(grid, pdf(grid.points) if pdf else np.ones(grid.shape))
        prior._formula = BoxFormula(pdf)
        return prior

    def _dynamics(self, section: Section) -> Dynamics:
        space = {key: section.get(key) for key in ("periods", "bounds")}
        if "log_density" in section:
            section.only("log_density", "log_density", *ANY_DYNAMICS)
            return Dynamics.from_log_density(self._function(section, "log_density"), **space)
        keys = ("drift", "diffusion", "unit") if "drift" in section else ("f", "noise")
        move, noise = self._value(section, keys[0]), self._value(section, keys[1])
        reason = f"a function {keys[0]}, which gets the inputs as u" if callable(move) else keys[0]
        section.only(reason, *keys, *ANY_DYNAMICS, *(() if callable(move) else FORCING))
        dynamics = (
            Dynamics.continuous(move, noise, unit=section.get("unit", SECONDS), **space)
            if "drift" in section
            else Dynamics(move, noise, **space)
        )
        return _Forced(dynamics, section) if set(FORCING) & set(section) else dynamics

    def _measurement(self, section: Section) -> LogLikelihood:
        if "log_likelihood" in section:
            section.only("log_likelihood", "log_likelihood", *ANY_MEASUREMENT)
            return self._function(section, "log_likelihood")
        limits = with_columns("limits", section.get("limits"), self.tables)
        if "distribution" in section:
            section.only("distribution", "distribution", "limits", "columns")
            return Measurement.from_distribution(self._function(section, "distribution"), limits)
        if "model" not in section:
            section.only("h and noise", "h", "noise", "periods", "limits", *ANY_MEASUREMENT)
            h, noise = self._value(section, "h"), self._value(section, "noise")
            return Measurement(h, noise, section.get("periods"), limits=limits)
        if (model := str(section["model"]).lower().replace(" ", "_").replace("-", "_")) not in MODELS:
            raise unknown_name("model", model, MODELS)
        kind, needed, optional = MODELS["student_volatility" if model == "volatility" and "df" in section else model]
        section.only(f"the {model} model", "model", "h", "offset", *needed, *optional, *ANY_MEASUREMENT)
        keys = [*needed, *(key for key in ("offset", *optional) if key in section)]
        values = {key: with_columns(key, section[key], self.tables) for key in keys}
        return kind(h=self._value(section, "h") if "h" in section else 1.0, **values)


def _at_rows(function: RowFunction, points: Any) -> Any:
    return function([points], [])


class _Forced(Dynamics):
    """Linear dynamics whose u is input_matrix · inputs + offset."""

    def __init__(self, plain: Dynamics, section: Section) -> None:
        vars(self).update(vars(plain))
        self._plain, self._offset = plain, as_floats("offset", section.get("offset", 0.0)).ravel()
        gains = as_floats("input_matrix", section["input_matrix"]) if "input_matrix" in section else None
        self._gains = gains if gains is None or gains.ndim > 1 else gains.reshape(-1, 1)

    def transition(self, space: Space, u: Any, k: int, span: tuple[float, float] | None = None) -> AnyTransition:
        if self._gains is not None:
            if u is None or np.size(u) != self._gains.shape[1]:
                raise InputError(f"dynamics.input_matrix needs {self._gains.shape[1]} input(s)")
            u = self._gains @ np.ravel(u)
        return self._plain.transition(space, self._offset if u is None else u + self._offset, k, span)
