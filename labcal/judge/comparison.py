"""How two tables differ, for `labcal compare` and for the limits against a golden unit."""

from dataclasses import dataclass, replace

import numpy as np

from labcal.core.calibration import ByGain, Calibration
from labcal.core.errors import InputError
from labcal.core.numeric import TINY, Floats, Ints, decibels
from labcal.judge.listing import Listing

__all__ = ["Difference", "difference"]


@dataclass(frozen=True, eq=False)
class Difference:
    """Tables run over the elements that are live in both, and have the common level and phase removed."""

    elements: Ints
    level_db: float
    gain_db: Floats
    phase_deg: Floats
    gain_sigma_db: Floats
    """From both tables' error bars."""
    phase_sigma_deg: Floats

    @property
    def element_phase_deg(self) -> Floats:
        return np.asarray(np.angle(np.exp(1j * np.radians(self.phase_deg)).sum(axis=1), deg=True))

    @property
    def element_sigmas(self) -> Floats | None:
        """Each element's rms difference in standard deviations, where noise alone gives 1. None with no error bars."""
        if not self.gain_sigma_db.any():
            return None
        squares = (self.gain_db / (self.gain_sigma_db + TINY)) ** 2 + (
            self.phase_deg / (self.phase_sigma_deg + TINY)
        ) ** 2
        return np.asarray(np.sqrt(squares.mean(axis=1) / 2))

    @property
    def rms_gain_db(self) -> float:
        return float(self.gain_db.std())

    @property
    def rms_phase_deg(self) -> float:
        return float(np.sqrt(np.mean(self.phase_deg**2)))

    @property
    def listing(self) -> Listing:
        sigmas = self.element_sigmas
        scores = ["-"] * len(self.elements) if sigmas is None else [f"{each:.1f}" for each in sigmas]
        columns = self.elements, self.gain_db.mean(axis=1), self.element_phase_deg, scores
        rows = [
            (str(n), f"{gain:+z.2f}", f"{phase:+z.1f}", score) for n, gain, phase, score in zip(*columns, strict=True)
        ]
        scale = "neither table has error bars" if sigmas is None else "noise alone would give 1 in the last column"
        title = f"{self.rms_gain_db:.3f} dB and {self.rms_phase_deg:.2f} deg rms; {scale}"
        return Listing(title, ("element", "gain (dB)", "phase (deg)", "rms sigmas"), rows)


def difference(a: Calibration, b: Calibration, *, by_gain: bool = False) -> Difference:
    """B less A. The common phase is that of the sum of unit phasors, so that all states count alike.

    It is at full gain; or `by_gain`, if both have the same gain codes, over all those of A's working range.
    """
    if a.response.shape != b.response.shape:
        raise InputError(f"The tables are {a.response.shape} and {b.response.shape}. Compare runs of one size.")
    if not (both := a.live & b.live).any():
        raise InputError("No element is live in both tables, so there is nothing to compare. See their findings.")
    if not (by_gain and a.gain_codes == b.gain_codes):
        a, b = replace(a, gain_table=None), replace(b, gain_table=None)
    of_a, of_b = (ByGain._make(a.in_working_range(table)[both] for table in each.by_gain) for each in (a, b))
    gain_db = decibels(of_b.response) - decibels(of_a.response)
    turned = np.exp(1j * (np.angle(of_b.response) - np.angle(of_a.response)))
    return Difference(
        np.flatnonzero(both),
        float(gain_db.mean()),
        gain_db - gain_db.mean(),
        np.angle(turned * turned.sum().conj(), deg=True),
        np.hypot(of_a.gain_sigma_db, of_b.gain_sigma_db),
        np.hypot(of_a.relative_phase_sigma_deg, of_b.relative_phase_sigma_deg),
    )
