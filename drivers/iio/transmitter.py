"""The Pluto's second transmitter as the source. The Phaser mixes it up with the LO that mixes the array down."""

from labcal.core.errors import BenchError
from labcal.core.instrument import Identity
from labcal.drivers.iio.instrument import IioInstrument, Wanted
from labcal.drivers.iio.pluto import PHY, lo_powered, pluto_link
from labcal.drivers.iio.tone import PLACE
from labcal.drivers.scpi.config import MeterConfig

__all__ = ["PlutoTransmitter"]

_DDS, _LO = "cf-ad9361-dds-core-lpc", "altvoltage1"
_MUTED_DB = -88
_DDS_AT = 1 / 15
"""Of the sample rate. It keeps the transmitter's own LO, which leaks, well out of the tone's bin."""
_SCALE = 0.9
"""Of full scale, so that the converter does not clip."""
_PHASES = {"TX2_I_F1": 90_000, "TX2_Q_F1": 0}
"""In millidegrees. With I ahead by a quarter turn, the tone lies above the transmitter's LO."""


class PlutoTransmitter(IioInstrument):
    """It sends at the IF, so the tone in the air follows the Phaser's LO and comes back at a known place."""

    def __init__(self, config: MeterConfig, if_hz: float, gain_db: float) -> None:
        super().__init__(pluto_link("source", config))
        rate_hz = config.pluto_keys.sample_rate
        self._dds_hz = round(_DDS_AT * rate_hz)
        self._lo_hz = round(if_hz + PLACE * rate_hz) - self._dds_hz
        self._gain_db, self._wanted_on = gain_db, False

    def _identity(self) -> Identity:
        return {"transmitter": "AD936x", "gain": f"{self._gain_db:g} dB"}

    @property
    def _gains(self) -> Wanted:
        phy, second_db = self.link.device(PHY), self._gain_db if self._wanted_on else _MUTED_DB
        return {phy.output("voltage0", "hardwaregain"): _MUTED_DB, phy.output("voltage1", "hardwaregain"): second_db}

    def _set_up(self) -> None:
        """The tone is set only when RF goes on. It rests on the sample rate, which the meter sets after this."""
        if self._wanted_on:
            self._set_tone()
        self._ensure(self._gains)

    def _set_tone(self) -> None:
        phy, dds = self.link.device(PHY), self.link.device(_DDS)
        self._ensure({**lo_powered(phy, _LO), phy.output(_LO, "frequency"): self._lo_hz})
        tones = {name: each.id for each in dds.channels for name in each.names if "scale" in each.attributes}
        if not tones.keys() >= _PHASES.keys():
            raise BenchError(f"{self.link.name} has no second transmitter. Put it in 2r2t mode, as an ad9361.")
        for channel in dict.fromkeys(tones.values()):
            self.link.write(dds.output(channel, "scale"), 0)
        for name, phase in _PHASES.items():
            for attribute, value in {"frequency": self._dds_hz, "phase": phase, "scale": _SCALE, "raw": 1}.items():
                self.link.write(dds.output(tones[name], attribute), value)

    def rf_on(self) -> None:
        with self._in_step():
            self._wanted_on = True
            self._set_up()

    def tune(self, frequency_hz: float) -> None:
        """The Phaser's LO does that."""

    def confirm(self) -> None:
        with self._in_step():
            self._require(self._gains, "Close any other program that uses it")

    def make_safe(self) -> None:
        self._wanted_on = False
        with self._to_switch_off():
            self._ensure(self._gains)
