"""The one door through which users' arrays come in."""

from typing import Any

import numpy as np

from pointmass._runtime.compute import Array
from pointmass.errors import InputError


def as_floats(name: str, value: Any) -> Array:
    """A float copy of a user's argument."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        return np.array(value, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a real number or a regular array of them ({error})") from None


def read_only(array: Array) -> Array:
    array.setflags(write=False)
    return array


def as_covariance(name: str, value: object, ndim: int | None = None) -> Array:
    """A (d, d) covariance from a variance, one variance an axis, or a matrix."""
    given = as_floats(name, value)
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
    if not np.allclose(correlation, correlation.T, atol=1e-8) or np.linalg.eigvalsh(correlation)[0] < -1e-8:
        raise InputError(f"{name} must be a symmetric, positive semi-definite covariance matrix")
    return (cov + cov.T) / 2


def as_correlation(cov: Array) -> Array:
    sd = np.sqrt(np.diag(cov))
    sd = np.where(sd > 0, sd, 1.0)
    return cov / np.outer(sd, sd)
