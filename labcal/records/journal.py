"""The journal: a line of JSON per reading, handed to the operating system before the next begins."""

import json
import os
import time
from pathlib import Path
from types import TracebackType

from labcal.core.errors import BenchError
from labcal.core.reading import Reading

__all__ = ["Journal"]

_SYNC_EVERY_S = 1.0
"""A killed program loses nothing; a power cut loses at most this much."""


class Journal:
    def __init__(self, path: Path, *, simulated: bool) -> None:
        self._path = path
        self._mark = {"simulated": True} if simulated else {}
        self._synced = time.monotonic()
        try:
            self._file = path.open("ab", buffering=0)
        except OSError as error:
            raise self._failure(error) from None

    def append(self, reading: Reading) -> None:
        entry = {
            "setting": str(reading.setting),
            "power_w": reading.power_w,
            "time_s": None if reading.time_s is None else round(reading.time_s, 6),
            "step": reading.step,
            **self._mark,
        }
        line = (json.dumps(entry) + "\n").encode()
        try:
            while line:
                line = line[self._file.write(line) :]
            if time.monotonic() - self._synced > _SYNC_EVERY_S:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            raise self._failure(error) from None

    def _failure(self, error: OSError) -> BenchError:
        return BenchError(f"cannot write {self._path}: {error.strerror}. Free space, or check permissions.")

    def __enter__(self) -> "Journal":
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        try:
            with self._file:
                os.fsync(self._file.fileno())
        except OSError as failure:
            if error is None:
                raise self._failure(failure) from None
