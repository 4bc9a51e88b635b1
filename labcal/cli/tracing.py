"""`--trace FILE`: every exchange with the instruments, as lines of text."""

import logging
import platform
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path

from labcal import __version__
from labcal.cli.listings import warn
from labcal.core.errors import InputError, explain
from labcal.core.trace import FAILED, RECEIVED, SENT, TRACE

__all__ = ["tracing"]

_MARK = "# labcal trace"


class _TraceFile(logging.Handler):
    """Each line is written at once, so that a program which is killed loses none. A full disk ends the trace only."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path, self._began_s = path, time.monotonic()
        self._file = path.open("a", encoding="utf-8", errors="backslashreplace", buffering=1)

    def emit(self, record: logging.LogRecord) -> None:
        self.write(f"{time.monotonic() - self._began_s:11.6f} {record.getMessage()}")

    def write(self, line: str) -> None:
        if self._file.closed:
            return
        try:
            self._file.write(line + "\n")
        except OSError as error:
            self.close()
            warn(f"the trace in {self._path} stops here: {error.strerror}. The work goes on without it.")

    def close(self) -> None:
        with suppress(OSError):
            self._file.close()
        super().close()


def _open(path: Path) -> _TraceFile:
    """An earlier trace is added to, as for a resume. Any other file is left alone."""
    try:
        if path.is_file():
            with path.open("rb") as file:
                if not _MARK.encode().startswith(file.read(len(_MARK))):
                    raise InputError(f"--trace: {path} exists and is no trace. Name another file.")
        return _TraceFile(path)
    except OSError as error:
        raise InputError(
            f"--trace: cannot write {path}: {error.strerror}. Name a file in a folder that exists."
        ) from None


@contextmanager
def tracing(path: Path | None, command: str) -> Iterator[None]:
    """The header leaves out the command's arguments, which may hold a database's password."""
    if path is None:
        yield
        return
    file, level = _open(path), TRACE.level
    started = datetime.now().astimezone().isoformat(timespec="seconds")
    file.write(f"{_MARK} of `labcal {command}`, begun {started}")
    file.write(f"# labcal {__version__}, Python {platform.python_version()}, {platform.platform()}")
    file.write(f"# Seconds, instrument, and then {SENT} sent, {RECEIVED} received, or {FAILED} failed")
    TRACE.addHandler(file)
    TRACE.setLevel(logging.DEBUG)
    try:
        yield
    except BaseException as error:
        file.write(f"# It ended with: {explain(error)!r}")
        raise
    finally:
        TRACE.setLevel(level)
        TRACE.removeHandler(file)
        file.close()
