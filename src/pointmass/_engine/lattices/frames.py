"""The directions of a lattice's axes."""

import numpy as np

from pointmass._numerics.space import Space
from pointmass._runtime.compute import TINY, Array

# A basis is kept while it needs at most this many times the nodes of the best one, since turning costs interpolation.
TOLERATED_SKEW = 1.35
# What is added to a correlation matrix so that one that is singular to rounding can be factored.
JITTER = 1e-13
# A correlation of the noise this small, beside the state's sds, cannot show at any tolerance.
NO_CORRELATION = 1e-8


def skew(cov: Array) -> float:
    """How many times more nodes a Gaussian with this covariance needs on the present axes than on the best ones."""
    sds = np.sqrt(cov.diagonal()) + TINY
    correlation = cov / sds / sds[:, None] + JITTER * np.eye(len(cov))
    return float(np.sqrt(np.abs(np.linalg.inv(correlation).diagonal()).prod()))


def in_basis(cov: Array, basis: Array | None) -> Array:
    """The covariance `cov` in the coordinates of `basis`. None stands for the state's axes."""
    if basis is None:
        return cov
    inverse = np.linalg.inv(basis)
    return inverse @ cov @ inverse.T


def independent(noise: Array, cov: Array, basis: Array | None) -> bool:
    """Whether `noise` has no correlation in `basis` that would show beside `cov`."""
    noise = in_basis(noise, basis)
    sds = np.sqrt(np.abs(in_basis(cov, basis).diagonal()))
    return bool((np.abs(noise - np.diag(noise.diagonal())) <= NO_CORRELATION * np.outer(sds, sds)).all())


def frame(
    cov: Array, space: Space, rings: Array, noise: Array | None, kept: Array | None, tolerated: float = TOLERATED_SKEW
) -> Array | None:
    """A basis along `cov`, in which `noise` has independent axes if that is possible. None is the state's own axes.

    `kept`, or else the state's own axes, serve if they are nearly as good.
    """
    if len(cov) == 1:
        return None
    best = _best_basis(cov, space, rings, noise)
    identity = np.eye(len(cov))
    least = skew(in_basis(cov, best))
    for basis in (kept, identity):
        if basis is None or not _pins(basis, space.bounded, rings):
            continue
        if (noise is None or independent(noise, cov, basis)) and skew(in_basis(cov, basis)) < tolerated * least:
            return None if basis is identity else basis
    return best


def _best_basis(cov: Array, space: Space, rings: Array, noise: Array | None) -> Array:
    """The basis that comes nearest to making `cov` white and `noise` diagonal, as far as bounds and rings allow.

    Rings stay the state's axes. The free axes may lean on a bounded one, but it cannot lean on them.
    """
    bounded = np.flatnonzero(space.bounded)
    free = np.flatnonzero(~(space.bounded | rings))
    basis = np.eye(len(cov))
    if not free.size:
        return basis
    if bounded.size:
        leaning = cov if noise is None else noise
        regression = leaning[np.ix_(free, bounded)] @ np.linalg.pinv(leaning[np.ix_(bounded, bounded)])
        basis[np.ix_(free, bounded)] = regression
    rows = np.linalg.inv(basis)[free]
    rest = rows @ cov @ rows.T
    factor = np.linalg.cholesky(rest + np.diag(JITTER * rest.diagonal() + TINY))
    if noise is not None:  # any rotation keeps the density white, and this one makes the noise diagonal
        rows = np.linalg.solve(factor, rows)
        factor = factor @ np.linalg.eigh(rows @ noise @ rows.T)[1]
    basis[np.ix_(free, free)] = factor
    return basis


def _pins(basis: Array, bounded: Array, rings: Array) -> bool:
    """Whether `basis` keeps each bounded coordinate and each ring as it is in the state, as a lattice must."""
    moved = basis != np.eye(len(basis))
    return not (moved[bounded | rings].any() or moved[:, rings].any())


def along_axes(spacings: Array, matrix: Array) -> Array:
    """The spacings along the columns of `matrix` that are as fine as `spacings` along the axes of its rows."""
    return 1 / np.sqrt(np.square(matrix / spacings[:, None]).sum(axis=0) + TINY)
