"""Marking: from the estimates of error, which cells are too wide and which ends too near. Pure functions."""

import math
from typing import NamedTuple

import numpy as np

from pointmass._engine.errors.cells import Cells, Depths, measure_cells
from pointmass._engine.errors.cores import Cores, measure_cores
from pointmass._engine.errors.screening import Limits
from pointmass._engine.goal import TAIL_LEVER, Goal
from pointmass._engine.lattices.demands import LEAST_GAP
from pointmass._numerics.densities import Densities
from pointmass._numerics.lattice import Lattice, once_a_lattice
from pointmass._runtime.compute import TINY, Array

# A cell passes if it is at most this many strides wide, and errs by at most this share of the accuracy. Both are
# measured on the random systems: looser ones let the coarse density fail, which costs more than the nodes.
WIDEST = 1.1
ALLOWED = 0.6
# A density that is only summed, and read for its quantiles, errs by this share of what interpolation does, at a kink.
SUMMED_ERROR = 0.4
# On a kept lattice one line in so many is read. Neighbouring lines are alike, or the other axis fails.
KEPT_LINES = 3
# Mass that may stand less than this above a cell's nodes is no hidden peak, but the ordinary rise between them.
HIDDEN = 2.0
# No likelihood is taken to rise more than this above the best that has been seen.
ABOVE_BEST = 1.0
# A new cell aims at this share of the width that would just pass.
AIM = 0.8
# The error of a smooth cell goes as its width to the 7th power, and that of a kink to the 2nd. Widening assumes the
# first, and narrowing a power in between, since another round is cheaper than nodes that are not needed.
WIDENING_ORDER = 7
NARROWING_ORDER = 4
# A cell that errs this many times too much most likely holds a kink or a jump, which narrowing does not smooth.
FAR_TOO_WIDE = 5.0
ORDER_IF_FAR = 2
# A cell holds a jump if its quintic still errs by this much when its level is within this much of the floor.
ROUGHNESS_OF_A_JUMP = 0.02
NEARLY_SETTLED = 6.0
# A cell that may hide a peak is narrowed to this share.
NARROWING_FOR_PEAKS = 0.4
# A tail that is still above the depth at this many widths, times the root of the depth, is a power law: a Gaussian
# falls that far within 2. Data cannot pull the state along a power law, so it is followed only to the floor and the
# reach.
POWER_LAW = 30.0
# It is followed for at most this many widths over the accuracy, which is where a Student-t with three degrees of
# freedom has long given all of its variance.
FARTHEST = 1e3
# What lies between an end node and its limit may be this share of the accuracy.
NEXT_TO_LIMIT = 1 / 3
# A density that drops to zero within the last cells must do so from this far below the floor, or the coarse
# lattice, which ends a cell earlier, would not see that it stops there.
BELOW_FLOOR = 2 * TAIL_LEVER


class Marks(NamedTuple):
    """How well one lattice suits each of T densities: the errors of its cells, and the ends that are too near."""

    cells: Cells
    cores: Cores
    errors: Array
    """(T, d, cells): those of `cells`, with the lever that each cell has on the variance."""
    ends: Array
    """(T, d, 2, 2): the `faces` of `cells`, with their lever too."""
    short: Array
    """(T, d, 2): the level of the mass that an end leaves out, or −inf if it lies far enough out."""
    fine: Array
    """(T,): whether every cell is narrow enough."""

    @property
    def passed(self) -> Array:
        """(T,): whether every cell is narrow enough and every end far enough out."""
        return self.fine & (self.short.max(axis=(1, 2)) == -np.inf)


class Geometry(NamedTuple):
    """Where a lattice's cells and ends lie.

    `middles` and `widths` are (d, cells), padded as `Cells` are. `ends`, `gaps` and `at_limit` are (d, 2).
    """

    middles: Array
    widths: Array
    ends: Array
    gaps: Array
    """From each end to its limit."""
    at_limit: Array
    last_cells: Array
    """(d, 2, 2): the indices of the two cells at each end."""


@once_a_lattice
def geometry(lattice: Lattice) -> Geometry:
    """Measures the cells and ends of `lattice`."""
    middles, widths = np.zeros((2, lattice.ndim, max(lattice.shape)))
    for index, axis in enumerate(lattice.axes):
        edges = axis.edges
        widths[index, : edges.size - 1] = edges[1:] - edges[:-1]
        middles[index, : edges.size - 1] = edges[:-1] + widths[index, : edges.size - 1] / 2
    ends = np.array([(axis.nodes[0], axis.nodes[-1]) for axis in lattice.axes])
    at_limit = np.array([(axis.at_limit(0), axis.at_limit(1)) for axis in lattice.axes])
    last_cells = np.array([((0, 1), (count - 2, count - 3)) for count in lattice.shape])
    return Geometry(middles, widths, ends, np.abs(lattice.limits - ends), at_limit, last_cells)


def mark(densities: Densities, ceilings: Array, goal: Goal, *, final: bool = True, kept: bool = False) -> Marks:
    """Tests every cell and end of the lattice of `densities` against `goal`.

    `ceilings` are as for `measure_cells`. Only a `final` density must hold its variance.

    The next step interpolates a density, even in its tails, unless its lattice is `kept`.
    """
    lattice = densities.lattice
    depths = Depths(goal.floor, 0.0, _cut(lattice, goal)) if kept else Depths(goal.floor, goal.reach, -math.inf)
    shape = geometry(lattice)
    cells = measure_cells(densities, ceilings, depths, KEPT_LINES if kept else 1)
    cores = measure_cores(densities)
    errors = cells.errors
    ends = cells.faces
    if final:
        ends = ends + np.log(cores.levers(shape.ends))[..., None]
    if kept:
        errors = errors * SUMMED_ERROR
    elif final:
        errors = errors * cores.levers(shape.middles)
    fine = (errors.max(axis=(1, 2)) <= ALLOWED * goal.accuracy) & (cells.hidden.max(axis=(1, 2)) <= HIDDEN)
    if goal.summed:
        fine &= cells.bends.max(axis=(1, 2)) <= (WIDEST * goal.stride) ** 2
    short = _short_ends(lattice, cells, cores, ends[..., 0], goal, depths.reach)
    return Marks(cells, cores, errors, ends, short, fine)


def _cut(lattice: Lattice, goal: Goal) -> float:
    """The level below which a node of a kept lattice is passed over. A slab may count though none of its lines does."""
    return goal.floor - math.log(lattice.size / min(lattice.shape))


def screening_limits(lattice: Lattice, goal: Goal) -> Limits:
    """A density within these passes `mark` on a kept lattice. A peak in a cell lies at most a nat above its nodes."""
    return Limits(_cut(lattice, goal) - 1, (WIDEST * goal.stride) ** 2, ALLOWED * goal.accuracy, -goal.depth)


def _short_ends(lattice: Lattice, cells: Cells, cores: Cores, levels: Array, goal: Goal, reach: float) -> Array:
    """`Marks.short`, from the `levels` (T, d, 2) at the ends of each axis."""
    shape = geometry(lattice)
    widths = cores.widths[:, :, None]
    distances = np.abs(shape.ends - cores.medians[:, :, None]) / widths
    lowest = np.where(
        distances > POWER_LAW * math.sqrt(goal.depth), goal.floor - max(goal.reach, goal.far_reach), -goal.depth
    )
    short = np.where((levels > lowest) & (distances < FARTHEST / goal.accuracy), levels, -np.inf)
    if (empty := levels == -np.inf).any():
        tops = cells.tops[:, np.arange(lattice.ndim)[:, None, None], shape.last_cells].max(axis=-1)
        short = np.where(empty & (tops > goal.floor - BELOW_FLOOR), np.minimum(tops, goal.floor), short)
    if shape.at_limit.any():
        unseen = np.maximum(cores.end_masses, np.minimum(np.exp(np.minimum(levels + reach, 0)), shape.gaps / widths))
        can_near = shape.gaps > 3 * LEAST_GAP * np.abs(shape.ends) + math.sqrt(TINY)
        too_far = (unseen > NEXT_TO_LIMIT * goal.accuracy) & can_near
        short = np.where(shape.at_limit, np.where(too_far, np.log(unseen + TINY), -np.inf), short)
    short[:, lattice.rings] = -np.inf
    return short


def room(marks: Marks, row: int, goal: Goal) -> Array:
    """(d, cells): the factor on each cell's width that would make it just right. It is infinite where any will do."""
    excess = marks.errors[row] / (ALLOWED * goal.accuracy)
    with np.errstate(divide="ignore"):
        orders = np.where(excess > FAR_TOO_WIDE, ORDER_IF_FAR, np.where(excess > 1, NARROWING_ORDER, WIDENING_ORDER))
        factors = excess ** (-1 / orders)
    factors = np.minimum(AIM * factors, room_by_curvature(marks, row, goal)) if goal.summed else AIM * factors
    # Narrowing does not lessen the bend at a jump, so such a cell goes straight to a mass that does not count.
    tops = marks.cells.tops[row]
    rough = (marks.cells.errors[row] > ROUGHNESS_OF_A_JUMP * np.exp(tops)) & (tops < goal.floor + NEARLY_SETTLED)
    jumps = rough & (marks.cells.bends[row] > (WIDEST * goal.stride) ** 2) & goal.summed
    factors = np.where(jumps, np.minimum(factors, AIM * np.exp(goal.floor - np.maximum(tops, goal.floor))), factors)
    return np.where(marks.cells.hidden[row] > HIDDEN, np.minimum(factors, NARROWING_FOR_PEAKS), factors)


def room_by_curvature(marks: Marks, row: int, goal: Goal) -> Array:
    """(d, cells): as `room`, going only by the curvature of the log-density."""
    return AIM * WIDEST * goal.stride / np.sqrt(marks.cells.bends[row] + TINY)


def levered_tops(lattice: Lattice, marks: Marks, row: int) -> Array:
    """(d, cells): the highest level of each cell, as a share of the variance where that is more."""
    offsets = geometry(lattice).middles - marks.cores.means[row, :, None]
    return marks.cells.tops[row] + np.log1p(offsets * offsets / marks.cores.variances[row, :, None])


def unseen_variance(lattice: Lattice, marks: Marks) -> Array:
    """(T,): the level at the ends that are neither on a ring nor next to a limit."""
    open_ends = ~(geometry(lattice).at_limit | lattice.rings[:, None])
    return np.where(open_ends, marks.ends[..., 0], -np.inf).max(axis=(1, 2))
