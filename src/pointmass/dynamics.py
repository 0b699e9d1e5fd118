"""The state equation x' = f(x, u, k) + w."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pointmass.compute import Array
from pointmass.errors import InputError
from pointmass.grid import Grid, as_floats
from pointmass.lazy import lazy
from pointmass.noise import GaussianNoise, Noise, as_noise

StateFunction = Callable[[Array, Any, int], ArrayLike]


class Transition:
    """Dynamics at one step: dimension, input and time index are fixed. This is what a rule integrates."""

    matrix: Array | None = None
    noise: Noise

    def move(self, points: Array) -> Array:
        """f at (n, d) points."""
        raise NotImplementedError

    def images(self, grid: Grid) -> Array:
        """f at a grid's nodes, as (n, d)."""
        return self.move(grid.points)

    def with_noise(self, noise: Noise) -> "Transition":
        raise NotImplementedError


class LinearTransition(Transition):
    matrix: Array

    def __init__(self, matrix: Array, offset: Array, noise: Noise) -> None:
        self.matrix = matrix
        self.offset = offset
        self.noise = noise
        self.first_axis = (float(matrix[0, 0]), float(offset[0]))

    def move(self, points: Array) -> Array:
        return points @ self.matrix.T + self.offset

    def with_noise(self, noise: Noise) -> "LinearTransition":
        return LinearTransition(self.matrix, self.offset, noise)

    @lazy
    def diagonal(self) -> bool:
        return np.count_nonzero(self.matrix) == np.count_nonzero(np.diag(self.matrix))

    @lazy
    def sharpness(self) -> list[float]:
        """For each axis, the noise widths that a unit step of the state moves its image."""
        return np.linalg.norm(self.noise.sharpness @ self.matrix, axis=0).tolist()


class NonlinearTransition(Transition):
    def __init__(self, f: StateFunction, u: Any, k: int, noise: Noise) -> None:
        self.f, self.u, self.k = f, u, k
        self.noise = noise
        self._last: tuple[Grid, Array] | None = None

    def move(self, points: Array) -> Array:
        # The copy lets f work in place.
        images = as_floats("the result of f", self.f(points.copy(), self.u, self.k))
        if images.shape != points.shape:
            if images.shape != (points.size,) or points.shape[1] > 1:
                raise InputError(f"f must return an array of shape {points.shape}, like x, not {images.shape}")
            images = images[:, None]
        if not np.isfinite(images).all():
            where = points[np.argmin(np.isfinite(images).all(axis=1))]
            raise InputError(f"f returned NaN or infinity at x={where.tolist()}, k={self.k}")
        return images

    def images(self, grid: Grid) -> Array:
        if self._last is None or self._last[0] is not grid:
            self._last = (grid, self.move(grid.points))
        return self._last[1]

    def with_noise(self, noise: Noise) -> "NonlinearTransition":
        changed = NonlinearTransition(self.f, self.u, self.k, noise)
        changed._last = self._last
        return changed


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
