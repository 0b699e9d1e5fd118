"""The transitions into the rows of a chain, for one regime. Each distinct one is built once."""

from typing import NamedTuple

import numpy as np

from pointmass._engine.goal import UnsuitedError
from pointmass._engine.moves import BELOW_CUT, Move, Moves
from pointmass._engine.operators.base import Operator
from pointmass._engine.operators.building import band_of
from pointmass._engine.operators.kernels import AdditiveKernel, Kernel, Sources
from pointmass._engine.operators.runs import Band
from pointmass._inputs.chains import Chained
from pointmass._inputs.steps import Step
from pointmass._numerics.lattice import Lattice
from pointmass._runtime.arrays import as_covariance, as_input
from pointmass._runtime.compute import Array
from pointmass.dynamics import Dynamics, _ContinuousDynamics

# On a line, transitions that serve fewer rows than this each are built all at once, and not stored. Making a move
# takes as long as building about ten bands that way.
ROWS_A_MOVE = 4
FEW_MOVES = 8


class Course(NamedTuple):
    moves: list[Move]
    """For each row. A row that begins a series has any."""
    operators: list[list[Operator] | Band]
    """For each member of the pair, the distinct ones."""
    numbers: Array
    """(T,): which of them leads into each row, or `BEGINS`."""


def course_of(moves: Moves, steps: Chained, *, for_paths: bool) -> Course:
    """It raises `UnsuitedError` if the lattice cannot take some step. Paths need a whole `Move` for every row."""
    dynamics = steps.moving(0).dynamics
    if dynamics is None:
        raise UnsuitedError("no series has a second step")
    reads_input = dynamics._reads[0] or not steps.same_dynamics
    by_input = reads_input and steps.has_inputs and not moves.motion.travels
    rows, numbers = steps.chain.alike(by_input, dynamics._reads[1] or not steps.same_dynamics, steps.unit)
    seldom_used = rows.size > max(FEW_MOVES, numbers.size / ROWS_A_MOVE)
    if seldom_used and not for_paths and _suits_one_band(moves, steps, dynamics):
        move, bands = _in_one_band(moves, steps, rows)
        if bands is not None:
            return Course([move] * numbers.size, list(bands), numbers)
    uses = np.bincount(numbers[numbers >= 0])
    distinct = []
    for row, count in zip(rows.tolist(), uses.tolist(), strict=True):
        move_of_row = moves.of_shared(steps, row, certain=count > 1)
        if move_of_row is None:
            raise UnsuitedError("a step has a kind of transition that the lattice was not laid out for")
        distinct.append(move_of_row)
    by_row = distinct * numbers.size if len(distinct) == 1 else [distinct[number] for number in numbers.tolist()]
    return Course(by_row, [[move.operators[member] for move in distinct] for member in range(len(moves.cuts))], numbers)


def _suits_one_band(moves: Moves, steps: Chained, dynamics: Dynamics) -> bool:
    """Whether all steps have one of our own dynamics on a line, and need no sub-steps."""
    is_ours = type(dynamics) in (Dynamics, _ContinuousDynamics)
    return is_ours and steps.same_dynamics and steps.space.ndim == 1 and moves.motion.substep is None


def _in_one_band(moves: Moves, steps: Chained, rows: Array) -> tuple[Move, list[Band] | None]:
    """A move that stands for those into all `rows`, and each member's band with the sources of one after the other.

    There are no bands unless the noise is Gaussian.
    """
    first = steps[int(rows[0])]
    kernel = _kernel(moves, first)
    move = Move([], kernel)
    if not kernel.gaussian:
        return move, None
    points = np.concatenate([lattice.points for lattice in moves.lattices])
    centres, variances = _located(moves, steps, rows, kernel, points)
    bands = []
    ends = np.cumsum([lattice.size for lattice in moves.lattices])
    for lattice, end, cut in zip(moves.lattices, ends, moves.cuts, strict=True):
        nodes = slice(end - lattice.size, end)
        images = centres[:, nodes].reshape(-1, 1)
        sources = Sources(images, images, variances[:, nodes].reshape(-1, 1, 1), np.isfinite(images[:, 0]))
        factors = kernel.factors(sources, lattice)
        assert factors is not None
        bounds = lattice.space.bounds[0] if lattice.space.has_bounds else None
        bands.append(band_of(factors[0], lattice.axes[0], BELOW_CUT - cut, bounds, None))
    fine = moves.lattices[0]
    move.sources = _most_demanding(fine, centres[:, : fine.size], variances[:, : fine.size])
    move.unsound = np.flatnonzero(~move.sources.defined | moves.unresolved(kernel, move.sources))
    return move, bands


def _kernel(moves: Moves, step: Step) -> Kernel:
    transition = moves.motion.transition(step, moves.lattices[0].space)
    if transition is None:
        raise UnsuitedError("a step takes no time")
    return moves.kernel(transition)


def _located(moves: Moves, steps: Chained, rows: Array, kernel: Kernel, points: Array) -> tuple[Array, Array]:
    """The means and variances (rows, n) of the Gaussians that lead from `points` (n, 1) into each of the `rows`."""
    dynamics = steps[int(rows[0])].dynamics
    space = steps.space
    assert dynamics is not None
    if steps.unit is not None and not space.has_periods and (moves.motion.travels or not steps.has_inputs):
        return _relaxed(dynamics, steps.chain.durations(steps.unit)[rows], points)
    if steps.unit is None and isinstance(kernel, AdditiveKernel):
        chain = steps.chain
        inputs = [chain.series[chain.owners[row]].input_into(chain.steps[row]) for row in rows.tolist()]
        leaving = (steps.timeline.first + chain.steps[rows] - 1).tolist()
        images = dynamics._moves(space, [None if u is None else as_input(u) for u in inputs], points, leaving)
        return images[..., 0] + kernel.centre, np.full(images.shape[:2], kernel.cov.item())
    located = [_kernel(moves, steps[row]).locate_anywhere(points) for row in rows.tolist()]
    variances = [np.broadcast_to(sources.covs[:, 0, 0], len(points)) for sources in located]
    return np.array([sources.centres[:, 0] for sources in located]), np.array(variances)


def _relaxed(dynamics: Dynamics, durations: Array, points: Array) -> tuple[Array, Array]:
    """`_located` for a linear diffusion without an input, in closed form for all `durations` at once."""
    from scipy.special import exprel

    if not durations.all():
        raise UnsuitedError("a step takes no time")
    rate = dynamics._matrix(1).item()
    variances = as_covariance("diffusion", dynamics.noise, 1).item() * durations * exprel(2 * rate * durations)
    centres = np.outer(np.exp(rate * durations), points)
    return centres, np.broadcast_to(variances[:, None], centres.shape)


def _most_demanding(lattice: Lattice, centres: Array, variances: Array) -> Sources:
    """Sources that are as hard to resolve at each node as those of the hardest row: as steep, and as narrow.

    They are not defined wherever some row's are not.
    """
    rises = np.abs(lattice.space.nearest(np.diff(centres)[..., None])[..., 0])
    steepest = np.nan_to_num(rises).max(axis=0)
    images = np.append(0.0, steepest.cumsum())[:, None]
    defined = np.isfinite(centres + variances).all(axis=0)
    return Sources(lattice.points, images, variances.min(axis=0)[:, None, None], defined)
