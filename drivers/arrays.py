"""From a bench file's [array] to a driver."""

from labcal.drivers.buses.bus import Bus
from labcal.drivers.buses.port import Port
from labcal.drivers.buses.serprog import Serprog
from labcal.drivers.chips.array import RegisterArray
from labcal.drivers.chips.layout import ArrayLayout, describe_array

__all__ = ["ArrayLayout", "RegisterArray", "describe_array", "make_array", "seconds_per_setting"]

_ROUND_TRIP_S = 1e-3
_BYTES_PER_SETTING = 100


def make_array(layout: ArrayLayout) -> RegisterArray:
    """Nothing is opened until `start`."""
    return RegisterArray(layout, _bus(layout))


def _bus(layout: ArrayLayout) -> Bus:
    config = layout.config.bus
    return Serprog(Port(config), min(config.clock, layout.profile.spi.max_clock), config.boot_time)


def seconds_per_setting(layout: ArrayLayout) -> float:
    """An estimate for a USB bridge: one round trip to write and one to confirm, plus the clocking."""
    return 2 * _ROUND_TRIP_S + 8 * _BYTES_PER_SETTING / layout.config.bus.clock
