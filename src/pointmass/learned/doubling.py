"""The rule of a model of `task=interpolation`: it doubles the nodes with the network's values."""

from functools import partial
from typing import NamedTuple

import numpy as np

from pointmass._numerics.interpolation import log_cubic
from pointmass._numerics.transport import transport
from pointmass._runtime.compute import Array
from pointmass.density import Density
from pointmass.dynamics import Transition
from pointmass.errors import InputError
from pointmass.grid import Grid, lines, with_length
from pointmass.learned.bound import at_nodes, carried, crude_doubt, ringing
from pointmass.learned.gap_inference import survey
from pointmass.learned.model import Model
from pointmass.learned.network import RunsNetwork
from pointmass.learned.refined_sum import resolved_sum
from pointmass.learned.unaided import QUADRATURE_SHARE, SMOOTH, UNFAMILIAR_SHARE, by_formula, fallback, roughnesses
from pointmass.learned.windows import FEATURE_COUNT
from pointmass.outcome import Prediction
from pointmass.rules import Rule
from pointmass.rules._sharpness import TOLERANCE, Resolution, kernel_resolution, peak_resolution

# Over this range of roughness, a density becomes unresolved enough for compensation to pay.
UNRESOLVED = (0.06, 0.16)
# The kernel's error alone must exceed the network's by this factor, or be this large, to displace midpoint.
MARGIN, BROKEN_KERNEL_ERROR = 3.0, 0.2
# A network that expects to misplace this share of the mass is only guessing.
HOPELESS = 0.8
# The network skips gaps that are this small beside the error at stake.
MINOR_GAP = 3e-3
# A rule with less weight than this is left out, and so is midpoint once the kernel alone makes it this wrong.
DECIDED = 0.1
BLENDED_KERNEL_ERROR = 0.02
# A peak is refined if its quadrature error is above this share of the interpolation's.
PEAK_SHARE = 0.5


class Survey(NamedTuple):
    doubled: Array
    errors: Array
    own_error: float
    midpoint_error: float
    unfamiliar: float

    @property
    def out_of_its_depth(self) -> bool:
        """The windows are unlike those of training, or the network expects to err by more than all the mass."""
        return self.unfamiliar > UNFAMILIAR_SHARE or self.own_error > 1


class DoublingRule(RunsNetwork, Rule, listed=False):
    """Serves by "midpoint", "compensated", "spectral" or "subcell_log"; unfamiliar input adds " (fallback)"."""

    name = "auto"

    def __init__(self, model: Model) -> None:
        settings = model.settings
        self.switch, self.bound_factors = float(settings["switch"]), dict(settings["bound_factors"])
        self._envelope = np.array(settings["envelope"], np.float32)
        sizes = (model.network.inputs, model.network.outputs, *self._envelope.shape)
        if sizes != (FEATURE_COUNT, 3, FEATURE_COUNT + 1, FEATURE_COUNT):
            raise InputError("the model is damaged: its network does not fit the local features")
        self._runner = model.network.runner

    def survey(self, values: Array, axis: int, sharpness: float, least: float = 0.0) -> Survey:
        return Survey(*survey(lines(values, axis), sharpness, least, self._runner, self._envelope))

    def integrate(self, prior: Density, transition: Transition, target: Grid) -> Array:
        return self.predict(prior, transition, target).values

    def predict(self, prior: Density, transition: Transition, target: Grid) -> Prediction:
        kernel = kernel_resolution(prior.grid, prior.values, transition)
        served, values = self._serve(prior, transition, target, kernel)
        bound = partial(self._bound, prior, transition, target, kernel, served, values)
        return Prediction(prior, transition, target, values, served, bound)

    def _serve(
        self, prior: Density, transition: Transition, target: Grid, kernel: list[Resolution]
    ) -> tuple[str, Array]:
        grid, values, axes = prior.grid, prior.values, range(target.ndim)
        kernel_error, rough = sum([axis.error for axis in kernel]), roughnesses(prior, transition, target)
        if served := by_formula(prior, transition, target, kernel, rough, UNRESOLVED[0]):
            return served
        smooth = max(rough) < SMOOTH
        surveys = [self.survey(values, axis, kernel[axis].sharpness, MINOR_GAP * rough[axis]) for axis in axes]
        if not smooth and any(found.out_of_its_depth for found in surveys):
            return fallback(prior, transition, target, kernel_error)
        trust = [self._trust(surveys[axis], kernel[axis], rough[axis]) for axis in axes]
        share = max(trust)
        if share < DECIDED:
            return "midpoint", transport(transition, grid, values, target)
        if smooth:  # step after step with little noise, the network's corrections would feed on each other
            return "subcell_log", resolved_sum(prior, transition, target, log_cubic, [1.0] * grid.ndim, TOLERANCE)
        result = self._compensated(
            prior, transition, target, kernel, surveys, [axis for axis in axes if trust[axis] >= DECIDED]
        )
        if share < 1 - DECIDED and kernel_error < BLENDED_KERNEL_ERROR:
            result = share * result + (1 - share) * transport(transition, grid, values, target)
        return "compensated", result

    def _trust(self, found: Survey, kernel: Resolution, rough: float) -> float:
        """The weight of the compensated rule against midpoint, from their expected errors.

        On a density that is nearly resolved, midpoint's error is too small for the network to judge. There
        only the kernel's error, which is known by formula, counts, and it must win by a margin.
        """
        if kernel.error > BROKEN_KERNEL_ERROR:
            return 1.0
        own = self.switch * found.own_error + 1e-30
        unresolved = min(max((rough - UNRESOLVED[0]) / (UNRESOLVED[1] - UNRESOLVED[0]), 0.0), 1.0)
        odds = ((found.midpoint_error + kernel.error) / own) ** 4
        kernel_odds = (kernel.error / (MARGIN * own)) ** 4
        confident = 1 / (1 + (found.own_error / HOPELESS) ** 4)
        return max(unresolved * confident * odds / (1 + odds), kernel_odds / (1 + kernel_odds))

    def _compensated(
        self,
        prior: Density,
        transition: Transition,
        target: Grid,
        kernel: list[Resolution],
        surveys: list[Survey],
        axes: list[int],
    ) -> Array:
        """Doubles the nodes along `axes` with the network's values, then refines as far as the integrand needs."""
        values, doubt = prior.values, sum([found.own_error for found in surveys])
        for axis in axes:
            found = (
                surveys[axis]
                if values is prior.values
                else self.survey(values, axis, kernel[axis].sharpness, doubt * MINOR_GAP)
            )
            values = found.doubled.reshape(with_length(values.shape, axis, -1))
        doubled = Density.trusted(Grid.trusted(*prior.grid.bounds, values.shape), values)
        tolerance = max(TOLERANCE, QUADRATURE_SHARE * doubt)
        # Refining a peak undoes what the network did for it, so that is left to peaks that it is sure of.
        peaks = [peak_resolution(lines(values, axis), tolerance) for axis in range(values.ndim)]
        least = [factor if error > PEAK_SHARE * doubt else 1.0 for error, factor in peaks]
        if transition.matrix is not None and max(least + [axis.factor for axis in kernel]) <= 1:
            return transport(transition, doubled.grid, doubled.values, target)
        return resolved_sum(doubled, transition, target, log_cubic, least, tolerance)

    def _bound(
        self,
        prior: Density,
        transition: Transition,
        target: Grid,
        kernel: list[Resolution],
        served: str,
        values: Array,
    ) -> Array:
        if served.endswith("(fallback)"):
            return carried(prior, transition, target, values, crude_doubt(prior.values), 0.0)
        by_midpoint = served == "midpoint"
        doubt = np.zeros(prior.grid.shape)
        for axis, resolution in enumerate(kernel):
            own, midpoint = self.survey(prior.values, axis, resolution.sharpness).errors
            # What the network cannot interpolate, such as a cusp, may be beyond its estimate for midpoint too.
            doubt += at_nodes(midpoint + own if by_midpoint else own, doubt.shape, axis)
        kernel_error = sum(axis.error for axis in kernel) if by_midpoint else 0.0
        bound = carried(prior, transition, target, values, doubt, kernel_error)
        bound += ringing(served, values)
        return self.bound_factors["midpoint" if by_midpoint else "compensated"] * bound
