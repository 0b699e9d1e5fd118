"""A step whose densities are each a Gaussian times a correction."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from pointmass._engine.corrected.blurring import LINE_POINTS, LINE_REACH, draw_along
from pointmass._engine.corrected.directions import drawn
from pointmass._engine.corrected.fitting import CorrectedPair, fit_pair
from pointmass._engine.corrected.gaussian_steps import GaussianStep
from pointmass._engine.corrected.later_data import LaterData
from pointmass._engine.corrected.lines import LEAST_COUNT
from pointmass._engine.corrected.predictions import Known, Predicted, hints_of, predict
from pointmass._engine.errors.tails import Fits, TailSums, follow
from pointmass._engine.goal import Attempt, Goal, UnsuitedError
from pointmass._engine.likelihood import Likelihood
from pointmass._engine.single import LOST_IN_ROUNDING, cause_of, difference, scanned_at
from pointmass._engine.stretch import Held, Model, Smoothed, State, Stretch
from pointmass._inputs.steps import Step, Steps
from pointmass._numerics.corrected import Corrected, Gaussian, from_arrays
from pointmass._numerics.densities import Densities
from pointmass._numerics.log_density import Pair, normalised
from pointmass._runtime.compute import Array
from pointmass._runtime.user_functions import where_defined
from pointmass.density import GaussianFormula, LatticeFormula

# A prediction is reported on an even lattice of about this many nodes, but within these counts an axis.
PREDICTED_NODES, PREDICTED_COUNTS = 20_000, (7, 40)
# The stand-ins for the tails that are cut lie at this share of the depth.
END_DEPTH = 0.95
# How well a measurement fits is averaged over this many nodes, which gives it to about a tenth of a nat.
AVERAGED_NODES = 200
# A step holds about this many bytes for each node, and this many besides.
BYTES_A_NODE, BYTES_A_STEP = 300, 30_000
# To draw a state, a line through it is read at this many points for each node of its axis.
DRAWN_A_NODE = 6


class Posterior:
    """The prediction times the likelihood. It remembers the highest of each."""

    def __init__(
        self, predicted: Predicted, likelihood: Likelihood, step: Step, model: Model, attempt: Attempt
    ) -> None:
        self.predicted, self.likelihood, self.step, self.space, self.attempt = (
            predicted,
            likelihood,
            step,
            model.space,
            attempt,
        )
        self.peak = self.best = -math.inf

    def __call__(self, member: int, points: Array) -> Array:
        prior, states = self.predicted.logs(member, points), self.space.principal(points)
        self.peak = max(self.peak, prior.max())
        needed = partial(self.attempt.needed, states, prior, self.peak)
        likelihood = self.likelihood.where_needed(states, self.step.z, self.step.k, needed)
        self.best = max(self.best, likelihood.max())
        return prior + likelihood


class CorrectedStep(Stretch):
    """It raises `UnsuitedError` if the step needs a plain lattice."""

    def __init__(self, model: Model, before: State | None, step: Step, goal: Goal) -> None:
        self.model, self.before, self.step, self.first, self.goal = model, before, step, step.k, goal
        self.attempt, ndim = Attempt(goal, model.grid, model.work), model.space.ndim
        self.tails, self.narrowest = before.tails if before else TailSums.none(ndim), np.full(ndim, np.inf)
        self.transition = step.transition(model.space)
        with np.errstate(all="ignore"):
            self.prediction = self._predict()
            measured = step.z is not None and model.likelihood is not None
            pair = self._updated() if measured else self._fit(self.prediction, self.attempt)
        totals = [density.log_total * measured for density in pair]
        pair = normalised(pair)
        self.state, self.densities = State(Held.of(pair), self.tails), Densities.of(pair[0])
        self.gains, self.far_gains = np.array([self.tails.gains.max()]), np.array([self.tails.misfit])
        self.evidence, self.coarse_evidence = np.array(totals[:1]), np.array(totals[-1:])
        self.shared_error, self.causes = self.attempt.shared_error, np.array([cause_of(self.attempt)], np.int8)
        self.errors = np.array([max(difference(pair), self.shared_error)])

    def _predict(self) -> Predicted:
        transition = self.transition
        if self.before is None:
            return Known(_prior_pair(self.model), self.goal)
        if transition is None:
            return Known(self.before.held.pair, self.goal)
        self.move = GaussianStep(transition)
        self.sources = self._corrected(self.before.held.pair, self.attempt)
        return predict(self.sources, self.move, self.attempt)

    def _fit(self, predicted: Predicted, attempt: Attempt) -> CorrectedPair:
        return fit_pair(predicted.logs, predicted.gaussian, predicted.hints, self.model.space, attempt)

    def _corrected(self, pair: Pair, attempt: Attempt) -> CorrectedPair:
        own = tuple(density for density in pair if isinstance(density, Corrected))
        return own or normalised(self._fit(Known(pair, self.goal), attempt))

    def _updated(self) -> CorrectedPair:
        likelihood, predicted, z = self.model.likelihood, self.prediction, self.step.z
        assert likelihood is not None
        if likelihood.has_spikes(np.size(z)):
            raise UnsuitedError
        target = Posterior(predicted, likelihood, self.step, self.model, self.attempt)
        pair = fit_pair(target, predicted.gaussian, predicted.hints, self.model.space, self.attempt, rough=True)
        if pair[0].log_total < LOST_IN_ROUNDING:
            raise UnsuitedError
        self._judge_tails(target, pair[0])
        if likelihood.may_hide_spikes and scanned_at(self.first):
            through = pair[0].lattice.points[pair[0].logs.argmax()]
            self.narrowest = likelihood.scan(self.model.space, through, predicted.gaussian.sds, z, self.first)
        return pair

    def _judge_tails(self, target: Posterior, posterior: Corrected) -> None:
        gaussian, one, rows = self.prediction.gaussian, np.ones(1), drawn(posterior.masses, AVERAGED_NODES)
        landed = float(self.prediction.logs(0, posterior.lattice.points[rows]).mean())
        fit = float(posterior.logs[rows].mean()) - landed
        directions = gaussian.factor / gaussian.sds[:, None]  # towards the farthest state along each axis
        ends = math.sqrt(2 * END_DEPTH * self.goal.depth) * np.vstack([0 * directions[:1], directions, -directions])
        points = gaussian.states(ends)
        at_ends = target.likelihood.where_defined(self.model.space.principal(points), self.step.z, self.first)
        fits = Fits(
            entries=np.size(self.step.z) * one,
            evidence=posterior.log_total * one,
            fit=fit * one,
            drop=(target.peak - landed) * one,
            best=target.best * one,
            concave=np.zeros(1, bool),  # so few nodes cannot show that
            usual_misfit=target.likelihood.usual_misfit,
        )
        at_ends = np.where(at_ends < math.inf, at_ends, -np.inf)
        tails = follow(self.tails, points.T.copy(), gaussian.logs(ends)[None], at_ends[None], fits, self.goal.depth).at(
            0
        )
        self.tails = tails if self.before else tails._replace(gains=self.tails.gains)  # nothing of a prior was cut off

    def predicted(self) -> Densities:
        with np.errstate(all="ignore"):
            density = self._fit(self.prediction, self.attempt.aiming_at(self.goal))[0].normalised()
        count = int(np.clip(PREDICTED_NODES ** (1 / density.lattice.ndim), *PREDICTED_COUNTS))
        return Densities.of(density.on_even_nodes(count).normalised())

    def backward(self, smoothed: Held) -> Smoothed | None:
        pair, attempt = smoothed.pair, Attempt(self.goal, self.model.grid, self.model.work)
        before = smoothed if self.before else None
        if self.transition is not None:
            try:
                with np.errstate(all="ignore"):
                    before = Held.of(normalised(self._smoothed_sources(self._corrected(pair, attempt), attempt)))
            except (UnsuitedError, np.linalg.LinAlgError):
                return None

        def draw(after: Array, rng: np.random.Generator) -> Array:
            middle = self.prediction.gaussian.mean
            return self.prediction.draw(middle + self.model.space.nearest(after - middle), rng)[:, None]

        errors = np.array([difference(pair)])
        return Smoothed(Densities.of(pair[0]), errors, before, attempt.shared_error, cause_of(attempt), draw)

    def _smoothed_sources(self, smoothed: CorrectedPair, attempt: Attempt) -> CorrectedPair:
        sources, space, later = (
            self.sources,
            self.model.space,
            LaterData(smoothed, self.prediction, self.move, self.goal),
        )

        def logs(member: int, points: Array) -> Array:
            filtered = sources[member].at(points)
            gains = where_defined(
                partial(later.logs, member), points, partial(attempt.needed, points, filtered, sources[0].logs.max())
            )
            return np.nan_to_num(filtered + gains, nan=-np.inf, neginf=-np.inf)

        start = sources[0].gaussian
        return fit_pair(logs, start, hints_of(sources[0], start, self.goal), space, attempt, rough=True)

    def recipe(self) -> Callable[[State | None, Steps], Stretch]:
        model, k, goal = self.model, self.first, self.goal
        return lambda before, steps: CorrectedStep(model, before, steps[k], goal)

    def size(self) -> int:
        return BYTES_A_STEP + BYTES_A_NODE * self.densities.lattice.size


def _prior_pair(model: Model) -> Pair:
    formula = model.prior._formula
    if isinstance(formula, GaussianFormula):
        return (Corrected.plain(Gaussian.of(*formula), LEAST_COUNT, model.space),)
    if isinstance(formula, LatticeFormula):
        return tuple(from_arrays(arrays) for arrays in formula.pair)
    raise UnsuitedError  # its edges are jumps


def draw_from(density: Corrected, count: int, rng: np.random.Generator) -> Array:
    """Nodes are drawn first, and then each coordinate again given the others, which takes them off the nodes."""
    nodes = rng.choice(density.masses.size, count, p=density.masses / density.masses.sum())
    spots = np.column_stack(
        [
            axis.nodes[own]
            for axis, own in zip(density.axes, np.unravel_index(nodes, density.lattice.shape), strict=True)
        ]
    )
    for index, (axis, direction) in enumerate(zip(density.axes, np.eye(density.lattice.ndim), strict=True)):
        spots[:, index], scale = 0.0, max(np.abs(axis.nodes).max() / LINE_REACH, 1.0)
        points = max(DRAWN_A_NODE * axis.nodes.size, LINE_POINTS)
        spots = draw_along(lambda own, _: density.at_own(own), spots, scale * direction, rng, points)
    return density.gaussian.states(spots)
