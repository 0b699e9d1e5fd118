"""The variables of a .npy, .npz, MATLAB or Parquet file, under dotted names."""

import math
import warnings
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from pointmass._runtime.compute import Array
from pointmass.errors import InputError
from pointmass.files.limits import require_small, require_within

ARRAY_SUFFIXES = (".npy", ".npz", ".mat", ".parquet")


def read_variables(path: Path) -> dict[str, Array | str]:
    """An array of numbers, text or dates by name; or, for one that cannot be used, what it is."""
    require_small(path)
    try:
        loaded = _load(path)
    except InputError:
        raise
    except Exception as error:  # the readers raise many kinds on a damaged file
        pickled = "it holds pickled objects, which are never loaded, or is no array file"
        raise InputError(f"{path} cannot be read: {pickled if 'pickle' in str(error) else error}") from None
    return dict(entry for name, value in loaded.items() for entry in _flattened(name, value))


def _load(path: Path) -> dict[str, Any]:
    if path.suffix.lower() == ".mat":
        import matio

        with warnings.catch_warnings(action="ignore"):  # of objects that are then reported as unusable
            require_within(path, sum(8 * math.prod(shape) for shape, *_ in matio.whosmat(path).values()))
            return {name: value for name, value in matio.load_from_mat(path).items() if not name.startswith("__")}
    if path.suffix.lower() == ".parquet":
        from pyarrow import parquet

        with parquet.ParquetFile(path) as file:
            require_within(path, 8 * file.metadata.num_rows * file.metadata.num_columns)
            return {"": file.read().to_pandas()}
    with path.open("rb") as stream:
        loaded = np.load(stream, allow_pickle=False)
        return {"" if loaded.dtype.names else path.stem: loaded} if isinstance(loaded, np.ndarray) else dict(loaded)


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Array | str]]:
    prefix = f"{name}." if name else ""
    if hasattr(value, "columns"):
        table = value if type(value.index).__name__ == "RangeIndex" else value.reset_index(allow_duplicates=True)
        if table.columns.has_duplicates:
            raise InputError(f"{name or 'the table'} has two columns of one name; rename one")
        yield from ((f"{prefix}{column}", _column(table[column])) for column in table.columns)
    elif type(value := np.asarray(value) if np.isscalar(value) else value) is not np.ndarray:
        yield name, f"a {getattr(value, 'classname', type(value).__name__)} object"
    elif value.dtype.names:
        for field in value.dtype.names:
            if value[field].dtype == object:
                yield from _elements(value[field], f"{prefix}{field}", f"{name}(", f").{field}")
            else:
                yield from _flattened(f"{prefix}{field}", value[field])
    elif value.dtype == object:
        yield from _elements(value, name, f"{name}{{", "}")
    elif value.dtype.kind == "c":
        yield name, "complex"
    elif value.size:
        yield name, value.squeeze() if value.ndim > 2 else value.astype(str) if value.dtype.kind in "ST" else value


def _elements(cells: Array, name: str, before: str, after: str) -> Iterator[tuple[str, Array | str]]:
    """A cell or struct array is one variable if it holds a step in each element. Otherwise each element is one."""
    parts = [np.asarray(part) if np.isscalar(part) else part for part in cells.ravel(order="F")]
    arrays = [part for part in parts if type(part) is np.ndarray and part.dtype.kind in "fiubUM"]
    sizes, kinds = ({read(part) for part in arrays if part.size} for read in (np.size, lambda part: part.dtype.kind))
    alike = len(arrays) == len(parts) and len(sizes) == 1 and (len(kinds) == 1 or kinds <= set("fiub"))
    if len(parts) == 1:
        yield from _flattened(name, parts[0])
    elif alike and (size := sizes.pop()) <= len(parts) and (size == 1 or max(cells.shape) == cells.size):
        filler = np.full(size, "" if kinds == {"U"} else np.datetime64("NaT") if kinds == {"M"} else np.nan)
        rows = np.array([part.ravel() if part.size else filler for part in arrays])
        yield name, rows.reshape(cells.shape[::-1]).T if size == 1 else rows
    else:
        for number, part in enumerate(parts, start=1):
            yield from _flattened(f"{before}{number}{after}", part)


def _column(series: Any) -> Array:
    if series.dtype.kind in "mM":
        return (series.dt.tz_convert(None) if getattr(series.dtype, "tz", None) else series).to_numpy()
    present = series.dropna()
    if series.dtype.kind in "fiub" or (len(present) and all(isinstance(cell, Decimal | float) for cell in present)):
        return (
            series.to_numpy(dtype=float, na_value=np.nan)
            if series.hasnans or series.dtype.kind not in "iu"
            else np.array(series.tolist())
        )
    return np.where(series.isna(), "", [" ".join(map(str, np.ravel(cell))) for cell in series.astype(object)])
