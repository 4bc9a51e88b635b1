"""`labcal check`."""

from argparse import Namespace

from labcal.bench.file import load_bench
from labcal.runner.check import check_bench

__all__ = ["check"]


def check(arguments: Namespace) -> int:
    blamed = set()
    for verdict in check_bench(load_bench(arguments.bench), dry_run=arguments.dry_run):
        print(f"{'FAIL' if verdict.blame else '':<5}{verdict.topic:<21} {verdict.text}", flush=True)
        blamed.add(verdict.blame)
    return 3 if "bench" in blamed else 1 if "unit" in blamed else 0
