"""Finding and checking chip profiles, and their phase and gain tables."""

import difflib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import tomli_w

from labcal.core.errors import InputError
from labcal.core.units import format_hertz
from labcal.files.profile import ChipStep, Control, Gain, Profile
from labcal.files.schema import check_model, load_toml
from labcal.files.table import Table

__all__ = ["COPY_NAME", "ProfileFiles", "load_profile", "steps_of"]

COPY_NAME = "profile.toml"

_SHIPPED = Path(__file__).parent.parent / "profiles"


def load_profile(name: str) -> Profile:
    """A shipped profile by name, or the user's own by path. Table paths come back absolute."""
    profile = check_model(Profile, _read(name, Path(), depth=0), name)
    if problem := next(_problems(profile), None):
        raise InputError(f"{name}: {problem}.")
    return profile


def _read(name: str, folder: Path, depth: int) -> dict[str, Any]:
    path = folder / name
    if not any(mark in name for mark in "./\\"):
        path = _SHIPPED / f"{name.lower()}.toml"
        if not path.is_file():
            shipped = sorted(each.stem for each in _SHIPPED.glob("*.toml"))
            near = difflib.get_close_matches(name, shipped, n=1) or shipped
            raise InputError(f"array.profile: no profile {name!r}. Use {' or '.join(near)}, or a .toml path.")
    data = {key.lower(): value for key, value in load_toml(path).items()}
    _anchor_tables([data.get(key) for key in ("phase", "tx", "rx")], path.parent)
    if isinstance(data.get("map"), str):
        data["map"] = str(path.parent / data["map"])
    if "extends" not in data:
        return data
    if depth > 8:
        raise InputError(f"{path}: the profiles extend each other in a circle. Remove one `extends`.")
    base = _read(str(data.pop("extends")), path.parent, depth + 1)
    if isinstance(base.get("options"), dict) and isinstance(data.get("options"), dict):
        data["options"] = base["options"] | data["options"]  # the steps that it inherits may name them
    return base | data


def _anchor_tables(node: Any, folder: Path) -> None:
    if isinstance(node, list):
        for item in node:
            _anchor_tables(item, folder)
    elif isinstance(node, dict):
        for key, value in node.items():
            if key.lower() == "table" and isinstance(value, str):
                node[key] = str(folder / value)
            _anchor_tables(value, folder)


def steps_of(profile: Profile) -> Iterator[ChipStep]:
    """Every step of every sequence."""
    yield from profile.init + profile.stop + profile.check_safe
    yield from profile.presence + profile.before_read + profile.after_read
    yield from profile.reset.steps if profile.reset else ()
    for path in profile.sides.values():
        yield from path.init + path.latch + path.start + path.stop + path.running
    for sensor in profile.sensors.values():
        yield from sensor.before + sensor.after


def _problems(profile: Profile) -> Iterator[str]:
    steps = list(steps_of(profile))
    reads = profile.scratchpad is not None or bool(profile.sensors)
    reads = reads or any(step.reads for step in steps)
    needed = {"write", *(register.frame for register in profile.registers)}
    needed |= {"read"} if reads else set()
    needed |= {"broadcast"} if any(step.broadcast for step in steps) else set()
    needed |= {step.frame for step in steps if step.frame}
    for name in sorted(needed - set(profile.frames)):
        yield f"frames.{name} is needed but missing; add it"
    for name, frame in profile.frames.items():
        holds = [field.holds for field in frame]
        if holds.count("data") != 1:
            yield f'frames.{name} needs exactly one {{ holds = "data" }}'
        elif name == "read" and sum(field.bits or 0 for field in frame[: holds.index("data")]) % 8:
            yield "frames.read must have whole bytes before its data; remove it to drive the chip write-only"
    if not profile.sides:
        yield "add [tx.controls] or [rx.controls]"
    for path in profile.sides.values():
        if not any(control.source for control in path.controls.values()):
            yield 'no control follows the phase code; add one with source = "code"'
        for name, control in path.all_controls.items():
            for each in (control.address, control.bit, control.pin, *(s.value for s in control.select)):
                if isinstance(each, tuple) and len(each) != profile.channels:
                    yield f"{name} lists {len(each)} values; give one per channel ({profile.channels})"
    for step in steps:
        for option in (*step.conditions, step.unless, step.value):
            if isinstance(option, str) and option not in profile.options:
                yield f"a step names the option {option!r}; declare it under [options]"
    for pins in profile.held_pins:
        if pins.unless is not None and pins.unless not in profile.options:
            yield f"held_pins names the option {pins.unless!r}; declare it under [options]"
    if len({pins.interface for pins in profile.held_pins}) < len(profile.held_pins):
        yield "held_pins lists an interface twice; give all its pins in one entry"
    beams = max((side.beams.count for side in profile.sides.values() if side.beams), default=0)
    for step in steps:
        if step.if_beam is not None and step.if_beam >= beams:
            yield f"a step has if_beam = {step.if_beam}, but no side has such a beam; see beams.count"


class ProfileFiles:
    """A profile and its tables. Each is read once, so an edit cannot reach a unit that is under test."""

    def __init__(self, name: str) -> None:
        self.profile = load_profile(name)
        self._tables: dict[str, list[dict[str, int]]] = {}
        self._gain_tables = {
            direction: _read_gain_table(side.gain, side.gain.table)
            for direction, side in self.profile.sides.items()
            if side.gain and side.gain.table
        }

    def table_at(self, frequency_hz: float) -> list[dict[str, int]]:
        """For each of the chip's codes, the values that controls may name as their `source`."""
        phase, path = self.profile.phase, self.profile.phase.table
        for band in phase.bands:
            if band.lowest <= frequency_hz <= band.highest:
                path = band.table
        if path is None and phase.bands:
            raise InputError(
                f"profile {self.profile.name} has no phase table for {format_hertz(frequency_hz)}. Add a band."
            )
        if path is None:
            return [{"code": code} for code in range(phase.codes)]
        if path not in self._tables:
            controls = (control for side in self.profile.sides.values() for control in side.controls.values())
            self._tables[path] = _read_table(path, phase.codes, _sources(controls), "code,i,q")
        return self._tables[path]

    def gain_table(self, direction: str) -> list[dict[str, int]]:
        """The same for each of the chip's gain codes, in the chip's own order. Empty without a gain control."""
        gain = self.profile.sides[direction].gain
        return self._gain_tables.get(direction) or [{"code": code} for code in range(gain.codes if gain else 0)]

    def copy(self) -> dict[str, str]:
        """Text by file name: the profile with all that it extends, and those of its tables that have been used."""
        names = {path: f"profile-table-{number}.csv" for number, path in enumerate(self._tables, start=1)}
        phase = self.profile.phase
        bands = tuple(
            band.model_copy(update={"table": names[band.table]}) for band in phase.bands if band.table in names
        )
        resolved = self.profile.model_copy(
            update={"phase": phase.model_copy(update={"table": names.get(phase.table or ""), "bands": bands})}
        )
        keys = resolved.model_dump(mode="json", exclude_defaults=True, exclude_none=True)
        tables = {names[path]: rows for path, rows in self._tables.items()}
        for direction, rows in self._gain_tables.items():
            name = keys[direction]["gain"]["table"] = f"profile-table-{direction}-gain.csv"
            tables[name] = rows
        texts = {COPY_NAME: tomli_w.dumps({"format_version": resolved.format_version, **keys})}
        for name, rows in tables.items():
            lines: list[Iterable[object]] = [rows[0].keys(), *(row.values() for row in rows)]
            texts[name] = "".join(",".join(map(str, line)) + "\n" for line in lines)
        return texts


def _sources(controls: Iterable[Control]) -> set[str]:
    """The columns of a table that these controls take their values from."""
    return {"code", *(control.source.lower() for control in controls if control.source)}


def _read_gain_table(gain: Gain, path: str) -> list[dict[str, int]]:
    used = _sources(gain.controls.values())
    header = ",".join(["code", *sorted(used - {"code"})])
    rows = _read_table(path, gain.codes, used, header)
    if missing := sorted(used - rows[0].keys()):
        raise InputError(f"{path} has no column {missing[0]}, which a gain control has as its source. Give {header}.")
    return rows


def _read_table(path: str, codes: int, used: set[str], header: str) -> list[dict[str, int]]:
    """Other columns may hold anything. Those of whole numbers are kept, since stored fingerprints include them."""
    table = Table(Path(path), lambda columns: "code" in columns, f"a header like {header}")
    rows: dict[int, dict[str, int]] = {}
    kept = dict.fromkeys(filter(None, table.columns))

    def take(row: dict[str, str]) -> None:
        values = {}
        for name in list(kept):
            try:
                values[name] = table.index(row, name)
            except ValueError:
                if name in used:
                    raise
                del kept[name]
        earlier = rows.setdefault(values["code"], values)
        if any(earlier[name] != values[name] for name in used & values.keys()):
            raise ValueError(f"code {values['code']} is given twice")

    table.each_row(take)
    if sorted(rows) != list(range(codes)):
        raise InputError(f"{path} has {len(rows)} rows. Give one for each code from 0 to {codes - 1}.")
    return [{name: rows[code][name] for name in kept} for code in range(codes)]
