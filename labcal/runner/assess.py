"""From a table to a verdict in its record, for a run on the bench and for one that is solved again."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from labcal.bench.file import BenchFile
from labcal.core.calibration import Calibration
from labcal.core.reading import Reading
from labcal.files.sequence import SequenceFile
from labcal.judge.measures import AimedBeams, Evidence
from labcal.judge.verdict import Outcome, verdict_on
from labcal.records.folder import RunFolder
from labcal.records.record import Record
from labcal.records.verifications import add_verification
from labcal.runner.beams import correction_for, design_beams, design_lut, export, geometry_of
from labcal.runner.phaser import design_phaser, phaser_refusal
from labcal.runner.verify import against_table

__all__ = ["assess"]


def assess(
    folder: RunFolder,
    record: Record,
    cal: Calibration,
    config: BenchFile | None,
    sequence: SequenceFile,
    *,
    verify: Callable[[], Sequence[Reading]],
) -> None:
    """The limits go into the record before each step that may fail, so that a failure which they show is never lost."""

    def judge() -> None:
        record.add_verdict(verdict_on(evidence, sequence.limits.given, record.frequency_hz or 0))

    every_state = not cal.inferred[cal.live].any()
    limits = sequence.limits
    is_limited = (limits.max_corrected_gain_error_db, limits.max_corrected_phase_error_deg) != (None, None)
    if cal.gain_table or is_limited:
        record.correction = correction_for(cal, config, sequence.codebook, for_a_limit=is_limited)
    evidence = Evidence(cal, every_state, folder.read_golden(record), correction=record.correction)
    if (wanted := sequence.codebook) and (beams := design_beams(cal, config, wanted, record)):
        record.coverage = beams.coverage
        evidence = replace(
            evidence, beams=AimedBeams(beams.book.states, geometry_of(config, len(cal.live)), wanted.percentile)
        )
    judge()
    if wanted:
        trim = None if phaser_refusal(cal) else design_phaser(cal, config, wanted)
        export(beams, design_lut(cal, config, wanted), config, wanted, record, folder.path, trim)
    if sequence.verify and record.summary.failed:  # on disk, in case the program is killed while it verifies
        folder.count_lines(record)
        folder.conclude(record)
    if sequence.verify and (readings := verify()):
        verification = against_table(cal, readings)
        record.verification = add_verification(folder.path, verification, simulated=record.simulated)
        evidence = replace(evidence, verification=verification)
        judge()
    elif sequence.verify and record.judged and not record.summary.failed:
        record.end(Outcome.ERROR, "The unit cannot be judged. Its run never reached its verification; resume it.")
    level_moved = evidence.verification is not None and evidence.verification.outcome == "error"
    record.complete = record.summary.failed or not level_moved
