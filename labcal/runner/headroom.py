"""Holding a run to its envelope: before each setting, on the way to it, and after its reading."""

import math
from collections.abc import Iterable

from labcal.core.envelope import LEVEL_RISE, Envelope
from labcal.core.errors import BenchError, InputError, TransientError
from labcal.core.setting import OFF, Setting, State
from labcal.core.units import watts_to_dbm
from labcal.sequences.plan import Request

__all__ = ["Headroom"]

_WEAK = 0.25
"""Of the strongest element's power. Weaker ones say little of the level, since noise weighs more in their readings."""
_ROBUST_METER_W = 0.99
"""A ceiling of a watt at the meter, the default, is far above any array. It is checked on the readings alone."""
_BEYOND_DOUBT = 10 ** (1 / 10)
"""Fields in phase are the worst case, and are judged from noisy readings. Within 1 dB, the reading itself decides."""
_CEILING = "the ceiling of {:.1f} dBm (meter.max_power_dbm plus any path loss, or ceiling_dbm)"


class Headroom:
    """Fields add at most in phase, so elements that read P_i alone give at most (Σ √P_i)² together."""

    def __init__(self, envelope: Envelope, path_gain: float, *, can_switch_off: bool) -> None:
        self._envelope = envelope
        self._looks_ahead = can_switch_off and envelope.ceiling_w < _ROBUST_METER_W * path_gain
        self._ceiling = _CEILING.format(watts_to_dbm(envelope.ceiling_w))
        self._amplitudes: dict[State, float] = {}
        self._strongest: dict[int, float] = {}
        """By element, over the codes that were read."""
        self._passed: set[Setting] = set()
        self._read_alone: set[int] = set()
        self._earlier_w: dict[Setting, float] = {}
        self._strongest_earlier_w = 0.0

    def unknown_elements(self, setting: Setting) -> list[int]:
        """Those that must be read alone before this setting can be judged."""
        return [n for n in setting if n not in self._read_alone] if self._looks_ahead and len(setting) > 1 else []

    def _in_phase_w(self, states: Iterable[State]) -> float:
        return sum(self._amplitudes.get(state, self._strongest.get(state.element, 0)) for state in states) ** 2

    def admit(self, request: Request) -> None:
        setting, (max_on, ceiling_w) = request.setting, self._envelope
        if len(setting) > max_on:
            raise InputError(f"{request.step} needs {len(setting)} elements on, but max_on is {max_on}. Raise it.")
        if not self._looks_ahead or request.predicted or setting in self._passed:
            return
        if (worst_w := self._in_phase_w(setting.states)) > _BEYOND_DOUBT * ceiling_w:
            raise BenchError(
                f"The {len(setting)} elements on in {request.step!r} could reach {watts_to_dbm(worst_w):.1f} dBm, "
                f"over {self._ceiling}. Lower the level by {math.ceil(10 * math.log10(worst_w / ceiling_w))} dB."
            )

    def stepping_stone(self, old: Setting, new: Setting) -> Setting | None:
        """A setting to pass through, if a mixture of these two could leave the envelope."""
        if self._looks_ahead and old and old != new:
            either = {**old, **new}
            if sum(self._strongest.get(element, 0) for element in either) ** 2 >= self._envelope.ceiling_w:
                return OFF
        if len(old) + len(new) > self._envelope.max_on and len({*old, *new}) > self._envelope.max_on:
            return Setting({element: code for element, code in old.items() if element in new}, old.gains)
        return None

    def accept(self, setting: Setting, power_w: float) -> None:
        """A glitch can look like either fault, so both are worth another try."""
        if abs(power_w) >= self._envelope.ceiling_w:
            raise TransientError(
                f"the meter read {watts_to_dbm(abs(power_w)):.1f} dBm, over {self._ceiling}. Lower the level."
            )
        if not self._looks_ahead:
            return
        if len(setting) == 1:
            self._require_level(setting, power_w)
            self._read_alone.update(() if setting.gains else setting)
        self._learn(setting, power_w)

    def _require_level(self, setting: Setting, power_w: float) -> None:
        if (earlier_w := self._earlier_w.get(setting, 0)) < _WEAK * self._strongest_earlier_w or earlier_w <= 0:
            return
        if power_w > LEVEL_RISE * _BEYOND_DOUBT * earlier_w:
            raise TransientError(
                f"The level has moved by {10 * math.log10(power_w / earlier_w):+.1f} dB since the run, so settings "
                f"that were under {self._ceiling} may now pass it. Restore the bench."
            )

    def recall(self, setting: Setting, power_w: float) -> None:
        """What an earlier run or its table says. It is relied on once single elements have shown the same level."""
        if not self._looks_ahead or power_w >= self._envelope.ceiling_w:
            return
        self._learn(setting, power_w)
        if len(setting) == 1:
            self._earlier_w[setting] = power_w
            self._strongest_earlier_w = max(power_w, self._strongest_earlier_w)

    def _learn(self, setting: Setting, power_w: float) -> None:
        self._passed.add(setting)
        if len(setting) == 1:
            (state,), amplitude = setting.states, math.sqrt(max(power_w, 0))
            # A lower gain code may yet be the stronger. If it is not, it says nothing of the most that the state gives.
            if not setting.gains or amplitude > self._amplitudes.get(state, math.inf):
                self._amplitudes[state] = amplitude
            self._strongest[state.element] = max(amplitude, self._strongest.get(state.element, 0))
