"""From a table whose rows are bins, or whose columns are, to streams of counts."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base._calendar import DAY, HOUR, WEEK, Calendar
from ..._base._text import plural
from ..._base._types import Array
from .. import _names
from .._clock_changes import is_lone, repeated_hours
from .._formats._frames import as_text
from .._schema._accounting import note_left_out
from .._schema._frequency import Places, check_size, grid_of, shift_to_starts
from .._schema._roles import Layout
from .._schema._time_column import Times, is_newest_first, order_of
from .._source import Source
from .._stream import Bins, Events, means_in_bins
from .._tables._cells import Cells
from .._tables._table import Table
from .._values._dates import is_date
from . import _cumulative
from ._columnar import Rows, rows_of
from ._groups import Groups, groups_of, select_streams

_LEAST_ROWS = 7  # More must be alike before a column counts as constant.
_SMALL = 3  # a stream in which such counts are common would also have zeros


def counts_in(table: Table, layout: Layout, source: Source, *, single: bool = False) -> list[Any]:
    """Streams of `Bins`, or of weighted `Events` if the times are uneven.

    With `single`, for a model that the user has stated, uneven rows are consecutive bins.
    """
    name = " ".join(table.names[i] for i in layout.time.values())
    numbers = single and not _names.like_week(name) and _names.part_of_date(name) != "month"
    rows = rows_of(table, layout, source, numbers=numbers)
    if all(np.isnan(values).all() for values in rows.values.values()):
        raise source.no_data("it holds no counts")
    for values in rows.values.values():
        _cumulative.check_counts(values, rows.lines, source, labelled=rows.times is not None)
    calendar, places, groups = _assign_bins(rows, source, single)
    if len(rows.values) > 1 and not (source.all_columns or source.stream):
        rows = _without_constants(rows, groups, table, source)
    labels = {
        i: table.label(i) if table.names[i] or len(rows.values) > 1 else "counts"
        for i in rows.values
    }
    parts = groups.names if groups else [""]
    names = [
        ", ".join(filter(None, (part, label * (len(labels) > 1 or not groups))))
        for label in labels.values()
        for part in parts
    ]
    if len(set(names)) < len(names):
        firsts = {name: i for i, name in reversed(list(enumerate(names)))}
        names = [x if firsts[x] == i else f"{x} ({i + 1})" for i, x in enumerate(names)]
    codes = groups.codes if groups else np.zeros(len(rows.lines), np.int64)
    if places is None:
        source.refuse_covariates("its times are uneven")
        streams: list[Any] = _build_weighted_events(
            rows, list(labels.values()), codes, names, source
        )
    else:
        streams = _build_bins(
            rows, list(labels.values()), calendar, places, codes, names, source, single
        )
    if groups:
        each = groups.labels * len(labels)
        streams = [replace(x, groups=own) for x, own in zip(streams, each, strict=True)]
    return [streams[i] for i in select_streams(names, source)]


def _without_constants(rows: Rows, groups: Groups | None, table: Table, source: Source) -> Rows:
    """A column that never changes within a stream is no stream, if another does change."""
    codes = groups.codes if groups else np.zeros(len(rows.lines), np.int64)
    firsts = np.unique(codes, return_index=True)[1][codes]
    constant = {
        i
        for i, values in rows.values.items()
        if len(codes) > _LEAST_ROWS * (codes.max() + 1) and (values == values[firsts]).all()
    }
    if source.known_streams:  # A stream that has fallen silent must ring.
        constant = {i for i in constant if table.label(i) in source.guesses.get("constant", ())}
    if len(constant) == len(rows.values):
        return rows
    if labels := [table.label(i) for i in sorted(constant)]:
        source.guesses["constant"] = labels
    note_left_out(labels, "the same number throughout", source)
    return replace(rows, values={i: x for i, x in rows.values.items() if i not in constant})


def transpose(table: Table, source: Source) -> tuple[Table, Layout] | None:
    """The same data with the times down a column, if they run across the top."""
    dated = [
        i
        for i, name in enumerate(table.names)
        if is_date(name) or (len(name) == 4 and "1800" < name < "2100" and name.isdecimal())
    ]
    if len(dated) < 3 or len(dated) <= len(table.names) / 2 or "date" in table.kinds:
        return None
    source.refuse_covariates("its times run across the top")
    naming = [i for i in range(dated[0]) if table.kinds[i] is None] or list(range(min(dated[0], 1)))
    unused = sorted({*range(len(table.names))} - {*dated, *naming})
    note_left_out([table.label(i) for i in unused], "neither a time nor a name", source)
    names: list[str] = []
    series: list[Any] = []
    for cells in table.blocks:
        check_size(len(dated), len(names) + len(cells.lines), source)
        columns = [as_text(cells.columns[i]) for i in naming] or [[""] * len(cells.lines)]
        words = zip(*columns, strict=True)
        names += [", ".join(filter(None, map(str.strip, row))) for row in words]
        series += zip(*(as_text(cells.columns[i]) for i in dated), strict=True)
    source.note("the times run across the top, and each row is a stream")
    labels = [table.names[i] for i in dated]
    cells = Cells([labels, *series], np.zeros(len(dated), np.int64))
    kinds: list[str | None] = ["date" if is_date(labels[0]) else "number", *["number"] * len(names)]
    layout = Layout("counts", {"time": 0}, list(range(1, len(names) + 1)))
    return Table(["time", *names], kinds, cells, iter([cells]), table.delimiter), layout


def _assign_bins(
    rows: Rows, source: Source, single: bool
) -> tuple[Calendar | None, Places | None, Groups | None]:
    """The calendar, each row's bin, and the streams. There are no bins if the times are uneven."""
    if (times := rows.times) is None:
        groups = groups_of(rows.keys, None, source)
        return None, _number_within_streams(groups, len(rows.lines)), groups
    if (times.values[1:] > times.values[:-1]).all():
        distinct, which = times.values, np.arange(len(times.values))
    else:
        distinct, which = np.unique(times.values, return_inverse=True)
    groups = groups_of(rows.keys, which, source)
    turn = _number_within_streams(groups, len(which))
    if not (times.dated or groups):
        # Numbers of weeks or months begin again each year.
        restarts, back = times.values[1:][np.diff(times.values) < 0], is_newest_first(times.values)
        if len(distinct) < len(which) or (len(restarts) and restarts.max() <= 1 and not back):
            source.warn(
                f"column {times.column!r} repeats or wraps; each row is taken as the next bin"
            )
            return None, turn[:: -1 if back else 1], None
    if source.step and source.step < DAY:
        places = (times.values - distinct[0]) // source.step
        return Calendar(int(distinct[0]), source.step, True, times.zone), places, groups
    if groups is None:
        order_of(times, source)
    if grid := grid_of(replace(times, values=distinct, lines=None)):
        return _align_labels(grid[0], times, source), grid[1][which], groups
    if single:
        source.warn(
            f"column {times.column!r} is unevenly spaced; each row is taken as the next bin"
        )
        return None, which, groups
    return None, None, groups


def _number_within_streams(groups: Groups | None, size: int) -> Places:
    """The number of each row within its stream."""
    if groups is None:
        return np.arange(size)
    places, sizes = np.empty(size, np.int64), np.bincount(groups.codes)
    places[np.argsort(groups.codes, kind="stable")] = np.arange(size) - (
        sizes.cumsum() - sizes
    ).repeat(sizes)
    return places


def _align_labels(calendar: Calendar, times: Times, source: Source) -> Calendar:
    if source.labels == "end":
        return shift_to_starts(calendar, times.whole_days)
    if source.labels is None and _names.like_end(times.column):
        source.guess(
            f"column {times.column!r} is read as the end of each bin; "
            f"{source.option('labels', 'start')} changes that"
        )
        return shift_to_starts(calendar, times.whole_days)
    weekly = calendar.dated and calendar.step == WEEK
    if source.labels is None and weekly and calendar.time(0).weekday() > 3:
        source.note(
            "each date is taken as the first day of its week; if it is the last, give "
            f"{source.option('labels', 'end')}"
        )
    return calendar


def _build_bins(
    rows: Rows,
    labels: list[str],
    calendar: Calendar | None,
    places: Places,
    codes: NDArray[Any],
    names: list[str],
    source: Source,
    single: bool,
) -> list[Bins]:
    shape = int(codes.max()) + 1, int(places.max()) + 1
    check_size(shape[1], len(names), source)
    cells = codes * shape[1] + places
    filled = np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)

    def lay_out(values: Array) -> Array:
        sums: Any = np.bincount(cells, values, filled.size).reshape(shape)
        if filled.max() > 1:
            equal = (sums.flat[cells] == values * filled.flat[cells]).all()
            sums = _merge_duplicates(sums, filled, equal, calendar, source)
        sums[filled == 0] = np.nan
        return np.asarray(sums)

    exposures = None if rows.exposure is None else lay_out(rows.exposure)
    covariates = {
        name: means_in_bins(cells, values, filled.size).reshape(shape)
        for name, values in rows.covariates.items()
    }
    absent = filled == 0
    has_zeros = bool((np.sum(list(rows.values.values()), axis=0) == 0).any())
    source.zeros_written = has_zeros or source.step is not None
    for hour in repeated_hours(calendar, shape[1]):
        # The events of the pass that has no rows are in the other's, so it is not empty.
        absent[is_lone(filled[:, hour] > 0), hour] = False
    streams: list[Bins] = []
    for label, values in zip(labels, rows.values.values(), strict=True):
        counts, own, exposure = lay_out(values), calendar, exposures
        # A cell that was left blank, or withheld, is no silence.
        keyed = (np.isnan(counts) == absent).all(axis=1) & (
            bool(source.named_by) and source.absent is None
        )
        if _cumulative.are_running_totals(counts, label, source, cautious=single):
            counts, own = _cumulative.steps_of(counts, source), calendar and calendar.shifted(1)
            exposure = None if exposures is None else exposures[:, 1:]
        elif absent.any() and not (source.replicas and source.absent is None):
            is_cautious = single or exposure is not None or source.step is not None
            _fill_absent(counts, absent, source, is_cautious)
        for i, row in enumerate(np.rint(counts)):
            first = shape[1] - len(row)  # running totals lose their first bin
            beside = {name: means[i, first:] for name, means in covariates.items()} or None
            exposed = None if exposure is None else exposure[i]
            name = names[len(streams)]
            streams.append(Bins(name, row, own, exposed, covariates=beside, keyed=bool(keyed[i])))
    return streams


def _merge_duplicates(
    sums: Array, filled: Places, equal: Any, calendar: Calendar | None, source: Source
) -> Array:
    """What to make of several rows for one bin, given their sums and whether they are `equal`."""
    twice = np.flatnonzero((filled > 1).any(axis=0))
    rare = filled.max() == 2 and len(twice) <= max(1, filled.shape[1] / 20)
    if rare and calendar and calendar.dated and not calendar.zone and calendar.step <= HOUR:
        walls = calendar.starts(twice)
        if ((walls // DAY % 7 == 3) & (walls % DAY < 4 * HOUR)).all():  # early on a Sunday
            source.warn(
                f"{calendar.time(int(twice[0]))} comes twice, as when the clocks go back, and is "
                f"taken as missing; name the zone with {source.option('time_zone')}"
            )
            return np.where(filled > 1, np.nan, sums)
    if rare and equal and source.by is None:
        source.warn(f"left out {plural(len(twice), 'exact duplicate')} among the rows")
        return np.asarray(sums / np.maximum(filled, 1))
    (source.guess if source.by is None else source.note)(
        "rows with the same time are added up; if a column names their streams, give it with "
        f"{source.option('by')}"
    )
    return sums


def _fill_absent(counts: Array, absent: NDArray[np.bool_], source: Source, cautious: bool) -> None:
    """Put 0 in the bins that have no row, where that is what it means."""
    if source.absent is not None or cautious:
        counts[absent & (source.absent == "zero")] = 0
        if source.absent is None:
            source.note(
                f"bins that have no row are taken as missing; {source.option('absent', 'zero')} "
                "changes that"
            )
        return
    # A query that groups events writes no row with a 0, and leaves out bins only of small counts.
    shares = (counts <= _SMALL).sum(axis=1) / np.maximum(np.isfinite(counts).sum(axis=1), 1)
    small = (shares >= 0.1)[:, None] & (not source.zeros_written)
    counts[absent & small] = 0
    if (absent & small).any():
        source.guess(
            "no row holds a 0, so bins that have no row are taken as zero; "
            f"{source.option('absent', 'missing')} changes that"
        )
    if (absent & ~small).any():
        source.guess(
            f"bins that have no row are taken as missing; {source.option('absent', 'zero')} "
            "changes that"
        )


def _build_weighted_events(
    rows: Rows, labels: list[str], codes: NDArray[Any], names: list[str], source: Source
) -> list[Events]:
    assert rows.times is not None
    source.guess(
        f"the times are uneven, so each row is taken as {labels[0]!r} events at its time; "
        f"{source.option('kind', 'events')} takes it as one"
    )
    order, times = np.lexsort((rows.times.values, codes)), rows.times.values
    span, streams = (times.min().item(), times.max().item()), []  # type: ignore[var-annotated]
    zone = rows.times.local or rows.times.zone
    for label, values in zip(labels, rows.values.values(), strict=True):
        for own in np.split(order, np.bincount(codes).cumsum()[:-1]):
            if np.isnan(values[own]).any():
                source.note(f"left out the rows that have no {label!r}")
            own = own[~np.isnan(values[own])]
            weights = values[own]
            if _cumulative.are_running_totals(weights[None], label, source, cautious=False):
                own, weights = own[1:], np.nan_to_num(_cumulative.steps_of(weights, source))
            streams.append(Events(names[len(streams)], times[own], zone, span, np.rint(weights)))
    return streams
