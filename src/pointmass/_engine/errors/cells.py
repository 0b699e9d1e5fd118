"""The error that comes from the width of the cells, measured for each cell of each axis and each step.

A cell of an axis is the slab between two neighbouring nodes, across all the other axes.
"""

import math
from typing import NamedTuple

import numpy as np

from pointmass._numerics.densities import Densities
from pointmass._numerics.lattice import Lattice, once_a_lattice
from pointmass._numerics.log_interpolation import agreed_bend, node_at
from pointmass._runtime.compute import Array, compiled, compiled_inner

# Seven values give the error of the quintic that interpolates the log-density. Four give its two curvatures.
TAPS = 7
ERROR, BEND_BEFORE, BEND_AFTER, TAP_WEIGHTS = 0, TAPS, TAPS + 3, TAPS + 6
# Where the values go up and down, a peak between nodes may stand this many times the quintic's error above them.
# Measured on sharp Student-t likelihoods, which show at far nodes as no more than a bump.
HIDDEN_A_ROUGHNESS = 30.0
# Next to a zero there is no quintic. The error is taken as this much, and this share of the curvature.
ERROR_NEAR_ZERO, BEND_NEAR_ZERO = 0.01, 0.03
# Differences of logs are taken as rounding up to this share of their size.
ROUNDING = 1e-13
# An error below this is the rounding of a Gaussian, and not worth an exponential.
NO_ERROR = 1e-11


class Cells(NamedTuple):
    """Each table is (T, d, cells). A level is the log of a share of the mass."""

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
    floor: float
    """Mass above this level counts."""
    reach: float
    """Later data may raise any level by this much."""
    cut: float
    """Cells below this level are passed over."""


def measure_cells(densities: Densities, ceilings: Array, depths: Depths) -> Cells:
    """`ceilings` (T, n) are the levels that the nodes would have if the likelihood were at its best there."""
    lattice = densities.lattice
    steps, ndim, most = len(densities), lattice.ndim, max(lattice.shape)
    tables, faces = np.zeros((4, steps, ndim, most)), np.full((steps, ndim, 2, 2), -np.inf)
    tables[0] = -np.inf
    _measure(densities.levels, ceilings, lattice.log_weights, *_stencils(lattice), *depths, tables, faces)
    tops, bends, errors, hidden = tables
    return Cells(tops, bends, errors, hidden, faces)


@once_a_lattice
def _stencils(lattice: Lattice) -> tuple[Array, Array, Array, Array]:
    nodes, _, counts, periods = lattice.packed
    return counts, periods, *_lay_stencils(nodes, counts, periods)


@compiled_inner
def _weigh_stencil(spots: Array, own: int, quintic: int, weights: Array) -> None:
    """For nodes at `spots`, where the cell runs from `own` at 0 to the next at 1 and the quintic starts at
    `quintic`."""
    remainder = 1.0
    for tap in range(quintic, quintic + TAPS - 1):
        remainder *= 0.5 - spots[tap]
    for tap in range(TAPS):
        product = 1.0
        for other in range(TAPS):
            product *= spots[tap] - spots[other] if other != tap else 1.0
        weights[ERROR + tap] = remainder / product
    for slot, first in ((BEND_BEFORE, own - 1), (BEND_AFTER, own)):
        for tap in range(3):
            weights[slot + tap] = np.nan
            if 0 <= first <= TAPS - 3:
                here = spots[first + tap]
                weights[slot + tap] = -2 / (
                    (here - spots[first + (tap + 1) % 3]) * (here - spots[first + (tap + 2) % 3])
                )


@compiled
def _lay_stencils(nodes: Array, counts: Array, periods: Array) -> tuple[Array, Array]:
    """For each cell: the weights, and the offsets of its stencil in a flat table with its own place among them."""
    weights = np.zeros((counts.size, nodes.shape[1], TAP_WEIGHTS))
    offsets, spots, stride = np.zeros((counts.size, nodes.shape[1], TAPS + 1), np.int64), np.zeros(TAPS), 1
    for axis in range(counts.size - 1, -1, -1):
        line, count, period = nodes[axis], counts[axis], periods[axis]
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


@compiled_inner
def _vertex_gain(bend: float, step: float) -> float:
    """How far a parabola rises within a cell above the higher of its ends."""
    return (bend / 2 - step) ** 2 / (2 * bend) if step < bend / 2 else 0.0


@compiled_inner
def _shape(values: Array, own: int, weights: Array) -> tuple[float, float, float, float]:
    """Of one cell on one line: its curvature, the quintic's error, and its sure and its possible rise between nodes."""
    error, rises, before, after = weights[ERROR] * values[0], 0, 0.0, 0.0
    for tap in range(1, TAPS):
        error += weights[ERROR + tap] * values[tap]
        rises += values[tap] > values[tap - 1]
    for tap in range(3):
        before += weights[BEND_BEFORE + tap] * values[max(own - 1, 0) + tap]
        after += weights[BEND_AFTER + tap] * values[min(own, TAPS - 3) + tap]
    step, rounding = abs(values[own + 1] - values[own]), ROUNDING * abs(max(values[own], values[own + 1]))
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


@compiled_inner
def _measure_slab(
    rows: tuple[Array, Array, Array],
    lines: tuple[int, int],
    weights: Array,
    offsets: Array,
    depths: tuple[float, float, float],
    peaks: tuple[float, float],
    values: Array,
) -> tuple[float, float, float, float]:
    """One entry of each table of `Cells`. `peaks` are the step's highest level and highest log-density."""
    (levels, ceilings, log_weights), (block, after), (floor, reach, cut), own = rows, lines, depths, offsets[TAPS]
    top, bend, summed, deep, hidden = -np.inf, 0.0, 0.0, 0.0, 0.0
    for start in range(0, levels.size, block):
        for base in range(start, start + after):
            left, right = np.uint64(base + offsets[own]), np.uint64(base + offsets[own + 1])
            level = max(levels[left], levels[right])
            ceiling = max(level, min(max(ceilings[left], ceilings[right]), 0.0))
            if level == -np.inf or (level < cut and ceiling < floor):
                top = max(top, level)
                continue
            for tap in range(TAPS):
                node = np.uint64(base + offsets[tap])
                values[tap] = levels[node] - log_weights[node]
            curvature, error, sure, possible = _shape(values, own, weights)
            highest, level = min(level + possible, ceiling), min(level + sure, ceiling)
            top = max(top, highest if highest > floor else level)
            hidden = max(hidden, highest - max(level, floor))
            bend = max(bend, curvature) if level > floor else bend
            if error > NO_ERROR and level + reach > 2 * floor:
                summed += error * math.exp(level)
                if reach > 0 and error > deep:
                    raised = min(level + reach, peaks[0], peaks[1] + log_weights[left])
                    deep = max(deep, error * math.exp(raised))
    return top, bend, max(summed, deep), hidden


@compiled_inner
def _face(levels: Array, block: int, after: int, node: int) -> float:
    top = -np.inf
    for start in range(node * after, levels.size, block):
        for index in range(start, start + after):
            top = max(top, levels[index])
    return top


@compiled
def _measure(
    levels: Array,
    ceilings: Array,
    log_weights: Array,
    counts: Array,
    periods: Array,
    weights: Array,
    offsets: Array,
    floor: float,
    reach: float,
    cut: float,
    tables: Array,
    faces: Array,
) -> None:
    values = np.zeros(TAPS)
    for step in range(len(levels)):
        row, after, heaviest, densest = levels[step], levels.shape[1], -np.inf, -np.inf
        for node in range(row.size if reach > 0 else 0):
            heaviest, densest = max(heaviest, row[node]), max(densest, row[node] - log_weights[node])
        for axis in range(counts.size):
            block, count = after, counts[axis]
            after //= count
            for cell in range(count if periods[axis] > 0 else count - 1):
                found = _measure_slab(
                    (row, ceilings[step], log_weights),
                    (block, after),
                    weights[axis, cell],
                    offsets[axis, cell],
                    (floor, reach, cut),
                    (heaviest, densest),
                    values,
                )
                for table in range(4):
                    tables[table, step, axis, cell] = found[table]
            for inward in range(2):
                faces[step, axis, 0, inward] = _face(row, block, after, inward)
                faces[step, axis, 1, inward] = _face(row, block, after, count - 1 - inward)
