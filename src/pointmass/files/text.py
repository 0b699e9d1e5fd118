"""Decoding a text file as people save them."""

import codecs
import warnings
from pathlib import Path

from pointmass.errors import InputError
from pointmass.files.limits import DATA_BYTES, require_within

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook or zip archive",
    b"\xd0\xcf\x11\xe0": "an old Excel workbook",
    b"\x1f\x8b": "compressed",
}


def read_text(path: Path, encoding: str | None = None, limit: int = DATA_BYTES) -> str:
    """Line ends become \\n. A legacy code page cannot be detected, so assuming one comes with a warning."""
    require_within(path, path.stat().st_size, limit)
    with path.open("rb") as file:  # a pipe does not tell its size
        data = file.read(limit + 1)
    require_within(path, len(data), limit)
    for signature, kind in OTHER_FORMATS.items():
        if data.startswith(signature):
            raise InputError(f"{path} is {kind}, not text; save it as CSV or .xlsx")
    chosen = encoding or _marked_encoding(data)
    try:
        text = data.decode(chosen or "utf-8")
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}; try utf-8, cp1250 or cp1252") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if chosen:
            raise InputError(
                f"{path}, line {line}: not valid {chosen}; the file is damaged or has another encoding"
            ) from None
        warnings.warn(
            f"{path}, line {line}, is not UTF-8; read as Windows-1252 (--encoding names another)",
            stacklevel=2,
        )
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    return text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in MARKS:
        if data.startswith(mark):
            return encoding
    start = data[:1000]
    if start.count(0) > len(start) / 4:  # UTF-16 without a mark: every other byte of plain text is zero
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return None
