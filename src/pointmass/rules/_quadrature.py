"""How a rule integrates a smooth function against one density."""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pointmass._runtime.compute import Array, compiled
from pointmass._runtime.lazy import lazy
from pointmass.grid import Grid


@dataclass
class Quadrature:
    """∫ g(x) p(x) dx ≈ Σ g(xᵢ) · valuesᵢ · cell volume, over the nodes of `grid`."""

    grid: Grid
    values: Array
    interpolates: bool = False
    """Whether the values are the density itself on sub-cells, so that they give quantiles too."""
    error: float = math.nan
    """The rule's own estimate for the mean and sd, in sd."""
    blur: Array | None = None
    """The variance by which each axis of the values is wider than the density."""

    @lazy
    def mass(self) -> float:
        return float(self.values.sum()) * self.grid.cell_volume

    @lazy
    def moments(self) -> tuple[Array, Array]:
        grid = self.grid
        if grid.ndim == 1:
            mean, cov = _line_moments(self.values, *grid.first_axis[:2])
        else:
            mean, cov = self._joint_moments()
        if self.blur is not None:
            cov -= np.diag(self.blur)
        # Negative weights or rounding can take it below zero when one node has all the mass.
        np.fill_diagonal(cov, np.maximum(cov.diagonal(), 0))
        return mean, cov

    def _joint_moments(self) -> tuple[Array, Array]:
        axes, masses = range(self.grid.ndim), self.values * (self.grid.cell_volume / self.mass)
        marginals = [_summed_to(masses, axis) for axis in axes]
        mean = np.array([marginal @ nodes for marginal, nodes in zip(marginals, self.grid.axes, strict=True)])
        offsets = [nodes - centre for nodes, centre in zip(self.grid.axes, mean, strict=True)]
        cov = np.diag([marginal @ offset**2 for marginal, offset in zip(marginals, offsets, strict=True)])
        for row, column in combinations(axes, 2):
            pair = _summed_to(masses, row, column)
            cov[row, column] = cov[column, row] = offsets[row] @ pair @ offsets[column]
        return mean, cov


def _summed_to(masses: Array, *kept: int) -> Array:
    return np.asarray(masses.sum(axis=tuple(axis for axis in range(masses.ndim) if axis not in kept)))


@compiled
def _line_moments(values: Array, lower: float, step: float) -> tuple[Array, Array]:
    mass, first, second = 0.0, 0.0, 0.0
    for node in range(values.size):
        mass, first = mass + values[node], first + values[node] * node
    for node in range(values.size):
        second += values[node] * (node - first / mass) ** 2
    return np.full(1, lower + step * first / mass), np.full((1, 1), step**2 * second / mass)
