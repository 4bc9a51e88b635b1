"""`labcal run`, `resume` and `demo`."""

import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from labcal.bench.file import load_bench
from labcal.cli.parser import method_choices
from labcal.cli.progress import progress_bar
from labcal.cli.summary import show
from labcal.core.simulation import Simulation
from labcal.runner.sequence_file import load_sequence
from labcal.runner.station import Station, resume_run

__all__ = ["demo", "resume", "run"]


def run(arguments: Namespace) -> int:
    prior = {"prior": [path.absolute() for path in arguments.prior]} if arguments.prior else {}
    sequence = load_sequence(arguments.sequence, method_choices(arguments) | prior)
    facts = {"dry_run": arguments.dry_run, "name": arguments.station, "operator": arguments.operator}
    with progress_bar() as watch:
        if arguments.show_frames:
            watch = replace(watch, frames=lambda line: print(line, file=sys.stderr if arguments.json else sys.stdout))
        with Station(arguments.bench, sequence, db=arguments.db, watch=watch, **facts) as station:
            done = station.run(arguments.dut, arguments.out)
    return show(done, arguments)


def resume(arguments: Namespace) -> int:
    config = load_bench(arguments.bench) if arguments.bench else None
    with progress_bar() as watch:
        done = resume_run(arguments.folder, config=config, dut=arguments.dut, db=arguments.db, watch=watch)
    return show(done, arguments)


def demo(arguments: Namespace) -> int:
    from labcal.bench.stand_in import bench_for

    with TemporaryDirectory() as scratch, Station(bench_for(Simulation()), dry_run=True) as station:
        done = station.run(None, arguments.out or Path(scratch))
    return show(done, arguments, kept=arguments.out is not None)
