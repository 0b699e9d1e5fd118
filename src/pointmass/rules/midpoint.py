import numpy as np

from pointmass._numerics.transport import transport
from pointmass._runtime.compute import Array
from pointmass.density import Density
from pointmass.dynamics import Transition
from pointmass.grid import Grid
from pointmass.rules.base import NodeRule, Quadrature


class Midpoint(NodeRule):
    """Σᵢ p_w(y − f(xᵢ)) p(xᵢ) Δ.

    Second order in general, and exponentially convergent once the grid resolves both the density and the
    kernel. The cheapest rule; it fails when the noise is narrower than about 0.6 cells.
    """

    name = "midpoint"

    def weights(self, shape: tuple[int, ...]) -> Array:
        return np.ones(shape)

    def integrate(self, prior: Density, transition: Transition, target: Grid) -> Array:
        return transport(transition, prior.grid, prior.values, target)

    def quadrature(self, density: Density) -> Quadrature:
        return Quadrature(density.grid, density.values)
