"""Proving a bench before a run."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from labcal.bench.bench import Bench
from labcal.bench.file import BenchFile
from labcal.bench.instruments import Instruments
from labcal.core.arrays import Floats
from labcal.core.instrument import SensorValues
from labcal.core.method import Method
from labcal.core.setting import OFF, Setting
from labcal.core.units import format_seconds, watts_to_dbm
from labcal.runner.procedure import Procedure
from labcal.runner.sequencer import Sequencer
from labcal.sequences.plan import Request
from labcal.solver.lag import lag_message

__all__ = ["Verdict", "check_bench"]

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


@dataclass(frozen=True)
class Verdict:
    topic: str
    text: str
    blame: str | None = None
    """"bench" or "unit", if it failed."""


def check_bench(config: BenchFile, show: Callable[[Verdict], None], *, dry_run: bool = False) -> None:
    """`show` is given each verdict as soon as it is known."""
    notes: list[str] = []
    envelope = config.restrict(Method()).envelope
    envelope.require_possible(config.shape())

    def check() -> None:
        instruments = bench.ready(config.frequency, notes.append)
        if instruments.simulated:
            show(Verdict("SIMULATED", "no real bench was checked"))
        for role, identity in instruments.identities.items():
            show(Verdict(role, identity.get("idn") or ", ".join(identity.values())))
        before = instruments.sensors()
        for verdict in _Probe(instruments, Sequencer(instruments, envelope)).verdicts():
            show(verdict)
        for first, last in zip(before, instruments.sensors(), strict=True):
            show(_sensor(first, last))

    with closing(Bench(config, dry_run=dry_run)) as bench:
        bench.hold(check)
    for note in notes:
        show(Verdict("retried", note))


def _sensor(first: SensorValues, last: SensorValues) -> Verdict:
    """A run does not use the sensors, so one that fails is nobody's blame."""
    if fault := first.fault or last.fault:
        return Verdict(last.name, f"this sensor gave no value, which does not hinder a run: {fault}")
    if last.relative:
        changes = (f"{after - before:+g}" for before, after in zip(first.values, last.values, strict=True))
        return Verdict(last.name, f"{', '.join(changes)} over this check")
    return Verdict(last.name, ", ".join(f"{value:g}" for value in last.values))


def _dbm(power_w: float) -> str:
    return f"{watts_to_dbm(power_w):.1f} dBm" if power_w > 0 else "zero"


def _amplitude(power_w: Floats) -> Floats:
    return np.sqrt(np.maximum(power_w, 0))


class _Probe:
    """A chip that cannot switch off has every element on, and a half turn of one stands for switching it."""

    def __init__(self, instruments: Instruments, sequencer: Sequencer) -> None:
        self._instruments, self._sequencer, self._array = instruments, sequencer, instruments.array
        self._switches = self._array.can_switch_off
        self._rest = OFF if self._switches else Setting(dict.fromkeys(range(self._array.elements), 0))
        self._patient_s = _PATIENT_TIMES * instruments.settle_s + _PATIENT_S

    def _read(self, *settings: Setting) -> Floats:
        return np.array([self._sequencer.measure(Request(setting, "check")).power_w for setting in settings])

    def _read_patiently(self, setting: Setting) -> float:
        self._sequencer.settle_s = self._patient_s
        power_w = float(self._read(setting)[0])
        self._sequencer.settle_s = self._instruments.settle_s
        return power_w

    def _switched(self, element: int) -> Setting:
        return Setting({**self._rest, element: 0 if self._switches else self._array.codes // 2})

    def verdicts(self) -> Iterator[Verdict]:
        array, switches = self._array, self._switches
        dark = self._read(*[OFF] * _REPEATS) if self._instruments.source else None
        self._instruments.rf_on()
        if lag := self._lag():
            yield Verdict("lag", lag_message(lag, self._instruments.options.discard), "bench")
            return
        off = self._read(*[OFF] * _REPEATS) if switches else np.zeros(1)
        alone = self._read(*map(self._switched, range(array.elements)))
        typical = int(np.argsort(alone)[(3 * len(alone)) // 4])
        setting = Setting({**self._rest, typical: 0})
        settling = self._settling(setting, OFF if switches else self._switched(typical))
        if settling.blame:  # which would spoil every other figure
            yield settling
            return
        repeats = self._read(*[setting] * _REPEATS)
        level, scatter = float(repeats.mean()), float(repeats.std(ddof=1)) + 1e-9 * abs(repeats.mean()) + 1e-300
        snr_db = 20 * math.log10(max(level - off.mean(), 1e-3 * scatter) * 2**0.5 / scatter)
        floor = dark if dark is not None else off
        yield Verdict(
            "noise floor", _dbm(float(np.sqrt(np.mean(floor**2)))) + (" with RF off" if dark is not None else "")
        )
        if snr_db < _LEAST_SNR_DB:
            more = f"Raise the level, or average {math.ceil(10 ** ((30 - snr_db) / 10))} times more."
            cure = more if snr_db > 3 else "No signal: check the source, the frequency, the cables and the probe."
            yield Verdict("SNR", f"{snr_db:.0f} dB. {cure}", "bench")
            return
        yield Verdict("SNR", f"{snr_db:.0f} dB, for one element at {_dbm(level)}")
        yield Verdict("repeatability", f"{4.343 * scatter / level:.3f} dB rms over {_REPEATS} readings")
        if switches:
            leak_db = 10 * math.log10(max(float(off.mean() - (0 if dark is None else dark.mean())) / level, 1e-12))
            yield Verdict("leakage", f"{leak_db:.0f} dB against one element, or less if that is the noise floor")
            silent = [n for n in range(array.elements) if self._silent(n, alone[n], off, level)]
        else:
            silent = np.flatnonzero(abs(alone - level) < 4 * scatter).tolist()
        names = ", ".join(map(str, silent))
        yield Verdict("elements", f"no response from {names}" if silent else "all respond", "unit" if silent else None)
        yield settling
        if not switches:
            return
        if len(silent) <= array.elements - 2:
            a, b = np.argsort(alone)[-2:].tolist()
            yield self._linearity(a, b, float(off.mean()), scatter / (2 * math.sqrt(level)))
        count, error_deg = Procedure.of(array, Method()).expected_readings, _ERROR_AT_0_DB * 10 ** (-snr_db / 20)
        total = format_seconds(count * self._seconds_per_reading())
        yield Verdict("expected run", f"{count} readings, {total}, mean phase error {error_deg:.2g} deg")

    def _lag(self) -> int:
        """How many readings after a step still show the level from before it, though it has had time to settle."""
        for element in range(min(self._array.elements, _STEP_ELEMENTS)):
            before = _amplitude(self._read(*[self._rest] * _STEP_READINGS))[-_LEVEL_READINGS:]
            on = self._switched(element)
            after = _amplitude(np.append(self._read_patiently(on), self._read(*[on] * (_STEP_READINGS - 1))))
            last = after[-_LEVEL_READINGS:]
            step, noise = last.mean() - before.mean(), math.sqrt(before.var(ddof=1) + last.var(ddof=1))
            if abs(step) > _CLEAR_STEP * noise:
                share = (after - before.mean()) / step
                lag = int(np.argmax(share > _HALF_WAY))
                return lag if lag and share[lag] - share[lag - 1] > _HALF_WAY else 0
        return 0

    def _silent(self, element: int, alone_w: float, off: Floats, level_w: float) -> bool:
        """Leakage can cancel an element at one code, so a quiet one is tried at the opposite code too."""
        margin, opposite = max(6 * float(off.std()), 3e-4 * level_w), Setting({element: self._array.codes // 2})
        return bool(abs(alone_w - off.mean()) < margin and abs(self._read(opposite)[0] - off.mean()) < margin)

    def _settling(self, setting: Setting, other: Setting) -> Verdict:
        """A reading straight after a large step should equal one taken well afterwards."""
        rounds = [
            (self._read_patiently(other), self._read(setting)[0], self._read_patiently(setting))
            for _ in range(_SETTLING_ROUNDS)
        ]
        _, prompt, patient = np.array(rounds).T
        lag = (prompt - patient) / (np.mean(patient) or 1)
        if abs(lag.mean()) > max(_SETTLING_SCORE * lag.std(ddof=1) / math.sqrt(_SETTLING_ROUNDS), _SETTLED):
            return Verdict(
                "settling", f"too short: readings are {lag.mean():+.1%} off after a step. Raise array.settle.", "bench"
            )
        return Verdict("settling", f"{format_seconds(self._instruments.settle_s)} is enough")

    def _linearity(self, a: int, b: int, off_w: float, noise: float) -> Verdict:
        """A pair in phase is 6 dB above its elements, and is where a receiver overloads first.

        Fields x and y that are θ apart give at least (|x| + |y|) cos(θ/2). Each element is swept against the other, so
        θ is half a step at most, plus the codes' errors. Leakage is in both singles but only once in the pair.
        `noise` is that of one amplitude.
        """
        codes = sorted({n * self._array.codes // _SWEEP_CODES for n in range(_SWEEP_CODES)})
        pairs = [Setting({a: 0, b: code}) for code in codes] + [Setting({a: code, b: 0}) for code in codes[1:]]
        swept = _amplitude(self._read(*pairs))
        states = sorted({state for pair in pairs for state in pair.states})
        alone = dict(zip(states, _amplitude(self._read(*map(Setting.of, states))), strict=True))
        in_phase = np.array([sum(alone[state] for state in pair.states) for pair in pairs])
        best = pairs[int(np.argmax(swept / np.maximum(in_phase, noise)))]
        # It is read again, because noise had a part in choosing it.
        singles = (Setting.of(state) for state in best.states)
        together, x, y = (float(_amplitude(self._read(*[each] * _PAIR_REPEATS)).mean()) for each in (best, *singles))
        least = (x + y) * math.cos((math.pi / len(codes) + _PHASE_SLACK_RAD) / 2) - math.sqrt(max(off_w, 0))
        short_db = 20 * math.log10((x + y) / max(together, 1e-30))
        text = f"a pair in phase reads {_dbm(together**2)}"
        if together > least - _SURE * noise:
            return Verdict("linearity", f"{text}, as its elements predict")
        if np.ptp(swept) < min(x, y) / 2:  # a sweep that turns at all passes near a null
            return Verdict("linearity", f"not tested: the phase of elements {a} and {b} does not follow the code")
        cure = "The meter or the array is overloaded: lower the level, or add attenuation."
        return Verdict("linearity", f"{text}, {short_db:.1f} dB less than its elements predict. {cure}", "bench")

    def _seconds_per_reading(self) -> float:
        """Timed on a sample of the paper's pattern: each state alone, and with each of two references in turn."""
        last, codes = self._array.elements - 1, range(min(self._array.codes, 8))
        singles = [Setting({last: code}) for code in codes]
        pairs = [Setting({min(reference, last - 1): reference, last: code}) for code in codes for reference in (0, 1)]
        began_s = self._sequencer.elapsed_s
        self._read(*singles, *pairs)
        return (self._sequencer.elapsed_s - began_s) / (len(singles) + len(pairs))
