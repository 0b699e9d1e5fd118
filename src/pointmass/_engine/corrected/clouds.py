"""The first look at a density that can be evaluated anywhere: where its mass lies, and where its peaks are."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from pointmass._engine.corrected.climbing import Peaks, climbed
from pointmass._engine.goal import UnsuitedError, for_dimension
from pointmass._engine.lattices.frames import JITTER
from pointmass._numerics.corrected import Gaussian, half_squares
from pointmass._numerics.pair_sums import log_sum
from pointmass._numerics.sequences import evenly_spread
from pointmass._runtime.compute import Array

Logs = Callable[[Array], Array]
# A cloud has this many points, in 1-D, 2-D and so on.
POINTS = (128, 256, 384, 512, 768, 1024)
# It is this much wider than its Gaussian, to see into the tails.
WIDER = 1.3
# Its weights are tempered until they are worth this share of its points.
LEAST_EFFECTIVE = 0.1
# The powers that are tried for that.
POWERS = 0.5 ** np.arange(40)
# Each cloud is about a tenth of the last one's volume, so these find a posterior that is 1e-12 of its prior's.
MOST_CLOUDS = 14
# A log-density counts as quadratic if it is that to this many nats.
QUADRATIC = 1.0
# If it is to this share of its range, the quadratic's own Gaussian is the next to try.
NEARLY_QUADRATIC = 0.01
# This many climbers start from the best points, and as many from anywhere within this many times the first cloud.
CLIMBERS = 12
FARTHER = 2.0
# A peak gets a cloud of its own if it has this share of the mass, and lies this many sd from every cloud so far.
WORTH_A_CLOUD = 0.02
BEYOND_CLOUD = 3.0
MOST_PEAK_CLOUDS = 4


class Survey(NamedTuple):
    """The points at which a density was read, and what they tell of it. Each array has a row for each of n points."""

    points: Array
    """(n, d)"""
    logs: Array
    """The log-density."""
    overstatements: Array
    """By how much a point's height overstates its mass, as on a peak that is far narrower than the rest."""
    weights: Array
    """They add up to 1 over the last clouds, and are zero for all other points."""
    tempered: Array
    """The same, evened out as far as it takes for many points to count."""
    peaks: Array
    """The rows at which climbers ended, or else those of the hints."""

    @property
    def levels(self) -> Array:
        """(n,): the log of the share of the mass that each point stands for, relative to the largest."""
        return self.logs - self.overstatements - self.top

    @property
    def top(self) -> float:
        """The highest log-density less its overstatement, from which `levels` are counted."""
        return float((self.logs - self.overstatements).max())

    @property
    def gaussian(self) -> Gaussian:
        """The Gaussian with the points' mean and covariance under the tempered weights."""
        return _moments(self.points, self.tempered)


class Sample(NamedTuple):
    """The cloud of one Gaussian, with the log-density at its points."""

    gaussian: Gaussian
    points: Array
    logs: Array

    @classmethod
    def of(cls, logs: Logs, gaussian: Gaussian) -> "Sample":
        points = gaussian.states(WIDER * standard_cloud(gaussian.ndim))
        return cls(gaussian, points, logs(points))

    def log_density_at(self, points: Array) -> Array:
        """The log-density (n,) at `points` of the proposal: `gaussian`, widened as it was to place the cloud."""
        return self.gaussian.logs(self.gaussian.coordinates(points) / WIDER) - self.gaussian.ndim * math.log(WIDER)


@cache
def standard_cloud(ndim: int) -> Array:
    """Evenly spread standard normal points, with each point's mirror image."""
    from scipy.special import ndtri

    half = ndtri(evenly_spread(int(for_dimension(POINTS, ndim)) // 2, ndim))
    return np.stack([half, -half], axis=1).reshape(-1, ndim)


def survey(logs: Logs, start: Gaussian, hints: Array, peaky: bool) -> Survey:
    """Finds where the log-density `logs` has its mass, by adaptive importance sampling that begins with `start`.

    `hints` (h, d) are states near which it may have mass that a cloud would miss. A `peaky` density holds a likelihood,
    and so may have peaks anywhere. They are sought by climbing, unless it is quadratic and has no hints.
    """
    samples, quadratic = _closing_in(logs, start)
    last = samples[-1:]
    tops = hints
    heights = np.zeros(0)
    overstatements = np.zeros(len(hints))
    if peaky and (len(hints) or not quadratic):
        best = last[0].points[np.argsort(-last[0].logs)[: 4 * CLIMBERS : 4]]
        anywhere = start.states(FARTHER * WIDER * standard_cloud(start.ndim)[:CLIMBERS])
        peaks = climbed(logs, np.vstack([best, anywhere, hints]), last[0].gaussian, start)
        last += _clouds_at_peaks(logs, peaks, last[0])
        tops = peaks.points
        heights = peaks.heights
        overstatements = _overstatements(peaks, last)
    elif len(hints):
        heights = logs(hints)

    every = samples[:-1] + last
    ratios = _log_ratios(last)
    weights = np.exp(ratios - ratios.max())
    points = np.vstack([tops, *(sample.points for sample in every)])
    unweighted = np.zeros(len(points) - ratios.size)
    return Survey(
        points=points,
        logs=np.concatenate([heights, *(sample.logs for sample in every)]),
        overstatements=np.append(overstatements, np.zeros(len(points) - len(tops))),
        weights=np.append(unweighted, weights / weights.sum()),
        tempered=np.append(unweighted, _tempered(ratios)[0]),
        peaks=np.arange(len(tops)),
    )


def _closing_in(logs: Logs, start: Gaussian) -> tuple[list[Sample], bool]:
    """Moves and shrinks a cloud until it covers the mass. It returns all clouds, and whether each saw a quadratic."""
    cloud = WIDER * standard_cloud(start.ndim)
    gaussian = start
    samples = []
    quadratic = True
    for _ in range(MOST_CLOUDS):
        samples.append(Sample.of(logs, gaussian))
        values = samples[-1].logs
        if not values.max() > -math.inf:
            raise UnsuitedError("the density is zero all over its cloud")
        tempered, power = _tempered(values + half_squares(cloud) / WIDER**2)
        fitted, misfit = _quadratic(values, start.ndim)
        quadratic &= misfit < QUADRATIC
        if power == 1:
            break
        gaussian = gaussian.within(fitted or _moments(cloud, tempered))
    return samples, quadratic


def _clouds_at_peaks(logs: Logs, peaks: Peaks, main: Sample) -> list[Sample]:
    """A cloud for each of the heaviest peaks that the `main` cloud does not cover."""
    least = max(_log_total(_log_ratios([main])), peaks.log_masses.max()) + math.log(WORTH_A_CLOUD)
    covered = [main.gaussian]
    for row in np.argsort(-peaks.log_masses).tolist():
        if not peaks.log_masses[row] > least or len(covered) > MOST_PEAK_CLOUDS:
            break
        if min(np.linalg.norm(gaussian.coordinates(peaks.points[row])) for gaussian in covered) > BEYOND_CLOUD:
            covered.append(Gaussian(peaks.points[row], peaks.factors[row]))
    return [Sample.of(logs, gaussian) for gaussian in covered[1:]]


def _overstatements(peaks: Peaks, samples: list[Sample]) -> Array:
    """Returns `Survey.overstatements` for the peaks, so that each counts by its mass and not by its height."""
    shares = np.minimum(peaks.log_masses - _log_total(_log_ratios(samples)), 0.0)
    return np.nan_to_num(peaks.heights - max(sample.logs.max() for sample in samples) - shares).clip(0)


def _log_ratios(samples: list[Sample]) -> Array:
    """The logs of the importance weights of all points, as one sample from the even mixture of the Gaussians."""
    points = np.vstack([sample.points for sample in samples])
    proposal = log_sum(np.array([sample.log_density_at(points) for sample in samples]), 0) - math.log(len(samples))
    return np.concatenate([sample.logs for sample in samples]) - proposal


def _log_total(log_ratios: Array) -> float:
    """Estimates the log of the density's integral, from the logs of the importance weights."""
    return float(log_sum(log_ratios, 0)) - math.log(log_ratios.size)


def _tempered(ratios: Array) -> tuple[Array, float]:
    """Tempers the importance weights whose logs are `ratios`, and returns them normalised, with the power used.

    That is the highest of `POWERS` that leaves an effective sample size of `LEAST_EFFECTIVE` of the points with mass.
    """
    ratios = ratios - ratios.max()
    enough = LEAST_EFFECTIVE * np.count_nonzero(ratios > -np.inf)
    for power in POWERS.tolist():
        weights = np.exp(power * ratios)
        weights /= weights.sum()
        if enough * (weights @ weights) <= 1:
            break
    return weights, power


def _moments(points: Array, weights: Array) -> Gaussian:
    """The Gaussian with the mean and covariance of `points` (n, d) under `weights` (n,), which add up to 1."""
    mean = weights @ points
    offsets = points - mean
    cov = (offsets.T * weights) @ offsets
    return Gaussian.of(mean, cov + np.diag(JITTER * cov.diagonal()))


def monomials(points: Array) -> Array:
    """(n, 1 + d + d²): the terms 1, uᵢ and uᵢuⱼ at `points` (n, d)."""
    products = (points[:, :, None] * points[:, None]).reshape(len(points), -1)
    return np.column_stack([np.ones(len(points)), points, products])


@cache
def _quadratic_terms(ndim: int) -> tuple[Array, Array]:
    """The `monomials` at the cloud's points, and the matrix that fits them by least squares."""
    terms = monomials(WIDER * standard_cloud(ndim))
    return terms, np.linalg.pinv(terms)


def _quadratic(values: Array, ndim: int) -> tuple[Gaussian | None, float]:
    """The Gaussian, in the cloud's coordinates, whose log fits `values` closely, or None; and the misfit in nats."""
    if not values.min() > -math.inf:
        return None, math.inf
    terms, fitting = _quadratic_terms(ndim)
    values = values - values.max()
    found = fitting @ values
    misfit = math.sqrt(np.square(values - terms @ found).mean())
    curvatures, directions = np.linalg.eigh(-2 * found[1 + ndim :].reshape(ndim, ndim))
    # The misfit hides any curvature that is no larger.
    if not (misfit < max(QUADRATIC, NEARLY_QUADRATIC * values.std()) and curvatures[0] > misfit):
        return None, misfit
    factor = directions / np.sqrt(curvatures)
    return Gaussian(factor @ (found[1 : 1 + ndim] @ factor), factor), misfit
