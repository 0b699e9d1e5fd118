"""The fast way through 1-D steps with Gaussian noise: one even lane of nodes, kept for as long as it passes the checks.

Whatever fails them is left to the general step, so the lane needs no policy beyond its own length and spacing.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pointmass._control.cover import Strands
from pointmass._control.goal import MAX_SOUGHT, SPARE_REACH, Goal
from pointmass._control.readings import Readings
from pointmass._control.state import State
from pointmass._numerics import lane as kernels
from pointmass._numerics.axes import LEAST_NODES, Axis
from pointmass._numerics.lane import EVIDENCE, QUANTILES, TWIN_EVIDENCE, Kernel
from pointmass._numerics.lattice import THINNING, Lattice
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.noise import GaussianNoise
from pointmass._numerics.space import Space
from pointmass._numerics.transitions import LinearTransition, NonlinearTransition
from pointmass._runtime.compute import Array
from pointmass._runtime.lazy import lazy
from pointmass._runtime.user_functions import RowFunction

# Beyond these, plain floats underflow or the general step is the faster.
DEEPEST, MOST_NODES, MOST_WEIGHTS = 280.0, 2500, 1_500_000
# The most numbers in one table of a stretch, and the longest pause after lanes have failed.
BLOCK_SIZE, LONGEST_PAUSE = 40_000, 256


class Lane:
    def __init__(self, low: float, high: float, step: float, sd: float, goal: Goal, space: Space) -> None:
        count, self.goal, self.space, self.sd = math.ceil((high - low) / step) + 1, goal, space, sd
        width = min(int(2 * math.sqrt(2 * goal.depth + 16) * sd / step) + 2, count)
        self.fits = LEAST_NODES <= count <= min(MOST_NODES, goal.max_nodes) and count * width <= MOST_WEIGHTS
        if self.fits:
            twin_count = int((count - 2.2) / THINNING) + 1 if goal.twinned else 0
            self.main, self.twin = (
                Kernel(low, step, count, width),
                Kernel(low + 0.77 * step, THINNING * step, twin_count, width),
            )
            self.kernels = [self.main, self.twin][: 1 + goal.twinned]
            self.points = np.concatenate([kernel.nodes for kernel in self.kernels])[:, None]

    def masses(self, strands: Strands) -> Array:
        parts = [np.exp(strand.at(kernel.nodes[:, None])) for strand, kernel in zip(strands, self.kernels, strict=True)]
        return np.concatenate([part / part.sum() for part in parts])

    def strands(self, masses: Array) -> Strands:
        found = []
        for kernel, own in zip(self.kernels, np.split(masses, [self.main.count]), strict=False):
            held = np.flatnonzero(own > math.exp(-self.goal.depth - 2))
            spare = max(LEAST_NODES - (held[-1] - held[0]), 2) // 2
            cells = slice(max(held[0] - spare, 0), held[-1] + spare + 1)
            nodes = kernel.nodes[cells]
            with np.errstate(divide="ignore"):
                logs = np.log(own[cells] / kernel.step)
            found.append(LogDensity(Lattice([Axis.even(nodes[0], nodes[-1], nodes.size)], None, self.space), logs))
        return tuple(found)


class Motion(NamedTuple):
    """x' = image + shift + noise of that sd, at each step. One row of images may serve all."""

    images: Array
    shifts: Array
    sds: Array


@dataclass
class Stretch:
    """The steps from `first` on that a lane took."""

    first: int
    lane: Lane
    motion: Motion
    masses: Array
    predicted: Array
    summaries: Array
    before: State
    memory: Array

    def __len__(self) -> int:
        return len(self.summaries)

    @property
    def goal(self) -> Goal:
        return self.lane.goal

    @lazy
    def state(self) -> State:
        evidence = self.summaries[:, EVIDENCE]
        errors, (total, drift, squares) = evidence - self.summaries[:, TWIN_EVIDENCE], self.before.sums
        sums = (
            total + evidence.sum(),
            drift + errors.sum(),
            squares + errors @ errors + (1e-15 * evidence) @ (1e-15 * evidence),
        )
        last, (misfit, best) = self.masses[-1].copy(), self.memory[3:].tolist()
        return State(self.lane.strands(last), self.memory[:3], misfit, best, sums=sums, lane=(self.lane, last))

    def resolves(self, smoothed: Strands) -> bool:
        """What follows the stretch may pin its last step down more sharply than the lane can show."""
        nodes, (low, high) = self.lane.main.nodes, _extent(smoothed[0], replace(self.goal, reach=0.0, sought=0.0))
        return bool(
            self.lane.main.step <= 1.1 * _finest(smoothed[0], self.goal) and nodes[0] <= low and high <= nodes[-1]
        )

    def shortened(self) -> "Stretch":
        moving = Motion(self.motion.images, self.motion.shifts[:-1], self.motion.sds[:-1])
        return replace(
            self, motion=moving, masses=self.masses[:-1], predicted=self.predicted[:-1], summaries=self.summaries[:-1]
        )

    def backward(self, smoothed: Strands, levels: Array) -> tuple[Array, Strands]:
        """The smoothed summaries, and the state before the first step."""
        lane, summaries = self.lane, np.zeros((len(self), QUANTILES + levels.size))
        masses = lane.masses(smoothed)
        tables = (masses, self.masses, self.predicted, *self.motion)
        kernels.run_backward(lane.main.parts, lane.twin.parts, *tables, lane.goal.depth, levels, summaries)
        return summaries, lane.strands(masses)

    def draw(self, after: Array, rng: np.random.Generator) -> Array:
        """(paths, steps): the state before each step. Each path shifts the nodes at random, to get off them."""
        main, (images, shifts, sds) = self.lane.main, self.motion
        states = np.empty((len(after), len(self) + 1))
        states[:, -1] = after[:, 0]
        for step in reversed(range(len(self))):
            offsets, masses = rng.random((len(after), 1)) - 0.5, self.masses[step, : main.count]
            held = 1 + np.flatnonzero(np.minimum(masses[:-2], masses[2:]) * masses[1:-1] > 0)
            moved = images[min(step, len(images) - 1)]
            logs, centres = (
                middle + offsets * ((right - left) / 2 + offsets * (left - 2 * middle + right) / 2)
                for left, middle, right in (np.log(masses[held + np.c_[-1:2]]), moved[held + np.c_[-1:2]])
            )
            logs = np.nan_to_num(
                logs - 0.5 * ((states[:, step + 1, None] - centres - shifts[step]) / sds[step]) ** 2, nan=-np.inf
            )
            sums = np.exp(logs - logs.max(axis=1, keepdims=True)).cumsum(axis=1)
            chosen = (sums < sums[:, -1:] * rng.random((len(after), 1))).sum(axis=1)
            states[:, step] = main.nodes[held[chosen]] + main.step * offsets[:, 0]
        return states[:, :-1]


def motion(readings: Readings, first: int, count: int, points: Array) -> Motion | None:
    """Of as many of these steps as have additive Gaussian noise; None if the first has not."""
    rows, shifts, sds, last = [], [], [], None
    for transition in readings.transitions(first, count):
        if (
            not isinstance(transition, LinearTransition | NonlinearTransition)
            or type(transition.noise) is not GaussianNoise
        ):
            break
        if transition.noise.singular:
            break
        mean, sd = transition.noise.first_axis
        if isinstance(transition, LinearTransition):
            slope, offset = transition.first_axis
            rows.append(rows[-1] if slope == last else slope * points)
            last, mean = slope, mean + offset
        else:
            rows.append(transition.move_where_defined(points))
            last = None
        shifts.append(mean)
        sds.append(sd)
        if readings.steady and last is not None:
            return Motion(rows[0].T.copy(), np.full(count, mean), np.full(count, sd))
    if not rows:
        return None
    return Motion(
        np.array(rows[:1] if all(row is rows[0] for row in rows) else rows)[:, :, 0], np.array(shifts), np.array(sds)
    )


def likelihoods(
    function: RowFunction | None, readings: Readings, first: int, count: int, points: Array
) -> tuple[Array, Array]:
    """A row of log-likelihoods for each step, and the size of its measurement, which is 0 for a missing one."""
    values, seen = readings.measurements(first, count)
    table, rows = np.zeros((count, len(points))), np.flatnonzero(seen)
    if function is None or not rows.size:
        return table, np.zeros(count)
    many: Callable[..., Any] | None = getattr(function.function, "_over_steps", None)
    if function.checked and many and (found := many(values[rows], points)) is not None:
        table[rows] = found
    else:
        function.fill(table, rows.tolist(), values, points, first)
    return table, seen * float(np.size(values[rows[0]]))


def travel(
    lane: Lane,
    state: State,
    function: RowFunction | None,
    readings: Readings,
    first: int,
    count: int,
    tolerance: float,
    levels: Array,
) -> tuple[Stretch | None, int, float]:
    """Up to `count` steps; why it stopped, and by how much the failed check was missed."""
    goal = lane.goal
    try:
        with np.errstate(all="ignore"):
            if (moving := motion(readings, first, count, lane.points)) is None:
                return None, kernels.UNSETTLED, 0.0
            table, entries = likelihoods(function, readings, first, count := len(moving.sds), lane.points)
    except (
        Exception
    ):  # the general step knows where a function need not be defined, and says what is wrong if it must be
        return None, kernels.UNSETTLED, 0.0
    masses, predicted = np.empty((count + 1, len(lane.points))), np.empty((count, len(lane.points)))
    masses[0] = state.lane[1] if state.lane and state.lane[0] is lane else lane.masses(state.strands)
    memory, summaries = (
        np.array([*state.pressures, state.misfit, state.best]),
        np.zeros((count, QUANTILES + levels.size)),
    )
    pressure, misfit = goal.reach + SPARE_REACH, max(goal.reach, goal.sought) + SPARE_REACH
    checks = (float(tolerance), goal.floor, goal.reach, goal.depth, goal.stride, pressure, misfit, MAX_SOUGHT[0])
    done, why, excess = kernels.run_forward(
        lane.main.parts, lane.twin.parts, masses, predicted, *moving, table, entries, memory, checks, levels, summaries
    )
    if not done:
        return None, why, excess
    moving = Motion(moving.images[:done], moving.shifts[:done], moving.sds[:done])
    return (
        Stretch(first, lane, moving, masses[: done + 1], predicted[:done], summaries[:done], state, memory),
        why,
        excess,
    )


class Cruise:
    """Lays out lanes, mends them when they fail, and pauses for ever longer while they do not pay."""

    def __init__(self, function: RowFunction | None, tolerance: float, levels: Array) -> None:
        self.function, self.tolerance, self.levels = function, tolerance, levels
        self.lane: Lane | None = None
        self.block, self.block_size, self.pause, self.waiting = 16, BLOCK_SIZE, 1, 0
        self.failure: tuple[int, float] = (kernels.ARRIVED, 0.0)

    def take(self, state: State, readings: Readings, first: int, most: int, goal: Goal) -> Stretch | None:
        if self.waiting or goal.depth > DEEPEST:
            self.waiting = max(self.waiting - 1, 0)
            return None
        for _ in range(5):
            if self.failure[0] == kernels.UNSETTLED:
                break
            if (
                self.lane is None
                or self.lane.goal != goal
                or self.failure[0] != kernels.ARRIVED
                or not self._holds(state)
            ):
                self.lane = self._lay_out(state, readings, first, goal)
            if self.lane is None:
                break
            count = max(min(most, self.block, self.block_size // len(self.lane.points)), 1)
            stretch, *failure = travel(
                self.lane, state, self.function, readings, first, count, self.tolerance, self.levels
            )
            self.failure = (int(failure[0]), failure[1])
            # A user's function is called for the whole block ahead, so one that fails early is mostly wasted.
            self.block = min(2 * self.block, 4096) if failure[0] == kernels.ARRIVED else max(self.block // 2, 4)
            if stretch:
                self.pause = max(self.pause // 2, 1)
                return stretch
        self.lane = self.lane if self.failure[0] == kernels.UNSETTLED else None
        self.failure, self.waiting, self.pause = (
            (kernels.ARRIVED, 0.0),
            self.pause - 1,
            min(2 * self.pause, LONGEST_PAUSE),
        )
        return None

    def _holds(self, state: State) -> bool:
        """Whether the lane resolves a state that the general step made. Its own it has checked."""
        assert self.lane is not None
        if state.lane and state.lane[0] is self.lane:
            return True
        (low, high), nodes = _extent(state.strands[0], self.lane.goal), self.lane.main.nodes
        return bool(
            nodes[0] <= low
            and high <= nodes[-1]
            and self.lane.main.step <= _finest(state.strands[0], self.lane.goal) * 1.2
        )

    def _lay_out(self, state: State, readings: Readings, first: int, goal: Goal) -> Lane | None:
        main, old = state.strands[0], self.lane
        held = main.levels > -goal.depth - 1
        if np.isfinite(main.lattice.limits).any() or held.sum() < 3:
            return None
        try:
            with np.errstate(all="ignore"):
                moving = motion(readings, first, 1, main.lattice.points[held])
        except Exception:
            return None
        if moving is None or not np.isfinite(images := moving.images[0] + moving.shifts[0]).all():
            return None
        sd, levels, nodes = float(moving.sds[0]), main.levels[held], main.lattice.points[held, 0]
        reaches = sd * np.sqrt(2 * (levels + goal.depth + 3))
        low, high = _extent(main, goal)
        low, high = min(low, (images - reaches).min()), max(high, (images + reaches).max())
        slopes = np.abs(np.diff(images) / np.diff(nodes))[levels[1:] > goal.floor - goal.reach - 3]
        sharpness = math.hypot(0.9 * goal.stride / _finest(main, goal), slopes.max(initial=1.0) / sd)
        step, margin = 0.95 * goal.stride / sharpness, 0.15 * (high - low)
        low, high, widest = low - margin, high + margin, 1.3 * sd
        if old is not None:
            why, excess = self.failure
            needed = (high - low) / step
            if why == kernels.TOO_COARSE:
                step = min(step, old.main.step * min(max(0.92 / math.sqrt(excess), 0.25), 0.9))
            elif why == kernels.TOO_SHORT:
                low, high = low - margin, high + margin
            # What was needed before may be needed again, unless the state has moved on for good.
            ends, finest = old.main.nodes[[0, -1]], min(step, old.main.step)
            if (max(high, ends[1]) - min(low, ends[0])) / finest < max(8 * needed, 200):
                growth = 0.05 * (ends[1] - ends[0]) * (why == kernels.TOO_SHORT)
                low, high, step, widest = (
                    min(low, ends[0]) - growth,
                    max(high, ends[1]) + growth,
                    finest,
                    max(widest, old.sd),
                )
        lane = Lane(float(low), float(high), float(step), widest, goal, main.lattice.space)
        return lane if lane.fits and step > 1e-11 * max(abs(low), abs(high)) else None


def _extent(density: LogDensity, goal: Goal) -> tuple[float, float]:
    nodes = density.lattice.axes[0].nodes[density.levels > -goal.depth]
    return float(nodes[0]), float(nodes[-1])


def _finest(density: LogDensity, goal: Goal) -> float:
    """The spacing that the density needs: that of its own nodes, or more if they are finer than its curvature asks."""
    axis, logs = density.lattice.axes[0], np.maximum(density.logs, -1e100)
    held = density.levels[1:-1] > goal.floor
    bends = -2 * np.diff(np.diff(logs) / np.diff(axis.nodes)) / (axis.nodes[2:] - axis.nodes[:-2])
    return 0.9 * goal.stride / math.sqrt(max(bends[held].max(initial=0.0), 1 / density.spread[0, 0]))
