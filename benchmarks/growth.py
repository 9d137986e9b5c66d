"""How time and memory grow at ten times the nodes, the events and the runs."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from pdisorder import simulate, solve
from pdisorder._simplex._plan import Plan

from .measure import Row, Work, measure, once
from .paper import COAL, erlang
from .streams import quiet_stream, watchful


def _tenfold(work: str, large: Work, small: Work) -> Row:
    peak = once(work, small).peak
    return measure(work, large, f"a tenth, in {peak / 1e6:.0f} MB", small, repeats=3)


def _sweep(steps: int, levels: int) -> Work:
    operator = Plan.of(erlang(3), 0.5, 1e-4).operator((steps, levels, 24))
    return lambda: operator.sweep(np.zeros(operator.grid.shape))


def rows() -> Iterator[Row]:
    large = _sweep(141, 50)
    yield _tenfold(f"Sweep, 3 phases, {large().size:,} nodes", large, _sweep(65, 23))
    events, rule = quiet_stream(10**7), watchful(2)
    yield _tenfold("Rule.run, 10⁷ events", *(partial(rule.run, events[:n]) for n in (10**7, 10**6)))
    run = partial(simulate, solve(COAL, delay_cost=0.02), rng=0, workers=1)
    yield _tenfold("simulate, coal, 200,000 runs", partial(run, 200_000), partial(run, 20_000))
