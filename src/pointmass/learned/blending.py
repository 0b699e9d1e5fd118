"""The network of `auto` on fixed nodes, at work along one axis: in each gap it blends several curves through the logs.

A polynomial of high degree is exact on a smooth posterior, however sharp, and wild beside a kink or a valley. So the
network chooses, and the curves supply the precision that it could not. A window is read from its higher side, which
makes the rule symmetric under reflection, and nothing depends on position or scale.
"""

from functools import cache

import numpy as np

from pointmass._numerics.interpolation import LOG_TINY, cubic_of_logs, logs_beside, sub_cells, values_beside
from pointmass._runtime.compute import Array, compiled_inner, compiled_reordering, peak, total
from pointmass._runtime.vector_math import log_of_mass, quick_exp
from pointmass.learned.network import Packed, Runner, forward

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
# The features: steps and differences of the window; how far pairs of curves lie apart in the middle of the gap; and the
# nodes behind, the nodes ahead and the depth below the line's peak.
RIVALS = ((0, 1), (1, 2), (2, 3), (4, 5), (4, 6), (5, 7), (6, 1), (7, 1), (6, 7), (0, 3))
FIRST_RIVAL, BEHIND, AHEAD, DEPTH, FEATURE_COUNT = 35, 45, 46, 47, 48
# In nats: a gap that stays this far below the peak is left to `log_cubic`; a curve departs from that by at most this
# much; and no sub-cell rises farther above the highest node.
NEGLIGIBLE, MAX_DEPARTURE, MAX_RISE = 11.0, 60.0, 30.0
# Within a gap, neither the quintic nor the cautious cubic rises above the higher node by more than this share of the
# largest second difference nearby.
MOST_BULGE = 0.25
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


def _readings() -> Array:
    """(WIDTH, FEATURE_COUNT): the matrix that takes a window to its features, before they are compressed."""
    nodes = np.eye(WIDTH)
    middles = curve_weights(1)[:, -1]
    rows = [np.delete(nodes - nodes[NEAR], NEAR, axis=0)]
    for order in range(2, WIDTH):
        differences = np.diff(nodes, order, axis=0)
        rows.append(differences[1:-1] if order <= 6 else differences)
    rows += [middles[curve] - middles[rival] for curve, rival in RIVALS]
    return np.vstack([*rows, np.zeros((FEATURE_COUNT - BEHIND, WIDTH))]).T.copy()


READINGS = _readings()
NO_OUTPUTS = np.zeros((0, OUTPUT_COUNT), np.float32)


@compiled_inner
def _read_line(line: Array, logs: Array) -> float:
    """Copies `line` into `logs`, with NEAR more at each end along the quartic through the last nodes.

    Returns the highest of the line.
    """
    count = line.size
    highest = -np.inf
    for node in range(count):
        logs[NEAR + node] = line[node]
        highest = max(highest, line[node])
    for far in range(NEAR):
        for end, inward in ((NEAR - 1 - far, 1), (NEAR + count + far, -1)):
            first, second, third = logs[end + inward], logs[end + 2 * inward], logs[end + 3 * inward]
            logs[end] = 3 * (first - second) + third
            if count > 4:
                logs[end] = 5 * (first - logs[end + 4 * inward]) - 10 * (second - third) + logs[end + 5 * inward]
    return highest


@compiled_inner
def _dot(weights: Array, window: Array) -> float:
    result = 0.0
    for slot in range(WIDTH):
        result += weights[slot] * window[slot]
    return result


@compiled_reordering
def describe(values: Array, weights: Array, gate: float) -> tuple[Array, Array, Array, Array, Array]:
    """Lines (before, n, after) on sub-cells by `log_cubic`, as logs beside the peak; and the gaps that need more.

    For each of those: its line, column, first sub-cell and direction; its window of logs beside the peak; its features;
    and the scale of its corrections. `gate` is as in `_needs_network`.
    """
    before, count, after = values.shape
    splits = weights.shape[1] - 1
    at_nodes = logs_beside(values.ravel(), peak(values)).reshape(values.shape)
    cubic = cubic_of_logs(at_nodes, sub_cells(count, splits))
    places = np.empty((before * count * after, 4), np.int64)
    windows = np.empty((len(places), WIDTH))
    surroundings = np.empty((len(places), 3))
    logs = np.empty(count + 2 * NEAR)
    kept = 0
    for line in range(before):
        for column in range(after):
            start = 0
            for stop in range(count + 1):
                if stop < count and at_nodes[line, stop, column] > -np.inf:
                    continue
                # No curve crosses a zero, so each stretch of three or more nodes between zeros is a line of its own.
                gaps = stop - start - 1 if stop - start >= 3 else 0
                highest = _read_line(at_nodes[line, start:stop, column], logs) if gaps else 0.0
                for gap in range(gaps):
                    if _lies_deep(logs, gap + NEAR):
                        continue
                    window = logs[gap : gap + WIDTH]
                    first = (start + gap) * splits + splits // 2
                    if not _needs_network(window, weights[QUINTIC], cubic[line, first : first + splits, column], gate):
                        continue
                    rises = _rises(window)
                    for slot in range(WIDTH):
                        windows[kept, slot] = window[WIDTH - 1 - slot if rises else slot]
                    places[kept, 0] = line
                    places[kept, 1] = column
                    places[kept, 2] = first + splits - 1 if rises else first
                    places[kept, 3] = -1 if rises else 1
                    surroundings[kept, 0] = min(gaps - 1 - gap if rises else gap, NEAR)
                    surroundings[kept, 1] = min(gap if rises else gaps - 1 - gap, NEAR)
                    surroundings[kept, 2] = windows[kept, NEAR] - highest
                    kept += 1
                start = stop + 1
    features, scales = _features(windows[:kept], surroundings)
    return cubic, places[:kept], windows[:kept], features, scales


@compiled_reordering
def _features(windows: Array, surroundings: Array) -> tuple[Array, Array]:
    """With the scale of each gap's corrections, which is 0 on a quintic. `surroundings` has the last three, raw."""
    features = np.empty((len(windows), FEATURE_COUNT), np.float32)
    scales = np.empty(len(windows))
    raw = np.dot(windows, READINGS, np.empty((len(windows), READINGS.shape[1])))
    for row in range(len(windows)):
        unsettled = abs(raw[row, FIRST_RIVAL + QUINTIC]) + abs(raw[row, FIRST_RIVAL + SEPTIC])
        scales[row] = unsettled / (0.25 + unsettled)
        raw[row, DEPTH] = surroundings[row, 2]
    for row in range(len(windows)):
        for column in range(features.shape[1]):
            value = raw[row, column]
            is_distance = (column >= FIRST_RIVAL) & (column < BEHIND)
            size = log_of_mass(abs(value) + 1e-4 if is_distance else 1 + 4 * abs(value))
            features[row, column] = size if is_distance | (value >= 0) else -size
    for row in range(len(windows)):
        features[row, BEHIND] = surroundings[row, 0]
        features[row, AHEAD] = surroundings[row, 1]
    return features, scales


@compiled_inner
def _lies_deep(logs: Array, node: int) -> bool:
    """Whether the gap after `node` surely stays NEGLIGIBLE, as most do. It saves drawing their curves."""
    bend = 0.0
    for near in range(node - 1, node + 3):
        bend = max(bend, abs(logs[near - 1] - 2 * logs[near] + logs[near + 1]))
    return max(logs[node], logs[node + 1]) + MOST_BULGE * bend < -NEGLIGIBLE


@compiled_inner
def _rises(window: Array) -> bool:
    """Whether its second half is the higher side, by the nearest two nodes that differ by more than rounding."""
    for far in range(NEAR + 1):
        step = window[NEAR + 1 + far] - window[NEAR - far]
        if abs(step) > ROUNDING:
            return step > 0
    return False


@compiled_inner
def _needs_network(window: Array, quintic: Array, cubic: Array, gate: float) -> bool:
    """Whether the gap is not negligible, and the quintic departs from the `cubic` by the share `gate` of the peak.

    Two low nodes may hide a peak, which only the quintic shows.
    """
    height = -np.inf
    departure = 0.0
    for cell in range(cubic.size):
        level = _dot(quintic[cell], window)
        height = max(height, level, cubic[cell])
        departure = max(departure, abs(level - cubic[cell]))
    return height > -NEGLIGIBLE and quick_exp(height) * min(departure, 1.0) >= gate


def filled_in(values: Array, weights: Array, network: Runner, gate: float = 0.0) -> tuple[Array, float]:
    """Lines (before, n, after) on sub-cells, flat, and the estimated error of their moments."""
    if type(network) is Packed:
        return _filled_in_by_perceptron(values, weights, gate, *network)
    cubic, places, windows, features, scales = describe(values, weights, gate)
    return _blend(values, cubic, weights, places, windows, scales, network(features) if len(features) else NO_OUTPUTS)


@compiled_reordering
def _filled_in_by_perceptron(
    values: Array, weights: Array, gate: float, numbers: Array, layout: Array
) -> tuple[Array, float]:
    """In one call, since handing the arrays to Python and back would cost as much as a small network."""
    cubic, places, windows, features, scales = describe(values, weights, gate)
    return _blend(values, cubic, weights, places, windows, scales, forward(features, numbers, layout))


@compiled_reordering
def _shares(outputs: Array) -> Array:
    """(CURVES, gaps): the softmax of each gap's logits, beside one more of 0."""
    gaps = len(outputs)
    shares = np.empty((CURVES, gaps))
    wholes = np.empty(gaps)
    for row in range(gaps):
        largest = 0.0
        for curve in range(CURVES):
            largest = max(largest, outputs[row, curve])
        for curve in range(CURVES):
            shares[curve, row] = outputs[row, curve] - largest
        wholes[row] = -largest
    flat = shares.ravel()
    for index in range(flat.size):
        flat[index] = quick_exp(flat[index])
    for row in range(gaps):
        wholes[row] = quick_exp(wholes[row])
    for curve in range(CURVES):
        for row in range(gaps):
            wholes[row] += shares[curve, row]
    for curve in range(CURVES):
        for row in range(gaps):
            shares[curve, row] /= wholes[row]
    return shares


@compiled_reordering
def _blend(
    values: Array, logs: Array, weights: Array, places: Array, windows: Array, scales: Array, outputs: Array
) -> tuple[Array, float]:
    """The results of `filled_in`, from those of `describe` and the network's `outputs`. It overwrites the `logs`."""
    splits = weights.shape[1] - 1
    gaps = len(places)
    shares = _shares(outputs)
    curves = np.empty((CURVES, splits + 1, gaps))
    np.dot(weights.reshape(-1, WIDTH), windows.T, curves.reshape(CURVES * (splits + 1), gaps))
    bases = np.empty(gaps)
    changes = np.empty(gaps)
    for cell in range(splits):
        t = (cell + 0.5) / splits
        for row in range(gaps):
            bases[row] = max(logs[places[row, 0], places[row, 2] + places[row, 3] * cell, places[row, 1]], LOG_TINY)
            changes[row] = scales[row] * 4 * t * (1 - t) * (outputs[row, EVEN] + (2 * t - 1) * outputs[row, ODD])
        for curve in range(CURVES):
            for row in range(gaps):
                departure = curves[curve, cell, row] - bases[row]
                departure = departure if departure < MAX_DEPARTURE else MAX_DEPARTURE
                changes[row] += shares[curve, row] * (departure if departure > -MAX_DEPARTURE else -MAX_DEPARTURE)
        for row in range(gaps):
            level = min(bases[row] + changes[row], MAX_RISE)
            logs[places[row, 0], places[row, 2] + places[row, 3] * cell, places[row, 1]] = level
    flat = values_beside(logs.ravel(), peak(values))
    result = flat.reshape(logs.shape)
    doubt = 0.0
    for row in range(gaps):
        line = places[row, 0]
        column = places[row, 1]
        first = places[row, 2]
        way = places[row, 3]
        if _has_no_higher_side(windows[row]):
            for cell in range(splits // 2):
                near = first + way * cell
                far = first + way * (splits - 1 - cell)
                mean = (result[line, near, column] + result[line, far, column]) / 2
                result[line, near, column] = result[line, far, column] = mean
        mass = 0.0
        for cell in range(splits):
            mass += result[line, first + way * cell, column]
        doubt += mass * quick_exp(min(LOG_SCALE * outputs[row, DOUBT] - LOG_SHIFT, MAX_DOUBT))
    return flat, doubt / total(flat)


@compiled_inner
def _has_no_higher_side(window: Array) -> bool:
    """The middle of a symmetric posterior. Rounding must not tip it, since a filter can amplify that."""
    lean = 0.0
    for slot in range(WIDTH // 2):
        lean += abs(window[slot] - window[WIDTH - 1 - slot])
    return lean < LEAST_LEAN
