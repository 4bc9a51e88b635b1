"""`labcal demo`."""

from argparse import Namespace
from pathlib import Path
from tempfile import TemporaryDirectory

from labcal.bench.stand_in import bench_for
from labcal.cli.summary import run_and_show
from labcal.core.events import Watch
from labcal.files.simulation import Simulation
from labcal.records.folder import Run
from labcal.runner.station import Station

__all__ = ["main"]


def main(arguments: Namespace) -> int:
    def run(watch: Watch) -> Run:
        with Station(bench_for(Simulation()), dry_run=True, watch=watch) as station:
            return station.run(None, arguments.out or Path(scratch))

    with TemporaryDirectory() as scratch:
        return run_and_show(run, arguments, kept=arguments.out is not None)
