"""What the grids of one step must achieve. Every grid's place, depth and node count follow from it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pointmass._numerics.lattice import THINNING
from pointmass._runtime.compute import Array
from pointmass.grid import Grid

# For 1-D, 2-D, 3-D and beyond: the default budget of nodes, the tails that are kept from the start, and the deepest.
MAX_NODES = (5_000, 250_000, 500_000, 1_000_000)
FIRST_REACH = (5.0, 2.0, 0.0, 0.0)
MAX_REACH = (20_000.0, 5_000.0, 2_000.0, 1_000.0)
# How deep a run of poor fits has the filter look for a better mode.
MAX_SOUGHT = (2_000.0, 150.0, 40.0, 20.0)
# A lattice ends far enough below its reach to stand this much more pressure.
SPARE_REACH = 8.0
# How much wider the cells of a density may be that is not summed.
SPARSER = 1.5


def for_dimension(table: tuple[float, ...], ndim: int) -> float:
    return table[min(ndim, len(table)) - 1]


@dataclass(frozen=True)
class Goal:
    """`accuracy` bounds each cell's error as a share of the mass.

    Tails down to `reach` below the peak, in log-density, are held as accurately as the peak, in case later data
    lands there. Below that, they are only sketched, down to `sought` at least, so that a far mode is not missed.
    Without `twinned`, no second density is carried and so no error is estimated. A density that is not `summed`
    over its nodes need not resolve its peaks, only be interpolated well.
    """

    accuracy: float
    reach: float
    max_nodes: int
    twinned: bool = True
    sought: float = 0.0
    summed: bool = True

    @classmethod
    def first(cls, tolerance: float, ndim: int, max_nodes: int | None = None) -> "Goal":
        budget = max_nodes or int(for_dimension(MAX_NODES, ndim))
        return cls(min(tolerance, 0.03), for_dimension(FIRST_REACH, ndim), budget)

    def sharper(self, factor: float = 20.0) -> "Goal":
        return replace(self, accuracy=self.accuracy / factor, reach=self.reach + 2)

    @property
    def floor(self) -> float:
        """The log of the least share of the mass that shows in the moments."""
        return math.log(self.accuracy) - 3

    @property
    def depth(self) -> float:
        """How far below the peak a lattice may end."""
        return max(self.reach, self.sought) - 1.3 * self.floor + 7

    @property
    def stride(self) -> float:
        """The widest cell in sd of a peak. At s of them, a sum errs by about 2·exp(−2π²/s²); the twin must pass too."""
        return math.pi * math.sqrt(2 / math.log(400 / self.accuracy)) / THINNING

    @property
    def quadrature(self) -> tuple[float, float]:
        """For a line convolution: the widest panel in sd, and the depth that counts."""
        return 1.7 * self.stride, 9 - self.floor


class Attempt:
    """One try at a step: its goal, and what fell short of it."""

    def __init__(self, goal: Goal, grid: Grid | None = None) -> None:
        self.goal, self.grid = goal, grid
        self.doubt = 0.0
        """An error that both densities may share, such as a peak that neither resolves."""
        self.starved = False
        """The budget of nodes was reached."""
        self.endless = False
        """A tail is too heavy for the variance to converge."""

    def absorb(self, part: "Attempt") -> None:
        self.doubt, self.starved = max(self.doubt, part.doubt), self.starved or part.starved

    def inside(self, points: Array) -> Array | bool:
        """A user who fixes the grid need not define the model outside it."""
        return self.grid is None or np.asarray(((points >= self.grid.lower) & (points <= self.grid.upper)).all(axis=1))
