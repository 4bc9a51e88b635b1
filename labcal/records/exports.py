"""A codebook and its table in the formats that other tools read.

Files with gain codes are format 2, since a reader of format 1 would set their beams at full gain.
"""

import io
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from labcal.beams.codebook import Codebook
from labcal.core.choices import ExportFormat
from labcal.core.errors import InputError
from labcal.core.numeric import Complexes, Floats, Ints, decibels
from labcal.records.record import Coverage
from labcal.records.writing import to_json

__all__ = [
    "CODEBOOK_JSON",
    "FORMATS",
    "Beams",
    "ChipNumbers",
    "Files",
    "c_chip_numbers",
    "c_list",
    "code_cell",
    "mark_of",
]

Files = Iterator[tuple[str, str | bytes]]
ChipNumbers = Mapping[str, Sequence[int]]
"""The chip's own number for each of labcal's, by "code" and "gain_code". It is empty for an array with no profile."""

CODEBOOK_JSON = "codebook.json"


def mark_of(*, simulated: bool) -> str:
    return "SIMULATED: not from a real unit." if simulated else "Measured."


def code_cell(code: int) -> str:
    return str(code) if code >= 0 else "off"


def c_list(codes: Ints) -> str:
    return f"{{{', '.join(map(str, codes.tolist()))}}}"


def c_chip_numbers(prefix: str, chip: ChipNumbers) -> str:
    """labcal's codes may be a subset of the chip's, and its gain codes may run the other way."""
    return "".join(
        f"/* The chip's own number for each {name.replace('_', ' ')}, which is the one to load. */\n"
        f"static const int16_t {prefix}_chip_{name}[{len(numbers)}] = {c_list(np.array(numbers))};\n\n"
        for name, numbers in chip.items()
    )


@dataclass(frozen=True, eq=False)
class Beams:
    book: Codebook
    response: Complexes
    """Elements x gain codes x codes."""
    run_id: str
    frequency_hz: float | None
    simulated: bool
    coverage: Coverage
    frames: Callable[[], Sequence[Sequence[str]]]
    """Each beam's register writes."""
    chip: ChipNumbers
    has_ram: bool = False
    """Whether those writes give each beam a row of the chips' beam RAM."""

    @property
    def mark(self) -> str:
        return mark_of(simulated=self.simulated)

    @property
    def format_version(self) -> int:
        return 1 if self.book.gain_codes is None else 2

    @property
    def power_dbm(self) -> Floats:
        return decibels(np.sqrt(self.book.power)) + 30

    def by_beam(self) -> dict[str, np.ndarray]:
        book = self.book
        gains = {} if book.gain_codes is None else {"gain_codes": book.gain_codes}
        aimed = {"directions_deg": book.directions_deg, "codes": book.codes, **gains, "power_dbm": self.power_dbm}
        return aimed | book.figures._asdict()

    def arrays(self) -> dict[str, Any]:
        head = {"format_version": self.format_version, "frequency_hz": self.frequency_hz or np.nan}
        gains = {} if self.book.gain_codes is None else {"response_by_gain": self.response}
        return head | self.by_beam() | {"response": self.response[:, -1], **gains, "simulated": self.simulated}


def _csv(beams: Beams) -> Files:
    book = beams.book
    columns = {"beam": [str(beam) for beam in range(len(book.codes))]}
    for name, angles in zip(("azimuth_deg", "elevation_deg"), book.directions_deg.T, strict=True):
        columns[name] = [f"{angle:g}" for angle in angles]
    for name, rows in (("code", book.codes), ("gain_code", book.gain_codes)):
        if rows is not None:
            columns |= {f"{name}{element}": list(map(code_cell, codes)) for element, codes in enumerate(rows.T)}
    figures = {} if book.gain_codes is None else book.figures._asdict()
    for name, values in {"power_dbm": beams.power_dbm, **figures}.items():
        columns[name] = [f"{value:.3f}" if np.isfinite(value) else "" for value in values]
    columns["simulated"] = [f"{beams.simulated:d}"] * len(book.codes)
    yield "codebook.csv", "".join(",".join(row) + "\n" for row in (columns, *zip(*columns.values(), strict=True)))


def _json(beams: Beams) -> Files:
    head = {"format_version": beams.format_version, "simulated": beams.simulated, "frequency_hz": beams.frequency_hz}
    body = {name: np.where(np.isfinite(each), each, np.array(None)).tolist() for name, each in beams.by_beam().items()}
    yield CODEBOOK_JSON, to_json({**head, "run_id": beams.run_id, **body, "coverage": beams.coverage.model_dump()})


def _header(beams: Beams) -> Files:
    def array(name: str, rows: Ints, notes: list[str]) -> str:
        lines = "".join(f"    {c_list(row)}, /* {note} */\n" for row, note in zip(rows, notes, strict=True))
        return f"static const int16_t {name}[LABCAL_BEAMS][LABCAL_ELEMENTS] = {{\n{lines}}};\n\n"

    book, (elements, gain_codes, codes) = beams.book, beams.response.shape
    macros: dict[str, object] = {"BEAMS": len(book.codes), "ELEMENTS": elements, "CODES": codes, "OFF": "(-1)"}
    arrays = array("labcal_codebook", book.codes, [f"azimuth {a:g}, elevation {e:g}" for a, e in book.directions_deg])
    if book.gain_codes is not None:
        macros |= {"GAIN_CODES": gain_codes, "FORMAT_VERSION": beams.format_version}
        arrays += array("labcal_gain_codes", book.gain_codes, book.figures.in_words())
        arrays += c_chip_numbers("labcal", beams.chip)
    defines = "".join(f"#define LABCAL_{name} {value}\n" for name, value in macros.items())
    yield (
        "codebook.h",
        f"/* A labcal codebook. {beams.mark} */\n#ifndef LABCAL_CODEBOOK_H\n#define LABCAL_CODEBOOK_H\n"
        f"#include <stdint.h>\n\n{defines}\n{arrays}#endif\n",
    )


def _registers(beams: Beams) -> Files:
    lines = [f"# {beams.mark} Each beam's SPI frames set every element of chips that have been started."]
    if beams.has_ram:
        lines.append("# Beam n goes into row n of the beam RAM, in place of what that row holds.")
    for beam, frames in enumerate(beams.frames()):
        lines += [f"# beam {beam}", *frames]
    yield "codebook_registers.txt", "\n".join(lines) + "\n"


def _mat(beams: Beams) -> Files:
    from scipy.io import savemat

    savemat(buffer := io.BytesIO(), beams.arrays())
    yield "codebook.mat", buffer.getvalue()


def _npz(beams: Beams) -> Files:
    np.savez(buffer := io.BytesIO(), **beams.arrays())
    yield "codebook.npz", buffer.getvalue()


def _touchstone(beams: Beams) -> Files:
    """A two-port file per state, whose S21 is its response against the array's median at full gain."""
    import zipfile

    import skrf

    if beams.frequency_hz is None:
        raise InputError("Touchstone needs the frequency, which this run lacks. Solve again with --frequency.")
    blank = skrf.Network(frequency=skrf.Frequency.from_f([beams.frequency_hz], unit="Hz"), s=np.zeros((1, 2, 2)))
    blank.comments = f"{beams.mark} Only S21 is known; the other parameters are placeholders."
    head = str(blank.write_touchstone("blank", return_string=True)).rstrip().rpartition("\n")[0]  # once, as it is slow
    table = beams.response / np.median(np.abs(beams.response[:, -1]))
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for (element, gain_code, code), s21 in np.ndenumerate(table):
            name = f"Ant{element}Ph{code}" + ("" if beams.book.gain_codes is None else f"G{gain_code}")
            line = f"{float(beams.frequency_hz)} 0.0 0.0 {s21.real} {s21.imag} 0.0 0.0 0.0 0.0"
            archive.writestr(f"{name}.s2p", f"{head}\n{line}\n")
    yield "touchstone.zip", buffer.getvalue()


FORMATS: dict[ExportFormat, Callable[[Beams], Files]] = {
    "csv": _csv,
    "json": _json,
    "c": _header,
    "registers": _registers,
    "mat": _mat,
    "npz": _npz,
    "touchstone": _touchstone,
}
"""Those that hold beams. The look-up table and the Phaser's files need none, and have modules of their own."""
