"""`solve` with an exposure, with marks, and with a hazard that has a season."""

import dataclasses
import functools

import cases
import numpy as np
import pytest
from cases import GENERAL, coal_model, coal_rule, histogram, model_of, seasonal_prior
from numpy.testing import assert_allclose
from observed import DAY, GAMMA, MODELS, SENSORS, SHOP, rule_of
from scipy import integrate, optimize, stats

from pdisorder import AccuracyWarning, Exposure, Model, PhaseType, solve
from pdisorder._threshold import _breaks, _schemes, _survey, _timeline

assert_simulation_agrees = functools.partial(cases.assert_simulation_agrees, rng=7)


@pytest.mark.parametrize("name", GENERAL)
def test_the_reference_risks(name):
    case = GENERAL[name]
    rule = solve(model_of(case), delay_cost=case["delay_cost"])
    assert abs(rule.risk - case["risk"]) - case["uncertainty"] <= rule.error <= 1e-4 * rule.risk


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.sampled(4)
def test_against_simulation(name):
    assert_simulation_agrees(rule_of(name), 2000 if name == "slow hazard" else 40_000)


@pytest.mark.parametrize("name", ["a season", "closed hours", "both", "bins within steps"])
@pytest.mark.sampled(1)
def test_a_budget_is_spent(name):
    rule = solve(MODELS[name], false_alarm=0.05)
    assert 0.0495 <= rule.false_alarm <= 0.05
    assert_simulation_agrees(rule, 100_000)


def test_a_constant_exposure_and_unchanging_marks_change_nothing():
    plain, times = coal_rule(), np.linspace(0, 300, 50)
    for model in (
        Model(plain.model.prior, 6, 2, exposure=Exposure([0.5, 0.5], 1)),
        coal_model(marks=[SENSORS[0]] * 2),
        coal_model(marks=[stats.norm()] * 2),
    ):
        rule = solve(model, delay_cost=0.02)
        assert rule.risk == pytest.approx(plain.risk, rel=1e-9)
        assert_allclose(rule.threshold(times), plain.threshold(times), rtol=1e-7)


def test_a_label_whose_rate_does_not_change_tells_nothing():
    marks = {"signal": 0.25, "noise": 0.75}, {"signal": 0.5, "noise": 0.5}
    rule = solve(Model(GAMMA, 4, 6, marks=marks), delay_cost=0.1)
    plain = solve(Model(GAMMA, 1, 3), delay_cost=0.1)
    assert rule.risk == pytest.approx(plain.risk, abs=rule.error + plain.error)


@pytest.mark.parametrize("shares", [(0.9, 0.1), (0.6, 0.4), (0.5, 0.3, 0.2)])
def test_labels_that_swap_their_shares(shares):
    """Their kinks fall within rounding of each other."""
    marks = dict(enumerate(shares)), dict(enumerate(shares[::-1]))
    assert_simulation_agrees(solve(Model(GAMMA, 2, 2, marks=marks), delay_cost=0.05), 20_000)


@pytest.mark.parametrize(
    "marks", [(stats.zipf(2.5), stats.zipf(1.8)), (stats.beta(0.1, 0.1), stats.beta(0.3, 0.2))]
)
def test_marks_with_a_heavy_tail_or_a_pole(marks):
    assert_simulation_agrees(solve(Model(GAMMA, 2, 2, marks=marks), delay_cost=0.05), 20_000)


def test_a_mark_that_proves_the_change_is_a_stream_that_begins():
    marks = stats.uniform(0, 1), stats.uniform(0, 2)
    rule = solve(Model(GAMMA, 1, 2, marks=marks), delay_cost=0.1)
    plain = solve(Model(GAMMA, 2e-12, 1), delay_cost=0.1)
    assert rule.risk == pytest.approx(plain.risk, abs=rule.error + plain.error)


@pytest.mark.parametrize("prior", [seasonal_prior(0.9, 2), histogram([0.9, 0.1, 0.1], 0.4, 100)])
def test_equal_rates_leave_a_fixed_time_under_a_seasonal_hazard(prior):
    def risk(t):
        kinks = np.arange(0, t, 0.4)
        return prior.sf(t) + 0.15 * integrate.quad(prior.cdf, 0, t, points=kinks, limit=200)[0]

    grid = np.arange(0.1, 8, 0.1)
    near = grid[np.argmin(list(map(risk, grid)))]
    best = optimize.minimize_scalar(risk, bounds=(near - 0.1, near + 0.1), options={"xatol": 1e-9})
    rule = solve(Model(prior, 2, 2), delay_cost=0.15)
    assert rule.risk == pytest.approx(best.fun, abs=rule.error)
    assert rule.run([], end=20).alarm == pytest.approx(best.x, abs=0.01)


def risk_by_small_steps(prior, rates, cost, step, end):
    """Dynamic programming on a grid of log-odds, with at most one event a step."""
    odds = np.append(0, np.exp(np.linspace(-12, 3, 3001)))
    totals, risks = -prior.logsf(np.arange(0, end, step)), np.ones(len(odds))
    event = rates[0] * step
    ratios = (1 - rates[1] * step) / (1 - event), rates[1] / rates[0]
    for hazard in np.diff(totals)[::-1]:
        grown = (1 + odds) * np.exp(hazard) - 1
        after = [np.interp(grown * ratio, odds, risks) for ratio in ratios]
        going = cost * step * odds + np.exp(-hazard) * ((1 - event) * after[0] + event * after[1])
        risks = np.minimum(going, 1)
    return risks[0]


@pytest.mark.long
def test_a_mild_season_in_the_hazard():
    prior = seasonal_prior(0.3, 50)
    rule = solve(Model(prior, 1, 10), delay_cost=1)
    assert_simulation_agrees(rule, 200_000)
    risks = [risk_by_small_steps(prior, (1, 10), 1, step, 600) for step in (0.02, 0.01, 0.005)]
    best = (8 * risks[2] - 6 * risks[1] + risks[0]) / 3
    assert rule.risk == pytest.approx(best, abs=rule.error + 2e-5)


@pytest.mark.parametrize(("rates", "width"), [((6, 12), None), ((12, 6), None), ((60, 75), 0.25)])
@pytest.mark.sampled(1)
def test_strides_over_periods_agree_with_taking_each(rates, width, monkeypatch):
    model = Model(stats.gamma(2, scale=60), *rates, exposure=SHOP, bin_width=width)
    monkeypatch.setattr(_timeline, "_FEW_BINS", 0)
    strided = solve(model, delay_cost=0.02, rtol=1e-3)
    monkeypatch.setattr(_timeline, "_LEAST_STRIDE", 200)
    whole, times = solve(model, delay_cost=0.02, rtol=1e-3), np.arange(20, 400, 0.25) + 1e-6
    assert len(strided._times) < 0.7 * len(whole._times)
    assert strided.risk == pytest.approx(whole.risk, abs=strided.error + whole.error)
    assert np.median(abs(strided.threshold(times) - whole.threshold(times))) < 1e-4
    assert_simulation_agrees(strided, 5000)


@pytest.mark.long
def test_few_bins_are_all_taken(monkeypatch):
    """Strides over these periods would be off by three times the tolerance."""
    model = Model(stats.gamma(2, scale=60), 6, 12, exposure=SHOP, bin_width=0.25)
    rule = solve(model, delay_cost=0.02)
    monkeypatch.setattr(_timeline, "_LEAST_STRIDE", 200)
    assert rule.risk == pytest.approx(solve(model, delay_cost=0.02).risk, abs=rule.error)


def test_two_levels_that_agree_by_luck():
    marks = stats.norm(), stats.norm(0.00199561, 1.19666)
    exposure = Exposure([0.291418, 1, 1.59406], 1.01639)
    model = Model(stats.uniform(12.6038, 37.8115), 18.904, 16.805, exposure=exposure, marks=marks)
    rule, finer = (solve(model, delay_cost=0.0219839, rtol=rtol) for rtol in (1e-4, 5e-5))
    assert abs(rule.risk - finer.risk) <= rule.error + finer.error


def test_long_strides_settle_although_the_threshold_is_noisy():
    prior, day = PhaseType.erlang(2, 2 / 8760), Exposure([0, 1, 2, 0], 6)
    rule = solve(Model(prior, 2, 4, exposure=day), delay_cost=0.003)
    assert rule.error <= 1e-4 * rule.risk


@pytest.mark.long
@pytest.mark.parametrize("width", [None, 1])
def test_a_week_of_hours_over_a_prior_of_a_year(width):
    hours = np.arange(168)
    week = Exposure((1 + 0.6 * np.sin(hours * np.pi / 12)) * np.where(hours < 120, 1, 0.6), 1)
    model = Model(PhaseType.erlang(2, 2 / 8760), 0.5, 1, exposure=week, bin_width=width)
    assert_simulation_agrees(solve(model, false_alarm=0.1), 20_000)


def test_the_threshold_keeps_its_season_for_ever():
    rule, phases = (
        solve(Model(stats.expon(), 3, 5, exposure=DAY), delay_cost=0.2),
        np.arange(12) / 10,
    )
    assert np.ptp(rule.threshold(phases)) > 0.025
    assert_allclose(rule.threshold(1.2e6 + phases + 0.05), rule.threshold(phases + 0.05), atol=0.01)


def test_an_exposure_with_too_many_steps_is_averaged_and_says_so(monkeypatch):
    model = Model(GAMMA, 3, 5, exposure=Exposure([0, 2, 1], 0.03))
    followed = solve(model, delay_cost=0.1, rtol=1e-3)
    monkeypatch.setattr(_breaks, "MOST_BREAKS", 100)
    with pytest.warns(AccuracyWarning, match="rtol"):
        averaged = solve(model, delay_cost=0.1)
    assert abs(averaged.risk - followed.risk) < averaged.error < 0.01


def test_a_hazard_with_too_many_cycles_says_so(monkeypatch):
    model = Model(seasonal_prior(0.6, 10), 1, 10)
    followed = solve(model, delay_cost=1)
    monkeypatch.setattr(_survey, "_MOST_TIMES", 600)
    with pytest.warns(AccuracyWarning, match="rtol"):
        averaged = solve(model, delay_cost=1)
    assert abs(averaged.risk - followed.risk) < averaged.error


@pytest.mark.parametrize("figures", [(0.1, 2e132), (0.1, -1e133), (np.nan, 1)])
def test_a_result_that_cannot_be_right_is_an_error(figures, monkeypatch):
    run = _schemes.Scheme._run

    def diverged(*arguments, **options):
        return dataclasses.replace(run(*arguments, **options), figures=np.array(figures))

    monkeypatch.setattr(_schemes.Scheme, "_run", diverged)
    with pytest.raises(ValueError, match=r"did not converge|beyond the range"):
        solve(Model(GAMMA, 1, 2), delay_cost=1, rtol=0.5)
