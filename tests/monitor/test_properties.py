"""Rules that hold for any sequence of levels, and cases whose truth the simulation knows."""

import functools
import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from quiet import WEEK

from pdisorder import Baseline, Monitor, Report, datasets, load, scan

pytestmark = pytest.mark.filterwarnings("ignore::pdisorder.DataWarning")
RARE = 1e6
HISTORY, PATIENCE = 364, 32
RECALL = 5 * PATIENCE  # bins, for which the level before a settled change is remembered
SIGNS = {"rise": 1, "fall": -1}
sequences = pytest.mark.parametrize("seed", range(40))


class Story(NamedTuple):
    """The true means after the history, and what the monitor made of counts with those means."""

    usual: np.ndarray
    factors: np.ndarray
    spread: float
    report: Report

    @property
    def means(self):
        return self.usual * self.factors

    def scores(self, values, against):
        """Return the distances in standard deviations of the simulated noise."""
        noise = np.sqrt(1 + self.spread**2 * np.sqrt(values * against))
        return 2 * (np.sqrt(values) - np.sqrt(against)) / noise

    def sides(self, values, against, ratio, score):
        """Return 1 or -1 where the values are off by both this ratio and this score, or else 0."""
        far = (values > ratio * against) | (values < against / ratio)
        return np.sign(values - against) * (far & (abs(self.scores(values, against)) > score))

    def alarms(self, outcome=None):
        """Yield each alarm's sign, onset, bin and end, counted from the end of the history."""
        for alarm in self.report.alarms:
            if outcome in (None, alarm.outcome):
                bins = alarm.onset, alarm.bin, alarm.end or math.inf
                yield SIGNS[alarm.direction], *(at - HISTORY for at in bins)


def stages(rng):
    """Return the factors of 3 to 8 stages: steps, ramps, returns and stepwise recoveries."""
    factors = [1.0] * 10
    for _ in range(rng.integers(3, 9)):
        now, length = factors[-1], rng.choice([1, 3, 8, 15, 25, 50, 90])
        target = math.exp(rng.choice([-1, 1]) * rng.uniform(0.3, 2.7))
        kind = rng.choice(["step", "step", "ramp", "return", "recovery"])
        if kind == "ramp":
            factors += [*np.geomspace(now, target, length + 1)[1:]]
        elif kind == "recovery" and now != 1:
            factors += [*np.geomspace(now, 1, rng.integers(3, 6))[1:].repeat(rng.integers(2, 12))]
        else:
            factors += [1.0 if kind == "return" else target] * length
    return np.array(factors + factors[-1:] * 5)


def tell(rng, factors):
    level, spread = 10 ** rng.uniform(math.log10(30), 5), rng.choice([0, 0.03, 0.08])
    weekly, bins = rng.random() < 0.5, np.arange(HISTORY + len(factors))
    usual = level * (WEEK[bins % 7] if weekly else np.ones(len(bins)))
    counts = rng.poisson(
        usual * np.r_[np.ones(HISTORY), factors] * rng.lognormal(0, spread, len(bins))
    )
    baseline = Baseline.fit(counts[:HISTORY], periods=[7] if weekly else [])
    report = Monitor(baseline, false_alarm_every=RARE).run(counts[HISTORY:])
    return Story(usual[HISTORY:], factors, spread, report)


@functools.cache
def random_story(seed):
    rng = np.random.default_rng(seed)
    return tell(rng, stages(rng))


def is_recalled(story, at):
    """Whether this bin goes back towards the level before a settled change, which is silent."""
    levels = story.report.expected / story.usual
    for _, _, rang, end in story.alarms("settled"):
        low, high = sorted([levels[rang], levels[at]])
        if end <= at <= end + RECALL and low / 1.7 <= story.factors[at] <= high * 1.7:
            return True
    return False


@sequences
def test_a_glaring_move_away_from_normal_rings_at_once_or_finds_an_alarm_open(seed):
    story = random_story(seed)
    counts, before = story.report.counts, story.usual * np.r_[1, story.factors[:-1]]
    away, moved = (story.sides(counts, other, 3, 9) for other in (story.report.expected, before))
    for at in np.flatnonzero((away != 0) & (away == moved)):
        signs = [sign for sign, _, rang, end in story.alarms() if rang <= at < end]
        assert signs == [away[at]] or is_recalled(story, at), f"bin {at}"


@sequences
def test_a_move_towards_normal_does_not_ring(seed):
    story = random_story(seed)
    levels = story.report.expected / story.usual
    for sign, onset, rang, _ in story.alarms():
        # The truth is on the alarm's side of normal, and has lately moved in its direction.
        assert sign * math.log(story.factors[onset : rang + 1].mean() / levels[rang]) > 0, rang
        moves = np.diff(story.factors[max(min(onset - 1, rang - PATIENCE), 0) : rang + 1])
        assert (sign * moves > 0).any(), f"bin {rang}"


@sequences
def test_the_figures_of_an_alarm_are_sums_of_the_table(seed):
    report = random_story(seed).report
    table = report.table()
    bins = np.asarray(table["bin"])
    for alarm in report.alarms:
        rows = (alarm.onset <= bins) & (bins <= alarm.bin)
        assert alarm.count == np.asarray(table["count"])[rows].sum()
        assert alarm.expected == pytest.approx(np.asarray(table["expected"])[rows].sum())


@sequences
def test_nothing_has_returned_while_the_counts_are_plainly_off(seed):
    story = random_story(seed)
    off = story.sides(story.means, story.report.expected, 1.3, 5)
    for sign, _, _, end in story.alarms("returned"):
        assert off[end] != sign, f"bin {end}"


@sequences
def test_a_change_that_doubles_within_each_patience_does_not_settle(seed):
    rng = np.random.default_rng([2, seed])
    sign, length = rng.choice([-1, 1]), rng.integers(40, 70)
    logs = rng.choice([0, 0.7]) + np.arange(length) * math.log(rng.uniform(2, 3)) / PATIENCE
    story = tell(rng, np.r_[[1] * 10, np.exp(sign * logs)])
    assert {found for found, *_ in story.alarms()} == {sign}
    assert not [*story.alarms("settled")]
    assert story.report.alarms[-1].end is None


def wander(rng, size, spread, persistence):
    logs = rng.normal(0, spread * math.sqrt(1 - persistence**2), size)
    for at in range(1, size):
        logs[at] += persistence * logs[at - 1]
    return np.exp(logs)


@pytest.mark.parametrize(("factor", "direction"), [(3, "rise"), (1 / 3, "fall")])
@pytest.mark.parametrize("seed", range(2))
def test_a_slow_ramp_rings_early_and_is_judged_against_the_old_normal(seed, factor, direction):
    rng, past = np.random.default_rng(seed), 288 * 10
    usual = 3000 * (1 + 0.5 * np.cos(np.arange(past + 288) * 2 * np.pi / 288))
    ramp = np.r_[np.ones(past), np.geomspace(1, factor, 288)]
    counts = rng.poisson(usual * ramp * wander(rng, len(usual), 0.04, 0.97))
    baseline = Baseline.fit(counts[:past], periods=[288])
    report = Monitor(baseline, false_alarm_every=288 * 30).run(counts[past:])
    first = next(alarm for alarm in report.alarms if alarm.direction == direction)
    assert first.bin < past + 144
    assert first.expected == pytest.approx(usual[first.onset : first.bin + 1].sum(), rel=0.15)
    assert report.expected[-1] == pytest.approx(usual[-1], rel=0.2)
    assert (report.alarms[-1].direction, report.alarms[-1].end) == (direction, None)


def rang_in(events, first, stop, direction):
    return [x for x in events if first <= x.bin < stop and x.direction == direction]


@pytest.mark.parametrize("seed", range(2))
def test_an_office_may_open_early_or_late_and_a_fall_at_noon_still_rings(seed):
    rng, minutes = np.random.default_rng(seed), np.arange(0, 1440, 10)
    opens = 480 + rng.uniform(-15, 15, (28, 1))
    means = (120 * np.clip((minutes + 10 - opens) / 10, 0, 1) * (minutes < 1080)).ravel()
    noon = 24 * 144 + 72
    means[noon : noon + 6] *= 0.3
    options = {"history": 14 * 144, "periods": [144], "false_alarm_every": 144 * 30}
    incidents = scan(rng.poisson(means), **options).incidents
    assert rang_in(incidents, noon, noon + 3, "fall")
    assert len(incidents) <= 3


@pytest.mark.parametrize("seed", range(6))
def test_a_job_that_starts_within_half_an_hour_rings_when_it_is_skipped(seed):
    rng, means = np.random.default_rng(seed), np.full((28, 288), 25.0)
    means[np.arange(28), 36 + rng.integers(0, 7, 28)] += 500
    means[24], due = 25, 24 * 288 + 36
    times = pd.date_range("2024-01-01", periods=means.size, freq="5min")
    incidents = scan(pd.Series(rng.poisson(means.ravel()), times), history="14 days").incidents
    assert rang_in(incidents, due, due + 24, "fall")
    assert len(incidents) <= 3


@pytest.mark.parametrize("seed", range(2))
def test_a_crash_loop_rings_at_most_twice_however_it_is_fed(seed, tmp_path):
    means, past, start = np.full(800, 10.0), 600, 620
    means[start:700:5] = 250
    counts = np.random.default_rng(seed).poisson(means)
    baseline = Baseline.fit(counts[:past], periods=[])
    whole = Monitor(baseline, false_alarm_every=RARE).run(counts[past:])
    assert 1 <= len(whole.incidents) <= 2
    assert (whole.incidents[0].bin, whole.incidents[0].direction) == (start, "rise")
    for saves in ([], range(start + 1, start + 40, 7)):
        monitor, rang = Monitor(baseline, false_alarm_every=RARE), []
        for at in range(past, len(counts)):
            if at in saves:
                monitor.save(tmp_path / "monitor.json")
                monitor = load(tmp_path / "monitor.json")
            if alarm := monitor.update(counts[at]):
                rang.append(alarm.bin)
        assert rang == [alarm.bin for alarm in whole.alarms]
        assert monitor.alarm == whole.alarms[-1]


@functools.cache
def nasa_baseline():
    return Baseline.fit(datasets.nasa().counts[: 144 * 21], periods=[144, 1008])


@pytest.mark.parametrize("hour", [3, 9, 15, 21])
@pytest.mark.parametrize("day", [22, 24, 25])
def test_an_hour_at_a_tenth_of_real_traffic_rings(day, hour):
    start = 144 * day + 6 * hour
    counts = datasets.nasa().counts[: start + 6].copy()
    counts[start:] = np.random.default_rng(start).binomial(counts[start:].astype(int), 0.1)
    report = Monitor(nasa_baseline(), false_alarm_every=144 * 30).run(counts[144 * 21 :])
    assert rang_in(report.alarms, start, start + 6, "fall")


@pytest.mark.parametrize("seed", range(4))
def test_a_job_that_is_switched_off_is_unlearned_without_more_alarms(seed):
    means = np.full(24 * 84, 50.0)
    means[:1500:6] += 300
    counts = np.random.default_rng(seed).poisson(means)
    report = Monitor(Baseline.fit(counts[:672], periods=[24]), false_alarm_every=RARE).run(
        counts[672:]
    )
    assert [(x.bin, x.direction) for x in report.alarms] == [(1500, "fall"), (1506, "fall")]
    assert report.expected[-24:] == pytest.approx(50, rel=0.1)


def test_a_small_lasting_change_seldom_returns_by_chance():
    """It is one standard deviation, and must last for 250 bins before it can settle."""
    rng = np.random.default_rng(0)
    baseline, outcomes = Baseline.fit(rng.poisson(100, 3000), periods=[]), []
    for _ in range(40):
        alarms = Monitor(baseline, false_alarm_every=5000).run(rng.poisson(110, 600)).alarms
        outcomes.append(alarms[0].outcome)
    assert outcomes.count("settled") >= 32


@pytest.mark.parametrize("seed", range(3))
def test_a_recovery_in_steps_is_one_episode(seed):
    rng = np.random.default_rng([3, seed])
    factors = np.r_[[1] * 10, [10] * 10, np.repeat([4, 2], 4), [1.4] * 12, [1] * 30]
    for sign in (1, -1):
        counts = rng.poisson(400 * np.r_[np.ones(600), factors**sign])
        monitor = Monitor(Baseline.fit(counts[:600], periods=[]), false_alarm_every=RARE)
        found = [(x.bin, x.end, x.outcome) for x in monitor.run(counts[600:]).alarms]
        assert found == [(610, 640, "returned")]


def test_a_long_change_that_lets_up_for_a_while_rings_at_most_twice():
    factors = np.r_[[1] * 10, np.tile([*[3] * 80, *[1] * 15], 3), [1] * 60]
    counts = np.random.default_rng(0).poisson(100 * np.r_[np.ones(3600), factors])
    monitor = Monitor(Baseline.fit(counts[:3600], periods=[]), false_alarm_every=RARE)
    found = [(x.bin, x.end) for x in monitor.run(counts[3600:]).alarms]
    assert found == [(3610, 3690), (3705, 3880)]


def test_each_outage_of_real_traffic_rings_once():
    """The last is one bin like two earlier ones, and the second ends in a trickle of requests."""
    counts = datasets.nasa().counts
    report = scan(counts, history=3024, periods=[144, 1008], false_alarm_every=30 * 144)
    deep = np.flatnonzero(counts[3024:] < 0.03 * report.expected) + 3024
    assert len(report.alarms) == 4
    assert all(any(x.onset <= at < x.end for x in report.alarms) for at in deep)


def alarms_of(factors, seed=0, history=3600):
    """Return the bin and the end of each alarm after a quiet history of 200 events a bin."""
    counts = np.random.default_rng(seed).poisson(200 * np.r_[np.ones(history), factors])
    monitor = Monitor(Baseline.fit(counts[:history], periods=[]), false_alarm_every=RARE)
    alarms = monitor.run(counts[history:]).alarms
    return [(x.bin - history, x.end and x.end - history) for x in alarms]


@pytest.mark.parametrize(("far", "near"), [(10, 4), (100, 12), (0, 0.2)])
def test_a_relapse_after_a_partial_recovery_rings(far, near):
    assert alarms_of([far] * 20 + [near] * 40 + [far] * 5) == [(0, 60), (60, None)]


@pytest.mark.parametrize("pause", [9, 15, 27])
def test_a_slow_crash_loop_rings_three_times(pause):
    found = alarms_of(([10] + [1] * pause) * 10 + [1] * 60)
    assert [at for at, _ in found] == [0, pause + 1, 2 * (pause + 1)]
    assert found[-1][1] == 9 * (pause + 1) + 1


def test_a_crash_loop_that_stays_dead_rings_again():
    *loop, (rang, end) = alarms_of([0, 0, 1, 1, 1, 1] * 10 + [0] * 100 + [1] * 10)
    assert loop == [(0, 2), (6, 60)]
    assert 60 < rang <= 105
    assert end == 160


def test_a_wave_seldom_settles_on_its_way_down():
    wave = 1 + 5 * np.exp(-(np.linspace(-3, 3, 90) ** 2) / 2)
    ends = [alarms_of(wave, seed, history=260)[-1][1] for seed in range(10)]
    assert sum(end is not None and end < 80 for end in ends) <= 1


def test_a_closed_day_does_not_switch_off_the_slack_of_an_office():
    rng, minutes = np.random.default_rng(0), np.arange(0, 1440, 15)
    opens = 480 + rng.uniform(-15, 15, (50, 1))
    means = 3 + 200 * np.clip((minutes + 15 - opens) / 15, 0, 1) * (minutes < 1080)
    means[23] = 3
    options = {"history": 21 * 96, "periods": [96], "false_alarm_every": 96 * 30}
    report = scan(rng.poisson(means.ravel()), **options)
    assert rang_in(report.incidents, 23 * 96, 24 * 96, "fall")
    assert len(report.incidents) + len(report.near_misses) <= 4
