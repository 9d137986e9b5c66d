"""A one-factor model of a panel's scores, and the thresholds of the pooled tests.

The score of stream i is a loading times a common factor, plus idiosyncratic noise. The usual
thresholds of the pooled sums assume that this noise is independent, which it seldom quite is. So
the thresholds come from a block permutation of the history's rows, which keeps any remaining
dependence between streams. The common score often has a longer memory than a block, so it gets an
AR(1) bootstrap instead.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base._pieces import cached_rows
from ..._base._types import Array, Record
from .. import _constants as c
from .._core._settings import score_of
from .._detection._budget import Budget
from .._statespace._regression import robust_spread
from . import _learning
from ._panel import COMMON_FLAGGED, Cells

# These name the rows of a model and of a state. EVIDENCE is the CUSUM for a change, AGE counts the
# bins since a column was flagged, and RETURN is the CUSUM for its return. These three have a row
# for rises and one for falls. REST counts the bins that are left to learn a level after an episode.
LOADING, VARIANCE, WEIGHT, SCALE = range(4)
LEVEL, EVIDENCE, AGE, RETURN, REST, STATE_ROWS = 0, 1, 3, 5, 7, 8
ANY, SOME, ALL = range(3)  # the tests for a change in any one stream, in some, and in all
NO_THRESHOLDS = np.full((2, 3), 1e9)  # too high for any statistic to reach

_ROUNDS = 12  # of the EM algorithm
_LEAST_ROWS = 10  # A stream with fewer observed bins is taken as independent.
# This floor is a share of the Poisson variance. Sparse counts have small scores, but long tails.
_LEAST_VARIANCE = 0.8
_CELLS, _LEAST_STEPS, _MOST_STEPS, _MOST_PASSES = 2e7, 4000, 30_000, 100  # of the permutations
_AR_LAGS = 64  # at which the AR(1) impulse response is cut off
_PEAK_SPAN = 20  # The thresholds are fitted to the maxima of spans of this many bins.
_LEAST_SLOPE = 0.9  # of a threshold on the log of the budget. For normal scores it is 1.


def settings(patience: float | None = None) -> Record:
    """Return the fields of the kernel's `Settings`."""
    return {
        "shift": c.SHIFT,
        "soft": c.SOFT,
        "clip": c.POOL_CLIP,
        "width": c.FACTOR_WIDTH,
        "usual_factor": c.USUAL_FACTOR,
        "loading_error": c.LOADING_ERROR,
        "gain": c.POOL_GAIN,
        "return_evidence": math.log(c.POOL_RETURN_ODDS),
        "patience": patience or c.POOL_PATIENCE,
        "rest": c.REST,
        "rest_gain": c.REST_GAIN / c.REST,
    }


def independent_model(streams: int) -> Array:
    """Return the model of independent streams with standard normal scores."""
    return np.tile([[0.0], [1.0], [0.0], [1.0]], streams + 1)


def learn(cells: Cells, shared: NDArray[Any], budget: Budget) -> tuple[Array, Array, Array]:
    """Return the fitted model, the streams' levels, and the thresholds by side and test."""
    scores, rows = np.empty(cells.shape, np.float32), np.empty(len(cells), bool)
    for part in cached_rows(cells):
        scores[part] = np.where(cells["flags"][part] == 0, cells["score"][part], np.nan)
        rows[part] = np.isfinite(scores[part]).any(axis=1)
    if not rows.any():
        streams = cells.shape[1]
        return independent_model(streams), np.zeros(streams + 1), NO_THRESHOLDS
    scores = scores if rows.all() else scores[rows]
    model, levels = _one_factor(scores, cells)
    residuals = _learning.residuals(settings(), model, levels, scores)
    residuals[shared[rows, COMMON_FLAGGED] > 0, -1] = np.nan
    observed, model[SCALE] = _scales(residuals)
    common = residuals[np.isfinite(residuals[:, -1]), -1].astype(float)
    if len(common) >= _LEAST_ROWS:
        model[SCALE, -1] = max(robust_spread(common), _LEAST_VARIANCE)
    return model, levels, _thresholds(residuals, observed, model, common / model[SCALE, -1], budget)


def _one_factor(scores: NDArray[np.float32], cells: Cells) -> tuple[Array, Array]:
    """Fit one factor to the winsorised scores by EM, and return the model and the levels."""
    model, levels = independent_model(scores.shape[1]), np.zeros(scores.shape[1] + 1)
    observed, totals, _ = _learning.sums(scores, levels, c.OUTLIER, 1)
    observed = np.maximum(observed, 1)
    levels[:-1] = totals / (observed + 1)
    spreads, means = (_geometric_means(cells[name]) for name in ("spread", "expected"))
    # No stream can follow the others more closely than Poisson noise allows.
    least_variances = _LEAST_VARIANCE * np.minimum(1 / (spreads**2 * means), 1)
    squares, enough = _learning.sums(scores, levels, c.OUTLIER, 1)[2], observed >= _LEAST_ROWS
    loadings = np.sqrt(squares / observed) / 2 * enough
    variances = np.maximum(3 * loadings**2, least_variances)
    centred = scores, levels, c.OUTLIER
    for _ in range(_ROUNDS):
        weights = np.array([loadings, loadings**2]) / variances
        projections, precisions = _learning.weighted_sums(*centred, weights, axis=1)
        factors = projections / (1 + precisions)
        moments = np.array([factors, factors**2 + 1 / (1 + precisions)])
        cross_moments, second_moments = _learning.weighted_sums(*centred, moments, axis=0)
        loadings = np.maximum(cross_moments, 0) / np.maximum(second_moments, 1e-9) * enough
        variances = np.maximum((squares - loadings * cross_moments) / observed, least_variances)
        loadings *= math.sqrt(moments[1].mean())
    model[LOADING, :-1], model[VARIANCE, :-1] = loadings, np.where(enough, variances, 1)
    # If all streams change by the same ratio, each score moves in proportion to this weight.
    model[WEIGHT, :-1] = enough / spreads
    return model, levels


def _geometric_means(values: NDArray[np.float32]) -> Array:
    """Return the geometric mean of each column's latest values, or 1 if it has none."""
    logs = values[-c.POOL_PATIENCE :].copy()
    observed, totals, _ = _learning.sums(np.log(logs, out=logs), np.zeros(logs.shape[1]), 1e300, 1)
    return np.asarray(np.exp(totals / np.maximum(observed, 1)))


def _scales(residuals: NDArray[np.float32]) -> tuple[Array, Array]:
    """Return each column's number of residuals, and its scale, which is at least 1.

    The scale is the largest of three estimates: the standard deviation, the long-run standard
    deviation with Bartlett weights, and the scale that a high order statistic implies.
    """
    sums = _learning.sums(residuals, np.zeros(residuals.shape[1]), c.REJECTION, c.BLOCK)
    observed, squares, products = sums[0], sums[2], (1 - np.arange(1, c.BLOCK) / c.BLOCK) @ sums[3:]
    scales = np.sqrt(np.maximum(squares, squares + 2 * products) / np.maximum(observed, 1))
    sizes, which = np.unique(np.maximum(observed, 10 * c.TAIL_RANK), return_inverse=True)
    normal_extremes = np.array([score_of(2 * size / (c.TAIL_RANK - 1)) for size in sizes])
    scales = np.maximum(scales, _learning.extremes(residuals, c.TAIL_RANK) / normal_extremes[which])
    return observed, np.where(observed >= _LEAST_ROWS, np.maximum(scales, 1), 1)


def _common_evidence(common: Array, steps: int, random: np.random.Generator) -> Array:
    """Return both sides' CUSUMs on an AR(1) residual bootstrap of the common score."""
    x, size = np.clip(common - np.median(common), -c.COMMON_CLIP, c.COMMON_CLIP), len(common)
    # Half a standard error is added, since too little persistence costs more than too much.
    persistence = float(np.clip(x[1:] @ x[:-1] / (x @ x + 1e-9) + 0.5 / math.sqrt(size), 0, 0.95))
    innovations = x[1:] - persistence * x[:-1]
    drawn = random.choice(innovations - innovations.mean(), steps)
    series = np.convolve(drawn, persistence ** np.arange(_AR_LAGS))[:steps, None].astype("f4")
    gains = np.full(1, 1 + c.POOL_ERROR / size)
    return _learning.replay(settings(), series, np.arange(steps), gains, np.zeros(1))[..., ALL]


def _thresholds(
    residuals: NDArray[np.float32], observed: Array, model: Array, common: Array, budget: Budget
) -> Array:
    """Return the thresholds by side and test, from block permutations of the residuals.

    Each permutation also draws an estimation error for every stream's mean and scale.
    """
    size, width = residuals.shape
    # A stream with many gaps may have fewer in future, so normal draws fill its gaps.
    random, gaps = np.random.default_rng(0), np.flatnonzero(observed < 0.9 * size)
    imputed = random.standard_normal((size, len(gaps))) * model[SCALE, gaps]
    residuals[:, gaps] = np.where(np.isnan(residuals[:, gaps]), imputed, residuals[:, gaps])
    np.copyto(residuals, 0, where=np.isnan(residuals))
    # Where nearly all noise is shared, a small error in a stream's level is a large residual.
    level_errors = np.clip(c.LEVEL_ERROR / np.sqrt(model[VARIANCE]), 1, c.MOST_LEVEL_ERROR)
    steps = min(max(_CELLS / width, _LEAST_STEPS), _MOST_STEPS)
    errors, peaks = 1 / np.sqrt(np.maximum(observed, _LEAST_ROWS)), []
    for _ in range(min(math.ceil(steps / size), _MOST_PASSES)):
        blocks = random.permutation(-(-size // c.BLOCK))[:, None] * c.BLOCK + np.arange(c.BLOCK)
        order = (blocks[blocks < size] + random.integers(size)) % size
        gains = 1 + c.POOL_ERROR * errors**2 + errors * random.standard_normal(width) / 2
        offsets = level_errors * errors * random.standard_normal(width)
        peaks.append(_learning.replay(settings(), residuals, order, gains / model[SCALE], offsets))
    statistics = np.concatenate(peaks)
    if len(common) >= _LEAST_ROWS:
        statistics[..., ALL] = _common_evidence(common, len(statistics), random)
    statistics = np.sort(
        np.maximum.reduceat(statistics, np.arange(0, len(statistics), _PEAK_SPAN)), axis=0
    )
    hazard = 1 if budget.prior is None else max(np.median(budget.typical_hazards), 1e-100)
    run_length = budget.odds / hazard * (2 if budget.direction == "both" else 1)
    chances = -np.expm1(-_PEAK_SPAN * np.array(c.POOLED_SHARES) / run_length)
    # Beyond the highest few peaks, the tail is taken as exponential.
    top = min(max(len(statistics) // 25, 15), len(statistics) - 1)
    base = statistics[-top - 1]
    slopes = np.maximum(statistics[-top:].mean(axis=0) - base, _LEAST_SLOPE)
    extrapolated = base + slopes * np.log(top / len(statistics) / chances)
    ranks = np.minimum((1 - chances) * len(statistics), len(statistics) - 1).astype(int)
    empirical = np.maximum(statistics[ranks, :, np.arange(3)].T, _LEAST_SLOPE)
    return np.ascontiguousarray(np.where(chances * len(statistics) < top, extrapolated, empirical))
