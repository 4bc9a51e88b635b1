"""`labcal resume`."""

from argparse import Namespace

from labcal.bench.file import load_bench
from labcal.cli.summary import run_and_show
from labcal.runner.station import resume_run

__all__ = ["main"]


def main(arguments: Namespace) -> int:
    config = load_bench(arguments.bench) if arguments.bench else None
    return run_and_show(
        lambda watch: resume_run(arguments.folder, config=config, dut=arguments.dut, db=arguments.db, watch=watch),
        arguments,
    )
