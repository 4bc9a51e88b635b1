"""What the software itself costs in time and memory."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from labcal.core.method import Method
from labcal.mock_instruments.simulation import Simulation
from labcal.runner.bench_file import BenchFile
from labcal.runner.run import run_bench
from labcal.runner.stand_in import bench_for

__all__ = ["BENCHMARKS", "Figure"]


@dataclass(frozen=True)
class Figure:
    name: str
    value: float
    unit: str
    target: float


def start_up() -> Iterator[Figure]:
    """Whole commands, the median of five."""
    for word, target_s in (("--help", 0.4), ("demo", 3.0)):
        times_s = []
        for _ in range(5):
            began = time.perf_counter()
            subprocess.run([sys.executable, "-m", "labcal", word], check=True, capture_output=True)
            times_s.append(time.perf_counter() - began)
        yield Figure(f"labcal {word}", statistics.median(times_s), "s", target_s)


def per_reading() -> Iterator[Figure]:
    """Plan, drivers, loopback, mocks and journal, on a 16 x 64 array."""
    config: BenchFile = bench_for(Simulation(elements=16, codes=64))
    with TemporaryDirectory() as scratch:
        run = run_bench(config, Method(), Path(scratch), dry_run=True)
    assert run.calibration is not None, run.result
    readings = run.calibration.readings
    span_s = (readings[-1].time_s or 0) - (readings[0].time_s or 0)
    yield Figure("a reading over loopback", 1e3 * span_s / (len(readings) - 1), "ms", 1)


BENCHMARKS: tuple[Callable[[], Iterator[Figure]], ...] = (start_up, per_reading)
