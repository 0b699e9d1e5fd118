"""A stretch of steps on a kept lattice: the normal case."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pointmass._engine.errors.cells import Depths
from pointmass._engine.errors.far_modes import far_gain, outposts, worth_looking
from pointmass._engine.errors.moments import discrepancy, distance
from pointmass._engine.errors.tails import Fits, TailSums, cumulative, step_gains
from pointmass._engine.goal import MAX_FAR_REACH, NEEDED_DEPTH, SPARE_REACH, Goal, for_dimension
from pointmass._engine.lattices.marks import Marks, mark
from pointmass._engine.lattices.needs import Needs, needs_of
from pointmass._engine.lattices.refining import CUT_BELOW
from pointmass._engine.moves import Move, Moves
from pointmass._engine.operators.base import Identity, plain
from pointmass._engine.operators.sampling import LEAST_SHARE, draw_by_columns, draw_sources
from pointmass._engine.passes import BEST, EVIDENCE, FIT, LANDED, Filtered, filter_pass, smoother_pass
from pointmass._engine.single import ABOVE_BEST, scanned_at
from pointmass._engine.stretch import ERROR_A_DIFFERENCE, Cause, Held, Model, Smoothed, State, Stretch
from pointmass._inputs.steps import Steps
from pointmass._numerics.densities import Densities
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity, Pair
from pointmass._runtime.compute import Array
from pointmass._runtime.vector_math import log_of_masses
from pointmass.errors import InputError

# A density is carried onto a kept lattice only if that moves its mass and moments by less than this share of the
# accuracy.
CARRIED_WITHIN = 0.2
# Where predictions must be held, a lattice may lose this share of the accuracy of each.
LOST_PREDICTION = 0.3


@dataclass
class Kept:
    """A lattice with its coarse companion and its operators. Its coordinates count from an origin, which may move."""

    lattices: list[Lattice]
    moves: Moves
    goal: Goal
    needs: Needs
    """What it was laid out to offer."""


class Place(NamedTuple):
    """A pair of densities on a kept lattice."""

    kept: Kept
    origin: Array
    levels: list[Array]

    def pair(self) -> Pair:
        """On just the part of each lattice that holds it."""
        found, depth = [], self.kept.goal.depth + CUT_BELOW
        for lattice, levels in zip(self.kept.lattices, self.levels, strict=True):
            part, values = lattice.cropped(levels - lattice.log_weights, levels > -depth)
            found.append(LogDensity(part.shifted(self.origin) if self.origin.any() else part, values))
        return tuple(found)

    @property
    def held(self) -> Held:
        return Held(self.pair, self)


def place_on(kept: Kept, origin: Array, held: Held) -> Place | None:
    """None if the lattice cannot hold the pair as it is, as with a jump in it."""
    if held.place and held.place.kept is kept and np.array_equal(held.place.origin, origin):
        return held.place
    lattices = [lattice.shifted(origin) if origin.any() else lattice for lattice in kept.lattices]
    moved = [density.resampled(lattice) for density, lattice in zip(held.pair, lattices, strict=True)]
    change = max(abs(moved[0].log_total - held.pair[0].log_total), discrepancy(held.pair[0], moved[0]))
    if not (change < CARRIED_WITHIN * kept.goal.accuracy and moved[-1].log_total > -math.inf):
        return None
    return Place(kept, origin, [density.levels for density in moved])


class Trial:
    """The filter pass over some steps, and the estimates of its errors. `passed` steps from the first are sound."""

    def __init__(self, model: Model, before: State, place: Place, steps: Steps, first: int, count: int) -> None:
        self.model, self.before, self.place, self.first, kept = model, before, place, first, place.kept
        self.kept, self.lattice, self.goal, self.passed = kept, kept.lattices[0], kept.goal, 0
        self.wanted: Needs | None = None
        self.moves: list[Move] = []
        self.narrowest = np.full(self.lattice.ndim, np.inf)
        try:
            with np.errstate(all="ignore"):
                self._prepare(steps, count)
        except (
            Exception
        ):  # a single step knows where a function need not be defined, and says what is wrong if it must be
            self.moves = []
        if self.moves:
            with np.errstate(all="ignore"):
                self._filter()
                self._judge()

    def _prepare(self, steps: Steps, count: int) -> None:
        kept, likelihood = self.kept, self.model.likelihood
        self.moves = kept.moves.of(steps, self.first, count)
        count, self.origins = len(self.moves), None
        if kept.moves.motion.travels and count:
            origins = steps.origins(self.first, count, self.place.origin)
            self.origins = origins if origins.any() else None
        self.z, seen = steps.measurements(self.first, count)
        self.entries = np.count_nonzero(self.z.reshape(count, -1) == self.z.reshape(count, -1), axis=1) * bool(
            likelihood
        )
        if likelihood is not None and seen.any():
            self.likelihood = likelihood.tables(kept.lattices, self.origins, self.first, self.z, seen)
        else:
            self.likelihood = [np.zeros((count, lattice.size)) for lattice in kept.lattices]

    def _filter(self) -> None:
        self.passes: list[Filtered] = []
        for member, (levels, cut) in enumerate(zip(self.place.levels, self.kept.moves.cuts, strict=True)):
            operators, start = [move.operators[member] for move in self.moves], plain(levels) * (levels > cut)
            self.passes.append(filter_pass(operators, start, self.likelihood[member], cut))
        self.densities = [
            Densities(lattice, found.levels, found.masses[1:], self.origins)
            for lattice, found in zip(self.kept.lattices, self.passes, strict=True)
        ]

    def _judge(self) -> None:
        fine, goal, tails = self.passes[0], self.goal, self.before.tails
        summary, measured = fine.summary, self.entries > 0
        self.best = np.maximum.accumulate(np.maximum(np.where(measured, summary[:, BEST], -np.inf), tails.best))
        headroom = np.where(measured, self.best + ABOVE_BEST - summary[:, EVIDENCE], 0.0)
        depths = Depths(goal.floor, 0.0, self.kept.moves.cuts[0])
        marks = mark(self.densities[0], fine.predicted_levels + headroom[:, None], goal, depths)
        self._judge_tails()
        sound, held = self._sound(), self._holds_predictions()
        failed = np.flatnonzero(~(marks.passed & sound & held))
        self.passed = int(failed[0]) if failed.size else len(self.moves)
        self._look_between_nodes(marks)
        if failed.size and np.isfinite(summary[self.passed, EVIDENCE]) and self._unsurprised(self.passed):
            self.wanted = needs_of(self.lattice, marks, self.passed, goal)

    def _sound(self) -> Array:
        """Whether each step has mass, and none to speak of where the model is not defined or not resolved."""
        fine = self.passes[0]
        sound = np.isfinite(sum(found.summary[:, EVIDENCE] for found in self.passes))
        if not self.likelihood[0].max() < math.inf:
            undefined = np.where(self.likelihood[0] < math.inf, -np.inf, fine.predicted_levels)
            sound &= undefined.max(axis=1) < fine.predicted_levels.max(axis=1) - NEEDED_DEPTH
        unsound = list({id(move.unsound): move.unsound for move in self.moves if move.unsound.size}.values())
        if unsound:
            sound &= fine.masses[:-1, np.unique(np.concatenate(unsound))].sum(axis=1) < math.exp(self.goal.floor)
        return sound

    def _holds_predictions(self) -> Array | bool:
        if not self.goal.holds_predictions:
            return True
        return self.passes[0].predicted.sum(axis=1) > 1 - LOST_PREDICTION * self.goal.accuracy

    def _judge_tails(self) -> None:
        fine, lattice, tails = self.passes[0], self.lattice, self.before.tails
        predicted = fine.predicted_levels - lattice.log_weights
        landed = fine.summary[:, LANDED] - self.densities[0].masses @ lattice.log_weights
        self.fits = Fits(
            self.entries, fine.summary[:, EVIDENCE], fine.summary[:, FIT], predicted.max(axis=1) - landed, self.best
        )
        gains, misfits = step_gains(lattice, predicted, self.likelihood[0], self.fits, self.goal.depth)
        self.surprises, self.gains = gains[:, -1], cumulative(tails.gains, gains)
        self.misfits = np.minimum(cumulative(tails.misfit, misfits), for_dimension(MAX_FAR_REACH, lattice.ndim))

    def _unsurprised(self, row: int) -> bool:
        """A posterior in the tails that were cut off shows only where they were cut, not what it needs."""
        return bool(self.gains[row].max() <= self.goal.reach + SPARE_REACH)

    def _look_between_nodes(self, marks: Marks) -> None:
        """For spikes, at the steps that are always scanned and at one whose cells were too wide."""
        likelihood, fine, rows = self.model.likelihood, self.passes[0], min(self.passed + 1, len(self.moves))
        if likelihood is None or not likelihood.may_hide_spikes:
            return
        for row in range(rows):
            if (
                self.entries[row]
                and (scanned_at(self.first + row) or not marks.fine[row])
                and fine.masses[row + 1].any()
            ):
                predicted = Densities(
                    self.lattice,
                    fine.predicted_levels[row : row + 1],
                    fine.predicted[row : row + 1] / fine.predicted[row].sum(),
                )
                sds, through = (
                    np.sqrt(predicted.moments[1][0].diagonal()),
                    self.lattice.points[fine.levels[row].argmax()],
                )
                found = likelihood.scan(
                    self.model.space, through + self.origin(row), sds, self.z[row], self.first + row
                )
                self.narrowest = np.minimum(self.narrowest, found)

    def far_gains(self) -> Array:
        """Of the steps that passed."""
        found, fits, likelihood = self.misfits[: self.passed].copy(), self.fits, self.model.likelihood
        shortfalls = np.where(self.entries > 0, self.best - fits.fit + self.surprises, 0.0)[: self.passed]
        for row in np.flatnonzero(worth_looking(shortfalls, self.goal.depth)).tolist():
            points, distances = outposts(self.lattice)
            if likelihood is not None and len(points):
                logs = likelihood.where_defined(
                    self.model.space.principal(points + self.origin(row)), self.z[row], self.first + row
                )
                found[row] = max(
                    found[row], far_gain(logs - fits.fit[row] + self.surprises[row], distances, self.goal.depth)
                )
        return found

    def origin(self, row: int) -> Array:
        return np.zeros(self.lattice.ndim) if self.origins is None else self.origins[row]


class KeptStretch(Stretch):
    """The steps of a trial that passed, or only the first `count`."""

    def __init__(self, trial: Trial, count: int) -> None:
        self.model, self.before, self.first, self.goal = trial.model, trial.before, trial.first, trial.goal
        self.kept, self.start, self.moves, rows = trial.kept, trial.place, trial.moves[:count], slice(count)
        self.narrowest, self.tried = trial.narrowest, len(trial.moves)
        self.masses = [found.masses[: count + 1] for found in trial.passes]
        self.predictions = [found.predicted[rows] for found in trial.passes]
        measured = trial.entries[rows] > 0
        self.evidence, self.coarse_evidence = (
            np.where(measured, trial.passes[member].summary[rows, EVIDENCE], 0.0) for member in (0, -1)
        )
        tables = [densities[rows] for densities in trial.densities]
        self.densities, self.errors = tables[0], _differences(tables)
        self.causes, self.gains = np.full(count, Cause.ROUGH, np.int8), trial.gains[rows].max(axis=1)
        self.far_gains = trial.far_gains()[rows]
        last = Place(self.kept, trial.origin(count - 1), [table.levels[-1].copy() for table in tables])
        tails = TailSums(trial.gains[count - 1].copy(), float(trial.misfits[count - 1]), float(trial.best[count - 1]))
        self.state = State(last.held, tails, trial.before.substep)

    def predicted(self) -> Densities:
        masses = self.predictions[0] / self.predictions[0].sum(axis=1, keepdims=True)
        return Densities(self.kept.lattices[0], log_of_masses(masses), masses, self.densities.origins)

    def backward(self, smoothed: Held) -> Smoothed | None:
        if (last := place_on(self.kept, self.state.held.place.origin, smoothed)) is None:
            return None
        tables, firsts, own = [], [], []
        for member, lattice in enumerate(self.kept.lattices):
            operators = [move.operators[member] for move in self.moves]
            masses = smoother_pass(operators, self.masses[member], self.predictions[member], plain(last.levels[member]))
            levels = log_of_masses(masses)
            tables.append(Densities(lattice, levels[1:], masses[1:], self.densities.origins))
            firsts.append(levels[0].copy())
            own.append(masses)
        if not all(masses[0].any() for masses in own):
            return None
        before = Place(self.kept, self.start.origin, firsts).held
        return Smoothed(tables[0], _differences(tables), before, 0.0, Cause.ROUGH, partial(self._draw, own[0]))

    def _draw(self, smoothed: Array, after: Array, rng: np.random.Generator) -> Array:
        lattice, states = self.kept.lattices[0], np.empty((len(after), len(self), after.shape[1]))
        origins = np.zeros((len(self), lattice.ndim)) if self.densities.origins is None else self.densities.origins
        after = after - origins[-1]
        for row in reversed(range(len(self))):
            move, masses = self.moves[row], self.masses[0][row]
            if move.kernel is not None and move.sources is not None:
                nodes = np.flatnonzero(smoothed[row] > LEAST_SHARE)
                levels = np.log(masses[nodes]) - (0.0 if move.log_kept is None else move.log_kept[nodes])
                after = draw_sources(move.kernel, move.sources, move.factors, lattice, nodes, levels, after, rng)
            elif not isinstance(move.operators[0], Identity):
                after = draw_by_columns(move.operators[0], lattice, masses, after, rng)
            states[:, row] = after
        return states + np.vstack([self.start.origin, origins[:-1]])

    def recipe(self) -> Callable[[State | None, Steps], Stretch]:
        return partial(_again, self.model, self.kept, self.start.origin, self.first, len(self))

    def shortened(self, steps: Steps) -> "KeptStretch | None":
        """Without its last step."""
        assert self.before is not None
        return (
            _again(self.model, self.kept, self.start.origin, self.first, len(self) - 1, self.before, steps)
            if len(self) > 1
            else None
        )

    def size(self) -> int:
        return 3 * self.tried * sum(masses[0].nbytes for masses in self.masses)


def _again(
    model: Model, kept: Kept, origin: Array, first: int, count: int, before: State | None, steps: Steps
) -> KeptStretch:
    place = before and place_on(kept, origin, before.held)
    trial = before and place and Trial(model, before, place, steps, first, count)
    if not trial or trial.passed < count:
        raise InputError(f"the model gave other values when step {first} was computed again; it must not be random")
    return KeptStretch(trial, count)


def _differences(tables: list[Densities]) -> Array:
    if len(tables) == 1:
        return np.zeros(len(tables[0]))
    return ERROR_A_DIFFERENCE * distance(tables[0].moments, tables[1].moments, tables[0].lattice.space)
