"""The filter and the smoother of all regimes over a stretch of steps on one lattice.

Each regime's masses add up to 1, and its probability is held apart as a logarithm, so that it never underflows.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pointmass._engine.operators.base import Operator
from pointmass._engine.passes import EVIDENCE, FEW_NODES, Filtered, band_product, later_gains, update
from pointmass._runtime.compute import TINY, Array, compiled, compiled_inner_reordering, compiled_reordering


class Switched(NamedTuple):
    """The tables of `Filtered`, each with a first axis for the regime, and what the switches add."""

    masses: Array
    levels: Array
    predicted: Array
    predicted_levels: Array
    summary: Array
    mixed: Array
    """(r, T, n): the masses that each regime steps from."""
    shares: Array
    """(T + 1, r): the logs of the regimes' probabilities. The first row is for the step before."""
    ahead: Array
    """(T, r): the same before each measurement."""
    log_matrices: Array
    """(T, r, r): the logs of the switches' probabilities, averaged over the state."""
    evidence: Array

    def of_regime(self, regime: int) -> Filtered:
        return Filtered(
            self.masses[regime],
            self.levels[regime],
            self.predicted[regime],
            self.predicted_levels[regime],
            self.summary[regime],
        )


def switching_pass(
    operators: Sequence[Sequence[Operator]],
    matrices: Array,
    start: Array,
    shares: Array,
    likelihood: Array,
    cuts: Array,
) -> Switched:
    """`matrices` (T or 1, r, r, n or 1) hold the switches. All else is as for `filter_pass`, with a row a regime."""
    count, steps, size = likelihood.shape
    rows = (count, steps, size)
    by_regime = [(count, steps + 1, size), rows, rows, rows, (count, steps, 4), rows]
    found = Switched(*map(np.empty, [*by_regime, (steps + 1, count), (steps, count), (steps, count, count), (steps,)]))
    found.masses[:, 0], found.shares[0], plain = start, shares, tuple(found)
    bands = [own[0].band for own in operators if size <= FEW_NODES and own.count(own[0]) == steps]
    if len(bands) == count and all(band is not None for band in bands):
        weights = np.zeros((count, size, max(band.weights.shape[1] for band in bands)))
        for table, band in zip(weights, bands, strict=True):
            table[:, : band.weights.shape[1]] = band.weights
        starts, lengths = np.array([band[:2] for band in bands]).swapaxes(0, 1).copy()
        _banded_pass(starts, lengths, weights, matrices, likelihood, cuts, plain)
        return found
    for step in range(steps):
        _mix(step, matrices, found.masses, found.shares, found.mixed, found.ahead, found.log_matrices)
        for regime, own in enumerate(operators):
            found.predicted[regime, step] = own[step].forward(found.mixed[regime, step])
        _update_all(step, likelihood, cuts, plain)
    return found


def smoother_pass(
    operators: Sequence[Sequence[Operator]], matrices: Array, filtered: Switched, last: Array, shares: Array
) -> tuple[Array, Array, Array]:
    """The smoothed masses (r, T + 1, n) and shares (T + 1, r), and the masses (r, T, n) that each regime stepped
    from."""
    count, steps = len(operators), len(operators[0])
    masses, sources, found = (
        np.empty((count, steps + 1, last.shape[1])),
        np.empty((count, steps, last.shape[1])),
        np.empty((steps + 1, count)),
    )
    masses[:, -1], found[-1] = last, shares
    for step in reversed(range(steps)):
        for regime, own in enumerate(operators):
            gains = later_gains(masses[regime, step + 1], filtered.predicted[regime, step])
            sources[regime, step] = own[step].backward(gains, filtered.mixed[regime, step])
        _unmix(step, matrices, filtered.masses, filtered.shares, filtered.mixed, filtered.ahead, sources, masses, found)
    return masses, found, sources


@compiled_inner_reordering
def _weighted_sum(masses: Array, probabilities: Array) -> float:
    """`probabilities` has one entry, or one a node."""
    if probabilities.size == 1:
        return probabilities[0]
    total = 0.0
    for node in range(masses.size):
        total += masses[node] * probabilities[node]
    return total


@compiled_inner_reordering
def _add(masses: Array, probabilities: Array, factor: float, sums: Array) -> None:
    for node in range(masses.size if probabilities.size == 1 else 0):
        sums[node] += factor * probabilities[0] * masses[node]
    for node in range(masses.size if probabilities.size > 1 else 0):
        sums[node] += factor * probabilities[node] * masses[node]


@compiled_inner_reordering
def _log_sum(first: Array, second: Array) -> float:
    """log Σ exp(first + second)"""
    top, total = -np.inf, 0.0
    for index in range(first.size):
        top = max(top, first[index] + second[index])
    for index in range(first.size if top > -np.inf else 0):
        total += math.exp(first[index] + second[index] - top)
    return top + math.log(max(total, 1.0))


@compiled_reordering
def _mix(
    step: int, matrices: Array, masses: Array, shares: Array, mixed: Array, ahead: Array, log_matrices: Array
) -> None:
    matrix, count = matrices[min(step, len(matrices) - 1)], len(masses)
    for new in range(count):
        for old in range(count):
            mean = _weighted_sum(masses[old, step], matrix[old, new])
            log_matrices[step, old, new] = math.log(mean) if mean > TINY else -np.inf
        ahead[step, new] = _log_sum(shares[step], log_matrices[step, :, new])
        mixed[new, step] = 0.0
        for old in range(count):
            if shares[step, old] + log_matrices[step, old, new] > -np.inf:
                _add(
                    masses[old, step],
                    matrix[old, new],
                    math.exp(shares[step, old] - ahead[step, new]),
                    mixed[new, step],
                )


@compiled
def _update_all(step: int, likelihood: Array, cuts: Array, tables: tuple[Array, ...]) -> None:
    """An impossible regime gets the likeliest one's density, as a stand-in."""
    masses, levels, predicted, predicted_levels, summary, _, shares, ahead, _, evidence = tables
    for own in range(len(masses)):
        update(
            step,
            predicted[own],
            likelihood[own],
            cuts[own],
            predicted_levels[own],
            levels[own],
            masses[own],
            summary[own],
        )
    evidence[step], likeliest = _log_sum(ahead[step], summary[:, step, EVIDENCE]), 0
    for own in range(len(masses)):
        shares[step + 1, own] = ahead[step, own] + summary[own, step, EVIDENCE] - evidence[step]
        likeliest = own if shares[step + 1, own] > shares[step + 1, likeliest] else likeliest
    for own in range(len(masses)):
        for node in range(0 if shares[step + 1, own] > -np.inf else masses.shape[2]):
            masses[own, step + 1, node], levels[own, step, node] = (
                masses[likeliest, step + 1, node],
                levels[likeliest, step, node],
            )


@compiled
def _banded_pass(
    starts: Array,
    lengths: Array,
    weights: Array,
    matrices: Array,
    likelihood: Array,
    cuts: Array,
    tables: tuple[Array, ...],
) -> None:
    masses, _, predicted, _, _, mixed, shares, ahead, log_matrices, _ = tables
    twice_round = np.empty(2 * masses.shape[2])
    for step in range(len(ahead)):
        _mix(step, matrices, masses, shares, mixed, ahead, log_matrices)
        for own in range(len(masses)):
            band_product(starts[own], lengths[own], weights[own], mixed[own, step], twice_round, predicted[own, step])
        _update_all(step, likelihood, cuts, tables)


@compiled_reordering
def _unmix(
    step: int,
    matrices: Array,
    filtered: Array,
    shares: Array,
    mixed: Array,
    ahead: Array,
    sources: Array,
    masses: Array,
    found: Array,
) -> None:
    """Each node that a regime stepped from is shared among the regimes that it came from, as in the filter."""
    matrix, (count, _, size) = matrices[min(step, len(matrices) - 1)], masses.shape
    parts, factors, sums = np.zeros((count, size)), np.empty(count), np.empty(count)
    for old in range(count):
        for new in range(count):
            gains, total = later_gains(sources[new, step], mixed[new, step]), 0.0
            parts[new] = 0.0
            _add(gains * filtered[old, step], matrix[old, new], 1.0, parts[new])
            for node in range(size):
                total += parts[new, node]
            possible = total > TINY and found[step + 1, new] + ahead[step, new] > -np.inf
            factors[new] = found[step + 1, new] + shares[step, old] - ahead[step, new] if possible else -np.inf
            sums[new] = math.log(total) if possible else 0.0
        found[step, old] = _log_sum(factors, sums)
        for node in range(size):
            masses[old, step, node] = 0.0 if found[step, old] > -np.inf else filtered[old, step, node]
        for new in range(count if found[step, old] > -np.inf else 0):
            _add(parts[new], np.ones(1), math.exp(factors[new] - found[step, old]), masses[old, step])
    whole = _log_sum(found[step], np.zeros(count))
    for old in range(count):
        found[step, old] -= whole
