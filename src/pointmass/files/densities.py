"""A density in a file: a row for each node, with its coordinates and its value."""

import warnings
from pathlib import Path

import numpy as np

from pointmass._runtime.compute import Array
from pointmass.density import Density
from pointmass.errors import InputError
from pointmass.files.columns import ReadOptions, folded
from pointmass.files.measurements import open_columns
from pointmass.files.stored import Variable
from pointmass.files.variables import ARRAY_SUFFIXES, read_variables
from pointmass.grid import Grid

VALUE_NAMES = ("density", "values", "value", "pdf", "p")
BOUND_NAME = "error_bound"
# Coordinates may be rounded by this share of a cell.
ROUNDING = 0.05


def read_density(path: Path, options: ReadOptions) -> Density:
    """Rows may come in any order. An .npz or .mat may instead hold `lower`, `upper` and shaped `values`."""
    try:
        found = read_variables(path, ("lower", "upper", "values")) if path.suffix.lower() in ARRAY_SUFFIXES else {}
        arrays = {name.rpartition(".")[2]: one.values for name, one in found.items() if isinstance(one, Variable)}
        if [name.rpartition(".")[2] for name in found].count("values") == 1 and {"lower", "upper", "values"} <= set(
            arrays
        ):
            values = np.atleast_1d(arrays["values"].squeeze())
            return Density(Grid(arrays["lower"].ravel(), arrays["upper"].ravel(), values.shape), values)
        return _from_rows(path, options)
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None


def _from_rows(path: Path, options: ReadOptions) -> Density:
    table = open_columns(path, options)
    names = [folded(name) for name in table.names]
    used = [index for index, name in enumerate(names) if table.numeric[index] and name not in ("", "index", BOUND_NAME)]
    used.sort(key=lambda index: names[index] in VALUE_NAMES)
    if len(used) < 2:
        raise InputError("a density needs a column for each coordinate and then one for its values")
    rows = table.numbers(used)
    if table.notes:
        warnings.warn(f"{path}: {'; '.join(table.notes)}", stacklevel=2)
    if (bad := np.isnan(rows).any(axis=1) | (rows[:, -1] < 0)).any():
        raise InputError(f"{table.place(int(bad.argmax()))}: a density can have no missing or negative value")
    shape = [np.unique(column).size for column in rows[:, :-1].T]
    if np.prod(shape, dtype=float) != len(rows):
        sizes = " × ".join(f"{count} values of {table.names[index]}" for count, index in zip(shape, used, strict=False))
        raise InputError(f"its {len(rows)} rows are not one for each node of a grid with {sizes}")
    grid = Grid(rows[:, :-1].min(axis=0), rows[:, :-1].max(axis=0), shape)
    positions: Array = (rows[:, :-1] - grid.lower) / grid.steps
    if (uneven := (np.abs(positions - np.rint(positions)) > ROUNDING).any(axis=1)).any():
        raise InputError(f"{table.place(int(uneven.argmax()))}: the nodes must be evenly spaced, and this one is not")
    values = np.full(grid.shape, np.nan)
    values[tuple(np.rint(positions).astype(int).T)] = rows[:, -1]
    if np.isnan(values).any():
        raise InputError("some nodes are listed twice and others not at all")
    return Density(grid, values)
