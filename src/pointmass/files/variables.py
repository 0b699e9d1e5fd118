"""The variables of a .npy, .npz, MATLAB or Parquet file, under dotted names."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pointmass._runtime.compute import Array
from pointmass._runtime.installed import require_installed
from pointmass.errors import InputError
from pointmass.files.limits import TOO_LARGE, Unusable, affordable, require_within, unreadable
from pointmass.files.stored import Variable, decoded

ARRAY_SUFFIXES = (".npy", ".npz", ".mat", ".parquet")
MISSING = {"U": "", "M": np.datetime64("NaT", "s"), "m": np.timedelta64("NaT", "s")}

Entries = Iterator[tuple[str, Variable | Unusable]]


def read_variables(path: Path, wanted: Sequence[str] = ()) -> dict[str, Variable | Unusable]:
    """Arrays of numbers, text or times. If they are too large together, the `wanted` ones go first."""
    size = path.stat().st_size
    try:
        loaded = _load(path, wanted)
    except InputError:
        raise
    except Exception as error:  # the readers raise many kinds on a damaged file
        require_within(path, size)
        pickled = "it holds pickled objects, which are never loaded, or is no array file"
        raise InputError(f"{path} cannot be read: {pickled if 'pickle' in str(error) else error}") from None
    return dict(entry for name, value in loaded.items() for entry in _flattened(name, value))


def _load(path: Path, wanted: Sequence[str]) -> dict[str, Any]:
    if path.suffix.lower() == ".mat":
        require_installed("reading a MATLAB file", "matio")
        from pointmass.files.matlab import load_matlab

        return load_matlab(path, wanted)
    if path.suffix.lower() == ".parquet":
        require_installed("reading a Parquet file", "pyarrow")
        from pointmass.files.parquet import load_parquet

        return load_parquet(path, wanted)
    with path.open("rb") as stream:
        if stream.peek(2)[:2] != b"PK":
            require_within(path, path.stat().st_size)
        loaded = np.load(stream, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return {"" if loaded.dtype.names else path.stem: loaded}
        sizes = {member.filename.removesuffix(".npy"): member.file_size for member in loaded.zip.infolist()}
        found: dict[str, Any] = dict.fromkeys(sizes, TOO_LARGE)
        for name in affordable(sizes, wanted):
            try:
                found[name] = loaded[name]
            except Exception as error:
                found[name] = unreadable(error)
        return found


def _flattened(name: str, value: Any) -> Entries:
    prefix = f"{name}." if name else ""
    if isinstance(value, Unusable):
        yield name, value
    elif isinstance(value, Variable):
        yield name, value if value.values.size else Unusable("empty")
    elif isinstance(value, dict):
        for field, column in value.items():
            yield from _flattened(f"{prefix}{field}", column)
    elif isinstance(value, np.ndarray) and not value.size:
        yield name, Unusable("empty")
    elif type(value) is not np.ndarray:
        yield name, Unusable(f"an object of class {getattr(value, 'classname', type(value).__name__)}")
    elif value.dtype.names:
        for field in value.dtype.names:
            if value[field].dtype == object:
                yield from _elements(value[field], f"{prefix}{field}", f"{name}(", f").{field}")
            else:
                yield from _flattened(f"{prefix}{field}", value[field])
    elif value.dtype == object:
        yield from _elements(value, name, f"{name}{{", "}")
    elif value.dtype.kind == "c":
        yield name, Unusable("complex")
    else:
        if value.dtype.kind in "SV":
            value = np.array(decoded(value.ravel().tolist())).reshape(value.shape)
        yield name, Variable(value.squeeze() if value.ndim > 2 else value)


def _elements(cells: Array, name: str, before: str, after: str) -> Entries:
    """A cell or struct array is one variable if it holds a step in each element. Otherwise each element is one."""
    parts = [np.asarray(part) if np.isscalar(part) else part for part in cells.ravel(order="F")]
    arrays = [part for part in parts if type(part) is np.ndarray and part.dtype.kind in "fiubUMm"]
    sizes, kinds = ({read(part) for part in arrays if part.size} for read in (np.size, lambda part: part.dtype.kind))
    alike = len(arrays) == len(parts) and len(sizes) == 1 and (len(kinds) == 1 or kinds <= set("fiub"))
    if len(parts) == 1:
        yield from _flattened(name, parts[0])
    elif alike and (size := sizes.pop()) <= len(parts) and (size == 1 or max(cells.shape) == cells.size):
        filler = np.full(size, MISSING.get(str(kinds.pop()), np.nan))
        rows = np.array([part.ravel() if part.size else filler for part in arrays])
        yield name, Variable(rows.reshape(cells.shape[::-1]).T if size == 1 else rows)
    else:
        for number, part in enumerate(parts, start=1):
            yield from _flattened(f"{before}{number}{after}", part)
