"""Standard output and error that may be closed or full, without that becoming the command's result."""

import errno
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any, TextIO, cast

__all__ = ["Forgiving", "forgiving_output"]


class Forgiving:
    """A stream that keeps its first failure to write, and drops all that follows."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream or io.StringIO()
        self._failure: OSError | None = None
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a legacy console lacks some characters

    @property
    def loss(self) -> str | None:
        """Why output was lost. A reader that has had enough, as `head` does, is no loss. Windows calls that EINVAL."""
        failure = self._failure
        return None if failure is None or failure.errno in (errno.EPIPE, errno.EINVAL) else failure.strerror

    def write(self, text: str) -> int:
        with self._forgiving():
            if self._failure is None:
                self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._forgiving():
            self._stream.flush()

    @contextmanager
    def _forgiving(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._failure = self._failure or error
            with suppress(OSError, ValueError):  # or Python would fail to flush it again at exit, and exit with 120
                os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def forgiving_output() -> Iterator[Forgiving]:
    """Gives standard output."""
    out, err = Forgiving(sys.stdout), Forgiving(sys.stderr)
    with redirect_stdout(cast(TextIO, out)), redirect_stderr(cast(TextIO, err)):
        try:
            yield out
        finally:
            out.flush()
            err.flush()
