import json
import re
from pathlib import Path

import numpy as np
import pytest

from tests.kit.builders import calibrated, dry_run, fault, quick_bench, served, world, write_bench
from tests.kit.folders import result_of
from tests.kit.gains import jagged_chip, table_of_chip, with_gain_table
from tests.kit.saved import write_table


def test_the_report_is_self_contained_and_keeps_markup_as_text(cli):
    write_bench(simulation={"faults": [{"kind": "dead", "element": 1}]})
    cli("run", "bench.toml", "--out", "run", "--dry-run", "--dut", "<b>&x")
    page = Path("run/report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;&amp;x" in page
    assert page.index("Element 1 is dead") < page.index("<img")
    assert page.count("src=") == page.count('src="data:') == 4


def page_of(folder):
    return Path(folder, "report.html").read_text(encoding="utf-8")


def test_a_report_needs_no_solver_and_calls_an_unjudged_unit_no_pass(cli, monkeypatch):
    dry_run(cli, "run", "guards = true", **fault("dead"))
    monkeypatch.setattr("labcal.sequences.methods.Calibrator.solve", None)
    Path("run/readings.jsonl").write_bytes(b"".join(Path("run/readings.jsonl").read_bytes().splitlines(True)[:50]))
    assert cli("report", "run")[0] == 0
    assert "calibrated, not judged" in page_of("run")
    assert not any(words in page_of("run") for words in ("PASS:", "banner pass"))
    assert all(words in page_of("run") for words in ("<dd>28 GHz", "<td>s.toml", "journal has only 50"))


def test_a_later_verification_that_fails_takes_the_pass_off_the_page(cli):
    with served("bench.toml", quick_bench()) as bench:
        cli("run", "bench.toml", "--out", "run", "--sequence", "production")
        assert "PASS: within its limits" in page_of("run")
        bench.world.truth = bench.world.truth * [[1], [1j], [1], [-1]]
        assert cli("verify", "run")[0] == 1
    assert ("PASS:" in page_of("run"), "no findings" in page_of("run"), "NOT CONFIRMED" in page_of("run")) == (
        False,
        False,
        True,
    )


def text_of(page):
    return " ".join(re.sub(r"<style>.*?</style>|<[^>]+>", " ", page, flags=re.DOTALL).split())


@pytest.fixture
def drawn(monkeypatch):
    """The axes of every figure that goes onto a page, by title. Nothing is rendered."""
    axes = {}

    def keep(figure):
        axes.update({axis.get_title("left"): axis for axis in figure.axes if axis.get_title("left")})
        return b""

    monkeypatch.setattr("labcal.report.plots.canvas.png", keep)
    return axes


def limit_lines(axis):
    return sorted(line.get_ydata()[0] for line in axis.lines if line.get_linestyle() == "--")


def assert_every_plot_has_a_key(drawn):
    assert [title for title, axis in drawn.items() if not (axis.get_legend() or axis.images[0].colorbar)] == []


def test_the_report_leads_with_each_element_against_its_limits(cli, drawn):
    dry_run(cli, "run", "production", snr_db=50, seed=5, **fault("weak", loss_db=8))
    cli("report", "run")
    truth, text = world(seed=5, **fault("weak", loss_db=8)).truth, text_of(page_of("run"))
    offsets = (truth / abs(truth) * np.exp(-2j * np.pi * np.arange(8) / 8)).sum(axis=1)
    gain_db = 20 * np.log10(abs(truth)).mean(axis=1) + 30
    rows = np.array(re.findall(r" (\d) ([-+][\d.]+) ([-+][\d.]+) [\d.]+ [\d.]+", text), float)
    assert rows[:, 1] == pytest.approx(gain_db - gain_db.mean(), abs=0.05)
    assert rows[:, 2] == pytest.approx(np.angle(offsets / offsets[0], deg=True), abs=0.5)
    assert drawn["Phase offset from element 0"].lines[0].get_ydata() == pytest.approx(rows[:, 2], abs=0.06)
    assert (
        text.index("28 GHz")
        < text.index(f"{gain_db.mean():.1f} dBm")
        < text.index("offset (deg)")
        < text.index("Limits")
    )
    low, high = limit_lines(drawn["Gain"])
    assert (high - low, [low < each < high for each in rows[:, 1]]) == (pytest.approx(6), [True, True, False, True])
    assert (limit_lines(drawn["Rms phase error"]), limit_lines(drawn["Gain ripple"])) == ([12], [4.5])
    assert_every_plot_has_a_key(drawn)
    assert all(words in text for words in ("time to boot 3 s", "SPI clock 1 MHz", "Gain spread between elements"))
    assert re.findall(r"None|[{}]|\b[a-z]+_[a-z]+|\d{8}\.0", text) == []


def test_colours_mean_the_same_on_a_good_unit_and_a_bad_one(cli, drawn):
    scales = []
    for name, simulation in (("good", {}), ("bad", {"phase_error_deg": 40, "gain_error_db": 4, "snr_db": 22})):
        dry_run(cli, name, "guards = false", **simulation)
        cli("report", name)
        scales.append({title: axis.images[0].get_clim() for title, axis in drawn.items() if axis.images})
    assert (len(scales[0]), scales[0]) == (4, scales[1])


def test_several_frequencies_are_plotted_and_the_mock_varies_with_them(cli, drawn):
    sequence = 'frequencies = ["26 GHz", "28 GHz", "30 GHz"]\nguards = false\nlimits.max_rms_phase_error_deg = 12'
    assert dry_run(cli, "run", sequence, snr_db=60)[0] == cli("report", "run")[0] == 0
    lines = drawn["Phase offset from element 0, by element"].lines
    assert [line.get_xdata().tolist() for line in lines] == [[26, 28, 30]] * 4
    assert max(np.ptp(line.get_ydata()) for line in lines) > 5
    assert limit_lines(drawn["Rms phase error"]) == limit_lines(drawn["Rms phase error, by element"]) == [12]
    assert "Frequency 26 GHz, 28 GHz, 30 GHz" in text_of(page_of("run")).partition("Settings")[2]
    assert all(result_of(f"run/{n}GHz")["against_truth"]["phase_max_deg"] < 0.5 for n in (26, 28, 30))
    assert cli("verify", "run/26GHz")[0] == 0
    assert_every_plot_has_a_key(drawn)


def test_the_yield_page_has_histograms_trends_and_the_failed_serials(cli, drawn):
    for dut, faults in (("<i>1", fault("weak")), ("SN2", {}), ("SN3", {})):
        dry_run(cli, f"runs/{dut[-1]}", "guards = false\nlimits.max_gain_spread_db = 6", "--dut", dut, **faults)
    code, out, _ = cli("yield", "runs", "--simulated", "--html", "pages/yield.html")
    page = Path("pages/yield.html").read_text(encoding="utf-8")
    assert (code, "&lt;i&gt;1" in page, "<i>1" in out, "SN2" in page + out) == (0, True, True, False)
    histogram = drawn["Histogram"]
    assert (sum(bar.get_height() for bar in histogram.patches), histogram.lines[0].get_xdata()[0]) == (3, 6)
    assert limit_lines(drawn["Trend"]) == [6]
    assert drawn["First-pass yield"].lines[0].get_ydata() == pytest.approx([0, 50, 200 / 3])
    assert_every_plot_has_a_key(drawn)
    assert cli("yield", "runs", "--html", "none.html")[0] == 0


def test_compare_draws_a_page_but_never_over_data(cli, drawn):
    dry_run(cli, "run", "guards = false")
    write_table("vna.csv", world().truth * [[1], [1], [np.exp(0.2j)], [1]])
    cli("solve", "vna.csv", "--out", "vna", "--no-report")
    assert cli("compare", "run", "vna", "--html", "page.html")[0] == 0
    by_element = drawn["Phase, B less A"].lines[0].get_ydata().reshape(4, 8).mean(axis=1)
    assert by_element - by_element[0] == pytest.approx([0, 0, np.degrees(0.2), 0], abs=2)
    assert_every_plot_has_a_key(drawn)
    before = Path("vna.csv").read_bytes()
    assert (cli("compare", "run", "vna", "--html", "vna.csv")[0], Path("vna.csv").read_bytes()) == (2, before)


def test_a_calibration_plots_itself_and_has_a_summary_for_notebooks():
    cal, _ = calibrated({"guards": False}, **fault("dead"))
    figure, summary = cal.plot(), text_of(cal._repr_html_())
    assert figure.axes[1].lines[0].get_ydata() == pytest.approx(cal.element_offset_deg[cal.live])
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert all(words in summary for words in (f"{cal.element_offset_deg[3]:+.1f}", "dBm", "Element 2 is dead"))
    assert repr(cal) == "<Calibration of 4 elements x 8 codes; findings: dead>"


def test_inferred_states_are_not_shown_as_measured(cli, drawn):
    dry_run(cli, "run", 'plan = "optimal"\nbudget = 30')
    cli("report", "run")
    assert "states are inferred" in text_of(page_of("run")).partition("Elements")[0]
    assert drawn["Gain ripple"].get_legend_handles_labels()[1] == ["mostly inferred"]


def test_a_planar_array_with_a_cosine_pattern_is_covered_over_its_front_half(cli, drawn):
    write_bench({"chips": [{"address": 0}, {"address": 1}]}, geometry={"columns": 4, "cosine_power": 1})
    cli("run", "bench.toml", "--dry-run", "--no-guards", "--out", "run")
    (coverage,) = (axis for title, axis in drawn.items() if title.startswith("Coverage"))
    before, after = (np.median(line.get_xdata()) for line in coverage.lines)
    assert 0 < before < after < 20 * np.log10(8)
    assert "p5 none" in cli("codebook", "run", "--directions=0")[1]


def test_a_run_with_gain_codes_shows_them_and_its_own_taper(cli, monkeypatch, drawn):
    dry_run(cli, "run", "codebook.directions = [10]", array={"gain_bits": 5})
    with_gain_table(monkeypatch, jagged_chip(4, 32, 8))
    result = result_of("run")
    result["settings"]["sequence"]["codebook"]["sidelobes_db"] = 18
    Path("run/result.json").write_text(json.dumps(result), encoding="utf-8")
    assert cli("report", "run")[0] == 0
    text = text_of(page_of("run"))
    assert all(words in text for words in ("× 32 gain codes ×", "gain codes in use 32", "After, to be expected"))
    assert np.ptp(drawn["Gain against gain code"].lines[0].get_ydata()) == pytest.approx(30, abs=1.5)
    assert [line.get_label() for line in drawn["Shaped beam at 10°"].lines] == [
        "phase alone",
        "levelled",
        "18 dB taper",
    ]
    assert_every_plot_has_a_key(drawn)


def test_a_notebook_shows_gain_codes_too():
    cal = table_of_chip(jagged_chip(4, 16, 8), 0.1, 1)
    assert "Phase against gain code" in [axis.get_title("left") for axis in cal.plot().axes]
    assert all(words in cal._repr_html_() for words in ("16 gain codes", "After, to be expected"))


@pytest.mark.parametrize(("plan", "shown"), [("paper", True), ("rev", False)])
def test_the_error_after_correction_is_given_only_where_single_codes_were_measured(cli, drawn, plan, shown):
    dry_run(cli, "run", f'plan = "{plan}"')
    cli("report", "run")
    assert ("Before and after correction" in page_of("run")) == shown
