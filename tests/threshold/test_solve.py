import dataclasses

import numpy as np
import pytest
from cases import (
    COAL,
    SMALL,
    YEARLY,
    assert_simulation_agrees,
    coal_model,
    model_of,
    random_prior,
    reference,
)
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

from pdisorder import AccuracyWarning, Model, PhaseType, datasets, simulate, solve, value_iteration

PRIORS = {
    "early Weibull": stats.weibull_min(0.5),
    "wear-out Weibull": stats.weibull_min(4),
    "gamma": stats.gamma(2.5, scale=0.4),
    "lognormal": stats.lognorm(1),
    "uniform": stats.uniform(0.5, 1),
    "Erlang-50": PhaseType.erlang(50, 50),
}


@pytest.mark.parametrize("name", SMALL)
def test_small_cases(name):
    case = SMALL[name]
    rule = solve(model_of(case), delay_cost=case["delay_cost"])
    assert abs(rule.risk - case["risk"]) - case["uncertainty"] <= rule.error <= 1e-4 * rule.risk
    assert rule.false_alarm == pytest.approx(case["false_alarm"], abs=2e-3)
    assert rule.mean_delay == pytest.approx(case["mean_delay"], abs=2e-3)
    times, levels = zip(*(row.values() for row in case["thresholds"]), strict=True)
    assert_allclose(rule.threshold(times), levels, atol=2e-3)


@pytest.mark.parametrize("case", reference("busy"), ids=lambda case: case["name"])
def test_busy_streams(case):
    rule = solve(model_of(case), delay_cost=case["delay_cost"])
    slack = case["relative_uncertainty"] * case["risk"]
    assert abs(rule.risk - case["risk"]) - slack <= rule.error <= 1e-4 * rule.risk


def test_coal():
    rule = solve(coal_model(), delay_cost=0.02)
    found = rule.run(datasets.coal(), start=1851)
    assert rule.risk == pytest.approx(COAL["risk"], abs=1e-4)
    assert found.alarm == pytest.approx(COAL["alarm"], abs=0.02)
    assert found.probability == pytest.approx(COAL["threshold_at_alarm"], abs=1e-3)


def test_yearly_coal():
    rule = solve(model_of(YEARLY), delay_cost=0.02)
    found = rule.run_counts(datasets.coal_yearly(), start=1851)
    assert rule.risk == pytest.approx(YEARLY["risk"], abs=1e-5)
    assert found.alarm == 1851 + YEARLY["alarm"]
    assert found.probability == pytest.approx(YEARLY["probability_at_alarm"], abs=1e-5)


@pytest.mark.parametrize(
    ("rate", "after", "cost", "level"), [(1, 3, 2, 1 / 3), (0.5, 4, 1.5, 0.25), (2, 6, 1.5, 0.6)]
)
def test_closed_form_thresholds(rate, after, cost, level):
    rule = solve(Model(PhaseType.exponential(rate), 2, after), delay_cost=cost)
    assert_allclose(rule.threshold([0, 1, 30, 1e9, np.inf]), level, atol=2e-4)


@pytest.mark.parametrize("name", PRIORS)
@pytest.mark.sampled(3)
def test_equal_rates_leave_a_fixed_time(name):
    prior = PRIORS[name]

    def risk(t):
        return prior.sf(t) + 0.3 * integrate.quad(prior.cdf, 0, t, points=[min(t, 0.5)])[0]

    best = optimize.minimize_scalar(risk, bounds=(0.6, 4), options={"xatol": 1e-8})
    rule = solve(Model(prior, 5, 5), delay_cost=0.3)
    assert rule.risk == pytest.approx(best.fun, abs=rule.error + 1e-8)
    assert rule.run([], end=4).alarm == pytest.approx(best.x, rel=2e-3)


@pytest.mark.parametrize("ratio", [1.02, 1.5, 6, 50])
@pytest.mark.parametrize("direction", [1, -1])
def test_three_methods_agree_on_random_models(ratio, direction):
    rng = np.random.default_rng([int(100 * ratio), direction + 1])
    slower = rng.uniform(0.3, 2)
    model = Model(random_prior(rng, 2), *(slower, slower * ratio)[::direction])
    cost = 10 ** rng.uniform(-1.3, 0.3)
    rule, value = solve(model, delay_cost=cost), value_iteration(model, delay_cost=cost, tol=3e-4)
    assert abs(rule.risk - value.risk) <= rule.error + value.error
    assert_simulation_agrees(rule)


@pytest.mark.parametrize("name", PRIORS)
@pytest.mark.parametrize(("rates", "width"), [((8, 24), None), ((20, 4), None), ((30, 60), 0.1)])
@pytest.mark.sampled(4)
def test_any_prior_against_simulation(name, rates, width):
    rule = solve(Model(PRIORS[name], *rates, bin_width=width), false_alarm=0.1)
    assert 0.099 <= rule.false_alarm <= 0.1
    assert_simulation_agrees(rule, 30_000)


def test_a_threshold_that_collapses_after_early_failures():
    model = Model(PhaseType.hyperexponential([0.6, 0.4], [605, 0.1]), 1.9, 3.7)
    rule, value = solve(model, delay_cost=0.1), value_iteration(model, delay_cost=0.1)
    assert abs(rule.risk - value.risk) <= rule.error + value.error


def test_counts_in_the_thousands():
    rule = solve(Model(PhaseType.erlang(2, 0.1), 5000, 5100, bin_width=1), false_alarm=0.05)
    assert_simulation_agrees(rule, 10_000)


@pytest.mark.parametrize("rates", [(0.3, 3), (2, 12), (8, 1)])
@pytest.mark.long
def test_bins_with_large_likelihood_ratios(rates):
    # The odds gather in clusters, and the false alarm jumps as the threshold passes one.
    rule = solve(Model(PhaseType.exponential(0.1), *rates, bin_width=1), false_alarm=0.05)
    assert 0.0495 <= rule.false_alarm <= 0.05
    assert_simulation_agrees(rule, 600_000)


def test_decisive_bins_have_a_closed_form():
    # An unchanged bin is all but surely empty, and any event proves the change. A change so late in
    # its bin that no event follows, with chance 1e-3 / (e - 1), costs one more bin.
    rule = solve(Model(PhaseType.exponential(1), 2e-9, 1e3, bin_width=1), delay_cost=0.1)
    assert rule.false_alarm < 1e-8
    assert rule.mean_delay == pytest.approx((1 + 1e-3) / np.expm1(1), abs=1e-5)


def test_wider_bins_cost_more():
    risks = [solve(coal_model(bin_width=w), delay_cost=0.02).risk for w in (None, 0.05, 1, 4)]
    assert (np.diff(risks) > 0).all()
    assert risks[1] == pytest.approx(COAL["risk"], abs=3e-4)


@pytest.mark.parametrize("budget", [0.5, 0.05, 1e-3, 1e-6])
@pytest.mark.parametrize("rates", [(3, 1), (3, 9)])
def test_a_budget_is_spent_and_implies_its_cost(budget, rates):
    model = Model(PhaseType.erlang(2, 0.04), *rates)
    rule = solve(model, false_alarm=budget)
    assert 0.99 * budget <= rule.false_alarm <= budget
    again = solve(model, delay_cost=rule.delay_cost)
    assert again.risk == pytest.approx(rule.risk, abs=rule.error + again.error)


@pytest.mark.parametrize("name", ["figure-1cd", "figure-2ab"])
def test_the_delay_is_the_slope_of_the_risk_in_the_cost(name):
    model, cost = model_of(SMALL[name]), SMALL[name]["delay_cost"]
    low, high = (solve(model, delay_cost=cost * k, rtol=1e-6).risk for k in (0.98, 1.02))
    slope = (high - low) / (0.04 * cost)
    assert solve(model, delay_cost=cost).mean_delay == pytest.approx(slope, rel=3e-3)


@pytest.mark.parametrize(
    ("weight", "rates", "before", "after", "cost"),
    [
        (0.2282, [111.85, 0.155], 1.318, 9.262, 0.8782),
        (0.6272, [41.75, 0.05152], 0.6656, 2.619, 0.05679),
    ],
)
@pytest.mark.long
def test_the_error_holds_where_the_threshold_collapses(weight, rates, before, after, cost):
    model = Model(PhaseType.hyperexponential([weight, 1 - weight], rates), before, after)
    rule, value = solve(model, delay_cost=cost), value_iteration(model, delay_cost=cost, tol=5e-6)
    assert abs(rule.risk - value.risk) <= rule.error + value.error


def test_a_budget_that_allows_ringing_at_once():
    rule = solve(Model(PhaseType([0.2], [[-1]]), 1, 2), false_alarm=0.5)
    assert (rule.false_alarm, rule.mean_delay) == pytest.approx((0.2, 0))
    assert rule.run([1.0]).alarm == 0


@pytest.mark.parametrize("unit", [31_557_600, 1e-9])
@pytest.mark.parametrize("width", [None, 1])
def test_the_unit_of_time_does_not_matter(unit, width):
    def rule(k):
        prior = stats.weibull_min(1.5, scale=50 * k)
        return solve(Model(prior, 3 / k, 1 / k, bin_width=width and k), delay_cost=0.02 / k)

    years, other = rule(1), rule(unit)
    assert other.risk == pytest.approx(years.risk, rel=1e-6)
    assert other.mean_delay / unit == pytest.approx(years.mean_delay, rel=1e-5)
    assert other.threshold(40 * unit) == pytest.approx(years.threshold(40), rel=1e-5)


def test_a_tolerance_out_of_reach_warns():
    case = SMALL["figure-1cd"]
    with pytest.warns(AccuracyWarning, match="rtol"):
        rule = solve(model_of(case), delay_cost=1, rtol=1e-14)
    assert 1e-14 < rule.error < 1e-6
    assert rule.risk == pytest.approx(case["risk"], abs=rule.error + case["uncertainty"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "neither"),
        ({"delay_cost": 1, "false_alarm": 0.1}, "both"),
        ({"false_alarm": 0}, "false_alarm"),
        ({"false_alarm": 1}, "false_alarm"),
        ({"delay_cost": -1}, "delay_cost"),
        ({"delay_cost": 1, "rtol": 0}, "rtol"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        solve(coal_model(), **options)


def test_refuses_a_model_beyond_the_limits():
    with pytest.raises(ValueError, match="limit"):
        solve(dataclasses.replace(coal_model(), bin_width=1e-13), delay_cost=1)


def test_a_budget_that_cannot_be_spent():
    """Most changes come in the first bin, so the chance jumps with the count that rings there."""
    model = Model(PhaseType.exponential(3), 1, 9, bin_width=1)
    with pytest.warns(AccuracyWarning, match="cannot be spent") as caught:
        rule = solve(model, false_alarm=0.025)
    assert rule.false_alarm < 0.99 * 0.025
    assert f"{rule.false_alarm:.4g}" in str(caught[-1].message)


@pytest.mark.long
def test_busy_bins_keep_their_budget():
    rule = solve(Model(PhaseType.exponential(0.05), 2000, 2100, bin_width=1), false_alarm=0.05)
    drawn = simulate(rule, 200_000, rng=0)
    assert 0.0495 <= rule.false_alarm <= 0.05
    assert drawn.false_alarm == pytest.approx(rule.false_alarm, abs=4 * drawn.false_alarm_se)
    assert drawn.mean_delay == pytest.approx(rule.mean_delay, abs=4 * drawn.mean_delay_se)


@pytest.mark.parametrize("budget", [0.5, 0.6, 0.7, 0.8])
def test_a_budget_short_of_ringing_at_once_rings_after_the_first_bin(budget):
    with pytest.warns(AccuracyWarning):
        rule = solve(Model(PhaseType.exponential(0.1), 5, 1, bin_width=10), false_alarm=budget)
    assert rule.false_alarm == pytest.approx(np.exp(-1), rel=1e-6)


@pytest.mark.parametrize("budget", [0.044, 0.048, 0.05])
@pytest.mark.long
def test_a_budget_within_a_jump_is_spent_though_one_bin_holds_a_tenth_of_the_prior(budget):
    rule = solve(Model(PhaseType.exponential(0.1), 3.6, 31.28, bin_width=1), false_alarm=budget)
    assert 0.99 * budget <= rule.false_alarm <= budget
    found = simulate(rule, 400_000, rng=0)
    assert found.false_alarm == pytest.approx(rule.false_alarm, abs=4 * np.sqrt(budget / 400_000))
