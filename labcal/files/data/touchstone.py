"""Touchstone files, in a folder or a zip archive. Each file's name says which element and code it holds."""

import io
import re
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from labcal.core.errors import InputError
from labcal.core.numeric import TINY, Complexes, Floats, decibels
from labcal.core.size import MAX_STATES
from labcal.core.units import format_hertz
from labcal.files.cells import as_number, column_name, quoted
from labcal.files.data import names
from labcal.files.data.axes import codes_run_down
from labcal.files.data.conditions import MOST_PARTS, same_tone
from labcal.files.data.hints import Hints
from labcal.files.data.power import ZERO_DB
from labcal.files.data.sheet import Sheet
from labcal.files.grids import MAX_TABLE_BYTES, open_archive
from labcal.files.quantities import parse_hertz
from labcal.files.text import decode, read_bytes

__all__ = ["is_touchstone", "read_touchstone", "touchstone_files"]

_SUFFIX = re.compile(r"\.(s\d{1,2}p|ts)", re.IGNORECASE)
_NUMBER_IN_NAME = re.compile(r"([a-z]*)[ _=]?(-?)(\d+(?:[.,]\d+|p\d+(?= ?(?:deg|°)))?)( ?deg|°)?")
_PARAMETER = re.compile(r"s(\d)(\d)|s(\d\d?)_(\d\d?)")
_LARGEST_FILE_BYTES = 64 * 2**20
_ONLY_PATH = 10
"""In amplitude. An amplifier passes far less than a tenth of its gain backwards."""
_NAMING = "Name each like ch0_05.s2p, with the element first and then the code."

Files = dict[str, Callable[[], bytes]]
"""By path within the folder."""


class _Number(NamedTuple):
    """In a file's name."""

    word: str
    dash: str
    text: str
    unit: str


def is_touchstone(name: str) -> bool:
    path = PurePosixPath(name)
    return bool(_SUFFIX.fullmatch(path.suffix)) and not path.name.startswith(".")  # macOS adds ._ files


def touchstone_files(path: Path) -> Files:
    """Those in a folder and in its own folders, or in a zip archive."""
    if path.is_dir():
        found = {each.relative_to(path).as_posix(): each for pattern in ("*", "*/*") for each in path.glob(pattern)}
        read = partial(read_bytes, limit_bytes=_LARGEST_FILE_BYTES)
        return {name: partial(read, found[name]) for name in sorted(found) if is_touchstone(name)}
    archive = open_archive(read_bytes(path, limit_bytes=MAX_TABLE_BYTES), path)
    return {name: partial(archive.read, name) for name in sorted(archive.namelist()) if is_touchstone(name)}


def _network(path: Path, read: Callable[[], bytes]) -> tuple[Floats, Complexes, str]:
    """Frequencies, S matrices and comments. skrf.Network is not used, since it tries to unpickle a file first."""
    from skrf.io.touchstone import Touchstone  # slow to load

    try:
        text = decode(read(), path, legacy=True)
        if start := re.search(r"^[ \t]*(\[version|#[ \t]*[a-z]?hz)", text, re.IGNORECASE | re.MULTILINE):
            comments, text = text[: start.start()], text[start.start() :]  # titles may lack their !
        else:
            comments = ""
        file = io.StringIO(re.sub(r"(?<=\d),(?=\d)", ".", text).replace(";", " "))
        file.name = path.name.lower()
        with warnings.catch_warnings(action="ignore"):
            frequencies_hz, s = Touchstone(file).get_sparameter_arrays()
    except InputError:
        raise
    except Exception as error:  # scikit-rf and zipfile have many kinds
        raise InputError(f"{path} cannot be read as Touchstone ({str(error)[:200]}). Save it again.") from None
    if not (len(frequencies_hz) and (np.abs(s) < 1 / TINY).all() and np.isfinite(frequencies_hz).all()):
        raise InputError(f"{path} has no data, or values that are not numbers. Save it again.")
    return frequencies_hz, s, comments


def _numbers_that_differ(path: Path, files: Files) -> dict[str, list[_Number]]:
    stems = {name: name.lower().rpartition(".")[0] for name in files}
    found = {name: [_Number(*each) for each in _NUMBER_IN_NAME.findall(stem)] for name, stem in stems.items()}
    first = next(iter(found))
    if odd := next((name for name, numbers in found.items() if len(numbers) != len(found[first])), None):
        raise InputError(f"{path}: {odd} is not named like {first}. Move one of them out. {_NAMING}")
    differ = [len({each.text for each in column}) > 1 for column in zip(*found.values(), strict=True)]
    signed = [len({each.dash for each in column}) > 1 for column in zip(*found.values(), strict=True)]
    return {
        name: [
            each._replace(text=(each.dash if is_sign else "") + each.text.replace("p", "."))
            for each, kept, is_sign in zip(numbers, differ, signed, strict=True)
            if kept
        ]
        for name, numbers in found.items()
    }


def _side(number: _Number) -> int:
    """1 if its word makes it the code, -1 if the element, and 0 if it says neither."""
    is_code = number.unit or names.CODE.fullmatch(number.word) or names.PHASE.fullmatch(number.word)
    return 1 if is_code else -1 if names.ELEMENT.fullmatch(number.word) else 0


def _code_is_first(states: Sequence[Sequence[_Number]], values: Complexes) -> bool:
    """By the words in the names, or else by the number with which the phase goes round."""
    first, second = map(_side, states[0])
    if first != second:
        return first > second
    numbers = np.array([[as_number(each.text, "a name") for each in state] for state in states])
    rows, columns = (np.unique(each, return_inverse=True)[1] for each in numbers.T)
    if (rows.max() + 1) * (columns.max() + 1) > 2 * len(values):
        return False
    matrix = np.full((rows.max() + 1, columns.max() + 1), np.nan, complex)
    matrix[rows, columns] = values
    return codes_run_down(matrix)


def _parameters(path: Path, s: Complexes, hints: Hints) -> tuple[str, ...]:
    """Of a two-port, S21, unless only S12 has a signal, as for a receiver that is wired the other way round."""
    if hints.parameter or s.shape[1] == 1:
        return hints.parameter or ("S11",)
    if s.shape[1] > 2:
        raise InputError(
            f"{path}: the files have {s.shape[1]} ports. Say which path to take with --parameter S21. "
            "If each file holds every element, list them, as with --parameter S21,S31,S41."
        )
    return ("S12",) if np.abs(s[:, 0, 1]).max() > _ONLY_PATH * np.abs(s[:, 1, 0]).max() else ("S21",)


def _ports(path: Path, parameter: str, ports: int) -> tuple[int, int]:
    match = _PARAMETER.fullmatch(parameter.strip().lower())
    to, source = [int(each) for each in match.groups() if each] if match else (0, 0)
    if not (0 < to <= ports and 0 < source <= ports):
        raise InputError(f"{path} has {ports} ports, and so no {quoted(parameter)}. Give --parameter S21, or the like.")
    return to - 1, source - 1


def _wanted_hz(path: Path, frequencies_hz: Floats, hints: Hints, assumed: list[str]) -> Floats:
    span = f"{len(frequencies_hz)} frequencies, from {' to '.join(map(format_hertz, frequencies_hz[[0, -1]]))}"
    typed = [value for column, value in hints.where if names.is_tone(column_name(column))]
    try:
        wanted = [hints.frequency] if hints.frequency else [parse_hertz(each) for each in typed]
    except ValueError as error:
        raise InputError(f"--where: {error}.") from None
    if wanted:
        nearest_hz = frequencies_hz[np.abs(frequencies_hz - wanted[0]).argmin()]
        if not same_tone(nearest_hz, wanted[0]):
            raise InputError(
                f"{path} has {span}, but not {format_hertz(wanted[0])}. "
                f'For the nearest, give --frequency "{format_hertz(nearest_hz)}".'
            )
        return np.array([nearest_hz])
    if any(names.is_tone(column_name(column)) for column in hints.split):
        if len(frequencies_hz) > MOST_PARTS:
            raise InputError(f"{path} has {span}, which is too many to split. Choose one with --frequency.")
        return frequencies_hz
    middle_hz = frequencies_hz[(len(frequencies_hz) - 1) // 2]
    if len(frequencies_hz) > 1:
        assumed.append(
            f"The files have {span}, and the middle one was taken. Choose another with --frequency, "
            "or give --split freq_hz for a table of each."
        )
    return np.array([middle_hz])


def _values(path: Path, read: Callable[[], bytes], parameters: Sequence[str], wanted_hz: Floats) -> Complexes:
    """One file's, as parameters x frequencies."""
    frequencies_hz, s, _ = _network(path, read)
    at = np.abs(frequencies_hz - wanted_hz[:, None]).argmin(axis=1)
    for found_hz, each_hz in zip(frequencies_hz[at], wanted_hz, strict=True):
        if not same_tone(found_hz, each_hz):
            raise InputError(f"{path} lacks {format_hertz(each_hz)}, which the first file has. Measure all alike.")
    return np.array([s[at, *_ports(path, parameter, s.shape[1])] for parameter in parameters])


def read_touchstone(path: Path, files: Files, hints: Hints) -> Sheet:
    """With one number in their names, each file is a code, and each of the parameters an element."""
    if len(files) > MAX_STATES:
        raise InputError(f"{path} has more than the limit of {MAX_STATES} files. Check the path.")
    numbers, first = _numbers_that_differ(path, files), next(iter(files))
    if not 0 < len(numbers[first]) <= (1 if len(hints.parameter) > 1 else 2):
        raise InputError(f"{path}: names such as {first} differ in {len(numbers[first])} numbers. {_NAMING}")
    if other := next(
        (each.word for each in numbers[first] if names.called(names.ANGLE, each.word) and not each.unit), None
    ):
        raise InputError(
            f"{path}: the files differ in {other}, which is no element or code. Keep each in its own folder."
        )
    frequencies_hz, s, comments = _network(path / first, files[first])
    assumed: list[str] = []
    parameters, wanted_hz = _parameters(path, s, hints), _wanted_hz(path, frequencies_hz, hints, assumed)
    values = np.array([_values(path / name, read, parameters, wanted_hz) for name, read in files.items()])
    states = list(numbers.values())
    if len(states[0]) == 2 and _code_is_first(states, values[:, 0, 0]):
        states = [each[::-1] for each in states]
    *element, code = states[0]
    whose = f"element {element[0].text}" if element else "each element" if len(parameters) > 1 else "the only element"
    assumed.insert(0, f"{','.join(parameters).upper()} of {first} is {whose} at code {code.text}, and so on.")
    gain_db, phase_deg = decibels(values).clip(ZERO_DB), np.angle(values, deg=True)
    simulated = "1" if "SIMULATED" in comments else "0"
    rows = [
        [
            states[file][0].text if element else str(order),
            states[file][-1].text,
            *(f"{each:.17g}" for each in (wanted_hz[at], gain_db[file, order, at], phase_deg[file, order, at])),
            simulated,
        ]
        for file, order, at in np.ndindex(values.shape)
    ]
    titles = ["element", "code deg" if code.unit else "code", "freq_hz", "gain_db", "phase_deg", "simulated"]
    sheet = Sheet.of_rows(path, titles, rows, [name for name in files for _ in range(values[0].size)])
    sheet.assumed.extend(assumed)
    return sheet
