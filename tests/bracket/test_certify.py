import _thread
import functools
import io
import pickle
import re
import threading
import zipfile

import numpy as np
import pytest
from cases import CYCLIC, SMALL, model_of, random_points, random_prior
from closed_forms import EXACT
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pdisorder import AccuracyWarning, Model, PhaseType, Rule, certify, load, simulate, solve
from pdisorder._bracket import _certify, _effort, _search
from pdisorder._rules._curve import curve_of
from pdisorder._threshold._solve import evaluate

EXAMPLE = model_of(SMALL["figure-1cd"])


def unaided_risk(rule):
    """From its threshold alone. A certificate's own figure is drawn towards what is proved."""
    return evaluate(rule.model, rule.delay_cost, curve_of(rule).at).risk


@functools.cache
def proved(name, tol=1e-3):
    return certify(model_of(SMALL[name]), delay_cost=SMALL[name]["delay_cost"], tol=tol)


@pytest.mark.parametrize(
    ("name", "tol"),
    [
        *((name, tol) for name in SMALL for tol in (0.05, 1e-3)),
        *((name, 1e-4) for name in SMALL if len(SMALL[name]["initial"]) != 3),
    ],
)
def test_holds_the_reference_and_is_as_narrow_as_asked(name, tol):
    case, proof = SMALL[name], proved(name, tol)
    slack, order = case["uncertainty"], len(case["initial"])
    assert proof.low - slack <= case["risk"] <= proof.high + slack
    assert 0 < proof.high - proof.low <= tol
    points, values = (np.array([x[key] for x in case["values"]]) for key in ("point", "value"))
    low, high = proof.bounds(points)
    assert ((low - slack <= values) & (values <= high + slack)).all()
    low, high = proof.bounds(random_points(order, 5000 if order < 4 else 3))
    assert ((low <= high) & (high - low <= tol)).all()
    rule = proof.rule()
    assert 0 < proof.epsilon <= 2 * tol
    assert -slack - rule.error <= rule.risk - case["risk"] <= proof.epsilon + slack
    assert unaided_risk(rule) - case["risk"] <= proof.epsilon + slack
    assert rule.risk == pytest.approx(rule.false_alarm + rule.delay_cost * rule.mean_delay)


@pytest.mark.parametrize("name", EXACT)
def test_holds_the_closed_forms(name):
    model, cost, chances, value = EXACT[name]
    directions = np.random.default_rng(0).dirichlet(np.ones(model.prior.order), len(chances))
    points = np.column_stack([directions * (1 - chances[:, None]), chances])
    low, high = certify(model, delay_cost=cost, tol=1e-3).bounds(points)
    exact = np.array([value(point) for point in points])
    assert ((low <= exact) & (exact <= high) & (high - low <= 1e-3)).all()


def test_a_millionth_at_the_start_of_a_closed_form():
    model = Model(PhaseType([0.5], [[-2]]), 2, 6)
    proof = certify(model, delay_cost=1.5, tol=1e-6)
    assert proof.low <= 0.4375 <= proof.high <= proof.low + 1e-6
    assert proof.epsilon <= 2e-6
    assert 0.6 - 1e-4 < proof.rule().threshold(0) <= 0.6


@pytest.mark.parametrize("seed", range(12))
def test_holds_what_solve_finds_on_random_models(seed):
    rng = np.random.default_rng(seed)
    order, tol = 1 + seed % 4, 10 ** rng.uniform(-3, -2)
    prior, before = random_prior(rng, order), 10 ** rng.uniform(-0.5, 1)
    after = before * rng.uniform(1.1, 5) ** (1 if seed < 6 else -1)
    cost = 10 ** rng.uniform(-1, 0.5)
    proof = certify(Model(prior, before, after), delay_cost=cost, tol=tol)
    points = np.vstack([np.append(prior.initial, 1 - prior.initial.sum()), random_points(order, 3)])
    low, high = proof.bounds(points)
    assert_allclose([low[0], high[0]], [proof.low, proof.high], rtol=1e-12)
    assert (high - low).max() <= tol
    for k, point in enumerate(points):
        best = solve(Model(PhaseType(point[:-1], prior.generator), before, after), delay_cost=cost)
        assert low[k] - best.error <= best.risk <= high[k] + best.error
        assert k or unaided_risk(proof.rule()) <= best.risk + best.error + proof.epsilon


@pytest.mark.parametrize(
    ("prior", "after", "cost", "tol"),
    [
        (PhaseType.erlang(2, 3), 10, 1e-4, 1e-4),
        (PhaseType.erlang(2, 3), 2.5, 1e-6, 1e-3),
        (PhaseType.erlang(2, 3), 10, 1e-8, 1e-2),
        (PhaseType.erlang(2, 3), 10, 1e9, 1e-3),
        (PhaseType.exponential(1), 10, 1e7, 1e-4),
        (PhaseType.hyperexponential([0.5, 0.5], [1, 1e6]), 10, 1, 1e-3),
    ],
)
@pytest.mark.filterwarnings("ignore:.*is known only to within")
@pytest.mark.sampled(2)
def test_extreme_costs_and_stiff_priors_need_few_rows(prior, after, cost, tol):
    model = Model(prior, 5, after)
    proof, best = certify(model, delay_cost=cost, tol=tol), solve(model, delay_cost=cost, rtol=0.01)
    assert proof.low - best.error <= best.risk <= proof.high + best.error
    assert proof.epsilon <= 2 * tol
    assert len(proof._mesh.rows) < 50
    low, high = proof.bounds(random_points(prior.order, 1000))
    assert (high - low).max() <= tol


@pytest.mark.long
def test_a_slow_phase_that_the_prior_never_visits_gets_a_warning():
    model = Model(PhaseType.hyperexponential([1, 0], [2, 1e-9]), 2, 6)
    with pytest.warns(AccuracyWarning, match="favour phase 1"):
        proof = certify(model, delay_cost=1.5, tol=1e-2)
    low, high = proof.bounds([0.5, 0, 0.5])
    assert low <= 0.4375 <= high <= low + 1e-2


def test_the_rule_is_an_ordinary_one_and_simulation_agrees(tmp_path):
    rule = proved("figure-1cd").rule()
    assert type(rule) is Rule
    rule.save(tmp_path / "rule.json")
    assert load(tmp_path / "rule.json") == rule
    runs = simulate(rule, runs=40_000, rng=1)
    assert runs.risk == pytest.approx(SMALL["figure-1cd"]["risk"], abs=0.008)


@pytest.mark.parametrize("name", ["exponential", "figure-2cd", "cyclic-3", "erlang-20"])
def test_saves_loads_and_pickles(name, tmp_path):
    proof, points = proved(name), random_points(len(SMALL[name]["initial"]), 4)
    proof.save(tmp_path / "proof")
    for again in (load(tmp_path / "proof"), pickle.loads(pickle.dumps(proof))):
        assert_array_equal(again.bounds(points), proof.bounds(points))
        assert (again.low, again.high, again.epsilon) == (proof.low, proof.high, proof.epsilon)
        assert (again.model, again.tol, again.rule()) == (proof.model, proof.tol, proof.rule())
    assert b"_bracket" not in pickle.dumps(proof)


@pytest.mark.parametrize("change", [lambda x: x[:-1], lambda x: x * np.nan, lambda x: x + 1])
def test_a_damaged_table_is_refused(change, tmp_path):
    proved("figure-2cd").save(path := tmp_path / "proof.npz")
    with zipfile.ZipFile(path) as archive:
        header, table = (np.load(io.BytesIO(archive.read(x))) for x in archive.namelist())
    np.savez(path, header=header, table=change(table))
    with pytest.raises(ValueError, match="damaged"):
        load(path)


def test_what_is_printed_is_rounded_outwards():
    proof = proved("figure-1ab")
    low, high, epsilon = map(float, re.findall(r"=([-\d.e]+)", repr(proof)))
    assert proof.low - 1e-5 < low <= proof.low < proof.high <= high < proof.high + 1e-5
    assert proof.epsilon <= epsilon < 1.1 * proof.epsilon


def test_bounds_keep_the_shape_and_take_the_corners():
    proof = proved("figure-1cd")
    assert proof.bounds(random_points(2, 6).reshape(2, 3, 3))[0].shape == (2, 3)
    assert proof.bounds([0.5, 0.5, 0])[1].shape == ()
    assert proof.bounds(np.empty((0, 3)))[0].shape == (0,)
    low, high = proof.bounds([[0, 0, 1], [1e-300, 0, 1], [0, 1e-30, 1]])
    assert_allclose(high, [0, 1e-300, 1e-30], rtol=1e-12)
    assert ((low >= 0) & (low <= high)).all()
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 3\)"):
        proof.bounds([0.5, 0.5])


def test_a_change_that_has_surely_come():
    proof = certify(Model(PhaseType([0.0], [[-1]]), 1, 2), delay_cost=1, tol=1e-2)
    assert (proof.low, proof.high, proof.rule().risk) == (0, 0, 0)


@pytest.mark.parametrize("unit", [1e-40, 1e40])
def test_the_unit_of_time_does_not_matter(unit):
    model = Model(PhaseType.erlang(2, 3 * unit), 5 * unit, 10 * unit)
    proof = certify(model, delay_cost=unit, tol=1e-3)
    assert proof.low <= SMALL["figure-1cd"]["risk"] <= proof.high <= proof.low + 1e-3


@pytest.mark.parametrize("count", [4, 400])
def test_without_a_mesh_any_belief_is_proved_when_it_is_asked_for(count, monkeypatch):
    meshed, close = proved("figure-1cd"), proved("figure-1cd", 1e-4)
    monkeypatch.setattr(_certify, "_MESH_WORK", 0)
    monkeypatch.setattr(_certify, "_MESH_TIMES", 0)
    proof, points = certify(EXAMPLE, delay_cost=1, tol=1e-3), random_points(2, count)
    assert len(pickle.dumps(proof)) < len(pickle.dumps(meshed)) / 2
    low, high = proof.bounds(points)
    close_low, close_high = close.bounds(points)
    assert ((low <= close_high) & (close_low <= high) & (high - low <= 1e-3)).all()


def test_threads_change_no_bit():
    points = random_points(3, 200)
    one, many = (certify(Model(CYCLIC, 2, 4), delay_cost=1, tol=2e-3, workers=k) for k in (1, 3))
    assert_array_equal(one.bounds(points), many.bounds(points))
    assert one.rule() == many.rule()


def test_a_refusal_names_a_tolerance_that_is_then_met(monkeypatch):
    for module in (_certify, _search):
        monkeypatch.setattr(module, "MAX_WORK", 2e6)
    with pytest.raises(ValueError, match=r"tol=1e-07 is out of reach") as refusal:
        certify(EXAMPLE, delay_cost=1, tol=1e-7)
    named = float(re.search(r"but tol=(\S+) could", str(refusal.value))[1])
    proof = certify(EXAMPLE, delay_cost=1, tol=named)
    assert proof.high - proof.low <= named < 1e-3


def test_a_forecast_that_fails_gives_a_wider_bracket_and_says_so(monkeypatch):
    monkeypatch.setattr(_search, "MAX_WORK", 2e5)
    with pytest.warns(AccuracyWarning, match="tol=1e-05 could not be met"):
        proof = certify(EXAMPLE, delay_cost=1, tol=1e-5)
    assert proof.low <= SMALL["figure-1cd"]["risk"] <= proof.high
    with pytest.warns(AccuracyWarning, match="at every point"):
        low, high = proof.bounds([0, 1, 0])
    assert low <= 0.3982253 <= high


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        (Model(PhaseType.exponential(1e-6), 10, 15), {}, "1.5e.07 events before the change"),
        (EXAMPLE, {"tol": 1e-14}, "out of reach"),
        (EXAMPLE, {"tol": 0}, "tol"),
        (EXAMPLE, {"delay_cost": -1}, "delay_cost"),
        (EXAMPLE, {"workers": 0}, "workers"),
        (Model(PhaseType.exponential(1), 1, 2, bin_width=1), {}, "needs event times"),
        (Model(stats.weibull_min(2), 1, 2), {}, "PhaseType"),
    ],
)
def test_refusals(model, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        certify(model, **{"delay_cost": 1, **options})


def test_progress_goes_to_standard_error(capsys):
    certify(EXAMPLE, delay_cost=1, tol=1e-2, progress=True)
    output, errors = capsys.readouterr()
    assert not output
    assert errors.endswith("100% of the proof\n")


def test_an_interrupt_ends_the_threads(monkeypatch):
    add, done = _effort.Effort.add, []

    def interrupting(effort, work):
        if threading.current_thread() is not threading.main_thread() and work > 1e6:
            done.append(work)
            if len(done) == 1:
                _thread.interrupt_main()
        add(effort, work)

    monkeypatch.setattr(_effort.Effort, "add", interrupting)
    before = threading.active_count()
    with pytest.raises(KeyboardInterrupt):
        certify(EXAMPLE, delay_cost=1, tol=1e-6, workers=2)
    assert threading.active_count() == before
    assert sum(done) < 1e8
