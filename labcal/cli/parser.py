"""Every command and flag. Nothing heavy may be imported here."""

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import get_args

from labcal import __version__
from labcal.core.choices import ExportFormat, PlanName, PowerUnit, SolverName
from labcal.files.plausible import require_frequency
from labcal.files.quantities import parse_hertz

__all__ = ["build_parser"]

_EXIT_CODES = (
    "Exit codes: 0 done, and passed any limits; 1 the unit failed; 2 bad usage or a bad file; "
    "3 the bench failed or could not judge the unit; 129, 130 and 143 stopped by SIGHUP, SIGINT and SIGTERM."
)

_SEQUENCES = ("quick", "bench", "production")
_SIDES = ("left", "right")
_KITS = ("phaser", "sivers60", "sivers28", "adar3000")
_STUDIES = ("accuracy", "rev", "coverage", "readings", "rough", "logs", "gains", "phaser", "speed")

Command = Callable[[str, str], argparse.ArgumentParser]


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="labcal",
        description="Calibrate a phased array with nothing but a power meter. Start with: labcal demo",
        epilog=_EXIT_CODES,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"labcal {__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND", required=True)
    parser.set_defaults(only_prints=False, trace=None)

    def command(name: str, job: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=job, description=job, epilog=_EXIT_CODES, allow_abbrev=False)

    _bench_commands(command)
    _orient_command(command)
    _beam_commands(command)
    _solve_command(command)
    _desk_commands(command)
    _production_commands(command)
    return parser


def _bench_commands(command: Command) -> None:
    demo = command("demo", "Calibrate a simulated 4 x 8 array through the real drivers.")
    demo.add_argument("--out", type=Path, metavar="DIR", help="keep the run in this new folder")
    _output_flags(demo)

    init = command("init", "Write a commented bench file, or a sequence file, to edit.")
    init.add_argument("file", type=Path, nargs="?", default=Path("bench.toml"), metavar="FILE")
    what = init.add_mutually_exclusive_group()
    what.add_argument("--kit", type=str.lower, choices=_KITS, help="write the bench file of this kit")
    what.add_argument("--sequence", type=str.lower, choices=_SEQUENCES, help="write a copy of this sequence instead")

    run = command("run", "Calibrate the array on a bench.")
    run.add_argument("bench", type=Path, metavar="BENCH", help="the bench file")
    run.add_argument("--out", type=Path, required=True, metavar="DIR", help="a new folder for the run")
    run.add_argument("--plan", type=str.lower, choices=get_args(PlanName), help="default: paper")
    run.add_argument("--gains", action="store_const", const=True, help="calibrate the gain codes too")
    run.add_argument("--budget", type=int, metavar="N", help="optimal or --gains: the most readings, guards included")
    run.add_argument("--target-phase-deg", type=float, metavar="DEG", help="optimal: stop at this rms uncertainty")
    run.add_argument("--prior", type=Path, nargs="+", default=[], metavar="DIR", help="optimal: earlier units' runs")
    _solver_flag(run)
    run.add_argument(
        "--no-guards", dest="guards", action="store_const", const=False, help="take the plan's readings alone"
    )
    run.add_argument("--dry-run", action="store_true", help="simulate the bench; open none of its addresses")
    run.add_argument("--show-frames", action="store_true", help="print every SPI frame, to compare with a datasheet")
    run.add_argument("--dut", metavar="SERIAL", help="the unit's serial number, for the record")
    run.add_argument("--sequence", metavar="FILE", help="plan and limits: a file, or quick, bench or production")
    run.add_argument("--station", metavar="NAME", help="default: this computer's name")
    run.add_argument("--operator", metavar="NAME")
    _db_flag(run)
    _output_flags(run)

    check = command("check", "Prove the bench before a run.")
    check.add_argument("bench", type=Path, metavar="BENCH", help="the bench file")
    check.add_argument("--dry-run", action="store_true", help="check a simulation of the bench")

    resume = command("resume", "Finish an interrupted run.")
    resume.add_argument("folder", type=Path, metavar="DIR")
    resume.add_argument("--bench", type=Path, metavar="FILE", help="a bench file, if addresses have changed")
    resume.add_argument("--dut", metavar="SERIAL", help="refuse unless the run is of this unit")
    _db_flag(resume)
    _output_flags(resume)
    for each in (demo, run, check, resume):
        _trace_flag(each)


def _orient_command(command: Command) -> None:
    orient = command("orient", "Settle phase_sense and the order of the elements, by moving the probe.")
    orient.epilog = (
        "Left and right are as you face the array from the probe. Exit codes: 0 the bench file is right; 1 it needs "
        "the lines that are printed; 2 bad usage or a bad file; 3 undecided, or the bench failed."
    )
    orient.add_argument(
        "sources",
        type=Path,
        nargs="+",
        metavar="BENCH|DIR",
        help="the bench file; or runs with the probe in front, to the side, and for a planar array above",
    )
    orient.add_argument(
        "--side", type=str.lower, choices=_SIDES, help="to which the probe goes; default on a bench: right"
    )
    orient.add_argument(
        "--first-element", type=str.lower, choices=_SIDES, help="the side on which element 0 is, if you know it"
    )
    orient.add_argument("--nearer", action="store_true", help="end with a nearer probe, which tells the mirror image")
    orient.add_argument("--dry-run", action="store_true", help="simulate the bench and the probe")
    _trace_flag(orient)


def _solve_command(command: Command) -> None:
    solve = command("solve", "Make a run folder from your own data, or solve a run again, with no hardware.")
    solve.add_argument(
        "source",
        type=Path,
        metavar="SOURCE",
        help="a log, sweeps, or a table of gain and phase (CSV, .xlsx, .mat); a folder of Touchstone files; or a run",
    )
    solve.add_argument("--out", type=Path, required=True, metavar="DIR", help="a new folder for the result")
    solve.add_argument("--dut", metavar="SERIAL", help="the unit's serial number, for the record")
    solve.add_argument("--phase-sense", type=int, choices=(1, -1), help="-1 if phase falls as the code rises")
    solve.add_argument("--plan", type=str.lower, choices=get_args(PlanName), help="whose classic solver --solver means")
    _solver_flag(solve)
    _output_flags(solve)

    flag = solve.add_argument_group("where the header does not say").add_argument
    flag("--code-columns", type=_names, metavar="A,B,...", help="one for each element; or the one column of codes")
    flag("--element-column", metavar="NAME", help="if each row has one element and its code")
    flag("--power-column", metavar="NAME", help="or the magnitude, or a variable of a .mat file")
    flag("--phase-column", metavar="NAME", help="a measured phase")
    flag("--unit", type=str.lower, choices=get_args(PowerUnit), metavar="UNIT", help="of the power: %(choices)s")
    flag("--sheet", metavar="NAME", help="of a workbook")
    flag("--parameter", type=_names, metavar="S21", help="of Touchstone files; a list gives an element for each")

    counting = solve.add_argument_group("how codes and elements are written")
    counting.add_argument(
        "--codes", type=_within(1, 10**6), metavar="K", help="in a turn; default: the highest, plus one"
    )
    either = counting.add_mutually_exclusive_group()
    either.add_argument("--degrees", action="store_true", help="codes are in degrees")
    either.add_argument("--code-step", type=_within(1, 2**31), metavar="N", help="codes are every Nth of a register's")
    counting.add_argument("--index-base", type=int, choices=(0, 1), help="1 if they count from 1")
    counting.add_argument("--rest", type=_rest, metavar="0|last", help="in sweeps, the code of the other elements")

    flag = solve.add_argument_group("several measurements in one file").add_argument
    flag("--where", type=_condition, action="append", metavar="COLUMN=VALUE", help="these rows only")
    flag("--split", action="append", metavar="COLUMN", help="a table for each value")
    flag("--ignore", action="append", metavar="COLUMN", help="its values make no difference")
    flag(
        "--frequency",
        type=_hertz,
        metavar="F",
        help="such as 28GHz: the one to take, or to record if the file has none",
    )


def _desk_commands(command: Command) -> None:
    mock = command("mock", "Serve mock instruments on loopback until stopped.")
    mock.add_argument("simulation", type=Path, nargs="?", metavar="SIMULATION", help="the error model (TOML)")
    mock.add_argument("--write-bench", type=Path, metavar="FILE", help="write a bench file for these mocks")
    mock.add_argument("--write-truth", type=Path, metavar="FILE", help="write the true table (CSV)")
    mock.add_argument("--pty", action="store_true", help="put the bridge on a pseudo-terminal (not Windows)")

    study = command("study", "Run a Monte Carlo study or the benchmarks.")
    study.add_argument("name", type=str.lower, choices=_STUDIES)
    study.add_argument("--out", type=Path, default=Path("studies"), metavar="DIR", help="default: studies")
    study.add_argument(
        "--arrays",
        type=_within(1, 10**6),
        metavar="N",
        help="for each point; default: 1000; readings 100, rough and phaser 50, logs and gains 20",
    )
    study.add_argument("--table", type=Path, metavar="FILE", help="gains: a measured chip, in place of the error model")
    study.add_argument("--seed", type=int, default=0)


def _beam_commands(command: Command) -> None:
    book = command("codebook", "Design beams from a calibration.")
    verify = command("verify", "Check a calibration on the bench, with settings it was not fitted to.")
    report = command("report", "Write report.html again.")
    for each in (book, verify, report):
        each.add_argument("folder", type=Path, metavar="DIR", help="a run folder")
    for each in (book, verify):
        each.add_argument("--bench", type=Path, metavar="FILE", help="in place of the run's own bench file")
    book._negative_number_matcher = re.compile(r"-[\d.]")  # or argparse takes -40,0,40 for a flag
    aim = book.add_mutually_exclusive_group()
    aim.add_argument("--directions", type=_directions, metavar="A,B,...", help="degrees; AZ:EL adds an elevation")
    aim.add_argument("--beams", type=_within(1, 256), metavar="B", help="choose this many directions")
    book.add_argument("--percentile", type=_within(1, 99), default=50, help="that --beams raises; default: 50")
    book.add_argument("--level", action="store_true", help="give all elements one amplitude; needs gain codes")
    book.add_argument("--sidelobes-db", type=float, metavar="X", help="taper to X dB below the peak; needs gain codes")
    formats = get_args(ExportFormat)
    book.add_argument(
        "--format", dest="formats", nargs="+", type=str.lower, choices=formats, help="default: all but the last three"
    )
    book.add_argument("--lut-range-db", type=float, metavar="X", help="default: 10, or as far as the gain reaches")
    book.add_argument("--lut-step-db", type=float, metavar="X", help="between the wanted gains; default: 0.5")
    book.add_argument("--lut-phases", type=int, metavar="P", help="wanted phases; default: as many as there are codes")
    book.add_argument("--out", type=Path, metavar="DIR", help="default: the run folder")
    verify.add_argument(
        "--codebook", nargs="?", type=Path, const=True, metavar="FILE", help="read its beams too; default: DIR's own"
    )
    verify.add_argument("--count", type=_within(4, 10000), default=24, help="settings to read; default: 24")
    verify.add_argument("--json", action="store_true", help="print the outcome as JSON")
    _trace_flag(verify)


def _production_commands(command: Command) -> None:
    yields = command("yield", "Statistics over many units.")
    yields.add_argument("folders", type=Path, nargs="*", metavar="DIR", help="folders of runs, in place of --db")
    yields.add_argument("--html", type=Path, metavar="FILE", help="also write a page")
    yields.add_argument("--simulated", action="store_true", help="count simulated runs instead of real ones")
    _db_flag(yields)
    imports = command("import", "Add run folders to a database, each once.")
    imports.add_argument("folders", type=Path, nargs="+", metavar="DIR")
    _db_flag(imports, required=True)
    compare = command("compare", "Show how two runs differ.")
    for name in "ab":
        compare.add_argument(name, type=Path, metavar=name.upper(), help="a run folder")
    compare.add_argument("--html", type=Path, metavar="FILE", help="also draw a page")
    for each in (yields, compare):  # other commands leave a record, whose exit code outweighs lost output
        each.set_defaults(only_prints=True)


def _db_flag(parser: argparse.ArgumentParser, *, required: bool = False) -> None:
    parser.add_argument("--db", required=required, metavar="FILE|URL", help="a SQLite file, or a PostgreSQL URL")


def _trace_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--trace", type=Path, metavar="FILE", help="add every exchange with the instruments to FILE")


def _directions(text: str) -> list[tuple[float, float]]:
    try:
        pairs = [part.replace("\u2212", "-").partition(":") for part in text.split(",", 4096)]
        return [(float(azimuth), float(elevation or 0)) for azimuth, _, elevation in pairs]
    except ValueError:
        raise argparse.ArgumentTypeError("write up to 4096 directions like -40,0,40 or 30:10,0:0") from None


def _names(text: str) -> tuple[str, ...]:
    return tuple(name for name in map(str.strip, text.split(",")) if name)


def _condition(text: str) -> tuple[str, str]:
    column, equals, value = text.rpartition("=")
    if not (equals and column.strip()):
        raise argparse.ArgumentTypeError(f"{text!r} is not like freq_hz=28e9")
    return column.strip(), value.strip()


def _rest(text: str) -> int | str:
    if not (text.isdecimal() or text.lower() == "last"):
        raise argparse.ArgumentTypeError(f"{text!r} is neither a code nor the word last")
    return int(text) if text.isdecimal() else "last"


def _hertz(text: str) -> float:
    try:
        require_frequency("it", frequency_hz := parse_hertz(text))
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    return frequency_hz


def _within(least: int, most: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not text.isdecimal() or not least <= int(text) <= most:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {least} to {most}")
        return int(text)

    return convert


def _solver_flag(parser: argparse.ArgumentParser) -> None:
    solvers = get_args(SolverName)
    parser.add_argument("--solver", type=str.lower, choices=solvers, help=f"default: {solvers[0]}")


def _output_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print result.json and nothing else")
    parser.add_argument("--no-report", dest="report", action="store_false", help="skip report.html")
