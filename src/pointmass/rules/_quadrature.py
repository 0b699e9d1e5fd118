"""How a rule integrates a smooth function against one density."""

import math
from dataclasses import dataclass

import numpy as np

from pointmass._numerics.layouts import plain_sums
from pointmass._runtime.compute import Array
from pointmass._runtime.lazy import lazy
from pointmass.density import Density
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

    def __post_init__(self) -> None:
        self.mass, mean, cov = plain_sums(self.values.ravel(), self.grid.layout)
        if self.blur is not None:
            np.fill_diagonal(cov, np.maximum(cov.diagonal() - self.blur, 0))
        self.moments = (mean, cov)

    @lazy
    def density(self) -> Density:
        """The values, scaled to a mass of 1."""
        return Density._normalised(self.grid, self.values * (1 / self.mass))
