"""The error that comes from the tails that earlier steps cut off: how much the data since may have raised them.

Mass that was dropped at level −D matters once the data has favoured it over the rest by about D nats. Nobody knows
where that mass would be now, so three stand-ins are followed, each as a cumulative sum that is reset at zero (Page's
CUSUM): the mass at each end of the prediction, the place where the posterior landed, and the best state there could be.
"""

import math
from typing import NamedTuple

import numpy as np

from pointmass._numerics.lattice import Lattice
from pointmass._runtime.compute import Array, compiled, compiled_inner

# Data from the model lands d/2 nats below the prediction's peak on average. The sums allow three times that, and a
# little more, so that they drift to zero.
SURPRISE_A_DIMENSION, SURPRISE_ALLOWED = 1.5, 0.5
# An entry of a measurement fits worse than the best state by 0.5 nats on average under Gaussian noise, 0.8 under
# Student-t noise with 3 degrees of freedom, and 1 under Laplace noise.
MISFIT_AN_ENTRY, MISFIT_ALLOWED = 0.9, 0.3
# An end of the prediction that is within this much of its peak lies at a bound or on a ring. Nothing is cut there.
UNCUT_DEPTH = 5.0
# A log-likelihood counts as concave if no node lies more than this, or its rounding, below its neighbours' chord.
DENT, ROUNDING = 1e-3, 1e-9
# A loss beyond any reach. Larger ones would swamp the cumulative sums in rounding.
TOTAL_LOSS = -1e5


class TailSums(NamedTuple):
    """What is carried from step to step."""

    gains: Array
    """(2d + 1,): what the mass beyond each end has gained, and the surprise."""
    misfit: float = 0.0
    """What another mode could have gained."""
    best: float = -math.inf
    """The highest log-likelihood of any state so far."""

    @classmethod
    def none(cls, ndim: int) -> "TailSums":
        return cls(np.zeros(2 * ndim + 1))


class Fits(NamedTuple):
    """How each measurement met its prediction. Each is (T,), and 0 for a step without a measurement."""

    entries: Array
    evidence: Array
    """The log-likelihood of the measurement."""
    fit: Array
    """The posterior's mean of the log-likelihood."""
    drop: Array
    """How far below the prediction's peak the posterior lies on average."""
    best: Array
    """The highest log-likelihood of any state up to this step."""


def step_gains(lattice: Lattice, predicted: Array, likelihood: Array, fits: Fits, depth: float) -> tuple[Array, Array]:
    """What each step adds to `TailSums.gains` (T, 2d + 1) and to `TailSums.misfit` (T,).

    `predicted` and `likelihood` (T, n) are logs on `lattice`, which need not resolve the posterior.
    """
    gains, measured = np.zeros((len(predicted), 2 * lattice.ndim + 1)), fits.entries > 0
    misfits = fits.best - fits.fit
    allowed = MISFIT_AN_ENTRY * fits.entries + MISFIT_ALLOWED
    nodes, _, counts, _ = lattice.packed
    _at_ends(np.ascontiguousarray(lattice.points), predicted, likelihood, fits.evidence, depth, gains)
    gains[:, -1] = fits.drop - (SURPRISE_A_DIMENSION * lattice.ndim + SURPRISE_ALLOWED)
    # A likelihood that is concave has no other mode.
    misfits = np.where(_concave(likelihood, misfits > allowed, nodes, counts), 0.0, misfits) - allowed
    return np.where(measured[:, None], gains, 0.0), np.where(measured, misfits, 0.0)


def cumulative(start: Array | float, gains: Array) -> Array:
    """s[k] = max(s[k − 1] + gains[k], 0) along the first axis, from s[−1] = `start`."""
    sums = start + np.maximum(gains, TOTAL_LOSS).cumsum(axis=0)
    return sums - np.minimum(np.minimum.accumulate(sums, axis=0), 0.0)


@compiled
def _at_ends(points: Array, predicted: Array, likelihood: Array, evidence: Array, depth: float, gains: Array) -> None:
    """For each axis of the state and each side, the gain of the farthest node that is within `depth` of the peak."""
    ends = np.zeros(2 * points.shape[1], np.int64)
    for step in range(len(predicted)):
        logs, top = predicted[step], 0
        for node in range(logs.size):
            top = node if logs[node] > logs[top] else top
        ends[:] = top
        for node in range(logs.size):
            for face in range(ends.size if logs[node] > logs[top] - depth else 0):
                further = (2 * (face & 1) - 1) * (points[node, face >> 1] - points[ends[face], face >> 1])
                if further > 0 or (further == 0 and logs[node] > logs[ends[face]]):
                    ends[face] = node
        for face in range(ends.size):
            cut = logs[ends[face]] < logs[top] - UNCUT_DEPTH
            gains[step, face] = likelihood[step, ends[face]] - evidence[step] if cut else -np.inf


@compiled_inner
def _dented(values: Array, line: Array, count: int, after: int) -> bool:
    for block in range(0, values.size, after * count):
        for index in range(1, count - 1):
            share = (line[index] - line[index - 1]) / (line[index + 1] - line[index - 1])
            for node in range(block + index * after, block + (index + 1) * after):
                chord = values[node - after] * (1 - share) + values[node + after] * share
                if chord - values[node] > DENT + ROUNDING * abs(chord):
                    return True
    return False


@compiled
def _concave(likelihood: Array, asked: Array, nodes: Array, counts: Array) -> Array:
    """Whether each row that is `asked` about is concave along every axis."""
    concave = asked.copy()
    for step in range(len(likelihood)):
        after = likelihood.shape[1]
        for axis in range(counts.size):
            after //= counts[axis]
            concave[step] = concave[step] and not _dented(likelihood[step], nodes[axis], counts[axis], after)
    return concave
