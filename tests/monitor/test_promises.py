"""The false alarms and delays that the monitor promises, on streams that it did not draw itself."""

import copy

import numpy as np
import pytest
from quiet import QUIET
from scipy import stats

from pdisorder import Baseline, DataWarning, Model, Monitor, PhaseType, solve

YEAR = 52.1775


@pytest.mark.filterwarnings("ignore:the recent forecasts", "ignore:the history has only")
@pytest.mark.filterwarnings("ignore:the search for the baseline")
@pytest.mark.parametrize("name", QUIET)
@pytest.mark.long
def test_quiet_streams_ring_about_as_often_as_asked(name):
    rng, alarms, streams = np.random.default_rng(0), 0, 200
    for _ in range(streams):
        counts, periods, exposure = QUIET[name](rng, 1400)
        before, after = (None, None) if exposure is None else np.split(exposure, [400])
        baseline = Baseline.fit(counts[:400], periods=periods, exposure=before)
        alarms += len(
            Monitor(baseline, false_alarm_every=250).run(counts[400:], exposure=after).alarms
        )
    assert 0.6 <= alarms / (streams * 1000 / 250) <= 1.2


@pytest.mark.parametrize(
    ("prior", "rates"),
    [
        (PhaseType.erlang(2, 0.04), (10, 14)),
        (stats.weibull_min(3, scale=40), (3, 1)),
        (PhaseType.exponential(0.02), (0.5, 1.5)),
    ],
)
@pytest.mark.long
def test_with_a_prior_it_is_close_to_the_optimal_rule(prior, rates):
    rng, model, runs = np.random.default_rng(1), Model(prior, *rates, bin_width=1), 1500
    baseline = Baseline.fit(rng.poisson(rates[0], 10_000))
    monitor = Monitor(baseline, ratio=rates[1] / rates[0], prior=prior, false_alarm=0.05)
    late = []
    for change in np.sort(prior.ppf(rng.random(runs))):
        before = np.clip(change - np.arange(int(change) + 60), 0, 1)
        report = copy.copy(monitor).run(rng.poisson(rates[0] * before + rates[1] * (1 - before)))
        late.append(report.alarms[0].time - 10_000 - change)
    assert np.mean(np.less(late, 0)) <= 0.05 + 2 * np.sqrt(0.05 / runs)
    assert np.maximum(late, 0).mean() <= 1.15 * solve(model, false_alarm=0.05).mean_delay


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("rate", "length"), [(60, 1000), (90, 8), (0, 300), (60, 100), (7, 1000)])
def test_one_change_gives_one_alarm(rate, length, seed):
    rng = np.random.default_rng(seed)
    monitor = Monitor(Baseline.fit(rng.poisson(20, 400)), false_alarm_every=100_000)
    rates = np.full(1100, 20)
    rates[100 : 100 + length] = rate
    (alarm,) = monitor.run(rng.poisson(rates)).alarms
    assert 500 <= alarm.bin < (505 if rate == 7 else 503)
    assert alarm.onset == pytest.approx(500, abs=1)
    assert alarm.direction == ("rise" if rate > 20 else "fall")
    assert alarm.ratio == pytest.approx(rate / 20, abs=1 if rate > 20 else 0.3)
    assert 0 <= alarm.end - 500 - length <= 2 if rate in (0, 90) else alarm.end < 600
    assert monitor.run(np.full(1, rates[-1])).expected == pytest.approx(rates[-1], rel=0.1)


def test_the_end_of_an_outage_is_no_rise():
    rng = np.random.default_rng(0)
    monitor = Monitor(Baseline.fit(rng.poisson(20, 400)), false_alarm_every=10**5, direction="rise")
    assert monitor.run(rng.poisson([20] * 50 + [0] * 2000 + [20] * 200)).alarms == []


@pytest.mark.parametrize("shape", [[6] * 8, [2, 3, 5, 8, 5, 3, 2], [30], [0] * 20])
def test_an_old_outbreak_does_not_make_it_deaf(shape):
    delays = []
    for seed in range(20):
        rng, rates = np.random.default_rng(seed), np.full(260, 20.0)
        rates[100 : 100 + len(shape)] *= shape
        monitor = Monitor(Baseline.fit(rng.poisson(rates), periods=[YEAR]), direction="rise")
        alarms = monitor.run(rng.poisson(32, 20)).alarms
        delays.append(alarms[0].bin - 259 if alarms else 21)
    # An oracle needs about log(500) / 3 = 2 bins, where 3 is the information in one.
    assert np.mean(delays) < 3.5


def test_a_fine_weekly_shape_is_learned():
    rng = np.random.default_rng(0)
    shape = np.exp(np.convolve(rng.normal(size=172), np.ones(5) / 4, "valid"))
    means = 500 * np.tile(shape, 8)
    report = Monitor(Baseline.fit(rng.poisson(means[:1008]), periods=[24, 168])).run(
        rng.poisson(means[1008:])
    )
    assert np.std(np.log(report.expected / means[1008:])) < 0.04


def test_a_season_is_learned_once_it_has_been_seen():
    rng, means = np.random.default_rng(0), 100 + 60 * np.sin(np.arange(600) * 2 * np.pi / YEAR)
    with pytest.warns(DataWarning, match="too short for a season.*105 bins"):
        monitor = Monitor(Baseline.fit(rng.poisson(means[:80]), periods=[YEAR]))
    monitor.run(rng.poisson(means[80:]))
    assert monitor.baseline.periods == (YEAR,)


def test_forecasts_that_stop_fitting_are_reported_and_mended():
    rng = np.random.default_rng(0)
    monitor = Monitor(Baseline.fit(rng.poisson(100, 400)))
    with pytest.warns(DataWarning, match="forecasts do not fit"):
        monitor.run(rng.negative_binomial(20, 1 / 6, 3000))
    assert len(monitor.run(rng.negative_binomial(20, 1 / 6, 2000)).alarms) <= 12
