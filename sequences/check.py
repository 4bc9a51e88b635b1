"""Proving a bench before a run. The plan yields a Note for each line of `labcal check`, as soon as that is known."""

import math

import numpy as np

from labcal.core.choices import LevelUnit
from labcal.core.events import Note
from labcal.core.instrument import Shape
from labcal.core.numeric import Floats, Ints, line_of
from labcal.core.setting import OFF, Setting
from labcal.core.units import DB_PER_NEPER, format_seconds, watts_to_dbm
from labcal.sequences.check_controls import gain_curve, gain_line, one_axis_only, only_together, phase_line
from labcal.sequences.check_pair import linearity, sweep_pair, wrong_turn
from labcal.sequences.check_survey import STEP, Keys, Survey, amplitude, named, quarters, read, read_amplitudes, swing
from labcal.sequences.check_switching import switching_fault
from labcal.sequences.plan import Plan, Request
from labcal.solver.findings.lag import lag_message

__all__ = ["BenchCheck"]

_REPEATS = 16
_LEAST_SNR_DB = 15
_ERROR_AT_0_DB = 46.0
"""The paper plan's mean phase error in degrees, which falls as the noise amplitude does."""
_STEP_READINGS = 10
"""On each side of the step that shows a lag. With the last three giving the level, a lag of up to seven is seen."""
_LEVEL_READINGS = 3
_HALF_WAY = 0.5
"""Of a step. A queue holds the old level and then jumps by more than this, where a slow meter creeps."""
_PATIENT_TIMES, _PATIENT_S = 4, 0.02
"""A patient reading waits this many settling times, and this much more in case `settle` is near zero."""
_SETTLING_ROUNDS = 8
_SETTLING_SCORE = 5.5
"""Student's t over those rounds, which noise alone passes once in a thousand checks."""
_SETTLED = 0.002
"""Of the power: 0.01 dB is no fault, however quiet the bench."""
_CLEAR_STEP = 8
"""In standard deviations of a reading: noise then never carries a reading half way across."""
_STEP_ELEMENTS = 4
"""That are tried for a clear step, in case the first are dead."""
_ABOVE_OFF, _DEAD = 6, 3e-4
"""An element responds if it stands this many standard deviations from all-off, and is within 35 dB of the others."""
_DARK_AT_CODE_0 = 0.25
"""Of the power a quarter turn on. Below that the level is read there, so that a dead I is not taken for no signal."""
_LEAST_GAIN_CODES = 6
"""Their upper half then has the three that can show a curve."""
_PAIR_AMONG = 8
"""Of the strongest elements. None has more than six neighbours."""
_TIMED_CODES = 8


class BenchCheck:
    """A chip that cannot switch off has every element on, and a half turn of one stands for switching it.

    `span_deg` is what the codes should turn by. `neighbours` has a row for each pair of elements that may couple;
    without it they form a line. The gain control is tested only `with_gains`.
    """

    def __init__(
        self,
        array: Shape,
        settle_s: float,
        discard: int,
        *,
        keys: Keys | None = None,
        span_deg: float = 360,
        neighbours: Ints | None = None,
        with_gains: bool = True,
        level_unit: LevelUnit = "dBm",
    ) -> None:
        self._array, self._settle_s, self._discard = array, settle_s, discard
        self._keys, self._span_deg, self._level_unit = keys or Keys(), span_deg, level_unit
        self._switches, self._with_gains = array.can_switch_off, with_gains and array.gain_codes > 1
        pairs = line_of(array.elements) if neighbours is None else neighbours
        self._neighbours = {frozenset(pair) for pair in pairs.tolist()}
        self._rest = OFF if self._switches else Setting(dict.fromkeys(range(array.elements), 0))

    def _level(self, power_w: float) -> str:
        return f"{watts_to_dbm(power_w):.1f} {self._level_unit}" if power_w > 0 else "zero"

    def _patiently(self, setting: Setting) -> Request:
        return Request(setting, STEP, settle_s=_PATIENT_TIMES * self._settle_s + _PATIENT_S)

    def _switched(self, element: int) -> Setting:
        return Setting({**self._rest, element: 0 if self._switches else self._array.codes // 2})

    def in_the_dark(self) -> Plan[Floats]:
        """For a bench with a source, before RF is on."""
        return read(*[OFF] * _REPEATS)

    def with_rf(self, dark: Floats | None) -> Plan[float | None]:
        """Returns the mean phase error in degrees to expect of the paper's plan, if that can run on this bench."""
        array, switches = self._array, self._switches
        if lag := (yield from self._lag()):
            yield Note("lag", lag_message(lag, self._discard), "bench")
            return None
        off = (yield from read(*[OFF] * _REPEATS)) if switches else np.zeros(1)
        singles = [Setting({**self._rest, n: code}) for n in range(array.elements) for code in quarters(array)]
        alone = (yield from read(*singles)).reshape(array.elements, -1)
        setting, other = self._large_step(alone)
        settling = yield from self._settling(setting, other)
        if settling.blame:  # which would spoil every other figure
            yield settling
            return None
        repeats = yield from read(*[setting] * _REPEATS)
        level, scatter = float(repeats.mean()), float(repeats.std(ddof=1)) + 1e-9 * abs(repeats.mean()) + 1e-300
        noise = max(scatter / (2 * math.sqrt(max(level, scatter))), float(amplitude(off).std()))
        survey = Survey(array, float(off.mean()), alone, noise)
        floor_w = 0.0 if dark is None else float(dark.mean())
        margin_w = max(_ABOVE_OFF * float(off.std()), _DEAD * level)
        silent = np.flatnonzero(np.abs(alone - survey.off_w).max(axis=1) < margin_w).tolist()
        if switches and (fault := (yield from self._enables_fault(survey, floor_w, silent))):
            yield fault
            return None
        floor = self._level(float(np.sqrt(np.mean((off if dark is None else dark) ** 2))))
        yield Note("noise floor", floor if dark is None else f"{floor} with RF off")
        snr_db = 20 * math.log10(max(level - off.mean(), 1e-3 * scatter) * 2**0.5 / scatter)
        yield self._snr_line(snr_db, level)
        if snr_db < _LEAST_SNR_DB:
            return None
        yield Note("repeatability", f"{DB_PER_NEPER / 2 * scatter / level:.3f} dB rms over {_REPEATS} readings")
        if not switches:
            yield (yield from self._line_with_all_on(survey))
            yield settling
            return None
        leak_db = 10 * math.log10(max((survey.off_w - floor_w) / level, 1e-12))
        yield Note("leakage", f"at most {leak_db:.0f} dB against one element")
        yield _elements_line(silent)
        yield settling
        return float(_ERROR_AT_0_DB * 10 ** (-snr_db / 20)) if (yield from self._controls(survey)) else None

    def _large_step(self, alone_w: Floats) -> tuple[Setting, Setting]:
        """A setting with a typical element on, and one that reads far from it."""
        at_0, at_half, at_quarter, _ = alone_w.T
        is_dark = self._switches and np.median(at_0) < _DARK_AT_CODE_0 * np.median(at_quarter)
        power_w = at_half if not self._switches else at_quarter if is_dark else at_0
        typical = int(np.argsort(power_w)[3 * len(power_w) // 4])
        setting = Setting({**self._rest, typical: self._array.codes // 4 if is_dark else 0})
        return setting, OFF if self._switches else self._switched(typical)

    def _enables_fault(self, survey: Survey, floor_w: float, silent: list[int]) -> Plan[Note | None]:
        """These come ahead of the SNR, since they would pass for no signal."""
        fault = yield from switching_fault(survey, floor_w, self._keys)
        return fault or (yield from only_together(survey, silent, self._keys))

    def _snr_line(self, snr_db: float, level_w: float) -> Note:
        if snr_db >= _LEAST_SNR_DB:
            relative = "" if self._level_unit == "dBm" else " (a relative level)"
            return Note("SNR", f"{snr_db:.0f} dB, for one element at {self._level(level_w)}{relative}")
        more = f"Raise the level, or average {math.ceil(10 ** ((30 - snr_db) / 10))} times more."
        none = (
            "No signal: check the source, the frequency, the cables and the probe. If those are right, nothing comes "
            f"on: check {self._keys.enable}, {self._keys.phase} and {self._keys.latch}."
        )
        return Note("SNR", f"{snr_db:.0f} dB. {more if snr_db > 3 else none}", "bench")

    def _controls(self, survey: Survey) -> Plan[bool]:
        """The lines on phase, linearity and gain. False if the phase controls are wrong, and a run would be futile."""
        fault, sweep = one_axis_only(survey, self._keys), None
        if not fault and len(survey.testable) > 1:
            sweep = yield from sweep_pair(survey, *self._strong_pair(survey.testable))
            fault = yield from wrong_turn(sweep, self._span_deg, self._keys)
        phase = fault or (yield from phase_line(survey, self._keys))
        yield phase
        if phase.blame == "bench":
            return False
        if sweep:
            linear = yield from linearity(sweep, self._level, may_couple=frozenset(sweep.elements) in self._neighbours)
            yield linear
            if linear.blame:  # which would bend the gains
                return True
        if self._with_gains:
            gain, sound = yield from gain_line(survey, self._keys)
            yield gain
            if sound and self._array.gain_codes >= _LEAST_GAIN_CODES:
                yield (yield from gain_curve(survey, sound[0]))
        return True

    def _strong_pair(self, strongest_first: list[int]) -> tuple[int, ...]:
        """The strongest two that are not neighbours, if there are such."""
        pairs = [(a, b) for at, b in enumerate(strongest_first[:_PAIR_AMONG]) for a in strongest_first[:at]]
        return next((pair for pair in pairs if frozenset(pair) not in self._neighbours), pairs[0])

    def _line_with_all_on(self, survey: Survey) -> Plan[Note]:
        """The others may cancel each other, so an element that seems flat is tried with one of them turned too."""
        swung, silent = np.ptp(amplitude(survey.alone_w), axis=1), []
        for element in (n for n in range(len(swung)) if not survey.is_clear(swung[n], 0)):
            other = next(int(n) for n in np.argsort(-swung) if n != element)
            sweeps = [survey.at_quarters(element, each) for each in (self._rest, self._switched(other))]
            amplitudes = yield from read_amplitudes(sweeps[0] + sweeps[1], _REPEATS)
            if not survey.is_clear(swing(amplitudes) * math.sqrt(_REPEATS), 0):
                silent.append(element)
        if len(silent) <= len(swung) / 2:
            return _elements_line(silent)
        where = f"the address, stride and bit of {self._keys.phase}, and {self._keys.latch}"
        return Note("phase", f"the sweep is flat on {named(silent)}. Check the signal, {where}.", "bench")

    def _lag(self) -> Plan[int]:
        """How many readings after a step still show the level from before it, though it has had time to settle."""
        for element in range(min(self._array.elements, _STEP_ELEMENTS)):
            before = amplitude((yield from read(*[self._rest] * _STEP_READINGS)))[-_LEVEL_READINGS:]
            on = self._switched(element)
            first_w = yield self._patiently(on)
            after = amplitude(np.append(first_w, (yield from read(*[on] * (_STEP_READINGS - 1)))))
            last = after[-_LEVEL_READINGS:]
            step, noise = last.mean() - before.mean(), math.sqrt(before.var(ddof=1) + last.var(ddof=1))
            if abs(step) > _CLEAR_STEP * noise:
                share = (after - before.mean()) / step
                lag = int(np.argmax(share > _HALF_WAY))
                return lag if lag and share[lag] - share[lag - 1] > _HALF_WAY else 0
        return 0

    def _settling(self, setting: Setting, other: Setting) -> Plan[Note]:
        """A reading straight after a large step should equal one taken well afterwards."""
        prompt, patient = np.zeros((2, _SETTLING_ROUNDS))
        for turn in range(_SETTLING_ROUNDS):
            yield self._patiently(other)
            prompt[turn] = yield Request(setting, STEP)
            patient[turn] = yield self._patiently(setting)
        lag = (prompt - patient) / (np.mean(patient) or 1)
        if abs(lag.mean()) > max(_SETTLING_SCORE * lag.std(ddof=1) / math.sqrt(_SETTLING_ROUNDS), _SETTLED):
            return Note(
                "settling", f"too short: readings are {lag.mean():+.1%} off after a step. Raise array.settle.", "bench"
            )
        return Note("settling", f"{format_seconds(self._settle_s)} is enough")

    def for_timing(self) -> Plan[Floats]:
        """A sample of the paper's pattern: each state alone, and with each of two references in turn."""
        last, codes = self._array.elements - 1, range(min(self._array.codes, _TIMED_CODES))
        singles = [Setting({last: code}) for code in codes]
        pairs = [Setting({min(reference, last - 1): reference, last: code}) for code in codes for reference in (0, 1)]
        return read(*singles, *pairs)


def _elements_line(silent: list[int]) -> Note:
    if not silent:
        return Note("elements", "all respond")
    return Note("elements", f"no response from {', '.join(map(str, silent))}. Check the supply and the map.", "unit")
