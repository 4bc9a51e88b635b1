"""lut.csv and lut.h: each element's codes for each wanted gain and phase."""

import itertools

import numpy as np

from labcal.beams.correction import LookupTable
from labcal.core.numeric import OFF_CODE, Ints
from labcal.records.exports import ChipNumbers, Files, c_chip_numbers, c_list, code_cell, mark_of

__all__ = ["lut_files"]

_ERRORS = ("gain_error_db", "phase_error_deg", "gain_sigma_db", "phase_sigma_deg")


def lut_files(lut: LookupTable, chip: ChipNumbers, *, simulated: bool) -> Files:
    chip = {name: numbers for name, numbers in chip.items() if name in _codes(lut)}
    yield "lut.csv", _csv(lut, chip, simulated=simulated)
    yield "lut.h", _header(lut, chip, simulated=simulated)


def _codes(lut: LookupTable) -> dict[str, Ints]:
    return {"code": lut.codes} if lut.gain_codes is None else {"code": lut.codes, "gain_code": lut.gain_codes}


def _csv(lut: LookupTable, chip: ChipNumbers, *, simulated: bool) -> str:
    """Errors that are unknown are left empty: those of a dead element, all of REV's, and error bars that none gave."""
    grid = [f"{gain:g},{phase:.8g}" for gain, phase in itertools.product(lut.gains_db, lut.phases_deg)]
    errors, found = [getattr(lut, name) for name in _ERRORS], lut.correction
    known = [found is not None] * 2 + [found is not None and bool(found.gain_sigma_db or found.phase_sigma_deg)] * 2
    codes = _codes(lut)
    codes |= {f"chip_{name}": np.where(lut.live, np.take(chip[name], codes[name]), OFF_CODE) for name in chip}
    blocks = [",".join(["element", "gain_db", "phase_deg", *codes, *_ERRORS, "simulated"]) + "\n"]
    for element, live in enumerate(lut.live):
        columns = [list(map(code_cell, each[..., element].ravel().tolist())) for each in codes.values()]
        for each, is_known in zip(errors, known, strict=True):
            values = each[..., element].ravel().tolist()
            columns.append([f"{value:z.3f}" for value in values] if live and is_known else [""] * len(grid))
        rows = zip(grid, *columns, strict=True)
        blocks.append("".join(f"{element},{','.join(row)},{simulated:d}\n" for row in rows))
    return "".join(blocks)


def _header(lut: LookupTable, chip: ChipNumbers, *, simulated: bool) -> str:
    gains, phases, elements = lut.codes.shape
    notes = [f"A labcal look-up table. {mark_of(simulated=simulated)}", *lut.in_words()]
    notes.append("Entry [element][g][p] is for -g * LABCAL_LUT_STEP_DB dB and p * 360 / LABCAL_LUT_PHASES degrees.")
    if lut.correction:
        notes += [f"Rms error, {name}: {figures}." for name, figures in lut.correction.in_words().items()]
    step_db = float(-lut.gains_db[1]) if gains > 1 else 0.0
    macros = {"ELEMENTS": elements, "GAINS": gains, "PHASES": phases, "STEP_DB": step_db, "OFF": "(-1)"}
    macros["FORMAT_VERSION"] = 1 if lut.gain_codes is None else 2
    lines = [
        "/* " + "\n   ".join(notes) + " */",
        "#ifndef LABCAL_LUT_H",
        "#define LABCAL_LUT_H",
        "#include <stdint.h>",
        "",
    ]
    lines += [f"#define LABCAL_LUT_{name} {value}" for name, value in macros.items()]
    for name, codes in _codes(lut).items():
        lines += [
            "",
            f"static const int16_t labcal_lut_{name}[LABCAL_LUT_ELEMENTS][LABCAL_LUT_GAINS][LABCAL_LUT_PHASES] = {{",
        ]
        for element, rows in enumerate(np.moveaxis(codes, -1, 0)):
            lines += [f"    {{ /* element {element} */", *(f"        {c_list(row)}," for row in rows), "    },"]
        lines.append("};")
    return "\n".join([*lines, "", c_chip_numbers("labcal_lut", chip) + "#endif", ""])
