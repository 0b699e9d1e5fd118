"""Maximising a log-likelihood that is costly, smooth only to a tolerance, and impossible in places."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from pointmass._runtime.compute import Array

# Differences are taken over steps that change the log-likelihood by about this much: far more than its numerical
# error, and a small part of a standard error.
CHANGE, LONGEST_STEP = 0.005, 0.3
# It has converged when a Newton step would gain less than this.
GAIN = 2e-6
# A curvature below this, in free coordinates, is none.
FLAT = 1e-3


@dataclass(frozen=True)
class Parameter:
    """Maps a free coordinate onto the open range between the bounds. Large values go in proportion to their size."""

    low: float
    high: float
    scale: float

    def value(self, free: float) -> float:
        free = min(max(free, -300.0), 300.0)
        if math.isfinite(self.high - self.low):
            share = 1 / (1 + math.exp(abs(free)))
            return self.low + share * (self.high - self.low) if free < 0 else self.high - share * (self.high - self.low)
        if math.isfinite(self.low):
            return self.low + math.exp(free)
        return self.high - math.exp(-free) if math.isfinite(self.high) else self.scale * math.sinh(free)

    def free(self, value: float) -> float:
        if math.isinf(self.low) and math.isinf(self.high):
            return math.asinh(value / self.scale)
        gaps = [value - self.low, self.high - value]
        below, above = (math.log(gap) if math.isfinite(gap) else 0.0 for gap in gaps)
        return below - above

    def slope(self, free: float) -> float:
        return (self.value(free + 1e-4) - self.value(free - 1e-4)) / 2e-4


class Optimum(NamedTuple):
    point: Array
    hessian: Array
    converged: bool


class Minimiser:
    """SciPy's trust region on a `cost` that may be infinite, with derivatives by differences of fitting size."""

    def __init__(self, cost: Callable[[Array], float], start: Array) -> None:
        self._cost, self.start, self.steps = cost, start, np.full(start.size, 0.02)
        self.known: dict[bytes, float] = {}
        self.slopes: dict[bytes, tuple[Array, Array]] = {}
        self.accepted = math.inf

    def cost(self, point: Array) -> float:
        if (key := point.tobytes()) not in self.known:
            self.known[key] = self._cost(point)
        return self.known[key]

    def derivatives(self, point: Array) -> tuple[Array, Array]:
        if (key := point.tobytes()) in self.slopes:
            return self.slopes[key]
        size, here = point.size, self.cost(point)
        if not here < self.accepted:  # SciPy asks before it has looked whether the step is any good
            return np.ones(size), np.eye(size)
        self.accepted = here
        self.slopes[key] = self._differences(
            point, np.array([self._sides(point, axis, here) for axis in range(size)]), self.steps
        )
        return self.slopes[key]

    def _differences(self, point: Array, sides: Array, steps: Array) -> tuple[Array, Array]:
        gradient, hessian = (sides[:, 0] - sides[:, 1]) / (2 * steps), np.diag(sides.sum(axis=1) / steps**2)
        for a, b in combinations(range(point.size), 2):
            offset = steps * np.isin(range(point.size), (a, b))
            both = self.cost(point + offset) + self.cost(point - offset) - 2 * self.cost(point) - sides[[a, b]].sum()
            hessian[a, b] = hessian[b, a] = both / (2 * steps[a] * steps[b]) if math.isfinite(both) else 0.0
        return gradient, hessian

    def _extrapolated(self, point: Array) -> tuple[Array, Array] | None:
        """Gradient and Hessian of fourth order, since a skewed likelihood biases the plain ones."""
        found = []
        for steps in (self.steps, 2 * self.steps):
            sides = np.array([[self.cost(point + sign * offset) for sign in (1, -1)] for offset in np.diag(steps)])
            if not np.isfinite(sides).all():
                return None
            found.append(self._differences(point, sides - self.cost(point), steps))
        return (4 * found[0][0] - found[1][0]) / 3, (4 * found[0][1] - found[1][1]) / 3

    def _sides(self, point: Array, axis: int, here: float) -> Array:
        """The change one step up and one step down, having found the step."""
        for _ in range(8):
            step = self.steps[axis]
            sides = np.array([self.cost(point + sign * step * np.eye(point.size)[axis]) - here for sign in (1, -1)])
            # Far from the optimum a rough curvature will do, and the numerical error is larger too.
            wanted = max(CHANGE, 0.01 * np.abs(sides).min()) if np.isfinite(sides).all() else 0.0
            better = min(step * np.clip(math.sqrt(2 * wanted / (abs(sides.sum()) + 1e-300)), 0.05, 20), LONGEST_STEP)
            if 0.3 < better / step < 4:
                return sides
            self.steps[axis] = better
        self.steps[axis] = step
        # At the edge of what is possible, the side that is possible shows the slope.
        return np.where(np.isfinite(sides), sides, -sides[::-1] if np.isfinite(sides).any() else 0.0)

    def _newton(self, gradient: Array, hessian: Array) -> tuple[Array, float]:
        """The step and what it should gain."""
        sizes, directions = np.linalg.eigh(hessian)
        step = -directions @ (directions.T @ gradient / np.maximum(np.abs(sizes), FLAT))
        return step, math.inf if sizes[0] < -20 * FLAT else -gradient @ step / 2

    def _model_hessian(self, point: Array) -> Array:
        """Curving up everywhere but at a saddle, or the optimiser would wander along directions that are flat."""
        gradient, hessian = self.derivatives(point)
        sizes, directions = np.linalg.eigh(hessian)
        saddle = (sizes < -20 * FLAT) & ((directions.T @ gradient) ** 2 < 1e-6 * np.abs(sizes))
        return (directions * np.where(saddle, sizes, np.maximum(np.abs(sizes), FLAT))) @ directions.T

    def run(self, iterations: int) -> Optimum:
        from scipy.optimize import minimize

        def stop_if_there(intermediate_result: Any) -> None:
            if self._newton(*self.derivatives(intermediate_result.x))[1] < 10 * GAIN:
                raise StopIteration
            stalls.append(intermediate_result.fun)
            if len(stalls) > 8 and stalls[-8] - stalls[-1] < GAIN:
                raise StopIteration

        stalls: list[float] = []
        options = {"maxiter": iterations, "gtol": 1e-9, "initial_trust_radius": 1.5, "max_trust_radius": 6.0}
        point = minimize(
            self.cost,
            self.start,
            method="trust-exact",
            jac=lambda point: self.derivatives(point)[0],
            hess=self._model_hessian,
            callback=stop_if_there,
            options=options,
        ).x
        return self._polished(point)

    def _polished(self, point: Array) -> Optimum:
        gradient, hessian = self._extrapolated(point) or self.derivatives(point)
        step, gain = self._newton(gradient, hessian)
        if not (gain < 1e-2 and np.abs(step).max() < 1.5 and self.cost(point + step) < self.cost(point) + 10 * GAIN):
            return Optimum(point, hessian, bool(gain < 1e-3))
        scales = np.sqrt(np.abs(hessian.diagonal()) + FLAT)
        if np.linalg.eigvalsh(hessian / np.outer(scales, scales))[0] < 0.03:  # only on its crest is a curved ridge flat
            hessian = (self._extrapolated(point + step) or (gradient, hessian))[1]
        return Optimum(point + step, hessian, True)
