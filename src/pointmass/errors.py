"""The errors and warnings that this package raises on purpose."""

import difflib
import math
import numbers
from collections.abc import Iterable


class InputError(ValueError):
    """An argument, option or file cannot be used. The message names the cause and the mend."""


class ImpossibleMeasurementError(InputError):
    """A measurement has zero likelihood wherever the state can be."""


class GridWarning(UserWarning):
    """A grid is too coarse for its density, or mass fell off it."""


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
