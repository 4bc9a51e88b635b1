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
_GAIN_TRUTH_HEAD = "element,gain_code,code,gain_db,phase_deg,simulated_truth\n"


def main(arguments: Namespace) -> int:
    _require_ours(arguments.write_bench, MOCK_HEAD)
    _require_ours(arguments.write_truth, _TRUTH_HEAD, _GAIN_TRUTH_HEAD)
    if (config := _bench(arguments.simulation)).array.plugin:
        raise InputError("an array plug-in cannot be served. Use labcal run --dry-run, or a profile.")
    with stand_in(config, pty=arguments.pty) as served:
        if served.modules:
            raise InputError("spidev and FTDI buses cannot be served. Use --dry-run, or a serprog bus.")
        if names_gain_codes := bool(served.config.array.gain_bits or served.config.simulation.gain_codes):
            served.world.require_gain_codes()
        if arguments.write_truth:
            truth = served.world.truth_by_gain if names_gain_codes else served.world.truth
            write_atomically(arguments.write_truth, _truth_csv(truth))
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


def _require_ours(path: Path | None, *heads: str) -> None:
    """An earlier mock's file may be replaced; the user's own may not."""
    if path is None:
        return
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}. Create it first.")
    if path.is_dir() or (path.exists() and not any(_begins_as(path, head) for head in heads)):
        raise InputError(f"{path} exists and `labcal mock` did not write it. Name another file.")


def _begins_as(path: Path, head: str) -> bool:
    return head.encode().startswith(path.read_bytes()[: len(head)])


def _truth_csv(truth: Complexes) -> str:
    """Of elements x codes, or of elements x gain codes x codes."""
    gain_db, phase_deg = decibels(truth) + 30, np.angle(truth, deg=True)
    rows = (f"{','.join(map(str, at))},{gain_db[at]:.12g},{phase_deg[at]:.12g},1\n" for at in np.ndindex(truth.shape))
    return (_TRUTH_HEAD if truth.ndim == 2 else _GAIN_TRUTH_HEAD) + "".join(rows)
