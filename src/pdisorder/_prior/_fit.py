"""Maximum likelihood for phase-type laws: quasi-Newton searches from several starts.

A law is coded as the logarithms of the rates of leaving, and a table whose rows, squared and
normalised, are the chances of each move and of the first phase. A zero in the table stays zero,
so a start also chooses a structure.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import optimize

from .._base import _checks
from .._base._types import Array, Seed
from .._base._warnings import AccuracyWarning, DataWarning, warn
from ._likelihood import Lifetimes, log_likelihood

MAX_ORDER = 20
_RANDOM_STARTS = 6
_SKETCH = 120  # groups that stand for the sample while starts are screened


def valid_sample(
    lifetimes: ArrayLike, censored: ArrayLike | None
) -> tuple[Array, NDArray[np.bool_]]:
    times = _checks.vector("lifetimes", _checks.finite("lifetimes", lifetimes))
    _checks.refuse("lifetimes", times, times < 0, "a lifetime cannot be negative")
    extreme = (times > 1e80) | ((times > 0) & (times < 1e-80))
    _checks.refuse("lifetimes", times, extreme, "it must lie between 1e-80 and 1e80")
    flags = np.zeros(len(times)) if censored is None else _checks.floats("censored", censored)
    if flags.shape != times.shape:
        raise ValueError(
            f"censored has shape {flags.shape}; give one flag for each of {len(times)} lifetimes"
        )
    _checks.refuse("censored", flags, (flags != 0) & (flags != 1), "it must be True or False")
    if not ((times > 0) & (flags == 0)).any():
        raise ValueError(
            "lifetimes holds no positive time that is not censored, so nothing can be fitted"
        )
    return times, flags == 1


def maximise_likelihood(
    times: Array, running: NDArray[np.bool_], order: int, rng: Seed
) -> tuple[Array, Array]:
    """The initial chances and the generator."""
    order = _checks.integer("order", order, most=MAX_ORDER)
    random = _checks.generator(0 if rng is None else rng)
    at_start = int(np.sum((times == 0) & ~running))
    if at_start:
        warn(
            f"{at_start} of the lifetimes are 0, and count as a change before the start",
            DataWarning,
        )
    mass = 1 - at_start / len(times)
    unit = times.sum() / np.sum((times > 0) & ~running)
    if order == 1:
        return np.array([mass]), np.array([[-1 / unit]])

    times, running = times[times > 0] / unit, running[times > 0]
    sketch, whole = (_Search(_grouped(times, running, n), order) for n in (_SKETCH, len(times)))
    starts = _starts(times[~running], order, random)
    screened = sorted(
        (sketch.run(code, 12 * order) for code in starts), key=lambda found: found.fun
    )
    finalists = [found.x for found in screened[:3]]
    # Cycles may help where the best start had none.
    finalists.append(finalists[0] + np.append(np.zeros(order), 0.15 * _allowed(order)))
    # A sketch rounds the times, which can favour the wrong one of two close optima.
    judge = whole if len(times) <= 5000 else _Search(_grouped(times, running, 3000), order)
    best = min(
        (judge.run(sketch.run(x, 30 * order).x, 10 * order) for x in finalists),
        key=lambda found: found.fun,
    )
    best = whole.run(best.x, 40 * order)
    if (
        best.status == 1
        and (best.fun - (best := whole.run(best.x, 20 * order)).fun) * len(times) > 0.05
    ):
        warn("the likelihood was still rising when the search stopped", AccuracyWarning)
    leaving, chances = _decode(best.x, order)
    if leaving.max() >= 0.99 * math.exp(whole.fastest):
        warn("the lifetimes span too many orders of magnitude for the best fit", AccuracyWarning)
    moves = leaving[:, None] * chances[:-1, :-1]
    return mass * chances[-1, :-1], (moves - np.diag(leaving)) / unit


def _allowed(order: int) -> Array:
    """Where the table may be other than 0: no move to the same phase, and no start at the end."""
    return 1 - np.eye(order + 1)


def _decode(code: Array, order: int) -> tuple[Array, Array]:
    squares = code[order:].reshape(order + 1, order + 1) ** 2
    squares[:-1, -1] += 1e-14  # every phase keeps a way out
    return np.exp(code[:order]), squares / squares.sum(axis=1, keepdims=True)


def _grouped(times: Array, running: NDArray[np.bool_], most: int) -> Lifetimes:
    """The sample as its distinct values, or the means of about `most` groups of neighbours."""
    parts = []
    for flag in np.unique(running):
        values, weights = np.unique(times[running == flag], return_counts=True)
        if len(values) > most:
            # Groups are narrow in rank and in the logarithm, so that the tails keep their shape.
            logs = np.log(values / values[0])
            place = weights.cumsum() / weights.sum() + logs / (logs[-1] + 1e-300)
            firsts = np.unique((place * most / 2).astype(int), return_index=True)[1]
            sums, weights = (
                np.add.reduceat(values * weights, firsts),
                np.add.reduceat(weights, firsts),
            )
            values = sums / weights
        parts.append((values, np.full(len(values), flag), weights / len(times)))
    return Lifetimes(*(np.concatenate(part) for part in zip(*parts, strict=True)))


def _starts(times: Array, order: int, random: np.random.Generator) -> Iterator[Array]:
    """Every law without cycles is a row of phases that can be entered anywhere."""

    def in_a_row(rates: Array, entries: Array) -> Array:
        table = np.eye(order + 1, k=1)
        table[-1, :-1] = np.sqrt(entries / entries.sum())
        return np.append(np.log(rates), table)

    scales = np.quantile(times, np.linspace(0.99, 0.02, order))
    yield in_a_row(np.full(order, float(order)), np.append(1, np.full(order - 1, 0.01)))
    yield in_a_row(1 / scales, np.ones(order))
    yield in_a_row(1 / np.geomspace(max(times.max(), 1), times.min(), order), np.ones(order))
    for _ in range(_RANDOM_STARTS):
        scales = np.quantile(times, np.sort(random.random(order))[::-1])
        yield in_a_row(random.uniform(1, order, order) / scales, random.dirichlet(np.ones(order)))
    for _ in range(_RANDOM_STARTS // 2):
        table = _allowed(order) * random.uniform(0.1, 1, (order + 1, order + 1))
        yield np.append(math.log(order) + random.normal(size=order), table)


class _Search:
    def __init__(self, sample: Lifetimes, order: int) -> None:
        self._sample, self._order = sample, order
        # Squaring doubles the rounding, so stiffness beyond this would leave few digits.
        self.fastest = math.log(1e12 / sample.times.max())

    def run(self, code: Array, iterations: int) -> optimize.OptimizeResult:
        order = self._order
        bounds = [(-30.0, self.fastest)] * order + [(None, None)] * (order + 1) ** 2
        options = {"maxiter": iterations, "maxcor": 20, "ftol": 1e-10, "gtol": 1e-7}
        return optimize.minimize(
            self._loss, code, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )

    def _loss(self, code: Array) -> tuple[float, Array]:
        """Minus the mean log-likelihood, and its gradient by the code."""
        order = self._order
        leaving, chances = _decode(code, order)
        rates = leaving[:, None] * chances[:-1]
        generator = rates[:, :-1] - np.diag(leaving)
        value, by_initial, by_generator, by_exits = log_likelihood(
            self._sample, chances[-1, :-1], generator, rates[:, -1]
        )
        by_logs = (by_generator * generator).sum(axis=1) + by_exits * rates[:, -1]
        by_chances = np.zeros((order + 1, order + 1))
        by_chances[:-1, :-1], by_chances[:-1, -1] = by_generator, by_exits
        by_chances[:-1] *= leaving[:, None]
        by_chances[-1, :-1] = by_initial
        by_chances -= (by_chances * chances).sum(axis=1, keepdims=True)
        table = code[order:].reshape(chances.shape)
        by_table = 2 * table * by_chances / ((table**2).sum(axis=1, keepdims=True) + 1e-14)
        return -value, -np.append(by_logs, by_table)
