"""Proved brackets. The error is the widest bracket among many beliefs, or at the start alone."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from pdisorder import Model, PhaseType, certify, paper

from .measure import Row, measure, once, reference


def _width(row: Row, beliefs: int) -> Row:
    proof = row.result
    points = np.random.default_rng(0).dirichlet(np.ones(proof.model.prior.order + 1), beliefs)
    low, high = proof.bounds(points)
    row.error = float((high - low).max(initial=proof.high - proof.low))
    return row


def rows() -> Iterator[Row]:
    for name, (model, cost) in paper.examples().items():
        work = partial(certify, model, delay_cost=cost)
        yield _width(measure(f"certify, Figure {name}, 1e-4", work), 20_000).within(0.5)
    for name in ("erlang-3", "cyclic-3"):
        case = reference("small")[name]
        prior = PhaseType(case["initial"], case["generator"])
        model = Model(prior, case["rate_before"], case["rate_after"])
        work = partial(certify, model, delay_cost=case["delay_cost"])
        yield _width(measure(f"certify, {name}, 1e-3", partial(work, tol=1e-3)), 20_000).within(10)
        yield _width(once(f"certify, {name}, 1e-4", work), 20_000)
    coal = partial(certify, Model(PhaseType.erlang(2, 0.04), 3, 1), delay_cost=0.02)
    yield _width(once("certify, coal, 1e-4", coal), 20_000)
    for name, (model, cost) in paper.examples().items():
        work = partial(certify, model, delay_cost=cost, tol=1e-6)
        yield _width(once(f"certify, Figure {name}, 1e-6", work), 20_000)
    for order, tol in ((20, 1e-6), (200, 1e-4)):
        work = partial(certify, Model(PhaseType.erlang(order, order / 4), 3, 6), delay_cost=0.5)
        yield _width(once(f"certify, Erlang-{order}, {tol:g}", partial(work, tol=tol)), 0)
