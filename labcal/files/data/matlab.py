"""A .mat file: vectors that are the columns of a log, or matrices of elements x codes."""

from pathlib import Path

import numpy as np

from labcal.core.errors import InputError
from labcal.core.numeric import TINY, decibels
from labcal.files.cells import column_name, quoted
from labcal.files.data import names
from labcal.files.data.axes import codes_run_down
from labcal.files.data.counting import is_power_of_two
from labcal.files.data.hints import Hints
from labcal.files.data.mat_reader import numbers_in
from labcal.files.data.power import ZERO_DB, could_be_power
from labcal.files.data.sheet import Sheet
from labcal.files.grids import MAX_TABLE_BYTES
from labcal.files.table import listed
from labcal.files.text import read_bytes

__all__ = ["read_mat"]

_SAME_CODE = 0.5
"""Of the mean step from code to code. Columns closer than this are nearer to one code than to two."""

Arrays = dict[str, np.ndarray]


def read_mat(path: Path, hints: Hints) -> tuple[Sheet, str]:
    """Also returns the column that holds the power."""
    arrays = _load(path)
    sizes = listed([f"{name} ({' x '.join(map(str, each.shape)) or 1})" for name, each in arrays.items()])
    wanted = column_name(hints.power_column or "")
    named = [name for name in arrays if (column_name(name) == wanted if wanted else could_be_power(column_name(name)))]
    named = [name for name in named if arrays[name].ndim]
    matrices = [name for name, each in arrays.items() if each.ndim > 1]
    complex_matrices = [name for name in matrices if np.iscomplexobj(arrays[name])]
    chosen = named if wanted else complex_matrices or named or matrices
    if len(chosen) != 1:
        found = (
            f"has no array {quoted(hints.power_column)}" if hints.power_column else "does not say which is the power"
        )
        raise InputError(f"{path} holds {sizes or 'no numbers'}, and {found}. Name it with --power-column NAME.")
    if (dimensions := arrays[chosen[0]].ndim) > 2:
        raise InputError(
            f"{path} holds {sizes}. {chosen[0]} has {dimensions} dimensions, as for several frequencies or angles. "
            "Save one matrix of elements x codes at a time."
        )
    assumed: list[str] = []
    columns, places = _log(arrays, chosen[0]) if dimensions == 1 else _matrices(arrays, chosen[0], assumed)
    columns |= {name: np.full(len(places), each) for name, each in arrays.items() if not each.ndim}
    if np.iscomplexobj(values := columns[power := chosen[0]]):
        del columns[power]
        columns |= {(power := "magnitude_db"): decibels(values).clip(ZERO_DB), "phase_deg": np.angle(values, deg=True)}
    cells = [[f"{value:.17g}" for value in each.real.tolist()] for each in columns.values()]
    sheet = Sheet.of_rows(path, list(columns), list(zip(*cells, strict=True)), places)
    sheet.assumed.extend(assumed)
    return sheet, power


def _load(path: Path) -> Arrays:
    data = read_bytes(path, limit_bytes=MAX_TABLE_BYTES)
    try:
        return {name: each for name, each in numbers_in(data).items() if column_name(name)}
    except ValueError as error:
        raise InputError(f"{path} {error}") from None


def _log(arrays: Arrays, power: str) -> tuple[Arrays, list[str]]:
    """A matrix with a row for each reading becomes numbered columns."""
    count, columns = len(arrays[power]), {}
    for name, each in arrays.items():
        if each.shape == (count,):
            columns[name] = each
        elif each.ndim == 2 and count in each.shape:
            columns |= {f"{name}{at}": part for at, part in enumerate(each.T if len(each) == count else each)}
    return columns, [f"reading {row + 1}" for row in range(count)]


def _closes(matrix: np.ndarray) -> bool:
    """Whether the last column is the first again, as from 0:45:360."""
    if not is_power_of_two(matrix.shape[1] - 1) or not np.abs(matrix).max() < 1 / TINY:
        return False
    return bool(np.abs(matrix[:, -1] - matrix[:, 0]).mean() < np.abs(np.diff(matrix)).mean() * _SAME_CODE)


def _matrices(arrays: Arrays, chosen: str, assumed: list[str]) -> tuple[Arrays, list[str]]:
    """All that have the shape of the chosen one. A vector as long as one of its sides may give the codes."""
    alike = {name: each for name, each in arrays.items() if each.shape == arrays[chosen].shape}
    phases = [each for name, each in alike.items() if names.called(names.PHASE, column_name(name)) and name != chosen]
    telling = arrays[chosen]
    if phases and np.isfinite(phases[0]).all():
        telling = np.exp(1j * phases[0].real * (1 if np.abs(phases[0]).max() < 2 * np.pi else np.pi / 180))
    if is_turned := codes_run_down(telling):
        alike = {name: each.T for name, each in alike.items()}
    elements, codes = alike[chosen].shape
    side = "column" if is_turned else "row"
    assumed.append(f"{chosen} has a {side} for each of {elements} elements, with {codes} codes.")
    element, code = np.indices((elements, codes)).reshape(2, -1)
    axes = {"code deg": code * 360 / (codes - 1)} if _closes(alike[chosen]) else {"code": code}
    for name, each in arrays.items():
        stem = names.stem_of(column_name(name)).removesuffix("s")
        if each.shape == (codes,) and (names.CODE.fullmatch(stem) or names.PHASE.search(stem)):
            axes = {f"code {names.unit_of(column_name(name)) or ''}".strip(): each[code]}
    read = np.isfinite(alike[chosen].ravel())
    columns = {name: each.ravel() for name, each in alike.items()} | {"element": element, **axes}
    places = [f"element {n}, code {k}" for n, k in zip(element[read], code[read], strict=True)]
    return {name: each[read] for name, each in columns.items()}, places
