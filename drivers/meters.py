"""From a bench file's [meter] to a driver."""

from labcal.core.errors import InputError
from labcal.drivers.scpi.config import MeterConfig
from labcal.drivers.scpi.families import named_family, recipe_for
from labcal.drivers.scpi.link import VisaLink
from labcal.drivers.scpi.meter import ScpiMeter

__all__ = ["ScpiMeter", "assumed_family", "make_meter", "seconds_per_reading"]


def assumed_family(config: MeterConfig) -> str:
    return named_family(config) or "keysight"


def make_meter(config: MeterConfig, frequency_hz: float) -> ScpiMeter:
    """Nothing is opened until `start`."""
    if (family := named_family(config)) and not recipe_for(family, config, frequency_hz).zero and config.zero:
        raise InputError(f"meter.zero: a {family} meter has no zeroing. Remove the key.")
    ends = (config.commands.write_end, config.commands.read_end) if config.commands else ("\n", "\n")
    return ScpiMeter(VisaLink("meter", config, ends), config, frequency_hz)


def seconds_per_reading(config: MeterConfig, frequency_hz: float) -> float:
    return recipe_for(assumed_family(config), config, frequency_hz).seconds
