"""The one door through which users' arrays come in."""

import math
import numbers
from typing import Any

import numpy as np

from pointmass._runtime.compute import Array
from pointmass.errors import InputError


def as_floats(name: str, value: Any) -> Array:
    """A float copy of a user's argument. Whatever is masked or marked as missing becomes NaN."""
    try:
        plain = value if type(value) is np.ndarray and value.dtype.kind in "fiub" else _unmasked(value)
        return np.array(plain, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        if fault := first_non_number(value):
            raise InputError(f"{name} must be numbers, but {fault}") from None
        raise InputError(f"{name} must be a real number or a regular array of them ({error})") from None


def first_non_number(table: Any) -> str | None:
    """Words for the first cell of a pandas Series or DataFrame that is no number, with its column and its row."""
    if not hasattr(table, "iloc"):
        return None
    for title, column in table.items() if table.ndim == 2 else [(table.name, table)]:
        for row, cell in column.items() if column.dtype.kind not in "fiub" else ():
            try:
                np.array(_unmasked(cell), dtype=float)
            except (TypeError, ValueError):
                if table.ndim == 1 and not isinstance(title, str):  # it may be a row of a table
                    return f"the entry {row!r} is {cell!r}"
                return f"the column {title!r} holds {cell!r} in the row {row}"
    return None


def _unmasked(value: Any) -> Any:
    if isinstance(value, float | int):
        return value
    if value is None or value is np.ma.masked or type(value).__name__ == "NAType":
        return np.nan
    if isinstance(value, list | tuple):
        return [_unmasked(entry) for entry in value]
    array = np.asanyarray(value)
    if array.dtype.kind in "cmM":
        raise TypeError("it is complex" if array.dtype.kind == "c" else "it holds dates or durations")
    if isinstance(array, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(array), np.nan, _unmasked(array.filled(0)))
    return _unmasked(array.tolist()) if array.dtype.kind == "O" and array.ndim else array


def as_inputs(inputs: Any) -> Any:
    """Something to index by step. Whatever hides a missing entry still does, for `as_input` to find."""
    return (
        np.asanyarray(inputs.astype(object) if _nullable(inputs) else inputs)
        if hasattr(inputs, "__array__")
        else inputs
    )


def as_input(u: Any) -> Any:
    """One step's input as f gets it. NaN that the user wrote is f's own business, but a hidden value is refused."""
    u = as_inputs(u)[()] if hasattr(u, "__array__") else u
    objects = isinstance(u, np.ndarray) and u.dtype == object
    entries = u.ravel() if objects else u if isinstance(u, list | tuple) else [u]
    if any(np.ma.is_masked(entry) or type(entry).__name__ == "NAType" for entry in entries):
        raise InputError("the input is masked as missing, and inputs must be known")
    if objects and all(isinstance(entry, numbers.Real) for entry in entries):
        return u.astype(float)
    return u.data if isinstance(u, np.ma.MaskedArray) else u


def _nullable(value: Any) -> bool:
    kinds: Any = getattr(value, "dtypes", None)
    return any(hasattr(kind, "na_value") for kind in (kinds if hasattr(kinds, "__iter__") else [kinds]))


def read_only(array: Array) -> Array:
    array.setflags(write=False)
    return array


def as_covariance(name: str, value: object, ndim: int | None = None) -> Array:
    """A (d, d) covariance from a variance, one variance an axis, or a matrix."""
    given = as_floats(name, value)
    # A fit builds its model anew for each trial, and sound variances need none of the checks below.
    listed = given.ndim == 1 and given.size == (ndim or given.size)
    if (listed or not given.ndim) and given.size and all(0 <= own < math.inf for own in given.ravel().tolist()):
        return np.eye(ndim or given.size) * given
    if not np.isfinite(given).all() or given.ndim > 2 or given.size == 0:
        raise InputError(f"{name} must be a finite variance or covariance matrix, not {value!r}")
    if given.ndim == 0:
        given = np.full(ndim or 1, given)
    cov = np.diag(given) if given.ndim == 1 else given
    size = ndim or len(cov)
    if cov.shape != (size, size):
        raise InputError(f"{name} has shape {given.shape}, but a {size}-D state needs ({size}, {size})")
    if np.diag(cov).min() < 0:
        raise InputError(f"{name} must not have a negative variance, but has {np.diag(cov).min():g}")
    correlation = as_correlation(cov)
    lopsided = np.abs(correlation - correlation.T) > 1e-8 + 1e-5 * np.abs(correlation)
    if lopsided.any() or np.linalg.eigvalsh(correlation)[0] < -1e-8:
        raise InputError(f"{name} must be a symmetric, positive semi-definite covariance matrix")
    return (cov + cov.T) / 2


def as_correlation(cov: Array) -> Array:
    sd = np.sqrt(np.diag(cov))
    sd = np.where(sd > 0, sd, 1.0)
    return cov / np.outer(sd, sd)
