"""What `labcal check` finds, and a receiver that lags."""

from collections import deque
from pathlib import Path

import pytest

import labcal
from labcal.core.accuracy import accuracy
from tests.kit.builders import (
    BENCH,
    RUN,
    quick_bench,
    served,
    world,
)
from tests.kit.folders import table_of

CHECK = ("check", "bench.toml")


def line(out, topic):
    return next(each for each in out.splitlines() if each[5:].startswith(topic))


@pytest.mark.parametrize(("lag", "discard", "dead"), [(1, 0, []), (3, 1, []), (1, 0, [{"kind": "dead", "element": 0}])])
def test_check_names_a_receiver_that_lags(cli, lag, discard, dead):
    with served(
        "bench.toml", quick_bench(meter={"discard": discard} if discard else {}, lag_readings=lag, faults=dead)
    ):
        code, out, _ = cli(*CHECK)
    assert (code, f"Add {lag - discard} to meter.discard" in out, "array.settle" in out) == (3, True, False)


def test_discarding_cures_it(cli):
    with served("bench.toml", quick_bench(meter={"discard": 2}, lag_readings=2, snr_db=40)) as bench:
        assert cli(*CHECK)[0] == cli(*RUN)[0] == 0
    assert accuracy(table_of("run"), bench.world.truth).phase_avg_deg < 1


@pytest.mark.parametrize("plan", ["paper", "optimal"])
def test_a_run_on_such_a_receiver_says_so_and_gives_no_table(plan):
    bench, queue = world(elements=8, snr_db=40), deque([0.0])
    read = bench.read_watts
    bench.read_watts = lambda: queue.append(read()) or queue.popleft()
    with pytest.raises(labcal.UndeterminedError, match="follow the setting from 1 before"):
        labcal.calibrate(bench, bench, plan)
    assert accuracy(labcal.calibrate(bench, bench, plan, discard=1).response, bench.truth).phase_avg_deg < 1


@pytest.mark.parametrize("settling", ["2 ms", "15 ms", "50 ms"])
def test_a_slow_array_is_taken_neither_for_a_lag_nor_for_a_bad_unit(cli, settling):
    Path("bench.toml").write_text(BENCH + f'[simulation]\nsettling = "{settling}"\nsnr_db = 50', encoding="utf-8")
    code, out, _ = cli(*CHECK, "--dry-run")
    assert (code, out.count("FAIL"), "Raise array.settle" in out) == (3, 1, True)


def test_check_sees_a_sensor_that_clips_a_pair_without_a_word(cli):
    with served("bench.toml", quick_bench(meter={"model": "nrp"}, level_dbm=16.5)):
        code, out, _ = cli(*CHECK)
    assert (code, "overloaded" in out) == (3, True)


@pytest.mark.parametrize(
    "options",
    [
        {"snr_db": 20},
        {"isolation_db": 15},
        {"faults": [{"kind": "stuck_bit", "element": n, "bit": 1} for n in (0, 2)]},
        {"faults": [{"kind": "stuck", "element": n} for n in range(2)]},
    ],
)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_linear_bench_is_not_blamed_for_its_unit(cli, options, seed):
    with served("bench.toml", quick_bench({"phase_bits": 2}, seed=seed, **options)):
        assert not line(cli(*CHECK)[1], "linearity").startswith("FAIL")


def test_temperature_is_shown_as_a_change(cli):
    with served("bench.toml", quick_bench()) as bench:
        chip, transfer = bench.mocks.board.chips[0, 0], bench.mocks.board.chips[0, 0].transfer
        counts = iter([b"\x94", b"\x98"])
        chip.transfer = lambda sent, receive: next(counts) if sent == b"\x80\x33" else transfer(sent, receive)
        assert line(cli(*CHECK)[1], "temperature").endswith(" +5 deg C over this check")


def test_a_temperature_sensor_that_fails_is_named_and_the_check_goes_on(cli):
    with served("bench.toml", quick_bench()) as bench:
        bench.mocks.board.chips[0, 0].adc_works = False
        code, out, _ = cli(*CHECK)
    assert (code, "expected run" in out, bench.mocks.board.chips[0, 0].holding[0x032]) == (0, True, 0)
    assert "temperature sensor" in line(out, "temperature")


@pytest.mark.parametrize(
    ("options", "code", "words"),
    [
        ({}, 0, "expected run"),
        ({"faults": [{"kind": "dead", "element": 2}]}, 1, "no response from 2"),
        ({"snr_db": -20}, 3, "No signal"),
    ],
)
def test_check(cli, options, code, words):
    with served("bench.toml", **options):
        got, out, _ = cli("check", "bench.toml")
    assert got == code
    assert words in out


def test_check_sees_a_meter_that_lags(cli):
    with served("bench.toml", snr_db=50) as bench:
        measure, last = bench.world.measure, [0.0]
        bench.world.measure = lambda scene: last.append(measure(scene)) or 0.9 * last[-1] + 0.1 * last[-2]
        code, out, _ = cli("check", "bench.toml")
    assert (code, "too short" in out) == (3, True)


def test_check_reports_every_dead_link(cli):
    with served("bench.toml"):
        pass
    code, _, err = cli("check", "bench.toml")
    assert (code, "bridge socket" in err, "meter TCPIP" in err) == (3, True, True)
