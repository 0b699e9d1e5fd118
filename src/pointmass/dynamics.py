"""The state equation x' = f(x, u, k) + w."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pointmass._numerics.noise import GaussianNoise, Noise, as_noise
from pointmass._numerics.transitions import LinearTransition, NonlinearTransition, StateFunction, Transition
from pointmass._runtime.arrays import as_floats
from pointmass._runtime.compute import Array
from pointmass.errors import InputError


class Dynamics:
    """x' = f(x, u, k) + w.

    `f` is a number or matrix F (x' = Fx + u), or a function of x (n, d), the input and the time index.
    `noise` is a variance, one variance an axis, a covariance, or a frozen SciPy distribution. A univariate
    distribution holds for every axis independently; a list gives one an axis.
    """

    def __init__(self, f: StateFunction | ArrayLike, noise: Any) -> None:
        self._f = f if callable(f) else _as_matrix(f)
        self._noise = noise
        self._noises: dict[int, Noise] = {}
        self._unforced: dict[int, LinearTransition] = {}
        checked = as_noise(noise)
        if isinstance(checked, GaussianNoise) or len(checked.sd) > 1:
            self._noises[len(checked.sd)] = checked

    @property
    def f(self) -> StateFunction | Array:
        return self._f

    @property
    def noise(self) -> Any:
        return self._noise

    def at(self, ndim: int, u: Any = None, k: int = 0) -> Transition:
        """The transition of an `ndim`-dimensional state under input `u` at time index `k`."""
        if u is None and ndim in self._unforced:
            return self._unforced[ndim]
        if ndim not in self._noises:
            self._noises[ndim] = as_noise(self._noise, ndim)
        noise = self._noises[ndim]
        if callable(self._f):
            return NonlinearTransition(self._f, u, k, noise)
        matrix = self._f * np.eye(ndim) if self._f.ndim == 0 else self._f
        if matrix.shape != (ndim, ndim):
            raise InputError(f"f is a matrix of shape {matrix.shape}, but the prior is {ndim}-D")
        if u is None:
            return self._unforced.setdefault(ndim, LinearTransition(matrix, np.zeros(ndim), noise))
        offset = as_floats("u", u).ravel()
        if offset.size not in (1, ndim) or not np.isfinite(offset).all():
            raise InputError(f"u is added to Fx, so it must be {ndim} finite number(s), not {u!r}")
        return LinearTransition(matrix, offset * np.ones(ndim), noise)


def _as_matrix(f: ArrayLike) -> Array:
    matrix = as_floats("f", f)
    if matrix.shape == (1,):
        matrix = matrix[None]
    if matrix.shape not in ((), matrix.shape[:1] * 2) or not np.isfinite(matrix).all():
        raise InputError(f"f must be a finite number, a square matrix or a function f(x, u, k), not {f!r}")
    return matrix
