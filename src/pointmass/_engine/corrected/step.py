"""The method for three dimensions and more: a step whose densities are each a Gaussian times a correction."""

from functools import partial

import numpy as np

from pointmass._engine.attempt import Attempt
from pointmass._engine.corrected.blurring import LINE_POINTS, LINE_REACH, draw_along
from pointmass._engine.corrected.clouds import Logs
from pointmass._engine.corrected.directions import drawn
from pointmass._engine.corrected.fitting import CorrectedPair, fit_pair
from pointmass._engine.corrected.gaussian_steps import GaussianStep
from pointmass._engine.corrected.later_data import LaterData
from pointmass._engine.corrected.lines import LEAST_COUNT
from pointmass._engine.corrected.predictions import CorrectedPrediction, Known, hints_of, predict
from pointmass._engine.corrected.probing import readings_of
from pointmass._engine.corrected.scouts import scouted
from pointmass._engine.goal import Goal, UnsuitedError
from pointmass._engine.lattices.demands import least_plain_nodes
from pointmass._engine.method import Declined, Method, Pauses, Request, declining
from pointmass._engine.model import Model
from pointmass._engine.single import LOST_IN_ROUNDING, Found, SingleStep, Weighing
from pointmass._engine.sought import SoughtStep
from pointmass._engine.stretch import Offer
from pointmass._numerics.corrected import Corrected, Gaussian, from_arrays
from pointmass._numerics.densities import Densities
from pointmass._numerics.log_density import Pair, normalised
from pointmass._runtime.compute import Array
from pointmass._runtime.user_functions import where_defined
from pointmass.density import GaussianFormula, LatticeFormula

# From this many dimensions on, a plain lattice has too many nodes to be the first choice.
LEAST_DIMENSION = 3
# A prediction is reported on an even lattice of about this many nodes, but within these counts an axis.
PREDICTED_NODES = 20_000
PREDICTED_COUNTS = (7, 40)
# How well a measurement fits is averaged over this many nodes, which gives it to about a tenth of a nat.
AVERAGED_NODES = 200
# A step holds about this many bytes for each node, and this many besides.
BYTES_A_NODE = 300
BYTES_A_STEP = 30_000
# To draw a state, a line through it is read at this many points for each node of its axis.
DRAWN_A_NODE = 6


class Correcting(Method):
    """The method that takes one step at a time, with each density as a Gaussian times a correction.

    It declines in 1-D and 2-D, unless `max_nodes` is too small for a plain lattice. It also declines any step that has
    bounds, a noise that is not Gaussian, a jump, a known spike, or an angle that goes all the way round.
    """

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._pauses = Pauses()

    def offer(self, request: Request) -> Offer | Declined:
        space = self.model.space
        if space.has_bounds:
            return Declined("a Gaussian has no bounds")
        if self._has_room_for_plain_lattice(request.goal):
            if space.ndim < LEAST_DIMENSION:
                return Declined("a plain lattice is quicker in so few dimensions")
            if self._pauses.sit_out():
                return Declined("the last step that was tried needed a plain lattice")
        answer = declining(lambda: CorrectedStep.take(self.model, request))
        if isinstance(answer, Declined):
            self._pauses.after_failure()
        else:
            self._pauses.after_success()
        return answer

    def _has_room_for_plain_lattice(self, goal: Goal) -> bool:
        return goal.max_nodes >= least_plain_nodes(self.model.space.ndim)


class CorrectedStep(SingleStep):
    """One step whose posterior is a Gaussian times a correction, fitted to the `prediction` times the likelihood.

    `sources` is the pair that it stepped from, and `move` the transition. They are set only if time passes in the step.
    """

    prediction: CorrectedPrediction
    sources: CorrectedPair
    move: GaussianStep | None = None

    def _filter(self) -> Found:
        with np.errstate(all="ignore"):
            self.prediction = self._predict()
            weighing = self.weighing
            if weighing is None:
                return Found(normalised(self._fitted(self.prediction, self.attempt)))
            return self._update(weighing)

    def _predict(self) -> CorrectedPrediction:
        if self.before is None:
            return Known(prior_pair(self.model), self.goal)
        transition = self.step.transition(self.model.space)
        if transition is None:
            return Known(self.before.belief.pair, self.goal)
        self.move = GaussianStep(transition)
        self.sources = self._corrected(self.before.belief.pair, self.attempt)
        return predict(self.sources, self.move, self.attempt)

    def _fitted(self, prediction: CorrectedPrediction, attempt: Attempt) -> CorrectedPair:
        return fit_pair(prediction.logs, prediction.gaussian, prediction.hints, self.model.space, attempt)

    def _corrected(self, pair: Pair, attempt: Attempt) -> CorrectedPair:
        """Returns `pair` as Gaussians times corrections, which are fitted to it if it is on a plain lattice."""
        already = tuple(density for density in pair if isinstance(density, Corrected))
        return already or normalised(self._fitted(Known(pair, self.goal), attempt))

    def _update(self, weighing: Weighing) -> Found:
        """Applies Bayes' rule, and returns the posterior pair with its evidence and the judge's readings."""
        if weighing.likelihood.has_spikes(np.size(self.step.z)):
            raise UnsuitedError("the likelihood has a spike, for which nodes must crowd")
        prediction = self.prediction

        def posterior(member: int, points: Array) -> Array:
            predicted = prediction.logs(member, points)
            return predicted + weighing.likelihood_at(points, predicted)

        hints = np.vstack(
            [prediction.hints, scouted(weighing.likelihood_anywhere, prediction.gaussian, self.goal.depth)]
        )
        pair = fit_pair(posterior, prediction.gaussian, hints, self.model.space, self.attempt, peaky=True)
        fine = pair[0]
        if fine.log_total < LOST_IN_ROUNDING:
            raise UnsuitedError("the measurement lies too far out")
        rows = drawn(fine.masses, AVERAGED_NODES)
        landed = float(prediction.logs(0, fine.lattice.points[rows]).mean())
        fit = float(fine.logs[rows].mean()) - landed
        readings = readings_of(weighing, prediction.gaussian, fine.log_total, fit, landed)
        return Found(normalised(pair), [density.log_total for density in pair], readings)

    def predicted(self) -> Densities:
        try:
            with np.errstate(all="ignore"):
                density = self._fitted(self.prediction, self.attempt.aiming_at(self.goal))[0].normalised()
        except (UnsuitedError, np.linalg.LinAlgError):
            # The prediction is wider than the posterior, so its angle may go all the way round.
            return self.taken_by(SoughtStep).predicted()
        count = int(np.clip(PREDICTED_NODES ** (1 / density.lattice.ndim), *PREDICTED_COUNTS))
        return Densities.of(density.on_even_nodes(count).normalised())

    def _smoothed_before(self, smoothed: Pair, attempt: Attempt) -> Pair | None:
        """Returns the smoothed pair before the step from the one after it, or None if this form cannot hold it."""
        if self.move is None:
            return smoothed
        try:
            with np.errstate(all="ignore"):
                later = LaterData(self._corrected(smoothed, attempt), self.prediction, self.move, attempt)
                start = self.sources[0].gaussian
                gain = partial(_anywhere, partial(later.logs, 0))
                hints = np.vstack([hints_of(self.sources[0], start, self.goal), scouted(gain, start, self.goal.depth)])
                target = partial(self._times_gain, later, attempt)
                return normalised(fit_pair(target, start, hints, self.model.space, attempt, peaky=True))
        except (UnsuitedError, np.linalg.LinAlgError):
            return None

    def _times_gain(self, later: LaterData, attempt: Attempt, member: int, points: Array) -> Array:
        """The log of the smoothed density before the step: the filtered one, times the later data's gain."""
        filtered = self.sources[member].at(points)
        needed = partial(attempt.needed, points, filtered, self.sources[0].logs.max())
        gains = where_defined(partial(later.logs, member), points, needed)
        return np.nan_to_num(filtered + gains, nan=-np.inf, neginf=-np.inf)

    def _draw_before(self, after: Array, rng: np.random.Generator) -> Array:
        middle = self.prediction.gaussian.mean
        return self.prediction.draw(middle + self.model.space.nearest(after - middle), rng)

    def size(self) -> int:
        return BYTES_A_STEP + BYTES_A_NODE * self.densities.lattice.size


def _anywhere(function: Logs, points: Array) -> Array:
    """Evaluates `function` at `points` (n, d), and gives NaN instead of an error wherever it is not defined."""
    return np.broadcast_to(where_defined(function, points, lambda: np.zeros(len(points), bool)), len(points))


def prior_pair(model: Model) -> Pair:
    """Returns the prior's densities if it is a Gaussian or an earlier run's result, or else raises `UnsuitedError`."""
    formula = model.prior._formula
    if isinstance(formula, GaussianFormula):
        return (Corrected.plain(Gaussian.of(*formula), LEAST_COUNT, model.space),)
    if isinstance(formula, LatticeFormula):
        return tuple(from_arrays(arrays) for arrays in formula.pair)
    raise UnsuitedError("the prior's edges are jumps")


def draw_from(density: Corrected, count: int, rng: np.random.Generator) -> Array:
    """Draws `count` states (count, d) from `density`.

    It draws nodes by their masses, and then takes them off the lattice by one sweep of Gibbs sampling.
    """
    nodes = rng.choice(density.masses.size, count, p=density.masses / density.masses.sum())
    indices = np.unravel_index(nodes, density.lattice.shape)
    spots = np.column_stack([axis.nodes[index] for axis, index in zip(density.axes, indices, strict=True)])
    for index, (axis, direction) in enumerate(zip(density.axes, np.eye(density.lattice.ndim), strict=True)):
        spots[:, index] = 0.0
        scale = max(np.abs(axis.nodes).max() / LINE_REACH, 1.0)
        points = max(DRAWN_A_NODE * axis.nodes.size, LINE_POINTS)
        spots = draw_along(
            lambda coordinates, _: density.at_whitened(coordinates), spots, scale * direction, rng, points
        )
    return density.gaussian.states(spots)
