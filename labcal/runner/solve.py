"""Solving again with no hardware, from a run folder or a table of readings. A run's limits are applied again."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from labcal.bench.file import BenchFile
from labcal.bench.locks import lock_folder
from labcal.core.calibration import Calibration
from labcal.core.choices import PlanName, SolverName
from labcal.core.errors import InputError, UndeterminedError
from labcal.core.instrument import Size
from labcal.core.method import Method
from labcal.core.numeric import Ints
from labcal.core.reading import Reading
from labcal.core.setting import Setting
from labcal.drivers.chips.profiles import COPY_NAME
from labcal.files.schema import check_model
from labcal.files.sequence import SequenceFile
from labcal.judge.verdict import Outcome
from labcal.judge.verification import Verification
from labcal.records.folder import Run, RunFolder
from labcal.records.frequencies import part_name, whole_record
from labcal.records.journal import Journal
from labcal.records.prior import read_prior
from labcal.records.readings_table import read_readings_table
from labcal.records.record import Record, Settings, Setup
from labcal.records.verifications import add_verification, failed_since, read_verifications
from labcal.records.writing import make_folder, write_atomically
from labcal.runner.assess import assess
from labcal.runner.job import Job, needs_every_state
from labcal.runner.joins import bench_for_table, stored_bench
from labcal.runner.verify import against_table
from labcal.sequences.methods import METHODS, calibrator_for, likely_plan

__all__ = ["Choices", "solve_folder", "solve_source"]

_CARRIED_OVER = {"dry_run", "dut", "frequency_hz", "golden", "instruments", "resumes", "sequence_name"}


@dataclass(frozen=True)
class Choices:
    """Each that is given overrides the run's own."""

    plan: PlanName | None = None
    solver: SolverName | None = None
    codes: int | None = None
    phase_sense: int | None = None


@dataclass(frozen=True)
class Solved:
    setup: Setup
    cal: Calibration
    sequence: SequenceFile | None = None
    source: RunFolder | None = None


def solve_source(source: Path, out: Path, choices: Choices) -> Run:
    """Nothing is written unless every table could be found."""
    folder = RunFolder(out)
    folder.require_new()
    earlier = RunFolder(source if source.is_dir() else source.parent)
    if not (source.is_dir() or source == earlier.journal):
        return _keep(_solve_table(source, choices), folder)
    setup = earlier.read_setup()
    frequencies = _sequence_of(earlier, setup).frequencies
    if setup.frequency_hz is not None or len(frequencies) < 2:
        return _keep(solve_folder(earlier, choices), folder)
    parts = [RunFolder(earlier.path / part_name(each)) for each in frequencies]
    if unread := [part.path.name for part in parts if not (part.journal.is_file() and part.journal.stat().st_size)]:
        raise InputError(f"{source} has no readings at {unread[0]}. Resume it, or solve one frequency's folder.")
    solved = [solve_folder(part, choices) for part in parts]
    whole = _setup_from(earlier, setup, solved[0].setup.settings.method, solved[0].setup.phase_sense)
    make_folder(out)
    folder.begin(whole)
    runs = []
    for part, each in zip(parts, solved, strict=True):
        each.setup.part_of = whole.id
        runs.append(_keep(each, RunFolder(out / part.path.name)))
    record = whole_record(whole, {run.folder.name: run.record for run in runs}, len(runs))
    return folder.conclude(record, parts=tuple(runs))


def _solve_table(path: Path, choices: Choices) -> Solved:
    logged = read_readings_table(path, choices.codes)
    size = Size(logged.elements, logged.codes, choices.phase_sense or 1)
    try:
        method = Method(choices.plan or likely_plan(logged.readings, size), choices.solver or "ml")
        cal = calibrator_for(size, method).solve(logged.readings)
    except UndeterminedError as error:
        raise InputError(f"{path}: {error}") from None
    setup = Setup.new(size.elements, size.codes, size.phase_sense, Settings(method=method), simulated=False)
    setup.solved_from = str(path)
    return Solved(setup, cal)


def solve_folder(folder: RunFolder, choices: Choices) -> Solved:
    earlier = folder.read_setup()
    if choices.codes not in (None, earlier.codes):
        raise InputError(f"{folder.path} was measured with {earlier.codes} codes. Leave out --codes.")
    kind, sequence = METHODS[plan := choices.plan or earlier.settings.method.plan], _sequence_of(folder, earlier)
    method = kind.within_reach(replace(earlier.settings.method, plan=plan, max_on=None))
    method = replace(method, solver=choices.solver or method.solver)
    size = Size(earlier.elements, earlier.codes, choices.phase_sense or earlier.phase_sense)
    stored = read_prior(folder.prior) if size.phase_sense == earlier.phase_sense else None
    every_state, neighbours = needs_every_state(sequence), _neighbours(folder, earlier)
    calibrator = kind(size, method, stored and stored.prior, every_state=every_state, neighbours=neighbours)
    readings = folder.read_readings(earlier)
    try:
        cal = calibrator.solve(readings)
    except UndeterminedError as error:
        raise InputError(f"{folder.path}: {error}") from None
    setup = _setup_from(folder, earlier, replace(method, max_on=earlier.settings.method.max_on), size.phase_sense)
    return Solved(setup, cal, sequence, folder)


def _neighbours(folder: RunFolder, setup: Setup) -> Ints | None:
    """None for a table of readings, and for a run of the first release whose profile has gone."""
    with suppress(InputError):
        if config := stored_bench(folder, setup):
            return config.resolve_geometry(setup.elements).neighbours()
    return None


def _sequence_of(folder: RunFolder, setup: Setup) -> SequenceFile:
    return check_model(SequenceFile, setup.settings.sequence or {}, folder.setup)


def _setup_from(folder: RunFolder, earlier: Setup, method: Method, phase_sense: int) -> Setup:
    settings = earlier.settings.model_copy(update={"method": method})
    setup = Setup.new(earlier.elements, earlier.codes, phase_sense, settings, simulated=earlier.simulated)
    return setup.model_copy(
        update={key: getattr(earlier, key) for key in _CARRIED_OVER} | {"solved_from": str(folder.path)}
    )


def _keep(solved: Solved, folder: RunFolder) -> Run:
    setup, cal, source, sequence = solved.setup, solved.cal, solved.source, solved.sequence or SequenceFile()
    make_folder(folder.path)
    with lock_folder(folder.path):
        folder.require_new()
        config = _copy_references(source, folder, setup, sequence) if source else None
        if source and source.read_setup().phase_sense != setup.phase_sense:
            folder.mirror_golden(setup)
        folder.begin(setup)
        with Journal(folder.journal, simulated=setup.simulated) as journal:
            for reading in cal.readings:
                journal.append(reading)
        record = Record.begun(setup)
        folder.write_table(cal, record)
        folder.count_lines(record)
        sequence = sequence if config else sequence.model_copy(update={"codebook": None})
        verify = partial(_verifying_readings, source)
        assess(folder, record, cal, config, sequence, verify=verify)
        if source and (later := failed_since(source.path, source.read_record())):
            check = against_table(cal, _readings_of(later))
            number = add_verification(folder.path, check, simulated=setup.simulated)
            if check.outcome == "fail" and record.outcome is Outcome.PASS:
                record.verification = number
                record.end(Outcome.ERROR, f"A later verification failed. {check.message}")
        record.complete = True
        return folder.conclude(record, cal)


def _copy_references(source: RunFolder, folder: RunFolder, setup: Setup, sequence: SequenceFile) -> BenchFile | None:
    """Returns the bench. A run of the first release names its profile and golden run by path, and they may be gone."""
    for path in (source.prior, source.golden, *source.path.glob(f"{Path(COPY_NAME).stem}*")):
        if path.is_file():
            write_atomically(folder.path / path.name, path.read_bytes())
    try:
        config = bench_for_table(folder, setup, None)
    except InputError:
        return None
    if config:
        with suppress(InputError):  # its limits are then not judged, and the verdict says so
            Job(config, sequence.model_copy(update={"prior": ()})).furnish(folder, setup)
    return config


def _verifying_readings(source: RunFolder | None) -> Sequence[Reading]:
    """Those on which the run's outcome rested."""
    checks = read_verifications(source.path) if source else {}
    check = checks.get(source.read_record().verification or 1) if source else None
    return _readings_of(check) if check else []


def _readings_of(check: Verification) -> list[Reading]:
    return [Reading(Setting.parse(each.setting), each.measured_w) for each in check.readings]
