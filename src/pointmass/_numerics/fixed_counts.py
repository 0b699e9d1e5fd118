"""Turning a grid of fixed node counts so that a sharp measurement, made later by someone else, finds nodes."""

import itertools
import math
from functools import cache

import numpy as np

from pointmass._runtime.compute import Array
from pointmass.grid import Grid

TURNS = 96
SPANS = (2.5, 3.0, 3.5, 4.0, 4.5, 5.0, 5.5, 6.0, 7.0)
FIRST_SPAN = 4.0
# A measurement of some axes is imagined to leave this share of their variance.
SHARP = 1e-3


def whitening_basis(predicted: Array, earlier: Array | None, shape: tuple[int, ...]) -> tuple[Array, float]:
    """Columns of one sd along which `predicted` has no correlation, and how many sd the grid should span.

    Every rotation of such a basis is one too. Under some, a thin posterior runs between rows of nodes; this takes the
    one that aliases least, for a posterior like the `earlier` one, or else for sharp measurements of the state's axes.
    """
    ndim = len(predicted)
    factor = np.linalg.cholesky(predicted)
    inverse = np.linalg.inv(factor)
    posteriors = []
    for axes in itertools.chain(
        *(itertools.combinations(range(ndim), count + 1) for count in range(max(ndim // 2, 1)))
    ):
        rows = np.linalg.qr(factor[list(axes)].T)[0]
        posteriors.append(np.eye(ndim) - (1 - SHARP) * rows @ rows.T)
    if earlier is not None:
        # The next measurement is taken to tell as much as the last one did.
        sizes, directions = np.linalg.eigh(inverse @ earlier @ inverse.T)
        posteriors = [(directions * sizes.clip(SHARP / 100, 1)) @ directions.T]
    rotations, waves = _candidates(ndim)
    frequencies = (waves * (np.array(shape) - 1) / 2) @ rotations.swapaxes(1, 2)
    exponents = np.array([((frequencies @ posterior) * frequencies).sum(axis=2) for posterior in posteriors])

    def aliasing(exponents: Array, span: float) -> Array:
        return np.exp(-np.minimum(2 * math.pi**2 * exponents / span**2, 50)).sum(axis=-1)

    # A cut tail errs by less than its height says, until a measurement lands in it.
    spans = SPANS if earlier is not None else (FIRST_SPAN,)
    errors = np.array([aliasing(exponents, span).sum(axis=0) + 60 * math.exp(-(span**2) / 2) for span in spans])
    chosen, best = np.unravel_index(errors.argmin(), errors.shape)
    return factor @ rotations[best], spans[chosen]


def sharp_gaussian(grid: Grid, values: Array) -> tuple[Array, Array] | None:
    """The Gaussian through the highest `values`, if they are one and rest on too few nodes to show its moments."""
    ndim = grid.ndim
    masses = values.ravel() * grid.cell_volume
    pairs = np.triu_indices(ndim)
    top = np.argsort(masses)[::-1][: min(8 * len(pairs[0]) + 8, np.count_nonzero(masses > 1e-300))]
    if masses @ masses < 5.0**-ndim or top.size < 2 * len(pairs[0]) + ndim:
        return None
    offsets = grid.points[top] - grid.points[top[0]]
    terms = np.column_stack([np.ones(top.size), offsets, offsets[:, pairs[0]] * offsets[:, pairs[1]]])
    coefficients, misfit, *_ = np.linalg.lstsq(terms, np.log(masses[top]))
    precision = np.zeros((ndim, ndim))
    precision[pairs] = -coefficients[ndim + 1 :]
    precision += precision.T
    if not (misfit.size and misfit[0] < 0.02 * top.size and np.linalg.eigvalsh(precision)[0] > 0):
        return None
    cov = np.linalg.inv(precision)
    return grid.points[top[0]] + cov @ coefficients[1 : ndim + 1], cov


@cache
def _candidates(ndim: int) -> tuple[Array, Array]:
    """Rotations, and the lowest waves that a lattice of whole numbers cannot tell from a constant."""
    rotations = np.linalg.qr(np.random.default_rng(0).normal(size=(TURNS, ndim, ndim)))[0]
    reach = {1: 1, 2: 10, 3: 4}.get(ndim, 3)
    waves = np.array(list(itertools.product(range(-reach, reach + 1), repeat=ndim)), dtype=float)
    return np.abs(rotations) if ndim == 1 else rotations, waves[len(waves) // 2 + 1 :]
