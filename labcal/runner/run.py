"""One table, new or resumed: walk the plan, judge the unit, and leave a record however it ends."""

import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

from labcal.bench.bench import Bench
from labcal.bench.file import BenchFile
from labcal.bench.instruments import Instruments
from labcal.bench.stopping import exit_code_of
from labcal.core.accuracy import accuracy
from labcal.core.calibration import Calibration
from labcal.core.errors import BenchError, InputError, LabcalError, UndeterminedError, explain
from labcal.core.reading import Reading
from labcal.records.files import write_json
from labcal.records.folder import RunFolder
from labcal.records.journal import Journal, read_journal
from labcal.runner import sequence_file
from labcal.runner.beams import export_beams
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

    def __post_init__(self) -> None:
        self._calibration: Calibration | None = None
        self._ending: dict[str, Any] = {}
        """What is known so far, which the record keeps even if a later step fails."""
        self.exit_request: BaseException | None = None
        """A SystemExit or the like that ended the run, for the caller to pass on once all is recorded."""

    def conduct(self, bench: Bench, *, more_follow: bool) -> Run:
        """If `more_follow`, the unit stays set up for its next frequency, unless this one ends its test."""
        saved = read_journal(self.folder.journal, self.procedure.elements, self.procedure.codes)
        self.watch.expect(self.procedure.expected_readings, len(saved))
        try:
            bench.hold(
                lambda: self._calibrate(bench.ready(self.config.frequency, self._note), saved),
                stay_set_up=lambda: more_follow and self._ending["outcome"] in ("pass", "fail"),
            )
        except UndeterminedError as error:
            finding = {"kind": error.kind, "element": None, "message": str(error)}
            self._ending |= {"outcome": "error", "exit_code": 3, "message": str(error), "findings": [finding]}
        except Exception as error:  # a plug-in may raise anything
            exit_code = error.exit_code if isinstance(error, LabcalError) else 3
            self._ending |= self._cut_short("error", exit_code, explain(error))
        except BaseException as stop:
            self._ending |= self._cut_short("aborted", exit_code_of(stop), explain(stop))
            self.exit_request = None if isinstance(stop, KeyboardInterrupt) else stop
        counts = {"readings": self.folder.count(self.folder.journal), "retries": self.folder.count(self.folder.events)}
        return Run(self.folder.path, conclude(self.folder, self.setup | self._ending | counts), self._calibration)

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

    def _measure(self, bench: Instruments, saved: list[Reading]) -> Sequencer:
        require_same_instruments(self.setup["instruments"] if saved else {}, bench.identities)
        self.setup |= {"simulated": bench.simulated, "instruments": bench.identities}
        if self.golden and self.golden.result["simulated"] and not bench.simulated:
            raise InputError(f"the golden run {self.golden.folder.path} is simulated. Use a real one.")
        write_json(self.folder.setup, self.setup)
        with Journal(self.folder.journal, simulated=bench.simulated) as journal:

            def record(event: Event) -> None:
                if isinstance(event, Reading):
                    journal.append(event)

            bench.rf_on()
            sequencer = Sequencer(bench, self.procedure.method.envelope, [record, *self.watch.listeners])
            sequencer.restore(saved)
            require_same_unit(sequencer)
            sequencer.walk(self.procedure.plan(sequencer.readings))
            bench.rf_off()
        return sequencer

    def _calibrate(self, bench: Instruments, saved: list[Reading]) -> None:
        sequencer, config, sequence, ending = self._measure(bench, saved), self.config, self.sequence, self._ending
        cal = self.procedure.solve(sequencer.readings, sequencer.picks)
        ending |= save_calibration(self.folder, cal, simulated=bench.simulated)
        if bench.truth is not None:
            ending["against_truth"] = asdict(accuracy(cal.response[cal.live], bench.truth()[cal.live]))
            ending["estimated_real_seconds"] = sequencer.elapsed_s
        self._calibration = cal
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
        ending |= {"message": message} if message else {}
