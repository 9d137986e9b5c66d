import numpy as np
import pytest
from cases import coal_rule
from scipy import stats

from pdisorder import DataWarning, datasets, estimate_rate


def test_the_interval_is_garwoods():
    found = estimate_rate(np.linspace(10.1, 13, 10), start=10, end=14)
    assert (found.rate, found.count, found.duration) == (2.5, 10, 4)
    assert stats.poisson.sf(9, 4 * found.low) == pytest.approx(0.025)
    assert stats.poisson.cdf(10, 4 * found.high) == pytest.approx(0.025)


def test_no_events():
    found = estimate_rate([], end=2, confidence=0.9)
    assert (found.rate, found.low, found.high) == pytest.approx((0, 0, -np.log(0.05) / 2))


def test_missing_bins_are_not_counted():
    assert estimate_rate([3, np.nan, 5], bin_width=0.5).rate == 8


def test_an_empty_period():
    with pytest.raises(ValueError, match="no length"):
        estimate_rate([])


def test_overdispersed_counts_warn():
    counts = np.random.default_rng(0).negative_binomial(2, 0.1, 74)
    with pytest.warns(DataWarning, match="not Poisson"):
        coal_rule(bin_width=1).run_counts(counts)


@pytest.mark.parametrize("speed", [1, 50])
def test_bursts_of_events_warn_even_beside_a_change(speed):
    rng = np.random.default_rng(0)
    shocks = np.cumsum(np.append(rng.exponential(1, 60), rng.exponential(1 / speed, 200)))
    events = np.repeat(shocks, rng.geometric(0.3, 260))
    with pytest.warns(DataWarning, match="not Poisson"):
        estimate_rate(np.sort(events + rng.exponential(0.01 / speed, len(events))))


def test_a_change_is_no_misfit(recwarn):
    coal_rule().run(datasets.coal(), start=1851)
    coal_rule(bin_width=1).run_counts(datasets.coal_yearly())
    rng = np.random.default_rng(0)
    for _ in range(200):
        rates = np.repeat(10 ** rng.uniform(-0.5, 3, 2), rng.integers(5, 100, 2))
        estimate_rate(rng.poisson(rates), bin_width=1)
        estimate_rate(np.cumsum(rng.exponential(1 / rates.repeat(4))))
    assert not recwarn.list
