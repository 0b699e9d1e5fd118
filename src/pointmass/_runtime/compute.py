"""Compiled kernels and the threads that run them."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from pointmass._runtime import kernels
from pointmass._runtime.compiler import Helper
from pointmass._runtime.tally import count_work

Array = NDArray[Any]
KernelFunction = TypeVar("KernelFunction", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")
# The rounding error of a float, and a number just above underflow that keeps a divisor from being zero.
EPSILON, TINY = sys.float_info.epsilon, 1e-300
# Starting threads takes about a tenth of the time of this many multiplications.
THREADED_WORK = 5e6
# So many multiplications, with what goes round them in our kernels, are one unit of counted work.
MULTIPLICATIONS_A_UNIT = 1000
# Just below the most that glibc will keep.
KEPT_BYTES = 30_000_000
REORDERING = frozenset({"reassoc", "contract", "nsz", "arcp"})


def _kernel(kind: Callable[..., Any], function: KernelFunction, **options: Any) -> KernelFunction:
    return function if numba.config.DISABLE_JIT else cast(KernelFunction, kind(function, **options))


def compiled(function: KernelFunction) -> KernelFunction:
    """Compile with Numba, cached on disk. The kernel releases the GIL, so plain threads run it in parallel."""
    return _kernel(kernels.CachedDispatcher, function)


def compiled_reordering(function: KernelFunction) -> KernelFunction:
    """As `compiled`, but sums may be reordered, which lets the compiler vectorise them."""
    return _kernel(kernels.CachedDispatcher, function, fastmath=set(REORDERING))


def compiled_borrowing(function: KernelFunction) -> KernelFunction:
    """As `compiled_reordering`, for a kernel that allocates nothing. It counts no references to its arrays' rows."""
    return _kernel(kernels.CachedDispatcher, function, _nrt=False, fastmath=set(REORDERING))


def compiled_late(function: KernelFunction) -> KernelFunction:
    """As `compiled`, but interpreted for as long as that is cheaper than compiling.

    Python must get the same bits from it. So its helpers are `compiled_inner_exact`, and it has no `**`, which Python
    rounds in another way than a product. A call that Python gives up is made again, so that must do no harm,
    however far the first had come.
    """
    return _kernel(kernels.LateKernel, function, fastmath=False)


def compiled_inner(function: KernelFunction, freedoms: frozenset[str] = frozenset({"contract"})) -> KernelFunction:
    """For a helper of kernels that allocates nothing. It counts no references, which would cost more than its work."""
    return _kernel(Helper, function, _nrt=False, fastmath=set(freedoms))


def compiled_inner_exact(function: KernelFunction) -> KernelFunction:
    """Rounds after each operation, as Python does."""
    return compiled_inner(function, frozenset())


def compiled_inner_reordering(function: KernelFunction) -> KernelFunction:
    return compiled_inner(function, REORDERING)


# NumPy's own reductions take Numba a second each to compile.
@compiled
def peak(values: Array) -> float:
    """The largest of non-negative values."""
    largest = 0.0
    for value in values.flat:
        largest = value if value > largest else largest
    return largest


@compiled_reordering
def total(values: Array) -> float:
    result = 0.0
    for value in values.flat:
        result += value
    return result


@cache
def keep_freed_memory() -> None:
    """Makes the C library keep tables of some megabytes for reuse, so that their pages are not fetched again each time.

    glibc does that for blocks up to the size of the largest that it has seen freed. Elsewhere this has no effect.
    """
    np.empty(KEPT_BYTES, np.uint8)


def thread_count() -> int:
    """OMP_NUM_THREADS if set (parallel launchers set it for each worker), else the usable cores."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    if limit.isdigit() and int(limit) > 0:
        return int(limit)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_blocks(function: Callable[[Array], Array], rows: Array, work: float) -> Array:
    """`function(rows)`, on threads if that pays. A row takes about `work` multiplications."""
    count_work(len(rows) * work / MULTIPLICATIONS_A_UNIT)
    if len(rows) * work < THREADED_WORK or thread_count() == 1:
        return function(rows)
    return np.concatenate(list(threaded_map(function, np.array_split(rows, min(thread_count(), len(rows))))))


def threaded_map(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int | None = None
) -> Iterator[Result]:
    """`map` on threads, in order."""
    threads = threads or thread_count()
    if threads == 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(cancel_futures=True)
