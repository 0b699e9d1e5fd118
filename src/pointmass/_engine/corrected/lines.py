"""How many nodes each axis needs.

The density is read finely along a few lines, and ever more nodes are tried until they reproduce those lines.
"""

import math
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pointmass._engine.corrected.clouds import Logs
from pointmass._engine.goal import TAIL_LEVER, Goal
from pointmass._numerics.axes import Axis
from pointmass._numerics.corrected import Gaussian, even_axis, half_squares, hermite_axis
from pointmass._numerics.lattice import THINNING
from pointmass._numerics.tables import along_lines
from pointmass._runtime.compute import TINY, Array
from pointmass._runtime.tally import count_work

# The rungs of a ladder are the counts of nodes that an axis may have. The coarse density takes one, and the fine
# density the next. Up to this count they are Gauss–Hermite nodes, and beyond it even ones.
LEAST_COUNT = 3
MOST_HERMITE = 7
LEAST_EVEN = 10
MOST_EVEN = 2500
# The coarse density may err by these shares of the accuracy: in the mass between its nodes, where errors of either
# sign cancel, and in its moments. Measured on the tracking problems and the turned products.
BETWEEN_NODES = 1.0
IN_MOMENTS = 0.15
# Lines go through this many points that are drawn from the density.
TYPICAL_LINES = 6
# An axis along which the correction changes by less than this share of the accuracy is flat. Both densities share
# that error, and it may add up over the steps.
FLAT_WITHIN = 0.02
# A line starts with this many points, and has at least this many for each node that is tried on it.
FIRST_POINTS = 32
POINTS_A_NODE = 1.8
# It is made longer, or finer, by this factor at most this often.
FINER = 2.5
MOST_READINGS = 9
# A peak is resolved if its second difference on the line is below this: its sd is then more than a cell.
RESOLVED_BEND = 1.0
# The correction is raised to this far below the depth, since no polynomial follows a cliff.
BELOW_DEPTH = 5.0
# Mass is lost if it lies this far above the depth, and the nodes put it lower by this many nats and by its own depth
# over the third number. A rung that loses mass has at least the last as its excess, and so never serves.
ABOVE_DEPTH = 3.0
LOST_BY = 3.0
DEPTH_A_NAT = 3.0
EXCESS_IF_LOST = 2.0
# Even nodes reach this far below the floor, and the coarse ones start this share of a cell later. They end half as much
# earlier, so that the two sets share no symmetry.
BELOW_FLOOR = 3.0
SHORTER_BY = 0.3
# The counted work of trying a rung: for a call, and for each point of the lines.
WORK_OF_A_RUNG = (50.0, 0.03)


class Choice(NamedTuple):
    """The nodes of one axis for both densities: a rung of its ladder for the coarse one, and the next for the fine."""

    coarse: Axis
    fine: Axis
    excess: float
    """The coarse density's error over what is allowed."""
    is_flat: bool = False
    """Whether the correction is the same all along the axis, so that one slice of the lattice gives all."""

    @property
    def evaluated(self) -> int:
        """The number of nodes along this axis at which the fine density must be evaluated."""
        return 1 if self.is_flat else self.fine.nodes.size


class Bases(NamedTuple):
    """The points that lines go through. The first `TYPICAL_LINES` were drawn from the density."""

    spots: Array
    """(b, d), in the Gaussian's coordinates."""
    overstatements: Array
    """(b,): by how much each point's height overstates its mass, as in a `Survey`."""
    top: float
    """The log-density from which levels are counted, as in a `Survey`."""


class Lines:
    """The log-density on lines along one axis, one through each of `bases`, and the nodes that they call for.

    The lines are read at `spots`, which start no farther apart than `widest`, lest they miss a spike. After `take`,
    `choices` holds the rungs that were tried, in rising order. The lines are `settled` if another reading would not
    help, and `unresolved` if a peak is narrower than their spacing.
    """

    def __init__(self, axis: int, bases: Bases, widest: float, goal: Goal) -> None:
        self.axis = axis
        self.goal = goal
        self.bases, self.overstatements, self.peak = bases
        reach = math.sqrt(2 * goal.depth) + 1
        ends = min(-reach, self.bases[:, axis].min() - 1), max(reach, self.bases[:, axis].max() + 1)
        self.spots = even_axis(*ends, min(max(FIRST_POINTS, math.ceil((ends[1] - ends[0]) / widest)), MOST_EVEN)).nodes
        self.choices: list[Choice] = []
        self.settled = self.unresolved = False

    @property
    def coordinates(self) -> Array:
        """(b · m, d): the m spots of each of the b lines, in the Gaussian's coordinates."""
        found = np.repeat(self.bases[:, None], self.spots.size, axis=1)
        found[:, :, self.axis] = self.spots
        return found.reshape(-1, self.bases.shape[1])

    def take(self, logs: Array, most: int) -> None:
        """Tries rungs of up to `most` nodes on `logs`, the values at `coordinates`. It then moves the spots."""
        logs = logs.reshape(len(self.bases), -1) - self.overstatements[:, None]
        spots = self.spots
        self.peak = max(self.peak, logs.max())
        levels = logs - self.peak
        step = spots[1] - spots[0]
        tops, bend = _peaks(levels, self.goal)
        if not (held := np.flatnonzero(tops > -self.goal.depth)).size:
            held = np.arange(1, spots.size - 1)
        self.unresolved = bend > RESOLVED_BEND
        self.choices = _Trials(self, levels).choices(most, tops)
        short = held[0] == 0 or held[-1] == spots.size - 1
        served = self.choices[-1].excess <= 1 and not self.unresolved
        self.settled = not short and (served or spots.size > POINTS_A_NODE * most)
        wanted = step if short else step / max(FINER, min(math.sqrt(bend / RESOLVED_BEND), FINER**2))
        self.spots = self._next_spots(held, wanted, most)

    def _next_spots(self, held: Array, spacing: float, most: int) -> Array:
        """Returns spots at `spacing` that cover the `held` ones, and go half a line farther at an end that has mass."""
        spots = self.spots
        length = self.spots[-1] - self.spots[0]
        low = spots[0] - length / 2 if held[0] == 0 else spots[held[0] - 1]
        high = spots[-1] + length / 2 if held[-1] == spots.size - 1 else spots[held[-1] + 1]
        count = min(math.ceil((high - low) / spacing), math.ceil(POINTS_A_NODE * most) + 1)
        return even_axis(low, high, max(count, FIRST_POINTS)).nodes


def read(logs: Logs, gaussian: Gaussian, every: list[Lines], most: int) -> None:
    """Reads `logs` on the lines of `every` axis until all are settled, or `MOST_READINGS` times.

    An axis may have up to `most` nodes. The results are left in each `Lines`.
    """
    for _ in range(MOST_READINGS):
        if not (open_lines := [lines for lines in every if not lines.settled]):
            return
        parts = [lines.coordinates for lines in open_lines]
        values = np.split(logs(gaussian.states(np.concatenate(parts))), np.cumsum([len(part) for part in parts]))
        for lines, logs_along in zip(open_lines, values, strict=False):
            lines.take(logs_along, most)


def _peaks(levels: Array, goal: Goal) -> tuple[Array, float]:
    """The highest level at or next to each spot, and the sharpest bend of a peak that counts."""
    before = levels[:, :-2]
    middle = levels[:, 1:-1]
    after = levels[:, 2:]
    bends = 2 * middle - before - after
    tops = levels.max(axis=0)
    sharp = (bends > RESOLVED_BEND) & (middle >= np.maximum(before, after))
    if not sharp.any():
        return tops, 0.0
    vertices = np.where(sharp, middle + np.nan_to_num(np.square(after - before) / (8 * bends)), -np.inf)
    tops[1:-1] = np.maximum(tops[1:-1], np.minimum(vertices.max(axis=0), 0.0))
    return tops, float(bends[vertices > goal.floor - goal.reach].max(initial=0.0))


@cache
def _even_counts() -> list[int]:
    counts = [LEAST_EVEN]
    while counts[-1] < MOST_EVEN:
        counts.append(math.ceil(THINNING * counts[-1]))
    return counts


class _Trials:
    """What each rung makes of the lines' `levels` (b, m), which count from the peak."""

    def __init__(self, lines: Lines, levels: Array) -> None:
        self.spots = lines.spots
        self.goal = lines.goal
        self.levels = levels
        self.step = self.spots[1] - self.spots[0]
        self.gaussian = -self.spots * self.spots / 2
        others = lines.bases.copy()
        others[:, lines.axis] = 0.0
        floors = -half_squares(others)[:, None] - self.goal.depth - BELOW_DEPTH
        self.corrections = np.maximum(levels - self.gaussian, floors)[:, :, None]
        self.values = np.exp(self.corrections[:, :, 0] + self.gaussian)
        totals = self.values.sum(axis=1) * self.step + TINY
        # A line that was not drawn from the density counts by its mass beside those that were.
        usual = np.exp(np.log(totals[:TYPICAL_LINES]).mean())
        self.shares = np.minimum(totals / usual, 1.0) / TYPICAL_LINES
        self.shares[:TYPICAL_LINES] = 1 / TYPICAL_LINES
        self.scales = self.shares / totals
        # Errors are averaged over the density with its tails raised by the reach, and with their lever on the variance.
        levers = (1 + self.spots * self.spots) * np.exp(np.minimum(-levels, self.goal.reach))
        self.levers = levers * (self.shares / ((levers * self.values).sum(axis=1) + TINY))[:, None]
        self.moments = self.values @ _terms(self.spots) * self.step

    def choices(self, most: int, tops: Array) -> list[Choice]:
        """Returns the rungs in rising order, up to the first that serves or the last that these lines can judge.

        None has more than `most` nodes. `tops` (m,) is the highest level at each spot.
        """
        found = []
        if self._is_flat():
            return [Choice(hermite_axis(LEAST_COUNT), hermite_axis(LEAST_COUNT), 0.0, True)]
        for count in range(LEAST_COUNT, min(MOST_HERMITE, most - 1) + 1):
            found.append(Choice(hermite_axis(count), hermite_axis(count + 1), self._excess(hermite_axis(count))))
            if found[-1].excess <= 1:
                return found
        low, high = self._span(tops)
        for count, more in pairwise(_even_counts()):
            cell = (high - low) / (count - 1)
            if more > most or cell < POINTS_A_NODE * self.step * (high - low) / (self.spots[-1] - self.spots[0]):
                break
            coarse = even_axis(low + SHORTER_BY * cell, high - SHORTER_BY * cell / 2, count)
            found.append(Choice(coarse, even_axis(low, high, more), self._excess(coarse)))
            if found[-1].excess <= 1:
                break
        return found

    def _is_flat(self) -> bool:
        """Whether one value of the correction reproduces each whole line."""
        middles = along_lines(self.corrections, self.spots, np.zeros(1))[:, :, 0]
        between = np.vdot(np.abs(np.exp(middles + self.gaussian) - self.values), self.levers)
        return (
            between < FLAT_WITHIN * self.goal.accuracy
            and not is_lost(self.levels, middles + self.gaussian, self.goal).any()
        )

    def _span(self, tops: Array) -> tuple[float, float]:
        """Returns the ends for even nodes. They cover the mass, and any tail far heavier than the Gaussian's."""
        goal = self.goal
        levered = tops + np.log1p(self.spots * self.spots)
        held = np.flatnonzero(levered >= min(goal.floor + TAIL_LEVER - BELOW_FLOOR - goal.reach, levered.max()))
        first = max(held[0] - 1, 0)
        last = min(held[-1] + 1, tops.size - 1)
        nearest = np.arange(tops.size).clip(first, last)
        tails = self.corrections[:, nearest, 0] + self.gaussian
        above = (self.levels > ABOVE_DEPTH - goal.depth) & (self.levels > tails + LOST_BY / 2)
        if (lost := np.flatnonzero(above.any(axis=0))).size:
            first = min(first, max(lost[0] - 1, 0))
            last = max(last, min(lost[-1] + 1, tops.size - 1))
        return float(self.spots[first]), float(self.spots[last])

    def _excess(self, axis: Axis) -> float:
        """The error of holding the lines on the nodes of `axis`, over what is allowed. Up to 1, the axis serves."""
        count_work(WORK_OF_A_RUNG[0] + WORK_OF_A_RUNG[1] * self.levels.size)
        at_nodes = along_lines(self.corrections, self.spots, axis.nodes)
        levels = along_lines(at_nodes, axis.nodes, self.spots)[:, :, 0] + self.gaussian
        between = np.vdot(np.abs(np.exp(levels) - self.values), self.levers)
        masses = np.exp(at_nodes[:, :, 0] - axis.nodes * axis.nodes / 2) * axis.weights
        moments = (self.scales @ np.abs(masses @ _terms(axis.nodes) - self.moments)).max()
        excess = max(between / BETWEEN_NODES, moments / IN_MOMENTS) / self.goal.accuracy
        return float(max(excess, EXCESS_IF_LOST) if is_lost(self.levels, levels, self.goal).any() else excess)


def is_lost(right: Array, found: Array, goal: Goal) -> Array:
    """Whether each level `found` is so far below the `right` one that it loses mass which later data might raise."""
    return (right > ABOVE_DEPTH - goal.depth) & (found < right - LOST_BY + np.minimum(right, 0.0) / DEPTH_A_NAT)


def _terms(spots: Array) -> Array:
    """(m, 3): terms whose sums, weighted by masses at `spots`, are the total, the mean and the change of the sd."""
    return np.column_stack([np.ones(spots.size), spots, (spots * spots - 1) / 2])
