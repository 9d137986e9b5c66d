"""Rules with an exposure or marks: on recorded data, live, simulated, saved and drawn."""

import copy
import dataclasses
import json
import pickle
import warnings

import numpy as np
import pytest
from cases import coal_rule
from numpy.testing import assert_allclose, assert_array_equal
from observed import DAY, GAMMA, MODELS, ON_EVENTS, SENSORS, SHOP, marks_in, rule_of
from scipy import stats

import pdisorder
from pdisorder import Exposure, Model, PhaseType, compare, load, plot, simulate, solve

pytestmark = pytest.mark.filterwarnings("ignore:the data are not Poisson")


def feed(detector, sample, pauses=()):
    marks = [None] * len(sample.events) if sample.marks is None else sample.marks
    steps = [*zip(sample.events, marks, strict=True), *((time, "pause") for time in pauses)]
    for time, mark in sorted(steps, key=lambda step: step[0]):
        detector.advance(time) if mark == "pause" else detector.update(time, mark)
    return detector


@pytest.mark.parametrize("name", ON_EVENTS)
def test_the_alarm_is_the_first_crossing_and_is_the_same_live(name):
    rule, rng = rule_of(name), np.random.default_rng(0)
    end = 6 * rule.model.prior.mean()
    for _ in range(1 if name == "slow hazard" else 12):
        sample = rule.model.sample(end, rng=rng)
        run = rule.run(sample.events, end=end, **marks_in(sample))
        live = feed(rule.detector(), sample, [*rng.uniform(0, end, 40), end])
        assert live.alarm == run.alarm
        assert (live.probability_at_alarm or live.probability) == run.probability
        until = end if run.alarm is None else run.alarm
        at = np.append(np.linspace(0, until, 3000)[:-1], sample.events[sample.events < until])
        assert (
            rule.model.posterior(sample.events, at, **marks_in(sample)) < rule.threshold(at)
        ).all()
        assert run.alarm is None or run.probability >= rule.threshold(run.alarm) * (1 - 1e-6)


def test_a_crossing_in_a_skipped_period():
    rule = solve(Model(stats.expon(scale=3000), 8, 4, exposure=SHOP), delay_cost=0.01, rtol=1e-3)
    events = Model(stats.uniform(5000), 8, 4, exposure=SHOP).sample(4321, rng=0).events
    detector = rule.detector()
    assert not any(map(detector.update, events))
    alarm = rule.run(events, end=4400).alarm
    at = np.linspace(events[-1], alarm, 500)
    gaps = rule.model.posterior(events, at) - rule.threshold(at)
    assert detector.deadline == alarm
    assert (gaps[:-1] < 0).all()
    assert gaps[-1] > -1e-9


@pytest.mark.parametrize("name", sorted(set(MODELS) - set(ON_EVENTS)))
def test_counts_ring_at_the_first_bin_over_the_threshold(name):
    rule = rule_of(name)
    counts, detector = rule.model.sample(60, rng=1).events, rule.detector()
    ends = rule.model.bin_width * np.arange(1, len(counts) + 1)
    over = rule.model.posterior(counts, ends) >= rule.threshold(ends)
    assert any(map(detector.update_count, counts))
    assert detector.alarm == rule.run_counts(counts).alarm == ends[over][0]


@pytest.mark.parametrize(
    ("name", "call", "message"),
    [
        ("both", lambda x: x.update(1.7, "north"), "exposure is 0"),
        ("both", lambda x: x.update(1.2, "west"), "mark is 'west', which is not among"),
        ("both", lambda x: x.update(1.2, ["north"]), "not among"),
        ("both", lambda x: x.update(1.2), r"update\(time, mark\)"),
        ("a season", lambda x: x.update(1.2, "north"), "has no marks"),
        ("bins within steps", lambda x: x.update_count(3), "exposure is 0"),
    ],
)
def test_an_error_leaves_the_detector_as_it_was(name, call, message):
    detector = rule_of(name).detector()
    detector.update_count(0) if "bins" in name else detector.advance(1)
    before = repr(detector)
    with pytest.raises(ValueError, match=message):
        call(detector)
    assert repr(detector) == before


def test_marks_that_decide():
    detector = rule_of("decisive labels").detector()
    assert not detector.update(1, 1)
    assert detector.probability == 0
    assert detector.update(1.5, 3)
    assert detector.probability == 1
    with pytest.raises(ValueError, match="only before the change"):
        detector.update(2, 1)


@pytest.mark.parametrize("name", MODELS)
def test_saved_and_pickled(name, tmp_path):
    rule, path = rule_of(name), tmp_path / "saved"
    sample, detector = rule.model.sample(3, rng=0), rule.detector()
    list(map(detector.update_count, sample.events)) if rule.model.bin_width else feed(
        detector, sample
    )
    for thing in (rule.model, rule, detector):
        thing.save(path)
        assert json.loads(path.read_text())["version"] == 2
        for again in (load(path), pickle.loads(pickle.dumps(thing)), copy.deepcopy(thing)):
            assert repr(again) == repr(thing)
            if thing is detector:
                assert again.deadline == thing.deadline
            else:
                assert again == thing
                assert hash(again) == hash(thing)
    assert_array_equal(pickle.loads(pickle.dumps(sample)).marks, sample.marks)


def test_a_plain_rule_stays_open_to_earlier_releases(tmp_path):
    coal_rule().save(tmp_path / "rule.json")
    assert json.loads((tmp_path / "rule.json").read_text())["version"] == 1


def test_models_differ_by_their_exposure_and_marks():
    assert len({*MODELS.values(), *map(copy.deepcopy, MODELS.values())}) == len(MODELS)
    assert Exposure([1, 2], 1) != Exposure([1, 2], 1, periodic=False)


def test_what_cannot_be_saved_says_so(tmp_path):
    with pytest.raises(ValueError, match=r"label \(1, 2\) cannot be saved"):
        Model(GAMMA, 1, 2, marks=[{(1, 2): 1}] * 2).save(tmp_path / "model.json")


@pytest.mark.parametrize("given", [{"exposure": DAY}, {"marks": SENSORS}])
@pytest.mark.parametrize("solver", ["value_iteration", "certify"])
def test_the_paper_s_solvers_refuse(solver, given):
    with pytest.raises(ValueError, match=f"{solver} keeps to the paper's model"):
        getattr(pdisorder, solver)(Model(PhaseType.erlang(2, 1), 1, 2, **given), delay_cost=1)


def test_a_truth_may_differ_in_its_exposure_and_marks():
    rule = rule_of("sensors")
    blind = solve(dataclasses.replace(rule.model, marks=None), false_alarm=rule.false_alarm)
    found = simulate(blind, 20_000, truth=rule.model, rng=0)
    assert found.mean_delay == pytest.approx(blind.mean_delay, abs=4 * found.mean_delay_se)
    with pytest.raises(ValueError, match="truth has no marks"):
        simulate(rule, 10, truth=blind.model)
    with pytest.raises(ValueError, match="not among the model's labels"):
        simulate(rule, 10, truth=MODELS["decisive labels"])


@pytest.mark.parametrize("name", ["both", "held at 0", "sizes", "bins within steps"])
def test_the_classic_rules_allow_for_them_and_do_no_better(name):
    rule = rule_of(name)
    with warnings.catch_warnings():
        # Once the evidence has ended for good, CUSUM may never ring.
        warnings.simplefilter("ignore" if name == "held at 0" else "error")
        table = compare(rule, 10_000, rng=0)
    for row in table.values():
        assert row.false_alarm == pytest.approx(rule.false_alarm, abs=4 * row.false_alarm_se)
        assert row.mean_delay > rule.mean_delay - 4 * row.mean_delay_se


@pytest.mark.parametrize("given", [{"marks": SENSORS}, {"exposure": Exposure([1, 5], 0.2)}])
def test_shiryaev_s_rule_is_optimal_under_an_exponential_prior(given):
    """With an exposure it is so only nearly, if the season is too short to wait for."""
    rule = solve(Model(PhaseType.exponential(0.2), 3, 4, **given), false_alarm=0.1, rtol=1e-3)
    row = compare(rule, 40_000, rng=0)["Shiryaev"]
    assert row.mean_delay == pytest.approx(rule.mean_delay, abs=4 * row.mean_delay_se)


def test_the_plots():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    labels = r"$\oops{$", "b"
    marks = [dict(zip(labels, x.values(), strict=True)) for x in SENSORS]
    rule = solve(dataclasses.replace(MODELS["both"], marks=marks), delay_cost=0.15, rtol=1e-3)
    sample = rule.model.sample(20, rng=0)
    ax = plot.run(rule, sample.events, marks=sample.marks)
    ax.figure.canvas.draw()
    lines = {line.get_label(): line for line in ax.lines}
    assert_allclose(lines["events: b"].get_xdata(), sample.events[sample.marks == "b"])
    assert "exposure (0 to 2.5)" in ax.get_legend_handles_labels()[1]
    times = plot.threshold(rule, until=500).lines[0].get_xdata()
    assert np.diff(times).max() < SHOP.width / 10
    pyplot.close("all")
