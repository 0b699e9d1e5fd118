"""When a kernel is compiled: at its first call, or once interpreting it has cost a good part of what compiling would.

An interpreted kernel gives the same bits as the compiled one, so no result depends on which of them ran.
"""

import atexit
import itertools
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property
from types import FunctionType
from typing import Any, ClassVar

import numpy as np
from numba.core.registry import CPUDispatcher

from pointmass._runtime.kernel_cache import open_cache
from pointmass._runtime.warm_up import warming_up

# Compiling takes about 25 ms a line. Interpreting may take this long, which is all lost if the kernel proves hot.
SECONDS_A_LINE = 0.008
# A call on an array of this many entries takes the interpreter about that long, whatever the kernel.
MOST_ENTRIES = 50_000


class CachedDispatcher(CPUDispatcher):
    """Numba's dispatcher, with our cache. Calls of a signature that is compiled do not pass through this class."""

    instances: ClassVar[list["CachedDispatcher"]] = []

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        usual = {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
        super().__init__(function, locals={}, targetoptions=usual | options)
        self.disk = open_cache(self)
        if self.disk:
            self._cache = self.disk
        self.instances.append(self)

    def _compile_for_args(self, *arguments: Any) -> Any:
        with warming_up():
            return super()._compile_for_args(*arguments)

    def __reduce__(self) -> str:
        """Pickled by name, as a function is."""
        return str(self.py_func.__qualname__)


class LateKernel(CachedDispatcher):
    """Is interpreted until its allowance of time is spent, in this process and earlier ones together."""

    interpreting = True
    _spent = 0.0

    def _compile_for_args(self, *arguments: Any) -> Any:
        if self.interpreting and not self.overloads:
            entries = max((argument.size for argument in arguments if isinstance(argument, np.ndarray)), default=0)
            if (self._spent_before + self._spent) / self._allowance + entries / MOST_ENTRIES < 1:
                return self._interpret
        return super()._compile_for_args(*arguments)

    @cached_property
    def _allowance(self) -> float:
        return SECONDS_A_LINE * sum(_lines(part.py_func) for part in with_helpers(self))

    @cached_property
    def _spent_before(self) -> float:
        """Infinite if the kernel is there to be loaded."""
        if (disk := self.disk) is None:
            return 0.0
        if disk.holds_code():
            return math.inf
        atexit.register(lambda: disk.add_seconds_interpreted(self._spent))
        return disk.seconds_interpreted()

    def _interpret(self, *arguments: Any) -> Any:
        start = time.thread_time()
        try:
            with warming_up(), np.errstate(all="ignore"):
                return as_python(self)(*arguments)
        except (ArithmeticError, ValueError):  # as from 1 / 0 or log(0), where compiled code goes on with inf or NaN
            return super()._compile_for_args(*arguments)(*arguments)
        finally:
            self._spent += time.thread_time() - start


_runs = itertools.count()


def begin_run() -> None:
    """Only a process's first run is interpreted. One that makes a second is likely to make many, so it compiles all
    that it needs there and then, and has its full speed from the third."""
    if next(_runs):
        LateKernel.interpreting = False


@contextmanager
def compiling_at_once() -> Iterator[None]:
    """No kernel is interpreted within this."""
    before, LateKernel.interpreting = LateKernel.interpreting, False
    try:
        yield
    finally:
        LateKernel.interpreting = before


def _helpers(kernel: CPUDispatcher) -> dict[str, CPUDispatcher]:
    names, known = kernel.py_func.__code__.co_names, kernel.py_func.__globals__
    return {name: known[name] for name in names if isinstance(known.get(name), CPUDispatcher)}


def with_helpers(kernel: CPUDispatcher) -> set[CPUDispatcher]:
    """The kernel, and all that are compiled into it."""
    return {kernel}.union(*map(with_helpers, _helpers(kernel).values()))


@cache
def as_python(kernel: CPUDispatcher) -> Callable[..., Any]:
    """The kernel's function, calling its helpers' functions."""
    function, helpers = kernel.py_func, {name: as_python(helper) for name, helper in _helpers(kernel).items()}
    return FunctionType(function.__code__, function.__globals__ | helpers, argdefs=function.__defaults__)


def _lines(function: FunctionType) -> int:
    return len({line for _, _, line in function.__code__.co_lines()})
