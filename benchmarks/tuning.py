"""Tunes the monitor's constants on simulated streams, and reports on others.

Run it with `python -m benchmarks.tuning [NAME ...]`. It tries each constant at a lower and a higher
value, on one set of streams. Then it takes the better of the two to a second set, with other seeds
and another length of history. A change is worth making if it gains there too, by several standard
errors. The script edits nothing: copy such a value into `_constants.py`, and run it again.

The loss is the mean over the kinds of stream of the log of the delays, plus prices for false alarms
and for repeated alarms. So a change of -1% is like delays that are 1% shorter.
"""

import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any
from unittest import mock

import numpy as np

from pdisorder._monitor import _constants
from pdisorder._monitor._core._settings import sizes_for

from .kinds import KINDS, ONSET, delays, false_alarms, monitor_rings, trials

HISTORIES = 40  # of each kind
TUNING, HELD_OUT = (0, 260), (1, 400)  # a seed, and the bins of history
# The delay falls by about this share for each e-fold in the rate of false alarms, so at this price
# a lower threshold gains nothing by itself. Rates beyond the most that is promised cost far more.
PRICE, MOST_RATE = 0.2, 1.2
FACTOR = 1.6  # between a value and those that are tried


def _weights(size: int) -> Callable[[float], Any]:
    def scaled(factor: float) -> Any:
        sizes = np.array(_constants.SIZES)
        sizes[size, 2] *= factor
        return sizes

    return scaled


# For each name, the constant and its value after a change by some factor.
TUNED: dict[str, tuple[str, Callable[[float], Any]]] = {
    **{f"SIZES[{i}]": ("SIZES", _weights(i)) for i in range(len(_constants.SIZES))},
    **{
        name: (name, lambda factor, name=name: factor * getattr(_constants, name))
        for name in """
            SINGLE_SHARE RETURN_ODDS FIT_ERROR MEMORY_ERROR HARDEST_SHARE DRIFT_SPAN PEAK_DROP
            PEAK_SHARE SCORE_ALLOWANCE ODDS_ALLOWANCE MOST_REACH MOST_GROWTH SINGLE_MARGIN
            RECORD_LEAD LEAST_CLIP PRIOR_SHAPE AR_PRIOR_RATE DRIFT_PRIOR_RATE TREND_PRIOR_RATE
            BEND_PRIOR_RATE RESHAPE_PRIOR_RATE LINEAR_ODDS MEMORY SHAPE_PRIOR_PRECISION
            MEMORY_PRIOR_PRECISION SEASON_LEVEL HARMONIC_LEVEL
        """.split()  # noqa: SIM905
    },
}


def figures(name: str, factor: float, streams: tuple[int, int]) -> np.ndarray:
    """By kind and history: the two delays, the false alarms, and the repeats of a step's alarm."""
    (constant, value), (seed, history), found = TUNED[name], streams, []
    with mock.patch.object(_constants, constant, value(factor)):
        sizes_for.cache_clear()  # it holds what it read of the constants in an earlier trial
        for kind in KINDS:
            rings = np.array([monitor_rings(x) for x in trials(kind, history, HISTORIES, seed)])
            repeats = np.maximum(rings[:, 1, :, ONSET:].sum(axis=-1) - 1, 0).mean(axis=-1)
            both = delays(rings, "step"), delays(rings, "outbreak")
            found.append(np.column_stack([*both, false_alarms(rings), repeats]))
    return np.array(found)


def loss(table: np.ndarray) -> float:
    step, outbreak, rate, repeats = table.mean(axis=1).T
    rate = np.log(rate + 0.01)
    prices = PRICE * rate + np.maximum(rate - np.log(MOST_RATE), 0) + PRICE * repeats
    return float(np.mean(np.log(step * outbreak) / 2 + prices))


def change(new: np.ndarray, old: np.ndarray) -> str:
    """In the loss, with its standard error by a paired bootstrap over the histories."""
    draws = np.random.default_rng(0).integers(HISTORIES, size=(200, HISTORIES))
    error = np.std([loss(new[:, draw]) - loss(old[:, draw]) for draw in draws])
    return f"{loss(new) - loss(old):+.1%} ± {error:.1%}"


def trial(name: str) -> tuple[float, np.ndarray, np.ndarray]:
    """The better of the two factors, and its figures on both sets of streams."""
    tried = {factor: figures(name, factor, TUNING) for factor in (1 / FACTOR, FACTOR)}
    best = min(tried, key=lambda factor: loss(tried[factor]))
    return best, tried[best], figures(name, best, HELD_OUT)


def main(names: list[str]) -> None:
    if unknown := set(names) - set(TUNED):
        raise SystemExit(f"not tuned: {', '.join(sorted(unknown))}; choose from {', '.join(TUNED)}")
    with ProcessPoolExecutor() as pool:
        usual = [pool.submit(figures, names[0], 1, streams) for streams in (TUNING, HELD_OUT)]
        results = pool.map(trial, names)
        print("| Constant | Better factor | Change in the loss | On the held-out streams |")
        print("|---" * 4 + "|")
        for name, (factor, *tables) in zip(names, results, strict=True):
            changes = (change(x, old.result()) for x, old in zip(tables, usual, strict=True))
            print(f"| {name} | {factor:.2f} | {' | '.join(changes)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or list(TUNED))
