"""The quantities that limits are set on, each with the bounds within which its truth lies."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
from scipy import special

from labcal.beams.correction import Correction
from labcal.beams.coverage import coverage_db
from labcal.beams.geometry import Geometry
from labcal.core.calibration import ByGain, Calibration
from labcal.core.numeric import Bools, Complexes, Floats, Ints, codes_without_bit
from labcal.core.reading import Reading
from labcal.core.setting import Setting
from labcal.core.units import DB_PER_NEPER, watts_to_dbm
from labcal.judge.bounds import SURE, Bounds, reach_db, worst_peak_to_peak_db, worst_rms
from labcal.judge.comparison import Difference, difference
from labcal.judge.verification import Verification

__all__ = ["AimedBeams", "Evidence"]

_DRAWS = 40
_MOST_SIGMA_DB = 10
"""A state that is lost in noise has no meaningful error bar in dB. It counts as this much in a mean."""
_DEAD_SIGMA_DB = 2
_STRONG = 0.5
"""Of one element's power. A weaker setting is near a null, where noise alone moves a reading by many dB."""
_UNSTEADY_DB = 5
"""More than a resume may add, or a usual glitch."""
_SHARED = 0.1
"""The share of a state's error variance that its element's other states have too, through their common references."""
_SHARED_IF_INFERRED = 0.3
_CODES_IF_PER_ELEMENT = 12
"""REV's error bars are mostly the scatter about the ramp. In simulation, an element's mean was off by 0.3 of it."""
_WORST_OF_STILL = 1e-4
"""How seldom a stuck bit's two codes may differ by enough, in noise alone, to clear it."""
_SQUARES_SLACK = 1.3
"""For error bars that are somewhat too small."""
_CLEAR_SNR_DB = 12
"""On a worse bench the fit can mirror an element, or take a good one for dead, which no error bar shows."""
_LARGE_GAIN_STEP_DB = 1.0
"""A finer gain bit is found stuck if the readings allow, but need not be proved sound: that would take too many."""
_ERROR_BARS_MAY_BE = 1.5
"""Times as large as a table says."""


def _dead_at(table: ByGain, dead: Bools, rms: Floats) -> ByGain:
    return table._replace(
        response=np.where(dead, rms, table.response), gain_sigma_db=np.where(dead, _DEAD_SIGMA_DB, table.gain_sigma_db)
    )


def _after_correction(predicted: float, sigma: float) -> Bounds:
    """The table's own error adds to what it predicts, but is not the unit's fault, and so cannot fail it."""
    return Bounds(predicted, math.hypot(predicted, sigma), math.hypot(predicted, _ERROR_BARS_MAY_BE * sigma))


@dataclass(frozen=True, eq=False)
class AimedBeams:
    states: Ints
    """As `Codebook.states`."""
    geometry: Geometry
    percentile: float


@dataclass(frozen=True, eq=False)
class Evidence:
    """All that is known of a unit at one frequency."""

    cal: Calibration
    every_state: bool
    """Whether the table comes from readings that alone fix every state."""
    golden: Calibration | None = None
    beams: AimedBeams | None = None
    verification: Verification | None = None
    correction: Correction | None = None

    @cached_property
    def doubts(self) -> list[str]:
        """What the findings hold against the measurement itself. Gain codes that run backwards are a profile's."""
        return [
            finding.message
            for finding in self.cal.findings
            if finding.kind in ("noise", "misfit") or (finding.kind, finding.element) == ("reversed", None)
        ]

    @cached_property
    def misfits(self) -> bool:
        """Whether something is there that the error bars do not cover."""
        return any(finding.kind == "misfit" for finding in self.cal.findings)

    @cached_property
    def is_lost_in_noise(self) -> bool:
        noisy, bench = any(finding.kind == "noise" for finding in self.cal.findings), self.cal.diagnostics
        return noisy and bench is not None and bench.snr_db < _CLEAR_SNR_DB

    @cached_property
    def _live(self) -> Ints:
        return np.flatnonzero(self.cal.live)

    @cached_property
    def jump_db(self) -> float:
        """The most by which a strong setting read differently at different times, as when the probe is knocked.

        Glitches that the fit left out do not count. Under REV they do, since it has too few repeats to tell the two
        apart. Nor does a reading that a meter with memory took after a stronger one.
        """
        readings, bench = self.cal.readings, self.cal.diagnostics
        if bench is not None and len(bench.used) == len(readings) and not self.cal.per_element:
            remembers = any(finding.kind == "memory" for finding in self.cal.findings)
            after_a_stronger = np.diff([each.power_w for each in readings], prepend=0) < 0
            readings = tuple(compress(readings, np.logical_and(bench.used, ~(remembers & after_a_stronger))))
        levels_dbm = ([watts_to_dbm(each.power_w) for each in repeats] for repeats in self._strong_repeats(readings))
        return max((max(each) - min(each) for each in levels_dbm), default=0)

    @cached_property
    def _resume_step_db(self) -> float:
        """The most by which the level differed after a resume, from the median over the settings that were repeated."""
        steps_db: dict[int, list[float]] = defaultdict(list)
        for first, *later in self._strong_repeats(self.cal.readings):
            for each in later:
                if each.session != first.session and min(each.power_w, first.power_w) > 0:
                    steps_db[each.session].append(watts_to_dbm(each.power_w) - watts_to_dbm(first.power_w))
        return max((abs(float(np.median(each))) for each in steps_db.values()), default=0)

    def _strong_repeats(self, readings: Sequence[Reading]) -> list[list[Reading]]:
        """Each setting's readings, if any of them is strong."""
        by_setting: dict[Setting, list[Reading]] = defaultdict(list)
        for reading in readings:
            by_setting[reading.setting].append(reading)
        strong_w = _STRONG * 10 ** (self.cal.mean_gain_db / 10)
        return [each for setting, each in by_setting.items() if setting and max(r.power_w for r in each) > strong_w]

    @property
    def is_unsteady(self) -> bool:
        return self.jump_db > _UNSTEADY_DB and not self.is_lost_in_noise

    @cached_property
    def _with_the_dead(self) -> Calibration:
        """A dead element is at least as far down as its rms reads, since that includes the noise.

        Under REV a stuck element is not live either, but its gain is unknown, so it stays out.
        """
        cal, dead = self.cal, ~self.cal.live[:, None]
        rms = np.sqrt(np.mean(np.abs(cal.response) ** 2, axis=1, keepdims=True))
        return replace(
            cal,
            response=np.where(dead, rms, cal.response),
            gain_sigma_db=np.where(dead, _DEAD_SIGMA_DB, cal.gain_sigma_db),
            gain_table=cal.gain_table and _dead_at(cal.gain_table, dead[..., None], rms[..., None]),
            live=cal.live | ~np.isin(np.arange(len(cal.live)), list(self._found("stuck"))),
        )

    @cached_property
    def _independent_codes(self) -> float:
        """How many of an element's K errors count as independent, if a share s is common: 1 / (s + (1 - s) / K)."""
        if self.cal.per_element:
            return _CODES_IF_PER_ELEMENT
        shared = _SHARED_IF_INFERRED if self.cal.inferred[self._live].any() else _SHARED
        return float(1 / (shared + (1 - shared) / self.cal.response.shape[1]))

    def _element_sigma_db(self, sigma_db: Floats) -> Floats:
        """Of each element's mean gain."""
        return np.asarray(np.sqrt(np.mean(np.minimum(sigma_db, _MOST_SIGMA_DB) ** 2, axis=1) / self._independent_codes))

    def _named(self, bounds: Bounds) -> Bounds:
        """With the element in place of its row among the live ones."""
        return bounds._replace(element=int(self._live[bounds.element]))

    def gain_spread_db(self) -> Bounds:
        """It names the element that is farthest from the live ones' median."""
        cal = self._with_the_dead
        gain_db, sigma_db = cal.element_gain_db, self._element_sigma_db(cal.gain_sigma_db)
        bounds = worst_peak_to_peak_db(gain_db[None, cal.live], sigma_db[None, cal.live])
        return bounds._replace(element=int((cal.live * np.abs(gain_db - np.median(gain_db[self._live]))).argmax()))

    def gain_ripple_db(self) -> Bounds:
        return self._named(worst_peak_to_peak_db(self.cal.gain_db[self._live], self.cal.gain_sigma_db[self._live]))

    def rms_phase_error_deg(self) -> Bounds:
        errors, sigma = self.cal.phase_error_deg[self._live], self.cal.relative_phase_sigma_deg[self._live]
        return self._named(worst_rms(errors, sigma, independent=errors.shape[1]))  # what they share is removed

    def level_dbm(self) -> Bounds:
        return Bounds.around(self.cal.level_dbm, self._level_sigma_db(self.cal.gain_sigma_db[self._live]))

    def _level_sigma_db(self, sigma_db: Floats) -> float:
        """That of one element, since drift and leakage move them all together; or the fit's own, if larger.

        The table has the level at which its run ended. After a step s at a resume the right one may be anywhere
        between the two, which adds s/√3.
        """
        fitted_db = self.cal.diagnostics.level_sigma_db if self.cal.diagnostics else 0
        steady_db = max(float(np.median(self._element_sigma_db(sigma_db))), fitted_db)
        return float(np.hypot(steady_db, self._resume_step_db / np.sqrt(3)))

    def _count(self, elements: set[int], undecided: set[int]) -> Bounds:
        return Bounds(len(elements), len(elements), len(elements | undecided), min(elements, default=None))

    def _found(self, *kinds: str) -> set[int]:
        return {each.element for each in self.cal.findings if each.kind in kinds and each.element is not None}

    def dead_elements(self) -> Bounds:
        """REV puts every element on the ramp, so one that does not follow it is as useless there as a dead one."""
        off_the_ramp = self._found("stuck", "irregular") if self.cal.per_element else set()
        return self._count({*np.flatnonzero(~self.cal.live).tolist(), *off_the_ramp}, set())

    def stuck_elements(self) -> Bounds:
        """No finding proves nothing, unless each bit has been seen to move its element.

        Codes that differ only in a stuck bit are one state. Their differences in gain and phase, over the error bars,
        then have a chi-squared sum of squares, and the phase steps have no mean.
        """
        cal, codes = self.cal, self.cal.response.shape[1]
        undecided = np.zeros(len(cal.live), bool)
        for bit in range((codes - 1).bit_length()):
            low, step = codes_without_bit(codes, bit), 2**bit
            turn = cal.response[:, low + step] * cal.response[:, low].conj()
            gain, phase = (
                change / np.hypot(sigma[:, low + step], sigma[:, low])
                for change, sigma in (
                    (cal.gain_db[:, low + step] - cal.gain_db[:, low], cal.gain_sigma_db),
                    (np.angle(turn, deg=True), cal.relative_phase_sigma_deg),
                )
            )
            most_squares = _SQUARES_SLACK * special.chdtri(2 * len(low), _WORST_OF_STILL)
            differs = (gain**2 + phase**2).sum(axis=1) > most_squares
            turns = np.abs(phase.sum(axis=1)) / np.sqrt(len(low)) > -special.ndtri(_WORST_OF_STILL / 2)
            undecided |= cal.live & ~differs & ~turns
        on_all = any(each.kind == "stuck" and each.element is None for each in cal.findings)
        stuck = set(self._live.tolist()) if on_all else self._found("stuck", "irregular")
        return self._count(stuck, set(np.flatnonzero(undecided | self._gain_bits_in_doubt()).tolist()))

    def _gain_bits_in_doubt(self) -> Bools:
        """The elements whose error bars are too wide to show that each large gain bit moves them."""
        cal, in_doubt = self.cal, np.zeros(len(self.cal.live), bool)
        curve_db, sigma_db, last = cal.gain_curve_db, self._curve_sigma_db, cal.gain_codes - 1
        for lower in (last - 2**bit for bit in range(last.bit_length())):
            if cal.working_gain_codes[lower] and np.median(curve_db[self._live, lower]) < -_LARGE_GAIN_STEP_DB:
                in_doubt |= curve_db[:, lower] > -SURE * sigma_db[:, lower]
        return in_doubt & cal.live

    @cached_property
    def _curve_sigma_db(self) -> Floats:
        """Of `gain_curve_db`. The states' own errors mostly cancel in it, so this is on the safe side."""
        return np.asarray(np.median(self.cal.by_gain.gain_sigma_db, axis=2))

    def gain_range_db(self) -> Bounds | None:
        """From an element's last gain code down to its weakest. The noise may hide how far down that is."""
        if self.cal.gain_table is None:
            return None
        below_db, sigma_db = -self.cal.gain_curve_db[self._live], self._curve_sigma_db[self._live]
        down_db, up_db = reach_db(sigma_db, SURE)
        low, value, high = ((below_db + shift).max(axis=1) for shift in (-up_db, 0, down_db))
        return self._named(Bounds(float(low.min()), float(value.min()), float(high.min()), int(value.argmin())))

    def corrected_gain_error_db(self) -> Bounds | None:
        errors = self.correction
        return _after_correction(errors.gain_after_db, errors.gain_sigma_db) if errors else None

    def corrected_phase_error_deg(self) -> Bounds | None:
        errors = self.correction
        return _after_correction(errors.phase_after_deg, errors.phase_sigma_deg) if errors else None

    def verify_error_db(self) -> Bounds | None:
        """Noise, in these readings and in the table, adds to the mismatch, so what it explains is taken off.

        REV's error bars are mostly real errors of single codes, so nothing is. The rms of n errors scatters by 1/√(2n).
        """
        if (check := self.verification) is None or check.outcome == "error":
            return None
        errors_db, sigma_db = np.array(check.strong_errors_db)[None], np.array(check.strong_sigmas_db)[None]
        if self.cal.per_element:
            return Bounds.around(check.rms_error_db, check.rms_error_db / (2 * errors_db.size) ** 0.5)
        return worst_rms(errors_db, sigma_db, independent=errors_db.size)._replace(element=None)

    def peak_eirp_dbm(self) -> Bounds | None:
        return self._eirp_dbm(100)

    def percentile_eirp_dbm(self) -> Bounds | None:
        return self._eirp_dbm(self.beams.percentile) if self.beams else None

    def _eirp_dbm(self, percentile: float) -> Bounds | None:
        """Tables drawn within the error bars show the scatter, and the shift that noise adds. Both are in the sigma."""
        if (beams := self.beams) is None:
            return None
        cal, rng = self.cal, np.random.default_rng(0)

        response, sigma_db, _, sigma_deg = ByGain._make(each.reshape(len(cal.live), -1) for each in cal.by_gain)

        def eirp_dbm(table: Complexes) -> float:
            return float(np.percentile(coverage_db(table, beams.states, beams.geometry), percentile)) + 30

        def drawn() -> Complexes:
            gain, phase = rng.normal(size=(2, *response.shape))
            wobble = gain * np.minimum(sigma_db, _MOST_SIGMA_DB) / DB_PER_NEPER
            return np.asarray(response * (1 + wobble + 1j * phase * np.radians(sigma_deg)))

        value = eirp_dbm(response)
        sigma = float(np.sqrt(np.mean([(eirp_dbm(drawn()) - value) ** 2 for _ in range(_DRAWS)])))
        return Bounds.around(value, sigma).widened(self._level_sigma_db(cal.gain_sigma_db[self._live]))

    def _from_golden(self, cal: Calibration) -> Difference | None:
        golden = self.golden
        return difference(golden, cal, by_gain=True) if golden and (golden.live & self.cal.live).any() else None

    def golden_gain_db(self) -> Bounds | None:
        apart = self._from_golden(self._with_the_dead)
        return self._rms_over_states(apart.gain_db, apart.gain_sigma_db) if apart else None

    def golden_phase_deg(self) -> Bounds | None:
        apart = self._from_golden(self.cal)
        return self._rms_over_states(apart.phase_deg, apart.phase_sigma_deg) if apart else None

    def golden_level_db(self) -> Bounds | None:
        apart = self._from_golden(self.cal)
        return Bounds.around(abs(apart.level_db), self._level_sigma_db(apart.gain_sigma_db)) if apart else None

    def _rms_over_states(self, errors: Floats, sigma: Floats) -> Bounds:
        independent = len(errors) * self._independent_codes
        return worst_rms(errors.reshape(1, -1), sigma.reshape(1, -1), independent=independent)._replace(element=None)
