"""Mock instruments in place of those that a bench file names."""

import re
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import takewhile
from typing import Any

from labcal.bench.file import BenchFile
from labcal.bench.mock_array import mock_board, mock_world
from labcal.bench.mock_iio import free_tone_hz, mock_pi, mock_pluto, require_keys_apply
from labcal.core.errors import InputError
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
from labcal.mock_instruments.iio.pluto import MockPluto
from labcal.mock_instruments.physics.air import Air
from labcal.mock_instruments.physics.clock import DryRunClock, ServedClock
from labcal.mock_instruments.physics.world import World
from labcal.mock_instruments.scpi.generator import MockSource
from labcal.mock_instruments.scpi.meters import MockMeter
from labcal.mock_instruments.scpi.receivers import make_mock_meter
from labcal.mock_instruments.servers import Device

__all__ = ["MockParts", "StandIn", "bench_for", "mock_parts", "stand_in"]

_COMMANDS_PER_FAULT_DRAW = 5
"""A reading takes a dozen bridge commands, so at the meter's rate for each the bridge would never get through one."""
_SAME_HZ = 1e3
"""A command may round the frequency by this much."""


@dataclass(frozen=True)
class MockParts:
    """A bench's mocks before they are served. A study may talk to them as they are, with no sockets."""

    world: World
    board: Board
    air: Air
    meter: MockMeter | MockPluto
    bridge: Device | None
    source: MockSource | None
    modules: dict[str, Any]
    array: PlainArray | None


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
        _place_tone(self.mocks.air, config, known=True)
        for chip in self.mocks.board.chips.values():
            if isinstance(chip, ProfiledChip):
                chip.use_table(config.layout().full_table)


@contextmanager
def stand_in(config: BenchFile, *, pty: bool = False, real_time: bool = True) -> Iterator[StandIn]:
    """Without `real_time`, the mocks keep a clock of their own, on which their client must do its waiting."""
    bus, meter, simulation = config.array.bus, config.meter, config.simulation
    parts = mock_parts(config, real_time=real_time)
    addresses = meter.gpib_address, config.source.gpib_address if config.source else None
    mocks = MockBench(
        parts.board, parts.air, parts.meter, parts.bridge, parts.source, pty=pty, gpib_addresses=addresses
    )
    with closing(mocks):
        mocks.meter_faults.rate = simulation.fault_rate
        mocks.bridge_faults.rate = simulation.fault_rate / _COMMANDS_PER_FAULT_DRAW
        mocks.meter_faults.reseed(2 * simulation.seed)
        mocks.bridge_faults.reseed(2 * simulation.seed + 1)
        link = {"visa_library": "@py", "baud": None}
        bus = bus and bus.model_copy(update={"port": mocks.port or bus.port})
        meter_link = link if meter.on_visa else {}
        update = {
            "array": config.array.model_copy(update={"bus": bus}),
            "meter": meter.model_copy(update={**meter_link, "resource": mocks.resource, "plugin": None}),
            "source": config.source and config.source.model_copy(update={**link, "resource": mocks.source_resource}),
        }
        yield StandIn(config.model_copy(update=update), parts.world, mocks, parts.modules, parts.array)


def mock_parts(config: BenchFile, *, real_time: bool = False) -> MockParts:
    require_keys_apply(config)
    world, simulation = mock_world(config.centred(config.frequency) if real_time else config), config.simulation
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
    _place_tone(air, config, known=not real_time)
    meter = mock_pluto(config, world.elements, air) if config.meter.is_pluto else _scpi_meter(config, air)
    if real_time and not simulation.table_frequency:
        air.before_each = _following(world, config.frequency, partial(_asked_hz, air, meter))
    bridge, modules = (None, {}) if plain else _bridge(config, board, air)
    return MockParts(world, board, air, meter, bridge, source, modules, plain)


def _place_tone(air: Air, config: BenchFile, *, known: bool) -> None:
    """A served bench's frequency is not `known`, since its client may choose another than the file's."""
    air.multiplier = config.source.multiplier if config.source else 1
    air.up_hz, air.down_hz = config.frequency - air.multiplier * config.source_hz, config.meter_hz - config.frequency
    air.tone_hz = free_tone_hz(config) if config.meter.is_pluto else config.frequency if known else None


def _scpi_meter(config: BenchFile, air: Air) -> MockMeter:
    meter = config.meter
    family, commands = assumed_family(meter), meter.commands.model_dump() if meter.commands else None
    receiver = make_mock_meter(family, air, commands, config.simulation.reference_error_ppm)
    receiver.reading_s = recipe_for(family, meter, config.meter_hz).seconds
    return receiver


def _asked_hz(air: Air, meter: MockMeter | MockPluto) -> float | None:
    """A served array learns the frequency only from what its client tells the generator, or else the meter.

    None if that tells it nothing, as with a free-running source, for which the array stays as the file has it.
    """
    if air.tone_hz is not None:
        return None
    if source_hz := air.source_hz:
        return source_hz
    if isinstance(meter, MockPluto):
        strongest = max(air.transmitted(), key=lambda tone: tone.amplitude, default=None)
        return air.in_the_air(strongest.hz) if strongest else None
    return air.in_the_air(meter.tuned_hz) if meter.tuned_hz else None


def _following(world: World, nominal_hz: float, asked_hz: Callable[[], float | None]) -> Callable[[], None]:
    tuned_hz = nominal_hz

    def follow() -> None:
        nonlocal tuned_hz
        tone_hz = asked_hz() or nominal_hz
        if abs(tone_hz - tuned_hz) > _SAME_HZ:
            world.tune(tuned_hz := tone_hz)

    return follow


def _bridge(config: BenchFile, board: Board, air: Air) -> tuple[Device | None, dict[str, Any]]:
    """A device to serve, or else modules to import."""
    layout, bus = config.layout(), config.array.bus
    assert bus is not None
    if bus.line:  # the user's firmware chooses these for itself
        spi = layout.profile.spi
        board.mode, board.cs_active, board.clock_hz = spi.mode, spi.cs_active, min(bus.clock, spi.max_clock)
        return LineDevice(board, bus.line.model_dump()), {}
    if bus.kind == "serprog":
        return SerprogDevice(board, pipelined=bus.pipeline), {}
    if bus.kind == "iio":
        return mock_pi(config, board, air), {}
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
