"""A stretch of steps of all regimes on a kept lattice."""

import math
from collections.abc import Callable
from copy import copy
from functools import partial

import numpy as np

from pointmass._engine.errors.tails import TailSums
from pointmass._engine.kept import Place
from pointmass._engine.kept_stretch import KeptStretch, again, differences
from pointmass._engine.operators.base import plain
from pointmass._engine.stretch import Cause, Held, Smoothed, State, Stretch
from pointmass._engine.switching.passes import smoother_pass
from pointmass._engine.switching.switch import Switch
from pointmass._engine.switching.trial import SwitchingTrial, joined, place_all
from pointmass._engine.switching.weights import combined_errors, regime_rows
from pointmass._inputs.steps import Steps
from pointmass._numerics.densities import Densities
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity
from pointmass._runtime.compute import TINY, Array
from pointmass._runtime.vector_math import log_of_masses


class SwitchingStretch(Stretch):
    """The first `count` steps of a trial. Its `parts` are the regimes' own stretches."""

    on_kept_lattice = True

    def __init__(self, trial: SwitchingTrial, count: int) -> None:
        self.model, self.before, self.first, self.goal = trial.model, trial.before, trial.first, trial.goal
        self.kept, self.start, self.narrowest, self.origins = trial.kept, trial.place, trial.narrowest, trial.origins
        self.steps, self.matrices, self.switched = trial.steps, trial.matrices, trial.switched
        self.discounts, self.measured = trial.discounts, trial.entries > 0
        self.parts = [KeptStretch(part, count) for part in trial.parts]
        self._summarise()

    def _summarise(self) -> None:
        parts, count = self.parts, len(self.parts[0])
        self.origins, counted = parts[0].densities.origins, self.discounts[:count] == 0
        shares = np.array([switched.shares[1 : count + 1] for switched in self.switched])
        tables = [
            self._mixture(lattice, [part.tables[member].masses for part in parts], shares[member])
            for member, lattice in enumerate(self.kept.lattices)
        ]
        self.densities, self.regimes = tables[0], regime_rows(shares[0], [part.densities.moments for part in parts])
        self.errors = np.maximum(
            differences(tables), combined_errors(shares, np.column_stack([part.errors for part in parts]), counted)
        )
        self.evidence, self.coarse_evidence = (
            np.where(self.measured[:count], self.switched[member].evidence[:count], 0.0) for member in (0, -1)
        )
        self.gains, self.far_gains = (
            np.max([getattr(part, name) for part in parts], axis=0) for name in ("gains", "far_gains")
        )
        self.causes, states = np.full(count, Cause.ROUGH, np.int8), tuple(part.state for part in parts)
        held = joined(self.kept, [part.last for part in parts], shares[:, -1].copy()).held
        held.counted = counted[-1]
        self.state = State(held, TailSums.highest([state.tails for state in states]), math.inf, parts=states)

    def _mixture(self, lattice: Lattice, masses: list[Array], shares: Array) -> Densities:
        mixed = sum(own * weights[:, None] for own, weights in zip(masses, np.exp(shares.T), strict=True))
        return Densities(lattice, log_of_masses(mixed), np.asarray(mixed), self.origins)

    def without_last(self) -> "SwitchingStretch":
        shorter = copy(self)
        shorter.parts = [part.without_last() for part in self.parts]
        shorter._summarise()
        return shorter

    def predicted(self) -> Densities:
        return self._mixture(self.kept.lattices[0], self._predictions(), self.switched[0].ahead[: len(self)])

    def predicted_by_regime(self) -> tuple[Array, list[Densities]]:
        ahead, overall = np.exp(self.switched[0].ahead[: len(self)]), self.predicted().masses
        masses = [np.where(own.any(axis=1, keepdims=True), own, overall) for own in self._predictions()]
        return ahead, [Densities(self.kept.lattices[0], log_of_masses(own), own, self.origins) for own in masses]

    def _predictions(self) -> list[Array]:
        return [own / (own.sum(axis=1, keepdims=True) + TINY) for own in self.switched[0].predicted[:, : len(self)]]

    def backward(self, smoothed: Held) -> Smoothed | None:
        found = [part.smoothed_last(own) for part, own in zip(self.parts, smoothed.parts, strict=True)]
        lost = np.array([place is None for place in found])
        if (smoothed.shares[0, lost] > self.goal.floor).any():
            return None
        lasts, passes = [place or part.last for place, part in zip(found, self.parts, strict=True)], []
        for member, switched in enumerate(self.switched):
            operators = [[move.operators[member] for move in part.moves] for part in self.parts]
            last, own = (
                np.array([plain(place.levels[member]) for place in lasts]),
                np.where(lost, -np.inf, smoothed.shares[member]),
            )
            passes.append(smoother_pass(operators, self.matrices[member], switched, last, own))
        shares = np.array([own for _, own, _ in passes])
        if not shares[:, 0].max(axis=1).min() > -np.inf:
            return None
        return self._smoothed([masses for masses, _, _ in passes], shares, passes[0][2])

    def _smoothed(self, masses: list[Array], shares: Array, sources: Array) -> Smoothed:
        lattices, moments, errors, firsts = self.kept.lattices, [], [], []
        for regime, start in enumerate(self.start.parts):
            levels = [log_of_masses(own[regime]) for own in masses]
            tables = [
                Densities(lattice, logs[1:], own[regime, 1:], self.origins)
                for lattice, logs, own in zip(lattices, levels, masses, strict=True)
            ]
            moments.append(tables[0].moments)
            errors.append(differences(tables))
            firsts.append(Place(start.kept, start.origin, [logs[0].copy() for logs in levels], start.levels))
        overall = [
            self._mixture(lattice, list(own[:, 1:]), weights[1:])
            for lattice, own, weights in zip(lattices, masses, shares, strict=True)
        ]
        worst = np.maximum(
            differences(overall),
            combined_errors(shares[:, 1:], np.column_stack(errors), shares[0, 1:] > self.goal.floor),
        )
        before = joined(self.kept, firsts, shares[:, 0].copy()).held
        return Smoothed(
            overall[0],
            worst,
            before,
            0.0,
            Cause.ROUGH,
            partial(self._draw, sources),
            regime_rows(shares[0, 1:], moments),
        )

    def _draw(self, sources: Array, after: Array, rng: np.random.Generator) -> Array:
        lattice, fine, found = (
            self.kept.lattices[0],
            self.switched[0],
            np.empty((len(after), len(self), after.shape[1])),
        )
        origins = np.vstack(
            [self.start.origin, np.zeros((len(self), lattice.ndim)) if self.origins is None else self.origins]
        )
        states, regimes = after[:, :-1] - origins[-1], after[:, -1].astype(int)
        for row in reversed(range(len(self))):
            for regime in np.unique(regimes).tolist():
                own = regimes == regime
                states[own] = self.parts[regime].draw_row(
                    row, fine.mixed[regime, row], sources[regime, row], states[own], rng
                )
            placed = lattice.shifted(origins[row]) if origins[row].any() else lattice
            densities = [
                LogDensity(placed, levels - lattice.log_weights) for levels in log_of_masses(fine.masses[:, row].copy())
            ]
            switch = Switch(self.steps[self.first + row], lattice.space)
            regimes = switch.draw_regimes(densities, fine.shares[row], states + origins[row], regimes, rng)
            found[:, row, :-1], found[:, row, -1] = states + origins[row], regimes
        return found

    def recipe(self) -> Callable[[State | None, Steps], Stretch]:
        return partial(
            again,
            place_all,
            SwitchingTrial,
            SwitchingStretch,
            self.model,
            self.kept,
            self.start.origin,
            self.first,
            len(self),
        )

    def size(self) -> int:
        return 2 * sum(part.size() for part in self.parts)
