"""The main loop, which gives lines and the wall clock to the ledger and publishes its alarms."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from .._alerts import AlertSender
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

_READ_TIMEOUT, _RECHECK_TIMEOUT = 0.1, 0.01  # seconds to wait for input
# A feed that lags gets as long as its lag to catch up, but no longer than this.
CATCH_UP = 8 * SECOND
_SUSPENDED = 30 * SECOND  # A read that takes longer means that the machine was suspended.
_MOST_SHOWN, _MOST_UNREAD = 10, 20  # lines


class Feed(Protocol):
    def read(self, timeout: float) -> bytes | None: ...


def wall_clock() -> int:
    return time.time_ns() // 1000


@dataclass
class Callbacks:
    """The functions through which a watch prints alarms, notes and warnings."""

    announce: Callable[[Alarm | Incident], None]
    say: Callable[[str], None]
    warn: Callable[[str], None]


class Watch:
    """A running watch. `instants` is None if each line is timed by its arrival."""

    def __init__(
        self,
        state: State,
        source: Source,
        instants: Instants | None,
        file: StateFile | None,
        callbacks: Callbacks,
        hooks: Hooks | None = None,
        clock: Callable[[], int] = wall_clock,
        sender: AlertSender | None = None,
    ) -> None:
        self.state, self._ledger, self._file, self._hooks = state, state.ledger, file, hooks
        self._source = source
        self._instants = instants
        self._callbacks = callbacks
        self._clock = clock
        self._lines = LineSplitter(source, live=True)
        self._reader = EntryReader(source, instants, state.keys)
        self._sender, self._described = sender, -1  # and the bin of its alerts' figures
        self._notes_shown = 0  # how many of the source's notes have been printed
        self.announced_start: int | None = None  # the start that was last printed
        self._saved, self._changed, self._failing = 0, False, False
        self._caught_up = 0  # the time from which a silence counts as evidence
        self._allow_catch_up(max(self._ledger.known_until, self._ledger.watched), clock())
        self.skipped = self.alarms = 0
        self.ended = self.interrupted = False

    def run(self, feed: Feed) -> None:
        """Read the feed until the input ends, the rule rings, or `interrupted` is set."""
        now = self._clock()
        self._alert([])
        while not (self.ended or self.interrupted or self._ledger.adapter.over):
            before, chunk, entries = now, feed.read(_READ_TIMEOUT), self._reader.entries
            now = self._clock()
            if now - before > _SUSPENDED:
                self._ledger.record_stop(before, now, True, anew=False)
                self._allow_catch_up(before, now)
            if chunk is not None:
                self._take(chunk)
            if not self.ended and self._reader.entries == entries:
                # A second read confirms that everything written by `now` has been read.
                if (chunk := feed.read(_RECHECK_TIMEOUT)) is not None:
                    self._take(chunk)
                elif now >= self._caught_up:
                    self._ledger.silence(now)
            self._publish()
            if not (self.ended or self._ledger.adapter.over):
                self._poll_and_save()

    def send(self, alarm: Record) -> None:
        if self._hooks:
            self.state.unsent.append(alarm)

    def close(self) -> None:
        """Wait for the alarm commands, post the last alerts, and save. Raise if saving fails."""
        if self._hooks and self.state.unsent and not self.interrupted:
            self._save()
            self._hooks.wait()
        posted = self._sender is None or self.interrupted or self._sender.flush()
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
                self._callbacks.say(
                    f"the last line, {quote(rest)}, has no end, and is not counted yet"
                )
        arrival = now if self._instants else max(now, self._ledger.known_until + 1)
        for entries in self._reader.add(lines, arrival):
            self._report_skipped(entries.skipped | self._ledger.take(entries))
            self._reader.check(_MOST_UNREAD)
            if len(entries.times) and not self._ledger.adapter.over:
                self._allow_catch_up(int(entries.times.max()), now)
                self.state.epoch = self._instants.epoch if self._instants else None
                self._changed = True
        if self.ended:
            self._reader.check(0)
            self._ledger.finish()

    def _allow_catch_up(self, time: int, now: int) -> None:
        """Give the feed time to catch up, since at `now` it had only reached `time`."""
        self._caught_up = now + min(max(now - time - self._ledger.lag, 0), CATCH_UP)

    def _report_skipped(self, skipped: dict[int, str]) -> None:
        for line in sorted(skipped)[: max(_MOST_SHOWN - self.skipped, 0)]:
            self._callbacks.say(f"line {line} is skipped: {skipped[line]}")
        total = self.skipped + len(skipped)
        if len(str(total - 1)) > len(str(max(self.skipped - 1, 0))) and skipped:
            line = max(skipped)
            self._callbacks.say(
                f"{total:,} lines have been skipped; of line {line}, {skipped[line]}"
            )
        self.skipped = total

    def _publish(self) -> None:
        """Announce and then save, so that a kill can repeat an alarm but not lose it."""
        ledger = self._ledger
        if self.announced_start is None or (
            isinstance(ledger.adapter, RuleAdapter)
            and ledger.adapter.start < self.announced_start - ledger.lag
        ):
            self.announced_start = ledger.adapter.start
            self._callbacks.say(f"watching from {moment(ledger.adapter.start).isoformat()}")
        for note in self._source.notes[self._notes_shown :] + ledger.notes:
            self._callbacks.say(f"note: {note}")
        self._notes_shown = len(self._source.notes)
        for transition in ledger.transitions:
            self._callbacks.announce(transition)
            if transition.end is None and isinstance(transition, Incident) == ledger.has_many:
                self.alarms += 1
                self.send(message_of(transition))
        for warning in ledger.warnings:
            self._callbacks.warn(warning)
        if ledger.transitions:
            self._alert(ledger.new_incidents)
            self._save()
        else:
            self._refresh_alerts()
        ledger.transitions, ledger.new_incidents, ledger.ended = [], [], []
        ledger.warnings, ledger.notes = [], []

    def _alert(self, new_incidents: list[Incident]) -> None:
        """Update the outbox with the new incidents, and with those that are still open."""
        adapter, now = self._ledger.adapter, self._clock() / SECOND
        if self._sender and isinstance(adapter, MonitorAdapter):
            self._sender.outbox.describe(self._ledger.ended)
            self._sender.outbox.update(new_incidents, adapter.engine.open_incidents(), now)
            self._sender.post_soon()

    def _refresh_alerts(self) -> None:
        """Bring the figures of the firing alerts up to date, once in each bin."""
        adapter, sender = self._ledger.adapter, self._sender
        if (
            sender
            and isinstance(adapter, MonitorAdapter)
            and adapter.engine.index != self._described
        ):
            self._described = adapter.engine.index
            if sender.outbox.alerts and adapter.engine.latest:
                sender.outbox.describe(adapter.engine.open_incidents())

    def _poll_and_save(self) -> None:
        """Poll the alarm commands and the alert sender, and save the state if that is due."""
        if sum(helper.poll() for helper in (self._hooks, self._sender) if helper):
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
                self._callbacks.warn(
                    f"the state cannot be saved in {self._file.path} ({error.strerror}); the watch "
                    "goes on, and tries again"
                )
            self._failing = True
        else:
            if self._failing:
                self._callbacks.say("the state has been saved again")
            self._changed = self._failing = False
            # Saving takes at most a fifth of the time.
            self._file.due = max(self._file.due, 5 * self._clock() - 4 * self._saved)


def message_of(transition: Alarm | Incident) -> Record:
    kinds = ("alarm", "end") if isinstance(transition, Alarm) else ("incident", "incident_end")
    return {"kind": kinds[transition.end is not None], **fields_of(transition)}
