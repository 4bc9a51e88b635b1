"""The journal: a line of JSON per reading, handed to the operating system before the next begins."""

import json
import math
import os
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from types import TracebackType

from labcal.core.errors import BenchError, InputError
from labcal.core.events import RETRIED, Event, Note
from labcal.core.instrument import Size
from labcal.core.reading import Reading
from labcal.core.setting import Setting
from labcal.records.record import Setup, now

__all__ = ["Journal", "RetryLog", "read_journal"]

_SYNC_EVERY_S = 1.0
"""A killed program loses nothing; a power cut loses at most this much."""


def read_journal(path: Path, size: Size) -> list[Reading]:
    """Every whole line. A last line without its end was torn by a crash, and is passed over."""
    try:
        lines = path.read_bytes().split(b"\n")[:-1]
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Restore it from a copy.") from None
    readings = []
    for number, line in enumerate(lines, start=1):
        try:
            if line.strip():
                readings.append(_parse(line, size))
        except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError) as error:
            raise InputError(f"{path}, line {number} is damaged ({error}). Restore or delete that line.") from None
    return readings


def _parse(line: bytes, size: Size) -> Reading:
    entry = json.loads(line)
    setting, power_w = Setting.parse(entry["setting"]), float(entry["power_w"])
    if not (math.isfinite(power_w) and size.holds(setting)):
        raise ValueError("its values are out of range")
    time_s = None if entry.get("time_s") is None else float(entry["time_s"])
    return Reading(setting, power_w, time_s, str(entry.get("step", "")), int(entry.get("session", 0)))


@dataclass(frozen=True)
class RetryLog:
    """A subscriber that writes a line for each fault that was followed by another try."""

    path: Path
    setup: Setup

    def __call__(self, event: Event) -> None:
        if isinstance(event, Note) and event.topic == RETRIED:
            entry = {"time": now(), "message": event.text, "simulated": self.setup.simulated}
            with suppress(OSError), self.path.open("a", encoding="utf-8") as file:  # the journal reports a full disk
                file.write(json.dumps(entry) + "\n")


class Journal:
    """A subscriber that keeps the readings."""

    def __init__(self, path: Path, *, simulated: bool) -> None:
        self._path = path
        self._mark = {"simulated": True} if simulated else {}
        self._synced = time.monotonic()
        try:
            self._file = path.open("ab", buffering=0)
            self._file.truncate(path.read_bytes().rfind(b"\n") + 1)  # a line torn by a crash
        except OSError as error:
            raise self._failure(error) from None

    def __call__(self, event: Event) -> None:
        if isinstance(event, Reading):
            self.append(event)

    def append(self, reading: Reading) -> None:
        entry = {
            "setting": str(reading.setting),
            "power_w": reading.power_w,
            "time_s": None if reading.time_s is None else round(reading.time_s, 6),
            "step": reading.step,
            **({"session": reading.session} if reading.session else {}),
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
