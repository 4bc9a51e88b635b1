"""`labcal study`."""

from argparse import Namespace

from labcal.studies.benchmarks import BENCHMARKS

__all__ = ["study"]


def study(arguments: Namespace) -> int:
    for benchmark in BENCHMARKS:
        for figure in benchmark():
            print(f"{figure.name}: {figure.value:.3g} {figure.unit} (target: under {figure.target:g})", flush=True)
    return 0
