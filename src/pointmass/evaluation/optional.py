"""What a job goes on after: a warning, or the failure of a plot or table."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from pointmass._runtime.failures import one_line


def warn(message: str) -> None:
    """Printed, so that it looks the same from a worker, and no filter of Python's warnings hides it."""
    print(f"pointmass: warning: {message}", file=sys.stderr, flush=True)


@contextmanager
def optional(what: str) -> Iterator[None]:
    """An error in the block becomes a warning."""
    try:
        yield
    except Exception as error:
        warn(f"{what} could not be made: {one_line(error)}")
