"""The highest point of densities on a lattice. It is exact for a Gaussian."""

import math

import numpy as np

from pointmass._numerics.densities import Densities
from pointmass._numerics.log_interpolation import node_at
from pointmass._runtime.compute import Array, compiled_inner_exact, compiled_late

# Along each axis the log-density is the polynomial through this many nodes round the highest.
TAPS = 5
# Newton steps along each axis in turn. They converge as the axes' squared correlation does, so the lattice's own
# modest one needs no more than this.
SWEEPS = 12
# They end early once no step is longer than this share of a cell.
SETTLED = 1e-7
# On a ridge the peak may lie beyond the cells next to the highest node, but not beyond the polynomial's nodes.
FARTHEST = 2


def modes(densities: Densities) -> Array:
    """(T, d): the state at which each density is highest, which may lie between nodes."""
    lattice = densities.lattice
    logs = densities.levels - lattice.log_weights
    nodes, _, counts, periods = lattice.packed
    found = lattice.states(_climb(logs, logs.argmax(axis=1), nodes, counts, periods))
    return lattice.space.principal(found if densities.origins is None else found + densities.origins)


@compiled_inner_exact
def _fit(
    logs: Array, top: int, stride: int, line: Array, count: int, period: float, spots: Array, terms: Array
) -> bool:
    """Newton's form of the polynomial along one axis, about the highest node. False next to an end or a zero."""
    index = top // stride % count
    if period == 0 and not 0 < index < count - 1:
        return False
    taps = min(TAPS, count)
    first = index - taps // 2 if period > 0 else min(max(index - taps // 2, 0), count - taps)
    for tap in range(TAPS):
        spots[tap] = node_at(line, count, period, first + min(tap, taps - 1)) - line[index]
        terms[tap] = logs[top + ((first + tap) % count - index) * stride] if tap < taps else 0.0
    for order in range(1, taps):
        for tap in range(taps - 1, order - 1, -1):
            terms[tap] = (terms[tap] - terms[tap - 1]) / (spots[tap] - spots[tap - order])
    return math.isfinite(terms[taps - 1])


@compiled_inner_exact
def _derivatives(spots: Array, terms: Array, x: float) -> tuple[float, float]:
    """The first and second derivatives at x of the polynomial that `_fit` found."""
    value = terms[TAPS - 1]
    slope = 0.0
    bend = 0.0
    for tap in range(TAPS - 2, -1, -1):
        bend = bend * (x - spots[tap]) + 2 * slope
        slope = slope * (x - spots[tap]) + value
        value = value * (x - spots[tap]) + terms[tap]
    return slope, bend


@compiled_inner_exact
def _mixed(logs: Array, top: int, neighbours: Array, widths: Array, first: int, second: int) -> float:
    """The second derivative across two axes."""
    total = 0.0
    for side in range(2):
        for other in range(2):
            value = logs[top + neighbours[first, side] + neighbours[second, other]]
            total += value if side == other else -value
    return total / (widths[first] * widths[second]) if math.isfinite(total) else 0.0


@compiled_late
def _climb(logs: Array, tops: Array, nodes: Array, counts: Array, periods: Array) -> Array:
    """(T, d): the coordinates of the peak of each row of `logs`, by Newton steps from its highest node in `tops`."""
    ndim = counts.size
    result = np.empty((len(logs), ndim))
    moves = np.zeros(ndim)
    widths = np.ones(ndim)
    free = np.zeros(ndim, np.bool_)
    spots = np.zeros((ndim, TAPS))
    terms = np.zeros((ndim, TAPS))
    neighbours = np.zeros((ndim, 2), np.int64)
    for row in range(len(logs)):
        top = tops[row]
        stride = logs.shape[1]
        for axis in range(ndim):
            line = nodes[axis]
            count = counts[axis]
            period = periods[axis]
            stride //= count
            index = top // stride % count
            result[row, axis] = line[index]
            moves[axis] = 0.0
            free[axis] = _fit(logs[row], top, stride, line, count, period, spots[axis], terms[axis])
            neighbours[axis, 0] = ((index - 1) % count - index) * stride
            neighbours[axis, 1] = ((index + 1) % count - index) * stride
            widths[axis] = node_at(line, count, period, index + 1) - node_at(line, count, period, index - 1)
        settled = 0
        for turn in range(SWEEPS * ndim):
            axis = turn % ndim
            before = moves[axis]
            slope, bend = _derivatives(spots[axis], terms[axis], moves[axis])
            for other in range(ndim):
                if other != axis and free[axis] and free[other]:
                    slope += moves[other] * _mixed(logs[row], top, neighbours, widths, axis, other)
            if free[axis] and bend < 0:
                reach = widths[axis] / 2 * min(ndim, FARTHEST)
                moves[axis] = min(max(moves[axis] - slope / bend, -reach, spots[axis, 0]), reach, spots[axis, -1])
            settled = settled + 1 if abs(moves[axis] - before) < SETTLED * abs(widths[axis]) else 0
            if settled == ndim:
                break
        for axis in range(ndim):
            result[row, axis] += moves[axis]
    return result
