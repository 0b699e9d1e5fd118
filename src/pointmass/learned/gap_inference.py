"""The local network at work along one axis of a density."""

import math

import numpy as np

from pointmass._numerics.interpolation import log_cubic
from pointmass._runtime.compute import Array, compiled, peak, total
from pointmass.learned.network import Runner
from pointmass.learned.windows import (
    BASE,
    CORRECTION,
    DEPARTURE,
    FEATURE_COUNT,
    MIDPOINT_ERROR,
    NEGLIGIBLE,
    OWN_ERROR,
    TOP,
    describe_gaps,
    safe_logs,
)

BLOCK_GAPS = 512
MAX_CORRECTION = 5.0
# The network gives each error's logarithm as (log + LOG_ERROR_SHIFT) / LOG_ERROR_SCALE, which is near ±1.
LOG_ERROR_SHIFT, LOG_ERROR_SCALE = 8.0, 4.0


def survey(
    values: Array, sharpness: float, least: float, network: Runner, envelope: Array
) -> tuple[Array, Array, float, float, float]:
    """For lines (before, n, after): the density on twice the nodes, two errors at each gap, and three totals.

    The errors are those of the doubled density and of midpoint. The totals, as shares of the mass, are the
    sums of those errors and the mass in windows outside the training `envelope`: its last row is the
    features' mean, and the others take a centred window to a length above 1 if it is unfamiliar.
    Gaps below the share `least` of the peak are left to the mathematical rule.
    """
    before, count, after = values.shape
    middles = log_cubic(values, np.arange(0.5, count - 1))
    errors = np.zeros((2, before, count - 1, after))
    logs = safe_logs(values)
    top = peak(values)
    floors = (NEGLIGIBLE * top, least * top)
    unfamiliar = 0.0
    for start in range(0, middles.size, BLOCK_GAPS):
        stop = min(start + BLOCK_GAPS, middles.size)
        gaps, features, scales = describe_gaps(values, logs, middles, sharpness, floors, start, stop)
        if gaps.size:
            outputs = network(features.reshape(2 * gaps.size, FEATURE_COUNT))
            _correct(middles, errors, gaps, scales, outputs)
            unfamiliar += _unfamiliar_mass(values, gaps, _squared_distances(features, envelope))
    doubled = _interleaved(values, middles)
    mass = max(total(values), 0.5 * total(doubled))
    return doubled, errors, total(errors[0]) / mass, total(errors[1]) / mass, unfamiliar / mass


@compiled
def _correct(middles: Array, errors: Array, gaps: Array, scales: Array, outputs: Array) -> None:
    """Writes the value and the errors of each gap. `outputs` has two rows a gap, for a window and its mirror image."""
    flat_middles = middles.ravel()
    flat_errors = errors.reshape(2, middles.size)
    for row in range(gaps.size):
        correction = 0.5 * (outputs[2 * row, CORRECTION] + outputs[2 * row + 1, CORRECTION])
        correction = min(max(scales[row, DEPARTURE] * correction, -MAX_CORRECTION), MAX_CORRECTION)
        flat_middles[gaps[row]] = scales[row, BASE] * math.exp(correction)
        for kind in (OWN_ERROR, MIDPOINT_ERROR):
            scaled = 0.5 * (outputs[2 * row, kind] + outputs[2 * row + 1, kind])
            relative = math.exp(min(LOG_ERROR_SCALE * scaled - LOG_ERROR_SHIFT, 1.0))
            flat_errors[kind - 1, gaps[row]] = scales[row, TOP] * relative


@compiled
def _unfamiliar_mass(values: Array, gaps: Array, distances: Array) -> float:
    _, count, after = values.shape
    mass = 0.0
    for row in range(gaps.size):
        if distances[row] > 1:
            line = gaps[row] // ((count - 1) * after)
            gap = gaps[row] // after % (count - 1)
            column = gaps[row] % after
            mass += 0.5 * (values[line, gap, column] + values[line, gap + 1, column])
    return mass


@compiled
def _interleaved(values: Array, middles: Array) -> Array:
    before, count, after = values.shape
    doubled = np.empty((before, 2 * count - 1, after))
    for line in range(before):
        for node in range(count):
            for column in range(after):
                doubled[line, 2 * node, column] = values[line, node, column]
                if node:
                    doubled[line, 2 * node - 1, column] = middles[line, node - 1, column]
    return doubled


@compiled
def _squared_distances(features: Array, envelope: Array) -> Array:
    centred = np.empty((len(features), FEATURE_COUNT), np.float32)
    for row in range(len(features)):
        for feature in range(FEATURE_COUNT):
            centred[row, feature] = features[row, 0, feature] - envelope[FEATURE_COUNT, feature]
    whitened = np.dot(centred, envelope[:FEATURE_COUNT], np.empty(centred.shape, np.float32))
    distances = np.zeros(len(features), np.float32)
    for row in range(len(features)):
        for feature in range(FEATURE_COUNT):
            distances[row] += whitened[row, feature] ** 2
    return distances
