"""Each alarm and each incident is reported once, though its bins may be judged many times."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from ..._base import _checks
from ..._base._calendar import Calendar


class Reported(NamedTuple):
    """An alarm or an incident by its times, which mean the same in bins of any width."""

    direction: str
    onset: float
    stop: float  # the end of the last bin in which it rang
    stream: str = ""  # that an incident touched most

    @classmethod
    def of(
        cls, direction: str, calendar: Calendar, onset: int, last: int, stream: str = ""
    ) -> Reported:
        start, stop = map(float, calendar.starts([onset, last + 1]))
        return cls(direction, start, stop, stream)

    def overlaps(self, other: Reported) -> bool:
        same = self.direction == other.direction
        return same and self.onset < other.stop and other.onset < self.stop


def reported_in(records: Sequence[Sequence[Any]]) -> tuple[Reported, ...]:
    return tuple(
        Reported(str(way), _checks.real("onset", onset), _checks.real("time", stop), str(stream))
        for way, onset, stop, stream in records
    )


class Judged(NamedTuple):
    """The bins that one call has judged."""

    oldest: int  # the first that a later call may judge again
    first: int
    changed: int  # the first whose counts were new or revised
    final: int  # the first that is still provisional


def report_once(
    before: Sequence[Reported], found: Sequence[Reported], judged: Judged, calendar: Calendar
) -> tuple[list[bool], tuple[Reported, ...]]:
    """Return which of those `found` have not been reported `before`, and all to be remembered.

    Forget a report that revised counts no longer support, so that it cannot suppress a later one.
    """
    oldest, first, changed, final = calendar.starts(judged)
    unmatched, fresh = [x for x in before if x.stop > first], [True] * len(found)
    for by_stream in (True, False):
        for i, new in enumerate(found):
            alike = (x for x in unmatched if x.stream == new.stream or not by_stream)
            if fresh[i] and (old := next(filter(new.overlaps, alike), None)):
                unmatched.remove(old)
                fresh[i] = False
    kept = [x for x in before if x.stop <= first]
    kept += [x for x in unmatched if not changed <= x.onset < x.stop <= final]
    return fresh, tuple(x for x in (*kept, *found) if x.stop > oldest)
