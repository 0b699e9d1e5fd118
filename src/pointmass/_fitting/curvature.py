"""The cost about a point as a quadratic, and the Newton step that keeps within the bounds."""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from pointmass._fitting.parameters import Parameter
from pointmass._fitting.probes import BEND, Costs, ParameterProbe, parabola
from pointmass._runtime.compute import TINY, Array

# A coordinate goes as the value itself within this many steps of a bound, and as its logarithm beyond. So the slope
# does not vanish next to a bound, as it does in the logarithm.
LINEAR_STEPS = 3.0
# A parameter sits on its bound if going the rest of the way changes the cost by less than this. It is
# taken to this share of that gap.
NO_LOSS = 2.5e-3
WELL_WITHIN = 0.7
# One Newton step changes the gap to a bound by at most this factor.
MOST_FACTOR = 30.0
# A gap stays above this share of the value, or it would be rounded away.
LEAST_GAP = 1e-12
# Curvatures are scaled to about 1 along each parameter. Along a direction with less than `RIDGE`, differences along
# the parameters nearly cancel. They tell nothing below `LEAST_CURVATURE`.
RIDGE = 0.03
LEAST_CURVATURE = 1e-4
# With this much curvature in every direction, rough mixed derivatives do: an earlier point's for a step, and those from
# one side for standard errors, which they change by about a percent.
WELL_DETERMINED = 0.25
# With no more parameters than this, mixed derivatives take fewer points than the further step that rough ones cost.
FEW_AXES = 4
# Along a ridge, differences are taken over at most this many standard errors across it, which tells this curvature.
LONGEST_ON_RIDGE = 3.0
LEAST_ON_RIDGE = 1e-7
# With a parameter this many standard errors off, the mixed derivatives mislead more than they help, as when a variance
# makes up for a wrong mean.
FAR = 4.0
# A parameter's scale is taken from at least this share of its bend in its own units.
LEAST_BEND = 0.3


def useful_gap(probe: ParameterProbe) -> float:
    """The gap to the bound within which the cost changes by `NO_LOSS` at most."""
    first, second = np.abs(probe.differences).tolist()
    return probe.step * 2 * NO_LOSS / (first + math.sqrt(first**2 + 2 * second * NO_LOSS) + TINY)


def rests_on_bound(parameter: Parameter, value: float, probe: ParameterProbe) -> bool:
    """Whether the bound is as good as the value, and the cost rises away from it."""
    if not (probe.one_sided and probe.possible and probe.rises.min() > 0):
        return False
    first, second = probe.differences
    return parameter.gap(value) < useful_gap(probe) and first > -abs(second) / 10


class Quadratic:
    """A quadratic model of the cost about `point`, from its `probes` and from mixed differences.

    Its `axes` are the parameters that are neither on a bound nor without effect.

    A `move` has an entry for each of them, in about the standard errors that it would have on its own. In those units
    the mixed derivatives change slowly, and they are most of the work, so those of an `earlier` one may be borrowed.
    """

    def __init__(
        self,
        costs: Costs,
        parameters: Sequence[Parameter],
        point: Array,
        cost: float,
        probes: list[ParameterProbe],
        earlier: "Quadratic | None" = None,
    ) -> None:
        self.costs = costs
        self.parameters = parameters
        self.point = point
        self.cost = cost
        self.probes = probes
        self.flat = np.array([probe.flat for probe in probes])
        self.on_bound = ~self.flat & [rests_on_bound(*entry) for entry in zip(parameters, point, probes, strict=True)]
        self.axes = np.flatnonzero(~self.flat & ~self.on_bound & [probe.possible for probe in probes]).tolist()
        self.charts = [parameters[axis].widened(LINEAR_STEPS * probes[axis].step) for axis in self.axes]
        self.centre = self._free(point)
        self.least_curvature = LEAST_CURVATURE
        offsets = np.array([self._free(point + [probe.offsets[side] for probe in probes]) for side in (0, 1)])
        offsets = (offsets - self.centre).T
        fits = np.array(
            [parabola(axis_offsets, probes[axis].rises) for axis_offsets, axis in zip(offsets, self.axes, strict=True)]
        )
        slopes, curvatures = fits.reshape(-1, 2).T
        bends = np.array([max(abs(probes[axis].differences[1]), probes[axis].bend / 10) for axis in self.axes])
        self.scales = 1 / np.sqrt(np.maximum(np.abs(curvatures), LEAST_BEND * bends / offsets[:, 0] ** 2))
        self.offsets = offsets / self.scales[:, None]
        self.gradient = slopes * self.scales
        self.far = bool(np.abs(self.gradient).max(initial=0.0) > FAR)
        self.hessian = np.diag(curvatures * self.scales**2)
        self.borrowed = False
        if earlier and earlier.axes == self.axes and len(self.axes) > FEW_AXES and not (earlier.far or self.far):
            self.hessian += earlier.hessian - np.diag(earlier.hessian.diagonal())
            self.borrowed = True
        if not self.far and not (self.borrowed and self.weakest > WELL_DETERMINED):
            self._measure_mixed()
        self.sharpened = False

    def _free(self, point: Array) -> Array:
        return np.array([chart.free(point[axis]) for chart, axis in zip(self.charts, self.axes, strict=True)])

    def _measure_mixed(self) -> None:
        self.hessian = np.diag(self.hessian.diagonal()) + self._mixed(0)
        self.far = False
        self.borrowed = False

    def _mixed(self, side: int) -> Array:
        """The second derivatives in two parameters, from the corners on one side."""
        pairs = list(combinations(range(len(self.axes)), 2))
        found = np.zeros((len(self.axes),) * 2)
        shifts = np.diag([probe.offsets[side] for probe in self.probes])[self.axes]
        corners = self.costs(np.array([self.point + shifts[a] + shifts[b] for a, b in pairs])) if pairs else np.zeros(0)
        for (a, b), corner in zip(pairs, corners, strict=True):
            both = corner - self.cost - sum(self.probes[self.axes[index]].rises[side] for index in (a, b))
            found[a, b] = both / (self.offsets[a, side] * self.offsets[b, side]) if math.isfinite(both) else 0.0
        return found + found.T

    @property
    def weakest(self) -> float:
        """The least curvature along any direction."""
        return float(np.linalg.eigvalsh(self.hessian).min(initial=math.inf))

    def sharpen(self) -> None:
        """Makes the curvature good enough for standard errors."""
        if self.far or self.borrowed:
            self._measure_mixed()
        if self.weakest < WELL_DETERMINED or self.probes[0].bend > BEND:
            self.hessian = (self.hessian + np.diag(self.hessian.diagonal()) + self._mixed(1)) / 2
        self.sharpened = True
        if abs(self.weakest) < RIDGE:
            self._measure_ridges()

    def _measure_ridges(self) -> None:
        """Measures the slope and curvature again along each direction in which the curvature is weak.

        Differences over two lengths cancel the fourth power that a curved ridge adds.
        """
        sizes, directions = np.linalg.eigh(self.hessian)
        slopes = directions.T @ self.gradient
        multiples = np.array([1, -1, 2, -2])
        bend = self.probes[0].bend
        for index in np.flatnonzero(np.abs(sizes) < RIDGE):
            direction = directions[:, index]
            length = min(math.sqrt(bend / max(abs(sizes[index]), LEAST_ON_RIDGE)), LONGEST_ON_RIDGE)
            length = min(length, self.room(direction) / 2)
            rises = (
                self.costs(np.array([self.moved(multiple * length * direction) for multiple in multiples])) - self.cost
            )
            if length > math.sqrt(bend) and np.isfinite(rises).all():
                slopes[index] = rises @ [8, -8, -1, 1] / (12 * length)
                sizes[index] = rises @ [16, 16, -1, -1] / (12 * length**2)
                self.least_curvature = LEAST_ON_RIDGE
        self.gradient = directions @ slopes
        self.hessian = (directions * sizes) @ directions.T

    @property
    def units(self) -> Array:
        """For each axis, the change of the parameter's value that a move of 1 makes."""
        return self.scales * [chart.slope(self.point[axis]) for chart, axis in zip(self.charts, self.axes, strict=True)]

    def room(self, direction: Array) -> float:
        """How many times `direction` can be moved either way before half of any gap to a bound is used up."""
        gaps = np.array([self.parameters[axis].gap(self.point[axis]) for axis in self.axes])
        with np.errstate(divide="ignore"):
            return float((gaps / 2 / np.abs(direction * self.units)).min())

    def _range(self, axis: int, factor: float) -> tuple[float, float]:
        """The values at which the gap to either bound has shrunk by `factor`, or as far as is of any use."""
        parameter = self.parameters[axis]
        value = float(self.point[axis])
        probe = self.probes[axis]
        gaps = np.array([value - parameter.low, parameter.high - value])
        left = gaps / factor
        nearer = gaps.argmin()
        # The filter is slow where a variance all but vanishes, so it goes no nearer than it must.
        left[nearer] = max(WELL_WITHIN * useful_gap(probe), left[nearer] / (MOST_FACTOR if probe.one_sided else 1))
        left = np.minimum(np.maximum(left, LEAST_GAP * abs(value)), gaps)
        low = parameter.low + left[0] if gaps[0] < math.inf else -math.inf
        return low, parameter.high - left[1] if gaps[1] < math.inf else math.inf

    def moved(self, move: Array, stretch: float = 1.0) -> Array:
        """The point after `stretch` times the move, kept within the bounds."""
        point = self.point.copy()
        for chart, axis, free in zip(self.charts, self.axes, self.centre + stretch * move * self.scales, strict=True):
            low, high = self._range(axis, MOST_FACTOR**stretch)
            point[axis] = min(max(chart.value(free), low), high)
        return point

    def _box(self, radius: float) -> Array:
        """(2, axes): the least and the most of a move."""
        box = np.outer([-1.0, 1.0], np.full(len(self.axes), radius))
        for index, (chart, axis) in enumerate(zip(self.charts, self.axes, strict=True)):
            if chart.bounded:
                ends = [chart.free(end) if math.isfinite(end) else end for end in self._range(axis, MOST_FACTOR)]
                ends = np.clip(ends - self.centre[index], -math.log(MOST_FACTOR), math.log(MOST_FACTOR))
                box[:, index] = np.clip(ends / self.scales[index], -radius, radius)
        return box

    def newton(self, radius: float) -> tuple[Array, float]:
        """The best move with no entry above `radius`, and what it should gain. A downward bend counts as upward."""
        from scipy.optimize import lsq_linear

        if not self.axes:
            return np.zeros(0), 0.0
        sizes, directions = np.linalg.eigh(self.hessian)
        roots = np.sqrt(np.maximum(np.abs(sizes), self.least_curvature))
        matrix = (directions * roots).T
        target = -directions.T @ self.gradient / roots
        move = directions @ (target / roots)
        least, most = self._box(radius)
        if ((move < least) | (move > most)).any():
            move = lsq_linear(matrix, target, (least, np.maximum(most, least + LEAST_GAP)), method="bvls").x
        return move, float(-self.gradient @ move - np.square(matrix @ move).sum() / 2)
