import dataclasses
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from cases import SMALL, coal_model, coal_rule, model_of
from scipy import stats
from spies import record_tasks

from pdisorder import AccuracyWarning, Model, PhaseType, compare, simulate, solve


@pytest.mark.parametrize("name", ["figure-1ab", "figure-2cd", "erlang-20"])
@pytest.mark.sampled(1)
def test_meets_the_reference(name):
    case = SMALL[name]
    found = simulate(solve(model_of(case), delay_cost=case["delay_cost"]), 300_000, rng=3)
    assert found.risk == pytest.approx(case["risk"], abs=4 * found.risk_se)
    chance = case["false_alarm"]
    assert found.false_alarm_se == pytest.approx(np.sqrt(chance * (1 - chance) / 3e5), rel=0.02)


@pytest.mark.parametrize("width", [None, 1])
@pytest.mark.long
def test_the_seed_alone_decides(width, monkeypatch):
    rule, pools = coal_rule(bin_width=width), record_tasks(monkeypatch)
    one = simulate(rule, 30_000, rng=7, workers=1)
    assert one == simulate(rule, 30_000, rng=7, workers=3)
    assert len(pools) > 1
    with ThreadPoolExecutor(2) as executor:
        assert one == simulate(rule, 30_000, rng=7, executor=executor)
    assert pools.count(executor) > 1
    assert one != simulate(rule, 30_000, rng=8)


def test_a_wrong_model_with_a_closed_form():
    # With equal rates the rule rings at a fixed time, whatever the stream does.
    rule = solve(Model(PhaseType.exponential(1), 2, 2), delay_cost=0.25)
    found = simulate(rule, 100_000, rng=1, truth=Model(stats.uniform(0, 4), 9, 1))
    time = np.log(5)
    assert found.false_alarm == pytest.approx(1 - time / 4, abs=4 * found.false_alarm_se)
    assert found.mean_delay == pytest.approx(time**2 / 8, abs=4 * found.mean_delay_se)


@pytest.mark.filterwarnings("ignore:the data are not Poisson")
def test_a_wrong_model_against_run():
    rule, truth = coal_rule(), dataclasses.replace(coal_model(), rate_before=2)
    rng = np.random.default_rng(0)
    streams = (truth.sample(200, rng=rng) for _ in range(600))
    early = np.mean([(rule.run(e, end=200).alarm or 200) < change for change, e in streams])
    found = simulate(rule, 10_000, rng=1, truth=truth).false_alarm
    assert found > 5 * rule.false_alarm
    assert found == pytest.approx(early, abs=4 * np.sqrt(found * (1 - found) / 600))


def test_a_rule_that_never_rings_is_cut_short():
    rule = solve(Model(PhaseType.exponential(1), 1, 30), false_alarm=1e-4)
    with pytest.warns(AccuracyWarning, match="cut short"):
        simulate(rule, 100, rng=1, truth=Model(PhaseType.exponential(1), 0.01, 0.01))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": 0}, "runs"),
        ({"runs": 1.5}, "runs"),
        ({"rng": "x"}, "rng"),
        ({"truth": 3}, "truth"),
        ({"truth": coal_model(bin_width=1)}, "bin_width"),
        ({"executor": 3}, "executor"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        simulate(coal_rule(), **{"runs": 10, **options})


@pytest.mark.parametrize("width", [None, 0.25])
def test_a_sharp_prior_beats_the_classic_rules(width):
    rule = solve(Model(PhaseType.erlang(20, 5), 3, 6, bin_width=width), false_alarm=0.05)
    table = compare(rule, rng=1)
    assert list(table) == ["optimal", "CUSUM", "Shiryaev-Roberts", "Shiryaev"]
    for name, row in table.items():
        assert row.false_alarm == pytest.approx(0.05, abs=4 * row.false_alarm_se)
        assert row.mean_delay >= table["optimal"].mean_delay
        assert name in repr(table)
    assert table["CUSUM"].mean_delay > 1.5 * rule.mean_delay


@pytest.mark.parametrize("rates", [(3, 1), (1, 3)])
def test_shiryaevs_rule_is_optimal_for_an_exponential_prior(rates):
    rule = solve(Model(PhaseType.exponential(0.2), *rates), false_alarm=0.1)
    row = compare(rule, 60_000, rng=2)["Shiryaev"]
    assert row.mean_delay == pytest.approx(rule.mean_delay, abs=4 * row.mean_delay_se)


def test_too_few_runs_to_tune():
    with pytest.raises(ValueError, match="runs"):
        compare(coal_rule(), 50)


@pytest.mark.parametrize(
    ("rates", "width", "budget"), [((8, 1), 1, 0.05), ((0.2, 4), 1, 0.05), ((0.01, 5), None, 0.1)]
)
@pytest.mark.long
def test_discrete_statistics_are_matched_too(rates, width, budget):
    rule = solve(Model(PhaseType.erlang(2, 0.1), *rates, bin_width=width), false_alarm=budget)
    noise = np.sqrt(2 * budget / 60_000)  # of the tuning and of the measurement
    table = compare(rule, 60_000, rng=4)
    assert len(table) == 4
    for name, row in table.items():
        assert row.false_alarm == pytest.approx(rule.false_alarm, abs=4 * noise), name
