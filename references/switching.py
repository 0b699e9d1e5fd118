"""Independent answers for models with regimes: a Kalman filter for each sequence of them, and a plain dense grid."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from references.dense import Answer


class Switching(NamedTuple):
    overall: Answer
    regimes: np.ndarray
    regime_means: np.ndarray
    regime_sds: np.ndarray
    """These two are (T, r, d), given each regime."""

    @property
    def means(self) -> np.ndarray:
        return self.overall.means

    @property
    def sds(self) -> np.ndarray:
        return self.overall.sds

    def errors(self, found: Any, likely: float = 1e-4) -> np.ndarray:
        """Of each step: the overall moments, the probabilities, and the moments of each regime that is `likely`."""
        own = np.maximum(np.abs(found.regime_means - self.regime_means), np.abs(found.regime_sds - self.regime_sds))
        own = np.where(self.regimes[:, :, None] > likely, own / self.regime_sds, 0.0).max(axis=(1, 2))
        return np.max([self.overall.errors(found), np.abs(found.regimes - self.regimes).max(axis=1), own], axis=0)


def _summary(regimes: np.ndarray, means: np.ndarray, covs: np.ndarray, total: float) -> Switching:
    """From each regime's moments (T, r, d) and (T, r, d, d), which may be NaN where it is impossible."""
    own, spreads = np.nan_to_num(means), np.nan_to_num(covs)
    mean = np.einsum("tr,trd->td", regimes, own)
    offsets = own - mean[:, None]
    cov = np.einsum("tr,trab->tab", regimes, spreads + offsets[..., None] * offsets[..., None, :])
    return Switching(Answer(mean, cov, total), regimes, means, np.sqrt(covs.diagonal(0, 2, 3)))


class Linear(NamedTuple):
    """One regime: x' = F x + w and z = H x + v."""

    mean: Any
    cov: Any
    f: Any
    q: Any
    h: Any
    r: Any


def every_sequence(models: Sequence[Linear], transition: Any, start: Any, z: np.ndarray, smoothed: bool) -> Switching:
    """Exact. The last regime of a sequence is its number's last digit in base r."""
    count, z = len(models), np.reshape(z, (len(z), -1))
    means, covs = (
        np.array([np.atleast_1d(own.mean) for own in models], float),
        np.array([np.atleast_2d(own.cov) for own in models], float),
    )
    tables = [
        np.array([np.atleast_2d(part) for part in parts], float)
        for parts in zip(*(own[2:] for own in models), strict=True)
    ]
    with np.errstate(divide="ignore"):
        logs, switches, steps = np.log(start), np.log(transition), []
    for k, seen in enumerate(z):
        f, q, h, r = (np.tile(table, (count**k, 1, 1)) for table in tables)
        before = None
        if k:
            logs, means, covs = (
                (logs.reshape(-1, count, 1) + switches).ravel(),
                *(np.repeat(own, count, 0) for own in (means, covs)),
            )
            crossed, means = covs @ f.swapaxes(1, 2), np.einsum("nab,nb->na", f, means)
            covs = f @ crossed + q
            before = (crossed @ np.linalg.pinv(covs), means, covs)
        if not np.isnan(seen).all():
            spread, misses = h @ covs @ h.swapaxes(1, 2) + r, (seen - np.einsum("nab,nb->na", h, means))[..., None]
            gains = np.linalg.solve(spread, h @ covs).swapaxes(1, 2)
            logs = (
                logs
                - (
                    (misses * np.linalg.solve(spread, misses)).sum(axis=(1, 2))
                    + np.linalg.slogdet(2 * np.pi * spread)[1]
                )
                / 2
            )
            means, covs = means + (gains @ misses)[..., 0], covs - gains @ h @ covs
        steps.append((logs, means, covs, before))
    rows = [_by_regime(*step[:3], np.arange(len(step[0])) % count, count) for step in steps]
    for k in reversed(range(len(z) - 1) if smoothed else ()):
        numbers = np.arange(len(logs)) // count ** (len(z) - 2 - k)
        (gains, ahead, spread), earlier = (own[numbers] for own in steps[k + 1][3]), numbers // count
        means = steps[k][1][earlier] + np.einsum("nab,nb->na", gains, means - ahead)
        covs = steps[k][2][earlier] + gains @ (covs - spread) @ gains.swapaxes(1, 2)
        rows[k] = _by_regime(logs, means, covs, earlier % count, count)
    return _summary(*map(np.array, zip(*rows, strict=True)), float(logsumexp(logs)))


def _by_regime(logs: np.ndarray, means: np.ndarray, covs: np.ndarray, regimes: np.ndarray, count: int) -> tuple:
    found = []
    for own in (regimes == regime for regime in range(count)):
        with np.errstate(invalid="ignore"):
            weights = np.exp(logs[own] - logsumexp(logs[own]))
        offsets = means[own] - weights @ means[own]
        cov = np.tensordot(weights, covs[own], 1) + (offsets.T * weights) @ offsets
        found.append((np.exp(logsumexp(logs[own]) - logsumexp(logs)), weights @ means[own], cov))
    return tuple(map(np.array, zip(*found, strict=True)))


def on_dense_grid(
    points: np.ndarray,
    first: np.ndarray,
    switch: Callable[[int], np.ndarray],
    move: Callable[[int, int, np.ndarray, bool], np.ndarray],
    likelihood: Callable[[int], np.ndarray],
    steps: int,
    smoothed: bool,
) -> Switching:
    """`first` and `likelihood(k)` are (r, n). `switch(k)` is (r, r) or (n, r, r), and `move(k, regime, masses, back)`
    applies a regime's kernel; both are for the way from step k to the next."""
    masses, tables, total, shape = first, [], 0.0, (len(points), len(first), len(first))
    for k in range(steps):
        if k:
            mixed = np.einsum("in,nij->jn", masses, np.broadcast_to(switch(k - 1), shape))
            masses = np.array([move(k - 1, regime, own, False) for regime, own in enumerate(mixed)])
        masses = masses * likelihood(k)
        total += np.log(masses.sum())
        tables.append(masses := masses / masses.sum())
    later = np.ones(first.shape)
    for k in reversed(range(steps - 1) if smoothed else ()):
        moved = np.array([move(k, regime, own, True) for regime, own in enumerate(later * likelihood(k + 1))])
        later = np.einsum("jn,nij->in", moved / moved.max(), np.broadcast_to(switch(k), shape))
        tables[k] = tables[k] * later / (tables[k] * later).sum()
    regimes = np.sum(tables, axis=2)
    with np.errstate(invalid="ignore"):
        given = np.array(tables) / regimes[:, :, None]
    means = given @ points
    squares = (given @ (points[:, :, None] * points[:, None]).reshape(len(points), -1)).reshape(*means.shape, -1)
    return _summary(regimes, means, squares - means[..., None] * means[..., None, :], float(total))
