import copy
import pickle
import sys
import tracemalloc
from dataclasses import replace

import exact
import numpy as np
import pytest
from cases import coal_rule
from scipy import stats
from spies import use_instructions

from pdisorder import Exposure, Model, PhaseType, datasets, solve
from pdisorder._kernels import INSTRUCTION_SETS

MODELS = [
    Model(PhaseType.erlang(3, 1), 6, 2),
    Model(PhaseType.hyperexponential([0.5, 0.5], [3, 0.3]), 2, 3),
    Model(stats.weibull_min(0.6), 3, 9),
    Model(stats.uniform(1, 2), 4, 5),
]


@pytest.mark.filterwarnings("ignore:the data are not Poisson")  # 1 in 100 by chance
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.sampled(1)
def test_rings_at_the_first_crossing_live_and_in_batch(model):
    rule, rng = solve(model, delay_cost=0.5), np.random.default_rng(0)
    for _ in range(15):
        events = model.sample(60, rng=rng).events
        found, detector = rule.run(events, end=60), rule.detector()
        for event in events:
            detector.advance(rng.uniform(detector.time, event))
            detector.update(event)
        detector.advance(60)
        assert (detector.alarm, detector.probability_at_alarm) == (found.alarm, found.probability)
        assert detector.probability == pytest.approx(model.posterior(events, 60), rel=1e-10)

        earlier = np.append(np.linspace(0, found.alarm * (1 - 1e-7), 500), events)
        earlier = earlier[earlier < found.alarm]
        assert (model.posterior(events, earlier) < rule.threshold(earlier)).all()
        assert found.probability >= rule.threshold(found.alarm) - 1e-12


@pytest.mark.parametrize("instructions", INSTRUCTION_SETS)
@pytest.mark.parametrize("rates", [(300, 330), (300, 200)])
@pytest.mark.parametrize("exposure", [None, Exposure([1, 0, 2.5], 0.01)])
def test_vectors_of_any_width_give_the_bits_of_single_events(
    instructions, rates, exposure, monkeypatch
):
    model = Model(PhaseType.erlang(3, 0.3), *rates)
    solved = solve(model, false_alarm=0.01)

    def run(name):
        with monkeypatch.context() as patch:
            check = use_instructions(patch, name)
            rule = replace(solved, model=replace(model, exposure=exposure))
            events, detector = rule.model.sample(60, rng=1).events, rule.detector()
            assert any(detector.update(event) for event in events)
            found = rule.run(events)
            check()
        assert (found.alarm, found.probability) == (detector.alarm, detector.probability_at_alarm)
        return found.alarm, found.probability

    assert run(instructions) == run("portable")


def test_the_alarm_in_a_silence_has_a_closed_form():
    rule = solve(Model(PhaseType.exponential(0.1), 3, 1), delay_cost=0.05)
    alarm = rule.detector().deadline
    odds = 1 / (1 / rule.threshold(alarm) - 1)
    assert alarm == pytest.approx(np.log1p(odds * 2.1 / 0.1) / 2.1, rel=1e-10)
    assert rule.run([], end=alarm * (1 - 1e-9)).alarm is None
    assert rule.run([], end=alarm).alarm == rule.run([7.0]).alarm == alarm


def test_a_crossing_that_the_silence_takes_back():
    # The hazard is high for a moment. The odds rise through the threshold, and later fall again.
    rule = solve(Model(PhaseType.hyperexponential([0.97, 0.03], [50, 0.01]), 1, 5), delay_cost=2)
    assert rule.model.posterior([], 9) < rule.threshold(9)
    assert 0 < rule.run([], end=9).alarm < 0.2


def test_no_deadline_when_silence_reassures():
    rule = solve(Model(PhaseType.exponential(0.1), 1, 5), false_alarm=0.01)
    assert rule.detector().deadline is None


def test_tied_events_each_count():
    model = Model(PhaseType.exponential(0.1), 1, 3)
    detector = solve(model, false_alarm=0.001).detector()
    for _ in range(3):
        detector.update(1.0)
    assert detector.probability == pytest.approx(exact.belief(model, [1.0] * 3, 1.0)[-1], rel=1e-10)


def test_the_alarm_stays_until_reset():
    detector = coal_rule().detector()
    assert detector.advance(10)
    alarm = detector.alarm
    assert all(detector.update(10.0) for _ in range(50))
    assert (detector.alarm, detector.deadline) == (alarm, None)
    assert detector.probability < 1e-6
    detector.reset(100)
    assert (detector.alarm, detector.probability) == (None, 0)
    assert detector.deadline == pytest.approx(100 + alarm)


def test_skipped_time_leaves_only_the_prior():
    detector = coal_rule().detector()
    detector.skip(30)
    assert detector.probability == pytest.approx(stats.gamma(2, scale=25).cdf(30), rel=1e-10)


@pytest.mark.parametrize("time", [0.5, -1.0, np.nan, np.inf, "2", None, [2.0]])
@pytest.mark.parametrize("method", ["update", "advance", "skip"])
def test_a_refused_call_changes_nothing(method, time):
    detector = coal_rule().detector()
    detector.update(1.0)
    before = pickle.dumps(detector)
    with pytest.raises((TypeError, ValueError), match=r"^time\b"):
        getattr(detector, method)(time)
    assert pickle.dumps(detector) == before


@pytest.mark.long
def test_memory_does_not_grow():
    detector, times = coal_rule().detector(), np.linspace(0.2, 3000, 20_000).tolist()
    detector.update(0.1)
    coal_rule().run([], end=3000)  # extends the table of the prior, which all detectors share
    tracemalloc.start()
    try:
        for time in times:
            detector.advance(time)
            detector.update(time)
        # The interpreter keeps up to 4,096 names of attributes, which are not the detector's.
        getattr(sys, "_clear_internal_caches", sys._clear_type_cache)()
        kept, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert kept < len(times)  # under a byte for each event


def test_counts_live_and_in_batch():
    rule, counts = coal_rule(bin_width=1), datasets.coal_yearly()
    counts[[3, 44]] = np.nan
    detector, found = rule.detector(start=1851), rule.run_counts(counts, start=1851)
    for count in counts:
        detector.update_count(count)
    assert found.alarm is not None
    assert (detector.alarm, detector.probability_at_alarm) == (found.alarm, found.probability)


def test_the_deadline_for_counts_is_that_of_empty_bins():
    detector = coal_rule(bin_width=1).detector()
    detector.update_count(4)
    twin = copy.deepcopy(detector)
    while not twin.update_count(0):
        pass
    assert detector.deadline == twin.alarm


@pytest.mark.parametrize("count", [-1, 0.5, np.inf, "3"])
def test_bad_counts(count):
    with pytest.raises((TypeError, ValueError), match=r"^count\b"):
        coal_rule(bin_width=1).detector().update_count(count)


def test_the_wrong_kind_of_data():
    with pytest.raises(ValueError, match="run_counts"):
        coal_rule(bin_width=1).run([1.0])
    with pytest.raises(ValueError, match="no bin_width"):
        coal_rule().detector().update_count(1)
