"""A stretch of steps on a kept lattice: the normal case."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pointmass._engine.attempt import Attempt, Shortfall
from pointmass._engine.beliefs import Belief, State
from pointmass._engine.kept import KeptBelief, carried_smoothed
from pointmass._engine.model import Model
from pointmass._engine.moves import Move
from pointmass._engine.operators.base import Identity, plain
from pointmass._engine.operators.sampling import LEAST_SHARE, draw_by_columns, draw_sources
from pointmass._engine.passes import Filtered, smoother_pass
from pointmass._engine.record import Posteriors
from pointmass._engine.routes import Route
from pointmass._engine.stretch import Draws, Recipe, Smoothed, Stretch
from pointmass._engine.switching.switch import Switch
from pointmass._inputs.steps import Steps
from pointmass._numerics.densities import Densities
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity
from pointmass._runtime.compute import TINY, Array
from pointmass._runtime.vector_math import log_of_masses

# A stretch holds this many tables as large as its masses: those, the predictions and the levels. Several regimes add
# as many again, for the masses after each switch and for the mixture.
TABLES = 3


class Passed(NamedTuple):
    """What a stretch holds of its trial. The tables have rows for all the steps that were tried."""

    first: int
    start: KeptBelief
    moves: list[list[Move]]
    routes: list[Route]
    """These four are as in `PassInputs`."""
    passes: list[Filtered]
    """Of the fine density and the coarse one."""
    tables: list[list[Densities]]
    """By regime, its fine and its coarse posteriors."""
    discounts: Array
    """As in `Record`."""
    again: Callable[[int], Recipe]
    """Gives the recipe for so many of the steps."""


class KeptStretch(Stretch):
    """The first `count` steps of a trial."""

    on_kept_lattice = True
    belief: KeptBelief

    def __init__(self, model: Model, before: State, steps: Steps, passed: Passed, count: int) -> None:
        self.model = model
        self.before: State = before
        self.first = passed.first
        self.substeps = before.substeps
        self.passed = passed
        self.kept = passed.start.kept
        self.goal = self.kept.goal
        self._steps = steps
        by_regime = [[table[:count] for table in tables] for tables in passed.tables]
        shares = np.array([filtered.shares[1 : count + 1] for filtered in passed.passes])
        counted = passed.discounts[:count] == 0
        self.posteriors = _posteriors(by_regime, shares, counted)
        self._origins = self.densities.origins
        self.belief = self.belief_at(count - 1)

    def belief_at(self, row: int) -> KeptBelief:
        """The filtered belief at one step. It has copies, so that a checkpoint does not hold on to the tables."""
        _, by_regime, shares, counted = self.posteriors
        rows = np.array([row])
        levels = [
            np.concatenate([tables[member].levels_of(rows) for tables in by_regime]) for member in self.goal.members
        ]
        origin = np.zeros(self.model.space.ndim) if self._origins is None else self._origins[row].copy()
        return KeptBelief(self.kept, origin, levels, shares[:, row].copy(), counted[row].copy())

    def without_last(self) -> "KeptStretch | None":
        return KeptStretch(self.model, self.before, self._steps, self.passed, len(self) - 1) if len(self) > 1 else None

    def predicted(self) -> Densities:
        probabilities, masses = self._predicted_masses()
        return self._table(_mixed(masses, probabilities))

    def predicted_by_regime(self) -> tuple[Array, list[Densities]]:
        """An impossible regime gets the prediction over all regimes, as a stand-in."""
        probabilities, masses = self._predicted_masses()
        overall = _mixed(masses, probabilities)
        masses = np.where(masses.any(axis=2, keepdims=True), masses, overall)
        return probabilities, [self._table(of_regime) for of_regime in masses]

    def _predicted_masses(self) -> tuple[Array, Array]:
        """The regimes' probabilities (T, r) before each measurement, and their normalised predictions (r, T, n)."""
        fine = self.passed.passes[0]
        masses = fine.predicted[:, : len(self)]
        ahead = np.zeros((len(self), 1)) if fine.switching is None else fine.switching.ahead[: len(self)]
        return np.exp(ahead), masses / (masses.sum(axis=2, keepdims=True) + TINY)

    def _table(self, masses: Array) -> Densities:
        return _of_masses(self.kept.lattices[0], masses, self._origins)

    def backward(self, smoothed: Belief, attempt: Attempt) -> Smoothed | None:
        last = carried_smoothed(smoothed, self.belief)
        if last is None:
            return None
        results = []
        for member, (route, filtered) in enumerate(zip(self.passed.routes, self.passed.passes, strict=True)):
            results.append(
                smoother_pass(route.first(len(self)), filtered, plain(last.levels[member]), last.shares[member])
            )
        shares = np.array([result.shares for result in results])
        # The later data may rule out all that the lattice holds.
        if not (shares[:, 0].max(axis=1).min() > -np.inf and all(result.masses[:, 0].any() for result in results)):
            return None

        by_regime = [
            [
                _of_masses(lattice, result.masses[regime, 1:], self._origins)
                for lattice, result in zip(self.kept.lattices, results, strict=True)
            ]
            for regime in range(len(self.model.regimes))
        ]
        counted = shares[0] > self.goal.floor
        start = self.passed.start
        firsts = [log_of_masses(result.masses[:, 0].copy()) for result in results]
        before = KeptBelief(self.kept, start.origin, firsts, shares[:, 0].copy(), counted[0], start.levels)
        posteriors = _posteriors(by_regime, shares[:, 1:], counted[1:])
        return Smoothed(posteriors, before, Shortfall(), partial(self._draw, results[0].sources))

    def _draw(
        self, smoothed_sources: Array, after: Draws, rng: np.random.Generator, rows: range | None = None
    ) -> Draws:
        """Goes back a step at a time: through the transition of each path's regime, and then through the switch.

        It goes over all steps, or only over these `rows`, which are then of one series among several.
        """
        rows = range(len(self)) if rows is None else rows
        paths, ndim = after.states.shape
        moved = np.zeros((len(self), ndim)) if self._origins is None else self._origins
        origins = np.vstack([self.passed.start.origin, moved])[rows.start : rows.stop + 1]
        found = Draws(np.empty((paths, len(rows), ndim)), np.zeros((paths, len(rows)), int))
        offsets = after.states - origins[-1]
        regimes = after.regimes
        for place, row in reversed(list(enumerate(rows))):
            if len(self.model.regimes) == 1:
                offsets = self._draw_sources(0, row, smoothed_sources, offsets, rng)
            else:
                for regime in np.unique(regimes).tolist():
                    chosen = regimes == regime
                    offsets[chosen] = self._draw_sources(regime, row, smoothed_sources, offsets[chosen], rng)
                regimes = self._draw_regimes(row, origins[place], Draws(offsets + origins[place], regimes), rng)
                found.regimes[:, place] = regimes
            found.states[:, place] = offsets
        return found._replace(states=found.states + origins[:-1])

    def _draw_sources(
        self, regime: int, row: int, smoothed_sources: Array, after: Array, rng: np.random.Generator
    ) -> Array:
        """The states (n, d) before one regime's transition into `row`, given those `after` it."""
        move = self.passed.moves[regime][row]
        lattice = self.kept.lattices[0]
        masses = self.passed.passes[0].sources[regime, row]
        if isinstance(move.operators[0], Identity):
            return after
        if move.kernel is None or move.sources is None:
            return draw_by_columns(move.operators[0], lattice, masses, after, rng)
        smoothed = smoothed_sources[regime, row]
        nodes = np.flatnonzero(smoothed > LEAST_SHARE * smoothed.sum())
        levels = np.log(masses[nodes]) - (0.0 if move.log_kept is None else move.log_kept[nodes])
        return draw_sources(move.kernel, move.sources, move.factors, lattice, nodes, levels, after, rng)

    def _draw_regimes(self, row: int, origin: Array, after: Draws, rng: np.random.Generator) -> Array:
        """The regimes (n,) before the switch into `row`, given the states then and the regimes after it."""
        fine = self.passed.passes[0]
        lattice = self.kept.lattices[0]
        placed = lattice.shifted(origin) if origin.any() else lattice
        by_regime = log_of_masses(fine.masses[:, row].copy())
        densities = [LogDensity(placed, levels - lattice.log_weights) for levels in by_regime]
        switch = Switch(self._steps[self.first + row], lattice.space)
        return switch.draw_regimes(densities, fine.shares[row], after.states, after.regimes, rng)

    def recipe(self) -> Recipe:
        return self.passed.again(len(self))

    def size(self) -> int:
        tables = TABLES if len(self.model.regimes) == 1 else 2 * TABLES
        return tables * sum(filtered.masses.nbytes for filtered in self.passed.passes)


def _posteriors(by_regime: list[list[Densities]], shares: Array, counted: Array) -> Posteriors:
    """Adds the densities over all regimes to those `by_regime`. The arguments are fields of `Posteriors`."""
    if len(by_regime) == 1:
        return Posteriors(by_regime[0], by_regime, shares, counted)
    overall = []
    for member, tables in enumerate(zip(*by_regime, strict=True)):
        masses = _mixed(np.array([table.masses for table in tables]), np.exp(shares[member]))
        overall.append(_of_masses(tables[0].lattice, masses, tables[0].origins))
    return Posteriors(overall, by_regime, shares, counted)


def _of_masses(lattice: Lattice, masses: Array, origins: Array | None) -> Densities:
    return Densities(lattice, lambda rows: log_of_masses(masses[rows]), masses, origins)


def _mixed(masses: Array, probabilities: Array) -> Array:
    """(T, n): the mixture of `masses` (r, T, n) with `probabilities` (T, r)."""
    return np.einsum("rtn,tr->tn", masses, probabilities)
