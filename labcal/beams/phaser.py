"""One phase and one gain code for each element, which is all the correction that the Phaser's own software applies.

That software adds cₙ to the phase that it wants of element n, and sets the nearest of the chip's 128 codes. An element
whose phase is θₙ + s·(its code in degrees), where s is the phase sense, therefore needs

    cₙ = -s·(θₙ - θ₀)

θₙ is the mean over all of the element's codes, at the gain code that it is given, as a far probe at boresight sees it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from labcal.beams.geometry import Geometry
from labcal.beams.states import Reach, weak_in_words
from labcal.core.calibration import Calibration
from labcal.core.numeric import Floats, Ints, decibels, ideal_ramp, weights, wrapped_deg

__all__ = ["FULL_GAIN", "STEP_DEG", "PhaserTrim", "phaser_trim"]

STEP_DEG = 360 / 128
FULL_GAIN = 127
"""The highest code of the ADAR1000's amplifier. The kit's software keeps the attenuator after it bypassed."""
_ROUNDINGS = 64
"""Common phases that are tried within one step. Eight elements can be rounded in only eight ways."""


@dataclass(frozen=True, eq=False)
class PhaserTrim:
    """Its arrays are in the kit's order of elements."""

    phase_deg: Floats
    """Whole steps, as the kit's own are, with the first at 0."""
    gain_codes: Ints
    spread_db: float | None
    """From the weakest element to the strongest, at those codes. None if no gain curve was measured."""
    weak: tuple[int, ...]
    """In the run's numbering: elements that the others are not brought down to."""

    def in_words(self) -> list[str]:
        law = (
            f"By the measured curves, the Phaser's gain values level the elements within {self.spread_db:.1f} dB."
            if self.spread_db is not None
            else "The Phaser's gain values take amplitude to be proportional to the gain code, as the kit's software "
            "does. That is UNVERIFIED: to measure it, run with --gains and an array.gain_bits of 4 or more."
        )
        return [law, *weak_in_words(self.weak)]


def phaser_trim(cal: Calibration, geometry: Geometry, order: Sequence[int], amplifier: Sequence[int]) -> PhaserTrim:
    """`order` has the run's number for each of the kit's elements.

    `amplifier` has the amplifier's code at each of the run's gain codes, and is negative where the attenuator is in.
    """
    usable = np.asarray(amplifier) >= 0
    response = geometry.without_probe(cal.response_by_gain)[:, usable]
    level_db = decibels(response).mean(axis=2)
    off_the_ramp = np.exp(1j * np.angle(response)) / ideal_ramp(response.shape[2], cal.phase_sense)
    offset_deg = np.degrees(np.unwrap(np.angle(off_the_ramp.sum(axis=2)), axis=1))

    measured = np.asarray(amplifier)[usable]
    on_measured_curve = len(measured) > 1
    codes = np.arange(measured[0] if on_measured_curve else 1, FULL_GAIN + 1)
    level_db, offset_deg = (
        np.array([np.interp(codes, measured, row) for row in each]) for each in (level_db, offset_deg)
    )
    if not on_measured_curve:
        level_db = level_db + decibels(codes / FULL_GAIN)

    reach = Reach(level_db[:, -1], level_db[:, 0], cal.live)
    chosen = np.abs(level_db - reach.common_top_db).argmin(axis=1)
    wanted_deg = -cal.phase_sense * weights(offset_deg, chosen)
    spread_db = float(np.ptp(weights(level_db, chosen))) if on_measured_curve else None
    in_order, weak = list(order), tuple(np.flatnonzero(reach.weak).tolist())
    return PhaserTrim(_whole_steps(wanted_deg[in_order]), codes[chosen][in_order], spread_db, weak)


def _whole_steps(wanted_deg: Floats) -> Floats:
    """A phase that all share does not matter, so it is chosen to leave the least spread after rounding."""
    exact = (wanted_deg - wanted_deg[0]) / STEP_DEG
    rounded = np.floor(exact + np.arange(_ROUNDINGS)[:, None] / _ROUNDINGS)
    return wrapped_deg(STEP_DEG * rounded[np.std(rounded - exact, axis=1).argmin()])
