"""What a scan chooses when the user does not: the width of the bins, and the history."""

import datetime as dt
import math
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from .._base._calendar import MONTH, Calendar, spoken
from .._monitor._engine import ENOUGH_BINS, ENOUGH_CYCLES
from .._reading._schema._frequency import ROUND_WIDTHS, check_size, round_calendar
from .._reading._source import Source
from .._reading._stream import Bins, Events
from .._reading._values._dates import is_date, moment_of

# Narrow bins show a change sooner, until they are nearly empty or too many to fit quickly.
_MOST_BINS, _FEW_BINS, _LEAST_MEAN = 4000, 150, 2
_MOST_ROWS = 50_000  # A table of counts with more rows is added up into wider bins.

Data = TypeVar("Data", Bins, Events)


def in_round_bins(data: list[Any], source: Source) -> list[Bins]:
    """Return the streams in bins of a round width. Counts keep their bins unless they are many."""
    first, option = data[0], source.option("bin_width")
    if isinstance(first, Bins):
        fine, size = first.calendar or Calendar(), len(first.counts)
        widths = [
            w for w in ROUND_WIDTHS if w % fine.step == 0 and size * fine.step < _MOST_ROWS / 2 * w
        ]
        if not fine.dated or size <= _MOST_ROWS or not widths:
            return data
        source.note(
            f"its bins are many, and were added up to {spoken(widths[0])}; {option} changes that"
        )
        return [bins.widen(np.timedelta64(widths[0], "us"), source) for bins in data]
    span = first.span[1] - first.span[0]
    if span <= 0:
        raise source.error(
            "all of its events have the same time, so it has no history to learn from"
        )
    mean = max(np.mean([events.total for events in data]), 1)
    least = span / min(_MOST_BINS, max(mean / _LEAST_MEAN, _FEW_BINS))
    if first.dated:
        width: float = next(
            (w for w in ROUND_WIDTHS if w >= least and (w >= MONTH or w % _resolution(first) == 0)),
            ROUND_WIDTHS[-1],
        )
    else:
        width = next(
            w for n in (1, 2, 5, 10) if (w := n * 10.0 ** math.floor(math.log10(least))) >= least
        )
    calendar = round_calendar(first.span[0], width, first.dated, first.zone)
    chosen = spoken(width) if first.dated else f"width {width:g}"
    source.note(f"chose bins of {chosen}; {option} changes that")
    return [events.count_in_bins(calendar, source, len(data)) for events in data]


def until(data: Data, end: Any, source: Source, streams: int) -> Data:
    """Return the stream as it stood at `end`, padded with missing bins if it ends sooner."""
    if isinstance(data, Events):
        last = moment_of("end", end, data.dated, data.zone, source)
        if last <= data.span[0]:
            raise source.error(f"it begins after {source.option('end', end)}")
        return data.until(last)
    calendar = data.calendar or Calendar()
    last = moment_of("end", end, calendar.dated, calendar.zone, source)
    size = max(int(calendar.bins_of(np.array([last]))[0]), 0)
    check_size(size, streams, source)

    def resized(values: Any) -> Any:
        return np.append(values[:size], np.full(max(size - len(values), 0), np.nan))

    return replace(
        data,
        counts=resized(data.counts),
        exposure=None if data.exposure is None else resized(data.exposure),
        covariates=data.covariates and {name: resized(x) for name, x in data.covariates.items()},
    )


def earliest(streams: list[Bins]) -> Bins:
    """Return the stream whose first count comes first, which sets the whole file's history."""
    return min(streams, key=lambda bins: np.append(np.isfinite(bins.counts), True).argmax())


def history_of(bins: Bins, history: Any, periods: tuple[float, ...], source: Source) -> int:
    """Return the number of bins in the history."""
    calendar, size = bins.calendar or Calendar(), len(bins.counts)
    if history is None:
        # A stream that begins late in a table has its own first third.
        first = max(int(np.isfinite(bins.counts).argmax()) if size else 0, bins.unfinished[0])
        size -= first
        cycles = [
            n * p
            for p in periods
            for n, share in ((ENOUGH_CYCLES, 0.55), (3, 0.45))
            if n * p <= share * size
        ]
        return first + math.ceil(max(size / 3, min(ENOUGH_BINS, size // 2), *cycles))
    if isinstance(history, dt.date | np.datetime64) or (
        isinstance(history, str) and is_date(history)
    ):
        end = moment_of("history", history, calendar.dated, calendar.zone, source)
        length = int(calendar.bins_of(np.array([end]))[0])
    else:
        length = round(calendar.bins_in(source.flag("history"), history))
    if not 0 < length <= size:
        raise ValueError(
            f"{source.option('history', history)} ends {'before' if length <= 0 else 'after'} the "
            f"data, which have {calendar.span(size)}"
        )
    return length


def _resolution(events: Events) -> int:
    """Return the times' resolution. Bins that are no multiple of it would show a false season."""
    sample = events.times[:: max(1, len(events.times) // 5000)][1:-1]
    steps = np.diff(sample)
    resolution = int(np.gcd.reduce(steps)) if np.count_nonzero(steps) > 20 else 1
    return max(
        (w for w in ROUND_WIDTHS if resolution % w == 0 and w % events.grain == 0),
        default=events.grain,
    )
