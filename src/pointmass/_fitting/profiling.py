"""Following a parameter's profile likelihood outwards from the maximum.

Steps are chosen by the root of twice the loss of log-likelihood, which counts standard errors and is nearly a line.
"""

import math
from collections.abc import Iterator, Sequence
from statistics import NormalDist

import numpy as np

from pointmass._fitting.curvature import LEAST_GAP, MOST_FACTOR, NO_LOSS
from pointmass._fitting.optimiser import Objective, Optimum, minimise_others
from pointmass._fitting.parameters import Parameter
from pointmass._fitting.probes import BEND
from pointmass._runtime.compute import TINY, Array

# Each step aims to add this much to the root. One that adds more than the second is taken again, shorter.
STRIDE = 0.55
LONGEST_STRIDE = 1.0
# A step is at most this many times as long as the one before. After this many, the profile counts as level for good.
MOST_GROWTH = 4.0
MOST_STEPS = 24
# A step is shortened at most to this share of the first, as against values at which the model is impossible.
SHORTEST = 1e-3
# The other parameters are improved until a Newton step, which is then taken too, gains less than this.
GAIN = 5e-3


def trace(
    objective: Objective, parameters: Sequence[Parameter], optimum: Optimum, axis: int, level: float
) -> tuple[Array, Array]:
    """The points (n, p) of the profile along `axis`, in order, and their costs."""
    reach = NormalDist().inv_cdf((1 + level) / 2)
    below, above = (list(_Walk(objective, parameters, optimum, axis).out(sign, reach)) for sign in (-1, 1))
    points, costs = zip(*below[::-1], (optimum.point, optimum.cost), *above, strict=True)
    return np.array(points), np.array(costs)


class _Walk:
    """A walk along the profile of the parameter `axis`, away from `optimum`."""

    def __init__(self, objective: Objective, parameters: Sequence[Parameter], optimum: Optimum, axis: int) -> None:
        self.objective = objective
        self.parameters = parameters
        self.optimum = optimum
        self.axis = axis
        self.point = optimum.point
        self.root = 0.0
        variance = optimum.cov[axis, axis]
        alone = optimum.steps[axis] / math.sqrt(BEND)
        self.error = math.sqrt(variance) if 0 < variance < math.inf else alone
        self.chart = parameters[axis].widened(min(self.error, alone))
        # How the others move with this one: by the covariance at first, and then as they did in the last step.
        with np.errstate(all="ignore"):
            self.trend = np.nan_to_num(optimum.cov[axis] / variance, posinf=0.0)

    def out(self, sign: int, reach: float) -> Iterator[tuple[Array, float]]:
        """Yields points and costs on the side `sign`, until the root passes `reach` or the bound is near."""
        parameter = self.parameters[self.axis]
        axis = self.axis
        bound = parameter.high if sign > 0 else parameter.low
        first = step = STRIDE * self.error / self.chart.slope(self.point[axis])
        for _ in range(
            0 if self.optimum.on_bound[axis] and sign != parameter.inwards(self.point[axis]) else MOST_STEPS
        ):
            here = self.point[axis]
            value = self.chart.value(self.chart.free(here) + sign * step)
            if at_bound := sign * (bound - value) < abs(bound - here) / MOST_FACTOR:
                value = bound - (bound - here) / MOST_FACTOR
            if abs(value - here) <= LEAST_GAP * abs(here):
                return
            step = abs(self.chart.free(value) - self.chart.free(here))
            point, cost = minimise_others(
                self.objective, self.parameters, self._guess(value), self.optimum.steps, [axis], GAIN
            )
            root = math.sqrt(2 * max(cost - self.optimum.cost, 0.0))
            if root - self.root > LONGEST_STRIDE and step > SHORTEST * first:
                step *= max(STRIDE / (root - self.root), 1 / MOST_GROWTH)
                continue
            yield point, cost
            if root > reach or (at_bound and abs(root**2 - self.root**2) / 2 < MOST_FACTOR * NO_LOSS):
                return
            step *= min(STRIDE / max(root - self.root, TINY), MOST_GROWTH)
            self.root = root
            self.trend = (point - self.point) / (value - here)
            self.point = point

    def _guess(self, value: float) -> Array:
        """A start for the other parameters when this one has `value`.

        They follow their trend, in the free coordinates so as to keep within the bounds.
        """
        guess = self.point.copy()
        shifts = self.trend * (value - self.point[self.axis])
        for index, (parameter, current) in enumerate(zip(self.parameters, self.point.tolist(), strict=True)):
            move = shifts[index] / parameter.slope(current)
            moved = parameter.value(parameter.free(current) + (np.clip(move, -1, 1) if parameter.bounded else move))
            guess[index] = moved if parameter.gap(moved) > 0 else current
        guess[self.axis] = value
        if self.objective.costs(guess[None])[0] == math.inf:
            return np.where(np.arange(guess.size) == self.axis, value, self.point)
        return guess
