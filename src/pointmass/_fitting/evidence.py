"""Passes for the log-likelihood alone, in plain floats. On a line each is one compiled loop.

The engine's own pass also keeps the logarithms that its estimates of error need.
"""

import math
from collections.abc import Sequence

import numpy as np

from pointmass._engine.operators.base import Operator
from pointmass._engine.operators.matrices import Band
from pointmass._engine.passes import EVIDENCE, filter_pass
from pointmass._runtime.compute import TINY, Array, compiled_reordering
from pointmass._runtime.vector_math import quick_exp

# In place of a move's number: a series begins here, with a mass of 1 at each node.
BEGINS = -1
# The compiler works through a run of nodes this many at a time, and through what is left one by one.
VECTOR = 16


def evidence_pass(operators: Sequence[Operator], start: Array, likelihood: Array, cut: float) -> tuple[Array, Array]:
    """The masses (T, n) and each measurement's log-likelihood. The arguments are those of `filter_pass`."""
    first, numbers = operators[0], np.arange(len(operators))
    if all(operator is first for operator in operators) and isinstance(band := first.band, Band):
        masses, evidence = chained_pass(band, 0 * numbers, likelihood, cut, start)
    else:
        masses, evidence = chained_pass(operators, numbers, likelihood, cut, start)
    if np.isfinite(evidence).all():
        return masses, evidence
    found = filter_pass(operators, start, likelihood, cut)
    return found.masses[1:], found.summary[:, EVIDENCE]


def chained_pass(
    moves: Band | Sequence[Operator],
    numbers: Array,
    likelihood: Array,
    cut: float,
    start: Array | None = None,
    backwards: bool = False,
) -> tuple[Array, Array]:
    """As `evidence_pass`, for several series end to end. The evidence is minus infinity where floats cannot hold it.

    `numbers` (T,) says which move leads into each step. A band holds the sources of all moves, one after the other.
    `backwards`, a row is instead the likelihood of the later measurements, scaled to sum to 1 at the next step.
    """
    (steps, size), least = likelihood.shape, math.exp(cut)
    numbers, ones = np.append(numbers[1:], BEGINS) if backwards else numbers, np.ones(size)
    rows, evidence, mass = np.empty((steps, size)), np.empty(steps), (ones if start is None else start).copy()
    if isinstance(moves, Band):
        _by_band(*moves, numbers, likelihood, least, backwards, mass, rows, evidence)
        return rows, evidence
    for step, number in list(enumerate(numbers.tolist()))[:: -1 if backwards else 1]:
        moved = (
            ones
            if number == BEGINS
            else moves[number].backward(mass, ones)
            if backwards
            else moves[number].forward(mass)
        )
        rows[step] = moved
        evidence[step] = _update(rows[step], likelihood[step], least, backwards, mass)
    return rows, evidence


def padded(band: Band) -> Band:
    """The same with zeros after each run, which make a pass quicker."""
    count, longest = band.weights.shape
    weights = np.zeros((count, -(-longest // VECTOR) * VECTOR))
    np.copyto(weights[:, :longest], band.weights, where=np.arange(longest) < band.lengths[:, None])
    return Band(band.starts, -(-band.lengths // VECTOR) * VECTOR, weights)


@compiled_reordering
def _by_band(
    starts: Array,
    lengths: Array,
    weights: Array,
    numbers: Array,
    likelihood: Array,
    least: float,
    backwards: bool,
    mass: Array,
    rows: Array,
    evidence: Array,
) -> None:
    steps, size = likelihood.shape
    twice_round = np.zeros(2 * size + VECTOR)  # on a ring, a run may go past the last node
    for count in range(steps):
        step = steps - 1 - count if backwards else count
        row, first = rows[step], np.uint64(max(numbers[step], 0) * size)
        if numbers[step] == BEGINS:
            row.fill(1.0)
        elif backwards:
            for node in range(size):
                twice_round[node] = twice_round[size + node] = mass[node]
            for source in range(np.uint64(size)):
                start, total = np.uint64(starts[first + source]), 0.0
                for rank in range(np.uint64(lengths[first + source])):
                    total += twice_round[start + rank] * weights[first + source, rank]
                row[source] = total
        else:
            twice_round.fill(0.0)
            for source in range(np.uint64(size)):
                start, share = np.uint64(starts[first + source]), mass[source]
                for rank in range(np.uint64(lengths[first + source] * (share > 0))):
                    twice_round[start + rank] += share * weights[first + source, rank]
            for node in range(size):
                row[node] = twice_round[node] + twice_round[size + node]
        evidence[step] = _update(row, likelihood[step], least, backwards, mass)


@compiled_reordering
def _update(row: Array, logs: Array, least: float, keep_row: bool, mass: Array) -> float:
    """Bayes' rule from the prediction in `row` to `mass`, and to `row` too. It returns the evidence."""
    best, total = -np.inf, 0.0
    for node in range(row.size):
        best = logs[node] if (logs[node] > best) & (logs[node] < np.inf) else best
    for node in range(row.size):
        gain = quick_exp(logs[node] - best)
        mass[node] = row[node] * (gain if (logs[node] < np.inf) & (gain > math.sqrt(TINY)) else 0.0)
        total += mass[node]
    if not total > math.sqrt(math.sqrt(TINY)):
        mass.fill(0.0)
        return -np.inf
    for node in range(row.size):
        mass[node] = mass[node] * (1 / total) if mass[node] > least * total else 0.0
    for node in range(0 if keep_row else row.size):
        row[node] = mass[node]
    return best + math.log(total)
