"""Minimising a cost that is dear, smooth only to a tolerance, and infinite in places.

Newton's method with bounds. Each step starts by learning every parameter's scale anew (`probes`), so neither the
start nor the units matter. Where it stops, each claim is tested, and a test that finds a better point sends it on.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from pointmass._fitting.curvature import LEAST_ON_RIDGE, RIDGE, Quadratic
from pointmass._fitting.parameters import Parameter  # stored fits name it in this module
from pointmass._fitting.probes import VISIBLE, bend_above, first_steps, probe_all
from pointmass._runtime.compute import Array

# It has converged when a Newton step would gain less than this: within 0.008 standard errors, before that last step.
GAIN = 3e-5
# If numerical error spoils every step, a promised gain below this still counts as converged.
NOISY_GAIN = 2e-3
# Mixed derivatives are borrowed for as long as each step promises at most this share of the one before.
QUICK = 0.1
# A move is at most this many standard errors long, or this many times the longest slope.
RADIUS = 30.0
RADIUS_A_SLOPE = 3.0
# A move that fails is shortened by this factor, at most this many times. One that gains this many times what it
# promised is doubled, at most as often.
SHORTER = 4.0
MOST_CHANGES = 6
MORE_THAN_PROMISED = 1.2
# A parameter without effect is also tried at these shares of its gap or its size.
LADDER = 0.1 ** np.arange(1, 13)
# From a bound, the other parameters are fitted to within this gain at each of these numbers of steps inwards, until
# the cost has risen by more than any valley that is worth crossing.
ROUGH_GAIN = 0.2
RUNGS = 8.0 * 3.0 ** np.arange(8)
DEEPEST_VALLEY = 2.5
# A ridge with less curvature than this is followed, for at most this many standard errors across it.
SUSPECT = 2e-3
FOLLOWED = 1e3
# It is level if the cost rises by less than this, or by less than this share of what the curvature promised.
LEVEL_RISE = 1e-3
LEVEL_SHARE = 0.1
# A parameter takes part in a level direction if it has this share of it.
TAKES_PART = 0.05
# The most steps with some parameters held.
HELD_ITERATIONS = 30


class Objective(Protocol):
    """What the minimiser asks of a cost."""

    @property
    def noise(self) -> float:
        """By how much the cost may jump between points near the settled one."""

    def costs(self, points: Array) -> Array:
        """(n,): the cost at each of `points` (n, p). It is infinite where the model is impossible."""

    def settle(self, point: Array) -> float:
        """The cost at a point about which the next ones will lie."""


class Optimum(NamedTuple):
    """Where a search ended.

    `cov` is the inverse Hessian of the cost, and `on_bound` and `undetermined` are masks (p,).
    """

    point: Array
    cost: float
    steps: Array
    """Each parameter's scale, as `probes` learned it."""
    cov: Array
    converged: bool
    on_bound: Array
    undetermined: Array
    iterations: int
    shared: Any = None
    """The batches that served near it."""


class Held:
    """An objective in which only the `free` parameters move from `point`."""

    def __init__(self, objective: Objective, point: Array, free: Array) -> None:
        self.objective = objective
        self.point = point
        self.free = free

    @property
    def noise(self) -> float:
        return self.objective.noise

    def whole(self, points: Array) -> Array:
        """(n, p): the full points, from `points` that have only the free parameters."""
        found = np.tile(self.point, (len(points), 1))
        found[:, self.free] = points
        return found

    def costs(self, points: Array) -> Array:
        return self.objective.costs(self.whole(points))

    def settle(self, point: Array) -> float:
        return self.objective.settle(self.whole(point[None])[0])


def minimise_others(
    objective: Objective, parameters: Sequence[Parameter], start: Array, steps: Array, held: Sequence[int], gain: float
) -> tuple[Array, float]:
    """The best point, and its cost, with some parameters `held` at their starts. No claim is tested."""
    free = np.delete(np.arange(start.size), list(held))
    part = Held(objective, start, free)
    search = Minimiser(part, [parameters[axis] for axis in free.tolist()], start[free], steps[free])
    if free.size and search.cost < math.inf:
        search.approach(gain, HELD_ITERATIONS)
    return part.whole(search.point[None])[0], search.cost


class Minimiser:
    """Newton's method from `start`. `point` and `cost` are where it stands now.

    `steps` are a guess of the parameters' scales, and `earlier` is a quadratic whose mixed derivatives may be borrowed.
    """

    def __init__(
        self,
        objective: Objective,
        parameters: Sequence[Parameter],
        start: Array,
        steps: Array | None = None,
        earlier: Quadratic | None = None,
    ) -> None:
        self.earlier = earlier
        self.promised = math.inf
        self.objective = objective
        self.parameters = parameters
        self.point = start
        self.cost = objective.settle(start)
        self.steps = first_steps(parameters, start) if steps is None else steps

    def approach(self, gain: float, iterations: int) -> int:
        """Takes rough steps until one promises less than `gain`, and returns how many it took."""
        for taken in range(iterations):
            if self.step(gain, exact=False)[1] is not None:
                return taken + 1
        return iterations

    def run(self, iterations: int) -> Optimum:
        """Takes steps until it stands at a minimum that passes every test, or the `iterations` are used up."""
        converged = False
        level = None
        taken = 0
        tests = (self._leaves_plateau, self._leaves_saddle, self._leaves_bounds)
        while taken < iterations and level is None:
            local, promised = self.step(GAIN, exact=True)
            taken = taken + 1
            if promised is not None and not any(test(local) for test in tests):
                level = self._level_directions(local)
                converged = (
                    level is not None and promised < NOISY_GAIN and all(probe.possible for probe in local.probes)
                )
        cov, undetermined = _covariance(local, level)
        return Optimum(self.point, self.cost, self.steps, cov, converged, local.on_bound, undetermined, taken)

    def step(self, gain: float, exact: bool) -> tuple[Quadratic, float | None]:
        """Takes one Newton step, and returns the quadratic from before it and a verdict.

        The verdict is None if the search should go on. If there is no more to `gain`, or no way to, it is what the step
        still promised. An `exact` search then has a quadratic that is good enough for standard errors.
        """
        bend = bend_above(self.objective.noise)
        gain = max(gain, min(self.objective.noise, NOISY_GAIN))
        probes = probe_all(self.objective.costs, self.parameters, self.point, self.cost, self.steps, bend)
        local = Quadratic(self.objective.costs, self.parameters, self.point, self.cost, probes, self.earlier)
        # Where nothing shows, the search for a step has run off to no purpose.
        self.steps = np.where(
            local.flat, self.steps, [probe.better_step if probe.excess > 0.05 else probe.step for probe in probes]
        )
        radius = max(RADIUS, RADIUS_A_SLOPE * np.abs(local.gradient).max(initial=0.0))
        move, promised = local.newton(radius)
        if (exact and promised < gain) or (abs(local.weakest) < RIDGE and not local.far):
            local.sharpen()
            move, promised = local.newton(radius)
        self.earlier = None if local.borrowed and promised > QUICK * self.promised else local
        self.promised = promised
        if promised < gain:
            self._take_if_below(local.moved(move), self.cost + gain / 10)
        else:
            self._search_along(local, move, promised)
        self._take_best_probe(local)
        if local.cost - self.cost > (2 * gain if promised < gain else gain / 10):
            return local, None
        if local.borrowed and promised >= gain:  # the fault may lie there
            self.earlier = None
            return local, None
        if exact and not local.sharpened:
            local.sharpen()
        return local, promised

    @property
    def _level_rise(self) -> float:
        return LEVEL_RISE + 2 * self.objective.noise

    def _cost_at(self, point: Array) -> float:
        return float(self.objective.costs(point[None])[0])

    def _go_to(self, point: Array) -> None:
        """Settles at `point`. A probe's step that was a share of the gap to a bound stays that share."""
        for axis, parameter in enumerate(self.parameters):
            chart = parameter.widened(self.steps[axis])
            self.steps[axis] *= chart.slope(point[axis]) / chart.slope(self.point[axis])
        self.point = point
        self.cost = self.objective.settle(point)

    def _take_if_below(self, point: Array, limit: float) -> bool:
        """Goes to `point` if its cost is below `limit`, and says whether it did."""
        if better := self._cost_at(point) < limit:
            self._go_to(point)
        return better

    def _take_best_probe(self, local: Quadratic) -> None:
        """Goes to the lowest point that was probed, if that is visibly better than the present one."""
        rises = np.array([probe.rises for probe in local.probes])
        axis, side = np.unravel_index(rises.argmin(), rises.shape)
        if local.cost + rises[axis, side] < self.cost - local.probes[axis].visible:
            self._go_to(local.point + local.probes[axis].offsets[side] * np.eye(len(rises))[axis])

    def _search_along(self, local: Quadratic, move: Array, promised: float) -> None:
        """Takes `move` if it lowers the cost, or else the first shorter Newton step that does."""
        for tries in range(MOST_CHANGES):
            if (cost := self._cost_at(point := local.moved(move))) < self.cost:
                # Far off, the cost goes as an exponential or a line, and Newton's steps are far too short for both.
                if not tries and self.cost - cost > MORE_THAN_PROMISED * promised:
                    point = self._stretched(local, move, cost)
                self._go_to(point)
                return
            move, promised = local.newton(np.abs(move).max() / SHORTER)
            if promised < GAIN / 10:
                return

    def _stretched(self, local: Quadratic, move: Array, cost: float) -> Array:
        """The move, doubled for as long as that pays."""
        stretch = 1.0
        for _ in range(MOST_CHANGES):
            if not (further := self._cost_at(local.moved(move, 2 * stretch))) < cost - VISIBLE:
                break
            stretch = 2 * stretch
            cost = further
        return local.moved(move, stretch)

    def _leaves_plateau(self, local: Quadratic) -> bool:
        """Tries each parameter without effect nearer to its bound or zero. True if that found a better point.

        The probes have looked far outwards, but a parameter may also have no effect because it is far too large.
        """
        for axis in np.flatnonzero(local.flat).tolist():
            parameter = self.parameters[axis]
            value = self.point[axis]
            point = self.point.copy()
            end = value - parameter.inwards(value) * parameter.gap(value) if parameter.bounded else 0.0
            visible = local.probes[axis].visible
            for share in LADDER:
                point[axis] = end + share * (value - end)
                if not abs(self._cost_at(point) - self.cost) < 2 * visible:
                    break
            if self._take_if_below(point, self.cost - 2 * visible):
                self.steps[axis] = first_steps(self.parameters, point)[axis]
                return True
        return False

    def _leaves_saddle(self, local: Quadratic) -> bool:
        """Tries any direction in which the cost bends down, and says whether that found a better point."""
        if local.weakest > -SUSPECT:
            return False
        direction = np.linalg.eigh(local.hessian)[1][:, 0]
        moves = np.outer([1, -1, 0.2, -0.2], direction * min(1 / math.sqrt(-local.weakest), RADIUS))
        return any(self._take_if_below(local.moved(move), self.cost - VISIBLE) for move in moves)

    def _leaves_bounds(self, local: Quadratic) -> bool:
        """Moves the parameters on a bound inwards, refitting the others, and says whether that led to a better point.

        A variance often has a maximum at zero and a higher one inside, with a shallow valley between them.
        """
        held = np.flatnonzero(local.on_bound).tolist()
        point = self.point
        last = self.cost
        for rung in RUNGS if held else ():
            start = point.copy()
            start[held] = self.point[held] + [rung * local.probes[axis].offsets[0] for axis in held]
            if any(self.parameters[axis].gap(start[axis]) <= 0 for axis in held):
                break
            point, cost = minimise_others(self.objective, self.parameters, start, self.steps, held, ROUGH_GAIN)
            if cost < last - ROUGH_GAIN / 10:
                point, cost = minimise_others(self.objective, self.parameters, point, self.steps, [], LEVEL_RISE)
                if cost < self.cost - self._level_rise:
                    self._go_to(point)
                    return True
                break
            if (last := cost) > self.cost + DEEPEST_VALLEY:
                break
        return False

    def _level_directions(self, local: Quadratic) -> Array | None:
        """Which of the Hessian's directions are level when followed. None if one of them led to a better point."""
        sizes, directions = np.linalg.eigh(local.hessian)
        level = np.zeros(sizes.size, bool)
        for index in np.flatnonzero(sizes < SUSPECT):
            direction = directions[:, index]
            size = max(sizes[index], LEAST_ON_RIDGE)
            length = min(1 / math.sqrt(size), local.room(direction), FOLLOWED)
            rises = []
            for sign in (1, -1):
                start = local.moved(sign * length * direction)
                axis = local.axes[np.abs(direction).argmax()]
                point, cost = minimise_others(self.objective, self.parameters, start, self.steps, [axis], GAIN)
                if cost < self.cost - self._level_rise:
                    self._go_to(point)
                    return None
                rises.append(cost - self.cost)
            level[index] = min(rises) < max(self._level_rise, LEVEL_SHARE * size * length**2 / 2)
            # The ridge itself is a better measure than a curvature that was lost in the numerical error.
            if sizes[index] < LEAST_ON_RIDGE and not level[index] and math.isfinite(sum(rises)):
                local.hessian += (sum(rises) / length**2 - sizes[index]) * np.outer(direction, direction)
        return level


def _covariance(local: Quadratic, level: Array | None) -> tuple[Array, Array]:
    """The covariance (p, p) of the estimates in the parameters' units, and a mask (p,) of those that are undetermined.

    `level` marks the Hessian's directions along which the cost does not rise. None means that none were found.
    """
    sizes, directions = np.linalg.eigh(local.hessian)
    cov = np.full((local.point.size,) * 2, np.nan)
    undetermined = local.flat.copy()
    level = np.zeros(sizes.size, bool) if level is None else level
    undetermined[local.axes] = np.abs(directions[:, level]).max(axis=1, initial=0.0) > TAKES_PART
    if (sizes[~level] > 0).all():
        scaled = directions[:, ~level] * local.units[:, None]
        cov[np.ix_(local.axes, local.axes)] = (scaled / sizes[~level]) @ scaled.T
    cov[undetermined] = cov[:, undetermined] = np.nan
    cov[undetermined, undetermined] = np.inf
    return cov, undetermined
