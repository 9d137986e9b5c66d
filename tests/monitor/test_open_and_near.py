"""Open incidents and near misses are shown apart from what is new, on every way out."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from simulated_watch import at_once
from stand_ins import serving

from pdisorder import Baseline, Incident, Monitor, MultiMonitor, scan
from pdisorder._cli import main
from pdisorder._monitor._core._arrays import COUNT, GIVEN
from pdisorder._monitor._report import Report, Watched, tracks_of

RARE = {"false_alarm_every": 1e7, "periods": []}
START = pd.Timestamp("2024-05-06", tz="UTC")


def table(means, quiet=0, seed=0, step="h"):
    """The stream "errors" has these means, beside some quiet streams."""
    rng, times = np.random.default_rng(seed), pd.date_range(START, periods=len(means), freq=step)
    others = {f"quiet{i}": rng.poisson(20, len(means)) for i in range(quiet)}
    return pd.DataFrame({"errors": rng.poisson(means)} | others, times.rename("time"))


def page_data(report, path):
    report.save(path)
    text = path.read_text("utf-8")
    return json.loads(text.partition('type="application/json">')[2].partition("</script>")[0])


@pytest.mark.parametrize("quiet", [0, 3])
def test_a_later_scan_says_how_an_open_incident_stands(quiet, tmp_path):
    """The last bin has only begun, and looks normal."""
    counts = table([20] * 400 + [2000] * 4 + [1000] * 8 + [15], quiet)
    options = RARE | {"history": 300, "state": tmp_path / "s.json"}
    first, _, last = (scan(counts[:stop], **options) for stop in (403, 410, 413))
    assert first.open_incidents == first.incidents != []
    assert "Still open" not in str(first)
    (incident,) = last.open_incidents
    assert (last.incidents, incident.onset, incident.end, incident.outcome) == ([], 400, None, None)
    assert incident.latest_ratio == pytest.approx(50, rel=0.1)
    assert incident.excess == pytest.approx(counts["errors"][400:412].sum() - 240, abs=30)
    assert "No alarm." not in str(last)
    assert "\nStill open: a rise in errors since 2024-05-22 16:00 UTC" in str(last)
    listed = page_data(last, tmp_path / "p.html")["incidents"]
    assert [(x["kind"], x["open"]) for x in listed] == [("open", True)]
    assert pickle.loads(pickle.dumps(last)).open_incidents[0].excess == incident.excess


@pytest.mark.parametrize("many", [False, True])
def test_a_monitor_reports_what_is_open_until_it_ends(many):
    counts = table([100] * 310 + [500] * 10 + [100] * 20, 3)
    if many:
        monitor = MultiMonitor.fit(counts[:300], **RARE)
    else:
        counts = counts["errors"]
        monitor = Monitor(Baseline.fit(counts[:300], periods=[]), false_alarm_every=1e7)
    reports = [monitor.run(counts[monitor.bins : stop]) for stop in (305, 313, 318, 340)]
    sizes = [(len(x.incidents), len(x.open_incidents)) for x in reports]
    assert sizes == [(0, 0), (1, 1), (0, 1), (0, 0)]
    assert reports[2].open_incidents[0].excess == pytest.approx(8 * 400, rel=0.1)
    assert [x.near_misses for x in reports] == [[]] * 4
    assert "No alarm." in str(reports[0])
    assert [len(x.ended_incidents) for x in reports] == [0, 0, 0, 1]
    (ended,) = pickle.loads(pickle.dumps(reports[3])).ended_incidents
    assert (ended.onset, ended.end, ended.outcome) == (310, 320, "returned")
    assert ended.excess == pytest.approx(10 * 400, rel=0.1)
    assert "\nEnded: a rise" in str(reports[3])
    assert "No alarm." not in str(reports[3])


def test_the_json_and_the_alert_give_the_whole_episode(tmp_path, capsys):
    counts, file = table([100] * 310 + [500] * 10 + [100] * 20), tmp_path / "errors.csv"
    line = f"scan {file} --history 300 --periods none --false-alarm-every 1e7 --json --exit-code"
    printed = []
    with serving(lambda _: (200, "")) as (url, requests):
        for stop, status in ((313, 1), (318, 0), (340, 0)):
            counts[:stop].to_csv(file)
            flags = ["--state", str(tmp_path / "s.json"), "--alertmanager", url]
            assert main([*line.split(), *flags]) == status
            printed.append(json.loads(capsys.readouterr().out))
    assert [len(x["open_incidents"]) for x in printed] == [1, 1, 0]
    assert [[y["end"] for y in x["ended_incidents"]] for x in printed] == [[], [], [320]]
    assert [x["near_misses"] for x in printed] == [[]] * 3
    assert printed[1]["open_incidents"][0]["onset_interval"] == [310, 310]
    notes = [alert["annotations"] for request in requests for alert in request["alerts"]]
    assert [x["outcome"] for x in notes] == ["open", "open", "returned"]
    for note, bins in zip(notes, (3, 8, 10), strict=True):
        low, excess, high = (float(note[x]) for x in ("excess_low", "excess", "excess_high"))
        assert low < excess < high
        assert excess == pytest.approx(400 * bins, rel=0.15)
        assert float(note["latest_ratio"]) == pytest.approx(5, rel=0.2)


def test_a_watch_gives_the_figures_at_the_alarm_and_at_the_end(tmp_path):
    counts = table([20] * 305 + [100] * 6 + [20] * 20, step="min")["errors"]
    Monitor(Baseline.fit(counts[:300], periods=[]), false_alarm_every=1e7).save(tmp_path / "m")
    times = [t.timestamp() + 60 * (k + 0.5) / n for t, n in counts[300:].items() for k in range(n)]
    rang, ended = at_once([tmp_path / "m"], times[-1] + 10**6, [f"{t:.3f} x" for t in times]).news
    assert rang["excess"] == pytest.approx(counts.iloc[305] - 20, abs=3)
    assert ended["excess"] == pytest.approx(counts[305 : ended["end"]].sum() - 120, abs=25)


def unrung(counts, direction="both"):
    """Return the report of quiet streams, with other counts put into its table."""
    report = scan(table([20] * (300 + len(counts)), counts.shape[1] - 1), history=300, **RARE)
    for track, column in zip(tracks_of(report), counts.T, strict=True):
        track.bins[:, [COUNT, GIVEN]] = column[:, None]
    return Report([], [], [], tracks_of(report), [], [], Watched(direction))


def test_what_lies_far_outside_the_band_is_a_near_miss(tmp_path):
    counts = np.full((100, 1), 20)
    counts[10:13], counts[30], counts[50], counts[-1] = 90, 33, 0, 0
    rise, fall = (report := unrung(counts)).near_misses
    assert isinstance(rise, Incident)
    assert (rise.direction, rise.onset, rise.bin, rise.end, rise.count) == (
        "rise",
        310,
        310,
        313,
        90,
    )
    assert rise.excess == pytest.approx(270 - report.expected[10:13].sum())
    assert (fall.direction, fall.bin, fall.streams) == ("fall", 350, ["errors"])
    assert [x[:12] for x in str(report).splitlines()] == ["No alarm.", *["Near miss at"] * 2]
    assert [x["kind"] for x in page_data(report, tmp_path / "p.html")["incidents"]] == ["near"] * 2
    assert list(map(str, pickle.loads(pickle.dumps(report)).near_misses)) == [str(rise), str(fall)]
    assert [x.bin for x in unrung(counts, "fall").near_misses] == [350]


def test_near_misses_of_many_streams_are_joined_and_few():
    counts = np.full((100, 4), 20)
    counts[0:90:3, 0], counts[95, 1:3] = 70, [100, 200]
    report = unrung(counts)
    assert (len(report.near_misses), str(report).count("Near miss at")) == (20, 3)
    assert (report.near_misses[-1].streams, report.near_misses[-1].count) == (
        ["quiet1", "quiet0"],
        300,
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_dip_that_the_history_often_had_is_an_incident_or_a_near_miss(seed):
    means = np.full(1200, 2000.0)
    means[[*np.random.default_rng(seed).choice(890, 25, replace=False), 1000, 1100]] /= 4
    report = scan(table(means, seed=seed), history=900, periods=[], false_alarm_every=1e4)
    told = [x.bin for x in (*report.incidents, *report.near_misses)]
    assert (told.count(1000), told.count(1100), len(told) < 5) == (1, 1, True)


def test_an_ignored_span_is_no_near_miss():
    counts = table([100] * 330 + [0] * 5 + [100] * 20)
    ignore = [(counts.index[330], counts.index[335])]
    assert scan(counts, history=300, ignore=ignore, **RARE).near_misses == []
