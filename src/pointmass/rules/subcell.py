"""What the sub-cell rules share: split each cell, interpolate the density, and sum over the sub-cells."""

from abc import abstractmethod
from dataclasses import dataclass

from pointmass._numerics.interpolation import Scheme, split_cells
from pointmass._numerics.transport import transport
from pointmass._runtime.compute import Array
from pointmass.density import Density
from pointmass.dynamics import Transition
from pointmass.errors import require_integer
from pointmass.grid import Grid
from pointmass.rules._sharpness import TOLERANCE, affordable, refine
from pointmass.rules.base import Quadrature, Rule


@dataclass(frozen=True)
class SubcellRule(Rule):
    """`splits` fixes the sub-cells an axis. None takes at least `least_splits`, and as many as the kernel needs."""

    normalises = True
    splits: int | None = None

    def __post_init__(self) -> None:
        if self.splits is not None:
            require_integer(f"splits of {self.name}", self.splits, 1)

    @property
    @abstractmethod
    def scheme(self) -> Scheme: ...

    def least_splits(self, prior: Density) -> list[float]:
        return [4.0 if prior.grid.ndim == 1 else 2.0] * prior.grid.ndim

    def integrate(self, prior: Density, transition: Transition, target: Grid) -> Array:
        if self.splits is None:
            fine = refine(prior, transition, self.scheme, self.least_splits(prior), TOLERANCE)
        else:
            fine = Density.trusted(*split_cells(prior.grid, prior.values, [self.splits] * target.ndim, self.scheme))
        return transport(transition, fine.grid, fine.values, target)

    def carry(self, density: Density, quadrature: Quadrature, transition: Transition, target: Grid) -> Array:
        """The quadrature's sub-cells serve again, unless the kernel needs more."""
        if not self._integrates_as(SubcellRule):
            return super().carry(density, quadrature, transition, target)
        fine = quadrature.density
        if self.splits is None:
            least = [many // few for many, few in zip(fine.grid.shape, density.grid.shape, strict=True)]
            fine = refine(density, transition, self.scheme, least, TOLERANCE, ready=fine)
        return transport(transition, fine.grid, fine.values, target)

    def quadrature(self, density: Density) -> Quadrature:
        grid = density.grid
        factors = [self.splits] * grid.ndim if self.splits else affordable(grid, self.least_splits(density))
        return Quadrature(*split_cells(grid, density.values, factors, self.scheme), interpolates=True)
