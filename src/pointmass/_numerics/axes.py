"""The nodes along one axis of a lattice. They may crowd or thin out, but only smoothly.

Nodes are a smooth function of their index, so a plain sum with its derivative as weights converges exponentially.
"""

import math

import numpy as np

from pointmass._runtime.compute import (
    EPSILON,
    TINY,
    Array,
    compiled_inner_exact,
    compiled_late,
)

Limits = tuple[float, float]
OPEN: Limits = (-math.inf, math.inf)
# An axis has at least this many nodes, so that its thinned copy still fills an interpolation stencil.
LEAST_NODES = 12
# Nodes are knots blurred by a Gaussian of this width, in knots. It reaches over `PADDING` of them.
BLUR = 1.3
PADDING = 8
# An end node that is fewer than this many of its cells from a limit has crowded towards it.
NEXT_TO_LIMIT = 8.0
# Towards a limit, a cell is this share of the distance that is left. Sums then err by about exp(−π²/share), 1e-11.
CROWDING = 0.4
# A thinned axis is shorter by this many cells, and off-centre by this share of one, so that it shares no node.
SHORTER_BY = 2.2
OFF_CENTRE = 0.17


class Axis:
    """The ascending `nodes` of one axis, with their quadrature `weights`.

    Nothing lies beyond `limits`. With a `period`, the nodes go evenly round a ring. A graded axis keeps the `knots`
    from which its nodes were made, so that it can be thinned along the same map.
    """

    __slots__ = ("knots", "limits", "nodes", "period", "weights")

    def __init__(self, nodes: Array, weights: Array, knots: Array | None, limits: Limits, period: float = 0.0) -> None:
        self.nodes = nodes
        self.weights = weights
        self.knots = knots
        self.limits = limits
        self.period = period

    @classmethod
    def ring(cls, start: float, period: float, count: int) -> "Axis":
        """`count` even nodes round a circle, at the middles of cells that begin at `start`."""
        step = period / count
        return cls((np.arange(count) + 0.5) * step + start, np.full(count, step), None, OPEN, period)

    @classmethod
    def graded(cls, intervals: Array, span: Limits, limits: Limits, growth: float, most: int) -> "Axis":
        """Nodes over `span` that crowd towards `limits`. It stops short after `most` nodes.

        A row of `intervals` is a left end, a right end, and the widest that a cell between them may be. Away from
        the intervals, each cell is wider than the last by `growth`.
        """
        knots = _march(intervals, span[0], span[1], limits[0], limits[1], growth, most)
        return cls(*_blurred(knots, 0.0, 1.0, knots.size - 2 * PADDING, *limits), knots, limits)

    @property
    def edges(self) -> Array:
        """The ends of the cells between nodes. On a ring, the last cell closes it."""
        return np.append(self.nodes, self.nodes[0] + self.period) if self.period else self.nodes

    def at_limit(self, side: int) -> bool:
        """Whether the first (0) or last (1) node stands for all that lies between it and the limit."""
        return bool(abs(self.limits[side] - self.nodes[-side]) < NEXT_TO_LIMIT * self.weights[-side])

    def thinned(self, factor: float) -> "Axis":
        """Other nodes, `factor` times as far apart, that end about a cell earlier."""
        size = self.nodes.size
        if self.period:
            return Axis.ring(self.nodes[0], self.period, int(size / factor))
        count = int((size - SHORTER_BY) / factor) + 1
        first = (size - 1 - (count - 1) * factor) / 2 + OFF_CENTRE
        if self.knots is not None:
            return Axis(*_blurred(self.knots, first, factor, count, *self.limits), None, self.limits)
        step = self.weights[0]
        nodes = (np.arange(count) * factor + first) * step + self.nodes[0]
        return Axis(nodes, np.full(count, factor * step), None, self.limits)

    def part(self, nodes: slice) -> "Axis":
        """The axis with only this slice of its nodes."""
        knots = None if self.knots is None else self.knots[nodes.start : nodes.stop + 2 * PADDING]
        return Axis(self.nodes[nodes], self.weights[nodes], knots, self.limits, self.period)

    def mapped(self, factor: float, shift: float) -> "Axis":
        """The axis of factor · u + shift. A negative factor reverses the order of the nodes."""
        order = slice(None, None, 1 if factor > 0 else -1)
        low, high = sorted(factor * end + shift for end in self.limits)
        knots = None if self.knots is None else self.knots[order] * factor + shift
        nodes = self.nodes[order] * factor + shift
        weights = self.weights[order] * abs(factor)
        return Axis(nodes, weights, knots, (low, high), self.period * abs(factor))


@compiled_inner_exact
def _spacing(x: float, intervals: Array, floor: float, ceiling: float, growth: float, widest: float) -> float:
    """The widest that a cell at x may be, going by the `intervals` and by the distance to the limits."""
    step = widest
    for index in range(len(intervals)):
        spacing = intervals[index, 2]
        distance = max(intervals[index, 0] - x, x - intervals[index, 1])
        # Level for two cells more, or the blur would widen a lone narrow cell.
        step = min(step, spacing + growth * max(distance - 2 * spacing, 0.0))
    step = min(step, CROWDING * min(x - floor, ceiling - x))
    return max(step, 2 * EPSILON * abs(x), TINY)


@compiled_late
def _march(intervals: Array, low: float, high: float, floor: float, ceiling: float, growth: float, most: int) -> Array:
    """Knots from `low` to `high` by the midpoint method, and `PADDING` more at each end."""
    knots = np.empty(most + 2 * PADDING)
    widest = (high - low) / (LEAST_NODES - 1)
    knots[PADDING] = low
    for index in range(PADDING, 0, -1):
        x = knots[index]
        half = _spacing(x, intervals, floor, ceiling, growth, widest) / 2
        knots[index - 1] = x - _spacing(x - half, intervals, floor, ceiling, growth, widest)
    index = PADDING
    beyond = 0
    while beyond < PADDING and index < knots.size - 1:
        x = knots[index]
        beyond += x >= high and index >= PADDING + LEAST_NODES - 1
        half = _spacing(x, intervals, floor, ceiling, growth, widest) / 2
        index += 1
        knots[index] = x + _spacing(x + half, intervals, floor, ceiling, growth, widest)
    return knots[: index + 1].copy()


@compiled_late
def _blurred(
    knots: Array, first: float, stride: float, count: int, floor: float, ceiling: float
) -> tuple[Array, Array]:
    """The nodes and weights at `count` positions, `stride` knots apart from `first` on.

    A node is the mean of the `knots` under a Gaussian about its position. Its weight is the derivative of that mean.
    """
    nodes = np.empty(count)
    weights = np.empty(count)
    bells = np.empty(2 * PADDING + 1)
    known = -1.0
    for node in range(count):
        position = PADDING + first + node * stride
        middle = int(position + 0.5)
        offset = position - middle
        if offset != known:
            known = offset
            for tap in range(bells.size):
                whitened = (tap - PADDING - offset) / BLUR
                bells[tap] = math.exp(-0.5 * whitened * whitened)
        total = 0.0
        mean = 0.0
        slope = 0.0
        drift = 0.0
        for tap in range(bells.size):
            distance = knots[middle + tap - PADDING] - knots[middle]
            lever = tap - PADDING - offset
            total += bells[tap]
            mean += bells[tap] * distance
            slope += bells[tap] * distance * lever
            drift += bells[tap] * lever
        nodes[node] = knots[middle] + mean / total
        weights[node] = (slope - mean * drift / total) / (total * (BLUR * BLUR)) * stride
    # The end nodes stand for all that lies between them and a limit that they crowd towards.
    for end, gap in ((0, nodes[0] - floor), (count - 1, ceiling - nodes[count - 1])):
        if 0 < gap < NEXT_TO_LIMIT * weights[end]:
            weights[end] /= 1 - math.exp(-weights[end] / gap)
    return nodes, weights
