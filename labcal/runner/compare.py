"""Two run folders' tables, made comparable, and how they differ."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from labcal.core.calibration import WORKING_RANGE_DB, Calibration
from labcal.core.units import format_hertz
from labcal.files.data.conditions import same_tone
from labcal.files.table import listed
from labcal.judge.comparison import Difference, difference
from labcal.records.folder import RunFolder
from labcal.records.record import Record

__all__ = ["Comparison", "compare_runs"]

_MIRRORED = 0.5
"""A table is taken for a mirror image if mirroring it leaves under this share of the difference in phase."""
_BY_STATE = ("response", "gain_sigma_db", "phase_sigma_deg", "relative_phase_sigma_deg", "inferred")


@dataclass(frozen=True)
class Side:
    path: Path
    record: Record
    cal: Calibration

    @property
    def name(self) -> str:
        return f"{'SIMULATED ' if self.record.simulated else ''}{self.record.dut or self.path}"

    @property
    def findings(self) -> str:
        return ", ".join(sorted({each.kind for each in self.record.findings})) or "none"


@dataclass(frozen=True)
class Comparison:
    a: Side
    b: Side
    apart: Difference
    remarks: tuple[str, ...]

    @property
    def level(self) -> str:
        if self.a.cal.level_unit != self.b.cal.level_unit:
            return f"The levels are in {self.a.cal.level_unit} and {self.b.cal.level_unit}, and do not compare."
        return f"B less A: level {self.apart.level_db:+z.2f} dB."


def compare_runs(path_a: Path, path_b: Path) -> Comparison:
    first, second = RunFolder(path_a), RunFolder(path_b)
    a, b = (
        Side(each.path, *each.read_table()) for each in (_at_the_tone_of(first, second), _at_the_tone_of(second, first))
    )
    fewest = min(a.record.codes, b.record.codes)
    a, b = _with_codes(a, fewest, b), _with_codes(b, fewest, a)
    apart = difference(a.cal, b.cal)
    return Comparison(a, b, apart, tuple(_remarks(a, b, apart)))


def _at_the_tone_of(folder: RunFolder, other: RunFolder) -> RunFolder:
    """Of several frequencies, the one that the other run has."""
    tone_hz, parts = other.read_setup().frequency_hz, folder.parts(folder.read_setup())
    alike = [part for part in parts if tone_hz and same_tone(part.read_setup().frequency_hz or 0, tone_hz)]
    return alike[0] if len(alike) == 1 else folder


def _with_codes(side: Side, codes: int, other: Side) -> Side:
    """A VNA's table often has all of a chip's codes, and a run only some."""
    step, rest = divmod(side.record.codes, codes)
    whole_turns = not any(
        each.kind == "irregular" and each.element is None for each in side.cal.findings + other.cal.findings
    )
    alike = side.record.elements == other.record.elements and whole_turns and not rest
    if not (alike and (side.record.imported or other.record.imported)):
        return side
    return replace(side, cal=replace(side.cal, **{name: getattr(side.cal, name)[:, ::step] for name in _BY_STATE}))


def _remarks(a: Side, b: Side, apart: Difference) -> Iterator[str]:
    tone_a, tone_b = a.record.frequency_hz, b.record.frequency_hz
    if tone_a and tone_b and not same_tone(tone_a, tone_b):
        yield f"The frequencies differ: {format_hertz(tone_a)} and {format_hertz(tone_b)}."
    for name, side, other in (("A", a, b), ("B", b, a)):
        if (step := side.record.codes // other.record.codes) > 1:
            yield f"{name} has {side.record.codes} codes. Its 0, {step}, ... stand for the other's 0, 1, ..."
        if dead := [str(element) for element, live in enumerate(side.cal.live) if not live]:
            yield f"Dead in {name}, and left out of the figures: element {listed(dead)}."
    if a.cal.gain_codes == b.cal.gain_codes > 1:
        whole = difference(a.cal, b.cal, by_gain=True)
        yield (
            f"Over the top {WORKING_RANGE_DB:g} dB of gain they differ by {whole.rms_gain_db:.3f} dB and "
            f"{whole.rms_phase_deg:.2f} deg rms. All else here is at full gain."
        )
    elif a.cal.gain_table or b.cal.gain_table:
        yield "They do not have the same gain codes, and so are compared at full gain only."
    if a.cal.has_error_bars != b.cal.has_error_bars:
        yield f"{'B' if a.cal.has_error_bars else 'A'} has no error bars, and is taken to be exact."
    if (
        difference(a.cal, replace(b.cal, response=b.cal.response.conj())).rms_phase_deg
        < _MIRRORED * apart.rms_phase_deg
    ):
        name, side = ("B", b) if a.record.imported else ("A", a)
        yield (
            "The tables are mirror images: phase turns the other way. Power alone cannot tell which is right; "
            f"to turn {name} over, solve it again with --phase-sense={-side.record.phase_sense}."
        )
