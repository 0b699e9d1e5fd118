"""The engine's pass over some steps of a Markov chain; and the same pass as a bound on what the first left out.

The first pass drops each mass that is below its depth, and its operators may leave out as much. So it has too little
everywhere. The second gives that much back to every node at every step, and so has too much everywhere. The truth lies
between the two, and the ratio of their evidence bounds the share of the posterior that was lost.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pointmass._engine.beliefs import Belief, State
from pointmass._engine.counted.precision import Precision
from pointmass._engine.counted.sensing import Sensing
from pointmass._engine.counted.transfers import DenseMatrix
from pointmass._engine.counted.transitions import Transitions
from pointmass._engine.operators.base import Operator
from pointmass._engine.operators.runs import Band
from pointmass._engine.passes import Filtered, Priors, filter_pass
from pointmass._engine.routes import FEW_NODES, Route
from pointmass._engine.stretch import Draws
from pointmass._inputs.starts import Start
from pointmass._inputs.steps import BEGINS, Steps
from pointmass._numerics.given_nodes import GivenNodes, logs_of, open_space
from pointmass._numerics.log_density import Pair
from pointmass._numerics.space import Space
from pointmass._runtime.compute import MULTIPLICATIONS_A_UNIT, Array
from pointmass._runtime.lazy import lazy
from pointmass._runtime.tally import count_work
from pointmass.markov import Markov
from pointmass.markov.counts import CountLaw

# With more states than this, a pass in logs takes milliseconds a step.
FEW_STATES = 1000
# What is added to a mass that is this many nats higher is lost in rounding.
ROUNDING_DEPTH = 40.0
# The operators of one pass may have this many entries in all.
OPERATOR_ENTRIES = 8_000_000
# An operator is taken to have at most this many entries a node.
WIDEST_ROW = 2000
# The likelihood and Bayes' rule take as long as this many multiplications a node.
UPDATE_A_NODE = 10


@dataclass
class ChainParts:
    """What a run knows of its chain."""

    chain: Markov
    """That of the first step. Any other has the same states."""
    has_one_chain: bool
    """Whether that serves all steps."""
    nodes: GivenNodes | None
    """All states; or None for counts, whose range is chosen as the run goes."""
    starts: list[Start]
    """The prior of each series."""
    sensing: Sensing | None
    transitions: Transitions

    @property
    def space(self) -> Space:
        return self.nodes.space if self.nodes else open_space(1)

    @property
    def is_small(self) -> bool:
        """Whether its operators leave nothing out, and a pass in logs is cheap enough to serve in place of a bound."""
        return self.nodes is not None and self.transitions.exact and self.nodes.size <= FEW_STATES

    @lazy
    def reachable(self) -> Array | None:
        """(n,): the states to which some start leads, or None if that may be any."""
        law = self.chain._law
        if self.nodes is None or isinstance(law, CountLaw) or not self.has_one_chain:
            return None
        begun = np.any([start.on(self.nodes) > -np.inf for start in dict.fromkeys(self.starts)], axis=0)
        return law.reachable(begun)

    def named(self, nodes: GivenNodes, place: int) -> str:
        """How a message names a state."""
        number = int(nodes.numbers[place])
        if raster := self.chain._raster:
            return raster.place(raster.cells[number])
        return (
            f"x={number}" if self.nodes is None else f"state {self.chain.names[number] if self.chain.names else number}"
        )


class OnNodes(Belief):
    """The log-probabilities `levels` (n,) of some `nodes`.

    `upper` are those of the pass that has too much, or None if they are the same. `excess` is the log of the ratio of
    its evidence to that of the pass which has too little.
    """

    def __init__(self, nodes: GivenNodes, levels: Array, upper: Array | None = None, excess: float = 0.0) -> None:
        self.nodes = nodes
        self.levels = levels
        self.upper = upper
        self.excess = excess

    def _make_pair(self) -> Pair:
        raise TypeError("there is no density between the states of a chain")

    def draw_places(self, count: int, rng: np.random.Generator) -> Array:
        """(count,): places among its nodes."""
        masses = np.exp(self.levels)
        return rng.choice(masses.size, count, p=masses / masses.sum())

    def draw(self, count: int, rng: np.random.Generator) -> Draws:
        places = self.draw_places(count, rng)
        return Draws(self.nodes.points[places], self.nodes.numbers[places])


class Leg(NamedTuple):
    """What a pass is made of, beside the run's parts and the state before it."""

    first: int
    length: int
    nodes: GivenNodes
    precision: Precision


class ChainPass:
    """The pass over a `leg`. It takes fewer steps than that has if their operators would fill too much memory.

    Attributes
    ----------
    leg : Leg
        As it was taken.
    transfers : list of Transfer
        The distinct operators. `moves` has a `Step` for each.
    numbers : ndarray (T,)
        Which of them leads into each step, or `BEGINS`.
    new_bytes : int
        The memory of those that were made for this pass.
    likelihood : ndarray (T, n)
    begins : ndarray (s,)
        The rows at which a series begins. `starts` has the `Start` of each.
    priors : ndarray (s or 1, n)
        The levels at each step that begins a series.
    """

    def __init__(self, parts: ChainParts, before: State | None, steps: Steps, leg: Leg) -> None:
        first, count, nodes, precision = leg
        self.parts = parts
        self.before = None if before is None else before.belief
        self.moves, self.numbers = steps.distinct(first, count)
        if len(self.moves) > (most := self._most_operators(nodes.size)):
            count = most
            self.moves, self.numbers = steps.distinct(first, count)
        self.leg = leg._replace(length=count)
        bytes_before = parts.transitions.bytes_made
        self.transfers = parts.transitions.of(self.moves, nodes, precision)
        self.new_bytes = parts.transitions.bytes_made - bytes_before
        self.likelihood = (
            parts.sensing.table(nodes, steps, first, count) if parts.sensing else np.zeros((count, nodes.size))
        )
        self.begins = np.flatnonzero(self.numbers == BEGINS)
        self.starts = [parts.starts[owner] for owner in steps.owners(first, count)[self.begins].tolist()]
        levels = {start: start.on(nodes) for start in dict.fromkeys(self.starts)}
        rows = list(levels.values()) if len(levels) == 1 else [levels[start] for start in self.starts]
        self.priors = np.array(rows).reshape(-1, nodes.size)

    def _most_operators(self, size: int) -> int:
        """How many of the `moves` fit into memory. A large chain's share their jumps, if only the time differs."""
        if size > WIDEST_ROW and all(map(self.parts.transitions.is_steady, self.moves)):
            return len(self.moves)
        return max(OPERATOR_ENTRIES // (size * min(size, WIDEST_ROW)), 1)

    def _held(self, levels: Array) -> Array:
        """As the pass holds them."""
        precision = self.leg.precision
        return levels if precision.in_logs else np.exp(levels, where=levels > precision.cut, out=np.zeros(levels.shape))

    def as_levels(self, table: Array) -> Array:
        """Undoes `_held`."""
        return table if self.leg.precision.in_logs else logs_of(table)

    def _run(self, operators: list[Operator], start: Array, priors: Array, count: int) -> Filtered:
        nodes = self.leg.nodes
        precision = self.leg.precision
        work = max((transfer.work for transfer in self.transfers), default=0.0)
        count_work(count * (work + UPDATE_A_NODE * nodes.size / MULTIPLICATIONS_A_UNIT))
        route = route_of(operators, self.numbers[:count], nodes.size, precision.in_logs)
        begun = Priors(self._held(priors[: np.searchsorted(self.begins, count)])[None], np.zeros((1, 1)))
        cuts = np.array([precision.cut])
        return filter_pass(route, self._held(start)[None], self.likelihood[None, :count], cuts, priors=begun)

    def _start(self, upper: bool) -> Array:
        nodes = self.leg.nodes
        if self.before is None:
            return np.full(nodes.size, -math.log(nodes.size))  # nothing steps from it
        assert isinstance(self.before, OnNodes)
        if upper and self.before.upper is not None:
            return nodes.levels_from(self.before.nodes, self.before.upper)
        return nodes.levels_from(self.before.nodes, self.before.levels)

    @lazy
    def lower(self) -> Filtered:
        """The pass that has too little. The user gets this one."""
        return self._run(list(self.transfers), self._start(upper=False), self.priors, self.leg.length)

    def upper(self, count: int) -> Filtered:
        """The pass that has too much, over the first `count` steps."""
        depth = self.leg.precision.depth
        reachable = self.parts.reachable
        floor = np.full(self.leg.nodes.size, -depth) if reachable is None else np.where(reachable, -depth, -np.inf)
        priors = np.where(self.priors > -np.inf, np.logaddexp(self.priors, -depth), -np.inf)
        raised = [transfer.raised(floor) for transfer in self.transfers]
        return self._run(raised, self._start(upper=True), priors, count)

    @lazy
    def may_have_lost(self) -> bool:
        """Whether any prediction is so low that what was left out could show in it."""
        low = ROUNDING_DEPTH - self.leg.precision.depth
        if low == -math.inf:
            return False
        if getattr(self.before, "upper", None) is not None or ((self.priors < low) & (self.priors > -np.inf)).any():
            return True
        is_low = self.lower.predicted[0] < (low if self.leg.precision.in_logs else math.exp(low))
        return bool(np.count_nonzero(is_low) > np.count_nonzero(is_low[self.begins]))


def route_of(operators: list[Operator], numbers: Array, size: int, in_logs: bool) -> Route:
    """From the distinct `operators`, and which of them leads into each step."""
    matrices = [operator.matrix for operator in operators if isinstance(operator, DenseMatrix)]
    if size <= FEW_NODES and 0 < len(matrices) == len(operators):
        if len(operators) == 1:
            return Route(operators[0].band, numbers[None], in_logs)
        return Route(Band.of(np.concatenate(matrices), -np.inf if in_logs else 0.0), numbers[None], in_logs)
    return Route(operators, numbers[None], in_logs)
