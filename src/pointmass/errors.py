"""The errors and warnings that this package raises on purpose."""

import difflib
import math
import numbers
from collections.abc import Iterable


class InputError(ValueError):
    """An argument, option or file cannot be used. The message names the cause and the mend.

    Examples
    --------
    >>> Grid(0, 1, 1)
    Traceback (most recent call last):
    pointmass.errors.InputError: shape must be whole numbers of at least 2 nodes an axis, not 1
    """


class ImpossibleMeasurementError(InputError):
    """A measurement has zero likelihood wherever the state can be.

    Examples
    --------
    >>> update(Density.gaussian(0, 1), lambda z, x, k: np.full(len(x), -np.inf), 3)
    Traceback (most recent call last):
    pointmass.errors.ImpossibleMeasurementError: the measurement at step 0, 3.0, is impossible ...
    """


class GridWarning(UserWarning):
    """The tolerance was not met. The message names the steps, the estimated error and a remedy.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=GridWarning):
    ...     forecast(Density.gaussian(0, 1), Dynamics(1, 9), 1, grid=Grid(-5, 5, 50))
    Traceback (most recent call last):
    pointmass.errors.GridWarning: the tolerance of 0.001 sd was not met at step 1: ...
    """


class FitWarning(UserWarning):
    """A fit did not converge, ended on a bound, or has a parameter that the data does not determine.

    Examples
    --------
    >>> import warnings
    >>> def build(unused):
    ...     return System(Density.gaussian(0, 1), Dynamics(1, 1), Measurement(1, 1))
    >>> with warnings.catch_warnings(action="error", category=FitWarning):
    ...     fit(build, [0.3, 0.5], start={"unused": 1})
    Traceback (most recent call last):
    pointmass.errors.FitWarning: The data does not determine unused...
    """


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one as a hint."""
    choices = sorted(known)
    nearest = difflib.get_close_matches(str(name), choices, n=1)
    hint = f"; did you mean {nearest[0]!r}?" if nearest else ""
    listing = f" (choose from {', '.join(choices)})" if 0 < len(choices) <= 20 else ""
    return InputError(f"unknown {kind} {name!r}{hint}{listing}")


def require_integer(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")


def require_number(name: str, value: object, *, above: float = -math.inf, below: float = math.inf) -> None:
    if isinstance(value, numbers.Real) and above < float(value) < below:
        return
    limits = [f"{word} {end:g}" for word, end in (("above", above), ("below", below)) if math.isfinite(end)]
    raise InputError(f"{name} must be a finite number {' and '.join(limits)}".rstrip() + f", not {value!r}")
