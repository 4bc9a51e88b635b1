"""The cap on elements on, the ceiling and the settling time, for every plan, `verify` and `check`."""

import itertools
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import labcal
from labcal.bench.instruments import Instruments
from labcal.core.envelope import Envelope
from labcal.core.method import Method
from labcal.core.units import dbm_to_watts, watts_to_dbm
from labcal.runner.sequencer import Sequencer
from labcal.sequences.plan import Request
from tests.kit.builders import RUN, assert_safe, patient_bench, quick_bench, served, world, write_sequence
from tests.kit.folders import readings_of, result_of

TWO_CHIPS = {"chips": [{"address": 0}, {"address": 1}]}


def watched(bench):
    """The number on and the true power in dBm after every frame, which includes the moments between settings."""
    seen, board = [(0, -200)], bench.mocks.board

    def look():
        fields = [bench.world.truth[n, round(8 * drive.turns)] for n, drive in board.drives().items()]
        seen.append((len(fields), watts_to_dbm(abs(sum(fields)) ** 2)))

    board.after_change = look
    return lambda: np.max(seen, axis=0)


@pytest.mark.parametrize(
    ("array", "meter", "sequence"),
    [
        ({"max_on": 4}, {"max_power_dbm": -11, "path_loss_db": 30}, ""),
        ({}, {}, "max_on = 4\nceiling_dbm = -11"),
    ],
)
def test_the_optimal_plan_and_its_verification_keep_to_the_caps_even_while_switching(cli, array, meter, sequence):
    with served("bench.toml", patient_bench(TWO_CHIPS | array, meter)) as bench:
        most = watched(bench)
        assert cli(*RUN, *write_sequence(f'plan = "optimal"\nverify = true\n{sequence}'))[0] == 0
        assert cli("verify", "run")[0] == 0
    assert most()[0] == 4
    assert -14 < most()[1] < -10.8
    assert result_of("run")["retries"] == 0


def test_verify_finds_settings_under_a_ceiling_that_a_pair_nearly_reaches(cli):
    with served("bench.toml", quick_bench()) as bench:
        most = watched(bench)
        assert cli(*RUN, *write_sequence('plan = "optimal"\nverify = true\nceiling_dbm = -13'))[0] == 0
    assert most()[1] < -12.9


@pytest.mark.parametrize(("plan", "ceiling_dbm"), [("rev", -13), ("paper", -17), ("optimal", -17)])
def test_a_plan_that_would_pass_the_ceiling_is_stopped_before_it_does(cli, plan, ceiling_dbm):
    with served("bench.toml", quick_bench()) as bench:
        most = watched(bench)
        code, _, err = cli(*RUN, *write_sequence(f'plan = "{plan}"\nceiling_dbm = {ceiling_dbm}'))
        assert_safe(bench)
    assert (code, "Lower the level by" in err) == (3, True)
    assert most()[1] < ceiling_dbm


@pytest.mark.parametrize("command", ["verify", "resume"])
def test_a_level_that_has_risen_since_the_run_is_seen_before_it_can_pass_the_ceiling(cli, command):
    with served("bench.toml", quick_bench(meter={"max_power_dbm": -6})) as bench:
        bench.mocks.meter_faults.at = dict.fromkeys([80, 81, 82] if command == "resume" else [], "sentinel")
        assert cli(*RUN)[0] == (3 if command == "resume" else 0)
        bench.world.level_db, most = 10, watched(bench)
        code, _, err = cli(command, "run")
    assert (code, "level has moved by +" in err, most()[0]) == (3, True, 1)


def test_max_on_is_refused_for_a_chip_that_cannot_switch_off(cli):
    array = {"profile": "pe44820", "chips": [{"address": n} for n in range(4)], "max_on": 3}
    with served("bench.toml", quick_bench(array)) as bench:
        code, _, err = cli("check", "bench.toml")
    assert (code, "cannot switch an element off" in err, bench.mocks.bridge.round_trips) == (2, True, 0)


def test_check_keeps_to_the_ceiling(cli):
    with served("bench.toml", quick_bench(meter={"max_power_dbm": -17})) as bench:
        most = watched(bench)
        code, _, err = cli("check", "bench.toml")
    assert (code, "over the ceiling of -17.0 dBm" in err, most()[1] < -17) == (3, True, True)


def test_no_reading_over_the_ceiling_is_kept(cli):
    with served("bench.toml", quick_bench(meter={"max_power_dbm": -19.5})) as bench:
        code, _, err = cli(*RUN)
        assert_safe(bench)
    assert (code, "the meter read" in err, "max_power_dbm" in err) == (3, True, True)
    assert all(reading["power_w"] < dbm_to_watts(-19.5) for reading in readings_of("run"))


def test_the_sequencer_refuses_a_plan_that_asks_for_too_many():
    bench, applied = world(), []
    bench.apply = applied.append
    with pytest.raises(labcal.InputError, match="max_on is 2"):
        Sequencer(Instruments.plain(bench, bench), Envelope(2)).measure(Request(labcal.Setting({0: 0, 1: 0, 2: 0}), ""))
    assert applied == []


def test_an_array_that_switches_on_before_it_switches_off_is_held_to_max_on():
    bench, applied = world(elements=8), [{}]
    apply = bench.apply
    bench.apply = lambda setting: (applied.append(setting), apply(setting))
    labcal.calibrate(bench, bench, "optimal", max_on=3)
    assert max(len({*old, *new}) for old, new in itertools.pairwise(applied)) == 3


@given(st.integers(1, 6), st.integers(0, 2**32))
def test_the_strongest_subset_equals_brute_force(elements, seed):
    parts = np.random.default_rng(seed).normal(size=2 * elements).view(complex)
    peak_w = max(abs(parts @ chosen) ** 2 for chosen in itertools.product((0, 1), repeat=elements))
    assert not Envelope(ceiling_w=0.999 * peak_w).holds_while_switching(parts)
    assert Envelope(ceiling_w=1.011 * peak_w).holds_while_switching(parts)


@pytest.mark.parametrize(("settle", "sound"), [("40 ms", True), ("4 ms", False)])
def test_an_array_that_settles_slowly_is_waited_for(tmp_path, settle, sound):
    with labcal.Station(quick_bench({"settle": settle}, settling="2 ms", snr_db=100), dry_run=True) as station:
        result = station.run(None, tmp_path / "run").result
    assert result["against_truth"]["phase_max_deg"] < 0.01
    assert [each["kind"] for each in result["findings"]] == ([] if sound else ["memory"])


def test_the_wait_is_real_and_comes_between_switching_and_reading(monkeypatch):
    bench, order = world(), []
    apply, read = bench.apply, bench.read_watts
    bench.apply = lambda setting: order.append("apply") or apply(setting)
    bench.read_watts = lambda: order.append("read") or read()
    monkeypatch.setattr(time, "sleep", order.append)
    labcal.calibrate(bench, bench, guards=False, settle_s=0.25)
    assert order == ["apply", 0.25, "read"] * 93 + ["apply"]


def test_the_bench_files_caps_and_the_sequences_combine_to_the_tighter():
    config = quick_bench({"max_on": 3}, {"max_power_dbm": -10, "path_loss_db": 30})
    assert config.restrict(Method()).envelope == (3, pytest.approx(0.1))
    assert config.restrict(Method(max_on=2, ceiling_dbm=10)).envelope == (2, pytest.approx(0.01))
    assert config.restrict(Method(max_on=4, ceiling_dbm=25)).envelope == (3, pytest.approx(0.1))
