"""The thresholds that spend a false-alarm budget.

If the forecasts are right, the rate of false alarms of the Shiryaev-Roberts statistic R is the mean
of 1 / R at the alarm, over streams that do change (Siegmund and Yakir, 2000, Bernoulli 6). For
Shiryaev's odds, that mean is the odds of a false alarm. Such streams ring soon, so a rare budget
costs about what a common one does. The forecasts are never quite right, so the thresholds then get
a margin for the error of the fit, or stretch with the `_peaks` of the history.
"""

import math
from dataclasses import replace

import numpy as np

from ..._base._types import Array, Record
from .. import _constants as c
from .._core._arrays import (
    ALTERNATIVES,
    ANOMALOUS,
    AR,
    COUNT,
    EXPECTED,
    FALL,
    FORECASTS,
    HIGHEST_ODDS,
    LEVEL,
    PHASE,
    RISE,
    SCALES,
    SCORE,
    SCORES,
    WIDTHS,
    Noise,
    new_state,
    parts_of,
)
from .._core._settings import Pair, Thresholds, X, patience_for, score_of, sizes_for
from .._statespace._fit import Fit
from .._statespace._marks import without_shifts
from .._statespace._regression import median
from .._statespace._result import FitResult
from ._budget import Budget
from ._peaks import Tail, event_height, model_spreads, spreads_of
from ._timing import find_timing, loose_phases, phases_at, with_scales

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
    tail = Tail(observed, every / c.PEAK_SHARE)
    bins, places = without_shifts(fit.bins), result.calendar.places(result.end - len(seen), len(seen))
    harmonics, marked = fit.regressors(bins, places), np.append(0, bins[:, ANOMALOUS].cumsum())

    def replay(thresholds: Thresholds) -> Array:
        return fit.kernel(sizes, thresholds).replay(new_state(fit.first), bins, harmonics)

    def scores_in(replayed: Array) -> Array:
        return np.where(replayed[:, FORECASTS] > 0, replayed[:, SCORES], np.nan)

    found = Thresholds(patience, spreads=model_spreads(fit, patience))
    replayed = replay(found)
    single = scores_in(replayed)[:, 0]
    if timing := find_timing(single, places, result.candidates, tail.rank + c.PEAK_RANK):
        bins[:, PHASE] = phases = phases_at(places, timing.cycle)
        table = loose_phases(single, bins[:, COUNT], replayed[:, FORECASTS][:, 0], phases, timing)
        replayed = replay(found := replace(found, phases=table))

    # A few glaring events are no part of the noise, and nor is what follows from them.
    high, low = event_height(replayed[:, SCORE], marked)
    if (events := (replayed[:, SCORE] > high) | (replayed[:, SCORE] < -low)).any():
        bins[whole_episodes(bins, events), COUNT] = np.nan
    if X.get("ex"):
        bins[long_episodes(bins, X["ex"]), COUNT] = np.nan
    # Where outliers are common, no single one may bring the odds near their threshold.
    widths = tail.widths(np.where(np.isnan(bins[:, COUNT]), 0, replayed[:, SCORE]), 1, marked, c.MOST_GROWTH)
    clips = [max(score_of(every / c.SINGLE_SHARE) / x, c.LEAST_CLIP) for x in widths]
    spreads = spreads_of(replayed, Noise(*fit.noise).linear, found.spreads)
    replayed = replay(found := replace(found, spreads=spreads, clips=(clips[RISE], clips[FALL])))
    scores = scores_in(replayed)
    if timing:
        found = replace(found, phases=with_scales(found.phases, scores, phases, timing))
        scores /= found.phases[phases, SCALES]

    limits = np.empty((2, len(WIDTHS)))
    for j, width in enumerate(WIDTHS):
        overlap = max(width / 2.5, 1)
        wt = width ** X.get("a", .5) / np.mean(np.power(WIDTHS, X.get("a", .5)))
        tries, spacing = observed / overlap, max(every * len(WIDTHS) / X.get("sh", .4) / wt / overlap, 10)
        score = score_of(spacing)
        score *= math.sqrt(1 + X.get("t", .5) * score**2 / tries)  # as Student's t exceeds the normal
        sp = max(spacing / X.get("k", 4), 10)
        own = np.array(Tail(tries, sp).widths(scores[:, j], width, marked, X.get("g", 0.3) / width**X.get("gp",.5)))
        limits[:, j] = np.maximum(score, score_of(sp) * own)

    # The threshold, and then the peaks of the history, as the model would have them.
    targets = odds * np.append(1 / (1 - X.get("os", c.SINGLE_SHARE)), np.divide(tail.spacings, every))
    heights = _model_heights(result, sizes, targets, hazards) - math.log(hazard)
    height, usual = float(heights[0]), float(np.logaddexp(heights[1:], 1).mean())
    share = _memory_share(fit)
    error = c.FIT_ERROR + c.MEMORY_ERROR * share * (1 - share / (2 * c.HARDEST_SHARE))
    margin = error * math.log(every) ** 2 / observed

    def odds_of(side: int) -> float:
        peaks = replayed[:, HIGHEST_ODDS + side]
        allowance = max(c.ODDS_ALLOWANCE / widths[side] ** 2, c.SCORE_ALLOWANCE)
        stretch = tail.stretch((-np.sort(-peaks[peaks > 0])).tolist(), usual, allowance)
        own = math.exp(min(height + max(margin, max(height, 1) * (stretch - 1)), _HIGHEST))
        if sizes["watched"][side * ALTERNATIVES // 2]:
            return hazard * own
        limits[side] = np.maximum(limits[side], score_of(c.STRICT * len(WIDTHS)))
        return max(own, c.STRICT)

    usual_fit = _usual_fit(replayed[np.isfinite(bins[:, COUNT]), SCORE])
    return replace(found, odds=(odds_of(RISE), odds_of(FALL)), limits=limits, fit=usual_fit)


from .._statespace._marks import _episodes


def whole_episodes(bins, events):
    runs = _episodes(bins)
    return events | (np.isin(runs, runs[events]) & (runs > 0))
def long_episodes(bins, n):
    runs = _episodes(bins)
    return (np.bincount(runs)[runs] >= n) & (runs > 0)


def state_after(result: FitResult, thresholds: Thresholds) -> Array:
    """The kernel's state at the end of the history, whose episodes have taught it nothing."""
    fit, bins = result.fit, result.fit.bins.copy()
    places = result.calendar.places(result.end - len(bins), len(bins))
    bins[:, PHASE], state = phases_at(places, len(thresholds.phases)), new_state(fit.first)
    kernel = fit.kernel(sizes_for("both", None), thresholds)
    kernel.replay(state, bins, fit.regressors(bins, places))
    parts_of(state, len(fit.drift)).episode["since_move"] = 0
    return state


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
