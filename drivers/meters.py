"""From a bench file's [meter] to a driver."""

from labcal.core.errors import InputError
from labcal.drivers.scpi.config import MeterConfig
from labcal.drivers.scpi.families import FAMILIES, family_of, recipe_for
from labcal.drivers.scpi.link import VisaLink
from labcal.drivers.scpi.meter import ScpiMeter

__all__ = ["ScpiMeter", "assumed_family", "make_meter", "seconds_per_reading"]


def assumed_family(config: MeterConfig) -> str:
    """As far as the bench file tells; without `model`, only *IDN? can."""
    family = family_of(config.model or "keysight")
    if family is None:
        raise InputError(f"meter.model: {config.model!r} is unknown. Use one of {', '.join(FAMILIES)}.")
    return family


def make_meter(config: MeterConfig, frequency_hz: float) -> ScpiMeter:
    """Nothing is opened until `start`."""
    assumed_family(config)
    return ScpiMeter(VisaLink("meter", config), config, frequency_hz)


def seconds_per_reading(config: MeterConfig, frequency_hz: float) -> float:
    return recipe_for(assumed_family(config), config, frequency_hz).seconds
