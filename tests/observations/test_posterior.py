"""The posterior, samples and the time of the change, with an exposure and with marks."""

import dataclasses
import datetime as dt

import exact
import numpy as np
import pytest
from cases import coal_model, seasonal_prior
from numpy.testing import assert_allclose, assert_array_equal
from observed import DAY, GAMMA, MODELS, SENSORS, SHOP, marks_in
from scipy import stats

from pdisorder import Exposure, Model, PhaseType, datasets

PLAIN = {"plain": Model(GAMMA, 2, 5), "plain bins": Model(GAMMA, 5, 2, bin_width=0.5)}
EVERY = MODELS | PLAIN


@pytest.mark.parametrize("name", MODELS)
def test_the_posterior_against_quadrature(name):
    model, at = MODELS[name], [0.3, 2.0, 4.2, 6.15]
    sample = model.sample(6.15, rng=3)
    data = sample.events.astype(float)
    if model.bin_width:
        data[2] = np.nan
    masses = np.array([exact.changed_by(model, data, t, t, sample.marks) for t in at])
    found = model.posterior(data, at, **marks_in(sample))
    assert_allclose(found, masses[:, 0] / masses.sum(axis=1), rtol=1e-9)


@pytest.mark.parametrize("rates", [(3, 1), (1e-3, 2e-3), (1, 900), (900, 1), (2, 2)])
@pytest.mark.parametrize("hazard", [1e-9, 1e-3, 0.2, 40])
def test_a_silence_has_a_closed_form(rates, hazard):
    model, odds, found = Model(PhaseType.exponential(hazard), *rates, exposure=SHOP), 0.0, []
    for value in SHOP.values[:3]:
        growth = hazard - (rates[1] - rates[0]) * value
        with np.errstate(over="ignore"):
            odds = odds * np.exp(growth / 2) + hazard / growth * np.expm1(growth / 2)
        found.append(1 / (1 + 1 / odds))
    assert_allclose(model.posterior([], [0.5, 1, 1.5]), found, rtol=1e-9)


def test_a_long_stream_is_the_plain_one_on_the_exposure_s_clock():
    """With the same hazard in each unit of exposure, the two differ only in their clocks."""
    values, cycles = np.array([1.0, 3.0]), 400
    totals = np.append(0, np.tile(values, cycles).cumsum())
    masses = np.diff(stats.uniform(0, totals[-1]).cdf(totals))
    prior = stats.rv_histogram((masses, np.arange(len(totals))), density=False)
    exposed = Model(prior, 20, 20.5, exposure=Exposure(values, 1))
    plain = Model(stats.uniform(0, totals[-1]), 20, 20.5)
    events, at = exposed.sample(60, rng=0).events, np.array([10.5, 59.2])
    clocked = (np.interp(x, np.arange(len(totals)), totals) for x in (events, at))
    assert_allclose(exposed.posterior(events, at), plain.posterior(*clocked), rtol=1e-8)


def test_the_tail_of_a_prior_with_a_season():
    prior, at = seasonal_prior(0.5, 0.4), 9.3
    model = Model(prior, 1, 9)
    changed, unchanged = exact.changed_by(
        dataclasses.replace(model, exposure=Exposure([1], 0.25)), [], at, at
    )
    assert model.posterior([], at) == pytest.approx(changed / (changed + unchanged), rel=1e-8)


def test_a_constant_exposure_and_unchanging_marks_change_nothing():
    events, at = datasets.coal(), [1880, 1900]
    plain = coal_model().posterior(events, at, start=1851)
    doubled = Model(PhaseType.erlang(2, 0.04), 1.5, 0.5, exposure=Exposure([2, 2], 3))
    assert_array_equal(doubled.posterior(events, at, start=1851), plain)
    marked, marks = coal_model(marks=[SENSORS[0]] * 2), ["south"] * len(events)
    assert_array_equal(marked.posterior(events, at, start=1851, marks=marks), plain)


def test_a_belief_ends_with_the_posterior():
    model = Model(PhaseType.erlang(2, 0.4), 3, 4, exposure=DAY, marks=SENSORS)
    sample = model.sample(5, rng=0)
    belief = model.belief(sample.events, [2, 5], marks=sample.marks)
    assert_allclose(belief[:, -1], model.posterior(sample.events, [2, 5], marks=sample.marks))
    assert_allclose(belief.sum(axis=1), 1)


@pytest.mark.parametrize(
    "spelled",
    [list, tuple, np.array, lambda x: np.array(x, object), lambda x: np.repeat(x, 2)[::2]],
)
@pytest.mark.parametrize("labels", [("ab", "ba"), (0, 7), (True, False), (0.5, "x"), (None, 1)])
def test_labels_of_any_kind(labels, spelled):
    if spelled not in (list, tuple) and len(set(map(type, labels))) > 1:
        spelled = list
    model = Model(GAMMA, 2, 2, marks=[dict(zip(labels, x.values(), strict=True)) for x in SENSORS])
    found = model.posterior([1, 2, 3], 3, marks=spelled([labels[0], labels[1], labels[1]]))
    known = MODELS["sensors"]
    marks = ["north", "south", "south"]
    assert found == dataclasses.replace(known, rate_before=2, rate_after=2).posterior(
        [1, 2, 3], 3, marks=marks
    )


def test_scipy_s_newer_distributions_as_marks():
    laws = [(stats.Normal(), stats.Normal(mu=1)), (stats.norm(), stats.norm(1))]
    newer, frozen = (Model(GAMMA, 2, 2, marks=x).posterior([1, 2], 2, marks=[0.3, 2]) for x in laws)
    assert newer == pytest.approx(frozen)


def test_a_sample_follows_the_exposure_and_the_marks():
    model = Model(stats.uniform(400, 1e-3), 10, 20, exposure=SHOP, marks=SENSORS)
    change, events = sample = model.sample(800, rng=0)
    for part, rate, south in ((events < change, 10, 0.1), (events > change, 20, 0.3)):
        counts = np.bincount((events[part] % 2 / 0.5).astype(int), minlength=4)
        assert_allclose(counts, 100 * rate * SHOP.values, rtol=0.08)
        assert np.mean(sample.marks[part] == "south") == pytest.approx(south, abs=0.02)
    assert sample._replace(change=0).marks is sample.marks
    assert coal_model().sample(5, rng=0).marks is None


@pytest.mark.parametrize("name", EVERY)
def test_the_change_time_against_quadrature(name):
    model, at, levels = EVERY[name], 6.15, [0.02, 0.5, 0.9]
    sample = model.sample(7, rng=5)
    times = model.change_time(sample.events, at, levels, **marks_in(sample))
    masses = np.array(
        [exact.changed_by(model, sample.events, at, t, sample.marks)[0] for t in (*times, at)]
    )
    reached = masses[:-1] / masses[-1]
    assert_allclose(reached[times > 0], np.array(levels)[times > 0], rtol=1e-7)
    assert (reached >= np.array(levels) - 1e-7).all()


@pytest.mark.parametrize("name", ["both", "bins within steps", "decisive labels", "plain"])
@pytest.mark.sampled(1)
def test_intervals_cover_as_often_as_they_claim(name):
    model, rng, covered = EVERY[name], np.random.default_rng(0), []
    while len(covered) < 500:
        if (sample := model.sample(7, rng=rng)).change <= 7:
            low, high = model.change_time(sample.events, 7, [0.1, 0.9], **marks_in(sample))
            covered.append(low <= sample.change <= high)
    assert np.mean(covered) == pytest.approx(0.8, abs=3 * np.sqrt(0.16 / 500))


@pytest.mark.parametrize("width", [None, 0.4])
def test_without_evidence_the_change_time_is_the_prior_s(width):
    levels = np.array([[0, 0.3], [0.8, 1]])
    ended = Model(stats.uniform(1, 2), 4, 4, bin_width=width).change_time([1, 2, 2], 50, levels)
    assert_allclose(ended, 1 + 2 * levels, atol=1e-7)
    cut = Model(GAMMA, 4, 4, bin_width=width).change_time([1, 2, 2], 3, 0.3)
    assert cut == pytest.approx(GAMMA.ppf(0.3 * GAMMA.cdf(3)))


def test_tied_marks_that_rule_out_the_change_and_prove_it():
    assert MODELS["decisive labels"].change_time([1, 1], 3, 0.5, marks=[1, 3]) == 1


def test_the_change_time_of_counts_after_the_prior_has_ended():
    model, counts = Model(stats.uniform(0, 2.5), 2, 6, bin_width=1), [1, 3, 5, 7, 6]
    median = model.change_time(counts, 5, 0.5)
    masses = [exact.changed_by(model, counts, 5, time)[0] for time in (median, 2.5)]
    assert masses[0] / masses[1] == pytest.approx(0.5, rel=1e-7)


def test_the_change_time_of_a_busy_stream_in_dates():
    model, start = (
        Model(stats.expon(scale=30), 2000, 4000, time_unit="day"),
        dt.datetime(2024, 1, 1),
    )
    end = start + dt.timedelta(100)
    change, events = model.sample(end, start=start, rng=0)
    low, high = model.change_time(events, end, [1e-4, 1 - 1e-4], start=start)
    assert low < change < high < low + dt.timedelta(hours=1)
    assert isinstance(model.change_time(events, end, 0.5, start=start), dt.datetime)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Exposure([], 1), "1 to 1,000,000"),
        (lambda: Exposure([1, -1], 1), r"values\[1\] is -1"),
        (lambda: Exposure([1, np.nan], 1), "finite"),
        (lambda: Exposure([0, 0], 1), "all 0"),
        (lambda: Exposure([[1, 2]], 1), "one-dimensional"),
        (lambda: Exposure([1, 2], 0), "width"),
        (lambda: Exposure([1, 2], 1, periodic="no"), "periodic"),
        (lambda: Model(GAMMA, 1, 2, exposure=[1, 2]), "must be an Exposure"),
        (lambda: Model(GAMMA, 1, 2, marks=SENSORS, bin_width=1), "cannot have marks"),
        (lambda: Model(GAMMA, 1, 2, marks=SENSORS[0]), "a pair"),
        (lambda: Model(GAMMA, 1, 2, marks=({"a": 0.5}, {"a": 1})), "before the change sum to 0.5"),
        (lambda: Model(GAMMA, 1, 2, marks=({"a": 1}, GAMMA)), "one of each"),
        (lambda: Model(GAMMA, 1, 2, marks=(stats.norm, GAMMA)), "not frozen"),
        (lambda: Model(GAMMA, 1, 2, marks=(stats.poisson(2), GAMMA)), "both discrete"),
        (lambda: Model(GAMMA, 1, 2, marks=(stats.norm(0, -1), GAMMA)), "out of range"),
        (lambda: MODELS["closed hours"].posterior([0.7, 1.8], 2), "at 1.8, when the exposure is 0"),
        (lambda: MODELS["closed hours"].posterior([], 1e12), "limit"),
        (lambda: MODELS["bins within steps"].posterior([0, 2], 1), "from 0.25 has a count of 2"),
        (lambda: MODELS["sensors"].posterior([1], 2), "give the mark of each event"),
        (lambda: MODELS["sensors"].posterior([1], 2, marks="north"), "a sequence"),
        (lambda: MODELS["sensors"].posterior([1], 2, marks=["north"] * 2), "2 entries for 1"),
        (
            lambda: MODELS["sensors"].posterior([1, 2], 2, marks=["north", "x"]),
            r"marks\[1\] is 'x'",
        ),
        (lambda: MODELS["sizes"].posterior([1], 2, marks=[-1]), "cannot occur"),
        (lambda: MODELS["decisive labels"].posterior([1, 2], 2, marks=[3, 1]), "only before"),
        (lambda: PLAIN["plain"].posterior([1], 2, marks=["north"]), "has no marks"),
        (lambda: PLAIN["plain"].change_time([1], 2, 1.5), "q is 1.5"),
        (lambda: PLAIN["plain"].change_time([1], [2, 3], 0.5), "one time"),
        (lambda: Model(stats.uniform(5), 1, 2).change_time([1], 2, 0.5), "cannot have come by 2"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_an_event_may_come_at_either_end_of_the_opening_hours():
    model = Model(GAMMA, 3, 4, exposure=Exposure([0, 1, 1], 0.1))
    assert 0 < model.posterior(1e6 + np.array([0.1, 0.3, 0.7, 0.9]), 1e6 + 1, start=1e6) < 1
