"""Versioned .npz files: plain arrays plus a JSON header, and never a pickle."""

import json
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from pointmass._runtime.compute import Array
from pointmass._storage.atomic import replacing
from pointmass.errors import InputError

# What NumPy and zipfile raise on bytes that are not a whole .npy or .npz file.
UNREADABLE = (
    ValueError,
    KeyError,
    TypeError,
    EOFError,
    OSError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
    TokenError,
)


class NewerFormatError(InputError):
    """A file was written by a later release."""


def require_version(what: str, found: object, supported: int) -> None:
    if not isinstance(found, int) or found < 1:
        raise InputError(f"{what} is damaged: it has no format version")
    if found > supported:
        raise NewerFormatError(
            f"{what} has format version {found}, newer than this release reads ({supported}); upgrade pointmass"
        )


@dataclass(frozen=True)
class ArchiveFormat:
    kind: str
    version: int

    def write(self, path: Path, header: dict[str, Any], arrays: dict[str, Array]) -> None:
        contents: dict[str, Any] = {"header": json.dumps({"kind": self.kind, **header}), **arrays}
        with replacing(path) as partial, partial.open("wb") as file:
            np.savez(file, format_version=self.version, **contents)

    def read(self, path: Path) -> tuple[dict[str, Any], dict[str, Array]]:
        what = f"the {self.kind} file {path}"
        if not path.is_file():
            raise InputError(f"{what} does not exist")
        try:
            with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                require_version(what, archive["format_version"].item(), self.version)
                arrays = {name: archive[name] for name in archive.files if name != "format_version"}
            header = dict(json.loads(str(arrays.pop("header"))))
        except InputError:
            raise
        except UNREADABLE as error:
            raise InputError(f"{what} is damaged, or is not a pointmass {self.kind} ({error})") from None
        if header.pop("kind", None) != self.kind:
            raise InputError(f"{path} is not a pointmass {self.kind}")
        return header, arrays
