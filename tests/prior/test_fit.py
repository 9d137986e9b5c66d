import numpy as np
import pytest
from scipy import linalg, optimize, stats

from pdisorder import PhaseType, datasets


def log_likelihood(prior, times, censored):
    alive = np.array([prior.initial @ linalg.expm(prior.generator * t) for t in times])
    return np.log(np.where(censored, alive.sum(axis=1), alive @ -prior.generator.sum(axis=1))).sum()


def test_one_phase_has_a_closed_form():
    times = datasets.air_conditioning()
    censored = times > 100
    prior = PhaseType.fit(times, 1, censored=censored)
    rate = (~censored).sum() / times.sum()
    assert prior.mean() == pytest.approx(1 / rate, rel=1e-7)
    assert prior.log_likelihood == pytest.approx((~censored).sum() * (np.log(rate) - 1))


def test_two_phases_match_a_global_search():
    times = datasets.air_conditioning()

    def loss(x):
        a, b, go_on = np.exp(x[0]), np.exp(x[1]), x[2]
        both = a * b * (np.exp(-b * times) - np.exp(-a * times)) / (a - b)
        return -np.log((1 - go_on) * a * np.exp(-a * times) + go_on * both + 1e-300).sum()

    best = optimize.differential_evolution(loss, [(-8, 0), (-8, 0), (0, 1)], seed=0, tol=1e-9)
    assert PhaseType.fit(times, 2, rng=0).log_likelihood == pytest.approx(-best.fun, abs=1e-3)


@pytest.mark.parametrize("unit", [1e-6, 1e7])
@pytest.mark.long
def test_censored_fit_beats_the_truth_in_any_unit(unit):
    rng = np.random.default_rng(3)
    lives, stops = rng.gamma(3, unit, 300), rng.exponential(8 * unit, 300)
    times, censored = np.minimum(lives, stops), stops < lives
    prior = PhaseType.fit(times, 3, censored=censored, rng=1)
    assert prior.log_likelihood == pytest.approx(log_likelihood(prior, times, censored), abs=1e-6)
    assert prior.log_likelihood >= log_likelihood(PhaseType.erlang(3, 1 / unit), times, censored)
    assert prior.mean() == pytest.approx(3 * unit, rel=0.12)
    assert prior == PhaseType.fit(times, 3, censored=censored, rng=1)


def test_a_large_sample():
    times = stats.gamma(2).rvs(50_000, random_state=1)
    assert PhaseType.fit(times, 2, rng=0).log_likelihood > stats.gamma(2).logpdf(times).sum() - 0.05


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([], {}, "lifetimes"),
        ([1, -2], {}, "lifetimes"),
        ([1, np.nan], {}, "lifetimes"),
        ([1, 2], {"censored": [True, True]}, "censored"),
        ([1, 2], {"censored": [True]}, "censored"),
        ([1, 2], {"censored": [0, 2]}, "censored"),
        ([1, 2], {"order": 0}, "order"),
    ],
)
def test_bad_input(times, options, message):
    with pytest.raises(ValueError, match=message):
        PhaseType.fit(times, **{"order": 2, **options})
