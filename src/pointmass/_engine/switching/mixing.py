"""What several regimes add to a step of a pass: the switch before the prediction, and their new probabilities."""

import math
from typing import NamedTuple

import numpy as np

from pointmass._runtime.compute import (
    TINY,
    Array,
    compiled,
    compiled_inner_exact,
    compiled_inner_reordering,
    compiled_late,
    compiled_reordering,
)


class Switching(NamedTuple):
    """The tables of a filter pass over T steps that only several regimes need. A *share* is a probability's log."""

    switches: Array
    """(T or 1, r, r, n or 1): the probability of each switch, from the regime of the row to that of the column."""
    shares: Array
    """(T + 1, r): after each measurement. The first row is for the step before."""
    ahead: Array
    """(T, r): the shares after each switch, and before the measurement."""
    log_switches: Array
    """(T, r, r): the logs of the switches' probabilities, averaged over the state."""
    evidence: Array
    """(T,): the log-likelihood of each measurement, given the earlier ones."""

    @classmethod
    def before_pass(cls, switches: Array, shares: Array, steps: int) -> "Switching":
        """Returns the tables for a pass, with only `switches` and the first `shares` (r,) filled in."""
        count = shares.size
        all_shares = np.empty((steps + 1, count))
        all_shares[0] = shares
        return cls(switches, all_shares, np.empty((steps, count)), np.empty((steps, count, count)), np.empty(steps))


@compiled_reordering
def mix(step: int, begins: bool, masses: Array, sources: Array, switching: tuple[Array, ...]) -> None:
    """The switch before `step`: fills its row of `sources`, `ahead` and `log_switches`, from the `masses` before.

    Where a series `begins`, its first shares stand in `ahead` already.
    """
    switches, shares, ahead, log_switches, _ = switching
    matrix = switches[min(step, len(switches) - 1)]
    count = len(masses)
    for new in range(count):
        for old in range(count):
            mean = _weighted_sum(masses[old, step], matrix[old, new])
            log_switches[step, old, new] = math.log(mean) if mean > TINY else -np.inf
        if not begins:
            ahead[step, new] = _log_sum(shares[step], log_switches[step, :, new])
        sources[new, step] = 0.0
        for old in range(0 if begins else count):
            if shares[step, old] + log_switches[step, old, new] > -np.inf:
                part = math.exp(shares[step, old] - ahead[step, new])
                _add(masses[old, step], matrix[old, new], part, sources[new, step])


@compiled
def weigh(step: int, masses: Array, evidence_by_regime: Array, switching: tuple[Array, ...]) -> None:
    """Bayes' rule for the regimes at `step`. An impossible regime gets the likeliest one's masses, as a stand-in."""
    _, shares, ahead, _, evidence = switching
    evidence[step] = _log_sum(ahead[step], evidence_by_regime[:, step])
    after = shares[step + 1]
    likeliest = 0
    for regime in range(len(masses)):
        after[regime] = ahead[step, regime] + evidence_by_regime[regime, step] - evidence[step]
        if after[regime] > after[likeliest]:
            likeliest = regime
    for regime in range(len(masses)):
        for node in range(0 if after[regime] > -np.inf else masses.shape[2]):
            masses[regime, step + 1, node] = masses[likeliest, step + 1, node]


@compiled_reordering
def unmix(
    step: int,
    filtered_masses: Array,
    filtered_sources: Array,
    switching: tuple[Array, ...],
    sources: Array,
    masses: Array,
    shares: Array,
) -> None:
    """Back through the switch before `step`: from the smoothed `sources`, fills its row of `masses` and `shares`.

    Each node that a regime stepped from is shared among the regimes that it came from, as it was in the filter.
    """
    switches, filtered_shares, ahead, _, _ = switching
    matrix = switches[min(step, len(switches) - 1)]
    count, _, size = masses.shape
    flows = np.zeros((count, size))
    log_factors = np.empty(count)
    log_totals = np.empty(count)
    for old in range(count):
        for new in range(count):
            gains = later_gains(sources[new, step], filtered_sources[new, step])
            flows[new] = 0.0
            _add(gains * filtered_masses[old, step], matrix[old, new], 1.0, flows[new])
            total = 0.0
            for node in range(size):
                total += flows[new, node]
            possible = total > TINY and shares[step + 1, new] + ahead[step, new] > -np.inf
            log_factor = shares[step + 1, new] + filtered_shares[step, old] - ahead[step, new]
            log_factors[new] = log_factor if possible else -np.inf
            log_totals[new] = math.log(total) if possible else 0.0
        share = _log_sum(log_factors, log_totals)
        shares[step, old] = share
        for node in range(size):
            masses[old, step, node] = 0.0 if share > -np.inf else filtered_masses[old, step, node]
        for new in range(count if share > -np.inf else 0):
            _add(flows[new], np.ones(1), math.exp(log_factors[new] - share), masses[old, step])
    whole = _log_sum(shares[step], np.zeros(count))
    for old in range(count):
        shares[step, old] -= whole


@compiled_late
def later_gains(smoothed: Array, filtered: Array) -> Array:
    """By what factor the later data has raised each node: the ratio of the masses, and zero where there is none."""
    gains = np.empty(smoothed.size)
    write_later_gains(smoothed, filtered, gains)
    return gains


@compiled_inner_exact
def write_later_gains(smoothed: Array, filtered: Array, gains: Array) -> None:
    for node in range(smoothed.size):
        gains[node] = smoothed[node] / filtered[node] if filtered[node] > TINY else 0.0


@compiled_inner_reordering
def _weighted_sum(masses: Array, probabilities: Array) -> float:
    """The mean of `probabilities`, which has one entry or one a node."""
    if probabilities.size == 1:
        return probabilities[0]
    total = 0.0
    for node in range(masses.size):
        total += masses[node] * probabilities[node]
    return total


@compiled_inner_reordering
def _add(masses: Array, probabilities: Array, factor: float, sums: Array) -> None:
    """Adds the product of the first three to `sums`. `probabilities` has one entry or one a node."""
    for node in range(masses.size if probabilities.size == 1 else 0):
        sums[node] += factor * probabilities[0] * masses[node]
    for node in range(masses.size if probabilities.size > 1 else 0):
        sums[node] += factor * probabilities[node] * masses[node]


@compiled_inner_reordering
def _log_sum(first: Array, second: Array) -> float:
    """Returns log Σ exp(first + second), which is −∞ if every term is."""
    top = -np.inf
    for index in range(first.size):
        top = max(top, first[index] + second[index])
    total = 0.0
    for index in range(first.size if top > -np.inf else 0):
        total += math.exp(first[index] + second[index] - top)
    return top + math.log(max(total, 1.0))
