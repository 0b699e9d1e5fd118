"""A kept lattice, and a belief on it."""

import math
from dataclasses import dataclass

import numpy as np

from pointmass._engine.beliefs import CERTAIN, COUNTED, Belief
from pointmass._engine.errors.moments import discrepancy
from pointmass._engine.goal import Goal
from pointmass._engine.lattices.needs import Needs
from pointmass._engine.lattices.refining import CUT_BELOW
from pointmass._engine.moves import Moves
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity, Pair
from pointmass._numerics.pair_sums import log_ratio, log_sum
from pointmass._runtime.compute import Array
from pointmass._runtime.lazy import lazy

# A density is carried onto a kept lattice only if that moves its mass and moments by less than this share of the
# accuracy.
CARRIED_WITHIN = 0.4
# The later data's gain has a mean of 1 under the filter's density. It is carried over if that holds to this many
# times the accuracy, which allows for the coarse density's own error.
GAIN_CARRIED_WITHIN = 3.0


@dataclass
class Kept:
    """A lattice that serves many steps and all regimes. Its coordinates count from an origin, which may move."""

    lattices: list[Lattice]
    """The fine one, and its coarse companion."""
    moves: list[Moves]
    """The operators of each regime."""
    goal: Goal
    needs: Needs
    """What it was laid out to offer."""

    @lazy
    def cuts(self) -> Array:
        """(members, r): the level below which each density's masses are dropped."""
        return np.array([moves.cuts for moves in self.moves]).T.copy()


class KeptBelief(Belief):
    """A belief whose regimes all lie on one kept lattice.

    Attributes
    ----------
    kept : Kept
    origin : ndarray (d,)
        What is added to the lattice's points to give states.
    levels : list of ndarray (r, n)
        For each member of the pair, the logs of the masses given each regime.
    filtered : list of ndarray (r, n), or None
        Of a smoothed belief, the levels that the filter had.
    """

    def __init__(
        self,
        kept: Kept,
        origin: Array,
        levels: list[Array],
        shares: Array = CERTAIN,
        counted: Array = COUNTED,
        filtered: list[Array] | None = None,
    ) -> None:
        self.kept = kept
        self.origin = origin
        self.levels = levels
        self.shares = shares
        self.counted = counted
        self.filtered = filtered

    @property
    def regimes(self) -> tuple["KeptBelief", ...]:
        return (self,) if self.counted.size == 1 else self._regimes

    @lazy
    def _regimes(self) -> tuple["KeptBelief", ...]:
        found = []
        for regime in range(self.counted.size):
            row = slice(regime, regime + 1)
            filtered = self.filtered and [table[row] for table in self.filtered]
            found.append(KeptBelief(self.kept, self.origin, [table[row] for table in self.levels], filtered=filtered))
        return tuple(found)

    def _make_pair(self) -> Pair:
        """Each density gets just the part of its lattice that holds it."""
        pair = []
        for member, lattice in enumerate(self.kept.lattices):
            by_regime = self.levels[member]
            levels = by_regime[0] if len(by_regime) == 1 else log_sum(by_regime + self.shares[member, :, None], 0)
            held = levels > -self.kept.goal.depth - CUT_BELOW
            part, logs = lattice.cropped(levels - lattice.log_weights, held)
            pair.append(LogDensity(part.shifted(self.origin) if self.origin.any() else part, logs))
        return tuple(pair)

    def lies_on(self, kept: Kept, origin: Array) -> bool:
        return self.kept is kept and np.array_equal(self.origin, origin)


def carried(belief: Belief, kept: Kept, origin: Array) -> KeptBelief | None:
    """`belief` on the lattice `kept` at `origin`. None if that cannot hold it as it is, as with a jump in it."""
    if isinstance(belief, KeptBelief) and belief.lies_on(kept, origin):
        return belief
    by_regime = [_resampled(regime, kept, origin) for regime in belief.regimes]
    return _joined(by_regime, belief, kept, origin)


def carried_smoothed(smoothed: Belief, filtered: KeptBelief) -> KeptBelief | None:
    """A `smoothed` belief on the lattice of the `filtered` one of the same step, or None if that cannot hold it."""
    kept = filtered.kept
    origin = filtered.origin
    if isinstance(smoothed, KeptBelief) and smoothed.lies_on(kept, origin):
        return smoothed
    by_regime = [
        _times_gain(after, before) or _resampled(after, kept, origin)
        for after, before in zip(smoothed.regimes, filtered.regimes, strict=True)
    ]
    return _joined(by_regime, smoothed, kept, origin)


def _resampled(belief: Belief, kept: Kept, origin: Array) -> list[Array] | None:
    """One regime's levels (n,) on each of the lattices, or None if interpolating changes the density."""
    lattices = [lattice.shifted(origin) if origin.any() else lattice for lattice in kept.lattices]
    pair = belief.pair
    moved = [density.resampled(lattice) for density, lattice in zip(pair, lattices, strict=True)]
    change = max(abs(moved[0].log_total - pair[0].log_total), discrepancy(pair[0], moved[0]))
    if not (change < CARRIED_WITHIN * kept.goal.accuracy and moved[-1].log_total > -math.inf):
        return None
    return [density.levels for density in moved]


def _times_gain(smoothed: Belief, filtered: KeptBelief) -> list[Array] | None:
    """One regime's smoothed levels on the lattices of `filtered`, if `smoothed` comes from another kept lattice.

    Only the later data's gain is interpolated, since that is as smooth as the noise whatever the density is.
    """
    kept = filtered.kept
    if not isinstance(smoothed, KeptBelief) or smoothed.filtered is None or smoothed.kept is kept:
        return None
    found = []
    for member, lattice in enumerate(kept.lattices):
        later_lattice = smoothed.kept.lattices[member].shifted(smoothed.origin - filtered.origin)
        gains = log_ratio(smoothed.levels[member][0], smoothed.filtered[member][0])
        gains = LogDensity(later_lattice, gains).resampled(lattice).logs
        product = LogDensity(lattice, filtered.levels[member][0] - lattice.log_weights + gains)
        if not abs(product.log_total) < GAIN_CARRIED_WITHIN * kept.goal.accuracy:
            return None
        found.append(product.levels)
    # A far mode may have next to no mass, and yet weigh in the variance.
    result = KeptBelief(kept, filtered.origin, [levels[None] for levels in found])
    return found if discrepancy(smoothed.pair[0], result.pair[0]) < kept.goal.accuracy else None


def _joined(by_regime: list[list[Array] | None], belief: Belief, kept: Kept, origin: Array) -> KeptBelief | None:
    """From each regime's levels, or None for a regime that did not fit. That one is dropped, unless it counts."""
    lost = np.array([levels is None for levels in by_regime])
    likeliest = by_regime[int(belief.shares[0].argmax())]
    if likeliest is None or belief.counted[lost].any():
        return None
    rows = [levels or likeliest for levels in by_regime]
    tables = [np.array(of_member) for of_member in zip(*rows, strict=True)]
    return KeptBelief(kept, origin, tables, np.where(lost, -np.inf, belief.shares), belief.counted)
