"""From elements and codes as a file writes them to labcal's, which count from 0 in steps of 1.

Where a file could mean two things, the one that gives a power of two is taken, since shifters have that many codes.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from labcal.core.numeric import Floats
from labcal.core.size import MAX_CODES, MAX_ELEMENTS
from labcal.files.data.hints import Hints
from labcal.files.data.sheet import Sheet
from labcal.files.table import listed

__all__ = ["LEAST_CODES", "ROUNDED_DEG", "Counted", "count_codes", "count_elements", "is_power_of_two"]

LEAST_CODES = 4
"""A shifter of two bits. Fewer codes show no pattern to guess from."""
ROUNDED_DEG = 0.51
"""Degrees may have been rounded to whole ones."""
_ROUNDED_SHARE = 0.2
"""But by no more than this share of a step, or any angles would fit some fine enough shifter."""
_TURN_RAD = 2 * np.pi + 0.01
"""A full turn, which may have been rounded up."""
_CODES_PER_ANGLE = 4
"""A file in degrees is taken to show at least one code in this many; a finer shifter needs --codes."""
_STRAY = 3
"""A highest code that lies this many usual gaps above the next is more likely a slip than the end of the range."""


class Counted(NamedTuple):
    ours: dict[float, int]
    """By the number that the file has."""
    total: int


def is_power_of_two(number: float) -> bool:
    return number >= 2 and math.log2(number).is_integer()


def _shown(values: Collection[float]) -> str:
    return listed([f"{value:g}" for value in sorted(values)])


def count_elements(sheet: Sheet, written: Collection[float], hints: Hints) -> Counted:
    lowest, highest = int(min(written)), int(max(written))
    if highest > MAX_ELEMENTS:
        raise sheet.refusal(f"element {highest} is past the limit of {MAX_ELEMENTS}. Correct it.")
    base = 1 if lowest > 0 and hints.index_base == 1 else 0
    if hints.index_base is None and lowest == 1:
        if highest > 1 and is_power_of_two(highest + 1):
            raise sheet.refusal(
                f"the elements run from 1 to {highest}. If they count from 1, give --index-base 1. "
                "If they count from 0, element 0 is missing; add its rows."
            )
        base = 1
        sheet.assume(f"Elements count from 1 in the file. labcal counts from 0, so they become 0 to {highest - 1}.")
    return Counted({value: int(value) - base for value in written}, highest + 1 - base)


def count_codes(sheet: Sheet, written: Collection[float], hints: Hints, unit: str | None, elements: Counted) -> Counted:
    """`unit` is that of the codes' column."""
    values = np.array(sorted(written))
    if unit is None and (values % 1 != 0).any() and np.pi < np.ptp(values) < _TURN_RAD:
        unit = "rad"
    if hints.degrees or (not hints.code_step and (unit in ("deg", "rad") or _only_degrees_fit(values, hints.codes))):
        degrees = np.degrees(values) if unit == "rad" and not hints.degrees else values
        codes, count = _from_degrees(sheet, degrees, hints.codes)
        if not hints.degrees:
            angles = "radians" if unit == "rad" else "degrees"
            sheet.assume(f"Codes are written in {angles}: {count} of them, {360 / count:g} degrees apart.")
    else:
        base = _base(sheet, values, hints, elements_from_1=elements.ours.get(1) == 0)
        codes = (values - base) / _step(sheet, values, base, hints)
        count = _count(sheet, codes, hints)
    return Counted(dict(zip(values.tolist(), map(int, codes), strict=True)), count)


def _only_degrees_fit(values: Floats, codes: int | None) -> bool:
    """Fractions and negative numbers are no codes. Whole ones are degrees if they go once round in even steps."""
    if (values % 1 != 0).any() or values[0] < 0:
        return True
    if len(values) < 2 or values[-1] < (codes or 0):
        return False
    step = float(np.median(np.diff(values)))
    return step > 1 and values[0] != 1 and 360 - step - 2 * ROUNDED_DEG <= values[-1] <= 360


def _from_degrees(sheet: Sheet, degrees: Floats, given: int | None) -> tuple[Floats, int]:
    """The fewest codes on whose steps all the angles lie, with powers of two tried first."""
    counts = range(LEAST_CODES, min(_CODES_PER_ANGLE * len(degrees), MAX_CODES) + 1)
    for count in [given] if given else sorted(counts, key=lambda count: not is_power_of_two(count)):
        step = 360 / count
        codes = np.round(degrees / step)
        if np.abs(degrees - codes * step).max() <= min(ROUNDED_DEG, _ROUNDED_SHARE * step):
            return codes % count, count
    wanted = f"--codes {given}" if given else "any number of codes"
    raise sheet.refusal(
        f"the codes {_shown(degrees.tolist())} are not whole numbers from 0 up, nor degrees in even steps for "
        f"{wanted}. Correct them, or write each state's code instead."
    )


def _base(sheet: Sheet, values: Floats, hints: Hints, *, elements_from_1: bool) -> int:
    if (values % 1 != 0).any() or values[0] < 0:
        raise sheet.refusal(f"the codes {_shown(values.tolist())} are not whole numbers from 0 up. Try --degrees.")
    if values[0] == 0 or hints.index_base is not None:
        return 1 if values[0] > 0 and hints.index_base == 1 else 0
    if values[0] > 1 or (hints.codes and values[-1] < hints.codes and not elements_from_1):
        return 0
    if not (elements_from_1 or values[-1] == hints.codes or is_power_of_two(values[-1])):
        raise sheet.refusal(
            f"the codes run from 1 to {values[-1]:g}. If they count from 1, give --index-base 1; "
            "if code 0 was never read, --index-base 0."
        )
    sheet.assume("Codes count from 1 in the file. labcal counts from 0, so each becomes one less.")
    return 1


def _step(sheet: Sheet, values: Floats, base: int, hints: Hints) -> int:
    if step := hints.code_step:
        if len(off := values[(values - base) % step != 0]):
            raise sheet.refusal(f"the codes {_shown(off.tolist())} are not in steps of {step}. Correct --code-step.")
        return step
    step = math.gcd(*(int(value) - base for value in values)) or 1
    if step == 1 or len(values) < LEAST_CODES - 1 or values[-1] < (hints.codes or 0):
        return 1
    span = (hints.codes or 0) * step or values[-1] - base + step
    if not is_power_of_two(span):
        raise sheet.refusal(
            f"the codes {_shown(values.tolist())} come in steps of {step}. If they are degrees, give --degrees. "
            f"If they are a register's values, give --code-step {step}, and --codes K for the steps in a turn."
        )
    sheet.assume(
        f"Codes come in steps of {step}, as of a register with {span:g} values in a turn. Each step is a code."
    )
    return step


def _count(sheet: Sheet, codes: Floats, hints: Hints) -> int:
    highest = int(codes[-1])
    if highest >= (hints.codes or MAX_CODES):
        limit = f"--codes {hints.codes}" if hints.codes else f"the limit of {MAX_CODES} codes"
        raise sheet.refusal(f"code {highest} is past {limit}. Correct one of them.")
    if hints.codes:
        return hints.codes
    if len(codes) >= LEAST_CODES and highest - codes[-2] > _STRAY * np.diff(codes[:-1]).max():
        raise sheet.refusal(
            f"code {highest} stands far above the others, which end at {codes[-2]:g}. "
            "If it means off, write off. If not, correct it, or give --codes K for the number in a turn."
        )
    if not is_power_of_two(highest + 1):
        sheet.assume(f"A turn has {highest + 1} codes, since the highest is {highest}. If it has more, give --codes K.")
    return highest + 1
