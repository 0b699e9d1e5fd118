"""The log-likelihood on a few nodes that follow each posterior, for linear dynamics with a Gaussian noise.

A variance near zero makes a kernel or a posterior too narrow for any kept lattice, and the engine then seeks a lattice
for every step. Here a density is a Gaussian times a smooth rest, which is known at Gauss–Hermite nodes. The Gaussian
moves in closed form, so the size of a noise does not matter.
"""

import math
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from pointmass._engine.operators.base import PLAIN_DEPTH
from pointmass._engine.stretch import Model
from pointmass._inputs.steps import Step, Steps
from pointmass._numerics.noise import GaussianNoise
from pointmass._numerics.transitions import LinearTransition
from pointmass._runtime.compute import Array
from pointmass.density import GaussianFormula

# Nodes an axis, for the value and for its check. The two may differ by this many tolerances.
ORDERS, ALLOWED_DIFFERENCE = (9, 7), 2.0
# Beyond this, the nodes are too many.
MOST_AXES = 2
# The nodes are in place when they would move by less than this in sd, and their precision by less than this share.
SETTLED, MOST_MOVES = 0.1, 12
# Where the log-density bends less than this on the nodes, they spread as if it bent this much: twice as far.
LEAST_BEND = 0.25
# The polynomial of a rest is trusted this many times as far out as the nodes. Measured on counts and returns.
BEYOND_NODES = 1.3
# A rest below this share of the logarithms is their rounding.
NO_REST = 1e-9
# A poor start shows within this many steps.
FIRST_STEPS = 10


class Rule(NamedTuple):
    """Gauss–Hermite, for a standard normal."""

    nodes: Array
    weights: Array
    to_powers: Array
    """From values at the nodes of one axis to the coefficients of their polynomial."""


@cache
def _rule(order: int, ndim: int) -> Rule:
    line, weights = np.polynomial.hermite_e.hermegauss(order)
    products = np.prod(list(product(weights / weights.sum(), repeat=ndim)), axis=1)
    return Rule(np.array(list(product(line, repeat=ndim))), products, np.linalg.inv(np.vander(line)))


class Bell(NamedTuple):
    """The density N(u) exp(rest(u)) of u, where x = mean + root · u."""

    mean: Array
    root: Array
    rest: Array
    """At the rule's nodes."""


def followed(model: Model, steps: Steps, tolerance: float) -> float | None:
    """None if the model is of another kind, or its posteriors are too far from Gaussian."""
    if (fine := _run(model, steps, ORDERS[0], steps.end)) is None:
        return None
    if (coarse := fine if fine.gaussian else _run(model, steps, ORDERS[1], steps.end)) is None:
        return None
    differences = np.subtract(fine.evidence, coarse.evidence)
    error = max(abs(differences.sum()), float(np.linalg.norm(differences)))
    return sum(fine.evidence) if error < ALLOWED_DIFFERENCE * tolerance else None


def is_far_off(model: Model, steps: Steps) -> bool:
    """Whether the first measurements lie where only the engine's slowest steps reach, as from a poor start."""
    found = _run(model, steps, ORDERS[1], min(FIRST_STEPS, steps.end))
    return found is not None and found.surprise > PLAIN_DEPTH


def _run(model: Model, steps: Steps, order: int, end: int) -> "_Follower | None":
    if not (model.space.plain and model.space.ndim <= MOST_AXES and isinstance(model.prior._formula, GaussianFormula)):
        return None
    try:
        with np.errstate(all="ignore"):
            follower, (mean, cov) = _Follower(model, order), model.prior._formula
            bell = Bell(mean, np.linalg.cholesky(cov), np.zeros(len(follower.squares)))
            for k in range(end):
                bell = follower.step(bell, steps[k])
    except Exception:  # a controlled run knows where a function need not be defined, and says what is wrong
        return None
    return follower


class _Follower:
    def __init__(self, model: Model, order: int) -> None:
        self.model, ndim = model, model.space.ndim
        self.rule, self.inner, self.unit = _rule(order, ndim), _rule(order // 2 + 1, ndim), np.eye(ndim)
        self.squares = np.square(self.rule.nodes).sum(axis=1) / 2
        self.evidence: list[float] = []
        self.gaussian, self.surprise = True, 0.0
        """Whether no step has left a rest, so that all is exact; and how far the steps have moved in all, in nats."""

    def step(self, before: Bell, step: Step) -> Bell:
        mean, carried, noise = before.mean, before.root, 0.0 * self.unit
        if (transition := step.transition(self.model.space)) is not None:
            if not (isinstance(transition, LinearTransition) and isinstance(transition.noise, GaussianNoise)):
                raise TypeError
            mean, noise = transition.move(mean) + transition.noise.mean, transition.noise.cov
            carried = transition.matrix @ carried
        root = np.linalg.cholesky(carried @ carried.T + noise)
        shift, scale, logs = self._placed(mean, root, step)
        logs += self.squares
        if not self.gaussian:
            logs += self._moved_rest(before.rest, np.linalg.solve(root, carried).T, shift + self.rule.nodes @ scale.T)
        top = logs.max()
        total = top + math.log(self.rule.weights @ np.exp(logs - top))
        self.evidence.append(float(total + math.log(abs(np.linalg.det(scale)))))
        self.gaussian &= bool(top - logs.min() < NO_REST * (1 + abs(top)))
        self.surprise += float(shift @ shift) / 2
        return Bell(mean + root @ shift, root @ scale, logs - total)

    def _moved_rest(self, rest: Array, gain: Array, places: Array) -> Array:
        """Given a new state at each of `places`, the u before is a Gaussian, over which the rest is averaged."""
        sizes, directions = np.linalg.eigh(self.unit - gain @ gain.T)
        sources = (places @ gain.T)[:, None] + self.inner.nodes @ (directions * np.sqrt(np.abs(sizes))).T
        values = np.exp(self._between(rest, sources.reshape(-1, len(gain))))
        return np.log(values.reshape(len(places), -1) @ self.inner.weights)

    def _placed(self, mean: Array, root: Array, step: Step) -> tuple[Array, Array, Array]:
        """The nodes, as a shift and a scale from the prediction's; and there the logs of its Gaussian times the
        likelihood. Newton's method finds them, with the slope and the bend averaged over the nodes."""
        assert self.model.likelihood is not None
        (nodes, weights, _), shift, scale = self.rule, np.zeros(mean.size), self.unit
        for moves in range(MOST_MOVES):
            places = shift + nodes @ scale.T
            logs = np.square(places).sum(axis=1) / -2
            if step.z is None:
                return shift, scale, logs
            logs += self.model.likelihood.at(mean + places @ root.T, step.z, step.k)
            weighted = nodes.T * (weights * (logs - weights @ logs))
            slope, bend = weighted.sum(axis=1), -weighted @ nodes
            if moves and max(np.abs(slope).max(), np.abs(bend - self.unit).max()) < SETTLED:
                return shift, scale, logs
            sizes, directions = np.linalg.eigh(bend)
            change = (directions / np.sqrt(np.maximum(sizes, LEAST_BEND))) @ directions.T
            scale = scale @ change
            shift = shift + scale @ change @ slope
        raise FloatingPointError

    def _between(self, values: Array, points: Array) -> Array:
        """The polynomial through `values` at the nodes. It stays level far beyond them."""
        order, end = len(self.rule.to_powers), BEYOND_NODES * self.rule.nodes[-1, 0]
        first, *others = (np.vander(own, order) @ self.rule.to_powers for own in points.clip(-end, end).T)
        found = first @ values.reshape(order, -1)
        for basis in others:
            found = np.einsum("ijk,ij->ik", found.reshape(len(points), order, -1), basis)
        return found[:, 0]
