"""The watch itself: lines and the wall clock go into the ledger, and alarms come out."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from .._alertmanager import Courier
from .._base._calendar import SECOND
from .._base._types import Record
from .._monitor._report import Alarm, Incident, fields_of
from .._reading._decoding._encoding import LineSplitter
from .._reading._live._entries import EntryReader
from .._reading._live._instants import Instants
from .._reading._source import Source, quote
from ._adapters import MonitorAdapter, RuleAdapter, moment
from ._hooks import Hooks
from ._state import State, StateFile

_TICK, _GLANCE = 0.1, 0.01  # seconds
# A feed that is behind is given as long as it is behind to catch up, but no longer than this.
CATCH_UP = 8 * SECOND
_ASLEEP = 30 * SECOND  # a tick this long means that the machine was not running
_MOST_SHOWN, _MOST_UNREAD = 10, 20  # lines


class Feed(Protocol):
    def read(self, timeout: float) -> bytes | None: ...


def wall_clock() -> int:
    return time.time_ns() // 1000


@dataclass
class Outlets:
    announce: Callable[[Alarm | Incident], None]
    say: Callable[[str], None]
    warn: Callable[[str], None]


class Watch:
    """`instants` is None if each line is timed by its arrival."""

    def __init__(
        self,
        state: State,
        source: Source,
        instants: Instants | None,
        file: StateFile | None,
        outlets: Outlets,
        hooks: Hooks | None = None,
        clock: Callable[[], int] = wall_clock,
        courier: Courier | None = None,
    ) -> None:
        self.state, self._ledger, self._file, self._hooks = state, state.ledger, file, hooks
        self._source, self._instants, self._out, self._clock = source, instants, outlets, clock
        self._lines, self._reader = (
            LineSplitter(source, live=True),
            EntryReader(source, instants, state.keys),
        )
        self._courier = courier
        self._notes = 0  # that have been said
        self.announced_start: int | None = None  # the start that the user knows of
        self._saved, self._changed, self._failing = 0, False, False
        self._caught_up = 0  # when the wall clock begins to count
        self._behind(max(self._ledger.known, self._ledger.watched), clock())
        self.skipped = self.alarms = 0
        self.ended = self.interrupted = False

    def run(self, feed: Feed) -> None:
        """Until the input ends, the rule rings, or `interrupted` is set."""
        now = self._clock()
        self._alert([])
        while not (self.ended or self.interrupted or self._ledger.adapter.over):
            before, chunk, entries = now, feed.read(_TICK), self._reader.entries
            now = self._clock()
            if now - before > _ASLEEP:
                self._ledger.come_back(before, now, True, anew=False)
                self._behind(before, now)
            if chunk is not None:
                self._take(chunk)
            if not self.ended and self._reader.entries == entries:
                # A second look shows that all that was written by `now` has been read.
                if (chunk := feed.read(_GLANCE)) is not None:
                    self._take(chunk)
                elif now >= self._caught_up:
                    self._ledger.silence(now)
            self._publish()
            if not (self.ended or self._ledger.adapter.over):
                self._keep_up()

    def send(self, alarm: Record) -> None:
        if self._hooks:
            self.state.unsent.append(alarm)

    def close(self) -> None:
        """Let the commands end, and save. Raises an error if that cannot be done."""
        if self._hooks and self.state.unsent and not self.interrupted:
            self._save()
            self._hooks.wait()
        posted = self._courier is None or self.interrupted or self._courier.flush()
        if self._file:
            self._file.save(self.state, self._clock(), ended=self.ended)
        elif not posted:
            raise OSError("the last alerts were not posted; with --state they would be kept")

    def _take(self, chunk: bytes) -> None:
        lines, now = self._lines.push(chunk).split("\n")[:-1], self._clock()
        self.ended = not chunk
        if self.ended and (rest := self._lines.rest).strip():
            if self._file is None and self._reader.looks_whole(rest):
                lines.append(rest)
            else:
                self._out.say(f"the last line, {quote(rest)}, has no end, and is not counted yet")
        arrival = now if self._instants else max(now, self._ledger.known + 1)
        for entries in self._reader.add(lines, arrival):
            self._report_skipped(entries.skipped | self._ledger.take(entries))
            self._reader.check(_MOST_UNREAD)
            if len(entries.times) and not self._ledger.adapter.over:
                self._behind(int(entries.times.max()), now)
                self.state.epoch = self._instants.epoch if self._instants else None
                self._changed = True
        if self.ended:
            self._reader.check(0)
            self._ledger.finish()

    def _behind(self, time: int, now: int) -> None:
        """The feed had come as far as `time` at `now`."""
        self._caught_up = now + min(max(now - time - self._ledger.lag, 0), CATCH_UP)

    def _report_skipped(self, skipped: dict[int, str]) -> None:
        for line in sorted(skipped)[: max(_MOST_SHOWN - self.skipped, 0)]:
            self._out.say(f"line {line} is skipped: {skipped[line]}")
        total = self.skipped + len(skipped)
        if len(str(total - 1)) > len(str(max(self.skipped - 1, 0))) and skipped:
            line = max(skipped)
            self._out.say(f"{total:,} lines have been skipped; of line {line}, {skipped[line]}")
        self.skipped = total

    def _publish(self) -> None:
        """Alarms go out before the state is saved, so a kill can repeat one but never lose it."""
        ledger = self._ledger
        if self.announced_start is None or (
            isinstance(ledger.adapter, RuleAdapter)
            and ledger.adapter.start < self.announced_start - ledger.lag
        ):
            self.announced_start = ledger.adapter.start
            self._out.say(f"watching from {moment(ledger.adapter.start).isoformat()}")
        for note in self._source.notes[self._notes :] + ledger.notes:
            self._out.say(f"note: {note}")
        self._notes = len(self._source.notes)
        for event in ledger.news:
            self._out.announce(event)
            if event.end is None and isinstance(event, Incident) == ledger.has_many:
                self.alarms += 1
                self.send(message_of(event))
        for warning in ledger.warnings:
            self._out.warn(warning)
        if ledger.news:
            self._alert(ledger.rung)
            self._save()
        ledger.news, ledger.rung, ledger.warnings, ledger.notes = [], [], [], []

    def _alert(self, rung: list[Incident]) -> None:
        """Bring the outbox into line with the incidents that have rung, and those that are open."""
        adapter, now = self._ledger.adapter, self._clock() / SECOND
        if self._courier and isinstance(adapter, MonitorAdapter):
            self._courier.outbox.update(rung, adapter.engine.open_incidents(), now)
            self._courier.hurry()

    def _keep_up(self) -> None:
        if sum(helper.tend() for helper in (self._hooks, self._courier) if helper):
            self._save()
        now = self._clock()
        if self._file and now >= self._file.due and (self._changed or now >= self._saved + SECOND):
            self._save()

    def _save(self) -> None:
        if self._file is None:
            return
        self._saved = self._clock()
        try:
            self._file.save(self.state, self._saved)
        except OSError as error:
            if not self._failing:
                self._out.warn(
                    f"the state cannot be saved in {self._file.path} ({error.strerror}); the watch "
                    "goes on, and tries again"
                )
            self._failing = True
        else:
            if self._failing:
                self._out.say("the state has been saved again")
            self._changed = self._failing = False
            # Saving takes at most a fifth of the time.
            self._file.due = max(self._file.due, 5 * self._clock() - 4 * self._saved)


def message_of(event: Alarm | Incident) -> Record:
    kinds = ("alarm", "end") if isinstance(event, Alarm) else ("incident", "incident_end")
    return {"kind": kinds[event.end is not None], **fields_of(event)}
