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

# Mass this far below the peak does not show. Beyond the lattice, the likelihood is looked at in about this many places.
SAFE_DEPTH, LOOKOUTS = 14.0, 3000
# Beside a log-likelihood this low, floating point cannot hold the prediction's own logarithm.
LOST_IN_ROUNDING = -1e14


class Assimilated(NamedTuple):
    strands: Strands
    log_likelihoods: tuple[float, ...]
    best: float
    """The highest log-likelihood of any state so far."""
    gains: Array
    """(2d + 1,): what mass just beyond each end of the prediction gained on the rest, and the surprise."""
    misfit: float
    """How much more than by chance another mode could have gained, if the likelihood can have one."""
    lure: float
    """What this measurement alone gives to some place beyond the prediction's lattice."""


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
        self.peak, self.widest = -math.inf, predicted.widest

    def likelihood_at(self, points: Array) -> Array:
        return log_likelihoods(self.function, self.z, self.k, points)

    def logs(self, strand: int, lattice: Lattice) -> Array:
        prior, points = self.predicted.logs(strand, lattice), lattice.space.principal(lattice.points)
        self.peak = max(self.peak, prior.max())

        def needed() -> Array:
            return (prior > self.peak - NEEDED_DEPTH) & self.predicted.attempt.inside(points)

        with np.errstate(all="ignore"):
            likelihood = where_defined(self.likelihood_at, points, needed)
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
        with np.errstate(over="ignore", invalid="ignore"):
            strands = settle(target, guess, attempt, final=True)
    except NoMassError:
        raise impossible(z, k) from None
    except (InputError, np.linalg.LinAlgError):
        if not (guess in target.seen and target.seen[guess][1].max() < LOST_IN_ROUNDING):
            raise
        return _left_out(predicted, target.seen[guess][1].max(), best)
    if (main := strands[0]).log_total < LOST_IN_ROUNDING:
        return _left_out(predicted, main.log_total, best)
    gains, concave = _gains(
        guess.points.copy(), *target.seen[guess], guess.packed[0], guess.packed[2], main.log_total, attempt.goal.depth
    )
    height, fit = (float(main.masses @ np.maximum(part, -1e300)) for part in target.seen[main.lattice])
    # Data drawn from the model lands a little below the prediction's peak, and fits a little worse than the best.
    gains[-1] = target.peak - height - (1.5 * guess.ndim + 0.5)
    misfit = (0.0 if concave else target.best - fit) - 0.9 * np.size(z) - 0.3
    # At the first step nothing is known of how well a state can fit.
    doubtful = best == -math.inf or target.best - fit + gains[-1] > attempt.goal.depth - SAFE_DEPTH
    lure = _lure(target, guess, fit - gains[-1], attempt.goal.depth) if doubtful else 0.0
    totals = tuple([strand.log_total for strand in strands])
    return Assimilated(normalised(strands), totals, target.best, gains, misfit, lure)


def _left_out(predicted: Predicted, evidence: float, best: float) -> Assimilated:
    """The prediction, with a surprise beyond any reach, so that the step is reported as an outlier."""
    strands, gains = predicted.settled(final=True), np.zeros(2 * predicted.guess.ndim + 1)
    gains[-1] = -LOST_IN_ROUNDING
    return Assimilated(strands, (float(evidence),) * len(strands), best, gains, 0.0, 0.0)


def _lure(target: _Posterior, guess: Lattice, fit: float, depth: float) -> float:
    """The most that a place out there gains on `fit`, of those that an exponential tail would let it matter."""
    count, axes = max(round(LOOKOUTS ** (1 / guess.ndim)), 9), []
    stretch = np.sinh(np.linspace(-1, 1, count) * math.asinh(30 if guess.ndim == 1 else 5))
    for axis in guess.axes:
        middle, half = (axis.nodes[-1] + axis.nodes[0]) / 2, (axis.nodes[-1] - axis.nodes[0]) / 2
        inner = axis.limits
        nodes = np.where((middle + half * stretch > inner[0]) & (middle + half * stretch < inner[1]), stretch, 0.0)
        axes.append((middle, half, nodes if not axis.period else stretch / stretch[-1]))
    shares = np.stack(np.meshgrid(*(nodes for _, _, nodes in axes), indexing="ij"), -1).reshape(-1, guess.ndim)
    distances = np.abs(shares).max(axis=1)
    if not (beyond := distances > 1).any():
        return 0.0
    middles, halves = np.array([axis[:2] for axis in axes]).T
    points = guess.space.principal(guess.states(middles + halves * shares[beyond]))
    with np.errstate(all="ignore"):
        found = where_defined(target.likelihood_at, points, lambda: np.zeros(len(points), bool))
    gains = np.where(found < math.inf, found, -np.inf) - fit
    return (
        float(gains[gains - depth * distances[beyond] > -SAFE_DEPTH].max(initial=0.0))
        if gains.size == len(points)
        else 0.0
    )


@compiled
def _gains(
    points: Array, prior: Array, likelihood: Array, nodes: Array, counts: Array, evidence: float, depth: float
) -> tuple[Array, bool]:
    """The gain at each end of the prediction, and whether the log-likelihood is concave along every axis."""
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
    after = prior.size
    for axis in range(ndim):
        after //= counts[axis]
        for block in range(0, prior.size, after * counts[axis]):
            for index in range(1, counts[axis] - 1):
                left, right = nodes[axis, index] - nodes[axis, index - 1], nodes[axis, index + 1] - nodes[axis, index]
                for node in range(block + index * after, block + (index + 1) * after):
                    chord = (likelihood[node - after] * right + likelihood[node + after] * left) / (left + right)
                    if chord - likelihood[node] > 1e-3 + 1e-9 * abs(chord):
                        return gains, False
    return gains, True
