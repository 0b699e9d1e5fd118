"""`auto` on fixed nodes: a network fills in the posterior between its nodes, once for all of a step's integrals."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pointmass._numerics.interpolation import log_cubic, split_grid
from pointmass._numerics.transport import transport
from pointmass._runtime.compute import TINY, Array
from pointmass.density import Density
from pointmass.dynamics import Transition
from pointmass.errors import InputError, require_integer, require_number
from pointmass.grid import Grid, lines, with_length
from pointmass.learned.blending import FEATURE_COUNT, OUTPUT_COUNT, curve_weights, filled_in
from pointmass.learned.model import Model
from pointmass.learned.network import RunsNetwork
from pointmass.learned.refined_sum import resolved_sum
from pointmass.learned.unaided import NETWORK_NODES, SMOOTH
from pointmass.rules import Rule
from pointmass.rules._sharpness import TOLERANCE, kernel_resolution, marginal_roughness, peak_resolution, roughness
from pointmass.rules.base import Quadrature

SHIPPED_FILTER_MODEL = Path(__file__).with_name("auto_filter.npz")
# Sub-cells an axis in 1-D, 2-D and beyond.
SPLITS = (8, 4, 2)
# A kernel that is narrow even for the sub-cells is resolved to this share of the mass.
KERNEL_TOLERANCE = 1e-4
# Plain sums make the prediction too, unless the kernel alone makes them this wrong. `switch` draws the same line.
PLAIN_KERNEL_ERROR = 1e-3
# On a Gaussian, plain sums err by about the fourth power of the roughness, so this one stands for about 1e-4.
SHARP_MARGINAL = 0.1


@dataclass
class _Plain(Quadrature):
    """The plain sums, beside the sub-cells that a narrow kernel still needs."""

    fine: Quadrature | None = None


class FilterRule(RunsNetwork, Rule, listed=False):
    """The rule of a model of `task=filter` without settings. Its network runs in every gap of every rough axis."""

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


class SparingRule(FilterRule, listed=False):
    """The rule of a model with settings. Its network runs only along the axes and in the gaps that need it.

    Plain sums across a slanting ridge go wrong because each line meets it between other nodes. Once the lines of one
    axis are filled in, each has its right mass, and plain sums over the lines are right too unless the marginal is
    itself sharp. To fill in a second axis without need costs several times as much, and amplifies the first's errors.
    """

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        settings = checked_settings(model.settings)
        self.gate = settings["gate"]
        self.splits = settings["splits"]

    def quadrature(self, density: Density) -> Quadrature:
        grid = density.grid
        values = density.values
        splits = self.splits[min(grid.ndim, len(self.splits)) - 1]
        if grid.size * splits > NETWORK_NODES:
            return Quadrature(grid, values)
        factors = [1] * grid.ndim
        error = 0.0
        waiting = list(range(grid.ndim))
        while waiting and values.size * splits <= NETWORK_NODES:
            axis, marginal = roughest_axis(values, waiting) if grid.ndim > 1 else (0, 0.0)
            if values.size > grid.size and marginal < SHARP_MARGINAL:
                break
            waiting.remove(axis)
            along = lines(density.values, axis)
            if roughness(along) < SMOOTH:  # the plain sum has converged
                error += peak_resolution(along, TOLERANCE)[0]
                continue
            if values is not density.values:
                along = lines(values, axis)
            filled, doubt = filled_in(along, curve_weights(splits), self._runner, self.gate)
            values = filled.reshape(with_length(values.shape, axis, -1)) if grid.ndim > 1 else filled
            factors[axis] = splits
            error += doubt
        return Quadrature(split_grid(grid, factors) if values.size > grid.size else grid, values, True, error)


def checked_settings(given: Any) -> dict[str, Any]:
    """The `sparing` part of a config, which a model keeps as its settings."""
    if not isinstance(given, dict) or set(given) != {"gate", "splits"}:
        raise InputError(f"sparing must be like {{gate: 0.001, splits: [8, 4]}}, not {given!r}")
    require_number("sparing.gate", given["gate"], above=0)
    splits = given["splits"]
    if not isinstance(splits, list) or not splits:
        raise InputError(f"sparing.splits must list the sub-cells in 1-D, 2-D and so on, not {splits!r}")
    for count in splits:
        require_integer("each of sparing.splits", count, 2)
        if count % 2:
            raise InputError(f"each of sparing.splits must be even, so that no sub-cell lies on a node, not {count}")
    return {"gate": float(given["gate"]), "splits": splits}


def roughest_axis(values: Array, axes: Iterable[int]) -> tuple[int, float]:
    """The one of `axes` whose marginal the nodes resolve worst, and that marginal's roughness."""
    found = {axis: marginal_roughness(lines(values, axis)) for axis in axes}
    axis = max(found, key=found.__getitem__)
    return axis, found[axis]


def filter_rule_of(model: Model) -> FilterRule:
    return SparingRule(model) if model.settings else FilterRule(model)


def shipped_filter_rule() -> FilterRule:
    return filter_rule_of(Model.load(SHIPPED_FILTER_MODEL))
