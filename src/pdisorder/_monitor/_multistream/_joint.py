"""The state that many streams share: the pooled tests and the incidents."""

from __future__ import annotations

import copy
from collections.abc import Iterator

import numpy as np

from ..._base._calendar import Calendar
from ..._base._types import Record
from .._detection._budget import Budget
from ._incidents import Change, Collator, IncidentDraft
from ._panel import Members, Panel
from ._pool import WINDOW, Pool
from ._signals import Message


class Joint:
    """The pooled tests, and the collator that joins their signals with those of the monitors."""

    def __init__(self, pool: Pool, collator: Collator) -> None:
        self._pool, self._collator = pool, collator

    @classmethod
    def begun(cls, panel: Panel, budget: Budget, origin: int) -> Joint:
        """Return the initial state for a panel whose history ends before the bin `origin`."""
        return cls(Pool(budget, panel.width, first_watched(panel, origin), origin), Collator())

    @property
    def index(self) -> int:
        """The index of the next bin to test."""
        return self._pool.index

    @property
    def events(self) -> list[IncidentDraft]:
        """The events that are still remembered, in a direction that is watched."""
        return list(filter(self._is_watched, self._collator.events))

    def advance(self, panel: Panel, messages: list[Message], stop: int) -> Iterator[Change]:
        """Test the bins before `stop`, and collate the signals with the monitors' `messages`."""
        start, messages = self.index, messages + self._pool.advance(panel, stop)
        changes = self._collator.take(messages, panel, start, stop)
        return (change for change in changes if self._is_watched(change.event))

    def streams_in_use(self, panel: Panel) -> set[int]:
        return self._collator.streams(panel, self.index)

    def fork(self) -> tuple[Joint, dict[IncidentDraft, IncidentDraft]]:
        """Return a copy, and a mapping from each event to its copy."""
        collator = self._collator.copy()
        copies = dict(zip(self._collator.events, collator.events, strict=True))
        return Joint(self._pool.copy(), collator), copies

    def rearranged(self, columns: Members) -> Joint:
        """Return a copy for a panel that keeps these columns. A column of -1 is a new stream."""
        places = {old: new for new, old in enumerate(columns.tolist()) if old >= 0}
        pool = copy.copy(self._pool)
        pool.rearrange(np.asarray(columns), places)
        return Joint(pool, self._collator.rearranged(np.asarray(columns), places))

    def _is_watched(self, event: IncidentDraft) -> bool:
        return self._pool.budget.direction != ("fall" if event.sign > 0 else "rise")

    def record(self) -> Record:
        return {"pool": self._pool.record(), "events": self._collator.record()}

    @classmethod
    def from_record(cls, record: Record, streams: int, calendar: Calendar, budget: Budget) -> Joint:
        pool = Pool.from_record(record["pool"], budget, streams)
        return cls(pool, Collator.from_record(record["events"], calendar, streams))


def first_watched(panel: Panel, origin: int) -> int:
    """Return the first bin for the pool to test, which is normally `origin`.

    If the panel has dropped its earliest bins, up to a third of the rest serve as the history.
    """
    third = min((panel.stop - panel.first) // 3, WINDOW)
    return min(max(origin, panel.first + third) if panel.first else origin, panel.stop)
