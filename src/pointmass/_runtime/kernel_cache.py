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

    def holds_code(self) -> bool:
        with suppress(Exception):
            return bool(self._cache_file._load_index())
        return False

    def seconds_interpreted(self) -> float:
        """By earlier processes, in place of compiling."""
        with suppress(OSError, ValueError):
            stamp, seconds = self._tally().read_text().split()
            return float(seconds) if stamp == source_hash() else 0.0
        return 0.0

    def add_seconds_interpreted(self, seconds: float) -> None:
        text = f"{source_hash()} {self.seconds_interpreted() + seconds}"
        with suppress(OSError), self._cache_file._open_for_write(str(self._tally())) as file:
            file.write(text.encode())

    def _tally(self) -> Path:
        return Path(self._cache_file._index_path).with_suffix(".seconds")


def open_cache(function: Any) -> _SourceKeyed | None:
    """None if no folder is writable."""
    with suppress(RuntimeError):
        return _SourceKeyed(function)
    return None
