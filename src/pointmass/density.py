"""A probability density known at the nodes of a grid."""

from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from pointmass._runtime.arrays import as_covariance, as_floats, read_only
from pointmass._runtime.compute import Array, compiled
from pointmass._runtime.lazy import lazy
from pointmass.errors import InputError
from pointmass.grid import Grid


class Density:
    """Non-negative `values` in `grid.shape` (or flat, in C order), scaled so that sum × cell volume = 1."""

    def __init__(self, grid: Grid, values: ArrayLike) -> None:
        if not isinstance(grid, Grid):
            raise InputError(f"grid must be a Grid(lower, upper, shape), not {type(grid).__name__}")
        array = as_floats("values", values)
        if array.shape not in (grid.shape, (grid.size,), (grid.size, 1)):
            raise InputError(f"values has shape {array.shape}; give one value a node, in shape {grid.shape}")
        if not np.isfinite(array).all():
            raise InputError("values of a density must be finite, but some are NaN or infinite")
        if array.min() < 0:
            raise InputError(f"values of a density must not be negative, but the least is {array.min():g}")
        if not array.any():
            raise InputError("values are all zero; move or refine the grid so that it covers the density")
        # Dividing by the peak first keeps the sum clear of overflow and underflow.
        self._hold(grid, array.reshape(grid.shape) / array.max())

    @classmethod
    def trusted(cls, grid: Grid, values: Array) -> "Density":
        """A density from valid values of moderate size that the package computed."""
        density = cls.__new__(cls)
        density._hold(grid, values)
        return density

    @classmethod
    def gaussian(cls, mean: ArrayLike, cov: ArrayLike, shape: ArrayLike = 64, span: float = 6.0) -> "Density":
        """N(mean, cov) on `shape` nodes over mean ± `span` standard deviations."""
        centre = as_floats("mean", mean).ravel()
        covariance = as_covariance("cov", cov, centre.size)
        reach = span * np.sqrt(np.diag(covariance))
        try:
            whitening = np.linalg.inv(np.linalg.cholesky(covariance))
        except np.linalg.LinAlgError:
            raise InputError("cov must be positive definite: a singular Gaussian has no density") from None
        grid = Grid(centre - reach, centre + reach, shape)
        return cls(grid, np.exp(-0.5 * np.square((grid.points - centre) @ whitening.T).sum(axis=1)))

    def _hold(self, grid: Grid, values: Array) -> None:
        self.grid = grid
        self.values = read_only(values * (1 / (np.add.reduce(values, None) * grid.cell_volume)))

    @lazy
    def _moments(self) -> tuple[Array, Array]:
        grid = self.grid
        if grid.ndim == 1:
            centre, variance = _line_moments(self.values, *grid.first_axis[:2])
            return np.array([centre]), np.array([[variance]])
        mean = np.array([self._masses(axis) @ grid.axes[axis] for axis in range(grid.ndim)])
        offsets = [nodes - middle for nodes, middle in zip(grid.axes, mean, strict=True)]
        cov = np.diag([self._masses(axis) @ offsets[axis] ** 2 for axis in range(grid.ndim)])
        for row, column in combinations(range(grid.ndim), 2):
            cov[row, column] = cov[column, row] = offsets[row] @ self._masses(row, column) @ offsets[column]
        return mean, cov

    def _masses(self, *axes: int) -> Array:
        others = tuple(axis for axis in range(self.grid.ndim) if axis not in axes)
        return self.values.sum(axis=others) * self.grid.cell_volume

    @property
    def mean(self) -> Array:
        return self._moments[0]

    @property
    def cov(self) -> Array:
        return self._moments[1]

    @property
    def mode(self) -> Array:
        """The highest point (d,), placed between nodes by a parabola through the log-density."""
        return self.grid.lower + self.grid.steps * _peak(self.values.ravel(), self.grid.counts)

    def marginal(self, *axes: int) -> "Density":
        """The density of the given axes, in ascending order, with the others summed out."""
        kept = sorted(set(axes))
        if not kept or not set(kept) <= set(range(self.grid.ndim)):
            raise InputError(f"axes must be among 0 to {self.grid.ndim - 1}, not {axes}")
        shape = [self.grid.shape[axis] for axis in kept]
        return Density.trusted(Grid(self.grid.lower[kept], self.grid.upper[kept], shape), self._masses(*kept))

    def quantiles(self, levels: ArrayLike) -> Array:
        """Marginal quantiles as (levels, d), with each cell's mass spread evenly over it."""
        levels = as_levels(levels)
        grid = self.grid
        if grid.ndim == 1:
            return _line_quantiles(self.values, *grid.first_axis[:2], levels)[:, None]
        axes = range(grid.ndim)
        return np.column_stack(
            [_line_quantiles(self._masses(axis), grid.lower[axis], grid.steps[axis], levels) for axis in axes]
        )

    def __repr__(self) -> str:
        return f"Density({self.grid!r}, mean={self.mean.tolist()})"


def as_levels(levels: ArrayLike) -> Array:
    array = as_floats("quantile levels", levels).ravel()
    if not all(0 <= level <= 1 for level in array.tolist()):
        raise InputError(f"quantile levels must lie between 0 and 1, not {array.tolist()}")
    return array


@compiled
def _line_moments(values: Array, lower: float, step: float) -> tuple[float, float]:
    centre, variance = 0.0, 0.0
    for node in range(values.size):
        centre += values[node] * step * node
    for node in range(values.size):
        variance += values[node] * step * ((node - centre) * step) ** 2
    return lower + centre * step, variance


@compiled
def _line_quantiles(masses: Array, lower: float, step: float, levels: Array) -> Array:
    quantiles, whole = np.empty(levels.size), 0.0
    for mass in masses:
        whole += mass
    for row in range(levels.size):
        wanted, cell, cumulative = max(levels[row], 1e-300) * whole, 0, masses[0]
        while cumulative < wanted:
            cell += 1
            cumulative += masses[cell]
        quantiles[row] = lower + step * (cell + 0.5 - (cumulative - wanted) / masses[cell])
    return quantiles


@compiled
def _peak(values: Array, shape: Array) -> Array:
    top = np.argmax(values)
    position = np.empty(shape.size)
    stride = values.size
    for axis in range(shape.size):
        stride //= shape[axis]
        index = top // stride % shape[axis]
        position[axis] = index
        if 0 < index < shape[axis] - 1 and values[top - stride] > 0 and values[top + stride] > 0:
            left = np.log(values[top]) - np.log(values[top - stride])
            right = np.log(values[top]) - np.log(values[top + stride])
            if left + right > 0:
                position[axis] += 0.5 * (left - right) / (left + right)
    return position


@compiled
def line_summary(
    values: Array, lower: float, step: float, counts: Array, levels: Array
) -> tuple[float, float, float, Array]:
    """Mean, variance, mode and quantiles of a 1-D density in one call, since a filter wants them at every step."""
    mean, variance = _line_moments(values, lower, step)
    return (
        mean,
        variance,
        lower + step * _peak(values, counts)[0],
        _line_quantiles(values, lower, step, levels),
    )
