import numpy as np
import pytest
from cases import CYCLIC
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats

from pdisorder import PhaseType


@pytest.mark.parametrize("order", [1, 2, 20, 200])
def test_erlang_is_gamma(order):
    prior, gamma = PhaseType.erlang(order, 2.5), stats.gamma(order, scale=0.4)
    levels = np.array([1e-9, 0.01, 0.5, 0.99, 1 - 1e-6])
    times = gamma.ppf(levels)
    for method in ("pdf", "logpdf", "cdf", "sf"):
        assert_allclose(getattr(prior, method)(times), getattr(gamma, method)(times), rtol=1e-9)
    # Older SciPy loses digits in its own logsf near 0.
    log_alive = np.where(levels < 0.5, np.log1p(-gamma.cdf(times)), np.log(gamma.sf(times)))
    assert_allclose(prior.logsf(times), log_alive, rtol=1e-9)
    assert_allclose(prior.hazard(times), gamma.pdf(times) / gamma.sf(times), rtol=1e-9)
    assert_allclose(prior.ppf(levels), times, rtol=1e-8)
    assert_allclose([prior.mean(), prior.var()], gamma.stats())


def test_far_into_the_tail():
    prior, t = PhaseType.erlang(2, 1), np.array([1e3, 1e6, 1e9])
    assert_allclose(prior.logsf(t), np.log1p(t) - t, rtol=1e-12)
    assert_allclose(prior.hazard(t), t / (1 + t), rtol=1e-9)


def test_stiff_rates():
    weights, rates = np.array([0.5, 0.5]), np.array([1e6, 1e-6])
    prior, t = PhaseType.hyperexponential(weights, rates), np.geomspace(1e-9, 1e8, 18)
    assert_allclose(prior.sf(t), np.exp(-np.outer(t, rates)) @ weights, rtol=1e-9)
    assert_allclose(prior.pdf(t), np.exp(-np.outer(t, rates)) @ (weights * rates), rtol=1e-9)


def test_cycles_and_a_change_before_the_start():
    times = [0, 0.3, 2, 9]
    alive = [(CYCLIC.initial @ linalg.expm(CYCLIC.generator * t)).sum() for t in times]
    assert_allclose(CYCLIC.sf(times), alive, rtol=1e-11)
    assert CYCLIC.cdf(0) == pytest.approx(0.1)
    assert (CYCLIC.cdf(-1), CYCLIC.pdf(-1), CYCLIC.cdf(np.inf), CYCLIC.ppf(0.05)) == (0, 0, 1, 0)


def test_constructors():
    mixed = PhaseType.mixed_erlang([0.25, 0.75], 3)
    assert_array_equal(mixed.generator, [[-3, 3], [0, -3]])
    assert mixed.mean() == pytest.approx(0.25 * 2 / 3 + 0.75 / 3)
    assert_allclose(PhaseType.coxian([4, 2], [0.25]).generator, [[-4, 1], [0, -2]])
    assert PhaseType.exponential(2) == PhaseType([1], [[-2]])


def test_draws_follow_the_law():
    draws = CYCLIC.rvs(40_000, rng=1)
    assert_array_equal(draws, CYCLIC.rvs(40_000, rng=1))
    assert (draws == 0).mean() == pytest.approx(0.1, abs=0.006)
    assert stats.kstest(draws[draws > 0], lambda t: (CYCLIC.cdf(t) - 0.1) / 0.9).pvalue > 1e-3


def test_is_immutable():
    generator = np.array([[-1.0]])
    prior = PhaseType([1], generator)
    generator[0, 0] = -5
    assert prior.mean() == 1
    with pytest.raises(ValueError, match="read-only"):
        prior.generator[0, 0] = -5


@pytest.mark.parametrize(
    ("initial", "generator", "message"),
    [
        ([1, 0], [[-1, 0], [1, -0.5]], "generator row 1 sums to 0.5"),
        ([1, 0], [[-1, -1], [0, -1]], "generator"),
        ([1, 0], [[-1, 1], [1, -1]], "never"),
        ([1, 0, 0], [[-1, 0, 0], [0, -1, 1], [0, 1, -1]], "never"),
        ([1], [[np.nan]], "generator"),
        ([1], [[-1, 0]], "square"),
        ([0.7, 0.7], [[-1, 0], [0, -1]], "initial"),
        ([-0.1, 0.7], [[-1, 0], [0, -1]], "initial"),
        ([1], [[-1, 0], [0, -1]], "initial"),
    ],
)
def test_refuses_what_is_not_a_law(initial, generator, message):
    with pytest.raises(ValueError, match=message):
        PhaseType(initial, generator)


def test_refuses_too_many_phases():
    with pytest.raises(ValueError, match="500"):
        PhaseType.erlang(10**9, 1)
