"""How much of a noise falls within the bounds, so that the cut transition can be renormalised."""

import numpy as np

from pointmass._numerics.distributions import Univariate
from pointmass._numerics.noise import IndependentNoise
from pointmass._numerics.space import Space
from pointmass._runtime.compute import Array

SPOTS, SHARES = np.polynomial.legendre.leggauss(32)
SPOTS = (SPOTS + 1) / 2
# A substitution that is flat at both ends, where the integrand in probability has poles.
SHARES = 15 * SHARES * SPOTS**2 * (1 - SPOTS) ** 2
SPOTS = SPOTS**3 * (10 - 15 * SPOTS + 6 * SPOTS**2)


def log_interval(noise: Univariate, images: Array, low: float, high: float) -> Array:
    """The log of the probability that each image, plus the noise, lies between `low` and `high`."""
    with np.errstate(divide="ignore"):
        return np.log(noise.between(np.array([low - images, high - images]))[0])


def log_gaussian_interval(means: Array, sds: Array, low: float, high: float) -> Array:
    """The log of the probability between `low` and `high` under each Gaussian."""
    return _log_box((low - means)[:, None], (high - means)[:, None], np.square(sds)[:, None, None])


def log_independent_mass(centres: Array, noise: IndependentNoise, space: Space) -> Array:
    """(n,): the log of the probability that each of `centres` (n, d), plus the noise, lies within the bounds."""
    logs = np.zeros(len(centres))
    for axis in np.flatnonzero(space.bounded):
        logs += log_interval(noise.distributions[axis], centres[:, axis], *space.bounds[axis])
    return logs


def log_gaussian_mass(centres: Array, covs: Array, space: Space) -> Array:
    """(n,): the log of the probability within the bounds, under a Gaussian about each of `centres` (n, d).

    `covs` is (n, d, d), or (1, d, d) if all share one.
    """
    axes = np.flatnonzero(space.bounded)
    low, high = (space.bounds[axes, side] - centres[:, axes] for side in (0, 1))
    covs = np.broadcast_to(covs[:, axes][:, :, axes], (len(centres), axes.size, axes.size))
    return _log_box(low, high, covs)


def _log_box(low: Array, high: Array, covs: Array) -> Array:
    """(n,): the log of the probability between `low` and `high` (n, d), under Gaussians about zero.

    It takes the first axis exactly, and the others given that by quadrature over its quantiles.
    """
    from scipy.special import log_ndtr, ndtri_exp

    sd = np.sqrt(np.maximum(covs[:, 0, 0], 1e-200))
    with np.errstate(all="ignore"):
        # Mirrored into the lower tail, where the logarithm is accurate.
        sign = np.where(low[:, 0] > 0, -1.0, 1.0)
        near, far = np.sort([log_ndtr(sign * end[:, 0] / sd) for end in (low, high)], axis=0)[::-1]
        logs = np.where(near > -1e12, near + np.log(-np.expm1(far - near)), -np.inf)
        if low.shape[1] == 1:
            return logs
        gains = covs[:, 1:, 0] / sd[:, None]
        rest = covs[:, 1:, 1:] - gains[:, :, None] * gains[:, None]
        if not gains.any():
            return logs + _log_box(low[:, 1:], high[:, 1:], rest)
        given = []
        for spot in SPOTS:
            shift = gains * np.nan_to_num(sign * ndtri_exp(np.logaddexp(far, logs + np.log(spot))))[:, None]
            given.append(_log_box(low[:, 1:] - shift, high[:, 1:] - shift, rest))
        return logs + np.logaddexp.reduce(np.array(given) + np.log(SHARES)[:, None], axis=0)
