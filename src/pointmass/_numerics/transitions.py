"""Dynamics at one step, as the rules and the filter integrate them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pointmass._numerics.noise import Noise
from pointmass._numerics.space import Space
from pointmass._runtime.compute import Array
from pointmass._runtime.lazy import lazy
from pointmass._runtime.user_functions import ADVICE, RowFunction
from pointmass.errors import InputError
from pointmass.grid import Grid

StateFunction = Callable[[Array, Any, int], ArrayLike]


class AnyTransition:
    """p(x' | x) at one step: dimension, input and time are fixed. It is cut at the bounds of `space`, and wraps."""

    space: Space


class Transition(AnyTransition):
    """x' = f(x) + w. This is what a rule integrates."""

    matrix: Array | None = None
    noise: Noise

    def move(self, points: Array) -> Array:
        """f at (n, d) points."""
        raise NotImplementedError

    def move_where_defined(self, points: Array) -> Array:
        """As `move`, but NaN and infinity are passed on."""
        return self.move(points)

    def images(self, grid: Grid) -> Array:
        """f at a grid's nodes, as (n, d)."""
        return self.move(grid.points)

    def with_noise(self, noise: Noise) -> "Transition":
        raise NotImplementedError

    @lazy
    def space(self) -> Space:
        return Space.of(len(self.noise.sd))


class LinearTransition(Transition):
    """x' = matrix · x + offset + w."""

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
    """x' = f(x, u, k) + w, for one input `u` and one step `k`."""

    def __init__(self, f: StateFunction | RowFunction, u: Any, k: Any, noise: Noise) -> None:
        self.f = f if isinstance(f, RowFunction) else RowFunction(f, "f")
        self.u = u
        self.k = k
        self.noise = noise
        self._last: tuple[Grid, Array] | None = None

    def move_where_defined(self, points: Array) -> Array:
        return like_states(self.f, self.space.principal(points), self.u, self.k)

    def move(self, points: Array) -> Array:
        images = self.move_where_defined(points)
        if not np.isfinite(images).all():
            raise undefined(self.f.name, points[np.argmin(np.isfinite(images).all(axis=1))])
        return images

    def images(self, grid: Grid) -> Array:
        if self._last is None or self._last[0] is not grid:
            self._last = (grid, self.move(grid.points))
        return self._last[1]

    def with_noise(self, noise: Noise) -> "NonlinearTransition":
        changed = NonlinearTransition(self.f, self.u, self.k, noise)
        changed._last = self._last
        return changed


class VaryingGaussianTransition(AnyTransition):
    """A Gaussian whose mean (n, d) and covariance (n, d, d) both come from `moments(x)`; NaN where undefined.

    Unless its sources are `exact`, some may have strayed to where it is undefined, and they are left out.
    One that `diffuses` is a short step of a diffusion, which the bounds may mirror.
    """

    def __init__(
        self, moments: Callable[[Array], tuple[Array, Array]], space: Space, exact: bool = True, diffuses: bool = False
    ) -> None:
        self.moments = moments
        self.space = space
        self.exact = exact
        self.diffuses = diffuses


class DensityTransition(AnyTransition):
    """A transition that is given by a user's log-density `function`, for one input `u` and one step `k`."""

    def __init__(self, function: RowFunction, u: Any, k: int, space: Space) -> None:
        self.function = function
        self.u = u
        self.k = k
        self.space = space

    def log_density(self, targets: Array, sources: Array) -> Array:
        """(n,): log p(target | source), for each row of `targets` (n, d) with the same row of `sources`.

        Outside its support a formula often gives NaN, which counts as impossible.
        """
        sources = self.space.principal(sources)
        if self.space.has_periods:
            targets = sources + self.space.nearest(targets - sources)
        with np.errstate(all="ignore"):
            logs = self.function([targets, sources], [self.u, self.k])
        if logs.size != len(targets):
            raise InputError(f"log_density must return one number a row, shape ({len(targets)},), not {logs.shape}")
        return np.where(logs.ravel() < np.inf, logs.ravel(), -np.inf)


class DiffusionTransition(AnyTransition):
    """dx = drift(x, t) dt + dW from `start` to `end`. `diffusion` is a constant covariance or a function like drift."""

    solution: Callable[[float], Transition] | None = None
    """For a matrix drift, gives the transition over a duration. It is exact only away from the bounds, which cut it."""

    def __init__(
        self,
        drift: Callable[[Array, float], Array],
        diffusion: Array | Callable[[Array, float], Array],
        start: float,
        end: float,
        space: Space,
    ) -> None:
        self.drift = drift
        self.diffusion = diffusion
        self.start = start
        self.end = end
        self.space = space


def like_states(function: RowFunction, points: Array, *arguments: Any) -> Array:
    """Calls a user's `function` at `points` (n, d), and requires a result of the same shape."""
    images = function([points], arguments)
    if images.shape == points.shape:
        return images
    if not (points.shape[1] == 1 and images.size == len(points)):
        raise InputError(
            f"{function.name} must return an array of shape {points.shape}, like x, not {images.shape}: {ADVICE}"
        )
    return images.reshape(points.shape)


def as_covariances(function: RowFunction, points: Array, *arguments: Any) -> Array:
    """(n, d, d) from a function's variances or covariances, with NaN for what is neither."""
    found = function([points], arguments)
    count, ndim = points.shape
    if found.shape in ((count,), (count, 1), (count, ndim)):
        variances = found.reshape(count, -1)
        valid = ((variances >= 0) & (variances < np.inf)) @ np.ones(variances.shape[1]) == variances.shape[1]
        return np.where(valid[:, None], variances, np.nan)[:, :, None] * np.eye(ndim)
    if found.shape != (count, ndim, ndim):
        raise InputError(
            f"{function.name} must return variances ({count}, {ndim}) or covariances ({count}, {ndim}, {ndim}), "
            f"not shape {found.shape}"
        )
    variances = found.diagonal(0, 1, 2)
    valid = np.asarray(np.isfinite(found).all(axis=(1, 2)) & (variances >= 0).all(axis=1))
    if ndim > 1:
        sds = np.sqrt(np.where(valid[:, None] & (variances > 0), variances, 1.0))
        unit = np.where(valid[:, None, None], found, 0.0) / (sds[:, :, None] * sds[:, None])
        valid &= (np.abs(unit - unit.swapaxes(1, 2)).max(axis=(1, 2)) < 1e-8) & (np.linalg.eigvalsh(unit)[:, 0] > -1e-8)
    return np.where(valid[:, None, None], found, np.nan)


def undefined(name: str, point: Array) -> InputError:
    """The error for the user's function `name`, which is not finite at `point`."""
    return InputError(f"{name} returned NaN or infinity at x={point.tolist()}")
