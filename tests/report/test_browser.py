"""The pages in a real browser. It needs Chromium, its driver and selenium, which .ci/run installs and insists on."""

import os
import shutil
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.kit.builders import calibrated, dry_run, fault
from tests.kit.saved import save

BROWSER, DRIVER = shutil.which("chromium"), shutil.which("chromedriver")
QUIET = [
    "headless",
    "no-first-run",
    *(f"disable-{each}" for each in ("gpu", "quic", "background-networking", "component-update", "sync")),
]
SEEN = """
const top = selector => document.querySelector(selector)?.getBoundingClientRect().top;
return {
    broken: [...document.images].filter(each => !each.naturalWidth).length,
    images: document.images.length,
    fetched: performance.getEntriesByType("resource").length,
    overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
    rows: document.querySelector("table").rows.length - 1,
    plot: top("img"),
    table: top("table"),
    injected: document.querySelectorAll("script, i").length,
};
"""


@pytest.fixture
def browser(tmp_path):
    if "LABCAL_BROWSER_REQUIRED" not in os.environ and not (BROWSER and DRIVER and find_spec("selenium")):
        pytest.skip("needs chromium, chromedriver and selenium")
    from selenium import webdriver

    assert DRIVER, "selenium would otherwise try to download one"
    options = webdriver.ChromeOptions()
    options.binary_location = BROWSER
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in [*QUIET, f"user-data-dir={tmp_path / 'profile'}", *["no-sandbox"] * as_root]:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(DRIVER)) as driver:
        yield driver


@pytest.mark.slow
def test_the_pages_in_chromium(cli, browser):
    sequence = 'frequencies = ["27 GHz", "28 GHz"]\nguards = false\nlimits.max_gain_spread_db = 6'
    dry_run(cli, "small", sequence, "--dut", "<i>" + "W" * 150, **fault("weak"))
    readings = calibrated({"guards": False}, elements=64, codes=64, **fault("dead"))[0].readings
    cli("solve", save([["setting", "power_w"], *([each.setting, each.power_w] for each in readings)]), "--out", "large")
    for words in (
        "report small",
        "yield small --simulated --html y.html",
        "compare large large --html c.html",
    ):
        assert cli(*words.split())[0] == 0

    def seen(page, width=1100):
        browser.set_window_size(width, 1000)
        browser.get(Path(page).absolute().as_uri())
        found = browser.execute_script(SEEN)
        assert [found[key] for key in ("broken", "fetched", "overflow", "injected")] == [0] * 4, page
        assert browser.get_log("browser") == []
        return found

    for page, elements in (("small/28GHz/report.html", 4), ("large/report.html", 64)):
        found = seen(page)
        assert (found["images"], found["rows"]) == (4, elements)
        assert found["plot"] < 800 > found["table"] - 400, "the elements lead"
        seen(page, width=500)
    assert [seen(page)["images"] for page in ("y.html", "c.html", "small/report.html")] == [2, 2, 2]
    browser.find_element("link text", "28 GHz").click()
    assert "offset (deg)" in browser.find_element("tag name", "table").text
