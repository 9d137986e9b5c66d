"""The figures of an episode are sums of the table, and their intervals hold the planted truth."""

import copy
import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from released import FOLDER_0_3, SURGE

from pdisorder import Baseline, Monitor, MultiMonitor, load, scan
from pdisorder._monitor._episode import Series, Span, figures_of, likeliest_end

pytestmark = pytest.mark.filterwarnings("ignore::pdisorder.DataWarning")
RARE = {"false_alarm_every": 1e7, "periods": []}


def series(counts, normal, growing=0):
    """Poisson counts against a known normal. The last few may still grow."""
    size, normal = len(counts), np.full(len(counts), float(normal))
    return Series(0, np.asarray(counts, float), normal, normal, np.arange(size) >= size - growing)


def monitor_of(rng, level):
    return Monitor(Baseline.fit(rng.poisson(level, 300), periods=[]), false_alarm_every=1e7)


def hourly(columns):
    size = len(next(iter(columns.values())))
    return pd.DataFrame(columns, pd.date_range("2024-05-06", periods=size, freq="h", name="time"))


def sums(table, streams, start, stop):
    rows = table[(table["bin"] >= start) & (table["bin"] < (stop or np.inf))]
    rows = rows[rows["stream"].isin(streams)] if "stream" in rows else rows
    return rows["count"].sum(), rows["expected"].sum()


def test_a_step_without_noise_has_its_figures_in_closed_form():
    counts = [100] * 256 + [400] * 6 + [900] * 4 + [100] * 5
    found = figures_of(series(counts, 100), Span(1, 256, 256, 266, True))
    assert (found.excess, found.onset_interval, found.latest_ratio) == (5000, (256, 256), 9)
    # The normal has the standard error of a mean of 256 bins, and errs alike in all 10.
    margin = 1.96 * 10 * np.sqrt(100 / 256)
    assert found.excess_interval == pytest.approx((5000 - margin, 5000 + margin), abs=0.1)


@pytest.mark.parametrize(("last", "ratio"), [(15, 9), (3000, 30)])
def test_a_count_that_may_grow_can_only_raise_the_latest_ratio(last, ratio):
    counts = series([100] * 256 + [900] * 4 + [last], 100, growing=1)
    found = figures_of(counts, Span(1, 256, 256, None))
    assert (found.latest_ratio, found.excess) == (ratio, 3200 + max(last - 100, 0))


def test_a_step_down_is_no_end_while_the_counts_are_plainly_off():
    counts = [100] * 256 + [10_000] * 3 + [200] * 7 + [100] * 9
    assert likeliest_end(series(counts, 100), Span(1, 256, 256, None)) == 266


@pytest.mark.parametrize("ratio", [0.7, 1.3])
def test_the_intervals_hold_the_truth_when_the_normal_is_estimated(ratio):
    """The reported onset and end are off by up to a bin. The shift is 3 standard deviations."""
    rng, held, widths = np.random.default_rng(int(10 * ratio)), [], []
    for _ in range(200):
        counts = rng.poisson(np.r_[[100] * 256, [100 * ratio] * 15, [100] * 8])
        onset, end = rng.integers(-1, 2, 2) + np.array([256, 271])
        span = Span(1 if ratio > 1 else -1, int(onset), 259, int(end), True)
        found = figures_of(series(counts, counts[:256].mean()), span)
        (first, last), (low, high) = found.onset_interval, found.excess_interval
        held.append((first <= 256 <= last, low <= (counts[256:271] - 100).sum() <= high))
        widths.append((last - first, (high - low) / 450))
    assert np.mean(held, axis=0).min() > 0.88  # which is 4.5 standard errors below 0.95
    assert (np.median(widths, axis=0) < [3, 0.35]).all()


def test_a_normal_that_wandered_before_the_onset_widens_the_interval():
    rng, bins = np.random.default_rng(0), np.arange(276)
    steady, wandering = (
        figures_of(
            series(rng.poisson(np.where(bins < 256, means, 5000)), 1000), Span(1, 256, 256, None)
        )
        for means in (1000, 1000 + 100 * np.sin(bins / 15))
    )
    # The sine has a standard deviation of 71, and hardly changes in 20 bins.
    assert np.ptp(wandering.excess_interval) == pytest.approx(2 * 1.96 * 20 * 71, rel=0.3)
    assert np.ptp(steady.excess_interval) < np.ptp(wandering.excess_interval) / 3


@pytest.mark.parametrize("streams", [1, 5])
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.sampled(4)
def test_every_printed_figure_is_a_sum_from_the_table(seed, streams):
    rng, factors = np.random.default_rng(seed), np.ones((600, streams))
    for start in (330, 420, 510, 590):
        hit = rng.permutation(streams)[: rng.integers(1, 4)]
        factors[start : start + rng.integers(3, 15), hit] = rng.choice([0, 0.3, 3, 10])
    wide = hourly({f"s{i}": x for i, x in enumerate(rng.poisson(200 * factors).T)})
    report = scan(wide, history=300, provisional=0, workers=1, **RARE)
    table = pd.DataFrame(report.table())
    assert len(report.incidents) == 4
    for event in (*report.alarms, *report.incidents):
        names = getattr(event, "streams", None) or [event.stream]
        assert all(factors[event.bin, int(name[1:])] != 1 for name in names)
        count, expected = sums(table, names, event.onset, event.bin + 1)
        excess = np.subtract(*sums(table, names, event.onset, event.end))
        assert (event.count, event.expected) == (count, pytest.approx(expected, rel=0.01))
        assert event.excess == pytest.approx(excess, rel=1e-5)
        assert event.excess_interval[0] <= event.excess <= event.excess_interval[1]
        assert event.onset_interval[0] <= event.onset <= event.onset_interval[1]
        assert (event.outcome is None) == (event.end is None)
        printed = re.search(r"with (\S+) against.* with (\S+) (extra|fewer)", str(event))
        assert [float(x.replace(",", "")) for x in printed.groups()[:2]] == pytest.approx(
            [count, abs(excess)], abs=0.6
        )
        assert (printed[3] == "extra") == (excess > 0)


@pytest.mark.parametrize("seed", range(3))
def test_the_alarms_of_an_escalation_count_no_event_twice(seed):
    rng = np.random.default_rng(seed)
    counts = rng.poisson([50] * 20 + [130, 300, 700, 1500] + [50] * 30)
    report = monitor_of(rng, 50).run(counts)
    (incident,), table = report.incidents, pd.DataFrame(report.table())
    excess = np.subtract(*sums(table, None, incident.onset, incident.end))
    assert incident.excess == pytest.approx(excess)
    assert sum(alarm.excess for alarm in incident.alarms) == pytest.approx(excess)
    assert incident.latest_ratio == pytest.approx(30, rel=0.15)


def test_a_lasting_change_says_where_it_has_settled():
    rng = np.random.default_rng(0)
    (incident,) = monitor_of(rng, 1000).run(rng.poisson(2000, 600)).incidents
    assert (incident.outcome, incident.latest_ratio) == ("settled", pytest.approx(2, rel=0.05))
    assert re.search(r"new normal by \d+, \S+ times the old", str(incident))


@pytest.mark.parametrize("way", ["run", "update", "saved"])
def test_an_outage_longer_than_the_memory_keeps_its_figures(way, tmp_path):
    rng = np.random.default_rng(0)
    monitor, counts = monitor_of(rng, 100), np.r_[rng.poisson(100, 10), np.zeros(5000)]
    whole = copy.copy(monitor).run(counts)
    for part in np.array_split(counts, 1 if way == "run" else 7):
        if way == "update":
            for count in part.tolist():
                monitor.update(count)
        else:
            monitor.run(part)
        monitor.save(tmp_path / "m.json")
        monitor = load(tmp_path / "m.json")
    for event in (monitor.alarm, *whole.alarms, *monitor.run([]).open_incidents):
        assert event.excess == pytest.approx(-whole.expected[10:].sum())
        assert (event.onset_interval, event.latest_ratio) == ((310, 310), 0)


def test_an_incident_longer_than_the_panel_keeps_its_figures():
    rng = np.random.default_rng(0)
    counts, expected = rng.poisson(100, (3300, 4)), 0
    counts[310:, :2] = 0
    monitors = MultiMonitor.fit(counts[:300], workers=1, **RARE)
    for part in np.array_split(counts[300:], 9):
        report = monitors.run(part)
        expected += sums(pd.DataFrame(report.table()), ["1", "2"], 310, None)[1]
        monitors = pickle.loads(pickle.dumps(monitors))
    for (incident,) in (report.open_incidents, monitors.open_incidents):
        assert incident.excess == pytest.approx(-expected, rel=1e-5)
        assert sum(x.excess for x in incident.alarms) == pytest.approx(-expected, rel=1e-5)
        assert (incident.onset_interval, incident.latest_ratio) == ((310, 310), 0)


def test_an_incident_that_spreads_counts_the_streams_that_it_names():
    counts = np.random.default_rng(0).poisson(100, (340, 5))
    counts[320:, 0] = counts[322:, 1] = 0
    monitors = MultiMonitor.fit(counts[:300], workers=1, **RARE)
    (first,) = monitors.run(counts[300:321]).incidents
    (later,) = pickle.loads(pickle.dumps(monitors)).run(counts[321:]).open_incidents
    assert (first.streams, first.count) == (["1"], 0)
    assert (later.streams, later.count) == (["1", "2"], counts[320, 1])


def test_the_excess_of_a_stream_allows_for_the_noise_that_all_share():
    rng = np.random.default_rng(0)
    means = np.outer(rng.lognormal(0, 0.25, 400), np.full(12, 2000))
    means[350:362] = 2500  # so that the stream looks nearly normal by itself
    counts = rng.poisson(means)
    counts[350:362, 3] = rng.poisson(0.75 * means[350:362, 3])
    incident = scan(counts, kind="counts", history=300, workers=1, **RARE).incidents[0]
    assert incident.excess == pytest.approx(-0.25 * 12 * 2500, rel=0.3)


@pytest.mark.long
def test_an_outbreak_among_sparse_streams_ends_when_its_counts_do():
    rng, bins, ends, extra = np.random.default_rng(0), np.arange(400), [], []
    for _ in range(12):
        means = {f"s{i}": np.where((i < 6) & (bins // 4 == 75), 5, 0.15) for i in range(16)}
        wide = hourly({name: rng.poisson(x) for name, x in means.items()})
        found = scan(wide, history=200, workers=1, periods=[], false_alarm_every=3e4).incidents
        (incident,) = (x for x in found if 300 <= x.bin < 304)
        assert wide[incident.streams][incident.onset : incident.end].any().all()
        ends.append(incident.end)
        extra.append(len(incident.streams) - 6)
    assert (np.median(ends), max(ends) < 310, np.mean(extra) < 1) == (304, True, True)


def test_a_small_stream_that_stays_down_keeps_the_incident_open():
    rng = np.random.default_rng(0)
    counts = rng.poisson([5000, 5000, 5000, 20], (400, 4))
    counts[330:336], counts[336:, 3] = 0, 0
    (incident,) = scan(counts, kind="counts", history=300, workers=1, **RARE).incidents
    assert (incident.onset, incident.end, incident.outcome) == (330, None, None)


def test_a_file_without_the_figures_gets_them_from_its_counts(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "m.json"
    monitor = monitor_of(rng, 100)
    monitor.run(rng.poisson([100] * 10 + [400] * 5 + [100] * 20))
    for quiet, excess in ((0, pytest.approx(monitor.alarm.excess)), (3000, None)):
        monitor.run(np.tile([90, 100, 110, 105, 95], quiet // 5))
        monitor.save(path)
        assert load(path).alarm.excess_interval == monitor.alarm.excess_interval
        record = json.loads(path.read_text())
        del record["episode"]
        for name in ("excess", "excess_interval", "onset_interval", "latest_ratio"):
            del record["alarm"][name]
        path.write_text(json.dumps(record))
        assert (load(path).alarm.bin, load(path).alarm.excess) == (310, excess)
        assert str(load(path).alarm).startswith("ALARM at 311: a rise since 310")


def test_reports_of_an_earlier_release_get_the_figures():
    paths = sorted((FOLDER_0_3 / "pickles").glob("report_*.pickle"))
    assert paths
    for report in (pickle.loads(path.read_bytes()) for path in paths):
        surge, table = report.incidents[0], pd.DataFrame(report.table())
        excess = np.subtract(*sums(table, surge.streams, SURGE.start, surge.end))
        assert (surge.excess, surge.outcome) == (pytest.approx(excess), "returned")
