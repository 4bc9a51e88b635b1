"""The run folder and the files in it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from labcal.core.errors import InputError
from labcal.records.files import read_json

__all__ = ["FORMAT_VERSION", "RunFolder"]

FORMAT_VERSION = 1
"""Of the folder as a whole; run.json and result.json state it."""


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @staticmethod
    def require_new(path: Path) -> None:
        """Refuse a path that holds anything already."""
        try:
            taken = path.exists() and (not path.is_dir() or any(path.iterdir()))
        except OSError as error:
            raise InputError(f"cannot use {path}: {error.strerror}. Choose another folder.") from None
        if taken:
            raise InputError(
                f"{path} exists and is never overwritten. Choose a new folder, or finish it: labcal resume."
            )

    @classmethod
    def create(cls, path: Path) -> "RunFolder":
        cls.require_new(path)
        folder = cls(path)
        try:
            path.mkdir(parents=True, exist_ok=True)
            folder.journal.touch(exist_ok=False)  # of two programs that race for a folder, one loses here
        except OSError as error:
            raise InputError(f"cannot create {path}: {error.strerror}. Choose another folder.") from None
        return folder

    @staticmethod
    def count(lines: Path) -> int:
        return lines.read_bytes().count(b"\n") if lines.is_file() else 0

    def read_setup(self) -> dict[str, Any]:
        if not self.setup.is_file():
            raise InputError(f"{self.path} is not a run folder: it has no {self.setup.name}. Check the path.")
        setup = read_json(self.setup, FORMAT_VERSION)
        if missing := {"elements", "codes", "phase_sense", "settings", "simulated", "instruments"} - set(setup):
            raise InputError(f"{self.setup} is damaged: {min(missing)} is missing. Restore it from a copy.")
        return setup

    @property
    def setup(self) -> Path:
        return self.path / "run.json"

    @property
    def journal(self) -> Path:
        return self.path / "readings.jsonl"

    @property
    def events(self) -> Path:
        return self.path / "retries.jsonl"

    @property
    def report(self) -> Path:
        return self.path / "report.html"

    @property
    def verifications(self) -> list[Path]:
        found = (path for path in self.path.glob("verify-*.json") if path.stem[7:].isdecimal())
        return sorted(found, key=lambda path: int(path.stem[7:]))

    @property
    def table(self) -> Path:
        return self.path / "calibration.csv"

    @property
    def result(self) -> Path:
        return self.path / "result.json"
