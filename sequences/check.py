"""Proving a bench before a run. The plan yields a Note for each line of `labcal check`, as soon as that is known."""

import math

import numpy as np

from labcal.core.events import Note
from labcal.core.instrument import Shape
from labcal.core.numeric import Floats
from labcal.core.setting import OFF, Setting
from labcal.core.units import DB_PER_NEPER, format_seconds, watts_to_dbm
from labcal.sequences.plan import Plan, Request, read_each
from labcal.solver.findings.lag import lag_message

__all__ = ["BenchCheck"]

_STEP = "check"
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
_SWEEP_CODES = 16
_PHASE_SLACK_RAD = math.radians(20)
"""How much farther from in phase than half a step the errors of two codes may leave a pair."""
_PAIR_REPEATS = 4
_SURE = 4
"""Standard deviations of one amplitude, by which a pair must fall short."""
_ABOVE_OFF, _DEAD = 6, 3e-4
"""An element responds if it stands this many standard deviations from all-off, and is within 35 dB of the others."""
_TIMED_CODES = 8


def _dbm(power_w: float) -> str:
    return f"{watts_to_dbm(power_w):.1f} dBm" if power_w > 0 else "zero"


def _amplitude(power_w: Floats) -> Floats:
    return np.sqrt(np.maximum(power_w, 0))


def _read(*settings: Setting) -> Plan[Floats]:
    return read_each(settings, _STEP)


class BenchCheck:
    """A chip that cannot switch off has every element on, and a half turn of one stands for switching it."""

    def __init__(self, array: Shape, settle_s: float, discard: int) -> None:
        self._array, self._settle_s, self._discard = array, settle_s, discard
        self._switches = array.can_switch_off
        self._rest = OFF if self._switches else Setting(dict.fromkeys(range(array.elements), 0))

    def _patiently(self, setting: Setting) -> Request:
        return Request(setting, _STEP, settle_s=_PATIENT_TIMES * self._settle_s + _PATIENT_S)

    def _switched(self, element: int) -> Setting:
        return Setting({**self._rest, element: 0 if self._switches else self._array.codes // 2})

    def in_the_dark(self) -> Plan[Floats]:
        """For a bench with a source, before RF is on."""
        return _read(*[OFF] * _REPEATS)

    def with_rf(self, dark: Floats | None) -> Plan[float | None]:
        """Returns the mean phase error in degrees to expect of the paper's plan, if that can run on this bench."""
        array, switches = self._array, self._switches
        if lag := (yield from self._lag()):
            yield Note("lag", lag_message(lag, self._discard), "bench")
            return None
        off = (yield from _read(*[OFF] * _REPEATS)) if switches else np.zeros(1)
        alone = yield from _read(*map(self._switched, range(array.elements)))
        typical = int(np.argsort(alone)[(3 * len(alone)) // 4])
        setting = Setting({**self._rest, typical: 0})
        settling = yield from self._settling(setting, OFF if switches else self._switched(typical))
        if settling.blame:  # which would spoil every other figure
            yield settling
            return None
        repeats = yield from _read(*[setting] * _REPEATS)
        level, scatter = float(repeats.mean()), float(repeats.std(ddof=1)) + 1e-9 * abs(repeats.mean()) + 1e-300
        snr_db = 20 * math.log10(max(level - off.mean(), 1e-3 * scatter) * 2**0.5 / scatter)
        floor = dark if dark is not None else off
        yield Note(
            "noise floor", _dbm(float(np.sqrt(np.mean(floor**2)))) + (" with RF off" if dark is not None else "")
        )
        if snr_db < _LEAST_SNR_DB:
            more = f"Raise the level, or average {math.ceil(10 ** ((30 - snr_db) / 10))} times more."
            cure = more if snr_db > 3 else "No signal: check the source, the frequency, the cables and the probe."
            yield Note("SNR", f"{snr_db:.0f} dB. {cure}", "bench")
            return None
        yield Note("SNR", f"{snr_db:.0f} dB, for one element at {_dbm(level)}")
        yield Note("repeatability", f"{DB_PER_NEPER / 2 * scatter / level:.3f} dB rms over {_REPEATS} readings")
        if switches:
            leak_db = 10 * math.log10(max(float(off.mean() - (0 if dark is None else dark.mean())) / level, 1e-12))
            yield Note("leakage", f"at most {leak_db:.0f} dB against one element")
            silent = yield from self._silent(alone, off, level)
        else:
            silent = np.flatnonzero(abs(alone - level) < _SURE * scatter).tolist()
        names = ", ".join(map(str, silent))
        yield Note(
            "elements",
            f"no response from {names}. Check the supply and the map." if silent else "all respond",
            "unit" if silent else None,
        )
        yield settling
        if not switches:
            return None
        if len(silent) <= array.elements - 2:
            a, b = np.argsort(alone)[-2:].tolist()
            yield (yield from self._linearity(a, b, float(off.mean()), scatter / (2 * math.sqrt(level))))
        return float(_ERROR_AT_0_DB * 10 ** (-snr_db / 20))

    def _lag(self) -> Plan[int]:
        """How many readings after a step still show the level from before it, though it has had time to settle."""
        for element in range(min(self._array.elements, _STEP_ELEMENTS)):
            before = _amplitude((yield from _read(*[self._rest] * _STEP_READINGS)))[-_LEVEL_READINGS:]
            on = self._switched(element)
            first_w = yield self._patiently(on)
            after = _amplitude(np.append(first_w, (yield from _read(*[on] * (_STEP_READINGS - 1)))))
            last = after[-_LEVEL_READINGS:]
            step, noise = last.mean() - before.mean(), math.sqrt(before.var(ddof=1) + last.var(ddof=1))
            if abs(step) > _CLEAR_STEP * noise:
                share = (after - before.mean()) / step
                lag = int(np.argmax(share > _HALF_WAY))
                return lag if lag and share[lag] - share[lag - 1] > _HALF_WAY else 0
        return 0

    def _silent(self, alone_w: Floats, off: Floats, level_w: float) -> Plan[list[int]]:
        """Leakage can cancel an element at one code, so a quiet one is tried at the opposite code too."""
        margin = max(_ABOVE_OFF * float(off.std()), _DEAD * level_w)
        quiet = np.flatnonzero(abs(alone_w - off.mean()) < margin)
        opposite_w = yield from _read(*(Setting({n: self._array.codes // 2}) for n in quiet.tolist()))
        return [int(element) for element in quiet[abs(opposite_w - off.mean()) < margin]]

    def _settling(self, setting: Setting, other: Setting) -> Plan[Note]:
        """A reading straight after a large step should equal one taken well afterwards."""
        prompt, patient = np.zeros((2, _SETTLING_ROUNDS))
        for turn in range(_SETTLING_ROUNDS):
            yield self._patiently(other)
            prompt[turn] = yield Request(setting, _STEP)
            patient[turn] = yield self._patiently(setting)
        lag = (prompt - patient) / (np.mean(patient) or 1)
        if abs(lag.mean()) > max(_SETTLING_SCORE * lag.std(ddof=1) / math.sqrt(_SETTLING_ROUNDS), _SETTLED):
            return Note(
                "settling", f"too short: readings are {lag.mean():+.1%} off after a step. Raise array.settle.", "bench"
            )
        return Note("settling", f"{format_seconds(self._settle_s)} is enough")

    def _linearity(self, a: int, b: int, off_w: float, noise: float) -> Plan[Note]:
        """A pair in phase is 6 dB above its elements, and is where a receiver overloads first.

        Fields x and y that are θ apart give at least (|x| + |y|) cos(θ/2). Each element is swept against the other, so
        θ is half a step at most, plus the codes' errors. Leakage is in both singles but only once in the pair.
        `noise` is that of one amplitude.
        """
        codes = sorted({n * self._array.codes // _SWEEP_CODES for n in range(_SWEEP_CODES)})
        pairs = [Setting({a: 0, b: code}) for code in codes] + [Setting({a: code, b: 0}) for code in codes[1:]]
        swept = _amplitude((yield from _read(*pairs)))
        states = sorted({state for pair in pairs for state in pair.states})
        alone = dict(zip(states, _amplitude((yield from _read(*map(Setting.of, states)))), strict=True))
        in_phase = np.array([sum(alone[state] for state in pair.states) for pair in pairs])
        best = pairs[int(np.argmax(swept / np.maximum(in_phase, noise)))]
        # It is read again, because noise had a part in choosing it.
        again = [each for each in (best, *map(Setting.of, best.states)) for _ in range(_PAIR_REPEATS)]
        together, x, y = _amplitude((yield from _read(*again))).reshape(3, -1).mean(axis=1).tolist()
        least = (x + y) * math.cos((math.pi / len(codes) + _PHASE_SLACK_RAD) / 2) - math.sqrt(max(off_w, 0))
        short_db = 20 * math.log10((x + y) / max(together, 1e-30))
        text = f"a pair in phase reads {_dbm(together**2)}"
        if together > least - _SURE * noise:
            return Note("linearity", f"{text}, as predicted")
        if np.ptp(swept) < min(x, y) / 2:  # a sweep that turns at all passes near a null
            return Note("linearity", f"not tested: the phase of elements {a} and {b} does not follow the code")
        cure = "The meter or the array is overloaded: lower the level, or add attenuation."
        return Note("linearity", f"{text}, {short_db:.1f} dB less than its elements predict. {cure}", "bench")

    def for_timing(self) -> Plan[Floats]:
        """A sample of the paper's pattern: each state alone, and with each of two references in turn."""
        last, codes = self._array.elements - 1, range(min(self._array.codes, _TIMED_CODES))
        singles = [Setting({last: code}) for code in codes]
        pairs = [Setting({min(reference, last - 1): reference, last: code}) for code in codes for reference in (0, 1)]
        return _read(*singles, *pairs)
