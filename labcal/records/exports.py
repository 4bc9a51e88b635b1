"""A codebook and its table in the formats that other tools read."""

import io
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from labcal.core.choices import ExportFormat
from labcal.core.errors import InputError
from labcal.core.numeric import Complexes, Floats, Ints
from labcal.records.record import Coverage
from labcal.records.writing import to_json

__all__ = ["FORMATS", "Beams"]

Files = Iterator[tuple[str, str | bytes]]


@dataclass(frozen=True, eq=False)
class Beams:
    codes: Ints
    directions_deg: Floats
    power_dbm: Floats
    response: Complexes
    frequency_hz: float | None
    simulated: bool
    coverage: Coverage
    frames: Callable[[], Sequence[Sequence[str]]]
    """Each beam's register writes."""

    @property
    def mark(self) -> str:
        return "SIMULATED: not from a real unit." if self.simulated else "Measured."

    def arrays(self) -> dict[str, Any]:
        names = ("codes", "directions_deg", "power_dbm", "response", "simulated")
        return {"format_version": 1, "frequency_hz": self.frequency_hz or np.nan} | {n: getattr(self, n) for n in names}


def _csv(beams: Beams) -> Files:
    codes = ",".join(f"code{element}" for element in range(beams.codes.shape[1]))
    lines = [f"beam,azimuth_deg,elevation_deg,{codes},power_dbm,simulated"]
    for beam, ((azimuth, elevation), row) in enumerate(zip(beams.directions_deg, beams.codes, strict=True)):
        codes = ",".join(str(code) if code >= 0 else "off" for code in row)
        lines.append(f"{beam},{azimuth:g},{elevation:g},{codes},{beams.power_dbm[beam]:.3f},{beams.simulated:d}")
    yield "codebook.csv", "\n".join(lines) + "\n"


def _json(beams: Beams) -> Files:
    head = {"format_version": 1, "simulated": beams.simulated, "frequency_hz": beams.frequency_hz}
    body = {name: getattr(beams, name).tolist() for name in ("directions_deg", "codes", "power_dbm")}
    yield "codebook.json", to_json({**head, **body, "coverage": beams.coverage.model_dump()})


def _header(beams: Beams) -> Files:
    rows = "".join(
        f"    {{{', '.join(map(str, row))}}}, /* azimuth {azimuth:g}, elevation {elevation:g} */\n"
        for row, (azimuth, elevation) in zip(beams.codes, beams.directions_deg, strict=True)
    )
    yield (
        "codebook.h",
        f"/* A labcal codebook. {beams.mark} */\n#ifndef LABCAL_CODEBOOK_H\n#define LABCAL_CODEBOOK_H\n"
        f"#include <stdint.h>\n\n#define LABCAL_BEAMS {len(beams.codes)}\n"
        f"#define LABCAL_ELEMENTS {beams.codes.shape[1]}\n#define LABCAL_CODES {beams.response.shape[1]}\n"
        "#define LABCAL_OFF (-1)\n\n"
        f"static const int16_t labcal_codebook[LABCAL_BEAMS][LABCAL_ELEMENTS] = {{\n{rows}}};\n\n#endif\n",
    )


def _registers(beams: Beams) -> Files:
    lines = [f"# {beams.mark} Each beam's SPI frames set every element of chips that have been started."]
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
    """A two-port file per state, whose S21 is its response against the array's mean."""
    import zipfile

    import skrf

    if beams.frequency_hz is None:
        raise InputError("Touchstone needs the frequency, which this run lacks. Solve again with --frequency.")
    frequency = skrf.Frequency.from_f([beams.frequency_hz], unit="Hz")
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for (element, code), s21 in np.ndenumerate(beams.response / np.median(np.abs(beams.response))):
            name = f"Ant{element}Ph{code}"
            network = skrf.Network(frequency=frequency, s=np.array([[[0, 0], [s21, 0]]]), name=name)
            network.comments = f"{beams.mark} Only S21 is known; the other parameters are placeholders."
            archive.writestr(f"{name}.s2p", str(network.write_touchstone(return_string=True)))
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
