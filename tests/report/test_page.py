from pathlib import Path

from tests.kit.builders import dry_run, fault, quick_bench, served, write_bench


def test_the_report_is_self_contained_and_keeps_markup_as_text(cli):
    write_bench(simulation={"faults": [{"kind": "dead", "element": 1}]})
    cli("run", "bench.toml", "--out", "run", "--dry-run", "--dut", "<b>&x")
    page = Path("run/report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;&amp;x" in page
    assert page.index("Element 1 is dead") < page.index("<img")
    assert page.count("src=") == page.count('src="data:') == 3


def page_of(folder):
    return Path(folder, "report.html").read_text(encoding="utf-8")


def test_a_report_needs_no_solver_and_calls_an_unjudged_unit_no_pass(cli, monkeypatch):
    dry_run(cli, "run", "guards = true", **fault("dead"))
    monkeypatch.setattr("labcal.sequences.methods.Calibrator.solve", None)
    Path("run/readings.jsonl").write_bytes(b"".join(Path("run/readings.jsonl").read_bytes().splitlines(True)[:50]))
    assert cli("report", "run")[0] == 0
    assert "calibrated, not judged" in page_of("run")
    assert not any(words in page_of("run") for words in ("PASS:", "banner pass"))
    assert all(words in page_of("run") for words in ("at 28 GHz", "sequence s.toml", "journal has only 50"))


def test_a_later_verification_that_fails_takes_the_pass_off_the_page(cli):
    with served("bench.toml", quick_bench()) as bench:
        cli("run", "bench.toml", "--out", "run", "--sequence", "production")
        assert "PASS: within its limits" in page_of("run")
        bench.world.truth = bench.world.truth * [[1], [1j], [1], [-1]]
        assert cli("verify", "run")[0] == 1
    assert ("PASS:" in page_of("run"), "None." in page_of("run"), "NOT CONFIRMED" in page_of("run")) == (
        False,
        False,
        True,
    )
