"""Numba's cache on disk, keyed on all of the package's source, and never a reason to fail."""

import hashlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache


@cache
def source_hash() -> str:
    hasher = hashlib.sha256()
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        hasher.update(file.read_bytes())
    return hasher.hexdigest()[:16]


class _SourceKeyed(FunctionCache):
    """Numba's own key is the kernel's file alone, and misses a change in what the kernel calls."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = source_hash()

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # what an older release left may not even unpickle
            return super().load_overload(signature, context)
        with suppress(OSError):
            self.flush()
        return None

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, data)


def cached(kernel: Any) -> Any:
    with suppress(RuntimeError, AttributeError):  # no folder is writable, or Numba is switched off
        kernel._cache = _SourceKeyed(kernel.py_func)
    return kernel
