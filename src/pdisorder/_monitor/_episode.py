"""The figures of an episode: its excess, its onset, and its latest level.

They depend only on the counts, the normal and its variance, and not on the test that rang. The
episode is modelled as a sequence of levels, each a constant ratio to normal, with negative binomial
counts. Each level has its maximum-likelihood ratio and pays a fixed penalty. A forward and a
backward recursion sum over all sequences, and so give the posteriors of the end and of the onset.

The excess itself is a plain sum. Its interval allows for those two posteriors and for the error of
the normal, which is estimated from the quiet bins before the onset. The counts are known, so their
own noise is no part of it.
"""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base import _checks
from .._base._types import Array, Record
from ._levels import Levels

# The bins before the onset that show the normal's error. They hold eight windows of 32 bins.
QUIET_BINS = 256
# Counts beyond this score are plainly not normal. A normal score passes it once in 16,000 bins.
_PLAIN = 4.0
# The least size of a level, in standard deviations of a bin. The intervals allow for slight ones.
# An episode goes on only while most of its bins lie outside the band, as 84% do at the second.
_SLIGHT, _OUTSIDE = 1.0, 3.0
_TAIL, _Z = 0.025, 1.96  # of a 95% interval, on each side
# A level may begin at these offsets from the onset or the end: at each bin nearby, and beyond
# that in steps of 15%, so that the work hardly grows with the episode's length.
_OFFSETS = sorted({sign * round(1.15**k) for k in range(-5, 60) for sign in (1, -1)})


@dataclass(frozen=True, eq=False)
class Series:
    """Consecutive bins from `first` on, with NaN for a count that was not watched."""

    first: int
    counts: Array
    expected: Array
    variances: Array
    growing: NDArray[np.bool_]  # the counts that may still grow

    @property
    def stop(self) -> int:
        return self.first + len(self.counts)

    def part(self, start: int, stop: int) -> Series:
        """Return these bins, as far as the series holds them."""
        start = min(max(start, self.first), self.stop)
        rows = slice(start - self.first, max(stop, start) - self.first)
        part = Series(
            start, self.counts[rows], self.expected[rows], self.variances[rows], self.growing[rows]
        )
        vars(part)["seen"] = self.seen[:, rows]  # which all parts thus share
        return part

    def without(self, rows: NDArray[np.bool_]) -> Series:
        return replace(self, counts=np.where(rows, np.nan, self.counts))

    @cached_property
    def seen(self) -> Array:
        """Rows of the counts, the normal and its variances, all 0 where a bin was not watched."""
        seen = np.isfinite(self.counts) & (self.expected > 0) & (self.variances > 0)
        return np.where(seen, [self.counts, self.expected, self.variances], 0)


class Span(NamedTuple):
    """An episode as it was reported. `sign` is 1 for a rise and -1 for a fall."""

    sign: int
    onset: int
    bin: int
    end: int | None
    returned: bool = False  # whether the bins from `end` on are normal again


@dataclass(frozen=True)
class Head:
    """The summary of an episode's bins before `stop`, which outlasts those bins."""

    stop: int
    excess: float
    deviation: float  # the sum of the bins' standard deviations
    shift: float  # the posterior mean of what another onset would add to the excess
    shift_variance: float
    earliest: int  # the interval of the onset
    latest: int
    inflation: float  # the variance of the quiet bins, over the model's
    error: float  # the variance of the normal's error, over that of a bin


class Context(NamedTuple):
    """What is known of an episode besides its bins."""

    floor: int = 0  # Earlier bins belong to the previous episode, so the onset is not among them.
    # If the episode has superseded another, these are that one's onset and its latest ratio.
    former_onset: int | None = None
    former_ratio: float = 1.0
    counted_from: int = 0  # Earlier bins are in the excess of an episode that this one deepens.
    head: Head | None = None

    def record(self) -> Record:
        return self._asdict() | {"head": self.head and asdict(self.head)}

    @classmethod
    def from_record(cls, record: Record | None) -> Context:
        """Return the saved context. Releases before 0.4.0 saved none."""
        if record is None:
            return cls()

        def checked(name: str, value: float) -> Any:
            if name in ("floor", "former_onset", "counted_from", "stop", "earliest", "latest"):
                return _checks.integer(name, value, least=0, most=1e16)
            is_signed = name in ("excess", "deviation", "shift")
            return _checks.real(name, value) if is_signed else _checks.nonnegative(name, value)

        head = record["head"] and Head(
            *[checked(x.name, record["head"][x.name]) for x in fields(Head)]
        )
        given = (x for x in cls._fields[:-1] if record[x] is not None)
        return cls(**{name: checked(name, record[name]) for name in given}, head=head)


class Figures(NamedTuple):
    """These are fields of an `Alarm` and an `Incident`. They are None if the bins are gone."""

    excess: float | None = None
    excess_interval: tuple[float, float] | None = None
    onset_interval: tuple[int, int] | None = None
    latest_ratio: float | None = None


NO_CONTEXT = Context()


def figures_of(series: Series, span: Span, context: Context = NO_CONTEXT) -> Figures:
    """Return the figures of an episode, as of the end of the series."""
    stop = series.stop if span.end is None else min(span.end, series.stop)
    proven = _proven(series, span)
    head = context.head or _head_of(proven, span, context, stop)
    ratio = _latest_ratio(series.part(span.onset, stop), head.inflation if head else 1)
    if head is None or min(head.stop, stop) < series.first:
        return Figures(latest_ratio=ratio)
    head = _moved(head, proven, stop)
    shift, variance = head.shift, head.shift_variance + head.error * head.deviation**2
    if span.returned:
        ends, chances = _ends(proven, span, head.inflation, _SLIGHT)
        mean, spread = _moments(_excess_between(proven, stop, ends), chances)
        shift, variance = shift + mean, variance + spread
    margin = _Z * math.sqrt(variance)
    interval = head.excess + min(shift - margin, 0), head.excess + max(shift + margin, 0)
    return Figures(head.excess, interval, (head.earliest, head.latest), ratio)


def is_due(span: Span, context: Context, stop: int) -> bool:
    """Return whether an open episode has so many bins before `stop` that `summarised` is due."""
    return stop - (context.head.stop if context.head else span.onset) > 2 * QUIET_BINS


def summarised(series: Series, span: Span, context: Context) -> Context:
    """Return a context that sums up all but the latest bins, so that those before may be lost."""
    series = _proven(series, span)
    head = context.head or _head_of(series, span, context, series.stop)
    if head is None or head.stop < series.first:
        return context
    return context._replace(head=_moved(head, series, series.stop - QUIET_BINS))


def combined(parts: Sequence[Figures]) -> Figures:
    """Return the figures of one stream's consecutive episodes, whose normals err alike."""
    excesses = [x.excess for x in parts if x.excess is not None]
    intervals = [x.excess_interval for x in parts if x.excess_interval]
    if len(intervals) < len(parts):
        return Figures(None, None, parts[0].onset_interval, parts[-1].latest_ratio)
    low, high = map(sum, zip(*intervals, strict=True))
    return Figures(sum(excesses), (low, high), parts[0].onset_interval, parts[-1].latest_ratio)


def likeliest_end(series: Series, span: Span) -> int:
    """Return the bin from which the counts are back within their band, or the series' `stop`."""
    series = series.without(series.growing)
    inflation, _ = _noise(series.part(span.onset - QUIET_BINS, span.onset), 1)
    ends, chances = _ends(series, span._replace(end=span.bin + 1), inflation, _OUTSIDE)
    return int(ends[chances.argmax()])


def is_back(series: Series, span: Span, start: int) -> bool:
    """Return whether the counts from `start` on are normal, though the span goes on beyond it.

    They must not be plainly off. While the span is open, they must also favour normal by 20 to 1.
    """
    series, stop = series.without(series.growing), min(span.end or series.stop, series.stop)
    inflation, error = _noise(series.part(span.onset - QUIET_BINS, span.onset), stop - start)
    counts, expected, variances = series.part(start, stop).seen
    variance = inflation * variances.sum() + error * np.sqrt(variances).sum() ** 2
    if span.sign * _root_scores(counts.sum(), expected.sum(), variance) > _PLAIN:
        return False
    least = _least_ratio(series, span, inflation, _OUTSIDE)
    _, gain = _levels(series, np.array([start, stop], np.int64), inflation).gains_at(least)
    return bool(span.end is not None or gain < math.log(2 * _TAIL))


def _root_scores(counts: Any, expected: Any, variances: Any) -> Array:
    """Return scores on the scale of square roots, which steadies the tails of small counts."""
    scales = np.sqrt(expected / np.maximum(variances, 1e-300))
    return np.asarray(2 * (np.sqrt(counts) - np.sqrt(expected)) * scales)


def _levels(series: Series, edges: NDArray[np.int64], inflation: float) -> Levels:
    return Levels(series.seen, edges - series.first, inflation)


def _running_sums(values: Array) -> Array:
    """Return the sums of the first 0, 1, 2 and more values."""
    sums = np.zeros(len(values) + 1)
    np.add.accumulate(values, out=sums[1:])
    return sums


def _edges(start: int, stop: int, *anchors: int) -> NDArray[np.int64]:
    edges = {start, stop}
    for anchor in anchors:
        inside = slice(bisect_right(_OFFSETS, start - anchor), bisect_left(_OFFSETS, stop - anchor))
        edges.update([anchor + x for x in _OFFSETS[inside]])
    return np.array(sorted(edges), np.int64)


def _chances(logs: Array, edges: NDArray[np.int64]) -> Array:
    """Return the posterior of the edges, each of which stands for the bins around it."""
    padded = np.concatenate([edges[:1] - 1, edges, edges[-1:] + 1])
    weights = np.exp(logs - logs.max()) * (padded[2:] - padded[:-2])
    return np.asarray(weights / weights.sum())


def _moments(values: Array, chances: Array) -> tuple[float, float]:
    mean = float(chances @ values)
    return mean, float(chances @ (values - mean) ** 2)


def _least_ratio(series: Series, span: Span, inflation: float, score: float) -> float:
    """Return the ratio nearest to 1 that counts as a level of the episode.

    It is `score` standard deviations of a bin from normal, or halfway to the ratio at the alarm on
    the scale of square roots, if that is nearer.
    """
    part = series.part(span.onset, span.bin + 1)
    seen = part.seen if part.seen[1].any() else series.seen
    count, expected, variance = seen.sum(axis=1).tolist()
    if not expected:
        return 1.0
    spread = math.sqrt(inflation * variance * np.count_nonzero(seen[1])) / expected
    halfway = (1 + math.sqrt(count / expected)) ** 2 / 4
    return float(1 + span.sign * min(score * spread, max(span.sign * (halfway - 1), 0)))


def _proven(series: Series, span: Span) -> Series:
    """Return the series without the counts after the alarm that are low, but may still grow."""
    if not series.growing.any():
        return series
    later = np.arange(series.first, series.stop) > span.bin
    return series.without(series.growing & later & (series.counts < series.expected))


def _excess_between(series: Series, start: int, stops: NDArray[np.int64]) -> Array:
    counts, expected, _ = series.seen
    sums = _running_sums(counts - expected)
    before = sums.take(start - series.first, mode="clip")
    return np.asarray(sums.take(stops - series.first, mode="clip") - before)


def _moved(head: Head, series: Series, stop: int) -> Head:
    """Return the head with another `stop`, which may be earlier or later."""
    counts, expected, variances = series.part(*sorted((head.stop, stop))).seen
    sign = 1 if stop > head.stop else -1
    return replace(
        head,
        stop=stop,
        excess=head.excess + sign * float((counts - expected).sum()),
        deviation=head.deviation + sign * float(np.sqrt(variances).sum()),
    )


def _head_of(series: Series, span: Span, context: Context, stop: int) -> Head | None:
    """Return the head of no bins, which holds what the onset and the quiet bins show."""
    if not series.first <= span.onset <= span.bin < stop:
        return None
    is_first = context.former_onset is None
    quiet_until = span.onset if context.former_onset is None else context.former_onset
    inflation, error = _noise(series.part(quiet_until - QUIET_BINS, quiet_until), stop - span.onset)
    # A change that took long to ring may have begun long before its estimated onset.
    reach = min(8 + 2 * (span.bin - span.onset), QUIET_BINS)
    start = max(span.onset - reach, series.first, min(context.floor, span.onset))
    edges = _edges(start, min(stop, span.bin + reach), span.onset, span.bin + 1)
    levels = _levels(_tamed(series, start, span.onset) if is_first else series, edges, inflation)
    least = _least_ratio(series, span, inflation, _SLIGHT)
    logs = levels.reached(span.sign, least, backwards=True) + levels.gains_at(context.former_ratio)
    onsets = edges[edges <= span.bin]
    chances = _chances(logs[: len(onsets)], onsets)
    earliest, latest = onsets[
        np.searchsorted(_running_sums(chances)[1:], [_TAIL, 1 - _TAIL])
    ].tolist()
    shift = 0.0, 0.0
    if context.counted_from < span.onset:
        shift = _moments(-_excess_between(series, span.onset, onsets), chances)
    interval = min(earliest, span.onset), max(latest, span.onset)
    return Head(
        max(span.onset, context.counted_from), 0.0, 0.0, *shift, *interval, inflation, error
    )


def _tamed(series: Series, start: int, stop: int) -> Series:
    """Return the series with the outliers of these bins clipped, as they are other events."""
    part = series.part(start, stop)
    limit = (_PLAIN - 1) * np.sqrt(part.variances)
    if not (abs(part.counts - part.expected) > limit).any():
        return series
    counts, rows = series.counts.copy(), slice(part.first - series.first, part.stop - series.first)
    counts[rows] = np.clip(part.counts, part.expected - limit, part.expected + limit)
    return replace(series, counts=counts)


def _ends(
    series: Series, span: Span, inflation: float, least_score: float
) -> tuple[NDArray[np.int64], Array]:
    """Return the bins that may be the first after the episode, and their posterior."""
    start = max(span.onset, series.first)
    edges = _edges(start, series.stop, start, span.end or series.stop, series.stop)
    ends = edges[edges > max(span.bin, start)]
    if not len(ends):
        return np.array([series.stop]), np.ones(1)
    least = _least_ratio(series, span, inflation, least_score)
    if span.returned and span.end:
        series = _tamed(series, span.end, series.stop)
    logs = _levels(series, edges, inflation).reached(span.sign, least)
    return ends, _chances(logs[-len(ends) :], ends)


def _latest_ratio(series: Series, inflation: float) -> float | None:
    """Return the ratio in the last of the likeliest levels. Growing counts can only raise it."""
    versions = [series, series.without(series.growing)] if series.growing.any() else [series]
    ratios = []
    for version in versions:
        counts, expected, _ = version.seen
        if not len(seen := np.flatnonzero(expected)):
            continue
        stop = version.first + int(seen[-1]) + 1
        edges = _edges(max(version.first, stop - QUIET_BINS), stop, version.first, stop)
        row = edges[_levels(version, edges, inflation).last_start()] - version.first
        ratios.append(float(counts[row:].sum() / expected[row:].sum()))
    return max(ratios, default=None)


def _noise(quiet: Series, duration: int) -> tuple[float, float]:
    """Return the `inflation` and the `error` of a `Head`, for an episode of this duration.

    An error of the normal is shared by neighbouring bins, so its variance is the mean covariance
    of the residuals within a window. The error of a mean of all the quiet bins is added.
    """
    counts, expected, variances = quiet.seen[:, quiet.seen[1] > 0]
    if not len(counts):
        return 1.0, 1.0
    scores = abs(_root_scores(counts, expected, variances))
    # The median size of a normal score is 0.6745.
    usual = scores < _PLAIN * max(np.sort(scores)[len(scores) // 2] / 0.6745, 1)
    residuals = ((counts - expected) / np.sqrt(variances))[usual]
    variance = float(residuals @ residuals) / len(residuals)
    width = min(max(duration, 2), len(residuals) // 8)
    covariance = 0.0
    if width > 1:
        sums = np.convolve(residuals, np.ones(width), "valid")
        covariance = max(float(sums @ sums) / len(sums) / width - variance, 0) / (width - 1)
    inflation = max(variance, 1)
    return inflation, covariance + inflation / len(residuals)
