"""What all methods share that take one step of one regime, on nodes that are found for that step alone."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pointmass._engine.attempt import Attempt, Shortfall
from pointmass._engine.beliefs import Belief, OneRegime, State
from pointmass._engine.goal import Goal
from pointmass._engine.likelihood import Likelihood
from pointmass._engine.method import Request
from pointmass._engine.model import Model
from pointmass._engine.record import Posteriors, Readings, Record
from pointmass._engine.stretch import Draws, Offer, Recipe, Smoothed, Stretch
from pointmass._inputs.steps import Step, Steps
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import Pair
from pointmass._numerics.space import Space
from pointmass._runtime.compute import Array
from pointmass._runtime.tally import work_so_far

# Beside a log-likelihood this low, floating point cannot hold the prediction's own logarithm.
LOST_IN_ROUNDING = -1e14


class Found(NamedTuple):
    """What a method finds for one step."""

    pair: Pair
    """The posterior, normalised: the fine density, and the coarse one if the goal is paired."""
    evidence: Sequence[float] | None = None
    """The log-likelihood of the measurement by each of the two, or None if there is no measurement."""
    readings: Readings | None = None
    """For the judge; see `Weighing.readings`. None if the measurement was not used."""
    substep: float = math.inf
    """In continuous time, the length of sub-step that served."""
    shortfall: Shortfall | None = None
    """If it is other than the attempt's."""


class SingleStep(Stretch):
    """One step on nodes that were found for it alone.

    A subclass implements `_filter`; `predicted`, which returns `Densities.of` the fine prediction; and `size`, in
    bytes. A method's `offer` then returns `declining(lambda: cls.take(model, request))`.

    The smoother has such a step taken again by the most general method, unless the subclass also implements
    `_smoothed_before` and `_draw_before`.

    Attributes
    ----------
    step : Step
        Its measurement `z`, which is None if it is missing, and its `transition`.
    attempt : Attempt
        Where the subclass notes what it could not do.
    """

    def __init__(self, model: Model, request: Request) -> None:
        self.model = model
        self.goal = request.goal
        self.first = request.first
        self.before = request.before
        self.step = request.step
        self.attempt = request.attempt(model)
        self._steps = request.steps
        self._allowance = self.attempt.work_left

    @classmethod
    def take(cls, model: Model, request: Request) -> Offer:
        """Takes step `request.first` of a model with one regime."""
        stretch = cls(model, request)
        found = stretch._filter()
        stretch.belief = OneRegime(found.pair)
        stretch.posteriors = Posteriors.of(stretch.belief)
        stretch.substeps = (found.substep,)
        evidence = np.zeros(len(found.pair)) if found.evidence is None else np.array(found.evidence)
        shortfall = found.shortfall or stretch.attempt.shortfall
        return Offer(
            stretch, Record(stretch.posteriors, evidence[:, None], [found.readings], np.zeros((1, 1)), shortfall)
        )

    @property
    def weighing(self) -> "Weighing | None":
        """A fresh reader of the step's likelihood, or None if nothing is measured."""
        if self.step.z is None or self.model.likelihood is None:
            return None
        return Weighing(self.model.likelihood, self.step, self.model.space, self.attempt)

    @abstractmethod
    def _filter(self) -> Found:
        """Predicts from `before.belief.pair`, or takes `model.prior` if `before` is None, and applies Bayes' rule.

        It raises `UnsuitedError` if the step is not of its kind.
        """

    def _smoothed_before(self, smoothed: Pair, attempt: Attempt) -> Pair | None:
        """The normalised pair at the step before, given the `smoothed` one at this step; None if it cannot say."""
        return None

    def _draw_before(self, after: Array, rng: np.random.Generator) -> Array:
        """A state at the step before, for each of the states `after` (n, d) at this step."""
        raise NotImplementedError

    def backward(self, smoothed: Belief, attempt: Attempt) -> Smoothed | None:
        before = None
        if self.before is not None:
            pair = self._smoothed_before(smoothed.pair, attempt)
            if pair is None:
                return None
            before = OneRegime(pair)
        return Smoothed(Posteriors.of(smoothed), before, attempt.shortfall, self._draw)

    def _draw(self, after: Draws, rng: np.random.Generator) -> Draws:
        return Draws(self._draw_before(after.states, rng)[:, None], after.regimes[:, None])

    def taken_by(self, kind: type["SingleStep"]) -> Stretch:
        """The same step by another method, for a report that this one cannot give."""
        return _again(kind, self.model, self.first, self.goal, self._allowance, self.before, self._steps).stretch

    def recipe(self) -> Recipe:
        return partial(_again, type(self), self.model, self.first, self.goal, self._allowance)


def _again(
    kind: type[SingleStep], model: Model, k: int, goal: Goal, allowance: float, before: State | None, steps: Steps
) -> Offer:
    return kind.take(model, Request(before, steps, k, 1, goal, work_so_far() + allowance))


class Weighing:
    """Reads one measurement's likelihood wherever the prediction is read, and remembers the highest of each."""

    def __init__(self, likelihood: Likelihood, step: Step, space: Space, attempt: Attempt) -> None:
        self.likelihood = likelihood
        self.step = step
        self.space = space
        self.attempt = attempt
        self.peak = -math.inf
        """The highest predicted log-density so far."""
        self.best = -math.inf
        """The highest log-likelihood so far."""

    def likelihood_at(self, points: Array, predicted: Array) -> Array:
        """(n,): the log-likelihood at `points` (n, d), where the predicted log-density is `predicted` (n,).

        The user's function must be defined near the prediction's peak. Elsewhere, a state at which it is not counts
        as impossible.
        """
        states = self.space.principal(points)
        self.peak = max(self.peak, predicted.max())
        needed = partial(self.attempt.needed, states, predicted, self.peak)
        logs = self.likelihood.where_needed(states, self.step.z, self.step.k, needed)
        self.best = max(self.best, logs.max())
        return logs

    def likelihood_anywhere(self, points: Array) -> Array:
        """(n,): the log-likelihood at `points` (n, d) where it need not be defined, and minus infinity if it is not."""
        logs = self.likelihood.where_defined(self.space.principal(points), self.step.z, self.step.k)
        logs = np.where(logs < math.inf, logs, -np.inf)
        self.best = max(self.best, logs.max())
        return logs

    def readings(
        self,
        *,
        lattice: Lattice,
        probes: Array,
        predicted: Array,
        likelihood: Array,
        evidence: float,
        fit: float,
        landed: float,
        concave: bool,
        predicted_sds: Callable[[], Array],
    ) -> Readings:
        """The step's one row of `Readings`, whose fields the arguments are. Call `likelihood_at` first.

        `landed` is the posterior's mean of the predicted log-density, as `fit` is that of the log-likelihood.
        """
        return Readings(
            lattice=lattice,
            origins=None,
            probes=probes,
            predicted=predicted[None],
            likelihood=likelihood[None],
            evidence=np.array([evidence]),
            fit=np.array([fit]),
            drop=np.array([self.peak - landed]),
            best=np.array([self.best]),
            concave=np.array([concave]),
            predicted_sds=lambda row: predicted_sds(),
        )
