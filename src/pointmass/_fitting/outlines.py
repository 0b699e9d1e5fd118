"""Whether a lattice that served one system still serves another: how far its densities and its kernel have changed."""

from typing import NamedTuple

import numpy as np

from pointmass._engine.moves import Move
from pointmass._numerics.lattice import Lattice
from pointmass._runtime.compute import Array

# A lattice is laid out so that its coarse companion, 1.3 times as wide, would still do. A density or a kernel may take
# most of that; with all of it, the error shows in the standard errors. The ends lie 7 sd out or more, which leaves
# room for a density this much wider, or this many sd away.
NARROWER = 1.2
WIDER = 1.4
SHIFT = 1.0


class Outline(NamedTuple):
    """The place and width of T densities on one lattice."""

    means: Array
    sds: Array
    """(T, d), along the lattice's axes."""
    peaks: Array
    """(T,): the sum of the squared masses, which tells the width of the peaks however many there are."""

    @classmethod
    def of(cls, lattice: Lattice, masses: Array) -> "Outline":
        """The outline of the `masses` (T, n) at the nodes of `lattice`."""
        if cls not in lattice.remembered:
            offsets = lattice.spread([axis.nodes - axis.nodes[axis.nodes.size // 2] for axis in lattice.axes])
            lattice.remembered[cls] = np.hstack([offsets, offsets**2])
        sums = masses @ lattice.remembered[cls]
        means = sums[:, : lattice.ndim]
        return cls(means, np.sqrt(np.abs(sums[:, lattice.ndim :] - means**2)), np.einsum("ij,ij->i", masses, masses))

    def allows(self, other: "Outline") -> bool:
        """Whether `other` is like this outline, to within the room that a lattice has to spare."""
        near = np.abs(other.means - self.means) <= SHIFT * self.sds
        placed = near & (other.sds <= WIDER * self.sds)
        return bool(placed.all() and (other.peaks <= NARROWER * self.peaks).all())


def kernel_widths(move: Move) -> Array | None:
    """(n or 1, d), or None if the move has no kernel in closed form."""
    return None if move.sources is None else np.sqrt(move.sources.covs.diagonal(0, 1, 2))


def still_resolved(then: Array | None, now: Array | None) -> bool:
    """Whether nodes that resolved a kernel of the widths `then` also resolve one of the widths `now`.

    It is true if either is unknown.
    """
    return then is None or now is None or not (NARROWER * now < then).any()
