"""What the software itself costs in time and memory."""

import statistics
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

from labcal.beams.codebook import design_codebook
from labcal.bench.file import BenchFile
from labcal.bench.stand_in import bench_for, stand_in
from labcal.core.events import Watch
from labcal.core.instrument import Size
from labcal.core.method import Method
from labcal.files.simulation import Simulation
from labcal.mock_instruments.bridges.serprog import SerprogDevice
from labcal.mock_instruments.physics.world import World
from labcal.records.database import Database
from labcal.runner.api import calibrate
from labcal.runner.station import Station
from labcal.sequences.methods import calibrator_for
from labcal.studies.gains import CHIP
from labcal.studies.trials import walked

__all__ = ["BENCHMARKS", "Benchmark"]


@dataclass(frozen=True)
class Benchmark:
    name: str
    value: float
    unit: str
    target: float | None


def start_up() -> Iterator[Benchmark]:
    """Whole commands, the median of five."""
    for words, target_s in (("--help", 0.4), ("demo", 3.0), ("demo --out run", 3.0)):
        times_s = []
        for _ in range(5):
            with TemporaryDirectory() as scratch:
                began = time.perf_counter()
                command = [sys.executable, "-m", "labcal", *words.split()]
                subprocess.run(command, check=True, capture_output=True, cwd=scratch)
                times_s.append(time.perf_counter() - began)
        yield Benchmark(f"labcal {words}", statistics.median(times_s), "s", target_s)


def per_reading() -> Iterator[Benchmark]:
    """Plan, drivers, loopback and journal on a 16 x 64 array. The mocks run in other threads of the same process."""
    for firmware, pipeline in (("stock bridge", False), ("pipelined", True)):
        own_s, wall_s, round_trips = _cost_of_a_reading(pipeline=pipeline)
        yield Benchmark(f"a reading, {firmware}, own processor time", 1e3 * own_s, "ms", 1)
        yield Benchmark(f"a reading, {firmware}, by the clock with the mocks", 1e3 * wall_s, "ms", 1)
        yield Benchmark(f"a reading, {firmware}, on the bridge", round_trips, "round trips", None)


def _cost_of_a_reading(*, pipeline: bool) -> tuple[float, float, float]:
    config = bench_for(Simulation(elements=16, codes=64))
    keys = config.model_dump(exclude_none=True)
    keys["array"] |= {"settle": 0, "bus": keys["array"]["bus"] | {"pipeline": pipeline}}
    counters: list[tuple[float, float, int]] = []
    with TemporaryDirectory() as scratch, stand_in(BenchFile.model_validate(keys)) as served:
        bridge = served.mocks.bridge
        assert isinstance(bridge, SerprogDevice)
        watch = Watch(
            listeners=[lambda _: counters.append((time.thread_time(), time.perf_counter(), bridge.round_trips))]
        )
        with Station(served.config, watch=watch) as station:
            count = station.run(None, scratch).result["readings"]
    own_s, wall_s, round_trips = ((last - first) / count for first, last in zip(counters[0], counters[-1], strict=True))
    return own_s, wall_s, round_trips


def _measured(elements: int, codes: int, method: Method) -> tuple[float, float]:
    """Seconds and peak gigabytes (as traced in a second, slower pass) to solve with uncertainties."""
    world = World(Simulation(elements=elements, codes=codes))
    sequencer = walked(world, method)
    began = time.perf_counter()
    calibrator_for(Size(elements, codes), method).solve(sequencer.readings)
    seconds = time.perf_counter() - began
    tracemalloc.start()
    calibrator_for(Size(elements, codes), method).solve(sequencer.readings)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e9


def large_arrays() -> Iterator[Benchmark]:
    small, large = (_measured(elements, 64, Method(guards=False)) for elements in (256, 1024))
    yield Benchmark("solve 256 x 64", small[0], "s", 5)
    yield Benchmark("solve 256 x 64, memory", small[1], "GB", 1)
    yield Benchmark("solve 1024 x 64 over 256 x 64", large[0] / small[0], "times", 6)
    yield Benchmark("solve 1024 x 64 over 256 x 64, memory", large[1] / small[1], "times", 6)


def codebook() -> Iterator[Benchmark]:
    truth = World(Simulation(elements=256, codes=64)).truth
    began = time.perf_counter()
    design_codebook(truth, list(range(-63, 65, 2)))
    yield Benchmark("64 beams for 256 x 64", time.perf_counter() - began, "s", 2)


def optimal() -> Iterator[Benchmark]:
    """Choosing and solving, at a fifth of the paper's readings."""
    world, budget = World(Simulation(elements=64, codes=64)), (3 * 64 * 64 - 3) // 5
    tracemalloc.start()
    began = time.perf_counter()
    calibrate(world, world, "optimal", guards=False, budget=budget)
    seconds, peak = time.perf_counter() - began, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    yield Benchmark("optimal plan for 64 x 64, a reading", 1e3 * seconds / budget, "ms", 10)
    yield Benchmark("optimal plan for 64 x 64, memory", peak / 1e9, "GB", 2)


def gain_codes() -> Iterator[Benchmark]:
    """Choosing and solving, error bars included; the median of three arrays."""
    for plan, budget in (("optimal", 600), ("paper", None)):
        each_s = []
        for seed in range(3):
            world = World(Simulation.model_validate({"elements": 16, "seed": seed, **CHIP}))
            began = time.perf_counter()
            readings = calibrate(world, world, plan, budget=budget, gains=True).readings
            each_s.append((time.perf_counter() - began) / len(readings))
        yield Benchmark(
            f"{plan} plan for 16 x 32 gain codes x 64, a reading", 1e3 * statistics.median(each_s), "ms", 10
        )


def production() -> Iterator[Benchmark]:
    """The shipped production sequence on an open station, mocks included; then `labcal yield` as a whole command."""
    times_s = []
    with TemporaryDirectory() as scratch, Station(bench_for(Simulation()), "production", dry_run=True) as station:
        for unit in range(8):
            began = time.perf_counter()
            run = station.run(str(unit), Path(scratch, str(unit)))
            times_s.append(time.perf_counter() - began)
        yield Benchmark("a 4 x 8 unit on an open station", statistics.median(times_s[1:]), "s", 0.5)
        database = str(Path(scratch, "units.db"))
        summary = run.record.summary
        Database(database).store((run.folder, replace(summary, id=str(n), dut=str(n))) for n in range(10_000))
        began = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "labcal", "yield", "--simulated", "--db", database], check=True, capture_output=True
        )
        yield Benchmark("yield over 10,000 units", time.perf_counter() - began, "s", 5)


BENCHMARKS: tuple[Callable[[], Iterator[Benchmark]], ...] = (
    start_up,
    per_reading,
    large_arrays,
    codebook,
    optimal,
    gain_codes,
    production,
)
