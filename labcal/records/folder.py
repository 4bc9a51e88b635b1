"""The run folder. It stands alone: nothing outside it is needed to open, solve or judge it again."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from labcal.core.calibration import Calibration
from labcal.core.errors import BenchError, InputError
from labcal.core.reading import Reading
from labcal.judge.continuity import UNCHECKED
from labcal.judge.verdict import Outcome
from labcal.records.calibration_csv import read_calibration, with_saved_gain_table, write_calibration, write_gain_table
from labcal.records.journal import read_journal
from labcal.records.junit import junit_xml
from labcal.records.record import FORMAT_VERSION, Golden, Record, Setup, now
from labcal.records.residuals import read_diagnostics, write_residuals
from labcal.records.writing import read_json, write_atomically, write_json

__all__ = ["Run", "RunFolder"]

S = TypeVar("S", bound=Setup)


@dataclass(frozen=True)
class Run:
    folder: Path
    result: dict[str, Any] = field(repr=False)
    """As in result.json."""
    calibration: Calibration | None
    parts: tuple["Run", ...] = ()
    """One for each frequency, if there are several."""

    @property
    def outcome(self) -> str:
        """pass, fail (the unit), error (the bench) or aborted. A run with no limits passes too, so see `judged`."""
        return str(self.result["outcome"])

    @property
    def judged(self) -> bool:
        """Whether limits decided the outcome."""
        return self.record.judged

    @property
    def record(self) -> Record:
        """`result`, with types."""
        return Record.model_validate(self.result)


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.setup, self.result = path / "run.json", path / "result.json"
        self.journal, self.retries = path / "readings.jsonl", path / "retries.jsonl"
        self.table, self.residuals = path / "calibration.csv", path / "residuals.csv"
        self.prior, self.golden = path / "prior.json", path / "golden.csv"
        self.gain_table, self.golden_gains = path / "gains.csv", path / "golden-gains.csv"
        self.junit, self.report = path / "junit.xml", path / "report.html"

    def require_new(self) -> None:
        """Refuse a path that holds anything, but for what a run leaves that is killed as it begins."""
        try:
            taken = self.path.exists() and not (
                self.path.is_dir() and all(map(self._is_left_over, self.path.iterdir()))
            )
        except OSError as error:
            raise InputError(f"cannot use {self.path}: {error.strerror}. Choose another folder.") from None
        if taken:
            raise InputError(
                f"{self.path} exists and is never overwritten. Choose a new folder, or finish it: labcal resume."
            )

    def _is_left_over(self, path: Path) -> bool:
        return path.name in (".lock", f"{self.setup.name}.partial") or (
            path == self.journal and not path.stat().st_size
        )

    def begin(self, setup: Setup) -> None:
        try:
            self.path.mkdir(exist_ok=True)
            self.journal.touch()
        except OSError as error:
            raise BenchError(f"cannot write {self.journal}: {error.strerror}. Check the folder.") from None
        self.write_setup(setup)

    def write_setup(self, setup: Setup) -> None:
        write_json(self.setup, setup.model_dump(mode="json", include=set(Setup.model_fields)))

    def read_setup(self) -> Setup:
        if not self.setup.is_file():
            if self.journal.is_file() and not self.journal.stat().st_size:
                raise InputError(f"{self.path} was killed before it read anything. Run again, into the same folder.")
            if self.path.is_file() or any(self.path.glob("*.[sS][0-9]*[pP]")):
                cure = f"To make one from your own data: labcal solve {self.path} --out DIR"
                raise InputError(f"{self.path} is not a run folder. {cure}")
            raise InputError(f"{self.path} is not a run folder: it has no {self.setup.name}. Check the path.")
        return _read(Setup, self.setup)

    def read_record(self) -> Record:
        """A run with no result.json is under way or was killed. Its record is as it began."""
        return _read(Record, self.result) if self.result.exists() else Record.begun(self.read_setup())

    def read_readings(self, setup: Setup) -> list[Reading]:
        return read_journal(self.journal, setup.size)

    def parts(self, setup: Setup) -> list["RunFolder"]:
        """Its frequencies' folders, as far as they have begun, lowest first."""
        found = {RunFolder(path.parent): _read(Setup, path) for path in self.path.glob(f"*/{self.setup.name}")}
        own = (part for part in found if found[part].part_of == setup.id)
        return sorted(own, key=lambda part: (found[part].frequency_hz or 0, part.path))

    def write_table(self, cal: Calibration, record: Record) -> None:
        write_calibration(self.table, cal, simulated=record.simulated)
        if cal.gain_table:
            write_gain_table(self.gain_table, cal, simulated=record.simulated)
        if cal.diagnostics:
            write_residuals(self.residuals, cal.diagnostics, simulated=record.simulated)
        record.add_table(cal)

    def read_table(self) -> tuple[Record, Calibration]:
        """As it was written; nothing is solved again."""
        record = self.read_record()
        if record.mean_level_dbm is None:
            if parts := self.parts(record):
                each = "frequency" if record.frequency_hz is None and parts[0].read_setup().frequency_hz else "part"
                raise InputError(f"{self.path} holds a table for each {each}. Name one, such as {parts[0].path}.")
            cure = record.message if record.complete else f"Finish it first: labcal resume {self.path}"
            raise InputError(f"{self.path} has no calibration. {cure}")
        cal = read_calibration(self.table, record, record.mean_level_dbm, record.findings)
        if record.gain_codes > 1:
            cal = with_saved_gain_table(cal, self.gain_table, record, record.mean_level_dbm)
        diagnostics = read_diagnostics(self.residuals, record.noise, record.bench_terms) if record.noise else None
        return record, record.labelled(replace(cal, diagnostics=diagnostics))

    def write_golden(self, record: Record, cal: Calibration) -> Golden:
        self._write_golden(cal, simulated=record.simulated)
        return Golden(
            id=record.id,
            dut=record.dut,
            simulated=record.simulated,
            mean_level_dbm=cal.level_dbm,
            findings=cal.findings,
            has_gain_table=cal.gain_table is not None,
        )

    def _write_golden(self, cal: Calibration, *, simulated: bool) -> None:
        write_calibration(self.golden, cal, simulated=simulated)
        if cal.gain_table:
            write_gain_table(self.golden_gains, cal, simulated=simulated)

    def read_golden(self, setup: Setup) -> Calibration | None:
        if (golden := setup.golden) is None:
            return None
        cal = read_calibration(self.golden, setup, golden.mean_level_dbm, golden.findings)
        if golden.has_gain_table:
            return with_saved_gain_table(cal, self.golden_gains, setup, golden.mean_level_dbm)
        return cal

    def mirror_golden(self, setup: Setup) -> None:
        """It was measured with the run's phase sense, so it turns over with the run's table."""
        if setup.golden and (golden := self.read_golden(setup)):
            by_gain = golden.gain_table and golden.gain_table._replace(response=golden.response_by_gain.conj())
            mirrored = replace(golden, response=golden.response.conj(), gain_table=by_gain)
            self._write_golden(mirrored, simulated=setup.golden.simulated)

    def count_lines(self, record: Record) -> None:
        record.readings, record.retries = (
            path.read_bytes().count(b"\n") if path.is_file() else 0 for path in (self.journal, self.retries)
        )

    def conclude(self, record: Record, calibration: Calibration | None = None, parts: tuple[Run, ...] = ()) -> Run:
        """Write the verdict, result.json last. A verdict that cannot be recorded becomes an error."""
        record.finished = now()
        if not (record.is_one_unit or record.parts or UNCHECKED in record.findings):
            record.findings += (UNCHECKED,)
        with suppress(OSError):
            self.report.unlink()  # it shows an earlier ending
        try:
            write_atomically(self.junit, junit_xml(record))
            write_json(self.result, record.model_dump(mode="json"))
        except BenchError as error:
            earlier = f"\nBefore that: {record.message}" if record.message else ""  # something may still be on
            record.end(Outcome.ERROR, f"{error} Then: labcal resume {self.path}{earlier}")
            record.complete = False
            with suppress(OSError):
                self.junit.unlink()
            with suppress(BenchError):
                write_json(self.result, record.model_dump(mode="json"))
        return Run(self.path, record.model_dump(mode="json"), calibration, parts)

    def as_run(self) -> Run:
        """As it was last recorded."""
        record = self.read_record()
        parts = tuple(RunFolder(self.path / name).as_run() for name in record.parts or ())
        return Run(self.path, record.model_dump(mode="json"), None, parts)


def _read(model: type[S], path: Path) -> S:
    try:
        return model.model_validate(read_json(path, FORMAT_VERSION))
    except ValidationError as error:
        problem = error.errors()[0]
        key = ".".join(map(str, problem["loc"])) or "its keys"
        raise InputError(f"{path} is damaged ({key}: {problem['msg']}). Restore it from a copy.") from None
