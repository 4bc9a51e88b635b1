"""`labcal mock`."""

import time
from argparse import Namespace
from pathlib import Path

import numpy as np
import tomli_w

from labcal.bench.file import MOCK_HEAD, BenchFile, load_bench
from labcal.bench.stand_in import bench_for, stand_in
from labcal.core.errors import InputError
from labcal.core.numeric import Complexes, decibels
from labcal.files.schema import check_model, load_toml
from labcal.files.simulation import Simulation
from labcal.records.writing import write_atomically

__all__ = ["main"]

_TRUTH_HEAD = "element,code,gain_db,phase_deg,simulated_truth\n"


def main(arguments: Namespace) -> int:
    for path, head in ((arguments.write_bench, MOCK_HEAD), (arguments.write_truth, _TRUTH_HEAD)):
        _require_ours(path, head)
    with stand_in(_bench(arguments.simulation), pty=arguments.pty) as served:
        if served.modules:
            raise InputError("spidev and FTDI buses cannot be served. Use --dry-run, or a serprog bus.")
        if arguments.write_truth:
            write_atomically(arguments.write_truth, _truth_csv(served.world.truth))
        if arguments.write_bench:
            keys = served.config.model_dump(mode="json", exclude_unset=True, exclude_none=True, exclude={"simulation"})
            write_atomically(arguments.write_bench, MOCK_HEAD + tomli_w.dumps({"format_version": 1, **keys}))
        print(f"SIMULATED array of {served.world.elements} x {served.world.codes} on {served.mocks.port}")
        print(f"SIMULATED meter on {served.mocks.resource}\nServing until Ctrl+C.", flush=True)
        while True:
            time.sleep(1)


def _bench(path: Path | None) -> BenchFile:
    """From a simulation file, or from a whole bench file with its [simulation] table."""
    if path is None:
        return bench_for(Simulation())
    data = load_toml(path)
    if "array" in map(str.lower, data):
        return load_bench(path)
    return bench_for(check_model(Simulation, data, path, path.parent))


def _require_ours(path: Path | None, head: str) -> None:
    """An earlier mock's file may be replaced; the user's own may not."""
    if path is None:
        return
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}. Create it first.")
    if path.is_dir() or (path.exists() and not head.encode().startswith(path.read_bytes()[: len(head)])):
        raise InputError(f"{path} exists and `labcal mock` did not write it. Name another file.")


def _truth_csv(truth: Complexes) -> str:
    gain_db, phase_deg = decibels(truth) + 30, np.angle(truth, deg=True)
    rows = (f"{e},{c},{gain_db[e, c]:.12g},{phase_deg[e, c]:.12g},1\n" for e, c in np.ndindex(truth.shape))
    return _TRUTH_HEAD + "".join(rows)
