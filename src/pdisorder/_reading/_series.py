"""One series of a kind that is known beforehand: events, gaps, lifetimes or counts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base._calendar import MONTH, SECOND, spoken
from .._base._text import plural
from .._base._types import Array
from . import _names
from ._counting._counts import counts_in, transpose
from ._counting._events import collect_times, entries_in, gaps_in
from ._formats._frames import has_dates, is_tally
from ._formats._logs import Log
from ._formats._opening import open_input
from ._schema import _columns
from ._schema._roles import Layout, layout_of
from ._schema._time_column import TimeReader, Times, order_of
from ._source import Source, quote
from ._stream import Bins, Stream, data_of
from ._tables._table import Table

_YES = frozenset({"true", "t", "yes", "y"})
_NO = frozenset({"false", "f", "no", "n"})


def events(thing: Any, source: Source, *, strict: bool = False) -> Times:
    """Times in order. A column of counts beside them is a warning or, if `strict`, an error."""
    with open_input(thing, source) as found:
        return events_of(found, source, strict=strict)


def events_of(found: Table | Log, source: Source, *, strict: bool = False) -> Times:
    """`events`, for a file that is open."""
    counted = None
    if isinstance(found, Log):
        times, kept = collect_times(*entries_in(found, source, numbers=True))
    else:
        time = _columns.find_event_times(found, source)
        reader = TimeReader(found, time, source, numbers=True)
        counted = _column_of_counts(found, time, source)
        if counted and strict:
            raise source.error(
                f"column {counted!r} holds counts, but the rule is for single events; solve "
                "it with --bin-width, or name the times with --column if each row is one "
                "event"
            )
        times, kept = collect_times(reader, ((cells, None) for cells in found.blocks))
    times = times if kept.all() else times.take(kept)
    times = times.take(order_of(times, source))
    steps = np.diff(times.values)
    if len(steps) >= 10 and (steps == steps[0]).all():
        source.warn(
            f"the times in column {times.column!r} are evenly spaced, as events never are; "
            "if the rows hold counts, use a model with a bin width"
        )
    elif counted:
        source.warn(
            f"each row is taken as one event, though column {counted!r} seems to hold counts; "
            "read_counts reads those"
        )
    return times


def gaps(thing: Any, source: Source) -> Times:
    """The times that a column of gaps between events adds up to."""
    with open_input(thing, source) as found:
        return gaps_of(_require_table(found, source, "gaps"), source)


def gaps_of(table: Table, source: Source) -> Times:
    """`gaps`, for a file that is open."""
    column = _columns.find_durations(table, source, None)
    lines, values = gaps_in(table, Layout("gaps", {}, [column]), source)
    return Times(table.label(column), np.cumsum(values), lines)


def lifetimes(
    thing: Any, source: Source, option: str, flags: str | None
) -> tuple[str, Array, NDArray[np.bool_] | None]:
    """The name of the column, the lifetimes, and the yes-or-no column `flags`."""
    source.several_columns = flags is not None
    with open_input(thing, source) as found:
        table = _require_table(found, source, "lifetimes")
        blocks = list(table.blocks)
    flagged = None if flags is None else _columns.find_column(table, source, option, flags)
    column = _columns.find_durations(table, source, flagged)
    lines, values = gaps_in(
        replace(table, blocks=iter(blocks)), Layout("gaps", {}, [column]), source, ""
    )

    def cells(column: int) -> list[str]:
        return [cell.strip() for block in blocks for cell in block.columns[column]]

    if flagged is None:
        for other in set(range(len(table.names))) - {column}:
            if len(answers := set(map(_parse_flag, cells(other)))) == 2 and None not in answers:
                source.warn(
                    f"every lifetime is taken as complete; if column {table.label(other)!r} marks "
                    f"censoring, give {source.option('observed')} or {source.option('censored')}"
                )
        return table.label(column), values, None
    marks = list(map(_parse_flag, cells(flagged)))
    if None in marks:
        i = marks.index(None)
        raise source.error(f"{quote(cells(flagged)[i])} is not 0 or 1, yes or no", int(lines[i]))
    return table.label(column), values, np.array(marks, bool)


def counts(thing: Any, source: Source, *, quietly: bool = False) -> Bins:
    """A bin that has no row is missing, which is a warning unless `quietly`."""
    with open_input(thing, source, counts=True) as found:
        table = _require_table(found, source, "counts")
        table, layout = transpose(table, source) or (table, layout_of(table, source, single=True))
        streams: list[Bins] = counts_in(table, layout, source, single=True)
    if len(streams) > 1:
        names = [stream.name for stream in streams]
        raise source.error(
            f"it holds {len(names)} streams, {names!r:.200}; choose one with "
            f"{source.option('stream')}"
        )
    missing = int(np.isnan(streams[0].counts).sum())
    if missing and not (quietly and not any("no row" in note for note in source.notes)):
        source.warn(f"took {plural(missing, 'missing bin')} as unknown, not as zero")
    return streams[0]


def bins_in_memory(
    name: str, data: Any, exposure: Any = None, covariates: Sequence[str] = ()
) -> Bins | None:
    """The counts of a stream, a frame or a dated series. None for data that have no labels."""
    if covariates:
        source = Source(name, exposure=exposure, covariates=tuple(covariates))
        if not (hasattr(data, "columns") or isinstance(data, Mapping)):
            source.refuse_covariates("it has no columns")
        return counts(data, source, quietly=True)
    if isinstance(data, Stream):
        if not isinstance(bins := data_of(data), Bins):
            raise ValueError(f"{name} holds events; count them first, with read(..., bin_width=)")
        if exposure is not None:
            whole = np.ndim(exposure) and len(exposure) == len(bins.counts)
            exposure = (
                np.asarray(exposure)[: len(bins.trim_unfinished().counts)] if whole else exposure
            )
            return replace(bins.trim_unfinished(), exposure=exposure)
        return bins.trim_unfinished()
    if not (has_dates(data) or is_tally(data)):
        return None
    if not len(data) or (not hasattr(data, "columns") and data.isna().all()):
        return Bins(name, np.full(len(data), np.nan), None, exposure)
    return counts(data, Source(name, exposure=exposure), quietly=True)


def check_width(name: str, bins: Bins, seconds: float) -> None:
    """Refuse dated counts whose bins are not as wide as a model's."""
    calendar = bins.calendar
    if not (calendar and calendar.dated and len(bins.counts) > 1):
        return
    # A month may be a tenth shorter than the mean month.
    if abs(calendar.step / (seconds * SECOND) - 1) > (0.11 if calendar.step >= MONTH else 0.02):
        raise ValueError(
            f"{name} has bins of {spoken(calendar.step)}, but the model's bin_width is "
            f"{spoken(seconds * SECOND)}"
        )


def _require_table(found: Table | Log, source: Source, what: str) -> Table:
    if isinstance(found, Log):
        raise source.error(f"it is a log of events, and holds no {what}")
    return found


def _column_of_counts(table: Table, time: _columns.Parts, source: Source) -> str | None:
    if source.column is not None or source.kind == "events" or len(table.names) == 1:
        return None
    try:
        layout = layout_of(table, source.trial())
    except ValueError:
        return None
    if layout.kind != "counts" or layout.time != time:
        return None
    # A short table says too little by the evenness of its times.
    counted = [
        i
        for i in layout.values
        if set(table.sample(i)) != {"1"}
        and (_names.like_count(table.names[i]) or len(table.head.lines) > 10)
    ]
    return table.label(counted[0]) if counted else None


def _parse_flag(cell: str) -> bool | None:
    word = cell.casefold().replace(",", ".")
    if word in _YES or word.rstrip("0") == "1." or word == "1":
        return True
    return False if word in _NO or (word and not word.strip("0.")) else None
