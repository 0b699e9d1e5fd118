"""`rule="auto"`: a small network estimates the error of three rules, and the cheapest that is good enough serves."""

import math
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pointmass._numerics.interpolation import log_cubic, split_cells
from pointmass._numerics.noise import GaussianNoise
from pointmass._numerics.transport import SMALL_PAIRS, transport
from pointmass._runtime.compute import Array
from pointmass.density import Density
from pointmass.dynamics import LinearTransition, Transition
from pointmass.errors import InputError
from pointmass.grid import Grid, lines
from pointmass.learned.bound import at_nodes, carried, crude_doubt, ringing
from pointmass.learned.gap_features import FEATURE_COUNT, SHARPNESS_RANGE
from pointmass.learned.model import Model
from pointmass.learned.network import Packed, RunsNetwork
from pointmass.learned.one_line import LINE_SPLITS, NEARLY_BEST, NOT_SERVED, line_prediction
from pointmass.learned.quadrature import CANDIDATES, OUTPUT_COUNT, corrected, survey
from pointmass.learned.refined_sum import resolved_sum
from pointmass.learned.unaided import (
    CONVERGED,
    NETWORK_NODES,
    QUADRATURE_SHARE,
    SMOOTH,
    UNFAMILIAR_SHARE,
    by_formula,
    fallback,
    roughnesses,
)
from pointmass.outcome import Prediction
from pointmass.rules import Rule
from pointmass.rules._sharpness import TOLERANCE, Resolution, affordable, kernel_resolution, peak_resolution
from pointmass.rules.base import Quadrature
from pointmass.rules.subcell_log import SubcellLog

SHIPPED_MODEL = Path(__file__).with_name("auto.npz")
# The fewest sub-cells an axis in 1-D, 2-D and 3-D. Beyond, the network costs more than it is worth.
SPLITS = (LINE_SPLITS, 3.0, 3.0)


class Survey(NamedTuple):
    corrections: Array
    errors: Array
    shares: Array
    unfamiliar: float


def select(errors: list[float]) -> int:
    """The cheapest candidate that is good enough."""
    enough = max(CONVERGED, NEARLY_BEST * min(errors))
    return next(index for index, error in enumerate(errors) if error <= enough)


def _worth_a_network(grid: Grid) -> bool:
    return grid.ndim <= len(SPLITS) and grid.size * SPLITS[grid.ndim - 1] ** grid.ndim <= NETWORK_NODES


class AutoRule(RunsNetwork, Rule, listed=False):
    """Serves by one of `CANDIDATES` or by "spectral"; unfamiliar input adds " (fallback)"."""

    name = "auto"
    normalises = True

    def __init__(self, model: Model) -> None:
        self.bound_factors = dict(model.settings["bound_factors"])
        self._envelope = np.array(model.settings["envelope"], np.float32)
        sizes = (model.network.inputs, model.network.outputs, *self._envelope.shape)
        if sizes != (FEATURE_COUNT, OUTPUT_COUNT, FEATURE_COUNT + 1, FEATURE_COUNT):
            raise InputError("the model is damaged: its network does not fit the local features")
        self._runner = model.network.runner

    def _surveys(self, prior: Density, kernel: list[Resolution]) -> list[Survey]:
        return [
            Survey(*survey(lines(prior.values, axis), resolution.sharpness, self._runner, self._envelope))
            for axis, resolution in enumerate(kernel)
        ]

    def integrate(self, prior: Density, transition: Transition, target: Grid) -> Array:
        return self.predict(prior, transition, target).values

    def predict(self, prior: Density, transition: Transition, target: Grid) -> Prediction:
        served, values = self._on_a_line(prior, transition, target) or self._in_general(prior, transition, target)
        bound = partial(self._bound, prior, transition, target, served, values)
        return Prediction(prior, transition, target, values, served, bound)

    def _on_a_line(self, prior: Density, transition: Transition, target: Grid) -> tuple[str, Array] | None:
        grid, noise = prior.grid, transition.noise
        if grid.ndim > 1 or grid.size * target.size > SMALL_PAIRS or type(self).choose is not AutoRule.choose:
            return None
        if type(transition) is not LinearTransition or type(noise) is not GaussianNoise or noise.singular:
            return None
        if not isinstance(self._runner, Packed):
            return None
        axes = (grid.first_axis, transition.first_axis, noise.first_axis, target.first_axis)
        chosen, values = line_prediction(prior.values, *axes, (*self._runner, self._envelope))
        return None if chosen == NOT_SERVED else (CANDIDATES[chosen], values)

    def _in_general(self, prior: Density, transition: Transition, target: Grid) -> tuple[str, Array]:
        kernel = kernel_resolution(prior.grid, prior.values, transition)
        rough = roughnesses(prior, transition, target) if _worth_a_network(prior.grid) else []
        plain = by_formula(prior, transition, target, kernel, rough, SMOOTH)
        return plain or self._by_network(prior, transition, target, kernel, max(rough))

    def quadrature(self, density: Density) -> Quadrature:
        """As under the widest kernel that the network knows, which is much like a moment."""
        grid, values = density.grid, density.values
        if not _worth_a_network(grid):
            return Quadrature(grid, values)
        kernel = [Resolution(SHARPNESS_RANGE[0], 0.0, 0.0)] * grid.ndim
        surveys = self._surveys(density, kernel)
        errors = np.sum([found.shares[0] for found in surveys], axis=0).tolist()
        if not (chosen := self.choose(errors)):
            return Quadrature(grid, values, error=errors[0])
        scheme = partial(self._interpolate, density, kernel, surveys[0]) if chosen == 2 else log_cubic
        factors = affordable(grid, SubcellLog().least_splits(density))
        return Quadrature(*split_cells(grid, values, factors, scheme), interpolates=True, error=errors[chosen])

    def choose(self, errors: list[float]) -> int:
        return select(errors)

    def _by_network(
        self, prior: Density, transition: Transition, target: Grid, kernel: list[Resolution], rough: float
    ) -> tuple[str, Array]:
        surveys, kernel_error = self._surveys(prior, kernel), sum([axis.error for axis in kernel])
        if rough > SMOOTH and max([found.unfamiliar for found in surveys]) > UNFAMILIAR_SHARE:
            return fallback(prior, transition, target, kernel_error)
        errors = [sum(axes) for axes in zip(*[found.shares[0].tolist() for found in surveys], strict=True)]
        # The network saw only the kernel's typical width. The formula stops at 1, where midpoint has no bound.
        errors[0] = max(errors[0], kernel_error / max(1 - kernel_error, 1e-300))
        if not (chosen := self.choose(errors)):
            return CANDIDATES[0], transport(transition, prior.grid, prior.values, target)
        tolerance = (
            max(TOLERANCE, QUADRATURE_SHARE**2 * errors[chosen])
            if target.ndim == 1
            else QUADRATURE_SHARE * errors[chosen]
        )
        least = [
            max(SPLITS[target.ndim - 1], peak_resolution(lines(prior.values, axis), tolerance)[1])
            for axis in range(target.ndim)
        ]
        scheme = partial(self._interpolate, prior, kernel, surveys[0]) if chosen == 2 else log_cubic
        # The kernel is judged cell by cell, and no cell of a wide density has much of the mass.
        tolerance = min(tolerance, QUADRATURE_SHARE / prior.grid.size)
        return CANDIDATES[chosen], resolved_sum(prior, transition, target, scheme, least, tolerance)

    def _interpolate(
        self, prior: Density, kernel: list[Resolution], first: Survey, values: Array, positions: Array
    ) -> Array:
        """Axes are refined in order, so the network must look again at the new lines of each later one."""
        if values.shape[0] == 1:
            return corrected(values, positions, first.corrections)
        axis = [math.prod(prior.grid.shape[later:]) for later in range(1, len(kernel) + 1)].index(values.shape[2])
        return corrected(values, positions, survey(values, kernel[axis].sharpness, self._runner, self._envelope)[0])

    def _bound(self, prior: Density, transition: Transition, target: Grid, served: str, values: Array) -> Array:
        if served.endswith("(fallback)"):
            return carried(prior, transition, target, values, crude_doubt(prior.values), 0.0)
        kernel = kernel_resolution(prior.grid, prior.values, transition)
        rule = CANDIDATES.index(served) if served in CANDIDATES else 1
        doubt, relative = np.zeros(prior.grid.shape), 0.0 if rule else sum([axis.error for axis in kernel])
        for axis, found in enumerate(self._surveys(prior, kernel)):
            doubt += at_nodes(found.errors[rule], doubt.shape, axis)
            relative += found.shares[1, rule]
        bound = carried(prior, transition, target, values, doubt, relative, normalised=True)
        return self.bound_factors[CANDIDATES[rule]] * (bound + ringing(served, values))


def shipped_rule() -> AutoRule:
    return AutoRule(Model.load(SHIPPED_MODEL))
