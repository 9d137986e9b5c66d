"""What a calendar says of each day, as the terms of a regression.

A row is a day or, where bins are longer, a bin. Days count from 1970-01-01 on the local clock.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from dateutil.easter import easter
from numpy.typing import NDArray

from ..._base._calendar import DAY, HOUR, MONTH, Calendar, Ticks, utc_offsets
from ..._base._text import plural
from ..._base._types import Array
from ..._reading._countries import WORKING_WEEKEND
from .. import _constants as c

Flags = NDArray[np.bool_]

# A term's group decides its prior. Those of a group of their own are shrunk to the common ones.
COMMON, LIKE_REST, OWN, OWN_LIKE_REST, BESIDE, RECURRING = range(6)
# A row's kind decides how much its effect varies from one occasion to the next.
ORDINARY, NEAR, HOLIDAY, RECURS = range(4)
MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split()  # noqa: SIM905
_HOURS = 24
_FROM, _REACH = "days from ", 7  # a feast, and how many are tried on each side
_YEAR_END = range(-10, 4)  # days from 1 January, in which many are away


class Term(NamedTuple):
    group: int
    name: str
    by_rest: bool = False  # whether it is multiplied by the day's difference from a day of rest


class Recurring(NamedTuple):
    """One of the days of a pattern."""

    pattern: str
    code: int

    def __str__(self) -> str:
        pattern, code = self
        if pattern == "date":
            return f"{code % 32} {MONTHS[code // 32]}"
        if pattern == "day of the month":
            return f"day {code} of the month"
        if not pattern.startswith(_FROM):
            return pattern
        name, side = pattern.removeprefix(_FROM), "after" if code > 0 else "before"
        return f"{plural(abs(code), 'day')} {side} {name}" if code else name


def weekday(days: Ticks) -> Ticks:
    """Monday is 0."""
    return (days + 3) % 7


def _among(days: Ticks, ordered: Ticks) -> Flags:
    return np.asarray(np.searchsorted(ordered, days) < np.searchsorted(ordered, days, "right"))


@dataclass(frozen=True, eq=False)
class Days:
    calendar: Calendar
    holidays: Mapping[str, Sequence[int]]

    @property
    def daily(self) -> bool:
        """Whether a row is a day."""
        return self.calendar.step <= DAY

    @property
    def one_bin_a_day(self) -> bool:
        return self.calendar.step == DAY

    @property
    def slots(self) -> int:
        """The parts of a row that have effects of their own: at most the hours of a day."""
        return int(min(max(DAY // self.calendar.step, 1), _HOURS))

    def locate(self, first: int, count: int) -> tuple[Ticks, Array]:
        """The row of each of these bins, and its middle within that row, in slots."""
        bins = np.arange(first, first + count)
        if not self.daily:
            return bins, np.full(count, 0.5)
        days, ticks = np.divmod(self._local(bins) + int(self.calendar.step) // 2, DAY)
        return days, ticks * (self.slots / DAY)

    def holds_months(self, bins: int) -> bool:
        """Whether so many bins can show an effect of the month."""
        step = self.calendar.step
        return bins * step >= (c.LEAST_OCCASIONS - 0.5) * MONTH and step <= MONTH

    def are_special(self, first: int, count: int, recurring: Sequence[Recurring]) -> Flags:
        """Which bins are no guide to ordinary ones. Of long bins, only those with a holiday."""
        rows, which = np.unique(self.locate(first, count)[0], return_inverse=True)
        kinds = self.terms(rows, () if self.calendar.months else recurring)[1]
        return np.asarray((kinds > (ORDINARY if self.daily else NEAR))[which])

    def holds_holiday(self, rows: Ticks) -> Flags:
        days, owners = self._days_of(rows)
        return np.bincount(owners, self._is_holiday(days), len(rows)) > 0

    def terms(self, rows: Ticks, recurring: Sequence[Recurring]) -> tuple[dict[Term, Array], Ticks]:
        """The terms that are not 0 in all these rows, which are in order, and each row's kind."""
        if not len(rows):
            return {}, rows
        first, stop = int(rows[0]), int(rows[-1]) + 1
        names, values, kinds = self._holiday_terms(first, stop)
        if recurring:
            more = self._recurring_terms(first, stop, tuple(recurring))
            names, values = [*names, *more], np.vstack([values, *more.values()])
            recurs = values[len(values) - len(more) :].any(axis=0)
            kinds = np.where(recurs & (kinds < HOLIDAY), RECURS, kinds)
        values = values[:, rows - first]
        return {names[i]: values[i] for i in np.flatnonzero(values.any(axis=1))}, kinds[
            rows - first
        ]

    # A fit asks for the same rows several times.
    @lru_cache(maxsize=1)  # noqa: B019
    def _holiday_terms(self, first: int, stop: int) -> tuple[list[Term], Array, Ticks]:
        days, owners = self._days_of(np.arange(first, stop))
        entries = list(self._around_holidays(days))
        if worked := self.holidays.get(WORKING_WEEKEND):
            terms = Term(OWN, WORKING_WEEKEND), Term(LIKE_REST, WORKING_WEEKEND, True)
            entries += [(term, HOLIDAY, _among(days, np.array(worked))) for term in terms]
        entries = [x for x in entries if self.daily or not x[0].by_rest]
        flags = np.array([x[2] for x in entries], float).reshape(len(entries), len(days))
        if not self.daily:
            starts = np.searchsorted(owners, np.arange(stop - first))
            flags = np.add.reduceat(flags, starts, axis=1) / np.bincount(owners)
        kinds = np.array([x[1] for x in entries], np.int64)[:, None] * (flags > 0)
        return [x[0] for x in entries], flags, kinds.max(axis=0, initial=ORDINARY)

    @lru_cache(maxsize=1)  # noqa: B019
    def _recurring_terms(
        self, first: int, stop: int, recurring: tuple[Recurring, ...]
    ) -> dict[Term, Any]:
        patterns, terms = self.patterns(np.arange(first, stop), {x.pattern for x in recurring}), {}
        for day in recurring:
            codes, owners, weights = patterns[day.pattern]
            values = np.bincount(owners, weights * (codes == day.code), stop - first)
            terms[Term(RECURRING, str(day))] = values
            if self.daily:  # a batch adds its events, which is a larger factor on a quiet weekday
                terms[Term(OWN_LIKE_REST, str(day), True)] = values
        return terms

    def patterns(
        self, rows: Ticks, only: Container[str] | None = None
    ) -> dict[str, tuple[Ticks, Ticks, Array]]:
        """The ways in which days recur. Each has codes, the places of their rows, and weights.

        The days of the year are among them only beside holidays, for those that are not official.
        Feasts that are not in `only` are passed over, to save time.
        """
        days, owners = self._days_of(rows)
        dates, off = days.astype("M8[D]"), np.busdaycalendar(holidays=self._all.astype("M8[D]"))
        if self.calendar.months:
            shares = np.bincount(owners, np.is_busday(dates, busdaycal=off)) / np.bincount(owners)
            return {
                "a tenth more working days": (
                    0 * rows,
                    np.arange(len(rows)),
                    (shares * 7 / 5 - 1) * 10,
                )
            }
        months = dates.astype("M8[M]")
        first, last = months.astype("M8[D]"), (months + 1).astype("M8[D]") - 1
        number, always = (dates - first).astype(np.int64) + 1, np.ones(len(days), bool)
        opening = np.busday_offset(first, 0, "forward", busdaycal=off)
        closing = np.busday_offset(last, 0, "backward", busdaycal=off)
        patterns = {
            "the last day of the month": (0 * days, dates == last),
            "the last day but one of the month": (0 * days, dates == last - 1),
            "the first working day of the month": (0 * days, dates == opening),
            "the last working day of the month": (0 * days, dates == closing),
            "day of the month": (number, number < 31),
        }
        if self.holidays and self.daily:
            patterns["date"] = months.astype(np.int64) % 12 * 32 + number, always
            years = np.unique(months.astype("M8[Y]")).tolist()
            easters = np.array([easter(day.year) for day in years], "M8[D]").astype(np.int64)
            for name, holiday_days in {"Easter": easters.tolist(), **self.holidays}.items():
                if not holiday_days or (only is not None and _FROM + name not in only):
                    continue
                feasts = np.asarray(holiday_days, np.int64)
                nearest = np.searchsorted(feasts, days - _REACH).clip(max=len(feasts) - 1)
                gaps = days - feasts[nearest]
                patterns[_FROM + name] = gaps, abs(gaps) <= _REACH
        return {k: (codes[x], owners[x], np.ones(x.sum())) for k, (codes, x) in patterns.items()}

    @cached_property
    def _all(self) -> Ticks:
        return np.unique(np.array(list(self._names), np.int64))

    @cached_property
    def _names(self) -> dict[int, list[str]]:
        names = defaultdict(list)
        for name, days in self.holidays.items():
            for day in days if name != WORKING_WEEKEND else ():
                names[day].append(name)
        return names

    def _is_holiday(self, days: Ticks) -> Flags:
        return _among(days, self._all)

    def _local(self, bins: Ticks) -> Ticks:
        starts, zone = self.calendar.starts(bins), self.calendar.zone
        return starts + utc_offsets(starts, zone) if zone else starts

    def _offsets(self, walls: Ticks) -> Ticks:
        assert self.calendar.zone
        return utc_offsets(walls - utc_offsets(walls, self.calendar.zone), self.calendar.zone)

    def _days_of(self, rows: Ticks) -> tuple[Ticks, Ticks]:
        """The days of these rows, and for each the place of its row among them."""
        if self.daily:
            return rows, np.arange(len(rows))
        first, last = ((self._local(rows + i) + DAY // 2) // DAY for i in (0, 1))
        sizes = last - first
        owners = np.arange(len(rows)).repeat(sizes)
        return (last - sizes.cumsum())[owners] + np.arange(len(owners)), owners

    def _around_holidays(self, days: Ticks) -> Iterator[tuple[Term, int, Flags]]:
        if not self.holidays:
            return
        on, week = self._is_holiday(days), weekday(days)
        before, after = (self._is_holiday(days + i) & ~on for i in (1, -1))
        dates = (days - _YEAR_END.start).astype("M8[D]")
        of_year = (dates - dates.astype("M8[Y]")).astype(np.int64)
        year_end = (of_year < len(_YEAR_END)) & ~on
        weekend = ((week == 5) & self._is_holiday(days + 2)) | (
            (week == 6) & self._is_holiday(days - 2)
        )
        yield Term(COMMON, "holiday"), HOLIDAY, on
        yield Term(LIKE_REST, "holiday", True), HOLIDAY, on
        for name, flags in {
            "day before": before,
            "day after": after,
            "bridge": (before & (week == 0)) | (after & (week == 4)),
            "long weekend": weekend & ~on,
            "end of the year": year_end,
        }.items():
            yield Term(COMMON, name), NEAR, flags
            yield Term(COMMON, name, True), NEAR, flags
        if self.calendar.zone and self.slots > 1:  # people take a night to follow the clocks
            before_dawn, by_noon = (self._offsets(days * DAY + hours * HOUR) for hours in (0, 12))
            yield Term(COMMON, "the clocks go back"), NEAR, by_noon < before_dawn
            yield Term(COMMON, "the clocks go forward"), NEAR, by_noon > before_dawn
        for day in np.unique(of_year[year_end]):
            yield Term(BESIDE, f"end of the year, day {day}"), NEAR, year_end & (of_year == day)
        for shift, flags in ((0, on), (1, before), (-1, after)):
            for name in sorted({x for day in days[flags] + shift for x in self._names[day]}):
                matches = flags & _among(days + shift, np.asarray(self.holidays[name]))
                if shift:
                    yield Term(BESIDE, f"{name}, {-shift:+} day"), NEAR, matches
                else:
                    yield Term(OWN, name), HOLIDAY, matches
                    yield Term(OWN_LIKE_REST, name, True), HOLIDAY, matches
