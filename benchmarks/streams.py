"""Rules on streams of events. Times are per event."""

import contextlib
import datetime as dt
import io
import pickle
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from focus_cpt import Detector, focus_offline
from scipy import stats

from pdisorder import Exposure, Model, PhaseType, Rule, Run, simulate, solve
from pdisorder._cli import main

from .measure import Row, gap, measure

EVENTS, FEW = 10**7, 100_000
# FOCuS is told what a rule knows: the rate before the change, and that the gaps will shorten. The
# gaps of a Poisson process are gamma variables of shape 1.
SHORTER = {"type": "univariate_one_sided", "side": "left"}
SCALE = np.ones(1)  # an array, which FOCuS takes sooner than a float
THRESHOLD = 1e3  # which chance does not reach


def quiet_stream(size: int) -> np.ndarray:
    return np.random.default_rng(0).exponential(size=size).cumsum()


def watchful(order: int) -> Rule:
    """A rule that expects the change around the end of the stream, and does not ring on it."""
    return solve(Model(PhaseType.erlang(order, order / EVENTS), 1, 2), false_alarm=1e-4)


def _focus_offline(gaps: np.ndarray) -> None:
    """FOCuS takes a whole array in one compiled call, as `Rule.run` does."""
    found = focus_offline(gaps, THRESHOLD, family="gamma", shape=1.0, theta0=SCALE, **SHORTER)
    if found["detection_time"] is not None:
        raise RuntimeError("FOCuS rang, and so did not see the whole stream")


def _focus_live(gaps: list[float]) -> None:
    detector = Detector(**SHORTER)
    update, statistics = detector.update, detector.get_statistics
    for value in gaps:
        update(value)
        if statistics("gamma", SCALE, 1.0)["stat"] > THRESHOLD:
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
    first_gaps = np.diff(events[: FEW + 1])
    focus = partial(_focus_offline, first_gaps)
    for order in (2, 50):
        run = partial(_from_cold, pickle.dumps(watchful(order)), events)
        row = measure(f"Rule.run, 10⁷ events, {order} phases", run, "FOCuS, offline", focus)
        if row.result.alarm is not None:
            raise RuntimeError("the rule rang, and so did not see the whole stream")
        yield row.per(EVENTS, FEW).at_least(200)
    live = partial(_live, watchful(2), events[: 10**6].tolist())
    focus = partial(_focus_live, first_gaps.tolist())
    yield measure("Detector.update", live, "FOCuS", focus).per(10**6, FEW).at_least(20)
    yield from _other_inputs()
    yield from _with_exposure_or_marks(events)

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


def _quiet_run(rule: Rule, events: np.ndarray, marks: Any = None) -> None:
    if rule.run(events, marks=marks).alarm is not None:
        raise RuntimeError("the rule rang, and so did not see the whole stream")


def _with_exposure_or_marks(events: np.ndarray) -> Iterator[Row]:
    """Each beside a plain rule on as many events. No rule has to tabulate its prior anew."""
    prior, rng = PhaseType.erlang(2, 2 / EVENTS), np.random.default_rng(1)
    plain = partial(_quiet_run, watchful(2), events)
    season = 1 + 0.8 * np.sin(np.arange(8) * np.pi / 4)
    for width in (100, 10, 1):
        model = Model(prior, 1, 2, exposure=Exposure(season, width))
        # The same stream, on the clock that the exposure sets.
        totals = np.append(0, np.resize(season, EVENTS // width * 2).cumsum()) * width
        times = np.interp(events, totals, np.arange(len(totals)) * width)
        ours = partial(_quiet_run, solve(model, false_alarm=1e-4), times)
        row = measure(f"Rule.run, a season, {width} events a step", ours, "a plain rule", plain)
        yield row.per(EVENTS, EVENTS).at_least(0.5)
    south = rng.random(EVENTS) < 0.1
    for kind, labels in (("integers", [0, 1]), ("text", ["north", "south"])):
        shares = [dict(zip(labels, x, strict=True)) for x in ((0.9, 0.1), (0.7, 0.3))]
        rule = solve(Model(prior, 1, 2, marks=shares), false_alarm=1e-4)
        ours = partial(_quiet_run, rule, events, np.array(labels)[south.astype(int)])
        row = measure(f"Rule.run, two sensors, as {kind}", ours, "a plain rule", plain)
        yield row.per(EVENTS, EVENTS).at_least(0.5)
    rule = solve(Model(prior, 1, 1, marks=(stats.expon(), stats.expon(scale=2))), false_alarm=1e-4)
    ours = partial(_quiet_run, rule, events, rng.exponential(size=EVENTS))
    row = measure("Rule.run, marks from a distribution", ours, "a plain rule", plain)
    yield row.per(EVENTS, EVENTS).at_least(0.5)


def _feed(rule: Rule, start: Any, method: str, items: list[Any]) -> None:
    update = getattr(rule.detector(start=start), method)
    for item in items:
        if update(item):
            raise RuntimeError("the detector rang, and so did not see the whole stream")


def _other_inputs() -> Iterator[Row]:
    """Beside floats: whole numbers, dates and counts, one at a time and in bulk."""
    prior, size = PhaseType.erlang(2, 2e-10), 200_000
    rule = solve(Model(prior, 1e-3, 2e-3, time_unit="s"), false_alarm=1e-4)
    seconds = np.rint(1000 * quiet_stream(size))
    floats = partial(_feed, rule, 0, "update", seconds.tolist())
    dates = (np.datetime64("2024-01-01") + seconds.astype("m8[s]")).tolist()
    zoned = [date.replace(tzinfo=dt.UTC).astimezone(ZoneInfo("Europe/Paris")) for date in dates]
    binned = solve(Model(PhaseType.erlang(2, 2 / EVENTS), 10, 14, bin_width=1), false_alarm=1e-4)
    counts = np.random.default_rng(0).poisson(10, EVENTS)
    for name, work, target in (
        ("update, whole numbers", (rule, 0, "update", seconds.astype(int).tolist()), 2),
        ("update, datetimes", (rule, dates[0], "update", dates), 8),
        ("update, datetimes with a zone", (rule, zoned[0], "update", zoned), 8),
        ("update_count", (binned, 0, "update_count", counts[:size].tolist()), 8),
    ):
        row = measure(f"Detector.{name}", partial(_feed, *work), "floats", floats)
        yield row.per(size, size).at_least(1 / target)
    row = measure("Rule.run_counts, 10⁷ bins", partial(binned.run_counts, counts))
    if row.result.alarm is not None:
        raise RuntimeError("the rule rang, and so did not see the whole stream")
    row.seconds /= EVENTS
    yield row.within(1 / 12e6)

    plain = partial(rule.model.sample, 1e9, rng=0)
    for start in (np.datetime64("2024-01-01T00:00"), dates[0]):
        end = np.datetime64(start) + np.timedelta64(10**9, "s")
        ours = partial(rule.model.sample, end, start=start, rng=0)
        name = f"sample, 10⁶ events as {type(start).__name__}"
        yield measure(name, ours, "numbers", plain).at_least(0.5)
    with tempfile.TemporaryDirectory() as folder:
        rule.save(saved := Path(folder, "rule.json"))
        times = 1000 * quiet_stream(10**6)
        np.savetxt(Path(folder, "gaps"), np.diff(times, prepend=0), "%.3f")
        np.savetxt(Path(folder, "times"), times, "%.3f")
        for name, flags in (("", []), (", from a date", ["--start", "2024-01-01"])):
            ours = partial(_detect, saved, Path(folder, "gaps"), "--gaps", *flags)
            plain = partial(_detect, saved, Path(folder, "times"), "--start", "0")
            yield measure(f"detect --gaps, 10⁶ rows{name}", ours, "times", plain, 3).at_least(0.5)


def _detect(*arguments: Any) -> None:
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        if main(["detect", *map(str, arguments)]):
            raise RuntimeError("detect failed")
