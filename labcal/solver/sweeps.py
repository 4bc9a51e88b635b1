"""REV's sweeps, and what they show with no model of the array.

In a sweep one element, x_k at code k, turns against the rest R, which is held:

    P_k = |R + x_k|² = |R|² + |x|² + 2·|R|·|x|·cos(S·k/K + φ)      if the shifter follows a ramp of span S.

So the sinusoid that best fits P gives |x| and |R|. What it leaves is per-code errors and noise. Settings that
occur in several sweeps show the noise alone.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from labcal.core.calibration import Finding
from labcal.core.numeric import TINY, Bools, Complexes, Floats, Ints, codes_without_bit
from labcal.model.log import Log

__all__ = ["Sweep", "Sweeps"]

_FALSE_ALARMS_PER_RUN = 0.001
_LEAST_REPEATS = 3
"""Fewer give no usable estimate of the noise."""
_LEAST_SNR_DB = 15
"""As for `labcal check`."""
_GOOD_SNR_DB = 30
"""What the advice aims for, as in `labcal check`."""
_STUCK_SHARE = 0.35
"""Of its step. A bit that moves the reading by less than this is stuck, as for the other plans."""
_MOST_NOISE_SHARE = 0.25
"""Of the step. Noise may add to that share, but no more than this, or a sound bit on a noisy bench would count."""
_LEAST_PAIRS = 4
"""Two pairs of codes can lie symmetrically about the sweep's peak, and so read alike, unless half a turn apart."""
_STANDS_OUT = 2
"""Times the usual scatter. Alike pairs alone can be chance, so the sweep must also depart from its sinusoid."""
_FLAT = 10 ** (-35 / 20)
"""Of the typical amplitude. A sweep that varies less than this, or than noise explains, is flat."""
_WEAK = 1 / 3
"""Of the typical amplitude. A stronger element is not called still, however noisy the bench."""
_RADIATING = 0.5
"""Of the typical amplitude. A still element that adds more than this is stuck rather than dead."""
_SURE = 4
"""Standard deviations."""
_GLITCH = 6
"""Times the median step between repeats, which is four standard deviations."""
_COMPRESSED_DB = 1.2
"""The whole may read this much above its parts on a linear bench, since shifters' gains vary with the code."""
_BEST_CODE = 1.7
"""Each element rests at its strongest code, which may be this many times the scatter above its mean."""
_COMPRESSED_SCORE = 3.5
"""In standard deviations of the whole. On healthy simulated arrays of 4 x 8, the highest of 300 was 2.3."""


@dataclass(frozen=True, eq=False)
class Sweep:
    base: Ints
    """Every element's code in its first reading."""
    rows: Ints
    """All its readings, repeats included."""
    power: Floats
    """By code."""
    ramp: Complexes

    @cached_property
    def _sinusoid(self) -> tuple[float, float, float]:
        """Its middle, its swing to either side, and the sum of squares that it leaves."""
        basis = np.column_stack([np.ones(len(self.ramp)), self.ramp.real, self.ramp.imag])
        values = np.linalg.lstsq(basis, self.power)[0]
        return float(values[0]), math.hypot(*values[1:]), float(np.sum((self.power - basis @ values) ** 2))

    @cached_property
    def amplitudes(self) -> tuple[float, float]:
        """|x| and |R|, from the sinusoid's top (|R| + |x|)² and bottom (|R| - |x|)². The rest is the stronger."""
        middle, swing, _ = self._sinusoid
        top, bottom = np.sqrt(np.maximum(middle + np.array([swing, -swing]), 0))
        return float(top - bottom) / 2, float(top + bottom) / 2

    @cached_property
    def slope(self) -> float:
        """The change in power for a unit change in amplitude, as the rms over the sweep."""
        return 2 * math.sqrt(max(self.power.mean(), TINY))

    @cached_property
    def scatter(self) -> float:
        """The rms departure from the sinusoid, as an amplitude."""
        return math.sqrt(self._sinusoid[2] / (len(self.power) - 3)) / self.slope


class Sweeps:
    def __init__(self, log: Log) -> None:
        self.log = log
        all_on = np.flatnonzero(log.count_on == log.elements)
        self.codes = np.full((len(log.power), log.elements), -1)
        """Readings x elements, for the readings that have all elements on."""
        self.codes[all_on] = log.with_count(log.elements)[0] % log.codes
        marks = np.random.default_rng(0).integers(2**40, size=log.elements)
        whole = self.codes[all_on] @ marks
        self.by_element = {
            element: found
            for element in range(log.elements)
            if (found := self._find(element, all_on, whole - self.codes[all_on, element] * marks[element]))
        }
        self.last = {element: found[-1] for element, found in self.by_element.items()}

    def _find(self, element: int, rows: Ints, others: Ints) -> list[Sweep]:
        """In the order in which they end. `others` is equal for readings in which the other elements' codes are."""
        log, (values, counts) = self.log, np.unique(others, return_counts=True)
        groups: dict[int, list[int]] = defaultdict(list)
        for at in np.flatnonzero(np.isin(others, values[counts >= log.codes])):
            groups[others[at]].append(int(rows[at]))
        found = []
        for group in sorted(groups.values(), key=max):
            latest = {self.codes[row, element]: log.power[row] for row in group}
            if len(latest) == log.codes:
                power = np.array([latest[code] for code in range(log.codes)])
                found.append(Sweep(self.codes[group[0]], np.array(group), power, log.ramp))
        return found

    def rows_of(self, elements: Ints) -> Bools:
        """The readings in any sweep of these elements."""
        among = np.zeros(len(self.codes), bool)
        for sweep in (sweep for element in elements for sweep in self.by_element.get(element, ())):
            among[sweep.rows] = True
        return among

    @cached_property
    def _typical(self) -> float:
        """An element's amplitude: the upper median, so that half of them may be faulty."""
        amplitudes = sorted(sweep.amplitudes[0] for sweep in self.last.values())
        return amplitudes[len(amplitudes) // 2] + TINY

    @cached_property
    def _noise(self) -> tuple[float, int]:
        """An amplitude's standard deviation and its degrees of freedom, from successive readings of one setting.

        Steps over a glitch or a resume are left out.
        """
        log = self.log
        order = np.argsort(log.setting, kind="stable")
        again = (np.diff(log.setting[order]) == 0) & (np.diff(log.session[order]) == 0)
        steps = np.sort(np.abs(np.diff(np.sqrt(np.maximum(log.power[order], 0)))[again]))
        if len(steps) < _LEAST_REPEATS:
            return float(np.median([sweep.scatter for sweep in self.last.values()])), 0
        usual = steps[steps <= _GLITCH * np.median(steps)]
        return math.sqrt(np.mean(usual**2) / 2), len(usual)

    def _most_noise(self, terms: int) -> float:
        """The rms that this many amplitudes of noise alone seldom exceed."""
        noise, freedom = self._noise
        return noise * math.sqrt(special.fdtri(terms, max(freedom, _LEAST_REPEATS), 1 - _FALSE_ALARMS_PER_RUN))

    def _is_flat(self, element: int) -> bool:
        sweep = self.last[element]
        swing = math.sqrt(2) * float(sweep.power.std(ddof=1)) / sweep.slope  # |x|, if all of it is signal
        noise = math.sqrt(2) * self._most_noise(len(sweep.power) - 1)
        in_step = sweep.amplitudes[0] > 2 * self._most_noise(2) / math.sqrt(len(sweep.power))  # the sinusoid
        return swing < _FLAT * self._typical or (swing < min(noise, _WEAK * self._typical) and not in_step)

    def _stuck_bits(self, element: int) -> list[int]:
        """Codes that differ in a stuck bit read alike. On the ramp their rms difference is 2·sin(step/2)·std(P)."""
        sweeps, codes, stuck = self.by_element[element], self.log.codes, []
        noise = math.sqrt(2) * self._noise[0]
        for bit in range((codes - 1).bit_length()):
            low = codes_without_bit(codes, bit)
            off_the_sinusoid = sweeps[-1].scatter > _STANDS_OUT * self._usual_scatter
            if 2 ** (bit + 1) != codes and not (len(low) >= _LEAST_PAIRS and off_the_sinusoid):
                continue
            differences = [math.sqrt(np.mean((s.power[low + 2**bit] - s.power[low]) ** 2)) / s.slope for s in sweeps]
            alike = max(differences) < max(math.sqrt(2) * self._most_noise(len(low)), _FLAT * self._typical)
            expected = abs(self.log.ramp[2**bit] - 1) * float(sweeps[-1].power.std()) / sweeps[-1].slope
            by_chance = _SURE * max(noise, math.sqrt(2) * self._usual_scatter) / math.sqrt(len(low))
            if alike and differences[-1] < min(
                expected - by_chance, _STUCK_SHARE * expected + min(noise, _MOST_NOISE_SHARE * expected)
            ):
                stuck.append(bit)
        return stuck

    @cached_property
    def _usual_scatter(self) -> float:
        """Per-code errors can bring two codes together by chance."""
        return float(np.median([sweep.scatter for sweep in self.last.values()]))

    def still_elements(self) -> Ints:
        """Those that the ramp cannot describe: their sweep is flat, or the half-turn bit is stuck."""
        half_turn = math.log2(self.log.codes / 2)
        still = [n for n in self.last if self._is_flat(n) or half_turn in self._stuck_bits(n)]
        return np.array(still if len(still) <= self.log.elements - 2 else [], np.intp)

    def most_that_turns(self, still: Ints) -> Floats:
        """For each of these elements, the amplitude that could follow the ramp unseen."""
        unseen = self._most_noise(2) / math.sqrt(self.log.codes)
        seen = np.array([self.last[element].amplitudes[0] for element in still])
        return np.asarray(np.clip(seen + unseen, _FLAT * self._typical, _WEAK * self._typical))

    def findings(self, still: Ints, still_field: Complexes, left_out: Bools) -> Iterator[Finding]:
        """`still_field` is what the `still` elements add together, and `left_out` the readings that misfit."""
        compressed = list(self._compressed(len(still)))
        for element in self.last:
            if not self._is_flat(element):  # under compression, misfits gather wherever the power is highest
                yield from self._irregular(element, left_out & (not compressed))
            elif element in still:
                yield self._still(element, float(np.mean(np.abs(still_field))), alone=len(still) == 1)
        yield from self._noisy()
        yield from compressed

    def _still(self, element: int, adds: float, *, alone: bool) -> Finding:
        if adds < _RADIATING * self._typical:
            cause = "is dead: it changes no reading and adds no field"
        elif alone:
            text = f"Element {element}'s phase shifter is stuck: it radiates, but its phase does not follow the code."
            return Finding("stuck", element, f"{text} Its rows are not usable. Check its control lines.")
        else:
            cause = "is dead or stuck: it changes no reading, and REV cannot tell which"
        return Finding("dead", element, f"Element {element} {cause}. Its rows are not usable. Check its wiring.")

    def _irregular(self, element: int, left_out: Bools) -> Iterator[Finding]:
        """Glitches fall on all elements' sweeps alike, so those of one element are binomial."""
        if bits := self._stuck_bits(element):
            text = f"Element {element} has a stuck bit: codes that differ in bit {bits[-1]} read the same."
            yield Finding("stuck", element, f"{text} Its rows are not usable.")
            return
        settings, rows = self.log.setting, self.rows_of(np.array([element]))
        own, total = len(set(settings[left_out & rows])), len(set(settings[left_out]))
        if own and self.log.elements * special.bdtrc(own - 1, total, rows.mean()) < 10 * _FALSE_ALARMS_PER_RUN:
            text = f"Element {element} does not follow the ramp: {own} of the {total} settings that misfit are its own."
            yield Finding("irregular", element, f"{text} Measure it with the paper plan.")

    def _noisy(self) -> Iterator[Finding]:
        noise, freedom = self._noise
        snr_db = 10 * math.log10(self._typical**2 / (2 * noise**2 + TINY))
        if freedom and snr_db < _LEAST_SNR_DB:
            times = math.ceil(10 ** ((_GOOD_SNR_DB - snr_db) / 10))
            yield Finding(
                "noise",
                None,
                f"The signal is too near the noise: repeats show an SNR of {snr_db:.0f} dB. About {times} times more "
                f"averaging, or {_GOOD_SNR_DB - snr_db:.0f} dB more signal, would give {_GOOD_SNR_DB} dB.",
            )

    def _compressed(self, still: int) -> Iterator[Finding]:
        """Fields add to Σ|x| at most. Compression breaks that: it flattens the sweeps more than it lowers them."""
        parts = sum(sweep.amplitudes[0] for sweep in self.last.values()) + still * self._typical
        whole = float(np.median([sum(sweep.amplitudes) for sweep in self.last.values()]))
        count = len(self.last)
        by_chance = max(_BEST_CODE * count, _COMPRESSED_SCORE * math.sqrt(count)) * self._usual_scatter
        # Of two elements, neither sweep can tell the element from the rest.
        if count > 2 and whole > max(parts * 10 ** (_COMPRESSED_DB / 20), parts + by_chance):
            yield Finding(
                "misfit",
                None,
                f"The readings do not fit the model: the whole array reads {20 * math.log10(whole / parts):.1f} dB "
                "more than its elements' sweeps can explain, as under compression. Lower the level and run again.",
            )
