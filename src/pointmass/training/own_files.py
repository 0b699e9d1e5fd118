"""The user's own files that a config depends on: the code that it names, and all of their modules that this imports."""

import ast
import hashlib
import importlib.util
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any

from pointmass.errors import InputError
from pointmass.training.own_code import FUNCTION, import_target, is_library

# The package has a hash of its own.
NOT_THE_USERS = ("pointmass", "torch", "lightning")
IMPORTING_FUNCTIONS = ("import_module", "__import__")


def texts(content: Any, key: Any = None) -> Iterator[tuple[Any, str]]:
    """Each text in nested dicts and lists, with the key that it stands under."""
    if isinstance(content, str):
        yield key, content
    elif isinstance(content, Mapping | list):
        for inner, value in content.items() if isinstance(content, Mapping) else enumerate(content):
            yield from texts(value, inner)


def own_files(settings: Any, folder: Path = Path()) -> set[Path]:
    """Imports are read from the source, so those within a function count too. Files are named from `folder`."""
    waiting = [found for key, text in texts(settings) for found in _named(key, text, folder)]
    files = set[Path]()
    while waiting:
        file, package = waiting.pop()
        if file not in files:
            files.add(file)
            waiting += [found for name in _imports(file, package) for found in _modules(name, file.parent)]
    return files


def file_hashes(files: Iterable[Path]) -> dict[str, str]:
    """By the path from the working folder."""
    return {os.path.relpath(file): hashlib.sha256(file.read_bytes()).hexdigest() for file in sorted(files)}


def newer_than(names: Iterable[str], moment: float) -> list[str]:
    """For work of earlier releases, which recorded no hashes."""
    return [name for name in names if Path(name).stat().st_mtime > moment]


def _named(key: Any, text: str, folder: Path) -> list[tuple[Path, str]]:
    """Each file with the package that its relative imports start from."""
    if str(key).endswith("_target_") or (key == "path" and all(map(str.isidentifier, text.split(".")))):
        found = list(_modules(text, folder))
        if found and key != "path":
            with suppress(InputError):  # the job will say what is wrong with it
                import_target(key, text)  # it may extend sys.path to reach its other modules
        return found
    if not (function := FUNCTION.fullmatch(text)):
        return []
    source = function[1]
    file = folder / (source if source.endswith(".py") else f"{source}.py")
    return [(file.resolve(), "")] if os.path.isfile(file) else list(_modules(source, folder))  # noqa: PTH113


def _modules(name: str, beside: Path) -> Iterator[tuple[Path, str]]:
    """The user's files that importing a dotted name runs. The name may go on to a class within the last."""
    first, *others = name.split(".")
    if first in NOT_THE_USERS or not first.isidentifier():
        return
    spec = _top_level(first, beside)
    package = first
    while spec:
        places = list(spec.submodule_search_locations or [])
        if spec.has_location and spec.origin:
            file = Path(spec.origin).resolve()
            if is_library(first, file) or not file.is_file():
                return
            yield file, package if places else package.rpartition(".")[0]
        if not (others and places):
            return
        package += f".{others[0]}"
        spec = PathFinder.find_spec(others.pop(0), places)


def _top_level(name: str, beside: Path) -> ModuleSpec | None:
    try:
        return importlib.util.find_spec(name) or PathFinder.find_spec(name, [str(beside)])
    except ValueError:  # a module that was made in memory
        return None


def _imports(file: Path, package: str) -> Iterator[str]:
    try:
        tree = ast.parse(file.read_bytes())
    except (SyntaxError, ValueError):  # a compiled module, or one whose import will fail
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = package.rsplit(".", node.level - 1)[0] if node.level else ""
            yield from (".".join(filter(None, (start, node.module, alias.name))) for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(IMPORTING_FUNCTIONS):
            names = [str(first.value) for first in node.args[:1] if isinstance(first, ast.Constant)]
            yield from (package + name if name.startswith(".") else name for name in names)
