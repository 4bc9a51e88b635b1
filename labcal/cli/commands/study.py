"""`labcal study`."""

import csv
import io
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from multiprocessing import get_context

from labcal.records.writing import make_folder, write_atomically
from labcal.studies.benchmarks import BENCHMARKS
from labcal.studies.monte_carlo import Row, run_study
from labcal.studies.plots import plot

__all__ = ["main"]


def main(arguments: Namespace) -> int:
    name, out = arguments.name, arguments.out
    make_folder(out)
    if name == "speed":
        rows: list[Row] = [asdict(figure) for benchmark in BENCHMARKS for figure in benchmark()]
    else:
        executor = ProcessPoolExecutor(mp_context=get_context("spawn"))
        try:
            rows = run_study(
                name, arrays=arguments.arrays, seed=arguments.seed, executor=executor, table=arguments.table
            )
        finally:
            executor.shutdown(cancel_futures=True)
    writer = csv.DictWriter(text := io.StringIO(), list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_atomically(out / f"{name}.csv", text.getvalue())
    write_atomically(out / f"{name}.png", plot(name, rows))
    print(", ".join(rows[0]))
    for row in (row for row in rows if row.get("percentile", 50) in (50, 99)):
        print(", ".join(f"{value:.3g}" if isinstance(value, float) else str(value) for value in row.values()))
    print(f"Saved {name}.csv and {name}.png in {out}")
    return 0
