"""One run: open the bench, walk the plan, and leave a record however it ends."""

import platform
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import labcal
from labcal.core.accuracy import accuracy
from labcal.core.calibration import Calibration
from labcal.core.errors import LabcalError
from labcal.core.method import Method
from labcal.core.reading import Reading
from labcal.records.calibration_csv import write_calibration
from labcal.records.files import write_json
from labcal.records.folder import FORMAT_VERSION, RunFolder
from labcal.records.journal import Journal
from labcal.runner.api import calibrate_with
from labcal.runner.bench import open_bench, real_seconds_per_reading
from labcal.runner.bench_file import BenchFile
from labcal.runner.sequencer import Event, Listener, Sequencer

__all__ = ["Run", "run_bench"]


@dataclass(frozen=True)
class Run:
    folder: Path
    result: dict[str, Any]
    """As in result.json."""
    calibration: Calibration | None


def run_bench(
    config: BenchFile, method: Method, out: Path, *, dry_run: bool = False, listeners: Sequence[Listener] = ()
) -> Run:
    layout = config.layout()
    folder = RunFolder.create(out)
    result: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "simulated": dry_run,
        "started": _now(),
        "elements": layout.elements,
        "codes": layout.codes,
        "phase_sense": layout.phase_sense,
        "settings": {**method.model_dump(mode="json"), "bench": config.model_dump(mode="json")},
        "versions": _versions(),
    }
    readings: list[Reading] = []
    calibration = None
    try:
        with open_bench(config, dry_run=dry_run) as bench:
            result |= {"simulated": bench.simulated, "instruments": bench.identities}
            write_json(folder.setup, result)
            with Journal(folder.journal, simulated=bench.simulated) as journal:

                def record(event: Event) -> None:
                    if isinstance(event, Reading):
                        journal.append(event)

                sequencer = Sequencer(bench.array, bench.meter, bench.settle_s, [record, *listeners])
                readings = sequencer.readings
                calibration = calibrate_with(sequencer, method)
        write_calibration(folder.table, calibration, simulated=bench.simulated)
        result |= {"outcome": "pass", "exit_code": 0, "picks": {k: str(v) for k, v in calibration.picks.items()}}
        if bench.world is not None:
            result["against_truth"] = asdict(accuracy(calibration.response, bench.world.truth))
            result["estimated_real_seconds"] = len(readings) * real_seconds_per_reading(config)
    except LabcalError as error:
        result |= {"outcome": "error", "exit_code": error.exit_code, "message": str(error)}
    except KeyboardInterrupt as stop:
        result |= {"outcome": "aborted", "exit_code": getattr(stop, "exit_code", 130), "message": str(stop)}
    result |= {"finished": _now(), "readings": len(readings), "findings": []}
    write_json(folder.result, result)
    return Run(out, result, calibration)


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def _versions() -> dict[str, str]:
    versions = {"labcal": labcal.__version__, "python": platform.python_version()}
    for package in ("numpy", "scipy", "pyvisa", "pyvisa-py", "pyserial"):
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions
