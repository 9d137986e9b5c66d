"""From a log, or a table whose rows are events, to their times."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base._calendar import DAY
from ..._base._text import plural
from ..._base._types import Array
from .._decoding._encoding import Block
from .._formats._fields import FieldReader
from .._formats._logs import Log, entries_of
from .._schema._frequency import MAX_STREAMS, check_size, grid_of
from .._schema._roles import Layout
from .._schema._time_column import TimeReader, Times, order_of, stamp_reader
from .._source import ALL, NONE, Source
from .._stream import Bins, Events
from .._tables._cells import Cells, Lines
from .._tables._table import Table
from ._columnar import Key, rows_of
from ._groups import Groups, groups_of, select_streams
from ._tally import Tally

# Blocks of rows, each with the marks of those that `match` found, if it was given.
Entries = Iterator[tuple[Cells, NDArray[np.bool_] | None]]


def entries_in(log: Log, source: Source, *, numbers: bool = False) -> tuple[TimeReader, Entries]:
    entries = entries_of(log.blocks, log.stamper, source)
    first = next((entry for entry in entries if len(entry[0].lines)), None)
    if first is None:
        raise source.error("no line holds a time stamp")
    reader = stamp_reader(first[0], source, numbers=numbers and not log.objects)
    return reader, itertools.chain([first], entries)


def collect_times(
    reader: TimeReader, entries: Entries, tally: Tally | None = None
) -> tuple[Times, NDArray[Any]]:
    """The times of all entries in the order of the file, and how many events each stands for."""
    parts: list[Any] = []
    for cells, found in entries:
        block = reader.add(cells), np.ones(len(cells.lines), bool) if found is None else found
        if tally:
            tally.add(*block)
        else:
            parts.append((*block, cells.lines))
    if tally and not tally.empty:
        coded, weights = tally.result()
        return reader.finish(coded, None), weights
    coded, weights, lines = (
        np.concatenate(x) for x in zip(*parts or [(np.empty(0),) * 3], strict=True)
    )
    del parts
    return reader.finish(coded, lines), weights


def events_in(
    found: Table | Log, layout: Layout | None, source: Source, tally: Tally | None
) -> list[Any]:
    """Streams of `Events`, or of daily `Bins` if the dates have no time of day."""
    groups = None
    if isinstance(found, Log):
        if source.all_are_exposure:
            raise source.needs_match()
        if not (source.exposure is None or str(source.exposure) == NONE):
            raise source.error(
                f"it is a log, with no column for {source.option('exposure')}; "
                f"{source.option('exposure', ALL)} takes all its entries"
            )
        if source.keys in ([], [NONE]):
            times, weights = collect_times(*entries_in(found, source), tally)
        else:
            times, weights, groups = _keyed_events(found, source)
    elif layout is None:
        raise AssertionError("a table has a layout")
    elif layout.kind == "gaps":
        sums = np.cumsum(gaps_in(found, layout, source)[1])
        name = found.names[layout.values[0]] or "events"
        return [Events(name, sums, None, (0.0, float(sums[-1:].sum())))]
    elif layout.values:
        return _true_rows(found, layout, source)
    elif layout.keys:
        rows = rows_of(found, layout, source)
        assert rows.times is not None
        times, weights = rows.times, np.ones(len(rows.lines), bool)
        groups = groups_of(rows.keys, None, source)
    else:
        entries = ((cells, None) for cells in found.blocks)
        times, weights = collect_times(TimeReader(found, layout.time, source), entries, tally)
    if not len(weights):
        raise source.no_data(
            "it holds no events" if source.match is None else f"no row matches {source.match!r}"
        )
    if not weights.any():
        source.warn(f"no line matches {source.match!r}")
    order = order_of(times, source, quietly=True)
    times, weights = times.take(order), weights[order]
    span, zone = (times.values[0].item(), times.values[-1].item()), times.local or times.zone
    whole = Events("events", times.values, zone, span, weights, tally.grain if tally else 1)
    if groups:
        codes, values = groups.codes[order][weights], times.values[weights]
        parts = np.split(values[np.argsort(codes, kind="stable")], np.bincount(codes).cumsum()[:-1])
        streams = [
            replace(whole, name=name, times=part, weights=None, groups=own)
            for name, own, part in zip(groups.names, groups.labels, parts, strict=True)
        ]
        streams = [streams[i] for i in select_streams(groups.names, source)]
    elif weights.dtype == bool:
        streams = [replace(whole, times=times.values[weights], weights=None)]
    else:
        streams = [whole]
    steps = np.diff(times.values[:1000])
    if isinstance(found, Log) and source.match is None and len(steps) > 20 and not np.ptp(steps):
        source.note(
            "each line is taken as one event, though they come like clockwork; if they hold "
            f"counts, name those with {source.option('column')}"
        )
    if times.whole_days and source.kind != "events" and isinstance(found, Table):
        return _count_by_day(streams, times, source)
    return streams


def _true_rows(table: Table, layout: Layout, source: Source) -> list[Any]:
    """The rows whose column is true, with the rows in which it is known as their exposure."""
    rows = rows_of(table, layout, source)
    assert rows.times is not None
    (truths,), groups = rows.values.values(), groups_of(rows.keys, None, source)
    if np.isnan(truths).any():
        source.note(
            f"left out {plural(np.isnan(truths).sum(), 'row')} that say neither true nor false"
        )
    order = np.arange(len(truths))[order_of(rows.times, source, quietly=True)]
    times, zone = rows.times.values, rows.times.local or rows.times.zone
    span, streams = (times.min().item(), times.max().item()), []
    names = groups.names if groups else [table.label(layout.values[0])]
    for i in select_streams(names, source):
        own = order[groups.codes[order] == i] if groups else order
        whole = Events(names[i], times[own[truths[own] >= 0]], zone, span)
        whole = replace(whole, groups=groups.labels[i] if groups else ())
        streams.append(replace(whole, times=times[own[truths[own] > 0]], exposure=whole))
    return _count_by_day(streams, rows.times, source) if rows.times.whole_days else streams


def _keyed_events(log: Log, source: Source) -> tuple[Times, NDArray[Any], Groups]:
    """As `collect_times`, with the stream of each entry, which its first line names."""
    fields, texts = FieldReader(source.keys, source), dict[int, str]()
    keys, named = [Key(label) for label in fields.labels], False

    def remembered() -> Iterator[Block]:
        for block in log.blocks:
            texts.update(enumerate(block.text.split("\n"), block.line))
            yield block

    def noted(entries: Entries) -> Entries:
        nonlocal named
        for cells, found in entries:
            lines = (cells.lines if found is None else cells.lines[found]).tolist()
            values = [fields(texts[line]) for line in lines]
            named = named or any(values)
            for i, key in enumerate(keys):
                if not key.add([own[i] if own else "" for own in values]):
                    check_size(1, MAX_STREAMS + 1, source)
            for line in cells.lines[-1:].tolist():  # its entry may go on in the next block
                later = {number: text for number, text in texts.items() if number >= line}
                texts.clear()
                texts.update(later)
            yield cells, found

    reader, entries = entries_in(log._replace(blocks=remembered()), source)
    times, weights = collect_times(reader, noted(entries))
    if not weights.any():
        raise source.no_data(f"no line matches {source.match!r}")
    if not named:
        label = fields.labels[0]
        raise source.error(
            f"it is a log with no columns for {source.option('by')}, and no line has a field "
            f"{label}=; name a group in {source.option('match')}, as in '(?P<{label}>web\\d+)'"
        )
    groups, codes = groups_of(keys, None, source), np.zeros(len(weights), np.int64)
    assert groups
    codes[weights] = groups.codes
    return times, weights, groups._replace(codes=codes)


def gaps_in(
    table: Table,
    layout: Layout,
    source: Source,
    hint: str = "; if it stands for time without an event, remove it and give the end",
) -> tuple[Lines, Array]:
    """The lines of a column of durations, and its numbers."""
    rows = rows_of(table, layout, source)
    values = rows.values[layout.values[0]]
    if (values < 0).any():
        i = int(np.argmax(values < 0))
        raise source.error(
            f"a duration cannot be negative ({values[i]:g}){hint}", int(rows.lines[i])
        )
    return rows.lines, values


def _count_by_day(streams: list[Events], times: Times, source: Source) -> list[Bins]:
    """Cases that are dated by their day, or by their week or month, are counts."""
    grid = grid_of(replace(times, values=np.unique(times.values), lines=None))
    even = grid and len(grid[1]) > 7 and (grid[0].starts(grid[1]) == np.unique(times.values)).all()
    calendar = grid[0] if grid and even else streams[0].calendar(np.timedelta64(DAY, "us"), source)
    source.note(
        "the dates have no time of day, so the rows are counted in bins; "
        f"{source.option('kind', 'events')} changes that"
    )
    return [
        replace(one.count_in_bins(calendar, source, len(streams)), span=None) for one in streams
    ]
