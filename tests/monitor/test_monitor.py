import copy
import gc
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from quiet import WEEK
from scipy import stats

from pdisorder import Baseline, DataWarning, Monitor, PhaseType, load

MEANS = 30 * WEEK[np.arange(1400) % 7] * np.repeat([1, 4, 1, 0, 1, 2], [500, 6, 194, 50, 150, 500])
COUNTS = np.random.default_rng(0).poisson(MEANS).astype(float)
COUNTS[[20, 450, 502, 720]] = np.nan
BASELINE = Baseline.fit(COUNTS[:400], periods=[7])
BUDGETS = [{"false_alarm_every": 10**4}, {"prior": stats.gamma(2, scale=100), "false_alarm": 0.01}]


def test_what_a_baseline_learns():
    rng, bins = np.random.default_rng(0), np.arange(1000)
    means = 50 * np.exp(0.001 * bins + 0.3 * np.sin(2 * np.pi * bins / 24))
    baseline = Baseline.fit(rng.negative_binomial(means / 3, 1 / 4), periods=[24, 17])
    assert baseline.periods == (24,)
    assert baseline.level == pytest.approx(50 * np.e, rel=0.05)
    assert baseline.trend == pytest.approx(0.001, rel=0.2)
    assert baseline.spread == pytest.approx(2, rel=0.1)
    assert "seasons: 24 bins" in repr(baseline)
    with pytest.raises(AttributeError):
        baseline.level = 3


def test_a_sample_goes_on_from_the_history():
    draws = np.array([BASELINE.sample(14, rng=seed) for seed in range(400)])
    assert draws.mean(axis=0) == pytest.approx(MEANS[400:414], rel=0.1)
    assert draws.var(axis=0) == pytest.approx(MEANS[400:414], rel=0.35)
    assert_array_equal(BASELINE.sample(14, rng=0), draws[0])


@pytest.mark.parametrize("budget", BUDGETS)
@pytest.mark.parametrize("how", ["file", "pickle", "copy"])
def test_neither_splitting_nor_saving_changes_the_result(budget, how, tmp_path):
    whole, monitor = Monitor(BASELINE, **budget).run(COUNTS[400:]), Monitor(BASELINE, **budget)
    assert len(whole.alarms) >= 3
    expected, rung = [], []
    for part in np.split(COUNTS[400:], [0, 1, 101, 103, 199, 200, 320, 505, 700]):
        if how == "file":
            monitor.save(tmp_path / "monitor.json")
            monitor = load(tmp_path / "monitor.json")
        else:
            monitor = (
                copy.deepcopy(monitor) if how == "copy" else pickle.loads(pickle.dumps(monitor))
            )
        report = monitor.run(part)
        expected += list(report.expected)
        rung += [(alarm.bin, alarm.onset, alarm.ratio) for alarm in report.alarms]
    assert_array_equal(expected, whole.expected)
    assert rung == [(alarm.bin, alarm.onset, alarm.ratio) for alarm in whole.alarms]
    assert monitor.alarm == whole.alarms[-1]


@pytest.mark.parametrize("budget", BUDGETS)
def test_one_bin_at_a_time(budget):
    monitor, whole = Monitor(BASELINE, **budget), Monitor(BASELINE, **budget).run(COUNTS[400:])
    alarms = list(filter(None, map(monitor.update, COUNTS[400:])))
    assert [(a.bin, a.ratio) for a in alarms] == [(a.bin, a.ratio) for a in whole.alarms]


def test_baselines_and_reports_are_kept(tmp_path):
    BASELINE.save(tmp_path / "baseline.json")
    assert load(tmp_path / "baseline.json") == BASELINE == pickle.loads(pickle.dumps(BASELINE))
    report = Monitor(BASELINE).run(COUNTS[400:])
    assert str(pickle.loads(pickle.dumps(report))) == str(report)
    assert b"pdisorder." not in pickle.dumps([report, BASELINE, Monitor(BASELINE)])


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_the_table(frame):
    report = Monitor(BASELINE, false_alarm_every=10**4).run(COUNTS[400:700])
    table = frame(report.table())
    assert (table["bin"].to_list(), table["alarm"].sum()) == (list(range(400, 700)), 1)
    inside = (report.low <= report.counts) & (report.counts <= report.high)
    assert 0.92 < inside.mean() < 0.99
    assert "ALARM at 501: a rise since 500" in str(report)


def test_a_live_monitors_memory_does_not_grow():
    rng = np.random.default_rng(0)
    monitor, counts = Monitor(Baseline.fit(rng.poisson(20, 3000))), rng.poisson(20, 20_000).tolist()
    monitor.run(counts)
    tracemalloc.start()
    try:
        for count in counts:
            monitor.update(count)
        gc.collect()  # which also empties the lists of free objects
        kept, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert kept < len(counts)


@pytest.mark.parametrize(
    ("history", "message"),
    [
        ([20, 25, 18], "30 bins or more"),
        ([0] * 200, "all zero.*10 events"),
        ([0] * 99 + [1], "only 1 event"),
    ],
)
def test_a_poor_history_is_said_and_still_serves(history, message):
    with pytest.warns(DataWarning, match=message):
        monitor = Monitor(Baseline.fit(history))
    assert [alarm.direction for alarm in monitor.run([history[0]] * 5 + [200] * 5).alarms] == [
        "rise"
    ]


@pytest.mark.parametrize(
    ("history", "options", "message"),
    [
        ([], {}, "too short"),
        ([np.nan] * 50, {}, "too short"),
        ([1, -2], {}, r"history\[1\]"),
        ([1.5] * 50, {}, "whole number"),
        ([[1, 2]] * 50, {}, "one-dimensional"),
        ([5] * 50, {"periods": [1]}, "periods"),
        ([5] * 50, {"periods": ["7 days"]}, "no dates"),
        ([5] * 50, {"exposure": [1] * 49}, "exposure"),
        ([5] * 50, {"exposure": [0] * 50}, "exposure is 0"),
    ],
)
def test_bad_histories(history, options, message):
    with pytest.raises(ValueError, match=message):
        Baseline.fit(history, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"false_alarm_every": 1}, "false_alarm_every"),
        ({"false_alarm_every": "soon"}, "false_alarm_every"),
        ({"direction": "up"}, "direction"),
        ({"ratio": 1}, "ratio"),
        ({"ratio": 2, "direction": "fall"}, "is a rise"),
        ({"false_alarm": 0.1}, "go together"),
        (
            {"prior": PhaseType.exponential(1), "false_alarm": 0.1, "false_alarm_every": 100},
            "not both",
        ),
    ],
)
def test_bad_budgets(options, message):
    with pytest.raises(ValueError, match=message):
        Monitor(BASELINE, **options)


def test_a_refused_call_changes_nothing():
    monitor = Monitor(BASELINE)
    before = pickle.dumps(monitor)
    for call in (
        lambda: monitor.run([30, 31, -1]),
        lambda: monitor.run([30], exposure=[2]),
        lambda: monitor.update(2.5),
        lambda: monitor.update("3"),
        lambda: monitor.update([3, 4]),
    ):
        with pytest.raises((TypeError, ValueError)):
            call()
    assert pickle.dumps(monitor) == before


@pytest.mark.parametrize("level", [0.02, 1, 1e6, 1e11])
def test_extreme_counts_give_finite_forecasts(level):
    rng = np.random.default_rng(0)
    monitor = Monitor(Baseline.fit(rng.poisson(level, 1000), periods=[7]))
    report = monitor.run([*rng.poisson(level, 20), 1e12, 1e12, *[0] * 300, *[np.nan] * 5000, 3])
    assert report.alarms
    assert np.isfinite([report.expected, report.evidence]).all()
