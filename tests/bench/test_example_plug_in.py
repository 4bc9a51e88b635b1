"""The plug-in under docs/examples, found by the entry point that its own pyproject.toml declares."""

import sys
import tomllib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tomli_w

import labcal
from labcal.bench.file import load_bench
from labcal.studies.rough import errors_of
from tests.kit.builders import ROOT, RUN, world
from tests.kit.folders import result_of
from tests.kit.tlkcore import FakeBoard

EXAMPLE = ROOT / "docs/examples/bboard"


@pytest.fixture
def installed(cli, tmp_path, monkeypatch):
    """As pip would leave it, beside a meter plug-in. TLKCore cannot be imported, even where it is installed."""
    points = tomllib.loads((EXAMPLE / "pyproject.toml").read_text(encoding="utf-8"))["project"]["entry-points"]
    points["labcal.meters"] = {"probe": "fake_probe:make"}
    (info := tmp_path / "site/labcal_bboard-0.1.0.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text("Name: labcal-bboard\n", encoding="utf-8")
    lines = [f"[{group}]\n{name} = {target}\n" for group, each in points.items() for name, target in each.items()]
    (info / "entry_points.txt").write_text("".join(lines), encoding="utf-8")
    monkeypatch.syspath_prepend(info.parent)
    monkeypatch.syspath_prepend(EXAMPLE)
    monkeypatch.setitem(sys.modules, "tlkcore", None)


@pytest.fixture
def board_for(installed, monkeypatch):
    """Writes the example's bench file with these options changed, and gives the fake board behind it."""

    def make(**options):
        bench = tomllib.loads((EXAMPLE / "bench.toml").read_text(encoding="utf-8"))
        keys = bench["array"]["plugin_options"]
        where = keys["serial"], keys["address"], keys["device_type"]
        keys |= options
        bench["array"]["settle"], bench["meter"] = 0, {"plugin": "probe"}
        Path("bench.toml").write_text(tomli_w.dumps(bench), encoding="utf-8")
        board = FakeBoard(world(snr_db=50, gain_codes=16, gain_range_db=7.5), where, keys.get("gain_sense", 1))
        monkeypatch.setitem(sys.modules, "tlkcore", board.module)
        monkeypatch.setitem(
            sys.modules,
            "fake_probe",
            SimpleNamespace(make=lambda frequency_hz: SimpleNamespace(read_watts=board.read_watts)),
        )
        return board

    return make


def rms_errors(board):
    return [np.sqrt(np.mean(each**2)) for each in errors_of(labcal.load("run"), board.world.truth_by_gain)]


def test_it_calibrates_phase_and_gain_codes_through_lost_answers_and_leaves_the_board_off(cli, board_for):
    board = board_for(gain_sense=-1)
    board.refuses = lambda table, channel: board.writes in (100, 200, 300)
    assert cli(*RUN, "--gains")[0] == 0
    phase_deg, gain_db = rms_errors(board)
    assert (phase_deg < 0.5, gain_db < 0.1, result_of("run")["retries"]) == (True, True, 3)
    assert result_of("run")["instruments"]["array"]["serial"] == "YOUR-SERIAL"
    assert (all(board.off.values()), board.connected) == (True, False)
    assert board.needless_writes <= 3 + 4  # those that were refused, and the safe stop


def test_it_never_has_more_on_than_either_setting_and_starts_again_after_its_safe_stop(board_for):
    board = board_for()
    array = load_bench(Path("bench.toml")).plugin_array()
    for _ in range(2):
        array.start()
        array.apply({0: 1, 1: 7}, {1: 3})
        assert (board.phase, board.gain) == ({1: 8, 2: 56, 3: 0, 4: 0}, {1: 15, 2: 3, 3: 15, 4: 15})
        array.apply({2: 0, 3: 0})
        array.make_safe()
    assert board.most_on == 2


@pytest.mark.parametrize("after", [0, 50])
def test_a_channel_that_will_not_switch_off_is_told_of_and_the_others_are_still_switched_off(cli, board_for, after):
    board = board_for()
    board.refuses = lambda table, channel: table is board.off and channel == 1 and board.writes > after
    code, _, err = cli(*RUN)
    assert (code, "refused switchChannel(1, True)" in err, all(board.off.values())) == (3, True, True)


@pytest.mark.parametrize(
    ("options", "code", "words"),
    [
        ({"address": "127.0.0.2"}, 3, "did not answer at 127.0.0.2"),
        ({"common_gain_step": 16}, 2, "common_gain_step is 16"),
        ({"address": ""}, 2, "address is ''"),
    ],
)
def test_what_is_wrong_is_named_and_nothing_is_written(cli, board_for, options, code, words):
    board = board_for(**options)
    result = cli(*RUN)
    assert (result[0], words in result[2], board.writes) == (code, True, 0)


def test_its_bench_file_dry_runs_without_the_vendors_package_which_a_real_run_asks_for(cli, installed, board_for):
    assert cli("run", EXAMPLE / "bench.toml", "--dry-run", "--out", "dry", "--no-report")[0] == 0
    assert (result_of("dry")["simulated"], result_of("dry")["against_truth"]["phase_avg_deg"] < 3) == (True, True)
    board_for()
    sys.modules["tlkcore"] = None
    code, _, err = cli(*RUN)
    assert (code, "TLKCore cannot be loaded" in err) == (3, True)
