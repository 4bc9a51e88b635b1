"""`labcal run`."""

import sys
from argparse import Namespace
from dataclasses import replace

from labcal.cli.summary import run_and_show
from labcal.core.events import Watch
from labcal.files.sequence import load_sequence
from labcal.records.folder import Run
from labcal.runner.station import Station

__all__ = ["main"]


def main(arguments: Namespace) -> int:
    keys = ("plan", "solver", "guards", "gains", "budget", "target_phase_deg")
    choices = {key: value for key in keys if (value := getattr(arguments, key)) is not None}
    if arguments.prior:
        choices["prior"] = [path.absolute() for path in arguments.prior]
    sequence = load_sequence(arguments.sequence, choices)

    def run(watch: Watch) -> Run:
        if arguments.show_frames:
            watch = replace(watch, frames=lambda line: print(line, file=sys.stderr if arguments.json else sys.stdout))
        facts = {"dry_run": arguments.dry_run, "name": arguments.station, "operator": arguments.operator}
        with Station(arguments.bench, sequence, db=arguments.db, watch=watch, **facts) as station:
            return station.run(arguments.dut, arguments.out)

    return run_and_show(run, arguments)
