"""What lay far outside the band and did not ring, as found from the tracks of a report."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ._episode import QUIET_BINS, Series, Span
from ._track import Track

_BAND_SCORE = 2.0  # A run of bins beyond this score lies outside the 95% band.
# A run is far outside if it reaches this score, which a normal one does once in 1.7 million bins.
# In a report of over 10,000 bins the score is raised, so that chance gives no more near misses.
_FAR_SCORE, _USUAL_BINS = 5.0, 10_000
_MOST_OF_MANY = 20  # near misses in several streams, which is as many as anyone would look into


class Run(NamedTuple):
    """Consecutive bins outside the band, in some streams. The first has the largest `score`."""

    score: float
    span: Span
    tracks: list[Track]

    def series(self) -> Series:
        """Return the sum of the streams, with the quiet bins before the run."""
        start, stop = self.span.onset - QUIET_BINS, (self.span.end or 2**62) + 1
        return sum_of([track.series(start, stop) for track in self.tracks])


def sum_of(parts: Sequence[Series]) -> Series:
    first, stop = min(x.first for x in parts), max(x.stop for x in parts)
    sums, growing = np.zeros((3, stop - first)), np.zeros(stop - first, bool)
    for part in parts:
        rows = slice(part.first - first, part.stop - first)
        sums[:, rows] += part.seen
        growing[rows] |= part.growing
    return Series(first, sums[0], sums[1], sums[2], growing)


def near_misses(
    tracks: Sequence[Track], rung: Mapping[str | None, Sequence[tuple[int, int]]], direction: str
) -> list[Run]:
    """Return the runs in a watched direction that touch none of their stream's `rung` spans.

    Runs of several streams that overlap in time are joined, and only the most extreme are kept.
    """
    size = max(sum(len(track.bins) for track in tracks), _USUAL_BINS)
    far = math.sqrt(_FAR_SCORE**2 + 2 * math.log(size / _USUAL_BINS))
    signs = {"both": (1, -1), "rise": (1,), "fall": (-1,)}[direction]
    runs = [x for track in tracks for x in _runs(track, signs, far, rung.get(track.stream, ()))]
    if len(tracks) < 2:
        return runs
    return sorted(_joined(runs), key=lambda run: -run.score)[:_MOST_OF_MANY]


def _runs(
    track: Track, signs: Sequence[int], far: float, rung: Sequence[tuple[int, int]]
) -> Iterator[Run]:
    series = track.series()
    scores = np.where(np.isnan(series.counts), np.nan, track.scores)
    scores[series.growing & (scores < 0)] = np.nan
    excluded = np.zeros(len(scores), bool)
    for start, stop in rung:
        excluded[max(start - track.first - 1, 0) : max(stop - track.first + 1, 0)] = True
    for sign in signs:
        signed = sign * scores
        if not (signed > far).any():
            continue
        edges = np.flatnonzero(np.diff(signed > _BAND_SCORE, prepend=False, append=False))
        peaks = np.fmax.reduceat(signed, edges[::2])
        for (start, stop), peak in zip(
            edges.reshape(-1, 2)[peaks > far].tolist(), peaks[peaks > far].tolist(), strict=True
        ):
            if excluded[start:stop].any():
                continue
            index = track.first + start + int((signed[start:stop] > far).argmax())
            is_over = stop < len(scores) and not (series.growing[stop] and sign > 0)
            end = track.first + stop if is_over else None
            yield Run(peak, Span(sign, track.first + start, index, end, is_over), [track])


def _joined(runs: list[Run]) -> Iterator[Run]:
    groups: list[list[Run]] = []
    latest: dict[object, tuple[list[Run], float]] = {}  # a group and its end, by clock and sign
    for run in sorted(runs, key=lambda x: x.span.onset):
        key = run.tracks[0].calendar, run.span.sign
        group, end = latest.get(key, ([], -1))
        if run.span.onset >= end:
            groups.append(group := [])
        group.append(run)
        latest[key] = group, max(end, run.span.end or math.inf)
    for group in groups:
        spans, ranked = [x.span for x in group], sorted(group, key=lambda x: -x.score)
        ends = [x.end for x in spans if x.end is not None]
        is_over = len(ends) == len(spans)
        span = spans[0]._replace(
            bin=min(x.bin for x in spans), end=max(ends) if is_over else None, returned=is_over
        )
        yield Run(ranked[0].score, span, list(dict.fromkeys(x.tracks[0] for x in ranked)))
