"""What a panel's history says of its streams: the noise that they share, and the thresholds.

The score of stream i is a loading times a common factor, plus noise of its own. The pooled sums
would need that noise to be independent, and it seldom quite is. So their thresholds come from the
history's own rows, in shuffled blocks, which keep whatever still ties the streams together. The
common score often has a longer memory than a block, and gets a bootstrap of its own.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base._types import Array, Record
from .. import _constants as c
from .._core._settings import score_of
from .._detection._budget import Budget
from .._statespace._regression import robust_spread
from . import _pooling
from ._panel import COMMON, COMMON_FLAGGED, Cells

# The rows of a model, and of a state. Evidence, age and the way back have one for each side.
LOADING, VARIANCE, WEIGHT, SCALE = range(4)
LEVEL, EVIDENCE, AGE, BACK, REST, STATE_ROWS = 0, 1, 3, 5, 7, 8
ANY, SOME, ALL = range(3)  # the tests
NO_THRESHOLDS = np.full((2, 3), 1e9)  # which no evidence reaches

_ROUNDS = 12  # of the EM algorithm
_LEAST_ROWS = 10  # of a stream, to learn anything of it
_LEAST_VARIANCE = 0.8  # over Poisson's. Sparse counts have small scores, but long tails.
_CELLS, _LEAST_STEPS, _MOST_STEPS, _MOST_PASSES = 2e7, 4000, 30_000, 100  # of the shuffles
_ECHO = 64  # the bins for which an innovation is felt
_STRETCH = 20  # bins, each of which gives one peak
_LEAST_SLOPE = 0.9  # of a threshold on the log of the budget. For normal scores it is 1.


def settings() -> Record:
    return {
        "shift": c.SHIFT,
        "soft": c.SOFT,
        "clip": c.POOL_CLIP,
        "width": c.FACTOR_WIDTH,
        "usual": c.USUAL_FACTOR,
        "doubt": c.LOADING_ERROR,
        "gain": c.POOL_GAIN,
        "back": math.log(c.RETURN_ODDS),
        "recall": c.MOST_PATIENCE,
        "rest": c.REST,
        "haste": c.REST_GAIN / c.REST,
    }


def plain_model(streams: int) -> Array:
    """For streams of which nothing is known."""
    return np.tile([[0.0], [1.0], [0.0], [1.0]], streams + 1)


def learn(cells: Cells, shared: NDArray[Any], budget: Budget) -> tuple[Array, Array, Array]:
    """The model, the levels after these bins, and the thresholds of each side and test."""
    scores = np.where(cells["flags"] == 0, cells["score"], np.nan)
    if not (rows := np.isfinite(scores).any(axis=1)).any():
        streams = cells.shape[1]
        return plain_model(streams), np.zeros(streams + 1), NO_THRESHOLDS
    scores = scores[rows]
    model, state = _one_factor(scores, cells)
    residuals = np.empty((len(scores), len(model[0]) + 1), np.float32)
    flags, never = np.zeros(scores.shape, np.uint8), np.full((2, 3), np.inf)
    arrays = scores, flags, residuals[:, :-2], residuals[:, -2:]
    _pooling.advance(settings(), model, never, state, *arrays)
    residuals[shared[rows, COMMON_FLAGGED] > 0, COMMON - 2] = np.nan
    number = np.isfinite(residuals[:, :-1]).sum(axis=0)
    found = np.nan_to_num(residuals[:, :-1].astype(float), copy=False)
    model[SCALE] = _scales(found, number)
    common = residuals[np.isfinite(residuals[:, COMMON - 2]), COMMON - 2].astype(float)
    if len(common) >= _LEAST_ROWS:
        model[SCALE, -1] = max(robust_spread(common), _LEAST_VARIANCE)
    found /= model[SCALE]
    # Where nearly all noise is shared, a small error in a stream's level is a large residual.
    drifts = np.clip(c.LEVEL_ERROR / np.sqrt(model[VARIANCE]), 1, c.MOST_LEVEL_ERROR)
    return (
        model,
        state[LEVEL],
        _thresholds(found, number, drifts, common / model[SCALE, -1], budget),
    )


def _one_factor(scores: NDArray[Any], cells: Cells) -> tuple[Array, Array]:
    """Factor analysis by the EM algorithm, after outliers are pulled in. Returns a state too."""
    streams, seen = scores.shape[1], np.isfinite(scores).astype(float)
    number = np.maximum(seen.sum(axis=0), 1)
    x = np.nan_to_num(np.clip(scores, -c.OUTLIER, c.OUTLIER).astype(float), copy=False)
    model, state = plain_model(streams), np.zeros((STATE_ROWS, streams + 1))
    state[LEVEL, :-1] = x.sum(axis=0) / (number + 1)
    x -= seen * state[LEVEL, :-1]
    spreads, means = (_typical(cells[name]) for name in ("spread", "expected"))
    # No stream can follow the others more closely than Poisson noise allows.
    least = _LEAST_VARIANCE * np.minimum(1 / (spreads**2 * means), 1)
    squares, enough = np.einsum("ti,ti->i", x, x), number >= _LEAST_ROWS
    loadings = np.sqrt(squares / number) / 2 * enough
    variances = np.maximum(3 * loadings**2, least)
    for _ in range(_ROUNDS):
        doubts = 1 / (1 + seen @ (loadings**2 / variances))
        factors = x @ (loadings / variances) * doubts
        crossed, powers = factors @ x, factors**2 + doubts
        loadings = np.maximum(crossed, 0) / np.maximum(powers @ seen, 1e-9) * enough
        variances = np.maximum((squares - loadings * crossed) / number, least)
        loadings *= math.sqrt(powers.mean())
    model[LOADING, :-1], model[VARIANCE, :-1] = loadings, np.where(enough, variances, 1)
    # A change of all streams by one ratio moves each score by this much.
    model[WEIGHT, :-1] = enough / spreads
    return model, state


def _typical(values: NDArray[Any]) -> Array:
    """The geometric mean of each column's latest values, or 1 if it has none."""
    logs = np.log(values[-c.MOST_PATIENCE :], dtype=float)
    return np.asarray(np.exp(np.nansum(logs, axis=0) / np.maximum(np.isfinite(logs).sum(0), 1)))


def _scales(residuals: Array, number: NDArray[Any]) -> Array:
    """The widest of three spreads: of single bins, of the sums of a block, and of the tails."""
    clipped, enough = np.clip(residuals, -c.REJECTION, c.REJECTION), number >= _LEAST_ROWS
    squares = np.einsum("ti,ti->i", clipped, clipped)
    lags = range(1, min(c.BLOCK, len(clipped)))
    products = [np.einsum("ti,ti->i", clipped[k:], clipped[:-k]) * (1 - k / c.BLOCK) for k in lags]
    number = np.maximum(number, _LEAST_ROWS)
    scales = np.sqrt(np.maximum(squares, squares + 2 * np.sum(products, axis=0)) / number)
    if len(residuals) > c.TAIL_RANK:
        far = np.partition(abs(residuals), -c.TAIL_RANK, axis=0)[-c.TAIL_RANK]
        sizes, which = np.unique(np.maximum(number, 10 * c.TAIL_RANK), return_inverse=True)
        usual = np.array([score_of(2 * size / (c.TAIL_RANK - 1)) for size in sizes])
        scales = np.maximum(scales, far / usual[which])
    return np.where(enough, np.maximum(scales, 1), 1)


def _common_evidence(common: Array, steps: int, random: np.random.Generator) -> Array:
    """That of both sides, on an AR(1) series that is driven by the history's own innovations."""
    x, size = np.clip(common - np.median(common), -c.COMMON_CLIP, c.COMMON_CLIP), len(common)
    # Half a standard error is added, since too little persistence costs more than too much.
    persistence = float(np.clip(x[1:] @ x[:-1] / (x @ x + 1e-9) + 0.5 / math.sqrt(size), 0, 0.95))
    shocks = x[1:] - persistence * x[:-1]
    drawn = random.choice(shocks - shocks.mean(), steps)
    series = np.convolve(drawn, persistence ** np.arange(_ECHO))[:steps, None]
    gains = np.full(1, 1 + c.POOL_ERROR / size)
    return _pooling.replay(settings(), series, np.arange(steps), gains, np.zeros(1))[..., ALL]


def _thresholds(
    residuals: Array, number: NDArray[Any], drifts: Array, common: Array, budget: Budget
) -> Array:
    """Each shuffle draws the errors that the streams' means and spreads may have."""
    size, width = residuals.shape
    # A stream that was seldom seen will be in more of the bins to come.
    random, gaps = np.random.default_rng(0), np.flatnonzero(number < 0.9 * size)
    stand_ins = random.standard_normal((size, len(gaps)))
    residuals[:, gaps] = np.where(residuals[:, gaps] == 0, stand_ins, residuals[:, gaps])
    steps = min(max(_CELLS / width, _LEAST_STEPS), _MOST_STEPS)
    errors, peaks = 1 / np.sqrt(np.maximum(number, _LEAST_ROWS)), []
    for _ in range(min(math.ceil(steps / size), _MOST_PASSES)):
        blocks = random.permutation(-(-size // c.BLOCK))[:, None] * c.BLOCK + np.arange(c.BLOCK)
        order = (blocks[blocks < size] + random.integers(size)) % size
        gains = 1 + c.POOL_ERROR * errors**2 + errors * random.standard_normal(width) / 2
        offsets = drifts * errors * random.standard_normal(width)
        peaks.append(_pooling.replay(settings(), residuals, order, gains, offsets))
    found = np.concatenate(peaks)
    if len(common) >= _LEAST_ROWS:
        found[..., ALL] = _common_evidence(common, len(found), random)
    found = np.sort(np.maximum.reduceat(found, np.arange(0, len(found), _STRETCH)), axis=0)
    hazard = 1 if budget.prior is None else max(np.median(budget.typical_hazards), 1e-100)
    every = budget.odds / hazard * (2 if budget.direction == "both" else 1)
    chances = -np.expm1(-_STRETCH * np.array(c.POOLED_SHARES) / every)
    # Beyond the highest few peaks, the tail is taken as exponential.
    top = min(max(len(found) // 25, 15), len(found) - 1)
    base = found[-top - 1]
    slopes = np.maximum(found[-top:].mean(axis=0) - base, _LEAST_SLOPE)
    beyond = base + slopes * np.log(top / len(found) / chances)
    ranks = np.minimum((1 - chances) * len(found), len(found) - 1).astype(int)
    within = np.maximum(found[ranks, :, np.arange(3)].T, _LEAST_SLOPE)
    return np.ascontiguousarray(np.where(chances * len(found) < top, beyond, within))
