"""Rules on streams of events. Times are per event."""

import pickle
from collections.abc import Iterator
from functools import partial

import numpy as np
from changepoint_online import Focus, Gamma

from pdisorder import Model, PhaseType, Rule, Run, simulate, solve

from .measure import Row, gap, measure

EVENTS, FEW = 10**7, 20_000


def quiet_stream(size: int) -> np.ndarray:
    return np.random.default_rng(0).exponential(size=size).cumsum()


def watchful(order: int) -> Rule:
    """A rule that expects the change around the end of the stream, and does not ring on it."""
    return solve(Model(PhaseType.erlang(order, order / EVENTS), 1, 2), false_alarm=1e-4)


def _focus(family: Gamma, values: list[float]) -> None:
    detector = Focus(family)
    for value in values:
        detector.update(value)
        if detector.statistic() > 1e3:
            raise RuntimeError("FOCuS rang, and so did not see the whole stream")


def _from_cold(pickled: bytes, events: np.ndarray) -> Run:
    """A fresh copy of the rule has to tabulate its prior, as in a user's first call."""
    return pickle.loads(pickled).run(events)


def _live(rule: Rule, events: list[float]) -> None:
    detector = rule.detector()
    for event in events:
        if detector.update(event):
            raise RuntimeError("the detector rang, and so did not see the whole stream")


def rows() -> Iterator[Row]:
    events = quiet_stream(EVENTS)
    # The gaps of a Poisson process are gamma variables of shape 1.
    focus = partial(_focus, Gamma(scale=1, shape=1), np.diff(events[: FEW + 1]).tolist())
    for order in (2, 50):
        run = partial(_from_cold, pickle.dumps(watchful(order)), events)
        row = measure(f"Rule.run, 10⁷ events, {order} phases", run, "FOCuS", focus)
        if row.result.alarm is not None:
            raise RuntimeError("the rule rang, and so did not see the whole stream")
        yield row.per(EVENTS, FEW).at_least(200)
    live = partial(_live, watchful(2), events[: 10**6].tolist())
    yield measure("Detector.update", live, "FOCuS", focus).per(10**6, FEW).at_least(20)

    for name, model, runs in (
        ("coal", Model(PhaseType.erlang(2, 0.04), 3, 1), 50_000),
        ("10⁴ events a run", Model(PhaseType.erlang(4, 0.004), 10, 15), 1000),
    ):
        rule = solve(model, false_alarm=0.05)
        # A false alarm cuts its run short, so count only the runs that reach the change.
        before = model.rate_before * model.prior.mean() * (1 - rule.false_alarm)
        gaps = int(runs * (before + model.rate_after * rule.mean_delay))
        ours = partial(simulate, rule, runs, rng=0, workers=1)
        draw = partial(np.random.default_rng(0).exponential, size=gaps)
        row = measure(f"simulate, {name}, one thread", ours, "NumPy's draws", draw)
        row.error = gap(row.result.risk, rule.risk, row.result.risk_se)
        yield row.per(gaps, gaps).at_least(1 / 8)
