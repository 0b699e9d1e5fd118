"""What the network of `auto` sees of the gap between two nodes: ten log-values around it, and a little of its line.

Every feature is dimensionless, so nothing depends on position or scale. A window is read from its higher side, which
makes the rule symmetric under reflection.
"""

import math

import numpy as np

from pointmass._runtime.compute import Array, compiled, compiled_inner
from pointmass.rules._sharpness import roughness

SIDE = 5
WIDTH, FEATURE_COUNT = 2 * SIDE, 52
# The columns of a gap's scales: what multiplies the even correction, the odd one, and the errors.
EVEN_SCALE, ODD_SCALE, ERROR_SCALE = range(3)
# The kernel's sharpness as the network sees it. Kernels beyond either end act alike.
SHARPNESS_RANGE = (0.25, 4.0)
LOG_OF_ZERO = -760.0


@compiled_inner
def _squashed(value: float, scale: float) -> float:
    return value / (scale + abs(value))


@compiled_inner
def _asinh(value: float) -> float:
    return math.copysign(math.log(abs(value) + math.sqrt(1 + value * value)), value)


@compiled_inner
def _read_line(line: Array, top: float, rows: Array, whole: Array) -> None:
    """Fills `rows` with the padded values, logs, bends and twists, and `whole` with four figures of the line."""
    count, values, logs = line.size, rows[0], rows[1]
    zeros, changing, bending, used, heavy, mass = 0, 0.0, 0.0, 1e-9, 0.0, 0.0
    for node in range(count):
        values[node + SIDE] = line[node] / top
        logs[node + SIDE] = math.log(line[node] / top) if line[node] / top > 1e-300 else LOG_OF_ZERO
        zeros += logs[node + SIDE] == LOG_OF_ZERO
    for far in range(SIDE):  # beyond the grid, a falling density falls on
        for end, out in ((SIDE - far, -1), (SIDE + count - 1 + far, 1)):
            logs[end + out] = max(logs[end] + min(logs[end] - logs[end - out], 0.0), LOG_OF_ZERO)
            values[end + out] = values[end] * min(values[end] / (values[end - out] + 1e-300), 1.0)
    for node in range(1, logs.size - 2):
        bend = logs[node - 1] - 2 * logs[node] + logs[node + 1]
        twist = logs[node] - 2 * logs[node + 1] + logs[node + 2] - bend
        rows[2, node], rows[3, node] = _asinh(bend), _asinh(2 * twist)
        if SIDE < node < SIDE + count - 2 and min(logs[node - 1], logs[node + 2]) > LOG_OF_ZERO:
            # Each figure takes the gap's two nodes alike, so that it is the same from either end.
            changing += abs(twist) / (abs(twist) + 0.05 * abs(2 * bend + twist) + 1e-6)
            bending, used, weight = (
                bending + _squashed(bend + twist / 2, 4.0),
                used + 1,
                values[node] + values[node + 1],
            )
            heavy, mass = heavy + weight * abs(rows[3, node]), mass + weight
    whole[0], whole[1], whole[2], whole[3] = zeros / count, changing / used, bending / used, heavy / (mass + 1e-9)


@compiled_inner
def _read_window(rows: Array, first: int, way: int, row: Array, twists: Array) -> float:
    """The features of the window that runs `way` from `first`. Returns how far it departs from a Gaussian."""
    values, logs, top, highest = rows[0], rows[1], 0.0, LOG_OF_ZERO
    for slot in range(1, WIDTH - 1):
        top, highest = max(top, values[first + way * slot]), max(highest, logs[first + way * slot])
    for slot in range(WIDTH):
        row[slot] = _squashed(logs[first + way * slot] - highest, 6.0)
    for slot in range(WIDTH - 2):
        row[10 + slot], row[18 + slot] = values[first + way * (slot + 1)] / top, rows[2, first + way * (slot + 1)]
    for slot in range(WIDTH - 3):
        node = first + way * (slot + 1)
        row[26 + slot] = way * rows[3, min(node, node + way)]
        twists[slot] = logs[node + 2 * way] - 3 * logs[node + way] + 3 * logs[node] - logs[node - way]
    # Third differences vanish on a Gaussian, where the cubic is exact: their size scales the correction.
    departure = twists[3] ** 2 + 0.25 * (twists[2] ** 2 + twists[4] ** 2) + 0.01 * (twists[1] ** 2 + twists[5] ** 2)
    departure = math.sqrt(departure)
    for slot in range(5):
        row[33 + slot] = _squashed(twists[slot + 1], 2 * departure + 1e-6)
    for slot in range(4):
        row[38 + slot] = _squashed(twists[slot + 2] - twists[slot + 1], departure + 1e-6)
    row[42] = _squashed(logs[first + way * SIDE] - logs[first + way * (SIDE - 1)], 3.0)
    row[43] = math.log(min(departure, 100.0) + 1e-6)
    return departure


@compiled
def describe(values: Array, sharpness: float, floor: float) -> tuple[Array, Array, Array]:
    """Of the gaps along lines (before, n, after) that have a value above `floor` within two nodes.

    Gives their flat indices among (before, n − 1, after), their features (M, F) and their scales (M, 3).
    """
    before, count, after = values.shape
    nearby, total = np.zeros((before, count - 1, after)), 0
    for line in range(before):
        for gap in range(count - 1):
            for column in range(after):
                for node in range(max(gap - 1, 0), min(gap + 3, count)):
                    nearby[line, gap, column] = max(nearby[line, gap, column], values[line, node, column])
                total += nearby[line, gap, column] > floor
    gaps, features, scales = (
        np.empty(total, np.int64),
        np.empty((total, FEATURE_COUNT), np.float32),
        np.empty((total, 3)),
    )
    own, rows, whole, twists = np.empty((1, count, 1)), np.zeros((4, count + WIDTH)), np.empty(4), np.empty(WIDTH)
    kernel, kept = math.log(min(max(sharpness, SHARPNESS_RANGE[0]), SHARPNESS_RANGE[1])), 0
    for line in range(before):
        for column in range(after):
            top, mass = 0.0, 0.0
            for node in range(count):
                own[0, node, 0] = values[line, node, column]
                top, mass = max(top, own[0, node, 0]), mass + own[0, node, 0]
            if not top > floor:
                continue
            _read_line(own.ravel(), top, rows, whole)
            rough = math.log(roughness(own) + 1e-7)
            for gap in range(count - 1):
                if not nearby[line, gap, column] > floor:
                    continue
                left, lean = gap + SIDE, 0.0
                for far in range(SIDE):
                    if abs(lean) < 1e-9:
                        lean = rows[1, left - far] - rows[1, left + 1 + far]
                way, row = 1 if lean >= 0 else -1, features[kept]
                departure = _read_window(rows, left - SIDE + 1 if way > 0 else left + SIDE, way, row, twists)
                row[44], row[45], row[46] = kernel, math.log(nearby[line, gap, column] / mass), rough
                row[47] = min(gap, count - 2 - gap, SIDE)
                for figure in range(4):
                    row[48 + figure] = whole[figure]
                scales[kept, EVEN_SCALE] = departure / (4 + departure)
                scales[kept, ODD_SCALE] = scales[kept, EVEN_SCALE] * way * (abs(lean) >= 1e-9)
                scales[kept, ERROR_SCALE] = nearby[line, gap, column]
                gaps[kept], kept = (line * (count - 1) + gap) * after + column, kept + 1
    return gaps, features, scales
