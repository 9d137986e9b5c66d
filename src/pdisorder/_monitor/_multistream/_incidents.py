"""Signals joined into events. Each decision rests on the bins up to it alone."""

from __future__ import annotations

import copy
import dataclasses
import itertools
import math
import statistics
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._base import _checks
from ..._base._calendar import Calendar
from ..._base._types import Array, Record
from .. import _constants as c
from .._report import Incident, deepens
from ._panel import COMMON, Members, Panel
from ._pool import WINDOW
from ._signals import IDIOSYNCRATIC, KINDS, OWN, SUM, Message, Signal

_MEMORY = 8 * c.NAMING_SPAN  # the bins for which an event that has ended may still gain a signal
_BROAD = 1 / 3  # of the streams, which can move the common factor


@dataclass(eq=False)
class Event:
    """An incident in the making."""

    signals: list[Signal]
    onset: int
    latest: int  # the last bin in which a signal rang together with those before it
    count: float = 0.0  # from the onset to the first signal, in the streams that it then had
    expected: float = 0.0
    end: int | None = None

    @property
    def bin(self) -> int:
        return self.signals[0].bin

    @property
    def sign(self) -> int:
        return self.signals[0].sign

    def streams(self, panel: Panel, now: int) -> list[int]:
        """The most affected first."""
        found: dict[int, float] = {}
        for signal in self.signals:
            for stream, score in signal.named(panel, now).items():
                found[stream] = max(score, found.get(stream, -math.inf))
        return sorted(found, key=lambda stream: -found[stream])

    def incident(self, panel: Panel, now: int, calendar: Calendar, names: list[str]) -> Incident:
        streams, count, expected = self.streams(panel, now), self.count, self.expected
        own = [(x.source, x.alarm) for x in self.signals if x.kind == OWN and x.alarm]
        return Incident(
            *(self.bin, calendar.time(self.bin + 1), "rise" if self.sign > 0 else "fall"),
            *(self.onset, calendar.time(self.onset)),
            *(self.end, None if self.end is None else calendar.time(self.end)),
            *(count, expected, count / max(expected, 1e-300)),
            [names[i] for i in streams] if names != [""] else [],
            list(dict.fromkeys(x.source for x in self.signals if x.kind == SUM and x.source)),
            [dataclasses.replace(alarm, stream=name or None) for name, alarm in own],
        )


class Change(NamedTuple):
    """An event that `rang` in the bin `at`, or else was seen to be over there."""

    at: int
    event: Event
    rang: bool


class Collator:
    def __init__(self) -> None:
        self.events: list[Event] = []
        self._last: dict[tuple[str, str], tuple[Event, Signal]] = {}  # of each source
        self._unsettled: deque[Signal] = deque()
        self._dwarfed: dict[tuple[Event, int], bool] = {}  # worked out once for a bin's signals

    def take(self, messages: Iterable[Message], panel: Panel, stop: int) -> Iterable[Change]:
        """Each change comes while its event stands as it did in that bin."""
        ordered = sorted(messages, key=lambda x: (x.at, KINDS.index(x.signal.kind)))
        for at, group in itertools.groupby(ordered, lambda x: x.at):
            self.settle(panel, at)
            self._dwarfed.clear()
            signals, known = [message.signal for message in group], len(self.events)
            apart = [x for x in signals if x.kind == IDIOSYNCRATIC and x.end is None]
            # Of two sides that ring at once, the first is the one that the counts show better.
            apart.sort(key=lambda x: -_support(x, panel))
            touched = [self._take(x, panel, at) for x in signals if x not in apart]
            touched += [self._take(x, panel, at) for x in apart]
            for event in self.events[known:]:
                _tally(event, panel)
                yield Change(at, event, True)
            for event in dict.fromkeys(filter(None, touched)):
                before, ends = event.end, [signal.end for signal in event.signals]
                event.end = None if None in ends else max(filter(None, ends))
                if before is None and event.end is not None:
                    yield Change(at, event, False)
        self.settle(panel, stop)

    def settle(self, panel: Panel, now: int) -> None:
        """Fix what no later bin may change, and forget what no later signal may join."""
        while self._unsettled and self._unsettled[0].bin + c.NAMING_SPAN <= now:
            signal = self._unsettled.popleft()
            signal.strengths = signal.named(panel, now)
        if old := {x for x in self.events if x.end is not None and x.end < now - _MEMORY}:
            self.events = [event for event in self.events if event not in old]
            self._last = {key: x for key, x in self._last.items() if x[0] not in old}

    def _take(self, signal: Signal, panel: Panel, at: int) -> Event | None:
        event, last = self._last.get(signal.key, (None, None))
        if signal.end is not None:
            if last is None or last.bin != signal.bin:
                return None
            last.end, last.alarm = signal.end, signal.alarm
            return event
        host = self._host_of(signal, panel, event, last)
        if host is None and signal.kind != OWN and _is_echo(signal, self.events, panel):
            return None
        if host is None:
            signal.leads = True
            self.events.append(host := Event([], signal.onset, at))
        host.signals.append(signal)
        self._last[signal.key] = host, signal
        self._unsettled.append(signal)
        return host

    def _host_of(
        self, signal: Signal, panel: Panel, former: Event | None, last: Signal | None
    ) -> Event | None:
        """The event that a signal belongs to. `last` is the one before it from the same source."""
        old, new = last and last.alarm, signal.alarm
        if old and new and deepens(old, new):
            return former
        barred = former if old and old.outcome == "superseded" else None
        others = [
            event
            for event in reversed(self.events)
            if event.sign == signal.sign
            and event is not barred
            and any(x.key != signal.key for x in event.signals)
            and not self._is_dwarfed(event, signal, panel)
        ]
        for event in others:
            if signal.bin <= min(event.latest + c.TOGETHER, event.bin + c.LEAST_PATIENCE):
                event.latest = max(event.latest, signal.bin)
                return event
        return next((event for event in others if _continues(signal, event, panel)), None)

    def _is_dwarfed(self, event: Event, signal: Signal, panel: Panel) -> bool:
        """Whether what glares in this bin is far larger than the event has been."""
        if signal.bin == event.bin or (
            event.end is not None and event.end + c.TOGETHER < signal.bin
        ):
            return False
        if (event, signal.bin) not in self._dwarfed:
            cells = panel.cells(max(event.onset, signal.bin - _MEMORY), signal.bin + 1)
            excess = event.sign * np.nan_to_num(cells["count"] - cells["expected"])
            own = excess[:-1, event.streams(panel, signal.bin)].sum(axis=1)
            before = max(own.max(initial=1), excess[:-1].sum(axis=1).max(initial=1))
            now = excess[-1:][event.sign * cells["score"][-1:] > c.CLEAR_MOVE].sum()
            # An event that began late in its first bin grows much in its second.
            self._dwarfed[event, signal.bin] = now > before * c.LEAP ** (
                1 + (signal.bin == event.bin + 1)
            )
        return self._dwarfed[event, signal.bin]

    def copy(self, change: Callable[[Signal], Signal] = copy.copy) -> Collator:
        """Return a copy whose signals are those that `change` makes of these."""
        return self._of(
            dataclasses.replace(x, signals=list(map(change, x.signals))) for x in self.events
        )

    def streams(self, panel: Panel, now: int) -> set[int]:
        """Return the streams that an event which is still remembered names, or may yet name."""
        streams = {i for event in self.events for i in event.streams(panel, now)}
        return streams.union(*(x.members.tolist() for x in self._unsettled))

    @classmethod
    def _of(cls, events: Iterable[Event]) -> Collator:
        collator = cls()
        collator.events = list(events)
        pairs = [(event, signal) for event in collator.events for signal in event.signals]
        pairs.sort(key=lambda pair: pair[1].bin)
        collator._last = {signal.key: (event, signal) for event, signal in pairs}
        collator._unsettled = deque(signal for _, signal in pairs if signal.strengths is None)
        return collator

    def record(self) -> list[Record]:
        return [
            {
                "signals": [signal.record() for signal in event.signals],
                "onset": event.onset,
                "latest": event.latest,
                "count": event.count,
                "expected": event.expected,
                "end": event.end,
            }
            for event in self.events
        ]

    @classmethod
    def from_record(cls, records: list[Record], calendar: Calendar, streams: int) -> Collator:
        return cls._of(
            Event(
                [Signal.from_record(signal, calendar, streams) for signal in x["signals"]],
                _checks.integer("onset", x["onset"], least=0),
                _checks.integer("latest", x["latest"], least=0),
                _checks.nonnegative("count", x["count"]),
                _checks.nonnegative("expected", x["expected"]),
                x["end"] and _checks.integer("end", x["end"], least=0),
            )
            for x in records
        )


def _tally(event: Event, panel: Panel) -> None:
    """Date a new event by the signals that began it, and add up the counts since."""
    event.onset = statistics.median_low(signal.onset for signal in event.signals)
    start, first = max(event.onset, event.bin + 1 - WINDOW), event.signals[0]
    cells = panel.cells(start, event.bin + 1)
    means = cells["expected"] if first.implied is None else first.implied
    streams = event.streams(panel, event.bin + 1)
    seen = cells["count"][:, streams] >= 0
    event.count, event.expected = (
        float(np.nansum(x[:, streams][seen], dtype=float)) for x in (cells["count"], means)
    )
    if first.alarm and (not event.expected or (len(streams) == 1 and first.kind == OWN)):
        event.onset, event.count, event.expected = (
            first.onset,
            first.alarm.count,
            first.alarm.expected,
        )
    first.implied = None


def _streams_of(signal: Signal, panel: Panel) -> Members:
    return np.fromiter(signal.suspects(panel, signal.bin + 1), np.intp)


def _continues(signal: Signal, event: Event, panel: Panel) -> bool:
    """Whether its streams have been off since the event began, with no clear move since."""
    gap, length = signal.onset - event.onset, signal.bin - signal.onset
    if event.end is not None:
        overlap = event.end - signal.onset
        near = signal.bin - event.end <= max(c.TOGETHER, overlap) or abs(gap) <= c.TOGETHER
        if overlap <= 0 or not near:
            return False
    streams = _streams_of(signal, panel)
    covered = np.isin(streams, event.streams(panel, signal.bin)).mean() >= 0.5
    if not covered and (event.end is not None or -gap > c.TOGETHER + length / 2):
        return False

    def series(start: int, stop: int) -> Array:
        values = signal.values(panel, start, stop, streams)
        rows = np.isfinite(values).any(axis=1)
        return np.asarray(np.nansum(values[rows], axis=1) / math.sqrt(len(streams)))

    start = max(event.onset, signal.onset - 2 * c.NAMING_SPAN)
    earlier, own = series(start, signal.onset), series(signal.onset, signal.bin + 1)
    if not (len(earlier) and len(own)):
        return bool(covered or gap <= c.TOGETHER)
    # Streams that share noise have a wider sum, which the steps from bin to bin show.
    steps = abs(np.diff(series(signal.onset - _MEMORY, signal.onset)))
    spread = max(float(np.median(steps)) if len(steps) else 1, 1)
    first, second, n, m = earlier.sum() / spread, own.sum() / spread, len(earlier), len(own)
    if (second / m - first / n) / math.sqrt(1 / n + 1 / m) > c.CLEAR_MOVE:
        return False
    gain = (second**2 / m - max(first + second, 0) ** 2 / (n + m)) / 2
    return bool(gain < c.ONE_EVENT * (3 if covered else 1))


def _support(signal: Signal, panel: Panel) -> float:
    """The score of its streams' mean against their own forecasts, whatever the others did."""
    scores = panel.cells(signal.onset, signal.bin + 1)["score"][:, _streams_of(signal, panel)]
    return float(signal.sign * np.nansum(scores) / math.sqrt(max(len(scores), 1)) / scores.shape[1])


def _is_echo(signal: Signal, events: Sequence[Event], panel: Panel) -> bool:
    """Whether it only mirrors an event in the other direction, which may be yet to ring."""
    others = [
        event
        for event in events
        if event.sign != signal.sign and signal.onset <= (event.end or math.inf) + c.TOGETHER
    ]
    if signal.kind == IDIOSYNCRATIC and _support(signal, panel) < c.RETURN_SCORE:
        # The streams that a broad event spares seem to move against the rest.
        common = panel.shared(signal.onset, signal.bin + 1)[:, COMMON]
        young = (x for x in others if signal.onset < x.latest + c.NAMING_SPAN)
        against = -signal.sign * np.nansum(common) > c.LONE_SCORE * math.sqrt(len(common))
        if (against and len(_streams_of(signal, panel)) > 1) or any(
            len(event.streams(panel, signal.bin + 1)) >= _BROAD * len(panel.watched(signal.bin))
            for event in young
        ):
            return True
    return any(_rebounds(signal, event, panel) for event in others)


def _rebounds(signal: Signal, event: Event, panel: Panel) -> bool:
    """As an event ends, the forecasts that have followed it a part of the way are left behind."""
    streams = _streams_of(signal, panel) if signal.kind == IDIOSYNCRATIC else signal.members

    def move(start: int, stop: int) -> float:
        cells = panel.cells(start, stop)[:, streams if len(streams) else slice(None)]
        seen = (cells["count"] >= 0) & (cells["expected"] > 0)
        count, expected = (cells[name][seen].sum(dtype=float) for name in ("count", "expected"))
        return float(signal.sign * (count - expected) / max(expected, 1))

    stop = min(signal.onset, event.end or signal.onset)
    before = -move(max(event.onset, stop - _MEMORY), stop)
    return before > 2 * abs(move(signal.onset, signal.bin + 1))
