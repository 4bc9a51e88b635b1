"""The rotating-element field vector (REV) method: all elements on, one swept at a time. 2NK readings."""

import numpy as np

from labcal.core.setting import Setting
from labcal.sequences.plan import Plan, Request

__all__ = ["rev_plan", "rev_readings"]


def rev_readings(elements: int, codes: int) -> int:
    return 2 * elements * codes


def rev_plan(elements: int, codes: int) -> Plan[None]:
    """Each element stays at its best code after its sweep, so the second iteration starts from an aligned array."""
    base = dict.fromkeys(range(elements), 0)
    for iteration in (1, 2):
        for element in range(elements):
            power_w = []
            for code in range(codes):
                power_w.append((yield Request(Setting(base | {element: code}), f"rev: iteration {iteration}")))
            if iteration == 1:
                base[element] = int(np.argmax(power_w))
