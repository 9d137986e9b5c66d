"""The incidents of a scan, from the outcomes of its streams.

No state of the pool is kept. Each run goes through the monitors' recent bins again, which is quick,
and so finds what one run on today's file would.
"""

import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from .._base._calendar import Calendar
from .._monitor._detection._budget import Budget
from .._monitor._multistream._checkpoints import Archive, Reported
from .._monitor._multistream._joint import Joint, first_watched
from .._monitor._multistream._panel import Members, Panel
from .._monitor._multistream._signals import Message
from .._monitor._multistream._sums import Adder, Means, budget_of_sum, groups_of, turn_of
from .._monitor._report import Incident, incidents_of
from .._monitor._statespace._inputs import CalendarInputs
from .._reading._stream import Bins
from ._job import Job, Outcome
from ._provisional import at_the_last_event
from ._reporting import report_once

Run = Callable[[Iterable[Job], int], Iterator[Outcome]]


class Together:
    """`clock` numbers the bins. The panel holds those from `first` up to `stop`."""

    def __init__(self, streams: list[Bins], clock: Calendar, first: int, stop: int) -> None:
        self._streams, self._clock = streams, clock
        self._panel = Panel(first if len(streams) > 1 else stop, stop, len(streams))
        self._means = Means(self._panel, tuple(streams[0].covariates or ()))
        self._outcomes: dict[int, tuple[Outcome, int]] = {}  # each with the index of its bin 0
        self._apart: list[Incident] = []
        self.still_open: list[Incident] = []  # whether they are news or not

    def add(self, stream: int, outcome: Outcome) -> None:
        """The outcome gives up its cells."""
        if outcome.track is None:
            return
        trace, outcome.trace = outcome.trace, None
        try:
            offset = self._clock.index_of(outcome.track.calendar, 2, "a stream")
        except ValueError:  # it came from another file, with bins of its own
            self._apart += incidents_of(outcome.alarms)
            return
        self._outcomes[stream] = outcome, offset
        if trace:
            self._panel.put(stream, trace.first + offset, trace.cells)
            self._means.add(trace.first + offset, trace.covariates)

    def incidents(
        self, budget: Budget, like: Job, steady: set[str], old: Archive, new: Archive, run: Run
    ) -> list[Incident]:
        """Those that are news. The `steady` streams were in the sums of the `old` archive."""
        found = self._outcomes.values()
        start = min((x.watched_from + offset for x, offset in found), default=0)
        changed = min((x.changed + offset for x, offset in found), default=0)
        names = [bins.name for bins in self._streams]
        joint = Joint(self._panel, names, self._clock, budget, start)
        messages = [
            message
            for i, (outcome, offset) in self._outcomes.items()
            for message in joint.of_stream(i, outcome.news, offset)
        ]
        messages += self._watch_sums(joint, like, changed, steady, old, new, run)
        events = list(dict.fromkeys(event for _, event in joint.advance(messages)))
        incidents = list(map(joint.incident, events))
        self.still_open = [x for x in incidents + self._apart if x.end is None]
        spans = [
            Reported.of(x.direction, self._clock, x.onset, event.latest, x.streams[0])
            for event, x in zip(events, incidents, strict=True)
        ]
        kept = max((x.kept + offset for x, offset in found), default=0)
        oldest = min((x.oldest + offset for x, offset in found), default=0)
        times = self._clock.starts([oldest, changed, kept])
        fresh, new.incidents = report_once(old.incidents, spans, *times)
        alarms = {(x.stream, x.bin) for outcome, _ in found for x in outcome.alarms}
        news = [
            at_the_last_event(incident, self._clock, self._streams[0])
            for incident, is_fresh in zip(incidents, fresh, strict=True)
            if is_fresh
            and incident.bin >= changed
            and all((alarm.stream, alarm.bin) in alarms for alarm in incident.alarms)
        ]
        return sorted(news + self._apart, key=lambda incident: incident.time)

    def _watch_sums(
        self,
        joint: Joint,
        like: Job,
        changed: int,
        steady: set[str],
        old: Archive,
        new: Archive,
        run: Run,
    ) -> list[Message]:
        """A sum goes on from its checkpoint unless it has lost a stream, or gained a history."""
        panel, inside = self._panel, self._outcomes
        groups = groups_of([x.groups if i in inside else () for i, x in enumerate(self._streams)])
        exposed = self._streams[0].exposure is not None

        def checksum(names: Iterable[str]) -> int:
            return zlib.crc32(repr(sorted(names)).encode())

        def job_for(name: str, members: Members) -> Job:
            own = [joint.names[i] for i in members.tolist() if i in inside]
            new.members[name] = checksum(own)
            known = [x for x in own if x in old.streams]
            goes_on = checksum(known) == old.members.get(name) and steady.issuperset(own)
            first = max(min(changed, panel.stop - 1), panel.first) if goes_on else panel.first
            sums = Adder({name: members}, exposed)(panel.cells(first, panel.stop))
            seen = np.flatnonzero(np.isfinite(sums.counts[:, 0]))
            final = np.append(-1, seen[~sums.growing[seen, 0]])[-1]
            bins = Bins(name, sums.counts[:, 0], self._clock.shifted(first), sums.exposures[:, 0])
            return replace(
                like,
                bins=replace(bins, covariates=self._means.of(first, panel.stop)),
                history=None if goes_on else first_watched(panel, joint.origin) - first,
                budget=budget_of_sum(joint.budget, name, len(groups)),
                saved=old.sums[name] if goes_on else None,
                known=CalendarInputs(like.known.holidays, like.known.ignored),
                provisional=int(seen[-1] - final) if len(seen) else 0,
                clock=self._clock,
                turn=turn_of(name, len(groups), joint.origin),
                traced=False,
                output=False,
            )

        messages = []
        outcomes = run(map(job_for, groups, groups.values()), len(groups))
        for (name, members), outcome in zip(groups.items(), outcomes, strict=True):
            if outcome.track:
                offset = self._clock.index_of(outcome.track.calendar, 2, "a sum")
                messages += joint.of_sum(name, members, outcome.news, offset)
            if outcome.saved:
                new.sums.put(name, outcome.saved)
        return messages
