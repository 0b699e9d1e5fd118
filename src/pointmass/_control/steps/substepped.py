"""A step in continuous time, by chains of sub-steps whose results are extrapolated to infinitely many."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pointmass._control.accuracy import discrepancy
from pointmass._control.cover import Strands, Target, settle
from pointmass._control.goal import Attempt
from pointmass._control.steps.base import Step, normalised, ratio
from pointmass._control.steps.routes import discrete_step
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.noise import GaussianNoise
from pointmass._numerics.transitions import (
    AnyTransition,
    DiffusionTransition,
    LinearTransition,
    NonlinearTransition,
    VaryingGaussianTransition,
)
from pointmass._runtime.compute import Array
from pointmass._runtime.user_functions import RowFunction

MOST_SUBSTEPS = 1024


class Substepped(Step):
    """The density extrapolates from three chains, and its twin from the two shorter ones, so their error shows."""

    def __init__(self, strands: Strands, transition: DiffusionTransition, attempt: Attempt, substep: float) -> None:
        self.strands, self.transition, self.attempt = strands, transition, attempt
        # Splitting a constant diffusion from the drift errs in even powers of the sub-step, and otherwise in all.
        self.gains = (1, 1 / 3) if callable(transition.diffusion) else (1 / 3, 1 / 15)
        duration, accuracy = transition.end - transition.start, attempt.goal.accuracy
        count = min(max(math.ceil(duration / substep), math.ceil(duration * self._rate()), 1), MOST_SUBSTEPS // 4)
        self.chains, first = [self._chain(count << level) for level in range(3)], count
        while True:
            self.guess = self.chains[-1][1][0].lattice
            error = discrepancy(*(LogDensity(self.guess, self._mix(self._ends(0, self.guess), use)) for use in (0, 1)))
            if error < accuracy / 2 or 8 * count > MOST_SUBSTEPS or attempt.starved:
                break
            count *= 2
            self.chains = [*self.chains[1:], self._chain(4 * count)]
        served = duration / count * (2 if error < accuracy / 30 else 1.001)
        self.substep = served if count > first else max(served, substep)

    def _rate(self) -> float:
        """How fast the drift stretches the density or the diffusion changes across it. No sub-step may outrun that."""
        source, transition = self.strands[0], self.transition
        points, rate = source.lattice.points[source.levels > -6], 0.0
        offsets = np.column_stack([transition.space.nearest(points - source.moments[0]), np.ones(len(points))])
        with np.errstate(all="ignore"):
            if np.isfinite(drifts := transition.drift(points, transition.start)).all():
                rate = np.abs(np.linalg.eigvals(np.linalg.lstsq(offsets, drifts)[0][:-1])).max()
            if callable(transition.diffusion):
                sds = np.sqrt(transition.diffusion(points, transition.start).diagonal(0, 1, 2))
                if np.isfinite(sds).all():
                    rate += 15 * np.square(np.linalg.lstsq(offsets, sds)[0].diagonal()).max()
        return float(rate)

    def _chain(self, count: int) -> tuple[list[Step], Strands]:
        # The sub-steps' errors add up, and the extrapolation enlarges them.
        strands, steps, goal = self.strands, [], self.attempt.goal
        own = Attempt(replace(goal, accuracy=goal.accuracy / count), self.attempt.grid)
        for transition in _substeps(self.transition, count):
            steps.append(discrete_step(strands, transition, own))
            strands = steps[-1].settled()
        self.attempt.absorb(own)
        return steps, strands

    def _ends(self, strand: int, lattice: Lattice) -> list[Array]:
        return [ends[strand].on(lattice) for _, ends in self.chains]

    def _mix(self, logs: list[Array], strand: int) -> Array:
        """Richardson's extrapolation, which is held back in far tails, where the chains are not yet near."""
        coarse, fine = (np.nan_to_num(ratio(logs[level + 1], logs[level]), neginf=0.0) for level in (0, 1))
        first, second = self.gains
        change = first * coarse if strand else first * fine + second * (fine + first * (fine - coarse))
        return logs[2 - strand] + change / np.sqrt(np.hypot(1, np.minimum(np.abs(change) / 2, 1e50) ** 2))

    def logs(self, strand: int, lattice: Lattice) -> Array:
        return self._mix(self._ends(strand, lattice), strand)

    def backward(self, smoothed: Strands) -> Strands:
        starts = []
        for steps, _ in self.chains:
            starts.append(smoothed)
            for step in reversed(steps):
                starts[-1] = step.backward(starts[-1])
        target = Target(lambda strand, lattice: self._mix([start[strand].on(lattice) for start in starts], strand))
        return normalised(settle(target, starts[-1][0].lattice, self.attempt, final=True))

    def draw(self, after: Array, rng: np.random.Generator) -> Array:
        for step in reversed(self.chains[-1][0]):
            after = step.draw(after, rng)
        return after


def _substeps(transition: DiffusionTransition, count: int) -> list[AnyTransition]:
    space, diffusion = transition.space, transition.diffusion
    length = (transition.end - transition.start) / count
    starts = [transition.start + index * length for index in range(count)]
    if callable(diffusion):
        return [
            VaryingGaussianTransition(partial(_moments, transition, diffusion, t, length), space, t == starts[0])
            for t in starts
        ]
    zero = np.zeros(space.ndim)
    half, whole = (GaussianNoise(zero, diffusion * length * share) for share in (0.5, 1.0))
    flow = RowFunction(lambda x, u, start: _flow(transition.drift, x, start, length), "drift")
    flow.checked = True
    steps: list[AnyTransition] = [LinearTransition(np.eye(space.ndim), zero, half)]
    steps += [NonlinearTransition(flow, None, start, half if start == starts[-1] else whole) for start in starts]
    for step in steps:
        step.space = space
    return steps


def _flow(
    drift: Callable[[Array, float], Array], points: Array, start: float, length: float, halvings: int = 5
) -> Array:
    """Runge–Kutta steps: one, or as many as a drift that is steep at some of the points needs to stay stable."""
    first = drift(points, start)
    second = drift(points + length / 2 * first, start + length / 2)
    third = drift(points + length / 2 * second, start + length / 2)
    # The two slopes at the midpoint differ by about the stiffness times what the first two do.
    turns, changes = (np.abs(later - earlier).sum(axis=1) for later, earlier in ((third, second), (second, first)))
    stiff = turns > 0.4 * changes + 1e-3 * np.abs(first).sum(axis=1)
    fourth = drift(points + length * third, start + length)
    result = points + length / 6 * (first + 2 * (second + third) + fourth)
    if halvings and stiff.any():
        halfway = _flow(drift, points[stiff], start, length / 2, halvings - 1)
        result[stiff] = _flow(drift, halfway, start + length / 2, length / 2, halvings - 1)
    return result


def _moments(
    transition: DiffusionTransition,
    diffusion: Callable[[Array, float], Array],
    start: float,
    length: float,
    points: Array,
) -> tuple[Array, Array]:
    """Half a step of drift, the noise as a cross of points, and the other half; right to second order."""
    (count, ndim), half = points.shape, start + length / 2
    middles = np.clip(_flow(transition.drift, points, start, length / 2), *transition.space.bounds.T)
    covs = diffusion(middles, half) * length
    sizes, directions = np.linalg.eigh(np.nan_to_num(covs))
    arms = (directions * np.sqrt(ndim * np.maximum(sizes, 0))[:, None]).swapaxes(1, 2)
    arms = np.concatenate([arms, -arms], axis=1)
    # On average over the step, the state has met half of its noise.
    met = diffusion((middles[:, None] + arms / math.sqrt(2)).reshape(-1, ndim), half).reshape(count, -1, ndim, ndim)
    changes = np.nan_to_num(met.mean(axis=1) * length - covs)
    ends = _flow(transition.drift, (middles[:, None] + arms).reshape(-1, ndim), half, length / 2).reshape(arms.shape)
    ends = np.where(np.isfinite(ends).all(axis=(1, 2), keepdims=True), ends, (2 * middles - points)[:, None] + arms)
    offsets = ends - ends.mean(axis=1, keepdims=True)
    spreads = offsets.swapaxes(1, 2) @ offsets / (2 * ndim)
    valid = np.linalg.eigvalsh(np.nan_to_num(spreads + changes))[:, :1, None] > 0
    return ends.mean(axis=1), spreads + valid * changes + 0 * covs
