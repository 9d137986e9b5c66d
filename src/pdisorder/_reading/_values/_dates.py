"""From cells to dates, a block at a time.

Cells of one shape have their digits in the same places, so clock times are read with NumPy. Each
distinct day gets a number, and is read at the end, when all the spellings can settle their order.
"""

import datetime as dt
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._base._calendar import DAY, EPOCH, HOUR, MINUTE, SECOND, TICK, Ticks
from .._source import Source, quote
from . import _days, _time_of_day
from ._numbers import is_number

_SHAPE = str.maketrans("123456789", "000000000")
_EPOCH_UNITS = {1: "seconds", 10**3: "milliseconds", 10**6: "microseconds", 10**9: "nanoseconds"}
# A coded time is its day's number times this, plus a day, plus the time since that day began.
_STRIDE = 4 * DAY
_LONGEST = 80  # characters in a date


class Dates(NamedTuple):
    """Microsecond dates: in UTC if there is a `zone` to show them in, else as written."""

    values: NDArray[np.datetime64]
    zone: dt.tzinfo | None
    local: dt.tzinfo | None = None  # the zone that changing offsets point to


def is_date(cell: str) -> bool:
    """Whether the cell is spelt like a date. The day need not exist."""
    clock = _time_of_day.clock_in(cell)
    return len(cell) <= _LONGEST and _days.is_day(_day_in(cell, clock), clock is not None)


def is_time(cell: str) -> bool:
    """Whether the cell is a date or a Unix time."""
    return is_date(cell) or bool(re.fullmatch(r"\d+\.?\d*", cell) and epoch_scale(float(cell)))


def dates(cells: Sequence[str], lines: Sequence[int], source: Source) -> Dates:
    reader, numbers = DateReader(source), np.asarray(lines)
    return reader.finish(reader.add(cells, numbers), numbers)


def moment_of(name: str, value: Any, dated: bool, zone: dt.tzinfo | None, source: Source) -> Any:
    """A time that the user gave, in the terms of the data. One with no zone is in theirs."""
    option = source.flag(name)
    if not dated:
        if not is_number(str(value)):
            raise ValueError(f"{option} is {value!r}, but the data have no dates; give a number")
        return float(value)
    text = dt.datetime.now(zone).isoformat() if str(value) == "now" else str(value)
    if not is_date(text):
        raise ValueError(f"{option} {text!r} is not a time; write a date as 2020-01-31T12:00")
    found = dates([text], [0], source.trial(name=option, time_zone=None))
    ticks = found.values.view(np.int64)
    if found.zone and not zone:
        raise ValueError(
            f"{option} has a time zone, unlike the data; name theirs with "
            f"{source.option('time_zone')}"
        )
    return int(
        (ticks - _time_of_day.wall_offsets(ticks, zone)[0] if zone and not found.zone else ticks)[0]
    )


def epoch_scale(number: float) -> int | None:
    """Its units per second, if `number` may be a Unix time from 1973 to 2128."""
    return next((scale for scale in _EPOCH_UNITS if 1e8 <= number / scale < 5e9), None)


def epoch_note(scale: int) -> str:
    return f"the times are read as Unix time, in {_EPOCH_UNITS[scale]}"


def from_epoch(numbers: Any, scale: int) -> Any:
    return np.rint(np.multiply(numbers, 1e6 / scale)).astype(np.int64).astype("M8[us]")


class DateReader:
    """`add` turns cells into coded times, and `finish` turns all of those into dates."""

    def __init__(self, source: Source, name: str = "") -> None:
        self._source, self._name = source, name
        self._days: dict[str, int] = {}
        self._firsts: list[tuple[str, int]] = []  # the first cell of each day, and its line
        self._known: dict[tuple[str, int], int] = {}  # days, by their shape and their digits
        self._zoned: bool | None = None
        self._clocked = False
        self.unknown_week: str | None = None  # the label of one whose rows `finish` has skipped
        self._offsets: list[tuple[int, int]] = []  # a few coded times, and their offsets

    def add(self, cells: Sequence[str], lines: NDArray[np.int64]) -> Ticks:
        coded = np.empty(len(cells), np.int64)
        if not len(cells):
            return coded
        text = "\0".join(cells) + "\0"
        digits = np.frombuffer(text.encode("ascii", "replace"), np.uint8)
        starts = np.append(0, np.flatnonzero(digits == 0)[:-1] + 1)
        if len(starts) != len(cells):
            return self.add([cell.replace("\0", "?") for cell in cells], lines)
        shapes = text.translate(_SHAPE)
        if shapes == shapes[: len(cells[0]) + 1] * len(cells):
            groups = [np.arange(len(cells))]
        else:
            each = shapes.split("\0")[:-1]
            numbers = {shape: i for i, shape in enumerate(dict.fromkeys(each))}
            which = np.fromiter(map(numbers.__getitem__, each), np.int64, len(each))
            groups = np.split(np.argsort(which, kind="stable"), np.bincount(which).cumsum()[:-1])
        for rows in groups:
            coded[rows] = self._parse_same_shape(cells, lines, rows, digits, starts[rows])
        return coded

    def parts(self, coded: Ticks) -> tuple[list[str], Ticks, Ticks, bool]:
        """The days' spellings, each time's day and its time since then, and whether that is UTC."""
        return list(self._days), coded // _STRIDE, coded % _STRIDE - DAY, bool(self._zoned)

    def finish(self, coded: Ticks, lines: NDArray[np.int64] | None, spare: Any = False) -> Dates:
        """`spare` is as for `in_utc`."""
        source = self._source
        days, yearless = _days.days_of(texts := list(self._days), self._clocked, self._name, source)
        numbers, is_unknown = coded // _STRIDE, np.zeros(len(days), bool)
        for i in (i for i, day in enumerate(days.values()) if day is None and spare is not False):
            # Statistical offices have a week 99 for unknown dates, and leave a week 53 empty.
            week = re.fullmatch(r"\d{4}\D*(99|53)", cell := self._firsts[i][0])
            if week and (week[1] == "99" or np.broadcast_to(spare, len(coded))[numbers == i].all()):
                is_unknown[i], self.unknown_week = True, cell
        if bad := [x for i, x in enumerate(self._firsts) if not (days[texts[i]] or is_unknown[i])]:
            raise self._not_a_date(*min(bad, key=lambda first: first[1]))
        starts = np.array([((day or EPOCH) - EPOCH) // TICK for day in days.values()], np.int64)
        ticks = starts[numbers]
        if yearless and (rows := np.array([text in yearless for text in days])[numbers]).any():
            ticks[rows] = _days.infer_years(ticks[rows], source)
        ticks += coded % _STRIDE - DAY
        zone: dt.tzinfo | None = source.zone
        local = None
        if self._zoned and not zone:
            samples, offsets = np.array(self._offsets).T
            zone = dt.UTC if np.ptp(offsets) else dt.timezone(int(offsets[0]) * TICK)
            if np.ptp(offsets):
                instants = starts[samples // _STRIDE] + samples % _STRIDE - DAY
                local = _time_of_day.likely_zone(instants, offsets)
        elif zone and not self._zoned and len(ticks):
            ticks = _time_of_day.in_utc(ticks, zone, lines, source, spare)
        if is_unknown.any():
            ticks[is_unknown[numbers]] = _time_of_day.SKIPPED
        return Dates(ticks.view("M8[us]"), zone, local)

    def _parse_same_shape(
        self,
        cells: Sequence[str],
        lines: NDArray[np.int64],
        rows: NDArray[Any],
        digits: NDArray[np.uint8],
        starts: NDArray[Any],
    ) -> Ticks:
        example, line = cells[rows[0]], int(lines[rows[0]])
        cell, indent = example.strip(), len(example) - len(example.lstrip())
        clock = _time_of_day.clock_in(cell[:_LONGEST])
        begin, end = clock.span() if clock else (0, 0)
        places = [
            i for i, c in enumerate(cell[:_LONGEST]) if c in "0123456789" and not begin <= i < end
        ]
        if not places or len(places) > 16 or len(cell) > _LONGEST:
            raise self._not_a_date(cell, line)

        def number(places: Sequence[int]) -> Any:
            total: Any = np.int64(0)
            for place in places:
                total = 10 * total + (digits[starts + (indent + place)] - 48).astype(np.int64)
            return total

        keys, shape = number(places), cell.translate(_SHAPE)
        distinct, first, which = np.unique(keys, return_index=True, return_inverse=True)
        numbers = []
        for key, row in zip(distinct.tolist(), rows[first].tolist(), strict=True):
            if (shape, key) not in self._known:
                text = _day_in(cells[row].strip(), clock)
                if text not in self._days:
                    self._days[text] = len(self._days)
                    self._firsts.append((cells[row].strip(), int(lines[row])))
                self._known[shape, key] = self._days[text]
            numbers.append(self._known[shape, key])
        coded = np.array(numbers, np.int64)[which] * _STRIDE + DAY
        self._check_zone(bool(clock and clock["zone"]), line)
        if clock is None:
            return np.asarray(coded)

        self._clocked, parts = True, clock.groupdict()
        hour, minute, second, ahead, odd = (
            number(range(*clock.span(name)) if parts.get(name) else ())
            for name in ("hour", "minute", "second", "ahead", "odd")
        )
        fraction = range(*clock.span("fraction"))[:6] if parts.get("fraction") else range(0)
        if parts.get("half"):
            hour = np.where((hour > 0) & (hour <= 12), hour % 12 + 12 * (clock["half"] in "pP"), 99)
        within = hour * HOUR + minute * MINUTE + second * SECOND
        within = within + number(fraction) * 10 ** (6 - len(fraction))
        offset = (ahead * HOUR + odd * MINUTE) * (-1 if clock["sign"] == "-" else 1)
        if clock["name"]:
            offset = _time_of_day.named_offset(clock["name"].upper(), self._source, line)
        bad = (minute > 59) | (second > 60) | (abs(offset) >= DAY)
        bad = bad | (within > DAY + SECOND * (hour < 24))
        if bad.any():
            row = rows[bad.argmax()]
            raise self._not_a_date(cells[row], int(lines[row]))
        coded += within - offset
        if clock["zone"]:
            offset = np.broadcast_to(offset, coded.shape)
            changes = np.flatnonzero(np.diff(offset))[:8]
            self._offsets += [(coded[i], offset[i]) for i in (0, -1, *changes, *changes + 1)]
        return np.asarray(coded)

    def _check_zone(self, zoned: bool, line: int) -> None:
        if self._zoned not in (None, zoned):
            cause = "times with and without a zone are mixed; give all a zone, or none"
            raise self._source.error(cause, line)
        self._zoned = zoned

    def _not_a_date(self, cell: str, line: int) -> ValueError:
        if not cell:
            self._source.refute(f"time {self._name}")
        return self._source.error(f"{quote(cell) if cell else 'an empty cell'} is not a date", line)


def _day_in(cell: str, clock: re.Match[str] | None) -> str:
    """The cell without the places that the clock time takes in a cell of its shape."""
    if clock is None:
        return cell
    day = cell[: clock.start()].removesuffix("T") + " " + cell[clock.end() :]
    return re.sub(r"\[\w+/[\w/]+\]", "", day).strip(" \t,:_[]@-\u00a0\u202f")
