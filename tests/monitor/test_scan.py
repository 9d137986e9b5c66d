import datetime as dt
import io
import json
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from spies import record_tasks

from pdisorder import Baseline, DataWarning, Monitor, datasets, load, read, scan
from pdisorder._base import _processes
from pdisorder._cli import main
from pdisorder._monitor._engine import _fleet, _task

START = np.datetime64("2024-05-06", "s")
RISE = 9 * 86_400 + 11 * 3600


def log(seed, per_minute=3, factor=2.5, days=12):
    """A daily rhythm, and a rise for three hours."""
    seconds = np.arange(777, days * 86_400 - 2000)
    rates = per_minute / 60 * (1 - 0.7 * np.cos(2 * np.pi * seconds / 86_400))
    rates[(seconds >= RISE) & (seconds < RISE + 3 * 3600)] *= factor
    times = START + seconds.repeat(np.random.default_rng(seed).poisson(rates))
    return [f"{time} ERROR failed\n" for time in times]


def weekly(streams, seed=0):
    counts = np.random.default_rng(seed).poisson(20, (200, streams)).astype(float)
    counts[150:, 0] *= 3
    return pd.DataFrame(counts, pd.date_range("2020-01-06", periods=200, freq="7D")).add_prefix("s")


@pytest.mark.parametrize("per_minute", [0.5, 3])
@pytest.mark.long
def test_a_rise_in_a_log_is_found_within_the_hour(per_minute):
    rise, others = (START + RISE).item(), 0
    for seed in range(6):
        alarms = scan(io.StringIO("".join(log(seed, per_minute)))).alarms
        found = [x.direction for x in alarms if rise < x.time <= rise + dt.timedelta(hours=1)]
        assert found == ["rise"]
        others += len(alarms) - 1
    # The budget allows 48 / 30 in the 48 days watched, and seven or more have a chance of 0.13%.
    assert others <= 6


def test_an_unfinished_bin_is_no_fall():
    lines = log(1, 20, factor=1, days=4)
    assert scan(io.StringIO("".join(lines)), bin_width="1 hour", false_alarm_every=1e6).alarms == []
    series = pd.Series(np.random.default_rng(0).poisson(200, 200), weekly(1).index)
    series.iloc[-1] = 3
    report = scan(series, false_alarm_every=1e6)
    assert (report.alarms, "unfinished" in report.notes[-1]) == ([], True)
    series.iloc[-2] = 3
    assert [x.bin for x in scan(series, false_alarm_every=1e6).alarms] == [198]


def test_an_alarm_in_an_unfinished_bin_is_not_after_the_data():
    lines = log(2, factor=1, days=3)
    (alarm,) = scan(
        io.StringIO("".join(lines + lines[-1:] * 500)), bin_width="1h", false_alarm_every=1e6
    ).alarms
    assert alarm.time == dt.datetime.fromisoformat(lines[-1][:19])


def test_a_silence_up_to_the_end_is_a_fall():
    text = "".join(log(3, factor=1, days=8))
    assert (
        scan(io.StringIO(text), end="2024-05-14 15:00", false_alarm_every=1e7).alarms[0].direction
        == "fall"
    )


def test_it_is_fit_and_run_in_one_call():
    series = weekly(1)["s0"]
    expected = Monitor(Baseline.fit(series[:100]), direction="rise").run(series[100:])
    for history in (100, "100 weeks", series.index[100], "2021-12-06"):
        report = scan(series, history=history, direction="rise")
        assert_array_equal(report.evidence, expected.evidence)
        assert [x.time for x in report.alarms] == [x.time for x in expected.alarms] != []


def test_a_monitor_places_dated_counts():
    series = weekly(1)["s0"]
    monitor = Monitor(Baseline.fit(series[:100]))
    assert np.isnan(monitor.run(series[103:110]).counts).tolist() == [True] * 3 + [False] * 7
    with pytest.raises(ValueError, match="already reached"):
        monitor.run(series[105:])
    with pytest.raises(ValueError, match="bins of 1 day"):
        monitor.run(pd.Series([1, 2], pd.date_range("2030-01-07", periods=2)))
    assert monitor.bins == 110


def test_months_differ_in_length():
    months = pd.date_range("2010-01-01", periods=120, freq="MS")
    counts = np.random.default_rng(0).poisson(1e4 * months.days_in_month)
    report = scan(pd.Series(counts, months), periods=[])
    assert abs(report.expected / (1e4 * months.days_in_month[report.bins]) - 1).max() < 0.005


def test_streams_share_the_budget_and_fail_alone(tmp_path):
    frame = weekly(4)
    frame.iloc[:120, 3] = np.nan
    frame.iloc[140:, 0] = [20] * 10 + [60] * 50  # Noise would move the onset.
    with pytest.warns(DataWarning, match="'s3' is left out"):
        report = scan(frame, history=100, false_alarm_every=1e6, state=tmp_path / "s.json")
    assert [(x.stream, x.onset) for x in report.alarms] == [("s0", 150)]
    monitors = load(tmp_path / "s.json")
    assert {k: x.false_alarm_every for k, x in monitors.items()} == dict.fromkeys(
        ["s0", "s1", "s2"], 4e6
    )


@pytest.fixture
def done_here(monkeypatch):
    """The streams that this process fits. A worker imports the package anew, without the spy."""
    jobs, fit = [], _task._perform
    monkeypatch.setattr(_fleet, "_HEAVY", 0)
    monkeypatch.setattr(
        _task, "_perform", lambda task, old: jobs.extend(task.name and [task]) or fit(task, old)
    )
    return jobs


def assert_same(report, expected):
    assert (
        [(x.stream, x.bin) for x in report.alarms]
        == [(x.stream, x.bin) for x in expected.alarms]
        != []
    )
    assert report.evidence == pytest.approx(expected.evidence, abs=1e-6)


def test_workers_change_nothing(done_here, monkeypatch):
    report = scan(weekly(6), workers=2)
    assert 0 < len(done_here) < 6
    done_here.clear()
    expected = scan(weekly(6), workers=1)
    assert len(done_here) == 6
    assert_same(report, expected)
    pools = record_tasks(monkeypatch)
    with ThreadPoolExecutor(2) as executor:
        assert_same(scan(weekly(6), executor=executor), expected)
    assert pools == [executor] * 6


@pytest.mark.parametrize("fault", ["dies", "cannot start", "no interpreter"])
def test_workers_that_fail_are_a_warning(done_here, monkeypatch, tmp_path, fault):
    if fault == "dies":
        (tmp_path / "sitecustomize.py").write_text("import os; os._exit(1)")
        monkeypatch.syspath_prepend(tmp_path)
    else:
        absent = str(tmp_path / "absent") if fault == "cannot start" else None
        monkeypatch.setattr(sys, "executable", absent)
    with pytest.warns(RuntimeWarning, match="a worker process failed") as caught:
        report = scan(weekly(6), workers=2)
    assert (len(caught), caught[0].filename, len(done_here)) == (1, __file__, 6)
    assert_same(report, scan(weekly(6), workers=1))


def test_other_processes_take_part():
    task = "__import__('time').sleep(0.05) or __import__('os').getpid()"
    assert len(set(_processes.results(eval, [task] * 4, 2, None, True)) - {os.getpid()}) == 2


def test_this_process_shares_small_tasks_and_keeps_their_order():
    task = "__import__('time').sleep(0.05) or ({}, __import__('os').getpid())"
    found = _processes.results(eval, map(task.format, range(8)), 2, None, True, small=True)
    order, processes = zip(*found, strict=True)
    assert order == tuple(range(8))
    assert len(set(processes)) == 2
    assert os.getpid() in processes


def test_an_error_waits_for_the_results_before_it():
    found = _processes.results(eval, ["1", "2", "3", "1 / 0"], 2, None, True, small=True)
    assert [next(found) for _ in range(3)] == [1, 2, 3]
    with pytest.raises(ZeroDivisionError):
        next(found)


def test_the_task_of_a_killed_worker_is_done_again():
    kill = f"(os := __import__('os')).getpid() == {os.getpid()} or os.kill(os.getpid(), 9)"
    with pytest.warns(RuntimeWarning, match="it ended early"):
        assert list(_processes.results(eval, ["1", kill, "3", "4"], 2, None, True)) == [
            1,
            True,
            3,
            4,
        ]


@pytest.mark.long
def test_the_shipped_series():
    storm = dt.datetime(2015, 1, 26), dt.datetime(2015, 1, 27)
    assert any(
        storm[0] < x.time < storm[1] and x.direction == "fall" for x in scan(datasets.taxi()).alarms
    )
    outage, alarms = dt.datetime(1995, 8, 1, 14, 52), scan(datasets.nasa()).alarms
    (alarm,) = (x for x in alarms if abs(x.time - outage) < dt.timedelta(days=3))
    assert 0 < (alarm.time - outage).total_seconds() < 1800


@pytest.fixture
def ask(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def answer(line, status=0):
        assert main([*line.split(), "--json"]) == status
        return json.loads(capsys.readouterr().out)

    return answer


@pytest.mark.long
def test_a_growing_log_gives_each_alarm_once(ask):
    lines, flags = log(4), "--bin 10min --history 4days"
    Path("app.log").write_text("".join(lines))
    expected = ask(f"scan app.log {flags} --exit-code -o m.json --plot p.svg", 1)["alarms"]
    assert isinstance(load("m.json"), Monitor)
    rise = sum(line < str(START + RISE + 500) for line in lines)
    found, rotated = [], rise - 3000
    for first, last in (
        (0, rise - 2000),
        (rotated, rise),
        (rotated, rise + 40),
        (0, None),
        (0, None),
    ):
        Path("app.log").write_text("".join(lines[first:last]))
        found += ask(f"scan app.log {flags} --state s.json")["alarms"]
    assert [(x["bin"], x["onset"]) for x in found] == [(x["bin"], x["onset"]) for x in expected]
    assert sorted(path.name for path in Path().iterdir()) == [
        "app.log",
        "m.json",
        "p.svg",
        "s.json",
    ]


def test_names_stay_text(ask, capsys):
    weekly(2).set_axis(["$\\bad{x$ \x1b[31m", "=1+1"], axis=1).to_csv("odd.csv")
    assert main(["scan", "odd.csv", "--plot", "odd.png"]) == 0
    output = capsys.readouterr().out
    assert "\x1b" not in output
    assert "$\\bad{x$ \\x1b[31m" in output


def test_the_read_command(ask):
    Path("a.csv").write_text("week,cases\n2024-W01,4\n2024-W02,<5\n2024-W03,7\n")
    (stream,) = ask("read a.csv")["streams"]
    assert (stream["counts"], stream["times"][1]) == ([4, None, 7], "2024-01-08T00:00:00")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"history": 500}, "after the data"),
        ({"history": "2001-01-01"}, "before the data"),
        ({"history": 1}, "too short"),
        ({"direction": "up"}, "direction"),
        ({"colum": "s0"}, "colum"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        scan(weekly(1), **options)


def test_events_must_be_counted_first():
    with pytest.raises(ValueError, match="bin_width"):
        Baseline.fit(read({"time": [0.5, 1.7, 4.1]})[0])
