"""Finding units' runs under some folders."""

from collections.abc import Callable, Iterable
from pathlib import Path

from labcal.core.errors import InputError
from labcal.judge.yields import RunSummary
from labcal.records.folder import RunFolder
from labcal.records.frequencies import whole_record
from labcal.records.record import Record

__all__ = ["find_runs"]


def find_runs(roots: Iterable[Path], skipped: Callable[[InputError], None]) -> list[tuple[Path, RunSummary]]:
    """Every run that began, oldest first, less those that were only solved again. `skipped` hears of damaged ones."""
    found: dict[str, tuple[Path, RunSummary]] = {}
    for root in roots:
        if not root.is_dir():
            raise InputError(f"{root} is not a folder. Name run folders, or folders that hold them.")
        for path in sorted({file.parent for file in root.rglob("r*.json") if file.name in ("run.json", "result.json")}):
            try:
                record = _latest(RunFolder(path))
            except InputError as error:
                skipped(error)
                continue
            newest = record.id not in found or found[record.id][1].finished < record.finished  # of a run's copies
            if newest and not (record.part_of or record.solved_from):
                found[record.id] = path, record.summary
    return sorted(found.values(), key=lambda each: each[1].started)


def _latest(folder: RunFolder) -> Record:
    """A unit that was killed has no record of its own, but a frequency that it had failed still counts."""
    record = folder.read_record()
    if record.complete or not (parts := folder.parts(record)):
        return record
    records = {part.path.name: part.read_record() for part in parts}
    whole = whole_record(record, records, expected=len(parts) + 1)
    whole.finished = max(each.finished for each in (record, *records.values()))
    return whole if whole.summary.failed and not record.summary.failed else record
