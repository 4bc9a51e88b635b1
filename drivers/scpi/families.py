"""Each meter family's commands, in short form, which some firmware handles better than long."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from labcal.core.errors import InputError
from labcal.drivers.scpi.config import MeterConfig

__all__ = ["FAMILIES", "Recipe", "family_of", "recipe_for"]


@dataclass(frozen=True)
class Recipe:
    setup: tuple[str, ...]
    expect: tuple[tuple[str, str], ...]
    """Queries, and what they must answer once the meter is set up."""
    read: str
    unit: Literal["w", "dbm"]
    seconds: float
    """For one reading."""
    trigger: tuple[str, ...] = ()
    zero: tuple[str, ...] = ()


def _keysight(config: MeterConfig, frequency_hz: float) -> Recipe:
    """Never MEAS? or CONF, which switch automatic averaging back on."""
    if config.averages > 1024:
        raise InputError("meter.averages: a Keysight meter takes 1024 at most. Lower it.")
    setup = (
        "*RST",
        "INIT:CONT OFF",
        "TRIG:SOUR IMM",
        "TRIG:DEL:AUTO ON",
        "UNIT:POW W",
        f"SENS:FREQ {frequency_hz:.0f}",
        "SENS:CORR:GAIN2:STAT 0",
        "SENS:AVER:STAT 1",
        "SENS:AVER:COUN:AUTO 0",
        f"SENS:AVER:COUN {config.averages}",
        "SENS:AVER:SDET OFF",
    )
    zero = ("CAL:ZERO:AUTO ONCE", "*OPC?")
    return Recipe(setup, (("UNIT:POW?", "W"),), "READ?", "w", 0.004 + 0.041 * config.averages, zero=zero)


@dataclass(frozen=True)
class Family:
    makers: str
    models: str
    recipe: Callable[[MeterConfig, float], Recipe]


FAMILIES = {
    "keysight": Family("keysight|agilent", r"U20\d\d|U848\d|N191[1-4]", _keysight),
}


def family_of(model: str, maker: str | None = None) -> str | None:
    """By its own name, or by a model number such as U2049XA."""
    for name, family in FAMILIES.items():
        made = maker is None or re.search(family.makers, maker, re.IGNORECASE)
        if made and (model.lower() == name or re.match(family.models, model, re.IGNORECASE)):
            return name
    return None


def recipe_for(family: str, config: MeterConfig, frequency_hz: float) -> Recipe:
    return FAMILIES[family].recipe(config, frequency_hz)
