"""Each parameter's scale, learned from how the cost changes when it alone moves. All is in its own units."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pointmass._fitting.parameters import Parameter
from pointmass._runtime.compute import TINY, Array

# From points (n, p) to minus their log-likelihoods, which are infinite where the model is impossible.
Costs = Callable[[Array], Array]

# The second difference to aim at. That is a step of 0.05 standard errors: far above the numerical error, and short
# enough for a skewed likelihood. Far from the maximum the aim is this share of the first difference instead.
BEND = 2.5e-3
BEND_A_RISE = 0.02
# Where the cost has noise, the aim is this many times that, but no more than a step of half a standard error.
BEND_A_NOISE = 100.0
MOST_BEND = 0.25
# A second difference within this factor of the aim will do.
NEAR_ENOUGH = 12.0
# A change of the cost below this may be numerical error.
VISIBLE = 1e-4
# A step changes by at most this factor a try. The tries span all units from 1e-30 to 1e30.
MOST_GROWTH = 1e3
TRIES = 16
# A step towards a bound takes at most this share of the gap; a longer one is taken twice, away from the bound.
SHARE_OF_GAP = 0.3
# The first step is this share of the start. A start of zero says nothing of the units, so there it grows from this.
FIRST_SHARE = 0.02
FIRST_AT_ZERO = 1e-10
# A shorter step than this share of the value is lost in rounding.
LEAST_SHARE = 1e-13


class ParameterProbe(NamedTuple):
    """The cost at two `offsets` of one parameter, less that at its value."""

    offsets: Array
    rises: Array
    bend: float = BEND
    """The second difference that was aimed at."""

    @property
    def visible(self) -> float:
        """The least change of the cost that cannot be numerical error."""
        return VISIBLE * self.bend / BEND

    @property
    def step(self) -> float:
        return abs(float(self.offsets[0]))

    @property
    def one_sided(self) -> bool:
        """Whether both offsets lie on one side, as they do next to a bound."""
        return bool((self.offsets[0] > 0) == (self.offsets[1] > 0))

    @property
    def differences(self) -> tuple[float, float]:
        """The first and second derivatives of the cost, in units of the first offset."""
        return parabola(self.offsets / self.offsets[0], self.rises)

    @property
    def flat(self) -> bool:
        """Whether the parameter has no visible effect at these offsets."""
        return bool(np.abs(self.rises).max() < self.visible)

    @property
    def possible(self) -> bool:
        """Whether the model is possible at both offsets."""
        return bool(np.isfinite(self.rises).all())

    @property
    def excess(self) -> float:
        """The second difference over its aim."""
        if not self.possible:
            return math.inf
        first, second = self.differences
        return abs(second) / max(self.bend, BEND_A_RISE * abs(first))

    @property
    def better_step(self) -> float:
        """The step that should bring the second difference to its aim."""
        if not self.possible:
            return self.step / NEAR_ENOUGH
        # Where the slope alone shows, it says how far to go before the bend is worth another look.
        by_slope = max(self.bend / BEND_A_RISE / (abs(self.differences[0]) + TINY), NEAR_ENOUGH)
        return self.step * max(min(1 / math.sqrt(self.excess + TINY), by_slope, MOST_GROWTH), 1 / MOST_GROWTH)


def bend_above(noise: float) -> float:
    """The second difference to aim at, for a cost that may jump by `noise`."""
    return min(max(BEND, BEND_A_NOISE * noise), MOST_BEND)


def parabola(offsets: Array, rises: Array) -> tuple[float, float]:
    """The slope and the curvature at zero of the parabola through zero and two more points."""
    a, b = offsets.tolist()
    rise_a, rise_b = rises.tolist()
    curvature = 2 * (rise_a / a - rise_b / b) / (a - b)
    return rise_a / a - curvature * a / 2, curvature


def first_steps(parameters: Sequence[Parameter], point: Array) -> Array:
    """A first guess of each parameter's step: a share of its gap to a bound, or of its size."""
    sizes = [
        parameter.gap(value) if parameter.bounded else abs(value)
        for parameter, value in zip(parameters, point, strict=True)
    ]
    return np.array([FIRST_SHARE * size or FIRST_AT_ZERO for size in sizes])


class _StepSearch:
    """The search for one parameter's step.

    It keeps the longest that was too short, and the shortest that was too long.
    """

    def __init__(self, parameter: Parameter, value: float, step: float) -> None:
        self.parameter = parameter
        self.value = value
        self.least = LEAST_SHARE * abs(value) + TINY
        self.most = SHARE_OF_GAP * max(value - parameter.low, parameter.high - value)
        self.step = min(max(step, self.least), self.most)
        self.short = 0.0
        self.long = math.inf
        self.found: ParameterProbe | None = None

    def offsets(self) -> Array:
        """The two offsets to try: a step each way, or one and two steps inwards if a bound is near."""
        both_ways = self.step <= SHARE_OF_GAP * self.parameter.gap(self.value)
        offsets = self.parameter.inwards(self.value) * self.step * np.array([1, -1 if both_ways else 2])
        return (self.value + offsets) - self.value

    def is_settled_by(self, probe: ParameterProbe) -> bool:
        """Takes in the `probe` of the present step, and says whether the search is over.

        If not, it picks the next step.
        """
        if probe.possible or self.found is None:
            self.found = probe
        if 1 / NEAR_ENOUGH < probe.excess < NEAR_ENOUGH:
            return True
        if probe.excess < 1:
            self.short = self.step
        else:
            self.long = self.step
        better = probe.better_step
        if not self.short < better < self.long:
            better = math.sqrt(self.short * self.long)
        tried = self.step
        self.step = min(max(better, self.least), self.most)
        return self.step == tried or self.long < 2 * self.short


def probe_all(
    costs: Costs, parameters: Sequence[Parameter], point: Array, cost: float, steps: Array, bend: float
) -> list[ParameterProbe]:
    """Probes each parameter at `point`, with a step whose second difference is about `bend`.

    `cost` is the cost at `point`, and `steps` are a first guess. The tries of all parameters go to `costs` together.
    """
    searches = [_StepSearch(*arguments) for arguments in zip(parameters, point.tolist(), steps.tolist(), strict=True)]
    open_axes = list(range(point.size))
    units = np.eye(point.size)
    for _ in range(TRIES):
        if not open_axes:
            break
        offsets = np.array([searches[axis].offsets() for axis in open_axes])
        points = point + offsets[:, :, None] * units[open_axes, None]
        rises = costs(points.reshape(-1, point.size)).reshape(-1, 2) - cost
        probes = [ParameterProbe(*measured, bend) for measured in zip(offsets, rises, strict=True)]
        open_axes = [
            axis for axis, probe in zip(open_axes, probes, strict=True) if not searches[axis].is_settled_by(probe)
        ]
    return [search.found for search in searches if search.found is not None]
