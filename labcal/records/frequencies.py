"""A unit with several frequencies: a whole run folder for each, and one record over them all."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

from labcal.core.units import format_hertz
from labcal.judge.verdict import Outcome, failure_message
from labcal.records.record import Record, Setup

__all__ = ["folder_names", "part_name", "whole_record"]

_WORST_FIRST = (Outcome.ABORTED, Outcome.ERROR, Outcome.FAIL, Outcome.PASS)
_LONGEST_NAME = 60
_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)
"""Windows keeps these names for itself."""


def part_name(frequency_hz: float) -> str:
    return format_hertz(frequency_hz).replace(" ", "")


def folder_names(labels: Sequence[str]) -> list[str]:
    """For the tables of a file that was split. Each is a plain name of its own on any system, whatever the label."""
    names = [
        re.sub(r"[^A-Za-z0-9.+-]+", "_", re.sub(r" (?=.?Hz)", "", each))[:_LONGEST_NAME].strip("._-") for each in labels
    ]
    if all(names) and len({name.lower() for name in names}) == len(names) and not any(map(_DEVICE.match, names)):
        return names
    return [f"{number}_{name}".strip("_") for number, name in enumerate(names, start=1)]


def whole_record(setup: Setup, parts: Mapping[str, Record], expected: int) -> Record:
    """A failure at one frequency is the unit's verdict, whatever befell the others. A pass needs all `expected`."""
    whole = Record.begun(setup)
    if not parts:
        return whole
    records = list(parts.values())
    whole.parts = tuple(parts)
    if reached := [record for record in records if record.instruments]:
        whole.simulated, whole.instruments = any(record.simulated for record in reached), reached[-1].instruments
    whole.readings, whole.retries = (
        sum(record.readings for record in records),
        sum(record.retries for record in records),
    )
    whole.limits = tuple(limit for record in records for limit in record.limits)
    whole.findings = tuple(
        replace(each, message=f"{name}: {each.message}") for name, record in parts.items() for each in record.findings
    )
    whole.complete = len(parts) == expected and all(record.complete for record in records)
    # One that was cut short comes first, because its message says how to go on, or what may still be on.
    worst = min(records, key=lambda record: (record.complete, _WORST_FIRST.index(record.outcome)))
    if any(limit.failed for limit in whole.limits):
        whole.end(Outcome.FAIL, failure_message(whole.limits))
    elif whole.complete or worst.outcome is not Outcome.PASS:
        whole.end(worst.outcome, worst.message, worst.exit_code)
    return whole
