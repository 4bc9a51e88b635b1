"""`labcal run` and `labcal demo`."""

from argparse import Namespace
from pathlib import Path
from tempfile import TemporaryDirectory

from labcal.cli.parser import method_choices
from labcal.cli.progress import progress_bar
from labcal.cli.summary import show
from labcal.core.method import Method
from labcal.core.schema import check_model
from labcal.mock_instruments.simulation import Simulation
from labcal.runner.bench_file import load_bench
from labcal.runner.procedure import Procedure
from labcal.runner.run import run_bench
from labcal.runner.stand_in import bench_for

__all__ = ["demo", "run"]


def run(arguments: Namespace) -> int:
    config = load_bench(arguments.bench)
    method = check_model(Method, method_choices(arguments), "the command line")
    with progress_bar(Procedure.of(config.layout(), method).expected_readings) as listeners:
        done = run_bench(config, method, arguments.out, dry_run=arguments.dry_run, listeners=listeners)
    return show(done, as_json=arguments.json)


def demo(arguments: Namespace) -> int:
    with TemporaryDirectory() as scratch:
        done = run_bench(bench_for(Simulation()), Method(), arguments.out or Path(scratch), dry_run=True)
    return show(done, as_json=arguments.json, kept=arguments.out is not None)
