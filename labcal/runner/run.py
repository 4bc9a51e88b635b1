"""One table, new or resumed: walk the plan, judge the unit, and leave a record however it ends."""

import json
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import asdict, dataclass
from typing import Any

from labcal.bench.file import BenchFile
from labcal.core.accuracy import accuracy
from labcal.core.calibration import Calibration
from labcal.core.errors import BenchError, InputError, LabcalError, UndeterminedError
from labcal.core.reading import Reading
from labcal.records.files import write_json
from labcal.records.folder import RunFolder
from labcal.records.journal import Journal, read_journal
from labcal.runner import sequence_file
from labcal.runner.beams import export_beams
from labcal.runner.bench import Bench, real_seconds_per_reading
from labcal.runner.continuity import require_same_instruments, require_same_unit
from labcal.runner.limits import judge, verdict
from labcal.runner.procedure import Procedure
from labcal.runner.record import Run, conclude, now, save_calibration
from labcal.runner.sequencer import Event, Listener, Sequencer
from labcal.runner.stored import Stored, geometry_of
from labcal.runner.verify import verify_on

__all__ = ["Attempt", "Watch"]


@dataclass(frozen=True)
class Watch:
    """Who follows a run as it goes."""

    expect: Callable[[int, int], None] = lambda total, done: None
    listeners: Sequence[Listener] = ()
    frames: Callable[[str], None] | None = None


@dataclass
class Attempt:
    folder: RunFolder
    setup: dict[str, Any]
    config: BenchFile
    sequence: sequence_file.Sequence
    procedure: Procedure
    golden: Stored | None
    watch: Watch

    def conduct(self, connect: Callable[[BenchFile, Callable[[str], None]], AbstractContextManager[Bench]]) -> Run:
        saved = read_journal(self.folder.journal, self.procedure.elements, self.procedure.codes)
        self.watch.expect(self.procedure.expected_readings, len(saved))
        calibration = None
        try:
            with connect(self.config, self._note) as bench:
                calibration, ending = self._calibrate(bench, saved)
        except KeyboardInterrupt as stop:
            ending = self._cut_short("aborted", getattr(stop, "exit_code", 130), f"{str(stop) or 'stopped'}.")
        except UndeterminedError as error:
            finding = {"kind": error.kind, "element": None, "message": str(error)}
            ending = {"outcome": "error", "exit_code": 3, "message": str(error), "findings": [finding]}
        except LabcalError as error:
            ending = self._cut_short("error", error.exit_code, str(error))
        except Exception as error:  # from a plug-in, or a fault of our own
            ending = self._cut_short("error", 3, f"unexpected {error!r}.")
        counts = {"readings": self.folder.count(self.folder.journal), "retries": self.folder.count(self.folder.events)}
        return Run(self.folder.path, conclude(self.folder, self.setup | ending | counts), calibration)

    def _cut_short(self, outcome: str, exit_code: int, why: str) -> dict[str, Any]:
        whole = self.folder.path.parent if "part_of" in self.setup else self.folder.path
        message = f"{why} {self.folder.count(self.folder.journal)} readings are saved: labcal resume {whole}"
        return {"outcome": outcome, "exit_code": exit_code, "message": message}

    def _note(self, message: str) -> None:
        entry = {"time": now(), "message": message, "simulated": self.setup["simulated"]}
        with (
            suppress(OSError),
            self.folder.events.open("a", encoding="utf-8") as file,
        ):  # the journal reports a full disk
            file.write(json.dumps(entry) + "\n")

    def _measure(self, bench: Bench, saved: list[Reading]) -> Sequencer:
        require_same_instruments(self.setup["instruments"] if saved else {}, bench.identities)
        self.setup |= {"simulated": bench.simulated, "instruments": bench.identities}
        if self.golden and self.golden.result["simulated"] and not bench.simulated:
            raise InputError(f"the golden run {self.golden.folder.path} is simulated. Use a real one.")
        write_json(self.folder.setup, self.setup)
        with Journal(self.folder.journal, simulated=bench.simulated) as journal, bench.rf_on():

            def record(event: Event) -> None:
                if isinstance(event, Reading):
                    journal.append(event)

            sequencer = bench.sequencer(record, *self.watch.listeners)
            sequencer.restore(saved)
            require_same_unit(sequencer)
            sequencer.walk(self.procedure.plan(sequencer.readings))
        return sequencer

    def _calibrate(self, bench: Bench, saved: list[Reading]) -> tuple[Calibration, dict[str, Any]]:
        sequencer, config, sequence = self._measure(bench, saved), self.config, self.sequence
        cal = self.procedure.solve(sequencer.readings, sequencer.picks)
        ending = save_calibration(self.folder, cal, simulated=bench.simulated)
        if bench.world is not None:
            loss = 10 ** ((config.meter.path_loss_db or 0) / 20)
            ending["against_truth"] = asdict(accuracy(cal.response[cal.live], loss * bench.world.observable[cal.live]))
            ending["estimated_real_seconds"] = len(cal.readings) * real_seconds_per_reading(config)
        stored, beams = Stored(self.folder, self.setup | ending, cal, config), None
        verification = verify_on(bench, stored) if sequence.verify else None
        if sequence.codebook:
            book = export_beams(stored, sequence.codebook, self.folder.path)[0]
            beams, ending["coverage"] = (book.codes, geometry_of(config, len(cal.live))), book.coverage
        golden = self.golden.calibration if self.golden else None
        if golden and not (golden.live & cal.live).any():
            raise BenchError("no element is live in both this unit and the golden one. Check the golden run.")
        limits = judge(cal, sequence, golden=golden, beams=beams, verification=verification)
        outcome, message = verdict(cal, limits, verification)
        ending |= {"outcome": outcome, "exit_code": {"pass": 0, "fail": 1}.get(outcome, 3)}
        ending["limits"] = [{**each, "frequency_hz": config.frequency} for each in limits]
        return cal, ending | ({"message": message} if message else {})
