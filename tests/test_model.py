import dataclasses

import exact
import numpy as np
import pytest
from cases import COAL, CYCLIC, YEARLY, coal_model, model_of
from numpy.testing import assert_allclose
from scipy import stats

from pdisorder import DataWarning, Model, PhaseType, datasets

EVENTS = [0.05, 0.4, 0.4, 0.7, 1.3, 1.31, 1.9]
FAMILIES = {
    "early Weibull": stats.weibull_min(0.5),
    "wear-out Weibull": stats.weibull_min(4, scale=1.5),
    "gamma": stats.gamma(0.7, scale=2),
    "lognormal": stats.lognorm(0.8),
    "uniform": stats.uniform(0.2, 2),
}


def test_coal_posterior():
    times, chances = zip(*(row.values() for row in COAL["probabilities"]), strict=True)
    assert_allclose(coal_model().posterior(datasets.coal(), times, start=1851), chances, rtol=1e-8)


@pytest.mark.parametrize(
    "prior", [CYCLIC, PhaseType.erlang(4, 2), PhaseType.hyperexponential([0.5, 0.5], [1e4, 1e-3])]
)
@pytest.mark.parametrize("rates", [(2, 7), (8, 0.3), (3, 3)])
@pytest.mark.sampled(4)
def test_belief_is_the_linear_filter(prior, rates):
    model, times = Model(prior, *rates), [1e-4, 0.4, 2.5, 30.0]
    expected = [exact.belief(model, EVENTS, time) for time in times]
    assert_allclose(
        model.belief(EVENTS, times), expected, rtol=1e-8, atol=1e-16 * (prior == CYCLIC)
    )


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("rates", [(2, 7), (4, 1)])
@pytest.mark.sampled(3)
def test_posterior_for_any_prior(family, rates):
    model, times = Model(FAMILIES[family], *rates), [2.0, 0.4]
    expected = [exact.posterior(model, EVENTS, time) for time in times]
    assert_allclose(model.posterior(EVENTS, times), expected, rtol=1e-8)


def test_outside_a_bounded_support():
    assert Model(stats.uniform(1, 1), 2, 7).posterior(EVENTS, [0.9, 2.1]).tolist() == [0, 1]


def test_a_million_events_there_and_back():
    # Events drive the odds to 2**1000000, and a silence brings them back to where they settle.
    rate, count = 1e-3, 10**6
    model = Model(PhaseType.exponential(rate), 1, 2)
    settled = rate / (1 - rate)
    first = settled * -np.expm1(rate - 1)
    back = 1 + (count * np.log(2) + np.log(first)) / (1 - rate)
    chances = model.posterior(np.ones(count), [1, back, 1e12])
    assert_allclose(chances, [1, (1 + settled) / (2 + settled), rate], rtol=1e-8)


def test_a_million_evenly_spaced_events():
    model, growth = Model(PhaseType.exponential(1e-3), 1, 0.5), 0.501
    gain, fresh = 0.5 * np.exp(growth), 0.5 * 1e-3 * np.expm1(growth) / growth
    odds = fresh / (1 - gain)
    assert model.posterior(np.arange(1.0, 10**6 + 1), 10**6) == pytest.approx(
        odds / (1 + odds), 1e-8
    )


def test_far_into_the_priors_tail():
    model = Model(PhaseType.erlang(3, 1), 1, 5)
    assert_allclose(model.belief([], 1e6), exact.belief(model, [], 1e6), rtol=1e-8)


def test_yearly_coal_posterior():
    chances = model_of(YEARLY).posterior(datasets.coal_yearly(), [47, 48])
    expected = YEARLY["probability_one_bin_earlier"], YEARLY["probability_at_alarm"]
    assert_allclose(chances, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("rates", "counts"),
    [((2, 7), [0, 1, np.nan, 4]), ((6, 1), [3, 0, 0]), ((4000, 4400), [2010, 1985, 2110])],
)
@pytest.mark.parametrize("family", ["early Weibull", "uniform"])
def test_posterior_of_counts(rates, counts, family):
    model = Model(FAMILIES[family], *rates, bin_width=0.5)
    expected = exact.posterior_of_counts(model, counts)
    assert model.posterior(counts, len(counts) / 2) == pytest.approx(expected, rel=1e-8)


def test_missing_bins_leave_the_prior():
    model = Model(CYCLIC, 2, 7, bin_width=0.5)
    assert_allclose(model.posterior([np.nan] * 3, [1.5, 1.7]), CYCLIC.cdf([1.5, 1.7]), rtol=1e-9)


def test_samples_have_both_rates():
    model = Model(stats.uniform(40, 20), 100, 30)
    change, events = model.sample(1100, start=1000, rng=5)
    assert 1040 < change < 1060
    before, after = events[events < change], events[events >= change]
    assert len(before) == pytest.approx(100 * (change - 1000), rel=0.05)
    assert stats.kstest(np.diff(after), stats.expon(scale=1 / 30).cdf).pvalue > 1e-3
    counts = dataclasses.replace(model, bin_width=10).sample(100, rng=5).events
    assert_allclose([len(counts), counts[:4].mean(), counts[6:].mean()], [10, 1000, 300], rtol=0.1)


def test_a_forgotten_start_warns():
    with pytest.warns(DataWarning, match="start"):
        coal_model().posterior(datasets.coal(), 1900)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (stats.norm(5), "below 0"),
        (stats.gamma, "not frozen"),
        (stats.poisson(3), "discrete"),
        (stats.gamma(-1), "out of range"),
        ("erlang", "PhaseType"),
    ],
)
def test_bad_priors(prior, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Model(prior, 1, 2)


@pytest.mark.parametrize("name", ["rate_before", "rate_after", "bin_width", "time_unit"])
@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf, "3"])
def test_bad_settings(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        dataclasses.replace(coal_model(), **{name: value})


@pytest.mark.parametrize(
    ("events", "message"), [([2, 1], "backwards"), ([-1], "before start"), ([np.nan], "events")]
)
def test_bad_events(events, message):
    with pytest.raises(ValueError, match=message):
        coal_model().posterior(events, 3)
