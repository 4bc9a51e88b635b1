"""`labcal check`."""

import sys
from argparse import Namespace

from labcal.bench.file import load_bench
from labcal.cli.listings import wrapped
from labcal.core.events import Event, Note
from labcal.runner.check import check_bench

__all__ = ["main"]

_TOPIC_WIDTH = 18


def main(arguments: Namespace) -> int:
    blamed = set()

    def show(event: Event) -> None:
        if isinstance(event, Note):
            line = f"{'FAIL' if event.blame else '':<5}{event.topic:<{_TOPIC_WIDTH}} {event.text}"
            print(wrapped(line, " " * (6 + _TOPIC_WIDTH)) if sys.stdout.isatty() else line, flush=True)
            blamed.add(event.blame)

    check_bench(load_bench(arguments.bench), show, dry_run=arguments.dry_run)
    return 3 if "bench" in blamed else 1 if "unit" in blamed else 0
