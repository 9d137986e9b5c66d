"""Between the user's times, which may be dates, and the time elapsed since the start."""

from __future__ import annotations

import datetime as dt
import math
import sys
import zoneinfo
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import _checks
from ._types import Array, Record, Time, Times
from ._warnings import DataWarning, warn

SECONDS = {"s": 1, "min": 60, "hour": 3600, "day": 86_400, "week": 604_800, "year": 31_557_600}
_EPOCH = dt.datetime(1970, 1, 1)
_UTC_EPOCH = _EPOCH.replace(tzinfo=dt.UTC)
_DATES = (dt.date, np.datetime64)


def valid_unit(time_unit: object) -> str | None:
    if time_unit is None or (isinstance(time_unit, str) and time_unit in SECONDS):
        return time_unit
    raise ValueError(f"time_unit must be one of {', '.join(SECONDS)}, not {time_unit!r}")


class Clock:
    """Counts time from `start`, and hands times back in the type and zone of `start`."""

    def __init__(self, start: Time, time_unit: str | None) -> None:
        self.time_unit = time_unit
        self.dated = isinstance(start, _DATES)
        self.start: Any = start if self.dated else _checks.real("start", start)
        if self.dated:
            self._unit = self._seconds_per_unit("start")
            self.seconds, self._fraction, self.aware = _split_dates("start", np.asarray(start))

    @property
    def terms(self) -> tuple[dt.datetime, float, float, float]:
        """For dates: 1970, the whole seconds and the fraction up to the start, and the unit."""
        epoch = _UTC_EPOCH if self.aware else _EPOCH
        return epoch, float(self.seconds), float(self._fraction), self._unit

    @property
    def resolution(self) -> float:
        """How far writing a time down may move it, in the unit of elapsed time."""
        return 1e-6 / self._unit if self.dated else 4 * math.ulp(self.start)

    def elapsed(self, name: str, times: Times) -> Array:
        """The time from the start to each of `times`, none of which may precede it."""
        values, zoned = _as_array(name, times)
        dated = values.dtype.kind == "M" or (
            values.dtype == object and values.size > 0 and isinstance(values.flat[0], _DATES)
        )
        if values.size == 0:
            return np.zeros(values.shape)
        if dated:
            self._seconds_per_unit(name)
        if dated != self.dated:
            raise TypeError(
                f"{name} is given in {'dates' if dated else 'numbers'}, but start is "
                f"{self.start!r}; give both as dates or both as numbers"
            )
        if dated:
            seconds, fraction, aware = _split_dates(name, values)
            if (aware or zoned) != self.aware:
                raise TypeError(
                    f"{name} and start mix naive and time-zone aware times; give both a zone, "
                    "or neither"
                )
            result = ((seconds - self.seconds) + (fraction - self._fraction)) / self._unit
        else:
            with np.errstate(over="ignore"):
                result = _checks.finite(name, times) - self.start
        result = np.asarray(result)
        if result.min() < 0:
            early = values.flat[np.argmax(result < 0)]
            raise ValueError(f"{name} holds {early}, which is before start ({self.start})")
        if not dated and self.time_unit not in (None, "s") and self.start + result.max() > 6e8:
            self._doubt_unix(name, result + self.start)
        if result.max() > 1e150:
            raise ValueError(f"{name} holds a time more than 1e150 after start ({self.start})")
        return result

    def moment(self, name: str, time: Time) -> float:
        """`elapsed`, for one time."""
        if not isinstance(time, _DATES):
            time = _checks.real(name, time)
        return float(self.elapsed(name, time))

    def events(self, events: Times) -> Array:
        """`elapsed`, for a stream in order."""
        times = _checks.vector("events", self.elapsed("events", events))
        backwards = times[1:] < times[:-1]
        if backwards.any():
            i = int(np.argmax(backwards))
            raise ValueError(
                f"events[{i + 1}] is before events[{i}]: time goes backwards; sort the events"
            )
        return times

    def window(self, events: Times, end: Time | None) -> tuple[Array, float]:
        """`events`, and the time up to `end`, which is the last event unless given."""
        times = self.events(events)
        last = float(times[-1]) if len(times) else 0.0
        until = last if end is None else self.moment("end", end)
        if until < last:
            raise ValueError(f"end ({end}) is before the last event; cut the events first")
        return times, until

    def time(self, elapsed: float) -> Any:
        """The first time that can be written down which is `elapsed` or more after the start."""
        if not self.dated:
            time = self.start + elapsed
            return time if time - self.start >= elapsed else math.nextafter(time, math.inf)
        microseconds = round(elapsed * self._unit * 1e6)
        time = self._date(microseconds)
        step = max(1, int(microseconds * 4e-16))
        return time if self.moment("time", time) >= elapsed else self._date(microseconds + step)

    def times(self, elapsed: Array) -> NDArray[Any]:
        """`time`, for each of an array."""
        if not self.dated:
            times = self.start + elapsed
            short = times - self.start < elapsed
            return np.asarray(np.where(short, np.nextafter(times, np.inf), times))
        microseconds = np.rint(elapsed * self._unit * 1e6)
        if len(elapsed) and abs(microseconds).max() > 2**62:
            raise OverflowError("date value out of range")
        ticks = microseconds.astype(np.int64)
        first = int(self.seconds) * 10**6 + int(round(float(self._fraction) * 1e9) // 1000)
        seconds, parts = np.divmod(first + ticks, 10**6)
        short = ((seconds - self.seconds) + (parts / 1e6 - self._fraction)) / self._unit < elapsed
        ticks += short * np.maximum(1, (microseconds * 4e-16).astype(np.int64))
        if isinstance(self.start, np.datetime64):
            return np.asarray((first + ticks).view("M8[us]"))
        base = self._date(0)
        if type(base) is dt.datetime and not self.aware:
            _ = self._date(int(ticks.max(initial=0)))  # it refuses a year after 9999
            return np.asarray((first + ticks).view("M8[us]").astype(object))
        steps = ticks.view("m8[us]").astype(object)
        if not self.aware or isinstance(base.tzinfo, dt.timezone):
            return _each(base.__add__, steps)
        utc = base.astimezone(dt.UTC)
        return _each(lambda step: (utc + step).astimezone(base.tzinfo), steps)

    def record(self) -> Record:
        start = self.start
        if not self.dated:
            return {"type": "number", "value": start}
        if isinstance(start, np.datetime64):
            return {"type": "datetime64", "value": str(start)}
        zone = getattr(start, "tzinfo", None)
        return {
            "type": "pandas" if hasattr(start, "to_datetime64") else "datetime",
            "value": start.isoformat(),
            "zone": zone_name(zone),
        }

    @classmethod
    def from_record(cls, record: Record, time_unit: str | None) -> Clock:
        kind, start = record["type"], record["value"]
        if kind == "datetime64":
            start = np.datetime64(start)
        elif kind != "number":
            pandas = sys.modules.get("pandas") if kind == "pandas" else None
            start = pandas.Timestamp(start) if pandas else dt.datetime.fromisoformat(start)
            if record["zone"]:
                start = start.astimezone(zoneinfo.ZoneInfo(record["zone"]))
        return cls(start, time_unit)

    def _doubt_unix(self, name: str, times: Array) -> None:
        if times.min() > 6e8 and times.max() < 5e12:
            warn(
                f"{name} looks like Unix time, but is taken to be in the model's time_unit, "
                f"{self.time_unit!r}; if it is Unix time, give it as dates",
                DataWarning,
            )

    def _seconds_per_unit(self, name: str) -> int:
        if self.time_unit is None:
            raise TypeError(
                f"{name} is given in dates, but the model has no time_unit to say what its "
                "rates are per; set one, such as time_unit='day'"
            )
        return SECONDS[self.time_unit]

    def _date(self, microseconds: int) -> Any:
        start = self.start
        step = dt.timedelta(microseconds=microseconds)
        if isinstance(start, np.datetime64):
            if abs(microseconds) > 2**62:
                raise OverflowError("date value out of range")
            # Nanoseconds would wrap round after 292 years.
            return start.astype("M8[us]") + np.timedelta64(microseconds, "us")
        if not isinstance(start, dt.datetime):
            start = dt.datetime.combine(start, dt.time())
        if not self.aware:
            return start + step
        # Python adds to the wall clock, which jumps with daylight saving.
        return (start.astimezone(dt.UTC) + step).astimezone(start.tzinfo)


def _each(function: Any, items: NDArray[Any]) -> NDArray[Any]:
    return np.fromiter(map(function, items), object, len(items))


def zone_name(zone: dt.tzinfo | None) -> str | None:
    """The IANA name of a zone from zoneinfo, pytz or dateutil, if it has one."""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    _, known, tail = str(getattr(zone, "_filename", "")).rpartition("zoneinfo/")
    return name or (tail if known else None)


def _as_array(name: str, times: Times) -> tuple[NDArray[Any], bool]:
    """`times` as an array, and whether its zone was turned into UTC on the way."""
    dtype = getattr(times, "dtype", None)
    if getattr(dtype, "tz", None) is not None:
        return times.to_numpy(dtype=f"datetime64[{times.dtype.unit}]"), True
    if getattr(dtype, "time_zone", None) is not None:  # polars
        return times.to_numpy(), True
    if str(dtype).startswith("period"):
        periods: Any = getattr(times, "dt", times)
        return np.asarray(periods.start_time), False
    try:
        return np.asarray(times), False
    except ValueError:
        raise ValueError(f"{name} must be a rectangular array of times") from None


def _split_dates(name: str, dates: NDArray[Any]) -> tuple[NDArray[np.int64], Array, bool]:
    """Whole seconds since 1970, the fractions left over, and whether the dates have zones."""
    if dates.dtype.kind == "M":
        if np.isnat(dates).any():
            raise ValueError(f"{name} holds NaT; every time must be known")
        whole = dates.astype("M8[s]")
        return whole.astype(np.int64), (dates - whole) / np.timedelta64(1, "s"), False
    seconds, fractions, zones = zip(*(_split_date(name, date) for date in dates.flat), strict=True)
    if len(set(zones)) > 1:
        raise TypeError(f"{name} mixes naive and time-zone aware times; give all a zone, or none")
    return np.reshape(seconds, dates.shape), np.reshape(fractions, dates.shape), zones[0]


def _split_date(name: str, date: Any) -> tuple[Any, Any, bool]:
    if isinstance(date, np.datetime64):
        return _split_dates(name, np.asarray(date))
    if not isinstance(date, dt.date):
        raise TypeError(f"{name} mixes dates with {date!r}")
    if date != date:
        raise ValueError(f"{name} holds NaT; every time must be known")
    if not isinstance(date, dt.datetime):
        date = dt.datetime.combine(date, dt.time())
    aware = date.utcoffset() is not None
    since = dt.datetime.__sub__(date, _UTC_EPOCH if aware else _EPOCH)
    nanoseconds = since.microseconds * 1000 + getattr(date, "nanosecond", 0)
    return since.days * 86_400 + since.seconds, nanoseconds / 1e9, aware
