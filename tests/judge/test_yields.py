import itertools

import pytest

from labcal.judge.limits import LimitResult
from labcal.judge.verdict import Outcome
from labcal.judge.yields import RunSummary, yield_listings

NUMBERS = itertools.count()


def limit(value, name="max_gain_ripple_db", at=4, frequency_hz=1e9, judged=True):
    margin = value - at if name.startswith("min") else at - value
    return LimitResult(name, frequency_hz, at, value, 0, margin, judged and margin >= 0, False, judged)


def run(dut, outcome, *limits, station="s"):
    return RunSummary(str(next(NUMBERS)), dut, station, None, "2026-01-01T09", "", Outcome(outcome), False, limits)


def test_yield_counts_each_units_first_and_last_verdicts_and_every_other_run():
    runs = [run("a", "error", limit(9, judged=False)), run("a", "pass", limit(1)), run("b", "fail", limit(5))]
    runs += [run("b", "pass", limit(1)), run("c", "pass", limit(3), station="t"), run("d", "aborted"), run("e", "pass")]
    overall, limits, trend, failed, unjudged = yield_listings(runs)
    assert overall.rows == [("3", "66.7%", "100.0%", "7", "1", "1", "1")]
    assert limits.rows == [("max_gain_ripple_db = 4", "1 GHz", "1", "0", "3", "2", "0.17")]
    assert trend.rows == [("s", "2026-01-01", "2", "50.0%", "1"), ("t", "2026-01-01", "1", "100.0%", "0")]
    assert failed.rows == [("b", "2026-01-01", "max_gain_ripple_db", "cleared by a retest")]
    assert unjudged.rows == [("d", "2026-01-01", "stopped")]


def test_gross_failures_count_as_failures_but_not_in_the_spread():
    good = [run(f"g{n}", "pass", limit(2 + n / 20)) for n in range(21)]
    near, weak = run("near", "fail", limit(4.1)), [run(f"w{n}", "fail", limit(13)) for n in range(3)]
    alone, mixed = (yield_listings(runs).limits.rows[0] for runs in ([*good, near], [*good, near, *weak]))
    assert (alone[2:4], mixed[2:4], mixed[4:]) == (("1", "0"), ("4", "3"), alone[4:])


@pytest.mark.parametrize(
    ("failure", "retest", "cleared"),
    [
        (limit(5), limit(3), True),
        (limit(5), limit(3, at=9), True),
        (limit(5), limit(5, at=9), False),
        (limit(5), limit(3, "max_gain_spread_db"), False),
        (limit(5), limit(3, frequency_hz=2e9), False),
        (limit(3, "min_level_dbm"), limit(5, "min_level_dbm"), True),
        (limit(3, "min_level_dbm"), limit(3, "min_level_dbm", at=0), False),
    ],
)
def test_a_retest_clears_a_failure_only_if_it_judged_that_limit(failure, retest, cleared):
    overall, _, _, failed, _ = yield_listings([run("SN1", "fail", failure), run("SN1", "pass", retest)])
    assert overall.rows[0][:3] == ("1", "0.0%", "100.0%" if cleared else "0.0%")
    assert failed.rows[0][2:] == (failure.name, "cleared by a retest" if cleared else "not cleared by its retest")


def test_a_limit_that_a_retest_could_not_settle_clears_nothing():
    dead = "max_dead_elements"
    runs = [
        run("a", "fail", limit(5)),
        run("a", "fail", limit(3, judged=False), limit(5, dead)),
        run("a", "pass", limit(0, dead)),
    ]
    assert yield_listings(runs)[0].rows[0][2] == "0.0%"


def test_a_pass_does_not_excuse_a_later_failure_even_in_a_run_that_broke_down():
    overall = yield_listings([run("a", "pass", limit(1)), run("a", "error", limit(5))])[0]
    assert overall.rows == [("1", "100.0%", "0.0%", "2", "0", "0", "0")]


def test_letter_case_and_spaces_make_no_other_unit_but_no_serial_does():
    runs = [run("SN17", "fail", limit(5)), run("sn17", "pass", limit(1)), run("SN17 ", "pass", limit(1))]
    assert yield_listings(runs)[0].rows[0][:3] == ("1", "0.0%", "100.0%")
    assert yield_listings([run(None, "pass", limit(1)), run(None, "pass", limit(1))])[0].rows[0][0] == "2"
