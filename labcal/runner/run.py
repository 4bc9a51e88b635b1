"""One run: open the bench, walk the plan, and leave a record however it ends."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from labcal.core.accuracy import accuracy
from labcal.core.errors import LabcalError
from labcal.core.method import Method
from labcal.core.reading import Reading
from labcal.records.files import write_json
from labcal.records.folder import RunFolder
from labcal.records.journal import Journal
from labcal.runner.bench import open_bench, real_seconds_per_reading
from labcal.runner.bench_file import BenchFile
from labcal.runner.procedure import Procedure
from labcal.runner.record import Run, new_result, now, save_calibration
from labcal.runner.sequencer import Event, Listener, Sequencer

__all__ = ["run_bench"]


def run_bench(
    config: BenchFile, method: Method, out: Path, *, dry_run: bool = False, listeners: Sequence[Listener] = ()
) -> Run:
    procedure = Procedure.of(config.layout(), method)
    folder = RunFolder.create(out)
    result = new_result(procedure, simulated=dry_run)
    result["settings"]["bench"] = config.model_dump(mode="json", exclude_none=True)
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
                sequencer.walk(procedure.plan(readings))
        calibration = procedure.solve(readings, sequencer.picks)
        result |= save_calibration(folder, calibration, simulated=bench.simulated) | {"outcome": "pass", "exit_code": 0}
        if bench.world is not None:
            result["against_truth"] = asdict(
                accuracy(calibration.response[calibration.live], bench.world.observable[calibration.live])
            )
            result["estimated_real_seconds"] = len(readings) * real_seconds_per_reading(config)
    except LabcalError as error:
        result |= {"outcome": "error", "exit_code": error.exit_code, "message": str(error)}
    except KeyboardInterrupt as stop:
        result |= {"outcome": "aborted", "exit_code": getattr(stop, "exit_code", 130), "message": str(stop)}
    result |= {"finished": now(), "readings": len(readings), "findings": result.get("findings", [])}
    write_json(folder.result, result)
    return Run(out, result, calibration)
