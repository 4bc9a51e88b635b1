"""What a run has left in its folder."""

import csv
import json
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np


def readings_of(folder):
    return [json.loads(line) for line in Path(folder, "readings.jsonl").read_bytes().splitlines()]


def journal():
    path = Path("run/readings.jsonl")
    return path.read_bytes() if path.exists() else b""


def result_of(folder):
    return json.loads(Path(folder, "result.json").read_text(encoding="utf-8"))


def columns_of(folder):
    with Path(folder, "calibration.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    elements = int(rows[-1]["element"]) + 1
    return {name: np.array([float(row[name]) for row in rows]).reshape(elements, -1) for name in rows[0]}


def table_of(folder):
    columns = columns_of(folder)
    return 10 ** (columns["gain_db"] / 20) * np.exp(1j * np.radians(columns["phase_deg"]))


def limits_of(folder):
    return {each["name"]: each for each in result_of(folder)["limits"]}


def kinds_of(folder):
    return [each["kind"] for each in result_of(folder)["findings"]]


def junit_counts(folder):
    suite = ElementTree.parse(Path(folder, "junit.xml")).find("testsuite")
    return {name: int(suite.get(name, 0)) for name in ("tests", "failures", "errors", "skipped")}


def yield_row(cli, *where):
    """The first table of `labcal yield --simulated`, by column."""
    header, row = cli("yield", *where, "--simulated")[1].splitlines()[2:4]
    return dict(zip(re.split(r"\s\s+", header), row.split(), strict=True))
