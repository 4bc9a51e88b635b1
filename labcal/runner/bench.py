"""A bench file turned into open instruments."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass

from labcal.core.protocols import Array, Meter
from labcal.drivers.arrays import make_array, seconds_per_setting
from labcal.drivers.meters import make_meter, seconds_per_reading
from labcal.mock_instruments.world import World
from labcal.runner.bench_file import BenchFile
from labcal.runner.stand_in import stand_in

__all__ = ["Bench", "open_bench", "real_seconds_per_reading"]


@dataclass(frozen=True)
class Bench:
    array: Array
    meter: Meter
    identities: dict[str, dict[str, str]]
    settle_s: float
    world: World | None
    """The truth behind a dry run, for judging the result afterwards."""

    @property
    def simulated(self) -> bool:
        """Also true for a run against `labcal mock`, whose instruments say what they are."""
        marks = (mark for identity in self.identities.values() for mark in identity.values())
        return self.world is not None or any("SIMULATED" in mark or "labcal-mock" in mark for mark in marks)


@contextmanager
def open_bench(config: BenchFile, *, dry_run: bool) -> Iterator[Bench]:
    """Connect; afterwards, whatever happens, run the array's safe stop."""
    with ExitStack() as stack:
        world = None
        if dry_run:
            mocks = stack.enter_context(stand_in(config))
            config, world = mocks.config, mocks.world
        meter = stack.enter_context(closing(make_meter(config.meter, config.frequency)))
        array = stack.enter_context(closing(make_array(config.layout())))
        meter.start()
        array.start()
        identities = {"array": array.identity, "meter": meter.identity}
        yield Bench(array, meter, identities, 0 if dry_run else array.layout.settle_s, world)


def real_seconds_per_reading(config: BenchFile) -> float:
    """An estimate from the link speeds, the settling time and the meter's documented rate."""
    layout = config.layout()
    return seconds_per_setting(layout) + layout.settle_s + seconds_per_reading(config.meter, config.frequency)
