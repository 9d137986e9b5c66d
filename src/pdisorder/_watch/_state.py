"""A watch in a file: a detector or a monitor that `load` opens, and beside it the ledger."""

import contextlib
import datetime as dt
import hashlib
import json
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
from .._monitor._core._arrays import GIVEN
from .._monitor._detection._saving import monitor_from, monitor_record
from .._monitor._detection._state import MonitorState
from .._monitor._multistream._state import MultiState
from .._monitor._upgrades import is_outdated, text_of_monitor, upgrade_monitor
from .._reading._live._entries import Keys
from .._rules._detector import Detector, detector_at, snapshot_of
from .._rules._rule import Rule
from ._gaps import Stop
from ._ledger import MARKS, Ledger
from ._lookouts import Lookout, RuleLookout, StreamLookout, SystemLookout, moment, ticks_of

# Saves are held to this many bytes a second, after a first allowance, to spare the disk.
_RATE, _ALLOWANCE, _LONGEST_PAUSE = 50_000, 20 * 10**6, 30 * SECOND
_CHECKED = 20  # of each stream's latest counts, which tell one system from another


@dataclass
class State:
    ledger: Ledger
    epoch: int | None = None  # how the feed writes its times
    unsent: list[Record] = field(default_factory=list)  # alarms whose command has not ended
    # Checksums of the monitor with which the watch began. The first is the one that is saved.
    origins: tuple[str, ...] = ("",)
    alerts: list[Record] = field(default_factory=list)  # as an outbox records them
    keys: Keys | None = None  # which come from the options, and are not saved


def origins_of(monitor: MonitorState, saved: Record) -> tuple[str, ...]:
    """The checksums by which a state may know this monitor, whose file holds `saved`.

    The first covers only what no change of method or format alters: the counts and the budget.
    """
    budget, calendar = monitor.budget, monitor.result.calendar
    prior = budget.record()["prior"]
    facts = [calendar.origin, calendar.step, monitor.index, budget.every, budget.direction]
    facts += [budget.ratio, budget.false_alarm, prior, upgrade_monitor(saved)["recent"]["count"]]
    texts = [json.dumps(facts, sort_keys=True).encode()]
    if is_outdated(saved):
        texts.append(text_of_monitor(saved))
    return tuple(hashlib.sha256(text).hexdigest()[:16] for text in texts)


def origins_of_many(state: MultiState) -> tuple[str, ...]:
    facts = [state.calendar.origin, state.calendar.step, state.index, state.joint.budget.record()]
    checksum = hashlib.sha256(json.dumps([facts, state.names], sort_keys=True).encode())
    for monitor in state.streams.states:
        checksum.update(np.nan_to_num(monitor.recent[-_CHECKED:, GIVEN], nan=-1).astype("<f8").data)
    return (checksum.hexdigest()[:16],)


def detector_of(lookout: RuleLookout) -> Detector:
    return detector_at(lookout.rule, moment(lookout.start), lookout.snapshot)


class StateFile:
    """Holds the file's lock. A file that cannot be written does not stop the watch."""

    def __init__(self, path: FilePath, stack: contextlib.ExitStack) -> None:
        self.path, self._stack, self._locked = path, stack, False
        self._credit, self._last = float(_ALLOWANCE), 0
        self.due = 0  # when the next save may come
        self._encoded: tuple[object, Record, list[bytes]] | None = None
        with contextlib.suppress(OSError):
            self._lock()

    def resumed(self, fresh: State, now: int) -> State | None:
        """The saved state, which must have begun as `fresh` does."""
        if not os.path.exists(self.path):
            return None
        ours = fresh.ledger.lookout
        with _saved.opened(self.path) as (record, _):
            state = _restored(record, fresh, now)
            if state is None:
                record.clear()  # its keys are not unknown, but of another kind
        theirs = state and state.ledger.lookout
        if isinstance(ours, RuleLookout) and isinstance(theirs, RuleLookout):
            cause = theirs.rule != ours.rule and "was saved with another rule"
        elif state:
            cause = state.origins[0] not in fresh.origins and "was saved with another monitor"
            state.origins, state.keys = fresh.origins, fresh.keys
        else:
            kind = "rule" if isinstance(ours, RuleLookout) else "monitor"
            cause = f"is not the state of a watch with this {kind}"
        if cause:
            raise ValueError(f"{self.path} {cause}; remove it, or give --state another name")
        return state

    def save(self, state: State, now: int, *, ended: bool = False) -> None:
        self.due = now + SECOND
        self._lock()
        lookout, watch = state.ledger.lookout, _record(state, now, ended)
        if isinstance(lookout, RuleLookout):
            view = state.ledger.view()
            assert isinstance(view, RuleLookout)
            watch["ledger"]["firm"] = _records.packed(lookout.snapshot)
            text = _records.encode("detector", {**record_of(detector_of(view)), "watch": watch})
        else:
            watch["ledger"]["open"] = None if math.isnan(lookout.count) else lookout.count
            text = self._text_of(lookout, watch)
        with _files.replacing(self.path) as file:
            file.write(text)
        self._credit = min(self._credit + _RATE * (now - self._last) / SECOND, _ALLOWANCE) - len(
            text
        )
        self._last = now
        self.due = now + min(max(round(-self._credit / _RATE * SECOND), 0), _LONGEST_PAUSE)
        self._credit = max(self._credit, -len(text))

    def _text_of(self, lookout: StreamLookout | SystemLookout, watch: Record) -> bytes:
        """The monitors are encoded only when a bin has closed."""
        if self._encoded is None or self._encoded[0] is not lookout.monitor:
            if isinstance(lookout, StreamLookout):
                self._encoded = lookout.monitor, monitor_record(lookout.monitor), []
            else:
                head, parts = lookout.monitor.record()
                self._encoded = lookout.monitor, head, list(map(_records.text, parts))
        _, head, texts = self._encoded
        if isinstance(lookout, StreamLookout):
            return _records.encode("monitor", {**head, "watch": watch})
        watch["ledger"]["open_by_stream"] = sorted(lookout.counts.items())
        head = {**head, "by": lookout.by, "watch": watch}
        return b"".join(_records.encode_parts("multimonitor", head, texts))

    def _lock(self) -> None:
        if not self._locked:
            self._stack.enter_context(_files.locked(self.path))
            self._locked = True


def _record(state: State, now: int, ended: bool) -> Record:
    """The first five keys are those of release 0.1.0. The ledger's times are ticks."""
    ledger = state.ledger
    return {
        "events": ledger.events,
        "epoch": state.epoch,
        "latest": moment(ledger.known).isoformat(),
        "ties": int(ledger.counts[ledger.times == ledger.known].sum()),
        "watched": moment(max(ledger.watched, ledger.known)).isoformat(),
        "ledger": {
            "origin": state.origins[0],
            "left": now,
            "killed": not ended,
            "unsent": state.unsent,
            **({"alerts": state.alerts} if state.alerts else {}),
            "passed": ledger.lookout.events,
            "reached": ledger.reached,
            "movable": ledger.movable,
            "latest": ledger.latest,
            "held": ledger.held,
            "first": ledger.first,
            "blind": ledger.blind,
            "times": ledger.times.tolist(),
            "counts": ledger.counts.tolist(),
            **({} if ledger.streams is None else {"streams": ledger.streams.tolist()}),
            "marks": list(ledger.marks),
            "stops": [[x.watched, x.left, x.back, x.killed] for x in ledger.stops],
        },
    }


def _restored(record: Record, fresh: State, now: int) -> State | None:
    lookout: Lookout = fresh.ledger.lookout
    watch = _records.optional(record, "watch")
    if isinstance(lookout, RuleLookout) and record["kind"] == "detector":
        detector = from_record(Detector, record, from_record(Rule, record["rule"]))
        if not getattr(detector.start, "tzinfo", None):
            return None
        lookout = RuleLookout(detector.rule, ticks_of(detector.start), snapshot_of(detector))
        if watch is None or "ledger" not in watch:
            return _from_first_release(lookout, ticks_of(detector.time), watch, fresh, now)
        firm = _records.unpacked(watch["ledger"]["firm"]).reshape(9)
        lookout = replace(lookout, snapshot=tuple(firm.tolist()))
    elif isinstance(lookout, StreamLookout) and record["kind"] == "monitor" and watch:
        lookout = replace(lookout, monitor=monitor_from(record), count=_open_count(watch))
    elif isinstance(lookout, SystemLookout) and record["kind"] == "multimonitor" and watch:
        opened, _ = watch["ledger"]["open_by_stream"], record["by"]
        lookout = replace(
            lookout,
            monitor=MultiState.from_record(record, record["monitors"]),
            count=_open_count(watch),
            counts={str(name): _checks.nonnegative("open", count) for name, count in opened},
        )
    else:
        return None
    saved, many = watch["ledger"], isinstance(lookout, SystemLookout)
    streams = (
        np.array(list(map(str, saved["streams"])), object).reshape(len(saved["times"]))
        if many
        else None
    )
    _ = watch["events"], watch["latest"], watch["ties"]  # these follow from the ledger
    times, counts = (np.array(saved[name], np.int64).reshape(-1) for name in ("times", "counts"))
    if len(times) != len(counts) or (np.diff(times) < 1 - many).any() or (counts < 0).any():
        raise ValueError("its waiting events are out of order")
    ledger = Ledger(
        replace(lookout, events=int(saved["passed"])),
        fresh.ledger.lag,
        _ticks(saved["reached"]),
        bool(saved["movable"]),
        saved["latest"] and _ticks(saved["latest"]),
        _iso(watch["watched"]),
        times,
        counts,
        int(saved["held"]),
        deque(((_ticks(time), int(mark)) for time, mark in saved["marks"]), MARKS),
        saved["first"] and _ticks(saved["first"]),
        [Stop(_ticks(a), _ticks(b), _ticks(c), bool(killed)) for a, b, c, killed in saved["stops"]],
        [(_ticks(first), _ticks(last)) for first, last in saved["blind"]],
        streams,
    )
    ledger.come_back(_ticks(saved["left"]), now, bool(saved["killed"]))
    unsent, alerts = (_records.plain(_records.optional(saved, x, [])) for x in ("unsent", "alerts"))
    epoch = watch["epoch"] and int(watch["epoch"])
    return State(ledger, epoch, unsent, (str(saved["origin"]),), alerts)


def _open_count(watch: Record) -> float:
    count = watch["ledger"]["open"]
    return math.nan if count is None else _checks.nonnegative("open", count)


def _from_first_release(
    lookout: RuleLookout, reached: int, watch: Record | None, fresh: State, now: int
) -> State:
    """Its detector has every event, and it knows how many of them came at the latest time."""
    ledger = Ledger(lookout, fresh.ledger.lag, reached, first=lookout.start)
    if watch:
        latest, ties = _iso(watch["latest"]), int(watch["ties"])
        ledger.lookout = replace(lookout, events=int(watch["events"]))
        ledger.latest, ledger.watched = latest, _iso(watch["watched"])
        if reached <= latest + 1:
            ledger.reached, ledger.held = latest, ties
            ledger.times, ledger.counts = np.array([latest]), np.array([ties])
    # It did not record when it stopped. If it had caught up, that was at the end of its silence.
    ledger.come_back(max(ledger.watched, ledger.known), now, ledger.watched > ledger.known)
    return State(ledger, int(watch["epoch"]) if watch and watch["epoch"] else None)


def _ticks(value: Any) -> int:
    return ticks_of(moment(_checks.integer("a time", value, least=-(10**17), most=1e18)))


def _iso(text: str) -> int:
    return ticks_of(dt.datetime.fromisoformat(text).astimezone(dt.UTC))
