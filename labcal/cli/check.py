"""`labcal check`."""

from argparse import Namespace

from labcal.bench.file import load_bench
from labcal.runner.check import Verdict, check_bench

__all__ = ["check"]


def check(arguments: Namespace) -> int:
    blamed = set()

    def show(verdict: Verdict) -> None:
        print(f"{'FAIL' if verdict.blame else '':<5}{verdict.topic:<21} {verdict.text}", flush=True)
        blamed.add(verdict.blame)

    check_bench(load_bench(arguments.bench), show, dry_run=arguments.dry_run)
    return 3 if "bench" in blamed else 1 if "unit" in blamed else 0
