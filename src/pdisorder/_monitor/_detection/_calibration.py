"""The thresholds that spend a false-alarm budget.

If the forecasts are right, the rate of false alarms of the Shiryaev-Roberts statistic R is the mean
of 1 / R at the alarm, over streams that do change (Siegmund and Yakir, 2000, Bernoulli 6). For
Shiryaev's odds, that mean is the odds of a false alarm. Such streams ring soon, so a rare budget
costs about what a common one does. The forecasts are never quite right, so the thresholds then get
a margin for the error of the fit, or stretch with the `_peaks` of the history.
"""

import math

import numpy as np

from ..._base._types import Array, Record
from .. import _constants as c
from .._core._arrays import (
    ALTERNATIVES,
    AR,
    COUNT,
    EXPECTED,
    FALL,
    LEVEL,
    RISE,
    SCORE,
    WANDER,
    Noise,
    new_state,
)
from .._core._settings import Pair, Thresholds, patience_for, score_of, settings_for, sizes_for
from .._statespace._fit import Fit
from .._statespace._marks import without_shifts
from .._statespace._regression import median, robust_spread
from .._statespace._result import FitResult
from ._budget import Budget
from ._peaks import Tail, ordinary_peaks, records_of

# The simulation gives rates to a twentieth for busy streams and common alarms, and to a third for
# strongly correlated counts and rare alarms. Those take longer runs, and gain little from more.
_RUNS, _MOST_STEPS, _RARE, _FEWER_STEPS = 256, 6000, 5e4, 2400
_AROUND = 2  # levels on each side, over which averaging takes out the chance in the overshoot
_AHEAD = 256  # bins to come, whose seasons the simulation uses
_LEVELS, _MOST_OVERSHOOT = 40, 1000  # the thresholds that it tries, and how low they go
# A low-discrepancy sequence spreads the runs over the sizes evenly, however soon they stop.
_SHARES = (0.5 + np.arange(_RUNS) * (math.sqrt(5) - 1) / 2) % 1
_HIGHEST = 500.0  # log-odds, which a double can still hold


def calibrate(result: FitResult, budget: Budget) -> Thresholds:
    fit, sizes = result.fit, sizes_for(budget.direction, budget.ratio)
    seen, hazards = np.isfinite(fit.bins[:, COUNT]), budget.typical_hazards
    observed, patience = int(seen.sum()), patience_for(len(seen))
    if budget.prior is None:
        odds, hazard = budget.odds * max(seen.mean(), 0.5), 1.0  # only an observed bin can ring
    else:
        # Shiryaev's odds are about the Shiryaev-Roberts statistic times the hazard.
        odds, hazard = budget.odds, max(float(np.median(hazards)), 1e-100)
    # The bins between the false alarms of one side.
    every = max(odds / hazard, 1) * (2 if budget.direction == "both" else 1)
    score, tail = score_of(every / c.SINGLE_SHARE), Tail(observed, every / c.PEAK_SHARE)

    bins = without_shifts(fit.bins)
    harmonics = fit.regressors(bins, result.calendar.places(result.end - len(bins), len(bins)))

    def replay(clips: Pair) -> Array:
        settings = settings_for(sizes, Thresholds((1, 1), clips, clips, patience))
        return fit.kernel(settings).replay(new_state(fit.first), bins, harmonics)

    replayed = replay((score, score))
    peaks = [ordinary_peaks(replayed, side) for side in (RISE, FALL)]
    usual = np.array(list(map(score_of, tail.spacings.tolist()))) ** 2 / 2
    widths = [
        math.sqrt(tail.stretch(scores**2 / 2, usual, c.SCORE_ALLOWANCE)) for _, scores in peaks
    ]
    # Where outliers are common, no single one may bring the odds near their threshold.
    clips = max(score / widths[RISE], c.LEAST_CLIP), max(score / widths[FALL], c.LEAST_CLIP)
    if clips != (score, score):
        replayed = replay(clips)
        peaks = [ordinary_peaks(replayed, side) for side in (RISE, FALL)]

    # The threshold, and then the peaks of the history, as the model would have them.
    targets = odds * np.append(1 / (1 - c.SINGLE_SHARE), tail.spacings / every)
    heights = _model_heights(result, sizes, targets, hazards) - math.log(hazard)
    height, usual = float(heights[0]), np.logaddexp(heights[1:], 1)
    share = _memory_share(fit)
    error = c.FIT_ERROR + c.MEMORY_ERROR * share * (1 - share / (2 * c.HARDEST_SHARE))
    margin = error * math.log(every) ** 2 / observed
    score *= math.sqrt(1 + score**2 / 2 / observed)  # as Student's t exceeds the normal

    def thresholds(side: int) -> Pair:
        lasting, scores = peaks[side]
        allowance = max(c.ODDS_ALLOWANCE / widths[side] ** 2, c.SCORE_ALLOWANCE)
        stretch = tail.stretch(lasting, usual, allowance)
        log_odds = height + max(margin, max(height, 1) * (stretch - 1))
        safety_factor = 1 + c.SINGLE_MARGIN * tail.reach
        single = safety_factor * max(score, score_of(every / c.PEAK_SHARE) * widths[side])
        if side == FALL and len(scores) >= tail.rank:
            # Counts end at 0, so their lower tail cannot go on growing as the upper one may.
            record = c.RECORD_MARGIN * scores[tail.rank - 2]
            beyond = record * max((tail.rank - 1) * every / observed, 1) ** (1 / c.HEAVIEST_TAIL)
            single = min(single, max(safety_factor * score, record, min(beyond, c.GLARING)))
        if sizes["watched"][side * ALTERNATIVES // 2]:
            return hazard * math.exp(min(log_odds, _HIGHEST)), single
        return max(math.exp(min(log_odds, _HIGHEST)), c.STRICT), max(single, score_of(c.STRICT))

    rise, fall = thresholds(RISE), thresholds(FALL)
    return Thresholds(
        odds=(rise[0], fall[0]),
        scores=(rise[1], fall[1]),
        clips=clips,
        patience=patience,
        records=records_of(fit.bins, tail.rank - 1),
        record_score=score,
        wander=robust_spread(replayed[seen, WANDER]) ** 2,
        fit=_usual_fit(replayed[np.isfinite(bins[:, COUNT]), SCORE]),
    )


def _model_heights(result: FitResult, sizes: Record, odds: Array, hazards: Array) -> Array:
    """The logs of the thresholds that give these odds, if the forecasts are right."""
    fit, (bins, harmonics) = result.fit, result.ahead(_AHEAD)
    # The history may end in a gap or a jump, but the thresholds must suit the usual uncertainty.
    usual, usual_harmonics = bins[: c.LEAST_PATIENCE], harmonics[: c.LEAST_PATIENCE]
    usual[:, COUNT] = np.nan
    fit.filter(usual, usual_harmonics)
    usual[:, COUNT] = usual[:, EXPECTED]
    state = new_state(fit.filter(usual, usual_harmonics))
    alternatives = np.multiply(sizes["weights"], sizes["watched"]).cumsum().searchsorted(_SHARES)
    kernel = fit.kernel(settings_for(sizes, Thresholds((1, 1), (1, 1), (1, 1), 1)))
    levels = np.linspace(math.log(odds.min() / _MOST_OVERSHOOT), math.log(odds[0]), _LEVELS)
    hazards, thresholds = hazards[np.arange(_RUNS) % len(hazards)], np.exp(levels)
    steps = _FEWER_STEPS if odds[0] > _RARE else _MOST_STEPS
    rates = kernel.simulate(state, bins, harmonics, alternatives, hazards, thresholds, steps)
    window, inner = np.ones(2 * _AROUND + 1) / (2 * _AROUND + 1), slice(_AROUND, -_AROUND)
    rates[inner] = np.convolve(rates * thresholds, window, "valid") / thresholds[inner]
    return np.asarray(np.interp(np.log(odds), -np.log(rates + 1e-300), levels))


def _memory_share(fit: Fit) -> float:
    """How much of a count's variance is correlated from bin to bin."""
    noise = Noise(*fit.noise)
    white = noise.quadratic + (1 + noise.linear) / median(fit.bins[:, EXPECTED])
    correlated = fit.drift[AR] / (1 - noise.persistence**2) + fit.drift[LEVEL] * c.DRIFT_SPAN
    return float(correlated / (correlated + white))


def _usual_fit(scores: Array) -> Pair:
    """Bounds for the kernel's moving average of the squared scores, wider than the history's."""
    totals = np.append(0, np.minimum(scores**2, c.OUTLIER**2).cumsum())
    span = min(c.FIT_SPAN, len(scores))
    averages = (totals[span:] - totals[:-span]) / span
    least, most = float(averages.min()), float(averages.max())
    # Sparse counts have small scores, and cannot vary less than Poisson counts do.
    busy = least * c.FIT_SLACK > 1
    return min(least, 1) / c.FIT_SLACK**2 if busy else 0.0, max(most, 1) * c.FIT_SLACK
