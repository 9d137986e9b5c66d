"""Tunes the monitor's settings on simulated streams, and reports on others.

Run it with `python -m benchmarks.tuning [NAME ...]`. It tries each number at a lower and a higher
value, on one set of streams. Then it takes the better of the two to a second set, with other seeds
and another length of history. A change is worth making if it gains there too, by several standard
errors. The script edits nothing: copy such a value into `_tuning.py`, and run it again.

The loss is the mean over the kinds of stream of the log of the delays, plus prices for false alarms
and for repeated alarms. So a change of -1% is like delays that are 1% shorter.
"""

import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from pdisorder._monitor._tuning import TUNED, Tuning

from .kinds import KINDS, ONSET, delays, false_alarms, monitor_rings, trials

HISTORIES = 40  # of each kind
TUNING, HELD_OUT = (0, 260), (1, 400)  # a seed, and the bins of history
# The delay falls by about this share for each e-fold in the rate of false alarms, so at this price
# a lower threshold gains nothing by itself. Rates beyond the most that is promised cost far more.
PRICE, MOST_RATE = 0.2, 1.2
FACTOR = 1.6  # between a value and those that are tried


# Each number of the settings, by its field and its place there.
NUMBERS: dict[str, tuple[str, int | None]] = {
    field if place is None else f"{field}[{place}]": (field, place)
    for field, value in TUNED._asdict().items()
    for place in (range(len(value)) if isinstance(value, tuple) else [None])
}


def changed(name: str, factor: float) -> Tuning:
    field, place = NUMBERS[name]
    value = getattr(TUNED, field)
    if place is None:
        return TUNED._replace(**{field: value * factor})
    return TUNED._replace(**{field: (*value[:place], value[place] * factor, *value[place + 1 :])})


def figures(name: str, factor: float, streams: tuple[int, int]) -> np.ndarray:
    """By kind and history: the two delays, the false alarms, and the repeats of a step's alarm."""
    tuning, (seed, history), found = changed(name, factor), streams, []
    for kind in KINDS:
        rings = np.array([monitor_rings(x, tuning) for x in trials(kind, history, HISTORIES, seed)])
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
    if unknown := set(names) - set(NUMBERS):
        raise SystemExit(
            f"not tuned: {', '.join(sorted(unknown))}; choose from {', '.join(NUMBERS)}"
        )
    with ProcessPoolExecutor() as pool:
        usual = [pool.submit(figures, names[0], 1, streams) for streams in (TUNING, HELD_OUT)]
        results = pool.map(trial, names)
        print("| Setting | Better factor | Change in the loss | On the held-out streams |")
        print("|---" * 4 + "|")
        for name, (factor, *tables) in zip(names, results, strict=True):
            changes = (change(x, old.result()) for x, old in zip(tables, usual, strict=True))
            print(f"| {name} | {factor:.2f} | {' | '.join(changes)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or list(NUMBERS))
