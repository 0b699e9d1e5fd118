"""The network of `auto` on fixed nodes, at work along one axis: in each gap it blends several curves through the logs.

A polynomial of high degree is exact on a smooth posterior, however sharp, and wild beside a kink or a valley. So the
network chooses, and the curves supply the precision that it could not. A window is read from its higher side, which
makes the rule symmetric under reflection, and nothing depends on position or scale.
"""

import math
from functools import cache

import numpy as np

from pointmass._numerics.interpolation import log_cubic
from pointmass._runtime.compute import Array, compiled, compiled_inner, compiled_reordering, peak
from pointmass.learned.network import Runner

# A window has ten nodes, and its gap lies after this one.
WIDTH, NEAR = 10, 4
# The nodes of each polynomial: centred ones of degree 3 to 9, and from either side of the gap a parabola and a quartic.
STENCILS = ((3, 7), (2, 8), (1, 9), (0, 10), (3, 6), (4, 7), (1, 6), (4, 9))
CUBIC, QUINTIC, SEPTIC, NONIC = range(4)
# The last curve goes on from degree 9 by this many times the step from degree 7, as a wave of three cells needs.
ONWARD, CURVES = 2.0, len(STENCILS) + 1
# The outputs: a logit for each curve, against 0 for the cautious `log_cubic`; an even and an odd correction; and the
# log of the gap's part in the error of the moments, as LOG_SCALE × output − LOG_SHIFT.
EVEN, ODD, DOUBT, OUTPUT_COUNT = CURVES, CURVES + 1, CURVES + 2, CURVES + 3
LOG_SCALE, LOG_SHIFT, MAX_DOUBT = 4.0, 6.0, 1.0
FEATURE_COUNT = 48
# In nats: a gap that stays this far below the peak is left to `log_cubic`; a curve departs from that by at most this
# much; and no sub-cell rises farther above the highest node.
NEGLIGIBLE, MAX_DEPARTURE, MAX_RISE = 11.0, 60.0, 30.0
# Below this share of the peak, a value counts as zero.
LEAST_VALUE = 1e-290
# In nats: the rounding of a log, and a lean that is far above that and far below any true asymmetry.
ROUNDING, LEAST_LEAN = 1e-9, 1e-3


@cache
def curve_weights(splits: int) -> Array:
    """(CURVES, splits + 1, WIDTH): each curve at the centres of a gap's sub-cells, and last in its middle."""
    places, weights = NEAR + np.r_[(np.arange(splits) + 0.5) / splits, 0.5], np.zeros((CURVES, splits + 1, WIDTH))
    for curve, stencil in enumerate(STENCILS):
        for node in range(*stencil):
            others = np.setdiff1d(range(*stencil), node)
            weights[curve, :, node] = np.prod((places[:, None] - others) / (node - others), axis=1)
    weights[-1] = weights[NONIC] + ONWARD * (weights[NONIC] - weights[SEPTIC])
    return weights


@compiled_inner
def _compressed(value: float) -> float:
    return math.copysign(math.log(1 + 4 * abs(value)), value)


@compiled_inner
def _read_line(line: Array, top: float, logs: Array) -> None:
    """Fills `logs`, with NEAR more at each end along the quartic through the last nodes."""
    count = line.size
    for node in range(count):
        logs[NEAR + node] = math.log(line[node] / top)
    for far in range(NEAR):
        for end, inward in ((NEAR - 1 - far, 1), (NEAR + count + far, -1)):
            first, second, third = logs[end + inward], logs[end + 2 * inward], logs[end + 3 * inward]
            logs[end] = 3 * (first - second) + third
            if count > 4:
                logs[end] = 5 * (first - logs[end + 4 * inward]) - 10 * (second - third) + logs[end + 5 * inward]


@compiled_inner
def _dot(weights: Array, window: Array) -> float:
    result = 0.0
    for slot in range(WIDTH):
        result += weights[slot] * window[slot]
    return result


@compiled_inner
def _describe(window: Array, weights: Array, work: Array, row: Array) -> float:
    """Fills all but the last three features. Returns the scale of the corrections, which is 0 on a quintic."""
    column = 0
    for slot in range(WIDTH):
        work[slot] = window[slot] - window[NEAR]
        if slot != NEAR:
            row[column], column = _compressed(work[slot]), column + 1
    for order in range(1, WIDTH):
        for slot in range(WIDTH - order):
            work[slot] = work[slot + 1] - work[slot]
        outer = 1 if 2 <= order <= 6 else 0
        for slot in range(outer, WIDTH - order - outer if order > 1 else 0):
            row[column], column = _compressed(work[slot]), column + 1
    for curve in range(CURVES):
        work[curve] = _dot(weights[curve, -1], window)
    for curve, rival in ((0, 1), (1, 2), (2, 3), (4, 5), (4, 6), (5, 7), (6, 1), (7, 1), (6, 7), (0, 3)):
        row[column], column = math.log(abs(work[curve] - work[rival]) + 1e-4), column + 1
    unsettled = abs(work[QUINTIC] - work[SEPTIC]) + abs(work[SEPTIC] - work[NONIC])
    return unsettled / (0.25 + unsettled)


@compiled
def _stretches(values: Array, zero: float) -> list[tuple[int, int, int, int]]:
    """The line, column, start and stop of each three or more nodes in a row above `zero`. No curve crosses a zero."""
    (before, count, after), found = values.shape, []
    for line in range(before):
        for column in range(after):
            start = 0
            for node in range(count + 1):
                if node == count or not values[line, node, column] > zero:
                    if node - start >= 3:
                        found.append((line, column, start, node))
                    start = node + 1
    return found


@compiled
def describe(values: Array, cubic: Array, weights: Array) -> tuple[Array, Array, Array, Array]:
    """Of the gaps that matter along lines (before, n, after), whose sub-cells have the values `cubic`.

    For each: its line, column, first sub-cell and direction; its window of logs beside the peak; its features; and the
    scale of its corrections.
    """
    (before, count, after), splits, top = values.shape, weights.shape[1] - 1, peak(values)
    most, kept, floor = before * (count - 1) * after, 0, top * math.exp(-NEGLIGIBLE)
    places, windows = np.empty((most, 4), np.int64), np.empty((most, WIDTH))
    features, scales = np.empty((most, FEATURE_COUNT), np.float32), np.empty(most)
    logs, work = np.empty(count + 2 * NEAR), np.empty(WIDTH)
    for line, column, start, stop in _stretches(values, top * LEAST_VALUE):
        _read_line(values[line, start:stop, column], top, logs)
        highest = logs[NEAR : NEAR + stop - start].max()
        for gap in range(stop - start - 1):
            window, first = logs[gap : gap + WIDTH], (start + gap) * splits + splits // 2
            if not _matters(window, weights[QUINTIC], cubic[line, first : first + splits, column], floor):
                continue
            way, behind, ahead = 1, gap, stop - start - 2 - gap
            if _rises(window):
                way, behind, ahead, first = -1, ahead, behind, first + splits - 1
            for slot in range(WIDTH):
                windows[kept, slot] = window[slot if way > 0 else WIDTH - 1 - slot]
            places[kept, 0], places[kept, 1], places[kept, 2], places[kept, 3] = line, column, first, way
            row = features[kept]
            scales[kept] = _describe(windows[kept], weights, work, row)
            row[-3], row[-2], row[-1] = min(behind, NEAR), min(ahead, NEAR), _compressed(windows[kept, NEAR] - highest)
            kept += 1
    return places[:kept], windows[:kept], features[:kept], scales[:kept]


@compiled_inner
def _rises(window: Array) -> bool:
    """Whether its second half is the higher side, by the nearest two nodes that differ by more than rounding."""
    for far in range(NEAR + 1):
        step = window[NEAR + 1 + far] - window[NEAR - far]
        if abs(step) > ROUNDING:
            return step > 0
    return False


@compiled_inner
def _matters(window: Array, quintic: Array, cubic: Array, floor: float) -> bool:
    """Two low nodes may hide a peak, which only the quintic shows."""
    for cell in range(cubic.size):  # noqa: SIM110, since Numba has no generators here
        if cubic[cell] > floor or _dot(quintic[cell], window) > -NEGLIGIBLE:
            return True
    return False


@compiled
def sub_cells(count: int, splits: int) -> Array:
    return (np.arange(count * splits) + 0.5) / splits - 0.5


def filled_in(values: Array, weights: Array, network: Runner) -> tuple[Array, float]:
    """Lines (before, n, after) on sub-cells, and the estimated error of their moments."""
    result, places, windows, features, scales = _cubic_and_windows(values, weights)
    return result, _blend(result, peak(values), weights, places, windows, scales, network(features))


@compiled_reordering
def _cubic_and_windows(values: Array, weights: Array) -> tuple[Array, Array, Array, Array, Array]:
    cubic = log_cubic(values, sub_cells(values.shape[1], weights.shape[1] - 1))
    places, windows, features, scales = describe(values, cubic, weights)
    return cubic, places, windows, features, scales


@compiled_reordering
def _blend(
    result: Array, top: float, weights: Array, places: Array, windows: Array, scales: Array, outputs: Array
) -> float:
    """Turns the cubic in `result` into the blend that the network's `outputs` give. Returns the estimated error."""
    splits = weights.shape[1] - 1
    shares = np.empty(CURVES)
    doubt = 0.0
    for row in range(len(places)):
        line, column, first, way = places[row]
        output, mass = outputs[row], 0.0
        _softmax(output, shares)
        for cell in range(splits):
            t, base = (cell + 0.5) / splits, math.log(max(result[line, first + way * cell, column] / top, 1e-300))
            change = scales[row] * 4 * t * (1 - t) * (output[EVEN] + (2 * t - 1) * output[ODD])
            for curve in range(CURVES):
                departure = _dot(weights[curve, cell], windows[row]) - base
                change += shares[curve] * min(max(departure, -MAX_DEPARTURE), MAX_DEPARTURE)
            value = top * math.exp(min(base + change, MAX_RISE))
            result[line, first + way * cell, column], mass = value, mass + value
        if _has_no_higher_side(windows[row]):
            for cell in range(splits // 2):
                near, far = first + way * cell, first + way * (splits - 1 - cell)
                mean = (result[line, near, column] + result[line, far, column]) / 2
                result[line, near, column] = result[line, far, column] = mean
        doubt += mass * math.exp(min(LOG_SCALE * output[DOUBT] - LOG_SHIFT, MAX_DOUBT))
    return doubt / result.sum()


@compiled_inner
def _has_no_higher_side(window: Array) -> bool:
    """The middle of a symmetric posterior. Rounding must not tip it, since a filter can amplify that."""
    lean = 0.0
    for slot in range(WIDTH // 2):
        lean += abs(window[slot] - window[WIDTH - 1 - slot])
    return lean < LEAST_LEAN


@compiled_inner
def _softmax(logits: Array, shares: Array) -> None:
    """Beside one more logit of 0."""
    largest = 0.0
    for curve in range(CURVES):
        largest = max(largest, logits[curve])
    whole = math.exp(-largest)
    for curve in range(CURVES):
        shares[curve] = math.exp(logits[curve] - largest)
        whole += shares[curve]
    for curve in range(CURVES):
        shares[curve] /= whole
