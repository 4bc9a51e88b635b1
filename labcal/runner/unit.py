"""One unit: its folder, a table at each frequency, its record, and its row in the database."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from labcal.bench.bench import Bench
from labcal.core.errors import BenchError, InputError, UnsafeError, explain
from labcal.core.events import Finished, Subscriber
from labcal.judge.verdict import Outcome, failure_message
from labcal.records.folder import Run, RunFolder
from labcal.records.frequencies import part_name, whole_record
from labcal.records.record import Record, Setup, new_id
from labcal.runner.attempt import Attempt, Resuming, take_up
from labcal.runner.job import Job, write_profile

if TYPE_CHECKING:
    from labcal.records.database import Database

__all__ = ["Unit", "index"]

_log = logging.getLogger("labcal")


def index(database: "Database | None", folder: RunFolder, record: Record) -> bool:
    """The folder is the record, so a database that fails costs only a warning."""
    try:
        if database:
            database.store([(folder.path, record.summary)])
    except (BenchError, InputError) as error:
        _log.warning("labcal: %s The result is safe in its folder; later, run: labcal import %s", error, folder.path)
        return False
    return True


@dataclass
class Unit:
    """Its methods run within the bench's `hold`, where a signal stops an attempt but cannot cut a record short."""

    folder: RunFolder
    setup: Setup
    jobs: Sequence[Job]
    bench: Bench
    watch: Subscriber
    database: "Database | None"

    def begin(self) -> Run:
        """The database hears of it now, so that a run which is killed is not lost to the yield."""
        self.folder.begin(self.setup)
        write_profile(self.folder, self.jobs[0].config)
        index(self.database, self.folder, Record.begun(self.setup))
        return self._finish(resumed=False, new_bench=False)

    def resume(self, *, new_bench: bool) -> Run:
        return self._finish(resumed=True, new_bench=new_bench)

    def _finish(self, *, resumed: bool, new_bench: bool) -> Run:
        if len(self.jobs) == 1:
            resuming = Resuming(new_bench, None, lambda unit_checked: None) if resumed else None
            attempt = Attempt(self.folder, self.jobs[0], self.watch, resuming)
            run, cut_short = attempt.conduct(self.bench, more_follow=False), attempt.cut_short
        else:
            run, cut_short = self._each_frequency(resumed=resumed, new_bench=new_bench)
        index(self.database, self.folder, run.record)
        self.watch(Finished(self.folder.path))
        ends_as_an_outcome = isinstance(cut_short, Exception | None) or (
            isinstance(cut_short, KeyboardInterrupt) and run.outcome != Outcome.FAIL
        )
        if cut_short and not ends_as_an_outcome:  # a SystemExit, or a stop that the outcome does not tell of
            raise cut_short
        return run

    def _part(self, job: Job) -> RunFolder:
        part = RunFolder(self.folder.path / part_name(job.config.frequency))
        if not part.setup.exists():
            settings = self.setup.settings.model_copy(update={"bench": job.config.stored()})
            own = {"id": new_id(), "part_of": self.setup.id, "frequency_hz": job.config.frequency, "settings": settings}
            part.begin(self.setup.model_copy(update=own | {"resumes": (), "span_deg": job.config.span_deg}))
        if not part.result.exists():
            job.furnish(part, setup := part.read_setup())
            part.write_setup(setup)
        return part

    def _each_frequency(self, *, resumed: bool, new_bench: bool) -> tuple[Run, BaseException | None]:
        """A frequency that cannot be judged does not end the test, since a later one may still fail the unit."""
        parts = [self._part(job) for job in self.jobs]

        def accepted(unit_checked: bool) -> None:
            take_up(self.folder, self.setup, self.jobs[0], new_bench=new_bench, unit_checked=unit_checked)
            doubt = None if unit_checked else False  # frequencies yet to begin record only a doubt about the unit
            for later, job in list(zip(parts, self.jobs, strict=True))[len(runs) + 1 :]:
                take_up(later, later.read_setup(), job, new_bench=new_bench, unit_checked=doubt)

        runs: list[Run] = []
        cut_short = None
        for part, job in zip(parts, self.jobs, strict=True):
            if part.read_record().complete:
                runs.append(part.as_run())
                continue
            resuming = Resuming(new_bench, parts[len(runs) - 1] if runs else None, accepted) if resumed else None
            attempt, resumed = Attempt(part, job, self.watch, resuming), False
            runs.append(attempt.conduct(self.bench, more_follow=job is not self.jobs[-1]))
            if (cut_short := attempt.cut_short) or not runs[-1].record.complete:
                break
        return self._conclude(runs, cut_short), cut_short

    def _conclude(self, runs: list[Run], cut_short: BaseException | None) -> Run:
        whole = whole_record(self.setup, {run.folder.name: run.record for run in runs}, len(self.jobs))
        if isinstance(cut_short, UnsafeError):
            whole.end(Outcome.ERROR, runs[-1].record.message)
        elif cut_short and whole.outcome is Outcome.FAIL:
            whole.message = f"{failure_message(whole.limits)} Then: {explain(cut_short)}"
        return self.folder.conclude(whole, parts=tuple(runs))
