"""What is wrong with the gain control: of one element, or of all alike, as from a wrong profile."""

from collections.abc import Iterator

import numpy as np

from labcal.core.calibration import Finding
from labcal.core.numeric import Bools
from labcal.core.units import DB_PER_NEPER
from labcal.model.gains import GainTable

__all__ = ["gain_findings"]

_LEAST_RANGE_DB = 1.0
"""No gain control has less, and noise does not fake as much on a bench that can be used."""
_MOST_ABOVE_THE_LAST_DB = 3.0
"""A jagged control may have a code a little above its last, but not by this much."""


def gain_findings(gains: GainTable | None, live: Bools) -> Iterator[Finding]:
    if gains is None:
        return
    curve_db = DB_PER_NEPER * gains.curve.real
    if np.ptp(curve_db) < _LEAST_RANGE_DB:
        yield Finding(
            "stuck",
            None,
            f"The gain codes change the level by only {np.ptp(curve_db):.1f} dB, on all elements. Check the profile's "
            "gain control, and its latch.",
        )
    elif curve_db.max() > _MOST_ABOVE_THE_LAST_DB:
        yield Finding(
            "reversed",
            None,
            f"Gain code {curve_db.argmax()} is {curve_db.max():.1f} dB stronger than the last, which should be the "
            "strongest. Check which way the profile's gain codes run.",
        )
    for element, bit, _ in (each for each in gains.stuck if live[each.element]):
        what = "gain control: no gain code" if bit is None else f"gain bit: bit {bit} of the gain code never"
        yield Finding(
            "stuck",
            element,
            f"Element {element} has a stuck {what} changes it. The table allows for that. Check its control lines.",
        )
