"""A rule beside the classic ones, all at the same chance of a false alarm."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._base import _checks
from .._base._pickles import Pickled
from .._base._types import Array, Record, Seed
from .._rules._rule import Rule
from ._batches import Batch, each_batch
from ._classic import Statistic, statistics
from ._simulate import Simulation, patience, simulate, summarise

MAX_RUNS = 10**8
LEAST_FALSE_ALARMS = 10  # among the runs, for a threshold to be tuned on


class Comparison(Mapping[str, Simulation], Pickled):
    """A `Simulation` for each rule, by name. It prints as a table.

    The names are "optimal", "CUSUM", "Shiryaev-Roberts" and "Shiryaev".
    """

    def __init__(self, rows: dict[str, Simulation]) -> None:
        self._rows = rows

    def __getitem__(self, name: str) -> Simulation:
        return self._rows[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def _pack(self) -> Record:
        return {"rows": self._rows}

    def _unpack(self, record: Record) -> None:
        self._rows = record["rows"]

    def __repr__(self) -> str:
        lines = [f"{'rule':<18}{'false alarm':<22}mean delay"]
        for name, row in self.items():
            false = f"{row.false_alarm:.4g} ± {row.false_alarm_se:.2g}"
            lines.append(f"{name:<18}{false:<22}{row.mean_delay:.4g} ± {row.mean_delay_se:.2g}")
        return "\n".join(lines)


def compare(
    rule: Rule, runs: int = 20_000, *, rng: Seed = None, workers: int | None = None
) -> Comparison:
    """Simulate a rule, and the classic ones tuned to its chance of a false alarm.

    They are CUSUM, Shiryaev-Roberts, and Shiryaev's rule for an exponential prior of the same
    mean. Each gets its threshold from `runs` streams and is measured on `runs` others. The
    standard errors include the error of that tuning. All allow for the exposure and the marks.
    Where a statistic is discrete its threshold is randomised, so that the false alarms match.

    Parameters
    ----------
    rule : Rule
        The stopping rule.
    runs : int
        The number of simulated streams for each rule, and as many again to tune each classic one.
    rng : int or numpy.random.Generator, optional
        The seed or source of the random numbers.
    workers : int, optional
        The number of threads, by default one for each processor. It changes no result.

    Returns
    -------
    Comparison
        A `Simulation` for each rule, by name.

    Examples
    --------
    >>> from pdisorder import Model, PhaseType, solve
    >>> rule = solve(Model(PhaseType.erlang(2, 0.04), 3, 1), false_alarm=0.05)
    >>> list(compare(rule, 2000, rng=1))
    ['optimal', 'CUSUM', 'Shiryaev-Roberts', 'Shiryaev']
    """
    _checks.instance("rule", rule, Rule)
    runs, random = _checks.integer("runs", runs, most=MAX_RUNS), _checks.generator(rng)
    if runs * rule.false_alarm < LEAST_FALSE_ALARMS:
        raise ValueError(
            f"runs is {runs:,}, too few to tune a rule to false_alarm={rule.false_alarm:.2g}; "
            f"at least {LEAST_FALSE_ALARMS} of the runs must be expected to end in one"
        )

    def over_batches(function: Callable[[Batch], Array]) -> list[Any]:
        return each_batch(function, rule.model, runs, patience(rule), random, workers)

    rows = {"optimal": simulate(rule, runs, rng=random, workers=workers)}
    noise = math.sqrt(rule.false_alarm * max(1 - rule.false_alarm, 0) / runs)
    chances = np.clip(1 - rule.false_alarm + noise * np.array([-1, 0, 1]), 0, 1)
    for name, statistic in statistics(rule.model).items():
        peaks = np.concatenate(over_batches(partial(_peaks, statistic)))
        levels = np.quantile(peaks, chances, method="higher")
        tallies = np.sum(over_batches(partial(_tallies, statistic, levels)), axis=0)
        tallies[::2, -1] = 0  # only the tuned rule's cut runs are worth a warning
        low, row, high = (summarise(tally, rule.delay_cost) for tally in tallies)
        errors: dict[str, Any] = {
            f"{figure}_se": math.hypot(
                getattr(row, f"{figure}_se"), (getattr(high, figure) - getattr(low, figure)) / 2
            )
            for figure in ("risk", "false_alarm", "mean_delay")
        }
        rows[name] = replace(row, **errors)
    return Comparison(rows)


def _peaks(statistic: Statistic, batch: Batch) -> Array:
    return statistic.follow(np.empty(0), batch)[0]


def _tallies(statistic: Statistic, levels: Array, batch: Batch) -> Array:
    return np.array([batch.tally(alarms) for alarms in statistic.follow(levels, batch)[1].T])
