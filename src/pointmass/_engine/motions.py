"""How a kept lattice takes its transitions: whether it travels with the state, and by which sub-step time passes."""

import math
from typing import NamedTuple

import numpy as np

from pointmass._engine.goal import Goal, UnsuitedError
from pointmass._engine.lattices.needs import CORE_LEVEL
from pointmass._inputs.steps import Step, Steps
from pointmass._numerics.diffusions import diffusion_at, rate_of_change, short_step
from pointmass._numerics.lattice import THINNING
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.space import Space
from pointmass._numerics.transitions import AnyTransition, LinearTransition
from pointmass._runtime.compute import TINY, Array

# A sub-step is this many times the root of the accuracy, in units of the time in which the density changes. Measured
# on the processes with known transitions: the coarse density then errs by about a third of the accuracy.
SUBSTEP = 2.5
# Where a drift meets a wall, a mirrored sub-step errs as its length and not as its square. So below this accuracy, at
# which the two errors are alike, the length is in proportion to the accuracy.
MIRRORED_ACCURACY = 5e-4
# An earlier lattice's sub-step stays while it is within these factors of the ideal one, so that its needs carry over.
SUBSTEP_STAYS = (0.25, 2.0)


class Motion(NamedTuple):
    travels: bool
    """Whether the origin moves with a linear f. The state's offset from it then moves alike whatever the input is."""
    substep: float | None = None
    """In continuous time, the length of the step whose powers make up each interval."""

    def substep_of(self, member: int) -> float:
        """The coarse density takes longer sub-steps too, so that their error shows."""
        assert self.substep is not None
        return self.substep * THINNING ** (2 * member)

    def transition(self, step: Step, space: Space, member: int = 0) -> AnyTransition | None:
        """The transition of `step` as the lattice sees it, or None if the lattice cannot take this step at all."""
        if self.substep is not None:
            return None if step.span is None else short_step(step.diffusion(space), self.substep_of(member))
        found = step.transition(space)
        if not self.travels:
            return found if step.span is None or isinstance(found, LinearTransition) else None
        if not isinstance(found, LinearTransition):
            return None
        relative = LinearTransition(found.matrix, np.zeros(space.ndim), found.noise)
        relative.space = space
        return relative


def motion_for(
    steps: Steps, k: int, density: LogDensity, goal: Goal, earlier: Motion | None, may_travel: bool
) -> tuple[Motion, Array]:
    """The motion of a lattice that is laid out for step `k` from `density`, and its first origin (d,)."""
    step = steps[k]
    space = steps.space
    still = np.zeros(space.ndim)
    assert step.dynamics is not None
    if step.span is not None and (step.dynamics._needs_substeps or not steps.few_intervals):
        _, reads_time = step.dynamics._reads
        if reads_time:
            raise UnsuitedError("each sub-step would need an operator of its own")
        ideal = _ideal_substep(step, space, density, goal)
        shortest, longest = SUBSTEP_STAYS
        if earlier and earlier.substep and shortest * ideal < earlier.substep < longest * ideal:
            return Motion(False, earlier.substep), still
        return Motion(False, ideal), still

    transition = step.transition(space)
    if not (may_travel and isinstance(transition, LinearTransition)) or space.has_bounds:
        return Motion(False), still
    # Without an input, a stable f keeps the state about zero, where the likelihood's table holds still. So does a ring.
    if not transition.offset.any() and (space.periodic.all() or np.abs(np.linalg.eigvals(transition.matrix)).max() < 1):
        return Motion(True), still
    return Motion(True), density.moments[0]


def _ideal_substep(step: Step, space: Space, density: LogDensity, goal: Goal) -> float:
    """From the quickest of the rates at which the density spreads, shifts and is stretched."""
    transition = step.diffusion(space)
    bulk = density.levels > density.levels.max() + CORE_LEVEL
    points = density.lattice.points[bulk]
    masses = density.masses[bulk]
    mean, cov = density.moments
    with np.errstate(all="ignore"):
        spreading = masses @ diffusion_at(transition, points, transition.start).diagonal(0, 1, 2) / cov.diagonal()
        shifting = np.sqrt(masses @ np.square(transition.drift(points, transition.start)) / cov.diagonal())
    stretching = rate_of_change(transition, points, mean)
    length = SUBSTEP * math.sqrt(goal.accuracy) / (max(spreading.max(), shifting.max(), stretching) + TINY)
    if space.has_bounds:
        length *= math.sqrt(min(goal.accuracy / MIRRORED_ACCURACY, 1.0))
    if not 0 < length < 1 / TINY / 2:
        raise UnsuitedError("the density does not change, or its rate of change is not defined")
    return length
