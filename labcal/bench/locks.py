"""One user at a time for a run folder or an instrument. The system frees a lock when its holder dies."""

import gc
import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from labcal.core.errors import BenchError, InputError, LabcalError

__all__ = ["lock_folder", "lock_instrument"]

_MOST_NOTE = 200
_holders: dict[Path, str] = {}
"""Of the locks that this program has."""


def lock_folder(path: Path) -> AbstractContextManager[None]:
    return _held(path.absolute() / ".lock", str(path), "a run", InputError)


def lock_instrument(address: str, holder: str = "a bench") -> AbstractContextManager[None]:
    """Usual spellings of one address share a lock."""
    name = str(Path(address).resolve()) if address.startswith("/") else address.lower()
    name = re.sub(r"^(tcpip|usb|gpib)0", r"\1", name.replace("localhost", "127.0.0.1")).removesuffix("::instr")
    return _held(_scratch_file(name, ".lock"), address, holder, BenchError)


def _scratch_file(name: str, suffix: str) -> Path:
    return Path(tempfile.gettempdir(), f"labcal-{hashlib.sha256(os.fsencode(name)).hexdigest()[:20]}{suffix}")


@contextmanager
def _held(path: Path, what: str, holder: str, refusal: type[LabcalError]) -> Iterator[None]:
    if path in _holders:
        gc.collect()  # a Station that has lost its last name closes itself when it is collected
    if path in _holders:
        raise refusal(f"{what} is in use by {_holders[path]} in this same program. Use that one, or close it first.")
    lock = FileLock(path, timeout=0, mode=0o666, thread_local=False)
    note = _scratch_file(str(path), ".holder")  # apart, because Windows lets nobody read a locked file
    try:
        lock.acquire()
    except Timeout:
        raise refusal(f"{what} is in use by another labcal{_read_note(note)}. Wait for it, or stop it.") from None
    except OSError as error:
        raise BenchError(f"cannot lock {path}: {error.strerror}. Free space, or check permissions.") from None
    try:
        _holders[path] = holder
        _write_note(note)
        yield
    finally:
        with suppress(OSError):
            note.unlink()
        _holders.pop(path, None)
        lock.release()


def _write_note(note: Path) -> None:
    """Not the program's arguments, which may hold a password."""
    with suppress(OSError):
        note.unlink(missing_ok=True)
        with note.open("x", encoding="utf-8", errors="replace") as file:
            file.write(f"process {os.getpid()}, {Path(sys.argv[0] if sys.argv else '').name or 'python'}")


def _read_note(note: Path) -> str:
    with suppress(OSError, ValueError), note.open(encoding="utf-8") as file:
        if (text := file.read(_MOST_NOTE)) and text.isprintable():
            return f" ({text})"
    return ""
