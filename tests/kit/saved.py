"""Users' own files: rows of cells, and the ways in which people save them."""

import math
from functools import cache
from pathlib import Path

import numpy as np
import openpyxl

from labcal.files.data.hints import Hints
from labcal.files.data.source import read_measurements
from tests.kit.builders import calibrated, world


def _text(rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def _with_commas(rows):
    return [[str(cell).replace(".", ",") if isinstance(cell, float) else cell for cell in row] for row in rows]


def _workbook(path, rows):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    sheet = book.create_sheet("Data")
    for row in [["Bench 3"], [], *([None, *row] for row in rows), []]:
        sheet.append(row)
    book.save(path := path.with_suffix(".xlsx"))
    return path


_TEXTS = {
    "plain": lambda rows: _text(rows).encode(),
    "byte-order mark": lambda rows: _text(rows).encode("utf-8-sig"),
    "UTF-16, tabs, capitals": lambda rows: (
        _text(rows, "\t").replace("µ", "u").upper().replace("\n", "\r\n").encode("utf-16")
    ),
    "semicolons, commas, cp1252": lambda rows: f"Bench 3 at 20 °C\n;;\n{_text(_with_commas(rows), ';')};;\n".encode(
        "cp1252"
    ),
    "titles, empty rows": lambda rows: _text(
        [["Power sweep ch1 ch2"], ["Date", 2024], [], *rows[:5], [], *rows[5:]]
    ).encode(),
}
WAYS = [*_TEXTS, "workbook"]


def save(rows, way="plain", name="data.csv"):
    """The first row is the header. Gives the path, which for a workbook has another suffix."""
    if way == "workbook":
        return _workbook(Path(name), rows)
    Path(name).write_bytes(_TEXTS[way](rows))
    return Path(name)


def read(path, **hints):
    (measurement,) = read_measurements(Path(path), Hints(**hints))
    return measurement


def dbm(watts):
    return 10 * math.log10(watts) + 30


@cache
def paper_log(**simulation):
    """The paper's readings of a 4 x 8 array, as (setting, watts)."""
    return [(each.setting, each.power_w) for each in calibrated({"guards": False}, **simulation)[0].readings]


def wide(header, code=lambda code: code, off="off", power=dbm, log=None):
    rows = ([*(code(s[n]) if n in s else off for n in range(4)), power(watts)] for s, watts in log or paper_log())
    return [header, *rows]


def swept(truth, rest=0, noise=3e-4):
    """Elements x codes: the whole array's field as each element turns, and the settings in the order of time."""
    (elements, codes), rng = truth.shape, np.random.default_rng(1)
    held, settings = dict.fromkeys(range(elements), 0 if rest == "last" else rest), []
    for element in range(elements):
        settings += [held | {element: code} for code in range(codes)]
        held = settings[-1] if rest == "last" else held
    fields = np.array([sum(truth[state] for state in each.items()) for each in settings]).reshape(truth.shape)
    return fields + noise * abs(truth).mean() * (rng.normal(size=(*truth.shape, 2)) @ [1, 1j]), settings


def aligned(**simulation):
    """A truth whose elements are roughly in phase, as one sweep of each needs."""
    return world(offset_deg=40, phase_error_deg=3, gain_error_db=0.5, **simulation).truth


def table_rows(truth):
    rows = ([n, k, 20 * math.log10(abs(x)), math.degrees(np.angle(x))] for (n, k), x in np.ndenumerate(truth))
    return [["element", "code", "gain_db", "phase_deg"], *rows]


def write_table(name, truth):
    save(table_rows(truth), name=name)


def write_touchstone(folder, truth, name="ch{0}_{1:02}.s2p", change=str.encode):
    """At 27, 28 and 29 GHz. Only the middle one has `truth`; at the others, element n is turned by ∓n radians."""
    for (element, code), value in np.ndenumerate(truth):
        s21 = value * np.exp(1j * element * np.arange(-1, 2))
        lines = (f"{27 + at} 0.1 0 {x.real:.12f} {x.imag:.12f} 0.001 0 0.1 0\n" for at, x in enumerate(s21))
        path = Path(folder, name.format(element, code, element + 1, 360 * code / truth.shape[1]))
        path.parent.mkdir(exist_ok=True, parents=True)
        path.write_bytes(change("! A VNA\n# GHz S RI R 50\n" + "".join(lines)))
