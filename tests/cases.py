"""Models and right answers that several test files share.

The files in data/ hold values from slow methods that share no code with the package.
"""

import functools
import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from pdisorder import Exposure, Model, PhaseType, simulate, solve

DATA = Path(__file__).parent / "data"


def reference(name):
    return json.loads((DATA / f"{name}.json").read_text())


SMALL = {case["name"]: case for case in reference("small")}
GENERAL = {case["name"]: case for case in reference("general")}
(COAL,) = reference("events")
(YEARLY,) = reference("counts")
CYCLIC = PhaseType([0.5, 0.3, 0.1], [[-3, 2, 0.5], [0.4, -2, 1], [1, 0, -2.5]])


def model_of(case):
    spec, marks = case.get("prior"), case.get("marks")
    if spec is None:
        prior = PhaseType(case["initial"], case["generator"])
    elif "hazards" in spec:
        prior = histogram(spec["hazards"], spec["width"], spec["cycles"])
    else:
        prior = getattr(stats, spec["scipy"])(*spec["args"], scale=spec["scale"])
    if marks and "shares" in marks:
        marks = [dict(zip("ab", shares, strict=True)) for shares in marks["shares"]]
    elif marks:
        marks = [stats.expon(scale=mean) for mean in marks["means"]]
    return Model(
        prior,
        case["rate_before"],
        case["rate_after"],
        bin_width=case.get("bin_width"),
        exposure=Exposure(**case["exposure"]) if "exposure" in case else None,
        marks=marks,
    )


def histogram(hazards, width, cycles):
    """A prior whose bins have these mean hazards, over and over."""
    totals = np.append(0, np.tile(hazards, cycles).cumsum() * width)
    edges = width * np.arange(len(totals))
    return stats.rv_histogram((-np.diff(np.exp(-totals)), edges), density=False)


def seasonal_prior(amplitude, mean):
    """A prior with the hazard (1 + amplitude sin 2πt) / mean."""

    def total(t):
        return (t + amplitude * (1 - np.cos(2 * np.pi * t)) / (2 * np.pi)) / mean

    class Seasonal(stats.rv_continuous):
        def _cdf(self, t):
            return -np.expm1(-total(t))

        def _sf(self, t):
            return np.exp(-total(t))

        def _pdf(self, t):
            return (1 + amplitude * np.sin(2 * np.pi * t)) / mean * self._sf(t)

        def _ppf(self, q):
            low, high = -np.log1p(-q) * mean + np.array([-1, 0]).reshape(2, *[1] * np.ndim(q))
            for _ in range(50):
                middle = (low + high) / 2
                early = self._cdf(middle) < q
                low, high = np.where(early, middle, low), np.where(early, high, middle)
            return high

    return Seasonal(a=0, name="seasonal")()


def coal_model(**options):
    return Model(PhaseType.erlang(2, 0.04), 3, 1, **options)


@functools.cache
def coal_rule(**options):
    return solve(coal_model(**options), delay_cost=0.02)


def random_prior(rng, order):
    """Dense, with cycles, and sometimes with mass on a change before the start."""
    moves = rng.exponential(size=(order, order)) * (1 - np.eye(order))
    generator = moves - np.diag(moves.sum(axis=1) + rng.uniform(0.3, 2, order))
    return PhaseType(rng.dirichlet(np.ones(order)) * rng.choice([1, 0.9]), generator)


def random_points(order, count, seed=0):
    return np.random.default_rng(seed).dirichlet(np.ones(order + 1), count)


def assert_simulation_agrees(rule, runs=100_000, *, rng=11):
    found = simulate(rule, runs, rng=rng)
    for name in ("risk", "false_alarm", "mean_delay"):
        slack = 4 * getattr(found, f"{name}_se") + rule.error
        assert getattr(rule, name) == pytest.approx(getattr(found, name), abs=slack), name
