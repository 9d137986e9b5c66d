"""A panel, with the tests and the incidents that belong to all of its streams together."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator

import numpy as np

from ..._base._calendar import Calendar
from ..._base._types import Record
from .._detection._budget import Budget
from .._detection._state import News
from .._report import Incident
from ._incidents import Change, Collator, Event
from ._panel import Members, Panel
from ._pool import WINDOW, Pool
from ._signals import OWN, SUM, Message, Signal


class Joint:
    """The bins before `start` are history. If the panel has lost those, its first third is."""

    def __init__(
        self, panel: Panel, names: list[str], calendar: Calendar, budget: Budget, start: int
    ) -> None:
        self.panel, self.names, self.calendar, self.budget = panel, names, calendar, budget
        self._pool = Pool(budget, len(names), first_watched(panel, start), start)
        self._collator, self.places = Collator(), {name: i for i, name in enumerate(names)}

    @property
    def origin(self) -> int:
        """The bin after the history."""
        return self._pool.origin

    def of_stream(self, stream: int, news: Iterable[News], offset: int = 0) -> list[Message]:
        return _messages(OWN, self.names[stream], np.array([stream]), news, offset)

    @staticmethod
    def of_sum(name: str, members: Members, news: Iterable[News], offset: int = 0) -> list[Message]:
        return _messages(SUM, name, members, news, offset)

    def advance(self, messages: list[Message]) -> Iterator[Change]:
        """Through the rest of the panel, with the monitors' messages for those bins."""
        if len(self.names) > 1:
            messages = messages + self._pool.advance(self.panel)
        self._pool.index = self.panel.stop
        changes = self._collator.take(messages, self.panel)
        return (change for change in changes if self._is_watched(change.event))

    def incident(self, event: Event, now: int | None = None) -> Incident:
        """As it stands after the bins before `now`, which by default are all."""
        return event.incident(self.panel, now or self.panel.stop, self.calendar, self.names)

    def open_incidents(self) -> list[Incident]:
        events = filter(self._is_watched, self._collator.events)
        return [self.incident(event) for event in events if event.end is None]

    def add(self, names: list[str]) -> None:
        self.names = self.names + names
        self.places = {name: i for i, name in enumerate(self.names)}
        self.panel.widen(len(self.names))
        self._pool.widen(len(self.names))

    def copy(self) -> Joint:
        twin = copy.copy(self)
        parts = {name: vars(self)[name].copy() for name in ("panel", "_pool", "_collator")}
        vars(twin).update(parts)
        return twin

    def _is_watched(self, event: Event) -> bool:
        return self.budget.direction != ("fall" if event.sign > 0 else "rise")

    def record(self) -> Record:
        return {
            "panel": self.panel.record(WINDOW),
            "pool": self._pool.record(),
            "events": self._collator.record(),
        }

    @classmethod
    def from_record(
        cls, record: Record, names: list[str], calendar: Calendar, budget: Budget
    ) -> Joint:
        joint = cls(Panel.from_record(record["panel"], len(names)), names, calendar, budget, 0)
        joint._pool = Pool.from_record(record["pool"], budget, len(names))
        joint._collator = Collator.from_record(record["events"], calendar, len(names))
        if joint._pool.index != joint.panel.stop:
            raise ValueError("its pool and its panel have reached different bins")
        return joint


def first_watched(panel: Panel, start: int) -> int:
    third = min((panel.stop - panel.first) // 3, WINDOW)
    return min(max(start, panel.first + third) if panel.first else start, panel.stop)


def _messages(
    kind: str, source: str, members: Members, news: Iterable[News], offset: int
) -> list[Message]:
    return [Message(at + offset, Signal.of(kind, source, members, x, offset)) for at, x in news]
