"""From what a user gives as `holidays` to the days of each holiday."""

import datetime as dt
import functools
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._base._calendar import DAY, EPOCH, utc_offsets
from . import _countries, _names
from ._formats._frames import as_text
from ._formats._opening import open_input
from ._source import Source, quote
from ._tables._table import Table
from ._values._dates import Dates, dates, is_date

_Day = tuple[int, str]  # since 1970, and its names with semicolons between them

_UNNAMED = "holiday"
_FIRST_DAY = EPOCH.toordinal()
_KINDS = "a country such as 'US' or 'GB-ENG', dates such as '2024-12-25', or a file of dates"
_CODE = re.compile(r"[A-Za-z]{2,3}(-\w{1,3})?")
_CLOCK = re.compile(r"[T ,]+\d\d?:\d\d.*")
_NAME_COLUMN = re.compile(r"(?i)holiday|name|title|description|event|summary|feiertag")


def holidays_in(value: Any, years: range, source: Source) -> dict[str, list[int]]:
    """Each holiday's days since 1970, by its name. `years` limits only countries' calendars."""
    found: dict[str, set[int]] = {}
    spellings: dict[str, str] = {}  # a name that is typed in two ways is one holiday
    for day, text in _days_in(value, years, source):
        for name in _names_in(text):
            first = spellings.setdefault(_names.key(name).rstrip("."), name)
            found.setdefault(first, set()).add(day)
    return {name: sorted(found[name]) for name in sorted(found)}


@functools.lru_cache(4096)
def _names_in(text: str) -> tuple[str, ...]:
    """The names of one day, without the parts that differ from year to year."""
    text = re.sub(r" ?\(estimated\)|, estimated(?=\))|(?<=\(substituted) from [^)]*", "", text)
    return tuple(filter(None, map(str.strip, text.split("; ")))) or (_UNNAMED,)


def _days_in(value: Any, years: range, source: Source) -> Iterator[_Day]:
    option = source.flag("holidays")
    if _is_one_date(value):
        value = [value]
    if isinstance(value, str | os.PathLike):
        yield from _days_in_text(value, years, source)
    elif _countries.is_calendar(value):
        yield from _numbered(_countries.days_of_calendar(value, years, source))
    elif _is_table(value):
        yield from _days_in_table(value, _own_source(option, source), source)
    elif isinstance(value, Iterable) and not isinstance(value, bytes):
        if not (items := list(value)):
            raise ValueError(f"{option} is empty; give {_KINDS}, or leave it out")
        if isinstance(value, Mapping):
            days, names = items, list(value.values())
            if odd := [name for name in names if not isinstance(name, str | None)]:
                raise TypeError(
                    f"{option} must map each date to a name, such as {{'2024-12-25': "
                    f"'Christmas'}}, not to {odd[0]!r:.60}"
                )
        else:
            days = [item for item in items if _is_one_date(item)]
            names = [None] * len(days)
            for item in items:
                if not _is_one_date(item):
                    yield from _days_in(item, years, source)
        # The dates are read together, since one may settle the order of day and month for all.
        numbers = _day_numbers(list(map(str, days)), [0] * len(days), _own_source(option, source))
        yield from zip(numbers, (name or "" for name in names), strict=True)
    else:
        raise TypeError(f"{option} cannot hold {value!r:.60}; give {_KINDS}")


def _is_one_date(value: Any) -> bool:
    if isinstance(value, str):
        return is_date(value.strip())
    return isinstance(value, dt.date | np.datetime64) or type(value).__name__ == "Period"


def _is_table(value: Any) -> bool:
    """Whether this is a frame, a dict of columns, or a series of names with dates for its index."""
    if isinstance(value, Mapping):
        return any(isinstance(key, str) and _heads_dates(key) for key in value)
    if hasattr(value, "iloc") and value.ndim == 1:
        return len(value) > 0 and _is_one_date(value.index[0]) and not _is_one_date(value.iloc[0])
    return hasattr(value, "get_columns") or hasattr(value, "collect") or hasattr(value, "iloc")


def _heads_dates(name: str) -> bool:
    return name == "ds" or _names.plainly_time(name)


def _numbered(days: Iterable[_countries.Named]) -> list[_Day]:
    return [(day.toordinal() - _FIRST_DAY, name) for day, name in days]


def _own_source(name: str, source: Source) -> Source:
    """Of the options for the data, only the order of a date's parts holds for the holidays too."""
    return Source(
        name,
        date_order=source.date_order,
        shell=source.shell,
        reported=source.reported,
        silent=source.silent,
    )


def _days_in_text(text: Any, years: range, source: Source) -> list[_Day]:
    """Those of a country or a file."""
    option, path = source.flag("holidays"), os.fsdecode(text)
    # A code means its country, whatever files lie in the working directory.
    coded = isinstance(text, str) and _CODE.fullmatch(text) and _countries.is_code(text)
    if os.path.exists(path) and not (coded or os.path.isdir(path)):
        return _days_in_table(path, _own_source(f"{option} {path!r}", source), source)
    if not isinstance(text, str) or re.search(r"[/\\]|\.\w{2,4}$", text):
        raise ValueError(f"{option} {path!r} is not a file; check the path, or give {_KINDS}")
    if (days := _countries.days_of_country(text, years, source)) is not None:
        return _numbered(days)
    if "," in text:
        mend = "repeat the option for each" if source.shell else "give several as a list"
    elif near := _countries.near_codes(text):
        mend = f"did you mean {' or '.join(map(repr, near))}?"
    else:
        mend = f"give {_KINDS}"
    raise ValueError(f"{option} {quote(text)} is not a country's code, a date or a file; {mend}")


def _days_in_table(thing: Any, own: Source, source: Source) -> list[_Day]:
    with open_input(thing, own, days=True) as table:
        assert isinstance(table, Table)
        blocks = list(table.blocks)
    lines = [line for block in blocks for line in block.lines.tolist()]
    if not lines:
        raise own.error("it holds no dates; give one in each row, such as 2024-12-25")

    def cells(column: int) -> list[str]:
        return [cell.strip() for block in blocks for cell in _local_text(block.columns[column])]

    column = _column_of_dates(table, own)
    written, worded = cells(column), [i for i, kind in enumerate(table.kinds) if kind is None]
    worded = [i for i in worded if i != column and any(table.sample(i))]
    if worded:
        named = min(worded, key=lambda i: not _NAME_COLUMN.search(table.names[i]))
        if len(worded) > 1:
            own.note(f"column {table.label(named)!r} is taken as the names")
        names = cells(named)
    else:
        names = [""] * len(lines)
    if {"lower_window", "upper_window"} & set(table.names):
        own.note("lower_window and upper_window are not used; list each day that is a holiday")
    days = list(zip(_day_numbers(written, lines, own), names, strict=True))
    for note in own.notes:
        source.note(f"{own.name}: {note}")
    return days


def _column_of_dates(table: Table, source: Source) -> int:
    columns = range(len(table.names))
    dated = [i for i in columns if table.kinds[i] == "date" or is_date(table.sample(i, 1)[0])]
    named = [i for i in dated or columns if _heads_dates(table.names[i])]
    column = (named or dated or [0])[0]
    if len(dated) > 1:
        source.guess(f"only column {table.label(column)!r} is taken as the days")
    return column


def _local_text(column: Any) -> list[str]:
    """A frame's dates are in UTC, where they may fall on another day."""
    if isinstance(column, Dates) and column.zone:
        ticks = column.values.view(np.int64)
        column = Dates((ticks + utc_offsets(ticks, column.zone)).view("M8[us]"), None)
    return as_text(column)


def _day_numbers(cells: Sequence[str], lines: Sequence[int], source: Source) -> list[int]:
    """The day that each cell names, whatever time of day and zone follow it."""
    days = [_CLOCK.sub("", cell.strip()) for cell in cells]
    mend = "write each day as 2024-12-25"
    for day, line in zip(days, lines, strict=True):
        # The reader would take "Dec 25" or "2024-12" for the first day of a month.
        parts = len(re.findall(r"\d+", day)) + bool(re.search(r"[^\W\d]{3}", day))
        if is_date(day) and parts < 3 and not re.search(r"\d{8}", day):
            raise source.error(f"{quote(day)} lacks its day or its year; {mend}", line)
    try:
        ticks = dates(days, lines, source).values.view(np.int64)
    except ValueError as error:
        raise ValueError(f"{error}; {mend}") from None
    return list((ticks // DAY).tolist())
