"""What the sub-cell rules share: split each cell, interpolate the density, and sum over the sub-cells."""

from abc import abstractmethod
from dataclasses import dataclass

from pointmass.compute import Array
from pointmass.density import Density
from pointmass.dynamics import Transition
from pointmass.errors import require_integer
from pointmass.grid import Grid
from pointmass.interpolation import Scheme, split_cells
from pointmass.resolution import affordable, kernel_resolution
from pointmass.rules.base import Rule
from pointmass.transport import transport


@dataclass(frozen=True)
class SubcellRule(Rule):
    """`splits` fixes the sub-cells an axis. None takes at least `least_splits`, and as many as the kernel needs."""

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
        fine = self.refine(prior, transition)
        return transport(transition, fine.grid, fine.values, target)

    def refine(self, prior: Density, transition: Transition) -> Density:
        grid = prior.grid
        if self.splits is not None:
            return Density.trusted(*split_cells(grid, prior.values, [self.splits] * grid.ndim, self.scheme))
        wanted, fine, factors = self.least_splits(prior), prior, [1] * grid.ndim
        # A finer grid can show a steeper slope of f, so look again after refining.
        for _ in range(3):
            needs = kernel_resolution(fine.grid, fine.values, transition)
            wanted = [max(least, done * need[2]) for least, done, need in zip(wanted, factors, needs, strict=True)]
            if affordable(grid, wanted) == factors:
                break
            factors = affordable(grid, wanted)
            fine = Density.trusted(*split_cells(grid, prior.values, factors, self.scheme))
        return fine
