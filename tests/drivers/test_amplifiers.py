"""External amplifiers: their gates, their drain rail, and resets."""

import io
import sys
from pathlib import Path

import pytest

import labcal
from labcal.drivers.chips.profiles import load_profile
from tests.kit.builders import DRAINED, PA, RUN, assert_safe, overheard, quick_bench, served, write_sequence
from tests.kit.folders import result_of

PINCHED_OFF = [0x5D] * 4
THREE_TONES = 'frequencies = ["9 GHz", "10 GHz", "11 GHz"]\nguards = false'
LNA = {"options": {**PA["options"], "lna_off": 0x6A}, "limits": {**PA["limits"], "lna_gate": (0x20, 0x6A)}}


def chip_of(bench):
    return bench.mocks.board.chips[0, 0]


def test_a_change_of_frequency_neither_resets_nor_reconnects(cli):
    with served("bench.toml", quick_bench({"reset": True, "options": {"no_external_pa": True}})) as bench:
        meter, source = overheard(bench.mocks.meter), overheard(bench.mocks.source)
        assert cli(*RUN, *write_sequence(THREE_TONES))[0] == 0
    assert [chip_of(bench).resets, bench.mocks.meter.resets, bench.mocks.source.resets] == [1, 1, 1]
    assert meter.count("*IDN?") == source.count("*IDN?") == 1
    for messages, header in ((meter, "SENS:FREQ "), (source, "SOUR:FREQ ")):
        assert [float(each.removeprefix(header)) for each in messages if header in each] == [9e9, 10e9, 11e9]


def test_the_drain_goes_up_between_pinch_off_and_bias_and_down_after_the_stop(cli):
    with served("bench.toml", quick_bench(DRAINED)) as bench:
        chip, calls = chip_of(bench), []
        chip.set_drain(False)

        def drain(on):
            calls.append((on, chip.gates, bench.mocks.source.rf_on))
            chip.set_drain(on)

        with labcal.Station("bench.toml", write_sequence(THREE_TONES)[1], drain=drain) as station:
            for unit in (1, 2):
                assert station.run(None, f"run{unit}").outcome == "pass"
                assert (chip.resets, chip.burnt) == (unit, False)
                chip.lose_power()  # the next unit
    assert calls == [(True, PINCHED_OFF, False), (False, PINCHED_OFF, False)] * 2


@pytest.mark.slow
def test_a_chip_is_not_reset_under_a_drain_that_an_earlier_run_left_up(cli):
    with served("bench.toml", quick_bench(DRAINED)) as bench:
        chip, text = chip_of(bench), Path("bench.toml").read_text(encoding="utf-8")
        for run, direction in enumerate(["tx", "tx", "rx", "rx"]):
            Path("bench.toml").write_text(text.replace("[array]", f'[array]\ndirection = "{direction}"'), "utf-8")
            with labcal.Station("bench.toml", drain=lambda on: on and chip.set_drain(True)) as station:
                assert station.run(None, f"run{run}").result["readings"] > 90
    assert (chip.resets, chip.burnt) == (1, False)


def test_a_loss_of_power_under_the_drain_ends_the_run(cli):
    with served("bench.toml", quick_bench(DRAINED)) as bench:
        bench.mocks.meter_faults.at = {20: "power_loss"}
        with labcal.Station("bench.toml", drain=chip_of(bench).set_drain) as station:
            result = station.run(None, "run").result
    assert (result["readings"], chip_of(bench).drain, "under the drain rail" in result["message"]) == (19, False, True)


def test_a_recovery_pinches_off_before_it_tests_the_chips(cli):
    with served("bench.toml", quick_bench(PA)) as bench:
        bench.mocks.meter_faults.at, chip, untested = {20: "power_loss"}, chip_of(bench), []
        bench.mocks.board.after_change = lambda: chip.holding[0x00A] or untested.append(chip.gates)
        assert cli(*RUN)[0] == 0
    assert untested[-1] == PINCHED_OFF


def test_no_external_pa_does_not_allow_a_reset_once_there_are_gate_codes(cli):
    with served("bench.toml", quick_bench({**PA, "reset": True, "options": {**PA["options"], "no_external_pa": True}})):
        code, _, err = cli(*RUN)
    assert (code, "array.reset is refused" in err) == (2, True)


def test_a_users_own_transmit_table_waits_for_the_drain_too(cli):
    start = 'tx.start = [{ write = 0x029, count = 4, value = "pa_on", when = "pa_on" }]'
    phase = 'tx.controls.phase = { address = 0x020, stride = 2, bits = 7, source = "code" }'
    Path("mine.toml").write_text(f'extends = "adar1000"\n{start}\n{phase}', encoding="utf-8")
    with pytest.raises(labcal.InputError, match="nobody to ask"):
        labcal.Station(quick_bench({**DRAINED, "profile": "mine.toml"}))


@pytest.mark.parametrize("command", [RUN, ("check", "bench.toml")])
def test_with_nobody_to_raise_the_drain_nothing_is_touched(cli, command):
    with served("bench.toml", quick_bench(DRAINED)) as bench:
        code, _, err = cli(*command)
        assert (code, bench.mocks.bridge.round_trips, Path("run").exists()) == (2, 0, False)
    assert "nobody to ask" in err


@pytest.mark.parametrize(("typed", "code"), [("\n", 0), ("", 3)])
def test_the_operator_is_asked_at_a_terminal(cli, monkeypatch, typed, code):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

        def readline(self):
            gates.append(chip_of(bench).gates)
            return typed

    gates = []
    monkeypatch.setattr(sys, "stdin", Terminal())
    with served("bench.toml", quick_bench(DRAINED)) as bench:
        got, _, err = cli(*RUN)
        assert_safe(bench)
    assert (got, gates, chip_of(bench).gates) == (code, [PINCHED_OFF], PINCHED_OFF)
    assert err.index("drain rail on, then press Enter") < err.index("drain rail off now")


def test_a_dry_run_raises_its_own_drain_and_never_the_real_one(cli):
    with labcal.Station(quick_bench(DRAINED), dry_run=True, drain=pytest.fail) as station:
        assert station.run(None, "run").result["against_truth"]["gain_max_db"] < 1


def test_a_drain_that_will_not_go_down_is_named(cli):
    with served("bench.toml", quick_bench(DRAINED)), labcal.Station("bench.toml", drain=lambda on: 1 / on) as station:
        run = station.run(None, "run")
    assert (run.outcome, "DRAIN RAIL MAY STILL BE ON" in run.result["message"]) == ("error", True)


@pytest.mark.parametrize("direction", ["tx", "rx"])
def test_a_start_that_fails_at_the_scratchpad_still_pinches_off_and_says_that_it_cannot_be_sure(cli, direction):
    with served("bench.toml", quick_bench({**PA, "direction": direction})) as bench:
        chip, transfer = chip_of(bench), chip_of(bench).transfer
        chip.transfer = lambda sent, receive: transfer(sent, receive) and None  # MISO is not wired
        code, _, err = cli(*RUN)
    assert (code, chip.gates, list(chip.holding[0x046:0x04A])) == (3, PINCHED_OFF, PINCHED_OFF)
    assert "Pinch-off could not be read back" in err


def test_the_drain_is_not_asked_for_unless_pinch_off_reads_back(cli):
    with served("bench.toml", quick_bench(DRAINED)) as bench:
        transfer = chip_of(bench).transfer
        chip_of(bench).transfer = lambda sent, receive: None if sent[:2] == b"\x00\x48" else transfer(sent, receive)
        with labcal.Station("bench.toml", drain=pytest.fail) as station:
            assert "Pinch-off could not be read back" in station.run(None, "run").result["message"]


@pytest.mark.parametrize(("array", "routing"), [(PA, 0x40), (LNA, 0x50)])
def test_transmitting_connects_the_lna_gate_only_if_it_has_a_safe_code(cli, array, routing):
    with served("bench.toml", quick_bench(array)) as bench:
        seen = set()
        bench.mocks.board.after_change = lambda: seen.add(chip_of(bench).holding[0x030])
        assert cli(*RUN)[0] == 0
    assert seen == {0, routing}


def test_receiving_warns_of_an_lna_bias_that_other_software_connected(cli, caplog):
    with served("bench.toml", quick_bench({"direction": "rx"})) as bench:
        assert (cli(*RUN)[0], caplog.text) == (0, "")
        chip_of(bench).holding[0x030], chip_of(bench).holding[0x02D] = 0x50, 0x6A
        code, _, err = cli("check", "bench.toml")
    assert (code, (caplog.text + err).count("may hold the LNAs pinched off")) == (3, 1)
    assert result_of("run")["outcome"] == "pass"


def test_a_profile_with_its_own_options_can_still_extend_a_shipped_one(tmp_path):
    text = 'extends = "adar1000"\noptions.mine = { about = "x" }'
    (tmp_path / "mine.toml").write_text(text, encoding="utf-8")
    assert {"mine", "pa_pinch_off"} <= set(load_profile(str(tmp_path / "mine.toml")).options)
