"""Bins with no row that stand for no events: of streams that come or go, and of a stale feed."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base._calendar import Calendar
from .._base._text import written
from .._base._types import Array
from .._monitor._constants import GRACE
from .._monitor._multistream._checkpoints import Listing
from .._monitor._report import some_of
from .._reading._source import Source
from .._reading._stream import Bins


def with_absent(streams: list[Bins], listed: Mapping[str, Listing], source: Source) -> list[Bins]:
    """With the state's streams that a log or a long table no longer names at all."""
    if not source.named_by or source.stream is not None or source.absent == "missing":
        return streams
    like, names = streams[0], {bins.name for bins in streams}
    counted = like.span is not None or source.absent == "zero"
    blank = replace(like, counts=np.full(len(like.counts), 0 if counted else np.nan), keyed=True)
    gone = [name for name in listed if name not in names]
    return streams + [replace(blank, name=name, groups=listed[name].groups) for name in gone]


def listings_of(streams: list[Bins], listed: Mapping[str, Listing]) -> dict[str, Listing]:
    """Before any silence is filled in."""
    rows = [np.flatnonzero(np.isfinite(bins.counts)) for bins in streams]
    heard, found = max((own[-1] for own in rows if len(own)), default=0), dict(listed)
    for bins, own in zip(streams, rows, strict=True):
        calendar, old = bins.calendar or Calendar(), listed.get(bins.name, Listing())
        found[bins.name] = old._replace(groups=bins.groups)
        if not len(own):
            continue
        # A stream whose next row is for the very next bin was late, and had not stopped.
        after = (
            None
            if old.last is None
            else calendar.bins_of(
                np.array([old.last + calendar.step * 1.5]).astype(calendar.starts(0).dtype)
            )
        )
        late = max(old.late, old.silent if after is not None and after[0] in own else 0)
        found[bins.name] = Listing(
            bins.groups, float(calendar.starts(own[-1])), int(heard - own[-1]), late
        )
    return found


def with_silences(
    streams: list[Bins],
    listed: Mapping[str, Listing],
    listings: Mapping[str, Listing],
    history: int,
    ended: bool,
    source: Source,
) -> list[Bins]:
    """A stream of a long table is silent where it has no row for long, while others have.

    Before its first row that holds only if it arrives after the bin `history`, and between its rows
    only if the table never writes a 0. If observation has `ended`, all are silent up to there.
    `listed` is from the state, and `listings` from this run.
    """
    if source.absent == "missing" or len({len(bins.counts) for bins in streams}) > 1:
        return streams
    heard = np.flatnonzero(np.any([np.isfinite(bins.counts) for bins in streams], axis=0))
    stale, calendar = int(heard[-1]) + 1 if len(heard) else 0, streams[0].calendar or Calendar()
    zeros = source.zeros_written
    found, stopped, blank = [], [], []
    for bins in streams:
        silent, seen = np.zeros(len(bins.counts), bool), np.isfinite(bins.counts[heard])
        if bins.keyed and not seen.all():
            old = listed.get(bins.name)
            since = 0.0 if not old or old.last is None else calendar.starts(heard[0]) - old.last
            lead = max(round(float(since) / calendar.step) - 1, 0)
            grace = max(GRACE, listings[bins.name].late + 1)
            silent[heard] = _long_gaps(seen, lead, grace, between=not zeros)
            plain = bins.exposure is None and not bins.covariates
            if not old and seen.any():
                silent[heard[: seen.argmax()]] = plain and heard[seen.argmax()] >= history
            stopped += [bins.name] * bool(silent.any())
        elif len(streams) > 1 and seen.any() and not seen[-GRACE - 1 :].any():
            blank.append(bins.name)
        silent[stale:] = ended
        found.append(_silenced(bins, silent) if silent.any() else bins)
    option = source.option("absent", "missing")
    if stopped:
        source.guess(
            f"where other streams have rows, a lasting lack of any for {some_of(stopped)} is taken "
            f"as zero; {option} changes that"
        )
    if blank:
        source.note(f"the latest counts of {some_of(blank)} are blank, and so are not watched")
    if ended and stale < len(streams[0].counts):
        source.guess(
            f"there are no counts from {written(calendar.time(stale))} to the end, which is taken "
            f"as a time with no events; {option} changes that"
        )
    return found


def _long_gaps(
    seen: NDArray[np.bool_], lead: int, grace: int, *, between: bool
) -> NDArray[np.bool_]:
    """Which rows lie in a gap that outlasts the grace. The first gap has `lead` more before it."""
    gaps = seen.cumsum()
    lengths = np.bincount(gaps, ~seen)
    lengths[0] += lead
    return np.asarray(~seen & (lengths[gaps] > grace) & (between | (gaps == gaps[-1])))


def _silenced(bins: Bins, silent: NDArray[np.bool_]) -> Bins:
    """The exposure and the covariates stay as they last were."""

    def carried(values: Any) -> Array:
        latest = np.maximum.accumulate(np.arange(len(values)) * np.isfinite(values))
        return np.asarray(np.where(silent, values[latest], values))

    return replace(
        bins,
        counts=np.where(silent, 0, bins.counts),
        exposure=None if bins.exposure is None else carried(bins.exposure),
        covariates=bins.covariates and {name: carried(x) for name, x in bins.covariates.items()},
    )
