"""Where a chain with a few states is after some time, also where that is less probable than a plain float can be."""

import math

import numpy as np

from pointmass._numerics.given_nodes import logs_of
from pointmass._runtime.compute import Array, compiled
from pointmass.regimes.chains import SHORT, TERMS, over_time

# A probability below this may have lost terms to underflow.
LEAST_PLAIN = 1e-280


def exponentials(rates: Array, durations: Array, in_logs: bool) -> Array:
    """(m, n, n): `over_time` of m matrices of `rates` and their `durations`, or its logs."""
    matrices = over_time(rates, durations)
    if not in_logs:
        return matrices
    reached = ((rates > 0) & (durations > 0)[:, None, None]) | np.eye(rates.shape[1], dtype=bool)
    for _ in range(rates.shape[1].bit_length()):
        reached = (1.0 * reached) @ reached > 0
    logs = logs_of(matrices)
    for number in np.flatnonzero((reached & (matrices < LEAST_PLAIN)).any(axis=(1, 2))).tolist():
        logs[number] = _in_logs(rates[number] * durations[number])
    return logs


def _in_logs(moves: Array) -> Array:
    """The series and the squarings of `over_time`, for rates times their duration, with a diagonal of zeros."""
    leaving = moves.sum(axis=1)
    doublings = max(math.frexp(float(leaving.max()) / SHORT)[1], 0)
    step = logs_of(moves + np.diag(leaving.max() - leaving)) - doublings * math.log(2)
    identity = logs_of(np.eye(len(moves)))
    power = identity
    for order in range(TERMS + len(moves), 0, -1):
        power = np.logaddexp(identity, product_of_logs(step, power) - math.log(order))
    for _ in range(doublings):
        power = power - np.logaddexp.reduce(power, axis=1, keepdims=True)
        power = product_of_logs(power, power)
    return power - np.logaddexp.reduce(power, axis=1, keepdims=True)


@compiled
def product_of_logs(left: Array, right: Array) -> Array:
    """The logs of the product of two square matrices, from theirs."""
    size = len(left)
    tops = np.full((size, size), -np.inf)
    sums = np.zeros((size, size))
    for row in range(size):
        for middle in range(size):
            for column in range(size if left[row, middle] > -np.inf else 0):
                tops[row, column] = max(tops[row, column], left[row, middle] + right[middle, column])
        for middle in range(size):
            for column in range(size if left[row, middle] > -np.inf else 0):
                if right[middle, column] > -np.inf:
                    sums[row, column] += math.exp(left[row, middle] + right[middle, column] - tops[row, column])
        for column in range(size):
            tops[row, column] += math.log(max(sums[row, column], 1.0))
    return tops
