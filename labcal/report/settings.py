"""A run's settings and instruments, in words and units."""

from collections.abc import Callable, Iterator, Mapping
from datetime import datetime
from typing import Any

from labcal.core.method import Method
from labcal.core.units import UNIT_OF_SUFFIX, format_hertz, format_seconds
from labcal.files.table import listed
from labcal.records.record import Record
from labcal.sequences.methods import METHODS

__all__ = ["described", "when"]

Row = tuple[str, str]

_LONGEST = 1000
_PLANS = {
    "paper": "paper: every state alone, and in two pairs",
    "optimal": "optimal: readings chosen for what they reveal",
    "rev": "rev: each element swept, with all the others on",
}
_SOLVERS = {"ml": "maximum likelihood", "least-squares": "least squares", "closed-form": "closed form"}
_ROLES = {"array": "Array", "lo": "LO", "meter": "Meter", "source": "Generator", "geometry": "Geometry"}


def _length(metres: float) -> str:
    return f"{metres * 1e3:g} mm" if abs(metres) < 1 else f"{metres:g} m"


def _chips(chips: list[dict[str, Any]]) -> str:
    def one(chip: dict[str, Any]) -> str:
        pins = "".join(f" with {name} on pin {pin}" for name, pin in chip.get("pins", {}).items())
        return f"select {chip.get('cs', 0)} address {chip.get('address', 0)}{pins}"

    return listed([one(chip) for chip in chips])


def _points(points: list[list[float]]) -> str:
    return listed([f"({', '.join(f'{1e3 * each:g}' for each in point)})" for point in points]) + " mm"


def _number(unit: str) -> Callable[[float], str]:
    return lambda value: f"{value:g}{unit}"


_WORDS: Mapping[str, tuple[str, Callable[[Any], str]]] = {
    "direction": ("direction", lambda value: {"tx": "transmit", "rx": "receive"}[value]),
    "phase_bits": ("phase codes in use", lambda bits: str(2**bits)),
    "gain_bits": ("gain codes in use", lambda bits: str(2**bits)),
    "settle": ("settling time", format_seconds),
    "chips": ("chips", _chips),
    "map": (
        "element map",
        lambda places: listed([f"chip {each['chip']} channel {each['channel']}" for each in places]),
    ),
    "index_base": ("the map counts from", str),
    "max_on": ("most elements on", str),
    "kind": ("type", str),
    "clock": ("SPI clock", format_hertz),
    "baud": ("serial rate", _number(" baud")),
    "timeout": ("timeout", format_seconds),
    "boot_time": ("time to boot", format_seconds),
    "resource": ("address", str),
    "gpib_address": ("GPIB address", str),
    "visa_library": ("VISA library", lambda name: {"@py": "pyvisa-py", "@ivi": "the vendor's"}.get(name, name)),
    "frequency": ("tuned to", format_hertz),
    "discard": ("readings discarded", str),
    "zero": ("zeroed first", lambda value: "yes"),
    "rbw": ("bandwidth, if an analyser", format_hertz),
    "sweep_time": ("sweep time, if an analyser", format_seconds),
    "reading_time": ("time for a reading", format_seconds),
    "max_power_dbm": ("ceiling", _number(" dBm")),
    "max_level_dbm": ("highest level allowed", _number(" dBm")),
    "sample_rate": ("sample rate", format_hertz),
    "search": ("band searched", lambda band: " to ".join(map(format_hertz, band))),
    "spacing": ("spacing", _length),
    "row_spacing": ("spacing of rows", _length),
    "spacing_wavelengths": ("spacing", _number(" wavelengths")),
    "positions": ("positions", _points),
    "cosine_power": ("element pattern", lambda power: f"cosine to the power {power:g}"),
    "probe_distance": ("probe distance", _length),
}
"""For keys of the bench file whose name or unit would not be plain otherwise."""
_UNREMARKABLE = [(key, 0) for key in ("discard", "cosine_power", "probe_azimuth_deg", "probe_elevation_deg")]
_INNER_TABLES = {"bus": "Bus", "pluto": "Pluto"}
_NOT_ON_IIOD = ("baud", "clock", "boot_time", "visa_library", "rbw", "sweep_time", "max_power_dbm")
"""Defaults that mean nothing there. The ceiling has a row of its own, in the run's unit."""


def _plain(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key.replace('_', ' ')} {_plain(each)}" for key, each in value.items())
    if isinstance(value, list):
        return listed([_plain(each) for each in value])
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:g}" if isinstance(value, float) else str(value)


def _table(prefix: str, table: Mapping[str, Any]) -> Iterator[Row]:
    """Keys that are off or empty say nothing, and are left out."""
    on_iiod = str(table.get("port") or table.get("resource")).lower().startswith("ip:")
    for key, value in table.items():
        if on_iiod and key in _NOT_ON_IIOD:
            continue
        stem, _, suffix = key.rpartition("_")
        if value is False or value in (None, {}, [], "") or (key, value) in _UNREMARKABLE or key == "phase_sense":
            continue
        if key in _INNER_TABLES:
            yield from _table(_INNER_TABLES[key], value)
        elif key in _WORDS:
            yield f"{prefix}: {_WORDS[key][0]}", _WORDS[key][1](value)
        elif suffix in UNIT_OF_SUFFIX:
            yield f"{prefix}: {stem.replace('_', ' ')}", f"{_plain(value)}{UNIT_OF_SUFFIX[suffix]}"
        else:
            yield f"{prefix}: {key.replace('_', ' ')}", _plain(value)


def _method(method: Method, level_unit: str, *, planned: bool) -> Iterator[Row]:
    yield "Solver", _SOLVERS[method.solver]
    if planned:
        yield "Plan", _PLANS[method.plan]
        yield "Gain codes", "calibrated" if method.gains else ""
        yield "Guard readings", "on" if method.guards and METHODS[method.plan].guarded else "off"
        yield "Budget", f"{method.budget} readings" if method.budget else ""
        yield "Target", f"{method.target_phase_deg:g}° rms" if method.target_phase_deg else ""
        yield "Most elements on", str(method.max_on or "")
        yield "Ceiling of power", "" if method.ceiling_dbm is None else f"{method.ceiling_dbm:g} {level_unit}"


def when(time: str) -> str:
    try:
        return f"{datetime.fromisoformat(time):%Y-%m-%d %H:%M:%S} UTC"
    except ValueError:
        return time


def _rows(record: Record, frequencies: str) -> Iterator[Row]:
    bench: Mapping[str, Any] = record.settings.bench or {}
    yield "Frequency", frequencies
    yield "Source found at", format_hertz(record.tone_hz) if record.tone_hz else ""
    yield "Phase", f"{'rises' if record.phase_sense > 0 else 'falls'} with the code"
    yield "Sequence", record.sequence_name or ""
    if not record.imported:
        yield from _method(record.settings.method, record.level_unit, planned=bool(bench))
    yield "References", ", ".join(f"{name} is {state}" for name, state in (record.picks or {}).items())
    yield "Golden unit", record.golden.dut or record.golden.id if record.golden else ""
    yield "Made from", record.solved_from or ""
    yield "Station", record.station or ""
    yield "Operator", record.operator or ""
    yield "Started", when(record.started)
    yield "Resumed", ", ".join(when(resume.time) for resume in record.resumes)
    yield "Finished", when(record.finished)
    yield "Faults recovered from", str(record.retries or "")
    for role, words in _ROLES.items():
        identity = record.instruments.get(role, {})
        yield words, identity.get("idn") or _plain(identity)
        yield from _table(words, bench.get(role) or {})
    yield "Software", _plain(record.versions)


def described(record: Record, frequencies: str) -> list[Row]:
    return [(name, text[:_LONGEST]) for name, text in _rows(record, frequencies) if text]
