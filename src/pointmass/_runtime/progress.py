"""Progress on standard error: a bar on a terminal, and a line now and then in a log or a parallel worker."""

import multiprocessing
import sys
import time
from typing import Any


class _Lines:
    def write(self, text: str) -> None:
        if text.strip():
            print(text.strip(), file=sys.stderr, flush=True)

    def flush(self) -> None:
        """Every line is flushed as it is written."""


def progress(description: str, total: int | None, unit: str, *, initial: int = 0, show: bool = True) -> Any:
    """A tqdm counter that stays silent for work shorter than a second. Its clock stands while kernels are compiled."""
    from tqdm import tqdm

    from pointmass._runtime.warm_up import stopwatch

    options: dict[str, Any] = {"leave": False, "dynamic_ncols": True}
    if not sys.stderr.isatty() or multiprocessing.parent_process():
        layout = "{desc}: {percentage:.0f}% [{elapsed}<{remaining}{postfix}]"
        layout = layout if total else "{desc}: {n} {unit}s [{elapsed}{postfix}]"
        options = {"file": _Lines(), "mininterval": 10, "maxinterval": 60, "bar_format": layout}
    bar: Any = tqdm(desc=description, total=total, unit=unit, initial=initial, delay=1, disable=not show, **options)
    before = stopwatch.seconds()
    bar._time = lambda: time.time() - (stopwatch.seconds() - before)
    return bar
