"""The first look at a density that can be evaluated anywhere: where its mass lies, and where its peaks are."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from pointmass._engine.corrected.derivatives import expansions_at
from pointmass._engine.goal import UnsuitedError, for_dimension
from pointmass._engine.lattices.frames import JITTER
from pointmass._numerics.corrected import Gaussian, half_squares
from pointmass._runtime.compute import Array

Logs = Callable[[Array], Array]
# A cloud has this many points, in 1-D, 2-D and so on. It is this much wider than its Gaussian, to see into the tails.
POINTS, WIDER = (128, 256, 384, 512, 768, 1024), 1.3
# Its weights are tempered until they are worth this share of its points.
LEAST_EFFECTIVE = 0.1
# The powers that are tried for that.
POWERS = 0.5 ** np.arange(40)
# Each cloud is about a tenth of the last one's volume, so these find a posterior that is 1e-12 of its prior's.
MOST_CLOUDS = 14
# A log-density counts as quadratic if it is that to this many nats. If it is to this share of its range, the
# quadratic's own Gaussian is the next to try.
QUADRATIC, NEARLY_QUADRATIC = 1.0, 0.01
# The clouds have stalled when one shrinks by less than this in the log of its volume, and moves less than this in sd.
STALLED_VOLUME, STALLED_MOVE = 0.5, 0.7
# This many climbers start from the best points, and as many from anywhere within this many times the first cloud.
CLIMBERS, FARTHER = 12, 2.0
# They take at most this many Newton steps, and stop when none gains this many nats.
CLIMBS, AT_THE_TOP = 5, 1.0
# These shares of each step are tried, and a curvature counts as at least this share of the first Gaussian's.
STEP_SHARES, LEAST_CURVATURE = np.array([0.0, 1.0, 0.4, 0.1, 0.02]), 0.3


class Survey(NamedTuple):
    points: Array
    logs: Array
    excesses: Array
    """By how much a point's height overstates its mass, as on a peak that is far narrower than the rest."""
    weights: Array
    """They add up to 1 over the last cloud, and are zero for all points before it."""
    tempered: Array
    """The same, evened out as far as it takes for many points to count."""
    peaks: Array
    """The rows at which climbers ended, or else those of the hints."""

    @property
    def levels(self) -> Array:
        """How much each point counts, in nats below the most."""
        return self.logs - self.excesses - self.top

    @property
    def top(self) -> float:
        return float((self.logs - self.excesses).max())

    @property
    def gaussian(self) -> Gaussian:
        return _moments(self.points, self.tempered)


@cache
def standard_cloud(ndim: int) -> Array:
    """Evenly spread standard normal points: Roberts's additive sequence, with each point's mirror image."""
    from scipy.special import ndtri

    root = 2.0
    for _ in range(40):  # the root of x^(d + 1) = x + 1, whose powers are badly approximated by fractions
        root = (1 + root) ** (1 / (ndim + 1))
    counts = np.arange(1, int(for_dimension(POINTS, ndim)) // 2 + 1)
    half = ndtri((0.5 + counts[:, None] / root ** np.arange(1, ndim + 1)) % 1)
    return np.stack([half, -half], axis=1).reshape(-1, ndim)


def survey(logs: Logs, start: Gaussian, hints: Array, rough: bool) -> Survey:
    """Adaptive importance sampling from `start`. `hints` (h, d) are states near which the density may have mass.

    A `rough` density holds a likelihood, and so may have peaks anywhere.
    """
    cloud, gaussian, seen, quadratic = WIDER * standard_cloud(start.ndim), start, [], True
    for _ in range(MOST_CLOUDS):
        points = gaussian.states(cloud)
        seen.append((points, values := logs(points)))
        if not values.max() > -math.inf:
            raise UnsuitedError
        ratios = values + half_squares(cloud) / WIDER**2
        (tempered, power), (fitted, misfit) = _tempered(ratios), _quadratic(values, start.ndim)
        quadratic &= misfit < QUADRATIC
        if power == 1 or _stalled(following := fitted or _moments(cloud, tempered, with_move=True)):
            break
        gaussian = gaussian.within(following)
    points, values = map(np.concatenate, zip(*seen, strict=True))
    peaks, heights, excesses = hints, np.zeros(0), np.zeros(len(hints))
    weights = np.exp(ratios - ratios.max())
    if rough and (len(hints) or not quadratic):
        best = seen[-1][0][np.argsort(-seen[-1][1])[: 4 * CLIMBERS : 4]]
        peaks, heights, widths = _climbed(
            logs, np.vstack([best, start.states(FARTHER * cloud[:CLIMBERS]), hints]), gaussian, start
        )
        # Laplace's method gives each peak's mass, and the weights the whole density's.
        shares = heights + widths - (ratios.max() + math.log(weights.mean()) + start.ndim * math.log(WIDER))
        excesses = np.nan_to_num(heights - values.max() - np.minimum(shares, 0.0)).clip(0)
    elif len(hints):
        heights = logs(hints)
    before = np.zeros(len(peaks) + len(points) - len(cloud))
    return Survey(
        np.vstack([peaks, points]),
        np.append(heights, values),
        np.append(excesses, np.zeros(len(points))),
        np.append(before, weights / weights.sum()),
        np.append(before, tempered),
        np.arange(len(peaks)),
    )


def _tempered(ratios: Array) -> tuple[Array, float]:
    """The weights to the highest power that leaves enough points that count, and that power."""
    ratios = ratios - ratios.max()
    enough = LEAST_EFFECTIVE * np.count_nonzero(ratios > -np.inf)
    for power in POWERS.tolist():
        weights = np.exp(power * ratios)
        weights /= weights.sum()
        if enough * (weights @ weights) <= 1:
            break
    return weights, power


def _moments(points: Array, weights: Array, *, with_move: bool = False) -> Gaussian:
    """`with_move`, the spread is about zero, so that a cloud on its way to a far peak does not shrink as it goes."""
    mean = weights @ points
    offsets = points if with_move else points - mean
    cov = (offsets.T * weights) @ offsets
    return Gaussian.of(mean, cov + np.diag(JITTER * cov.diagonal()))


def _stalled(following: Gaussian) -> bool:
    return following.log_volume > -STALLED_VOLUME and float(np.linalg.norm(following.mean)) < STALLED_MOVE


@cache
def _quadratic_terms(ndim: int) -> tuple[Array, Array]:
    """The terms 1, uᵢ and uᵢuⱼ at the cloud's points, and the matrix that fits them by least squares."""
    cloud = WIDER * standard_cloud(ndim)
    terms = np.column_stack([np.ones(len(cloud)), cloud, (cloud[:, :, None] * cloud[:, None]).reshape(len(cloud), -1)])
    return terms, np.linalg.pinv(terms)


def _quadratic(values: Array, ndim: int) -> tuple[Gaussian | None, float]:
    """The Gaussian, in the cloud's coordinates, whose log fits `values` closely, or None; and the misfit in nats."""
    if not values.min() > -math.inf:
        return None, math.inf
    (terms, fitting), values = _quadratic_terms(ndim), values - values.max()
    found = fitting @ values
    misfit = math.sqrt(np.square(values - terms @ found).mean())
    curvatures, directions = np.linalg.eigh(-2 * found[1 + ndim :].reshape(ndim, ndim))
    # The misfit hides any curvature that is no larger.
    if not (misfit < max(QUADRATIC, NEARLY_QUADRATIC * values.std()) and curvatures[0] > misfit):
        return None, misfit
    factor = directions / np.sqrt(curvatures)
    return Gaussian(factor @ (found[1 : 1 + ndim] @ factor), factor), misfit


def _climbed(logs: Logs, points: Array, gaussian: Gaussian, first: Gaussian) -> tuple[Array, Array, Array]:
    """Where Newton's method takes each point, the log-density there, and the log of the product of the peak's sds.

    A saddle counts as a peak's flank.
    """
    least = LEAST_CURVATURE * np.linalg.svd(first.inverse @ gaussian.factor, compute_uv=False)[-1] ** 2
    rows = np.arange(len(points))
    for _ in range(CLIMBS):
        before, gradients, hessians = expansions_at(logs, points, gaussian)
        curvatures, directions = np.linalg.eigh(hessians)
        curvatures = np.maximum(np.abs(curvatures), least)
        along = np.einsum("na,nab->nb", gradients, directions) / curvatures
        moves = np.einsum("nab,nb->na", directions, along) @ gaussian.factor.T
        tried = points[:, None] + STEP_SHARES[:, None] * moves[:, None]
        found = logs(tried.reshape(-1, first.ndim)).reshape(len(points), -1)
        points, heights = tried[rows, found.argmax(axis=1)], found.max(axis=1)
        if not (heights - before > AT_THE_TOP).any():
            break
    return points, heights, -np.log(curvatures).sum(axis=1) / 2
