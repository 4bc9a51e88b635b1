"""The one place where a file that a user saved becomes text."""

import codecs
from pathlib import Path

from labcal.core.errors import InputError

__all__ = ["ZIP_MARK", "decode", "read_bytes", "read_text"]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
ZIP_MARK = b"PK\x03\x04"
_NOT_TEXT = (ZIP_MARK, b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF")


def read_bytes(path: Path, *, limit_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            too_large = path.stat().st_size > limit_bytes
            data = b"" if too_large else file.read(limit_bytes + 1)
    except OSError as error:
        reason = "it is a folder" if path.is_dir() else error.strerror
        raise InputError(f"cannot read {path}: {reason}. Check the path.") from None
    except ValueError:
        raise InputError(f"cannot read {str(path)!r}: no file can have that name. Check the path.") from None
    if too_large or len(data) > limit_bytes:
        raise InputError(f"{path} is larger than the limit of {limit_bytes / 2**20:g} MiB. Check the path.")
    return data


def read_text(path: Path, *, limit_bytes: int, legacy: bool = False) -> str:
    return decode(read_bytes(path, limit_bytes=limit_bytes), path, legacy=legacy)


def decode(data: bytes, path: Path, *, legacy: bool = False) -> str:
    """Decode UTF-8, -16 or -32, with or without a byte-order mark; every line ends in LF.

    A legacy code page cannot be told from the bytes. With `legacy`, bytes that are not UTF-8 become
    U+FFFD, for callers to whom they matter only outside titles and comments; otherwise they are an error.
    """
    if data.startswith(_NOT_TEXT):
        raise InputError(f"{path} is a workbook or an archive, not text. Save it as plain text (CSV, TOML).")
    encoding = _encoding(data)
    try:
        text = data.decode(encoding, "replace" if legacy and encoding == "utf-8" else "strict")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not valid {encoding.upper()}. Save it as UTF-8.") from None
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError(f"{path} is not a text file. Check the path, or save it as UTF-8 text.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:2000]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[0::2], "utf-16-be")):
        if zeros.count(0) > len(head) / 4:
            return encoding
    return "utf-8"
