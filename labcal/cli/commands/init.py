"""`labcal init`."""

from argparse import Namespace
from importlib.resources import files

from labcal.records.writing import write_new

__all__ = ["main"]


def main(arguments: Namespace) -> int:
    write_new(arguments.file, files("labcal.cli").joinpath("bench.toml").read_text(encoding="utf-8"))
    print(f"Wrote {arguments.file}. Edit it, then try: labcal run {arguments.file} --out runs/first --dry-run")
    return 0
