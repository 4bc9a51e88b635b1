from pathlib import Path

import numpy as np
import pytest

from labcal.core.accuracy import accuracy
from labcal.core.errors import BenchError
from labcal.studies.rough import EFFECTS
from tests.kit.builders import RUN, dry_run, fault, interrupted, quick_bench, served, stopped, world, write_sequence
from tests.kit.folders import journal, junit_counts, kinds_of, limits_of, result_of, table_of, yield_row


def test_resume_repeats_nothing_and_allows_for_a_torn_line_and_a_moved_level(cli):
    with served("bench.toml", quick_bench(snr_db=60)) as bench:
        interrupted(cli, bench)
        saved = journal()
        Path("run/readings.jsonl").write_bytes(saved + b'{"setting": "Ant0')
        bench.world.level_db = 1.0
        assert cli("resume", "run", "--no-report")[0] == 0
    assert journal().startswith(saved)
    assert journal().count(b'"step": "step') == 93
    assert accuracy(table_of("run"), bench.world.truth).phase_max_deg < 0.3
    assert "finished already" in cli("resume", "run")[1]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda bench: setattr(bench.world, "level_db", -6), "level has moved by -6"),
        (
            lambda bench: setattr(bench.world, "truth", bench.world.truth * np.array([[1], [1j], [-1], [-1j]])),
            "another unit",
        ),
        (lambda bench: setattr(bench.mocks.meter, "idn", "Keysight,U2049XA,OTHER,1"), "the meter was"),
    ],
)
def test_resume_refuses_a_changed_bench(cli, change, words):
    with served("bench.toml", quick_bench()) as bench:
        interrupted(cli, bench)
        saved = journal()
        change(bench)
        code, _, err = cli("resume", "run")
    assert (code, journal()) == (3, saved)
    assert words in err


THREE = 'frequencies = ["9 GHz", "10 GHz", "11 GHz"]\nguards = false\nlimits.max_dead_elements = 0'
RESUME = ("resume", "run", "--no-report")


def stop_at_the_second_frequency(cli, bench):
    bench.mocks.meter_faults.at = dict.fromkeys([94, 95, 96], "sentinel")
    code = cli(*RUN, *write_sequence(THREE), "--dut", "SN1")[0]
    assert (result_of("run/9GHz")["readings"], result_of("run/10GHz")["readings"]) == (93, 0)
    return code


def test_a_sequence_resumes_at_its_second_frequency(cli):
    with served("bench.toml", quick_bench()) as bench:
        bench.mocks.meter_faults.at = dict.fromkeys([150, 151, 152], "sentinel")
        assert cli(*RUN, *write_sequence(THREE))[0] == 3
        assert cli("resume", "run/10GHz", "--no-report")[0] == 0
        assert bench.mocks.source.number("FREQ") == bench.mocks.meter.number("FREQ") == 11e9
    assert (result_of("run")["readings"], result_of("run")["judged"], kinds_of("run")) == (3 * 93 + 16, True, [])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda bench: setattr(bench.world, "truth", world(seed=7).truth), "another unit"),
        (lambda bench: setattr(bench.world, "level_db", -10), "level has moved"),
        (lambda bench: setattr(bench.mocks.meter, "idn", "Keysight,U2049XA,OTHER,1"), "the meter was"),
    ],
)
def test_a_resume_between_frequencies_is_checked_against_the_last_one(cli, change, words):
    with served("bench.toml", quick_bench()) as bench:
        assert stop_at_the_second_frequency(cli, bench) == 3
        sound = bench.world.truth, bench.mocks.meter.idn
        change(bench)
        code, _, err = cli(*RESUME)
        assert (code, words in err, result_of("run")["readings"], "resumes" in result_of("run")) == (3, True, 93, False)
        bench.world.level_db, bench.world.truth, bench.mocks.meter.idn = 0, *sound
        assert cli(*RESUME, "--dut", " sn1")[0] == 0
    assert [resume["unit_checked"] for resume in result_of("run")["resumes"]] == [True]


@pytest.mark.parametrize(("readings", "checked"), [(3, False), (44, False), (70, True)])
def test_a_unit_that_cannot_be_told_from_another_is_marked(cli, readings, checked):
    with served("bench.toml", quick_bench()):
        stopped(readings, "production")
        code, out, _ = cli(*RESUME)
    assert (code, result_of("run")["resumes"][0]["unit_checked"]) == (0, checked)
    assert ("Finding (unchecked)" in out) is (b"unchecked" in Path("run/junit.xml").read_bytes()) is (not checked)
    assert ("PASS, but the unit was not checked" in out, junit_counts("run")["skipped"]) == (
        not checked,
        int(not checked),
    )
    cli("solve", "run", "--out", "again", "--no-report")
    assert ("unchecked" in kinds_of("again")) is (not checked)


def test_another_serial_number_is_refused(cli):
    with served("bench.toml", quick_bench()):
        stopped(3)
        code, _, err = cli(*RESUME, "--dut", "SN2")
    assert (code, "a run of unit 'SN1'" in err) == (2, True)


@pytest.mark.parametrize("sequence", ["guards = false", THREE])
def test_a_new_bench_is_recorded_and_used_from_then_on(cli, sequence):
    with served("bench.toml", quick_bench()) as first:
        stopped(150 if sequence == THREE else 60, write_sequence(sequence)[1])
    with served("new.toml", quick_bench()) as second:
        assert cli(*RESUME, "--bench", "new.toml")[0] == 0
        for table in ["run/9GHz", "run/10GHz", "run/11GHz"] if sequence == THREE else ["run"]:
            assert cli("verify", table)[0] == 0
    assert result_of("run")["settings"]["bench"]["meter"]["resource"] == second.mocks.resource
    assert result_of("run")["resumes"][0]["earlier_bench"]["meter"]["resource"] == first.mocks.resource


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"frequency": 11e9}, "the bench at 11 GHz"),
        ({"array": {"phase_sense": -1}}, "array.phase_sense was 1"),
        ({"array": {"direction": "rx"}}, "other direction"),
        ({"meter": {"averages": 4}}, "meter.averages was 1"),
        ({"meter": {"path_loss_db": 2}}, "meter.path_loss_db was None"),
    ],
)
def test_a_new_bench_may_differ_in_its_addresses_alone(cli, keys, words):
    with served("bench.toml", quick_bench()):
        stopped(3)
    before = Path("run/run.json").read_bytes()
    with served("new.toml", quick_bench(**keys)):
        code, _, err = cli(*RESUME, "--bench", "new.toml")
    assert (code, words in err, Path("run/run.json").read_bytes()) == (2, True, before)


def test_a_resumed_run_reaches_its_database_and_drops_its_old_report(cli):
    with served("bench.toml", quick_bench(**fault("dead"))):
        stopped(70, "production", db="units.db")
        assert (yield_row(cli, "--db", "units.db")["stopped"], cli("report", "run")[0]) == ("1", 0)
        assert cli(*RESUME)[0] == 1
    row = yield_row(cli, "--db", "units.db")
    assert (row["units"], row["final"], row["runs"], row["stopped"]) == ("1", "0.0%", "1", "0")
    assert not Path("run/report.html").exists()


def test_resuming_a_finished_run_gives_its_verdict_and_mends_the_database(cli):
    dry_run(cli, "run", "production", "--db", "units.db", **fault("dead"))
    Path("units.db").unlink()
    code, out, _ = cli(*RESUME)
    assert (code, "finished already" in out, "Verdict: FAIL" in out) == (1, True, True)
    assert yield_row(cli, "--db", "units.db")["units"] == "1"


def test_a_failure_stands_if_the_bench_then_breaks_down(cli):
    with served("bench.toml", quick_bench(**fault("dead"))) as bench:
        assert stop_at_the_second_frequency(cli, bench) == 1
        assert "(element 2). Then: " in result_of("run")["message"]
        assert (yield_row(cli, "run")["first pass"], yield_row(cli, "run")["bench errors"]) == ("0.0%", "0")
        assert cli(*RESUME)[0] == 1
    assert (result_of("run")["parts"], result_of("run")["complete"]) == (["9GHz", "10GHz", "11GHz"], True)


def test_a_failure_stands_if_the_run_is_then_stopped_or_killed(cli):
    with served("bench.toml", quick_bench(**fault("dead"))), pytest.raises(KeyboardInterrupt):
        stopped(100, write_sequence(THREE)[1])
    assert (result_of("run")["outcome"], limits_of("run")["max_dead_elements"]["frequency_hz"]) == ("fail", 9e9)
    Path("run/result.json").unlink()
    assert yield_row(cli, "run")["first pass"] == "0.0%"


def test_a_folder_that_was_killed_as_it_began_can_be_used_again(cli):
    Path("run").mkdir()
    Path("run/readings.jsonl").touch()
    assert "Run again, into the same folder" in cli(*RESUME)[2]
    assert dry_run(cli, "run")[0] == 0


def test_but_not_one_that_has_readings(cli):
    Path("run").mkdir()
    Path("run/readings.jsonl").write_bytes(b"{}\n")
    status, _, err = dry_run(cli, "run")
    assert (status, "never overwritten" in err) == (2, True)
    assert (Path("run/run.json").exists(), Path("run/readings.jsonl").read_bytes()) == (False, b"{}\n")


@pytest.mark.parametrize("sequence", ["limits.max_dead_elements = 0", THREE])
def test_a_stop_that_fails_outranks_a_failed_unit(cli, monkeypatch, sequence):
    def cut_off(self):
        raise BenchError("no link.")

    monkeypatch.setattr("labcal.drivers.chips.array.RegisterArray.make_safe", cut_off)
    code, _, err = dry_run(cli, "run", sequence, **fault("dead"))
    assert (code, "THE ARRAY MAY STILL BE ON" in err, yield_row(cli, "run")["first pass"]) == (3, True, "0.0%")


def test_a_stop_as_a_failed_frequency_is_verified_leaves_the_others_to_be_resumed(cli, monkeypatch):
    def press(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("labcal.runner.attempt.read_unseen", press)
        assert dry_run(cli, "run", f"verify = true\n{THREE}", **fault("dead"))[0] == 130
    assert [result_of("run")[key] for key in ("outcome", "complete", "parts")] == ["fail", False, ["9GHz"]]


@pytest.mark.parametrize(("before_db", "after_db", "code"), [(0, -2.6, 3), (-2.6, 0, 3), (0, 0, 0), (-9, -6.4, 1)])
def test_a_step_in_level_at_a_resume_is_in_the_levels_uncertainty(cli, before_db, after_db, code):
    with served("bench.toml", quick_bench()) as bench:
        bench.world.level_db = before_db
        stopped(50, write_sequence("limits.min_level_dbm = -21.5")[1])
        bench.world.level_db = after_db
        assert cli(*RESUME)[0] == code


def test_a_unit_that_was_not_checked_clears_no_failure_and_is_not_golden(cli):
    with served("bench.toml", quick_bench(**fault("dead"))) as bench:
        flags = "--sequence", "production", "--dut", "SN1", "--db", "u.db", "--no-report"
        assert cli("run", "bench.toml", "--out", "first", *flags)[0] == 1
        stopped(3, "production", db="u.db")
        bench.world.truth[2] = world().truth[2]
        assert cli(*RESUME)[0] == 0
        code, _, err = cli("run", "bench.toml", "--out", "next", *write_sequence('golden = "run"'))
    assert (code, "include unchecked" in err) == (2, True)
    for source in (("first", "run"), ("--db", "u.db")):
        assert yield_row(cli, *source).items() >= {"units": "1", "runs": "2", "final": "0.0%"}.items()


def test_nor_is_it_a_plain_pass_at_its_later_frequencies(cli):
    with served("bench.toml", quick_bench()):
        stopped(3, write_sequence(THREE)[1])
        assert cli(*RESUME)[0] == 0
    assert kinds_of("run/11GHz") == ["unchecked"]


@pytest.mark.parametrize("effect", ["all", "memory", "wander"])
@pytest.mark.slow
def test_a_rough_bench_can_be_resumed(cli, effect):
    with served("bench.toml", quick_bench(snr_db=45, **EFFECTS[effect])) as bench:
        stopped(85, "production")
        assert cli("resume", "run", "--no-report")[0] == 0
        error = accuracy(table_of("run"), bench.world.in_use)
    assert (error.phase_rms_deg < 0.8, result_of("run")["judged"]) == (True, True)
