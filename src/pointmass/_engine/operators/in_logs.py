"""The products and Bayes' rule of a pass whose masses are held as logarithms, so that none ever underflows."""

import math

import numpy as np

from pointmass._runtime.compute import Array, compiled, compiled_borrowing, compiled_inner

# A term that is this far below the largest of its sum is lost in rounding, so its exponential is not taken.
NEGLIGIBLE = -40.0


@compiled_inner
def scatter_logs(
    starts: Array, lengths: Array, weights: Array, first: int, levels: Array, scratch: Array, result: Array
) -> None:
    """As `scatter_band`, for a band on a line whose `weights` are logs too."""
    for node in range(levels.size):
        result[node] = -np.inf
        scratch[node] = 0.0
    for source in range(levels.size):
        row = first + source
        for rank in range(lengths[row] if levels[source] > -np.inf else 0):
            result[starts[row] + rank] = max(result[starts[row] + rank], levels[source] + weights[row, rank])
    for source in range(levels.size):
        row = first + source
        for rank in range(lengths[row] if levels[source] > -np.inf else 0):
            scratch[starts[row] + rank] += _share(levels[source] + weights[row, rank], result[starts[row] + rank])
    for node in range(levels.size):
        result[node] += math.log(max(scratch[node], 1.0))


@compiled_inner
def gather_logs(
    starts: Array, lengths: Array, weights: Array, first: int, gains: Array, levels: Array, result: Array
) -> None:
    """As `Operator.backward`, for the same band."""
    for source in range(levels.size):
        row = first + source
        length = lengths[row] if levels[source] > -np.inf else 0
        top = -np.inf
        for rank in range(length):
            top = max(top, gains[starts[row] + rank] + weights[row, rank])
        total = 0.0
        for rank in range(length):
            total += _share(gains[starts[row] + rank] + weights[row, rank], top)
        result[source] = levels[source] + top + math.log(max(total, 1.0))


@compiled
def sparse_product_of_logs(starts: Array, others: Array, logs: Array, levels: Array) -> Array:
    """For each line of a sparse matrix: log Σ exp(its `logs` + the `levels` of the `others` that it joins)."""
    result = np.empty(starts.size - 1)
    for line in range(result.size):
        top = -np.inf
        for entry in range(starts[line], starts[line + 1]):
            top = max(top, logs[entry] + levels[others[entry]])
        total = 0.0
        for entry in range(starts[line], starts[line + 1] if top > -np.inf else 0):
            total += _share(logs[entry] + levels[others[entry]], top)
        result[line] = top + math.log(max(total, 1.0))
    return result


@compiled_borrowing
def update_logs(step: int, predicted: Array, likelihood: Array, cuts: Array, levels: Array, evidence: Array) -> None:
    """Bayes' rule at one step, for one regime. If no node is possible, all levels are −∞."""
    size = levels.shape[2]
    best = -np.inf
    for node in range(size):
        if predicted[0, step, node] > -np.inf and best < likelihood[0, step, node] < np.inf:
            best = likelihood[0, step, node]
    top = -np.inf
    for node in range(size):
        # The best is taken off first, since a huge log-likelihood would swallow the prediction's digits.
        level = predicted[0, step, node] + (likelihood[0, step, node] - best)
        levels[0, step + 1, node] = level if level < np.inf else -np.inf
        top = max(top, levels[0, step + 1, node])
    total = 0.0
    for node in range(size):
        total += _share(levels[0, step + 1, node], top)
    log_total = top + math.log(max(total, 1.0))
    for node in range(size):
        level = levels[0, step + 1, node] - log_total
        levels[0, step + 1, node] = level if level > cuts[0] else -np.inf
    evidence[0, step] = best + log_total


@compiled
def later_log_gains(smoothed: Array, predicted: Array) -> Array:
    """As `later_gains`."""
    gains = np.empty(smoothed.size)
    write_later_log_gains(smoothed, predicted, gains)
    return gains


@compiled_inner
def write_later_log_gains(smoothed: Array, predicted: Array, gains: Array) -> None:
    for node in range(smoothed.size):
        gains[node] = smoothed[node] - predicted[node] if smoothed[node] > -np.inf else -np.inf


@compiled_inner
def _share(term: float, top: float) -> float:
    """exp(`term` − `top`), which is zero if both are −∞."""
    below = term - top
    return 1.0 if below == 0 else math.exp(below) if below > NEGLIGIBLE else 0.0
