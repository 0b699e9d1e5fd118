"""The code that a config names outside this package: finding it, and telling a user's from a library's."""

import inspect
import re
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from hydra._internal.utils import _locate  # `get_object` would also log the error

from pointmass.errors import InputError
from pointmass.files.functions import load_function

FUNCTION = re.compile(r"([^:]+):([A-Za-z_]\w*)")


def allow_local_imports() -> None:
    """Lets a config name classes and functions in the current folder, as `python -m` would."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))


def is_library(module: str, file: Path) -> bool:
    """PyTorch is one wherever it lies, as when it was built from source."""
    installed = {"site-packages", "dist-packages"} & set(file.parts)
    return bool(installed) or file.is_relative_to(sysconfig.get_path("stdlib")) or module.split(".")[0] == "torch"


def source_files(values: Iterable[tuple[str, Any]], *, libraries: bool) -> Iterator[Path]:
    """Of the classes and functions among the values of a flattened config."""
    for key, value in values:
        if not isinstance(value, str) or value.startswith("pointmass."):
            continue
        if value.startswith("torch.") and not libraries:  # no need to import it to know
            continue
        named = inspect.unwrap(_named_code(key, value))
        try:
            file = Path(inspect.getfile(named))
        except TypeError:  # no code, or compiled code
            continue
        if file.is_file() and (libraries or not is_library(named.__module__, file)):
            yield file


def _named_code(key: str, value: str) -> Any:
    if key.endswith("_target_"):
        return import_target(key, value)
    try:
        return load_function(value) if FUNCTION.fullmatch(value) else None
    except InputError:
        if ".py:" in value:
            raise
        return None  # any text may have a colon; if it is meant as a function, its user will say so


def import_target(key: str, target: str) -> Any:
    try:
        return _locate(target)
    except (ImportError, ValueError) as error:
        raise InputError(f"{key}: cannot import {target}: {error.__cause__ or error}") from None


def with_absolute_files(settings: Any) -> Any:
    """Functions that are named by a file in the current folder stay within reach from any other."""
    if isinstance(settings, dict):
        return {key: with_absolute_files(value) for key, value in settings.items()}
    if isinstance(settings, str) and (named := FUNCTION.fullmatch(settings)) and named[1].endswith(".py"):
        return f"{Path(named[1]).absolute()}:{named[2]}"
    return settings


def imported_function(reference: str) -> str | None:
    """`file.py:function` for a function in a module of the user's own that they have imported already."""
    source, _, name = reference.rpartition(":")
    module = Path(source).stem if source.endswith(".py") else source
    file = getattr(sys.modules.get(module), "__file__", None)
    if not file or is_library(module, Path(file)) or module.split(".")[0] == "pointmass":
        return None
    own = getattr(getattr(sys.modules[module], name, None), "__module__", None) == module
    return f"{file if source.endswith('.py') else module}:{name}" if own else None
