"""The interface of an integration rule."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from pointmass._numerics.noise import GaussianNoise
from pointmass._numerics.transport import transport
from pointmass._runtime.compute import Array
from pointmass._runtime.registry import Registry
from pointmass.density import Density
from pointmass.dynamics import LinearTransition, Transition
from pointmass.grid import Grid, along
from pointmass.outcome import Prediction
from pointmass.rules._default_grid import place_grid
from pointmass.rules._quadrature import Quadrature

RULES: Registry["Rule"] = Registry("rule", "pointmass.rules")
# A Gaussian of one cell has no mass left this many cells away, and sums over nodes hold its moments to 1e-7.
BLUR_REACH = 7


class Rule(ABC):
    """A way to integrate p(y) = ∫ p_w(y − f(x)) p(x) dx. Options are dataclass fields."""

    name: ClassVar[str]
    normalises: ClassVar[bool] = False
    """Whether `integrate` scales the prior to a mass of 1 as the rule measures it."""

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

    def quadrature(self, density: Density) -> Quadrature:
        """For the evidence and the moments on fixed nodes. By default, a prediction by f(x) = x and a known noise."""
        grid, zero = density.grid, np.zeros(density.grid.ndim)
        still = LinearTransition(np.eye(grid.ndim), zero, GaussianNoise(zero, np.diag(grid.steps**2)))
        margins = BLUR_REACH * grid.steps
        wider = Grid(grid.lower - margins, grid.upper + margins, grid.counts + 2 * BLUR_REACH)
        return Quadrature(wider, self.integrate(density, still, wider), blur=grid.steps**2)

    def carry(self, density: Density, quadrature: Quadrature, transition: Transition, target: Grid) -> Array:
        """The prediction on fixed nodes, of a mass of 1. Override to use the density's `quadrature` again."""
        values = self.integrate(density, transition, target)
        return values if self.normalises else values / quadrature.mass

    def _integrates_as(self, kind: Any) -> bool:
        """Whether this is no subclass of `kind` with other integrals, which the `carry` of `kind` would pass by."""
        return type(self).integrate is kind.integrate and type(self).quadrature is kind.quadrature


class NodeRule(Rule):
    """A rule that only weights the prior's nodes. Training data for these is made in compiled batches."""

    @abstractmethod
    def weights(self, shape: tuple[int, ...]) -> Array:
        """Each node's weight, in cell volumes."""

    def integrate(self, prior: Density, transition: Transition, target: Grid) -> Array:
        return transport(transition, prior.grid, prior.values * self.weights(prior.grid.shape), target)

    def quadrature(self, density: Density) -> Quadrature:
        return Quadrature(density.grid, density.values * self.weights(density.grid.shape))


def product_weights(axis_weights: list[Array]) -> Array:
    """The d-D rule that applies a 1-D rule along every axis."""
    weights = along(axis_weights[0], 0, len(axis_weights))
    for axis, factor in enumerate(axis_weights[1:], start=1):
        weights = weights * along(factor, axis, len(axis_weights))
    return weights
