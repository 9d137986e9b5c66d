"""What a rule does on simulated streams."""

from __future__ import annotations

import math
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._base import _checks
from .._base._pickles import Pickled
from .._base._types import Array, Seed
from .._base._warnings import AccuracyWarning, warn
from .._model import Model, process_of
from .._prior._markov import log
from .._process import EventProcess
from .._rules._curve import curve_of
from .._rules._rule import Rule
from ._batches import MAX_RUNS, Batch, each_batch


@dataclass(frozen=True)
class Simulation(Pickled):
    """Means over `runs` streams, each with its standard error. They mean what a `Rule`'s do."""

    runs: int
    risk: float
    risk_se: float
    false_alarm: float
    false_alarm_se: float
    mean_delay: float
    mean_delay_se: float

    def __repr__(self) -> str:
        shown = (
            f"{name}={getattr(self, name):.4g} ± {getattr(self, name + '_se'):.2g}"
            for name in ("risk", "false_alarm", "mean_delay")
        )
        return f"Simulation(runs={self.runs}, {', '.join(shown)})"


def summarise(tally: Array, delay_cost: float) -> Simulation:
    """Means and standard errors, from the sums that `Batch.tally` returns."""
    runs, (false, delay, square, cut) = int(tally[0]), (tally[1:] / tally[0]).tolist()
    if cut:
        warn(
            f"{cut:.2%} of the runs had not rung long after the change and were cut short, "
            "so mean_delay and risk are too low",
            AccuracyWarning,
        )

    def spread(mean: float, mean_square: float) -> tuple[float, float]:
        variance = max(mean_square - mean**2, 0)
        return mean, math.sqrt(variance / (runs - 1)) if runs > 1 else math.inf

    risk = spread(false + delay_cost * delay, false + delay_cost**2 * square)
    return Simulation(runs, *risk, *spread(false, false), *spread(delay, square))


def simulate(
    rule: Rule,
    runs: int,
    *,
    rng: Seed = None,
    truth: Model | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
) -> Simulation:
    """Run a rule on simulated streams. Nothing but its threshold comes from the solver.

    Parameters
    ----------
    rule : Rule
    runs : int
        The number of streams.
    rng : int or numpy.random.Generator, optional
        The same seed gives the same result for any `workers` or `executor`.
    truth : Model, optional
        Draw the streams from this model, to see what happens when the rule's own is wrong. Its
        exposure and marks need not be the rule's. A rule without marks ignores them, and an event
        that comes while the rule's exposure is 0 counts as any other.
    workers : int, optional
        Threads; all processors by default.
    executor : concurrent.futures.Executor, optional
        Runs the batches in place of threads.

    Returns
    -------
    Simulation
        The risk, false alarm and mean delay, with their standard errors.

    Examples
    --------
    >>> from pdisorder import Model, PhaseType, solve
    >>> rule = solve(Model(PhaseType.erlang(2, 0.04), 3, 1), false_alarm=0.05)
    >>> result = simulate(rule, 20_000, rng=1)
    >>> abs(result.false_alarm - rule.false_alarm) < 3 * result.false_alarm_se
    True
    """
    _checks.instance("rule", rule, Rule)
    runs = _checks.integer("runs", runs, most=MAX_RUNS)
    truth = rule.model if truth is None else _seen_as(_checks.instance("truth", truth, Model), rule)
    tally = partial(_tally_counts, rule)
    if isinstance(process_of(truth), EventProcess):
        tally = partial(_tally_events, rule, _quiet_time(rule) if truth == rule.model else 0.0)
    tallies = each_batch(tally, truth, runs, patience(rule), rng, workers, executor)
    return summarise(np.sum(tallies, axis=0), rule.delay_cost)


def patience(rule: Rule) -> float:
    """How long to wait after the change. A wrong model may never ring."""
    model, exposure = rule.model, process_of(rule.model).exposure
    return 100 * (
        process_of(model).law.start
        + process_of(model).law.scale
        + rule.mean_delay
        + process_of(model).width
        + (exposure.width * len(exposure.values) if exposure else 0)
    )


def _seen_as(truth: Model, rule: Rule) -> Model:
    for name in ("time_unit", "bin_width"):
        theirs, ours = getattr(truth, name), getattr(rule.model, name)
        if theirs not in (None, ours) and (ours or name == "bin_width"):
            raise ValueError(f"truth has {name}={theirs!r}, but the rule's model has {ours!r}")
    if rule.model.marks is None:
        return replace(truth, bin_width=rule.model.bin_width, marks=None)
    if truth.marks is None:
        raise ValueError("the rule needs the mark of each event, but truth has no marks")
    return truth


def _quiet_time(rule: Rule) -> float:
    """A time before which events need not be drawn.

    The odds that have built up by then are a martingale, so the chance that they ever matter is
    as small as they are. A sharp prior would spend most of each run on them.
    """
    law = process_of(rule.model).law
    times = law.at(np.arange(-8, 0, 0.125))
    chances = law.cumulative_hazard(times) + law.initial_odds
    return float(times[chances < 1e-25 * min(curve_of(rule).odds.min(), 1)].max(initial=0))


def _tally_events(rule: Rule, quiet: float, batch: Batch) -> Array:
    alarms = np.full(batch.size, np.inf)
    begun = curve_of(rule).tracker(batch.changes.max() + batch.patience)
    if quiet:
        begun.count(quiet, math.nan)
    batch.streams(process_of(rule.model).marks).follow(begun, alarms)
    return batch.tally(alarms)


def _tally_counts(rule: Rule, batch: Batch) -> Array:
    alarms, initial = np.full(batch.size, np.inf), process_of(rule.model).law.initial_odds
    log_odds = np.full(batch.size, log(np.asarray(initial)))
    going = np.full(batch.size, initial < curve_of(rule).odds[0])
    alarms[~going] = 0.0
    for start, end, runs, counts in batch.bins(going):
        distinct, which = np.unique(counts, return_inverse=True)
        steps = np.empty((2, len(distinct)))
        curve_of(rule).filter(end).bin_steps(start, end, distinct.astype(float), steps)
        carried = log_odds[runs] + np.minimum(steps[0, which], 1e300)
        log_odds[runs] = np.logaddexp(carried, steps[1, which])
        rung = runs[log_odds[runs] >= log(curve_of(rule).at([end]))]
        alarms[rung], going[rung] = end, False
    return batch.tally(alarms)
