from pointmass._numerics.noise import JointNoise
from pointmass._numerics.transport.spectral import SpectralPlan
from pointmass._runtime.compute import Array
from pointmass.density import Density
from pointmass.dynamics import LinearTransition, Transition
from pointmass.errors import InputError
from pointmass.grid import Grid, require_size
from pointmass.rules.base import Quadrature, Rule


class Spectral(Rule):
    """The band-limited density through the nodes, moved by F and multiplied by the noise's characteristic function.

    Linear dynamics only. O(n log n), exponentially convergent on a smooth density, and right for tiny or
    singular noise. On a density that the grid does not resolve it rings, and can be negative.
    """

    name = "spectral"

    @staticmethod
    def accepts(transition: Transition) -> bool:
        return isinstance(transition, LinearTransition) and not isinstance(transition.noise, JointNoise)

    def integrate(self, prior: Density, transition: Transition, target: Grid) -> Array:
        if not (isinstance(transition, LinearTransition) and self.accepts(transition)):
            raise InputError("rule 'spectral' needs f as a number or matrix, and Gaussian or axis-wise noise")
        plan = SpectralPlan(transition, prior.grid, prior.values, target, band_limited=True)
        require_size("the spectrum of this step", plan.size, prior.grid.ndim)
        return plan.run()

    def quadrature(self, density: Density) -> Quadrature:
        """The moments of a band-limited density are the plain sums."""
        return Quadrature(density.grid, density.values)
