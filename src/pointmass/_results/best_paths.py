"""The likeliest paths of the series of one batch."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pointmass._engine.controller import Controller
from pointmass._engine.counted.max_product import MaxProduct
from pointmass._engine.counted.method import FEWEST_ROWS, TABLE_SIZE
from pointmass._engine.counted.passing import ChainParts, ChainPass, Leg, OnNodes
from pointmass._engine.counted.precision import Precision
from pointmass._engine.counted.stretch import ChainStretch
from pointmass._engine.counted.uniformising import Uniformised
from pointmass._engine.tape import Tape
from pointmass._inputs.chains import Chained
from pointmass._inputs.given import Given
from pointmass._inputs.steps import BEGINS
from pointmass._results.both_passes import run_onto
from pointmass._results.chain_runs import Errors, Misses, misses_of, smoothed_stretches
from pointmass._results.chain_setup import Limits, for_batch, for_whole_series
from pointmass._runtime.compute import Array

# Where each move must first be worked out, only this many states are tried at a step: the likeliest given all data.
CANDIDATES = 4000
# Nor is a state tried whose level is below minus this. A path through it would be less probable still.
CANDIDATE_DEPTH = 40.0

# The numbers (T,) and the coordinates (T, d) of its states, and its log-probability.
BestPath = tuple[Array, Array, float]


def best_paths(limits: Limits, memory: float, bar: Any, given: Sequence[Given]) -> tuple[list[BestPath], Misses]:
    """One for each series. `bar` is told of each step twice."""
    parts, steps = for_batch(given, limits.tolerance)
    search = MaxProduct()
    misses: Misses = {}
    if not parts.transitions.exact:
        misses = _among_the_likely(search, for_whole_series(parts, steps, limits, memory), steps, memory, bar)
    elif not _among_all(search, parts, steps, bar):
        for_whole_series(parts, steps, limits).run(steps, steps.end, lambda accepted: None)  # which says what is wrong
    numbers, points = search.path()
    rows = map(steps.chain.rows_of, range(len(given)))
    return [(numbers[some], points[some], total) for some, total in zip(rows, search.totals[::-1], strict=True)], misses


def _among_all(search: MaxProduct, parts: ChainParts, steps: Chained, bar: Any) -> bool:
    """Goes over all states, which needs no filter. It returns whether the data is possible and its likelihood valid."""
    assert parts.nodes is not None
    every = np.arange(parts.nodes.size)
    count = max(TABLE_SIZE // every.size, FEWEST_ROWS)
    end = steps.end
    while end:
        count = min(count, end)
        passed = ChainPass(parts, None, steps, Leg(end - count, count, parts.nodes, Precision(np.inf, in_logs=True)))
        if passed.leg.length < count:
            count = passed.leg.length
            continue
        if not passed.likelihood.max() < np.inf:
            return False
        passed.likelihood[passed.begins] += passed.priors
        search.go_back(parts.nodes, passed.transfers, passed.numbers, passed.likelihood, every)
        bar.update(2 * count)
        end -= count
    return min(search.totals) > -np.inf


def _among_the_likely(search: MaxProduct, controller: Controller, steps: Chained, memory: float, bar: Any) -> Misses:
    """Goes back beside the smoother, over the states that the filter held and that the smoother finds likeliest."""
    noted = Errors(steps.end)
    tape = Tape(steps, memory)
    run_onto(tape, controller, noted, bar)
    earlier: Sequence[Any] = ()
    for _, smoothed, _, _, stretch in smoothed_stretches(controller, tape):
        assert isinstance(stretch, ChainStretch)
        for transfer in set(earlier) - set(stretch.transfers):
            if isinstance(transfer, Uniformised):
                transfer.forget_lines()
        earlier = stretch.transfers
        nodes = stretch.leg.nodes
        levels = smoothed.posteriors.overall[0].levels
        for row in reversed(range(len(stretch))):
            likelihood = nodes.levels_from(stretch.nodes, stretch.weighing(row))[None]
            if stretch.numbers[row] == BEGINS:
                search.go_back(nodes, [], np.array([BEGINS]), likelihood, np.zeros(1, int))
                continue
            before = OnNodes(stretch.nodes, levels[row - 1]) if row else smoothed.before
            assert isinstance(before, OnNodes)
            sources = np.searchsorted(nodes.numbers, before.nodes.numbers[_likeliest(before.levels)])
            search.go_back(nodes, [stretch.transfers[stretch.numbers[row]]], np.zeros(1, int), likelihood, sources)
        bar.update(len(stretch))
    return misses_of(noted.errors, noted.causes, controller, steps, smoothed=True)


def _likeliest(levels: Array) -> Array:
    """The places of the highest `CANDIDATES` that are not too deep."""
    possible = np.flatnonzero(levels > -CANDIDATE_DEPTH)
    if possible.size <= CANDIDATES:
        return possible
    return possible[np.argpartition(levels[possible], -CANDIDATES)[-CANDIDATES:]]
