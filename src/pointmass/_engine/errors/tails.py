"""The error that comes from the tails that earlier steps cut off: how much the data since may have raised them.

Mass that was dropped at level −D matters once the data has favoured it over the rest by about D nats. Nobody knows
where that mass would be now, so three stand-ins are followed, each as a cumulative sum that is reset at zero (Page's
CUSUM): the mass at each end of the prediction, the place where the posterior landed, and the best state there could be.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pointmass._engine.goal import for_dimension
from pointmass._runtime.compute import Array, compiled_inner_exact, compiled_late

# Data from the model lands d/2 nats below the prediction's peak on average. The sums allow three times that, and a
# little more, so that they drift to zero.
SURPRISE_A_DIMENSION = 1.5
SURPRISE_ALLOWED = 0.5
# Likewise, a measurement may fit worse than is usual by this much for each entry, and this much more.
MISFIT_AN_ENTRY = 0.4
MISFIT_ALLOWED = 0.3
# An end of the prediction that is within this much of its peak lies at a bound or on a ring. Nothing is cut there.
UNCUT_DEPTH = 5.0
# The most misfit that counts, in 1-D, 2-D, 3-D and beyond. A model that is simply wrong gets here and stays. In 1-D
# plain floats still hold the reach that follows from it, and beyond that it takes about three times the nodes an axis.
MOST_MISFIT = (110.0, 90.0, 20.0, 10.0)


class TailSums(NamedTuple):
    """The cumulative sums after one step, in nats."""

    gains: Array
    """(2d + 1,): what the mass beyond each end has gained, and the surprise."""
    misfit: float = 0.0
    """What another mode could have gained."""
    best: float = -math.inf
    """The highest log-likelihood of any state so far."""
    rival: Array | None = None
    """(d,): the top of a mode that was seen beyond the nodes, where the likelihood is read again at each step."""
    rival_gain: float = 0.0
    """What that mode has gained."""

    @property
    def most_gained(self) -> float:
        """The highest of the sums for which tails must be held in full."""
        return max(float(self.gains.max()), self.rival_gain)

    @classmethod
    def none(cls, ndim: int) -> "TailSums":
        """Before the first measurement."""
        return cls(np.zeros(2 * ndim + 1))

    @classmethod
    def highest(cls, sums: Sequence["TailSums"]) -> "TailSums":
        """The highest of each sum among several `sums`, such as those of the regimes."""
        gains, misfits, bests, _, rival_gains = zip(*sums, strict=True)
        return cls(np.max(gains, axis=0), max(misfits), max(bests), None, max(rival_gains))

    def without_gains(self) -> "TailSums":
        return self._replace(gains=np.zeros(self.gains.size))


class Tails(NamedTuple):
    """`TailSums` after each of T steps."""

    gains: Array
    """(T, 2d + 1)"""
    misfits: Array
    best: Array
    standards: Array
    """The log-likelihood that the posterior achieved, less its surprise: a far mode gains what it has above this."""

    def at(self, row: int) -> TailSums:
        """The sums after the step in this `row`."""
        return TailSums(self.gains[row].copy(), float(self.misfits[row]), float(self.best[row]))


def usual_drop(ndim: int) -> float:
    """How far below the prediction's peak a posterior may lie without being a surprise."""
    return SURPRISE_A_DIMENSION * ndim + SURPRISE_ALLOWED


def follow(
    before: TailSums,
    *,
    probes: Array,
    predicted: Array,
    likelihood: Array,
    fits: Array,
    discounts: Array,
    usual_misfit: float,
    depth: float,
    from_prior: Array,
) -> Tails:
    """Carries the sums on over T steps.

    `probes`, `predicted` and `likelihood` are as in `Readings`, and `discounts` (T,) as in `Record`. The rows of `fits`
    (6, T) are the number of entries in each measurement, and then `evidence`, `fit`, `drop`, `best` and `concave` of
    `Readings`. `usual_misfit` is the likelihood's, and `depth` the goal's. At a step that is `from_prior` (T,) the sums
    start afresh, and it has no gains, since nothing of a prior was cut off.
    """
    ndim = len(probes)
    at_ends = _gains_at_ends(probes, predicted, predicted.argmax(axis=1), likelihood, fits[1], depth)
    misfit_limits = (usual_misfit + MISFIT_AN_ENTRY, MISFIT_ALLOWED, for_dimension(MOST_MISFIT, ndim))
    start = (before.gains, before.misfit, before.best)
    return Tails(*_summed(*start, at_ends, fits, discounts.copy(), usual_drop(ndim), misfit_limits, from_prior))


@compiled_late
def _summed(
    first_gains: Array,
    misfit: float,
    best: float,
    at_ends: Array,
    fits: Array,
    discounts: Array,
    usual_drop: float,
    misfit_limits: tuple[float, float, float],
    from_prior: Array,
) -> tuple[Array, Array, Array, Array]:
    """The fields of `Tails`. Each sum goes s ← max(s + gain, 0), and a step without a measurement leaves it alone."""
    steps, faces = at_ends.shape
    allowed_an_entry, allowed_besides, most_misfit = misfit_limits
    gains = np.empty((steps, faces + 1))
    misfits = np.empty(steps)
    bests = np.empty(steps)
    standards = np.full(steps, np.inf)
    for step in range(steps):
        entries = fits[0, step]
        fit = fits[2, step]
        surprise = fits[3, step] - usual_drop
        for face in range(faces + 1):
            so_far = gains[step - 1, face] if step else first_gains[face]
            if from_prior[step]:
                so_far = 0.0
            elif entries > 0:
                so_far += (at_ends[step, face] if face < faces else surprise) + discounts[step]
            gains[step, face] = so_far if so_far > 0 else 0.0
        if from_prior[step]:
            misfit = 0.0
            best = -np.inf
        if entries > 0:
            best = max(best, fits[4, step])
            standards[step] = fit - surprise - discounts[step]
            below_best = 0.0 if fits[5, step] else fits[4, step] - fit
            misfit += below_best - (allowed_an_entry * entries + allowed_besides) + discounts[step]
            misfit = min(misfit, most_misfit) if misfit > 0 else 0.0
        misfits[step] = misfit
        bests[step] = best
    return gains, misfits, bests, standards


@compiled_inner_exact
def _find_ends(probes: Array, logs: Array, lowest: float, ends: Array) -> None:
    """For each axis of the state and each side, the farthest probe above `lowest`; of several, the highest."""
    for axis in range(len(probes)):
        along = probes[axis]
        low = ends[2 * axis]
        high = ends[2 * axis + 1]
        least = along[low]
        most = along[high]
        for node in range(logs.size):
            if logs[node] > lowest and not least < along[node] < most:
                if along[node] < least or (along[node] == least and logs[node] > logs[low]):
                    low = node
                    least = along[node]
                if along[node] > most or (along[node] == most and logs[node] > logs[high]):
                    high = node
                    most = along[node]
        ends[2 * axis] = low
        ends[2 * axis + 1] = high


@compiled_late
def _gains_at_ends(
    probes: Array, predicted: Array, tops: Array, likelihood: Array, evidence: Array, depth: float
) -> Array:
    """(T, 2d): how much each measurement favours each end of its prediction. `tops` (T,) are the highest probes."""
    ends = np.zeros(2 * len(probes), np.int64)
    gains = np.empty((len(predicted), ends.size))
    for step in range(len(predicted)):
        peak = predicted[step, tops[step]]
        for face in range(ends.size):
            ends[face] = tops[step]
        _find_ends(probes, predicted[step], peak - depth, ends)
        for face in range(ends.size):
            cut = predicted[step, ends[face]] < peak - UNCUT_DEPTH
            gains[step, face] = likelihood[step, ends[face]] - evidence[step] if cut else -np.inf
    return gains
