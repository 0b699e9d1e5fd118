"""The filter over some steps on a kept lattice, and the estimates of their errors."""

import math

import numpy as np

from pointmass._engine.errors.far_modes import far_gains
from pointmass._engine.errors.tails import Fits, follow, is_concave
from pointmass._engine.goal import NEEDED_DEPTH, SPARE_REACH
from pointmass._engine.kept import Place
from pointmass._engine.lattices.marks import Marks, mark
from pointmass._engine.lattices.needs import Needs, needs_of
from pointmass._engine.moves import Move
from pointmass._engine.operators.base import plain
from pointmass._engine.passes import EVIDENCE, Filtered, filter_pass
from pointmass._engine.single import ABOVE_BEST, scanned_at
from pointmass._engine.stretch import Model, State
from pointmass._inputs.steps import Steps
from pointmass._numerics.densities import Densities
from pointmass._runtime.compute import Array

# Where predictions must be held, a lattice may lose this share of the accuracy of each.
LOST_PREDICTION = 0.3
# A cell is graded if it is this many times as wide as the core's. Such cells may hold this share of the accuracy,
# since the spread that they lose adds up over the steps. Measured on Student-t walks under censoring.
GRADED_WIDTH, GRADED_MASS = 3.0, 0.5


class Trial:
    """The filter pass over some steps, and the estimates of its errors. `passed` steps from the first are sound."""

    moves: list[Move]

    def __init__(self, model: Model, before: State, place: Place, steps: Steps, first: int, count: int) -> None:
        self._begin(model, before, place, first)
        try:
            with np.errstate(all="ignore"):
                self._prepare(steps, count)
        # A single step knows where a function need not be defined, and says what is wrong if it must be.
        except Exception:
            self.moves = []
        if self.moves:
            with np.errstate(all="ignore"):
                self._filter()
                self._judge()

    def _begin(self, model: Model, before: State, place: Place, first: int) -> None:
        self.model, self.before, self.place, self.first, kept = model, before, place, first, place.kept
        self.kept, self.lattice, self.goal, self.passed = kept, kept.lattices[0], kept.goal, 0
        self.wanted: Needs | None = None
        self.moves = []
        self.narrowest = np.full(self.lattice.ndim, np.inf)

    def _prepare(self, steps: Steps, count: int) -> None:
        kept, likelihood = self.kept, self.model.likelihood
        self.moves = kept.moves.of(steps, self.first, count)
        count, self.origins = len(self.moves), None
        if kept.moves.motion.travels and count:
            origins = steps.origins(self.first, count, self.place.origin)
            self.origins = origins if origins.any() else None
        self.z, seen = steps.measurements(self.first, count)
        flat = self.z.reshape(count, -1)
        self.entries = np.count_nonzero(flat == flat, axis=1) * bool(likelihood)
        self.likelihood = self._tables(seen)

    def _tables(self, seen: Array) -> list[Array]:
        if self.model.likelihood is None or not seen.any():
            return [np.zeros((len(seen), lattice.size)) for lattice in self.kept.lattices]
        return self.model.likelihood.tables(self.kept.lattices, self.origins, self.first, self.z, seen)

    def _filter(self) -> None:
        passes = []
        for member, (levels, cut) in enumerate(zip(self.place.levels, self.kept.moves.cuts, strict=True)):
            operators, start = [move.operators[member] for move in self.moves], plain(levels, cut)
            passes.append(filter_pass(operators, start, self.likelihood[member], cut))
        self.take(passes)

    def take(self, passes: list[Filtered]) -> None:
        self.passes = passes
        self.densities = [
            Densities(lattice, found.levels, found.masses[1:], self.origins)
            for lattice, found in zip(self.kept.lattices, passes, strict=True)
        ]

    def _judge(self, discounted: Array | float = 0.0) -> None:
        """`discounted` is as in `Fits`. A row that has a discount passes in any case."""
        fine, lattice, goal = self.passes[0], self.lattice, self.goal
        predicted, (evidence, fit, landed, best) = fine.predicted_levels - lattice.log_weights, fine.summary.T.copy()
        drop = predicted.max(axis=1) - landed + fine.masses[1:] @ lattice.log_weights
        likelihood, concave = self.model.likelihood, is_concave(lattice, self.likelihood[0])
        entries, counted = self.entries * (evidence > -np.inf), np.equal(discounted, 0.0)
        fits = Fits(
            entries, evidence, fit, drop, best, concave, likelihood.usual_misfit if likelihood else 0.0, discounted
        )
        self.tails = follow(self.before.tails, lattice.columns, predicted, self.likelihood[0], fits, goal.depth)
        headroom = np.where(concave, -np.inf, self.tails.best + ABOVE_BEST - evidence)
        self.marks = marks = mark(self.densities[0], fine.predicted_levels + headroom[:, None], goal, kept=True)
        held = marks.passed & self._sound() & self._holds_predictions() & self._stays_in_core()
        failed = np.flatnonzero((~held | self._misses_spike()) & counted)
        self.passed = int(failed[0]) if failed.size else len(self.moves)
        self._look_between_nodes(marks)
        if not failed.size or held[self.passed] or not evidence[self.passed] > -np.inf:
            return
        # A posterior in the tails that were cut off shows only where they were cut, not what it needs.
        if self.tails.gains[self.passed].max() <= goal.reach + SPARE_REACH:
            self.wanted = needs_of(lattice, marks, self.passed, goal)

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

    def _stays_in_core(self) -> Array | bool:
        """Graded cells do not resolve the kernel, so mass in them does not spread. Both densities would share that."""
        if all(move.kernel is None or move.kernel.gaussian for move in self.moves[:1]):
            return True
        graded = np.zeros(len(self.moves))
        for axis, marginals, core in zip(
            self.lattice.axes, self.densities[0].marginals, self.kept.needs.core, strict=True
        ):
            inside = axis.weights[(axis.nodes >= core[0]) & (axis.nodes <= core[1])]
            graded += marginals @ (axis.weights > GRADED_WIDTH * inside.max(initial=axis.weights.min()))
        return graded < GRADED_MASS * self.goal.accuracy

    def _misses_spike(self) -> Array | bool:
        """In graded tails. That is rare, so such a step gets a lattice of its own."""
        if self.model.likelihood is None:
            return False
        levels, depth = self.passes[0].predicted_levels, self.goal.depth
        return self.model.likelihood.misses_spike(
            self.lattice, self.origins, self.first, self.z, lambda: levels > -depth
        )

    def _holds_predictions(self) -> Array | bool:
        if not self.goal.holds_predictions:
            return True
        return self.passes[0].predicted.sum(axis=1) > 1 - LOST_PREDICTION * self.goal.accuracy

    def _look_between_nodes(self, marks: Marks) -> None:
        """For spikes, at the steps that are always scanned and at one whose cells were too wide."""
        likelihood, fine = self.model.likelihood, self.passes[0]
        if likelihood is None or not likelihood.may_hide_spikes:
            return
        rows = np.arange(min(self.passed + 1, len(self.moves)))
        for row in rows[(scanned_at(self.first + rows) | ~marks.fine[rows]) & (self.entries[rows] > 0)].tolist():
            if (masses := fine.predicted[row]).any():
                points, masses = self.lattice.points, masses / masses.sum()
                sds, through = np.sqrt(masses @ np.square(points - masses @ points)), points[fine.levels[row].argmax()]
                found = likelihood.scan(
                    self.model.space, through + self.origin(row), sds, self.z[row], self.first + row
                )
                self.narrowest = np.minimum(self.narrowest, found)

    def far_gains(self) -> Array:
        """Of the steps that passed."""

        def look(row: int, points: Array) -> Array:
            assert self.model.likelihood is not None
            points = self.model.space.principal(points + self.origin(row))
            return self.model.likelihood.where_defined(points, self.z[row], self.first + row)

        return far_gains(self.tails, np.zeros(self.passed, bool), self.lattice, self.goal.depth, look)

    def origin(self, row: int) -> Array:
        return np.zeros(self.lattice.ndim) if self.origins is None else self.origins[row]
