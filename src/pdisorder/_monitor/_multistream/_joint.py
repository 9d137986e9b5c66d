"""The state that many streams share: the pooled tests and the incidents."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence

import numpy as np

from ..._base import _records
from ..._base._calendar import Calendar
from ..._base._types import Record
from .._detection._budget import Budget
from ._incidents import Change, Collator, IncidentDraft
from ._panel import Members, Panel
from ._pool import WINDOW, Pool
from ._signals import Message, Signal
from ._withholding import large_enough


class Joint:
    """The pooled tests, and the collator that joins their signals with those of the monitors."""

    def __init__(self, pool: Pool, collator: Collator, withheld: Sequence[Signal] = ()) -> None:
        self._pool, self._collator, self._withheld = pool, collator, withheld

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

    @property
    def pool(self) -> Pool:
        return self._pool

    def advance(
        self,
        panel: Panel,
        messages: list[Message],
        stop: int,
        accepted: Sequence[int] = (),
        *,
        pools: bool = True,
    ) -> Iterator[Change]:
        """Test the bins before `stop`, and collate the signals with the monitors' `messages`.

        From each of the `accepted` bins on, the level is the new normal. Unless it `pools`, it
        only collates.
        """
        bins, policy = range(self.index, stop), self._pool.budget.policy
        pooled = self._pool.advance(panel if pools else Panel(0, 0, 0), stop, accepted)
        pooled, self._withheld = large_enough(self._withheld, pooled, panel, bins, policy)
        changes = self._collator.take(messages + pooled, panel, bins.start, stop, self._is_watched)
        return (change for change in changes if self._is_watched(change.event))

    def streams_in_use(self, panel: Panel) -> set[int]:
        waiting = (x.strengths or () for x in self._withheld)
        return self._collator.streams(panel, self.index).union(*waiting)

    def under(self, budget: Budget) -> Joint:
        """Return a copy under a budget that differs only in its policy."""
        joint = self.fork()[0]
        joint.pool.budget = budget
        return joint

    def fork(self) -> tuple[Joint, dict[IncidentDraft, IncidentDraft]]:
        """Return a copy, and a mapping from each event to its copy."""
        collator = self._collator.copy()
        copies = dict(zip(self._collator.events, collator.events, strict=True))
        return Joint(self._pool.copy(), collator, self._withheld), copies

    def rearranged(self, columns: Members) -> Joint:
        """Return a copy for a panel that keeps these columns. A column of -1 is a new stream."""
        places = {old: new for new, old in enumerate(columns.tolist()) if old >= 0}
        pool = copy.copy(self._pool)
        pool.rearrange(np.asarray(columns), places)
        withheld = [signal.renumbered(places) for signal in self._withheld]
        return Joint(pool, self._collator.rearranged(np.asarray(columns), places), withheld)

    def _is_watched(self, event: IncidentDraft) -> bool:
        """In the other direction, only a monitor's alarm at a fixed limit begins an incident."""
        budget = self._pool.budget
        if budget.direction != ("fall" if event.sign > 0 else "rise"):
            return True
        has_limit = any(x.sign == event.sign for x in budget.policy.always)
        return has_limit and event.signals[0].alarm is not None

    def record(self) -> Record:
        withheld = [signal.record() for signal in self._withheld]
        return {
            "pool": self._pool.record(),
            "events": self._collator.record(),
            "withheld": withheld,
        }

    @classmethod
    def from_record(cls, record: Record, streams: int, calendar: Calendar, budget: Budget) -> Joint:
        pool = Pool.from_record(record["pool"], budget, streams)
        waiting = _records.optional(record, "withheld", ())
        withheld = [Signal.from_record(x, calendar, streams) for x in waiting]
        return cls(pool, Collator.from_record(record["events"], calendar, streams), withheld)


def first_watched(panel: Panel, origin: int) -> int:
    """Return the first bin for the pool to test, which is normally `origin`.

    If the panel has dropped its earliest bins, up to a third of the rest serve as the history.
    """
    third = min((panel.stop - panel.first) // 3, WINDOW)
    return min(max(origin, panel.first + third) if panel.first else origin, panel.stop)
