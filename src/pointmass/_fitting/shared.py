"""One even lattice for all steps of all series, chosen for the log-likelihood alone.

The filter must hold each step's density before the later data is known. The likelihood needs less: what a lattice
loses of it is the smoothed probability of the paths that leave the lattice. So a pass backwards tells the span, and a
coarser lattice tells whether the spacing will do. Neither sees a far mode or a spike that lies between all nodes, which
is why the whole filter checks a fit at its end.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pointmass._engine.goal import Goal, UnsuitedError
from pointmass._engine.method import Declined, declining
from pointmass._engine.operators.bands import UNRESOLVED
from pointmass._engine.operators.base import PLAIN_DEPTH
from pointmass._engine.predictions.prior import oriented
from pointmass._fitting.chains import Chain
from pointmass._fitting.kinds import can_share_a_lattice
from pointmass._fitting.outlines import still_resolved
from pointmass._fitting.sweeps import AllCutError, Sweep, sweep
from pointmass._inputs.known_start import SHARE_OF_NOISE, known_axes, with_some_width
from pointmass._inputs.timeline import Timeline
from pointmass._numerics.axes import Axis
from pointmass._numerics.lattice import THINNING, Lattice
from pointmass._numerics.space import Space
from pointmass._runtime.compute import Array
from pointmass._runtime.lazy import lazy
from pointmass.filtering import System
from pointmass.grid import lines

# For 1-D and 2-D. With fewer nodes an axis a sweep is hardly quicker, and with more in all the engine's lattices are.
LEAST_NODES = (48, 24)
MOST_NODES = (1500, 3000)
# The log-likelihoods on the lattice and on a coarser one may differ by this many tolerances.
ALLOWED_DIFFERENCE = 2.0
# This share of the span at each end is its rim. All steps together may put this share of the tolerance there. A new
# span leaves this many times less, so that it lasts.
RIM = 0.08
IN_RIM = 0.1
TO_SPARE = 30.0
# An end whose rim holds more moves out by this share of the span.
GROWTH = 0.4
# An axis gets this many times the nodes; or the second, if its difference is this many times what is allowed.
FINER = 1.35
FAR_FINER = 2.0
FAR_OFF = 30.0
# An axis whose difference is below this share of what is allowed can spare nodes.
NEEDLESS = 1e-4
# A span, or a whole lattice, is given up for one that is at most this share of it.
WORTH_SHRINKING = 0.7
# What is cut from the kernel and the masses must stay this many nats below the tolerance, whatever the data gains.
BELOW_TOLERANCE = 5.0
# The reach to start with, which allows for ordinary surprises in a long series.
FIRST_REACH = 12.0
# Towards a bound, nodes crowd until they are within this share of a cell.
GAP_TO_BOUND = 0.02
# Without a new check, densities may take this share of the room that `Outline` allows.
UNCHECKED_SHARE = 0.4
# Enough to close in from a prior that is 1e12 times too wide, and then to refine.
MOST_ROUNDS = 30


@dataclass(frozen=True)
class Box:
    """The layout of a shared lattice: `counts` (d,) even cells over `spans`. Only next to a bound do they crowd."""

    space: Space
    spans: Array
    """(d, 2)"""
    counts: Array
    reach: float
    """As a `Goal`'s."""

    @property
    def spacings(self) -> Array:
        return (self.spans[:, 1] - self.spans[:, 0]) / self.counts

    @lazy
    def lattice(self) -> Lattice:
        return Lattice([self._axis(index) for index in range(self.space.ndim)], None, self.space)

    def _axis(self, index: int) -> Axis:
        low, high = self.spans[index].tolist()
        count = int(self.counts[index])
        spacing = self.spacings[index]
        floor, ceiling = self.space.bounds[index].tolist()
        if self.space.periodic[index]:
            return Axis.ring(low, float(self.space.periods[index]), count)
        if floor < low and high < ceiling:
            return Axis(low + (np.arange(count) + 0.5) * spacing, np.full(count, spacing), None, (floor, ceiling))
        span = (max(low, floor + GAP_TO_BOUND * spacing), min(high, ceiling - GAP_TO_BOUND * spacing))
        return Axis.graded(np.array([[*span, spacing]]), span, (floor, ceiling), 0.0, 4 * count)

    def over(self, spans: Array) -> "Box":
        """The box with as many nodes over other `spans`, cut to the bounds. A ring stays whole."""
        space = self.space
        rings = np.column_stack([space.starts, space.starts + space.periods])
        within = np.clip(spans, space.bounds[:, :1], space.bounds[:, 1:])
        return replace(self, spans=np.where(space.periodic[:, None], rings, within))

    def with_counts(self, counts: Array) -> "Box":
        """The box with these `counts`, rounded up to whole numbers and to at least `LEAST_NODES`."""
        return replace(self, counts=np.maximum(np.ceil(counts), LEAST_NODES[self.space.ndim - 1]))


class CheckedBox(NamedTuple):
    """A box that was found to serve one system, with the sweep on it."""

    box: Box
    sweep: Sweep
    differences: Array
    """(d, T): of each step's log-likelihood, with one axis coarser."""

    @property
    def errors(self) -> Array:
        """(d,): the error of the log-likelihood that is due to each axis.

        The steps' differences may cancel by chance, so it is at least the root of their sum of squares.
        """
        return np.maximum(np.abs(self.differences.sum(axis=1)), np.linalg.norm(self.differences, axis=1))


class Shared:
    """Computes the log-likelihood of the series in `chains` on one lattice, which it finds."""

    def __init__(self, chains: Sequence[Chain], tolerance: float, max_nodes: int | None) -> None:
        self.chains = chains
        self.tolerance = tolerance
        self.max_nodes = max_nodes

    def evaluated(self, system: System, near: CheckedBox | None, tidy: bool = False) -> tuple[float, CheckedBox] | None:
        """The log-likelihood of `system`, and the box that served.

        That is the box of a system that is `near`, if it serves, and else a new one. With `tidy`, a box that is far
        smaller is preferred.

        It returns None if no box serves. The controller then knows what to do, or what is wrong with the system.
        """
        if not can_share_a_lattice(system.dynamics):
            return None
        with np.errstate(all="ignore"):
            found = declining(lambda: self._evaluated(system, near, tidy))
        return None if isinstance(found, Declined) else found

    def _evaluated(self, system: System, near: CheckedBox | None, tidy: bool) -> tuple[float, CheckedBox]:
        box = _first_box(system, near and near.box)
        if near and box is near.box and not tidy:
            found = self._sweep(system, box, smooth=False)
            resolved = still_resolved(near.sweep.widths, found.widths, UNCHECKED_SHARE)
            if resolved and near.sweep.outline.allows(found.outline, UNCHECKED_SHARE):
                return float(found.evidence.sum()), near
        checked = self.sought(system, box)
        if tidy and (smaller := self._tidied(checked)).counts.prod() < WORTH_SHRINKING * checked.box.counts.prod():
            checked = min(checked, self.sought(system, smaller), key=lambda candidate: candidate.box.counts.prod())
        return float(checked.sweep.evidence.sum()), checked

    def _goal(self, box: Box) -> Goal:
        return replace(Goal.first(self.tolerance, box.space.ndim, self.max_nodes), reach=box.reach, paired=False)

    def _sweep(self, system: System, box: Box, smooth: bool) -> Sweep:
        if box.counts.prod() > min(MOST_NODES[box.space.ndim - 1], self.max_nodes or math.inf):
            raise UnsuitedError("one lattice for all steps would take too many nodes")
        return sweep(system, self.chains, box.lattice, self._goal(box), smooth)

    def sought(self, system: System, box: Box) -> CheckedBox:
        """A box that serves `system`, found by mending first the span of `box`, then its depth and spacing."""
        for _ in range(MOST_ROUNDS):
            try:
                found = self._sweep(system, box, smooth=True)
                better = self._widened(box, found) or self._deepened(box, found) or self._resolving(box, found)
                if better is None:
                    checked = CheckedBox(box, found, self._differences(system, box, found))
                    if (better := self._refined(checked)) is None:
                        return checked
            except AllCutError:  # all that mattered was cut
                better = self._deeper(box, math.inf)
            box = better
        raise UnsuitedError("the search for one lattice did not settle")

    def _differences(self, system: System, box: Box, found: Sweep) -> Array:
        """(d, T): how each step's log-likelihood changes when each axis in turn is made coarser."""
        coarser = np.floor(box.counts / np.where(np.eye(box.space.ndim), THINNING, 1.0))
        sweeps = [self._sweep(system, replace(box, counts=counts), smooth=False) for counts in coarser]
        return np.array([coarse.evidence for coarse in sweeps]) - found.evidence

    def _widened(self, box: Box, found: Sweep) -> Box | None:
        """A wider box if too much smoothed mass lies in a rim, and else None."""
        rims = np.outer(box.spans[:, 1] - box.spans[:, 0], [-RIM, RIM])
        pressed = (_visited(box, found, IN_RIM * self.tolerance) - (box.spans - rims)) * rims > 0
        wider = box.over(box.spans + pressed * rims * (GROWTH / RIM))
        return None if np.array_equal(wider.spans, box.spans) else wider

    def _deepened(self, box: Box, found: Sweep) -> Box | None:
        """A box with a deeper reach if the later data favours what was cut off, and else None."""
        needed = math.log((1 / found.overlaps).sum() / self.tolerance) + BELOW_TOLERANCE
        return self._deeper(box, needed) if needed > self._goal(box).depth else None

    def _deeper(self, box: Box, needed: float) -> Box:
        room = PLAIN_DEPTH - self._goal(box).depth
        if room < 1:
            raise UnsuitedError("the tails are too deep for plain floats")
        return replace(box, reach=box.reach + min(needed, room))

    def _resolving(self, box: Box, found: Sweep) -> Box | None:
        """A finer box if a Gaussian kernel is too narrow for the cells, and else None.

        Such a kernel is widened to its cell, so its variance would have no effect.
        """
        if found.widths is None or not found.gaussian:
            return None
        excess = box.spacings * THINNING / (UNRESOLVED * found.widths)
        if (excess <= 1).all():
            return None
        return self._narrowed(box, found) or box.with_counts(box.counts * np.where(excess > 1, excess * THINNING, 1))

    def _refined(self, checked: CheckedBox) -> Box | None:
        """A finer box if the error of any axis is too large, and else None."""
        box = checked.box
        excess = checked.errors / (ALLOWED_DIFFERENCE * self.tolerance / checked.box.space.ndim)
        if (excess <= 1).all():
            return None
        factors = np.where(excess <= 1, 1.0, np.where(excess < FAR_OFF, FINER, FAR_FINER))
        return self._narrowed(box, checked.sweep) or box.with_counts(box.counts * factors)

    def _needed(self, box: Box, found: Sweep) -> Box:
        """The box with as many nodes, over just the span that the smoothed masses need."""
        spans = _visited(box, found, IN_RIM * self.tolerance / TO_SPARE) + np.outer(box.spacings, [-1, 1])
        return box.over(spans + np.outer(spans[:, 1] - spans[:, 0], [-RIM, RIM]) / (1 - 2 * RIM))

    def _narrowed(self, box: Box, found: Sweep) -> Box | None:
        """The box over the needed span on each axis where that is much shorter, or None if it is on none."""
        needed = self._needed(box, found)
        worth = needed.spacings < WORTH_SHRINKING * box.spacings
        return box.over(np.where(worth[:, None], needed.spans, box.spans)) if worth.any() else None

    def _tidied(self, checked: CheckedBox) -> Box:
        """The box over the needed span, with the same spacing or a wider one on any axis whose error is negligible."""
        box = checked.box
        needed = self._needed(checked.box, checked.sweep)
        spare = checked.errors < NEEDLESS * ALLOWED_DIFFERENCE * self.tolerance
        return needed.with_counts(box.counts * needed.spacings / box.spacings / np.where(spare, FAR_FINER, 1.0))


def _first_box(system: System, near: Box | None) -> Box:
    """The one that is `near` if it lies in the same space, or else one over the prior."""
    timeline = Timeline(system.dynamics)
    if timeline.regimes or (grid := system.prior.grid).ndim > len(LEAST_NODES):
        raise UnsuitedError("one lattice serves neither regimes nor more than two dimensions")
    dynamics = timeline.at(0)
    if near and near.space.plain and near.space.ndim == grid.ndim and dynamics.bounds is dynamics.periods is None:
        return near  # making the space takes a tenth of a short series' time
    space = oriented(dynamics.space(grid.ndim), system.prior)
    if near and space.is_like(near.space):
        return near
    spans = np.column_stack([grid.lower, grid.upper])
    if known_axes(system.prior).any():  # the first step's noise gives the size
        reaches = with_some_width(system.prior, timeline).grid.upper - system.prior._formula.mean
        spans += np.outer(reaches / SHARE_OF_NOISE, [-1, 1])
    return Box(space, spans, np.full(grid.ndim, LEAST_NODES[grid.ndim - 1]), FIRST_REACH).over(spans)


def _visited(box: Box, found: Sweep, beyond: float) -> Array:
    """(d, 2): the nodes beyond which all steps together have at most the smoothed mass `beyond`."""
    spans = []
    visits = found.visits.reshape(box.lattice.shape)
    for index, axis in enumerate(box.lattice.axes):
        masses = lines(visits, index).sum(axis=(0, 2))
        low, high = (int((np.cumsum(inwards) > beyond).argmax()) for inwards in (masses, masses[::-1]))
        spans.append((axis.nodes[low], axis.nodes[-1 - high]))
    return np.array(spans)
