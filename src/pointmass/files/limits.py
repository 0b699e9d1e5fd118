"""How large a user's file may be. Beyond these, reading would take minutes or all of the memory."""

import zipfile
from pathlib import Path

from pointmass.errors import InputError

DATA_BYTES, SYSTEM_BYTES = 250_000_000, 1_000_000
# Of a system file: levels of nesting, and values once its aliases are written out.
NESTING, VALUES = 20, 100_000


def require_within(path: Path, size: float, limit: int = DATA_BYTES) -> None:
    if size > limit:
        raise InputError(f"{path} holds more than {limit // 10**6} MB, which is the limit; save only what is needed")


def require_small(path: Path) -> None:
    """An archive counts as what it unpacks to."""
    require_within(path, path.stat().st_size)
    if path.suffix.lower() != ".npy" and zipfile.is_zipfile(path):
        try:
            with zipfile.ZipFile(path) as archive:
                require_within(path, sum(member.file_size for member in archive.infolist()))
        except zipfile.BadZipFile as error:
            raise InputError(f"{path} cannot be read: {error}") from None
