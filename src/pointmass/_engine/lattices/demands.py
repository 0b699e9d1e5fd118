"""What an axis must offer, and laying out nodes that offer it within the budget."""

import math
from typing import NamedTuple

import numpy as np

from pointmass._engine.attempt import Attempt
from pointmass._engine.goal import for_dimension
from pointmass._numerics.axes import LEAST_NODES, OPEN, Axis, Limits
from pointmass._runtime.compute import Array
from pointmass.errors import InputError

# Where nothing asks for narrow cells, each is wider than the last by this much. Sums then err by exp(−π²/0.3), 1e-14.
GROWTH = 0.3
# No axis gets more than this many times its even share of the budget.
LONGEST_AXIS = 6
# Over the budget, all spacings are widened by at least this factor a try.
LEAST_WIDENING = 1.15
MOST_TRIES = 100
# Reading a prediction at a node, for both densities, takes at least about this much work in 1-D, 2-D, 3-D and beyond.
WORK_A_NODE = (3.0, 4.0, 8.0, 16.0)
# Neighbouring intervals whose spacings differ by less than this share are one interval to the layout.
ALIKE = 0.12
# Floating point tells nodes apart if their span is this share of their size. A node stays this share from a limit.
LEAST_SPAN = 1e-14
LEAST_GAP = 1e-12
# A span that lies outside the limits is taken as a strip next to them, with this share of its width.
STRIP = 0.1


class Demand(NamedTuple):
    """What one axis must offer: nodes over `span`, within `limits`, and as close together as the `intervals` ask.

    With a `period`, the axis goes evenly round a ring from `span[0]`.
    """

    intervals: Array
    """(m, 3): a left end, a right end, and the widest that a cell between them may be."""
    span: Limits
    limits: Limits = OPEN
    period: float = 0.0

    def with_intervals(self, more: Array) -> "Demand":
        """The same, asking for the intervals `more` (m, 3) too."""
        return self._replace(intervals=np.vstack([self.intervals, more]))


def intervals_of(edges: Array, spacings: Array) -> Array:
    """The intervals (m, 3) of a `Demand`, from the spacing that is wanted between each two ascending `edges`.

    Neighbours with nearly the same spacing are joined. An infinite spacing asks for nothing.
    """
    with np.errstate(invalid="ignore"):
        classes = np.floor(np.log(spacings) / ALIKE)
    starts = np.flatnonzero(np.concatenate([[True], classes[1:] != classes[:-1]]))
    found = np.empty((starts.size, 3))
    found[:, 0] = edges[starts]
    found[:-1, 1] = edges[starts[1:]]
    found[-1, 1] = edges[-1]
    found[:, 2] = np.minimum.reduceat(spacings, starts)
    return found[found[:, 2] < np.inf]


def demand_like(axis: Axis, factors: Array | float = 1.0) -> Demand:
    """The demand for an axis like `axis`, with the width of each cell multiplied by `factors`."""
    edges = axis.edges
    span = (float(axis.nodes[0]), float(axis.nodes[-1]))
    return Demand(intervals_of(edges, factors * np.diff(edges)), span, axis.limits, axis.period)


def least_plain_nodes(ndim: int) -> int:
    """The fewest nodes that a plain lattice is allowed in `ndim` dimensions, however low the limit of nodes."""
    return (LEAST_NODES + 2) ** ndim


def lay_axes(demands: list[Demand], attempt: Attempt, max_nodes: int | None = None) -> list[Axis]:
    """Axes that meet `demands`, with at most `max_nodes` in all, which is the goal's by default.

    Where those are too few, or more than the work that is left would fill, every spacing is widened alike. The attempt
    is then out of nodes, or out of work.
    """
    ndim = len(demands)
    allowed = max(max_nodes or attempt.goal.max_nodes, least_plain_nodes(ndim))
    affordable = max(attempt.work_left / for_dimension(WORK_A_NODE, ndim), least_plain_nodes(ndim))
    limit = min(allowed, affordable)
    most_an_axis = int(min(limit, LONGEST_AXIS * limit ** (1 / ndim)))
    widening = 1.0
    for _ in range(MOST_TRIES):
        axes = [lay_axis(demand, most_an_axis, widening) for demand in demands]
        excess = math.prod([axis.nodes.size for axis in axes]) / limit
        cut_short = any(axis.nodes.size >= most_an_axis for axis in axes)
        if excess <= 1 and not cut_short:
            break
        attempt.out_of_nodes = True
        attempt.out_of_work |= affordable < allowed
        widening *= 2.0 if cut_short else max(excess ** (1 / ndim), LEAST_WIDENING)
    return axes


def lay_axis(demand: Demand, most: int, widening: float = 1.0, growth: float = GROWTH) -> Axis:
    """An axis that meets `demand`, with every spacing multiplied by `widening`. It stops short after `most` nodes."""
    if demand.period:
        count = min(demand.period / (widening * demand.intervals[:, 2].min(initial=np.inf)), most)
        return Axis.ring(demand.span[0], demand.period, max(math.ceil(count), LEAST_NODES))
    low, high = demand.span
    if not LEAST_SPAN * max(abs(low), abs(high)) < high - low < math.inf:
        raise InputError(
            f"the state would lie between {low:.17g} and {high:.17g}, where floating point cannot tell nodes apart; "
            "check f, give the state some noise, or subtract a constant from the state and the data"
        )
    growth = min(growth * widening ** (1 / 3), 1.0)  # graded tails must give up nodes too, though more slowly
    intervals = demand.intervals if widening == 1 else demand.intervals * [1, 1, widening]
    return Axis.graded(np.ascontiguousarray(intervals), (float(low), float(high)), demand.limits, growth, most)


def short_of(limits: Limits, low: float, high: float, gap: float) -> Limits:
    """The span from `low` to `high`, kept `gap` inside the limits."""
    if limits == OPEN:
        return low, high
    strip = STRIP * min(high - low, limits[1] - limits[0])
    floor, ceiling = (
        end + sign * max(min(gap, strip / 4), LEAST_GAP * abs(end)) if math.isfinite(end) else end
        for end, sign in zip(limits, (1, -1), strict=True)
    )
    return max(min(low, ceiling - strip), floor), min(max(high, floor + strip), ceiling)
