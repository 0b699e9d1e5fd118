"""A raster of cells, some of which are passable; and other rasters that must align with it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pointmass._runtime.arrays import as_floats
from pointmass._runtime.compute import Array
from pointmass._runtime.lazy import lazy
from pointmass.errors import InputError

# The names of the axes of a raster that has none. The first runs down its rows.
PLAIN_DIMS = ("y", "x")
# Two rasters align if their coordinates differ by less than this share of a cell, as after single precision.
ALIGNED = 0.01


def is_labelled(raster: Any) -> bool:
    """Whether it is an xarray DataArray. This needs no import of xarray, which is optional."""
    return hasattr(raster, "dims") and hasattr(raster, "coords")


class Raster:
    """The cells of a map. Its states are the passable ones, in C order.

    Attributes
    ----------
    passable : ndarray (rows, columns) of bool
    axes : (ndarray (rows,), ndarray (columns,))
        The coordinates of the cells' centres. Each ascends or descends, evenly or not.
    dims : (str, str)
        The names of those axes.
    labelled : bool
        Whether the names and coordinates came with the raster, so that other labelled rasters must have the same.
    """

    def __init__(self, passable: Array, axes: tuple[Array, ...], dims: tuple[str, ...], labelled: bool) -> None:
        self.passable = passable
        self.axes = axes
        self.dims = dims
        self.labelled = labelled

    @classmethod
    def of(cls, given: Any, spacing: Any) -> "Raster":
        """From a user's `passable` and `spacing`."""
        values = np.nan_to_num(as_floats("passable", given))
        if values.ndim != 2:
            raise InputError(f"passable must be a raster with two axes, not of shape {values.shape}")
        if (wrong := (values != 0) & (values != 1)).any():
            row, column = np.argwhere(wrong)[0].tolist()
            raise InputError(
                f"passable must be true or false, but is {values[row, column]:g} in row {row}, column {column}; "
                "write a test, such as depth > 0"
            )
        if not values.any():
            raise InputError("passable has no cell that is true")
        dims = tuple(map(str, given.dims)) if is_labelled(given) else PLAIN_DIMS
        own_axes = is_labelled(given) and any(dim in given.coords for dim in given.dims)
        if own_axes and spacing is not None:
            raise InputError("passable has coordinates of its own, so leave out spacing")
        widths = as_floats("spacing", 1.0 if spacing is None else spacing).ravel()
        if widths.size not in (1, 2) or not ((widths > 0) & (widths < np.inf)).all():
            raise InputError(f"spacing must be a positive number, or one for each axis, not {spacing!r}")
        axes = [width * np.arange(count) for width, count in zip(widths * np.ones(2), values.shape, strict=True)]
        if own_axes:
            axes = [_axis(dim, given[dim]) for dim in given.dims]
        return cls(values == 1, tuple(axes), dims, is_labelled(given))

    def parts(self) -> tuple[Any, ...]:
        """The arguments that make it again, which are what a pickle stores."""
        return self.passable, self.axes, self.dims, self.labelled

    def __reduce__(self) -> tuple[Any, ...]:
        return Raster, self.parts()

    def is_like(self, other: "Raster") -> bool:
        return all(map(np.array_equal, (self.passable, *self.axes), (other.passable, *other.axes)))

    @lazy
    def cells(self) -> Array:
        """(n,): the flat index of each state's cell."""
        return np.flatnonzero(self.passable)

    @lazy
    def indices(self) -> tuple[Array, ...]:
        """The row (n,) and the column (n,) of each state."""
        return np.nonzero(self.passable)

    @lazy
    def points(self) -> Array:
        """(n, 2): the coordinates of each state."""
        return np.column_stack([axis[index] for axis, index in zip(self.axes, self.indices, strict=True)])

    @lazy
    def basins(self) -> Array:
        """(n,): a label for each state. Those with the same one can be reached from each other."""
        from scipy.ndimage import label

        return label(self.passable)[0].ravel()[self.cells]

    def place(self, cell: int) -> str:
        """How a message names the cell with this flat index."""
        row, column = divmod(int(cell), self.passable.shape[1])
        coordinates = f"{self.dims[0]}={self.axes[0][row]:g}, {self.dims[1]}={self.axes[1][column]:g}"
        return f"row {row}, column {column} ({coordinates})"

    def painted(self, values: Array, blank: float) -> Array:
        """(…, rows, columns): the `values` (…, n) of the states in their cells, and `blank` in the others."""
        found = np.full((*values.shape[:-1], self.passable.size), blank)
        found[..., self.cells] = values
        return found.reshape(*values.shape[:-1], *self.passable.shape)

    def aligned(self, name: str, given: Any) -> Array:
        """Another raster as floats (rows, columns), once it is seen to lie on the same cells."""
        if is_labelled(given) and given.ndim == 2:
            given = self.in_order(name, given)
        is_plain = type(given) is np.ndarray and given.dtype == float
        values = given if is_plain else as_floats(name, given)
        self.require_shape(name, values.shape)
        return values

    def require_shape(self, name: str, shape: tuple[int, ...]) -> None:
        if tuple(shape) != self.passable.shape:
            turned = "; transpose it" * (tuple(shape)[::-1] == self.passable.shape)
            raise InputError(
                f"{name} does not align with the map: it has the shape {tuple(shape)}, and passable has "
                f"{self.passable.shape}{turned}"
            )

    def in_order(self, name: str, given: Any) -> Any:
        """A labelled raster, or a stack of them, with the map's axes last. Their coordinates must be the map's."""
        if not self.labelled:
            return given
        if not set(self.dims) <= set(given.dims):
            raise InputError(f"{name} does not align with the map: its axes are {given.dims}, not {self.dims}")
        given = given.transpose(..., *self.dims)
        self.require_shape(name, given.shape[-2:])
        axes = [
            as_floats(f"{dim} of {name}", given[dim]) if dim in given.coords else axis
            for dim, axis in zip(self.dims, self.axes, strict=True)
        ]
        self.require_axes(name, axes)
        return given

    def require_axes(self, name: str, axes: Sequence[Array]) -> None:
        """Refuses the coordinates of another raster unless they are the map's."""
        self.require_shape(name, tuple(map(len, axes)))
        for dim, axis, coordinates in zip(self.dims, self.axes, axes, strict=True):
            apart = ~(np.abs(coordinates - axis) <= ALIGNED * np.abs(np.diff(axis)).min(initial=np.inf))
            if apart.any():
                index = int(apart.argmax())
                raise InputError(
                    f"{name} does not align with the map: at index {index} its {dim} is {coordinates[index]:g}, and "
                    f"that of passable is {axis[index]:g}; reindex or interpolate it"
                )

    def as_reading(self, z: Any, k: int) -> Any:
        """One step's measurement, aligned if it is a raster."""
        return self.aligned(f"the raster of step {k}", z) if np.ndim(z) == 2 else z


def _axis(name: str, given: Any) -> Array:
    coordinates = as_floats(f"the coordinate {name} of passable", given)
    gaps = np.diff(coordinates)
    if not (np.isfinite(coordinates).all() and ((gaps > 0).all() or (gaps < 0).all())):
        raise InputError(f"the coordinate {name} of passable must ascend or descend throughout")
    return coordinates
