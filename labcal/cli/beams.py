"""`labcal codebook`, `verify` and `report`."""

from argparse import Namespace

from labcal.core.schema import check_model
from labcal.records.exports import Beams
from labcal.records.files import to_json
from labcal.runner.beams import export_beams
from labcal.runner.sequence_file import BeamsWanted
from labcal.runner.stored import open_run
from labcal.runner.verify import verify_run

__all__ = ["codebook", "report", "verify"]


def codebook(arguments: Namespace) -> int:
    keys = {key: value for key in BeamsWanted.model_fields if (value := getattr(arguments, key)) is not None}
    wanted, out = check_model(BeamsWanted, keys, "the command line"), arguments.out or arguments.folder
    beams, names = export_beams(open_run(arguments.folder, arguments.bench), wanted, out)
    _show(beams)
    print(f"Saved in {out}: {', '.join(names)}")
    return 0


def _show(beams: Beams) -> None:
    if beams.simulated:
        print(beams.mark)
    for (azimuth, elevation), row in zip(beams.directions_deg, beams.codes, strict=True):
        codes = " ".join(str(code) if code >= 0 else "off" for code in row[:16])
        print(f"azimuth {azimuth:6.1f}, elevation {elevation:5.1f}: {codes}{' ...' * (len(row) > 16)}")
    for name in ("before", "after"):
        figures = ", ".join(f"{key} {value:.2f}" for key, value in beams.coverage[name].items())
        print(f"Coverage {name} calibration ({beams.coverage['unit']}): {figures}")


def verify(arguments: Namespace) -> int:
    outcome = verify_run(open_run(arguments.folder, arguments.bench), arguments.count)
    print(to_json(outcome) if arguments.json else "SIMULATED: " * outcome["simulated"] + outcome["message"])
    return {"pass": 0, "fail": 1}.get(outcome["outcome"], 3)


def report(arguments: Namespace) -> int:
    from labcal.report.page import write_report

    print(f"Wrote {write_report(arguments.folder)}")
    return 0
