"""An even rectangular grid."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from pointmass._runtime.arrays import as_floats, read_only
from pointmass._runtime.compute import Array
from pointmass._runtime.lazy import lazy
from pointmass.errors import InputError

MAX_NODES = 20_000_000
# The rows of a grid's `layout`.
LOWER, UPPER, STEP, COUNT = range(4)


def require_size(what: str, nodes: int, ndim: int) -> None:
    if nodes > MAX_NODES:
        # A prediction holds the points, their images and about six arrays of values.
        gigabytes = nodes * 8 * (2 * ndim + 6) / 1e9
        raise InputError(
            f"{what} has {nodes:,} nodes and a prediction on it would need about {gigabytes:,.1f} GB of "
            f"memory; the limit is {MAX_NODES:,} nodes, so use fewer nodes an axis"
        )


class Grid:
    """Evenly spaced nodes from `lower` to `upper`, both included. Each node is the centre of its cell.

    Parameters
    ----------
    lower, upper : float or array_like (d,)
        The first and the last node of each axis.
    shape : int or array_like (d,)
        Nodes an axis. Scalars make a 1-D grid; a scalar beside sequences holds for every axis.

    Attributes
    ----------
    points : ndarray (n, d)
        All nodes, in C order.
    axes : tuple of ndarray
        The nodes along each axis.
    steps : ndarray (d,)
        The distance between neighbours on each axis.
    cell_volume : float
        The product of the steps.
    ndim, size : int
        The number of axes, and of all nodes.

    Raises
    ------
    InputError
        If an axis has fewer than 2 nodes, its ends are not finite and rising, or the grid is too large for memory.

    See Also
    --------
    Density : Values on a grid.

    Examples
    --------
    >>> Grid([0, 10], [1, 14], [2, 3]).steps
    array([1., 2.])
    """

    def __init__(self, lower: ArrayLike, upper: ArrayLike, shape: ArrayLike) -> None:
        parts = [as_floats(*named) for named in (("lower", lower), ("upper", upper), ("shape", shape))]
        lengths = {part.size for part in parts if part.ndim}
        if len(lengths) > 1 or 0 in lengths or any(part.ndim > 1 for part in parts):
            raise InputError("lower, upper and shape must be scalars or flat sequences of one length")
        lows, highs, counts = (np.atleast_1d(part).tolist() for part in np.broadcast_arrays(*parts))
        if not all(count >= 2 and count.is_integer() for count in counts):
            raise InputError(f"shape must be whole numbers of at least 2 nodes an axis, not {shape!r}")
        if not all(0 < high - low < math.inf for low, high in zip(lows, highs, strict=True)):
            raise InputError(f"lower and upper must be finite with lower < upper, not {lows} and {highs}")
        self._lay_out(lows, highs, tuple(int(count) for count in counts))

    @classmethod
    def trusted(cls, lower: list[float], upper: list[float], shape: tuple[int, ...]) -> "Grid":
        """A grid from bounds that the package computed, without the cost of parsing them."""
        grid = cls.__new__(cls)
        grid._lay_out(lower, upper, shape)
        return grid

    @classmethod
    def _of_layout(cls, layout: Array, cell_volume: float, shape: tuple[int, ...]) -> "Grid":
        """A grid that a kernel has laid out. Its plain floats are made only if they are read."""
        grid = cls.__new__(cls)
        grid._take_shape(shape)
        grid.layout = layout
        grid.cell_volume = cell_volume
        return grid

    def _take_shape(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.ndim = len(shape)
        self.size = math.prod(shape)
        if self.size > MAX_NODES:
            require_size(f"a grid of shape {shape}", self.size, self.ndim)

    def _lay_out(self, lower: list[float], upper: list[float], shape: tuple[int, ...]) -> None:
        self._take_shape(shape)
        # Plain floats beside the arrays: small steps spend most of their time on such overheads.
        self.bounds = (lower, upper)
        self.spacing = [(high - low) / (count - 1) for low, high, count in zip(lower, upper, shape, strict=True)]
        self.cell_volume = math.prod(self.spacing)
        self.first_axis = (lower[0], self.spacing[0], shape[0])

    def bare(self) -> "Grid":
        """The same grid, without the tables that this one has computed.

        Returns
        -------
        Grid
            Which takes next to no memory.
        """
        return Grid.trusted(*self.bounds, self.shape)

    @lazy
    def layout(self) -> Array:
        """(4, d), for kernels: the first node, the last node, the step and the number of nodes of each axis."""
        return np.array([*self.bounds, self.spacing, self.shape], float)

    @lazy
    def bounds(self) -> tuple[list[float], list[float]]:
        return self.layout[LOWER].tolist(), self.layout[UPPER].tolist()

    @lazy
    def spacing(self) -> list[float]:
        return self.layout[STEP].tolist()

    @lazy
    def first_axis(self) -> tuple[float, float, int]:
        return self.layout.item(LOWER, 0), self.layout.item(STEP, 0), self.shape[0]

    @lazy
    def lower(self) -> Array:
        return read_only(np.array(self.bounds[0]))

    @lazy
    def upper(self) -> Array:
        return read_only(np.array(self.bounds[1]))

    @lazy
    def steps(self) -> Array:
        return read_only(np.array(self.spacing))

    @property
    def counts(self) -> Array:
        """`shape` as an array."""
        return _counts(self.shape)

    @lazy
    def axes(self) -> tuple[Array, ...]:
        """The nodes along each axis."""
        return tuple(
            read_only(np.arange(count, dtype=float) * step + low)
            for low, step, count in zip(self.bounds[0], self.spacing, self.shape, strict=True)
        )

    @lazy
    def points(self) -> Array:
        """All nodes as (n, d), in C order."""
        if self.ndim == 1:
            return self.axes[0][:, None]
        points = np.empty((*self.shape, self.ndim))
        for axis, nodes in enumerate(self.axes):
            points[..., axis] = along(nodes, axis, self.ndim)
        return read_only(points.reshape(-1, self.ndim))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[object, ...]:
        return (*self.lower, *self.upper, self.shape)

    def __repr__(self) -> str:
        return f"Grid({self.lower.tolist()}, {self.upper.tolist()}, {list(self.shape)})"


@lru_cache(maxsize=64)
def _counts(shape: tuple[int, ...]) -> Array:
    return read_only(np.array(shape))


def axis_names(ndim: int, given: Sequence[str] | None = None) -> list[str]:
    """The `given` ones, of which one may stand alone, or else the usual ones."""
    if given is None:
        return ["x"] if ndim == 1 else [f"x{axis + 1}" for axis in range(ndim)]
    names = [given] if isinstance(given, str) else list(given)
    if len(names) != ndim:
        raise InputError(f"names must list {ndim} name(s), one for each axis, not {names}")
    return names


def along(vector: Array, axis: int, ndim: int) -> Array:
    """`vector` shaped to broadcast along one axis of an `ndim`-dimensional array."""
    return vector.reshape((1,) * axis + (-1,) + (1,) * (ndim - axis - 1))


def lines(values: Array, axis: int) -> Array:
    """`values` as (before, along, after), the form in which compiled kernels walk one axis."""
    if axis == 0:
        return values.reshape(1, len(values), -1)
    return values.reshape(math.prod(values.shape[:axis]), values.shape[axis], -1)


def with_length(shape: tuple[int, ...], axis: int, length: int) -> tuple[int, ...]:
    return (*shape[:axis], length, *shape[axis + 1 :])
