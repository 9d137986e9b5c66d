"""From the columns that hold a time, or from a log's stamps, to numbers or dates."""

import datetime as dt
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base._calendar import DAY, SECOND, wall_times
from .. import _names
from .._formats._frames import as_text
from .._source import NONE, Source, quote
from .._tables._cells import Cells, Lines
from .._tables._table import Table
from .._values import _time_of_day
from .._values._dates import DateReader, Dates, epoch_note, epoch_scale, from_epoch, is_date
from .._values._numbers import NumberReader, is_number
from ._columns import Parts

_SERIAL_DAYS = 20_000, 60_000  # the years 1954 to 2064, as spreadsheets count days
_SERIAL_EPOCH = 25_569
_YEAR_AND_NUMBER = re.compile(r"(19|20)\d\d(0[1-9]|[1-4]\d|5[0-3]|99)")
_DAY_AND_HOUR = re.compile(
    r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])([01]\d|2[0-3])([0-5]\d){0,2}"
)
_MARKS = {"week": "W", "month": "M", "quarter": "Q"}


@dataclass(frozen=True)
class Times:
    """Floats, or ticks, which are in UTC if there is a `zone`."""

    column: str
    values: NDArray[Any]
    lines: Lines | None
    zone: dt.tzinfo | None = None
    local: dt.tzinfo | None = None  # the zone that changing offsets point to

    @property
    def dated(self) -> bool:
        return self.values.dtype.kind == "i"

    @property
    def exist(self) -> NDArray[np.bool_]:
        """False for each local time that the clocks skipped."""
        return np.asarray(self.values != _time_of_day.SKIPPED)

    @property
    def whole_days(self) -> bool:
        """Whether these are dates with no time of day."""
        zone, some = self.local or self.zone, self.values[:: max(1, len(self.values) // 1000)]
        return self.dated and not (wall_times(some, zone) % DAY).any()

    def take(self, rows: Any) -> "Times":
        lines = None if self.lines is None else self.lines[rows]
        return replace(self, values=self.values[rows], lines=lines)


class TimeReader:
    """`add` turns a block into floats or coded times, and `finish` all of those into `Times`.

    With `numbers`, Unix times and serial dates are left as the numbers that they are written as.
    """

    def __init__(
        self, table: Table, parts: Parts, source: Source, *, numbers: bool = False
    ) -> None:
        self._parts, self._source = parts, source
        self._label = " and ".join(map(table.label, parts.values()))
        name = " ".join(table.names[i] for i in parts.values())
        self._dates = DateReader(source, name)
        self._numbers = NumberReader(source, semicolons=table.semicolons)
        self._ready: Dates | None = None  # a data frame's own dates
        self._scale = 1
        self._form = (
            "date" if len(parts) > 1 else self._form_of(table, parts["time"], name, numbers)
        )

    @property
    def unknown_week(self) -> str | None:
        return self._dates.unknown_week

    def add(self, cells: Cells) -> NDArray[Any]:
        columns: dict[str, Any] = {part: cells.columns[i] for part, i in self._parts.items()}
        column = columns.get("time")
        if isinstance(column, Dates) and len(columns) == 1:
            self._ready = column
            return column.values.view(np.int64)
        if self._form == "date":
            return self._dates.add(
                join_time_parts({k: as_text(c) for k, c in columns.items()}), cells.lines
            )
        if self._form == "run together":
            return self._dates.add(
                [f"{x.strip()[:4]}-{x.strip()[4:]}" for x in as_text(column)], cells.lines
            )
        if self._form == "day and hour":
            texts = (x.strip().ljust(14, "0") for x in as_text(column))
            return self._dates.add([f"{x[:8]}T{x[8:]}" for x in texts], cells.lines)
        values = self._numbers.add(column, cells.lines)  # type: ignore[arg-type]
        if self._form == "number":
            return values
        least, most = (
            (1, 3e6) if self._form == "serial" else (1e7 * self._scale, 2e10 * self._scale)
        )
        if (bad := (values < least) | (values > most)).any():
            cause = f"{values[bad.argmax()]:.15g} is not a time like those above it"
            raise self._source.error(cause, int(cells.lines[bad.argmax()]))
        if self._form == "serial":
            return np.rint((values - _SERIAL_EPOCH) * 86_400).astype(np.int64) * SECOND
        return np.asarray(from_epoch(values, self._scale).view(np.int64))

    def finish(self, coded: NDArray[Any], lines: Lines | None, spare: Any = False) -> Times:
        """`spare` marks the rows whose times need not exist, as for `in_utc`."""
        zone: dt.tzinfo | None = self._source.zone
        local = None
        if self._form == "unix":
            return Times(self._label, coded, lines, zone or dt.UTC)
        if self._form == "number" or not len(coded):
            return Times(self._label, coded.astype(float, copy=False), lines)
        if self._ready and self._ready.zone:
            return Times(self._label, coded, lines, zone or self._ready.zone)
        if self._ready or self._form == "serial":
            ticks = _time_of_day.in_utc(coded, zone, lines, self._source, spare) if zone else coded
        else:
            values, zone, local = self._dates.finish(coded, lines, spare)
            ticks = values.view(np.int64)
        return Times(self._label, ticks, lines, zone, local)

    def _form_of(self, table: Table, column: int, name: str, numbers: bool) -> str:
        sample, source = table.sample(column, 200), self._source
        if table.kinds[column] == "date":
            return "date"
        if not sample:
            return "number"
        if table.kinds[column] != "number":
            if is_date(sample[0]):
                return "date"
            cause = f"{quote(sample[0])} is not a number, or a date with a year"
            if not numbers:
                cause += (
                    f"; name the times with {source.option('time_column')}, or give "
                    f"{source.option('time_column', NONE)} to take each row as the next bin"
                )
            raise source.error(cause, int(table.head.lines[0]))
        if all(map(is_date, sample)):
            source.notes.append(f"numbers such as {sample[0]} are read as dates")
            return "date"
        if not numbers and all(map(_YEAR_AND_NUMBER.fullmatch, sample)):
            source.notes.append(f"numbers such as {sample[0]} are read as a year and a part of it")
            return "run together"
        if not numbers and len(set(sample)) > 1 and all(map(_DAY_AND_HOUR.fullmatch, sample)):
            source.notes.append(f"numbers such as {sample[0]} are read as a date and an hour")
            return "day and hour"
        dotted = (cell.replace(",", ".") for cell in sample)
        plain = [float(x) for x in dotted if re.fullmatch(r"\d+\.?\d*(e[+-]?\d+)?", x)]
        if numbers or len(plain) < len(sample) / 2:
            return "number"
        if (scale := epoch_scale(min(plain))) and scale == epoch_scale(max(plain)):
            source.notes.append(epoch_note(scale))
            self._scale = scale
            return "unix"
        if _are_serial(np.array(plain), name):
            first = np.datetime64(int(plain[0]) - _SERIAL_EPOCH, "D")
            source.guess(
                f"the times are read as a spreadsheet's serial dates, so {sample[0]} is {first}"
            )
            return "serial"
        return "number"


def stamp_reader(stamps: Cells, source: Source, *, numbers: bool = False) -> TimeReader:
    """For a log whose first stamps are these."""
    kind = "number" if all(map(is_number, stamps.columns[0][:20])) else "date"
    return TimeReader(
        Table(["time"], [kind], stamps, iter(())), {"time": 0}, source, numbers=numbers
    )


def order_of(times: Times, source: Source, *, quietly: bool = False) -> Any:
    """What puts the rows in order of time."""
    values = times.values
    back = values[1:] < values[:-1]
    if not back.any():
        return slice(None)
    if is_newest_first(values):
        source.notes.append("the rows are newest first, and were turned round")
    elif times.lines is not None:
        cause = (
            f"line {times.lines[back.argmax() + 1]} is out of order; the rows were sorted by time"
        )
        (source.notes.append if quietly else source.warn)(cause)
    return np.argsort(values, kind="stable")


def is_newest_first(times: NDArray[Any]) -> bool:
    return bool(len(times) and times[-1] < times[0] and (times[1:] <= times[:-1]).all())


def join_time_parts(parts: Mapping[str, Sequence[str]]) -> Sequence[str]:
    """The parts of each time, in one cell."""
    if len(parts) == 1:
        return parts["time"]
    if "clock" in parts:
        return list(map(" ".join, zip(*parts.values(), strict=True)))

    def spell(row: tuple[str, ...]) -> str:
        cells = {
            part: cell.strip().removesuffix(".0") for part, cell in zip(parts, row, strict=True)
        }
        clock = ""
        if "hour" in cells:
            clock = f" {cells['hour'].partition(':')[0]}:{cells.get('minute', '00'):0>2}"
        if "time" in cells:
            return cells["time"] + clock
        year, (part, number) = cells["year"], list(cells.items())[1]
        if "day" in cells:
            return f"{year}-{number}-{cells['day']}{clock}"
        digits = re.sub(r"\D", "", number)
        return f"{year}-{_MARKS[part]}{digits}" if digits else f"{number} {year}"

    rows = list(zip(*parts.values(), strict=True))
    spellings = {row: spell(row) for row in set(rows)}
    return list(map(spellings.__getitem__, rows))


def _are_serial(numbers: NDArray[Any], name: str) -> bool:
    if not _SERIAL_DAYS[0] < numbers.min() <= numbers.max() < _SERIAL_DAYS[1]:
        return False
    # Long fractions that come to whole seconds are times of day.
    whole = abs(86_400 * numbers - np.rint(86_400 * numbers)).max() < 0.05
    return bool(
        _names.like_date(name) or not name or (whole and (numbers.round(3) != numbers).any())
    )
