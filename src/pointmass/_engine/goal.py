"""What the lattices of a step must achieve. Every lattice's place, depth and spacing follow from it."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pointmass._numerics.lattice import THINNING
from pointmass._runtime.compute import Array
from pointmass.estimates import Work
from pointmass.grid import Grid

# These tables are for 1-D, 2-D, 3-D and beyond. Depths are in nats: differences of log-density.
# The default budget of nodes: a step on as many takes a few seconds at most.
MAX_NODES = (5_000, 250_000, 500_000, 1_000_000)
# The reach to start with. It saves going back after a mild surprise, and costs nodes as its power d/2.
FIRST_REACH = (5.0, 2.0, 0.0, 0.0)
# The most that fits the budget for a Gaussian: 200, 100, 63 and 45 sd.
MAX_REACH = (20_000.0, 5_000.0, 2_000.0, 1_000.0)
# With a looser accuracy than this, the estimates of error are no longer reliable themselves.
LOOSEST = 0.03
# A Gaussian's tail beyond 4 sd shows in the variance about e³ times as much as in the mass.
TAIL_LEVER = 3.0
# The depth is this many times the floor, since a tail's lever grows with its depth, and this margin more, of which
# `SPARE_REACH` is for ordinary surprises and the rest for the coarse density's earlier end.
DEPTH_A_FLOOR, DEPTH_MARGIN = 1.3, 7.0
# So a lattice ends far enough below its reach for the tails to gain this much more without showing.
SPARE_REACH = 8.0
# A sum with spacing s sd errs in the mass by 2·exp(−2π²/s²). Twice that in the variance is 100 times as much, and
# the errors of a few steps add up.
ALIASING_LEVER = 400.0
# A user's function must be defined wherever the density is within this much of its peak; that is about 5 sd.
NEEDED_DEPTH = 13.0


class UnsuitedError(Exception):
    """This way of taking a step cannot meet the goal here, and a more general one must."""


def for_dimension(table: tuple[float, ...], ndim: int) -> float:
    return table[min(ndim, len(table)) - 1]


@dataclass(frozen=True)
class Goal:
    accuracy: float
    """The most that one cell may err, as a share of the mass."""
    reach: float
    """Tails down to this depth are held as accurately as the peak, in case later data lands there."""
    max_nodes: int
    far_reach: float = 0.0
    """Tails down to this depth are held at least roughly, so that a far mode is not lost."""
    narrowest: tuple[float, ...] | None = None
    """Along each axis of the state, the spacing that shows the narrowest spike found so far in the likelihood."""
    paired: bool = True
    """Whether a coarse density is carried too. Without one, no error is estimated."""
    summed: bool = True
    """Whether the density is summed over its nodes. One that is only interpolated need not resolve its peaks."""
    holds_predictions: bool = False
    """Whether a kept lattice must hold each prediction as well as each posterior."""

    @classmethod
    def first(cls, tolerance: float, ndim: int, max_nodes: int | None = None) -> "Goal":
        budget = max_nodes or int(for_dimension(MAX_NODES, ndim))
        return cls(min(tolerance, LOOSEST), for_dimension(FIRST_REACH, ndim), budget)

    def sharper(self, factor: float) -> "Goal":
        return replace(self, accuracy=self.accuracy / factor)

    def with_dear_nodes(self, most: int) -> "Goal":
        """For nodes that each take long: at most `most` of them, or more in step with a budget beyond any default."""
        return replace(self, max_nodes=min(self.max_nodes, int(most * max(self.max_nodes / MAX_NODES[-1], 1))))

    @property
    def floor(self) -> float:
        """The level, or log of the share of the mass, below which a node does not show in the moments."""
        return math.log(self.accuracy) - TAIL_LEVER

    @property
    def depth(self) -> float:
        """A lattice may end where the level has fallen below minus this."""
        return max(self.reach, self.far_reach) - DEPTH_A_FLOOR * self.floor + DEPTH_MARGIN

    @property
    def stride(self) -> float:
        """The widest spacing, in sd of the narrowest peak, at which sums on the coarse lattice are still accurate."""
        return math.pi * math.sqrt(2 / math.log(ALIASING_LEVER / self.accuracy)) / THINNING


@dataclass
class Attempt:
    """One try at a step: its goal, and what fell short of it."""

    goal: Goal
    grid: Grid | None = None
    work: Work = field(default_factory=Work)
    shared_error: float = 0.0
    """An error that both densities of the pair may have, such as a peak that neither resolves."""
    out_of_nodes: bool = False
    no_variance: bool = False
    """A tail is too heavy for the variance to converge."""

    def aiming_at(self, goal: Goal) -> "Attempt":
        """For a part of the step, whose shortfalls count only if they are passed to `absorb`."""
        return Attempt(goal, self.grid, self.work)

    def absorb(self, part: "Attempt") -> None:
        self.doubt(part.shared_error)
        self.out_of_nodes |= part.out_of_nodes

    def doubt(self, error: float) -> None:
        self.shared_error = max(self.shared_error, error)

    def needed(self, points: Array, logs: Array, peak: float) -> Array:
        """Where the user's functions must be defined: near the peak, and within a fixed grid if there is one."""
        near = logs > peak - NEEDED_DEPTH
        if self.grid is None:
            return near
        return near & np.asarray(((points >= self.grid.lower) & (points <= self.grid.upper)).all(axis=1))
