from dataclasses import dataclass

import numpy as np

from pointmass._runtime.compute import Array, compiled
from pointmass.learned.features.base import FIRST_NODE, POINT, STEP, FeatureSet


@dataclass(frozen=True)
class Analytical(FeatureSet):
    """The density, its first and second central differences, and the predictive point: 3N − 3 inputs.

    Differences are divided by the step, so they estimate derivatives. `grid_points` appends the N nodes.
    """

    name = "analytical"
    grid_points: bool = False

    def __call__(self, values: Array, grids: Array) -> Array:
        return _analytical(values, grids, bool(self.grid_points))


@compiled
def _analytical(values: Array, grids: Array, grid_points: bool) -> Array:
    samples, count = values.shape
    features = np.empty((samples, 3 * count - 3 + grid_points * count), np.float32)
    for sample in range(samples):
        density, row, step = values[sample], features[sample], grids[sample, STEP]
        middle, right, slopes, bends = density[1:], density[2:], row[count:], row[2 * count - 2 :]
        per_slope, per_bend = 0.5 / step, 1 / step**2
        for node in range(count):
            row[node] = density[node]
        for node in range(count - 2):
            slopes[node] = (right[node] - density[node]) * per_slope
            bends[node] = (right[node] - 2 * middle[node] + density[node]) * per_bend
        row[3 * count - 4] = grids[sample, POINT]
        for node in range(grid_points * count):
            row[3 * count - 3 + node] = grids[sample, FIRST_NODE] + node * step
    return features
