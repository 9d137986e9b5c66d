"""`read`: the streams in a file or a data frame, whatever its layout."""

import copy
import io
import os
from dataclasses import replace
from typing import Any, Unpack

from .._base._calendar import duration
from .._base._types import FilePath
from ._counting._counts import counts_in, transpose
from ._counting._events import events_in
from ._counting._shares import with_exposures
from ._counting._tally import Tally
from ._formats._logs import Log
from ._formats._metric_streams import ONE_SERIES
from ._formats._opening import name_of, open_input, rereadable
from ._formats._prometheus import Query, query_of
from ._schema._accounting import note_unused
from ._schema._roles import layout_of
from ._source import ALL, NONE, NoData, Options, Refuted, Source
from ._stream import Bins, Events, Stream, data_of
from ._unused import warn_of_unused


def read(
    source: Any,
    *,
    bin_width: Any = None,
    prometheus: str | None = None,
    since: Any = None,
    prometheus_token_file: FilePath | None = None,
    prometheus_headers: Any = None,
    prometheus_ca_file: FilePath | None = None,
    prometheus_timeout: Any = None,
    **options: Unpack[Options],
) -> list[Stream]:
    """The streams of events or counts in a file or a data frame.

    No option is needed for most files. Each stream's `notes` tell what was inferred, a guess that
    changes the numbers is also a `DataWarning`, and both name the option that settles it.

    Parameters
    ----------
    source : path, list of paths, file, data frame, series, dict of columns or array
        A table, a log, JSON records, Parquet, Prometheus's formats or a workbook. A file may be
        compressed. Several files, or a pattern such as "app.log*", are read as one.
    bin_width : duration, optional
        Count the events, or add up finer bins, in bins of this width, such as "10 min". A number
        is in the unit of the events' times, or else a number of bins.
    prometheus : str, optional
        The address of a Prometheus server. `source` is then a query, at best of a counter.
    since : duration or date, optional
        How far back that query goes. The default is 21 days.
    prometheus_token_file : path, optional
        A file that holds a bearer token. The default is the variable PDISORDER_PROMETHEUS_TOKEN.
    prometheus_headers : mapping, optional
        More headers for each request, such as {"X-Scope-OrgID": "shop"}.
    prometheus_ca_file : path, optional
        The certificates to trust in place of the system's, in the PEM format.
    prometheus_timeout : duration, optional
        How long to wait for an answer. A number is in seconds, and the default is 30.
    **options
        match : str
            Keep the entries of a log, or the rows, in which this regular expression is found.
        column, time_column, by, exposure : str or int
            The column of the counts, the times, the streams' names or the denominator, by its name
            or its number from 1. "none" says that there is none. `exposure` may also be an array,
            "all" for all the entries of which `match` picks some, or a second query. `by` may be
            a list of columns, which name a stream together.
        stream : str
            Keep only the stream with this name.
        kind : {"counts", "events", "gaps"}
            What the rows hold.
        absent : {"zero", "missing"}
            What a bin with no row means.
        cumulative : bool
            Whether the counts are running totals.
        labels : {"start", "end"}
            Which end of its bin a time names.
        year : int
            The first year of dates that have none.
        sheet : str or int
            The sheet of a workbook.
        date_order, decimal, encoding, time_zone
            As for `read_events`.

    Returns
    -------
    list of Stream
        In the order of the file.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("falls.csv").write_text("month,East,West\\nJan-24,4,7\\nFeb-24,2,5\\nMar-24,3,9")
    >>> [(stream.name, stream.counts.tolist()) for stream in read("falls.csv")]
    [('East', [4.0, 2.0, 3.0]), ('West', [7.0, 5.0, 9.0])]
    """
    origin = Source.of(name_of(source), options)
    return streams_of(query_of(source, locals(), origin), origin, bin_width)


def streams_of(thing: Any, source: Source, bin_width: Any) -> list[Stream]:
    found = data_in(thing, source, None if bin_width is None else tally_for(bin_width, source))
    if bin_width is not None:
        found = [in_bins(data, bin_width, source, len(found)) for data in found]
        if any(any(bins.unfinished) for bins in found):
            source.note("the first and the last bin may be unfinished")
    return [Stream(data, source.notes) for data in found]


def tally_for(bin_width: Any, source: Source) -> Tally:
    if bin_width is None:
        return Tally(None)
    width, timed = duration(source.flag("bin_width"), bin_width)
    return Tally(max(round(width), 1) if timed else None)


def data_in(thing: Any, source: Source, tally: Tally | None) -> list[Any]:
    """`Bins` or `Events`. With a `tally`, events are only kept finely enough to be counted."""
    listed = thing if isinstance(thing, list | tuple) else [thing]
    if len(listed) and all(isinstance(stream, Stream) for stream in listed):
        source.refuse_covariates("a stream has no columns")
        return [data_of(stream) for stream in listed]
    asked = source.trial()  # Reading settles some of the options.
    is_share = source.all_are_exposure and source.match is not None
    position = thing.tell() if isinstance(thing, io.IOBase) and thing.seekable() else None
    is_pipe = (
        isinstance(thing, str | os.PathLike) and os.path.exists(thing) and not os.path.isfile(thing)
    )
    source.can_reread = position is not None or not (isinstance(thing, io.IOBase) or is_pipe)
    notes = source.notes.copy()
    while True:
        try:
            data = (_shares_in if is_share else _data_in)(thing, source, copy.deepcopy(tally))
            break
        except Refuted:
            source.notes[:], source.parts, source.guesses = notes, [], dict(asked.guesses)
            if position is not None:
                thing.seek(position)
    warn_of_unused(asked, source, data)
    return data


def _shares_in(thing: Any, source: Source, tally: Tally | None) -> list[Any]:
    """Read what matches, and then read all entries as its exposure."""
    if isinstance(thing, Query):
        return _data_in(thing, source, tally)
    whole_source, whole_tally = source.trial(match=None, exposure=NONE), copy.deepcopy(tally)
    with rereadable(thing) as reopen:
        try:
            part_source = replace(source, exposure=NONE)
            parts = _data_in(reopen(), part_source, tally)
        except NoData as error:
            source.note(str(error).removeprefix(f"{source.name}: "))
            parts = []
        whole_source.guesses = source.guesses
        whole_source.by = source.by or [x for x in source.named_by if x != ONE_SERIES] or NONE
        try:
            wholes = _data_in(reopen(), whole_source, whole_tally)
        except ValueError as error:
            raise type(error)(
                f"{error} (all entries are read for {source.option('exposure', ALL)})"
            ) from None
    source.form, source.zeros_written = whole_source.form, True
    return with_exposures(parts, wholes, source)


def _data_in(thing: Any, source: Source, tally: Tally | None) -> list[Any]:
    with open_input(thing, source, counts=source.kind in (None, "counts")) as found:
        if isinstance(found, Log):
            source.refuse_covariates("it is a log")
            source.form = "JSON log" if found.objects else "log"
            return events_in(found, None, source, tally)
        table, layout = transpose(found, source) or (found, layout_of(found, source))
        if layout.kind == "counts":
            data = counts_in(table, layout, source)
        else:
            data = events_in(table, layout, source, tally)
        note_unused(table, layout, source)
        return data


def in_bins(data: Bins | Events, bin_width: Any, source: Source, streams: int) -> Bins:
    if isinstance(data, Bins):
        return data.widen(bin_width, source)
    return data.count_in_bins(data.calendar(bin_width, source), source, streams)
