"""The few facts that head a table, on a page or in a notebook."""

from collections.abc import Iterable

import numpy as np

from labcal.beams.correction import Grid, lookup_table
from labcal.beams.geometry import Geometry
from labcal.core.calibration import Calibration
from labcal.core.units import format_count, format_hertz

__all__ = ["ELEMENTS_CAPTION", "correction_in_words", "facts_of", "inferred_in_words", "level_in_words"]

ELEMENTS_CAPTION = (
    "Gain is the mean over an element's codes, against the whole array's. The offset is its phase against the first "
    "live element. The rms error is that of its codes against even steps, and the ripple is its gain from peak to peak."
)


def level_in_words(cal: Calibration) -> str:
    return f"{cal.level_dbm:.1f} {cal.level_unit}" + ("" if cal.level_unit == "dBm" else ", relative")


def inferred_in_words(tables: Iterable[Calibration]) -> str:
    """Empty if no state is inferred, and for REV, which has a finding of its own."""
    count = sum(int(cal.inferred[cal.live].sum()) for cal in tables if not cal.per_element)
    if not count:
        return ""
    return (
        f"{count} states are inferred: they come mostly from a model, and not from their own readings. "
        "The true phase errors and ripple can be larger than those shown."
    )


def correction_in_words(
    cal: Calibration, grid: Grid | None = None, geometry: Geometry | None = None
) -> tuple[str, dict[str, str]] | None:
    """A look-up table's grid, and its rms errors by name. None for REV, which measures no single codes."""
    if cal.per_element:
        return None
    lut = lookup_table(cal, grid, geometry)
    errors = lut.correction.in_words() if lut.correction else {}
    return " ".join(lut.in_words()), {name: text.replace(" deg", "°") for name, text in errors.items()}


def facts_of(cal: Calibration, readings: int) -> dict[str, str]:
    elements, codes = cal.response.shape
    gains = f"{cal.gain_codes} gain codes × " if cal.gain_table else ""
    facts = {
        "Frequency": format_hertz(cal.frequency_hz) if cal.frequency_hz else "not given",
        "Level of one element": level_in_words(cal),
        "Array": f"{format_count(elements, 'element')} × {gains}{codes} codes",
    }
    if cal.diagnostics:
        facts["Readings"] = f"{readings}, at {cal.diagnostics.snr_db:.0f} dB SNR"
        if cal.per_element:
            facts["Readings"] += ", with the codes' errors"
    phase_deg, gain_db = (np.median(sigma[cal.live]) for sigma in (cal.phase_sigma_deg, cal.gain_sigma_db))
    of_a_state = "Uncertainty of a state" + (" at full gain" if cal.gain_table else "")
    facts[of_a_state] = f"{phase_deg:.2f}°, {gain_db:.3f} dB" if cal.has_error_bars else "not given"
    return facts
