"""Dynamics at one step, as the rules and the filter integrate them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pointmass._numerics.noise import Noise
from pointmass._runtime.arrays import as_floats
from pointmass._runtime.compute import Array
from pointmass._runtime.lazy import lazy
from pointmass.errors import InputError
from pointmass.grid import Grid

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
