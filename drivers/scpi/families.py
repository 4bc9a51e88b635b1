"""Each meter family's commands, in short form, which some firmware handles better than long."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from labcal.core.errors import InputError
from labcal.drivers.scpi.config import MeterConfig

__all__ = ["FAMILIES", "Recipe", "family_of", "named_family", "recipe_for"]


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


def _nrp(config: MeterConfig, frequency_hz: float) -> Recipe:
    """A bare sensor is not known to have READ?. The time is for the default aperture of 20 ms."""
    setup = ("*RST", "INIT:CONT OFF", 'SENS:FUNC "POW:AVG"', "TRIG:SOUR IMM", "UNIT:POW W")
    averaging = ("SENS:AVER:COUN:AUTO OFF", f"SENS:AVER:COUN {config.averages}", "SENS:AVER:STAT ON")
    return Recipe(
        (*setup, f"SENS:FREQ {frequency_hz:.0f}", *averaging, "SENS:AVER:TCON REP"),
        (("UNIT:POW?", "W"),),
        "FETCH?",
        "w",
        0.0402 * config.averages,
        trigger=("INIT:IMM;*OPC?",),
        zero=("CAL:ZERO:AUTO ONCE", "*OPC?"),
    )


def _zero_span(config: MeterConfig, frequency_hz: float, own: tuple[str, ...], read: str) -> Recipe:
    """Averaging lengthens the sweep."""
    sweep_s = config.sweep_time * config.averages
    tune = (f"FREQ:CENT {frequency_hz:.0f}", "FREQ:SPAN 0", f"BAND {config.rbw:.0f}", f"SWE:TIME {sweep_s:g}")
    return Recipe(("*RST", "INIT:CONT OFF", *tune, *own), (), read, "dbm", sweep_s + 0.01, trigger=("INIT", "*OPC?"))


def _x_series(config: MeterConfig, frequency_hz: float) -> Recipe:
    if config.reference_level_dbm is not None:
        raise InputError("meter.reference_level_dbm is for R&S analysers only. Remove it.")
    own = ("SENS:DET:TRAC AVER", "SENS:AVER:TYPE RMS", "CALC:MARK1:MODE POS", "CALC:MARK:FUNC BPOW")
    return _zero_span(config, frequency_hz, own, "CALC:MARK:Y?")


def _fsw(config: MeterConfig, frequency_hz: float) -> Recipe:
    level = () if config.reference_level_dbm is None else (f"DISP:TRAC:Y:RLEV {config.reference_level_dbm:g}",)
    own = (*level, "CALC:MARK:FUNC:SUMM:STAT ON", "CALC:MARK:FUNC:SUMM:RMS ON")
    return _zero_span(config, frequency_hz, own, "CALC:MARK:FUNC:SUMM:RMS:RES?")


def _generic(config: MeterConfig, frequency_hz: float) -> Recipe:
    commands = config.commands
    assert commands is not None
    setup = tuple(
        command.replace("{frequency_hz}", f"{frequency_hz:.0f}").replace("{averages}", str(config.averages))
        for command in commands.setup
    )
    if strange := [command for command in setup if "{" in command]:
        raise InputError(f"meter.commands.setup: {strange[0]!r}. Use only {{frequency_hz}} and {{averages}}.")
    return Recipe(setup, (), commands.read, commands.unit, commands.reading_time, commands.trigger, commands.zero)


@dataclass(frozen=True)
class Family:
    makers: str
    models: str
    recipe: Callable[[MeterConfig, float], Recipe]


FAMILIES = {
    "keysight": Family("keysight|agilent", r"U20\d\d|U848\d|N191[1-4]", _keysight),
    "nrp": Family("rohde", r"NRP\d+[ST]|NRX", _nrp),
    "x-series": Family("keysight|agilent", r"N90[0-4]\d", _x_series),
    "fsw": Family("rohde", r"FSW|FSV", _fsw),
    "generic": Family("^$", "generic$", _generic),
}


def named_family(config: MeterConfig) -> str | None:
    """As far as the bench file tells; without `model`, only *IDN? can."""
    if config.commands:
        return "generic"
    if config.model and not family_of(config.model):
        raise InputError(f"meter.model: {config.model!r} is unknown. Use one of {', '.join(FAMILIES)}.")
    return family_of(config.model) if config.model else None


def family_of(model: str, maker: str | None = None) -> str | None:
    """By its own name, or by a model number such as U2049XA."""
    for name, family in FAMILIES.items():
        made = maker is None or re.search(family.makers, maker, re.IGNORECASE)
        if made and (model.lower() == name or re.match(family.models, model, re.IGNORECASE)):
            return name
    return None


def recipe_for(family: str, config: MeterConfig, frequency_hz: float) -> Recipe:
    return FAMILIES[family].recipe(config, frequency_hz)
