"""The network of `auto` at work along one axis: a weight and a shift for each gap, and each candidate rule's error."""

import math

import numpy as np

from pointmass._numerics.interpolation import log_cubic
from pointmass._runtime.compute import Array, compiled, compiled_inner, compiled_reordering, peak, total
from pointmass.learned.gap_features import ERROR_SCALE, EVEN_SCALE, ODD_SCALE, describe
from pointmass.learned.network import Runner

# Cheapest first.
CANDIDATES = ("midpoint", "subcell_log", "compensated")
# The outputs: two corrections; for each candidate, the logs of a bound on the error that stays near the gap and on the
# one that normalisation spreads over the whole density; and the log of the first two's expected error over the last's.
EVEN, ODD, LOCAL, SHARED, RIVALS, OUTPUT_COUNT = 0, 1, 2, 5, 8, 10
# An error's logarithm is LOG_SCALE × output − LOG_SHIFT, so that outputs lie near ±1.
LOG_SCALE, LOG_SHIFT = 4.0, 8.0
# The highest logs of a correction, of a bound over the density, and of a ratio of errors.
MAX_CORRECTION, MAX_SIZE, MAX_RATIO = 6.0, 3.0, 12.0
# Gaps below this share of the peak are left to the mathematical rule.
NEGLIGIBLE = 1e-5


@compiled_inner
def _size(output: float) -> float:
    return math.exp(min(LOG_SCALE * output - LOG_SHIFT, MAX_SIZE))


def survey(values: Array, sharpness: float, network: Runner, envelope: Array) -> tuple[Array, Array, Array, float]:
    """For lines (before, n, after): each gap's two corrections, and its error under each candidate.

    Then, as shares of the mass, each candidate's estimated error and its bound through normalisation; and the share of
    unfamiliar windows.
    """
    gaps, features, scales = gaps_that_matter(values, sharpness)
    return read_outputs(values, gaps, features, scales, network(features), envelope)


@compiled
def gaps_that_matter(values: Array, sharpness: float) -> tuple[Array, Array, Array]:
    return describe(values, sharpness, NEGLIGIBLE * peak(values))


@compiled
def read_outputs(
    values: Array, gaps: Array, features: Array, scales: Array, outputs: Array, envelope: Array
) -> tuple[Array, Array, Array, float]:
    """The result of `survey`, from the network's outputs for those gaps."""
    before, count, after = values.shape
    unfamiliar = _unfamiliar(features, envelope)
    corrections, errors = np.zeros((2, before, count - 1, after)), np.zeros((3, before, count - 1, after))
    flat_corrections, flat_errors = corrections.reshape(2, -1), errors.reshape(3, -1)
    shares, weight, strange, mass = np.zeros((2, 3)), 0.0, 0.0, total(values)
    for row in range(gaps.size):
        weight += scales[row, ERROR_SCALE]
    for row in range(gaps.size):
        flat_corrections[0, gaps[row]] = scales[row, EVEN_SCALE] * outputs[row, EVEN]
        flat_corrections[1, gaps[row]] = scales[row, ODD_SCALE] * outputs[row, ODD]
        scale, spread = scales[row, ERROR_SCALE], 0.0
        strange += scale * unfamiliar[row]
        for rule in range(3):
            flat_errors[rule, gaps[row]] = scale * _size(outputs[row, LOCAL + rule])
            spread = scale * _size(outputs[row, SHARED + rule]) / weight
            shares[1, rule] += spread
        own = flat_errors[2, gaps[row]] / mass + spread
        for rule in range(3):
            shares[0, rule] += own * math.exp(min(outputs[row, RIVALS + rule], MAX_RATIO)) if rule < 2 else own
    return corrections, errors, shares, strange / weight


@compiled_reordering
def _unfamiliar(features: Array, envelope: Array) -> Array:
    """See `training.calibration.envelope`."""
    count = features.shape[1]
    centre = np.dot(envelope[count:], envelope[:count], np.empty((1, count), np.float32))[0]
    whitened = np.dot(features, envelope[:count], np.empty(features.shape, np.float32))
    found = np.zeros(len(features))
    for row in range(len(features)):
        length = 0.0
        for feature in range(count):
            length += (whitened[row, feature] - centre[feature]) ** 2
        found[row] = length > 1
    return found


@compiled
def corrected(values: Array, positions: Array, corrections: Array) -> Array:
    """`log_cubic`, with mass added to each gap by the even correction and moved within it by the odd one."""
    result = log_cubic(values, positions)
    before, count, after = values.shape
    for index in range(positions.size):
        if 0 < positions[index] < count - 1:
            gap = int(positions[index])
            t = positions[index] - gap
            for line in range(before):
                for column in range(after):
                    even, odd = corrections[0, line, gap, column], corrections[1, line, gap, column]
                    if even:
                        change = 4 * t * (1 - t) * (even + (2 * t - 1) * odd)
                        result[line, index, column] *= math.exp(min(max(change, -MAX_CORRECTION), MAX_CORRECTION))
    return result
