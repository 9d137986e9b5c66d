"""What the notes and warnings say of crowds of incidents, and of wild covariates."""

import datetime as dt
import zoneinfo

import numpy as np
import pandas as pd
import pytest

from pdisorder import Baseline, DataWarning, Monitor, MultiMonitor, scan
from pdisorder._base._calendar import DAY, HOUR, Calendar
from pdisorder._monitor._crowding import notes_on_crowding

RARE = {"false_alarm_every": 1e7, "periods": []}
NEW_YEAR = int(np.datetime64("2024-01-01", "us").astype(int))


def notes(hours, zone=dt.UTC):
    """Return the notes on incidents in these hours of 2024, with a budget of one a month."""
    calendar = Calendar(NEW_YEAR, HOUR, True, zone)
    return " ".join(notes_on_crowding(calendar, calendar.starts(hours), (0, 366 * 24), 720))


@pytest.mark.parametrize("day", ["03-10", "03-31", "04-07", "10-06", "10-27", "11-03"])
@pytest.mark.parametrize("zone", [dt.UTC, None])
def test_a_crowd_after_a_change_of_the_clocks_is_named(day, zone):
    start = (int(np.datetime64(f"2024-{day}", "us").astype(int)) - NEW_YEAR) // HOUR
    hours = start + DAY // HOUR + 53 * np.arange(5)
    assert all(word in notes(hours, zone) for word in (f"2024-{day}", "zone", "time_zone="))
    assert notes(hours, zoneinfo.ZoneInfo("Europe/Berlin")) == ""


def test_a_crowd_at_one_time_of_day_is_named():
    assert "5 of 6 incidents began at about 06:00" in notes([*(6 + 24 * 61 * np.arange(5)), 4000])


def test_incidents_at_random_seldom_bring_a_note():
    rng = np.random.default_rng(0)
    assert sum(bool(notes(rng.integers(0, 366 * 24, 12))) for _ in range(200)) < 30


@pytest.mark.filterwarnings("ignore::pdisorder.DataWarning")
@pytest.mark.long
def test_the_zone_that_the_note_asks_for_ends_the_crowd():
    times = pd.date_range("2024-02-12", periods=96 * 63, freq="15min", tz="UTC")
    local = times.tz_convert("Europe/Berlin")
    means = np.where((local.hour >= 8) & (local.hour < 18), 400, 20)
    counts = pd.Series(np.random.default_rng(0).poisson(means), times)
    report = scan(counts)
    assert len(report.incidents) < 4 or "time_zone=" in str(report)
    report = scan(counts, time_zone="Europe/Berlin", false_alarm_every=1e7)
    assert (report.incidents, "zone" in str(report)) == ([], False)


def weather(flag=False):
    """The thermometer fails in bin 350, where it is hot. The counts triple in bin 380."""
    rng = np.random.default_rng(0)
    heat = rng.integers(0, 2, 400) * 10.0 if flag else rng.normal(10, 5, 400)
    heat[350] = 10 if flag else 25
    means = 200 * np.exp(0.05 * heat) * np.where(np.arange(400) == 380, 3, 1)
    heat[350] = -9999
    times = pd.date_range("2024-05-06", periods=400, freq="h", name="time")
    return pd.DataFrame({"a": rng.poisson(means), "b": rng.poisson(means), "heat": heat}, times)


WILD = "'heat' is far outside its history in 1 bin, with values such as -9999"


@pytest.mark.parametrize("flag", [False, True])
@pytest.mark.parametrize("way", ["run", "update", "many"])
def test_a_wild_covariate_is_missing_in_watched_bins(way, flag):
    table = weather(flag)
    if way == "many":
        monitor = MultiMonitor.fit(table[:300], covariates=["heat"], **RARE)
    else:
        table = table.drop(columns="b")
        baseline = Baseline.fit(table[:300], covariates=["heat"], periods=[])
        monitor = Monitor(baseline, false_alarm_every=1e7)

    def found():
        if way == "update":
            return [monitor.update(n, covariates=[x]) for n, x in table[300:].to_numpy()]
        report = monitor.run(table[300:])
        return report.incidents + report.near_misses

    with pytest.warns(DataWarning, match=WILD):
        assert [x.bin for x in found() if x] == [380]


@pytest.mark.parametrize("stop", [351, 352])
def test_a_wild_covariate_stays_missing_when_a_scan_resumes(stop, tmp_path):
    table = weather()
    options = RARE | {"history": 300, "covariates": ["heat"], "state": tmp_path / "s.json"}
    with pytest.warns(DataWarning, match=WILD):
        assert scan(table[:stop], **options).incidents == []
    assert scan(table[stop:360], **options).incidents == []
    # The file now holds the value again, which is neither a revision nor worth another warning.
    report = scan(table, **options)
    assert ([x.bin for x in report.incidents], report.bins.min()) == ([380], 359)


@pytest.mark.parametrize("code", [-99, 199])
def test_a_short_code_for_a_missing_covariate_does_not_ring(code):
    table = weather(flag=False).drop(columns="b").replace(-9999, code)
    monitor = Monitor(
        Baseline.fit(table[:300], covariates=["heat"], periods=[]), false_alarm_every=1e7
    )
    with pytest.warns(DataWarning, match=f"far outside its history in 1 bin, .* such as {code}"):
        assert [x.bin for x in monitor.run(table[300:]).alarms] == [380]
