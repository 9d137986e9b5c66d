"""What holds for any stream, from no events to a billion a bin. Each seed draws another one."""

import copy
import itertools
import math

import numpy as np
import pytest
from quiet import WEEK

from pdisorder import Baseline, Monitor

pytestmark = pytest.mark.filterwarnings("ignore::pdisorder.DataWarning")
LEVELS = [0, 0.02, 0.5, 8, 100, 1e4, 1e6, 1e9]
BUSY = [level for level in LEVELS if level >= 100]
RARE = 1e6


def everywhere(levels=LEVELS, seeds=3):
    return pytest.mark.parametrize(("level", "seed"), [*itertools.product(levels, range(seeds))])


def draw(rng, means):
    """The rate varies by 2% from bin to bin, as that of a busy stream does."""
    means = np.asarray(means, float)
    return rng.poisson(means * rng.lognormal(0, 0.02, means.shape)).astype(float)


def fitted(history, periods=(), every=RARE, **options):
    return Monitor(Baseline.fit(history, periods=periods), false_alarm_every=every, **options)


def first_alarm(monitor, counts):
    """Its bin among the counts, and its direction."""
    alarms = copy.copy(monitor).run(counts).alarms
    return (alarms[0].bin - monitor.bins, alarms[0].direction) if alarms else (math.inf, None)


def upheavals(rng, level, pieces=25):
    """Means with bursts, outages, gaps and steps of all lengths, between normal stretches."""
    factors = rng.choice([1, 1, 1, 0, 0.01, 0.5, 0.9, 1.2, 3, 100, np.nan], pieces)
    means = np.where(factors > 1, max(level, 1), level) * factors
    means = means.repeat(rng.choice([1, 2, 5, 20, 90], pieces))
    return np.where(np.isnan(means), np.nan, draw(rng, np.nan_to_num(means)))


@everywhere()
@pytest.mark.sampled(1)
def test_a_larger_change_never_rings_later(level, seed):
    rng = np.random.default_rng(seed)
    monitor, quiet = fitted(draw(rng, [level] * 400), every=1000), draw(rng, [level] * 40)
    extra = np.ceil(np.geomspace(max(level * 0.01, 0.3), 1e11, 40))
    rises = [first_alarm(monitor, quiet + more) for more in extra]
    falls = [first_alarm(monitor, np.floor(quiet * share)) for share in np.linspace(0.9, 0, 19)]
    for found in (rises, falls):
        delays = [delay for delay, _ in found]
        assert delays == sorted(delays, reverse=True)
    assert rises[-1] == (0, "rise")
    assert level < 100 or falls[-1] == (0, "fall")


@everywhere()
@pytest.mark.parametrize("direction", ["both", "rise", "fall"])
@pytest.mark.sampled(15)
def test_alarms_and_forecasts_make_sense_whatever_happens(level, seed, direction):
    rng = np.random.default_rng(seed)
    monitor = fitted(draw(rng, [level] * 300), [7], 1000, direction=direction)
    counts = upheavals(rng, level)
    report = monitor.run(counts)
    assert report.alarms or (direction == "fall" and level < 100)
    assert np.isfinite([report.expected, report.low, report.high, report.evidence]).all()
    for alarm, following in itertools.zip_longest(report.alarms, report.alarms[1:]):
        assert direction in ("both", alarm.direction)
        assert alarm.count == np.nansum(counts[alarm.onset - 300 : alarm.bin - 299])
        assert (alarm.count > alarm.expected) == (alarm.direction == "rise")
        assert 0 <= alarm.ratio < math.inf
        assert (alarm.end is None) == (alarm.outcome is None)
        assert alarm.onset <= alarm.bin < (alarm.end or math.inf)
        assert not following or alarm.end <= following.bin


def assert_rings_for_glaring_changes(monitor, rng, level):
    assert first_alarm(monitor, draw(rng, [5 * level + 50])) == (0, "rise")
    assert level < 50 or first_alarm(monitor, [0]) == (0, "fall")


@everywhere()
@pytest.mark.parametrize("in_history", [True, False])
@pytest.mark.parametrize("past", ["a typo", "an outage", "a gap", "a low season", "odd days"])
@pytest.mark.sampled(35)
def test_nothing_in_the_past_hides_a_glaring_change(level, seed, past, in_history):
    rng = np.random.default_rng(seed)
    counts, start = draw(rng, [level] * 700), int(rng.integers(300, 400))
    if past == "odd days":
        odd = rng.choice(680, 20)
        counts[odd] = counts[odd] // 2
    else:
        length, new = {
            "a typo": (1, 999_999_999_999),
            "an outage": (150, 0),
            "a gap": (250, np.nan),
            "a low season": (120, counts[start : start + 120] // 5),
        }[past]
        counts[start : start + length] = new
    monitor = fitted(counts[: 700 if in_history else 300], every=1000)
    monitor.run(counts[monitor.bins :])
    assert_rings_for_glaring_changes(monitor, rng, level)


@everywhere(BUSY)
@pytest.mark.parametrize(("mild", "age"), [*itertools.product([0.6, 1.5], [5, 25, 90])])
@pytest.mark.sampled(24)
def test_an_open_episode_hides_no_glaring_change(level, seed, mild, age):
    rng = np.random.default_rng(seed)
    monitor = fitted(draw(rng, [level] * 1500), every=1000)
    monitor.run(draw(rng, [level * mild] * age))
    assert monitor.alarm.end is None
    assert_rings_for_glaring_changes(monitor, rng, level)


@pytest.mark.parametrize("first_odd", range(8))
@pytest.mark.parametrize("odd", [0.5, 3])
def test_an_odd_day_at_the_start_is_not_taken_for_the_level_or_the_season(odd, first_odd):
    rng, means = np.random.default_rng(first_odd), 1000 * WEEK[np.arange(707) % 7]
    factors = np.ones(700)
    factors[[first_odd, *rng.choice(690, 20)]] = odd
    report = fitted(draw(rng, means[:700] * factors), [7]).run(means[700:])
    assert report.expected == pytest.approx(means[700:], rel=0.03)
    # The counts' standard deviation is at most 5.4%, so the band should be about four of those.
    assert max((report.high - report.low) / report.expected) < 0.27


@everywhere(BUSY, 2)
@pytest.mark.parametrize(
    ("stages", "story"),
    [
        ([(3, 8), (1, 30)], [("rise", "returned")]),
        ([(0, 200), (1, 30)], [("fall", "returned")]),
        ([(3, 200)], [("rise", "settled")]),
        ([(3, 60), (1, 30)], [("rise", "settled")]),
        ([(2, 50), (4, 1), (2, 9), (1, 30)], [("rise", "settled"), ("rise", "returned")]),
        ([(100, 45), (5, 5)], [("rise", "settled")]),
        ([(3, 45), (0.2, 5)], [("rise", "settled"), ("fall", None)]),
        ([(3, 8), (2, 8), (1, 30)], [("rise", "returned")]),
        ([(2, 8), (8, 8), (1, 30)], [("rise", "superseded"), ("rise", "returned")]),
        ([(3, 8), (0.2, 8)], [("rise", "superseded"), ("fall", None)]),
        ([(0, 60), (0.3, 1), (1, 30)], [("fall", "returned")]),
        ([(0, 60), (0.1, 1), (0, 60), (1, 30)], [("fall", "returned")]),
    ],
)
def test_how_episodes_end(level, seed, stages, story):
    rng, (factors, lengths) = np.random.default_rng(seed), zip(*stages, strict=True)
    monitor = fitted(draw(rng, [level] * 400))
    alarms = monitor.run(draw(rng, level * np.repeat(factors, lengths))).alarms
    assert [(alarm.direction, alarm.outcome) for alarm in alarms] == story
    words = {"returned": "back to normal", "settled": "new normal", "superseded": "gave way"}
    assert words[alarms[0].outcome] in str(alarms[0])


@everywhere(BUSY, 2)
@pytest.mark.parametrize("factor", [0, 0.3, 4])
@pytest.mark.sampled(5)
def test_in_an_episode_the_forecast_is_between_the_old_normal_and_the_counts(level, seed, factor):
    rng, growth = np.random.default_rng(seed), np.exp(0.003 * np.arange(-400, 0))
    report = fitted(draw(rng, level * growth)).run(draw(rng, [level * factor] * 3000))
    during = report.expected[: (report.alarms[0].end or 3400) - 400] / level
    assert 0.9 * min(factor, 1) <= during.min() <= during.max() <= 1.1 * max(factor, 1)


@pytest.mark.parametrize("seed", range(4))
def test_a_gap_in_a_growing_stream_is_no_change(seed):
    counts = np.random.default_rng(seed).poisson(50 * np.exp(0.008 * np.arange(530))).astype(float)
    counts[410:510] = np.nan
    assert fitted(counts[:400], every=10_000).run(counts[400:]).alarms == []


def test_a_new_stream_that_dies_rings():
    rng = np.random.default_rng(0)
    report = fitted(np.zeros(400)).run(draw(rng, [1000] * 80 + [0] * 3 + [1000] * 9))
    assert [(x.bin, x.outcome) for x in report.alarms] == [(400, "settled"), (480, "returned")]
    assert "almost none expected" in str(report.alarms[0])


def test_a_swing_to_the_unwatched_side_is_no_return():
    rng = np.random.default_rng(0)
    monitor = fitted(draw(rng, [100] * 400), direction="rise")
    assert [x.outcome for x in monitor.run([300] * 5 + [0] * 5).alarms] == ["superseded"]


def test_a_growing_stream_comes_back_from_an_outage_in_silence():
    counts = draw(np.random.default_rng(0), 1000 * np.exp(0.005 * np.arange(650)))
    counts[410:610] = 0
    assert [x.outcome for x in fitted(counts[:400]).run(counts[400:]).alarms] == ["returned"]


def test_an_old_spike_is_not_taken_for_the_onset():
    rng, means = np.random.default_rng(0), np.full(700, 1000.0)
    means[20:500:20], means[695:] = 20_000, 3000
    counts = draw(rng, means)
    assert fitted(counts[:400], every=1000).run(counts[400:]).alarms[-1].onset == 695


def test_a_stream_that_is_zero_at_night_is_forecast_without_bias():
    rng, means = np.random.default_rng(0), np.tile([0] * 12 + [200] * 12, 60)
    report = fitted(draw(rng, means[:1344]), [24]).run(draw(rng, means[1344:]))
    assert report.expected[12:24] == pytest.approx(200, rel=0.05)
    assert report.alarms == []


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (300 * WEEK, 300 * WEEK * [1, 1, 1, 1, 1, 1, 0]),
        ([300] * 7, [300] * 6 + [900]),
        ([300] * 7, [0] * 6 + [2100]),
        ([2] * 12 + [200] * 12, [102] * 12 + [300] * 12),
    ],
)
def test_a_season_that_changes_its_shape_is_learned_again(old, new):
    rng = np.random.default_rng(0)
    monitor = fitted(draw(rng, np.tile(old, 52)), [len(old)], 5000)
    assert monitor.run(draw(rng, np.tile(new, 15))).alarms
    report = monitor.run(draw(rng, np.tile(new, 30)))
    assert len(report.alarms) <= 1
    assert report.expected[-len(new) :] == pytest.approx(new, rel=0.1, abs=3)


@pytest.mark.parametrize("level", [0.03, 0.3])
@pytest.mark.long
def test_sparse_streams_get_no_seasons_that_are_not_there(level):
    rng = np.random.default_rng(0)
    found = [Baseline.fit(rng.poisson(level, 2880), periods=[144, 1008]).periods for _ in range(30)]
    assert sum(map(bool, found)) <= 4  # each of the two is tested at 2%
