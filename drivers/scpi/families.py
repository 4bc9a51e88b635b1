"""Each meter family's commands, in short form, which some firmware handles better than long."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from labcal.core.errors import InputError
from labcal.drivers.scpi.config import MeterConfig
from labcal.drivers.scpi.instrument import Offer

__all__ = ["FAMILIES", "Recipe", "family_of", "named_family", "recipe_for"]


@dataclass(frozen=True)
class Overload:
    """A status register that shows an overload, which the error queue need not."""

    register: str
    bits: dict[int, str]

    @property
    def queries(self) -> tuple[str, str]:
        """The event shows one that has passed. The condition shows one that lasts, which makes no second event."""
        return f"{self.register}?", f"{self.register}:COND?"


@dataclass(frozen=True, kw_only=True)
class Recipe:
    setup: tuple[str | Offer, ...]
    tune: tuple[str, ...]
    """The part of `setup` that a change of frequency needs."""
    read: str
    unit: Literal["w", "dbm"]
    seconds: float
    """For one reading."""
    expect: tuple[tuple[str, str], ...] = ()
    """Queries, and what they must answer once the meter is set up."""
    trigger: tuple[str, ...] = ()
    zero: tuple[str, ...] = ()
    automatic: tuple[str, ...] = ()
    """Switches for adjustments that would pause the meter and step its gain in the middle of a run."""
    overload: Overload | None = None


_RESET = ("*RST", "*OPC?")
_ZERO = ("CAL:ZERO:AUTO ONCE", "*OPC?")
_IN_WATTS = (("UNIT:POW?", "W"),)


def _no_attenuator(config: MeterConfig) -> None:
    if config.attenuation_db is not None:
        raise InputError("meter.attenuation_db is for the analysers that labcal knows. Remove it.")


def _keysight(config: MeterConfig, frequency_hz: float) -> Recipe:
    """Never MEAS? or CONF, which switch automatic averaging back on."""
    _no_attenuator(config)
    if config.averages > 1024:
        raise InputError("meter.averages: a Keysight meter takes 1024 at most. Lower it.")
    tune = (f"SENS:FREQ {frequency_hz:.0f}",)
    setup = (
        *_RESET,
        Offer("SENS:DET:FUNC AVER", "AVER"),  # a peak sensor's other mode has 30 dB less range
        "INIT:CONT OFF",
        "TRIG:SOUR IMM",
        "TRIG:DEL:AUTO ON",
        "UNIT:POW W",
        *tune,
        "SENS:CORR:GAIN2:STAT 0",
        "SENS:AVER:STAT 1",
        "SENS:AVER:COUN:AUTO 0",
        f"SENS:AVER:COUN {config.averages}",
        "SENS:AVER:SDET OFF",
    )
    return Recipe(
        setup=setup,
        tune=tune,
        read="READ?",
        unit="w",
        seconds=0.004 + 0.041 * config.averages,
        expect=_IN_WATTS,
        zero=_ZERO,
        automatic=("CAL:AUTO", "CAL:ZERO:AUTO"),
    )


def _nrp(config: MeterConfig, frequency_hz: float) -> Recipe:
    """A bare sensor is not known to have READ?. The time is for the default aperture of 20 ms."""
    _no_attenuator(config)
    tune = (f"SENS:FREQ {frequency_hz:.0f}",)
    setup = (
        *_RESET,
        "INIT:CONT OFF",
        'SENS:FUNC "POW:AVG"',
        "TRIG:SOUR IMM",
        Offer("TRIG:DEL:AUTO ON"),  # a thermal sensor waits until it has settled
        "UNIT:POW W",
        *tune,
        "SENS:AVER:COUN:AUTO OFF",
        f"SENS:AVER:COUN {config.averages}",
        "SENS:AVER:STAT ON",
        "SENS:AVER:TCON REP",
    )
    return Recipe(
        setup=setup,
        tune=tune,
        read="FETCH?",
        unit="w",
        seconds=0.0402 * config.averages,
        expect=_IN_WATTS,
        trigger=("INIT:IMM;*OPC?",),
        zero=_ZERO,
    )


def _sweep_s(config: MeterConfig) -> float:
    """Averaging lengthens the sweep."""
    return config.sweep_time * config.averages


def _zero_span(
    config: MeterConfig, frequency_hz: float, reset: Sequence[str | Offer], own: Sequence[str | Offer], read: str
) -> Recipe:
    tune = (f"FREQ:CENT {frequency_hz:.0f}",)
    sweep = ("FREQ:SPAN 0", f"BAND {config.rbw:.0f}", f"SWE:TIME {_sweep_s(config):g}")
    return Recipe(
        setup=(*reset, "INIT:CONT OFF", *tune, *sweep, Offer("UNIT:POW DBM", "DBM"), *own),
        tune=tune,
        read=read,
        unit="dbm",
        seconds=_sweep_s(config) + 0.01,
        trigger=("INIT", "*OPC?"),
    )


def _if_given(header: str, value: float | None) -> tuple[str, ...]:
    return () if value is None else (f"{header} {value:g}",)


def _x_series(config: MeterConfig, frequency_hz: float) -> Recipe:
    """*RST presets only the mode that is running, and the band-power marker starts at 5 % of the sweep."""
    if config.reference_level_dbm is not None:
        raise InputError("meter.reference_level_dbm is for R&S analysers only. Use meter.attenuation_db.")
    spectrum_mode = Offer("INST:SEL SA")
    own: tuple[str | Offer, ...] = (
        *_if_given("SENS:POW:ATT", config.attenuation_db),
        "SENS:DET:TRAC AVER",
        "SENS:AVER:TYPE RMS",
        "CALC:MARK1:MODE POS",
        "CALC:MARK:FUNC BPOW",
        Offer(f"CALC:MARK1:X {_sweep_s(config) / 2:g}"),
        Offer(f"CALC:MARK:FUNC:BAND:SPAN {_sweep_s(config):g}"),
    )
    recipe = _zero_span(config, frequency_hz, (spectrum_mode, *_RESET, spectrum_mode), own, "CALC:MARK:Y?")
    overload = Overload("STAT:QUES:INT", {4: "at its input", 5: "over its range"})
    return replace(recipe, automatic=("CAL:AUTO",), overload=overload)


def _fsw(config: MeterConfig, frequency_hz: float) -> Recipe:
    own = (
        *_if_given("DISP:TRAC:Y:RLEV", config.reference_level_dbm),
        *_if_given("INP:ATT", config.attenuation_db),
        "CALC:MARK:FUNC:SUMM:STAT ON",
        "CALC:MARK:FUNC:SUMM:RMS ON",
    )
    reset = (*_RESET, Offer("INST:SEL SAN"))  # an FSWP starts as a phase-noise analyser
    recipe = _zero_span(config, frequency_hz, reset, own, "CALC:MARK:FUNC:SUMM:RMS:RES?")
    bits = {0: "at its input", 2: "in its IF path", 3: "its input has cut itself off, and must be reconnected"}
    return replace(recipe, overload=Overload("STAT:QUES:POW", bits))


def _generic(config: MeterConfig, frequency_hz: float) -> Recipe:
    """Tuning repeats the set-up from the first command that names the frequency."""
    _no_attenuator(config)
    commands = config.commands
    assert commands is not None
    setup = tuple(
        command.replace("{frequency_hz}", f"{frequency_hz:.0f}").replace("{averages}", str(config.averages))
        for command in commands.setup
    )
    if strange := [command for command in setup if "{" in command]:
        raise InputError(f"meter.commands.setup: {strange[0]!r}. Use only {{frequency_hz}} and {{averages}}.")
    first = next((n for n, command in enumerate(commands.setup) if "{frequency_hz}" in command), len(setup))
    return Recipe(
        setup=setup,
        tune=setup[first:],
        read=commands.read,
        unit=commands.unit,
        seconds=commands.reading_time,
        trigger=commands.trigger,
        zero=commands.zero,
    )


@dataclass(frozen=True)
class Family:
    makers: str
    models: str
    recipe: Callable[[MeterConfig, float], Recipe]


FAMILIES = {
    "keysight": Family("keysight|agilent", r"[UL]20\d\d|U848\d|N191[1-4]", _keysight),
    "nrp": Family("rohde", r"NRP\d+[APST]|NRX", _nrp),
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
