"""Checking a table on the bench."""

import logging
from collections.abc import Sequence
from contextlib import closing
from functools import partial
from pathlib import Path

from labcal.beams.codebook import design_codebook
from labcal.bench.bench import Bench
from labcal.bench.file import BenchFile
from labcal.bench.instruments import Instruments
from labcal.bench.locks import lock_folder
from labcal.core.calibration import Calibration
from labcal.core.errors import InputError
from labcal.core.events import Event, Note
from labcal.core.reading import Reading
from labcal.core.setting import Setting
from labcal.judge.continuity import require_same_tone
from labcal.judge.verification import BEAM_STEP, Verification, verified
from labcal.model.in_use import forecast
from labcal.records.codebook_json import read_beams
from labcal.records.folder import RunFolder
from labcal.records.record import Record
from labcal.records.verifications import add_verification, verification_path
from labcal.runner.joins import bench_for_table, stored_bench
from labcal.runner.sequencer import Sequencer
from labcal.sequences.plan import read_each
from labcal.sequences.verify import beam_settings, verify_plan

__all__ = ["against_table", "read_unseen", "verify_run"]

_log = logging.getLogger("labcal")


def against_table(cal: Calibration, readings: Sequence[Reading]) -> Verification:
    return verified(readings, partial(forecast, cal, readings))


def read_unseen(
    instruments: Instruments,
    config: BenchFile,
    folder: RunFolder,
    record: Record,
    cal: Calibration,
    count: int = 24,
    beams: Sequence[Setting] = (),
) -> list[Reading]:
    """Any `beams` come last, when single elements have shown that the level still lets them under the ceiling."""
    envelope, array = config.restrict(record.settings.method).envelope, instruments.array
    envelope.require_possible(array)
    seen = [reading.setting for reading in folder.read_readings(record)]
    sequencer, leakage = Sequencer(instruments, envelope), cal.diagnostics.leakage if cal.diagnostics else 0
    for element, field in enumerate(cal.response[:, 0]):
        sequencer.headroom.recall(Setting({element: 0}), abs(field + leakage) ** 2)
    beam = design_codebook(cal.response, [0]).codes[0]
    instruments.rf_on()
    require_same_tone(record.tone_hz, instruments.tone_hz)
    sequencer.walk(verify_plan(cal, beam, seen, count, envelope, can_switch_off=array.can_switch_off))
    sequencer.walk(read_each(beams, BEAM_STEP, predicted=True))
    instruments.rf_off()
    return sequencer.readings


def verify_run(
    folder: RunFolder, given: BenchFile | None, count: int, codebook: Path | None = None
) -> tuple[Verification, bool, Path]:
    """The outcome, whether it is simulated, and the new verify-N.json. The beams of a `codebook` are read too."""
    record, cal = folder.read_table()
    if cal.diagnostics is None:
        raise InputError(f"{folder.path} was imported, so its noise is unknown. Make a run, and use labcal compare.")
    config = bench_for_table(folder, record, given or _units_last_bench(folder, record))
    if config is None:
        raise InputError(f"{folder.path} was solved from your own data and has no bench. Name one with --bench.")
    envelope = config.restrict(record.settings.method).envelope
    beams = beam_settings(cal, read_beams(codebook, record.id, cal), envelope) if codebook else []

    def check() -> tuple[Verification, bool, Path]:
        instruments = bench.ready(config.frequency, _warn)
        verification = against_table(cal, read_unseen(instruments, config, folder, record, cal, count, beams))
        simulated = instruments.simulated or record.simulated
        number = add_verification(folder.path, verification, simulated=simulated)
        return verification, simulated, verification_path(folder.path, number)

    with lock_folder(folder.path), closing(Bench(config, dry_run=record.dry_run)) as bench:
        return bench.hold(check)


def _units_last_bench(part: RunFolder, record: Record) -> BenchFile | None:
    """A unit may have been resumed at new addresses after this frequency was done."""
    whole = RunFolder(part.path.absolute().parent)
    if not (record.part_of and record.frequency_hz and whole.setup.is_file()):
        return None
    setup = whole.read_setup()
    replaced = setup.id == record.part_of and any(resume.earlier_bench for resume in setup.resumes)
    config = stored_bench(whole, setup) if replaced else None
    return config and config.retuned(record.frequency_hz)


def _warn(event: Event) -> None:
    if isinstance(event, Note):
        _log.warning(event.text)
