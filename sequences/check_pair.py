"""Two elements swept against each other: how far the codes turn, and whether the bench is linear."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from labcal.core.events import Note
from labcal.core.numeric import TINY, Floats
from labcal.core.setting import Setting
from labcal.sequences.check_survey import Keys, Survey, amplitude, named, read, read_amplitudes
from labcal.sequences.plan import Plan

__all__ = ["PairSweep", "linearity", "sweep_pair", "wrong_turn"]

_SWEEP_CODES = 16
_SPAN_STEP_DEG = 5
_EXPLAINED = 0.8
"""Of a sweep's variance, by a steady turn. Noise or a stuck element leaves more."""
_DELAYS_DEG = (250, 580)
"""What delay codes span on real chips. A plug-in cannot say that it has them, so these always pass."""
_TOO_LITTLE, _TOO_MUCH = 0.8, 1.15
"""Times those bounds, or the profile's own span. A field that is one bit out gives 180° or 720°, which lie beyond."""
_PAIRS = 3
"""So many must agree on a wrong span, since a unit's stuck bit can mimic one."""
_PHASE_SLACK_RAD = math.radians(20)
"""How much farther from in phase than half a step the errors of two codes may leave a pair."""
_MOST_COUPLING = 10 ** (-15 / 20)
_PAIR_REPEATS = 4
_SURE = 4
"""Standard deviations of one amplitude, by which a pair must fall short."""
_MOVES = 0.25
"""Of the second element's amplitude. A sweep that moves the pair by less is flat, and has no span to find."""


@dataclass(frozen=True)
class PairSweep:
    elements: tuple[int, int]
    settings: list[Setting]
    together_w: Floats
    alone_w: Floats
    """Settings x 2: the two states of each, read alone."""
    survey: Survey

    @property
    def steps(self) -> int:
        return (len(self.settings) + 1) // 2

    @cached_property
    def turn(self) -> tuple[float, bool]:
        """What all the codes turn by in degrees, and whether the sweep is such a steady turn at all.

        P_ab - P_a - P_b + P_off = 2 |a| |b| cos(span · (k_b - k_a) / K + φ), whatever leaks. Each span is tried, up
        to half a turn for each step, with the amplitude and φ fitted.
        """
        a, b = self.elements
        apart = np.array([setting[b] - setting[a] for setting in self.settings]) / self.survey.array.codes
        cross = self.together_w - self.alone_w.sum(axis=1) + self.survey.off_w
        spans_deg = np.arange(_SPAN_STEP_DEG, 180 * self.steps + 1, _SPAN_STEP_DEG)
        angles = np.radians(np.outer(spans_deg, apart))
        waves = np.stack([np.cos(angles), np.sin(angles)], axis=2)
        misfit = np.sum(((waves @ (np.linalg.pinv(waves, 1e-9) @ cross)[..., None])[..., 0] - cross) ** 2, axis=1)
        steady = misfit.min() < (1 - _EXPLAINED) * np.sum((cross - cross.mean()) ** 2)
        moves = self.survey.is_clear(float(np.ptp(amplitude(self.together_w))), _MOVES * self.survey.strength[b])
        return float(spans_deg[np.argmin(misfit)]), bool(steady and moves)


def sweep_pair(survey: Survey, a: int, b: int) -> Plan[PairSweep]:
    """Each is swept while the other stays at code 0."""
    codes = sorted({n * survey.array.codes // _SWEEP_CODES for n in range(_SWEEP_CODES)})
    pairs = [Setting({a: 0, b: code}) for code in codes] + [Setting({a: code, b: 0}) for code in codes[1:]]
    together_w = yield from read(*pairs)
    states = sorted({state for pair in pairs for state in pair.states})
    by_state = dict(zip(states, (yield from read(*map(Setting.of, states))), strict=True))
    alone_w = np.array([[by_state[state] for state in pair.states] for pair in pairs])
    return PairSweep((a, b), pairs, together_w, alone_w, survey)


def wrong_turn(first: PairSweep, nominal_deg: float, keys: Keys) -> Plan[Note | None]:
    """Further pairs are swept only if the first turns far too little or too much."""
    least, most = _TOO_LITTLE * min(nominal_deg, *_DELAYS_DEG), _TOO_MUCH * max(nominal_deg, *_DELAYS_DEG)

    def verdict(sweep: PairSweep) -> str | None:
        span_deg, steady = sweep.turn
        return None if not steady or least <= span_deg <= most else "little" if span_deg < least else "much"

    if (fault := verdict(first)) is None:
        return None
    elements = first.survey.testable[: 2 * _PAIRS]
    others = list(zip(elements[2::2], elements[3::2], strict=False))
    if len(elements) > 2 and len(others) < _PAIRS - 1:
        others.append((elements[0], elements[-1]))
    for a, b in others:
        if verdict((yield from sweep_pair(first.survey, a, b))) != fault:
            return None
    text = (
        f"the codes turn far too {fault}: by about {first.turn[0]:.0f} deg on {named(first.elements)}, where "
        f"{nominal_deg:.0f} are expected. Check the bit, bits and shift of {keys.phase}, and {keys.table}."
    )
    return Note("phase", text, "bench")


def linearity(sweep: PairSweep, level: Callable[[float], str], *, may_couple: bool) -> Plan[Note]:
    """A pair in phase is 6 dB above its elements, and is where a receiver overloads first.

    Fields x and y that are θ apart give at least (|x| + |y|) cos(θ/2). Each element is swept against the other, so
    θ is half a step at most, plus the codes' errors. Leakage is in both singles but only once in the pair.
    Neighbours also load each other, which lowers a pair just as overload does.
    """
    noise, swept = sweep.survey.noise, amplitude(sweep.together_w)
    best = sweep.settings[int(np.argmax(swept / np.maximum(amplitude(sweep.alone_w).sum(axis=1), noise)))]
    # It is read again, because noise had a part in choosing it.
    together, x, y = (yield from read_amplitudes([best, *map(Setting.of, best.states)], _PAIR_REPEATS)).tolist()
    step_rad = math.radians(min(max(sweep.turn[0], 360), _DELAYS_DEG[1])) / sweep.steps
    least = (x + y) * math.cos((step_rad / 2 + _PHASE_SLACK_RAD) / 2) - math.sqrt(max(sweep.survey.off_w, 0))
    least *= 1 - _MOST_COUPLING if may_couple else 1
    text = f"a pair in phase reads {level(together**2)}"
    if together > least - _SURE * noise:
        return Note("linearity", f"{text}, as predicted")
    if np.ptp(swept) < min(x, y) / 2 + _SURE * noise:  # a sweep that turns at all passes near a null
        return Note("linearity", f"not tested: the phase of {named(sweep.elements)} does not follow the code")
    short_db = 20 * math.log10((x + y) / max(together, TINY))
    cure = "The meter or the array is overloaded: lower the level, or add attenuation."
    return Note("linearity", f"{text}, {short_db:.1f} dB less than its elements predict. {cure}", "bench")
