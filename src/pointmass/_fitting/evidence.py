"""The filter pass for the log-likelihood alone. With one band for all steps, it is one compiled loop."""

import math
from collections.abc import Sequence

import numpy as np

from pointmass._engine.operators.base import Operator
from pointmass._engine.operators.matrices import Band
from pointmass._engine.passes import EVIDENCE, filter_pass
from pointmass._runtime.compute import TINY, Array, compiled_reordering
from pointmass._runtime.vector_math import quick_exp


def evidence_pass(operators: Sequence[Operator], start: Array, likelihood: Array, cut: float) -> tuple[Array, Array]:
    """The masses (T, n) and each measurement's log-likelihood. The arguments are those of `filter_pass`."""
    first = operators[0]
    if all(operator is first for operator in operators) and (band := _straight_band(first, start.size)):
        masses, evidence = _by_band(band.starts, band.lengths, band.weights, start, likelihood, math.exp(cut))
        if np.isfinite(evidence).all():
            return masses, evidence
    found = filter_pass(operators, start, likelihood, cut)
    return found.masses[1:], found.summary[:, EVIDENCE]


def _straight_band(operator: Operator, size: int) -> Band | None:
    """None unless it is a single band that does not go round a ring."""
    band = operator.band
    return band if band is not None and (band.starts + band.lengths).max() <= size else None


@compiled_reordering
def _by_band(
    starts: Array, lengths: Array, weights: Array, start: Array, likelihood: Array, least: float
) -> tuple[Array, Array]:
    """In plain floats. The evidence is minus infinity from a step that they cannot hold."""
    steps, size = likelihood.shape
    masses, evidence = np.zeros((steps + 1, size)), np.full(steps, -np.inf)
    masses[0] = start
    for step in range(steps):
        before, mass, logs = masses[step], masses[step + 1], likelihood[step]
        for source in range(size):
            if before[source] > least:
                share, first = before[source], np.uint64(starts[source])
                for rank in range(np.uint64(lengths[source])):
                    mass[first + rank] += share * weights[source, rank]
        best, total = -np.inf, 0.0
        for node in range(size):
            best = logs[node] if (logs[node] > best) & (logs[node] < np.inf) else best
        for node in range(size):
            gain = quick_exp(logs[node] - best)
            mass[node] *= gain if (logs[node] < np.inf) & (gain > math.sqrt(TINY)) else 0.0
            total += mass[node]
        if not total > math.sqrt(math.sqrt(TINY)):
            break
        for node in range(size):
            mass[node] *= 1 / total
        evidence[step] = best + math.log(total)
    return masses[1:], evidence
