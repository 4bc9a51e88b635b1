"""The Phaser's local oscillator, and the board's pins that route it.

The mix is high-side: a tone at f comes out at LO - f, so the spectrum is mirrored.
"""

from collections.abc import Callable

from labcal.core.clock import Clock
from labcal.core.errors import BenchError, InputError, TransientError
from labcal.core.instrument import Identity
from labcal.core.units import format_hertz
from labcal.drivers.config import BusConfig
from labcal.drivers.iio.bus import array_link
from labcal.drivers.iio.context import Attribute
from labcal.drivers.iio.instrument import IioInstrument, Wanted

__all__ = ["PhaserLo"]

_LOWEST_HZ, _HIGHEST_HZ = 10.5e9, 12.7e9
_DIVIDER = 4
"""The synthesiser sees the LO divided by this."""
_LOCK_S = 0.01
"""After a change of frequency. The board's lock time is not published; loops of its kind take under a millisecond."""
_DISTURBED = "The kit has restarted, or another program is using it"


class PhaserLo(IioInstrument):
    def __init__(
        self,
        bus: BusConfig,
        tone_hz: float,
        if_hz: float,
        tx_switch: int | None,
        clock: Clock,
        note: Callable[[str], None],
    ) -> None:
        """`tx_switch` is None unless the LO is to feed the transmitter too. `note` hears of a restored link."""
        super().__init__(array_link("LO", bus))
        self._if_hz, self._tx_switch, self._clock, self._note = if_hz, tx_switch, clock, note
        self.tone_hz = self._aimed_hz = self._in_range(tone_hz)
        """Where the bench file has the tone."""
        self._pins: dict[str, Attribute] = {}

    def _in_range(self, tone_hz: float) -> float:
        if self.nearest_hz(tone_hz) != tone_hz:
            raise InputError(
                f"A tone at {format_hertz(tone_hz)} and an IF of {format_hertz(self._if_hz)} need an LO outside the "
                f"Phaser's {format_hertz(_LOWEST_HZ)} to {format_hertz(_HIGHEST_HZ)}. "
                "Correct frequency, or meter.frequency."
            )
        return tone_hz

    def nearest_hz(self, tone_hz: float) -> float:
        """The nearest tone that the LO can bring to the IF."""
        return min(max(tone_hz, _LOWEST_HZ - self._if_hz), _HIGHEST_HZ - self._if_hz)

    def _identity(self) -> Identity:
        return {"synthesiser": "adf4159", "IF": format_hertz(self._if_hz)}

    def _synthesiser(self, attribute: str) -> Attribute:
        return self.link.device("adf4159").output("altvoltage0", attribute)

    @property
    def _tuning(self) -> Wanted:
        lo_hz = self._aimed_hz + self._if_hz
        return {self._synthesiser("ramp_mode"): "disabled", self._synthesiser("frequency"): round(lo_hz / _DIVIDER)}

    def _connect(self) -> None:
        super()._connect()
        self._pins = {}

    def _pin(self, label: str) -> Attribute:
        self._pins = self._pins or self.link.labelled_outputs(self.link.device("one-bit-adc-dac"), "raw")
        if label not in self._pins:
            raise BenchError(
                f"{self.link.name} has no pin labelled {label}. If it is no Phaser, set array.bus.lo = false."
            )
        return self._pins[label]

    def _set_up(self) -> None:
        """VCTRL_1 chooses the board's own LO, and VCTRL_2 sends it to the transmitter. TR low is receive."""
        routing = {"VCTRL_2": 0} if self._tx_switch is None else {"TX_SW": self._tx_switch, "VCTRL_2": 1}
        self._ensure({self._pin(label): level for label, level in {"VCTRL_1": 1, "TR": 0, **routing}.items()})
        self._ensure({**self._tuning, self._synthesiser("powerdown"): 0})
        self._clock.wait(_LOCK_S)

    def aim(self, tone_hz: float) -> None:
        """Bring a tone at this frequency to the IF."""
        if tone_hz != self._aimed_hz:
            self._aimed_hz = tone_hz
            with self._in_step():
                self._ensure(self._tuning)
                self._clock.wait(_LOCK_S)

    def tune(self, frequency_hz: float) -> None:
        self.tone_hz = self._in_range(frequency_hz)
        self.aim(frequency_hz)

    def confirm(self) -> None:
        """A lost connection alone spoils no reading. If the server restarted, the array has cost a retry already."""
        with self._in_step():
            try:
                self._require(self._tuning, _DISTURBED)
            except TransientError as error:
                self._connect()
                self._require(self._tuning, _DISTURBED)
                self._note(str(error))

    def make_safe(self) -> None:
        """The LO runs on, as it did before, but no longer feeds the transmitter."""
        if self._tx_switch is not None:
            with self._to_switch_off():
                self._ensure({self._pin("VCTRL_2"): 0})
