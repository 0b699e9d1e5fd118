"""The filter and the smoother over a stretch of steps on one lattice, for any operators."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pointmass._engine.operators.base import Operator
from pointmass._runtime.compute import TINY, Array, compiled_inner_reordering, compiled_late, compiled_reordering
from pointmass._runtime.vector_math import log_of_mass, quick_exp


class Filtered(NamedTuple):
    """Tables with a row a step. `masses` has one more, the first, for the step before."""

    masses: Array
    levels: Array
    """The logs of the posterior's masses, also where those are cut to zero."""
    predicted: Array
    predicted_levels: Array
    summary: Array
    """(T, 4), with the columns below."""


# The log-likelihood of the measurement; the posterior's means of the log-likelihood and of the predicted level; and
# the highest log-likelihood of any node.
EVIDENCE, FIT, LANDED, BEST = range(4)
# Beyond this many nodes, BLAS gains more on a full matrix than a call from Python loses.
FEW_NODES = 250


def filter_pass(operators: Sequence[Operator], start: Array, likelihood: Array, cut: float) -> Filtered:
    """From the masses `start`, with a row of log-likelihoods for each operator. Masses below the level `cut` are
    dropped."""
    steps, size = likelihood.shape
    masses, summary = np.empty((steps + 1, size)), np.empty((steps, 4))
    levels, predicted, predicted_levels = (np.empty((steps, size)) for _ in range(3))
    masses[0] = start
    # On a line, calling a step from Python takes longer than the step.
    if size <= FEW_NODES and operators.count(operators[0]) == steps and (band := operators[0].band) is not None:
        _banded_pass(
            band.starts,
            band.lengths,
            band.weights,
            predicted,
            likelihood,
            cut,
            predicted_levels,
            levels,
            masses,
            summary,
        )
        return Filtered(masses, levels, predicted, predicted_levels, summary)
    for step, operator in enumerate(operators):
        predicted[step] = operator.forward(masses[step])
        update(step, predicted, likelihood, cut, predicted_levels, levels, masses, summary)
    return Filtered(masses, levels, predicted, predicted_levels, summary)


def smoother_pass(operators: Sequence[Operator], masses: Array, predicted: Array, last: Array) -> Array:
    """The smoothed masses of the rows of `masses`, given those of the `last`."""
    smoothed = np.empty(masses.shape)
    smoothed[-1] = last
    for step in reversed(range(len(operators))):
        smoothed[step] = operators[step].backward(later_gains(smoothed[step + 1], predicted[step]), masses[step])
    return smoothed / np.maximum(smoothed.sum(axis=1, keepdims=True), TINY)


@compiled_late
def later_gains(smoothed: Array, predicted: Array) -> Array:
    gains = np.empty(smoothed.size)
    for node in range(smoothed.size):
        gains[node] = smoothed[node] / predicted[node] if predicted[node] > TINY else 0.0
    return gains


@compiled_inner_reordering
def band_product(
    starts: Array, lengths: Array, weights: Array, masses: Array, twice_round: Array, predicted: Array
) -> None:
    """`twice_round` is scratch space of twice the size, since on a ring a run may go past the last node."""
    size = masses.size
    for node in range(2 * size):
        twice_round[node] = 0.0
    for source in range(size):
        mass, start = masses[source], np.uint64(starts[source])
        for rank in range(np.uint64(lengths[source] if mass > 0 else 0)):
            twice_round[start + rank] += mass * weights[source, rank]
    for node in range(size):
        predicted[node] = twice_round[node] + twice_round[size + node]


@compiled_reordering
def _banded_pass(
    starts: Array,
    lengths: Array,
    weights: Array,
    predicted: Array,
    likelihood: Array,
    cut: float,
    predicted_levels: Array,
    levels: Array,
    masses: Array,
    summary: Array,
) -> None:
    twice_round = np.empty(2 * masses.shape[1])
    for step in range(len(predicted)):
        band_product(starts, lengths, weights, masses[step], twice_round, predicted[step])
        update(step, predicted, likelihood, cut, predicted_levels, levels, masses, summary)


@compiled_reordering
def update(
    step: int,
    predicted: Array,
    likelihood: Array,
    cut: float,
    predicted_levels: Array,
    levels: Array,
    masses: Array,
    summary: Array,
) -> None:
    """Bayes' rule for one row. A likelihood of NaN counts as impossible; the caller checks that it does not matter."""
    before, logs, prior, level, mass = (
        predicted[step],
        likelihood[step],
        predicted_levels[step],
        levels[step],
        masses[step + 1],
    )
    for node in range(before.size):
        prior[node] = log_of_mass(before[node])
        level[node] = prior[node] + (logs[node] if logs[node] < np.inf else -np.inf)
    top, best = -np.inf, -np.inf
    for node in range(before.size):
        top = level[node] if level[node] > top else top
        best = logs[node] if logs[node] > best else best
    total, fit, landed = 0.0, 0.0, 0.0
    for node in range(before.size):
        held = level[node] - top > cut
        mass[node] = quick_exp(level[node] - top) if held else 0.0
        total += mass[node]
        fit += mass[node] * (logs[node] if held else 0.0)
        landed += mass[node] * (prior[node] if held else 0.0)
    scale, evidence = 1 / max(total, 1.0), top + math.log(max(total, 1.0))
    for node in range(before.size):
        mass[node] *= scale
        level[node] -= evidence
    summary[step, EVIDENCE], summary[step, FIT], summary[step, LANDED] = evidence, fit * scale, landed * scale
    summary[step, BEST] = best
