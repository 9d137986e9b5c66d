import functools
import math

import numpy as np
import pytest
from cases import CYCLIC, SMALL, model_of, random_points
from numpy.testing import assert_allclose
from scipy import integrate, linalg

from pdisorder import Model, PhaseType, paper, simulate, value_iteration

EXAMPLES = paper.examples()


def h(points):
    return 1 - points[..., -1]


@functools.cache
def sequence(name):
    model, cost = EXAMPLES[name]
    return paper.value_sequence(model, delay_cost=cost, iterations=25)


@pytest.mark.parametrize("name", EXAMPLES)
def test_examples_are_the_papers(name):
    case = SMALL[f"figure-{name}"]
    assert EXAMPLES[name] == (model_of(case), case["delay_cost"])


def test_the_flow_is_a_semigroup():
    model, points = Model(CYCLIC, 4, 1.5), random_points(3, 20)
    twice = paper.flow(model, 0.9, paper.flow(model, 0.4, points))
    assert_allclose(twice, paper.flow(model, 1.3, points), rtol=1e-10)


@pytest.mark.parametrize(
    ("name", "limit"),
    [("1ab", [0, 0, 1]), ("1cd", [0, 0.4, 0.6]), ("2ab", [0, 0, 1]), ("2cd", [0, 0.5, 0.5])],
)
def test_limits_of_the_flow(name, limit):
    assert_allclose(paper.flow(EXAMPLES[name][0], 1e8, [0.5, 0.4, 0.1]), limit, atol=1e-7)


def test_jump():
    assert_allclose(paper.jump(EXAMPLES["2cd"][0], [0.25, 0.25, 0.5]), [0.125, 0.125, 0.75])


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.long
def test_j_is_its_integral(name):
    model, cost = EXAMPLES[name]
    rates = np.array([model.rate_before] * 2 + [model.rate_after])
    chain = np.vstack([np.column_stack([model.prior.generator, model.prior.exit_rates]), [0, 0, 0]])
    point = np.array([0.6, 0.3, 0.1])

    def w(points):
        return h(points) * (1 - points[..., 0] / 2)

    def mass(s):
        return point @ linalg.expm(s * (chain - np.diag(rates)))

    def running(s):
        jumped = mass(s) * rates
        return cost * mass(s)[-1] + jumped.sum() * w(jumped / jumped.sum())

    expected = integrate.quad(running, 0, 0.8)[0] + mass(0.8)[:2].sum()
    assert paper.J(model, w, 0.8, point, delay_cost=cost) == pytest.approx(expected, abs=1e-9)
    scan = paper.J(model, w, np.linspace(0, 4, 1001), point, delay_cost=cost).min()
    assert scan - 1e-5 <= paper.J0(model, w, point, delay_cost=cost) <= scan + 1e-12


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.sampled(1)
def test_the_sequence_falls_to_v(name):
    (model, cost), found, points = EXAMPLES[name], sequence(name), random_points(2, 200)
    values = np.array([found.value(m, points) for m in range(26)])
    stops = np.array([found.should_stop(m, points) for m in range(26)])
    assert_allclose(values[0], h(points))
    assert_allclose(values[1], paper.J0(model, h, points, delay_cost=cost), atol=found.error)
    assert np.diff(values, axis=0).max() <= 1e-9
    assert stops[0].sum() > stops[-1].sum() > 0
    assert not (stops[1:] & ~stops[:-1]).any()
    risk = found.value(25, [*model.prior.initial, 0])
    assert risk == pytest.approx(SMALL[f"figure-{name}"]["risk"], abs=found.error)


def test_the_waiting_time_attains_j0():
    (model, cost), found, points = EXAMPLES["1ab"], sequence("1ab"), random_points(2, 10)
    waits = found.waiting_time(2, points)
    attained = paper.J(model, functools.partial(found.value, 2), waits, points, delay_cost=cost)
    assert_allclose(attained, found.value(3, points), atol=found.error)
    assert ((waits == 0) == found.should_stop(3, points)).all()


@pytest.mark.parametrize(("name", "steps"), [("1cd", 3), ("2ab", 12)])
@pytest.mark.long
def test_the_event_rule_has_the_risk_v_m(name, steps):
    (model, cost), runs, rng = EXAMPLES[name], 30_000, np.random.default_rng(4)
    found = paper.value_sequence(model, delay_cost=cost, iterations=steps)
    changes = model.prior.rvs(runs, rng)[:, None]
    clock = rng.exponential(size=(runs, steps)).cumsum(axis=1)
    late = changes + (clock - model.rate_before * changes) / model.rate_after
    events = np.where(late > changes, late, clock / model.rate_before)

    going, alarms = np.arange(runs), np.zeros(runs)
    beliefs = np.tile([*model.prior.initial, 0], (runs, 1))
    for k in range(steps):
        waits, gaps = found.waiting_time(steps - 1 - k, beliefs), events[going, k] - alarms[going]
        alarms[going] += np.minimum(waits, gaps)
        on = gaps <= waits
        going, beliefs = going[on], paper.jump(model, paper.flow(model, gaps[on], beliefs[on]))

    rule = found.event_rule()
    losses = np.where(alarms < changes[:, 0], 1, cost * (alarms - changes[:, 0]))
    assert losses.mean() == pytest.approx(rule.risk, abs=4 * losses.std() / math.sqrt(runs))
    assert_allclose([rule.run(row, end=1e3).alarm for row in events[:40]], alarms[:40], rtol=1e-7)


@pytest.mark.parametrize("epsilon", [0, 0.02, 0.1])
@pytest.mark.parametrize("name", ["1ab", "2cd"])
@pytest.mark.sampled(2)
def test_the_hitting_rule_is_within_epsilon(name, epsilon):
    (model, cost), least = EXAMPLES[name], SMALL[f"figure-{name}"]["risk"]
    rule = value_iteration(model, delay_cost=cost).rule(epsilon)
    found = simulate(rule, 400_000, rng=2)
    assert least - 4 * found.risk_se <= found.risk <= least + epsilon + 4 * found.risk_se
    assert rule.risk == pytest.approx(found.risk, abs=4 * found.risk_se)
    assert rule.false_alarm == pytest.approx(found.false_alarm, abs=4 * found.false_alarm_se)


def test_the_hitting_rule_of_a_sequence():
    found = simulate(sequence("1cd").hitting_rule(), 200_000, rng=1)
    assert found.risk == pytest.approx(SMALL["figure-1cd"]["risk"], abs=4 * found.risk_se)


def test_the_hitting_time_bound_is_sharp():
    model = Model(PhaseType.hyperexponential([0.5, 0.5], [3, 2]), 2, 1)
    level, time = (
        f(model, delay_cost=1.5) for f in (paper.stopping_level, paper.hitting_time_bound)
    )
    assert level == pytest.approx(5 / 6.5)
    assert paper.flow(model, time, [0, 1, 0])[-1] == pytest.approx(level)
    assert (paper.flow(model, time, random_points(2, 100))[:, -1] >= level).all()
    assert paper.hitting_time_bound(EXAMPLES["1ab"][0], delay_cost=1) == math.inf


def test_truncation_costs_at_most_delta():
    model, points = Model(PhaseType.erlang(2, 1), 8, 0.3), random_points(2, 20)
    time = paper.truncation_time(model, delay_cost=1, delta=1e-3)
    cut, whole = (paper.J(model, h, t, points, delay_cost=1) for t in (time, np.inf))
    assert abs(cut - whole).max() <= 1e-3


def test_iteration_bounds():
    model = Model(PhaseType.hyperexponential([0.9, 0.1], [1, 0.5]), 1, 4)  # K = (2 + 2) * 4
    assert paper.iteration_bound(model, delay_cost=0.5, epsilon=0.5) == 65
    assert paper.truncated_iteration_bound(model, delay_cost=0.5, epsilon=0.5) == 101
    assert paper.truncation_tolerance(101) == pytest.approx(1 / 1010)
