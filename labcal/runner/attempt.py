"""One table, new or resumed: measure it, judge the unit, and leave a record however it ends."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from labcal.bench.bench import Bench
from labcal.bench.instruments import Instruments
from labcal.bench.stopping import exit_code_of
from labcal.core.accuracy import accuracy
from labcal.core.calibration import Calibration, Finding
from labcal.core.errors import InputError, LabcalError, UndeterminedError, UnsafeError, explain
from labcal.core.events import Subscriber, to_all
from labcal.core.reading import Reading
from labcal.judge.continuity import is_same_unit, require_same_instruments, require_same_tone
from labcal.judge.verdict import Outcome, failure_message
from labcal.records.folder import Run, RunFolder
from labcal.records.journal import Journal, RetryLog
from labcal.records.prior import read_prior
from labcal.records.record import Record, Resume, Setup, now
from labcal.runner.assess import assess
from labcal.runner.job import Job, write_profile
from labcal.runner.measure import measure
from labcal.runner.sequencer import Sequencer
from labcal.runner.verify import read_unseen
from labcal.sequences.resume import KEPT_READINGS, resume_plan

__all__ = ["Attempt", "Resuming", "take_up"]


@dataclass(frozen=True)
class Resuming:
    new_bench: bool
    witness: RunFolder | None
    """The last frequency that was finished, whose readings show the unit whatever this one has read."""
    accepted: Callable[[bool], None]
    """Called once the unit has been checked, with whether that was conclusive."""


def take_up(folder: RunFolder, setup: Setup, job: Job, *, new_bench: bool, unit_checked: bool | None) -> None:
    """Record a resume, and the bench that it goes on with. `unit_checked` is None if it is not this table's concern."""
    if unit_checked is not None:
        earlier = setup.settings.bench if new_bench else None
        setup.resumes += (Resume(time=now(), unit_checked=unit_checked, earlier_bench=earlier),)
    if new_bench:
        setup.settings = setup.settings.model_copy(update={"bench": job.config.stored()})
        write_profile(folder, job.config)
    folder.write_setup(setup)


class Attempt:
    def __init__(self, folder: RunFolder, job: Job, watch: Subscriber, resuming: Resuming | None = None) -> None:
        self._folder, self._job, self._resuming = folder, job, resuming
        self._record = self._as_it_stands()
        self._prior = read_prior(folder.prior)
        self._calibrator = job.calibrator(self._prior)
        self._saved = folder.read_readings(self._record)
        self._tell = to_all(RetryLog(folder.retries, self._record), watch)
        has_table = self._record.mean_level_dbm is not None
        self._cal = replace(folder.read_table()[1], readings=tuple(self._saved)) if has_table else None
        self.cut_short: BaseException | None = None
        """What ended it before its verdict, if anything did."""

    def _as_it_stands(self) -> Record:
        """A table that is there already is kept. Only what came after it is done again."""
        setup, earlier = self._folder.read_setup(), self._folder.read_record()
        self._job.furnish(self._folder, setup)
        record = Record.begun(setup)
        return record if earlier.mean_level_dbm is None else earlier.model_copy(update=dict(setup))

    def conduct(self, bench: Bench, *, more_follow: bool) -> Run:
        """If `more_follow`, the unit stays set up for its next frequency, unless this one ends its test."""
        record = self._record
        try:
            bench.hold(lambda: self._work(bench), stay_set_up=lambda: more_follow and record.complete)
        except BaseException as error:  # a plug-in may raise anything
            self.cut_short = error
            self._end_early(error)
        self._folder.count_lines(record)
        return self._folder.conclude(record, self._cal)

    def _end_early(self, error: BaseException) -> None:
        record = self._record
        record.complete = False
        if record.summary.failed and not isinstance(error, UnsafeError):
            record.end(Outcome.FAIL, f"{failure_message(record.limits)} Then: {explain(error)}")
            record.complete = True
        elif isinstance(error, UndeterminedError):
            record.findings += (Finding(error.kind, None, str(error)),)
            record.end(Outcome.ERROR, str(error))
        elif isinstance(error, Exception):
            exit_code = error.exit_code if isinstance(error, LabcalError) else None
            record.end(Outcome.ERROR, f"{explain(error)} {self._way_on(error)}".strip(), exit_code)
        else:
            record.end(Outcome.ABORTED, f"{explain(error)} {self._way_on(error)}", exit_code_of(error))

    def _way_on(self, error: BaseException) -> str:
        """A resume would meet bad input again, so it is not advised then."""
        whole = self._folder.path.parent if self._record.part_of else self._folder.path
        self._folder.count_lines(self._record)
        if isinstance(error, InputError):
            return f"The table is saved in {self._folder.path}." if self._cal else ""
        if not self._record.readings:
            return f"To try again: labcal resume {whole}"
        return f"{self._record.readings} readings are saved: labcal resume {whole}"

    def _work(self, bench: Bench) -> None:
        record, job = self._record, self._job
        witnessed = self._ask_witness(bench)
        instruments = bench.ready(job.config.frequency, self._tell)
        self._admit(instruments)
        if self._cal is None:
            self._cal = self._new_table(instruments, witnessed)
        else:
            instruments.rf_on()
            require_same_tone(record.tone_hz, instruments.tone_hz)
            sequencer = Sequencer(instruments, self._calibrator.method.envelope)
            sequencer.restore(self._saved)
            self._accept(_same_unit(sequencer, record.elements)[0] or witnessed)
            instruments.rf_off()
        assess(
            self._folder,
            record,
            self._cal,
            job.config.with_tone(record.tone_hz),
            job.sequence,
            verify=partial(read_unseen, instruments, job.config, self._folder, record, self._cal),
        )

    def _ask_witness(self, bench: Bench) -> bool:
        if not (witness := self._resuming and self._resuming.witness):
            return False
        then = witness.read_record()
        instruments = bench.ready(then.frequency_hz or self._job.config.frequency, self._tell)
        require_same_instruments(then.instruments, instruments.identities)
        instruments.rf_on()
        sequencer = Sequencer(instruments, self._calibrator.method.envelope)
        sequencer.restore(witness.read_readings(then))
        same = _same_unit(sequencer, then.elements)[0]
        instruments.rf_off()
        return same

    def _admit(self, instruments: Instruments) -> None:
        record = self._record
        require_same_instruments(record.instruments if self._saved else {}, instruments.identities)
        record.simulated, record.instruments = instruments.simulated, instruments.identities
        for what, joined in (("the golden run", record.golden), ("a run in the prior", self._prior)):
            if joined and joined.simulated and not record.simulated:
                raise InputError(f"{what} is simulated, but this bench is real. Use real runs.")
        self._folder.write_setup(record)

    def _accept(self, unit_checked: bool) -> None:
        if resuming := self._resuming:
            take_up(self._folder, self._record, self._job, new_bench=resuming.new_bench, unit_checked=unit_checked)
            resuming.accepted(unit_checked)

    def _note_tone(self, tone_hz: float | None) -> None:
        if self._saved:
            require_same_tone(self._record.tone_hz, tone_hz)
        elif tone_hz != self._record.tone_hz:
            self._record.tone_hz = tone_hz
            self._folder.write_setup(self._record)

    def _new_table(self, instruments: Instruments, witnessed: bool) -> Calibration:
        def check(sequencer: Sequencer) -> None:
            self._note_tone(instruments.tone_hz)
            same, again = _same_unit(sequencer, record.elements)
            self._accept(same or witnessed)
            for reading in again[:KEPT_READINGS]:
                sequencer.keep(reading)

        record = self._record
        with Journal(self._folder.journal, simulated=record.simulated) as journal:
            tell = to_all(journal, self._tell)
            sequencer = measure(instruments, self._calibrator, tell, self._saved, check, record.frequency_hz)
            instruments.rf_off()
        cal = record.labelled(self._calibrator.solve(sequencer.readings, sequencer.picks))
        self._folder.write_table(cal, record)
        if instruments.truth is not None:
            truth = instruments.truth(cal.gain_table is not None)
            record.against_truth = accuracy(
                *(cal.in_working_range(each)[cal.live] for each in (cal.response_by_gain, truth))
            )
            record.estimated_real_seconds = sequencer.elapsed_s
        return cal


def _same_unit(sequencer: Sequencer, elements: int) -> tuple[bool, list[Reading]]:
    """Against the readings that the sequencer has restored. Also returns those that it took."""
    chosen, again = sequencer.walk_aside(resume_plan(sequencer.readings))
    return is_same_unit(chosen, again, elements), again
