"""One run, new or resumed: open the bench, walk the plan, and leave a record however it ends."""

import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from labcal.core.accuracy import accuracy
from labcal.core.calibration import Calibration
from labcal.core.errors import BenchError, InputError, LabcalError, UndeterminedError
from labcal.core.method import Method
from labcal.core.reading import Reading
from labcal.core.schema import check_model
from labcal.records.files import read_json, write_json
from labcal.records.folder import FORMAT_VERSION, RunFolder
from labcal.records.journal import Journal, read_journal
from labcal.runner.bench import open_bench, real_seconds_per_reading
from labcal.runner.bench_file import BenchFile
from labcal.runner.continuity import require_same_instruments, require_same_unit
from labcal.runner.locks import lock_folder
from labcal.runner.priors import load_prior, save_prior
from labcal.runner.procedure import Procedure
from labcal.runner.record import Run, new_result, now, save_calibration
from labcal.runner.sequencer import Event, Listener
from labcal.solver.structure import Prior

__all__ = ["Watch", "resume_run", "run_bench", "stored_bench"]


@dataclass(frozen=True)
class Watch:
    """Who follows a run as it goes."""

    expect: Callable[[int, int], None] = lambda total, done: None
    listeners: Sequence[Listener] = field(default=())
    frames: Callable[[str], None] | None = None


def run_bench(
    config: BenchFile,
    method: Method,
    out: Path,
    *,
    dry_run: bool = False,
    dut: str | None = None,
    prior: Prior | None = None,
    watch: Watch | None = None,
) -> Run:
    procedure = Procedure.of(config.shape(), config.restrict(method), prior)
    setup = new_result(procedure, simulated=dry_run) | {"dry_run": dry_run, "dut": dut}
    setup["settings"]["bench"] = config.model_dump(mode="json", exclude_none=True)
    folder = RunFolder.create(out)
    with lock_folder(out):
        save_prior(folder, prior)
        write_json(folder.setup, setup)
        return _Attempt(folder, setup, config, procedure, watch or Watch()).conduct()


def stored_bench(folder: RunFolder, setup: dict[str, Any]) -> BenchFile:
    if "bench" not in setup["settings"]:
        raise InputError(f"{folder.path} was solved from a table and has no bench. Name one with --bench.")
    return check_model(BenchFile, setup["settings"]["bench"], folder.setup)


def resume_run(
    path: Path, *, config: BenchFile | None = None, dut: str | None = None, watch: Watch | None = None
) -> Run:
    """`config` replaces the stored bench, for addresses that have changed."""
    folder = RunFolder(path)
    setup = folder.read_setup()
    with lock_folder(path):
        if folder.result.exists() and (done := read_json(folder.result, FORMAT_VERSION))["outcome"] in ("pass", "fail"):
            return Run(path, done, None)
        if dut is not None and dut != setup.get("dut"):
            raise InputError(f"{path} is a run of unit {setup.get('dut')!r}, not {dut!r}. Start a new run.")
        stored = stored_bench(folder, setup)
        config = config or stored
        method = check_model(Method, setup["settings"]["method"], folder.setup)
        procedure = Procedure.of(config.shape(), config.restrict(method), load_prior(folder))
        same = all(getattr(procedure, key) == setup[key] for key in ("elements", "codes", "phase_sense"))
        if not same or (config.frequency, config.meter.averages) != (stored.frequency, stored.meter.averages):
            raise InputError(f"the array, frequency or averaging is not that of {path}. Start a new run.")
        attempt = _Attempt(folder, setup, config, procedure, watch or Watch())
        attempt.saved = read_journal(folder.journal, procedure.elements, procedure.codes)
        return attempt.conduct()


class _Attempt:
    def __init__(
        self, folder: RunFolder, setup: dict[str, Any], config: BenchFile, procedure: Procedure, watch: Watch
    ) -> None:
        self._folder, self._setup, self._config, self._procedure, self._watch = folder, setup, config, procedure, watch
        self.saved: list[Reading] = []

    def conduct(self) -> Run:
        calibration = None
        try:
            calibration, ending = self._calibrate()
            ending |= {"outcome": "pass", "exit_code": 0}
        except KeyboardInterrupt as stop:
            ending = self._cut_short("aborted", getattr(stop, "exit_code", 130), f"{stop or 'stopped'}.")
        except UndeterminedError as error:
            finding = {"kind": error.kind, "element": None, "message": str(error)}
            ending = {"outcome": "error", "exit_code": 3, "message": str(error), "findings": [finding]}
        except LabcalError as error:
            ending = self._cut_short("error", error.exit_code, str(error))
        except Exception as error:  # from a plug-in, or a fault of our own
            ending = self._cut_short("error", 3, f"unexpected {error!r}.")
        counts = {"readings": _lines(self._folder.journal), "retries": _lines(self._folder.events)}
        result = {**self._setup, "findings": [], **ending, **counts, "finished": now()}
        try:
            write_json(self._folder.result, result)
        except BenchError as error:
            result |= self._cut_short("error", 3, str(error))
        return Run(self._folder.path, result, calibration)

    def _cut_short(self, outcome: str, exit_code: int, why: str) -> dict[str, Any]:
        message = f"{why} {_lines(self._folder.journal)} readings are saved: labcal resume {self._folder.path}"
        return {"outcome": outcome, "exit_code": exit_code, "message": message}

    def _note(self, message: str) -> None:
        entry = {"time": now(), "message": message, "simulated": self._setup["simulated"]}
        with (
            suppress(OSError),
            self._folder.events.open("a", encoding="utf-8") as file,
        ):  # the journal reports a full disk
            file.write(json.dumps(entry) + "\n")

    def _calibrate(self) -> tuple[Calibration, dict[str, Any]]:
        setup, watch = self._setup, self._watch
        watch.expect(self._procedure.expected_readings, len(self.saved))
        with open_bench(self._config, dry_run=setup["dry_run"], note=self._note, show=watch.frames) as bench:
            require_same_instruments(setup["instruments"] if self.saved else {}, bench.identities)
            setup |= {"simulated": bench.simulated, "instruments": bench.identities}
            write_json(self._folder.setup, setup)
            with Journal(self._folder.journal, simulated=bench.simulated) as journal, bench.rf_on():

                def record(event: Event) -> None:
                    if isinstance(event, Reading):
                        journal.append(event)

                sequencer = bench.sequencer(record, *watch.listeners)
                sequencer.restore(self.saved)
                require_same_unit(sequencer)
                sequencer.walk(self._procedure.plan(sequencer.readings))
        calibration = self._procedure.solve(sequencer.readings, sequencer.picks)
        ending = save_calibration(self._folder, calibration, simulated=bench.simulated)
        if bench.world is not None:
            live, loss = calibration.live, 10 ** ((self._config.meter.path_loss_db or 0) / 20)
            ending["against_truth"] = asdict(accuracy(calibration.response[live], loss * bench.world.observable[live]))
            ending["estimated_real_seconds"] = len(sequencer.readings) * real_seconds_per_reading(self._config)
        return calibration, ending


def _lines(path: Path) -> int:
    return path.read_bytes().count(b"\n") if path.is_file() else 0
