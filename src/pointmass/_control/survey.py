"""How well a lattice holds a density: for each cell, the factor by which its width could change."""

import math
from typing import NamedTuple

import numpy as np

from pointmass._control.goal import Goal
from pointmass._numerics.log_density import LogDensity, advance
from pointmass._numerics.log_interpolation import agreed_bend, node_at, second_difference
from pointmass._runtime.compute import Array, compiled, compiled_inner

NO_LIKELIHOOD = np.zeros(0)


class Survey(NamedTuple):
    """Levels are logs of shares of the mass, or of the variance where that is more."""

    room: Array
    """(d, cells): the factor that would make each cell just right."""
    tops: Array
    """(d, cells): the highest level that the cell may hide."""
    faces: Array
    """(d, 2, 3): at each end, the level, the level one node in, and the mass."""
    cores: Array
    """(d, 2): the median, and a width from the quartiles."""
    least_room: float
    worst_error: float
    hiding: bool
    """A peak may lie unseen between nodes."""

    @property
    def fine(self) -> bool:
        """With some slack, or the nodes would be laid out again and again."""
        return self.least_room >= 0.8


def survey(density: LogDensity, goal: Goal, likelihood: Array, best: float, lever: bool, rough: bool = True) -> Survey:
    """`likelihood` is the part of the logs that a measurement gave, and `best` the most that it is known to reach.

    Only a `rough` density is searched for peaks between its nodes.
    """
    return Survey(
        *_survey(
            density.logs,
            density.levels,
            density.masses,
            likelihood,
            best,
            *density.lattice.packed,
            density.centre,
            density.spread,
            lever,
            rough,
            goal.accuracy / 4,
            goal.floor,
            goal.reach,
            goal.stride if goal.summed else math.inf,
        )
    )


@compiled_inner
def _error_weights(nodes: Array, count: int, period: float, cell: int, start: int, weights: Array) -> None:
    """The weights on seven values that give the quintic's error in the middle of a cell."""
    left = nodes[cell]
    width, remainder = node_at(nodes, count, period, cell + 1) - left, 1.0
    first = cell - 2 if period > 0 else min(max(cell - 2, 0), count - 6)
    for tap in range(7):
        weights[7 + tap] = (node_at(nodes, count, period, start + tap) - left) / width
        if first <= start + tap < first + 6:
            remainder *= 0.5 - weights[7 + tap]
    for tap in range(7):
        product = 1.0
        for other in range(7):
            if other != tap:
                product *= weights[7 + tap] - weights[7 + other]
        weights[tap] = remainder / product


@compiled_inner
def _vertex_gain(bend: float, step: float) -> float:
    """How far a parabola rises within a cell above the higher of its ends."""
    return (bend / 2 - step) ** 2 / (2 * bend) if step < bend / 2 else 0.0


@compiled
def _survey(
    logs: Array,
    shares: Array,
    masses: Array,
    likelihood: Array,
    best: float,
    nodes: Array,
    weights: Array,
    counts: Array,
    periods: Array,
    centre: Array,
    spread: Array,
    lever: bool,
    rough: bool,
    allowed: float,
    floor: float,
    reach: float,
    stride: float,
) -> tuple[Array, Array, Array, Array, float, float, bool]:
    ndim = counts.size
    marginals, levers, index = np.zeros(nodes.shape), np.zeros(nodes.shape), np.zeros(ndim, np.int64)
    for node in range(logs.size):
        for axis in range(ndim):
            marginals[axis, index[axis]] += masses[node]
        advance(index, counts)
    cores, faces = np.zeros((ndim, 2)), np.full((ndim, 2, 3), -np.inf)
    for axis in range(ndim):
        below, lower, cell_width = 0.0, 0.0, 0.0
        for node in range(counts[axis]):
            if below < 0.25:
                lower = nodes[axis, node]
            if below < 0.5:
                cores[axis, 0], cell_width = nodes[axis, node], weights[axis, node]
            if below < 0.75:
                cores[axis, 1] = (nodes[axis, node] - lower + cell_width) / 2
            below += marginals[axis, node]
        for node in range(counts[axis] if lever and periods[axis] == 0 else 0):
            distance = nodes[axis, node] - centre[axis]
            levers[axis, node] = math.log(1 + distance**2 / (spread[axis, axis] + cell_width**2 / 4))
        faces[axis, 0, 2], faces[axis, 1, 2] = marginals[axis, 0], marginals[axis, counts[axis] - 1]
    levels, index[0] = shares.copy(), 0
    for node in range(logs.size):
        most = 0.0
        for axis in range(ndim):
            most = max(most, levers[axis, index[axis]])
        levels[node] += most
        advance(index, counts)

    room, tops = np.full(nodes.shape, np.inf), np.full(nodes.shape, -np.inf)
    taps, offsets, values = np.zeros(14), np.zeros(7, np.int64), np.zeros(7)
    least, worst, hiding, after = np.inf, 0.0, False, logs.size
    for axis in range(ndim):
        line, count, period = nodes[axis], counts[axis], periods[axis]
        after //= count
        for cell in range(count if period > 0 else count - 1):
            start = cell - 3 if period > 0 else min(max(cell - 3 + (2 * cell >= count), 0), count - 7)
            _error_weights(line, count, period, cell, start, taps)
            for tap in range(7):
                offsets[tap] = (start + tap) % count * after
            own = cell - start
            width = node_at(line, count, period, cell + 1) - line[cell]
            heaviest = math.log(0.4 * min(width / cores[axis, 1], 1.0))
            summed, deep, sharpest, top, suspicion = 0.0, 0.0, 0.0, -np.inf, 0.0
            for block in range(0, logs.size, count * after):
                for base in range(block, block + after):
                    left, right = base + offsets[own], base + offsets[own + 1]
                    level = max(levels[left], levels[right])
                    if level == -np.inf:
                        continue
                    if cell == 0:
                        faces[axis, 0, 0] = max(faces[axis, 0, 0], levels[left])
                        faces[axis, 0, 1] = max(faces[axis, 0, 1], levels[right])
                    elif cell == count - 2:
                        faces[axis, 1, 0] = max(faces[axis, 1, 0], levels[right])
                        faces[axis, 1, 1] = max(faces[axis, 1, 1], levels[left])
                    error, rises = 0.0, 0
                    for tap in range(7):
                        values[tap] = logs[base + offsets[tap]]
                        error += taps[tap] * values[tap]
                        rises += tap > 0 and values[tap] > values[tap - 1]
                    before = after_it = np.nan
                    if own > 0:
                        before = -2 * second_difference(
                            taps[6 + own], 0.0, 1.0, values[own - 1], values[own], values[own + 1]
                        )
                    if own < 5:
                        after_it = -2 * second_difference(
                            0.0, 1.0, taps[9 + own], values[own], values[own + 1], values[own + 2]
                        )
                    step, rounding = abs(values[own + 1] - values[own]), 1e-13 * abs(max(values[own], values[own + 1]))
                    agreed = max(agreed_bend(before, after_it) - rounding, 0.0)
                    bend = max(
                        agreed,
                        before - rounding if before < np.inf else 0.0,
                        after_it - rounding if after_it < np.inf else 0.0,
                    )
                    hidden = _vertex_gain(bend, step) - _vertex_gain(agreed, step)
                    most = max(level, 0.0)
                    if likelihood.size and step < np.inf:  # no likelihood is much above the best that has been seen
                        bare = max(levels[left] - likelihood[left], levels[right] - likelihood[right])
                        most = min(most, max(bare + best + 1, level))
                    level = min(level + _vertex_gain(agreed, step), most)
                    if step == np.inf:
                        error = 1.0
                    elif math.isfinite(error):
                        error = max(abs(error) - rounding, 0.0)
                        # Where the values go up and down, what the quintic misses may be a peak.
                        hidden += 30 * error if 0 < rises < 6 else 0.0
                    else:
                        error = 0.01 + 0.03 * bend
                    hidden *= rough
                    worry, highest = (
                        hidden / max(floor + 2 - level, 3.0) * (most > floor + 1),
                        min(level + hidden, most),
                    )
                    # Between far-apart nodes, the peak of a heavy-tailed likelihood shows as no more than a bump.
                    for tap in range(max(own, 1), min(own + 2, 6) if likelihood.size and error > 1e-3 else 0):
                        here = likelihood[base + offsets[tap]]
                        drop, other = (
                            here - likelihood[base + offsets[tap - 1]],
                            here - likelihood[base + offsets[tap + 1]],
                        )
                        ceiling = min(levels[base + offsets[tap]] + best - here, 0.0)
                        if (
                            min(drop, other) >= 0
                            and 0.5 < drop + other < 40
                            and 1 < best - here < 100
                            and ceiling > floor
                        ):
                            worry, highest = max(worry, min(error, 1.0) / 0.015), max(highest, ceiling)
                    suspicion, top = max(suspicion, worry), max(top, level, highest if worry > 1 else level)
                    if level > floor:
                        sharpest = max(sharpest, (bend + agreed) / 2)
                    if error > 1e-6 * allowed and level + reach > floor - 12:
                        error = min(error, 1.0)
                        summed += error * math.exp(level)
                        if error > deep and reach > 0:
                            deep = max(deep, error * math.exp(min(level + reach, heaviest)))
            excess, hiding = max(summed, deep) / allowed + 1e-30, hiding or suspicion > 1
            factor = min(
                excess ** (-1 / 4 if excess > 1 else -1 / 7),
                (suspicion + 1e-30) ** (-1 / 3.5 if suspicion > 1 else -1 / 6),
            )
            factor = min(factor, 0.88 * stride / math.sqrt(sharpest + 1e-30), 2.5 if top > floor else 10.0)
            room[axis, cell], tops[axis, cell] = factor, top
            least, worst = min(least, factor), max(worst, summed)
            if sharpest > 4 * stride**2 or suspicion > 10:
                worst = max(worst, math.exp(top - 2 * math.pi**2 / max(sharpest, 4.0)))
    return room, tops, faces, cores, least, worst, hiding
