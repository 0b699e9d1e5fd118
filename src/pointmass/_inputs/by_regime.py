"""A prior or a likelihood may be one for all regimes, or a list with one for each."""

from collections.abc import Callable
from functools import wraps
from typing import Any

from pointmass.errors import InputError
from pointmass.regimes import Regimes


def is_listed(given: Any) -> bool:
    """Whether `given` is a plain list or tuple, which stands for one entry a regime."""
    return type(given) in (list, tuple)


def each_of(given: Any) -> list[Any]:
    """The entries of `given` if it is listed, and else a list of it alone."""
    return list(given) if is_listed(given) else [given]


def by_regime(name: str, given: Any, regimes: Regimes) -> list[Any]:
    """A list with an entry for each regime, from one for all or a list. `name` is the argument's, for the error."""
    if not is_listed(given):
        return [given] * len(regimes.names)
    if len(given) != len(regimes.names):
        raise InputError(
            f"{name} is a list of {len(given)}, but there are {len(regimes.names)} regimes; "
            "give one for each, or one for all"
        )
    return list(given)


def for_each_regime(function: Callable[..., Any]) -> Callable[..., Any]:
    """Lets a function of one sensor take a list of them too."""

    @wraps(function)
    def mapped(sensor: Any, *arguments: Any) -> Any:
        return [function(entry, *arguments) for entry in sensor] if is_listed(sensor) else function(sensor, *arguments)

    return mapped
