import _thread
import functools
import signal
from dataclasses import replace

import numpy as np
import pytest
from cases import COAL, CYCLIC, SMALL, coal_model, model_of, random_points, random_prior
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, stats
from spies import record_tasks, use_instructions

from pdisorder import AccuracyWarning, Model, PhaseType, datasets, paper, solve, value_iteration
from pdisorder._kernels import INSTRUCTION_SETS
from pdisorder._simplex._plan import Plan

FIGURES = [name for name in SMALL if name.startswith("figure")]
EXAMPLE = model_of(SMALL["figure-1cd"])


@functools.cache
def solved(name):
    return value_iteration(model_of(SMALL[name]), delay_cost=SMALL[name]["delay_cost"])


@pytest.mark.parametrize("name", [name for name in SMALL if len(SMALL[name]["initial"]) <= 3])
def test_meets_the_reference_and_knows_its_error(name):
    case, value = SMALL[name], solved(name)
    points, expected = zip(*((row["point"], row["value"]) for row in case["values"]), strict=True)
    assert value.converged
    assert value.error <= 1e-4
    assert_allclose(value(points), expected, rtol=0, atol=value.error + case["uncertainty"])
    assert value.risk == pytest.approx(case["risk"], abs=value.error + case["uncertainty"])
    times, levels = zip(*(row.values() for row in case["thresholds"]), strict=True)
    assert_allclose(value.rule().threshold(times), levels, atol=2e-3)


@pytest.mark.parametrize("name", FIGURES)
def test_the_papers_theorems(name):
    value = solved(name)
    first, second = random_points(2, 2000, 1), random_points(2, 2000, 2)
    middle = (first + second) / 2
    assert (value(first) >= 0).all()
    assert (value(first) <= 1 - first[:, -1] + 1e-15).all()
    assert (value(middle) >= (value(first) + value(second)) / 2 - value.error).all()
    both = value.should_stop(first) & value.should_stop(second)
    assert both.any()
    assert value.should_stop(middle[both]).all()
    high = first[:, -1] >= paper.stopping_level(value.model, delay_cost=value.delay_cost)
    assert high.any()
    assert value.should_stop(first[high]).all()
    fixed = paper.J0(value.model, value, first[:3], delay_cost=value.delay_cost)
    assert_allclose(fixed, value(first[:3]), rtol=0, atol=value.error)


def test_closed_form_with_a_kink():
    value = value_iteration(Model(PhaseType.exponential(2), 2, 6), delay_cost=1.5)
    p = np.linspace(1 / 3, 0.99, 80)
    expected = (1 - p) * np.minimum(1 + (p / (1 - p) - 1.5) / 4, 1)
    assert_allclose(value(np.column_stack([1 - p, p])), expected, rtol=0, atol=value.error)
    assert value.rule().threshold(1.0) == pytest.approx(0.6, abs=1e-3)


@pytest.mark.parametrize("name", FIGURES)
@pytest.mark.sampled(1)
def test_six_digits(name):
    model, cost = model_of(SMALL[name]), SMALL[name]["delay_cost"]
    value = value_iteration(model, delay_cost=cost, tol=1e-6)
    assert value.error <= 1e-6
    for point in [[1, 0, 0], [0.33, 0.33, 0.34], [0.05, 0.85, 0.1]]:
        prior = PhaseType(point[:-1], model.prior.generator)
        rule = solve(Model(prior, model.rate_before, model.rate_after), delay_cost=cost, rtol=2e-6)
        assert value(point) == pytest.approx(rule.risk, abs=value.error + rule.error)


def test_equal_rates_leave_a_fixed_time():
    prior = PhaseType.erlang(2, 1)
    best = optimize.minimize_scalar(
        lambda t: prior.sf(t) + 0.4 * integrate.quad(prior.cdf, 0, t)[0], bounds=(0.5, 9)
    )
    value = value_iteration(Model(prior, 2, 2), delay_cost=0.4)
    assert value.risk == pytest.approx(best.fun, abs=value.error)


def test_coal():
    rule = value_iteration(coal_model(), delay_cost=0.02, tol=1e-3).rule()
    assert rule.risk == pytest.approx(COAL["risk"], abs=1e-3)
    assert rule.run(datasets.coal(), start=1851).alarm == pytest.approx(COAL["alarm"], abs=0.2)


@pytest.mark.parametrize(
    ("prior", "rates", "cost"),
    [
        (PhaseType.exponential(0.01), (10, 5), 0.02),
        (PhaseType.exponential(0.001), (10, 15), 0.02),
        (PhaseType.erlang(2, 1.4136), (102, 3.76), 0.1),
        (
            PhaseType([1, 0, 0], [[-6.1, 2.8, 2.6], [0.9, -1.7, 0.1], [0.3, 0.4, -1.1]]),
            (65, 2.4),
            10,
        ),
        (PhaseType.erlang(2, 2), (3, 60), 1000),
        (PhaseType.erlang(3, 2), (2, 2.02), 0.5),
        (PhaseType.exponential(0.7), (20.22, 20.57), 0.11),
        (PhaseType.erlang(2, 2), (4, 4.04), 0.002),
        (PhaseType.hyperexponential([0.5, 0.5], [1e5, 1]), (8, 0.3), 0.5),
    ],
)
@pytest.mark.sampled(4)
def test_extreme_models_against_solve(prior, rates, cost):
    value = value_iteration(Model(prior, *rates), delay_cost=cost)
    assert value.converged
    for point in np.eye(prior.order + 1)[:-1]:
        rule = solve(Model(PhaseType(point[:-1], prior.generator), *rates), delay_cost=cost)
        assert value(point) == pytest.approx(rule.risk, abs=value.error + rule.error)


@pytest.mark.parametrize("order", [4, 5])
def test_more_phases(order):
    model = Model(PhaseType.erlang(order, order), 2, 5)
    value = value_iteration(model, delay_cost=1, tol=1e-2)
    assert value.error <= 1e-2
    assert value.risk == pytest.approx(solve(model, delay_cost=1).risk, abs=value.error)


@pytest.mark.parametrize("instructions", INSTRUCTION_SETS)
@pytest.mark.parametrize(
    "model", [Model(PhaseType.exponential(1), 3, 1), EXAMPLE, Model(CYCLIC, 4, 1.5)]
)
@pytest.mark.long
def test_kernels_agree_with_plain_python(model, instructions, monkeypatch):
    check = use_instructions(monkeypatch, instructions)
    fast, plain = (
        value_iteration(model, delay_cost=1, resolution=4, backend=backend)
        for backend in ("compiled", "python")
    )
    points = random_points(model.prior.order, 50)
    assert_allclose(fast(points), plain(points), rtol=0, atol=1e-10)
    check()


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_one_step_agrees_with_plain_python_far_from_the_faces_and_on_them(order):
    rng = np.random.default_rng(order)
    plan = Plan.of(Model(random_prior(rng, order), 9, 12), 0.5, 1e-3).quickest(1e-3)
    operator = plan.operator((13 if order > 1 else 1, 2, 5))
    assert operator.quadrature.onward
    table = operator.extended(rng.uniform(-0.6, -0.5, operator.grid.shape))
    points = np.vstack([random_points(order, 30), np.eye(order + 1)[:-1]])
    fast = operator.at_beliefs(table, points)[0]
    assert (fast < 0).mean() > 0.5
    plain = replace(operator, backend="python").at_beliefs(table, points)[0]
    assert_allclose(fast, plain, rtol=0, atol=1e-12)


@pytest.mark.long
def test_a_node_that_flickers_on_the_boundary_does_not_end_the_search():
    model = Model(PhaseType.erlang(3, 3 / 1.71765), 10.39331380066588, 9.873648110632585)
    value = value_iteration(model, delay_cost=0.5836518927802369, tol=3e-4)
    best = solve(model, delay_cost=value.delay_cost)
    assert value.converged
    assert value.risk == pytest.approx(best.risk, abs=value.error + best.error)


@pytest.mark.parametrize(
    ("before", "after", "cost"),
    [(205, 194.6, 0.11), (498, 545.9, 4), (192, 198.6, 5.4), (200, 210, 1)],
)
def test_extrapolation_that_runs_wild_is_taken_back(before, after, cost):
    """With hundreds of events before the change, it leaps far, and past the stopping boundary."""
    model = Model(PhaseType.exponential(1), before, after)
    value, best = (
        value_iteration(model, delay_cost=cost, max_iter=3000),
        solve(model, delay_cost=cost),
    )
    assert value.converged
    assert value.risk == pytest.approx(best.risk, abs=value.error + best.error)


def test_workers_change_no_bit(monkeypatch):
    points, pools = random_points(3, 100), record_tasks(monkeypatch)
    one, three = (
        value_iteration(Model(CYCLIC, 4, 1.5), delay_cost=1, resolution=48, workers=workers)
        for workers in (1, 3)
    )
    assert_array_equal(one(points), three(points))
    assert one.history == three.history
    assert len(pools) > len(three.history)


@pytest.mark.parametrize("resolution", [4, 8])
def test_a_fixed_grid_owns_up_to_its_error(resolution):
    value = value_iteration(EXAMPLE, delay_cost=1, resolution=resolution)
    worst = max(abs(value(x["point"]) - x["value"]) for x in SMALL["figure-1cd"]["values"])
    assert 1e-4 < worst <= value.error < 1 / resolution


def test_running_out_of_iterations():
    with pytest.warns(AccuracyWarning, match="max_iter"):
        value = value_iteration(EXAMPLE, delay_cost=1, max_iter=3)
    assert (value.converged, value.iterations) == (False, 3)
    assert abs(value.risk - SMALL["figure-1cd"]["risk"]) <= value.error


def test_a_callback_can_stop_it(capsys):
    value = value_iteration(
        EXAMPLE, delay_cost=1, callback=lambda s: s.iteration == 4, progress=True
    )
    assert [sweep.iteration for sweep in value.history] == [1, 2, 3, 4]
    assert not value.converged
    assert "sweep 4" in capsys.readouterr().err


def test_ctrl_c():
    # A shell starts background jobs with the signal ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            value_iteration(EXAMPLE, delay_cost=1, callback=lambda _: _thread.interrupt_main())
    finally:
        signal.signal(signal.SIGINT, inherited)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Model(PhaseType.erlang(7, 2), 2, 5), {}, "GB.*solve"),
        (Model(PhaseType.erlang(8, 1), 1, 2), {}, "GB.*solve"),
        (Model(PhaseType.erlang(50, 1), 1, 2), {}, "nodes.*solve"),
        (EXAMPLE, {"resolution": 10**6}, "GB"),
        (Model(stats.gamma(2), 1, 2), {}, "use solve"),
        (coal_model(bin_width=1), {}, "use solve"),
        (EXAMPLE, {"delay_cost": 0}, "delay_cost"),
        (EXAMPLE, {"tol": np.nan}, "tol"),
        (EXAMPLE, {"workers": 0}, "workers"),
        (EXAMPLE, {"backend": "numba"}, "backend"),
    ],
)
def test_bad_input(model, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        value_iteration(model, **{"delay_cost": 1, **options})


@pytest.mark.parametrize("point", [[0.5, 0.6, 0], [1.1, -0.1, 0], [np.nan, 0, 1], [0.5, 0.5]])
def test_points_off_the_simplex(point):
    with pytest.raises(ValueError, match="points"):
        solved("figure-1cd")(point)


@pytest.mark.parametrize("order", [2, 3, 4])
def test_the_bound_on_what_a_sweep_leaves_holds_and_is_that_of_plain_python(order):
    rng = np.random.default_rng(order)
    plan = Plan.of(Model(random_prior(rng, order), 4, 7), 0.5, 1e-3)
    operator = plan.operator((6, 2, 5))  # linear, so that no bulge goes beyond the bound
    before = np.zeros(operator.grid.shape)
    for _ in range(6):
        before = operator.sweep(before)
    after = operator.sweep(before)
    changes = abs(after - before).max(axis=1)
    left = abs(operator.at_nodes(after, operator.grid) - np.minimum(after, 0)).max()
    fast, plain = (
        replace(operator, backend=backend).residual_under(1.0, before, after, changes)
        for backend in ("compiled", "python")
    )
    assert 0 < left <= fast < changes.max()
    assert fast == pytest.approx(plain, rel=1e-10)
    assert left <= operator.residual_under(1.01 * left, before, after, changes) <= 1.01 * left
    assert operator.residual_under(0.99 * left, before, after, changes) is None


@pytest.mark.parametrize("sweeps", [5, 12, 20, 30])
def test_work_that_is_stopped_at_any_sweep_owns_up_to_its_error(sweeps):
    case = SMALL["erlang-3"]
    with pytest.warns(AccuracyWarning, match="ran out"):
        value = value_iteration(
            model_of(case), delay_cost=case["delay_cost"], tol=1e-6, max_iter=sweeps
        )
    assert not value.converged
    assert max(abs(value(x["point"]) - x["value"]) for x in case["values"]) <= value.error <= 1
