"""The rules on a whole batch at once. It gives the numbers that `predict` gives for each sample."""

from collections.abc import Sequence

import numpy as np

from pointmass._numerics.noise import GaussianNoise
from pointmass._numerics.transport.gaussian import ROOT_TWO_PI
from pointmass._runtime.compute import Array, compiled, compiled_reordering
from pointmass.dynamics import LinearTransition, Transition
from pointmass.problems.base import Batch, Problem, nodes_of
from pointmass.problems.mixtures import add_gaussian
from pointmass.rules import NodeRule, Rule


def rule_estimates(problem: Problem, batch: Batch, rules: Sequence[Rule]) -> Array:
    """Each rule's value at the problem's predictive points, as (B, J, R)."""
    transition, indices = problem.dynamics.at(1), problem.indices
    weights = np.array(
        [rule.weights((problem.nodes,)) if isinstance(rule, NodeRule) else np.zeros(problem.nodes) for rule in rules]
    )
    estimates = _node_sums(transition, batch, problem.answered(batch.target), len(indices), weights)
    for column, rule in enumerate(rules):
        if not isinstance(rule, NodeRule):
            for row in range(len(batch.values)):
                prior, target = batch.sample(row)
                estimates[row, :, column] = rule.integrate(prior, transition, target)[indices.start : indices.stop]
    return estimates


def feature_grids(problem: Problem, batch: Batch) -> Array:
    """The `grids` argument of a feature set."""
    point = batch.target[:, 0] + batch.target[:, 1] * (problem.indices[0] + problem.indices[-1]) / 2
    return np.column_stack([batch.source, point, batch.target[:, 1]])


def _node_sums(transition: Transition, batch: Batch, points: Array, count: int, weights: Array) -> Array:
    noise = transition.noise
    if isinstance(transition, LinearTransition) and isinstance(noise, GaussianNoise):
        return _linear_sums(batch.values, batch.source, transition.first_axis, noise.first_axis, points, count, weights)
    nodes = nodes_of(batch.source, batch.values.shape[1])
    images = transition.move(nodes.reshape(-1, 1)).reshape(nodes.shape)
    sums = np.empty((len(nodes), count, len(weights)))
    for column, point in enumerate(nodes_of(points, count).T):
        terms = noise.pdf((point[:, None] - images)[..., None]) * batch.values * batch.source[:, 1:]
        sums[:, column] = np.einsum("bn,rn->br", terms, weights)
    return sums


@compiled
def _linear_sums(
    values: Array,
    source: Array,
    move: tuple[float, float],
    noise: tuple[float, float],
    points: Array,
    count: int,
    weights: Array,
) -> Array:
    (slope, offset), (mean, sd) = move, noise
    sums = np.empty((len(values), count, len(weights)))
    kernel = np.empty((1, values.shape[1]))
    for sample in range(len(values)):
        first, step = source[sample, 0], source[sample, 1]
        for point in range(count):
            distance = slope * first + offset + mean - points[sample, 0] - point * points[sample, 1]
            kernel.fill(0.0)
            add_gaussian(kernel, 0, step / (sd * ROOT_TWO_PI), distance / sd, slope * step / sd)
            for rule in range(len(weights)):
                sums[sample, point, rule] = _weighted_sum(kernel, values, sample, weights, rule)
    return sums


@compiled_reordering
def _weighted_sum(kernel: Array, values: Array, sample: int, weights: Array, rule: int) -> float:
    total = 0.0
    for node in range(kernel.shape[1]):
        total += kernel[0, node] * values[sample, node] * weights[rule, node]
    return total
