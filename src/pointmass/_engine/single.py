"""A step on a lattice of its own, which is sought for its posterior. This serves any model and any data."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pointmass._engine.errors.far_modes import far_gains
from pointmass._engine.errors.moments import UNKNOWN, discrepancy
from pointmass._engine.errors.tails import Fits, TailSums, follow, is_concave
from pointmass._engine.goal import TAIL_LEVER, Attempt, Goal
from pointmass._engine.lattices.demands import demand_like, lay_axes, least_plain_nodes
from pointmass._engine.lattices.frames import along_axes
from pointmass._engine.lattices.search import NoMassError, Target, search_pair
from pointmass._engine.lattices.sketches import Cloud, lattice_over
from pointmass._engine.likelihood import Likelihood, impossible
from pointmass._engine.predictions.base import Predicted, Prediction, Unmoved
from pointmass._engine.predictions.choice import predict_discrete
from pointmass._engine.predictions.prior import Prior
from pointmass._engine.predictions.substepped import Substepped, predict_continuous
from pointmass._engine.stretch import ERROR_A_DIFFERENCE, Cause, Held, Model, Smoothed, State, Stretch
from pointmass._inputs.steps import Step, Steps
from pointmass._numerics.axes import LEAST_NODES
from pointmass._numerics.corrected import Corrected
from pointmass._numerics.densities import Densities
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity, Pair, normalised
from pointmass._numerics.transitions import DiffusionTransition
from pointmass._runtime.compute import Array
from pointmass.errors import InputError
from pointmass.grid import lines

# Beside a log-likelihood this low, floating point cannot hold the prediction's own logarithm.
LOST_IN_ROUNDING = -1e14
# No likelihood is taken to rise more than this above the best that has been seen.
ABOVE_BEST = 1.0
# The first look for a known spike may take this many nodes, since it is not kept.
NODES_TO_LOOK = 100_000
# A step holds about this many bytes for each node of its posterior and its prediction, and this many besides.
BYTES_A_NODE, BYTES_A_STEP = 400, 20_000


def scanned_at(k: Any) -> Any:
    """Steps 0, 1, 2, 4, 8, … are scanned for spikes in any case, so the cost fades."""
    return k & (k - 1) == 0


class Posterior(Target):
    """The prediction times the likelihood. It remembers both factors on each lattice of the fine density."""

    def __init__(self, predicted: Predicted, likelihood: Likelihood, z: Any, k: int, best: float) -> None:
        self.predicted, self.likelihood, self.z, self.k, self.best = predicted, likelihood, z, k, best
        self.factors: dict[Lattice, tuple[Array, Array]] = {}
        self.peak = -math.inf

    def logs(self, member: int, lattice: Lattice) -> Array:
        prior, points = self.predicted.logs(member, lattice), lattice.space.principal(lattice.points)
        self.peak = max(self.peak, prior.max())
        needed = partial(self.predicted.attempt.needed, points, prior, self.peak)
        likelihood = self.likelihood.where_needed(points, self.z, self.k, needed)
        if not member:
            self.best, self.factors[lattice] = max(self.best, likelihood.max()), (prior, likelihood)
        return prior + likelihood

    def ceilings(self, density: LogDensity) -> Array:
        prior, likelihood = self.factors[density.lattice]
        if is_concave(density.lattice, likelihood[None])[0]:
            return density.levels
        return prior + density.lattice.log_weights + (self.best + ABOVE_BEST - density.log_total)

    def narrowing(self, lattice: Lattice) -> Array | None:
        held = self.factors[lattice][0] > self.peak - self.predicted.attempt.goal.depth
        return self.likelihood.narrowing(lattice, self.z, self.k, held)


class Single(Stretch):
    def __init__(self, model: Model, before: State | None, step: Step, goal: Goal) -> None:
        self.model, self.before, self.step, self.first, self.goal = model, before, step, step.k, goal
        self.attempt, ndim = Attempt(goal, model.grid, model.work), model.space.ndim
        self.tails = before.tails if before else TailSums.none(ndim)
        self.far_gains, self.narrowest = np.array([self.tails.misfit]), np.full(ndim, np.inf)
        self.prediction = self._predict()
        pair, totals = self._unmeasured() if step.z is None or model.likelihood is None else self._update()
        if isinstance(self.prediction, Prior):
            pair = self.prediction.released(pair)
        self.state = State(Held.of(pair), self.tails, self.prediction.substep)
        self.densities, self.gains = Densities.of(pair[0]), np.array([self.tails.gains.max()])
        self.evidence, self.coarse_evidence = np.array(totals[:1]), np.array(totals[-1:])
        self.shared_error, self.causes = self.attempt.shared_error, np.array([cause_of(self.attempt)], np.int8)
        self.errors = np.array([max(difference(pair), self.shared_error)])

    def _predict(self) -> Predicted:
        require_room(self.goal, self.model.space.ndim, self.first)
        if self.before is None:
            return Prior(self.model.prior, self.model.space, self.attempt)
        try:
            sources, transition = (
                on_plain_lattices(self.before.held.pair, self.attempt),
                self.step.transition(self.model.space),
            )
            if transition is None:
                return Unmoved(sources, self.attempt)
            if isinstance(transition, DiffusionTransition):
                return predict_continuous(sources, transition, self.attempt, self.before.substep)
            return predict_discrete(sources, transition, self.attempt)
        except NoMassError:
            raise self._nothing_left() from None
        except InputError as error:
            raise type(error)(f"in the prediction from step {self.first - 1}: {error}") from None

    def _nothing_left(self) -> InputError:
        return InputError(f"in the prediction from step {self.first - 1}: no mass is left; check f and the bounds")

    def _unmeasured(self) -> tuple[Pair, tuple[float, ...]]:
        try:
            return self.prediction.settled(final=True), (0.0,)
        except NoMassError:
            raise self._nothing_left() from None

    def _update(self) -> tuple[Pair, tuple[float, ...]]:
        """The posterior, and the log-likelihood of the measurement by each of its two densities."""
        assert self.model.likelihood is not None
        target = Posterior(self.prediction, self.model.likelihood, self.step.z, self.first, self.tails.best)
        guess = self._first_look()
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                pair = search_pair(target, guess, self.attempt, final=True)
        except NoMassError:
            raise impossible(self.step.z, self.first) from None
        except (InputError, np.linalg.LinAlgError):
            if not (guess in target.factors and target.factors[guess][1].max() < LOST_IN_ROUNDING):
                raise
            return self._left_out(float(target.factors[guess][1].max()))
        if pair[0].log_total < LOST_IN_ROUNDING:
            return self._left_out(pair[0].log_total)
        self._judge_tails(target, guess, pair[0])
        if target.likelihood.may_hide_spikes and scanned_at(self.first):
            sds = np.sqrt(LogDensity(guess, target.factors[guess][0]).moments[1].diagonal())
            through = pair[0].lattice.points[pair[0].logs.argmax()]
            self.narrowest = target.likelihood.scan(self.model.space, through, sds, self.step.z, self.first)
        return normalised(pair), tuple([density.log_total for density in pair])

    def _first_look(self) -> Lattice:
        """The prediction's lattice, made fine enough where it has mass to show a spike like those of other steps."""
        guess, goal = self.prediction.guess, self.goal
        if goal.narrowest is None:
            return guess
        levels = (self.prediction.logs(0, guess) + guess.log_weights).reshape(guess.shape)
        widest, demands = along_axes(np.array(goal.narrowest), guess.matrix), []
        for index, axis in enumerate(guess.axes):
            held = lines(levels, index).max(axis=(0, 2)) > goal.floor - TAIL_LEVER
            held = (held | np.roll(held, -1))[: axis.edges.size - 1]
            demands.append(demand_like(axis, np.where(held, np.minimum(widest[index] / np.diff(axis.edges), 1), 1)))
        own = self.attempt.aiming_at(goal)
        lattice = guess.with_axes(lay_axes(demands, own, max(goal.max_nodes, NODES_TO_LOOK)))
        if own.out_of_nodes:
            own.doubt(UNKNOWN)
        self.attempt.absorb(own)
        return lattice

    def _left_out(self, evidence: float) -> tuple[Pair, tuple[float, ...]]:
        """The prediction, with a surprise beyond any reach, so that the step is reported as an outlier."""
        self.tails = self.tails._replace(gains=np.full(self.tails.gains.size, -LOST_IN_ROUNDING))
        return self.prediction.settled(final=True), (evidence,)

    def _judge_tails(self, target: Posterior, guess: Lattice, posterior: LogDensity) -> None:
        z, depth, before, held = self.step.z, self.goal.depth, self.tails, posterior.masses > 0
        landed, fit = (float(posterior.masses[held] @ part[held]) for part in target.factors[posterior.lattice])
        best = max(likelihood.max() for _, likelihood in target.factors.values())
        (predicted, likelihood), one = target.factors[guess], np.ones(1)
        fits = Fits(
            np.size(z) * one,
            posterior.log_total * one,
            fit * one,
            (target.peak - landed) * one,
            best * one,
            is_concave(guess, likelihood[None]),
            target.likelihood.usual_misfit,
        )
        tails = follow(before, guess.columns, predicted[None], likelihood[None], fits, depth)
        # Nothing of a prior was cut off.
        self.tails = tails.at(0) if self.before else tails.at(0)._replace(gains=before.gains)

        def look(row: int, points: Array) -> Array:
            return target.likelihood.where_defined(guess.space.principal(points), z, self.first)

        # At the first measurement nothing is known of how well a state can fit.
        self.far_gains = far_gains(tails, np.array([before.best == -math.inf]), guess, depth, look)

    def predicted(self) -> Densities:
        return self.densities if self.step.z is None else Densities.of(self.prediction.settled()[0])

    def backward(self, smoothed: Held) -> Smoothed:
        prediction, pair, attempt = self.prediction, smoothed.pair, Attempt(self.goal, self.model.grid, self.model.work)
        before, errors = None, np.array([difference(pair)])
        if isinstance(prediction, Prediction):
            prediction.attempt = attempt
            try:
                before = Held.of(prediction.backward(on_plain_lattices(pair, attempt)))
            except NoMassError:
                raise InputError(
                    f"no state at step {self.first - 1} leads to the later ones; check the model"
                ) from None

        def draw(after: Array, rng: np.random.Generator) -> Array:
            assert isinstance(prediction, Prediction)
            return prediction.draw(after, rng)[:, None]

        return Smoothed(Densities.of(pair[0]), errors, before, attempt.shared_error, cause_of(attempt), draw)

    def recipe(self) -> Callable[[State | None, Steps], Stretch]:
        model, k, goal = self.model, self.first, self.goal
        return lambda before, steps: Single(model, before, steps[k], goal)

    def size(self) -> int:
        parts = sum(len(chain[0]) for chain in self.prediction.chains) if isinstance(self.prediction, Substepped) else 1
        return parts * (BYTES_A_STEP + BYTES_A_NODE * (self.densities.lattice.size + self.prediction.guess.size))


def on_plain_lattices(pair: Pair, attempt: Attempt) -> Pair:
    """A Gaussian times a correction has too few nodes for anything that reads them alone."""
    if not isinstance(fine := pair[0], Corrected):
        return pair
    guess = lattice_over(Cloud.of(fine.on_even_nodes(LEAST_NODES)), fine.lattice.space, attempt)
    return normalised(search_pair(Target(lambda member, lattice: pair[member].on(lattice)), guess, attempt, turn=True))


def require_room(goal: Goal, ndim: int, k: int) -> None:
    if goal.max_nodes < least_plain_nodes(ndim):
        raise InputError(
            f"max_nodes={goal.max_nodes:,} is too small for step {k} of this model, which needs a full grid; "
            f"in {ndim}-D that takes at least {least_plain_nodes(ndim):,} nodes"
        )


def cause_of(attempt: Attempt) -> Cause:
    return Cause.NO_VARIANCE if attempt.no_variance else Cause.NODES if attempt.out_of_nodes else Cause.ROUGH


def difference(pair: Pair) -> float:
    return ERROR_A_DIFFERENCE * discrepancy(pair[0], pair[1]) if len(pair) > 1 else 0.0
