"""What is wrong with the gain control: of one element, or of all alike, as from a wrong profile.

An element's curve is what each gain code multiplies it by, as a complex mean over its phase codes.
"""

from collections.abc import Iterator

import numpy as np

from labcal.core.calibration import ByGain, Finding
from labcal.core.numeric import TINY, Bools, Complexes, Floats, codes_without_bit, decibels
from labcal.core.units import DB_PER_NEPER
from labcal.model.gain_shapes import bits_of, is_working
from labcal.model.gains import GainTable

__all__ = ["curves_of", "gain_findings", "usual_curve"]

_LEAST_RANGE_DB = 1.0
"""No gain control has less, and noise does not fake as much on a bench that can be used."""
_MOST_ABOVE_THE_LAST_DB = 3.0
"""A jagged control may have a code a little above its last, but not by this much."""
_LARGE_STEP_DB = 1.0
"""A bit is judged on its own element only if it is due to give this much. A finer one may be lost in the noise."""
_STUCK_SHARE = 0.35
"""A stuck bit gives under this share of the step that is due, as for the bits of a phase code."""
_MOST_WHEN_STUCK_DB = 0.5
"""It also gives less than this, so that a bit which is merely small is not called stuck."""
_IRREGULAR = 0.4
"""Of the larger of two curves: 4.4 dB or 23 degrees, which is several times what sound channels differ by."""
_SURE = 3
"""Standard deviations, by which an irregular curve must pass that limit."""


def curves_of(table: ByGain) -> Complexes:
    """Elements x gain codes: c(g) = Σ b(g, k)·b*(last, k) / Σ |b(last, k)|², over the phase codes k of response b."""
    full = table.response[:, -1:]
    return np.asarray(np.sum(table.response * full.conj(), axis=2) / (np.sum(np.abs(full) ** 2, axis=2) + TINY))


def usual_curve(curves: Complexes, live: Bools) -> Complexes:
    return np.asarray(np.median(curves[live].real, axis=0) + 1j * np.median(curves[live].imag, axis=0))


def gain_findings(gains: GainTable, table: ByGain, live: Bools) -> Iterator[Finding]:
    yield from _of_the_profile(DB_PER_NEPER * gains.curve.real)
    curves = curves_of(table)
    stuck = {(each.element, each.bit) for each in gains.stuck if live[each.element]}
    stuck |= {(n, bit) for n in np.flatnonzero(live).tolist() for bit in _idle_bits(curves[n])}
    for element, bit in sorted(stuck, key=lambda each: (each[0], each[1] or 0)):
        what = "gain control: no gain code" if bit is None else f"gain bit: bit {bit} of the gain code never"
        yield Finding("stuck", element, f"Element {element} has a stuck {what} changes it. Check its control lines.")
    named = {element for element, _ in stuck}
    yield from (each for each in _irregular(curves, table, live) if each.element not in named)


def _of_the_profile(curve_db: Floats) -> Iterator[Finding]:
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


def _idle_bits(curve: Complexes) -> Iterator[int]:
    """The fit finds a stuck bit only against sound elements. This needs none: a bit should do about twice what the one
    below it does, and half what the one above does. The lesser of those counts. The chip may count either way.
    """
    for counted in (curve, curve[::-1]):
        steps_db = [_step_db(counted, bit) for bit in bits_of(len(curve))]
        for bit, step_db in enumerate(steps_db):
            suggested = [
                steps_db[near] * 2.0 ** (bit - near) for near in (bit - 1, bit + 1) if 0 <= near < len(steps_db)
            ]
            due_db = min(suggested, default=0)
            if due_db >= _LARGE_STEP_DB and step_db < min(_STUCK_SHARE * due_db, _MOST_WHEN_STUCK_DB):
                yield bit


def _step_db(curve: Complexes, bit: int) -> float:
    """Rms, between the codes that differ in this bit alone, of which one at least is in the working range."""
    low = codes_without_bit(len(curve), bit)
    working, level_db = is_working(np.abs(curve)), decibels(curve)
    low = low[working[low] | working[low + 2**bit]]
    return float(np.sqrt(np.mean((level_db[low + 2**bit] - level_db[low]) ** 2))) if len(low) else np.inf


def _irregular(curves: Complexes, table: ByGain, live: Bools) -> Iterator[Finding]:
    """A curve c is irregular if at a working gain code |c - usual| > _IRREGULAR·max(|c|, |usual|) + _SURE·doubt."""
    usual, sigma = usual_curve(curves, live), np.abs(curves) * np.median(table.gain_sigma_db, axis=2) / DB_PER_NEPER
    larger, doubt = np.maximum(np.abs(curves), np.abs(usual)), np.hypot(sigma, np.median(sigma[live], axis=0))
    for element in np.flatnonzero(live).tolist():
        apart = (np.abs(curves[element] - usual) - _SURE * doubt[element]) / larger[element]
        worst = int(np.argmax(np.where(is_working(larger[element]), apart, -np.inf)))
        if apart[worst] > _IRREGULAR:
            ratio = curves[element, worst] / usual[worst]
            yield Finding(
                "irregular",
                element,
                f"Element {element}'s gain codes do not do what the others' do: gain code {worst} is off by "
                f"{decibels(ratio):+z.1f} dB and {np.angle(ratio, deg=True):+z.0f} degrees. Check its gain control.",
            )
