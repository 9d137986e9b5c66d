"""Value iteration."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from pdisorder import Model, PhaseType, ValueFunction, paper, solve, value_iteration
from pdisorder._base import _workers
from pdisorder._base._types import Array
from pdisorder._simplex._fixed_point import amplification
from pdisorder._simplex._operator import Operator
from pdisorder._simplex._plan import Plan

from . import numba_peer, numpy_peer
from .measure import Row, gap, measure, once, reference

SMALL = reference("small")
COAL = Model(PhaseType.erlang(2, 0.04), 3, 1)


def erlang(order: int) -> Model:
    return Model(PhaseType.erlang(order, 2), 2, 5)


def rows() -> Iterator[Row]:
    yield from _examples()
    three = measure(
        "value_iteration, 3 phases, 1e-4",
        lambda: value_iteration(erlang(3), delay_cost=0.5),
        repeats=3,
    )
    three.error = _true_error(three.result, "erlang-3")
    yield three.within(10, 1000)
    near = partial(value_iteration, Model(PhaseType.erlang(3, 2), 2, 2.02), delay_cost=0.5)
    row = measure("value_iteration, 3 phases, rates 1% apart, 1e-4", near, repeats=3)
    exact = solve(row.result.model, delay_cost=0.5, rtol=1e-6)
    row.error = gap(row.result.risk, exact.risk, exact.error)
    yield row.within(5)
    yield from _sweeps(Plan.of(*paper.examples()["1cd"], 1e-4).operator((30, 20, 30)))
    yield from _sweeps(Plan.of(erlang(3), 0.5, 1e-3).operator((12, 16, 20)))
    yield _threads(row.result)
    yield from _coal()
    yield from map(_best_in_30_seconds, (4, 5))


def _true_error(function: Callable[[Any], Any], name: str) -> float:
    case = SMALL[name]
    return max(gap(function(x["point"]), x["value"], case["uncertainty"]) for x in case["values"])


def _examples() -> Iterator[Row]:
    examples = paper.examples
    for name in examples():
        row = measure(f"value_iteration, Figure {name}, 1e-4", lambda n=name: _ours(*examples()[n]))
        row.error = _true_error(row.result, f"figure-{name}")
        yield row.within(0.3)
    numba_peer.value_iteration(*examples()["1ab"])  # compiles it
    for digits, target in ((4, 8), (6, 1 / 0.4)):
        row = measure(
            f"All four to 1e-{digits}, one thread",
            lambda tol=10.0**-digits: {name: _ours(*x, tol) for name, x in examples().items()},
            "Numba, to its 1e-4",
            lambda: {name: numba_peer.value_iteration(*x) for name, x in examples().items()},
        )
        row.error = max(_true_error(value, f"figure-{name}") for name, value in row.result.items())
        row.its_error = max(
            _true_error(lambda x, table=table: numba_peer.at(table, *x[:2]), f"figure-{name}")
            for name, table in row.its_result.items()
        )
        yield row.at_least(target)


def _ours(model: Model, cost: float, tol: float = 1e-4) -> ValueFunction:
    return value_iteration(model, delay_cost=cost, tol=tol, workers=1)


def _sweeps(operator: Operator) -> Iterator[Row]:
    table = np.zeros(operator.grid.shape)
    for _ in range(20):
        table = operator.sweep(table)
    work = f"Linear J₀, {operator.model.prior.order} phases, {table.size:,} nodes, one thread"
    ours, plain = (
        partial(each.at_nodes, table, operator.grid)
        for each in (operator, replace(operator, backend="python"))
    )
    for name, theirs, target, repeats in (
        ("pure Python", plain, 500, 1),
        ("NumPy", partial(numpy_peer.sweep, operator, table), 10, 9),
    ):
        # Ten applications in a row are long enough to time.
        row = measure(work, lambda: [ours() for _ in range(10)][-1], name, theirs, repeats)
        row.its_error = abs(row.result - row.its_result).max()
        yield row.per(10, 1).at_least(target)


def _threads(value: ValueFunction) -> Row:
    sweep = partial(value._operator.sweep, value._table)
    work = f"Sweep, 3 phases, {value._table.size:,} nodes, two threads"
    with _workers.pool(2) as spread:
        return measure(work, partial(sweep, spread), "one thread", sweep, 61).at_least(1.7)


def _coal() -> Iterator[Row]:
    exact = solve(COAL, delay_cost=0.02, rtol=1e-6)
    run = partial(value_iteration, COAL, delay_cost=0.02, workers=1)
    row = measure("value_iteration, coal, 1e-3, one thread", partial(run, tol=1e-3))
    row.error = gap(row.result.risk, exact.risk, exact.error)
    yield row.within(2)
    value = run()
    plain = partial(_plain_iteration, value._operator)
    row = measure(
        "value_iteration, coal, 1e-4, one thread", run, "plain iteration", plain, repeats=1
    )
    row.error = gap(row.result.risk, exact.risk, exact.error)
    row.its_error = gap(replace(value, _table=row.its_result).risk, exact.risk, exact.error)
    yield row.at_least(10)


def _plain_iteration(operator: Operator) -> Array:
    """From h, until the bound on the iteration's error is what value_iteration allows it."""
    table, change = np.zeros(operator.grid.shape), 1.0
    while change * amplification(operator) > 1e-4 / 8:
        values = operator.at_nodes(table, operator.grid)
        table, change = operator.extended(values), abs(values - np.minimum(table, 0)).max()
    return table


def _best_in_30_seconds(order: int) -> Row:
    best, tol = None, 1e-2
    # Halving the tolerance takes about 2**((order + 1) / 2) times as long.
    while best is None or best.seconds * 2 ** ((order + 1) / 2) < 40:
        end = perf_counter() + 30
        run = partial(value_iteration, erlang(order), delay_cost=0.5, tol=tol)
        work = partial(run, callback=lambda _, end=end: perf_counter() > end)
        row = once(f"value_iteration, {order} phases, {tol:.2g}", work)
        if best and not row.result.converged:
            break
        best, tol = row, tol / 2
    exact = solve(erlang(order), delay_cost=0.5)
    best.error = gap(best.result.risk, exact.risk, exact.error)
    return best.within(30)
