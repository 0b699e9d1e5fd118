"""Plots and tables, which are never worth the work that they show."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from pointmass._runtime.failures import one_line


@contextmanager
def optional(what: str) -> Iterator[None]:
    """An error in the block becomes a warning."""
    try:
        yield
    except Exception as error:
        print(f"pointmass: warning: {what} could not be made: {one_line(error)}", file=sys.stderr)
