"""A bench and a sequence, ready for one unit after another."""

import platform
import threading
import weakref
from collections.abc import Callable
from contextlib import closing
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Self

from labcal.bench.bench import Bench
from labcal.bench.drain import Drain
from labcal.bench.file import BenchFile, load_bench
from labcal.bench.locks import lock_folder
from labcal.bench.stopping import checkpoint
from labcal.core.arguments import as_path, require
from labcal.core.errors import InputError
from labcal.core.events import Watch
from labcal.core.instrument import Size
from labcal.files.schema import check_model
from labcal.files.sequence import SequenceFile, load_sequence
from labcal.judge.yields import same_serial
from labcal.records.folder import Run, RunFolder
from labcal.records.record import Settings, Setup, label, now
from labcal.records.writing import make_folder
from labcal.runner.job import Job, require_workable
from labcal.runner.joins import require_same_array, stored_bench
from labcal.runner.unit import Unit, index

if TYPE_CHECKING:
    from labcal.records.database import Database

__all__ = ["Station", "resume_run"]


def _open_database(where: str | Path | None) -> "Database | None":
    if where is None:
        return None
    from labcal.records.database import Database  # SQLAlchemy is slow to load

    return Database(where)


def _jobs(config: BenchFile, sequence: SequenceFile) -> list[Job]:
    return [Job(config.retuned(each), sequence) for each in sequence.frequencies or [config.frequency]]


class Station:
    """Instruments open at the first unit, and stay open until `close`, or until nothing names the station any more.

    `drain(on)` switches the drain rail of external amplifiers, on a bench that asks for it, and returns when that is
    done. Without it the operator is asked at the terminal. A dry run calls neither.
    """

    def __init__(
        self,
        bench: str | Path | BenchFile,
        sequence: str | Path | SequenceFile | None = None,
        *,
        dry_run: bool = False,
        name: str | None = None,
        operator: str | None = None,
        db: str | Path | None = None,
        watch: Watch | None = None,
        drain: Drain | None = None,
    ) -> None:
        self._config = bench if isinstance(bench, BenchFile) else load_bench(as_path("Station(): bench", bench))
        for what, value, kinds, wanted in (
            ("sequence", sequence, (str, PathLike, SequenceFile), "a path, or a shipped sequence's name"),
            ("db", db, (str, PathLike), "a path, or a URL"),
            ("watch", watch, (Callable,), "a Watch"),
            ("drain", drain, (Callable,), "a function"),
        ):
            require(value is None or isinstance(value, kinds), f"Station(): {what}", value, wanted)  # type: ignore[arg-type]
        self._sequence = sequence if isinstance(sequence, SequenceFile) else load_sequence(sequence)
        if set(self._sequence.frequencies) - {self._config.frequency}:
            self._config = self._config.centred(self._config.frequency)
        self._config.require_plausible()
        require_workable(self._sequence, self._config)
        self._name, self._operator = label("station", name) or platform.node(), label("operator", operator)
        self._dry_run, self._watch, self._database = dry_run, watch or Watch(), _open_database(db)
        self._jobs = _jobs(self._config, self._sequence)
        self._running = threading.Lock()
        holder = f"a Station made at {now()}" if name is None else f"the Station {name!r}"
        frames = self._watch if self._watch.frames else None
        self._bench = Bench(self._config, dry_run=dry_run, drain=drain, frames=frames, holder=holder)
        self._bench.heed_signals()
        weakref.finalize(self, self._bench.close)

    def __enter__(self) -> Self:
        self._bench.heed_signals()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """A run that is in hand is stopped, and ends as aborted."""
        self._bench.close()

    def run(self, dut: str | None, out: str | Path) -> Run:
        """Test one unit into a new folder. A bad unit or bench is an outcome; bad input raises InputError."""
        checkpoint()
        if not self._running.acquire(blocking=False):
            raise InputError("This Station is already testing a unit. Wait for that run to return.")
        try:
            folder, setup = RunFolder(as_path("Station.run(): out", out)), self._setup(dut)
            folder.require_new()
            unit = Unit(folder, setup, self._jobs, self._bench, self._watch, self._database)
            return self._bench.hold(lambda: _begin(unit), interruptible=False)
        finally:
            self._running.release()

    @cached_property
    def _size(self) -> Size:
        """Of the array, once every frequency's job has proved possible."""
        first, *_ = [job.require_possible() for job in self._jobs]
        if self._dry_run:
            from labcal.bench.mock_array import mock_world

            world = mock_world(self._jobs[0].config)
            if self._sequence.gains:
                world.require_gain_codes()
        return first.size

    def _setup(self, dut: str | None) -> Setup:
        config, sequence = self._jobs[0].config, self._sequence
        settings = Settings(method=config.restrict(sequence.method), sequence=sequence.stored(), bench=config.stored())
        setup = Setup.new(self._size, settings, simulated=self._dry_run or config.simulated)
        setup.frequency_hz = config.frequency if len(self._jobs) == 1 else None
        setup.span_deg = config.span_deg if len(self._jobs) == 1 else 360.0
        setup.level_unit = config.level_unit
        setup.gain_wiring = config.gain_wiring if sequence.gains else None
        setup.dut, setup.station, setup.operator = label("serial number", dut), self._name, self._operator
        setup.dry_run, setup.sequence_name = self._dry_run, sequence.name
        setup.mock_centre_hz = config.simulation.centre_frequency if self._dry_run else None
        setup.database = self._database.address if self._database else None
        return setup


def _begin(unit: Unit) -> Run:
    make_folder(unit.folder.path)
    with lock_folder(unit.folder.path):
        unit.folder.require_new()  # of two programs that race for a folder, one loses here
        return unit.begin()


def resume_run(
    path: Path,
    *,
    config: BenchFile | None = None,
    dut: str | None = None,
    db: str | None = None,
    watch: Watch | None = None,
) -> Run:
    """`config` replaces the stored bench, for addresses that have changed, and `db` the run's own database."""
    folder = RunFolder(path.absolute().parent if RunFolder(path).read_setup().part_of else path)
    with lock_folder(folder.path):
        setup, record = folder.read_setup(), folder.read_record()
        if dut is not None and not same_serial(dut, setup.dut):
            raise InputError(f"{folder.path} is a run of unit {setup.dut!r}, not {dut!r}. Start a new run.")
        if setup.solved_from and not record.complete:
            raise InputError(f"{folder.path} was not measured but solved. Run labcal solve again, into a new folder.")
        database = None if setup.solved_from else _open_database(db or setup.database)
        if record.complete:
            index(database, folder, record)
            return folder.as_run()
        if database and database.address != setup.database:
            setup.database = database.address
            folder.write_setup(setup)
        if (stored := stored_bench(folder, setup)) is None:
            raise InputError(f"{folder.setup} is damaged: its bench is missing. Restore it from a copy.")
        config = config and config.centred(setup.mock_centre_hz)
        jobs = _jobs(config or stored, check_model(SequenceFile, setup.settings.sequence, folder.setup))
        _require_same_bench(folder, setup, stored, jobs[0].config)
        watch = watch or Watch()
        bench = Bench(
            config or stored, dry_run=setup.dry_run, frames=watch if watch.frames else None, holder="a resume"
        )
        with closing(bench):
            unit = Unit(folder, setup, jobs, bench, watch, database)
            return bench.hold(lambda: unit.resume(new_bench=config is not None), interruptible=False)


def _require_same_bench(folder: RunFolder, setup: Setup, stored: BenchFile, config: BenchFile) -> None:
    """As far as files can show it. The instruments themselves are asked once they are open."""
    require_same_array(folder, setup, config, "Give its own bench with new addresses, or start a new run.")
    for key, then, given in (
        ("array.phase_sense", setup.phase_sense, config.shape().phase_sense),
        ("meter.averages", stored.meter.averages, config.meter.averages),
        ("meter.path_loss_db", stored.meter.path_loss_db, config.meter.path_loss_db),
    ):
        if then != given:
            raise InputError(f"{key} was {then} for {folder.path}, and is now {given}. Restore it, or start a new run.")
