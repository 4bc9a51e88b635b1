"""A bench file's drivers, all but the array's. Making them opens nothing."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from labcal.core.clock import Clock
from labcal.core.errors import InputError
from labcal.core.instrument import Instrument, MeterInstrument, SourceInstrument, ToneFinder
from labcal.drivers.iio.lo import PhaserLo
from labcal.drivers.iio.meter import PlutoMeter
from labcal.drivers.iio.transmitter import PlutoTransmitter
from labcal.drivers.meters import make_meter
from labcal.drivers.sources import make_source

if TYPE_CHECKING:
    from labcal.bench.file import BenchFile

__all__ = ["SignalChain", "signal_chain"]

_KITS_SOURCE_HZ = 10.0e9, 10.7e9
"""Where the Phaser's own software seeks its source."""


class SignalChain(NamedTuple):
    meter: MeterInstrument | None
    """None for a plug-in, which is made only when it is to be used."""
    source: SourceInstrument | None
    lo: Instrument | None
    finder: ToneFinder | None


def signal_chain(config: "BenchFile", clock: Clock, note: Callable[[str], None] = lambda note: None) -> SignalChain:
    """`note` hears of faults that a driver gets over by itself."""
    meter, keys = config.meter, config.meter.pluto_keys
    _require_one_source(config)
    source: SourceInstrument | None = make_source(config.source, config.source_hz) if config.source else None
    if keys.transmit_db is not None:
        source = PlutoTransmitter(meter, config.meter_hz, keys.transmit_db)
    lo = None
    if config.drives_lo and (bus := config.array.bus):
        tx_switch = None if keys.transmit_db is None else keys.tx_switch
        lo = PhaserLo(bus, config.frequency, config.meter_hz, tx_switch, clock, note)
    if not meter.is_pluto:
        return SignalChain(None if meter.plugin else make_meter(meter, config.meter_hz, note), source, lo, None)
    band_hz = keys.search or _KITS_SOURCE_HZ if config.source_runs_free else None
    pluto = PlutoMeter(meter, config.meter_hz, lo, band_hz, note)
    return SignalChain(pluto, source, lo, pluto)


def _require_one_source(config: "BenchFile") -> None:
    keys = config.meter.pluto_keys
    for key in ("search", "transmit_db"):
        if getattr(keys, key) is None:
            continue
        if not config.drives_lo:
            raise InputError(f"meter.pluto.{key} needs a Phaser on an iio bus, whose LO labcal sets. Remove the key.")
        if config.source:
            raise InputError(f"meter.pluto.{key} is for a bench without a generator. Remove it, or [source].")
    source, meter = config.source, config.meter
    if source and source.resource == meter.resource and (source.gpib_address, meter.gpib_address) != (None, None):
        raise InputError("the meter and the source cannot share one Prologix adapter. Give each its own link.")
