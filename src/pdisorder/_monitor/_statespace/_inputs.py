"""What the user has told a monitor about its stream, beyond the counts."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._base import _checks, _records
from ..._base._calendar import Calendar
from ..._base._types import Array, Record
from ..._reading._holidays import holidays_in
from ..._reading._source import NONE, Source
from ..._reading._spans import onsets_in, spans_in
from .. import _constants as c
from .._core._arrays import COUNT, COVARIATES, EXPOSURE, GIVEN, IGNORED

_YEARS_AHEAD = (
    30  # of a country's holidays that are kept, so that a saved monitor needs no calendar
)


@dataclass(frozen=True, eq=False)
class CalendarInputs:
    holidays: Mapping[str, Sequence[int]] = field(default_factory=dict)  # days since 1970, by name
    ignored: tuple[tuple[int, int], ...] = ()  # ranges of bins
    covariates: tuple[str, ...] = ()  # the names of a table's last columns
    scale: float = 1.0  # the model counts each event this many times
    accepted: tuple[tuple[int, int], ...] = ()  # ranges of bins whose level is the new normal

    @classmethod
    def of(
        cls, calendar: Calendar, size: int, holidays: Any, ignore: Any, source: Source
    ) -> CalendarInputs:
        """For a stream that has `size` bins so far."""
        inputs = cls().ignoring(ignore, calendar, source)
        if holidays is None:
            return inputs
        if not calendar.dated:
            raise ValueError(
                f"{source.flag('holidays')} needs dates, but the data have none; "
                "give a table or a series with dates"
            )
        first, last = (calendar.time(index).year for index in (0, size))
        years = range(first - 1, last + 1 + _YEARS_AHEAD)
        return replace(inputs, holidays=holidays_in(holidays, years, source))

    def with_holidays(self, holidays: Mapping[str, Sequence[int]]) -> CalendarInputs:
        """With these days, as far as they reach. It is itself if they are those that it has.

        A day that it has keeps its name, since names change between versions of a calendar.
        """
        old, new = ({x for days in k.values() for x in days} for k in (self.holidays, holidays))
        first, last = min(new, default=math.inf), max(new, default=math.inf)
        dropped = {day for day in old - new if first <= day <= last}
        if not (dropped or new - old):
            return self
        merged = {
            name: sorted(
                (set(self.holidays.get(name, ())) - dropped) | (set(holidays.get(name, ())) - old)
            )
            for name in sorted({*self.holidays, *holidays})
        }
        return replace(self, holidays={name: days for name, days in merged.items() if days})

    def ignoring(self, spans: Any, calendar: Calendar, source: Source) -> CalendarInputs:
        return self.with_spans(spans_in(spans, calendar, source))

    def with_spans(self, spans: Sequence[tuple[int, int]]) -> CalendarInputs:
        return replace(self, ignored=tuple(sorted({*self.ignored, *spans})))

    def accepting(
        self, times: Any, calendar: Calendar, source: Source, now: int | None, index: int = 0
    ) -> CalendarInputs:
        """With the level from each of these times on as normal. "now" stands for the bin `now`.

        "none" calls off the changes that are planned from the bin `index` on.
        """
        listed = list(times) if isinstance(times, list | tuple) else [times]
        if not (words := [x for x in listed if isinstance(x, str) and x.strip() == NONE]):
            return self.with_accepted(onsets_in(times, calendar, source, now))
        others = [x for x in listed if not any(x is word for word in words)]
        return self.without_planned(index).accepting(others, calendar, source, now)

    def without_planned(self, index: int) -> CalendarInputs:
        """Without the changes that are accepted only from this bin on."""
        return replace(self, accepted=tuple(x for x in self.accepted if x[0] < index))

    def with_accepted(self, spans: Sequence[tuple[int, int]]) -> CalendarInputs:
        return replace(self, accepted=tuple(sorted({*self.accepted, *spans})))

    def prepare(self, bins: Array, first: int, *, is_new: bool = False) -> Array:
        """Write the counts that the model is to see into a table that begins with this bin.

        A table that `is_new` has the given counts there already.
        """
        if self.scale != 1 or not is_new:
            bins[:, COUNT] = bins[:, GIVEN] * self.scale
        if self.covariates:
            bins[np.isnan(bins[:, COVARIATES]).any(axis=1), COUNT] = np.nan
        return self.blank(bins, first)

    def blank(self, bins: Array, first: int) -> Array:
        for start, stop in self.ignored:
            rows = slice(max(start - first, 0), max(stop - first, 0))
            bins[rows, COUNT], bins[rows, IGNORED] = np.nan, 1
        return bins

    def record(self) -> Record:
        return {
            "holidays": [[name, list(days)] for name, days in self.holidays.items()],
            "ignored": list(map(list, self.ignored)),
            "covariates": list(self.covariates),
            "scale": self.scale,
            **({"accepted": list(map(list, self.accepted))} if self.accepted else {}),
        }

    @classmethod
    def from_record(cls, record: Record) -> CalendarInputs:
        def whole(name: str, values: Any) -> list[int]:
            return [_checks.integer(name, value, least=-(2**62), most=2**62) for value in values]

        spans = (whole("ignored", span) for span in record["ignored"])
        accepted = (whole("accepted", x) for x in _records.optional(record, "accepted", ()))
        return cls(
            {str(name): sorted(whole("holidays", days)) for name, days in record["holidays"]},
            tuple((start, stop) for start, stop in spans),
            tuple(map(str, record["covariates"])),
            _checks.positive("scale", record["scale"]),
            tuple((start, stop) for start, stop in accepted),
        )


def binomial_scale(bins: Array) -> float:
    """One over the variance ratio of counts that are a large share of their exposure, or else 1.

    The model cannot vary less than Poisson counts do, but these counts times the scale do not.
    """
    seen = bins[np.isfinite(bins[:, COUNT])]
    shares = seen[:, COUNT] / np.exp(seen[:, EXPOSURE])
    if np.median(shares) < c.LARGE_SHARE or np.mean(shares > 1 + 1e-9) > c.MOST_OVER:
        return 1.0
    return max(1 / variance_ratio(seen), 1)


def variance_ratio(bins: Array) -> float:
    """That of binomial counts with the median share of these bins, which are all observed."""
    share = np.median(bins[:, GIVEN] / np.exp(bins[:, EXPOSURE]))
    return float(max(1 - share, 0) + c.LEAST_VARIANCE / max(np.median(bins[:, GIVEN]), 1))
