"""The error that comes from a spike in a likelihood, which may lie between nodes and leave no trace at any of them.

A narrow Gaussian is no spike: its logarithm is a parabola, and shows at every node. Nor is a Student-t. A narrow
Gaussian on top of a broad one is, and so is a window outside which the likelihood is flat or zero.
"""

import math

import numpy as np

from pointmass._runtime.compute import Array, compiled_late

# Nodes look smooth if their fourth differences are below this, which is about where `cells` starts to refine.
SMOOTH = 0.05
# A spike stands at least this much above what those nodes would give. It must not be mistaken for their own error.
HEIGHT = 0.1
# A likelihood of zero counts as this far below the highest, so that it is flat like any other background.
ZERO = 1000.0
# The offsets of the six nodes round a spike, in half cells, and their weights in the quintic at its middle.
OFFSETS = np.array([-5, -3, -1, 1, 3, 5])
WEIGHTS = np.array([3, -25, 150, 150, -25, 3]) / 256


def revealing_spacing(logs: Array) -> float:
    """A spacing that shows the narrowest spike among evenly spaced `logs`, in their own spacing; inf if there is none.

    It is half of the least spacing at which the spike can hide.
    """
    top = logs.max()
    return _revealing(np.where(logs > -np.inf, logs, top - ZERO)) if math.isfinite(top) else math.inf


@compiled_late
def _revealing(logs: Array) -> float:
    values = np.empty(OFFSETS.size)
    least = np.inf
    for middle in range(1, logs.size - 1):
        # A spike on a steep slope is no maximum, but it always bends down.
        if not 2 * logs[middle] - logs[middle - 1] - logs[middle + 1] > 0:
            continue
        half = 1
        while half < least and OFFSETS[-1] * half <= min(middle, logs.size - 1 - middle):
            guess = 0.0
            rough = 0.0
            for tap in range(OFFSETS.size):
                values[tap] = logs[middle + OFFSETS[tap] * half]
                guess += WEIGHTS[tap] * values[tap]
            for first in range(2):
                outer = values[first] + values[first + 4]
                inner = values[first + 1] + values[first + 3]
                rough = max(rough, abs(outer - 4 * inner + 6 * values[first + 2]))
            if rough < SMOOTH and logs[middle] - guess > HEIGHT:
                least = half
            half += max(half // 2, 1)
    return least
