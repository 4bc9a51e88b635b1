"""Whether a bench and its table can be handed to the Phaser's own software, and what its owner must then know."""

from collections.abc import Iterator

from labcal.beams.phaser import FULL_GAIN, PhaserTrim, phaser_trim
from labcal.bench.file import BenchFile
from labcal.core.calibration import Calibration
from labcal.core.errors import InputError
from labcal.drivers.arrays import describe_array
from labcal.drivers.config import ArrayConfig
from labcal.files.sequence import BeamsWanted
from labcal.records.record import Setup

__all__ = ["design_phaser", "kit_order", "phaser_notes", "phaser_refusal"]

_PROFILE = "cn0566"
_BYPASS = 0x80
"""The bit of the ADAR1000's gain register that bypasses its attenuator. The amplifier's code lies below it."""
_NOT_ON_A_RAMP = ("dead", "stuck", "reversed")
"""Findings of an element that no single phase and gain can correct."""


def kit_order(config: BenchFile | None) -> list[int]:
    """The bench's number for each of the kit's elements. A bench that is no whole Phaser is refused."""
    cure = f'Use a bench file with array.profile = "{_PROFILE}", or leave the format out.'
    if config is None or config.array.plugin:
        raise InputError(f"The phaser format must know which element is on which of the Phaser's channels. {cure}")
    own, kit = config.layout(), describe_array(ArrayConfig(profile=_PROFILE), config.frequency)
    if own.elements != kit.elements:
        raise InputError(f"The phaser format is for {kit.elements} elements, and this array has {own.elements}. {cure}")
    same_chip = (own.path.controls, own.full_table) == (kit.path.controls, kit.full_table)
    if not (same_chip and own.path.gain in (None, kit.path.gain) and set(own.wiring) == set(kit.wiring)):
        raise InputError(
            "The phaser format is for the Phaser's two ADAR1000s, receiving, on chip selects 0 and 1. "
            f"This is another array. {cure}"
        )
    return [own.wiring.index(channel) for channel in kit.wiring]


def phaser_refusal(cal: Calibration) -> str | None:
    """Why this unit can have no files, if it cannot. That is no fault of its run, whose verdict stands."""
    if (fault := next((each for each in cal.findings if each.kind in _NOT_ON_A_RAMP), None)) is None:
        return None
    return (
        f"The Phaser's files have no way to leave an element out, so they are not written. {fault.message} "
        "Mend it and run again, or use another format."
    )


def design_phaser(cal: Calibration, config: BenchFile | None, wanted: BeamsWanted) -> PhaserTrim | None:
    """None unless it is among the formats."""
    if "phaser" not in wanted.formats:
        return None
    order = kit_order(config)
    assert config is not None
    if refusal := phaser_refusal(cal):
        raise InputError(refusal)
    registers = config.layout().chip_numbers["gain_code"] if cal.gain_table else [_BYPASS + FULL_GAIN]
    return phaser_trim(cal, config.resolve_geometry(len(order)), order, [each - _BYPASS for each in registers])


def phaser_notes(trim: PhaserTrim, config: BenchFile, setup: Setup) -> Iterator[str]:
    if setup.simulated:
        yield "The .pkl files cannot carry the mark SIMULATED. Do not load them on a real Phaser."
    yield from trim.in_words()
    if not config.meter.is_pluto:
        yield (
            "This bench's meter is not the kit's Pluto. The files hold only if the readings came through that Pluto's "
            "two channels, at equal gains, since those channels differ in phase."
        )
    if setup.tone_hz:
        yield (
            f"The source was at {setup.tone_hz / 1e9:.4f} GHz. The kit keeps that in hb100_freq_val.pkl, "
            "which its own search writes and labcal does not."
        )
