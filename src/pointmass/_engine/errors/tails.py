"""The error that comes from the tails that earlier steps cut off: how much the data since may have raised them.

Mass that was dropped at level −D matters once the data has favoured it over the rest by about D nats. Nobody knows
where that mass would be now, so three stand-ins are followed, each as a cumulative sum that is reset at zero (Page's
CUSUM): the mass at each end of the prediction, the place where the posterior landed, and the best state there could be.
"""

import math
from typing import NamedTuple

import numpy as np

from pointmass._engine.goal import for_dimension
from pointmass._numerics.lattice import Lattice
from pointmass._runtime.compute import Array, compiled_inner_exact, compiled_late

# Data from the model lands d/2 nats below the prediction's peak on average. The sums allow three times that, and a
# little more, so that they drift to zero.
SURPRISE_A_DIMENSION, SURPRISE_ALLOWED = 1.5, 0.5
# Likewise, a measurement may fit worse than is usual by this much for each entry, and this much more.
MISFIT_AN_ENTRY, MISFIT_ALLOWED = 0.4, 0.3
# An end of the prediction that is within this much of its peak lies at a bound or on a ring. Nothing is cut there.
UNCUT_DEPTH = 5.0
# A log-likelihood counts as concave if no node lies more than this, or its rounding, below its neighbours' chord.
DENT, ROUNDING = 1e-3, 1e-9
# A log-likelihood below this may have been clipped to keep it finite, so its shape says nothing.
CLIPPED = -1e150
# A loss beyond any reach. Larger ones would swamp the cumulative sums in rounding.
TOTAL_LOSS = -1e5
# The most misfit that counts, in 1-D, 2-D, 3-D and beyond. A model that is simply wrong gets here and stays. In 1-D
# plain floats still hold the reach that follows from it, and beyond that it takes about three times the nodes an axis.
MOST_MISFIT = (110.0, 90.0, 20.0, 10.0)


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

    @classmethod
    def highest(cls, sums: list["TailSums"]) -> "TailSums":
        gains, misfits, bests = zip(*sums, strict=True)
        return cls(np.max(gains, axis=0), max(misfits), max(bests))

    def discounted(self, discount: float) -> "TailSums":
        """As if the last step's `Fits` had had this discount."""
        return TailSums(np.maximum(self.gains + discount, 0.0), max(self.misfit + discount, 0.0), self.best)


class Fits(NamedTuple):
    """How each measurement met its prediction. Each is (T,). A step with no `entries` has no measurement."""

    entries: Array
    evidence: Array
    """The log-likelihood of the measurement."""
    fit: Array
    """The posterior's mean of the log-likelihood."""
    drop: Array
    """How far below the prediction's peak the posterior lies on average."""
    best: Array
    """The highest log-likelihood of any node."""
    concave: Array
    """Whether the log-likelihood is concave, and so has no other mode."""
    usual_misfit: float
    """By how much an entry of a measurement from the model fits worse than the best state on average."""
    discount: Array | float = 0.0
    """The log of the density's weight, if it is one regime's and so unlikely that it does not count."""


class Tails(NamedTuple):
    """`TailSums` after each of T steps."""

    gains: Array
    misfits: Array
    best: Array
    standards: Array
    """The log-likelihood that the posterior achieved, less its surprise: a far mode gains what it has above this."""

    def at(self, row: int) -> TailSums:
        return TailSums(self.gains[row].copy(), float(self.misfits[row]), float(self.best[row]))


def follow(before: TailSums, points: Array, predicted: Array, likelihood: Array, fits: Fits, depth: float) -> Tails:
    """`predicted` and `likelihood` (T, n) are logs at `points` (d, n), which need not resolve the posterior."""
    gains, measured = np.zeros((len(predicted), 2 * len(points) + 1)), fits.entries > 0
    _at_ends(points, predicted, predicted.argmax(axis=1), likelihood, fits.evidence, depth, gains)
    gains[:, -1] = fits.drop - (SURPRISE_A_DIMENSION * len(points) + SURPRISE_ALLOWED)
    standards = np.where(measured, fits.fit - gains[:, -1] - fits.discount, np.inf)
    gains += np.reshape(fits.discount, (-1, 1))
    best = np.maximum.accumulate(np.maximum(np.where(measured, fits.best, -np.inf), before.best))
    allowed = (fits.usual_misfit + MISFIT_AN_ENTRY) * fits.entries + MISFIT_ALLOWED
    misfits = np.where(fits.concave, 0.0, fits.best - fits.fit) - allowed + fits.discount
    return Tails(
        cumulative(before.gains, np.where(measured[:, None], gains, 0.0)),
        np.minimum(
            cumulative(before.misfit, np.where(measured, misfits, 0.0)), for_dimension(MOST_MISFIT, len(points))
        ),
        best,
        standards,
    )


def cumulative(start: Array | float, gains: Array) -> Array:
    """s[k] = max(s[k − 1] + gains[k], 0) along the first axis, from s[−1] = `start`."""
    sums = start + np.maximum(gains, TOTAL_LOSS).cumsum(axis=0)
    return sums - np.minimum(np.minimum.accumulate(sums, axis=0), 0.0)


@compiled_inner_exact
def _find_ends(points: Array, logs: Array, lowest: float, ends: Array) -> None:
    """For each axis of the state and each side, the farthest node above `lowest`; of several, the highest."""
    for axis in range(len(points)):
        along, low, high = points[axis], ends[2 * axis], ends[2 * axis + 1]
        least, most = along[low], along[high]
        for node in range(logs.size):
            if logs[node] > lowest and not least < along[node] < most:
                if along[node] < least or (along[node] == least and logs[node] > logs[low]):
                    low, least = node, along[node]
                if along[node] > most or (along[node] == most and logs[node] > logs[high]):
                    high, most = node, along[node]
        ends[2 * axis], ends[2 * axis + 1] = low, high


@compiled_late
def _at_ends(
    points: Array, predicted: Array, tops: Array, likelihood: Array, evidence: Array, depth: float, gains: Array
) -> None:
    """The gain at each end of the prediction, which is within `depth` of its peak."""
    ends = np.zeros(2 * len(points), np.int64)
    for step in range(len(predicted)):
        peak = predicted[step, tops[step]]
        for face in range(ends.size):
            ends[face] = tops[step]
        _find_ends(points, predicted[step], peak - depth, ends)
        for face in range(ends.size):
            cut = predicted[step, ends[face]] < peak - UNCUT_DEPTH
            gains[step, face] = likelihood[step, ends[face]] - evidence[step] if cut else -np.inf


@compiled_inner_exact
def _dented(values: Array, line: Array, count: int, after: int) -> bool:
    dents = 0
    for block in range(0, values.size, after * count):
        lower, middle, upper = values[block:], values[block + after :], values[block + 2 * after :]
        # Both loops are the same; each has the long run innermost, where it is vectorised.
        for index in range(count - 2 if after == 1 else 0):
            dents += _dent(lower[index], middle[index], upper[index], line, index)
        for index in range(count - 2 if after > 1 else 0):
            for node in range(np.uint64(index * after), np.uint64((index + 1) * after)):
                dents += _dent(lower[node], middle[node], upper[node], line, index)
        if dents:
            return True
    return False


@compiled_inner_exact
def _dent(lower: float, middle: float, upper: float, line: Array, index: int) -> bool:
    left, right = line[index + 1] - line[index], line[index + 2] - line[index + 1]
    sag = (lower - middle) * right + (upper - middle) * left
    return (sag > (DENT + ROUNDING * abs(lower + upper)) * (left + right)) & (max(lower, upper) > CLIPPED)


def is_concave(lattice: Lattice, likelihood: Array) -> Array:
    """Whether each row of (T, n) is concave along every axis."""
    return _concave(likelihood, lattice.packed[0], lattice.packed[2])


@compiled_late
def _concave(likelihood: Array, nodes: Array, counts: Array) -> Array:
    concave = np.ones(len(likelihood), np.bool_)
    for step in range(len(likelihood)):
        after = likelihood.shape[1]
        for axis in range(counts.size):
            after //= counts[axis]
            concave[step] = concave[step] and not _dented(likelihood[step], nodes[axis], counts[axis], after)
    return concave
