"""Where consecutive bins lie in time. Dates are whole microseconds since 1970, called ticks."""

from __future__ import annotations

import datetime as dt
import re
import zoneinfo
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from . import _checks
from ._clock import zone_name
from ._types import Array, Record

Ticks: TypeAlias = NDArray[np.int64]

TICK = dt.timedelta(microseconds=1)
SECOND = 10**6
MINUTE, HOUR, DAY, WEEK = (SECOND * n for n in (60, 3600, 86_400, 604_800))
YEAR = 31_556_952 * SECOND  # the Gregorian mean
MONTH = YEAR // 12
EPOCH = dt.datetime(1970, 1, 1)
UTC_EPOCH = EPOCH.replace(tzinfo=dt.UTC)

_UNITS = {"year": YEAR, "month": MONTH, "week": WEEK, "day": DAY, "hour": HOUR}
_UNITS |= {"minute": MINUTE, "second": SECOND, "millisecond": 1000, "microsecond": 1}
_SHORT = {"y": "year", "yr": "year", "mo": "month", "w": "week", "wk": "week", "d": "day"}
_SHORT |= {"h": "hour", "hr": "hour", "m": "minute", "min": "minute", "s": "second"}
_SHORT |= {"sec": "second", "ms": "millisecond", "us": "microsecond"}
_DURATION = re.compile(r"\s*(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)?\s*([a-z]*)\s*")


def duration(name: str, value: Any) -> tuple[float, bool]:
    """A positive length, and whether it is in ticks and not a plain number."""
    if isinstance(value, np.timedelta64):
        value = value.astype("m8[us]").item()
    if isinstance(value, dt.timedelta):
        return _checks.positive(name, value / TICK), True
    if not isinstance(value, str):
        return _checks.positive(name, value), False
    match = _DURATION.fullmatch(value.lower().replace(",", "").replace("_", ""))
    if match and match[1] and match[2] in ("", "bin", "bins"):
        return _checks.positive(name, float(match[1])), False
    for word in (match[2], match[2].removesuffix("s")) if match else ():
        if match and (unit := _UNITS.get(_SHORT.get(word, word))):
            return _checks.positive(name, float(match[1] or 1) * unit), True
    raise ValueError(
        f"{name} is {value!r}; give a number, or a duration such as '30 days' or '10 min'"
    )


def spoken(ticks: float) -> str:
    """A length of time in words, in the largest unit that suits it."""
    fitting = [(name, ticks / size) for name, size in _UNITS.items() if ticks >= size]
    whole = [(name, n) for name, n in fitting if n < 100 and abs(n - round(n)) < 1e-4 * n]
    name, number = (whole or [x for x in fitting if x[1] >= 2] or [("microsecond", ticks)])[0]
    return f"{float(f'{number:.3g}'):g} {name}{'' if round(number, 2) == 1 else 's'}"


def utc_offsets(instants: Ticks, zone: dt.tzinfo) -> Ticks:
    """The zone's offset at each instant. It is looked up daily, and finely where it changes."""

    def look_up(ticks: Ticks) -> Ticks:
        moments = ((UTC_EPOCH + tick * TICK).astimezone(zone) for tick in ticks.tolist())
        return np.array([(m.utcoffset() or 0 * TICK) // TICK for m in moments], np.int64)

    if (fixed := zone.utcoffset(None)) is not None:
        return np.full(instants.shape, fixed // TICK)
    days, which = np.unique(instants // DAY, return_inverse=True)
    first = look_up(days * DAY)
    offsets, changing = first[which], (first != look_up((days + 1) * DAY))[which]
    minutes, which = np.unique(instants[changing] // MINUTE, return_inverse=True)
    offsets[changing] = look_up(minutes * MINUTE)[which]
    return np.asarray(offsets)


def wall_times(instants: NDArray[Any], zone: dt.tzinfo | None) -> NDArray[Any]:
    """On the local clock. The start of a day is midnight, even if the clocks skipped that."""
    if zone is None:
        return instants
    walls, before = (x + utc_offsets(x, zone) for x in (instants, instants - 1))
    return np.asarray(np.where(before // DAY < walls // DAY, walls - walls % DAY, walls))


def as_datetimes(instants: Ticks, zone: dt.tzinfo | None) -> NDArray[Any]:
    """`numpy.datetime64`, or `datetime` objects if there is a zone."""
    if zone is None:
        return instants.astype("M8[us]")
    fixed, moments = isinstance(zone, dt.timezone), np.empty(len(instants), object)
    epoch = UTC_EPOCH.astimezone(zone) if fixed else UTC_EPOCH
    for i in range(0, len(instants), 2**16):
        some = epoch + instants[i : i + 2**16].astype("m8[us]").astype(object)
        moments[i : i + 2**16] = some if fixed else [x.astimezone(zone) for x in some]
    return moments


@dataclass(frozen=True)
class Calendar:
    """Bin i begins at origin + i * step, in plain numbers or in ticks.

    A step of whole days or months follows the local calendar, and its origin is a local time.
    Shorter steps have equal lengths, and an origin in UTC if there is a zone, unless they are
    `walled`, and so follow the local clock too.
    """

    origin: float = 0
    step: float = 1
    dated: bool = False
    zone: dt.tzinfo | None = None
    walled: bool = False

    @property
    def months(self) -> int:
        return int(self.step // MONTH) if self.dated and self.step % MONTH == 0 else 0

    @property
    def local(self) -> bool:
        return self.dated and (self.step % DAY == 0 or self.months > 0 or self.walled)

    def starts(self, bins: Any) -> NDArray[Any]:
        """When these bins begin: numbers, or ticks, which are in UTC if there is a zone."""
        bins = np.asarray(bins, np.int64)
        if not self.dated:
            return np.asarray(self.origin + self.step * bins)
        ticks = int(self.origin) + int(self.step) * bins
        if self.months:
            first = np.datetime64(int(self.origin), "us").astype("M8[M]")
            firsts = (first + self.months * bins).astype("M8[us]")
            ticks = int(self.origin) + (firsts - first).astype(np.int64)
        if self.zone and self.local:
            walls = ticks
            ticks = walls - utc_offsets(walls - utc_offsets(walls, self.zone), self.zone)
            # A time that the clocks skipped comes at the moment when they jump past it.
            ticks = np.maximum(ticks, walls - utc_offsets(ticks, self.zone))
        return np.asarray(ticks)

    def bins_of(self, times: NDArray[Any]) -> NDArray[np.int64]:
        """The bin that holds each time, which is given as `starts` gives them."""
        if not self.dated:
            return np.asarray(np.floor((times - self.origin) / self.step + 1e-9), np.int64)
        if self.zone and self.local:
            times = times + utc_offsets(times, self.zone)
        if not self.months:
            return np.asarray((times - int(self.origin)) // int(self.step))
        origin = np.datetime64(int(self.origin), "us")
        first = origin.astype("M8[M]")
        months = (times.astype("M8[us]") - (origin - first)).astype("M8[M]")
        return np.asarray((months - first).astype(np.int64) // self.months)

    def times(self, bins: Any) -> NDArray[Any]:
        """`starts`, as users see them."""
        return as_datetimes(self.starts(bins), self.zone) if self.dated else self.starts(bins)

    def time(self, index: int) -> Any:
        """When one bin begins: a number or a `datetime`."""
        return self.times([index]).tolist()[0] if self.dated else self.origin + self.step * index

    def shifted(self, bins: int) -> Calendar:
        """The calendar whose first bin is this one of ours."""
        origin = Calendar(self.origin, self.step, self.dated).starts(bins).item()
        return replace(self, origin=origin)

    def index_of(self, other: Calendar, size: int, name: str) -> int:
        """Which of our bins is the first of the `size` bins on another calendar."""
        if other.dated != self.dated:
            raise ValueError(
                f"{name} has {'dates' if other.dated else 'no dates'}, unlike the history"
            )
        if size > 1 and abs(other.step / self.step - 1) > 0.01:
            own, given = (spoken(c.step) if c.dated else f"{c.step:g}" for c in (self, other))
            raise ValueError(f"{name} has bins of {given}, but the history's are of {own}")
        ours = self
        if (other.zone is None) != (self.zone is None):
            if not self.local:
                raise ValueError(f"{name} and the history mix times with and without a zone")
            ours, other = (Calendar(c.origin, c.step, True) for c in (self, other))
        first = other.starts([0])
        index = int(ours.bins_of(first + (int(self.step) // 2 if self.dated else self.step / 2))[0])
        if abs(ours.starts(index) - first[0]) > 0.12 * self.step:
            raise ValueError(
                f"{name} begins at {other.time(0)}, which is inside one of the history's bins"
            )
        return index

    def places(self, first: int, count: int) -> Array:
        """The bins' positions on the local clock, which daily and weekly rhythms follow."""
        bins = np.arange(first, first + count)
        if self.zone is None or self.local:
            return bins.astype(float)
        offsets = utc_offsets(self.starts(np.append(0, bins)), self.zone)
        return np.asarray(bins + (offsets[1:] - offsets[0]) / self.step)

    def lengths(self, first: int, count: int) -> Array | float:
        """The bins' lengths over the usual one. Months differ, and days when the clocks change."""
        if not (self.months or (self.local and self.zone)):
            return 1.0
        return np.asarray(np.diff(self.starts(np.arange(first, first + count + 1))) / self.step)

    def bins_in(self, name: str, value: Any) -> float:
        """A duration as a number of bins."""
        length, timed = duration(name, value)
        if timed and not self.dated:
            raise ValueError(
                f"{name} is {value!r}, but the data have no dates; give a number of bins"
            )
        return length / self.step if timed else length

    def span(self, bins: float) -> str:
        """A number of bins in words, with the time that it stands for."""
        count = f"{bins:,.0f} bin{'' if round(bins) == 1 else 's'}"
        return f"{count} ({spoken(bins * self.step)})" if self.dated else count

    def seasons(self) -> list[float]:
        """The day, the week and the year in bins, where each holds three or more."""
        lengths = (DAY, WEEK, YEAR) if self.dated else ()
        return [length / self.step for length in lengths if length >= 3 * self.step]

    def record(self) -> Record:
        zone: str | int | None = None
        if self.zone is not None:
            offset = self.time(0).utcoffset()
            zone = zone_name(self.zone) or offset // TICK
        record = {"origin": self.origin, "step": self.step, "dated": self.dated, "zone": zone}
        return record | ({"walled": True} if self.walled else {})

    @classmethod
    def from_record(cls, record: Record) -> Calendar:
        zone = record["zone"]
        if zone is not None:
            zone = zoneinfo.ZoneInfo(zone) if isinstance(zone, str) else dt.timezone(zone * TICK)
        walled = "walled" in record and bool(record["walled"])
        _checks.real("origin", record["origin"])
        _checks.positive("step", record["step"])
        return cls(record["origin"], record["step"], bool(record["dated"]), zone, walled)
