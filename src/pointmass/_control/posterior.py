"""Bayes' rule on a lattice that is chosen for the posterior, and how hard the measurement pulled on the tails."""

import math
from typing import Any, NamedTuple

import numpy as np

from pointmass._control.cover import NoMassError, Strands, Target, settle
from pointmass._control.goal import Attempt
from pointmass._control.steps.base import NEEDED_DEPTH, Predicted, normalised
from pointmass._numerics.lattice import Lattice
from pointmass._runtime.compute import Array, compiled
from pointmass._runtime.user_functions import RowFunction, where_defined
from pointmass.errors import ImpossibleMeasurementError, InputError


class Assimilated(NamedTuple):
    strands: Strands
    log_likelihoods: tuple[float, ...]
    best: float
    """The highest log-likelihood of any state so far."""
    gains: Array
    """(2d + 1,): what mass just beyond each end of the prediction gained on the rest, and the surprise."""


def log_likelihoods(function: RowFunction, z: Any, k: int, points: Array) -> Array:
    logs = function([points], [k], [z.copy() if isinstance(z, np.ndarray) else z])
    if logs.size != len(points):
        raise InputError(f"log_likelihood must return one number a point, shape ({len(points)},), not {logs.shape}")
    return logs.ravel()


def not_a_number(k: int) -> InputError:
    return InputError(
        f"log_likelihood returned NaN or +inf at step {k}; return -inf for an impossible state, "
        "and leave out the NaN entries of a partly missing measurement"
    )


def impossible(z: Any, k: int) -> ImpossibleMeasurementError:
    return ImpossibleMeasurementError(
        f"the measurement at step {k}, {np.asarray(z).tolist()}, is impossible wherever the state can be; "
        "check the model, or mark the measurement as missing with NaN"
    )


class _Posterior(Target):
    def __init__(self, predicted: Predicted, function: RowFunction, z: Any, k: int, best: float) -> None:
        self.predicted, self.function, self.z, self.k, self.best = predicted, function, z, k, best
        self.seen: dict[Lattice, tuple[Array, Array]] = {}
        self.peak = -math.inf

    def logs(self, strand: int, lattice: Lattice) -> Array:  # type: ignore[override]
        prior, points = self.predicted.logs(strand, lattice), lattice.space.principal(lattice.points)
        self.peak = max(self.peak, prior.max())

        def needed() -> Array:
            return (prior > self.peak - NEEDED_DEPTH) & self.predicted.attempt.inside(points)

        with np.errstate(all="ignore"):
            likelihood = where_defined(
                lambda rows: log_likelihoods(self.function, self.z, self.k, rows), points, needed
            )
        if not (top := likelihood.max()) < math.inf:
            if (needed() & ~(likelihood < math.inf)).any():
                raise not_a_number(self.k)
            likelihood = np.where(likelihood < math.inf, likelihood, np.full(lattice.size, -np.inf))
            top = likelihood.max()
        if not strand:
            self.likelihood, self.best, self.seen[lattice] = likelihood, max(self.best, top), (prior, likelihood)
        return prior + likelihood


def assimilate(
    predicted: Predicted, function: RowFunction, z: Any, k: int, best: float, attempt: Attempt
) -> Assimilated:
    target, guess = _Posterior(predicted, function, z, k, best), predicted.guess
    try:
        strands = settle(target, guess, attempt, final=True)
    except NoMassError:
        raise impossible(z, k) from None
    main = strands[0]
    gains = _gains(guess.points.copy(), *target.seen[guess], main.log_total, attempt.goal.depth)
    prior = target.seen[main.lattice][0]
    # Data drawn from the model lands a little below the prediction's peak.
    gains[-1] = target.peak - main.masses @ np.maximum(prior, -1e300) - (1.5 * guess.ndim + 0.5)
    return Assimilated(normalised(strands), tuple([strand.log_total for strand in strands]), target.best, gains)


@compiled
def _gains(points: Array, prior: Array, likelihood: Array, evidence: float, depth: float) -> Array:
    ndim, peak = points.shape[1], -np.inf
    for value in prior:
        peak = max(peak, value)
    gains = np.full(2 * ndim + 1, -np.inf)
    for face in range(2 * ndim):
        axis, sign, end = face // 2, 2 * (face % 2) - 1, -1
        for node in range(prior.size):
            if prior[node] > peak - depth:
                further = sign * (points[node, axis] - points[end, axis])
                if end < 0 or further > 0 or (further == 0 and prior[node] > prior[end]):
                    end = node
        # An end that is still high lies at a bound or on a ring, and nothing is cut there.
        if end >= 0 and prior[end] < peak - 5:
            gains[face] = likelihood[end] - evidence
    return gains
