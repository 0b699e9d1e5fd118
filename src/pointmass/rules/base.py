"""The interface of an integration rule."""

from abc import ABC, abstractmethod
from typing import ClassVar

from pointmass._numerics.transport import transport
from pointmass._runtime.compute import Array
from pointmass._runtime.registry import Registry
from pointmass.density import Density
from pointmass.dynamics import Transition
from pointmass.grid import Grid, along
from pointmass.outcome import Prediction
from pointmass.rules._default_grid import place_grid

RULES: Registry["Rule"] = Registry("rule", "pointmass.rules")


class Rule(ABC):
    """A way to integrate p(y) = ∫ p_w(y − f(x)) p(x) dx. Options are dataclass fields."""

    name: ClassVar[str]

    def __init_subclass__(cls, *, listed: bool = True) -> None:
        if listed and "name" in vars(cls):
            RULES.classes[cls.name] = cls

    @abstractmethod
    def integrate(self, prior: Density, transition: Transition, target: Grid) -> Array:
        """The predictive density at the nodes of `target`."""

    def predict(self, prior: Density, transition: Transition, target: Grid) -> Prediction:
        """Override to report more than the values, such as an error bound."""
        return Prediction(prior, transition, target, self.integrate(prior, transition, target), self.name)

    def place(self, prior: Density, transition: Transition, shape: tuple[int, ...] | None = None) -> Grid:
        """The predictive grid when the caller gives none."""
        return place_grid(prior, transition, shape)


class NodeRule(Rule):
    """A rule that only weights the prior's nodes. Training data for these is made in compiled batches."""

    @abstractmethod
    def weights(self, shape: tuple[int, ...]) -> Array:
        """Each node's weight, in cell volumes."""

    def integrate(self, prior: Density, transition: Transition, target: Grid) -> Array:
        return transport(transition, prior.grid, prior.values * self.weights(prior.grid.shape), target)


def product_weights(axis_weights: list[Array]) -> Array:
    """The d-D rule that applies a 1-D rule along every axis."""
    weights = along(axis_weights[0], 0, len(axis_weights))
    for axis, factor in enumerate(axis_weights[1:], start=1):
        weights = weights * along(factor, axis, len(axis_weights))
    return weights
