"""The pool's kernel in plain Python, one bin at a time. The tests hold `_pooling.pyx` to it.

The score of stream i, less its level, is b[i] f + e[i], with a standard normal factor f, and noise
of the variance v[i]. The factor's posterior is found with weights that fall for streams far from
it, so that a stream which has changed does not drag it along. A stream's residual is against the
factor that the others give.
"""

import numpy as np
from numpy.typing import NDArray

from ..._base._types import Array
from .. import _constants as c
from ._factor import AGE, BACK, EVIDENCE, LEVEL, REST, SCALE, settings
from ._panel import BUSY, GROWING

_ROUNDS = 4


def step(
    model: Array, state: Array, scores: Array, flags: NDArray[np.uint8]
) -> tuple[Array, Array]:
    """The residuals, with the common one last, and the statistics of each side and test."""
    busy = flags & BUSY > 0
    seen = np.isfinite(scores) & ~busy
    final = seen & (flags & GROWING == 0)
    x = np.where(seen, scores - state[LEVEL, :-1], 0)
    common = _in_common(model, x, final if final.any() else seen) - state[LEVEL, -1]
    residuals, factor = _given_others(model, x, final if final.any() else seen)
    if factor < 0 and not final.any():  # counts that may grow show no low factor
        residuals, _ = _given_others(model, x, final)
    found = np.append(np.where(seen, residuals, np.nan), common)

    ages = state[AGE : AGE + 2].max(axis=0)
    learning = np.append(final, final.any() and not np.isnan(common))
    resting, busy = learning & (state[REST] > 0), np.append(busy, False)
    learning &= ~resting & ((ages == 0) | (ages >= c.MOST_PATIENCE))
    steps = np.where(learning, c.POOL_GAIN * np.clip(found, -2, 2), 0)
    hasty = c.REST_GAIN * state[REST] / c.REST * np.clip(found, -c.POOL_CLIP, c.POOL_CLIP)
    hasty *= model[0] ** 2 / (model[0] ** 2 + model[1])
    state[LEVEL] += np.sqrt(model[1]) * np.where(resting, hasty, steps)
    state[REST] = np.minimum(state[REST] + busy - resting, c.REST)
    found /= model[SCALE]

    if seen.any() or busy.any():
        growing = np.append(flags & GROWING > 0, seen.any() and not final.any())
        for side, sign in enumerate((1, -1)):
            _weigh(state, side, sign * found, np.append(busy[:-1], not seen.any()), growing)
    own = state[EVIDENCE : EVIDENCE + 2, :-1]
    sums = np.maximum(own - c.SOFT, 0).sum(axis=1)
    return found, np.column_stack([own.max(axis=1), sums, state[EVIDENCE : EVIDENCE + 2, -1]])


def _given_others(model: Array, x: Array, final: NDArray[np.bool_]) -> tuple[Array, float]:
    b, v = model[:2, :-1]

    def variances(factor: Array | float) -> Array:
        return np.asarray(
            v + (c.LOADING_ERROR * b * np.maximum(np.abs(factor) - c.USUAL_FACTOR, 0)) ** 2
        )

    pulls = final * b / v
    factor = pulls @ np.clip(x, -c.POOL_CLIP, c.POOL_CLIP) / (1 + pulls @ b)
    for _ in range(_ROUNDS):
        pulls = final * b / v / (1 + (x - b * factor) ** 2 / variances(factor) / c.FACTOR_WIDTH**2)
        factor = pulls @ x / (1 + pulls @ b)
    precisions = 1 + pulls @ b - pulls * b
    others = (pulls @ x - pulls * x) / precisions
    return (x - b * others) / np.sqrt(variances(others) + b**2 / precisions), factor


def _in_common(model: Array, x: Array, used: NDArray[np.bool_]) -> float:
    b, v, weights = model[:3, :-1]
    weights = weights * used
    variance = (weights @ b) ** 2 + weights**2 @ v
    total = weights @ np.clip(x, -c.POOL_CLIP, c.POOL_CLIP)
    return float(total / np.sqrt(variance)) if variance else np.nan


def _weigh(
    state: Array, side: int, found: Array, busy: NDArray[np.bool_], growing: NDArray[np.bool_]
) -> None:
    """A count that may yet grow can show a rise, but neither a fall nor a return."""
    u = np.nan_to_num(np.clip(found, -c.POOL_CLIP, c.POOL_CLIP))
    evidence, age, back = state[[EVIDENCE + side, AGE + side, BACK + side]]
    free, judged = age == 0, (age > 0) & np.isfinite(found) & ~growing
    grown = np.maximum(evidence + c.SHIFT * u - c.SHIFT**2 / 2, 0)
    grown = np.where(busy | (state[REST] > 0), 0, np.where(growing & (side == 1), evidence, grown))
    back = np.where(judged, np.maximum(back + 0.5 - u, 0), back)
    flagged = ~free & ~busy & (back <= settings()["back"])
    state[EVIDENCE + side] = np.where(free, grown, evidence)
    state[AGE + side], state[BACK + side] = (age + judged) * flagged, back * flagged
