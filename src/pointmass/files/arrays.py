"""Numbers in .npy, .npz and MATLAB .mat files."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pointmass._runtime.compute import Array
from pointmass.errors import InputError
from pointmass.files.columns import Columns

ARRAY_SUFFIXES = (".npy", ".npz", ".mat")


def read_arrays(path: Path) -> dict[str, Array]:
    """Every real array by name. The fields of a struct or record array are named on their own."""
    with path.open("rb") as file:
        try:
            if path.suffix.lower() == ".mat":
                from scipy.io import loadmat

                found = {name: value for name, value in loadmat(file).items() if not name.startswith("__")}
            else:
                loaded = np.load(file, allow_pickle=False)
                found = {path.stem: loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
        except NotImplementedError:
            raise InputError(f"{path} is a MATLAB v7.3 file; save it with save(name, '-v7')") from None
        except Exception as error:  # SciPy's reader raises many kinds on a damaged file
            cause = (
                "it holds pickled objects, which are never loaded, or is no array file"
                if "pickle" in str(error)
                else error
            )
            raise InputError(f"{path} cannot be read: {cause}") from None
    arrays = {}
    for name, value in found.items():
        value = np.asarray(value)
        fields = {field: value[field] for field in value.dtype.names} if value.dtype.names else {name: value}
        for field, array in fields.items():
            array = np.asarray(array.item()) if array.dtype == object and array.size == 1 else array
            if array.dtype.kind == "c":
                raise InputError(f"{path}: {field} is complex, and only real numbers can be used")
            if array.dtype.kind in "fiubUM" and array.size:
                arrays[field] = array
    if not arrays:
        raise InputError(f"{path} holds no array of numbers")
    return arrays


class ArrayColumns(Columns):
    """Each vector is a column, and each matrix several. `width` is how many a matrix is expected to give, if known."""

    def __init__(self, path: Path, width: int | None = None) -> None:
        self.path, self.names = path, []
        self._columns: list[Array] = []
        self.groups: dict[str | int, list[int]] = {}
        arrays = read_arrays(path)
        for name, array in arrays.items():
            if array.size == 1 and max(other.size for other in arrays.values()) > 1:
                continue  # a parameter saved beside the data
            if array.ndim > 2:
                raise InputError(f"{path}: {name} has shape {array.shape}, but must be a vector or a matrix")
            matrix = array.reshape(len(np.atleast_1d(array)), -1)
            # MATLAB users keep time along the columns as often as along the rows.
            if matrix.shape[1] != width and len(matrix) in (1, width):
                matrix = matrix.T
            count = matrix.shape[1]
            self.groups[name] = list(range(len(self.names), len(self.names) + count))
            self.names += [name] if count == 1 else [f"{name}{index + 1}" for index in range(count)]
            self._columns += list(matrix.T)
        self.numeric = [column.dtype.kind in "fiub" for column in self._columns]

    def find_all(self, name: str | int) -> list[int]:
        return self.groups[name] if name in self.groups else super().find_all(name)

    def numbers(self, indices: Sequence[int]) -> Array:
        lengths = {self.names[index]: len(self._columns[index]) for index in indices}
        if len(set(lengths.values())) > 1 or not all(self.numeric[index] for index in indices):
            raise InputError(f"{self.path}: these must be numbers of one length, but the lengths are {lengths}")
        values = np.column_stack([self._columns[index] for index in indices]).astype(float)
        if np.isinf(values).any():
            raise InputError(
                f"{self.place(int(np.isinf(values).any(axis=1).argmax()))} is infinite; use NaN for a missing value"
            )
        return values

    def cells(self, index: int) -> list[str]:
        return [str(value).removesuffix(".0") for value in self._columns[index]]

    def place(self, row: int) -> str:
        return f"{self.path}, row {row + 1}"
