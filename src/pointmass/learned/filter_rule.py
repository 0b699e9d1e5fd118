"""`auto` on fixed nodes: a network fills in the posterior between its nodes, once for all of a step's integrals."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pointmass._numerics.interpolation import log_cubic, split_grid
from pointmass._numerics.transport import transport
from pointmass._runtime.compute import TINY, Array
from pointmass.density import Density
from pointmass.dynamics import Transition
from pointmass.errors import InputError
from pointmass.grid import Grid, lines, with_length
from pointmass.learned.blending import FEATURE_COUNT, OUTPUT_COUNT, curve_weights, filled_in
from pointmass.learned.model import Model
from pointmass.learned.network import RunsNetwork
from pointmass.learned.refined_sum import resolved_sum
from pointmass.learned.unaided import NETWORK_NODES, SMOOTH
from pointmass.rules import Rule
from pointmass.rules._sharpness import TOLERANCE, kernel_resolution, peak_resolution, roughness
from pointmass.rules.base import Quadrature

SHIPPED_FILTER_MODEL = Path(__file__).with_name("auto_filter.npz")
# Sub-cells an axis in 1-D, 2-D and beyond.
SPLITS = (8, 4, 2)
# A kernel that is narrow even for the sub-cells is resolved to this share of the mass.
KERNEL_TOLERANCE = 1e-4
# Plain sums make the prediction too, unless the kernel alone makes them this wrong. `switch` draws the same line.
PLAIN_KERNEL_ERROR = 1e-3


@dataclass
class _Plain(Quadrature):
    """The plain sums, beside the sub-cells that a narrow kernel still needs."""

    fine: Quadrature | None = None


class FilterRule(RunsNetwork, Rule, listed=False):
    """The rule of a model of `task=filter`."""

    name = "auto"

    def __init__(self, model: Model) -> None:
        if (model.network.inputs, model.network.outputs) != (FEATURE_COUNT, OUTPUT_COUNT):
            raise InputError("the model is damaged: its network does not fit the local features")
        self._runner = model.network.runner

    def quadrature(self, density: Density) -> Quadrature:
        fine = self._filled_in(density)
        if fine.grid is density.grid or density.grid.ndim == 1:
            return fine
        plain = _Plain(density.grid, density.values, error=fine.error, fine=fine)
        # Across a slanting ridge the errors of plain sums cancel from line to line, and the network's do not. So they
        # serve unless the network differs from them by more than its own estimated error.
        return plain if _distance(plain, fine) < fine.error else fine

    def _filled_in(self, density: Density) -> Quadrature:
        grid, values = density.grid, density.values
        splits = SPLITS[min(grid.ndim, len(SPLITS)) - 1]
        if grid.size * splits**grid.ndim > NETWORK_NODES:
            return Quadrature(grid, values)
        factors, error = [1] * grid.ndim, 0.0
        for axis in range(grid.ndim):
            along = lines(density.values, axis)
            if roughness(along) < SMOOTH:  # the plain sum has converged
                error += peak_resolution(along, TOLERANCE)[0]
                continue
            filled, doubt = filled_in(lines(values, axis), curve_weights(splits), self._runner)
            values = filled.reshape(with_length(values.shape, axis, -1))
            factors[axis] = splits
            error += doubt
        return Quadrature(grid if max(factors) == 1 else split_grid(grid, factors), values, True, error)

    def carry(self, density: Density, quadrature: Quadrature, transition: Transition, target: Grid) -> Array:
        if isinstance(quadrature, _Plain) and quadrature.fine:
            kernel = kernel_resolution(density.grid, density.values, transition)
            if sum(axis.error for axis in kernel) < PLAIN_KERNEL_ERROR:
                return transport(transition, density.grid, density.values, target)
            quadrature = quadrature.fine
        return resolved_sum(quadrature.density, transition, target, log_cubic, [1.0] * target.ndim, KERNEL_TOLERANCE)

    def integrate(self, prior: Density, transition: Transition, target: Grid) -> Array:
        return self.carry(prior, self.quadrature(prior), transition, target)


def _distance(plain: Quadrature, fine: Quadrature) -> float:
    """The largest difference in the log of the mass, and in a mean or an sd, in sd."""
    sds = np.sqrt(fine.moments[1].diagonal()) + TINY
    shifts = np.maximum(np.abs(plain.moments[0] - fine.moments[0]), np.abs(np.sqrt(plain.moments[1].diagonal()) - sds))
    return max(float((shifts / sds).max()), abs(math.log(fine.mass)))


def shipped_filter_rule() -> FilterRule:
    return FilterRule(Model.load(SHIPPED_FILTER_MODEL))
