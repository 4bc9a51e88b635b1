"""verify-N.json: each check of a table on the bench."""

from dataclasses import asdict
from pathlib import Path

from pydantic import JsonValue, TypeAdapter, ValidationError

from labcal.core.errors import InputError
from labcal.judge.verification import Verification
from labcal.records.record import Record, now
from labcal.records.writing import read_json, write_json

__all__ = ["add_verification", "failed_since", "read_verifications", "verification_path"]


def verification_path(folder: Path, number: int) -> Path:
    return folder / f"verify-{number}.json"


def _numbers(folder: Path) -> list[int]:
    found = (path.stem.removeprefix("verify-") for path in folder.glob("verify-*.json"))
    return sorted(int(number) for number in found if number.isdecimal())


def add_verification(folder: Path, verification: Verification, *, simulated: bool) -> int:
    """Returns its number."""
    number = 1 + max(_numbers(folder), default=0)
    head: dict[str, JsonValue] = {"format_version": 1, "time": now(), "simulated": simulated}
    body = {key: value for key, value in asdict(verification).items() if key != "beams" or value}
    write_json(verification_path(folder, number), head | body)
    return number


def read_verifications(folder: Path) -> dict[int, Verification]:
    """By number, oldest first."""
    found = {}
    for number in _numbers(folder):
        path = verification_path(folder, number)
        try:
            found[number] = TypeAdapter(Verification).validate_python(read_json(path, 1))
        except ValidationError as error:
            raise InputError(f"{path} is damaged ({error.errors()[0]['msg']}). Restore it, or delete it.") from None
    return found


def failed_since(folder: Path, record: Record) -> Verification | None:
    """The last comparison with the table, if it failed and came after the verdict. A moved level compares nothing."""
    own = record.verification or (1 if (record.settings.sequence or {}).get("verify") else 0)
    later = [check for number, check in read_verifications(folder).items() if number > own and check.outcome != "error"]
    return later[-1] if later and later[-1].outcome == "fail" else None
