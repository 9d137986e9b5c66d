"""The passes on grids far coarser than `certify` would choose, where every safety term counts."""

import itertools
import math

import mpmath
import numpy as np
import pytest
from cases import CYCLIC, SMALL, model_of
from closed_forms import EXACT, risk_without_evidence
from numpy.testing import assert_allclose

from pdisorder import Model, PhaseType
from pdisorder._bracket._cells import Cell
from pdisorder._bracket._effort import Effort
from pdisorder._bracket._guarantee import Guarantee
from pdisorder._bracket._legs import Leg
from pdisorder._bracket._passes import Pass
from pdisorder._bracket._plane import Fineness, Planes
from pdisorder._bracket._reference import Step
from pdisorder._bracket._steps import LEVELS, Steps
from pdisorder._threshold._solve import evaluate

GRIDS = [Fineness(*x) for x in itertools.product([4, 1, 0.5, 0.2, 0.05], [1e-2, 1e-4, 1e-6])]
STIFF = PhaseType([0.7, 0.3], [[-1, 0.8], [5, -400]])


def row_of(model, cost, direction, fineness, **options):
    planes = Planes(model, cost, Effort())
    course = planes.course(np.divide(direction, sum(direction)), fineness)
    return course.row(0, next(planes.nodes(course, **options))[0])


def guarantee_of(model, cost, fineness, **options):
    planes = Planes(model, cost, Effort())
    course = planes.course(model.prior.initial / model.prior.initial.sum(), fineness, **options)
    checks = np.empty((len(course.rungs), 3))
    list(planes.nodes(course, rule=checks))
    return Guarantee.of(planes, course, checks)


@pytest.mark.parametrize("name", SMALL)
def test_any_grid_holds_the_reference(name):
    case = SMALL[name]
    points, values = (np.array([x[key] for x in case["values"]]) for key in ("point", "value"))
    for fineness in GRIDS:
        for point, value in zip(points, values, strict=True):
            if point[-1] == 0:
                row = row_of(model_of(case), case["delay_cost"], point[:-1], fineness)
            low, high = (1 - point[-1]) * (1 + np.array(row.bounds(point[-1] / (1 - point[-1]))))
            assert low - case["uncertainty"] <= value <= high + case["uncertainty"]


@pytest.mark.parametrize("name", EXACT)
def test_any_grid_holds_the_closed_forms_with_no_tolerance(name):
    model, cost, chances, value = EXACT[name]
    exact = np.array([value(np.append((1 - p) * model.prior.initial, p)) for p in chances])
    for fineness in GRIDS:
        row = row_of(model, cost, model.prior.initial, fineness)
        low, high = (1 - chances) * (1 + np.array(row.bounds(chances / (1 - chances))))
        assert (low <= exact).all()
        assert (exact <= high + 2e-16).all()
        assert (high - low).max() <= row.width + 2e-16


@pytest.mark.parametrize("name", ["figure-1ab", "figure-2cd", "erlang-3", "cyclic-3"])
def test_one_cell_for_the_whole_simplex_is_true_and_knows_its_width(name):
    case = SMALL[name]
    model, order = model_of(case), len(case["initial"])
    points, values = (np.array([x[key] for x in case["values"]]) for key in ("point", "value"))
    rng = np.random.default_rng(0)
    points = np.vstack([points, rng.dirichlet(np.ones(order + 1), 20_000)])
    alive = 1 - points[:, -1]
    for fineness in (Fineness(1, 1e-2), Fineness(0.05, 1e-5)):
        cell = Cell(
            [row_of(model, case["delay_cost"], q, fineness, by_phase=True) for q in np.eye(order)]
        )
        gains = cell.bounds(points[:, :-1] / alive[:, None], points[:, -1] / alive)
        low, high = alive * (1 + np.array(gains))
        assert (low[: len(values)] <= values + case["uncertainty"]).all()
        assert (high[: len(values)] >= values - case["uncertainty"]).all()
        assert 0.3 * cell.width()[0] < (high - low).max() <= cell.width()[0] + 2e-16


@pytest.mark.parametrize(
    ("model", "cost"),
    [
        *((model_of(SMALL[name]), SMALL[name]["delay_cost"]) for name in list(SMALL)[:4]),
        (Model(CYCLIC, 30, 28), 2),
        (Model(STIFF, 0.5, 20), 0.3),
        (Model(PhaseType.erlang(4, 2), 1, 1), 3),
    ],
)
@pytest.mark.parametrize("pace", [0.02, 0.15, 1])
def test_the_kernel_computes_what_the_reference_does(model, cost, pace):
    direction = model.prior.initial / model.prior.initial.sum()
    course = Planes(model, cost, Effort()).course(direction, Fineness(pace, 1e-3))
    checks = np.empty((len(course.rungs), 3))
    backward = Pass(model, cost, course, 500, True, checks)
    assert backward.nodes()[0, 1] == pytest.approx(-course.alive[-1], rel=1e-14)
    for k in np.unique(np.linspace(0, len(checks) - 2, 8).astype(int))[::-1]:
        backward.retreat(k + 1, np.inf)
        later = backward.nodes()
        backward.retreat(k, np.inf)
        step = Step(model, cost, course, k, backward.levels, backward.stride, later)
        scale = course.alive[k]
        for x, low, slope, base, *by_phase in backward.nodes():
            assert low == pytest.approx(step.lower(x), abs=1e-13 * (scale + x))
            line = step.upper(x)
            assert base == pytest.approx(course.masses[k] @ by_phase, abs=1e-13 * (scale + x))
            expected = line @ np.append(course.masses[k], x)
            assert base + slope * x == pytest.approx(expected, abs=1e-13 * (scale + x))

        first, second = checks[k : k + 2, 0]
        end = second * course.alive[k + 1]
        lines = [line for line in [np.zeros(2), *later[:, 2:4]] if line[1] + line[0] * end <= 0]
        low, high = np.min([step.along(first, second, line) for line in lines], axis=0)
        mass = course.alive[k + 1] * (1 + min(first, second))
        assert checks[k, 1] == pytest.approx(max(-low, 0) / mass, rel=1e-9, abs=1e-12)
        if cost * max(first * scale, end) > course.densities[k, 0]:
            assert high < 0 or checks[k, 2] > 0


def test_a_pass_that_resumes_from_its_nodes_ends_with_the_same_ones():
    case = SMALL["figure-1cd"]
    planes = Planes(model_of(case), case["delay_cost"], Effort())
    course = planes.course(np.array([0.8, 0.2]), Fineness(0.05, 1e-5))
    (later, _), (expected, _) = planes.nodes(course, [40, 3], by_phase=True)
    [(found, _)] = planes.nodes(course, [3], by_phase=True, at=(40, later))
    assert np.array_equal(found, expected)


@pytest.mark.parametrize("name", ["figure-1ab", "figure-2cd"])
def test_a_leg_gives_the_row_between_any_two_directions_on_its_way(name):
    case = SMALL[name]
    model, cost = model_of(case), case["delay_cost"]
    planes = Planes(model, cost, Effort())
    leg = Leg.run(planes, np.array([0.9, 0.1]), 1.0, Fineness(0.02, 1e-6), 0.3, 2e-5)
    way, odds = leg.course.masses / leg.course.alive[:, None], np.linspace(0, 2, 50)
    for first, second in ((0, max(leg.kept)), (11, 15)):  # the latter two lie between kept nodes
        share, trial = leg.between(way[first], way[second])
        assert_allclose(trial.row.direction, way[first] + share * (way[second] - way[first]))
        low, high = trial.row.bounds(odds)
        own = row_of(model, cost, trial.row.direction, Fineness(0.01, 1e-7)).bounds(odds)
        assert (np.maximum(low, own[0]) <= np.minimum(high, own[1])).all()
        assert trial.error < 3e-5
    assert leg.between(np.array([0.5, 0.5]) + 0.499 * np.array([1, -1]), np.array([1.0, 0])) is None


@pytest.mark.parametrize("model", [Model(CYCLIC, 4, 1.5), Model(STIFF, 0.5, 20)])
def test_the_tables_of_a_step_are_right_to_within_their_allowance(model):
    steps, n, counts = Steps.of(model, 1e-3, 1), model.prior.order, 3
    assert steps.by_phase.shape[1] == LEVELS
    # One chain of the state, the count so far and two running totals, in 30 digits.
    size, rates = n + 3, [model.rate_before] * n + [model.rate_after]
    with mpmath.workdps(30):
        chain = mpmath.zeros(counts * size)
        for at in range(0, counts * size, size):
            chain[at : at + n, at : at + n] = mpmath.matrix(model.prior.generator.tolist())
            for i, rate in enumerate(model.prior.exit_rates):
                chain[at + i, at + n] = chain[at + i, at + n + 2] = rate
            chain[at + n, at + n + 1] = 1
            for i, rate in enumerate(rates):
                chain[at + i, at + i] -= rate
                if at + size < counts * size:
                    chain[at + i, at + size + i] = rate
        for rung in (0, len(steps.lengths) - 1):
            length = steps.lengths[rung]
            exact = np.array(mpmath.expm(chain * length).tolist(), float)[:size]
            exact = exact.reshape(size, counts, size).transpose(1, 2, 0)
            allowed = steps.errors[rung]
            assert allowed < 1e-10
            assert_allclose(steps.by_phase[rung, :counts], exact[:, n:, :n], rtol=allowed)
            assert_allclose(steps.by_rate[rung, :counts, 2:], exact[:, n:-1, n], rtol=allowed)
            moves = steps.by_rate[rung, :counts, :1, None] * steps.moves[rung].T
            assert_allclose(moves, exact[:, :n, :n], rtol=allowed)
            assert_allclose(steps.gone[rung] + steps.moves[rung].sum(axis=1), 1, rtol=allowed)


@pytest.mark.parametrize("prior", [PhaseType.erlang(6, 3), STIFF, PhaseType.exponential(2)])
def test_the_density_stays_in_its_range_within_each_step(prior):
    course = Planes(Model(prior, 1, 2), 1, Effort()).course(prior.initial, Fineness(0.7, 1e-3))
    times = np.linspace(course.times[:-1], course.times[1:], 15)
    assert (course.densities[:, 0] <= prior.pdf(times) * (1 + 1e-14)).all()
    assert (course.densities[:, 1] >= prior.pdf(times) * (1 - 1e-14)).all()
    assert_allclose(course.alive, prior.sf(course.times), rtol=1e-11)


@pytest.mark.parametrize("name", [name for name in EXACT if name.startswith("no evidence")])
@pytest.mark.long
def test_the_rule_of_any_grid_is_within_its_epsilon_of_a_closed_form(name):
    model, cost, _, value = EXACT[name]
    start = np.append(model.prior.initial, 0)
    times = np.linspace(0, 8 * model.prior.mean(), 20_001)
    odds = model.prior.cdf(times) / model.prior.sf(times)
    for fineness in GRIDS:
        found = guarantee_of(model, cost, fineness, grading=0.15)
        alarm = times[(odds >= np.interp(times, found.times, found.odds)).argmax()]
        excess = risk_without_evidence(model, cost, start, alarm) - value(start)
        assert -1e-12 <= excess <= found.epsilon
    assert found.epsilon < 0.02


@pytest.mark.parametrize("name", ["figure-1ab", "figure-1cd", "figure-2ab", "exponential"])
def test_the_rule_of_a_coarse_grid_rings_no_later_than_the_best_and_loses_no_more_than_it_says(
    name,
):
    case = SMALL[name]
    times, levels = np.array([list(row.values()) for row in case["thresholds"]]).T
    for pace in (0.5, 0.2, 0.05):
        found = guarantee_of(model_of(case), case["delay_cost"], Fineness(pace, 1e-5), grading=0.1)
        rule = evaluate(
            model_of(case), case["delay_cost"], lambda t, x=found: np.interp(t, x.times, x.odds)
        )
        assert rule.risk - case["risk"] <= found.epsilon
        assert (rule.threshold(times) <= levels + 2e-3).all()
    assert_allclose(rule.threshold(times), levels, atol=0.05)


@pytest.mark.parametrize("steps", [1, None])
def test_a_threshold_that_is_far_too_high_is_paid_for_in_epsilon(steps):
    """It rings at log 21, and the best rule at log 2. With one step, the rest is its tail."""
    model, start = Model(PhaseType.exponential(1), 1, 1), np.array([1.0, 0])
    planes = Planes(model, 1, Effort())
    course = planes.course(start[:1], Fineness(0.01, 1e-6))
    late = np.diff(course.times) * (20 * course.alive[:-1] - course.densities[:, 0])
    checks = np.column_stack([np.full(len(late), 20), 0 * late, late])
    if steps:
        checks[0, 2] = 0
    excess = risk_without_evidence(model, 1, start, math.log(21)) - math.log(2)
    assert 1.4 < excess < Guarantee.of(planes, course, checks).epsilon


def test_the_allowance_covers_the_rounding_that_a_stiff_prior_builds_up():
    model = Model(PhaseType.hyperexponential([0.5, 0.5], [1, 1e7]), 1, 2)
    course = Planes(model, 1, Effort()).course(model.prior.initial, Fineness(0.05, 1e-4))
    errors = abs(course.masses[:, 0] / (0.5 * np.exp(-course.times)) - 1)
    assert 1e-10 < errors.max() < course.allowance < 1e-3


@pytest.mark.parametrize(("after", "cost", "best"), [(6, 1.5, 1.5), (3, 1, 2)])
def test_the_threshold_never_passes_a_known_one(after, cost, best):
    for fineness in GRIDS:
        found = guarantee_of(Model(PhaseType.exponential(2), 2, after), cost, fineness)
        assert found.odds.max() <= best
    assert found.odds[0] > 0.95 * best
