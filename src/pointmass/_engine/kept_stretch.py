"""A stretch of steps on a kept lattice: the normal case."""

import math
from collections.abc import Callable
from copy import copy
from functools import partial
from typing import TypeVar

import numpy as np

from pointmass._engine.errors.moments import discrepancy, distance
from pointmass._engine.kept import Kept, Place, place_on
from pointmass._engine.operators.base import Identity, plain
from pointmass._engine.operators.sampling import LEAST_SHARE, draw_by_columns, draw_sources
from pointmass._engine.passes import EVIDENCE, smoother_pass
from pointmass._engine.stretch import ERROR_A_DIFFERENCE, Cause, Held, Model, Smoothed, State, Stretch
from pointmass._engine.trial import Trial
from pointmass._inputs.steps import Steps
from pointmass._numerics.densities import Densities
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.pair_sums import log_ratio
from pointmass._runtime.compute import Array
from pointmass._runtime.vector_math import log_of_masses
from pointmass.errors import InputError

# The later data's gain has a mean of 1 under the filter's density. It is carried over if that holds to this many
# times the accuracy, which allows for the coarse density's own error.
CARRIED_WITHIN_SMOOTHER = 3.0

AnyTrial = TypeVar("AnyTrial", bound=Trial)


class KeptStretch(Stretch):
    """The steps of a trial that passed, or only the first `count`."""

    on_kept_lattice = True

    def __init__(self, trial: Trial, count: int) -> None:
        self.model, self.before, self.first, self.goal = trial.model, trial.before, trial.first, trial.goal
        self.kept, self.start, self.narrowest, self.tried = trial.kept, trial.place, trial.narrowest, len(trial.moves)
        self.moves, self.tables, self.tails = trial.moves, trial.densities, trial.tails
        self.masses = [found.masses for found in trial.passes]
        self.predictions = [found.predicted for found in trial.passes]
        evidence = [np.where(trial.entries > 0, found.summary[:, EVIDENCE], 0.0) for found in trial.passes]
        self.evidence, self.coarse_evidence, self.far_gains = evidence[0], evidence[-1], trial.far_gains()
        self._cut_to(count)

    def _cut_to(self, count: int) -> None:
        self.moves, self.tables = self.moves[:count], [table[:count] for table in self.tables]
        self.masses = [masses[: count + 1] for masses in self.masses]
        self.predictions = [predicted[:count] for predicted in self.predictions]
        self.evidence, self.coarse_evidence = self.evidence[:count], self.coarse_evidence[:count]
        self.gains, self.far_gains = self.tails.gains[:count].max(axis=1), self.far_gains[:count]
        self.densities, self.errors = self.tables[0], differences(self.tables)
        self.causes = np.full(count, Cause.ROUGH, np.int8)
        origin = 0 * self.start.origin if self.densities.origins is None else self.densities.origins[-1]
        self.last = Place(self.kept, origin, [table.levels[-1].copy() for table in self.tables])
        self.state = State(self.last.held, self.tails.at(count - 1), self.before.substep if self.before else math.inf)

    def without_last(self) -> "KeptStretch":
        shorter = copy(self)
        shorter._cut_to(len(self) - 1)
        return shorter

    def predicted(self) -> Densities:
        masses = self.predictions[0] / self.predictions[0].sum(axis=1, keepdims=True)
        return Densities(self.kept.lattices[0], log_of_masses(masses), masses, self.densities.origins)

    def backward(self, smoothed: Held) -> Smoothed | None:
        if (last := self.smoothed_last(smoothed)) is None:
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
        before = Place(self.kept, self.start.origin, firsts, self.start.levels).held
        return Smoothed(tables[0], differences(tables), before, 0.0, Cause.ROUGH, partial(self._draw, own[0]))

    def smoothed_last(self, smoothed: Held) -> Place | None:
        """From another kept lattice, only the later data's gain is carried over, since that is as smooth as the
        noise."""
        other: Place | None = smoothed.place
        if other is None or other.filtered is None or other.kept is self.kept:
            return place_on(self.kept, self.last.origin, smoothed)
        found = []
        for member, lattice in enumerate(self.kept.lattices):
            theirs, gains = other.kept.lattices[member], log_ratio(other.levels[member], other.filtered[member])
            gain = LogDensity(theirs.shifted(other.origin - self.last.origin), gains).resampled(lattice)
            own = LogDensity(lattice, self.last.levels[member] - lattice.log_weights + gain.logs)
            if not abs(own.log_total) < CARRIED_WITHIN_SMOOTHER * self.goal.accuracy:
                return place_on(self.kept, self.last.origin, smoothed)
            found.append(own.levels)
        place = Place(self.kept, self.last.origin, found)
        # A far mode may have next to no mass, and yet weigh in the variance.
        return place if discrepancy(smoothed.pair[0], place.pair()[0]) < self.goal.accuracy else None

    def _draw(self, smoothed: Array, after: Array, rng: np.random.Generator) -> Array:
        lattice, states = self.kept.lattices[0], np.empty((len(after), len(self), after.shape[1]))
        origins = np.zeros((len(self), lattice.ndim)) if self.densities.origins is None else self.densities.origins
        after = after - origins[-1]
        for row in reversed(range(len(self))):
            states[:, row] = after = self.draw_row(row, self.masses[0][row], smoothed[row], after, rng)
        return states + np.vstack([self.start.origin, origins[:-1]])

    def draw_row(self, row: int, masses: Array, smoothed: Array, after: Array, rng: np.random.Generator) -> Array:
        """The states before one step, given those `after` it. The step went from `masses`, which are now `smoothed`."""
        move, lattice = self.moves[row], self.kept.lattices[0]
        if isinstance(move.operators[0], Identity):
            return after
        if move.kernel is None or move.sources is None:
            return draw_by_columns(move.operators[0], lattice, masses, after, rng)
        nodes = np.flatnonzero(smoothed > LEAST_SHARE * smoothed.sum())
        levels = np.log(masses[nodes]) - (0.0 if move.log_kept is None else move.log_kept[nodes])
        return draw_sources(move.kernel, move.sources, move.factors, lattice, nodes, levels, after, rng)

    def recipe(self) -> Callable[[State | None, Steps], Stretch]:
        return partial(
            again, place_on, Trial, KeptStretch, self.model, self.kept, self.start.origin, self.first, len(self)
        )

    def size(self) -> int:
        return 3 * self.tried * sum(masses[0].nbytes for masses in self.masses)


def again(
    placed: Callable[[Kept, Array, Held], Place | None],
    trial_kind: type[AnyTrial],
    stretch_kind: Callable[[AnyTrial, int], Stretch],
    model: Model,
    kept: Kept,
    origin: Array,
    first: int,
    count: int,
    before: State | None,
    steps: Steps,
) -> Stretch:
    """Computes a stretch on a kept lattice once more, with regimes or without."""
    place = before and placed(kept, origin, before.held)
    trial = before and place and trial_kind(model, before, place, steps, first, count)
    if not trial or trial.passed < count:
        raise InputError(f"the model gave other values when step {first} was computed again; it must not be random")
    return stretch_kind(trial, count)


def differences(tables: list[Densities]) -> Array:
    if len(tables) == 1:
        return np.zeros(len(tables[0]))
    return ERROR_A_DIFFERENCE * distance(tables[0].moments, tables[1].moments, tables[0].lattice.space)
