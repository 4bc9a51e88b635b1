"""What lies at a mock meter's input: the source's tone, through the array, the air and any mixer."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from labcal.mock_instruments.chips.board import Board
from labcal.mock_instruments.physics.drive import Medium, Scene
from labcal.mock_instruments.scpi.generator import MockSource

__all__ = ["Air", "CoherentMedium", "Mixers", "Tone"]

_COMMAND_S = 1e-4
"""The least time in which a command can reach a meter."""


class Tone(NamedTuple):
    hz: float
    amplitude: float
    """Against that at which the field has its stated strength."""


class CoherentMedium(Medium, Protocol):
    """What a receiver needs as well, since it sees fields and makes its own noise."""

    @property
    def noise_amplitude(self) -> float: ...

    def outputs(self, scene: Scene, groups: Sequence[Sequence[int]]) -> list[complex]: ...


class Mixers(Protocol):
    """Those of a board whose one LO lies above the tone. They turn f into LO - f, on the way in and on the way out."""

    @property
    def lo_hz(self) -> float | None: ...

    @property
    def receiving(self) -> bool: ...

    @property
    def transmit_gain(self) -> float: ...


class Air:
    def __init__(
        self,
        field: CoherentMedium,
        board: Board,
        source: MockSource | None = None,
        *,
        nominal_dbm: float = 0,
        settling_s: float = 0,
        lag_readings: int = 0,
    ) -> None:
        """`nominal_dbm` is the generator's level at which the field has its stated strength."""
        self._field, self._board, self._source, self.clock = field, board, source, board.clock
        self._nominal_dbm, self._settling_s, self._lag_readings = nominal_dbm, settling_s, lag_readings
        self._queue = deque(field.measure(Scene({}, {}, gain=0)) for _ in range(lag_readings))
        self._last_w = 0.0
        self._queued_fields: deque[list[complex]] = deque()
        self.tone_hz: float | None = None
        """In the air, without a generator. With None, a power meter finds it wherever it looks, and a receiver not."""
        self.multiplier, self.up_hz = 1, 0.0
        """What a multiplier, and then a mixer, do between the generator and the array."""
        self.down_hz = 0.0
        """What a mixer with a fixed LO adds between the array and the meter."""
        self.mixers: Mixers | None = None
        """In place of that one."""
        self.transmitted: Callable[[], list[Tone]] = list
        """By the receiver's own transmitter, which reaches the array only through the `mixers`."""
        self.before_each: Callable[[], None] = lambda: None
        """Called ahead of each reading."""

    @property
    def source_hz(self) -> float | None:
        """In the air. None if that is not known."""
        return self.multiplier * self._source.output_hz + self.up_hz if self._source else self.tone_hz

    @property
    def frequency_hz(self) -> float | None:
        """Of that tone, at the meter."""
        source_hz, lo_hz = self.source_hz, self._lo_hz
        if source_hz is None:
            return None
        return source_hz + self.down_hz if lo_hz is None else abs(lo_hz - source_hz)

    @property
    def _lo_hz(self) -> float | None:
        return self.mixers.lo_hz if self.mixers else None

    def in_the_air(self, meter_hz: float) -> float:
        """The frequency that comes to the meter as this one."""
        lo_hz = self._lo_hz
        return meter_hz - self.down_hz if lo_hz is None else lo_hz - meter_hz

    @property
    def _passes(self) -> bool:
        return self.mixers is None or (self.mixers.receiving and self.mixers.lo_hz is not None)

    @property
    def lit(self) -> bool:
        return (self._source is None or self._source.rf_on) and self._passes and bool(self._board.drives())

    @property
    def noise_amplitude(self) -> float:
        return self._field.noise_amplitude

    def _scene(self, gain: float = 1, noise: float = 1) -> Scene:
        self.before_each()
        board = self._board
        return Scene(board.drives(), board.held(), gain if self._passes else 0, noise, board.turned_down())

    def _source_amplitude(self) -> float:
        return self._source.amplitude(self._nominal_dbm) if self._source else 1

    def _unsettled(self, tau_s: float) -> float:
        """exp(-t / τ), a time t after the array's last frame."""
        return math.exp(-(self.clock.now_s() - self._board.last_frame_s + _COMMAND_S) / tau_s) if tau_s else 0

    def measure(self, *, gain: float = 1, noise: float = 1, response_s: float = 0) -> float:
        """`gain` and `noise` are the meter's own, in amplitude, and `response_s` is its time constant.

        A time t after the array's last frame, P = P_new + (P_last - P_new) exp(-t / τ).
        """
        power_w = self._field.measure(self._scene(gain * self._source_amplitude(), noise))
        power_w += (self._last_w - power_w) * self._unsettled(max(self._settling_s, response_s))
        self._last_w = power_w
        self._queue.append(power_w)
        return self._queue.popleft()

    def fields(self, groups: Sequence[Sequence[int]]) -> list[complex]:
        """Of each group of elements in sqrt(W), for a tone of amplitude 1. They settle and lag as power does.

        An LO above the tone turns phase the other way.
        """
        fields = self._field.outputs(self._scene(), groups)
        if self.mixers:
            fields = [field.conjugate() for field in fields]
        queue = self._queued_fields
        if not queue:
            queue.extend([0j] * len(groups) for _ in range(1 + self._lag_readings))
        share = self._unsettled(self._settling_s)
        queue.append([new + (last - new) * share for new, last in zip(fields, queue[-1], strict=True)])
        queue.popleft()
        return queue[0]

    def tones(self) -> list[Tone]:
        """All that come to a receiver. Its own come back at the frequency at which they left."""
        gain = self.mixers.transmit_gain if self.mixers else 0
        own = [Tone(tone.hz, gain * tone.amplitude) for tone in self.transmitted() if gain]
        frequency_hz = self.frequency_hz
        return own if frequency_hz is None else [Tone(frequency_hz, self._source_amplitude()), *own]
