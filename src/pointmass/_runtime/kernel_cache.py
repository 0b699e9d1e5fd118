"""Numba's cache on disk, keyed on all that is compiled into a kernel, and never a reason to fail."""

import hashlib
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from types import CodeType
from typing import Any

import numpy as np
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.registry import CPUDispatcher

# Raise this when a change to our part of the compiler must reach kernels that users have already compiled.
COMPILER_VERSION = 1


def _with_inner(code: CodeType) -> Iterator[CodeType]:
    """Some code, and that of its comprehensions and inner functions."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_inner(constant)


def _compiled_in(kernel: CPUDispatcher) -> Iterator[bytes]:
    """All that decides a kernel's machine code: its options, its bytecode, the constants it reads, and its helpers."""
    function = kernel.py_func
    for option, setting in sorted(kernel.targetoptions.items()):
        yield f"{option}={sorted(setting) if isinstance(setting, set) else setting}".encode()
    yield repr(function.__defaults__).encode()
    for code in _with_inner(function.__code__):
        yield code.co_code
        constants = [value for value in code.co_consts if not isinstance(value, CodeType)]
        yield repr([code.co_names, *(None if value is function.__doc__ else value for value in constants)]).encode()
        for name in code.co_names:
            value = function.__globals__.get(name)
            if isinstance(value, CPUDispatcher) and value is not kernel:
                yield from _compiled_in(value)
            elif isinstance(value, np.ndarray):
                yield repr(value.tolist()).encode()
            elif isinstance(value, int | float | tuple | np.generic):
                yield repr(value).encode()


class _FilesByName(CompileResultCacheImpl):
    def get_filename_base(self, name: str, abi_flags: str) -> str:
        """Numba's has the kernel's line in it, so an edit anywhere above a kernel would compile it again."""
        return f"{name}.{sys.implementation.cache_tag}{abi_flags}"


class _SourceKeyed(FunctionCache):
    """Numba's own key is the kernel's file alone, and misses a change in what the kernel calls."""

    _impl_class = _FilesByName

    def __init__(self, kernel: CPUDispatcher) -> None:
        super().__init__(kernel.py_func)
        self._kernel = kernel

    @cached_property
    def stamp(self) -> str:
        """The key. It is found at the first use, since a kernel's helpers may be defined after it."""
        digest = hashlib.sha256(b"\0".join(_compiled_in(self._kernel))).hexdigest()
        return f"{COMPILER_VERSION}-{digest[:16]}"

    @property
    def _cache_file(self) -> Any:
        self._index._source_stamp = self.stamp
        return self._index

    @_cache_file.setter
    def _cache_file(self, index: Any) -> None:
        self._index = index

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
            return float(seconds) if stamp == self.stamp else 0.0
        return 0.0

    def add_seconds_interpreted(self, seconds: float) -> None:
        text = f"{self.stamp} {self.seconds_interpreted() + seconds}"
        with suppress(OSError), self._cache_file._open_for_write(str(self._tally())) as file:
            file.write(text.encode())

    def _tally(self) -> Path:
        return Path(self._cache_file._index_path).with_suffix(".seconds")


def open_cache(kernel: CPUDispatcher) -> _SourceKeyed | None:
    """None if no folder is writable."""
    with suppress(RuntimeError):
        return _SourceKeyed(kernel)
    return None
