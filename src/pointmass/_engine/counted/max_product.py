"""The likeliest path of a Markov chain, by Viterbi's (1967) recursion.

It is the smoother's with a maximum in place of each sum. It goes from the last step to the first, and notes for each
state the best one to follow it. The path is then read off forwards.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pointmass._engine.counted.transfers import Lines, Transfer
from pointmass._engine.operators.runs import VECTOR
from pointmass._inputs.steps import BEGINS
from pointmass._numerics.given_nodes import GivenNodes
from pointmass._runtime.compute import Array, compiled, compiled_inner
from pointmass._runtime.vector_math import of_rank, rank_of


class _Choices(NamedTuple):
    """For some steps: the best state at each, given the one before."""

    nodes: GivenNodes
    sources: Array
    """(s,): the places, among the nodes, of the states before that were tried."""
    following: Array
    """(T, s): the place of the best state after each. Where a series begins, the whole row has its first state."""
    begins: bool
    """Whether the first of the steps begins a series."""


class MaxProduct:
    """Takes the steps in blocks, from the last block to the first.

    Attributes
    ----------
    totals : list of float
        For each series that has been gone through, the last first: the log-probability of its best path with its data.
    """

    def __init__(self) -> None:
        self.totals: list[float] = []
        self._blocks: list[_Choices] = []
        self._nodes: GivenNodes | None = None
        self._scores = np.zeros(0)
        """For each of those nodes, the log-probability of the best way on from it; no nodes at a series' end."""

    def go_back(
        self, nodes: GivenNodes, transfers: Sequence[Transfer], numbers: Array, likelihood: Array, sources: Array
    ) -> None:
        """Over the steps into which the `transfers` with these `numbers` (T,) lead.

        `likelihood` (T, n) has the prior added where a series begins. Only the places `sources` are tried as the state
        before each step.
        """
        scores = np.zeros(nodes.size) if self._nodes is None else nodes.levels_from(self._nodes, self._scores).copy()
        every = [transfer.lines(sources, back=False) for transfer in transfers]
        earlier = np.cumsum([0, *(lines.starts.size - 1 for lines, _ in every)])
        chosen = np.array([places for _, places in every], int).reshape(-1, sources.size) + earlier[:-1, None]
        lines = Lines.joined([lines for lines, _ in every]) if every else Lines.of_dense(np.zeros((1, 1)))
        following = np.empty((numbers.size, sources.size), np.int32)
        totals = np.empty(numbers.size)
        _go_back(*lines, chosen, numbers, likelihood, sources, scores, following, totals)
        begins = numbers == BEGINS
        self.totals += totals[begins][::-1].tolist()
        self._blocks.append(_Choices(nodes, sources, following, bool(begins[0])))
        self._nodes = None if begins[0] else nodes
        self._scores = scores

    def path(self) -> tuple[Array, Array]:
        """The numbers (T,) and the coordinates (T, d) of the best states, once all steps have been gone through."""
        numbers: list[Array] = []
        points = []
        for nodes, sources, following, begins in reversed(self._blocks):
            ranks = np.zeros(nodes.size, int)
            ranks[sources] = np.arange(sources.size)
            before = sources[0] if begins else np.searchsorted(nodes.numbers, numbers[-1][-1])
            places = _follow(following, ranks, int(before))
            numbers.append(nodes.numbers[places])
            points.append(nodes.points[places])
        return np.concatenate(numbers), np.concatenate(points)


@compiled
def _go_back(
    starts: Array,
    others: Array,
    logs: Array,
    lines: Array,
    numbers: Array,
    likelihood: Array,
    sources: Array,
    scores: Array,
    following: Array,
    totals: Array,
) -> None:
    """Updates `scores` and fills the last two. `lines` (operators, s) tells which of the lines leaves each source."""
    ahead = np.empty(scores.size)
    for step in range(numbers.size - 1, -1, -1):
        for node in range(scores.size):
            ahead[node] = scores[node] + likelihood[step, node]
            scores[node] = 0.0 if numbers[step] == BEGINS else -np.inf
        if numbers[step] == BEGINS:
            start = 0
            for node in range(ahead.size):
                start = node if ahead[node] > ahead[start] else start
            totals[step] = ahead[start]
            for rank in range(sources.size):
                following[step, rank] = start
            continue
        for rank in range(sources.size):
            line = lines[numbers[step], rank]
            first = np.uint64(starts[line])  # an unsigned index needs no test for counting from the end
            end = np.uint64(starts[line + 1])
            count = starts[line + 1] - starts[line]
            if count >= VECTOR and others[starts[line + 1] - 1] - others[first] == count - 1:
                best, chosen = _best_of_run(logs, first, ahead, np.uint64(others[first]), np.uint64(count))
            else:
                best, chosen = _best_of_any(logs, others, first, end, ahead)
            scores[sources[rank]] = best
            following[step, rank] = chosen


@compiled_inner
def _best_of_any(logs: Array, others: Array, first: Any, end: Any, ahead: Array) -> tuple[float, int]:
    """The highest of logs + ahead[others] among some entries, and the node that has it."""
    best = -np.inf
    chosen = 0
    for entry in range(first, end):
        score = logs[entry] + ahead[np.uint32(others[entry])]
        if score > best:
            best = score
            chosen = others[entry]
    return best, chosen


@compiled_inner
def _best_of_run(logs: Array, first: Any, ahead: Array, node: Any, count: Any) -> tuple[float, Any]:
    """The same for entries that lead to neighbouring nodes from `node` on, in two loops that can be vectorised."""
    highest = rank_of(-np.inf)
    for offset in range(count):
        highest = max(highest, rank_of(logs[first + offset] + ahead[node + offset]))
    best = of_rank(highest)
    chosen = np.int64(count)
    for offset in range(count):
        chosen = min(chosen, np.int64(offset if logs[first + offset] + ahead[node + offset] == best else count))
    return best, np.int64(node) + chosen


@compiled
def _follow(following: Array, ranks: Array, place: int) -> Array:
    places = np.empty(len(following), np.int64)
    for step in range(places.size):
        place = following[step, ranks[place]]
        places[step] = place
    return places
