"""The interface of a 1-D problem on which a selection model is trained."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pointmass._runtime.compute import Array
from pointmass._runtime.registry import Registry
from pointmass.density import Density
from pointmass.dynamics import Dynamics
from pointmass.errors import InputError, require_integer, require_number
from pointmass.grid import Grid

PROBLEMS: Registry["Problem"] = Registry("problem", "pointmass.problems")


@dataclass(frozen=True)
class Batch:
    """B priors (B, N), their grids and predictive grids as (first node, step), and the answers (B, J)."""

    values: Array
    source: Array
    target: Array
    exact: Array

    def sample(self, index: int) -> tuple[Density, Grid]:
        """One prior and its predictive grid, as `predict` takes them."""
        count = self.values.shape[1]
        source, target = (
            Grid.trusted([first], [first + step * (count - 1)], (count,))
            for first, step in (self.source[index].tolist(), self.target[index].tolist())
        )
        return Density.trusted(source, self.values[index]), target


@dataclass(frozen=True)
class Problem(ABC):
    """Both grids have `nodes` nodes over mean ± `span` sd.

    `point` is the predictive point, counted from 1; None means all of them. Each grid is shifted by
    U(±`shift`) sd and stretched by U(±`stretch`).
    """

    name: ClassVar[str]
    nodes: int = 30
    span: float = 6.0
    point: int | None = 15
    shift: float = 0.0
    stretch: float = 0.0

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            PROBLEMS.classes[cls.name] = cls

    def __post_init__(self) -> None:
        require_integer("problem.nodes", self.nodes, 5)
        require_number("problem.span", self.span, above=0)
        require_number("problem.shift", self.shift, above=-self.span, below=self.span)
        require_number("problem.stretch", self.stretch, above=-1, below=1)
        if self.point is not None:
            require_integer("problem.point", self.point, 1)
            if self.point > self.nodes:
                raise InputError(f"problem.point={self.point} is past the last of problem.nodes={self.nodes}")

    @property
    @abstractmethod
    def dynamics(self) -> Dynamics: ...

    @property
    @abstractmethod
    def noise_moments(self) -> tuple[float, float]:
        """The noise's mean and variance."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> Batch: ...

    @property
    def indices(self) -> range:
        """The predictive nodes that have answers, counted from 0."""
        return range(self.nodes) if self.point is None else range(self.point - 1, self.point)

    def grids(self, rng: np.random.Generator, mean: Array, variance: Array) -> Array:
        """(first node, step) of the grids for these moments."""
        sd = np.sqrt(variance)
        reach = self.span * sd
        if self.shift or self.stretch:
            shift, stretch = rng.uniform(-1, 1, (2, len(mean)))
            mean, reach = mean + self.shift * shift * sd, reach * (1 + self.stretch * stretch)
        return np.column_stack([mean - reach, reach * (2 / (self.nodes - 1))])

    def answered(self, target: Array) -> Array:
        """(first node, step) of the part of each predictive grid that has answers."""
        return np.column_stack([target[:, 0] + self.indices[0] * target[:, 1], target[:, 1]])


def nodes_of(grids: Array, count: int) -> Array:
    return grids[:, :1] + grids[:, 1:] * np.arange(count)
