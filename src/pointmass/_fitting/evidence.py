"""Passes for the log-likelihood alone. On a line each is one compiled loop, in plain floats.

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


def evidence_pass(operators: Sequence[Operator], start: Array, likelihood: Array, cut: float) -> tuple[Array, Array]:
    """The masses (T, n) and each measurement's log-likelihood. The arguments are those of `filter_pass`."""
    first = operators[0]
    if all(operator is first for operator in operators) and isinstance(band := first.band, Band):
        numbers = np.zeros(len(operators), np.int64)
        masses, evidence = _by_band(*band, numbers, start, likelihood, math.exp(cut), False)
        if np.isfinite(evidence).all():
            return masses, evidence
    found = filter_pass(operators, start, likelihood, cut)
    return found.masses[1:], found.summary[:, EVIDENCE]


def chained_pass(
    moves: Band | Sequence[Operator], numbers: Array, likelihood: Array, cut: float, backwards: bool = False
) -> tuple[Array, Array]:
    """As `evidence_pass`, for several series end to end. A band holds the sources of all moves, one after the other.

    `numbers` (T,) says which move leads into each step. `backwards`, the rows are instead the likelihood of the later
    measurements, from a state whose next one sums to 1 in it.
    """
    ones = np.ones(likelihood.shape[1])
    numbers = np.append(numbers[1:], BEGINS) if backwards else numbers
    if isinstance(moves, Band):
        return _by_band(*moves, numbers, ones, likelihood, math.exp(cut), backwards)
    operators = [*(_Transposed(move, ones) if backwards else move for move in moves), _Beginning(ones)]
    order = slice(None, None, -1 if backwards else 1)
    found = filter_pass([operators[own] for own in numbers[order]], ones, np.ascontiguousarray(likelihood[order]), cut)
    return (found.predicted if backwards else found.masses[1:])[order], found.summary[order, EVIDENCE]


class _Transposed(Operator):
    def __init__(self, operator: Operator, ones: Array) -> None:
        self.operator, self.ones = operator, ones

    def forward(self, masses: Array) -> Array:
        return self.operator.backward(masses, self.ones)

    def backward(self, gains: Array, masses: Array) -> Array:
        return self.operator.forward(gains) * masses


class _Beginning(Operator):
    def __init__(self, ones: Array) -> None:
        self.ones = ones

    def forward(self, masses: Array) -> Array:
        return self.ones

    def backward(self, gains: Array, masses: Array) -> Array:
        return gains.sum() * masses


@compiled_reordering
def _by_band(
    starts: Array,
    lengths: Array,
    weights: Array,
    numbers: Array,
    start: Array,
    likelihood: Array,
    least: float,
    backwards: bool,
) -> tuple[Array, Array]:
    """The evidence is minus infinity from a step that plain floats cannot hold."""
    steps, size = likelihood.shape
    rows, evidence = np.empty((steps, size)), np.full(steps, -np.inf)
    mass, moved = np.zeros(2 * size), np.empty(2 * size)  # on a ring, a run may go past the last node
    for node in range(size):
        mass[node] = start[node]
    for count in range(steps):
        step = steps - 1 - count if backwards else count
        moved.fill(0.0)
        for source in range(0 if numbers[step] == BEGINS else size):
            own = np.uint64(numbers[step] * size + source)
            first, share, total = np.uint64(starts[own]), mass[source], 0.0
            for rank in range(np.uint64(lengths[own] if backwards else 0)):
                total += mass[first + rank] * weights[own, rank]
            moved[source] += total
            for rank in range(np.uint64(0 if backwards or share == 0 else lengths[own])):
                moved[first + rank] += share * weights[own, rank]
        logs, row, best, total = likelihood[step], rows[step], -np.inf, 0.0
        for node in range(size):
            best = logs[node] if (logs[node] > best) & (logs[node] < np.inf) else best
        for node in range(size):
            row[node] = moved[node] + moved[size + node] + (numbers[step] == BEGINS)
            gain = quick_exp(logs[node] - best)
            mass[node] = row[node] * (gain if (logs[node] < np.inf) & (gain > math.sqrt(TINY)) else 0.0)
            total += mass[node]
        if not total > math.sqrt(math.sqrt(TINY)):
            break
        for node in range(size):
            mass[node] = mass[size + node] = mass[node] * (1 / total) if mass[node] > least * total else 0.0
            row[node] = row[node] if backwards else mass[node]
        evidence[step] = best + math.log(total)
    return rows, evidence
