"""One labcal at a time on a run folder or an instrument. The system frees a lock when its holder dies."""

import hashlib
import re
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from labcal.core.errors import BenchError, InputError, LabcalError

__all__ = ["lock_folder", "lock_instrument"]


@contextmanager
def _held(path: Path, refusal: LabcalError) -> Iterator[None]:
    lock = FileLock(path, timeout=0, mode=0o666)
    try:
        lock.acquire()
    except Timeout:
        raise refusal from None
    except OSError as error:
        raise BenchError(f"cannot lock {path}: {error.strerror}. Free space, or check permissions.") from None
    try:
        yield
    finally:
        lock.release()


def lock_folder(path: Path) -> AbstractContextManager[None]:
    return _held(path / ".lock", InputError(f"{path} is in use by another labcal. Wait for it, or stop it."))


def lock_instrument(address: str) -> AbstractContextManager[None]:
    """Usual spellings of one address share a lock."""
    name = str(Path(address).resolve()) if address.startswith("/") else address.lower()
    name = re.sub(r"^(tcpip|usb|gpib)0", r"\1", name.replace("localhost", "127.0.0.1")).removesuffix("::instr")
    path = Path(tempfile.gettempdir(), f"labcal-{hashlib.sha256(name.encode()).hexdigest()[:20]}.lock")
    return _held(path, BenchError(f"{address} is in use by another labcal. Wait for it, or stop it."))
