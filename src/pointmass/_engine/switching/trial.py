"""The filter of all regimes over some steps on a kept lattice. Each regime's rows are judged as any trial's are."""

import math
from functools import reduce

import numpy as np

from pointmass._engine.kept import Kept, Place, place_on
from pointmass._engine.lattices.needs import Needs
from pointmass._engine.operators.base import plain
from pointmass._engine.stretch import Held, Model, State
from pointmass._engine.switching.passes import Switched, switching_pass
from pointmass._engine.switching.switch import Switch
from pointmass._engine.switching.weights import discounts
from pointmass._engine.trial import Trial
from pointmass._inputs.steps import Steps
from pointmass._numerics.pair_sums import log_sum
from pointmass._runtime.clock import duration_of
from pointmass._runtime.compute import Array
from pointmass.regimes import chains


def joined(kept: Kept, parts: list[Place], shares: Array) -> Place:
    """The regimes' places, with their mixture."""
    levels = [
        log_sum(np.array([part.levels[member] for part in parts]) + own[:, None], 0)
        for member, own in enumerate(shares)
    ]
    return Place(kept, parts[0].origin, levels, None, tuple(parts), shares)


def place_all(kept: Kept, origin: Array, held: Held) -> Place | None:
    """As `place_on`. A regime that does not fit the lattice is dropped, if it does not count."""
    if held.place and held.place.kept is kept and np.array_equal(held.place.origin, origin):
        return held.place
    found = [place_on(own, origin, part) for own, part in zip(kept.parts, held.parts, strict=True)]
    lost = np.array([place is None for place in found])
    if (likeliest := found[int(held.shares[0].argmax())]) is None or held.counted[lost].any():
        return None
    parts = [place or likeliest._replace(kept=own) for place, own in zip(found, kept.parts, strict=True)]
    return joined(kept, parts, np.where(lost, -np.inf, held.shares))


class SwitchingTrial(Trial):
    def _prepare(self, steps: Steps, count: int) -> None:
        self.parts: list[Trial] = []
        # A regime may shorten the trial, so the parts are built again until all are as long. A twin has the same
        # likelihood, and lends its table.
        while count and (not self.parts or any(len(part.moves) > count for part in self.parts)):
            self.parts = []
            for regime, own in enumerate(zip(self.model.regimes, self.before.parts, self.place.parts, strict=True)):
                twin = next((part for part in self.parts if part.model.likelihood is own[0].likelihood), None)
                self.parts.append(_Part(*own, steps.of_regime(regime), self.first, count, twin))
                count = len(self.parts[-1].moves)
                if not count:
                    return
        self.origins, self.entries = self.parts[0].origins, self.parts[0].entries
        self.steps = steps
        self.matrices, self.invalid = self._switches(count)
        self.moves = self.parts[0].moves

    def _switches(self, count: int) -> tuple[list[Array], Array]:
        """For each lattice, the probabilities (T or 1, r, r, n or 1); and where on the fine one they are not valid."""
        first, space = self.steps[self.first], self.model.space
        assert first.regimes is not None
        still = self.origins is None or not callable(first.regimes.transition)
        same = self.steps.same_dynamics and still and not first.regimes._changes_by_step
        steps = [first] if same else [self.steps[self.first + row] for row in range(count)]
        origins = [self.place.origin, *map(self.origin, range(len(steps) - 1))]
        given = [
            Switch(step, space).given(self.kept.moves.points + origin)
            for step, origin in zip(steps, origins, strict=True)
        ]
        table = np.array(given if len({len(own) for own in given}) == 1 else np.broadcast_arrays(*given))
        table = table[:, :1] if (table == table[:, :1]).all() else table
        durations = None if first.span is None else np.array([[duration_of(step.span)] for step in steps if step.span])
        matrices, valid = chains.probabilities(table, durations)
        # The table has the fine nodes and then the coarse ones, or a single entry that serves both.
        first_coarse = self.lattice.size if table.shape[1] > 1 else 0
        nodes = [slice(self.lattice.size), slice(first_coarse, None)][: len(self.kept.lattices)]
        return [np.ascontiguousarray(np.moveaxis(matrices[:, own], 1, -1)) for own in nodes], ~valid[:, nodes[0]]

    def _filter(self) -> None:
        self.switched: list[Switched] = []
        for member, matrices in enumerate(self.matrices):
            cuts = np.array([part.kept.moves.cuts[member] for part in self.parts])
            start = np.array(
                [plain(part.place.levels[member], cut) for part, cut in zip(self.parts, cuts, strict=True)]
            )
            operators = [[move.operators[member] for move in part.moves] for part in self.parts]
            likelihood = np.array([part.likelihood[member] for part in self.parts])
            self.switched.append(
                switching_pass(operators, matrices, start, self.place.shares[member], likelihood, cuts)
            )
        for regime, part in enumerate(self.parts):
            part.take([switched.of_regime(regime) for switched in self.switched])

    def _judge(self, discounted: Array | float = 0.0) -> None:
        fine = self.switched[0]
        self.discounts = discounts(fine.shares[1:], fine.log_matrices, self.goal)
        for part, own in zip(self.parts, self.discounts.T, strict=True):
            part._judge(own)
        sound = np.isfinite(sum(switched.evidence for switched in self.switched))
        if self.invalid.any():
            sound &= (fine.masses[:, :-1] * self.invalid).sum(axis=2).max(axis=0) < math.exp(self.goal.floor)
        self.passed = min(*(part.passed for part in self.parts), int(np.append(sound, False).argmin()))
        self.narrowest = np.min([part.narrowest for part in self.parts], axis=0)
        wanted = [part.wanted for part in self.parts if part.passed == self.passed and part.wanted]
        self.wanted = reduce(Needs.merged, wanted) if wanted else None


class _Part(Trial):
    """One regime's tables, which the joint pass fills. It shares the likelihood's with its `twin`, if it has one."""

    def __init__(
        self, model: Model, before: State, place: Place, steps: Steps, first: int, count: int, twin: Trial | None
    ) -> None:
        self.twin = twin
        self._begin(model, before, place, first)
        self._prepare(steps, count)

    def _tables(self, seen: Array) -> list[Array]:
        return super()._tables(seen) if self.twin is None else [table[: len(seen)] for table in self.twin.likelihood]
