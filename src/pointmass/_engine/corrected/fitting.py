"""From a log-density that can be evaluated anywhere to a Gaussian times a correction: survey, align, count, verify."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from pointmass._engine.attempt import Attempt
from pointmass._engine.corrected import lines
from pointmass._engine.corrected.clouds import Logs, Survey, survey
from pointmass._engine.corrected.directions import aligned_gaussian, drawn
from pointmass._engine.corrected.lines import (
    BELOW_DEPTH,
    BETWEEN_NODES,
    FLAT_WITHIN,
    LEAST_COUNT,
    MOST_EVEN,
    TYPICAL_LINES,
    Bases,
    Choice,
    Lines,
)
from pointmass._engine.errors.moments import UNKNOWN
from pointmass._engine.goal import MAX_NODES, Goal, UnsuitedError, for_dimension
from pointmass._engine.lattices.demands import least_plain_nodes
from pointmass._engine.lattices.frames import along_axes
from pointmass._engine.lattices.search import CANCELLING
from pointmass._engine.moves import EARLIER_CUT
from pointmass._numerics.corrected import Corrected, Gaussian, hermite_axis, nodes_of
from pointmass._numerics.space import Space
from pointmass._runtime.compute import Array
from pointmass._runtime.tally import count_work
from pointmass.grid import along

CorrectedPair = tuple[Corrected, ...]
Target = Callable[[int, Array], Array]
# Lines go through this many of the highest peaks, which hold the mass, and through this many that are spread over the
# lower ones, which later data may raise.
HIGHEST_PEAKS = 3
LOWER_PEAKS = 3
# Two peaks are one if they are within this many sd.
SAME_PEAK = 0.3
# If the survey's points show errors that the lines did not, lines are added through this many, at most this often.
WORST_POINTS = 4
MOST_ROUNDS = 3
# A density on a circle is held on an arc, which must leave this share of the circle nearly empty.
OPEN_SHARE = 0.1
# The counted work of a fit, for each axis and beside that of reading the density.
WORK_AN_AXIS = 1500.0
# Each node takes at least about this much, to be read now and to be blurred at the next step.
WORK_A_NODE = 10.0


def least_nodes(ndim: int) -> int:
    """The least limit of nodes with which every axis can have the lowest rung."""
    return (LEAST_COUNT + 1) ** ndim


def fit_pair(
    target: Target,
    start: Gaussian,
    hints: Array,
    space: Space,
    attempt: Attempt,
    *,
    peaky: bool = False,
    dear: float = math.inf,
) -> CorrectedPair:
    """Puts the log-density `target(member, states)` on nodes, and returns that pair unnormalised.

    `start`, `hints` and `peaky` are as for `survey`. For a target that is costly to evaluate, `dear` is about the most
    nodes at which to do so. If the goal is not paired, only the fine density is returned.

    An error that the nodes leave is reported to `attempt`. If this form cannot hold the density, as at a jump, it
    raises `UnsuitedError`.
    """
    attempt.work.searches += 1
    count_work(WORK_AN_AXIS * start.ndim)
    if space.has_periods:
        target = partial(_on_arc, target, start.mean, space)
    logs = partial(target, 0)
    goal = attempt.goal
    seen = survey(logs, start, hints, peaky)
    peaks = _distinct_peaks(seen, goal)
    gaussian = aligned_gaussian(logs, seen, peaks, goal.depth)
    rows = np.concatenate([drawn(seen.weights, TYPICAL_LINES), peaks])
    tried = None
    for _ in range(MOST_ROUNDS):
        bases = Bases(gaussian.coordinates(seen.points[rows]), seen.overstatements[rows], seen.top)
        choices, served = _chosen(logs, gaussian, bases, attempt, goal.dear_nodes(dear))
        layout = [(choice.fine.nodes[0], choice.fine.nodes[-1], choice.evaluated) for choice in choices]
        if layout == tried:  # the new lines changed no axis
            break
        tried = layout
        fine = _tabulated(target, 0, gaussian, choices, space, goal)
        error, worst = _verified(fine, seen, goal)
        if not (served and worst.size and attempt.affords()):
            break
        rows = np.concatenate([rows, worst])
    if not served or worst.size:
        on_lines = goal.accuracy * max(choice.excess for choice in choices)
        attempt.doubt(min(CANCELLING * max(error, on_lines), UNKNOWN))
    _require_on_arc(fine, start.mean, goal)
    return (fine, _tabulated(target, 1, gaussian, choices, space, goal)) if goal.paired else (fine,)


def _on_arc(target: Target, middle: Array, space: Space, member: int, points: Array) -> Array:
    """Evaluates `target` on the one turn of each circle that is centred on `middle`, and gives −∞ beyond it."""
    beyond = (np.abs(points - middle)[:, space.periodic] > space.periods[space.periodic] / 2).any(axis=1)
    return np.where(beyond, -np.inf, target(member, points))


def _require_on_arc(density: Corrected, middle: Array, goal: Goal) -> None:
    """Raises `UnsuitedError` if the density has mass near the point of a circle that is opposite to `middle`."""
    if (space := density.lattice.space).has_periods:
        reach = np.abs(density.lattice.points[density.levels > goal.floor] - middle).max(axis=0, initial=0.0)
        reach = np.maximum(reach, math.sqrt(-2 * goal.floor) * density.gaussian.sds)
        if (space.periodic & (reach > (1 - OPEN_SHARE) * space.periods / 2)).any():
            raise UnsuitedError("an angle goes nearly all the way round")


def _distinct_peaks(seen: Survey, goal: Goal) -> Array:
    """The survey's rows of separate peaks above the depth: the highest few, and a few spread down to the lowest."""
    rows = seen.peaks[seen.levels[seen.peaks] > -goal.depth]
    if not rows.size:
        return rows
    rows = rows[np.argsort(-seen.levels[rows])]
    spots = seen.gaussian.coordinates(seen.points[rows])
    near = np.linalg.norm(spots[:, None] - spots, axis=2) < SAME_PEAK
    rows = rows[~np.tril(near, -1).any(axis=1)]
    lower = rows[HIGHEST_PEAKS:]
    spread = np.linspace(lower.size - 1, 0, min(LOWER_PEAKS, lower.size)).astype(int)
    return np.concatenate([rows[:HIGHEST_PEAKS], lower[spread[::-1]]])


def _chosen(
    logs: Logs, gaussian: Gaussian, bases: Bases, attempt: Attempt, most_evaluated: float
) -> tuple[list[Choice], bool]:
    """Chooses the nodes of each axis from lines through `bases`, and says whether they meet the goal.

    While they exceed the limit of nodes, the budget or `most_evaluated`, the axis that would err least gives up a rung.
    """
    ndim = gaussian.ndim
    goal = attempt.goal
    widest = np.full(ndim, np.inf) if goal.narrowest is None else along_axes(np.array(goal.narrowest), gaussian.factor)
    every = [Lines(axis, bases, widest[axis], goal) for axis in range(ndim)]
    lines.read(logs, gaussian, every, min(goal.max_nodes // least_nodes(ndim - 1), MOST_EVEN))
    ladders = [list(of_axis.choices) for of_axis in every]
    affordable = max(attempt.work_left / WORK_A_NODE, least_plain_nodes(ndim))
    while (
        math.prod(ladder[-1].fine.nodes.size for ladder in ladders) > min(goal.max_nodes, affordable)
        or math.prod(ladder[-1].evaluated for ladder in ladders) > most_evaluated
    ):
        min((ladder for ladder in ladders if len(ladder) > 1), key=lambda ladder: ladder[-2].excess).pop()
    choices = [ladder[-1] for ladder in ladders]
    served = all(choice.excess <= 1 for choice in choices) and all(of_axis.settled for of_axis in every)
    # With the usual limit of nodes a plain lattice may yet serve, since it crowds its nodes at a jump.
    if not served and goal.max_nodes >= for_dimension(MAX_NODES, ndim) and any(of_axis.unresolved for of_axis in every):
        raise UnsuitedError("the density has a jump or a spike, at which nodes must crowd")
    attempt.out_of_nodes |= not served
    attempt.out_of_work |= (
        not served and affordable < goal.max_nodes and choices != [of_axis.choices[-1] for of_axis in every]
    )
    return choices, served


def _tabulated(
    target: Target, member: int, gaussian: Gaussian, choices: list[Choice], space: Space, goal: Goal
) -> Corrected:
    """Evaluates one member of `target` on the chosen nodes. One slice across a flat axis gives all the others."""
    axes = [choice.coarse if member else choice.fine for choice in choices]
    floor = EARLIER_CUT * member - goal.depth - BELOW_DEPTH
    read = [hermite_axis(1) if choice.is_flat else axis for choice, axis in zip(choices, axes, strict=True)]
    logs = target(member, gaussian.states(nodes_of(read))).reshape([axis.nodes.size for axis in read])
    if not logs.max() > -math.inf:
        raise UnsuitedError("the density is zero at every node")
    for index, axis in enumerate(axes):
        logs = logs - along(axis.nodes * axis.nodes / 2, index, len(axes)) if choices[index].is_flat else logs
    return Corrected(gaussian, axes, logs.ravel(), space, floor, FLAT_WITHIN * goal.accuracy)


def _verified(density: Corrected, seen: Survey, goal: Goal) -> tuple[float, Array]:
    """Compares `density` with the survey's points, and returns the share of the mass that it misplaces there.

    It also returns the rows of the worst points, or no rows if the error is acceptable and no mass is lost.
    """
    rows = np.flatnonzero((levels := seen.levels) > -goal.depth)
    right = levels[rows]
    found = levels[rows] + density.at(seen.points[rows]) - seen.logs[rows]
    errors = seen.weights[rows] * np.abs(np.expm1(np.minimum(found - right, 1.0)))
    lost = np.where(lines.is_lost(right, found, goal), np.exp(right), 0.0)
    error = min(float(errors.sum() + lost.max() / CANCELLING), UNKNOWN / CANCELLING)
    blamed = lost if lost.any() else errors * (errors.sum() > BETWEEN_NODES * goal.accuracy)
    worst = np.argsort(-blamed)[:WORST_POINTS]
    return error, rows[worst[blamed[worst] > 0]]
