"""`labcal verify`."""

from argparse import Namespace

from labcal.bench.file import load_bench
from labcal.cli.listings import say
from labcal.cli.summary import write_reports
from labcal.judge.verdict import Outcome
from labcal.judge.verification import Verification
from labcal.records.exports import CODEBOOK_JSON
from labcal.records.folder import RunFolder
from labcal.runner.verify import verify_run

__all__ = ["main"]


def main(arguments: Namespace) -> int:
    folder, given = RunFolder(arguments.folder), load_bench(arguments.bench) if arguments.bench else None
    codebook = folder.path / CODEBOOK_JSON if arguments.codebook is True else arguments.codebook
    verification, simulated, path = verify_run(folder, given, arguments.count, codebook)
    if arguments.json:
        print(path.read_text(encoding="utf-8"), end="", flush=True)
    else:
        say(f"SIMULATED: {verification.message}" if simulated else verification.message)
        _show_beams(verification)
    shown_in = [folder, RunFolder(folder.path.absolute().parent)] if folder.read_setup().part_of else [folder]
    write_reports(each.path for each in shown_in if each.report.exists())  # or they would go on showing a plain PASS
    return Outcome(verification.outcome).exit_code


def _show_beams(verification: Verification) -> None:
    for number, beam in enumerate(verification.beams):
        figures = f"{beam.error_db:+.2f} dB from its prediction, {abs(beam.sigmas):.1f} sigma: "
        say(f"  beam {number}: {'' if beam.state == 'too weak to tell' else figures}{beam.state}")
    if verification.beams:
        say(
            "The probe sees each pattern in one direction only. That tests the codes and the table, but it does not "
            "measure sidelobes or pointing, and it cannot show a wrong geometry."
        )
