"""A kept lattice, and a pair of densities on it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pointmass._engine.errors.moments import discrepancy
from pointmass._engine.goal import Goal
from pointmass._engine.lattices.needs import Needs
from pointmass._engine.lattices.refining import CUT_BELOW
from pointmass._engine.moves import Moves
from pointmass._engine.stretch import NO_SHARES, Held
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity, Pair
from pointmass._runtime.compute import Array

# A density is carried onto a kept lattice only if that moves its mass and moments by less than this share of the
# accuracy.
CARRIED_WITHIN = 0.4


@dataclass
class Kept:
    """A lattice with its coarse companion and its operators. Its coordinates count from an origin, which may move."""

    lattices: list[Lattice]
    moves: Moves
    goal: Goal
    needs: Needs
    """What it was laid out to offer."""
    parts: tuple["Kept", ...] = ()
    """With regimes: the same lattices with each one's operators."""


class Place(NamedTuple):
    """A pair of densities on a kept lattice."""

    kept: Kept
    origin: Array
    levels: list[Array]
    filtered: list[Array] | None = None
    """Of a smoothed pair, the levels that the filter had."""
    parts: tuple["Place", ...] = ()
    shares: Array = NO_SHARES
    """These two are as in `Held`."""

    def pair(self) -> Pair:
        """On just the part of each lattice that holds it."""
        found, depth = [], self.kept.goal.depth + CUT_BELOW
        for lattice, levels in zip(self.kept.lattices, self.levels, strict=True):
            part, values = lattice.cropped(levels - lattice.log_weights, levels > -depth)
            found.append(LogDensity(part.shifted(self.origin) if self.origin.any() else part, values))
        return tuple(found)

    @property
    def held(self) -> Held:
        return Held(self.pair, self, tuple(part.held for part in self.parts), self.shares)


def place_on(kept: Kept, origin: Array, held: Held) -> Place | None:
    """None if the lattice cannot hold the pair as it is, as with a jump in it."""
    if held.place and held.place.kept is kept and np.array_equal(held.place.origin, origin):
        return held.place
    lattices = [lattice.shifted(origin) if origin.any() else lattice for lattice in kept.lattices]
    moved = [density.resampled(lattice) for density, lattice in zip(held.pair, lattices, strict=True)]
    change = max(abs(moved[0].log_total - held.pair[0].log_total), discrepancy(held.pair[0], moved[0]))
    if not (change < CARRIED_WITHIN * kept.goal.accuracy and moved[-1].log_total > -math.inf):
        return None
    return Place(kept, origin, [density.levels for density in moved])
