"""Proving a bench before a run."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from labcal.bench.file import BenchFile
from labcal.core.arrays import Floats
from labcal.core.method import Method
from labcal.core.setting import OFF, Setting
from labcal.core.units import format_seconds, watts_to_dbm
from labcal.runner.bench import Bench, open_bench, real_seconds_per_reading
from labcal.runner.procedure import Procedure
from labcal.runner.sequencer import Sequencer
from labcal.sequences.plan import Request

__all__ = ["Verdict", "check_bench"]

_REPEATS = 16
_LEAST_SNR_DB = 15
_ERROR_AT_0_DB = 46.0
"""The paper plan's mean phase error in degrees, which falls as the noise amplitude does."""

Read = Callable[..., Floats]


@dataclass(frozen=True)
class Verdict:
    topic: str
    text: str
    blame: str | None = None
    """"bench" or "unit", if it failed."""


def check_bench(config: BenchFile, *, dry_run: bool = False) -> Iterator[Verdict]:
    notes: list[str] = []
    with open_bench(config, dry_run=dry_run, note=notes.append) as bench:
        if bench.simulated:
            yield Verdict("SIMULATED", "no real bench was checked")
        for role, identity in bench.identities.items():
            yield Verdict(role, identity.get("idn") or ", ".join(identity.values()))
        for name, values in getattr(bench.instruments["array"], "sensors", dict)().items():
            yield Verdict(name, ", ".join(f"{value:g}" for value in values))
        yield from _measurements(bench, config)
    yield from (Verdict("retried", note) for note in notes)


def _dbm(power_w: float) -> str:
    return f"{watts_to_dbm(power_w):.1f} dBm" if power_w > 0 else "zero"


def _measurements(bench: Bench, config: BenchFile) -> Iterator[Verdict]:
    sequencer = bench.sequencer()
    array, switches = sequencer.array, getattr(sequencer.array, "can_switch_off", True)

    def read(*settings: Setting) -> Floats:
        return np.array([sequencer.measure(Request(setting, "check")).power_w for setting in settings])

    dark = read(*[OFF] * _REPEATS) if "source" in bench.instruments else None
    with bench.rf_on():
        rest = {} if switches else dict.fromkeys(range(array.elements), 0)
        off = read(*[OFF] * _REPEATS) if switches else np.zeros(1)
        began = time.monotonic()
        alone = read(*(Setting(rest | {n: 0 if switches else array.codes // 2}) for n in range(array.elements)))
        seconds = (time.monotonic() - began) / array.elements
        typical = int(np.argsort(alone)[(3 * len(alone)) // 4])
        setting = Setting(rest | {typical: 0})
        repeats = read(*[setting] * _REPEATS)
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
            silent = [n for n in range(array.elements) if _silent(read, n, array.codes, alone[n], off, level)]
        else:
            silent = np.flatnonzero(abs(alone - level) < 4 * scatter).tolist()
        names = ", ".join(map(str, silent))
        yield Verdict("elements", f"no response from {names}" if silent else "all respond", "unit" if silent else None)
        yield _settling(sequencer, read, setting, OFF if switches else Setting(rest | {typical: array.codes // 2}))
    if switches:
        count = Procedure.of(array, Method()).expected_readings
        total_s = count * (real_seconds_per_reading(config) if bench.world else seconds)
        error_deg = _ERROR_AT_0_DB * 10 ** (-snr_db / 20)
        yield Verdict(
            "expected run", f"{count} readings, {format_seconds(total_s)}, mean phase error {error_deg:.2g} deg"
        )


def _silent(read: Read, element: int, codes: int, alone_w: float, off: Floats, level_w: float) -> bool:
    """Leakage can cancel an element at one code, so a quiet one is tried at the opposite code too."""
    margin = max(6 * float(off.std()), 3e-4 * level_w)
    return bool(
        abs(alone_w - off.mean()) < margin and abs(read(Setting({element: codes // 2}))[0] - off.mean()) < margin
    )


def _settling(sequencer: Sequencer, read: Read, setting: Setting, other: Setting) -> Verdict:
    """A reading straight after a large step should equal one taken well afterwards."""
    usual_s, prompt, patient = sequencer.settle_s, [], []
    for _ in range(8):
        sequencer.settle_s = usual_s
        prompt.append(read(other, setting)[1])
        sequencer.settle_s = 4 * usual_s + 0.02
        patient.append(read(setting)[0])
    sequencer.settle_s = usual_s
    lag = (np.array(prompt) - patient) / np.mean(patient)
    if abs(lag.mean()) > max(5.5 * lag.std(ddof=1) / 8**0.5, 0.002):
        return Verdict(
            "settling", f"too short: readings are {lag.mean():+.1%} off after a step. Raise array.settle.", "bench"
        )
    return Verdict("settling", f"{format_seconds(usual_s)} is enough")
