"""The mean and covariance of states of which some axes are angles."""

import numpy as np

from pointmass._runtime.compute import TINY, Array

# Rounding alone must not choose the mean direction of a density that is even round its circle.
LEAST_RESULTANT = 1e-12


def circular_moments(points: Array, masses: Array, periods: Array) -> tuple[Array, Array]:
    """The mean (d,) and covariance (d, d) of `masses` (n,) at `points` (n, d). `periods` (d,) is 0 on a plain axis.

    A periodic axis gets the mean direction, and the variance −2·log R of a wrapped Gaussian with the same resultant R.
    """
    mean = masses @ points
    offsets = points - mean
    variances = masses @ offsets**2
    for axis in np.flatnonzero(periods):
        radius = periods[axis] / (2 * np.pi)
        resultant = masses @ np.exp(1j * offsets[:, axis] / radius)
        turn = float(np.angle(resultant)) if abs(resultant) > LEAST_RESULTANT else 0.0
        angles = offsets[:, axis] / radius - turn
        # This is 1 − R, in a form that keeps its digits where R is nearly 1.
        below_one = min(float(masses @ (2 * np.sin(angles / 2) ** 2)), 1 - LEAST_RESULTANT)
        mean[axis] += radius * turn
        offsets[:, axis] = np.sin(angles)
        variances[axis] = -2 * radius**2 * np.log1p(-below_one)
    cov = (offsets.T * masses) @ offsets
    scales = np.sqrt(variances / np.maximum(cov.diagonal(), TINY))
    return mean, cov * np.outer(scales, scales)
