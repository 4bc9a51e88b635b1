"""The look-up table: for each element, the codes that come nearest to each gain and phase of an ideal grid.

    wanted(l, p) = 10^((top - l·step) / 20) · exp(j·2π·p / P)

    top     the highest level that every live element reaches at every phase, so that the elements come out level
    P       the number of phases. They are against one origin for all elements, so that offsets are corrected

Without gain codes there is one wanted gain, the array's mean, and the codes are chosen by their phase alone.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from labcal.beams.geometry import Geometry
from labcal.beams.states import NearestStates, Reach, error_bars, relative_sigma, split_states, weak_in_words
from labcal.core.calibration import Calibration
from labcal.core.errors import InputError
from labcal.core.numeric import Bools, Complexes, Floats, Ints, decibels, flat_codes, ideal_ramp, weights
from labcal.core.units import format_count

__all__ = ["USUAL_RANGE_DB", "Correction", "Grid", "LookupTable", "correction_of", "lookup_table", "true_errors"]

USUAL_RANGE_DB = 10.0
"""Enough for a 25 dB taper, and well inside the range on which a run spends its readings."""
_MOST_ENTRIES = 2**22
"""The CSV file is then about 250 MB."""
_ROUNDING = 1e-9
"""So that a range of 0.3 dB holds three steps of 0.1 dB."""


class Grid(NamedTuple):
    range_db: float | None = None
    """None for 10 dB, or as far as the elements reach if that is less."""
    step_db: float = 0.5
    phases: int | None = None
    """None for as many as there are codes."""

    def gains_db(self, reach_db: float = math.inf) -> Floats:
        range_db = min(USUAL_RANGE_DB, reach_db) if self.range_db is None else self.range_db
        return 0 - self.step_db * np.arange(int(range_db / self.step_db + _ROUNDING) + 1, dtype=float)

    def require_size(self, elements: int, gains: int, codes: int) -> None:
        if elements * gains * (phases := self.phases or codes) > _MOST_ENTRIES:
            raise InputError(
                f"A look-up table of {elements} elements x {gains} gains x {phases} phases has over {_MOST_ENTRIES} "
                "entries. Ask for a shorter range, a larger gain step or fewer phases."
            )


@dataclass(frozen=True)
class Correction:
    """Rms errors over the live elements and the whole grid."""

    range_db: float
    """0 for phase alone."""
    gain_before_db: float
    phase_before_deg: float
    """With the ideal phase code, and one gain code for all elements. Each element's phase offset is left out."""
    gain_after_db: float
    phase_after_deg: float
    """If the table were exact. Choosing codes cannot remove the table's own errors, so see `expected_gain_db`."""
    gain_sigma_db: float
    phase_sigma_deg: float
    """The table's uncertainty at the chosen states."""
    phase_with_offsets_deg: float
    """Before, with the offsets left in. "After" has what the steps leave of them: on a coarse shifter, step / √12."""

    @property
    def expected_gain_db(self) -> float:
        """What the unit should really do: the table's error is independent of the error that it predicts."""
        return math.hypot(self.gain_after_db, self.gain_sigma_db)

    @property
    def expected_phase_deg(self) -> float:
        return math.hypot(self.phase_after_deg, self.phase_sigma_deg)

    def in_words(self) -> dict[str, str]:
        """A table that came with no error bars gives no expectation."""
        words = {
            "before": f"{self.gain_before_db:.2f} dB, {self.phase_with_offsets_deg:.2f} deg",
            "before, without the phase offsets": f"{self.gain_before_db:.2f} dB, {self.phase_before_deg:.2f} deg",
            "after, if the table were exact": f"{self.gain_after_db:.2f} dB, {self.phase_after_deg:.2f} deg",
        }
        if not (self.gain_sigma_db or self.phase_sigma_deg):
            return words | {"the table's own uncertainty": "not given"}
        return words | {
            "the table's own uncertainty": f"{self.gain_sigma_db:.2f} dB, {self.phase_sigma_deg:.2f} deg",
            "after, to be expected": f"{self.expected_gain_db:.2f} dB, {self.expected_phase_deg:.2f} deg",
        }


@dataclass(frozen=True, eq=False)
class LookupTable:
    """Its arrays of three axes are wanted gains x wanted phases x elements, and mean nothing for a dead element."""

    gains_db: Floats
    phases_deg: Floats
    top_db: float
    """The grid's 0 dB, against the response's unit."""
    below_mean_db: float
    """How far that is below the mean element at full gain."""
    live: Bools
    weak: tuple[int, ...]
    """Elements that cannot reach 0 dB. They do what they can, and their errors count."""
    codes: Ints
    gain_codes: Ints | None
    """None for phase alone. Both have OFF_CODE for a dead element."""
    gain_error_db: Floats
    phase_error_deg: Floats
    gain_sigma_db: Floats
    phase_sigma_deg: Floats
    correction: Correction | None
    """None for REV, whose table corrects the offsets but says nothing of the errors of single codes."""

    def in_words(self) -> list[str]:
        """What the grid is, and what the reader must know of it."""
        phases = format_count(len(self.phases_deg), "phase")
        if self.correction is None:
            return [f"The grid has {phases}. REV corrects each element's offset alone; the errors left are unknown."]
        if self.gain_codes is None:
            lines = [f"The grid has {phases}. Without gain codes, the gain error is not corrected."]
        else:
            gains = format_count(len(self.gains_db), "gain")
            lines = [
                f"The grid has {phases} and {gains}, from 0 to {self.gains_db[-1]:g} dB.",
                f"Its 0 dB is {self.below_mean_db:.1f} dB below the mean at full gain.",
                *weak_in_words(self.weak),
            ]
        if self.correction.phase_after_deg > self.correction.phase_before_deg + _ROUNDING:
            lines.append("The shifters' steps are coarse, so the phase offsets cannot be cancelled closely.")
        return lines


def lookup_table(cal: Calibration, grid: Grid | None = None, geometry: Geometry | None = None) -> LookupTable:
    """`geometry` takes out the phase that the probe's position adds."""
    grid, live, sigma = grid or Grid(), cal.live, relative_sigma(cal)
    response = _without_probe(cal.response_by_gain, geometry)
    elements, gain_codes, codes = response.shape
    mean_db = float(decibels(response[live, -1]).mean())
    if gain_codes > 1:
        reach = Reach.of(response, sigma, live)
        top_db, gains_db, weak = reach.common_top_db, grid.gains_db(reach.common_range_db), np.flatnonzero(reach.weak)
        nearest = NearestStates(response, sigma, live)
    else:
        top_db, gains_db, weak = mean_db, np.zeros(1), np.zeros(0, np.intp)
        nearest = NearestStates(10 ** (mean_db / 20) * np.exp(1j * np.angle(response)), sigma, live)
    grid.require_size(elements, len(gains_db), codes)
    phases_deg = np.linspace(0, 360, grid.phases or codes, endpoint=False)
    wanted = _wanted(top_db + gains_db, phases_deg)
    states = nearest.to(np.broadcast_to(wanted, (*wanted.shape[:2], elements)))
    after = _errors(_at(response, states) / wanted)
    sigmas = [_at(each, states) for each in error_bars(cal)]
    plain = _uncorrected(response, live, wanted, ideal_ramp(response.shape[2], cal.phase_sense, cal.span_deg))
    before, with_offsets_deg = _errors(_centred(plain, axis=(0, 1))), _errors(_centred(plain * live))[1]
    figures = (_rms(each[..., live]) for each in (*before, *after, *sigmas, with_offsets_deg))
    chosen_codes, chosen_gain_codes = split_states(states, codes)
    return LookupTable(
        gains_db=gains_db,
        phases_deg=phases_deg,
        top_db=top_db,
        below_mean_db=mean_db - top_db,
        live=live,
        weak=tuple(weak.tolist()),
        codes=chosen_codes,
        gain_codes=chosen_gain_codes if gain_codes > 1 else None,
        gain_error_db=after[0],
        phase_error_deg=after[1],
        gain_sigma_db=sigmas[0],
        phase_sigma_deg=sigmas[1],
        correction=None if cal.per_element else Correction(abs(float(gains_db[-1])), *figures),
    )


def correction_of(cal: Calibration, grid: Grid | None = None, geometry: Geometry | None = None) -> Correction:
    if (correction := lookup_table(cal, grid, geometry).correction) is None:
        raise InputError("REV measures no single codes, so the error after correction is unknown. Use another plan.")
    return correction


def true_errors(table: LookupTable, truth: Complexes, geometry: Geometry | None = None) -> tuple[float, float]:
    """Rms, in dB and degrees, of the table's codes on another response of the same shape and unit.

    Only the phase that all elements share is removed, since power readings cannot show it.
    """
    gain_codes = np.zeros_like(table.codes) if table.gain_codes is None else table.gain_codes
    reached = _at(_without_probe(truth, geometry), flat_codes(table.codes, gain_codes, truth.shape[-1]))
    ratio = (reached / _wanted(table.top_db + table.gains_db, table.phases_deg))[..., table.live]
    gain_db, phase_deg = _errors(_centred(ratio))
    return _rms(gain_db), _rms(phase_deg)


def _uncorrected(response: Complexes, live: Bools, wanted: Complexes, ramp: Complexes) -> Complexes:
    """What a user with only the array's mean gain curve would get, over what was wanted."""
    curve_db = decibels(response[live]).mean(axis=(0, 2))
    gain_code = np.abs(curve_db - decibels(wanted[:, 0])).argmin(axis=1)
    code = (wanted[0] * ramp.conj()).real.argmax(axis=1)
    return np.asarray(np.moveaxis(response[:, gain_code[:, None], code], 0, -1) / wanted)


def _centred(ratio: Complexes, axis: tuple[int, ...] | None = None) -> Complexes:
    """With the mean phase over these axes removed."""
    return np.asarray(ratio * np.exp(-1j * np.angle(ratio.sum(axis=axis))))


def _without_probe(response: Complexes, geometry: Geometry | None) -> Complexes:
    return geometry.without_probe(response) if geometry else response


def _wanted(levels_db: Floats, phases_deg: Floats) -> Complexes:
    """Gains x phases x 1, for any element."""
    return np.asarray(np.outer(10 ** (levels_db / 20), np.exp(1j * np.radians(phases_deg)))[..., None])


def _at(table: np.ndarray, states: Ints) -> np.ndarray:
    return weights(table.reshape(len(table), -1), states)


def _errors(ratio: Complexes) -> tuple[Floats, Floats]:
    return decibels(ratio), np.asarray(np.angle(ratio, deg=True))


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))
