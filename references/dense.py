"""Independent answers: Kalman's filter and smoother, and a plain filter and smoother on one fixed, fine grid."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np


class Answer(NamedTuple):
    means: np.ndarray
    covs: np.ndarray
    log_likelihood: float

    @property
    def sds(self) -> np.ndarray:
        return np.sqrt(self.covs.diagonal(0, 1, 2))

    def errors(self, found: Any) -> np.ndarray:
        """Of each step's means and sds, in sd."""
        return (np.maximum(np.abs(found.means - self.means), np.abs(found.sds - self.sds)) / self.sds).max(axis=1)


def kalman(mean: Any, cov: Any, moves: Any, noises: Any, h: Any, r: Any, z: Any, smoothed: bool = False) -> Answer:
    """`moves` and `noises` are one matrix, or one for each prediction."""
    mean, cov, h, r = np.atleast_1d(mean), *map(np.atleast_2d, (cov, h, r))
    moves, noises = (np.broadcast_to(part, (len(z) - 1, *cov.shape)) for part in (moves, noises))
    means, covs, total = [], [], 0.0
    for k, seen in enumerate(np.reshape(z, (len(z), -1))):
        if k:
            mean, cov = moves[k - 1] @ mean, moves[k - 1] @ cov @ moves[k - 1].T + noises[k - 1]
        if not np.isnan(seen).all():
            spread, surprise = h @ cov @ h.T + r, seen - h @ mean
            gain = np.linalg.solve(spread, h @ cov).T
            total -= (surprise @ np.linalg.solve(spread, surprise) + np.linalg.slogdet(2 * np.pi * spread)[1]) / 2
            rest = np.eye(len(cov)) - gain @ h
            mean, cov = mean + gain @ surprise, rest @ cov @ rest.T + gain @ r @ gain.T
        means.append(mean)
        covs.append(cov)
    for k in reversed(range(len(z) - 1) if smoothed else ()):
        ahead = moves[k] @ covs[k] @ moves[k].T + noises[k]
        gain = np.linalg.solve(ahead, moves[k] @ covs[k]).T
        means[k] = means[k] + gain @ (means[k + 1] - moves[k] @ means[k])
        covs[k] = covs[k] + gain @ (covs[k + 1] - ahead) @ gain.T
    return Answer(np.array(means), np.array(covs), float(total))


def dense_masses(
    points: np.ndarray,
    prior: np.ndarray,
    kernel: Callable[[int], Sequence[np.ndarray]],
    log_likelihood: Any,
    z: Any,
    smoothed: bool = False,
) -> tuple[list[np.ndarray], float]:
    """`prior` holds masses in the grid's shape. `kernel(k)` gives one matrix of masses [to, from] for each axis."""

    def carried(masses: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
        for matrix in matrices:
            masses = np.tensordot(masses, matrix, (0, 1))
        return masses

    masses, filtered, factors, total = prior, [], [], 0.0
    for k, seen in enumerate(z):
        masses = carried(masses, kernel(k - 1)) if k else masses
        logs = np.zeros(prior.shape) if np.isnan(seen).all() else log_likelihood(seen, points, k).reshape(prior.shape)
        factors.append(np.exp(logs - logs.max()))
        masses = masses * factors[-1]
        total += logs.max() + np.log(masses.sum())
        filtered.append(masses := masses / masses.sum())
    later = np.ones(prior.shape)
    for k in reversed(range(len(z) - 1) if smoothed else ()):
        later = carried(later / later.max() * factors[k + 1], [matrix.T for matrix in kernel(k)])
        filtered[k] = filtered[k] * later / (filtered[k] * later).sum()
    return filtered, float(total)


def dense(points: np.ndarray, *arguments: Any, **options: Any) -> Answer:
    masses, total = dense_masses(points, *arguments, **options)
    means = np.array([step.ravel() @ points for step in masses])
    covs = [((points - mean).T * step.ravel()) @ (points - mean) for mean, step in zip(means, masses, strict=True)]
    return Answer(means, np.array(covs), total)
