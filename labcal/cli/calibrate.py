"""`labcal run`, `resume` and `demo`."""

import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from labcal.cli.parser import method_choices
from labcal.cli.progress import progress_bar
from labcal.cli.summary import show
from labcal.core.method import Method
from labcal.core.schema import check_model
from labcal.mock_instruments.simulation import Simulation
from labcal.runner.bench_file import load_bench
from labcal.runner.run import resume_run, run_bench
from labcal.runner.stand_in import bench_for
from labcal.runner.stored import prior_of_runs

__all__ = ["demo", "resume", "run"]


def run(arguments: Namespace) -> int:
    config = load_bench(arguments.bench)
    method = check_model(Method, method_choices(arguments), "the command line")
    prior = prior_of_runs(arguments.prior)
    with progress_bar() as watch:
        if arguments.show_frames:
            watch = replace(watch, frames=lambda line: print(line, file=sys.stderr if arguments.json else sys.stdout))
        done = run_bench(
            config, method, arguments.out, dry_run=arguments.dry_run, dut=arguments.dut, prior=prior, watch=watch
        )
    return show(done, arguments)


def resume(arguments: Namespace) -> int:
    config = load_bench(arguments.bench) if arguments.bench else None
    with progress_bar() as watch:
        done = resume_run(arguments.folder, config=config, dut=arguments.dut, watch=watch)
    return show(done, arguments)


def demo(arguments: Namespace) -> int:
    with TemporaryDirectory() as scratch:
        done = run_bench(bench_for(Simulation()), Method(), arguments.out or Path(scratch), dry_run=True)
    return show(done, arguments, kept=arguments.out is not None)
