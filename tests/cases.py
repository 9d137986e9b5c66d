"""Models and right answers that several test files share.

The files in data/ hold values from slow methods that share no code with the package.
"""

import functools
import json
from pathlib import Path

import numpy as np
from scipy import stats

from pdisorder import Model, PhaseType, solve

DATA = Path(__file__).parent / "data"


def reference(name):
    return json.loads((DATA / f"{name}.json").read_text())


SMALL = {case["name"]: case for case in reference("small")}
(COAL,) = reference("events")
(YEARLY,) = reference("counts")
CYCLIC = PhaseType([0.5, 0.3, 0.1], [[-3, 2, 0.5], [0.4, -2, 1], [1, 0, -2.5]])


def model_of(case):
    if "prior" in case:
        spec = case["prior"]
        prior = getattr(stats, spec["scipy"])(*spec["args"], scale=spec["scale"])
    else:
        prior = PhaseType(case["initial"], case["generator"])
    return Model(prior, case["rate_before"], case["rate_after"], bin_width=case.get("bin_width"))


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
