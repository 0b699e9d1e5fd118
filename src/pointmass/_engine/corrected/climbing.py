"""Finding the peaks of a log-density by Newton's method, from many starts at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pointmass._engine.corrected.derivatives import expansions_at
from pointmass._numerics.corrected import LOG_ROOT_TWO_PI, Gaussian
from pointmass._runtime.compute import Array
from pointmass._runtime.tally import count_work

# The climbers take at most this many steps, and stop when none gains this many nats.
CLIMBS = 5
AT_THE_TOP = 1.0
# These shares of each step are tried.
STEP_SHARES = np.array([0.0, 1.0, 0.4, 0.1, 0.02])
# The counted work of a step of one climber, besides that of reading the density.
WORK_A_STEP = 25.0


class Peaks(NamedTuple):
    """Where n climbers ended. Several may be on one peak, and a saddle counts as a peak's flank."""

    points: Array
    """(n, d)"""
    heights: Array
    """(n,): the log-density there."""
    factors: Array
    """(n, d, d): a square root of the covariance of the Gaussian that has the curvature there."""
    log_masses: Array
    """(n,): the log of each peak's mass, by Laplace's method."""


def climbed(logs: Callable[[Array], Array], points: Array, near: Gaussian, widest: Gaussian) -> Peaks:
    """Climbs the log-density `logs` from each of `points` (n, d), by Newton's method with a line search.

    `near` sets the scale of the finite differences. `widest` covers all of the mass, and so bounds the curvature from
    below, which keeps a step finite on a plateau.
    """
    least = np.linalg.svd(widest.inverse @ near.factor, compute_uv=False)[-1] ** 2
    rows = np.arange(len(points))
    for _ in range(CLIMBS):
        count_work(WORK_A_STEP * len(points))
        before, gradients, hessians = expansions_at(logs, points, near)
        curvatures, directions = np.linalg.eigh(hessians)
        curvatures = np.maximum(np.abs(curvatures), least)
        along = np.einsum("na,nab->nb", gradients, directions) / curvatures
        moves = np.einsum("nab,nb->na", directions, along) @ near.factor.T
        tried = points[:, None] + STEP_SHARES[:, None] * moves[:, None]
        found = logs(tried.reshape(-1, near.ndim)).reshape(len(points), -1)
        points = tried[rows, found.argmax(axis=1)]
        heights = found.max(axis=1)
        if not (heights - before > AT_THE_TOP).any():
            break
    log_volumes = near.log_volume - np.log(curvatures).sum(axis=1) / 2
    factors = near.factor @ (directions / np.sqrt(curvatures)[:, None])
    return Peaks(points, heights, factors, heights + log_volumes + near.ndim * LOG_ROOT_TWO_PI)
