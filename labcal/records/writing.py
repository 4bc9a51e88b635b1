"""Writing files so that a crash or a full disk never leaves half of one."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from labcal.core.errors import BenchError, InputError
from labcal.files.nesting import require_shallow, too_deep
from labcal.files.text import read_text

__all__ = ["make_folder", "read_json", "to_json", "write_atomically", "write_json", "write_new", "write_page"]


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot create {path}: {error.strerror}. Choose another folder.") from None


def write_atomically(path: Path, content: str | bytes) -> None:
    """Replace `path` whole, or leave it as it was."""
    partial = path.with_name(path.name + ".partial")
    try:
        with partial.open("wb") as file:
            file.write(content.encode("utf-8", "replace") if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise BenchError(f"cannot write {path}: {error.strerror}. Free space, or check permissions.") from None


def write_page(path: Path, page: str) -> None:
    """To a path that a user typed. It may replace an earlier page, but not their data."""
    with suppress(OSError), path.open("rb") as file:
        if not b"<!doctype html>".startswith(file.read(15).lower()) and path.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"{path} exists and is no page, so it was left alone. Name another file.")
    make_folder(path.parent)
    write_atomically(path, page)


def write_new(path: Path, text: str) -> None:
    """Write a file for the user to edit, never over one of theirs."""
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{path} exists and was left alone. Name another file, or delete it.") from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Check the folder.") from None


def to_json(data: Any) -> str:
    return json.dumps(data, indent=2, allow_nan=False) + "\n"


def write_json(path: Path, data: Any) -> None:
    write_atomically(path, to_json(data))


def read_json(path: Path, newest_version: int) -> dict[str, Any]:
    """A stored record, unless a later release wrote it."""
    text = read_text(path, limit_bytes=64 * 2**20)
    try:
        data = json.loads(text)
    except RecursionError:
        raise too_deep(path) from None
    except ValueError as error:
        raise InputError(f"{path} is damaged ({error}). Restore it from a copy.") from None
    require_shallow(data, path)
    if not isinstance(data, dict) or not isinstance(data.get("format_version"), int):
        raise InputError(f"{path} is not a labcal record: it has no format_version. Check the path.")
    if data["format_version"] > newest_version:
        raise InputError(f"{path} has format version {data['format_version']}. Upgrade labcal to open it.")
    return data
