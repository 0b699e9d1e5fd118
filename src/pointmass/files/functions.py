"""Finding a user's Python function from its name in a config."""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from pointmass.errors import InputError, unknown_name


def load_function(reference: str, folder: Path = Path()) -> Callable[..., Any]:
    """`module:function` or `file.py:function`; files and modules are looked for in `folder` first."""
    source, _, name = str(reference).rpartition(":")
    if not source or not name.isidentifier():
        raise InputError(f"{reference!r} does not name a function: write file.py:function or module:function")
    file = folder / (source if source.endswith(".py") else f"{source}.py")
    try:
        if source.endswith(".py") or file.is_file():
            module = _run_file(file.resolve(), file.stat().st_mtime_ns)
        else:
            module = importlib.import_module(source)
    except Exception as error:
        raise InputError(f"cannot load {source} for {reference!r}: {type(error).__name__}: {error}") from error
    functions = [key for key, value in vars(module).items() if callable(value) and not key.startswith("_")]
    if not callable(getattr(module, name, None)):
        raise unknown_name(f"function in {source}:", name, functions)
    return getattr(module, name)


@cache
def _run_file(file: Path, modified: int) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"pointmass_user_{file.stem}", file)
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    if str(file.parent) not in sys.path:
        sys.path.append(str(file.parent))  # so that it can import its neighbours
    spec.loader.exec_module(module)
    return module
