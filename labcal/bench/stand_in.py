"""Mock instruments in place of those that a bench file names."""

import re
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

from labcal.bench.file import BenchFile
from labcal.bench.mock_array import mock_board, mock_world
from labcal.core.errors import InputError
from labcal.drivers.arrays import ArrayLayout
from labcal.drivers.meters import assumed_family
from labcal.drivers.scpi.families import recipe_for
from labcal.files.profile import Profile
from labcal.files.schema import check_model
from labcal.files.simulation import Simulation
from labcal.mock_instruments.bench import MockBench
from labcal.mock_instruments.bridges.libraries import FtdiAdapter, mock_spidev
from labcal.mock_instruments.bridges.line import LineDevice
from labcal.mock_instruments.bridges.serprog import SerprogDevice
from labcal.mock_instruments.chips.board import Board
from labcal.mock_instruments.chips.plain import PlainArray
from labcal.mock_instruments.chips.profiled import ProfiledChip
from labcal.mock_instruments.physics.air import Air
from labcal.mock_instruments.physics.clock import DryRunClock, ServedClock
from labcal.mock_instruments.physics.world import World
from labcal.mock_instruments.scpi.generator import MockSource
from labcal.mock_instruments.scpi.receivers import make_mock_meter
from labcal.mock_instruments.servers import Device

__all__ = ["StandIn", "bench_for", "stand_in"]

_COMMANDS_PER_FAULT_DRAW = 5
"""A reading takes a dozen bridge commands, so at the meter's rate for each the bridge would never get through one."""
_SAME_HZ = 1e3
"""A command may round the frequency by this much."""


@dataclass(frozen=True)
class StandIn:
    config: BenchFile
    """The same bench, with the mocks' addresses in place of its own."""
    world: World
    mocks: MockBench
    modules: dict[str, Any]
    """By name, in place of spidev or pyftdi."""
    array: PlainArray | None
    """In place of an array plug-in."""

    def tune(self, config: BenchFile) -> None:
        """To the same bench at another frequency."""
        self.world.tune(config.simulation.table_frequency or config.frequency)
        self.mocks.air.tone_hz = config.meter_hz
        for chip in self.mocks.board.chips.values():
            if isinstance(chip, ProfiledChip):
                chip.use_table(config.layout().full_table)


@contextmanager
def stand_in(config: BenchFile, *, pty: bool = False, real_time: bool = True) -> Iterator[StandIn]:
    """Without `real_time`, the mocks keep a clock of their own, on which their client must do its waiting."""
    world = mock_world(config.centred(config.frequency) if real_time else config)
    bus, meter, simulation = config.array.bus, config.meter, config.simulation
    clock = ServedClock() if real_time else DryRunClock()
    plain = PlainArray(config.shape(), clock) if config.array.plugin else None
    board = plain.board if plain else mock_board(config.layout(), clock)
    source = MockSource(board.clock) if config.source else None
    air = Air(
        world,
        board,
        source,
        nominal_dbm=config.source.level_dbm if config.source else 0,
        settling_s=simulation.settling,
        lag_readings=simulation.lag_readings,
    )
    air.tone_hz, air.multiplier = (
        None if real_time else config.meter_hz,
        config.source.multiplier if config.source else 1,
    )
    air.shift_hz = config.meter_hz - air.multiplier * config.source_hz
    family, commands = assumed_family(meter), meter.commands.model_dump() if meter.commands else None
    receiver = make_mock_meter(family, air, commands, simulation.reference_error_ppm)
    receiver.reading_s = recipe_for(family, meter, config.meter_hz).seconds
    if real_time and not simulation.table_frequency:
        air.before_each = _following(world, config, lambda: air.frequency_hz or receiver.tuned_hz)
    bridge, modules = (None, {}) if plain else _bridge(config.layout(), board)
    addresses = meter.gpib_address, config.source.gpib_address if config.source else None
    with closing(MockBench(board, air, receiver, bridge, source, pty=pty, gpib_addresses=addresses)) as mocks:
        mocks.meter_faults.rate = simulation.fault_rate
        mocks.bridge_faults.rate = simulation.fault_rate / _COMMANDS_PER_FAULT_DRAW
        mocks.meter_faults.reseed(2 * simulation.seed)
        mocks.bridge_faults.reseed(2 * simulation.seed + 1)
        link = {"visa_library": "@py", "baud": None}
        bus = bus and bus.model_copy(update={"port": mocks.port or bus.port})
        update = {
            "array": config.array.model_copy(update={"bus": bus}),
            "meter": meter.model_copy(update={**link, "resource": mocks.resource, "plugin": None}),
            "source": config.source and config.source.model_copy(update={**link, "resource": mocks.source_resource}),
        }
        yield StandIn(config.model_copy(update=update), world, mocks, modules, plain)


def _following(world: World, config: BenchFile, at_the_meter_hz: Callable[[], float | None]) -> Callable[[], None]:
    """A served array learns the frequency only from what its client tells the generator, or else the meter."""
    tuned_hz = config.frequency

    def follow() -> None:
        nonlocal tuned_hz
        tone_hz = config.frequency + (at_the_meter_hz() or config.meter_hz) - config.meter_hz
        if abs(tone_hz - tuned_hz) > _SAME_HZ:
            world.tune(tuned_hz := tone_hz)

    return follow


def _bridge(layout: ArrayLayout, board: Board) -> tuple[Device | None, dict[str, Any]]:
    """A device to serve, or else modules to import."""
    bus = layout.config.bus
    assert bus is not None
    if bus.line:  # the user's firmware chooses these for itself
        spi = layout.profile.spi
        board.mode, board.cs_active, board.clock_hz = spi.mode, spi.cs_active, min(bus.clock, spi.max_clock)
        return LineDevice(board, bus.line.model_dump()), {}
    if bus.kind == "serprog":
        return SerprogDevice(board, pipelined=bus.pipeline), {}
    return None, FtdiAdapter(board).modules if bus.kind == "ftdi" else mock_spidev(board, _header_bytes(layout.profile))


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
    if (named := simulation.gain_codes) and (named == 1 or named & (named - 1)):
        raise InputError(f"a mock ADAR1000 cannot have {named} gain codes. Set gain_codes to 2, 4, ... or 256.")
    chips = [{"cs": chip // 4, "address": chip % 4} for chip in range((world.elements + 3) // 4)]
    array = {
        "profile": "adar1000",
        "direction": "tx",
        "phase_bits": min(world.codes.bit_length() - 1, 7),
        "gain_bits": world.gain_codes.bit_length() - 1 or None,
        "phase_sense": world.phase_sense,
        "chips": chips,
        "map": [{"chip": n // 4, "channel": n % 4} for n in range(world.elements)] if world.elements % 4 else None,
        "bus": {"kind": "serprog", "port": "simulated"},
    }
    bench = {"frequency": "10 GHz", "array": array, "meter": {"resource": "TCPIP::127.0.0.1::5025::SOCKET"}}
    return check_model(BenchFile, {**bench, "simulation": simulation}, "the simulation")
