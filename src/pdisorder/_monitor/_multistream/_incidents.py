"""Join the signals of all tests into incidents. No decision uses a bin later than its own.

An "event" in this module is an `IncidentDraft`, and not one of the events that a stream counts.
"""

from __future__ import annotations

import copy
import dataclasses
import math
import statistics
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._base import _checks, _records
from ..._base._calendar import Calendar
from ..._base._types import Array, Record
from .. import _constants as c
from .._episode import (
    NO_CONTEXT,
    Context,
    Figures,
    Series,
    Span,
    figures_of,
    is_back,
    is_due,
    likeliest_end,
    summarised,
)
from .._report import Alarm, Incident, deepens, figures_from, in_stream
from ._figures import series_in, shared_factors, watched
from ._panel import COMMON, Cells, Members, Panel
from ._signals import IDIOSYNCRATIC, KINDS, OWN, REPLICA, SUM, THEIR_TOTAL, Message, Signal

_MEMORY = 8 * c.NAMING_SPAN  # the bins for which an event that has ended may still gain a signal
_BROAD = 1 / 3  # An event in this share of the streams can move the common factor.
# Streams whose mean score is below this many standard errors have not clearly moved by themselves.
_WEAK_SUPPORT = 2.0
_COMMON_MOVE = 2.5  # The common score has moved if its mean is this many standard errors from zero.


@dataclass(eq=False)
class IncidentDraft:
    """The mutable form of an `Incident`, which holds the signals that have joined so far."""

    signals: list[Signal]
    onset: int
    # The last bin in which a signal joined by ringing soon after the previous one. A signal that
    # joins through `deepens` or `_continues` leaves it as it is, and so may have a later bin.
    latest: int
    count: float = 0.0  # from the onset to the first signal, in the streams that it then had
    expected: float = 0.0
    end: int | None = None
    sums: Array | None = None  # the same two for each stream, which release 0.3.0 did not keep
    context: Context = NO_CONTEXT

    @property
    def bin(self) -> int:
        return self.signals[0].bin

    @property
    def sign(self) -> int:
        return self.signals[0].sign

    def streams(self, panel: Panel, now: int) -> list[int]:
        """Return the affected streams, in falling order of their scores."""
        scores: dict[int, float] = {}
        for signal in self.explaining():
            for stream, score in signal.added_streams(panel, now).items():
                scores[stream] = max(score, scores.get(stream, -math.inf))
        return sorted(scores, key=lambda stream: -scores[stream])

    def explaining(self) -> list[Signal]:
        """Replicas and their total hold the same events, so an event is of the one or the other.

        It is of the replicas that have rung, if they explain half of the total's change.
        """
        totals = [x for x in self.signals if x.role == THEIR_TOTAL]
        if not totals:
            return self.signals
        replicas = [x for x in self.signals if x.role == REPLICA]

        def excess(signals: list[Signal]) -> float:
            latest = {x.key: x.alarm for x in signals if x.alarm}.values()
            return sum(abs(x.count - x.expected) / (x.bin + 1 - x.onset) for x in latest)

        return replicas if excess(replicas) > excess(totals) / 2 else totals

    @property
    def outcome(self) -> str | None:
        """How it ended. An alarm that outlasts the event, as in a sparse stream, has no say."""
        if self.end is None:
            return None
        latest = {x.key: x.alarm for x in self.signals if x.alarm and x.alarm.end == x.end}
        if any(x.outcome == "settled" for x in latest.values()) or any(
            x.accepted for x in self.signals
        ):
            return "settled"
        last = {x.outcome for x in latest.values() if x.end == self.end}
        return "superseded" if last == {"superseded"} else "returned"

    @property
    def span(self) -> Span:
        return Span(self.sign, self.onset, self.bin, self.end, self.outcome == "returned")

    def series(self, panel: Panel, now: int, streams: list[int]) -> Series:
        apart = self.signals[0].kind == IDIOSYNCRATIC
        return series_in(panel, streams, self.onset, now, apart=apart)

    def figures(self, panel: Panel, now: int, streams: list[int], alarms: list[Alarm]) -> Figures:
        """Return the figures as of the bin `now`. One stream's are those of its alarms."""
        if panel.width == 1:
            return figures_from(alarms)
        stop = min(now, (self.end or now) + c.NAMING_SPAN)
        figures = figures_of(self.series(panel, stop, streams), self.span, self.context)
        if len(streams) == 1 and alarms and (figures.excess is None or self.signals[0].kind == OWN):
            named = {x.source for x in self.explaining()}
            return figures_from([x for x in alarms if (x.stream or "") in named])
        return figures

    def incident(
        self,
        panel: Panel,
        now: int,
        calendar: Calendar,
        names: list[str],
        standing: Callable[[Alarm], Alarm] = lambda alarm: alarm,
    ) -> Incident:
        """Return the incident as of the bin `now`, to which `standing` brings an open alarm."""
        streams = self.streams(panel, now)
        groups = [x.source for x in self.signals if x.kind == SUM and x.source]
        alarms = [
            standing(in_stream(x.alarm, x.source))
            for x in self.signals
            if x.kind == OWN and x.alarm
        ]
        count, expected = self.count, self.expected
        if self.sums is not None:
            count, expected = self.sums[:, streams].sum(axis=1).tolist()
        return Incident(
            bin=self.bin,
            time=calendar.time(self.bin + 1),
            direction="rise" if self.sign > 0 else "fall",
            onset=self.onset,
            onset_time=calendar.time(self.onset),
            end=self.end,
            end_time=None if self.end is None else calendar.time(self.end),
            count=count,
            expected=expected,
            ratio=count / max(expected, 1e-300),
            streams=[names[i] for i in streams] if names != [""] else [],
            groups=list(dict.fromkeys(groups)),
            alarms=alarms,
            outcome=self.outcome,
            **self.figures(panel, now, streams, alarms)._asdict(),
        )

    def next_check(self, start: int) -> float:
        """Return the first bin from `start` on in which its counts may end it, if no signal does.

        That is only once the monitors of its sums have returned, for they would ring if it came
        back. The pauses then double.
        """
        ends = [x.end for x in self.signals if x.kind == SUM]
        if self.end is not None or not ends or None in ends:
            return math.inf
        last = max(filter(None, ends))
        return int(last + 2 ** max(start - last - 1, 0).bit_length())


Filter = Callable[[IncidentDraft], bool]


class Change(NamedTuple):
    """In the bin `at`, the event either `rang` or was seen to have ended."""

    at: int
    event: IncidentDraft
    rang: bool


class Collator:
    """Assigns each signal to an event, and remembers the events that may still gain signals."""

    def __init__(self) -> None:
        self.events: list[IncidentDraft] = []
        self._last: dict[tuple[str, str], tuple[IncidentDraft, Signal]] = {}  # of each source
        self._unsettled: deque[Signal] = deque()
        self._far_larger: dict[tuple[IncidentDraft, int], bool] = {}  # a cache for the current bin

    def take(
        self,
        messages: Iterable[Message],
        panel: Panel,
        start: int,
        stop: int,
        is_told: Filter,
    ) -> Iterable[Change]:
        """Assign the messages' signals to events, and yield each start and end of an event.

        When a change is yielded, its event holds only the signals up to the change's bin. A
        monitor's alarm joins only an event that `is_told` to the user.
        """
        ordered = deque(sorted(messages, key=lambda x: (x.at, KINDS.index(x.signal.kind))))
        while True:
            checks = {x: x.next_check(start) for x in self.events if x.end is None}
            due = min([stop, *checks.values()])
            if not ordered and due == stop:
                break
            at = ordered[0].at if ordered and ordered[0].at <= due else int(due)
            self.settle(panel, at)
            self._far_larger.clear()
            signals, old_count, start = [], len(self.events), at + 1
            while ordered and ordered[0].at == at:
                signals.append(ordered.popleft().signal)
            idiosyncratic = [x for x in signals if x.kind == IDIOSYNCRATIC and x.end is None]
            # If both sides ring at once, the side with more support in the raw scores goes first.
            idiosyncratic.sort(key=lambda x: -_support(x, panel))
            touched = [self._take(x, panel, at, is_told) for x in signals if x not in idiosyncratic]
            touched += [self._take(x, panel, at, is_told) for x in idiosyncratic]
            for event in self.events[old_count:]:
                _estimate_size(event, panel)
                yield Change(at, event, True)
            touched += [event for event, check in checks.items() if check == at]
            for event in dict.fromkeys(filter(None, touched)):
                was_open = event.end is None
                if was_open and panel.width > 1:
                    _end_by_counts(event, panel, at + 1)
                ends = [signal.end for signal in event.signals]
                event.end = None if None in ends else max(filter(None, ends))
                if was_open and event.end is not None:
                    yield Change(at, event, False)
        self.settle(panel, stop)
        for event in self.events if panel.width > 1 else ():
            if event.end is None and is_due(event.span, event.context, stop):
                series = event.series(panel, stop, event.streams(panel, stop))
                event.context = summarised(series, event.span, event.context)

    def settle(self, panel: Panel, now: int) -> None:
        """Fix the streams of old signals, and forget the events that no signal can still join."""
        while self._unsettled and self._unsettled[0].bin + c.NAMING_SPAN <= now:
            signal = self._unsettled.popleft()
            signal.strengths = signal.added_streams(panel, now)
        if old := {x for x in self.events if x.end is not None and x.end < now - _MEMORY}:
            self.events = [event for event in self.events if event not in old]
            self._last = {key: x for key, x in self._last.items() if x[0] not in old}

    def _take(self, signal: Signal, panel: Panel, at: int, is_told: Filter) -> IncidentDraft | None:
        event, last = self._last.get(signal.key, (None, None))
        if signal.end is not None:
            # The pool's signals each have a key of their own, and ring later if they are withheld.
            if last is None or (signal.alarm and last.bin != signal.bin):
                return None
            end = max(signal.end, last.bin + 1)
            last.end, last.alarm = min(end, last.end or end), signal.alarm
            last.accepted = signal.accepted and last.end == end
            return event
        parent = self._event_for(signal, panel, is_told)
        if parent is None and signal.kind != OWN and _is_side_effect(signal, self.events, panel):
            return None
        if parent is None and signal.role == REPLICA and _mirrors(signal, self.events, panel):
            return None
        if parent is None:
            signal.leads = True
            self.events.append(parent := IncidentDraft([], signal.onset, at))
        parent.signals.append(signal)
        self._last[signal.key] = parent, signal
        self._unsettled.append(signal)
        return parent

    def _event_for(self, signal: Signal, panel: Panel, is_told: Filter) -> IncidentDraft | None:
        """Return the existing event that a signal belongs to, or None."""
        last_event, last = self._last.get(signal.key, (None, None))
        old, new = last and last.alarm, signal.alarm
        if old and new and last_event and last_event.end is None and deepens(old, new):
            return last_event
        excluded = last_event if old and old.outcome == "superseded" else None
        candidates = [
            event
            for event in reversed(self.events)
            if event.sign == signal.sign
            and event is not excluded
            and (signal.alarm is None or is_told(event))
            and any(x.key != signal.key for x in event.signals)
            and not self._is_far_larger(event, signal, panel)
        ]
        for event in candidates:
            if signal.bin <= min(event.latest + c.TOGETHER, event.bin + c.LONGEST_BURST):
                event.latest = max(event.latest, signal.bin)
                return event
        return next((event for event in candidates if _continues(signal, event, panel)), None)

    def _is_far_larger(self, event: IncidentDraft, signal: Signal, panel: Panel) -> bool:
        """Return whether the excess in the signal's bin is far above the event's largest so far."""
        if signal.bin == event.bin or (
            event.end is not None and event.end + c.TOGETHER < signal.bin
        ):
            return False
        if (event, signal.bin) not in self._far_larger:
            cells = panel.cells(max(event.onset, signal.bin - _MEMORY), signal.bin + 1)
            excess = event.sign * np.nan_to_num(cells["count"] - cells["expected"])
            event_excess = excess[:-1, event.streams(panel, signal.bin)].sum(axis=1)
            largest = max(event_excess.max(initial=1), excess[:-1].sum(axis=1).max(initial=1))
            current = excess[-1:][event.sign * cells["score"][-1:] > c.CLEAR_MOVE].sum()
            # An event that began late in its first bin grows much in its second.
            self._far_larger[event, signal.bin] = current > largest * c.LEAP ** (
                1 + (signal.bin == event.bin + 1)
            )
        return self._far_larger[event, signal.bin]

    def copy(self, change: Callable[[Signal], Signal] = copy.copy) -> Collator:
        """Return a copy in which `change` has been applied to every signal."""
        return self._of(
            dataclasses.replace(x, signals=list(map(change, x.signals))) for x in self.events
        )

    def rearranged(self, columns: Members, places: Mapping[int, int]) -> Collator:
        """Return a copy for a panel that keeps these columns. A column of -1 is a new stream."""
        collator = self.copy(lambda signal: signal.renumbered(places))
        for event in collator.events:
            if event.sums is not None:
                event.sums = np.where(columns >= 0, event.sums[:, columns], 0)
        return collator

    def streams(self, panel: Panel, now: int) -> set[int]:
        """Return the streams that a remembered event names, or may yet name."""
        streams = {i for event in self.events for i in event.streams(panel, now)}
        return streams.union(*(x.members.tolist() for x in self._unsettled))

    @classmethod
    def _of(cls, events: Iterable[IncidentDraft]) -> Collator:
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
                "sums": None if event.sums is None else _records.packed(event.sums),
                "episode": event.context.record(),
            }
            for event in self.events
        ]

    @classmethod
    def from_record(cls, records: list[Record], calendar: Calendar, streams: int) -> Collator:
        def sums(text: str | None) -> Array | None:
            if text is None:
                return None
            return _checks.finite("sums", _records.unpacked(text)).reshape(2, streams)

        return cls._of(
            IncidentDraft(
                [Signal.from_record(signal, calendar, streams) for signal in x["signals"]],
                _checks.integer("onset", x["onset"], least=0),
                _checks.integer("latest", x["latest"], least=0),
                _checks.nonnegative("count", x["count"]),
                _checks.nonnegative("expected", x["expected"]),
                x["end"] and _checks.integer("end", x["end"], least=0),
                sums(_records.optional(x, "sums")),
                Context.from_record(_records.optional(x, "episode")),
            )
            for x in records
        )


def _estimate_size(event: IncidentDraft, panel: Panel) -> None:
    """Set a new event's onset from its first signals, and add up the counts since the onset."""
    stop = event.bin + 1
    streams, first = event.streams(panel, stop), event.explaining()[0]
    is_alone = len(streams) == 1 and first.kind == OWN
    onsets = [first.onset] if is_alone else [signal.onset for signal in event.signals]
    event.onset = statistics.median_low(onsets)
    counts, expected = watched(panel.cells(event.onset, stop))
    if first.kind == IDIOSYNCRATIC and len(expected):
        expected *= shared_factors(panel, streams, event.onset, stop)[0][-len(expected) :, None]
    event.sums = np.array([counts.sum(axis=0), expected.sum(axis=0)])
    for signal in (x for x in event.signals if x.kind == OWN and x.onset == event.onset):
        # The panel lacks the bins of a lone stream, and those before a new key had entered.
        if signal.alarm and (is_alone or not expected[:1, signal.members].any()):
            event.sums[:, signal.members[0]] = signal.alarm.count, signal.alarm.expected
    event.count, event.expected = event.sums[:, streams].sum(axis=1).tolist()
    if first.alarm and not event.expected:  # a revision has gone back beyond the panel
        event.onset, event.sums = first.onset, None
        event.count, event.expected = first.alarm.count, first.alarm.expected


def _end_by_counts(event: IncidentDraft, panel: Panel, now: int) -> None:
    """End the signals that linger after the summed counts of the event's streams have come back.

    One sparse stream takes long to show its return, and dates it badly, whereas the sum does not.
    A signal stands if its own streams are still off, for a large stream may hide a small one.
    """
    is_open = any(signal.end is None for signal in event.signals)
    if (is_open and event.next_check(now) == math.inf) or event.onset < panel.first:
        return
    end = likeliest_end(event.series(panel, now, event.streams(panel, now)), event.span)
    lingering = [x for x in event.signals if x.end is None or x.end > end]

    def is_over(signal: Signal) -> bool:
        if max(signal.onset, panel.first) >= end or end >= now:
            return False
        streams = list(signal.added_streams(panel, now)) or _streams_of(signal, panel)
        series = series_in(panel, streams, signal.onset, now, apart=signal.kind == IDIOSYNCRATIC)
        return is_back(series, Span(signal.sign, signal.onset, signal.bin, signal.end), end)

    if all(is_over(x) for x in lingering if x.end is None):
        for signal in [x for x in lingering if x.end is None or is_over(x)]:
            signal.end = end
            if signal.strengths is not None and signal.bin + c.NAMING_SPAN > end:
                signal.strengths = None  # They were judged on later bins too.
                signal.strengths = signal.added_streams(panel, now)


def _streams_of(signal: Signal, panel: Panel) -> Members:
    return np.fromiter(signal.likely_streams(panel, signal.bin + 1), np.intp)


def _continues(signal: Signal, event: IncidentDraft, panel: Panel) -> bool:
    """Return whether the signal's streams have kept one shift since the event's onset."""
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
    earlier, later = series(start, signal.onset), series(signal.onset, signal.bin + 1)
    if not (len(earlier) and len(later)):
        return bool(covered or gap <= c.TOGETHER)
    # Correlated streams have a sum of larger variance, which first differences estimate.
    steps = abs(np.diff(series(signal.onset - _MEMORY, signal.onset)))
    scale = max(float(np.median(steps)) if len(steps) else 1, 1)
    first, second, n, m = earlier.sum() / scale, later.sum() / scale, len(earlier), len(later)
    if (second / m - first / n) / math.sqrt(1 / n + 1 / m) > c.CLEAR_MOVE:
        return False
    log_ratio = (second**2 / m - max(first + second, 0) ** 2 / (n + m)) / 2
    return bool(log_ratio < c.ONE_EVENT * (3 if covered else 1))


def _support(signal: Signal, panel: Panel) -> float:
    """Return the mean score of the signal's streams, not conditioned on the other streams."""
    scores = panel.cells(signal.onset, signal.bin + 1)["score"][:, _streams_of(signal, panel)]
    return float(signal.sign * np.nansum(scores) / math.sqrt(max(len(scores), 1)) / scores.shape[1])


def is_spared(support: float, common: Cells, streams: int, opposite: float) -> bool:
    """Return whether some streams only seem to move, because a broad event has spared them.

    `support` is their mean score and `common` holds the common scores, both in the direction of the
    move. `opposite` is the share of all streams that a recent event moves the other way.
    """
    opposes_common = -np.nansum(common) > _COMMON_MOVE * math.sqrt(len(common))
    return support < _WEAK_SUPPORT and bool((opposes_common and streams > 1) or opposite >= _BROAD)


def _is_side_effect(signal: Signal, events: Sequence[IncidentDraft], panel: Panel) -> bool:
    """Return whether the signal is a side effect of an opposite event, which may not have rung."""
    opposite = [
        event
        for event in events
        if event.sign != signal.sign and signal.onset <= (event.end or math.inf) + c.TOGETHER
    ]
    if signal.kind == IDIOSYNCRATIC and (support := _support(signal, panel)) < _WEAK_SUPPORT:
        common = signal.sign * panel.shared(signal.onset, signal.bin + 1)[:, COMMON]
        recent = (x for x in opposite if signal.onset < x.latest + c.NAMING_SPAN)
        broadest = max((len(x.streams(panel, signal.bin + 1)) for x in recent), default=0)
        share = broadest / max(len(panel.watched(signal.bin)), 1)
        if is_spared(support, common, len(_streams_of(signal, panel)), share):
            return True
    return any(_rebounds(signal, event, panel) for event in opposite)


def _mirrors(signal: Signal, events: Sequence[IncidentDraft], panel: Panel) -> bool:
    """Of two replicas, each is the other's only measure, so one's rise is the other's fall."""
    is_opposed = any(x.sign != signal.sign and x.end is None for x in events)
    counts = panel.cells(signal.bin, signal.bin + 1)["count"]
    return is_opposed and np.isfinite(counts[:, 1:]).sum() == 2


def _rebounds(signal: Signal, event: IncidentDraft, panel: Panel) -> bool:
    """Return whether the signal only marks the end of an opposite event.

    Forecasts partly follow an event, so its end looks like a smaller change in the other direction.
    """
    streams = _streams_of(signal, panel) if signal.kind == IDIOSYNCRATIC else signal.members

    def move(start: int, stop: int) -> float:
        cells = panel.cells(start, stop)[:, streams if len(streams) else slice(None)]
        seen = (cells["count"] >= 0) & (cells["expected"] > 0)
        count, expected = (cells[name][seen].sum(dtype=float) for name in ("count", "expected"))
        return float(signal.sign * (count - expected) / max(expected, 1))

    stop = min(signal.onset, event.end or signal.onset)
    before = -move(max(event.onset, stop - _MEMORY), stop)
    return before > 2 * abs(move(signal.onset, signal.bin + 1))
