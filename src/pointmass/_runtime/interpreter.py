"""Running a kernel as the Python function that it is, for no longer than a given time."""

import itertools
import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from types import FunctionType
from typing import Any

import numpy as np
from numba.core.registry import CPUDispatcher

from pointmass._runtime.compiler import helpers_of

# A loop looks at the clock first after so many turns, which makes the look a small part of its time.
FIRST_TURNS = 32


class OutOfTime(Exception):
    """The call would not have ended in the time that it was given."""


class _Deadline(threading.local):
    at = math.inf


_deadline = _Deadline()


def interpret(kernel: CPUDispatcher, arguments: tuple[Any, ...], seconds: float) -> Any:
    """Raises `OutOfTime` as soon as the pace of a loop shows that these `seconds` will not do."""
    _deadline.at = time.thread_time() + seconds
    try:
        with np.errstate(all="ignore"):
            return as_python(kernel)(*arguments)
    finally:
        _deadline.at = math.inf


@cache
def as_python(kernel: CPUDispatcher) -> Callable[..., Any]:
    """The kernel's function, calling its helpers' functions."""
    function = kernel.py_func
    helpers = {name: as_python(helper) for name, helper in helpers_of(function).items()}
    names = function.__globals__ | helpers | {"range": _timed_range}
    return FunctionType(function.__code__, names, argdefs=function.__defaults__)


def _timed_range(*limits: int) -> Iterable[int]:
    turns = range(*limits)
    return turns if len(turns) <= FIRST_TURNS else _TimedTurns(turns)


class _TimedTurns:
    """Like a range, it can be gone through many times."""

    def __init__(self, turns: range) -> None:
        self._turns = turns

    def __iter__(self) -> Iterator[int]:
        return itertools.chain.from_iterable(_timed_parts(self._turns))


def _timed_parts(turns: range) -> Iterator[range]:
    """Each part is as long as all before it."""
    start = time.thread_time()
    done = FIRST_TURNS
    yield turns[:done]
    while done < len(turns):
        if start + (time.thread_time() - start) * len(turns) / done > _deadline.at:
            raise OutOfTime
        yield turns[done : 2 * done]
        done *= 2
