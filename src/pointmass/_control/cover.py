"""Finding a lattice that holds a density which can be evaluated anywhere."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pointmass._control.goal import Attempt, Goal
from pointmass._control.layout import (
    Cloud,
    Demand,
    cloud_demands,
    frame,
    lattice_over,
    lay_axes,
    overlapping,
    short_of,
    skew,
)
from pointmass._control.survey import NO_LIKELIHOOD, Survey, survey
from pointmass._numerics.axes import Axis
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity
from pointmass._runtime.compute import Array

# The filter carries a density and, to estimate its error, a twin on coarser and shallower lattices.
Strands = tuple[LogDensity, ...]

ROUNDS, THINNING_ROUNDS = 40, 3
# A lattice that serves is laid out again only if that saves this share of its nodes, and it has more than these.
SAVING, FEW_NODES = 0.4, 80
# A density that needs this many times the nodes on upright axes is a ridge, and turns whatever the next step wants.
RIDGE_SKEW = 12.0


class NoMassError(Exception):
    """The density is zero wherever it was sought."""


class Target:
    """A log-density, up to a constant, for each strand. A posterior also tells what its likelihood contributed."""

    likelihood, best, rough = NO_LIKELIHOOD, 0.0, True
    widest: Array | None = None

    def __init__(self, logs: Callable[[int, Lattice], Array], *, rough: bool = False) -> None:
        """A `rough` one holds a user's function, which may have peaks that the first lattice does not expect."""
        self.logs, self.rough = logs, rough


def settle(target: Target, guess: Lattice, attempt: Attempt, *, final: bool = False, turn: bool = False) -> Strands:
    """Both strands, unnormalised. A `final` one must hold its variance too; one that may `turn` has no set basis."""
    main = cover(target, guess, attempt, final=final, turn=turn or final)
    main.depth, main.resolved = attempt.goal.depth + 5, attempt.goal.summed
    if not attempt.goal.twinned:
        return (main,)
    twin = LogDensity(main.lattice.twin, target.logs(1, main.lattice.twin))
    twin.depth, twin.resolved = main.depth - 2, main.resolved
    if twin.log_total == -math.inf:
        attempt.doubt = 1.0
        return main, main
    return main, twin


def cover(target: Target, lattice: Lattice, attempt: Attempt, *, final: bool, turn: bool) -> LogDensity:
    goal, served, density = attempt.goal, None, _with_mass(target, lattice, attempt)
    jumps, thinnings, hungry_rounds, starved = 2 * turn, 0, 0, attempt.starved
    widest = target.widest
    for done in range(ROUNDS):
        lattice, found = density.lattice, survey(density, goal, target.likelihood, target.best, final, target.rough)
        ends = [_ends(index, axis, found, goal) for index, axis in enumerate(lattice.axes)]
        spans, open_ends = [span for span, _ in ends], max([level for _, level in ends])
        if serves := found.fine and open_ends == -math.inf:
            served, thinnings = (density, found), thinnings + 1
            if thinnings > 2 or lattice.size <= FEW_NODES or widest is not None:
                break
        if (
            widest is not None
            and not serves
            and skew(density.spread + 1e-9 * np.diag(density.spread.diagonal() + 1e-200)) > RIDGE_SKEW
        ):
            widest = None
        attempt.starved, better = False, None
        if (
            jumps
            and widest is None
            and not (serves or found.hiding)
            and (lattice.ndim > 1 or found.least_room < 0.4 or open_ends > -3)
        ):
            better, jumps = _gaussian_lattice(density, attempt), jumps - 1
        if better is None:
            thin = serves or (served is None and done < THINNING_ROUNDS)
            better = _next_lattice(density, found, spans, attempt, thin, turn and widest is None, widest)
        if attempt.starved and goal.reach > 0:  # the tails give way first
            goal = replace(goal, reach=0.0, sought=max(goal.reach, goal.sought))
            continue
        if served and better.size > (1 - SAVING) * served[0].lattice.size:
            break
        # Out of nodes, another round helps only if it moves the ends.
        hungry_rounds += attempt.starved * (1 if open_ends > goal.floor else 2)
        if hungry_rounds > 5:
            break
        if (candidate := LogDensity(better, target.logs(0, better))).log_total == -math.inf:
            break
        density = candidate
    density, found = served if served and not serves else (density, found)
    attempt.starved = starved or (served is None and attempt.starved)
    if served is None:
        attempt.doubt = max(attempt.doubt, found.worst_error / 10, math.exp(min(open_ends, 0.0)))
    if final and (level := _far_level(density.lattice, found)) > goal.floor + 3:
        attempt.doubt, attempt.endless = max(attempt.doubt, math.exp(min(level, 0.0))), True
    return density


def _with_mass(target: Target, lattice: Lattice, attempt: Attempt) -> LogDensity:
    """A bounded likelihood may lie between the nodes or beyond them: first more nodes, then a wider range."""
    first = lattice
    for widening in (0, 1, 4, 30, 300, None):
        if (density := LogDensity(lattice, target.logs(0, lattice))).log_total > -math.inf:
            return density
        demands = []
        for axis in first.axes if widening is not None else ():
            low, high = float(axis.nodes[0]), float(axis.nodes[-1])
            margin = (high - low) * (widening or 0)
            span = short_of(axis.limits, low - margin, high + margin, 1e-6 * (high - low))
            spots, cells = (
                (np.linspace(*span, 500), np.full(500, span[1] - span[0])) if margin else (axis.nodes, axis.weights)
            )
            demands.append(Demand(spots, cells / (1e4 if margin else 100), span, axis.limits, axis.period))
        lattice = first.with_axes(lay_axes(demands, Attempt(attempt.goal))) if demands else first
    raise NoMassError


def _far(goal: Goal) -> float:
    """How many core widths out a heavy tail is followed at most."""
    return 1e3 / goal.accuracy


def _far_level(lattice: Lattice, found: Survey) -> float:
    """The level at those ends of a lattice that are not next to a limit."""
    level = -math.inf
    for axis, faces in zip(lattice.axes, found.faces.tolist(), strict=True):
        for end, limit, face in zip((0, -1), axis.limits, faces, strict=True):
            if face[0] > level and not axis.period and abs(limit - axis.nodes[end]) >= 8 * axis.weights[end]:
                level = face[0]
    return level


def _ends(index: int, axis: Axis, found: Survey, goal: Goal) -> tuple[tuple[float, float] | None, float]:
    """The span that an axis must grow to, and the level at which it ends too early; else None and −inf."""
    if axis.period:
        return None, -math.inf
    faces, depth = found.faces[index].tolist(), goal.depth
    if -math.inf < faces[0][0] < -depth and -math.inf < faces[1][0] < -depth:
        return None, -math.inf
    (middle, width), span, worst = found.cores[index].tolist(), [math.nan, math.nan], -math.inf
    whole = float(axis.nodes[-1] - axis.nodes[0])
    for side, outward in enumerate((-1, 1)):
        (level, inner, mass), limit = faces[side], axis.limits[side]
        end, cell = float(axis.nodes[-side]), float(abs(axis.nodes[1 - 3 * side] - axis.nodes[-side]))
        gap, distance, closest = abs(limit - end), abs(end - middle) / width, max(1e-12 * abs(limit), 1e-200)
        if gap < 8 * axis.weights[-side]:
            unseen = max(mass, min(math.exp(min(level + goal.reach, 0.0)), gap / width))
            if unseen > goal.accuracy / 3 and gap > 3 * closest:
                span[side] = limit - outward * max(gap * max(goal.accuracy / 20 / unseen, 1e-6), closest)
                worst = max(worst, math.log(unseen))
        # The twin ends a cell earlier, and must see too that the density stops here.
        elif level == -math.inf:
            if (top := found.tops[index, side * (axis.nodes.size - 3) :][:2].max()) > goal.floor - 6:
                span[side], worst = end + outward * min(3 * cell, gap / 2), max(worst, min(top, goal.floor))
        # A tail this far out is a power law. Data cannot pull the state along it, so it need not be deep.
        elif level > (goal.floor if distance > 30 * math.sqrt(depth) else -depth) and distance < _far(goal):
            fall = (inner - level) / cell
            length = min(max((level + depth + 4) / fall, 1.5 * cell), 10 * whole) if fall > 0 else 2 * whole
            span[side], worst = (
                end + outward * min(length, gap - min(gap, width) * goal.accuracy / 10),
                max(worst, level),
            )
    return (span[0], span[1]) if worst > -math.inf else None, worst


def _next_lattice(
    density: LogDensity,
    found: Survey,
    spans: list[tuple[float, float] | None],
    attempt: Attempt,
    thin: bool,
    turn: bool,
    widest: Array | None,
) -> Lattice:
    lattice, goal, demands = density.lattice, attempt.goal, []
    for index, (axis, grown) in enumerate(zip(lattice.axes, spans, strict=True)):
        ends = np.append(axis.nodes, axis.nodes[0] + axis.period) if axis.period else axis.nodes
        held = np.flatnonzero(found.tops[index] > -goal.depth - 2)
        first, last = held[[0, -1]].tolist()
        hard = (found.tops[index, [first, last]] > goal.floor - 6).tolist()
        cells = slice(first, last + 1)
        lefts, rights, room = ends[:-1][cells], ends[1:][cells], found.room[index, cells]
        factors = np.maximum(np.minimum(np.where(room < 0.9, 0.85, 0.97) * room, np.inf if thin else 1.0), 1 / 8)
        spacings, low, high = factors * (rights - lefts), float(lefts[0]), float(rights[-1])
        if widest is not None:
            spacings = np.where(
                found.tops[index, cells] > goal.floor - goal.reach - 1, spacings.clip(max=widest[index]), spacings
            )
        if any(hard) and not axis.period:
            low = max(low - 4 * hard[0] * min(spacings[0], rights[0] - lefts[0]), float(axis.nodes[0]))
            high = min(high + 4 * hard[1] * min(spacings[-1], rights[-1] - lefts[-1]), float(axis.nodes[-1]))
        low, high = (
            end if math.isnan(new) else new for end, new in zip((low, high), grown or (low, high), strict=True)
        )
        positions = (lefts + rights) / 2
        if found.least_room < 0.3:  # one position speaks for four of the new cells
            positions, spacings = np.r_[(lefts + positions) / 2, (rights + positions) / 2], np.tile(spacings, 2)
        demands.append(Demand(positions, spacings, (low, high), axis.limits, axis.period))
    turned = _turned(density, found, demands, attempt) if turn else None
    return turned or lattice.with_axes(lay_axes(demands, attempt))


def _turned(density: LogDensity, found: Survey, demands: list[Demand], attempt: Attempt) -> Lattice | None:
    """A lattice with another basis or other rings, if the density calls for one."""
    lattice, space, goal = density.lattice, density.lattice.space, attempt.goal
    if lattice.ndim == 1 and not space.has_periods:
        return None
    rings, resolved = lattice.rings, found.least_room > 0.55
    if space.has_periods:
        rings = rings | overlapping(demands, lattice.basis, space)
    # Cells that are far too wide may hide other modes, which a lattice made from the nodes alone would lose.
    if (rings == lattice.rings).all() and (found.hiding or not (resolved or _one_piece(found, goal))):
        return None
    cloud = Cloud.of(density)
    if resolved and lattice.rings.any() and (rings == lattice.rings).all():
        opened = lattice_over(cloud, space, attempt)
        if (opened.rings < rings).any() and opened.size < (1 - SAVING) * lattice.size:
            return opened
    basis = frame(cloud.moments(1e-6 if resolved else 0.02)[1], space, rings, None, lattice.basis)
    if basis is lattice.basis and (rings == lattice.rings).all():
        return None
    if not resolved:  # a ridge between the nodes must stay within the ends
        cloud = cloud._replace(
            levels=np.maximum(cloud.levels, cloud.levels * found.least_room**2), edges=cloud.edges / 2
        )
    return Lattice(lay_axes(cloud_demands(cloud, basis, space, rings, goal), attempt), basis, space)


def _one_piece(found: Survey, goal: Goal) -> bool:
    return all(np.diff(np.flatnonzero(tops > goal.floor)).max(initial=1) == 1 for tops in found.tops)


def _gaussian_lattice(density: LogDensity, attempt: Attempt) -> Lattice | None:
    """Straight to the Gaussian through the nodes round the highest, if no node shows much more mass than it has."""
    lattice, ndim = density.lattice, density.lattice.ndim
    top = np.clip(np.unravel_index(density.logs.argmax(), lattice.shape), 1, np.subtract(lattice.shape, 2))
    block = density.logs.reshape(lattice.shape)[tuple(slice(index - 1, index + 2) for index in top)]
    if not np.isfinite(block).all():
        return None
    origin = np.array([axis.nodes[index] for axis, index in zip(lattice.axes, top, strict=True)])
    for axis, index, middle in zip(lattice.axes, top, origin, strict=True):
        offsets = axis.nodes[index - 1 : index + 2] - middle
        powers = np.linalg.inv(np.vander(offsets / offsets[2], increasing=True)) / offsets[2] ** np.arange(3)[:, None]
        block = np.tensordot(block, powers, (0, 1))
    unit = np.eye(ndim, dtype=int)
    slope = block[tuple(unit)]
    precision = -block[tuple(np.moveaxis(unit[:, None] + unit, -1, 0))] * (1 + unit)
    scales = np.sqrt(np.abs(precision.diagonal())) + 1e-300
    if not np.linalg.eigvalsh(precision / np.outer(scales, scales))[0] > 1e-14:
        return None
    cov = np.linalg.inv(precision)
    peak = origin + cov @ slope
    offsets = lattice.spread([axis.nodes for axis in lattice.axes]) - peak
    falls = 0.5 * ((offsets @ precision) * offsets).sum(axis=1)
    heights = density.logs - block.flat[0] - 0.5 * slope @ cov @ slope
    mean = lattice.states(peak)
    if (heights > 1 - 0.7 * falls).any() or not lattice.space.contains(mean):
        return None
    cloud = Cloud.gaussian(mean, lattice.matrix @ cov @ lattice.matrix.T)
    return lattice_over(cloud, lattice.space, attempt, kept=lattice.basis)
