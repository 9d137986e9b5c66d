"""What a monitor says that it would catch, against what it then catches."""

import copy
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter

from pdisorder import Baseline, Monitor, MultiMonitor, plot, scan
from pdisorder._cli import main
from pdisorder._monitor._power import _rung_by

NOISES = {
    "steady": lambda rng, n: np.ones(n),
    "wandering": lambda rng, n: np.exp(lfilter([0.1], [1, -0.9], rng.normal(size=n))),
    "spiky": lambda rng, n: np.where(rng.random(n) < 0.02, 4, 1),
}


def steady(mean, size=1000, **options):
    return Monitor(Baseline.fit(np.random.default_rng(0).poisson(mean, size)), **options)


def delays_of(monitor, futures, quiet, direction):
    """The bins until each future rang in this direction after its `quiet` bins, or 0."""
    first, delays = monitor.bins + quiet, []
    for counts in futures:
        rung = copy.copy(monitor).run(counts).incidents
        bins = [x.bin + 1 - first for x in rung if x.bin >= first and x.direction == direction]
        delays.append(min(bins, default=0))
    return np.array(delays)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("policy", [{}, {"min_excess": 90}, {"always": [(0.5, 2)]}], ids=str)
def test_the_power_is_what_happens(noise, policy):
    rng, gaps = np.random.default_rng(1), []
    history = rng.poisson(60 * NOISES[noise](rng, 1500))
    monitor = Monitor(Baseline.fit(history), false_alarm_every=2000, **policy)
    for ratio, bins in ((1.25, 6), (2, 1), (0.6, 6), (0.8, 20)):
        factors = np.r_[[1] * 20, [ratio] * bins]
        futures = (rng.poisson(60 * NOISES[noise](rng, 20 + bins) * factors) for _ in range(100))
        delays = delays_of(monitor, futures, 20, "rise" if ratio > 1 else "fall")
        said = monitor.power(ratio, bins)
        gaps.append(said.chance - np.mean(delays > 0))
        if np.mean(delays > 0) > 0.7:
            assert said.delay == pytest.approx(np.median(delays[delays > 0]), abs=1, rel=0.25)
    assert np.abs(gaps).max() < 0.2
    assert np.abs(gaps).mean() < 0.1


def test_the_power_of_a_limit_alone_is_a_poisson_probability():
    monitor = steady(20, 3000, false_alarm_every=1e15, always=[(0.52, 1)])
    chance = stats.poisson.cdf(10, 20 * 0.6)
    assert monitor.power(0.6, [1, 3]).chance == pytest.approx(
        [chance, 1 - (1 - chance) ** 3], abs=0.09
    )


@pytest.mark.parametrize(
    ("streams", "ratio"), [(["3"], 1.12), (["1", "2", "3"], 0.91), (None, 0.8)]
)
def test_the_power_of_many_streams_counts_the_pool(streams, ratio):
    rng = np.random.default_rng(2)

    def drawn(factors):
        return rng.poisson(400 * rng.lognormal(0, 0.12, (len(factors), 1)) * factors)

    # One history's own noise moves the estimate by about 0.08, so several are averaged.
    factors, rang, chances = np.ones((16, 8)), [], []
    factors[10:, [int(x) - 1 for x in streams or range(1, 9)]] = ratio
    for _ in range(5):
        monitors = MultiMonitor.fit(drawn(np.ones((600, 8))), false_alarm_every=1000, workers=1)
        futures = (drawn(factors) for _ in range(30))
        rang.append(delays_of(monitors, futures, 10, "rise" if ratio > 1 else "fall") > 0)
        chances.append(monitors.power(ratio, 6, streams=streams).chance)
        assert monitors.power(1, 6, streams=streams).chance < 0.05
    assert 0.3 < np.mean(rang) < 0.95
    assert np.mean(chances) == pytest.approx(np.mean(rang), abs=0.12)


def test_trials_that_are_cut_short_count_while_they_run():
    # Of four, one rings in bin 1 and one is cut off there. One of the other two rings in bin 3.
    curve = _rung_by(np.array([1, 0, 3, 0]), np.array([5, 1, 5, 4]))
    assert curve == pytest.approx([0, 0.25, 0.25, 0.625, 0.625, 0.625])


def test_arguments_broadcast_and_the_monitor_stays_as_it_was():
    monitor = steady(50)
    before = pickle.dumps(monitor)
    table = monitor.power([[0], [0.8], [1], [1.3]], [1, 4, 16, 10**9])
    assert table.chance.shape == table.delay.shape == table.duration.shape == (4, 4)
    assert (np.diff(table.chance) >= 0).all()
    assert (table.chance[0] == 1).all()
    assert table.chance[2, 2] < 0.1
    assert monitor.power(1.3, 4).chance == table.chance[3, 1]
    assert pickle.dumps(monitor) == before
    assert repr(pickle.loads(pickle.dumps(table))) == repr(table)


@pytest.mark.parametrize(("history", "later"), [(700, 0), (700, 90), (4000, 50), (200, 7000)])
def test_the_trials_keep_in_step_with_the_season(history, later):
    counts = np.random.default_rng(0).poisson(np.where(np.arange(history + later) % 7, 900, 200))
    monitor = Monitor(Baseline.fit(counts[:history], periods=[7]), false_alarm_every=1e4)
    monitor.run(counts[history:])
    assert monitor.power([1, 1.1], 14).chance == pytest.approx([0, 1], abs=0.03)


def test_a_direction_that_is_not_watched_has_no_power():
    found = steady(50, direction="rise").power([0, 3], 5)
    assert (found.chance.tolist(), np.isnan(found.delay).tolist()) == ([0, 1], [True, False])


def test_the_power_is_that_of_the_level_now():
    rng = np.random.default_rng(0)
    monitor = steady(2000, 600)
    monitor.accept()
    monitor.run(rng.poisson(20, 300))
    assert monitor.power(1.2, 2).chance == pytest.approx(steady(20).power(1.2, 2).chance, abs=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((-1, 5), "between 0, which is an outage"),
        ((np.nan, 5), "must be finite"),
        ((2, 0), "duration must be positive"),
        ((2, "1 hour"), "the data have no dates"),
        (([2, 3], [1, 2, 3]), "do not broadcast"),
    ],
)
def test_a_change_that_makes_no_sense_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        steady(50, 100).power(*arguments)


def hourly(means, seed=0):
    counts = np.random.default_rng(seed).poisson(means)
    return pd.DataFrame(counts, pd.date_range("2024-05-06", periods=len(counts), freq="h"))


def test_the_sensitivity_is_where_the_power_passes_nine_in_ten():
    counts = hourly([80] * 1500)[0]
    monitor = Monitor(Baseline.fit(counts[:1000]))
    report = monitor.run(counts[1000:])
    assert [x.duration for x in report.sensitivity] == [1, 6, 24]
    for found in report.sensitivity:
        ratios = np.array([found.rise, found.fall])
        assert monitor.power(ratios, found.duration).chance == pytest.approx([0.9] * 2, abs=0.09)
        assert (monitor.power(ratios**0.6, found.duration).chance < 0.8).all()
    middle = report.sensitivity[1]
    line = f"a rise to {middle.rise} times or a fall to {middle.fall} that lasts 6 hours, 9 times"
    assert line in str(report)
    assert monitor.power(2, "6 hours").duration == 6
    monitor.run(np.zeros(50))  # A report does not change with its monitor.
    saved = pickle.loads(pickle.dumps(report))
    assert (saved.sensitivity, str(saved)) == (report.sensitivity, str(report))


@pytest.mark.parametrize(
    ("means", "options", "advice"),
    [
        ([0.05] * 900, {}, "add up more streams"),
        ([5] * 900, {"min_excess": 1000}, "min_excess hides it"),
        (np.tile([500] * 17 + [0] * 8, 36), {}, "set a limit with always"),
    ],
)
def test_a_scan_says_where_it_would_miss_an_outage_and_what_would_help(means, options, advice):
    report = scan(hourly(means), periods=[], **options)
    assert "It could miss even an outage that lasts 6 hours" in str(report)
    assert advice in str(report)
    assert report.sensitivity[1].fall is None


def test_of_many_streams_a_typical_one_and_the_total_are_told(tmp_path):
    counts = hourly(np.ones((600, 1)) * [5, 4000, 60, 50, 70]).rename(columns=str)
    for report in (scan(counts), *(scan(counts, state=tmp_path / "s.json") for _ in range(2))):
        one, total = report.sensitivity[1], report.sensitivity[4]
        assert (one.stream in "234", total.stream, 1 < total.rise < one.rise) == (True, None, True)
        assert f"in a typical stream ({one.stream}), 9 times in 10, and a rise" in str(report)
    assert [x.get_label() for x in plot.power(report).lines[2:4]] == [
        "rise in the total",
        "fall in the total",
    ]


@pytest.mark.parametrize("streams", [1, 3])
def test_evaluate_prints_size_against_duration_at_three_budgets(streams, tmp_path, capsys):
    hourly(np.full((900, streams), 40)).add_prefix("s").to_csv(data := tmp_path / "counts.csv")
    saved = str(tmp_path / "monitor.json")
    assert main(["scan", str(data), "-o", saved, "--provisional", "0", "--json"]) == 0
    told = json.loads(capsys.readouterr().out)["sensitivity"]
    assert main(["evaluate", saved, "--json"]) == 0
    budgets = json.loads(capsys.readouterr().out)["budgets"]
    assert [x["false_alarm_every"] for x in budgets] == [72, 720, 7200]
    assert [x for x in told if x not in budgets[1]["sensitivity"]] == []
    rises = [x["sensitivity"][2]["rise"] for x in budgets]
    assert rises[0] < rises[1] < rises[2]
    assert main(["evaluate", saved]) == 0
    assert "30 days (its own)" in capsys.readouterr().out
    assert main(["evaluate", saved, "--runs", "5"]) == 2


def test_the_picture_holds_the_sensitivity():
    monitor = steady(30)
    rise, fall, _ = plot.power(monitor).lines
    for found in monitor.run([]).sensitivity:
        assert dict(rise.get_xydata())[found.duration] == found.rise
        assert dict(fall.get_xydata())[found.duration] == found.fall
    with pytest.raises(TypeError, match="must be a Monitor"):
        plot.power(monitor.baseline)


@pytest.mark.parametrize("seed", [0, 6])
def test_a_burst_on_a_sparse_stream_rings_though_its_bin_was_empty(seed):
    """A Poisson count with a mean of 20 is all but surely far beyond one with a mean of 0.05."""
    monitor = Monitor(Baseline.fit(np.random.default_rng(seed).poisson(0.05, 1000)))
    assert monitor.power(400, 1).chance > 0.9


@pytest.mark.parametrize("level", [20, 300])
def test_a_change_that_never_settles_leaves_the_sensitivity_as_it_was(level):
    rng = np.random.default_rng(0)
    monitor = Monitor(Baseline.fit(rng.poisson(100, 1000)), settle_after="never")
    before, after = (monitor.run(x).sensitivity[1] for x in ([], rng.poisson(level, 200)))
    assert (after.rise, after.fall) == pytest.approx((before.rise, before.fall), abs=0.03)
