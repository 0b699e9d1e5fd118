from dataclasses import dataclass

import numpy as np

from pointmass._runtime.compute import Array
from pointmass.errors import require_integer
from pointmass.learned.features.base import FIRST_NODE, POINT, STEP, FeatureSet


@dataclass(frozen=True)
class Statistical(FeatureSet):
    """N, raw moments 1 to `moments`, central moments 2 to `moments`, the density, the nodes and the point."""

    name = "statistical"
    moments: int = 4

    def __post_init__(self) -> None:
        require_integer("features.moments", self.moments, 2)

    def __call__(self, values: Array, grids: Array) -> Array:
        samples, count = values.shape
        nodes = grids[:, [FIRST_NODE]] + grids[:, [STEP]] * np.arange(count)
        masses = values * grids[:, [STEP]]
        raw = self._moments(masses, nodes)
        central = self._moments(masses, nodes - raw[0][:, None])[1:]
        columns = [np.full(samples, count), *raw, *central, values, nodes, grids[:, POINT]]
        return np.column_stack(columns).astype(np.float32, order="C")

    def _moments(self, masses: Array, nodes: Array) -> list[Array]:
        moments = []
        for _ in range(self.moments):
            masses = masses * nodes
            moments.append(masses.sum(axis=1))
        return moments
