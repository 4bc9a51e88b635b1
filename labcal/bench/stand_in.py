"""Mock instruments in place of those that a bench file names."""

import re
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

from labcal.bench.file import BenchFile
from labcal.core.errors import InputError
from labcal.core.profile import Profile
from labcal.core.schema import check_model
from labcal.core.simulation import Simulation
from labcal.drivers.arrays import ArrayLayout
from labcal.drivers.chips.profiles import load_profile
from labcal.drivers.meters import assumed_family
from labcal.mock_instruments.adar1000 import Adar1000
from labcal.mock_instruments.bench import MockBench
from labcal.mock_instruments.board import Board, MockChip
from labcal.mock_instruments.bridges import LineDevice, mock_pyftdi, mock_spidev
from labcal.mock_instruments.profiled import ProfiledChip
from labcal.mock_instruments.serprog import SerprogDevice
from labcal.mock_instruments.world import World

__all__ = ["StandIn", "bench_for", "stand_in"]


@dataclass(frozen=True)
class StandIn:
    config: BenchFile
    """The same bench, with the mocks' addresses in place of its own."""
    world: World
    mocks: MockBench
    library: Any
    """In place of the spidev or pyftdi module."""


@contextmanager
def stand_in(config: BenchFile, *, pty: bool = False) -> Iterator[StandIn]:
    if config.array.plugin:
        raise InputError("an array plug-in has no mock, so it cannot be dry-run. Use a profile for the dry run.")
    layout, bus, meter = config.layout(), config.array.bus, config.meter
    assert bus is not None
    shape = {"elements": layout.elements, "codes": layout.codes, "phase_sense": layout.phase_sense}
    simulation = config.simulation
    for key, value in shape.items():
        if getattr(simulation, key) not in (None, value):
            raise InputError(f"simulation.{key} differs from the array's, which is {value}. Remove the key.")
    band = {"table_frequency": simulation.table_frequency or config.frequency}
    world, board = World(simulation.model_copy(update=shape | band)), _board(layout)
    bridge = LineDevice(board, bus.line.model_dump()) if bus.line else SerprogDevice(board)
    library = {"ftdi": mock_pyftdi(board), "spidev": mock_spidev(board, _header_bytes(layout.profile))}.get(bus.kind)
    mocks = MockBench(
        world,
        board,
        None if library else bridge,
        family=assumed_family(meter),
        commands=meter.commands.model_dump() if meter.commands else None,
        with_source=config.source is not None,
        pty=pty,
    )
    with closing(mocks):
        mocks.meter_faults.rate = mocks.bridge_faults.rate = simulation.fault_rate
        mocks.meter_faults.reseed(2 * simulation.seed)
        mocks.bridge_faults.reseed(2 * simulation.seed + 1)
        link = {"visa_library": "@py", "baud": None}
        update = {
            "array": config.array.model_copy(update={"bus": bus.model_copy(update={"port": mocks.port or bus.port})}),
            "meter": meter.model_copy(update={**link, "resource": mocks.resource, "plugin": None}),
            "source": config.source and config.source.model_copy(update={**link, "resource": mocks.source_resource}),
        }
        yield StandIn(config.model_copy(update=update), world, mocks, library)


def _board(layout: ArrayLayout) -> Board:
    """The ADAR1000 has a mock of its own, written apart from its profile. Other chips' mocks read theirs."""
    profile, adar = layout.profile, load_profile("adar1000")
    is_adar = all(getattr(profile, key) == getattr(adar, key) for key in ("frames", "tx", "rx", "phase", "init"))
    chips: dict[tuple[int, int], MockChip] = {
        (chip.cs, chip.address): Adar1000(chip.address, layout.direction)
        if is_adar
        else ProfiledChip(profile, layout.path, chip, layout.full_table)
        for chip in layout.chips
    }
    return Board(chips, layout.wiring)


def _header_bytes(profile: Profile) -> Callable[[bytes], int]:
    """How much of a full-duplex frame the host means: only the header, if its constant bits mark a read."""
    header = list(takewhile(lambda field: field.holds != "data", profile.frames.get("read", ())))
    order = -1 if profile.spi.bit_order == "lsb" else 1
    pattern = "".join(
        f"{f.value:0{f.bits}b}"[::order] if f.holds == "constant" else "." * (f.bits or 0) for f in header
    )
    return lambda frame: (
        len(pattern) // 8 if header and re.match(pattern, "".join(f"{byte:08b}" for byte in frame)) else len(frame)
    )


def bench_for(simulation: Simulation) -> BenchFile:
    """An ADAR1000 bench of the simulation's shape. It has no real addresses, so it needs a stand-in."""
    world = World(simulation)
    if world.codes & (world.codes - 1):
        raise InputError(f"a mock ADAR1000 cannot have {world.codes} codes. Set codes to 4, 8, ... or 128.")
    chips = [{"cs": chip // 4, "address": chip % 4} for chip in range((world.elements + 3) // 4)]
    array = {
        "profile": "adar1000",
        "direction": "tx",
        "phase_bits": min(world.codes.bit_length() - 1, 7),
        "phase_sense": world.phase_sense,
        "settle": 0,
        "chips": chips,
        "map": [{"chip": n // 4, "channel": n % 4} for n in range(world.elements)] if world.elements % 4 else None,
        "bus": {"kind": "serprog", "port": "simulated"},
    }
    bench = {"frequency": "10 GHz", "array": array, "meter": {"resource": "TCPIP::127.0.0.1::5025::SOCKET"}}
    return check_model(BenchFile, {**bench, "simulation": simulation}, "the simulation")
