"""From a bench file's [meter] to a driver."""

from collections.abc import Callable

from labcal.core.errors import InputError
from labcal.drivers.scpi.config import MeterConfig
from labcal.drivers.scpi.families import named_family, recipe_for
from labcal.drivers.scpi.meter import ScpiMeter
from labcal.drivers.scpi.prologix import make_link

__all__ = ["ScpiMeter", "assumed_family", "make_meter"]


def assumed_family(config: MeterConfig) -> str:
    """For a dry run, where there is no instrument to ask. Only an analyser has an attenuator."""
    return named_family(config) or ("keysight" if config.attenuation_db is None else "fsw")


def make_meter(config: MeterConfig, frequency_hz: float, note: Callable[[str], None] = lambda note: None) -> ScpiMeter:
    """Nothing is opened until `start`. `note` hears of faults that the driver gets over by itself."""
    if (family := named_family(config)) and not recipe_for(family, config, frequency_hz).zero and config.zero:
        raise InputError(f"meter.zero: a {family} meter has no zeroing. Remove the key.")
    ends = (config.commands.write_end, config.commands.read_end) if config.commands else ("\n", "\n")
    return ScpiMeter(make_link("meter", config, ends), config, frequency_hz, note)
