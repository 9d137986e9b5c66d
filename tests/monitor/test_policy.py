"""Least sizes, fixed limits, settling and acceptance, by every way in."""

import copy
import datetime as dt
import pickle

import numpy as np
import pandas as pd
import pytest

from pdisorder import Baseline, Monitor, MultiMonitor, load, scan
from pdisorder._cli import main

HISTORY, RARE = 300, {"false_alarm_every": 1e6}
START = pd.Timestamp("2024-05-06")
WAYS = "monitor", "updates", "saved", "many", "many updates", "scan", "state", "many with a state"
EVERY_WAY = pytest.mark.parametrize("way", WAYS)


def hour(index):
    return START + pd.Timedelta(hours=index)


def table(level, *steps, quiet=0, seed=0):
    """Hourly counts of "a": the history, and then each (factor, bins). The others stay quiet."""
    factors = np.concatenate([np.ones(HISTORY), *(np.resize(x, bins) for x, bins in steps)])
    rng, times = np.random.default_rng(seed), pd.date_range(START, periods=len(factors), freq="h")
    columns = {"a": rng.poisson(level * np.nan_to_num(factors)) + 0 * factors}
    columns |= {f"quiet{i}": rng.poisson(level, len(factors)) for i in range(quiet)}
    return pd.DataFrame(columns, times.rename("time"))


def incidents_by(way, tmp_path, level, steps, **options):
    """(bin, direction, outcome) of each incident of the stream "a"."""
    counts, options = table(level, *steps, quiet=3 * ("many" in way)), RARE | options
    past, later, found = counts[:HISTORY], counts[HISTORY:], {}

    def note(events):
        found.update({(x.bin, x.direction): x.outcome for x in events})

    if "scan" in way or "state" in way:
        stops = [*range(HISTORY + 3, len(counts), 17)] if "state" in way else []
        options |= {"history": HISTORY, "periods": [], "provisional": 0, "workers": 1}
        for stop in [*stops, len(counts)]:
            report = scan(counts[:stop], state=tmp_path / "state.json", **options)
            note([*report.incidents, *report.ended_incidents])
            options = {"workers": 1}  # The state keeps the rest.
        return [(*key, outcome) for key, outcome in found.items()]
    if "many" in way:
        monitor = MultiMonitor.fit(past, periods=[], workers=1, **options)
    else:
        monitor, later = Monitor(Baseline.fit(past["a"], periods=[]), **options), later["a"]
    if "updates" in way:
        rung, whole = [], copy.copy(monitor).run(later)
        for row in later.to_numpy():
            rung += monitor.update(row) if "many" in way else filter(None, [monitor.update(row)])
        assert [x.bin for x in rung] == [x.bin for x in getattr(whole, _kind(way))]
        note(whole.incidents)
    for start in range(0, 0 if "updates" in way else len(later), 7 if way == "saved" else 10**6):
        report = monitor.run(later[start : start + 7] if way == "saved" else later)
        note([*report.incidents, *report.ended_incidents])
        monitor.save(tmp_path / "monitor.json")
        monitor = pickle.loads(pickle.dumps(load(tmp_path / "monitor.json")))
    return [(*key, outcome) for key, outcome in found.items()]


def _kind(way):
    return "incidents" if "many" in way else "alarms"


@EVERY_WAY
@pytest.mark.parametrize(("small", "large", "direction"), [(1.2, 2, "rise"), (0.8, 0.5, "fall")])
def test_a_change_rings_once_it_has_grown_to_the_least_ratio(
    way, small, large, direction, tmp_path
):
    steps = (small, 10), (1, 20), (small, 10), (large, 6), (1, 20)
    found = incidents_by(way, tmp_path, 5000, steps, min_ratio=1.5)
    assert found == [(340, direction, "returned")]


@EVERY_WAY
def test_a_steady_change_rings_once_it_has_added_up_to_the_least_excess(way, tmp_path):
    """It adds 1,000 events a bin, give or take 80."""
    steps = (1.2, 4), (1, 20), (1.2, 12), (1, 20)
    assert incidents_by(way, tmp_path, 5000, steps, min_excess=5500) == [(329, "rise", "returned")]


def test_a_ramp_rings_as_it_passes_the_least_ratio():
    report = scan(
        table(5000, (np.linspace(1, 2, 101), 101)), history=HISTORY, min_ratio=1.5, **RARE
    )
    assert 346 <= report.alarms[0].bin <= 354
    assert report.alarms[0].ratio >= 1.5


def test_the_noise_of_a_smaller_change_does_not_reach_the_least_ratio():
    counts = table(200, (1.38, 30), (1, 10))
    assert counts["a"].max() > 1.5 * 200
    report = scan(counts, history=HISTORY, min_ratio=1 / 1.5, **RARE)
    assert (report.incidents, report.near_misses) == ([], [])
    assert "differs from normal by a factor of 1.5." in str(report)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("least", [{"min_ratio": 1.6}, {"min_excess": 60}])
def test_a_least_size_only_takes_alarms_away(seed, least):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(30 * np.exp(0.15 * rng.standard_t(3, 6000).clip(-15, 15)))
    baseline = Baseline.fit(counts[:500])
    plain, asked = (Monitor(baseline, false_alarm_every=60, **x) for x in ({}, least))
    plain, asked = plain.run(counts[500:]), asked.run(counts[500:])
    assert 0 < len(asked.alarms) < len(plain.alarms)
    np.testing.assert_array_equal(asked.expected, plain.expected)
    for alarm in asked.alarms:
        assert max(alarm.ratio, 1 / (alarm.ratio + 1e-9)) >= least.get("min_ratio", 1)
        assert abs(alarm.count - alarm.expected) >= least.get("min_excess", 0)
    latest = np.searchsorted([x.bin for x in plain.alarms], [x.bin for x in asked.alarms], "right")
    assert (np.diff(latest, prepend=0) > 0).all()  # Each stands for another of the plain alarms.


def shared_noise(factors, seed=0):
    """Eight streams whose common noise hides a slight change from their own monitors."""
    rng = np.random.default_rng(seed)
    means = 20_000 * rng.lognormal(0, 0.15, (HISTORY + len(factors), 1)) * np.ones(8)
    means[HISTORY:, 0] *= factors
    return rng.poisson(means)


@pytest.mark.parametrize("size", [1, 5, 40])
def test_what_only_the_pool_finds_waits_for_the_least_size(size, tmp_path):
    counts = shared_noise([1] * 5 + [1.06] * 25 + [1] * 10)
    options = {"periods": [], "workers": 1, "false_alarm_every": 1e4}

    def found(**least):
        monitors, rung = MultiMonitor.fit(counts[:HISTORY], **options, **least), []
        for start in range(HISTORY, len(counts), size):
            rung += monitors.run(counts[start : start + size]).incidents
            monitors.save(tmp_path / "saved.json")
            monitors = load(tmp_path / "saved.json")
        assert monitors.open_incidents == []
        return [(x.bin, x.streams, x.alarms) for x in rung]

    ((early, *rest),) = found()
    assert (early <= 307, rest, found(min_ratio=1.2)) == (True, [["1"], []], [])
    # The change adds about 1,200 events a bin from the bin 305 on.
    ((late, *rest),) = found(min_excess=12_000)
    assert (312 <= late <= 317, rest) == (True, [["1"], []])


def with_common_outages(*steps, quiet=0):
    counts = table(600, *steps, quiet=quiet)
    for start in range(10, 290, 20):
        counts.iloc[start : start + 3, 0] //= 10
    return counts


def test_a_limit_rings_whatever_the_history_showed_and_says_how_often():
    counts = with_common_outages((1, 20), (0.1, 3), (1, 30))
    assert scan(counts, history=HISTORY, periods=[]).incidents == []
    report = scan(counts, history=HISTORY, periods=[], always=[(0.25, "2 hours")])
    assert [(x.onset, x.bin, x.end) for x in report.alarms] == [(320, 321, 323)]
    assert "normal for 2 hours always ring" in str(report)
    assert "the history would have rung 14 times." in str(report)


@EVERY_WAY
@pytest.mark.parametrize("other", [{"direction": "rise"}, {"min_ratio": 100}, {"min_excess": 1e9}])
def test_a_limit_rings_whatever_else_was_asked(way, other, tmp_path):
    steps = (0.1, 2), (1, 40), (0.1, 1), (np.nan, 1), (0.1, 4), (1, 30)
    found = incidents_by(way, tmp_path, 600, steps, always=[(0.25, 3)], **other)
    assert found == [(345, "fall", "returned")]


def test_a_limit_needs_every_bin_and_rings_once_for_a_long_run():
    counts = table(600, ([9, 1, 1], 12), (1, 40), (5, 25), (1, 20))
    report = scan(counts, history=HISTORY, direction="fall", always="4/3", **RARE)
    assert [(x.bin, x.direction, x.end) for x in report.alarms] == [(354, "rise", 377)]


@EVERY_WAY
@pytest.mark.parametrize(("after", "outcome"), [("6 hours", "settled"), ("never", None)])
def test_a_change_settles_when_the_user_says(way, after, outcome, tmp_path):
    steps = [(3, 20 if outcome else 220)]
    assert incidents_by(way, tmp_path, 300, steps, settle_after=after) == [(300, "rise", outcome)]


def test_what_never_settles_is_judged_against_the_old_normal_until_it_returns():
    report = scan(table(300, (3, 5000), (1, 30)), history=HISTORY, settle_after="never", **RARE)
    assert [(x.end, x.outcome) for x in report.incidents] == [(5300, "returned")]
    assert report.expected.max() < 330


@EVERY_WAY
@pytest.mark.parametrize("factor", [0, 0.3, 1.3, 20])
def test_a_planned_change_is_no_incident_and_a_later_one_is(way, factor, tmp_path):
    steps = (1, 10), (factor, 60), (3 * factor + 1, 3)
    assert incidents_by(way, tmp_path, 400, steps, accept=hour(310)) == [(370, "rise", None)]


@EVERY_WAY
def test_an_accepted_time_ends_the_incident_that_is_open_then(way, tmp_path):
    found = incidents_by(way, tmp_path, 400, [(2, 25)], accept=[hour(308)], settle_after="never")
    assert found == [(300, "rise", "settled")]


def test_a_time_within_a_bin_lets_the_next_whole_one_set_the_level():
    counts = table(4000, (1, 10), (1.5, 1), (3, 30))
    report = scan(counts, history=HISTORY, accept=hour(310.75), **RARE)
    assert (report.incidents, report.expected[-1]) == ([], pytest.approx(12_000, rel=0.02))


@pytest.mark.parametrize("many", [False, True])
@pytest.mark.parametrize("time", ["now", hour(300), hour(304)])
def test_accepting_ends_the_open_incident_at_once(many, time):
    counts = table(300, (2, 20), (1, 2), quiet=2)
    if many:
        monitor = MultiMonitor.fit(counts[:HISTORY], periods=[], **RARE)
    else:
        counts = counts["a"]
        monitor = Monitor(Baseline.fit(counts[:HISTORY], periods=[]), **RARE)
    assert len(monitor.run(counts[HISTORY:308]).open_incidents) == 1
    monitor.accept(time)
    alone = monitor["a"] if many else monitor
    assert (alone.alarm.end, alone.alarm.outcome) == (308, "settled")
    assert getattr(monitor, "open_incidents", []) == []
    assert alone.forecast(1).expected[0] == pytest.approx(600, rel=0.05)
    report = monitor.run(counts[308:320])
    assert (report.alarms, report.open_incidents) == ([], [])
    assert report.expected[11] == pytest.approx(600, rel=0.05)
    assert [x.direction for x in monitor.run(counts[320:]).incidents] == ["fall"]


def test_accepting_ends_what_only_the_pool_has_found():
    counts = shared_noise([1.06] * 100)
    monitors = MultiMonitor.fit(counts[:HISTORY], periods=[], workers=1, false_alarm_every=1e4)
    monitors.accept(312)
    (incident,) = monitors.run(counts[HISTORY:]).incidents
    assert (incident.alarms, incident.end, incident.outcome) == ([], 312, "settled")


@pytest.mark.parametrize("quiet", [0, 2])
@pytest.mark.parametrize("time", ["now", hour(300), hour(309)])
def test_a_later_scan_accepts_an_incident_of_its_state(quiet, time, tmp_path):
    counts, state = table(300, (2, 100), quiet=quiet), tmp_path / "state.json"
    assert scan(counts[:310], history=HISTORY, state=state, **RARE).open_incidents
    report = scan(counts[:310], state=state, accept=time)
    assert (report.open_incidents, [x.outcome for x in report.ended_incidents]) == ([], ["settled"])
    report = scan(counts, state=state)
    assert (report.incidents, report.open_incidents) == ([], [])
    assert report.expected[80] == pytest.approx(600, rel=0.05)


def test_an_old_acceptance_does_not_hide_a_later_outage(tmp_path):
    counts, state = table(300, (2, 20), (0, 6)), tmp_path / "state.json"
    scan(counts, history=HISTORY, state=state, **RARE)
    report = scan(counts, state=state, accept=hour(300))
    assert [x.direction for x in report.open_incidents] == ["fall"]
    assert "so it stays open" in str(report)


def test_a_change_at_the_end_of_the_history_can_be_accepted():
    counts = table(300, (3, 60))
    assert scan(counts, history=306, **RARE).incidents
    assert scan(counts, history=306, accept=hour(300), **RARE).incidents == []


def test_a_state_keeps_a_policy_until_it_is_changed_or_taken_back(tmp_path):
    counts, state = table(5000, *[(1, 40), (1.2, 4), (1, 6)] * 3), tmp_path / "state.json"
    assert not scan(counts[:350], history=HISTORY, state=state, min_ratio=2, **RARE).incidents
    assert not scan(counts[:400], state=state, always=[(0.1, dt.timedelta(hours=1))]).incidents
    report = scan(counts, state=state, min_ratio="none")
    assert ([x.bin for x in report.incidents], "always ring" in str(report)) == ([440], True)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--min-ratio 1", "--min-ratio is 1, but a ratio of 1 is no change"),
        ("--min-ratio 0", "--min-ratio is 0, but it must lie between"),
        ("--min-ratio big", "--min-ratio is 'big', which is not a number"),
        ("--min-excess -3", "--min-excess must not be negative"),
        ("--min-excess nan", "--min-excess must be"),
        ("--always 0.25", "give a ratio and a duration, as in 0.25/20min"),
        ("--always 1/2h", "--always has a ratio of 1, which is no change"),
        ("--always 0.5/0", "the duration of --always must be positive"),
        ("--always 0.5/1year", "the most is 2,000 bins"),
        ("--settle-after soon", "give a duration, or 'never'"),
        ("--accept 2020-01-01", "lies before the data, which begin at 2024-05-06"),
        ("--accept 17", "the data have dates"),
        ("--accept whenever", "is not a time"),
    ],
)
def test_nonsense_gets_a_plain_message(flags, message, tmp_path, capsys):
    table(20).to_csv(tmp_path / "counts.csv")
    assert main(["scan", str(tmp_path / "counts.csv"), *flags.split()]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("way", ["monitor", "many with a state"])
def test_no_change_settles_on_its_way_to_a_limit(way, tmp_path):
    options = {"always": [(0.5, 96)], "direction": "rise", "settle_after": 6}
    found = incidents_by(way, tmp_path, 100, [(1, 10), (0.2, 120)], **options)
    assert found == [(HISTORY + 10 + 95, "fall", "settled")]


@pytest.mark.parametrize("quiet", [0, 3])
def test_a_planned_change_can_be_called_off(quiet, tmp_path):
    counts, state = table(100, (1, 30), (2, 10), quiet=quiet), tmp_path / "s.json"
    options = RARE | {"history": HISTORY, "periods": [], "workers": 1, "state": state}
    scan(counts[: HISTORY + 5], accept=hour(HISTORY + 30), **options)
    assert any("planned change" in x for x in scan(counts[: HISTORY + 9], **options).notes)
    monitor = MultiMonitor.fit(counts[:HISTORY], accept=hour(HISTORY + 30), workers=1, **RARE)
    monitor.accept("none")
    for report in (scan(counts, accept="none", **options), monitor.run(counts[HISTORY:])):
        assert [x.onset for x in report.incidents] == [HISTORY + 30]
