"""Exceptions and warnings as a person should see them."""

import inspect
import re
import sys
import traceback
import warnings
from pathlib import Path

from pointmass._runtime.installed import NotInstalledError
from pointmass.errors import InputError


def one_line(error: BaseException) -> str:
    library = type(error).__module__.partition(".")[0]
    text = str(error)
    if library in ("hydra", "omegaconf"):
        text = re.split(r"\n\s*(?:Config search path|full_key|See https)", text)[0]
        text = re.sub(r"\n\t", " ", text).replace(
            "\nTo append to your config use", " It is not a known option; to add it, use"
        )
    elif isinstance(error, OSError) and error.filename:
        text = f"{error.filename}: {error.strerror}"
    elif not isinstance(error, InputError | NotInstalledError):
        text = f"{type(error).__name__}: {text}{_place_in_user_code(error)}"
    return " ".join(text.split())


def _place_in_user_code(error: BaseException) -> str:
    ours = (Path(__file__).parents[2], Path(sys.prefix), Path(sys.base_prefix))
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        file = Path(frame.filename)
        if file.is_file() and not any(file.is_relative_to(folder) for folder in ours):
            return f" (in {frame.name}, {file.name} line {frame.lineno})"
    return ""


def warn_user(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the user's own call, however deep in the package it arises."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("pointmass."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
