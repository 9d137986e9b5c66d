"""A warning for data that do not fit a rule's model, so that its false alarm means little.

The null hypothesis is the model itself, with the change at its most likely time, and with room for
rates that were chosen cautiously. Four tests look for what commonly breaks it: overdispersion, a
season, a drift and a wrong rate. They read the data up to the alarm and a stretch after it, because
an early alarm leaves too little before it to judge by. After a long quiet time and a change that is
beyond doubt, they read only the quiet time. Lengths of time are integrals of the exposure.
"""

import math

import numpy as np

from .._base._clock import SECONDS
from .._base._types import Array
from .._base._warnings import DataWarning, warn
from .._model import Model, process_of
from .._prior._markov import log
from .._process import Process
from ._dispersion import ADVICE, MOST, check_counts, check_events

_LEAST_BINS, _MOST_BINS = 256, 2048
_EVENTS_A_BIN, _LEAST_EVENTS = 4, 20
# A log-likelihood ratio that is enough for a warning, and the price of leaving the stated rates.
# With these, about 1 in 100 streams that are drawn from the model gets a warning.
_EVIDENCE, _PENALTY = 5.0, 3.5
_SURE = 25.0  # the log-likelihood ratio of a change that is beyond doubt: seven standard errors
_LEAST_QUIET = 16  # bins before it
_SEASON_LEVEL = 0.001  # of Fisher's test for a hidden periodicity
_MATERIAL = 0.15  # the share of the change in rate below which a misfit does little harm


def check_run_on_counts(process: Process, counts: Array, alarm: float | None) -> None:
    width = process.width
    used = len(counts) if alarm is None else max(2 * round(alarm / width), _LEAST_BINS)
    # Long streams are judged in blocks of bins.
    block = -(-min(used, len(counts)) // _MOST_BINS) or 1
    blocks = counts[: min(used, len(counts)) // block * block].reshape(-1, block)
    edges = np.arange(len(blocks) + 1.0) * (block * width)
    totals, lengths = blocks.sum(axis=1), process.exposed(edges[:-1], edges[1:])
    if (holed := np.isnan(totals)).any():
        starts = edges[:-1][holed, None] + width * np.arange(block)
        totals[holed] = np.nansum(blocks[holed], axis=1)
        lengths[holed] = (np.isfinite(blocks[holed]) * process.exposed(starts, starts + width)).sum(
            1
        )
    quiet = _quiet_bins(process, totals, lengths, edges, alarm)
    counts = counts[: MOST if quiet is None else min(quiet * block, MOST)]
    starts = width * np.arange(len(counts))
    exposures = process.exposed(starts, starts + width) if process.exposure else None
    if not check_counts(counts, exposures):
        _judge(process, totals[:quiet], lengths[:quiet])


def check_run_on_events(process: Process, times: Array, until: float, alarm: float | None) -> None:
    # Measured by the exposure that has built up, the stream should have constant rates.
    width = _EVENTS_A_BIN / max(process.rate_before, process.rate_after)
    end = float(process.exposed(0.0, until))
    if alarm is not None:
        end = min(end, max(2 * float(process.exposed(0.0, alarm)), 4 * _LEAST_BINS * width))
    bins = int(min(end / width, _MOST_BINS)) if len(times) >= _LEAST_EVENTS else 0
    edges = np.linspace(0, end, bins + 1)
    lengths = np.diff(edges)
    if process.exposure:
        edges = np.append(0, np.minimum(process.exposure.times_of(edges[1:]), until))
    taken = np.searchsorted(times, edges, side="right")
    counts = np.diff(taken).astype(float)
    quiet = _quiet_bins(process, counts, lengths, edges, alarm)
    times = times[: MOST if quiet is None else min(taken[quiet], MOST)]
    if not check_events(process.exposed(0.0, times)) and bins:
        _judge(process, counts[:quiet], lengths[:quiet])


def _quiet_bins(
    process: Process, counts: Array, lengths: Array, edges: Array, alarm: float | None
) -> int | None:
    """How many bins were quiet, if the stream then left its first rate beyond doubt.

    The chance of a false alarm rests only on what comes before the change. So the course of such
    a burst, which may peak and fade, is no reason to doubt its alarm.
    """
    if alarm is None or not process.drift or not len(counts):
        return None
    rung = max(min(int(np.searchsorted(edges, alarm)), len(counts)), 1)
    evidence = (counts * math.log(process.ratio) - process.drift * lengths)[:rung]
    onset = int(evidence[::-1].cumsum()[::-1].argmax())
    if np.count_nonzero(lengths[:onset]) < _LEAST_QUIET:
        return None
    # A drift or a long season would build up its evidence over as long as the quiet time.
    soon = slice(onset, onset + onset // 2)
    seen, expected = counts[soon].cumsum(), process.rate_before * lengths[soon].cumsum() + 1e-300
    ratios = seen * np.log((seen + 1e-300) / expected) - seen + expected
    if not (ratios[(seen - expected) * process.drift > 0] > _SURE).any():
        return None
    return onset - onset // 8  # since a burst may take a while to reach the second rate


def days_matter(model: Model) -> bool:
    """Whether so many events share a day that their times within it change the result."""
    rate = process_of(model).fastest_rate * 86_400 / SECONDS[model.time_unit or "day"]
    return rate > 0.05


def check_whole_days(model: Model, times: Array) -> None:
    days = (times[:1000] - times[0]) * SECONDS[model.time_unit or "day"] / 86_400
    if (
        len(days) > 5
        and days[-1] > 0
        and days_matter(model)
        and abs(days - np.rint(days)).max() < 1e-7
    ):
        warn(
            "the events have dates but no time of day, so each day looks like a burst and false "
            "alarms are likely; count them by day, for a model with a bin_width",
            DataWarning,
        )


def _judge(process: Process, counts: Array, lengths: Array) -> None:
    """`lengths` is the exposure that was observed in each bin."""
    if (lengths > 0).sum() < 5:
        return
    means, price = _best_change(process, counts, lengths)
    null = _log_likelihood(counts, means) - price
    material = _MATERIAL * abs(process.drift) or 0.05 * process.rate_before
    cause = (
        _season(counts, means, material * lengths.max())
        or _overdispersion(counts, means)
        or _overdispersion(_in_fours(counts), _in_fours(means))
        or _other_rates(process, counts, lengths, null, material)
    )
    if cause:
        warn(f"the data are not Poisson at the model's rates: {cause}. {ADVICE}", DataWarning)


def _in_fours(values: Array) -> Array:
    return np.asarray(values[: len(values) // 4 * 4].reshape(-1, 4).sum(axis=1))


def _log_likelihood(counts: Array, means: Array) -> float:
    return float(counts @ log(means + 1e-300) - means.sum())


def _fits(totals: Array, lengths: Array, stated: float, room: tuple[float, float]) -> Array:
    """For each segment: its penalised log-likelihood, its rate, and the penalty."""
    own = np.clip(totals / (lengths + 1e-300), min(room), max(room)) + 1e-300
    at_stated, at_own = (totals * np.log(rate) - rate * lengths for rate in (stated, own))
    free = at_own - _PENALTY > at_stated
    return np.array([np.maximum(at_own - _PENALTY, at_stated), np.where(free, own, stated), free])


def _segments(
    counts: Array, lengths: Array, stated: tuple[float, float], rooms: list[tuple[float, float]]
) -> tuple[Array, float]:
    """The means under the best single change, and the penalty for the rates that it frees."""
    totals, times = np.append(0, counts.cumsum()), np.append(0, lengths.cumsum())
    # Bin k holds the change, so its rate lies between the two. k = n means no change.
    before = _fits(totals, times, stated[0], rooms[0])
    after = _fits(totals[-1] - totals[1:], times[-1] - times[1:], stated[1], rooms[1])
    # Without evidence of the first rate, a second far from the stated one is just a wrong rate.
    shown = (
        totals[:-1] * np.log(before[1, :-1] / after[1]) + (after[1] - before[1, :-1]) * times[:-1]
    )
    wrong = (shown < _EVIDENCE) & (abs(after[1] - stated[1]) > abs(stated[1] - stated[0]) / 2)
    rest = totals[-1] - totals[1:][wrong], times[-1] - times[1:][wrong]
    after[:, wrong] = _fits(*rest, stated[1], (stated[1], stated[1]))
    ends = np.minimum(before[1, :-1], after[1]), np.maximum(before[1, :-1], after[1])
    within = np.clip(counts, ends[0] * lengths, ends[1] * lengths) / (lengths + 1e-300) + 1e-300
    scores = before[0] + np.append(after[0] + counts * np.log(within) - within * lengths, 0)
    k = int(scores.argmax())
    rates, free = np.full(len(counts), before[1, k]), before[2, k]
    if k < len(counts):
        rates[k], rates[k + 1 :], free = within[k], after[1, k], free + after[2, k]
    return rates * lengths, float(_PENALTY * free)


def _best_change(process: Process, counts: Array, lengths: Array) -> tuple[Array, float]:
    before, after, drift = process.rate_before, process.rate_after, process.drift
    # The manual advises stating both rates too close together, so there is more room outwards.
    slack = _MATERIAL * (drift or 0.3 * before)
    rooms = [
        (max(before - 0.5 * drift - slack, 0), max(before + slack, 0)),
        (max(after - slack, 0), 1e300 if drift > 0 else 0)
        if drift
        else (before - slack, before + slack),
    ]
    return _segments(counts, lengths, (before, after), rooms)


def _overdispersion(counts: Array, means: Array) -> str | None:
    """A likelihood-ratio test against negative binomial counts with a multiple of the variance."""
    from scipy.special import gammaln

    counts, means = counts[means > 1e-200], means[means > 1e-200]
    ratios = np.array([1.4, 2, 3, 6, 20, 100])
    sizes = means / (ratios[:, None] - 1)
    gains = (gammaln(counts + sizes) - gammaln(sizes) - sizes * np.log(ratios)[:, None]).sum(axis=1)
    gains += counts.sum() * np.log(1 - 1 / ratios) - _log_likelihood(counts, means)
    # Sums of huge log-likelihoods carry rounding.
    if gains.max() < _EVIDENCE + 1e-13 * counts.sum():
        return None
    ratio = float(np.mean((counts - means) ** 2 / means))
    return f"the counts vary about {ratio:.2g} times as much as they should (overdispersion)"


def _season(counts: Array, means: Array, material: float) -> str | None:
    """Fisher's test on the periodogram of the residuals, over periods that fit in twice."""
    size = len(counts)
    if size < 16 or means.sum() < 30:
        return None
    waves = abs(np.fft.rfft(counts - means, 2 * size))[4:]
    spread = max(means.sum(), ((counts - means) ** 2).sum())
    peak = waves.max()
    if peak**2 / spread < math.log(size / _SEASON_LEVEL) or 2 * peak / size < material:
        return None
    cycles = (waves.argmax() + 4) / 2
    return f"the rate rises and falls about {cycles:.0f} times, as in a season"


def _other_rates(
    process: Process, counts: Array, lengths: Array, null: float, material: float
) -> str | None:
    """Likelihood-ratio tests against a straight drift, and against a change between any rates."""
    rate, place = counts.sum() / lengths.sum(), np.linspace(-1, 1, len(counts))
    place -= place @ lengths / lengths.sum()
    slope = place @ counts / (place**2 @ lengths)
    drifting = _log_likelihood(counts, np.maximum(rate + slope * place, 0.01 * rate) * lengths)
    stated = process.rate_before, process.rate_after
    means, price = _segments(counts, lengths, stated, [(0, 1e300)] * 2)
    stepping = _log_likelihood(counts, means) - price
    steady = _log_likelihood(counts, rate * lengths)
    if abs(slope) > material and drifting > max(
        null + 0.5, steady + _EVIDENCE + 1, stepping - _PENALTY
    ):
        return (
            f"the rate drifts from about {max(rate - slope, 0):.3g} to {max(rate + slope, 0):.3g}"
        )
    if max(stepping, steady - _PENALTY) > null + _EVIDENCE:
        first, last = (means[lengths > 0] / lengths[lengths > 0])[[0, -1]]
        if max(abs(first - stated[0]), abs(last - stated[0])) < material:
            return None
        found = f"{first:.3g}, then {last:.3g}" if stepping > null + _EVIDENCE else f"{rate:.3g}"
        return f"the rate is about {found}, where the model has {stated[0]:g}, then {stated[1]:g}"
    return None
