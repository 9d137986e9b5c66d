"""The warning for data that do not fit a rule's model: its power, and its level."""

import functools
import warnings
from dataclasses import replace

import numpy as np
import pytest

from pdisorder import Exposure, Model, PhaseType, solve

BINS = np.arange(200)
QUIET_BUT_NOT_AS_MODELLED = {
    "overdispersed": lambda rng: rng.negative_binomial(10, 0.5, 200),
    "long season": lambda rng: rng.poisson(
        10 + 3 * np.sin(BINS / 52 * 2 * np.pi + 7 * rng.random())
    ),
    "short season": lambda rng: rng.poisson(10 + 3 * np.sin(BINS / 7 * 2 * np.pi)),
    "drift": lambda rng: rng.poisson(10 + 4 * BINS / 200),
    "steep drift": lambda rng: rng.poisson(10 + 10 * BINS / 200),
    "between the rates": lambda rng: rng.poisson(12, 200),
    "far above": lambda rng: rng.poisson(30, 200),
    "far below": lambda rng: rng.poisson(3, 200),
}


@functools.cache
def rule(before=10, after=14, width=1):
    return solve(
        Model(PhaseType.exponential(0.01), before, after, bin_width=width), false_alarm=0.05
    )


def outcome(rule, data):
    """Whether it rang, and whether it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run = rule.run_counts(data) if rule.model.bin_width else rule.run(data, end=200)
    return run.alarm is not None, any("not Poisson" in str(w.message) for w in caught)


@pytest.mark.parametrize("width", [1, None])
@pytest.mark.parametrize("name", QUIET_BUT_NOT_AS_MODELLED)
@pytest.mark.sampled(2)
def test_four_of_five_such_alarms_come_with_a_warning(name, width):
    rng, found = np.random.default_rng(0), []
    for _ in range(200):
        counts = QUIET_BUT_NOT_AS_MODELLED[name](rng)
        data = counts if width else np.sort(BINS.repeat(counts) + rng.random(counts.sum()))
        found.append(outcome(rule(width=width), data))
    rang, warned = np.transpose(found)
    assert (warned[rang] if rang.sum() > 20 else warned).mean() >= 0.8


@pytest.mark.parametrize("width", [1, None])
@pytest.mark.parametrize("rates", [(10, 14), (14, 10), (0.05, 0.5), (3, 0.1), (200, 210)])
@pytest.mark.sampled(1)
def test_the_model_itself_is_rarely_doubted(rates, width):
    found, rng = rule(*rates, width), np.random.default_rng(1)
    warned = [outcome(found, found.model.sample(200, rng=rng).events)[1] for _ in range(300)]
    assert np.mean(warned) <= 0.04


def test_a_larger_change_than_the_stated_one_is_no_misfit():
    rng = np.random.default_rng(2)
    warned = [outcome(rule(), rng.poisson(np.where(BINS < 80, 10, 40)))[1] for _ in range(200)]
    assert np.mean(warned) <= 0.04


WEEK = Exposure([1.8, 1.5, 1.2, 1, 1.5, 0, 0], 1)


@pytest.mark.parametrize("width", [1, None])
def test_the_exposure_is_allowed_for(width):
    model = Model(PhaseType.exponential(0.01), 10, 14, bin_width=width, exposure=WEEK)
    found, rng = solve(model, delay_cost=0.03, rtol=1e-2), np.random.default_rng(3)
    samples = [model.sample(200, rng=rng).events for _ in range(150)]
    assert np.mean([outcome(found, data)[1] for data in samples]) <= 0.04
    assert np.mean([outcome(rule(width=width), data)[1] for data in samples[:20]]) >= 0.9
    other = replace(model, exposure=Exposure([0.4, 1.5, 2.6, 1, 1.5, 0, 0], 1))
    assert all(outcome(found, other.sample(200, rng=rng).events)[1] for _ in range(10))


@pytest.mark.parametrize("width", [1, None])
@pytest.mark.parametrize("quiet", ["Poisson", "overdispersed"])
def test_a_burst_is_judged_by_the_time_before_it(quiet, width):
    """It peaks far above the second rate, flickers, and fades to the first."""
    rng, warned = np.random.default_rng(4), []
    for _ in range(40):
        means = 10 + np.where(
            BINS < 80, 0, 60 * np.exp((80 - BINS) / 15) * rng.gamma(3, 1 / 3, 200)
        )
        if quiet == "overdispersed":
            means *= rng.gamma(4, 1 / 4, 200)
        counts = rng.poisson(means)
        data = counts if width else np.sort(BINS.repeat(counts) + rng.random(counts.sum()))
        warned.append(outcome(rule(width=width), data)[1])
    assert np.mean(warned) <= 0.1 if quiet == "Poisson" else np.mean(warned) >= 0.9
