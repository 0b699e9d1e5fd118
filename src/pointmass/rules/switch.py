from dataclasses import dataclass

from pointmass._runtime.compute import Array
from pointmass.density import Density
from pointmass.dynamics import Transition
from pointmass.errors import require_number
from pointmass.grid import Grid, lines
from pointmass.rules._sharpness import TOLERANCE, kernel_resolution, peak_resolution
from pointmass.rules.base import Quadrature, Rule
from pointmass.rules.midpoint import Midpoint
from pointmass.rules.subcell_log import SubcellLog

MIDPOINT = Midpoint()
SUBCELL_LOG = SubcellLog()


@dataclass(frozen=True)
class Switch(Rule):
    """Midpoint while its error, estimated from the kernel's width and the log-curvature, is below `threshold`.

    Otherwise `subcell_log`. This is `auto` without a network: use it where nothing learned is allowed.
    """

    name = "switch"
    normalises = True
    threshold: float = 1e-3

    def __post_init__(self) -> None:
        require_number("the threshold of switch", self.threshold, above=0)

    def integrate(self, prior: Density, transition: Transition, target: Grid) -> Array:
        error = sum(axis.error for axis in kernel_resolution(prior.grid, prior.values, transition))
        return self._chosen(prior, error).integrate(prior, transition, target)

    def quadrature(self, density: Density) -> Quadrature:
        return self._chosen(density, 0.0).quadrature(density)

    def carry(self, density: Density, quadrature: Quadrature, transition: Transition, target: Grid) -> Array:
        if quadrature.interpolates and self._integrates_as(Switch):  # the peaks alone were too sharp for midpoint
            return SUBCELL_LOG.carry(density, quadrature, transition, target)
        return self.integrate(density, transition, target)

    def _chosen(self, prior: Density, kernel_error: float) -> Rule:
        peaks = sum(peak_resolution(lines(prior.values, axis), TOLERANCE)[0] for axis in range(prior.grid.ndim))
        return MIDPOINT if kernel_error + peaks < self.threshold else SUBCELL_LOG
