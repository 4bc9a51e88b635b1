"""`labcal verify`."""

from argparse import Namespace

from labcal.bench.file import load_bench
from labcal.cli.listings import say
from labcal.cli.summary import write_reports
from labcal.judge.verdict import Outcome
from labcal.records.folder import RunFolder
from labcal.runner.verify import verify_run

__all__ = ["main"]


def main(arguments: Namespace) -> int:
    folder, given = RunFolder(arguments.folder), load_bench(arguments.bench) if arguments.bench else None
    verification, simulated, path = verify_run(folder, given, arguments.count)
    if arguments.json:
        print(path.read_text(encoding="utf-8"), end="", flush=True)
    else:
        say(f"SIMULATED: {verification.message}" if simulated else verification.message)
    shown_in = [folder, RunFolder(folder.path.absolute().parent)] if folder.read_setup().part_of else [folder]
    write_reports(each.path for each in shown_in if each.report.exists())  # or they would go on showing a plain PASS
    return Outcome(verification.outcome).exit_code
