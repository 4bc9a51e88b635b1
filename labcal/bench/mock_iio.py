"""The mock Pi and Pluto that stand for a bench file's, and where its free-running source lies."""

import numpy as np

from labcal.bench.file import BenchFile
from labcal.core.errors import InputError
from labcal.mock_instruments.chips.board import Board
from labcal.mock_instruments.iio.pi import BoundChip, MockPi, PhaserMixers
from labcal.mock_instruments.iio.pluto import MockPluto
from labcal.mock_instruments.iio.signal import Signal
from labcal.mock_instruments.physics.air import Air

__all__ = ["free_tone_hz", "mock_pi", "mock_pluto", "require_keys_apply"]

_PHASER_SOURCE_HZ = (10.1e9, 10.5e9)
"""The kit's source may be anywhere in this band."""
_OTHER_SOURCE_ERROR_HZ = 100e3
"""The most by which any other is off. A capture at the slowest rate still sees that far."""


def mock_pi(config: BenchFile, board: Board, air: Air) -> MockPi:
    """On a Phaser it puts the mixers into the `air` too."""
    given = config.array.bus.devices if config.array.bus else None
    chips = config.layout().chips
    names = [(name, name) for name in given] if given else [(f"adar1000_{n}", f"BEAM{n}") for n in range(len(chips))]
    air.mixers = mixers = PhaserMixers(config.meter.pluto_keys.tx_switch) if config.drives_lo else None
    return MockPi(
        board, [BoundChip(chip.cs, chip.address, *name) for chip, name in zip(chips, names, strict=False)], mixers
    )


def mock_pluto(config: BenchFile, elements: int, air: Air) -> MockPluto:
    """The first chip feeds its first channel, and any others feed the second. Its transmitter feeds the `air`."""
    chip_of = [0] * elements if config.array.plugin else [place.chip for place in config.layout().places]
    groups = [n for n in range(elements) if chip_of[n] == 0], [n for n in range(elements) if chip_of[n] != 0]
    transmit_db = config.meter.pluto_keys.transmit_db
    pluto = MockPluto(Signal(air, groups, config.simulation), air.clock, config.simulation, transmit_db)
    air.transmitted = pluto.transmitter.tones
    return pluto


def _runs_free(config: BenchFile) -> bool:
    return config.meter.is_pluto and not config.source and config.meter.pluto_keys.transmit_db is None


def free_tone_hz(config: BenchFile) -> float | None:
    """In the air, before it drifts. None unless a Pluto has to find a source that labcal does not control."""
    if not _runs_free(config):
        return None
    if (offset_mhz := config.simulation.source_offset_mhz) is not None:
        return config.frequency + 1e6 * offset_mhz
    rng = np.random.default_rng([config.simulation.seed, 100])
    if config.drives_lo:
        return rng.uniform(*config.meter.pluto_keys.search or _PHASER_SOURCE_HZ)
    return config.frequency + _OTHER_SOURCE_ERROR_HZ * rng.uniform(-1, 1)


def require_keys_apply(config: BenchFile) -> None:
    """A dry run that ignored one of these would seem to show that it does no harm."""
    if config.simulation.source_offset_mhz and not _runs_free(config):
        raise InputError("simulation.source_offset_mhz is for a pluto with a free-running source. Remove the key.")
    if config.simulation.channel_jump_deg and not config.meter.is_pluto:
        raise InputError("simulation.channel_jump_deg is for a pluto's two channels. Remove the key.")
