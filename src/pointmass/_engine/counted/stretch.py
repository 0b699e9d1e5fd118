"""Some steps of a Markov chain that one pass took."""

from functools import partial

import numpy as np

from pointmass._engine.attempt import Attempt, Shortfall
from pointmass._engine.beliefs import Belief, State
from pointmass._engine.counted.passing import ChainParts, ChainPass, Leg, OnNodes, route_of
from pointmass._engine.counted.transfers import Among
from pointmass._engine.goal import Goal
from pointmass._engine.model import Model
from pointmass._engine.operators.base import Operator
from pointmass._engine.operators.sampling import draw_along_lines
from pointmass._engine.passes import Filtered, smoother_pass
from pointmass._engine.record import Posteriors, Record
from pointmass._engine.routes import FEW_NODES
from pointmass._engine.stretch import Draws, Offer, Recipe, Smoothed, Stretch
from pointmass._engine.tape import BYTES_A_NODE
from pointmass._inputs.steps import BEGINS, Steps
from pointmass._numerics.densities import Densities
from pointmass._numerics.given_nodes import NodeMasses, logs_of
from pointmass._runtime.compute import Array


class ChainStretch(Stretch):
    """The first `count` steps of a pass, whose tables are `filtered`.

    Of many nodes, it holds only those that have mass at some step. On a map that saves most of the memory.

    Attributes
    ----------
    leg : Leg
        The steps, and all the nodes that their operators join.
    places : ndarray or slice
        Which of those nodes are held. They are the `nodes`.
    transfers, numbers
        As in `ChainPass`.
    endings : dict
        By step, the filtered belief at the end of each series that ends before the stretch does.
    """

    on_kept_lattice = True
    belief: OnNodes

    def __init__(
        self, model: Model, goal: Goal, before: State | None, passed: ChainPass, filtered: Filtered, count: int
    ) -> None:
        self.model = model
        self.goal = goal
        self.before = before
        self.leg = passed.leg._replace(length=count)
        self.first = self.leg.first
        self.substeps = (np.inf,)
        self.transfers = passed.transfers
        self.numbers = passed.numbers[:count]
        self._parts = passed.parts
        self._new_bytes = passed.new_bytes
        self._in_logs = self.leg.precision.in_logs

        masses = filtered.masses[:, : count + 1]
        predicted = filtered.predicted[:, :count]
        self.places = self._held_places(masses[0], predicted[0])
        self.nodes = self.leg.nodes
        if not isinstance(self.places, slice):
            self.nodes = self.nodes.some(self.places)
            masses = masses.take(self.places, axis=2)
            predicted = predicted.take(self.places, axis=2)
        self.filtered = Filtered(masses, masses, predicted, filtered.evidence_by_regime[:, :count], None)
        self.posteriors = self._posteriors(masses[0, 1:])

        ends = [row - 1 for row in passed.begins.tolist() if 0 < row < count]
        rows = [*ends, count - 1]
        if passed.parts.transitions.exact and not self._in_logs:  # they are then known also below the cut
            nodes = self.leg.nodes
            levels = logs_of(filtered.predicted[0, rows]) + (passed.likelihood[rows] - filtered.evidence[rows, None])
        else:
            nodes = self.nodes
            levels = self.as_levels(masses[0, 1:][rows])
        self.endings = {self.first + row: OnNodes(nodes, at_end) for row, at_end in zip(ends, levels, strict=False)}
        self.belief = OnNodes(nodes, levels[-1].copy())

    def _held_places(self, masses: Array, predicted: Array) -> Array | slice:
        if self.leg.nodes.size <= FEW_NODES:
            return slice(None)
        empty = -np.inf if self._in_logs else 0.0
        # The row before a series begins is only a stand-in if the stretch begins the run.
        held = masses[self.before is None :].max(axis=0) > empty
        if self.goal.holds_predictions:
            held |= predicted.max(axis=0) > empty
        return np.flatnonzero(held) if 2 * np.count_nonzero(held) < held.size else slice(None)

    def as_levels(self, table: Array) -> Array:
        """The logs of the masses in one of its tables."""
        return table if self._in_logs else logs_of(table)

    def weighing(self, row: int) -> Array:
        """The log-likelihood of one step at the nodes that have mass, plus the prior's levels if it begins a series."""
        levels = self.as_levels(self.filtered.masses[0, row + 1])
        ahead = 0.0 if self.numbers[row] == BEGINS else self.as_levels(self.filtered.predicted[0, row])
        return np.subtract(levels + self.filtered.evidence[row], ahead, where=levels > -np.inf, out=levels.copy())

    def _table(self, table: Array) -> NodeMasses:
        return NodeMasses(self.nodes, np.exp(table) if self._in_logs else table)

    def _posteriors(self, table: Array) -> Posteriors:
        tables: list[Densities] = [self._table(table)]
        return Posteriors(tables, [tables], np.zeros((1, len(table), 1)), np.ones((len(table), 1), bool))

    def record(self, left_out: Array | None, shortfall: Shortfall) -> Record:
        """What the judge gets."""
        return Record(
            self.posteriors,
            self.filtered.evidence_by_regime,
            [None],
            np.zeros((len(self), 1)),
            shortfall,
            left_out=left_out,
        )

    def predicted(self) -> Densities:
        return self._table(self.filtered.predicted[0])

    def predicted_by_regime(self) -> tuple[Array, list[Densities]]:
        """Each state has a sensor of its own, as a regime may."""
        nodes = self.leg.nodes
        probabilities = np.zeros((len(self), nodes.size))
        probabilities[:, self.places] = self.predicted().masses
        certain = np.ones((len(self), 1))
        return probabilities, [NodeMasses(nodes.some(slice(state, state + 1)), certain) for state in range(nodes.size)]

    def backward(self, smoothed: Belief, attempt: Attempt) -> Smoothed:
        assert isinstance(smoothed, OnNodes)
        operators: list[Operator] = list(self.transfers)
        if not isinstance(self.places, slice):
            operators = [Among(transfer, self.places) for transfer in self.transfers]
        route = route_of(operators, self.numbers, self.nodes.size, self._in_logs)
        last = self.nodes.levels_from(smoothed.nodes, smoothed.levels)
        masses = smoother_pass(
            route, self.filtered, (last if self._in_logs else np.exp(last))[None], np.zeros(1)
        ).masses[0]
        before = None
        if self.before is not None:
            begins = self.numbers[0] == BEGINS
            before = self.before.belief if begins else OnNodes(self.nodes, self.as_levels(masses[0]).copy())
        return Smoothed(self._posteriors(masses[1:]), before, Shortfall(), self._draw)

    def _draw(self, after: Draws, rng: np.random.Generator) -> Draws:
        """Goes back a step at a time, in proportion to the filter's mass at a state times its move to the next."""
        nodes = self.leg.nodes
        drawn = np.empty((len(after.states), len(self)), int)
        places = np.searchsorted(nodes.numbers, after.regimes)
        levels = np.full(nodes.size, -np.inf)
        for row in reversed(range(1 if self.before is None else 0, len(self))):
            levels[self.places] = self.as_levels(self.filtered.masses[0, row])
            if self.numbers[row] != BEGINS:
                lines, chosen = self.transfers[self.numbers[row]].lines(places, back=True)
                places = draw_along_lines(
                    lines.starts, lines.others, lines.logs, chosen, levels, rng.random(places.size)
                )
            elif row:
                places = OnNodes(nodes, levels).draw_places(places.size, rng)
            drawn[:, row] = places
        drawn[:, 0] *= self.before is not None
        found = Draws(nodes.points[drawn], nodes.numbers[drawn])
        if self.numbers[0] == BEGINS and self.before is not None:  # the series before may have ended on other nodes
            assert isinstance(self.before.belief, OnNodes)
            found.states[:, 0], found.regimes[:, 0] = self.before.belief.draw(places.size, rng)
        return found

    def recipe(self) -> Recipe:
        return partial(_again, self.model, self.goal, self._parts, self.leg)

    def size(self) -> int:
        tables = (3 if self._in_logs else 2) * self.filtered.masses.nbytes
        return tables + BYTES_A_NODE * (self.belief.nodes.size + self.nodes.size) + self._new_bytes


def _again(model: Model, goal: Goal, parts: ChainParts, leg: Leg, before: State | None, steps: Steps) -> Offer:
    """The bound on what was left out has been judged, so it is not found again."""
    passed = ChainPass(parts, before, steps, leg)
    stretch = ChainStretch(model, goal, before, passed, passed.lower, leg.length)
    return Offer(stretch, stretch.record(None, Shortfall()))
