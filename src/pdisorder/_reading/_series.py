"""From a table to events, counts or lifetimes, in order."""

import datetime as dt
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base._types import Array
from . import _columns
from ._dates import dates, is_date
from ._numbers import numbers
from ._source import Source, quoted
from ._table import Table, table_of

MAX_BINS = 10**8
_YES = frozenset({"true", "t", "yes", "y"})
_NO = frozenset({"false", "f", "no", "n"})


@dataclass
class Events:
    """Times in order: floats, or microsecond dates, which are in UTC if there is a `zone`."""

    column: str
    times: NDArray[Any]
    lines: NDArray[np.int64]
    zone: dt.tzinfo | None = None


@dataclass
class Counts:
    """Counts in order. `labels` holds the first bin's label, and `step` the labels' spacing."""

    column: str
    values: Array
    labels: Events | None = None
    step: float | None = None  # in seconds, for dates


def events(raw: bytes, source: Source) -> Events:
    table = table_of(raw, source)
    found = _times(table, _columns.of_times(table, source), source)
    order = _order(found, source)
    found.times, found.lines = found.times[order], found.lines[order]
    gaps = np.diff(found.times)
    if len(gaps) >= 10 and (gaps == gaps[0]).all():
        source.warn(
            f"the times in column {found.column!r} are evenly spaced, as events never are; "
            "if the rows hold counts, use a model with a bin width"
        )
    return found


def gaps(raw: bytes, source: Source) -> Events:
    """The times that a column of gaps between events adds up to."""
    table = table_of(raw, source)
    column = _columns.of_durations(table, source, None)
    hint = "; if it stands for time without an event, remove it and give the end"
    values = _durations(table, column, source, hint)
    return Events(table.label(column), np.cumsum(values), np.array(table.lines, np.int64))


def lifetimes(
    raw: bytes, source: Source, option: str, flags: str | None
) -> tuple[str, Array, NDArray[np.bool_] | None]:
    """The name of the column, the lifetimes, and the yes-or-no column `flags`."""
    source.several_columns = flags is not None
    table = table_of(raw, source)
    flagged = None if flags is None else _columns.named(table, source, option, flags)
    column = _columns.of_durations(table, source, flagged)
    values = _durations(table, column, source, "")
    if flagged is None:
        for other in set(range(len(table.names))) - {column}:
            if len(answers := set(map(_flag, table.cells(other)))) == 2 and None not in answers:
                source.warn(
                    f"every lifetime is taken as complete; if column {table.label(other)!r} marks "
                    f"censoring, give {source.option('observed')} or {source.option('censored')}"
                )
        return table.label(column), values, None
    cells = table.cells(flagged)
    marks = list(map(_flag, cells))
    if None in marks:
        i = marks.index(None)
        raise source.error(f"{quoted(cells[i])} is not 0 or 1, yes or no", table.lines[i])
    return table.label(column), values, np.array(marks, bool)


def counts(raw: bytes, source: Source) -> Counts:
    table = table_of(raw, source, counts=True)
    column, labelled = _columns.of_counts(table, source)
    cells = table.cells(column)
    values = numbers(cells, table.lines, source, counts=True, semicolons=table.semicolons)
    if np.isnan(values).all():
        raise source.error("it holds no counts")
    found = Counts(table.label(column), values)
    if labelled is not None and len(values) > 1:
        _place(found, _times(table, _columns.with_clock(table, labelled), source), source)
    if missing := int(np.isnan(found.values).sum()):
        source.warn(f"{missing} bin(s) are missing, and taken as unknown, not as zero")
    return found


def _place(found: Counts, labels: Events, source: Source) -> None:
    """Put the counts in the order of their labels, with NaN where a label is passed over."""
    times = labels.times
    newest_first = _newest_first(times)
    # Numbers of weeks or months begin again each year.
    restarts = times[1:][times[1:] < times[:-1]]
    wraps = times.dtype.kind == "f" and not newest_first and len(restarts) and restarts.max() <= 1
    if wraps or len(np.unique(times)) < len(times):
        found.values = found.values[:: -1 if newest_first else 1]
        source.warn(f"column {labels.column!r} repeats or wraps; each row is taken as the next bin")
        return
    order = _order(labels, source)
    labels.times, found.values, found.labels = labels.times[order], found.values[order], labels
    spaces = np.diff(labels.times)
    if spaces.dtype.kind == "m":
        spaces = spaces / np.timedelta64(1, "s")
    elif 100_000 < labels.times[0] < labels.times[-1] < 300_000 and (labels.times % 100 < 54).all():
        return  # a year and a week or month, run together
    # Months, and days on which the clocks change, differ a little in length.
    step = float(np.mean(spaces[spaces < 1.2 * spaces.min()]))
    steps = np.rint(spaces / step)
    if (abs(spaces / step - steps) > 0.1 + 0.02 * steps).any() or steps.sum() > MAX_BINS:
        source.warn(
            f"column {labels.column!r} is unevenly spaced; each row is taken as the next bin"
        )
        return
    places = np.append(0, np.cumsum(steps)).astype(np.int64)
    values = np.full(places[-1] + 1, np.nan)
    values[places] = found.values
    found.values, found.step = values, step


def _times(table: Table, columns: list[int], source: Source) -> Events:
    cells = table.cells(columns[0])
    if len(columns) > 1:
        cells = [
            f"{day} {clock}" for day, clock in zip(cells, table.cells(columns[1]), strict=True)
        ]
    label, lines = " and ".join(map(table.label, columns)), np.array(table.lines, np.int64)
    kind = table.kinds[columns[0]]
    if kind == "number" and cells and all(map(is_date, cells[:: max(1, len(cells) // 100)])):
        source.notes.append(f"numbers such as {cells[0]} are read as dates")
        kind = "date"
    if kind == "number" or not cells:
        return Events(
            label, numbers(cells, table.lines, source, semicolons=table.semicolons), lines
        )
    if kind is None and not is_date(cells[0]):
        cause = f"{quoted(cells[0])} is not a number, or a date with a year"
        raise source.error(cause, table.lines[0])
    values, zone = dates(cells, table.lines, source)
    return Events(label, values, lines, zone)


def _newest_first(times: NDArray[Any]) -> bool:
    return bool(len(times) and times[-1] < times[0] and (times[1:] <= times[:-1]).all())


def _order(found: Events, source: Source) -> NDArray[np.intp]:
    times = found.times
    back = np.flatnonzero(times[1:] < times[:-1])
    if _newest_first(times):
        source.notes.append("the rows are newest first, and were turned round")
    elif len(back):
        source.warn(
            f"line {found.lines[back[0] + 1]} is out of order; the rows were sorted by time"
        )
    return np.argsort(times, kind="stable")


def _durations(table: Table, column: int, source: Source, hint: str) -> Array:
    values = numbers(table.cells(column), table.lines, source, semicolons=table.semicolons)
    if (values < 0).any():
        i = int(np.argmax(values < 0))
        raise source.error(f"a duration cannot be negative ({values[i]:g}){hint}", table.lines[i])
    return values


def _flag(cell: str) -> bool | None:
    word = cell.casefold().replace(",", ".")
    if word in _YES or word.rstrip("0") == "1." or word == "1":
        return True
    return False if word in _NO or (word and not word.strip("0.")) else None
