"""`labcal init`."""

from argparse import Namespace
from importlib.resources import files
from pathlib import Path

from labcal.records.writing import write_new

__all__ = ["main"]


def main(arguments: Namespace) -> int:
    path = arguments.file
    if name := arguments.sequence:
        path = Path(f"my-{name}.toml") if path == Path("bench.toml") else path  # that name is for a bench file
        write_new(path, files("labcal.sequences").joinpath(f"{name}.toml").read_text(encoding="utf-8"))
        print(f"Wrote {path}. Edit it, then try:\nlabcal run bench.toml --sequence {path} --out runs/trial --dry-run")
    else:
        model = f"kits/{arguments.kit}.toml" if arguments.kit else "bench.toml"
        write_new(path, files("labcal.cli").joinpath(model).read_text(encoding="utf-8"))
        print(f"Wrote {path}. Edit it, then try:\nlabcal run {path} --out runs/desk --dry-run")
    return 0
