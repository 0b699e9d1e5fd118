"""The operators of each step on a kept lattice, for one regime. Those that serve again are stored."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from pointmass._engine.attempt import Attempt
from pointmass._engine.goal import NEEDED_DEPTH
from pointmass._engine.motions import Motion
from pointmass._engine.operators.base import PLAIN_DEPTH, Identity, Operator
from pointmass._engine.operators.building import build
from pointmass._engine.operators.kernels import AdditiveKernel, Factor, Kernel, Sources
from pointmass._engine.operators.powers import Powers
from pointmass._engine.operators.unstored import unstored
from pointmass._engine.predictions.resolving import kernel_for, log_kept_by_quadrature, strides, widths_along
from pointmass._inputs.steps import Step, Steps
from pointmass._numerics.fingerprints import fingerprint
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.transitions import AnyTransition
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


class Move:
    """One transition, on the fine lattice and on the coarse one.

    Attributes
    ----------
    operators : list of Operator
        For each member of the pair.
    kernel, sources : Kernel and Sources, or None
        The transition from the fine nodes. None if there is no closed form, as for a whole interval of sub-steps.
    powers : list of Powers
        If the transition is one sub-step of continuous time, the powers of each operator.
    log_kept : ndarray (n,) or None
        The log of what the bounds leave of each fine source.
    unsound : ndarray of int
        The fine nodes from which the transition is not defined, or not resolved.
    """

    lattice: Lattice

    def __init__(self, operators: list[Operator], kernel: Kernel | None = None, sources: Sources | None = None) -> None:
        self.operators = operators
        self.kernel = kernel
        self.sources = sources
        self.powers: list[Powers] = []
        self.log_kept: Array | None = None
        self.unsound = np.zeros(0, int)

    @lazy
    def factors(self) -> list[Factor] | None:
        """The kernel along each axis of the fine lattice, from which paths are drawn most quickly."""
        assert self.kernel is not None and self.sources is not None
        return self.kernel.factors(self.sources, self.lattice)


class Key(NamedTuple):
    """All that a step's transition may depend on. A field is None if it plays no part."""

    dynamics: Any
    u: Hashable
    when: float | None
    duration: float | None
    values: bytes | None
    """What the user's functions give at the nodes, if they may change between calls."""

    @property
    def is_constant(self) -> bool:
        """Whether every step with these dynamics has the same transition."""
        return self[1:] == (None, None, None, None)


class Moves:
    """Makes the moves on `lattices`, which are the fine one and perhaps the coarse one.

    `light` says whether the kernel's tails fall at least exponentially. `density` is any that the lattices hold, and
    tells a kernel that has to be mapped out where to look.
    """

    def __init__(
        self, lattices: list[Lattice], motion: Motion, light: bool, density: LogDensity, attempt: Attempt
    ) -> None:
        self.lattices = lattices
        self.motion = motion
        self.light = light
        self.density = density
        self._attempt = attempt
        # Under a heavy tail, even the least of masses may lie far enough out to show in the variance.
        depth = attempt.goal.depth + 1 if light else PLAIN_DEPTH
        self.cuts = [EARLIER_CUT * member - depth for member in range(len(lattices))]
        """For each member, the level below which its masses are dropped."""
        self.most_stored = MOST_STORED
        self.checks_resolution = True
        """Whether each move finds the nodes that are too far apart for it. Only a trial reads those."""
        self._points = np.concatenate([lattice.points for lattice in lattices])
        self._stored: dict[Hashable, Move] = {}
        self._seen: dict[Hashable, None] = {}

    def of(self, steps: Steps, first: int, count: int) -> list[Move]:
        """The move into each of `count` steps from `first` on, up to the first that the lattice cannot take."""
        moves: list[Move] = []
        for k in range(first, first + count):
            step = steps[k]
            as_planned = steps.same_dynamics and step.span is None
            key = self._key(step, steps)
            for_all_steps = as_planned and key.is_constant
            move = self._move(step, key, certain=for_all_steps, as_planned=as_planned)
            if move is None:
                break
            if for_all_steps:
                return [move] * count
            moves.append(move)
        return moves

    def of_shared(self, steps: Steps, k: int, *, certain: bool) -> Move | None:
        """The move into a step of a chain, which is `certain` to serve again if several of its rows have it."""
        step = steps[k]
        return self._move(step, self._key(step, steps), certain=certain, as_planned=False)

    def _key(self, step: Step, steps: Steps) -> Key:
        assert step.dynamics is not None
        reads_input, reads_step = step.dynamics._reads
        u = when = duration = values = None
        if reads_input and steps.has_inputs and not self.motion.travels:
            u = _hashable(step.u)
        if reads_step:
            when = step.k if step.span is None else step.span[0]
        if step.span and self.motion.substep is None:
            duration = duration_of(step.span)
        if steps.functions_may_change and step.dynamics._functions and not _takes_no_time(step):
            values = fingerprint(step.transition(self.lattices[0].space), self._points).tobytes()
        return Key(step.dynamics, u, when, duration, values)

    def _move(self, step: Step, key: Key, certain: bool, as_planned: bool) -> Move | None:
        """The stored move for `key`, or a new one. In continuous time, the power of it that makes up the interval."""
        if _takes_no_time(step):
            return Move([Identity()] * len(self.lattices))
        move = self._stored.get(key) or self._make(step, key, certain, as_planned)
        if move is None or self.motion.substep is None:
            return move
        assert step.span is not None
        interval = Move([powers.over(duration_of(step.span), comes_again=certain) for powers in move.powers])
        interval.unsound = move.unsound
        return interval

    def _make(self, step: Step, key: Key, certain: bool, as_planned: bool) -> Move | None:
        """A new move. It is stored if it is `certain` to serve again, or if it is needed for the second time.

        `as_planned` says that the step has the dynamics that the lattice was laid out for, in discrete time.
        """
        located = self._located(step)
        if located is None:
            return None
        kernel, sources = located[0]
        if kernel.holds_still:
            return Move([Identity()] * len(self.lattices))
        # A function may read the step or the input, and yet give the same as before.
        content = _content(kernel, sources) or key
        if content in self._stored:
            return self._stored[content]
        store = certain or self.motion.substep is not None or content in self._seen
        self._remember(self._seen, content, None)
        move = self._built(located, store, lasting=step.u is None)
        unsound = ~sources.defined
        # The layout has seen to a linear f, and checking one that changes at every step would cost more than the step.
        if self.checks_resolution and not (as_planned and (self.motion.travels or not store)):
            unsound |= self.unresolved(kernel, sources)
        move.unsound = unsound.nonzero()[0]
        if store:
            self._remember(self._stored, content, move)
            self._remember(self._stored, key, move)
        return move

    def _remember(self, table: dict[Hashable, Any], key: Hashable, value: Any) -> None:
        """Adds an entry, and forgets the oldest if there are too many."""
        table[key] = value
        while len(table) > 2 * self.most_stored:  # each move has two keys
            del table[next(iter(table))]

    def _located(self, step: Step) -> list[tuple[Kernel, Sources]] | None:
        """For each lattice, the kernel and where it sends the nodes. None if the lattice cannot take the step."""
        # Unless their sub-steps differ, the lattices share a kernel, and f is called once for both.
        shared = self.motion.substep is None
        located = []
        for member, points in enumerate([self._points] if shared else [lattice.points for lattice in self.lattices]):
            transition = self.motion.transition(step, self.lattices[0].space, member)
            if transition is None:
                return None
            kernel = self.kernel(transition)
            located.append((kernel, kernel.locate_anywhere(points)))
        if not shared:
            return located
        kernel, sources = located[0]
        size = self.lattices[0].size
        return [(kernel, sources.take(rows)) for rows in (slice(size), slice(size, None))[: len(self.lattices)]]

    def kernel(self, transition: AnyTransition) -> Kernel:
        return kernel_for(transition, self.density, self._attempt)

    def _built(self, located: list[tuple[Kernel, Sources]], store: bool, lasting: bool) -> Move:
        """With whole matrices if they are to be stored. A `lasting` sub-step is worth squaring."""
        self._attempt.work.operators += len(located)
        move = Move([], *located[0])
        move.lattice = self.lattices[0]
        for member, ((kernel, sources), lattice) in enumerate(zip(located, self.lattices, strict=True)):
            log_kept = self._log_kept(kernel, sources)
            depth = BELOW_CUT - self.cuts[member]
            if member == 0:
                move.log_kept = log_kept
            if not store:
                move.operators.append(unstored(kernel, sources, lattice, depth, log_kept))
                continue
            move.operators.append(build(kernel, sources, lattice.shape, lattice, depth, log_kept=log_kept))
            if self.motion.substep is not None:
                move.powers.append(Powers(move.operators[-1], self.motion.substep_of(member), squared=lasting))
        return move

    def _log_kept(self, kernel: Kernel, sources: Sources) -> Array | None:
        """(n,): the log of what the bounds leave of each source, or None if there are no bounds."""
        if not kernel.space.has_bounds:
            return None
        defined = sources.take(sources.defined)
        found = kernel.log_kept(defined)
        if found is None:
            levels = np.full(len(defined.points), -NEEDED_DEPTH / 2)
            found = log_kept_by_quadrature(kernel, defined, levels, self._attempt.aiming_at(self._attempt.goal))
        log_kept = np.full(len(sources.points), -np.inf)
        log_kept[sources.defined] = found
        return log_kept

    def unresolved(self, kernel: Kernel, sources: Sources) -> Array | bool:
        """(n,): where the fine cells are too wide for a Gaussian. Any other noise is averaged over such cells."""
        if not kernel.gaussian:
            return False
        lattice = self.lattices[0]
        as_sources = strides(sources, lattice, lattice.cell_edges(sources.centres), 1.0)
        as_targets = lattice.cells / widths_along(sources.covs, lattice.matrix)
        return np.maximum(as_sources, as_targets).max(axis=1) > WIDEST_CELL * self._attempt.goal.stride


def _takes_no_time(step: Step) -> bool:
    return step.span is not None and step.span[0] == step.span[1]


def _content(kernel: Kernel, sources: Sources) -> Hashable | None:
    """What fixes the operator, for a kernel that its centres, covariances and noise fix; otherwise None."""
    if kernel.gaussian:
        return sources.centres.tobytes(), sources.covs.tobytes()
    if isinstance(kernel, AdditiveKernel):
        return sources.centres.tobytes(), sources.covs.tobytes(), kernel.noise
    return None


def _hashable(u: Any) -> Hashable:
    """What tells inputs apart. One that is not plain numbers is taken to differ from all others."""
    if u is None:
        return ()  # other steps have inputs, so this must not read as "plays no part"
    if not isinstance(u, float | int | np.ndarray | np.generic | list | tuple):
        return object()
    try:
        array = np.asarray(u)
    except ValueError:  # a ragged list
        return object()
    return (array.dtype.str, array.shape, array.tobytes()) if array.dtype.kind in "fiub" else object()
