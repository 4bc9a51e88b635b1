"""What is wrong with the array: dead and weak elements, stuck shifters and stuck bits."""

from collections.abc import Iterator

import numpy as np

from labcal.core.calibration import Finding
from labcal.core.numeric import Bools, Floats, ideal_ramp
from labcal.core.units import DB_PER_NEPER
from labcal.solver.estimate import Estimate
from labcal.solver.starts import turning

__all__ = ["live_elements", "unit_findings"]

DEAD_DB = -35.0
WEAK_DB = -4.5


def _powers(estimate: Estimate) -> tuple[Floats, Floats]:
    """Each element's mean power, and the part of that which noise alone would give."""
    variance = estimate.variance.reshape(estimate.table.shape)
    return np.mean(np.abs(estimate.table) ** 2, axis=1), variance.mean(axis=1)


def _typical(power: Floats) -> float:
    return float(np.sort(power)[len(power) // 2])


def live_elements(estimate: Estimate) -> Bools:
    """An element is dead if it is lost in noise that the others stand well above, or is 35 dB below them."""
    problem, (power, noise) = estimate.problem, _powers(estimate)
    in_step = np.abs(estimate.table @ ideal_ramp(problem.codes, -problem.phase_sense)) ** 2 / problem.codes
    seen = (power > noise * (3 + 6 / np.sqrt(problem.codes))) | (in_step > 12 * noise)
    seen &= power > 1e-14 * power.max()
    typical = _typical(power[seen] if seen.any() else power)
    return np.asarray((seen | (power > typical / 8)) & (power > typical * 10 ** (DEAD_DB / 10)))


def unit_findings(estimate: Estimate, live: Bools) -> Iterator[Finding]:
    power, noise = _powers(estimate)
    typical, table = _typical(power[live]), estimate.table
    still = np.abs(table.mean(axis=1)) ** 2 > 0.93 * (power - noise).clip(power / 2)
    clear = live & (power > 10 * noise)
    for element in range(len(power)):
        below_db = 10 * np.log10(typical / max(power[element], 1e-30 * typical))
        margin_db = 3 * DB_PER_NEPER / 2 * np.sqrt(2 * noise[element] / (power[element] + 1e-300) / table.shape[1])
        if not live[element]:
            yield Finding(
                "dead",
                element,
                f"Element {element} is dead: at least {min(below_db, 99):.0f} dB below the others. Its rows are not "
                "usable. Check its supply and connection, and the element map.",
            )
        elif below_db > -WEAK_DB + min(margin_db, 3):
            yield Finding("weak", element, f"Element {element} is weak: {below_db:.1f} dB below the typical element.")
        if clear[element] and still[element]:
            yield Finding(
                "stuck",
                element,
                f"Element {element}'s phase shifter is stuck: its phase does not follow the code. "
                "Check its control lines, and the profile's latch.",
            )
        elif clear[element] and estimate.problem.phase_sense * turning(table[element : element + 1])[0] < -0.5:
            yield Finding(
                "reversed",
                element,
                f"Element {element}'s phase turns the other way from the rest. Check its I and Q wiring.",
            )
    yield from _stuck_bits(estimate, np.flatnonzero(clear & ~still))


def _stuck_bits(estimate: Estimate, elements: np.ndarray) -> Iterator[Finding]:
    """A bit is stuck if setting it moves the phase far less than it should, beyond doubt."""
    codes = estimate.problem.codes
    if not len(elements):
        return
    table = estimate.table[elements]
    variance = estimate.variance.reshape(-1, codes)[elements] / (2 * np.abs(table) ** 2 + 1e-300)
    for bit in range((codes - 1).bit_length()):
        low = np.array([code for code in range(codes - 2**bit) if not code >> bit & 1])
        turns = table[:, low + 2**bit] * table[:, low].conj()
        mean = turns.mean(axis=1)
        step, ideal = np.abs(np.angle(mean)), 2 * np.pi * 2**bit / codes
        wanted = min(ideal, 2 * np.pi - ideal)
        scatter = np.sum(np.angle(turns * mean.conj()[:, None]) ** 2, axis=1) / max(len(low) - 1, 1)
        scatter = np.maximum(scatter, np.median(scatter) if len(low) < 16 else 0)
        error = np.sqrt(np.maximum(scatter, 2 * variance.mean(axis=1)) / len(low))
        for at in np.flatnonzero((step < 0.35 * wanted) & (wanted - step > 5 * error)):
            yield Finding(
                "stuck",
                int(elements[at]),
                f"Element {elements[at]} has a stuck bit: bit {bit} of the code moves its phase by "
                f"{np.degrees(step[at]):.1f} degrees, not {np.degrees(wanted):.1f}.",
            )
