import math

import numpy as np

from pointmass._runtime.compute import Array, compiled
from pointmass.learned.features.base import PREDICTIVE_STEP, STEP, FeatureSet


class Logarithmic(FeatureSet):
    """Cell masses, their logarithms, both grids' steps, and the density's mean and variance in cells: 2N + 4.

    On a grid placed by exact moments, the last two show the rule's own moment error, which gives much of the
    answer away. That makes this the strongest set on the paper's problem, and no help in a running filter.
    """

    name = "logarithmic"

    def __call__(self, values: Array, grids: Array) -> Array:
        return _logarithmic(values, grids)


@compiled
def _logarithmic(values: Array, grids: Array) -> Array:
    samples, count = values.shape
    features = np.empty((samples, 2 * count + 4), np.float32)
    for sample in range(samples):
        row, step = features[sample], grids[sample, STEP]
        first, second = 0.0, 0.0
        for node in range(count):
            mass, offset = values[sample, node] * step, node - (count - 1) / 2
            first += mass * offset
            second += mass * offset**2
            row[node] = mass
            row[count + node] = math.log(np.float32(mass + 1e-12))
        row[-4], row[-3], row[-2], row[-1] = step, grids[sample, PREDICTIVE_STEP], first, second
    return features
