"""Refining: from the marks on one density to the next lattice."""

import math

import numpy as np

from pointmass._engine.attempt import Attempt
from pointmass._engine.goal import Goal
from pointmass._engine.lattices.demands import LEAST_GAP, Demand, intervals_of, lay_axes
from pointmass._engine.lattices.frames import TOLERATED_SKEW, frame
from pointmass._engine.lattices.marks import BELOW_FLOOR, HIDDEN, NEXT_TO_LIMIT, Marks, levered_tops
from pointmass._engine.lattices.sketches import Cloud, cloud_demands, lattice_over, overlapping
from pointmass._numerics.axes import Axis
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity
from pointmass._runtime.compute import TINY, Array

# One round narrows a cell by at most this factor, since finer nodes may show that the trouble lies in a part of it.
MOST_NARROWING = 1 / 10
# It widens one by at most these, above the floor and below it, since the estimates hold only near the present width.
MOST_WIDENING = 2.5
MOST_WIDENING_BELOW = 10.0
# A lattice is cut this far below the depth, and an end is moved out to where it should be twice as far below.
CUT_BELOW = 2.0
# An end moves out by at least this many cells. Where the density falls there, by at most this many times the span,
# and where it rises, by this many.
LEAST_MOVE = 1.5
MOST_MOVE = 30.0
BLIND_MOVE = 2.0
# An end cell that is this share of the whole span lies in a graded tail.
GRADED = 0.1
# Beyond a drop to zero the lattice goes on for this many cells, so that the coarse one also sees the drop.
BEYOND_ZERO = 4
# An end that nears its limit aims at this share of what is allowed, and shrinks its gap by at most this factor.
NEARER = 0.15
MOST_NEARING = 1e-6
# A density counts as resolved, so that its covariance can be trusted, if no cell needs to shrink below this share.
RESOLVED = 0.55
# The share of a cell's own spread that is added to a covariance: next to none if it is resolved, else a little.
BLUR_IF_RESOLVED = 1e-6
BLUR_IF_NOT = 0.02
# A lattice that does not show where the density ends is turned whole, and only if that saves this factor in nodes.
SKEW_IF_DOUBTFUL = 10.0
# A lattice that serves is laid out again only if that saves this share of its nodes.
SAVING = 0.4
# A density is taken for the Gaussian at its peak if no node has fallen less than this share of what that predicts,
# give or take a nat.
GAUSSIAN_FALL = 0.3
# A precision whose correlation has an eigenvalue below this is singular to rounding.
SINGULAR = 1e-14


def wanted_span(axis: Axis, index: int, marks: Marks, row: int, tops: Array, goal: Goal) -> list[float]:
    """The part of an axis that a density needs, which goes beyond it where an end is too near."""
    edges = axis.edges
    held = np.flatnonzero(tops > -goal.depth - CUT_BELOW)
    span = [float(edges[held[0]]), float(edges[held[-1] + 1])]
    for side in range(2):
        if marks.short[row, index, side] > -math.inf:
            span[side] = _moved_end(axis, side, marks.short[row, index, side], marks.ends[row, index, side], goal)
    return span


def _moved_end(axis: Axis, side: int, left_out: float, levels: Array, goal: Goal) -> float:
    """The new place of an end that is too near.

    `left_out` is the level of the mass beyond it, and `levels` are those of the last two nodes, outermost first. An end
    next to a limit closes in on it. Any other moves out to where the tail should have fallen below the depth.
    """
    outward = 2 * side - 1
    limit = axis.limits[side]
    end = float(axis.nodes[-side])
    gap = abs(limit - end)
    cell = float(axis.weights[-side])
    whole = float(axis.nodes[-1] - axis.nodes[0])
    if axis.at_limit(side):
        share = max(NEARER * NEXT_TO_LIMIT * goal.accuracy / math.exp(left_out), MOST_NEARING)
        return limit - outward * max(gap * share, LEAST_GAP * abs(limit), math.sqrt(TINY))
    level, inner = levels.tolist()
    if level == -math.inf:
        return end + outward * min(BEYOND_ZERO * cell, gap / 2)
    length = BLIND_MOVE * whole
    if inner > level:
        # The level goes on falling by as much a cell, and the cells go on widening by as much.
        cells = max((level + goal.depth + 2 * CUT_BELOW) / (inner - level), LEAST_MOVE)
        widening = max(math.log(cell / axis.weights[1 - 3 * side]), 0.0) if cell > GRADED * whole else 0.0
        length = min(cell * cells * math.exp(min(widening * cells, math.log(MOST_MOVE))), MOST_MOVE * whole)
    return end + outward * min(length, gap - NEARER * goal.accuracy * min(gap, cell))


def refined(density: LogDensity, marks: Marks, factors: Array, attempt: Attempt, *, thin: bool, turn: bool) -> Lattice:
    """The next lattice for `density`, with each cell's width changed by its entry of `factors` (d, cells).

    The ends move to where the `marks` want them. No cell widens unless the lattice may `thin`, and the basis stays
    unless it may `turn`.
    """
    lattice = density.lattice
    goal = attempt.goal
    demands = []
    tops = levered_tops(lattice, marks, 0)
    widest = np.where(tops > goal.floor, MOST_WIDENING, MOST_WIDENING_BELOW) if thin else 1.0
    allowed = np.maximum(np.minimum(factors, widest), MOST_NARROWING)
    for index, axis in enumerate(lattice.axes):
        edges = axis.edges
        held = np.flatnonzero(tops[index] > -goal.depth - CUT_BELOW)
        first = int(held[0])
        last = int(held[-1])
        spacings = allowed[index, first : last + 1] * (edges[first + 1 : last + 2] - edges[first : last + 1])
        span = wanted_span(axis, index, marks, 0, tops[index], goal)
        if tops[index, first] > goal.floor - BELOW_FLOOR:
            span[0] = min(span[0], max(edges[first] - BEYOND_ZERO * spacings[0], edges[0]))
        if tops[index, last] > goal.floor - BELOW_FLOOR:
            span[1] = max(span[1], min(edges[last + 1] + BEYOND_ZERO * spacings[-1], edges[-1]))
        intervals = intervals_of(edges[first : last + 2], spacings)
        demands.append(Demand(intervals, (span[0], span[1]), axis.limits, axis.period))
    turned = _turned(density, marks, float(factors.min()), demands, attempt) if turn else None
    return turned or lattice.with_axes(lay_axes(demands, attempt))


def _turned(density: LogDensity, marks: Marks, least: float, demands: list[Demand], attempt: Attempt) -> Lattice | None:
    """A lattice with another basis or other rings, if the density calls for one. `least` is the smallest factor."""
    lattice = density.lattice
    space = density.lattice.space
    goal = attempt.goal
    if lattice.ndim == 1 and not space.has_periods:
        return None
    rings = lattice.rings | overlapping(demands, lattice.basis, space)
    same_rings = bool((rings == lattice.rings).all())
    resolved = least > RESOLVED
    cloud = Cloud.of(density)
    if resolved and same_rings and rings.any() and not may_hide(marks):
        opened = lattice_over(cloud, space, attempt)
        if (opened.rings < rings).any() and opened.size < (1 - SAVING) * lattice.size:
            return opened
    cov = cloud.moments(BLUR_IF_RESOLVED if resolved else BLUR_IF_NOT)[1]
    # Cells that are far too wide may hide other modes, or show a ridge as beads. The nodes then tell only roughly which
    # way the density lies, and not at all where it ends.
    doubtful = same_rings and (may_hide(marks) or not (resolved or _one_piece(marks, goal)))
    basis = frame(cov, space, rings, None, lattice.basis, SKEW_IF_DOUBTFUL if doubtful else TOLERATED_SKEW)
    if basis is lattice.basis and same_rings:
        return None
    if doubtful:
        cloud = cloud._replace(levels=np.maximum(cloud.levels, -goal.depth))
    elif not resolved:  # a ridge between the nodes must stay within the ends
        cloud = cloud._replace(levels=np.maximum(cloud.levels, cloud.levels * least**2), edges=cloud.edges / 2)
    return Lattice(lay_axes(cloud_demands(cloud, basis, space, rings, goal), attempt), basis, space)


def may_hide(marks: Marks) -> bool:
    """Whether a peak may lie unseen between the nodes of any cell."""
    return bool(marks.cells.hidden.max() > HIDDEN)


def _one_piece(marks: Marks, goal: Goal) -> bool:
    """Whether the cells above the floor form one unbroken run along every axis."""
    return all(np.diff(np.flatnonzero(tops > goal.floor)).max(initial=1) == 1 for tops in marks.cells.tops[0])


def at_peak(density: LogDensity, attempt: Attempt) -> Lattice | None:
    """A lattice for the Gaussian through the nodes round the highest, or None if the other nodes disagree with it.

    For a density that is nearly Gaussian, this saves several rounds of refining.
    """
    lattice = density.lattice
    if (found := _quadratic(density)) is None:
        return None
    peak, height, precision = found
    offsets = lattice.spread([axis.nodes for axis in lattice.axes]) - peak
    falls = ((offsets @ precision) * offsets) @ np.full(lattice.ndim, 0.5)
    mean = lattice.states(peak)
    if (density.logs - height > 1 - (1 - GAUSSIAN_FALL) * falls).any() or not lattice.space.contains(mean):
        return None
    if (falls[density.logs == -np.inf] < falls[density.logs.argmax()] + attempt.goal.depth).any():
        return None  # it is cut off, and may have no mass at that peak
    cloud = Cloud.gaussian(mean, lattice.matrix @ np.linalg.inv(precision) @ lattice.matrix.T)
    return lattice_over(cloud, lattice.space, attempt, kept=lattice.basis)


def _quadratic(density: LogDensity) -> tuple[Array, float, Array] | None:
    """The vertex, its height and the precision of the quadratic through the 3^d nodes round the highest."""
    lattice = density.lattice
    top = np.clip(np.unravel_index(density.logs.argmax(), lattice.shape), 1, np.subtract(lattice.shape, 2))
    block = density.logs.reshape(lattice.shape)[tuple(slice(index - 1, index + 2) for index in top)]
    if not np.isfinite(block).all():
        return None
    origin = np.array([axis.nodes[index] for axis, index in zip(lattice.axes, top, strict=True)])
    for axis, index in zip(lattice.axes, top, strict=True):  # from values to coefficients, an axis at a time
        offsets = axis.nodes[index - 1 : index + 2] - axis.nodes[index]
        powers = np.linalg.inv(np.vander(offsets / offsets[2], increasing=True)) / offsets[2] ** np.arange(3)[:, None]
        block = np.tensordot(block, powers, (0, 1))
    unit = np.eye(lattice.ndim, dtype=int)
    slope = block[tuple(unit)]
    precision = -block[tuple(np.moveaxis(unit[:, None] + unit, -1, 0))] * (1 + unit)
    scales = np.sqrt(np.abs(precision.diagonal())) + TINY
    if not np.linalg.eigvalsh(precision / scales / scales[:, None])[0] > SINGULAR:
        return None
    shift = np.linalg.solve(precision, slope)
    return origin + shift, float(block.flat[0] + slope @ shift / 2), precision
