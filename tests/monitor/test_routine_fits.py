"""Fits that are put off, and single bins that bring covariates."""

import pickle

import numpy as np
import pytest

from pdisorder import Baseline, Monitor

pytestmark = pytest.mark.filterwarnings("ignore::pdisorder.DataWarning")
HISTORY = 2400
HOURS = np.arange(5 * HISTORY)
WAVE = np.sin(2 * np.pi * HOURS / 24)


def monitor_of(counts, **options):
    return Monitor(Baseline.fit(counts[:HISTORY], periods=[24], **options), false_alarm_every=1e6)


def fits_in(means):
    counts = np.random.default_rng(0).poisson(means)
    monitor, ends = monitor_of(counts), set()
    for count in counts[HISTORY:].tolist():
        monitor.update(count)
        ends.add(monitor._state.result.end)
    return len(ends) - 1


def test_fits_are_put_off_only_while_the_season_keeps_its_shape():
    second = np.sin(4 * np.pi * HOURS / 24 + HOURS / 2000) * np.maximum(HOURS / HISTORY - 1, 0)
    # With a fit every half of the history, there would be 8.
    assert fits_in(200 * np.exp(0.5 * WAVE)) <= 2
    assert fits_in(200 * np.exp(0.5 * WAVE + 0.04 * second)) >= 6


def test_neither_false_alarms_nor_the_error_of_a_profile_ask_for_a_fit():
    hours = np.arange(12 * HISTORY)
    means = 50 * np.exp(0.5 * np.sin(np.pi * hours / 12)) * np.where(hours % 168 < 120, 1, 0.6)
    counts = np.random.default_rng(0).poisson(means)
    monitor = Monitor(Baseline.fit(counts[:HISTORY], periods=[24, 168]), false_alarm_every=500)
    alarms, ends = 0, set()
    for piece in np.split(counts[HISTORY:], 110):
        alarms += len(monitor.run(piece).alarms)
        ends.add(monitor._state.result.end)
    assert alarms > 20
    assert len(ends) <= 8  # With a fit every quarter of the history, there would be 44.


def test_a_season_that_emerges_is_learned_as_well_as_with_every_fit(monkeypatch):
    means = 200 * np.exp(
        0.5 * WAVE + 0.02 * np.maximum(HOURS / HISTORY - 1, 0) * (HOURS % 168 > 120)
    )
    counts = np.random.default_rng(3).poisson(means)

    def squared_error():
        monitor = Monitor(Baseline.fit(counts[:HISTORY], periods=[24, 168]))
        return np.mean((monitor.run(counts[HISTORY:]).expected - counts[HISTORY:]) ** 2)

    found = squared_error()
    monkeypatch.setattr("pdisorder._monitor._detection._state.forecasts_hold", lambda *_: False)
    assert found < 1.01 * squared_error()


def test_a_fit_that_is_put_off_is_the_same_after_saving():
    counts = np.random.default_rng(1).poisson(200 * np.exp(0.5 * WAVE))
    counts[6000:] += np.arange(len(counts) - 6000) // 60
    whole, parts = monitor_of(counts), monitor_of(counts)
    expected = whole.run(counts[HISTORY:]).expected
    found = []
    for piece in np.array_split(counts[HISTORY:], 9):
        found.append(parts.run(piece).expected)
        parts = pickle.loads(pickle.dumps(parts))
    np.testing.assert_array_equal(np.concatenate(found), expected)


@pytest.mark.parametrize("as_list", [False, True])
def test_single_bins_with_covariates_agree_with_a_run(as_list):
    rng, size = np.random.default_rng(2), 3400
    heat, rain = rng.normal(size=(2, size))
    counts = rng.poisson(200 * np.exp(0.5 * WAVE[:size] + 0.2 * heat - 0.1 * rain)).astype(float)
    counts[2700:2710] *= 2
    heat[2500], rain[2600], counts[2650] = np.nan, 1e6, np.nan
    past = {"heat": heat[:HISTORY], "rain": rain[:HISTORY]}
    whole, single = (monitor_of(counts, covariates=past) for _ in range(2))
    report = whole.run(
        counts[HISTORY:], covariates={"heat": heat[HISTORY:], "rain": rain[HISTORY:]}
    )
    alarms = [
        single.update(n, covariates=[x, y] if as_list else {"rain": y, "heat": x})
        for n, x, y in np.column_stack([counts, heat, rain])[HISTORY:].tolist()
    ]
    assert [x.time for x in alarms if x] == [x.time for x in report.alarms] != []
    ahead = {"heat": [1.0], "rain": [0.0]}
    assert (
        single.forecast(1, covariates=ahead).expected
        == whole.forecast(1, covariates=ahead).expected
    )
    with pytest.raises(ValueError, match="covariate"):
        single.update(200)


def test_a_weekly_closure_that_was_learned_is_not_forgotten_by_later_fits():
    days, rng = np.arange(600), np.random.default_rng(1)
    streams = rng.poisson(np.where((days > 130) & (days % 7 == 0), 0, 50), (139, 600))
    for counts in streams[[47, 138]]:  # whose noise hides the closure from a fit that starts anew
        monitor = Monitor(Baseline.fit(counts[:120], periods=[7]), false_alarm_every=1e6)
        closed = monitor.run(counts[120:]).expected[days[120:] % 7 == 0]
        assert closed[10:].max() < 5
