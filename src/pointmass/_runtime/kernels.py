"""When a kernel is compiled: at its first call, or once interpreting it has cost a good part of what compiling would.

An interpreted kernel gives the same bits as the compiled one, so no result depends on which of them ran.
"""

import atexit
import itertools
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from types import FunctionType
from typing import Any, ClassVar

import numpy as np
from numba.core.registry import CPUDispatcher

from pointmass._runtime.compiler import Helper, Linker, helpers_of
from pointmass._runtime.interpreter import OutOfTime, interpret
from pointmass._runtime.kernel_cache import open_cache
from pointmass._runtime.warm_up import warming_up

# Compiling takes about 8 ms a line. Interpreting may take this long, which is all lost if the kernel proves hot.
SECONDS_A_LINE = 0.004
# A call on an array of more entries is not even tried, since only loops over a `range` watch the clock.
MOST_ENTRIES = 500_000


class CachedDispatcher(CPUDispatcher):
    """Numba's dispatcher, with our cache. Calls of a signature that is compiled do not pass through this class."""

    instances: ClassVar[list["CachedDispatcher"]] = []

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        self.helper = Helper(function, **options)
        linker = partial(Linker, self.helper)
        super().__init__(function, locals={}, targetoptions=self.helper.targetoptions, pipeline_class=linker)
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
            if self._seconds_left() > 0 and entries <= MOST_ENTRIES:
                return self._interpret
        return super()._compile_for_args(*arguments)

    def _seconds_left(self) -> float:
        return self._allowance - self._spent_before - self._spent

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
            # Python refuses 1 / 0 and log(0), where compiled code goes on with inf or NaN.
            with warming_up(), suppress(OutOfTime, ArithmeticError, ValueError):
                return interpret(self, arguments, self._seconds_left())
        finally:
            self._spent += time.thread_time() - start
        return super()._compile_for_args(*arguments)(*arguments)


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


def with_helpers(kernel: CPUDispatcher) -> set[CPUDispatcher]:
    """The kernel, and all that are compiled into it."""
    return {kernel}.union(*map(with_helpers, helpers_of(kernel.py_func).values()))


def _lines(function: FunctionType) -> int:
    return len({line for _, _, line in function.__code__.co_lines()})
