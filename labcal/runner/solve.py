"""Solving again with no hardware, from a run folder or a user's own data. A run's limits are applied again."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from labcal.bench.file import BenchFile
from labcal.bench.locks import lock_folder
from labcal.core.calibration import Calibration
from labcal.core.errors import InputError, UndeterminedError
from labcal.core.method import Method
from labcal.core.numeric import Ints
from labcal.core.reading import Reading
from labcal.core.setting import Setting
from labcal.drivers.chips.profiles import COPY_NAME
from labcal.files.data.hints import Hints
from labcal.files.data.source import read_measurements
from labcal.files.data.sweeps import is_doubt_of_the_rest
from labcal.files.schema import check_model
from labcal.files.sequence import SequenceFile
from labcal.judge.verdict import Outcome
from labcal.judge.verification import BEAM_STEP, Verification
from labcal.records.folder import Run, RunFolder
from labcal.records.frequencies import folder_names, part_name, whole_record
from labcal.records.journal import Journal
from labcal.records.prior import read_prior
from labcal.records.record import Record, Setup, label, new_id
from labcal.records.verifications import add_verification, failed_since, read_verifications
from labcal.records.writing import make_folder, write_atomically
from labcal.runner.assess import assess
from labcal.runner.choices import Choices
from labcal.runner.job import Job, needs_every_state
from labcal.runner.joins import bench_for_table, stored_bench
from labcal.runner.own_data import table_from
from labcal.runner.verify import against_table
from labcal.sequences.methods import METHODS

__all__ = ["solve_folder", "solve_source"]

_CARRIED_OVER = (
    *("assumed", "dry_run", "dut", "frequency_hz", "gain_wiring", "golden", "instruments"),
    *("label", "level_unit", "mock_centre_hz", "resumes", "sequence_name", "span_deg", "tone_hz"),
)


@dataclass(frozen=True)
class Solved:
    setup: Setup
    cal: Calibration
    sequence: SequenceFile | None = None
    source: RunFolder | None = None


def solve_source(source: Path, out: Path, choices: Choices, hints: Hints) -> Run:
    """Nothing is written unless every table could be found."""
    folder, earlier = RunFolder(out), RunFolder(source if source.is_dir() else source.parent)
    folder.require_new()
    if (source.is_dir() and (earlier.setup.exists() or earlier.journal.exists())) or source == earlier.journal:
        if flags := [
            name for name, value in vars(hints).items() if value != getattr(Hints(), name) and name != "codes"
        ]:
            raise InputError(f"{source} is labcal's own, so --{flags[0].replace('_', '-')} has no use. Leave it out.")
        whole, solved = _from_a_run(earlier, choices)
    else:
        whole, solved = _from_own_data(source, choices, hints)
    for setup in filter(None, [whole, *(each.setup for each in solved.values())]):
        setup.dut = label("serial number", choices.dut) or setup.dut
    if whole is None:
        return _keep(solved[""], folder)
    make_folder(out)
    folder.begin(whole)
    runs = []
    for name, each in solved.items():
        each.setup.part_of = whole.id
        runs.append(_keep(each, RunFolder(out / name)))
    record = whole_record(whole, {run.folder.name: run.record for run in runs}, len(runs))
    return folder.conclude(record, parts=tuple(runs))


def _from_a_run(earlier: RunFolder, choices: Choices) -> tuple[Setup | None, dict[str, Solved]]:
    """The setup over all the tables, if there are several, and each table by the name of its folder."""
    setup = earlier.read_setup()
    frequencies = _sequence_of(earlier, setup).frequencies
    several = setup.frequency_hz is None and len(frequencies) > 1
    names = list(map(part_name, frequencies)) if several else earlier.read_record().parts
    if not names:
        return None, {"": solve_folder(earlier, choices)}
    parts = [RunFolder(earlier.path / name) for name in names]
    unread = [part.path.name for part in parts if not (part.journal.is_file() and part.journal.stat().st_size)]
    if unread and not setup.imported:
        raise InputError(f"{earlier.path} has no readings at {unread[0]}. Resume it, or solve one frequency's folder.")
    solved = {part.path.name: solve_folder(part, choices) for part in parts}
    first = next(iter(solved.values())).setup
    return _setup_from(earlier, setup, first.settings.method, first.phase_sense), solved


def _from_own_data(path: Path, choices: Choices, hints: Hints) -> tuple[Setup | None, dict[str, Solved]]:
    tables = [Solved(*table_from(path, each, choices)) for each in read_measurements(path, hints)]
    if not hints.split:
        return None, {"": tables[0]}
    setups = [each.setup for each in tables]
    own = {
        "id": new_id(),
        "label": None,
        "frequency_hz": setups[0].frequency_hz if len({each.frequency_hz for each in setups}) == 1 else None,
        "assumed": tuple(dict.fromkeys(sentence for each in setups for sentence in each.assumed)),
        "simulated": any(each.simulated for each in setups),
    }
    names = folder_names([each.label or "" for each in setups])
    return setups[0].model_copy(update=own), dict(zip(names, tables, strict=True))


def solve_folder(folder: RunFolder, choices: Choices) -> Solved:
    earlier = folder.read_setup()
    if earlier.imported:
        raise InputError(
            f"{folder.path} holds a table that was imported, and no readings. Solve its file again instead."
        )
    if choices.codes not in (None, earlier.codes):
        raise InputError(f"{folder.path} was measured with {earlier.codes} codes. Leave out --codes.")
    kind, sequence = METHODS[plan := choices.plan or earlier.settings.method.plan], _sequence_of(folder, earlier)
    method = kind.within_reach(replace(earlier.settings.method, plan=plan, max_on=None))
    method = replace(method, solver=choices.solver or method.solver)
    size = earlier.size._replace(phase_sense=choices.phase_sense or earlier.phase_sense)
    stored = read_prior(folder.prior) if size.phase_sense == earlier.phase_sense else None
    every_state, neighbours = needs_every_state(sequence), _neighbours(folder, earlier)
    calibrator = kind(
        size, method, stored and stored.prior, every_state=every_state, neighbours=neighbours, span_deg=earlier.span_deg
    )
    readings = folder.read_readings(earlier)
    try:
        cal = calibrator.solve(readings)
    except UndeterminedError as error:
        raise InputError(f"{folder.path}: {error}") from None
    setup = _setup_from(folder, earlier, replace(method, max_on=earlier.settings.method.max_on), size.phase_sense)
    doubts = tuple(each for each in folder.read_record().findings if is_doubt_of_the_rest(each))
    return Solved(setup, replace(cal, findings=(*doubts, *cal.findings)), sequence, folder)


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
    setup = Setup.new(earlier.size._replace(phase_sense=phase_sense), settings, simulated=earlier.simulated)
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
    for path in (source.prior, source.golden, source.golden_gains, *source.path.glob(f"{Path(COPY_NAME).stem}*")):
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
    """A codebook's beams come last."""
    steps = [""] * (len(check.readings) - len(check.beams)) + [BEAM_STEP] * len(check.beams)
    return [
        Reading(Setting.parse(each.setting), each.measured_w, step=step)
        for each, step in zip(check.readings, steps, strict=False)
    ]
