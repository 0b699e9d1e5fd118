"""The log-likelihood on a few nodes that follow each posterior, for linear dynamics with a Gaussian noise.

A variance near zero makes a kernel or a posterior too narrow for any kept lattice, and the engine then seeks a lattice
for every step. Its step on a Gaussian times a correction has no such trouble, since the Gaussian moves in closed form.
Here that step is taken with its counts of nodes held still, which saves the survey that finds them.
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from pointmass._engine.beliefs import State
from pointmass._engine.corrected.fitting import CorrectedPair
from pointmass._engine.corrected.predictions import CorrectedPrediction
from pointmass._engine.corrected.step import CorrectedStep
from pointmass._engine.goal import Goal, UnsuitedError
from pointmass._engine.method import Declined, Request, declining
from pointmass._engine.model import Model
from pointmass._engine.operators.base import PLAIN_DEPTH
from pointmass._engine.single import Found, Weighing
from pointmass._engine.stretch import Offer
from pointmass._inputs.steps import Steps
from pointmass._numerics.corrected import Corrected, Gaussian, half_squares, hermite_axis, nodes_of
from pointmass._numerics.log_density import normalised
from pointmass._numerics.transitions import LinearTransition
from pointmass._runtime.compute import Array

# Gauss–Hermite nodes an axis, for the fine density and for the coarse one.
ORDERS = (8, 6)
# Their log-likelihoods may differ by this many tolerances.
ALLOWED_DIFFERENCE = 2.0
# Beyond this many axes, the nodes are too many.
MOST_AXES = 2
# The nodes are in place when they would move by less than this in sd, and their precision by less than this share.
SETTLED = 0.1
MOST_MOVES = 12
# Where the log-density bends less than this on the nodes, they spread as if it bent this much: twice as far.
LEAST_BEND = 0.25
# A correction that changes by less than this is rounding.
NO_CORRECTION = 1e-7
# A poor start shows within this many steps.
FIRST_STEPS = 10


class HermiteRule(NamedTuple):
    """A Gauss–Hermite rule for a standard normal."""

    nodes: Array
    """(n, d)"""
    weights: Array
    """(n,): they add up to 1."""


@cache
def _rule(order: int, ndim: int) -> HermiteRule:
    axis = hermite_axis(order)
    nodes = nodes_of([axis] * ndim)
    weights = nodes_of([type(axis)(axis.weights, axis.weights, None, axis.limits)] * ndim).prod(axis=1)
    weights = weights * np.exp(-half_squares(nodes))
    return HermiteRule(nodes, weights / weights.sum())


class FollowingStep(CorrectedStep):
    """A step on a Gaussian times a correction, with fixed counts of nodes.

    `surprise` is how far the posterior's Gaussian lies from the prediction's, in nats.
    """

    surprise = 0.0

    def _predict(self) -> CorrectedPrediction:
        if not isinstance(self.step.transition(self.model.space), LinearTransition | None):
            raise UnsuitedError("f is not linear")
        return super()._predict()

    def _fitted(self, prediction: CorrectedPrediction, attempt: object) -> CorrectedPair:
        return self._tabulated(prediction.gaussian, None)

    def _update(self, weighing: Weighing) -> Found:
        pair = self._tabulated(self._placed(weighing), weighing)
        return Found(normalised(pair), [density.log_total for density in pair])

    def _placed(self, weighing: Weighing) -> Gaussian:
        """The posterior's Gaussian, by Newton's method, with the slope and the bend averaged over the nodes."""
        predicted = self.prediction.gaussian
        nodes, weights = _rule(ORDERS[0], predicted.ndim)
        unit = np.eye(predicted.ndim)
        # These place the posterior in the coordinates of the prediction.
        shift = np.zeros(predicted.ndim)
        scale = unit
        for moves in range(MOST_MOVES):
            places = shift + nodes @ scale.T
            logs = weighing.likelihood.at(predicted.states(places), self.step.z, self.first) - half_squares(places)
            weighted = nodes.T * (weights * (logs - weights @ logs))
            slope = weighted.sum(axis=1)
            bend = -weighted @ nodes
            if moves and max(np.abs(slope).max(), np.abs(bend - unit).max()) < SETTLED:
                self.surprise = float(shift @ shift) / 2
                return predicted.within(Gaussian(shift, scale))
            sizes, directions = np.linalg.eigh(bend)
            change = (directions / np.sqrt(np.maximum(sizes, LEAST_BEND))) @ directions.T
            scale = scale @ change
            shift = shift + scale @ change @ slope
        raise UnsuitedError("the posterior is too far from Gaussian")

    def _tabulated(self, gaussian: Gaussian, weighing: Weighing | None) -> CorrectedPair:
        """Both densities at the nodes of `gaussian`, unnormalised."""
        pair = []
        for member, order in enumerate(ORDERS):
            points = gaussian.states(_rule(order, gaussian.ndim).nodes)
            logs = self.prediction.logs(member, points)
            if weighing is not None:
                logs = logs + weighing.likelihood.at(points, self.step.z, self.first)
            axes = [hermite_axis(order)] * gaussian.ndim
            pair.append(Corrected(gaussian, axes, logs, self.model.space, -PLAIN_DEPTH, NO_CORRECTION))
        return tuple(pair)


def _offers(model: Model, steps: Steps, tolerance: float, end: int) -> Iterator[Offer | Declined]:
    """Each step before `end`, up to the first that is declined."""
    if not model.space.plain or model.space.ndim > MOST_AXES or model.by_regime:
        yield Declined("the state is no plain line or plane")
        return
    goal = Goal.first(tolerance, model.space.ndim)
    state = None
    for k in range(end):
        request = Request(state, steps, k, 1, goal, math.inf)
        answer = declining(lambda: FollowingStep.take(model, request))  # noqa: B023
        yield answer
        if isinstance(answer, Declined):
            return
        state = State.of(answer.stretch.belief.pair)


def followed(model: Model, steps: Steps, tolerance: float) -> float | None:
    """The log-likelihood, or None if the model is of another kind or its posteriors are too far from Gaussian."""
    evidence = []
    for answer in _offers(model, steps, tolerance, steps.end):
        if isinstance(answer, Declined):
            return None
        evidence.append(answer.record.evidence[:, 0])
    fine, coarse = np.array(evidence).T
    error = max(abs((fine - coarse).sum()), float(np.linalg.norm(fine - coarse)))
    return float(fine.sum()) if error < ALLOWED_DIFFERENCE * tolerance else None


def is_far_off(model: Model, steps: Steps, tolerance: float) -> bool:
    """Whether the first measurements lie where only the engine's slowest steps reach, as from a poor start."""
    surprise = 0.0
    for answer in _offers(model, steps, tolerance, min(FIRST_STEPS, steps.end)):
        if isinstance(answer, Declined):
            return False
        assert isinstance(answer.stretch, FollowingStep)
        surprise += answer.stretch.surprise
    return surprise > PLAIN_DEPTH
