"""A bench and a sequence, ready for one unit after another."""

import logging
import platform
import threading
import uuid
import weakref
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from labcal.bench.bench import Bench
from labcal.bench.drain import Drain
from labcal.bench.file import BenchFile, load_bench
from labcal.bench.locks import lock_folder
from labcal.bench.stopping import checkpoint
from labcal.core.errors import BenchError, InputError
from labcal.core.schema import check_model
from labcal.core.units import format_hertz
from labcal.records.files import read_json, write_json
from labcal.records.folder import FORMAT_VERSION, RunFolder
from labcal.runner.priors import load_prior, prior_from, save_prior
from labcal.runner.procedure import Procedure
from labcal.runner.record import Run, conclude, new_result, now
from labcal.runner.run import Attempt, Watch
from labcal.runner.sequence_file import Sequence, load_sequence
from labcal.runner.stored import Stored, open_run

__all__ = ["Station", "resume_run"]

_log = logging.getLogger("labcal")
_WORST_FIRST = ("aborted", "error", "fail", "pass")


def _name(frequency_hz: float) -> str:
    return format_hertz(frequency_hz).replace(" ", "")


def _label(what: str, text: str | None) -> str | None:
    if text is not None and not (isinstance(text, str) and text.isprintable() and 0 < len(text) <= 200):
        raise InputError(f"the {what} must be 1 to 200 printable characters, not {text!r:.60}. Enter it again.")
    return text


class Station:
    """Instruments open at the first unit, and stay open until `close`, or until nothing names the station any more.

    `drain(on)` switches the drain rail of external amplifiers, on a bench that asks for it, and returns when that is
    done. Without it the operator is asked at the terminal. A dry run calls neither.
    """

    def __init__(
        self,
        bench: str | Path | BenchFile,
        sequence: str | Path | Sequence | None = None,
        *,
        dry_run: bool = False,
        name: str | None = None,
        operator: str | None = None,
        db: str | Path | None = None,
        watch: Watch | None = None,
        drain: Drain | None = None,
    ) -> None:
        self._config = bench if isinstance(bench, BenchFile) else load_bench(Path(bench))
        self._sequence = sequence if isinstance(sequence, Sequence) else load_sequence(sequence)
        if any("eirp" in limit for limit in self._sequence.limits.given) and self._config.meter.path_loss_db is None:
            raise InputError("an EIRP limit needs meter.path_loss_db in the bench file. Add it.")
        self._facts = {"dry_run": dry_run, "station": _label("station", name) or platform.node()}
        self._facts["operator"] = _label("operator", operator)
        self._watch = watch or Watch()
        holder = f"a Station made at {now()}" if name is None else f"the Station {name!r}"
        self._bench = Bench(self._config, dry_run=dry_run, drain=drain, show=self._watch.frames, holder=holder)
        self._running, self._database = threading.Lock(), None
        self._exit_request: BaseException | None = None
        self._configs = [self._config.retuned(each) for each in self._sequence.frequencies or [self._config.frequency]]
        self._earlier: dict[tuple[Path, float], Stored] = {}
        if db is not None:
            from labcal.records.database import Database

            self._database = Database(db)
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
            return self._run(dut, out)
        finally:
            self._running.release()

    def _run(self, dut: str | None, out: str | Path) -> Run:
        procedures = [self._procedure(config, None) for config in self._configs]
        setup = new_result(procedures[0], simulated=bool(self._facts["dry_run"])) | self._facts
        setup["dut"] = _label("serial number", dut)
        setup["settings"]["sequence"] = self._sequence.model_dump(mode="json", exclude_none=True)
        setup["settings"]["bench"] = self._configs[0].model_dump(mode="json", exclude_none=True)
        folder = RunFolder.create(Path(out))
        with lock_folder(folder.path):
            write_json(folder.setup, setup)
            return self._finish(folder, setup)

    def _run_at(self, path: Path, config: BenchFile) -> Stored:
        """An earlier run, or its part at this frequency."""
        if (key := (path, config.frequency)) not in self._earlier:
            stored = open_run(part if (part := path / _name(config.frequency)).is_dir() else path)
            shape, tone = config.shape(), (stored.config or config).frequency
            if stored.calibration.response.shape != (shape.elements, shape.codes) or tone != config.frequency:
                raise InputError(
                    f"{path} is of another size, or not at {format_hertz(config.frequency)}. Use another run."
                )
            self._earlier[key] = stored
        return self._earlier[key]

    def _procedure(self, config: BenchFile, folder: RunFolder | None) -> Procedure:
        if self._sequence.golden:
            self._run_at(self._sequence.golden, config)
        prior = folder and load_prior(folder)
        prior = prior or prior_from([self._run_at(path, config).calibration for path in self._sequence.prior])
        return Procedure.of(config.shape(), config.restrict(self._sequence.method), prior)

    def _table(self, folder: RunFolder, setup: dict[str, Any], config: BenchFile) -> Run:
        procedure, golden = self._procedure(config, folder), self._sequence.golden
        save_prior(folder, procedure.prior)
        stored = self._run_at(golden, config) if golden else None
        attempt = Attempt(folder, setup, config, self._sequence, procedure, stored, self._watch)
        run = attempt.conduct(self._bench, more_follow=config is not self._configs[-1])
        self._exit_request = attempt.exit_request
        return run

    def _finish(self, folder: RunFolder, setup: dict[str, Any]) -> Run:
        """A signal stops an attempt at once, but it cannot come between an attempt and its record."""
        run = self._bench.hold(lambda: self._test_and_store(folder, setup), interruptible=False)
        request, self._exit_request = self._exit_request, None
        if request:
            raise request
        return run

    def _test_and_store(self, folder: RunFolder, setup: dict[str, Any]) -> Run:
        run = self._table(folder, setup, self._configs[0]) if len(self._configs) == 1 else self._tables(folder, setup)
        try:
            if self._database:
                self._database.store([(folder.path, run.result)])
        except (BenchError, InputError) as error:
            _log.warning(
                "labcal: %s The result is safe in its folder; later, run: labcal import %s", error, folder.path
            )
        return run

    def _tables(self, folder: RunFolder, setup: dict[str, Any]) -> Run:
        """A whole run folder for each frequency, inside the unit's."""
        parts = []
        for config in self._configs:
            part = RunFolder(folder.path / _name(config.frequency))
            if not part.setup.exists():
                part.path.mkdir(exist_ok=True)
                part.journal.touch()
                settings = setup["settings"] | {"bench": config.model_dump(mode="json", exclude_none=True)}
                write_json(part.setup, setup | {"id": uuid.uuid4().hex, "part_of": setup["id"], "settings": settings})
            parts.append(_finished(part) or self._table(part, part.read_setup(), config))
            if parts[-1].result["outcome"] not in ("pass", "fail"):
                break
        results = [part.result for part in parts]
        worst = min(results, key=lambda result: _WORST_FIRST.index(result["outcome"]))
        whole = setup | {key: worst[key] for key in ("outcome", "exit_code", "message", "instruments") if key in worst}
        whole |= {key: sum(result[key] for result in results) for key in ("readings", "retries")}
        whole |= {"simulated": any(result["simulated"] for result in results), "parts": [p.folder.name for p in parts]}
        whole["limits"] = [limit for result in results for limit in result["limits"]]
        whole["findings"] = [
            {**each, "message": f"{part.folder.name}: {each['message']}"}
            for part in parts
            for each in part.result["findings"]
        ]
        return replace(Run(folder.path, conclude(folder, whole), None), parts=tuple(parts))


def _finished(folder: RunFolder) -> Run | None:
    result = read_json(folder.result, FORMAT_VERSION) if folder.result.exists() else {}
    return Run(folder.path, result, None) if result.get("outcome") in ("pass", "fail") else None


def resume_run(
    path: Path,
    *,
    config: BenchFile | None = None,
    dut: str | None = None,
    db: str | None = None,
    watch: Watch | None = None,
) -> Run:
    """`config` replaces the stored bench, for addresses that have changed."""
    if "part_of" in RunFolder(path).read_setup():
        path = path.absolute().parent
    folder = RunFolder(path)
    setup = folder.read_setup()
    with lock_folder(path):
        if dut is not None and dut != setup.get("dut"):
            raise InputError(f"{path} is a run of unit {setup.get('dut')!r}, not {dut!r}. Start a new run.")
        if done := _finished(folder):
            return done
        if "solved_from" in setup:
            raise InputError(f"{path} was not measured but solved. Run labcal solve again, into a new folder.")
        stored = check_model(BenchFile, setup["settings"]["bench"], folder.setup)
        sequence = check_model(Sequence, setup["settings"]["sequence"], folder.setup)
        if (path / "prior.json").exists():
            sequence = sequence.model_copy(update={"prior": ()})
        with Station(config or stored, sequence, dry_run=setup["dry_run"], db=db, watch=watch) as station:
            first, shape = station._configs[0], station._configs[0].shape()
            same = all(getattr(shape, key) == setup[key] for key in ("elements", "codes", "phase_sense"))
            if not same or (first.frequency, first.meter.averages) != (stored.frequency, stored.meter.averages):
                raise InputError(f"the array, frequency or averaging is not that of {path}. Start a new run.")
            return station._finish(folder, setup)
