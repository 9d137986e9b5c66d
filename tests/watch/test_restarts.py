"""A watch's outcome follows from its log, whatever happens to the process or the pipe."""

import datetime as dt
import functools
import json
import shutil
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from simulated_watch import at_once, watch

from pdisorder import Baseline, Model, Monitor, PhaseType, load, solve

PARIS = ZoneInfo("Europe/Paris")
SUMMER, SPRING, AUTUMN = 1_717_200_000, 1_711_841_400, 1_729_985_400
HOURS = [SUMMER + 60.0 * i for i in range(120)]  # one event a minute
NOW = HOURS[-1] + 30


def date(seconds):
    return dt.datetime.fromtimestamp(seconds, dt.UTC)


def local(seconds, form="%Y-%m-%d %H:%M:%S"):
    return f"{date(seconds).astimezone(PARIS):{form}}"


def text(lines):
    return "".join(f"{line}\n" for line in lines)


@functools.cache
def rule(after):
    return solve(Model(PhaseType.exponential(2e-4), 1, after, time_unit="min"), false_alarm=1e-3)


@functools.cache
def baseline(end, zone):
    """Of 20 events a minute."""
    index = pd.date_range(end=date(end - 60), periods=400, freq="min").tz_convert(PARIS)
    counts = np.random.default_rng(0).poisson(20, 400)
    return Baseline.fit(pd.Series(counts, index if zone else index.tz_localize(None)))


def monitor(end=SUMMER, zone=True):
    return Monitor(baseline(end, zone), false_alarm_every=1e5)


@pytest.fixture
def using(tmp_path):
    def arguments(thing, *flags, state="state.json"):
        thing.save(tmp_path / "saved.json")
        state = ["--state", tmp_path / state] if state else []
        return [tmp_path / "saved.json", "--time-zone", "Europe/Paris", *flags, *state]

    return arguments


def poisson(rng, start, rates):
    """Times to the millisecond, at these rates in successive minutes."""
    minutes = np.arange(len(rates)).repeat(rng.poisson(rates))
    return np.sort(start + 60 * (minutes + rng.random(len(minutes)))).round(3)


def broken(rng, arguments, lines, now):
    """Cuts in mid-line, stalls, and kills. After each kill the log is replayed."""
    log, news = text(lines), []
    for last in [False] * 5 + [True]:
        end = len(log) if last else int(rng.integers(len(log)))
        cuts = np.unique([0, *rng.integers(end + 1, size=8), end])
        times = now + rng.choice([0, 0, 0.3, 3], len(cuts)).cumsum()
        pieces = [(t, log[a:b]) for t, a, b in zip(times, cuts, cuts[1:], strict=False)]
        outcome = watch(arguments, now, [*pieces, (times[-1], "" if last else None)])
        news += outcome.news
        now = outcome.now + rng.choice([1, 100])
    return outcome.report, news


def written(kind, rng, start, rates):
    """The lines of a log, and the times that they stand for."""
    times = poisson(rng, start, rates)
    if kind == "unix":
        return [f"{x:.3f}" for x in times], times
    if kind == "jitter":
        return [
            f"{x:.3f}" for x in times[np.argsort(times + rng.uniform(0, 50, len(times)))]
        ], times
    times = times // 20 * 20 if kind == "ties" else times // 1
    return [f"{local(x)} failed" for x in times], times


KINDS = [
    ("unix", SUMMER),
    ("jitter", SUMMER),
    ("ties", SUMMER),
    ("local", SPRING),
    ("local", AUTUMN),
]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("after", [3, 0.2])
@pytest.mark.parametrize(("kind", "start"), KINDS)
@pytest.mark.sampled(1)
def test_a_rule_through_cuts_stalls_and_kills(using, kind, start, after, seed):
    rng = np.random.default_rng([seed, start])
    lines, times = written(kind, rng, start, [1] * 200 + [after] * 100 * (seed > 0))
    flags = rule(after), "--lag", 60 if kind == "jitter" else 1
    whole, parts = using(*flags, state="whole.json"), using(*flags)
    report = at_once(whole, start + 10**6, lines).report
    assert broken(rng, parts, lines, start + 10**6)[0] == report
    assert json.loads(parts[-1].read_text())["state"] == json.loads(whole[-1].read_text())["state"]
    right = rule(after).run([date(x) for x in times], start=date(times[0]))
    assert (right.alarm is not None) == (seed > 0)
    assert load(parts[-1]).alarm == right.alarm
    assert report["probability"] == pytest.approx(right.probability, rel=1e-9)
    assert report["events"] == sum(date(x) <= (right.alarm or date(x)) for x in times)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("kind", "start"), KINDS)
@pytest.mark.sampled(1)
def test_a_monitor_through_cuts_stalls_and_kills(using, kind, start, seed):
    rng = np.random.default_rng([seed, start])
    lines, times = written(
        kind, rng, start, [20] * 40 + [90] * 8 + [20] * 60 + [0] * 20 + [20] * 40
    )
    arguments = using(monitor(start), "--lag", 60 if kind == "jitter" else 1)
    report, news = broken(rng, arguments, lines, start + 10**6)
    right = monitor(start).run(np.bincount(((times - start) // 60).astype(int))[:-1]).alarms
    assert [alarm.direction for alarm in right] == ["rise", "fall"]
    assert [(x["kind"], x["bin"], x["count"], x["expected"], x["end"]) for x in news] == [
        (kind, x.bin, x.count, x.expected, end)
        for x in right
        for kind, end in (("alarm", None), ("end", x.end))
    ]
    assert report["events"] == len(times)


@pytest.mark.parametrize("after", [3, 0.2])
@pytest.mark.parametrize("first", [0, 50, 60])
@pytest.mark.parametrize("delay", [0, 3, 30])
@pytest.mark.sampled(5)
def test_a_late_feed_after_a_restart(using, after, first, delay):
    arguments = using(rule(after))
    at_once(arguments, NOW, HOURS[:60])
    found = watch(arguments, NOW + 1, [(NOW + 1 + delay, text(HOURS[first:])), (0, "")]).report
    right = rule(after).run([date(x) for x in HOURS], start=date(SUMMER))
    assert (found["alarm"], found["events"]) == (None, 120)
    assert found["probability"] == pytest.approx(right.probability)


@pytest.mark.parametrize("flags", [(), ("--start", SUMMER)])
@pytest.mark.long
def test_a_stall_is_no_silence_but_a_silence_rings_on_time(using, flags):
    pieces = [(NOW + 3, text(HOURS[:60])), (NOW + 7, text(HOURS[60:]))]
    right = rule(0.2).run([date(x) for x in HOURS], start=date(SUMMER), end=date(NOW + 1e4)).alarm
    ringing = right.timestamp()
    outcome = watch(using(rule(0.2), *flags), NOW, [*pieces, (ringing + 10, None)])
    assert outcome.report["alarm"] == pytest.approx(ringing, abs=1e-5)
    assert 1 <= outcome.now - ringing < 1.2


def test_a_log_that_has_long_been_silent_rings(using):
    outcome = watch(using(rule(0.2)), NOW, [(NOW, text(HOURS[:60])), (NOW + 15, None)])
    assert HOURS[59] < outcome.report["alarm"] < HOURS[90]


@pytest.mark.parametrize("cut", range(1, 7))
@pytest.mark.parametrize("back", [0, 1, 2, 7])
@pytest.mark.sampled(12)
def test_the_hour_that_comes_twice(using, cut, back):
    clocks = ["01:50", "02:20", "02:50", "02:05", "02:25", "02:55", "03:05"]
    lines, arguments = [f"2024-10-27 {clock}:00" for clock in clocks], using(rule(3))
    at_once(arguments, AUTUMN + 10**6, lines[:cut])
    assert at_once(arguments, AUTUMN + 10**6, lines[max(cut - back, 0) :]).report["events"] == 7
    assert load(arguments[-1]).time == dt.datetime(2024, 10, 27, 2, 5, tzinfo=dt.UTC)


def test_a_late_line_after_a_restart(using):
    lines, arguments = [1717200000.0, 1717200060.5, 1717200060.2, 1717200120.0], using(rule(3))
    at_once(arguments, NOW, lines[:2])
    assert at_once(arguments, NOW, lines).report["events"] == 4


def test_a_line_that_is_too_late(using):
    outcome = at_once(using(rule(3)), NOW, [SUMMER, SUMMER + 9, SUMMER + 7, SUMMER + 8.5])
    assert (outcome.report["events"], outcome.report["skipped"]) == (3, 1)
    assert "line 3 is skipped: 2024-06-01T00:00:07+00:00 is out of order" in " ".join(outcome.said)


def test_a_new_line_in_the_second_of_the_last(using):
    at_once(using(rule(3)), NOW, [f"{local(SUMMER)} one"])
    assert at_once(using(rule(3)), NOW, [f"{local(SUMMER)} two"]).report["events"] == 2


@pytest.mark.parametrize("size", [13, 16, 19, 22])
def test_a_half_written_line(using, size):
    lines = [f"{local(x + 7)} failed" for x in HOURS[:3]]
    pieces = [(NOW, text(lines[:2]) + lines[2][:size]), (NOW, "")]
    assert watch(using(rule(3)), NOW, pieces).report["events"] == 2
    assert at_once(using(rule(3)), NOW, lines).report["events"] == 3
    # With no state there is no later chance to count it.
    assert watch(using(rule(3), state=None), NOW, pieces).report["events"] == 2 + (size >= 19)


@pytest.mark.parametrize("replay", [False, True])
def test_a_rules_downtime_is_not_silence(using, replay):
    arguments, back = using(rule(0.2)), NOW + 5000
    watch(arguments, NOW, [(NOW, text(HOURS)), (NOW + 15, None)])
    left = dt.datetime.fromisoformat(json.loads(arguments[-1].read_text())["watch"]["watched"])
    found = watch(arguments, back, [(back + 5, text([*HOURS * replay, back + 5])), (0, "")]).report
    right = rule(0.2).detector(start=date(SUMMER))
    for time in HOURS:
        right.update(date(time))
    right.advance(left)
    right.skip(date(back))
    right.update(date(back + 5))
    assert NOW + 10 < left.timestamp() < NOW + 15
    assert (found["alarm"], found["probability"]) == (None, pytest.approx(right.probability))


def live(times):
    """The lines of each ten seconds, as they end. So the lag must be longer."""
    groups = np.split(times, np.flatnonzero(np.diff(times // 10)) + 1)
    return [(group[-1], text(group)) for group in groups]


@pytest.mark.long
def test_a_monitor_closes_empty_bins_on_the_wall_clock(using):
    times = poisson(np.random.default_rng(1), SUMMER, [20] * 10)
    right = monitor().run([*np.bincount(((times - SUMMER) // 60).astype(int)), *[0] * 9]).alarms[0]
    arguments, ringing = using(monitor(), "--lag", 10), right.time.timestamp() + 10
    assert watch(arguments, SUMMER, [*live(times), (ringing - 0.5, None)]).news == []
    arguments[-1].unlink()
    (alarm,) = watch(arguments, SUMMER, [*live(times), (ringing + 0.5, None)]).news
    assert (alarm["bin"], alarm["direction"], alarm["count"]) == (right.bin, "fall", right.count)


def test_a_late_line_reopens_a_monitors_bin(using):
    times = SUMMER + np.arange(1.0, 300, 3)
    pieces = [(x + 9 * (115 < x - SUMMER < 125), f"{x}\n") for x in times]
    found = watch(using(monitor()), SUMMER, [*pieces, (0, "")]).report
    assert (found["events"], found["skipped"]) == (len(times), 0)


@pytest.mark.parametrize("tail", [0, 10])
@pytest.mark.long
def test_a_monitors_downtime_is_missing(using, tail):
    times = poisson(np.random.default_rng(3), SUMMER, [20] * 45 + [90] * 5)
    arguments, left, back = using(monitor(), "--lag", 10), SUMMER + 630, SUMMER + 2430
    assert watch(arguments, SUMMER, [*live(times[times < left]), (left, None)]).news == []
    feed = [(back, text(times[times < back][-tail:]))] * (tail > 0) + live(times[times >= back])
    (alarm,) = watch(arguments, back, [*feed, (0, "")]).news
    counts = np.bincount(((times - SUMMER) // 60).astype(int)).astype(float)
    counts[10 : int(min(float(feed[0][1].split()[0]), back) - SUMMER) // 60 + 1] = np.nan
    right = monitor().run(counts).alarms[0]
    assert (alarm["bin"], alarm["expected"]) == (right.bin, right.expected)


@pytest.mark.parametrize("start", [SPRING, AUTUMN])
def test_a_monitor_with_no_zone_is_quiet_when_the_clocks_change(using, start):
    lines, _ = written("local", np.random.default_rng(4), start, [20] * 240)
    outcome = at_once(using(monitor(start, zone=False)), start + 10**6, lines)
    assert (outcome.news, outcome.report["events"]) == ([], len(lines))


def test_a_state_of_the_first_release(using):
    """It has counted the first 61 of these lines."""
    lines, arguments = sorted(HOURS + HOURS[59:60] * 2), using(rule(3))
    shutil.copy(Path(__file__).parents[1] / "data/version-1/watch.json", arguments[-1])
    old = load(arguments[-1]).rule
    found = at_once(using(old), NOW, lines).report
    right = old.run([date(x) for x in lines], start=date(SUMMER))
    assert (found["events"], found["probability"]) == (122, pytest.approx(right.probability))


def test_the_state_of_something_else(using):
    at_once(using(rule(3)), NOW, HOURS)
    at_once(using(monitor(), state="other.json"), NOW, HOURS[:1])
    for arguments, cause in (
        (lambda: using(rule(0.2)), "another rule"),
        (lambda: using(monitor()), "not the state"),
        (lambda: using(rule(3), state="other.json"), "not the state"),
        (lambda: using(monitor(SPRING), state="other.json"), "another monitor"),
    ):
        with pytest.raises(ValueError, match=cause):
            at_once(arguments(), NOW, HOURS)
