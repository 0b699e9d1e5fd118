"""A probability density known at the nodes of a grid."""

from collections.abc import Callable
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pointmass._numerics.circular import circular_moments
from pointmass._numerics.on_grids import values_of
from pointmass._runtime.arrays import as_covariance, as_floats, read_only
from pointmass._runtime.clock import Clock
from pointmass._runtime.compute import Array, compiled
from pointmass._runtime.defaults import DefaultInteger
from pointmass._runtime.lazy import lazy
from pointmass._storage.pickles import is_unversioned, versioned
from pointmass.errors import InputError
from pointmass.grid import Grid

# On a grid, a variance of zero is an sd of this share of the mean, or of 1 if the mean is zero.
STAND_IN = 1e-9
NODES_BEYOND_4D = 1_000_001
DEFAULT_SHAPE = DefaultInteger(64)


def stand_in_sds(mean: Array) -> Array:
    return STAND_IN * np.where(mean == 0, 1.0, np.abs(mean))


class GaussianFormula(NamedTuple):
    mean: Array
    cov: Array

    @property
    def widened_cov(self) -> Array:
        return self.cov + np.diag((self.cov.diagonal() == 0) * stand_in_sds(self.mean) ** 2)

    def values(self, grid: Grid) -> Array:
        whitening = np.linalg.inv(np.linalg.cholesky(self.widened_cov))
        logs = -0.5 * np.square((grid.bare().points - self.mean) @ whitening.T).sum(axis=1)
        return np.exp(logs - logs.max()).reshape(grid.shape)


class BoxFormula(NamedTuple):
    """`pdf` between the first and last nodes; None is uniform."""

    pdf: Callable[[Array], ArrayLike] | None


class LatticeFormula(NamedTuple):
    """A filter's own densities, each as `LogDensity.as_arrays` gives it."""

    pair: list[dict[str, Any]]


class RegimeParts(NamedTuple):
    """What a filter's density is a mixture of: the logs of the regimes' probabilities, and each one's `pair`."""

    shares: Array
    pairs: list[list[dict[str, Any]]]
    names: tuple[str, ...] = ()


FORMULAS = {"gaussian": GaussianFormula, "box": BoxFormula, "lattice": LatticeFormula}


class Density:
    """A probability density, known at the nodes of a grid.

    Parameters
    ----------
    grid : Grid
        Its nodes.
    values : array_like of `grid.shape`, or flat in C order
        Non-negative. They are scaled so that sum × cell volume = 1. Outside the grid's cells the density is zero.

    Attributes
    ----------
    grid : Grid
        Its nodes.
    values : ndarray of `grid.shape`
        After scaling. They cannot be changed.
    mean, mode : ndarray (d,)
        Its mean and its highest point.
    cov : ndarray (d, d)
        Its covariance.

    Raises
    ------
    InputError
        If the values do not fit the grid, are negative or not finite, or are all zero.

    See Also
    --------
    Density.gaussian : The usual prior.

    Examples
    --------
    >>> Density(Grid(0, 2, 3), [1, 2, 1]).mean
    array([1.])
    """

    # What is known beyond the values: a formula; and of a filter's own, its step, its time and the labels up to it.
    _formula: Any = None
    _regimes: RegimeParts | None = None
    _step = 0
    _clock: Clock | None = None
    _labels: Any = None
    _periods: Array | None = None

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
    def _normalised(cls, grid: Grid, values: Array) -> "Density":
        """As `trusted`, for values that already have a mass of 1. It keeps that very array."""
        density = cls.__new__(cls)
        density.grid = grid
        density.values = read_only(values)
        return density

    @classmethod
    def _deferred(cls, make_grid: Callable[[], Grid], source: Callable[[], dict[str, Any]]) -> "Density":
        """A density whose grid and values are computed when they are first read, which may be never.

        `source` gives it on a filter's own lattice, as `LogDensity.as_arrays` does.
        """
        density = cls.__new__(cls)
        density._make_grid, density._source = make_grid, source
        return density

    @classmethod
    def gaussian(
        cls, mean: ArrayLike, cov: ArrayLike, shape: ArrayLike = DEFAULT_SHAPE, span: float = 6.0
    ) -> "Density":
        """A Gaussian. A filter knows it by its formula, so beyond its grid too.

        Parameters
        ----------
        mean : float or array_like (d,)
            Its length is the dimension of the state.
        cov : float, array_like (d,) or (d, d)
            A variance, one an axis, or a covariance. A variance of zero says that the state is known on that axis.
        shape : int or sequence of int
            Nodes an axis. If it is not given, a state of more than four dimensions gets a million nodes in all.
        span : float
            The grid covers the mean ± `span` standard deviations.

        Returns
        -------
        Density
            Its values are computed when they are first read.

        Raises
        ------
        InputError
            If `cov` does not fit `mean`, or is not a covariance.

        Examples
        --------
        >>> Density.gaussian([0, 1], [4, 1], shape=32).grid.shape
        (32, 32)
        """
        centre = as_floats("mean", mean).ravel()
        formula = GaussianFormula(centre, as_covariance("cov", cov, centre.size))
        reach = span * np.sqrt(formula.widened_cov.diagonal())
        try:
            np.linalg.cholesky(formula.widened_cov)
        except np.linalg.LinAlgError:
            raise InputError("cov must be positive definite, but for axes with a variance of zero") from None
        if shape is DEFAULT_SHAPE and centre.size > 4:
            shape = max(int(NODES_BEYOND_4D ** (1 / centre.size)), 2)
        density = cls.__new__(cls)
        density.grid, density._formula = Grid(centre - reach, centre + reach, shape), formula
        return density

    _make_grid: Callable[[], Grid]
    _source: Callable[[], dict[str, Any]] | None = None

    @lazy
    def grid(self) -> Grid:
        """Of its nodes."""
        return vars(self).pop("_make_grid")()

    @lazy
    def values(self) -> Array:
        """At its nodes."""
        self._hold(self.grid, values_of(self._source(), self.grid) if self._source else self._formula.values(self.grid))
        self._source = None
        return self.values

    def __getstate__(self) -> dict[str, Any]:
        kind = next((name for name, formula in FORMULAS.items() if isinstance(self._formula, formula)), None)
        return versioned(
            {
                "grid": (*self.grid.bounds, self.grid.shape),
                "values": vars(self).get("values"),
                "source": self._source and self._source(),
                "moments": vars(self).get("_moments"),
                "formula": kind and (kind, tuple(self._formula)),
                "regimes": self._regimes and tuple(self._regimes),
                "periods": self._periods,
                "step": self._step,
                "clock": self._clock and tuple(self._clock),
                "labels": self._labels,
            }
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        if is_unversioned("Density", state):
            vars(self).update(state)
            if type(self._formula) is tuple:
                self._formula = LatticeFormula([density.as_arrays() for density in self._formula])
            return
        self.grid, self._periods = Grid.trusted(*state["grid"]), state["periods"]
        self._formula = state["formula"] and FORMULAS[state["formula"][0]](*state["formula"][1])
        self._step, self._clock, self._labels = (
            state["step"],
            state["clock"] and Clock(*state["clock"]),
            state["labels"],
        )
        self._regimes = RegimeParts(*state["regimes"]) if state.get("regimes") else None
        if state["values"] is not None:
            self.values = read_only(state["values"])
        elif state.get("source"):
            self._source = lambda: state["source"]
        if state["moments"] is not None:
            self._moments = state["moments"]

    def _hold(self, grid: Grid, values: Array) -> None:
        self.grid = grid
        self.values = read_only(values * (1 / (np.add.reduce(values, None) * grid.cell_volume)))

    @lazy
    def _moments(self) -> tuple[Array, Array]:
        grid = self.grid
        if self._periods is not None:
            return circular_moments(grid.points, self.values.ravel() * grid.cell_volume, self._periods)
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
        """The density of some axes, with the others summed out.

        Parameters
        ----------
        *axes : int
            They are kept in ascending order.

        Returns
        -------
        Density
            On the same nodes of those axes.

        Raises
        ------
        InputError
            If no axis is given, or one that the grid lacks.

        Examples
        --------
        >>> Density.gaussian([0, 5], 1).marginal(1).mean.round(6)
        array([5.])
        """
        kept = sorted(set(axes))
        if not kept or not set(kept) <= set(range(self.grid.ndim)):
            raise InputError(f"axes must be among 0 to {self.grid.ndim - 1}, not {axes}")
        shape = [self.grid.shape[axis] for axis in kept]
        marginal = Density.trusted(Grid(self.grid.lower[kept], self.grid.upper[kept], shape), self._masses(*kept))
        if self._periods is not None:
            marginal._periods = self._periods[kept]
        return marginal

    def quantiles(self, levels: ArrayLike) -> Array:
        """Marginal quantiles, with each cell's mass spread evenly over it.

        On a periodic axis they count from the point opposite the mean.

        Parameters
        ----------
        levels : array_like (q,)
            Between 0 and 1.

        Returns
        -------
        ndarray (q, d)
            A row for each level, and a column for each axis.

        Raises
        ------
        InputError
            If a level is not between 0 and 1.

        Examples
        --------
        >>> Density.gaussian(0, 1, 400).quantiles([0.025, 0.975]).round(2)
        array([[-1.96],
               [ 1.96]])
        """
        levels, grid, columns = as_levels(levels), self.grid, []
        for axis in range(grid.ndim):
            masses, period = self._masses(axis), 0.0 if self._periods is None else self._periods[axis]
            if not period:
                columns.append(_line_quantiles(masses, grid.lower[axis], grid.steps[axis], levels))
                continue
            start = self.mean[axis] - period / 2
            first = int(np.argmin((grid.axes[axis] - start) % period))
            found = _line_quantiles(np.roll(masses, -first), grid.axes[axis][first], grid.steps[axis], levels)
            columns.append(found - period * np.floor((grid.axes[axis][first] - start) / period))
        return np.column_stack(columns)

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
