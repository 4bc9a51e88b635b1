"""What is wrong with the array: dead and weak elements, stuck shifters and stuck bits.

P   an element's mean power over its codes
V   the part of P that noise alone would give, which is its states' usual variance
K   the number of codes
"""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from labcal.core.calibration import Finding
from labcal.core.numeric import TINY, Bools, Complexes, Floats, codes_without_bit, ideal_ramp
from labcal.core.units import DB_PER_NEPER
from labcal.model.ramp import span_of
from labcal.model.structured import StructuredTable
from labcal.solver.starts import turning

__all__ = ["live_elements", "unit_findings", "unusual"]

DEAD_DB = -35.0
"""About what leaks through an element that is off."""
WEAK_DB = -4.5
"""Three times the ±1.5 dB by which sound elements differ."""
_ABOVE_NOISE, _ABOVE_NOISE_SIGMAS = 3, 6
"""P/V of noise alone is 1 ± 1/√K. An element is seen above the first plus that many standard deviations."""
_IN_STEP = 12
"""Or if its part on the ramp exceeds this many times V, which noise does six times in a million."""
_ROUNDING = 1e-14
_NEAR_TYPICAL = 1 / 8
"""An element within 9 dB of the typical one is not called dead, however noisy the bench."""
_SURE, _MOST_MARGIN_DB = 3, 3
"""An element is weak once it is that many standard deviations, or that many dB, below the line."""
_STILL = 0.93
"""Of its power. An element with more than this in its mean over the codes turns by under 15 degrees rms."""
_CLEAR = 10
"""P/V above which an element's shape can be judged."""
_REVERSED = -0.5
"""Three quarters of its turning power goes the wrong way."""
_STUCK_SHARE, _STUCK_SIGMAS = 0.35, 5
"""A bit is stuck if it gives less than this share of its step, and falls short by that many standard deviations."""
_OWN_SCATTER_PAIRS = 16
"""With fewer pairs of codes, an element's scatter is taken to be at least the median of all."""
_UNUSUAL = np.log(8)
"""Of a variance against the earlier units'. Their own spread is taken to be a factor of e."""
_MOST_SHOWN_DB = 99


class States(Protocol):
    """A fit's estimate, or a table that was measured some other way."""

    @property
    def table(self) -> Complexes: ...

    @property
    def variance(self) -> Floats:
        """Of each state's complex error, in one row."""

    @property
    def phase_sense(self) -> int: ...


def _powers(estimate: States) -> tuple[Floats, Floats]:
    """P and V."""
    variance = estimate.variance.reshape(estimate.table.shape)
    return np.mean(np.abs(estimate.table) ** 2, axis=1), np.median(variance, axis=1)


def _typical(power: Floats) -> float:
    return float(np.sort(power)[len(power) // 2])


def live_elements(estimate: States) -> Bools:
    """An element is dead if it is lost in noise that the others stand well above, or is 35 dB below them."""
    codes, (power, noise) = estimate.table.shape[1], _powers(estimate)
    in_step = np.abs(estimate.table @ ideal_ramp(codes, -estimate.phase_sense)) ** 2 / codes
    seen = (power > noise * (_ABOVE_NOISE + _ABOVE_NOISE_SIGMAS / np.sqrt(codes))) | (in_step > _IN_STEP * noise)
    seen &= power > _ROUNDING * power.max()
    typical = _typical(power[seen] if seen.any() else power)
    return np.asarray((seen | (power > typical * _NEAR_TYPICAL)) & (power > typical * 10 ** (DEAD_DB / 10)))


def unit_findings(estimate: States, live: Bools) -> Iterator[Finding]:
    power, noise = _powers(estimate)
    typical, table = _typical(power[live]), estimate.table
    still = np.abs(table.mean(axis=1)) ** 2 > _STILL * (power - noise).clip(power / 2)
    clear = live & (power > _CLEAR * noise)
    for element in range(len(power)):
        below_db = 10 * np.log10(typical / (power[element] + TINY))
        margin_db = _SURE * DB_PER_NEPER / 2 * np.sqrt(2 * noise[element] / (power[element] + TINY) / table.shape[1])
        if not live[element]:
            yield Finding(
                "dead",
                element,
                f"Element {element} is dead: at least {min(below_db, _MOST_SHOWN_DB):.0f} dB below the others. Its "
                "rows are not usable. Check its supply and connection, and the element map.",
            )
        elif below_db > -WEAK_DB + min(margin_db, _MOST_MARGIN_DB):
            yield Finding("weak", element, f"Element {element} is weak: {below_db:.1f} dB below the typical element.")
        if clear[element] and still[element]:
            yield Finding(
                "stuck",
                element,
                f"Element {element}'s phase shifter is stuck: its phase does not follow the code. "
                "Check its control lines, and the profile's latch.",
            )
        elif clear[element] and estimate.phase_sense * turning(table[element : element + 1])[0] < _REVERSED:
            yield Finding(
                "reversed",
                element,
                f"Element {element}'s phase turns the other way from the rest. Check its I and Q wiring.",
            )
    yield from _stuck_bits(estimate, np.flatnonzero(clear & ~still))


def _stuck_bits(estimate: States, elements: np.ndarray) -> Iterator[Finding]:
    """A bit is stuck if setting it moves the phase far less than it should, beyond doubt."""
    codes = estimate.table.shape[1]
    if not len(elements):
        return
    table = estimate.table[elements]
    variance = estimate.variance.reshape(-1, codes)[elements] / (2 * np.abs(table) ** 2 + TINY)
    step_rad = np.radians(span_of(table, estimate.phase_sense)) / codes
    for bit in range((codes - 1).bit_length()):
        low = codes_without_bit(codes, bit)
        turns = table[:, low + 2**bit] * table[:, low].conj()
        mean = turns.mean(axis=1)
        step, wanted = np.abs(np.angle(mean)), abs(np.angle(np.exp(1j * step_rad * 2**bit)))
        scatter = np.sum(np.angle(turns * mean.conj()[:, None]) ** 2, axis=1) / max(len(low) - 1, 1)
        scatter = np.maximum(scatter, np.median(scatter) if len(low) < _OWN_SCATTER_PAIRS else 0)
        error = np.sqrt(np.maximum(scatter, 2 * variance.mean(axis=1)) / len(low))
        for at in np.flatnonzero((step < _STUCK_SHARE * wanted) & (wanted - step > _STUCK_SIGMAS * error)):
            yield Finding(
                "stuck",
                int(elements[at]),
                f"Element {elements[at]} has a stuck bit: bit {bit} of the code moves its phase by "
                f"{np.degrees(step[at]):.1f} degrees, not {np.degrees(wanted):.1f}.",
            )


def unusual(table: StructuredTable) -> Iterator[Finding]:
    """Against the earlier units of a prior. A state that has more likely jumped than not makes its element unusual."""
    if not table.prior.units:
        return
    jumped = (table.jump_chance > 1 / 2).reshape(table.frame.shape).any(axis=1)
    words = "differs from the earlier units far more than they do."
    for element in np.flatnonzero((table.odd > _UNUSUAL) | jumped).tolist():
        yield Finding("unusual", element, f"Element {element} {words}")
    if max(np.max(table.own - table.prior.own), np.max(table.shared - table.prior.shared)) > _UNUSUAL:
        yield Finding("unusual", None, f"This unit {words}")
