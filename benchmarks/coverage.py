"""Does `value_iteration`'s `error` cover its true error? Usage: [MODELS [FIRST_SEED]].

Each random model is also solved to a fifth of the tolerance, to find where among 20,000 random
beliefs its error is largest. `solve`, a separate method, is started there and at three
random beliefs.
"""

import sys
import warnings

import numpy as np

from pdisorder import (
    AccuracyWarning,
    Model,
    PhaseType,
    Sweep,
    ValueFunction,
    solve,
    value_iteration,
)


def random_problem(seed: int) -> tuple[Model, float, float]:
    """A model, a cost and a tolerance. One in five has nearly equal rates."""
    rng = np.random.default_rng(seed)
    order = int(rng.choice([1, 2, 3], p=[0.15, 0.55, 0.3]))
    rates, kind = np.exp(rng.uniform(-1, 1.5, order)), rng.integers(4)
    if kind == 0:
        prior = PhaseType.erlang(order, rates[0])
    elif kind == 1:
        prior = PhaseType.hyperexponential(rng.dirichlet(np.ones(order)), rates)
    elif kind == 2:
        prior = PhaseType.coxian(rates, rng.uniform(0.3, 1, order - 1))
    else:
        moves = rng.dirichlet(np.ones(order + 1), order)[:, :order] * (1 - np.eye(order))
        prior = PhaseType(rng.dirichlet(np.ones(order)), rates[:, None] * (moves - np.eye(order)))
    before = np.exp(rng.uniform(-1, 3.5 if order < 3 else 2.5)) / prior.mean()
    ratio = np.exp(rng.normal(0, 0.03 if rng.random() < 0.2 else 1))
    cost = np.exp(rng.uniform(-2.5, 1.5)) / prior.mean()
    tol = 10.0 ** -rng.integers(3, 7 if order < 3 else 5)
    return Model(prior, before, before * ratio), cost, tol


def shares(seed: int) -> tuple[float, float]:
    """The error over the stated one, and the same for the error that `solve` states."""
    model, cost, tol = random_problem(seed)
    value = value_iteration(model, delay_cost=cost, tol=tol, callback=_is_large)
    try:
        finer = value_iteration(model, delay_cost=cost, tol=value.error / 5, callback=_is_large)
    except ValueError:  # too many nodes
        finer = value
    rng, size = np.random.default_rng(seed), model.prior.order + 1
    points = np.vstack([rng.dirichlet(np.full(size, x), 10_000) for x in (1, 0.4)])
    points = points[points[:, -1] < 0.999]
    gaps, found = abs(value(points) - finer(points)), []
    for point in points[[gaps.argmax(), *rng.choice(len(points), 3, p=_going(value, points))]]:
        started = Model(
            PhaseType(point[:-1], model.prior.generator), model.rate_before, model.rate_after
        )
        rule = solve(started, delay_cost=cost, rtol=max(value.error / 4, 1e-7))
        found.append((abs(value(point) - rule.risk) / value.error, rule.error / value.error))
    return max(found)


def _is_large(sweep: Sweep) -> bool:
    """The few models that need more than this are checked at the error that they have reached."""
    return sweep.nodes > 400_000


def _going(value: ValueFunction, points: np.ndarray) -> np.ndarray:
    """Chances that favour the beliefs at which it is not optimal to stop."""
    weights = 1e-3 + ~value.should_stop(points)
    return weights / weights.sum()


def main(models: int = 200, first: int = 0) -> None:
    warnings.simplefilter("ignore", AccuracyWarning)
    found = []
    for seed in range(first, first + models):
        share, doubt = shares(seed)
        found.append((share, doubt))
        if share > 0.7:
            print(f"Seed {seed}: {share:.2f}, where that of solve is {doubt:.2f}.", flush=True)
    gaps, doubts = np.transpose(found)
    print(
        f"The gap to solve has a median of {np.median(gaps):.2f} of the stated error. It passes "
        f"that error on {(gaps > 1).sum()} of {models} models, and the two errors together on "
        f"{(gaps > 1 + doubts).sum()}."
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
