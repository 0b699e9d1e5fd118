"""The time that goes into making kernels ready, which says nothing of how fast the work itself will go."""

import gc
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import event


class _Stopwatch(event.Listener):
    """Runs while any thread compiles, loads or interprets a kernel."""

    def __init__(self) -> None:
        self._lock, self._depth, self._since, self._total = threading.RLock(), 0, 0.0, 0.0

    def on_start(self, happening: Any = None) -> None:
        with self._lock:
            if not self._depth:
                self._since = time.perf_counter()
            self._depth += 1

    def on_end(self, happening: Any = None) -> None:
        with self._lock:
            self._total, self._since = self.seconds(), time.perf_counter()
            self._depth = max(self._depth - 1, 0)

    def seconds(self) -> float:
        with self._lock:
            return self._total + (time.perf_counter() - self._since if self._depth else 0.0)


class _FirstUseNotice(event.Listener):
    """Tells a person at a terminal or a notebook why the first call is slow. Loading a kernel does not trigger it."""

    shown = False

    def on_start(self, happening: Any) -> None:
        kernel = happening.data["dispatcher"]
        if self.shown or not kernel.py_func.__module__.startswith("pointmass."):
            return
        self.shown = True
        if sys.stderr and (sys.stderr.isatty() or "ipykernel" in sys.modules):
            from tqdm import tqdm

            kept = kernel.stats.cache_path
            advice = "they are kept for next time" if kept else "set NUMBA_CACHE_DIR to a writable folder to keep them"
            # Unlike print, this moves a progress bar out of the way.
            tqdm.write(f"pointmass: compiling the kernels that this needs; {advice}", file=sys.stderr)

    def on_end(self, happening: Any) -> None:
        """Nothing to add."""


stopwatch = _Stopwatch()
notice = _FirstUseNotice()
event.register("numba:compiler_lock", stopwatch)
event.register("numba:compile", notice)


@contextmanager
def warming_up() -> Iterator[None]:
    """Counts on the `stopwatch`. The garbage collector waits, since the compiler's many small objects would have it
    search the whole heap again and again."""
    collecting = gc.isenabled()
    gc.disable()
    stopwatch.on_start()
    try:
        yield
    finally:
        stopwatch.on_end()
        if collecting:
            gc.enable()
