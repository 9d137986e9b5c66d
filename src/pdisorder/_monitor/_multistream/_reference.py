"""The pool's kernel in plain Python, one bin at a time. The tests compare `_pooling.pyx` with it.

The score of stream i, less its level, is b[i] f + e[i], with a standard normal factor f, and noise
of the variance v[i]. The factor's posterior is found by iteratively reweighted least squares with
Cauchy weights, so that a stream which has changed has little influence. Each stream's residual is
taken against the leave-one-out estimate of the factor.
"""

import numpy as np
from numpy.typing import NDArray

from ..._base._types import Array
from .. import _constants as c
from ._factor import AGE, EVIDENCE, LEVEL, REST, RETURN, SCALE, settings
from ._panel import BUSY, GROWING

_ROUNDS = 4


def step(
    model: Array, state: Array, scores: Array, flags: NDArray[np.uint8]
) -> tuple[Array, Array]:
    """Return the residuals, with the common one last, and the statistics by side and test."""
    busy = flags & BUSY > 0
    seen = np.isfinite(scores) & ~busy
    final = seen & (flags & GROWING == 0)
    x = np.where(seen, scores - state[LEVEL, :-1], 0)
    common = _common_score(model, x, final if final.any() else seen) - state[LEVEL, -1]
    conditional, factor = _given_others(model, x, final if final.any() else seen)
    if factor < 0 and not final.any():  # counts that may still grow are no evidence of a fall
        conditional, _ = _given_others(model, x, final)
    residuals = np.append(np.where(seen, conditional, np.nan), common)

    ages = state[AGE : AGE + 2].max(axis=0)
    learning = np.append(final, final.any() and not np.isnan(common))
    resting, busy = learning & (state[REST] > 0), np.append(busy, False)
    learning &= ~resting & ((ages == 0) | (ages >= c.POOL_PATIENCE))
    steps = np.where(learning, c.POOL_GAIN * np.clip(residuals, -2, 2), 0)
    rest_steps = c.REST_GAIN * state[REST] / c.REST * np.clip(residuals, -c.POOL_CLIP, c.POOL_CLIP)
    rest_steps *= model[0] ** 2 / (model[0] ** 2 + model[1])
    state[LEVEL] += np.sqrt(model[1]) * np.where(resting, rest_steps, steps)
    state[REST] = np.minimum(state[REST] + busy - resting, c.REST)
    residuals /= model[SCALE]

    if seen.any() or busy.any():
        growing = np.append(flags & GROWING > 0, seen.any() and not final.any())
        for side, sign in enumerate((1, -1)):
            _update_cusums(
                state, side, sign * residuals, np.append(busy[:-1], not seen.any()), growing
            )
    cusums = state[EVIDENCE : EVIDENCE + 2, :-1]
    sums = np.maximum(cusums - c.SOFT, 0).sum(axis=1)
    return residuals, np.column_stack(
        [cusums.max(axis=1), sums, state[EVIDENCE : EVIDENCE + 2, -1]]
    )


def _given_others(model: Array, x: Array, final: NDArray[np.bool_]) -> tuple[Array, float]:
    """Return each stream's standardised residual given the other streams, and the factor."""
    b, v = model[:2, :-1]

    def variances(factor: Array | float) -> Array:
        return np.asarray(
            v + (c.LOADING_ERROR * b * np.maximum(np.abs(factor) - c.USUAL_FACTOR, 0)) ** 2
        )

    weights = final * b / v
    factor = weights @ np.clip(x, -c.POOL_CLIP, c.POOL_CLIP) / (1 + weights @ b)
    for _ in range(_ROUNDS):
        weights = (
            final * b / v / (1 + (x - b * factor) ** 2 / variances(factor) / c.FACTOR_WIDTH**2)
        )
        factor = weights @ x / (1 + weights @ b)
    precisions = 1 + weights @ b - weights * b
    others = (weights @ x - weights * x) / precisions
    return (x - b * others) / np.sqrt(variances(others) + b**2 / precisions), factor


def _common_score(model: Array, x: Array, used: NDArray[np.bool_]) -> float:
    """Return the weighted mean of the `used` scores, over its standard deviation."""
    b, v, weights = model[:3, :-1]
    weights = weights * used
    variance = (weights @ b) ** 2 + weights**2 @ v
    total = weights @ np.clip(x, -c.POOL_CLIP, c.POOL_CLIP)
    return float(total / np.sqrt(variance)) if variance else np.nan


def _update_cusums(
    state: Array, side: int, residuals: Array, busy: NDArray[np.bool_], growing: NDArray[np.bool_]
) -> None:
    """Update one side's CUSUMs. A count that may still grow is evidence only of a rise."""
    u = np.nan_to_num(np.clip(residuals, -c.POOL_CLIP, c.POOL_CLIP))
    evidence, age, return_cusum = state[[EVIDENCE + side, AGE + side, RETURN + side]]
    unflagged, judged = age == 0, (age > 0) & np.isfinite(residuals) & ~growing
    updated = np.maximum(evidence + c.SHIFT * u - c.SHIFT**2 / 2, 0)
    updated = np.where(
        busy | (state[REST] > 0), 0, np.where(growing & (side == 1), evidence, updated)
    )
    return_cusum = np.where(judged, np.maximum(return_cusum + 0.5 - u, 0), return_cusum)
    flagged = ~unflagged & ~busy & (return_cusum <= settings()["return_evidence"])
    state[EVIDENCE + side] = np.where(unflagged, updated, evidence)
    state[AGE + side], state[RETURN + side] = (age + judged) * flagged, return_cusum * flagged
