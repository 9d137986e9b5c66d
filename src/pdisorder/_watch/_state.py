"""The file of a watch's state: a detector or a monitor that `load` can open, plus the ledger."""

import contextlib
import datetime as dt
import math
import os
from collections import deque
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._base import _checks, _files, _records, _saved
from .._base._calendar import SECOND
from .._base._records import from_record, record_of
from .._base._types import FilePath, Record
from .._model import format_version
from .._monitor._engine import Engine, encoded, engines_in, head_of, texts_of
from .._reading._live._entries import Keys
from .._rules._detector import Detector, detector_at, snapshot_of
from .._rules._rule import Rule
from ._adapters import Adapter, MonitorAdapter, RuleAdapter, moment, ticks_of
from ._gaps import Stop
from ._ledger import MOST_CHECKSUMS, Ledger

# Saves are held to this many bytes a second, after a first allowance, to spare the disk.
_RATE, _ALLOWANCE, _LONGEST_PAUSE = 50_000, 20 * 10**6, 30 * SECOND


@dataclass
class State:
    ledger: Ledger
    epoch: int | None = None  # the units in a second, if the feed's times are Unix times
    unsent: list[Record] = field(default_factory=list)  # alarms whose command has not ended
    # These checksums identify the monitor with which the watch began. Only the first is saved.
    origins: tuple[str, ...] = ("",)
    keys: Keys | None = None  # These come from the options, and are not saved.


def detector_of(adapter: RuleAdapter) -> Detector:
    return detector_at(adapter.rule, moment(adapter.start), adapter.snapshot)


class StateFile:
    """A state file and its lock. A file that cannot be written does not stop the watch."""

    def __init__(self, path: FilePath, stack: contextlib.ExitStack) -> None:
        self.path, self._stack, self._locked = path, stack, False
        self._credit, self._last = float(_ALLOWANCE), 0
        self.due = 0  # when the next save may come
        self._encoded: tuple[Engine, Record, list[bytes]] | None = None
        with contextlib.suppress(OSError):
            self._lock()

    def resumed(self, fresh: State, now: int) -> State | None:
        """Return any saved state. It must come from the same rule or monitor as `fresh`."""
        if not os.path.exists(self.path):
            return None
        fresh_adapter = fresh.ledger.adapter
        with _saved.opened(self.path) as (record, _):
            state = _restored(record, fresh, now)
            if state is None:
                record.clear()  # so that its unread keys cause no warning
        saved_adapter = state and state.ledger.adapter
        if isinstance(fresh_adapter, RuleAdapter) and isinstance(saved_adapter, RuleAdapter):
            cause = saved_adapter.rule != fresh_adapter.rule and "was saved with another rule"
        elif state:
            cause = state.origins[0] not in fresh.origins and "was saved with another monitor"
            state.origins, state.keys = fresh.origins, fresh.keys
        else:
            kind = "rule" if isinstance(fresh_adapter, RuleAdapter) else "monitor"
            cause = f"is not the state of a watch with this {kind}"
        if cause:
            raise ValueError(f"{self.path} {cause}; remove it, or give --state another name")
        return state

    def save(self, state: State, now: int, *, ended: bool = False) -> None:
        self.due = now + SECOND
        self._lock()
        adapter, watch = state.ledger.adapter, _record(state, now, ended)
        if isinstance(adapter, RuleAdapter):
            view = state.ledger.view()
            assert isinstance(view, RuleAdapter)
            watch["ledger"]["firm"] = _records.packed(adapter.snapshot)
            record = {**record_of(detector_of(view)), "watch": watch}
            text = _records.encode("detector", record, version=format_version(view.rule.model))
        else:
            watch["ledger"]["open"] = None if math.isnan(adapter.count) else adapter.count
            text = self._text_of(adapter, watch)
        with _files.replacing(self.path) as file:
            file.write(text)
        self._credit = min(self._credit + _RATE * (now - self._last) / SECOND, _ALLOWANCE) - len(
            text
        )
        self._last = now
        self.due = now + min(max(round(-self._credit / _RATE * SECOND), 0), _LONGEST_PAUSE)
        self._credit = max(self._credit, -len(text))

    def _text_of(self, adapter: MonitorAdapter, watch: Record) -> bytes:
        """Return the file's text. The engine is encoded anew only when a bin has closed."""
        engine = adapter.engine
        if self._encoded is None or self._encoded[0] is not engine:
            self._encoded = engine, head_of(engine), list(texts_of([engine]))
        _, head, texts = self._encoded
        if adapter.counts:
            watch["ledger"]["open_by_stream"] = sorted(adapter.counts.items())
        if adapter.by is None:
            return b"".join(encoded("monitor", {"engines": [head], "watch": watch}, iter(texts)))
        head = {"by": adapter.by, "engines": [head], "watch": watch}
        return b"".join(encoded("multimonitor", head, iter(texts)))

    def _lock(self) -> None:
        if not self._locked:
            self._stack.enter_context(_files.locked(self.path))
            self._locked = True


def _record(state: State, now: int, ended: bool) -> Record:
    """Return the watch's record. Release 0.1.0 wrote only the first five keys."""
    ledger = state.ledger
    return {
        "events": ledger.events,
        "epoch": state.epoch,
        "latest": moment(ledger.known_until).isoformat(),
        "ties": int(ledger.counts[ledger.times == ledger.known_until].sum()),
        "watched": moment(max(ledger.watched, ledger.known_until)).isoformat(),
        "ledger": {
            "origin": state.origins[0],
            "left": now,
            "killed": not ended,
            "unsent": state.unsent,
            "passed": ledger.adapter.events,
            "reached": ledger.reached,
            "movable": ledger.start_may_move,
            "latest": ledger.latest,
            "held": ledger.ties_counted,
            "first": ledger.first,
            "blind": ledger.missing,
            "times": ledger.times.tolist(),
            "counts": ledger.counts.tolist(),
            **({} if ledger.streams is None else {"streams": ledger.streams.tolist()}),
            "marks": list(ledger.checksums),
            "stops": [[x.watched, x.stopped, x.resumed, x.killed] for x in ledger.stops],
        },
    }


def _restored(record: Record, fresh: State, now: int) -> State | None:
    adapter: Adapter = fresh.ledger.adapter
    watch = _records.optional(record, "watch")
    if isinstance(adapter, RuleAdapter) and record["kind"] == "detector":
        detector = from_record(Detector, record, from_record(Rule, record["rule"]))
        if not getattr(detector.start, "tzinfo", None):
            return None
        adapter = RuleAdapter(detector.rule, ticks_of(detector.start), snapshot_of(detector))
        if watch is None or "ledger" not in watch:
            return _from_first_release(adapter, ticks_of(detector.time), watch, fresh, now)
        snapshot = _records.unpacked(watch["ledger"]["firm"]).reshape(9)
        adapter = replace(adapter, snapshot=tuple(snapshot.tolist()))
    elif isinstance(adapter, MonitorAdapter) and watch:
        if record["kind"] != ("monitor" if adapter.by is None else "multimonitor"):
            return None
        adapter = _resumed(adapter, record, watch["ledger"])
    else:
        return None
    saved, many = watch["ledger"], fresh.ledger.streams is not None
    streams = (
        np.array(list(map(str, saved["streams"])), object).reshape(len(saved["times"]))
        if many
        else None
    )
    _ = watch["events"], watch["latest"], watch["ties"]  # these follow from the ledger
    times, counts = (np.array(saved[name], np.int64).reshape(-1) for name in ("times", "counts"))
    least_step = 0 if many else 1  # several streams may have events at the same time
    if len(times) != len(counts) or (np.diff(times) < least_step).any() or (counts < 0).any():
        raise ValueError("its waiting events are out of order")
    ledger = Ledger(
        replace(adapter, events=int(saved["passed"])),
        fresh.ledger.lag,
        _ticks(saved["reached"]),
        bool(saved["movable"]),
        saved["latest"] and _ticks(saved["latest"]),
        _iso(watch["watched"]),
        times,
        counts,
        int(saved["held"]),
        deque(((_ticks(time), int(checksum)) for time, checksum in saved["marks"]), MOST_CHECKSUMS),
        saved["first"] and _ticks(saved["first"]),
        [Stop(_ticks(a), _ticks(b), _ticks(c), bool(killed)) for a, b, c, killed in saved["stops"]],
        [(_ticks(first), _ticks(last)) for first, last in saved["blind"]],
        streams,
    )
    ledger.record_stop(_ticks(saved["left"]), now, bool(saved["killed"]))
    unsent = _records.plain(_records.optional(saved, "unsent", []))
    epoch = watch["epoch"] and int(watch["epoch"])
    return State(ledger, epoch, unsent, (str(saved["origin"]),))


def _resumed(fresh: MonitorAdapter, record: Record, ledger: Record) -> MonitorAdapter:
    """Return the adapter with the saved engine, and with the saved counts of the open bin."""
    (engine,) = engines_in(record)
    # Release 0.3.0 kept the alerts in the ledger, and no name for a single stream.
    engine.alerts += _records.plain(_records.optional(ledger, "alerts", []))
    if fresh.by is None and engine.names != fresh.engine.names:
        engine.rename(*engine.names, *fresh.engine.names)
    engine.catch_up(engine.index)
    count = math.nan if ledger["open"] is None else _checks.nonnegative("open", ledger["open"])
    _records.optional(record, "by")  # which only `load` needs
    pairs = _records.optional(ledger, "open_by_stream", ())
    counts = {str(name): _checks.nonnegative("open", value) for name, value in pairs}
    return replace(fresh, engine=engine, count=count, counts=counts)


def _from_first_release(
    adapter: RuleAdapter, reached: int, watch: Record | None, fresh: State, now: int
) -> State:
    """Convert a state of release 0.1.0.

    Its detector has taken every event, and "ties" is the number of events at the latest time.
    """
    ledger = Ledger(adapter, fresh.ledger.lag, reached, first=adapter.start)
    if watch:
        latest, ties = _iso(watch["latest"]), int(watch["ties"])
        ledger.adapter = replace(adapter, events=int(watch["events"]))
        ledger.latest, ledger.watched = latest, _iso(watch["watched"])
        if reached <= latest + 1:
            ledger.reached, ledger.ties_counted = latest, ties
            ledger.times, ledger.counts = np.array([latest]), np.array([ties])
    # Release 0.1.0 saved no time of stopping, so the last time that it watched stands in.
    ledger.record_stop(
        max(ledger.watched, ledger.known_until), now, ledger.watched > ledger.known_until
    )
    return State(ledger, int(watch["epoch"]) if watch and watch["epoch"] else None)


def _ticks(value: Any) -> int:
    return ticks_of(moment(_checks.integer("a time", value, least=-(10**17), most=1e18)))


def _iso(text: str) -> int:
    return ticks_of(dt.datetime.fromisoformat(text).astimezone(dt.UTC))
