"""One stream that was read: its events, or its counts on a calendar."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base._calendar import Calendar, as_datetimes, duration, spoken
from .._base._pickles import Pickled
from .._base._text import plural, printable, written
from .._base._types import Array, Record
from ._schema._frequency import check_size, round_calendar, width_of
from ._source import Source


@dataclass(frozen=True, eq=False)
class Bins:
    """`calendar` is None if the rows have no labels. `span` is that of the events, if counted."""

    name: str
    counts: Array
    calendar: Calendar | None = None
    exposure: Array | None = None
    span: tuple[Any, Any] | None = None
    covariates: Mapping[str, Array] | None = None
    groups: tuple[str, ...] = ()
    keyed: bool = False  # whether it is missing only where a long table has no row for it

    @property
    def unfinished(self) -> tuple[bool, bool]:
        """Whether the data begin inside the first bin, and whether they end inside the last."""
        if self.span is None or self.calendar is None:
            return False, False
        first, last = self.calendar.starts([0, len(self.counts)])
        return bool(self.span[0] > first), bool(self.span[1] < last)

    def trim_unfinished(self) -> Bins:
        """With an unfinished first bin missing, and an unfinished last one left out."""
        early, late = self.unfinished
        counts = self.counts[: len(self.counts) - late].copy()
        counts[:early] = np.nan
        covariates = self.covariates and {k: x[: len(counts)] for k, x in self.covariates.items()}
        exposure = self.exposure if self.exposure is None or not late else self.exposure[:-1]
        return replace(self, counts=counts, exposure=exposure, span=None, covariates=covariates)

    def widen(self, width: Any, source: Source, like: Calendar | None = None) -> Bins:
        """The sums of these bins. One that lacks a part is missing."""
        fine, size = self.calendar or Calendar(), len(self.counts)
        option = source.flag("bin_width")
        length, timed = duration(option, width) if like is None else (like.step, like.dated)
        if timed and not fine.dated:
            raise source.error(f"it has no dates, so {option} must be a number of bins")
        length = round(length) if timed else length * (fine.step if like is None else 1)
        if abs(length / fine.step - 1) < 1e-9:
            return self
        edges = fine.starts(np.arange(size + 1))
        rounded = like or round_calendar(edges[0], length, fine.dated, fine.zone)
        for coarse in [rounded, replace(fine, step=length)][(not fine.dated and like is None) :]:
            coarse = coarse.shifted(int(coarse.bins_of(edges[:1])[0]))
            places = coarse.bins_of(edges[:-1])
            bounds = coarse.starts(np.arange(min(places[-1], size) + 2))
            slack = 0.01 * fine.step
            nearest = fine.starts(fine.bins_of(bounds + type(bounds[0])(slack)))
            if length > fine.step and (abs(nearest - bounds) <= slack).all():
                break
        else:
            own = spoken(fine.step) if fine.dated else "1"
            raise source.error(
                f"{option} must be a whole multiple of its own bins, which are {own} wide"
            )
        counts = np.bincount(places, self.counts).astype(float)
        counts[[0, -1]] += np.where(
            [edges[0] > bounds[0] + slack, edges[-1] < bounds[-1] - slack], np.nan, 0
        )
        if np.isnan(counts).any():
            source.note("a bin that lacks some of its parts is taken as missing")
        exposure = (
            None if self.exposure is None else np.bincount(places, self.exposure).astype(float)
        )
        covariates = self.covariates and {
            name: means_in_bins(places, values) for name, values in self.covariates.items()
        }
        wide = self.name, counts, self.calendar and coarse, exposure
        return Bins(*wide, None, covariates, self.groups, self.keyed)


def means_in_bins(places: NDArray[Any], values: Array, size: int = 0) -> Array:
    """The mean of the known values in each bin, or NaN if it has none."""
    known = ~np.isnan(values)
    sums, number = (np.bincount(places, x, size) for x in (np.where(known, values, 0), known))
    return np.where(number > 0, sums / np.maximum(number, 1), np.nan)


@dataclass(frozen=True, eq=False)
class Events:
    """Times in order, as floats or ticks. Each stands for `weights` events, if those are given.

    The `span` may be longer than that of the times, and they are multiples of `grain`.
    """

    name: str
    times: NDArray[Any]
    zone: dt.tzinfo | None
    span: tuple[Any, Any]
    weights: NDArray[Any] | None = None
    grain: int = 1
    groups: tuple[str, ...] = ()
    exposure: Events | None = None  # all the entries, of which these are some

    @property
    def dated(self) -> bool:
        return self.times.dtype.kind == "i"

    @property
    def total(self) -> float:
        return len(self.times) if self.weights is None else float(self.weights.sum())

    def calendar(self, width: Any, source: Source) -> Calendar:
        length = width_of(width, self.dated, source)
        return round_calendar(self.span[0], length, self.dated, self.zone)

    def count_in_bins(self, calendar: Calendar, source: Source, streams: int = 1) -> Bins:
        check_size((self.span[1] - self.span[0]) / calendar.step, streams, source)
        first, last = calendar.bins_of(np.array(self.span)).tolist()

        def counted(events: Events) -> Array:
            places = calendar.bins_of(events.times) - first
            return np.bincount(places, events.weights, last - first + 1).astype(float)

        bins = self.name, counted(self), calendar.shifted(first)
        exposure = counted(self.exposure) if self.exposure else None
        return Bins(*bins, exposure, self.span, groups=self.groups)

    def until(self, last: Any) -> Events:
        """Return the stream as it stood at this time."""
        kept, exposure = self.times <= last, self.exposure and self.exposure.until(last)
        weights = None if self.weights is None else self.weights[kept]
        span = self.span[0], last
        return replace(self, times=self.times[kept], weights=weights, span=span, exposure=exposure)


class Stream(Pickled):
    """One stream from `read`. Give one of counts to `Baseline.fit` or `Monitor.run`.

    Examples
    --------
    >>> from pdisorder import read
    >>> (stream,) = read({"week": ["2024-W01", "2024-W02"], "cases": [4, 7]})
    >>> stream
    Stream('cases': 2 bins of 1 week from 2024-01-01 to 2024-01-15, 11 in all)
    """

    def __init__(self, _data: Bins | Events, _notes: list[str]) -> None:
        if not isinstance(_data, Bins | Events):
            raise TypeError("make a Stream with read(source)")
        self._data, self._notes = _data, _notes

    @property
    def name(self) -> str:
        """That of its column or its group of rows, or else "events" or "counts"."""
        return self._data.name

    @property
    def kind(self) -> str:
        """Either "events" or "counts"."""
        return "counts" if isinstance(self._data, Bins) else "events"

    @cached_property
    def times(self) -> NDArray[Any]:
        """The events, or the bins' starts: numbers, `datetime64`, or `datetime` with a zone."""
        data = self._data
        if isinstance(data, Bins):
            return (data.calendar or Calendar()).times(np.arange(len(data.counts)))
        times = (
            data.times if data.weights is None else data.times.repeat(data.weights.astype(np.int64))
        )
        return as_datetimes(times, data.zone) if data.dated else times

    @property
    def counts(self) -> Array | None:
        """The count of each bin, with NaN for a missing one. None for events."""
        return self._data.counts if isinstance(self._data, Bins) else None

    @property
    def exposure(self) -> Array | None:
        """Each bin's denominator, if there is one. A monitor allows for unequal lengths itself."""
        return self._data.exposure if isinstance(self._data, Bins) else None

    @property
    def notes(self) -> list[str]:
        """What was inferred in reading the source."""
        return list(self._notes)

    def __repr__(self) -> str:
        return f"Stream({self.name!r}: {describe(self._data)})"

    def _pack(self) -> Record:
        data = self._data
        fields: Record = {"name": data.name, "span": data.span, "groups": data.groups}
        if isinstance(data, Bins):
            calendar = data.calendar and data.calendar.record()
            fields |= {"counts": data.counts, "calendar": calendar, "exposure": data.exposure}
            fields |= {"keyed": data.keyed}
        else:
            fields |= {"times": data.times, "zone": data.zone}
            fields |= {"weights": data.weights, "grain": data.grain}
            fields |= {"all": data.exposure and Stream(data.exposure, [])}
        return {"kind": self.kind, "fields": fields, "notes": self._notes}

    def _unpack(self, record: Record) -> None:
        fields, self._notes = record["fields"], record["notes"]
        name, span = fields["name"], fields["span"]
        if record["kind"] == "counts":
            calendar = fields["calendar"] and Calendar.from_record(fields["calendar"])
            self._data = Bins(name, fields["counts"], calendar, fields["exposure"], span)
            self._data = replace(self._data, keyed=fields.get("keyed", False))
        else:
            times, zone = fields["times"], fields["zone"]
            self._data = Events(name, times, zone, span, fields["weights"], fields["grain"])
            whole: Any = fields.get("all") and data_of(fields["all"])
            self._data = replace(self._data, exposure=whole)
        self._data = replace(self._data, groups=fields.get("groups", ()))


def data_of(stream: Stream) -> Bins | Events:
    """The inner interface of a stream."""
    return stream._data  # noqa: SLF001


def describe(data: Bins | Events) -> str:
    if isinstance(data, Events):
        span = np.array(data.span)
        first, last = (as_datetimes(span, data.zone) if data.dated else span).tolist()
        among = f" among {data.exposure.total:,.0f} entries" if data.exposure else ""
        return f"{plural(data.total, 'event')}{among} from {written(first)} to {written(last)}"
    calendar, size, missing = data.calendar, len(data.counts), int(np.isnan(data.counts).sum())
    text = plural(size, "bin")
    if calendar:
        if calendar.dated:
            text += f" of {spoken(calendar.step)}"
        elif calendar.step != 1:
            text += f" of width {calendar.step:.6g}"
        text += f" from {written(calendar.time(0))} to {written(calendar.time(size))}"
    text += f", {np.nansum(data.counts):,.0f} in all" + f", {missing:,} missing" * (missing > 0)
    return printable(text + ", with an exposure" * (data.exposure is not None))
