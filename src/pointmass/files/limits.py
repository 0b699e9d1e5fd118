"""How large a user's file may be. Beyond these, reading would take minutes or all of the memory."""

import re
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from pointmass.errors import InputError
from pointmass.files.columns import folded

DATA_BYTES, SYSTEM_BYTES = 250_000_000, 1_000_000
# Of a system file: levels of nesting, and values once its aliases are written out.
NESTING, VALUES = 20, 100_000


@dataclass(frozen=True)
class Unusable:
    """Stands for a variable that is left out. It is an error only to ask for it."""

    reason: str


TOO_LARGE = Unusable(f"beyond the limit of {DATA_BYTES // 10**6} MB")


def unreadable(error: Exception | str) -> Unusable:
    if "pickle" in str(error):
        return Unusable("pickled objects, which are never loaded")
    return Unusable(f"something that cannot be read: {' '.join(str(error).split())[:80]}")


def outermost(name: str) -> str:
    """The variable that holds `runs{2}` or `measured.z`."""
    return re.split(r"[.{(]", name)[0]


def affordable(sizes: Mapping[str, float], wanted: Sequence[str]) -> list[str]:
    """The variables that fit the limit together: the wanted ones, and then the smallest."""
    asked = {folded(part) for name in wanted for part in (name, outermost(name))}
    chosen, left = [], float(DATA_BYTES)
    for name in sorted(sizes, key=lambda name: (folded(name) not in asked, sizes[name])):
        if sizes[name] <= left:
            chosen.append(name)
            left -= sizes[name]
    return chosen


def require_within(path: Path, size: float, limit: int = DATA_BYTES) -> None:
    if size > limit:
        raise InputError(f"{path} holds more than {limit // 10**6} MB, which is the limit; save only what is needed")


def require_small(path: Path) -> None:
    """An archive counts as what it unpacks to."""
    require_within(path, path.stat().st_size)
    if zipfile.is_zipfile(path):
        try:
            with zipfile.ZipFile(path) as archive:
                require_within(path, sum(member.file_size for member in archive.infolist()))
        except zipfile.BadZipFile as error:
            raise InputError(f"{path} cannot be read: {error}") from None
