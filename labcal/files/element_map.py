"""Element maps and positions as people hold them: by chip, or in a table of their own.

Each becomes the plain list that a bench file may also give, so a run's record needs no other file.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from labcal.core.arguments import is_whole
from labcal.core.errors import InputError
from labcal.core.size import MAX_ELEMENTS
from labcal.files.cells import is_number, unlabelled, whole_number
from labcal.files.data.names import COUNTED
from labcal.files.quantities import parse_metres
from labcal.files.table import Table, listed

__all__ = ["as_places", "as_positions"]

Row = dict[str, str]
Numbered = tuple[int, dict[str, Any]]
"""An element's number as it was written, and its entry."""

_COLUMNS = {
    "element": re.compile(rf"(antenna_)?(element|elem|el|antenna|ant|patch){COUNTED}"),
    "chip": re.compile(rf"(chip|device|dev|ic|bfic|beamformer){COUNTED}"),
    "channel": re.compile(rf"(channel|chan|ch){COUNTED}"),
    "polarisation": re.compile("pol|polari[sz]ation"),
    **{axis: re.compile(rf"(?:\w*_|pos|position)?{axis}(?:_\w*|pos\w*|[cmu]?m)?") for axis in "xyz"},
}
_LENGTHS = {
    "mm": "(?:^|[_xyz])mm|millimet",
    "cm": "(?:^|[_xyz])cm|centimet",
    "um": "(?:^|[_xyz])um|microm|micron",
    "mil": "_mils?$|thou",
    "in": "_in$|inch",
    "wavelengths": "wavel|lambda|λ",
}
"""How a column's name may give its unit. The last is refused, since a position must hold at every frequency."""
_CHANNEL_COLUMN = re.compile(r"(?:channel|chan|ch|tx|rx)(\d{1,4})")
_UNUSED = ("", "-", "-1", "nc", "n/c", "off", "none")
_FORMS = (
    "give a list for each chip of the element on each channel, as [[3, 4, 8, 7], [1, 2, 6, 5]]; or an entry for each "
    'element, as [{ chip = 0, channel = 2 }, ...]; or a file, as "map.csv"'
)


def as_places(given: Any, base: int, folder: Path) -> Any:
    """An entry for each element, with chips and channels counted from `base`."""
    if isinstance(given, str):
        return _in_order(_map_table(folder / given, base))
    if isinstance(given, Mapping):
        if not all(str(chip).isdecimal() and isinstance(row, list) for chip, row in given.items()):
            raise ValueError(_FORMS)
        return _in_order(_by_chip({int(chip): row for chip, row in given.items()}, base))
    if isinstance(given, list) and given and not isinstance(given[0], Mapping):
        if all(isinstance(row, list) for row in given):
            return _in_order(_by_chip(dict(enumerate(given, start=base)), base))
        if is_whole(given[0]):
            raise ValueError(_FORMS)
    return given


def _by_chip(chips: Mapping[int, Sequence[object]], base: int) -> list[Numbered]:
    """A channel with no element has -1 or "off"."""
    entries = []
    for chip, row in chips.items():
        for channel, element in enumerate(row, start=base):
            if base and element in (0, "0"):
                raise ValueError("it has an element 0, but index_base is 1; write -1 for a channel with no element")
            if str(element).strip().lower() not in _UNUSED:
                entries.append((_counted(str(element), "an element"), {"chip": chip, "channel": channel}))
    return entries


def _counted(cell: str, what: str) -> int:
    """Such as 3, or TX3."""
    return whole_number(unlabelled(cell), what)


def _in_order(entries: list[Numbered]) -> list[dict[str, Any]]:
    """Elements count from 0 or 1 with no gap. Each may be there once for each polarisation."""
    if not entries:
        raise ValueError("it has no elements; add them")
    seen: dict[int, set[str]] = defaultdict(set)
    for element, entry in entries:
        if (polarisation := str(entry.get("polarisation", "")).lower()) in seen[element]:
            raise ValueError(f"element {element} is there twice; correct one")
        seen[element].add(polarisation)
    first = min(min(seen), 1)
    if gap := [element for element in range(first, first + len(seen)) if element not in seen]:
        raise ValueError(f"element {gap[0]} is missing, though there is an element {max(seen)}; add it")
    return [entry for _, entry in sorted(entries, key=lambda each: each[0])]


def _roles(columns: Sequence[str]) -> dict[str, str]:
    """The column for each role that has one."""
    return {role: name for role, pattern in _COLUMNS.items() for name in reversed(columns) if pattern.fullmatch(name)}


def _channel_columns(columns: Sequence[str]) -> dict[int, str]:
    return {int(match[1]): name for name in columns if (match := _CHANNEL_COLUMN.fullmatch(name))}


def _rows(table: Table, entry: Callable[[Row], dict[str, Any]]) -> list[Numbered]:
    """Without a column of elements, the rows are in the elements' order, unless another column might say otherwise."""
    entries: list[Numbered] = []
    roles = _roles(table.columns)
    if (column := roles.get("element")) is None and (others := set(table.columns) - {"", *roles.values()}):
        raise InputError(
            f"{table.path} has no column of elements, and labcal does not know {listed(sorted(others))}. "
            "Give it a column named element, with each one's number."
        )

    def take(row: Row) -> None:
        if len(entries) > 2 * MAX_ELEMENTS:
            raise ValueError(f"past the limit of {MAX_ELEMENTS} elements")
        if column is None or row[column].lower() not in _UNUSED:
            entries.append((_counted(row[column], column) if column else len(entries), entry(row)))

    table.each_row(take)
    return entries


def _position(row: Row, roles: Mapping[str, str]) -> dict[str, float]:
    """A cell's unit is its own, or else its column's, or else metres."""
    position = {}
    for axis in filter(roles.__contains__, "xyz"):
        cell = row[roles[axis]].replace("\u2212", "-")
        unit = next((unit for unit, pattern in _LENGTHS.items() if re.search(pattern, roles[axis])), "")
        position[axis] = parse_metres(f"{cell.replace(',', '.')} {unit}" if is_number(cell) else cell)
    return position


def _map_table(path: Path, base: int) -> list[Numbered]:
    def is_header(columns: list[str]) -> bool:
        return "chip" in (roles := _roles(columns)) and ("channel" in roles or len(_channel_columns(columns)) > 1)

    table = Table(path, is_header, "a header like element,chip,channel, and x_mm,y_mm for positions")
    if "channel" not in (roles := _roles(table.columns)):
        return _chip_table(table, roles["chip"], base)

    def entry(row: Row) -> dict[str, Any]:
        wired = {role: _counted(row[roles[role]], role) for role in ("chip", "channel")}
        polarisation = {"polarisation": row[roles["polarisation"]]} if "polarisation" in roles else {}
        return wired | polarisation | _position(row, roles)

    return _rows(table, entry)


def _chip_table(table: Table, chip: str, base: int) -> list[Numbered]:
    """A row for each chip, and a column for each channel."""
    channels, entries = _channel_columns(table.columns), []
    if sorted(channels) != list(range(min(channels), min(channels) + len(channels))) or min(channels) > 1:
        raise InputError(f"{table.path}: its channels do not count from 0 or 1 with no gap. Add a column for each.")
    table.each_row(
        lambda row: entries.extend(
            _by_chip({_counted(row[chip], "chip"): [row[channels[n]] for n in sorted(channels)]}, base)
        )
    )
    return entries


def as_positions(given: Any, folder: Path) -> Any:
    """An (x, y, z) in metres for each element."""
    if not isinstance(given, str):
        return given
    table = Table(folder / given, lambda columns: "x" in _roles(columns), "a header like element,x_mm,y_mm")
    roles = _roles(table.columns)
    entries = _in_order(_rows(table, lambda row: _position(row, roles)))
    return [[entry.get(axis, 0.0) for axis in "xyz"] for entry in entries]
