"""The page in Debian's headless Chromium."""

import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

from pdisorder import Baseline, Monitor, MultiMonitor, scan

NAME = "</script><b>x</b><img src=x onerror=alert(1)>"
DRAWN = "name => document.getElementById('chart').data.find(x => x.name == name)"


@pytest.fixture
def shown(tmp_path):
    """Opens a report. The page must ask for nothing else, and raise nothing."""
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        page, troubles = browser.new_page(offline=True, timezone_id="Asia/Tokyo"), []
        for event in ("pageerror", "dialog", "request"):
            page.on(event, lambda trouble: troubles.append(trouble))
        page.on("console", lambda x: troubles.append(x.text) if x.type == "error" else None)

        def show(report):
            report.save(tmp_path / "page.html")
            page.goto((tmp_path / "page.html").as_uri())
            page.wait_for_selector("#chart .scatterlayer .trace", state="attached")
            return page

        yield show
        browser.close()
    assert [getattr(x, "url", x) for x in troubles] == [(tmp_path / "page.html").as_uri()]


def test_a_click_shows_an_incident_and_text_stays_text(shown):
    counts = np.random.default_rng(0).poisson(80, (900, 3))
    counts[400:410, 0], counts[700:705, 2] = 0, 500
    table = pd.DataFrame(
        counts, pd.date_range("2024-05-06", periods=900, freq="h"), ["a", "b", NAME]
    )
    page = shown(scan(table, history=300, false_alarm_every=1e6))
    assert page.inner_text("h1") == "2 incidents"
    assert "Learned from the first 300 bins" in page.inner_text("#lines")
    assert page.evaluate(DRAWN, "history")["y"][:300] == counts[:300, 0].tolist()
    page.click("#incidents button.rise")
    assert NAME in page.inner_text("#incidents button.rise")
    drawn = page.evaluate(DRAWN, "count")
    assert dict(zip(drawn["x"], drawn["y"], strict=True))["2024-06-04T04:00:00.000"] == 500
    assert len(drawn["x"]) < 150
    assert page.locator("img, b").count() == 0
    assert NAME[:24] in page.locator("#overview .ytick").all_text_contents()


def test_a_million_bins_are_thinned_until_zoomed(shown):
    counts = np.random.default_rng(0).poisson(20, 10**6)
    counts[600_000] = 900
    page = shown(Monitor(Baseline.fit(counts[:3000]), false_alarm_every=1e9).run(counts[3000:]))
    drawn = page.evaluate(DRAWN, "count")["y"]
    assert (len(drawn) < 3100, max(drawn)) == (True, 900)
    page.evaluate("Plotly.relayout('chart', {'xaxis.range': [500000.5, 500009.5]})")
    page.wait_for_function(f"({DRAWN})('count').y.length < 20")
    assert page.evaluate(DRAWN, "count")["y"][:10] == counts[500_000:500_010].tolist()


def test_the_title_counts_an_incident_that_is_still_open(shown, tmp_path):
    counts = np.random.default_rng(0).poisson([80] * 400 + [400] * 10)
    options = {"history": 300, "false_alarm_every": 1e6, "state": tmp_path / "s.json"}
    scan(counts[:404], **options)
    page = shown(scan(counts, **options))
    assert page.title() == page.inner_text("h1") == "1 open incident, none new"
    assert page.inner_text("#open").startswith("Still open: a rise")
    assert page.locator("#incidents").is_hidden()


def test_hundreds_of_incidents_can_be_sorted_and_filtered(shown):
    counts = np.random.default_rng(0).poisson(400, (12_500, 2))
    counts[500::100, 0], counts[550::100, 1] = 2000 + 10 * np.arange(120), 0
    counts[6000, 0] = 90_000
    monitors = MultiMonitor.fit({"up": counts[:400, 0], "down": counts[:400, 1]}, min_ratio=3)
    with warnings.catch_warnings(action="ignore"):
        report = monitors.run(counts[400:])
    page, listed = shown(report), len(report.incidents) + len(report.near_misses)
    assert page.inner_text("#found") == f"{listed} of {listed} shown"
    page.select_option("#order", "excess")
    assert "90,000" in page.locator("#incidents button").first.inner_text()
    page.fill("#find", "DOWN")
    falls = sum(x.streams == ["down"] for x in report.incidents)
    assert 0 < falls == page.locator("#incidents button").count()
    page.select_option("#side", "rise")
    assert page.inner_text("#found") == f"0 of {listed} shown"


def test_it_shows_a_rate_a_log_scale_and_the_sensitivity(shown):
    rng = np.random.default_rng(0)
    exposure = rng.integers(1000, 9000, 400)
    counts = rng.poisson(0.05 * exposure) * (np.arange(400) != 390)
    monitor = Monitor(Baseline.fit(counts[:300], exposure=exposure[:300]))
    page = shown(report := monitor.run(counts[300:], exposure=exposure[300:]))
    assert page.evaluate(DRAWN, "history")["y"][:300] == pytest.approx((counts / exposure)[:300])
    page.uncheck("#rate")
    assert page.evaluate(DRAWN, "count")["y"][:100] == counts[300:].tolist()
    page.check("#log")
    assert page.evaluate("document.getElementById('chart').layout.yaxis.type") == "log"
    assert 0 < page.evaluate(DRAWN, "count")["y"][90] < counts[:390].min()
    rises = page.evaluate("document.getElementById('power').data[0]")
    assert dict(zip(rises["x"], rises["y"], strict=True))[8] == report.sensitivity[1].rise
