"""Mock instruments in place of those that a bench file names."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass

from labcal.core.errors import InputError
from labcal.core.schema import check_model
from labcal.mock_instruments.adar1000 import Adar1000
from labcal.mock_instruments.bench import MockBench
from labcal.mock_instruments.board import Board
from labcal.mock_instruments.simulation import Simulation
from labcal.mock_instruments.world import World
from labcal.runner.bench_file import BenchFile

__all__ = ["StandIn", "bench_for", "stand_in"]


@dataclass(frozen=True)
class StandIn:
    config: BenchFile
    """The same bench, with the mocks' addresses in place of its own."""
    world: World
    mocks: MockBench


@contextmanager
def stand_in(config: BenchFile, *, pty: bool = False) -> Iterator[StandIn]:
    layout = config.layout()
    shape = {"elements": layout.elements, "codes": layout.codes, "phase_sense": layout.phase_sense}
    simulation = config.simulation
    for key, value in shape.items():
        if getattr(simulation, key) not in (None, value):
            raise InputError(f"simulation.{key} differs from the array's, which is {value}. Remove the key.")
    world = World(
        simulation.model_copy(update={**shape, "table_frequency": simulation.table_frequency or config.frequency})
    )
    chips = {(chip.cs, chip.address): Adar1000(chip.address, layout.direction) for chip in layout.chips}
    with closing(MockBench(world, Board(chips, layout.wiring), pty=pty)) as mocks:
        bus = config.array.bus.model_copy(update={"port": mocks.port})
        update = {
            "array": config.array.model_copy(update={"bus": bus}),
            "meter": config.meter.model_copy(update={"resource": mocks.resource, "visa_library": "@py"}),
        }
        yield StandIn(config.model_copy(update=update), world, mocks)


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
        "bus": {"kind": "serprog", "port": "simulated"},
    }
    bench = {"frequency": "10 GHz", "array": array, "meter": {"resource": "TCPIP::127.0.0.1::5025::SOCKET"}}
    return check_model(BenchFile, {**bench, "simulation": simulation}, "the simulation")
