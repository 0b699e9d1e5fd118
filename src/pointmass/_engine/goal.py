"""What the lattices of a step must achieve. Every lattice's place, depth and spacing follow from it."""

import math
from dataclasses import dataclass, replace

from pointmass._numerics.lattice import THINNING

# These tables are for 1-D, 2-D, 3-D and beyond. Depths are in nats: differences of log-density.
# The default of `max_nodes`: a step on as many takes a few seconds at most.
MAX_NODES = (5_000, 250_000, 500_000, 1_000_000)
# The reach to start with. It saves going back after a mild surprise, and costs nodes as its power d/2.
FIRST_REACH = (5.0, 2.0, 0.0, 0.0)
# The most reach that those nodes hold for a Gaussian: 200, 100, 63 and 45 sd.
MAX_REACH = (20_000.0, 5_000.0, 2_000.0, 1_000.0)
# With a looser accuracy than this, the estimates of error are no longer reliable themselves.
LOOSEST = 0.03
# A Gaussian's tail beyond 4 sd shows in the variance about e³ times as much as in the mass.
TAIL_LEVER = 3.0
# The depth is this many times the floor, since a tail's lever grows with its depth.
DEPTH_A_FLOOR = 1.3
# It has this margin too, for ordinary surprises and for the coarse density's earlier end.
DEPTH_MARGIN = 7.0
# So a lattice ends far enough below its reach for the tails to gain this much more without showing.
SPARE_REACH = 8.0
# A sum with spacing s sd errs in the mass by 2·exp(−2π²/s²). Twice that in the variance is 100 times as much, and
# the errors of a few steps add up.
ALIASING_LEVER = 400.0
# A user's function must be defined wherever the density is within this much of its peak; that is about 5 sd.
NEEDED_DEPTH = 13.0


class UnsuitedError(Exception):
    """This way of taking a step cannot meet the goal here, and a more general one must. The message says why."""


def for_dimension(table: tuple[float, ...], ndim: int) -> float:
    """The entry for `ndim` of a table for 1-D, 2-D and so on. The last entry serves all higher dimensions."""
    return table[min(ndim, len(table)) - 1]


@dataclass(frozen=True)
class Goal:
    """The controller sets it and every method obeys it. A step that is redone gets a stricter one."""

    accuracy: float
    """The most that one cell may err, as a share of the mass."""
    reach: float
    """Tails down to this depth are held as accurately as the peak, in case later data lands there."""
    max_nodes: int
    """The most nodes that one lattice may have."""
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
    likelihood_only: bool = False
    """Whether only the log-likelihood is wanted, which needs neither a density's far tails nor a kernel's peak."""
    first_accuracy: float = LOOSEST
    """The run's `accuracy` before any sharpening. It serves for what is only reported, and so cannot add up."""

    @classmethod
    def first(cls, tolerance: float, ndim: int, max_nodes: int | None = None) -> "Goal":
        """The goal that a run starts with."""
        max_nodes = max_nodes or int(for_dimension(MAX_NODES, ndim))
        accuracy = min(tolerance, LOOSEST)
        return cls(accuracy, for_dimension(FIRST_REACH, ndim), max_nodes, first_accuracy=accuracy)

    def sharper(self, factor: float) -> "Goal":
        return replace(self, accuracy=self.accuracy / factor)

    def dear_nodes(self, most: float) -> float:
        """A limit on nodes that each take long. It grows in step with a `max_nodes` beyond any default."""
        return most * max(self.max_nodes / MAX_NODES[-1], 1)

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

    @property
    def members(self) -> range:
        """The numbers of the densities that are carried: 0 for the fine one, and 1 for the coarse one."""
        return range(1 + self.paired)
