"""The operators of each step on a kept lattice. One that serves again is stored."""

from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pointmass._engine.goal import NEEDED_DEPTH, Attempt
from pointmass._engine.operators.base import PLAIN_DEPTH, Identity, Operator
from pointmass._engine.operators.building import build
from pointmass._engine.operators.kernels import AdditiveKernel, Factor, Kernel, Sources
from pointmass._engine.operators.powers import Powers
from pointmass._engine.operators.unstored import unstored
from pointmass._engine.predictions.resolving import kernel_for, log_kept_by_quadrature, strides, widths_along
from pointmass._inputs.steps import Step, Steps
from pointmass._numerics.diffusions import short_step
from pointmass._numerics.fingerprints import fingerprint
from pointmass._numerics.lattice import THINNING, Lattice
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.space import Space
from pointmass._numerics.transitions import AnyTransition, LinearTransition
from pointmass._runtime.clock import duration_of
from pointmass._runtime.compute import Array
from pointmass._runtime.lazy import lazy

# This many transitions are remembered: a year of months, and some to spare.
MOST_STORED = 16
# The coarse density is cut this much earlier than the fine one, so that the error of cutting shows in their difference.
EARLIER_CUT = 2.0
# A Gaussian kernel is held this far below the cut, so that its own end does not show above it.
BELOW_CUT = 3.0
# At this many strides a cell, the coarse density begins to fail.
WIDEST_CELL = 1.2


class Motion(NamedTuple):
    """How a kept lattice takes its transitions."""

    travels: bool
    """Its origin moves with a linear f. The state's offset from it then moves alike whatever the input is."""
    substep: float | None = None
    """In continuous time, the length of the step whose powers make up each interval."""

    def transition(self, step: Step, space: Space, member: int = 0) -> AnyTransition | None:
        """As the lattice sees it. None if it cannot take this step at all."""
        if self.substep is not None:
            if step.span is None:
                return None
            # The coarse lattice takes longer steps too, so that their error shows.
            return short_step(step.diffusion(space), self.substep * THINNING ** (2 * member))
        found = step.transition(space)
        if not self.travels:
            return found if step.span is None or isinstance(found, LinearTransition) else None
        if not isinstance(found, LinearTransition):
            return None
        relative = LinearTransition(found.matrix, np.zeros(space.ndim), found.noise)
        relative.space = space
        return relative


class Move:
    """One transition on the fine lattice and the coarse one."""

    def __init__(self, operators: list[Operator], kernel: Kernel | None = None, sources: Sources | None = None) -> None:
        self.operators, self.kernel, self.sources = operators, kernel, sources
        self.powers: list[Powers] = []
        self.log_kept: Array | None = None
        self.unsound = np.zeros(0, int)
        """The fine nodes from which the transition is not defined, or not resolved."""
        self.lattice: Lattice

    @lazy
    def factors(self) -> list[Factor] | None:
        assert self.kernel is not None and self.sources is not None
        return self.kernel.factors(self.sources, self.lattice)


class Moves:
    """`density` is any that the lattices hold, for a kernel that has to be mapped out."""

    def __init__(
        self, lattices: list[Lattice], motion: Motion, light: bool, density: LogDensity, attempt: Attempt
    ) -> None:
        self.lattices, self.motion, self.density, self.attempt = lattices, motion, density, attempt
        # Under a heavy tail, even the least of masses may lie far enough out to show in the variance.
        depth = attempt.goal.depth + 1 if light else PLAIN_DEPTH
        self.cuts = [EARLIER_CUT * member - depth for member in range(len(lattices))]
        self.light = light
        self.points = np.concatenate([lattice.points for lattice in lattices])
        self.stored: dict[Hashable, Move] = {}
        self.seen: dict[Hashable, None] = {}

    def of(self, steps: Steps, first: int, count: int) -> list[Move]:
        """For as many of these steps as the lattice can take."""
        step = steps[first]
        steady = steps.same_dynamics and step.span is None
        may_change = steps.functions_may_change
        if steady and not may_change and self._key(step, steps.has_inputs)[1:] == (None, None, None):
            move = self._move(step, certain=True, steady=True)
            return [move] * count if move else []
        moves = []
        for k in range(first, first + count):
            if (move := self._move(steps[k], certain=False, steady=steady, may_change=may_change)) is None:
                break
            moves.append(move)
        return moves

    def _key(self, step: Step, has_input: bool) -> tuple[Any, ...]:
        """All that the transition may depend on."""
        assert step.dynamics is not None
        reads_input, reads_step = step.dynamics._reads
        u = _hashable(step.u) if has_input and reads_input and not self.motion.travels else None
        when = (step.k if step.span is None else step.span[0]) if reads_step else None
        return step.dynamics, u, when, duration_of(step.span) if step.span and self.motion.substep is None else None

    def _move(self, step: Step, certain: bool, steady: bool, may_change: bool = False) -> Move | None:
        """A move is stored if it is `certain` to serve again, or when it is needed for the second time.

        A `steady` one has the dynamics that the lattice was laid out for, in discrete time. If the functions
        `may_change`, a stored move serves only while they give the same values at the nodes.
        """
        if step.span and step.span[0] == step.span[1]:
            return Move([Identity()] * len(self.lattices))
        key = self._key(step, step.u is not None)
        if may_change and step.dynamics is not None and step.dynamics._functions:
            key = (*key, fingerprint(step.transition(self.lattices[0].space), self.points).tobytes())
        move = self.stored.get(key) or self._make(step, key, certain, steady)
        if move is None or self.motion.substep is None:
            return move
        assert step.span is not None
        interval = Move([powers.over(duration_of(step.span)) for powers in move.powers])
        interval.unsound = move.unsound
        return interval

    def _make(self, step: Step, key: Hashable, certain: bool, steady: bool) -> Move | None:
        if (located := self._located(step)) is None:
            return None
        if located[0][0].holds_still:
            return Move([Identity()] * len(self.lattices))
        # A function may read the step or the input, and yet give the same as before.
        content = _content(*located[0]) or key
        if content in self.stored:
            return self.stored[content]
        store = certain or self.motion.substep is not None or content in self.seen
        _remember(self.seen, content, None)
        move = self._built(located, store, step.u is None)
        # The layout has seen to a linear f, and checking one that changes at every step would cost more than the step.
        unchecked = steady and (not store or self.motion.travels)
        move.unsound = (~located[0][1].defined | (not unchecked and self._unresolved(*located[0]))).nonzero()[0]
        if store:
            _remember(self.stored, content, move)
            _remember(self.stored, key, move)
        return move

    def _located(self, step: Step) -> list[tuple[Kernel, Sources]] | None:
        """For each lattice. Where they share a kernel, f is called once for both."""
        shared, located = self.motion.substep is None, []
        for member, points in enumerate([self.points] if shared else [lattice.points for lattice in self.lattices]):
            if (transition := self.motion.transition(step, self.lattices[0].space, member)) is None:
                return None
            kernel = kernel_for(transition, self.density, self.attempt)
            located.append((kernel, kernel.locate(points, partial(np.zeros, len(points), bool))))
        if not shared:
            return located
        (kernel, sources), size = located[0], self.lattices[0].size
        return [(kernel, sources.take(rows)) for rows in (slice(size), slice(size, None))[: len(self.lattices)]]

    def _built(self, located: list[tuple[Kernel, Sources]], store: bool, lasting: bool) -> Move:
        move, self.attempt.work.operators = Move([], *located[0]), self.attempt.work.operators + len(located)
        move.lattice = self.lattices[0]
        for member, ((kernel, sources), lattice) in enumerate(zip(located, self.lattices, strict=True)):
            kept, depth = self._log_kept(kernel, sources), BELOW_CUT - self.cuts[member]
            move.log_kept = kept if member == 0 else move.log_kept
            if not store:
                move.operators.append(unstored(kernel, sources, lattice, depth, kept))
                continue
            move.operators.append(build(kernel, sources, lattice.shape, lattice, depth, log_kept=kept))
            if self.motion.substep is not None:
                length = self.motion.substep * THINNING ** (2 * member)
                move.powers.append(Powers(move.operators[-1], length, squared=lasting))
        return move

    def _log_kept(self, kernel: Kernel, sources: Sources) -> Array | None:
        if not kernel.space.has_bounds:
            return None
        kept, own = np.full(len(sources.points), -np.inf), sources.take(sources.defined)
        found = kernel.log_kept(own)
        if found is None:
            levels = np.full(len(own.points), -NEEDED_DEPTH / 2)
            found = log_kept_by_quadrature(kernel, own, levels, self.attempt.aiming_at(self.attempt.goal))
        kept[sources.defined] = found
        return kept

    def _unresolved(self, kernel: Kernel, sources: Sources) -> Array | bool:
        """Only a Gaussian must be resolved everywhere. Any other noise is averaged over the cells that are too wide."""
        if not kernel.gaussian:
            return False
        lattice = self.lattices[0]
        across = strides(sources, lattice, lattice.cell_edges(sources.centres), 1.0)
        within = lattice.cells / widths_along(sources.covs, lattice.matrix)
        return np.maximum(across, within).max(axis=1) > WIDEST_CELL * self.attempt.goal.stride


def _content(kernel: Kernel, sources: Sources) -> Hashable | None:
    """What fixes the operator, for a kernel that its centres and covariances fix."""
    if not (kernel.gaussian or isinstance(kernel, AdditiveKernel)):
        return None
    return (
        sources.centres.tobytes(),
        sources.covs.tobytes(),
        None if kernel.gaussian else getattr(kernel, "noise", None),
    )


def _hashable(u: Any) -> Hashable:
    """An input that is not plain numbers is taken to differ from all others."""
    numbers = isinstance(u, float | int | np.ndarray | np.generic | list | tuple)
    try:
        array = np.asarray(u) if numbers else None
    except ValueError:
        return object()
    return (
        (array.dtype.str, array.shape, array.tobytes())
        if array is not None and array.dtype.kind in "fiub"
        else object()
    )


def _remember(table: dict[Hashable, Any], key: Hashable, value: Any) -> None:
    table[key] = value
    while len(table) > 2 * MOST_STORED:  # each move has two keys
        del table[next(iter(table))]
