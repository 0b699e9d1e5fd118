"""The error that comes from the width of the cells, measured for each cell of each axis and each step.

A cell of an axis is the slab between two neighbouring nodes, across all the other axes.
"""

import math
from typing import NamedTuple

import numpy as np

from pointmass._numerics.densities import Densities
from pointmass._numerics.lattice import Lattice, once_a_lattice
from pointmass._numerics.log_interpolation import agreed_bend, node_at
from pointmass._runtime.compute import (
    Array,
    compiled_inner_exact,
    compiled_inner_reordering,
    compiled_late,
)

# Seven values give the error of the quintic that interpolates the log-density. Four give its two curvatures.
TAPS = 7
ERROR = 0
BEND_BEFORE = TAPS
BEND_AFTER = TAPS + 3
TAP_WEIGHTS = TAPS + 6
# Where the values go up and down, a peak between nodes may stand this many times the quintic's error above them.
# Measured on sharp Student-t likelihoods, which show at far nodes as no more than a bump.
HIDDEN_A_ROUGHNESS = 30.0
# Next to a zero there is no quintic. The error is taken as this much, and this share of the curvature.
ERROR_NEAR_ZERO = 0.01
BEND_NEAR_ZERO = 0.03
# Differences of logs are taken as rounding up to this share of their size.
ROUNDING = 1e-13
# An error below this is the rounding of a Gaussian, and not worth an exponential.
NO_ERROR = 1e-11


class Cells(NamedTuple):
    """What was measured of each cell, for T densities.

    Each table is (T, d, cells), and a level is the log of a share of the mass.
    """

    tops: Array
    """The highest level that the cell may hold, at its nodes or between them."""
    bends: Array
    """The most curvature of the log-density where there is mass, in units of the cell: (width / sd)²."""
    errors: Array
    """The error of interpolation, weighted by the mass."""
    hidden: Array
    """The most by which mass that would count may stand above the cell's nodes, in nats."""
    faces: Array
    """(T, d, 2, 2): at each end of each axis, the highest level of the end nodes and of those next to them."""


class Depths(NamedTuple):
    """The levels that say which cells are worth measuring, in nats."""

    floor: float
    """Mass above this level counts."""
    reach: float
    """Later data may raise any level by this much."""
    cut: float
    """Cells below this level are passed over."""


def measure_cells(densities: Densities, ceilings: Array, depths: Depths, every: int = 1) -> Cells:
    """Estimates, for every cell and every one of `densities`, the error that comes from the cell's width.

    `ceilings` (T, n) are the levels that the nodes would have if the likelihood were at its best there.

    Beyond 1-D, it reads only `every` so-manyth line of each slab.
    """
    lattice = densities.lattice
    levels = densities.levels
    steps = len(densities)
    ndim = lattice.ndim
    most = max(lattice.shape)
    tables = np.zeros((steps, ndim, 4, most))
    faces = np.empty((steps, ndim, 2, 2))
    tables[:, :, 0] = -np.inf
    floor, reach, cut = map(float, depths)
    arguments = (levels.argmax(axis=1), _stencils(lattice), (floor, reach, cut), every if ndim > 1 else 1)
    _measure(levels, ceilings, lattice.log_weights, *arguments, tables, faces)
    return Cells(tables[:, :, 0], tables[:, :, 1], tables[:, :, 2], tables[:, :, 3], faces)


@once_a_lattice
def _stencils(lattice: Lattice) -> tuple[Array, Array, Array, Array]:
    """The counts and periods of the axes, and the weights and offsets of `_lay_stencils`."""
    nodes, _, counts, periods = lattice.packed
    return counts, periods, *_lay_stencils(nodes, counts, periods)


@compiled_inner_exact
def _weigh_stencil(spots: Array, left_tap: int, quintic: int, weights: Array) -> None:
    """Fills in the `weights` that take seven values at `spots` to a cell's quintic error and its two curvatures.

    The cell runs from the tap `left_tap`, at 0, to the next, at 1. The quintic's six nodes start at the tap `quintic`.
    """
    remainder = 1.0
    for tap in range(quintic, quintic + TAPS - 1):
        remainder *= 0.5 - spots[tap]
    for tap in range(TAPS):
        product = 1.0
        for other in range(TAPS):
            product *= spots[tap] - spots[other] if other != tap else 1.0
        weights[ERROR + tap] = remainder / product
    for slot, first in ((BEND_BEFORE, left_tap - 1), (BEND_AFTER, left_tap)):
        for tap in range(3):
            weights[slot + tap] = np.nan
            if 0 <= first <= TAPS - 3:
                here = spots[first + tap]
                weights[slot + tap] = -2 / (
                    (here - spots[first + (tap + 1) % 3]) * (here - spots[first + (tap + 2) % 3])
                )


@compiled_late
def _lay_stencils(nodes: Array, counts: Array, periods: Array) -> tuple[Array, Array]:
    """For each axis and cell: the weights of its stencil, and the offsets of its seven nodes in a flat table.

    An eighth entry after the offsets says which of the seven is the cell's left node.
    """
    weights = np.zeros((counts.size, nodes.shape[1], TAP_WEIGHTS))
    offsets = np.zeros((counts.size, nodes.shape[1], TAPS + 1), np.int64)
    spots = np.zeros(TAPS)
    stride = 1
    for axis in range(counts.size - 1, -1, -1):
        line = nodes[axis]
        count = counts[axis]
        period = periods[axis]
        for cell in range(count if period > 0 else count - 1):
            start = cell - 3 if period > 0 else min(max(cell - 3 + (2 * cell >= count), 0), count - TAPS)
            quintic = cell - 2 if period > 0 else min(max(cell - 2, 0), count - TAPS + 1)
            width = node_at(line, count, period, cell + 1) - line[cell]
            for tap in range(TAPS):
                spots[tap] = (node_at(line, count, period, start + tap) - line[cell]) / width
                offsets[axis, cell, tap] = (start + tap) % count * stride
            offsets[axis, cell, TAPS] = cell - start
            _weigh_stencil(spots, cell - start, quintic - start, weights[axis, cell])
        stride *= count
    return weights, offsets


@compiled_inner_exact
def _vertex_gain(bend: float, step: float) -> float:
    """How far a parabola rises within a cell above the higher of its ends."""
    return (bend / 2 - step) * (bend / 2 - step) / (2 * bend) if step < bend / 2 else 0.0


@compiled_inner_exact
def _shape(values: Array, left_tap: int, weights: Array) -> tuple[float, float, float, float]:
    """Of one cell on one line: its curvature, the quintic's error, and its sure and its possible rise between nodes."""
    error = weights[ERROR] * values[0]
    rises = 0
    before = 0.0
    after = 0.0
    for tap in range(1, TAPS):
        error += weights[ERROR + tap] * values[tap]
        rises += values[tap] > values[tap - 1]
    for tap in range(3):
        before += weights[BEND_BEFORE + tap] * values[max(left_tap - 1, 0) + tap]
        after += weights[BEND_AFTER + tap] * values[min(left_tap, TAPS - 3) + tap]
    step = abs(values[left_tap + 1] - values[left_tap])
    rounding = ROUNDING * abs(max(values[left_tap], values[left_tap + 1]))
    if step == np.inf:
        return 0.0, 1.0, 0.0, 0.0
    agreed = max(agreed_bend(before, after) - rounding, 0.0)
    most = max(agreed, before - rounding if before < np.inf else 0.0, after - rounding if after < np.inf else 0.0)
    possible = _vertex_gain(most, step)
    if math.isfinite(error):
        error = max(abs(error) - rounding, 0.0)
        possible += HIDDEN_A_ROUGHNESS * error if 0 < rises < TAPS - 1 else 0.0
    else:
        error = ERROR_NEAR_ZERO + BEND_NEAR_ZERO * most
    return (agreed + most) / 2, min(error, 1.0), _vertex_gain(agreed, step), possible


@compiled_inner_exact
def _measure_slab(
    rows: tuple[Array, Array, Array],
    lines: tuple[range, range],
    weights: Array,
    offsets: Array,
    depths: tuple[float, float, float],
    peaks: tuple[float, float],
    values: Array,
) -> tuple[float, float, float, float, float]:
    """On the lines that start at a sum of `lines`: the top, the bend, the error in the bulk and in the tails, and
    what is hidden. `peaks` are the step's highest level and highest log-density."""
    levels, ceilings, log_weights = rows
    floor, reach, cut = depths
    left_tap = offsets[TAPS]
    top = -np.inf
    bend = 0.0
    summed = 0.0
    deep = 0.0
    hidden = 0.0
    for start in lines[0]:
        for shift in lines[1]:
            left = np.uint64(start + shift + offsets[left_tap])
            right = np.uint64(start + shift + offsets[left_tap + 1])
            level = max(levels[left], levels[right])
            ceiling = max(level, min(max(ceilings[left], ceilings[right]), 0.0))
            if level == -np.inf or (level < cut and ceiling < floor):
                continue
            for tap in range(TAPS):
                node = np.uint64(start + shift + offsets[tap])
                values[tap] = levels[node] - log_weights[node]
            curvature, error, sure, possible = _shape(values, left_tap, weights)
            highest = min(level + possible, ceiling)
            level = min(level + sure, ceiling)
            top = max(top, highest if highest > floor else level)
            hidden = max(hidden, highest - max(level, floor))
            bend = max(bend, curvature) if level > floor else bend
            if error > NO_ERROR and level + reach > 2 * floor:
                summed += error * math.exp(level)
                if reach > 0 and error > deep:
                    deep = max(deep, error * math.exp(min(level + reach, peaks[0], peaks[1] + log_weights[left])))
    return top, bend, summed, deep, hidden


@compiled_inner_reordering
def _highest(values: Array, count: int, after: int, tops: Array) -> None:
    """For each node of the middle axis of (before, count, after), the highest value."""
    for node in range(count):
        tops[node] = -np.inf
    for start in range(0, values.size, count * after):
        block = values[start:]
        for node in range(count if after == 1 else 0):
            tops[node] = block[node] if block[node] > tops[node] else tops[node]
        for node in range(count if after > 1 else 0):
            run = block[node * after :]
            top = tops[node]
            for index in range(after):
                top = run[index] if run[index] > top else top
            tops[node] = top


@compiled_inner_exact
def _measure_axis(
    rows: tuple[Array, Array, Array],
    shape: tuple[int, int, bool],
    stencils: tuple[Array, Array],
    depths: tuple[float, float, float],
    top: tuple[int, float, int],
    results: tuple[Array, Array],
    scratch: Array,
) -> None:
    """`shape` is the axis's count, its stride, and whether it is a ring. `top` is the highest node, the highest
    log-density, and that only every so-manyth line is read, counting from that node's."""
    count, after, ring = shape
    node, densest, every = top
    tables, faces = results
    floor, _, cut = depths
    highest = scratch[0]
    ceilings = scratch[1]
    block = count * after
    size = rows[0].size
    _highest(rows[0], count, after, highest)
    _highest(rows[1], count, after, ceilings)
    if after > 1:
        outer = 1
        inner = every
    else:
        outer = every
        inner = 1
    lines = range(node // block % outer * block, size, outer * block), range(node % after % inner, after, inner)
    for cell in range(count if ring else count - 1):
        following = cell + 1 if cell + 1 < count else 0
        tables[0, cell] = max(highest[cell], highest[following])
        if tables[0, cell] >= cut or max(ceilings[cell], ceilings[following]) >= floor:
            weights = stencils[0][cell]
            offsets = stencils[1][cell]
            found = _measure_slab(rows, lines, weights, offsets, depths, (rows[0][node], densest), scratch[2])
            tables[0, cell] = max(tables[0, cell], found[0])
            tables[1, cell] = found[1]
            tables[2, cell] = max(every * found[2], found[3])
            tables[3, cell] = found[4]
    for inward in range(2):
        faces[0, inward] = highest[inward]
        faces[1, inward] = highest[count - 1 - inward]


@compiled_late
def _measure(
    levels: Array,
    ceilings: Array,
    log_weights: Array,
    tops: Array,
    lattice: tuple[Array, Array, Array, Array],
    depths: tuple[float, float, float],
    every: int,
    tables: Array,
    faces: Array,
) -> None:
    """Fills `tables` (T, d, 4, cells) and `faces` with the fields of `Cells`. `tops` (T,) are the highest nodes."""
    counts, periods, weights, offsets = lattice
    scratch = np.zeros((3, max(tables.shape[-1], TAPS)))
    for step in range(len(levels)):
        rows = (levels[step], ceilings[step], log_weights)
        after = levels.shape[1]
        densest = -np.inf
        for node in range(levels.shape[1] if depths[1] > 0 else 0):
            densest = max(densest, levels[step, node] - log_weights[node])
        for axis in range(counts.size):
            after //= counts[axis]
            shape = (counts[axis], after, periods[axis] > 0)
            results = (tables[step, axis], faces[step, axis])
            _measure_axis(
                rows, shape, (weights[axis], offsets[axis]), depths, (tops[step], densest, every), results, scratch
            )
