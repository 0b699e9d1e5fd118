"""Generated data under data/, made once however many jobs ask for it."""

import hashlib
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from filelock import FileLock

from pointmass._runtime.compute import Array
from pointmass._storage.archive import ArchiveFormat, NewerFormatError
from pointmass._storage.atomic import remove_partials
from pointmass.errors import InputError
from pointmass.training.configs import digest

DATA_FORMAT = ArchiveFormat("data set", version=1)
# Raise this when the same settings start to give other numbers, so that older files are not mistaken for new.
GENERATOR_VERSION = 1

Arrays = dict[str, Array]


def data_hash(arrays: Arrays) -> str:
    hasher = hashlib.sha256()
    for name in sorted(arrays):
        hasher.update(arrays[name].data)
    return hasher.hexdigest()[:16]


def cached(folder: Path, settings: Mapping[str, Any], make: Callable[[], Arrays]) -> tuple[Arrays, str]:
    """The arrays that `settings` determine, and their hash. A damaged file is made again."""
    path = folder / f"{digest({**settings, 'generator': GENERATOR_VERSION})}.npz"
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_suffix(".lock")):
        if path.exists():
            try:
                header, arrays = DATA_FORMAT.read(path)
                return arrays, header["hash"]
            except NewerFormatError:
                raise
            except InputError as error:
                print(f"{error}; generating it again", file=sys.stderr)
        remove_partials(path)
        arrays = make()
        header = {"settings": settings, "hash": data_hash(arrays)}
        DATA_FORMAT.write(path, header, arrays)
        return arrays, header["hash"]
