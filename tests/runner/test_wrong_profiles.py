"""`labcal check` with a wrong profile, against the mock of the real chip, which does not read it."""

import shutil
from pathlib import Path

import pytest

from labcal.bench import stand_in
from labcal.bench.file import load_bench
from tests.kit.builders import ROOT, write_bench

PROFILES = ROOT / "drivers" / "profiles"


def check_with(cli, monkeypatch, name, right, wrong):
    """The mocks are those of the shipped profile, and the driver has a copy with one mistake."""
    array = {"max_on": 2, "bus": {"kind": "ftdi", "port": "ftdi://ftdi:4232/1"}}
    write_bench({**array, "profile": name}, simulation={"isolation_db": 35})
    real, mock_parts = load_bench(Path("bench.toml")), stand_in.mock_parts
    monkeypatch.setattr(stand_in, "mock_parts", lambda config, **keys: mock_parts(real, **keys))
    for table in PROFILES.glob("*.csv"):
        shutil.copy(table, ".")
    text = (PROFILES / f"{name}.toml").read_text(encoding="utf-8")
    assert right in text
    Path("wrong.toml").write_text(text.replace(right, wrong), encoding="utf-8")
    write_bench({**array, "profile": "wrong.toml"})
    code, out, err = cli("check", "bench.toml", "--dry-run")
    return code, "\n".join(each for each in out.splitlines() if each.startswith("FAIL")) + err


@pytest.mark.parametrize(
    ("name", "right", "wrong", "words"),
    [
        ("adar1000", "[6, 5, 4, 3]", "[3, 4, 5, 6]", ["phase 0 goes with enable 3", "tx.controls.enable against"]),
        ("adar1000", "latch = [{ write = 0x028, value = 0x02 }]", "", ["No signal", "tx.latch"]),
        ("adar1000", "i = { address = 0x020", "i = { address = 0x03A", ["only Q moves", "tx.controls.i and"]),
        ("adar1000", "on = 1, off = 0", "on = 0, off = 1", ["nverted", "tx.controls.enable"]),
        ("adar1000", "0x01C, stride = 1", "0x01F, stride = -1", ["gain 0 goes with enable 3", "tx.gain"]),
        ("sivers60", "bit = [0, 1, 2, 3,", "bit = [0, 2, 1, 3,", ["nothing from elements 1, 2 alone", "1 with 2"]),
        ("sivers60", "0x0FFE, stride = -2", "0x0FE0, stride = 2", ["different elements", "0 with 15, 1 with 14"]),
    ],
)
def test_check_names_the_mistake(cli, monkeypatch, name, right, wrong, words):
    code, failed = check_with(cli, monkeypatch, name, right, wrong)
    assert (code, [each for each in words if each not in failed]) == (3, []), failed
