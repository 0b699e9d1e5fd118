"""The most general method: a step on a lattice that is sought for its posterior. It serves any model and any data."""

import math
from functools import partial

import numpy as np

from pointmass._engine.attempt import Attempt, Cause, Shortfall
from pointmass._engine.errors.concavity import is_concave
from pointmass._engine.errors.moments import UNKNOWN
from pointmass._engine.goal import TAIL_LEVER, Goal
from pointmass._engine.lattices.demands import demand_like, lay_axes, least_plain_nodes
from pointmass._engine.lattices.frames import along_axes
from pointmass._engine.lattices.marks import ABOVE_BEST
from pointmass._engine.lattices.search import NoMassError, Target, search_pair
from pointmass._engine.lattices.sketches import Cloud, lattice_over
from pointmass._engine.likelihood import impossible
from pointmass._engine.method import Method, Request
from pointmass._engine.predictions.base import Predicted, Propagated, Unmoved
from pointmass._engine.predictions.choice import predict_discrete
from pointmass._engine.predictions.prior import Prior
from pointmass._engine.predictions.substepped import predict_continuous
from pointmass._engine.record import Readings
from pointmass._engine.single import LOST_IN_ROUNDING, Found, SingleStep, Weighing
from pointmass._engine.stretch import Offer
from pointmass._numerics.axes import LEAST_NODES
from pointmass._numerics.corrected import Corrected
from pointmass._numerics.densities import Densities
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity, Pair, normalised
from pointmass._numerics.transitions import DiffusionTransition
from pointmass._runtime.compute import Array
from pointmass.errors import InputError
from pointmass.grid import lines

# The first look for a known spike may take this many nodes, since it is not kept.
NODES_TO_LOOK = 100_000
# A step holds about this many bytes for each node of its posterior and its prediction, and this many besides.
BYTES_A_NODE = 400
BYTES_A_STEP = 20_000


class Seeking(Method):
    """It never declines, so it comes last. If it cannot take a step, it raises the error that the user should see."""

    def offer(self, request: Request) -> Offer:
        return SoughtStep.take(self.model, request)


class Posterior(Target):
    """The prediction times the likelihood, as the search reads it.

    `best_before` is the highest log-likelihood of any earlier step. No peak between nodes is taken to be much higher.
    """

    def __init__(self, prediction: Predicted, weighing: Weighing, best_before: float) -> None:
        self.prediction = prediction
        self.weighing = weighing
        self.best_before = best_before
        self.factors: dict[Lattice, tuple[Array, Array]] = {}
        """The predicted log-density and the log-likelihood, on each lattice that was tried for the fine density."""

    def logs(self, member: int, lattice: Lattice) -> Array:
        predicted = self.prediction.logs(member, lattice)
        likelihood = self.weighing.likelihood_at(lattice.points, predicted)
        if member == 0:
            self.factors[lattice] = (predicted, likelihood)
        return predicted + likelihood

    def ceilings(self, density: LogDensity) -> Array:
        predicted, likelihood = self.factors[density.lattice]
        if is_concave(density.lattice, likelihood[None])[0]:
            return density.levels
        highest = max(self.best_before, self.weighing.best) + ABOVE_BEST
        return predicted + density.lattice.log_weights + (highest - density.log_total)

    def narrowing(self, lattice: Lattice) -> Array | None:
        weighing = self.weighing
        held = self.factors[lattice][0] > weighing.peak - weighing.attempt.goal.depth
        return weighing.likelihood.narrowing(lattice, weighing.step.z, weighing.step.k, held)

    def readings(self, first_lattice: Lattice, posterior: LogDensity) -> Readings:
        """`first_lattice` is the one that the search began on, which covers the prediction."""
        held = posterior.masses > 0
        landed, fit = (float(posterior.masses[held] @ factor[held]) for factor in self.factors[posterior.lattice])
        predicted, likelihood = self.factors[first_lattice]
        return self.weighing.readings(
            lattice=first_lattice,
            probes=first_lattice.columns,
            predicted=predicted,
            likelihood=likelihood,
            evidence=posterior.log_total,
            fit=fit,
            landed=landed,
            concave=bool(is_concave(first_lattice, likelihood[None])[0]),
            predicted_sds=partial(_sds, first_lattice, predicted),
        )


class SoughtStep(SingleStep):
    """Its `prediction` can be evaluated anywhere, so the search can put nodes wherever the posterior lies."""

    prediction: Predicted

    def _filter(self) -> Found:
        self.prediction = self._predict()
        weighing = self.weighing
        found = Found(self._settled_prediction()) if weighing is None else self._update(weighing)
        pair = self.prediction.released(found.pair) if isinstance(self.prediction, Prior) else found.pair
        return found._replace(pair=pair, substep=self.prediction.substep)

    def _predict(self) -> Predicted:
        require_room(self.goal, self.model.space.ndim, self.first)
        if self.before is None:
            return Prior(self.model.prior, self.model.space, self.attempt)
        try:
            sources = on_plain_lattices(self.before.belief.pair, self.attempt)
            transition = self.step.transition(self.model.space)
            if transition is None:
                return Unmoved(sources, self.attempt)
            if isinstance(transition, DiffusionTransition):
                return predict_continuous(sources, transition, self.attempt, self.before.substeps[0])
            return predict_discrete(sources, transition, self.attempt)
        except NoMassError:
            raise self._nothing_left() from None
        except InputError as error:
            raise type(error)(f"in the prediction from step {self.first - 1}: {error}") from None

    def _nothing_left(self) -> InputError:
        return InputError(f"in the prediction from step {self.first - 1}: no mass is left; check f and the bounds")

    def _settled_prediction(self) -> Pair:
        try:
            return self.prediction.settled(final=True)
        except NoMassError:
            raise self._nothing_left() from None

    def _update(self, weighing: Weighing) -> Found:
        """Bayes' rule, on a lattice that is sought for the result."""
        target = Posterior(self.prediction, weighing, self.before.tails[0].best if self.before else -math.inf)
        first_lattice = self._first_lattice()
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                pair = search_pair(target, first_lattice, self.attempt, final=True)
        except NoMassError:
            raise impossible(self.step.z, self.first) from None
        except (InputError, np.linalg.LinAlgError):
            # The search breaks down if nothing is left of the prediction. The model is then not to blame.
            best = target.factors[first_lattice][1].max() if first_lattice in target.factors else 0.0
            if not (best < LOST_IN_ROUNDING or self._began_lost()):
                raise
            return self._left_out(float(best))
        if pair[0].log_total < LOST_IN_ROUNDING:
            return self._left_out(pair[0].log_total)
        evidence = [density.log_total for density in pair]
        return Found(normalised(pair), evidence, target.readings(first_lattice, pair[0]))

    def _began_lost(self) -> bool:
        """Whether earlier data went into tails that were cut off, and those steps could not be redone."""
        return self.before is not None and self.before.gain > self.goal.depth

    def posterior_on(self, lattice: Lattice) -> LogDensity:
        """The fine posterior of a step with a measurement, unnormalised, on nodes that are given and not sought."""
        weighing = self.weighing
        assert weighing is not None
        return LogDensity(lattice, Posterior(self._predict(), weighing, -math.inf).logs(0, lattice))

    def _first_lattice(self) -> Lattice:
        """The prediction's lattice, made fine enough where it has mass to show a spike like those of other steps."""
        guess = self.prediction.guess
        goal = self.goal
        if goal.narrowest is None:
            return guess
        levels = (self.prediction.logs(0, guess) + guess.log_weights).reshape(guess.shape)
        widest = along_axes(np.array(goal.narrowest), guess.matrix)
        demands = []
        for index, axis in enumerate(guess.axes):
            held_nodes = lines(levels, index).max(axis=(0, 2)) > goal.floor - TAIL_LEVER
            held_cells = (held_nodes | np.roll(held_nodes, -1))[: axis.edges.size - 1]
            factors = np.minimum(widest[index] / np.diff(axis.edges), 1)
            demands.append(demand_like(axis, np.where(held_cells, factors, 1)))
        looking = self.attempt.aiming_at(goal)
        lattice = guess.with_axes(lay_axes(demands, looking, max(goal.max_nodes, NODES_TO_LOOK)))
        if looking.out_of_nodes or looking.out_of_work:
            looking.doubt(UNKNOWN)
        self.attempt.absorb(looking)
        return lattice

    def _left_out(self, evidence: float) -> Found:
        """The prediction alone, for a measurement that lies too far out to be used."""
        pair = self._settled_prediction()
        return Found(pair, [evidence] * len(pair), shortfall=Shortfall(UNKNOWN, Cause.OUTLIER))

    def predicted(self) -> Densities:
        return self.densities if self.step.z is None else Densities.of(self.prediction.settled()[0])

    def _smoothed_before(self, smoothed: Pair, attempt: Attempt) -> Pair:
        assert isinstance(self.prediction, Propagated)
        try:
            return self.prediction.backward(on_plain_lattices(smoothed, attempt), attempt)
        except NoMassError:
            raise InputError(f"no state at step {self.first - 1} leads to the later ones; check the model") from None

    def _draw_before(self, after: Array, rng: np.random.Generator) -> Array:
        assert isinstance(self.prediction, Propagated)
        return self.prediction.draw(after, rng)

    def size(self) -> int:
        nodes = self.densities.lattice.size + self.prediction.guess.size
        return self.prediction.parts * (BYTES_A_STEP + BYTES_A_NODE * nodes)


def _sds(lattice: Lattice, logs: Array) -> Array:
    return np.sqrt(LogDensity(lattice, logs).moments[1].diagonal())


def on_plain_lattices(pair: Pair, attempt: Attempt) -> Pair:
    """The same densities on plain lattices. A Gaussian times a correction has too few nodes to be read by them."""
    fine = pair[0]
    if not isinstance(fine, Corrected):
        return pair
    guess = lattice_over(Cloud.of(fine.on_even_nodes(LEAST_NODES)), fine.lattice.space, attempt)
    target = Target(lambda member, lattice: pair[member].on(lattice))
    return normalised(search_pair(target, guess, attempt, turn=True))


def require_room(goal: Goal, ndim: int, k: int) -> None:
    """Refuses a `max_nodes` that is too small for any plain lattice."""
    if goal.max_nodes < least_plain_nodes(ndim):
        raise InputError(
            f"max_nodes={goal.max_nodes:,} is too small for step {k} of this model, which needs a full grid; "
            f"in {ndim}-D that takes at least {least_plain_nodes(ndim):,} nodes"
        )
