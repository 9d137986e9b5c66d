"""The thresholds that spend a false-alarm budget.

If the forecasts are right, the rate of false alarms of the Shiryaev-Roberts statistic R is the mean
of 1 / R at the alarm, over streams that do change (Siegmund and Yakir, 2000, Bernoulli 6). For
Shiryaev's odds, that mean is the odds of a false alarm. Such streams ring soon, so a rare budget
costs about what a common one does. The forecasts are never quite right, so the thresholds then get
a margin for the error of the fit, or stretch with the `_peaks` of the history. So do the `_limits`
of the windows.
"""

import math
from dataclasses import replace

import numpy as np

from ..._base._types import Array, Record
from .. import _constants as c
from .._core._arrays import (
    ALL_WINDOWS,
    ALTERNATIVES,
    AR,
    COUNT,
    EXPECTED,
    FALL,
    HIGHEST_ODDS,
    LEVEL,
    LOOSE,
    ODDS,
    RISE,
    SCORE,
    WIDTHS,
    Noise,
    new_state,
)
from .._core._settings import Pair, Thresholds, patience_for, score_of, sizes_for
from .._statespace._fit import Fit
from .._statespace._regression import median
from .._statespace._result import FitResult
from ._budget import Budget
from ._limits import limits_of, model_spreads, spreads_of
from ._peaks import Tail, peaks_of, tail_of
from ._replays import History, window_scores
from ._timing import find_timing, loose_phases, with_scales

# The simulation gives rates to a twentieth for busy streams and common alarms, and to a third for
# strongly correlated counts and rare alarms. Those take longer runs, and gain little from more.
_RUNS, _MOST_STEPS, _RARE, _FEWER_STEPS = 256, 6000, 5e4, 2400
_AROUND = 2  # levels on each side, over which averaging takes out the chance in the overshoot
_AHEAD = 256  # bins to come, whose seasons the simulation uses
_SETTLING = 20  # bins, in which the filter comes to its usual uncertainty
_CLIPPED = 0.1  # scores for each false alarm, which are clipped if the model holds
_LEVELS, _MOST_OVERSHOOT = 40, 1000  # the thresholds that it tries, and how low they go
# A low-discrepancy sequence spreads the runs over the sizes evenly, however soon they stop.
_SHARES = (0.5 + np.arange(_RUNS) * (math.sqrt(5) - 1) / 2) % 1
_HIGHEST = 500.0  # log-odds, which a double can still hold


def calibrate(result: FitResult, budget: Budget, crowd: float = 0.0) -> Thresholds:
    """`crowd` counts the recent alarms beyond the budget."""
    fit, tuning = result.fit, result.fit.tuning
    sizes = sizes_for(budget.direction, budget.ratio, tuning)
    seen, hazards = np.isfinite(fit.bins[:, COUNT]), budget.typical_hazards
    observed = int(seen.sum())
    if budget.prior is None:
        odds, hazard = budget.odds * max(seen.mean(), 0.5), 1.0  # only an observed bin can ring
    else:
        # Shiryaev's odds are about the Shiryaev-Roberts statistic times the hazard.
        odds, hazard = budget.odds, max(float(np.median(hazards)), 1e-100)
    # The bins between the false alarms of one side.
    every = max(odds / hazard, 1) * (2 if budget.direction == "both" else 1)
    tail = tail_of(observed, every / tuning.peak_share, max(tuning.most_growth))
    history = History(result)
    found, replayed, scores, widening = _noise_of(history, sizes, tail, score_of(every / _CLIPPED))

    if budget.prior is None:
        odds *= max(1 - found.phases[:, LOOSE].mean(), 0.5)  # the odds do not judge a loose bin
    # The threshold, and then the peaks of the history, as the model would have them.
    targets = odds * np.append(1 / tuning.odds_share, np.divide(tail.spacings, every))
    heights = _model_heights(result, sizes, targets, hazards) - math.log(hazard)
    height, usual = float(heights[0]), float(np.logaddexp(heights[1:], 1).mean())
    memory = _memory_share(fit)
    error = tuning.memory_error * memory * (1 - memory / (2 * tuning.hardest_share))
    margin = (tuning.fit_error + error) * math.log(every) ** 2 / observed
    share = tuning.window_share * (1 if budget.ratio is None else c.OTHER_WINDOWS)
    limits = limits_of(scores, history.marked, every / share, margin, crowd, tuning)

    thresholds = []
    for side in (RISE, FALL):
        peaks = replayed[:, HIGHEST_ODDS + side]
        allowance = max(tuning.odds_allowance / widening[side] ** 2, tuning.score_allowance)
        stretch = tail.stretch(-np.sort(-peaks[peaks > 0]), usual, allowance)
        threshold = math.exp(min(height + max(margin, max(height, 1) * (stretch - 1)), _HIGHEST))
        if sizes["watched"][side * ALTERNATIVES // 2]:
            thresholds.append(hazard * threshold)
        else:  # This side opens an episode, which is not reported, only for a certain change.
            thresholds.append(max(threshold, c.STRICT))
            limits[side] = np.maximum(limits[side], score_of(c.STRICT * len(WIDTHS)))
    usual_fit = _usual_fit(replayed[np.isfinite(history.bins[:, COUNT]), SCORE])
    return replace(found, odds=(thresholds[RISE], thresholds[FALL]), limits=limits, fit=usual_fit)


def _noise_of(
    history: History, sizes: Record, tail: Tail, clip: float
) -> tuple[Thresholds, Array, Array, list[float]]:
    """Learn the timing, the clips and the spreads.

    Returns those, a replay with them, the scores of its windows, and the factor by which the tail
    of single bins is wider than the model's on each side.
    """
    fit, patience = history.fit, patience_for(len(history.bins))
    history.leave_out_shifts()
    found = Thresholds(patience, spreads=fit.tuning.least_spread * model_spreads(fit, patience))
    replayed = history.replay(sizes, found, ALL_WINDOWS)
    single, rank = window_scores(replayed)[:, 0], tail.rank + c.PEAK_RANK
    if timing := find_timing(single, history.places, history.periods, rank):
        found = replace(found, phases=loose_phases(replayed, history.places, timing))
        replayed = history.replay(sizes, found, ALL_WINDOWS)
    scores = history.leave_out_events(replayed[:, SCORE])
    peaks = peaks_of(scores, 1, history.marked)
    widening = [tail.widening(side, fit.tuning.score_allowance) for side in peaks]
    # Where outliers are common, no single one may bring the odds near their threshold.
    rise, fall = (max(clip / factor, fit.tuning.least_clip) for factor in widening)
    spreads = spreads_of(replayed, Noise(*fit.noise).linear, found.spreads)
    found = replace(found, spreads=spreads, clips=(rise, fall))
    replayed = history.replay(sizes, found, ODDS | ALL_WINDOWS)
    scores = window_scores(replayed)
    if timing:
        phases, scores = with_scales(found.phases, replayed, history.places, timing)
        found = replace(found, phases=phases)
    return found, replayed, scores, widening


def _model_heights(result: FitResult, sizes: Record, odds: Array, hazards: Array) -> Array:
    """The logs of the thresholds that give these odds, if the forecasts are right."""
    fit, (bins, harmonics) = result.fit, result.ahead(_AHEAD)
    # The history may end in a gap or a jump, but the thresholds must suit the usual uncertainty.
    usual, usual_harmonics = bins[:_SETTLING], harmonics[:_SETTLING]
    usual[:, COUNT] = np.nan
    fit.filter(usual, usual_harmonics)
    usual[:, COUNT] = usual[:, EXPECTED]
    state = new_state(fit.filter(usual, usual_harmonics))
    alternatives = np.multiply(sizes["weights"], sizes["watched"]).cumsum().searchsorted(_SHARES)
    kernel = fit.kernel(sizes, Thresholds(1))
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
    correlated = (
        fit.drift[AR] / (1 - noise.persistence**2) + fit.drift[LEVEL] * fit.tuning.drift_span
    )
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
