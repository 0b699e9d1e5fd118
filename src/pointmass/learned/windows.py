"""What the local network sees: for the gap between two nodes, a window of eight log-values around it.

Every feature is dimensionless, so nothing depends on N, position or scale. Each window is described in both
directions and the network's two answers are averaged, which makes the rule symmetric under reflection.
"""

import math
from itertools import pairwise

import numpy as np

from pointmass._runtime.compute import Array, compiled

WIDTH = 8
FEATURE_COUNT = 28
# The outputs: a correction to the log-density in the middle of the gap, and the logarithms of two errors.
CORRECTION, OWN_ERROR, MIDPOINT_ERROR = range(3)
# The columns of a window's scales: what multiplies the correction, what multiplies the errors, and the value
# that is corrected.
DEPARTURE, TOP, BASE = range(3)
# The kernel's sharpness as the network sees it. Kernels beyond either end act alike.
SHARPNESS_RANGE = (0.6, 3.0)
# Windows below this share of the peak cannot matter, and are left to the mathematical rule.
NEGLIGIBLE = 1e-7
LOG_OF_ZERO = -800.0

# Where each group of features starts, and what reflection does: it reverses every group, and negates the odd ones.
LEVELS, VALUES, BENDS, TWISTS, SLOPE, LOG_DEPARTURE, KERNEL = STARTS = (0, 8, 14, 20, 25, 26, 27)
MIRROR = np.concatenate([np.arange(start, stop)[::-1] for start, stop in pairwise([*STARTS, FEATURE_COUNT])])
PARITY = np.where((MIRROR >= TWISTS) & (MIRROR <= SLOPE), -1, 1).astype(np.float32)


@compiled
def safe_logs(values: Array) -> Array:
    logs = np.empty(values.shape)
    flat, flat_logs = values.ravel(), logs.ravel()
    for index in range(flat.size):
        flat_logs[index] = math.log(flat[index]) if flat[index] > 0 else LOG_OF_ZERO
    return logs


@compiled
def describe_gaps(
    values: Array,
    logs: Array,
    middles: Array,
    sharpness: float,
    floors: tuple[float, float],
    start: int,
    stop: int,
) -> tuple[Array, Array, Array]:
    """Of gaps `start` to `stop` of `middles`, those that matter: flat indices, features (M, 2, F), scales (M, 3).

    A gap matters if its window exceeds the first of `floors`, and the gap itself reaches the second.
    """
    count, after = values.shape[1], values.shape[2]
    gaps = np.empty(stop - start, np.int64)
    features, scales = np.empty((stop - start, 2, FEATURE_COUNT), np.float32), np.empty((stop - start, 3))
    window, level, bends = np.empty(WIDTH), np.empty(WIDTH), np.empty(WIDTH - 2)
    kernel = 1 / min(max(sharpness, SHARPNESS_RANGE[0]), SHARPNESS_RANGE[1])
    kept = 0
    line, rest = divmod(start, (count - 1) * after)
    gap, column = divmod(rest, after)
    for flat in range(start, stop):
        top, top_log = 0.0, LOG_OF_ZERO
        for slot in range(WIDTH):
            node = min(max(gap - 3 + slot, 0), count - 1)
            window[slot], level[slot] = values[line, node, column], logs[line, node, column]
            top, top_log = max(top, window[slot]), max(top_log, level[slot])
        base = middles[line, gap, column]
        if top > floors[0] and max(window[3], window[4], base) >= floors[1]:
            for slot in range(WIDTH):
                level[slot] = max(level[slot] - top_log, -600.0)
                features[kept, 0, LEVELS + slot] = 3 / (3 - level[slot])
            for slot in range(WIDTH - 2):
                bends[slot] = level[slot] - 2 * level[slot + 1] + level[slot + 2]
                features[kept, 0, VALUES + slot] = window[slot + 1] / top
                features[kept, 0, BENDS + slot] = bends[slot] / (6 + abs(bends[slot]))
            # Third differences vanish on a Gaussian, where the cubic is exact: their size scales the correction.
            departure = (bends[3] - bends[2]) ** 2
            departure += 0.25 * ((bends[2] - bends[1]) ** 2 + (bends[4] - bends[3]) ** 2)
            departure = math.sqrt(departure + 0.01 * ((bends[1] - bends[0]) ** 2 + (bends[5] - bends[4]) ** 2))
            for slot in range(WIDTH - 3):
                twist = bends[slot + 1] - bends[slot]
                features[kept, 0, TWISTS + slot] = twist / (2 * departure + abs(twist) + 1e-6)
            slope = level[4] - level[3]
            features[kept, 0, SLOPE] = slope / (3 + abs(slope))
            features[kept, 0, LOG_DEPARTURE] = math.log(min(departure, 100.0) + 1e-6)
            features[kept, 0, KERNEL] = kernel
            for feature in range(FEATURE_COUNT):
                features[kept, 1, feature] = PARITY[feature] * features[kept, 0, MIRROR[feature]]
            scales[kept, DEPARTURE] = 0.25 * departure / (1 + departure / 4)
            scales[kept, TOP] = max(top, base)
            scales[kept, BASE] = base
            gaps[kept] = flat
            kept += 1
        column += 1
        if column == after:
            column, gap = 0, gap + 1
            if gap == count - 1:
                gap, line = 0, line + 1
    return gaps[:kept], features[:kept], scales[:kept]
