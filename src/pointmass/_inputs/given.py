"""Each series of a call with its own prior, dynamics and sensor; and how its errors and warnings name it."""

import re
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

from pointmass._inputs.by_step import for_series, has_values_by_step, with_values_by_key
from pointmass._inputs.panels import Arguments, for_each
from pointmass._inputs.series import Series
from pointmass._inputs.timeline import Timeline
from pointmass._runtime.failures import warn_user
from pointmass.errors import InputError

Result = TypeVar("Result")

# A message names this many series.
NAMED = 6


class Given(NamedTuple):
    """One series with its model. The `sensor` has the values by step of this series."""

    prior: Any
    timeline: Timeline
    sensor: Any
    series: Series


def key_of(series: Series) -> Hashable:
    return series.among[0] if series.among else None


@contextmanager
def naming(series: Series) -> Iterator[None]:
    """An error that arises within this names the series, if that is one of several."""
    try:
        yield
    except Exception as error:
        if series.among is None:
            raise
        raise _named(error, key_of(series)) from error.__cause__


def _named(error: Exception, key: Hashable) -> Exception:
    """Ours gets the key into its message. Any other, such as one from the user's function, gets it as a note.

    An error may pass through several `naming`, and names its series once.
    """
    name = f"in series {key!r}"
    if isinstance(error, InputError):
        message = str(error).removeprefix(f"{name}: ")
        error.args = (f"{name}: {message}",)
    elif name not in getattr(error, "__notes__", ()):
        error.add_note(name)
    return error


def listed(keys: Sequence[Hashable]) -> str:
    """Such as "series 'a', 'b' and 12 others"."""
    more = len(keys) - NAMED
    return "series " + ", ".join(map(repr, keys[:NAMED])) + f" and {more:,} other{'s' * (more > 1)}" * (more > 0)


def for_each_key(make: Callable[[int], Result], keys: Sequence[Hashable] | None, count: int) -> list[Result]:
    """`make(number)` for each series. An error names its key, and warnings of one kind become one that names theirs.

    Without `keys` there is only one series, whose errors and warnings pass as they are.
    """
    if keys is None:
        return [make(number) for number in range(count)]
    found = []
    kinds: dict[str, tuple[warnings.WarningMessage, dict[Hashable, None]]] = {}
    with warnings.catch_warnings(record=True, action="always") as caught:
        for number, key in enumerate(keys):
            try:
                found.append(make(number))
            except Exception as error:
                raise _named(error, key) from error.__cause__
            for warning in caught:
                kinds.setdefault(re.sub(r"\d+", "", str(warning.message)), (warning, {}))[1][key] = None
            caught.clear()
    for first, affected in kinds.values():
        others = f" (likewise in {listed(list(affected)[1:])})" if len(affected) > 1 else ""
        warn_user(f"in series {next(iter(affected))!r}: {first.message}{others}", first.category)
    return found


def timelines_of(dynamics: Any, keys: Sequence[Hashable] | None) -> list[Timeline]:
    """One for each series. Those with the same dynamics get the same object, which tells that they can share nodes."""
    every = [dynamics] if keys is None else for_each("dynamics", dynamics, keys)
    known = {identity: Timeline(one) for identity, one in {id(one): one for one in every}.items()}
    return [known[id(one)] for one in every]


def keys_of(amongs: Sequence[Any]) -> list[Hashable] | None:
    """From the `among` of each series; None if there is just one without a key."""
    return None if amongs[0] is None else [key for key, _ in amongs]


def checked_series(dynamics: Any, arguments: Sequence[Arguments]) -> list[Series]:
    """Each series from its arguments, checked against its dynamics."""
    keys = keys_of([one.among for one in arguments])
    timelines = timelines_of(dynamics, keys)
    return for_each_key(lambda number: Series.checked(timelines[number], *arguments[number]), keys, len(arguments))


def with_models(prior: Any, dynamics: Any, sensor: Any, series: Sequence[Series]) -> list[Given]:
    """Gives each series its part of the first three, each of which may be a dict by key."""
    keys = keys_of([one.among for one in series])
    timelines = timelines_of(dynamics, keys)
    if keys is None:
        return [Given(prior, timelines[0], for_series(sensor, series[0]), series[0])]
    priors = for_each("prior", prior, keys)
    sensors = for_each("log_likelihood", sensor, keys)
    distinct = {id(one): one for one in sensors}
    if any(map(has_values_by_step, distinct.values())):
        split = {identity: with_values_by_key(one) for identity, one in distinct.items()}
        whole = [split[id(one)] for one in sensors]
        sensors = for_each_key(lambda number: for_series(whole[number], series[number]), keys, len(keys))
    return list(map(Given, priors, timelines, sensors, series))
