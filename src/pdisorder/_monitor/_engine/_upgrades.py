"""Engines from what releases 0.2.0 and 0.3.0 saved, when a scan had an engine of its own."""

from __future__ import annotations

import json
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from ..._base import _checks, _records
from ..._base._types import Record
from .._detection._alarms import News
from .._detection._budget import Budget
from .._multistream._joint import Joint
from .._multistream._panel import Panel
from .._report import alarm_from
from ._engine import Engine, news_of
from ._fleet import Fleet, Member, Spool
from ._reported import Reported, reported_in
from ._sum_monitors import SumMonitors
from ._task import Checkpoint, Settings

_UNSCANNED = {"stream": "", "told": -1}


def engine_of_multimonitor(record: Record, checkpoints: list[Checkpoint]) -> Engine:
    """Return the engine of a multimonitor of version 1, which held its whole panel."""
    names, joint = [str(name) for name, _ in record["streams"]], _records.plain(record["joint"])
    origin, index = (_checks.integer(key, joint["pool"][key]) for key in ("origin", "bins"))
    members = [Member(origin, x, news_of(x.monitor.alarm)) for x in checkpoints]
    indices = {x.monitor.index for x in checkpoints}
    if len(members) != len(names) + len(record["sums"]) or indices != {index}:
        raise ValueError("its monitors do not match its streams")
    engine = Engine(Settings.of(checkpoints[0].monitor), Budget.from_record(record["budget"]))
    groups = [tuple(map(str, own)) for _, own in record["streams"]]
    engine.adopt(names, groups, members[: len(names)], index)
    engine.roster.entries["gap"] = [_checks.integer("silent", x, least=0) for x in record["silent"]]
    engine.sums = SumMonitors(list(map(str, record["sums"])), Fleet(members[len(names) :]), index)
    engine.joint = Joint.from_record(joint, len(names), engine.calendar, engine.budget)
    covariates = len(engine.settings.inputs.covariates)
    engine.panel = Panel.from_record(joint["panel"], len(names), covariates)
    return engine


@dataclass
class _Stream:
    """One stream or sum of a scan's state."""

    name: str
    member: Member
    settings: Settings
    budget: Budget
    index: int
    pending: int
    window: int
    reported: tuple[Reported, ...]
    listing: list = field(default_factory=lambda: [(), None, 0, 0])  # type: ignore[type-arg]

    @classmethod
    def of(cls, part: Record, spool: Spool | None) -> _Stream:
        scan, checkpoint = _records.optional(part, "scan", _UNSCANNED), Checkpoint.from_record(part)
        monitor, calendar = checkpoint.monitor, checkpoint.monitor.result.calendar
        if "news" in scan:
            news = tuple(News(int(at), alarm_from(calendar, alarm)) for at, alarm in scan["news"])
            start = _checks.integer("from", scan["from"], least=0)
            reported = reported_in(scan["reported"])
        else:
            # What was history is not known, so nothing that it has seen is watched again.
            news, start = news_of(monitor.alarm), monitor.index
            reported = tuple(
                Reported.of(x.direction, calendar, x.onset, x.bin) for _, x in news[:1]
            )
        # Release 0.2.0 had reported any alarm up to this bin, which may be a provisional one.
        if (last := _checks.integer("told", scan["told"], least=-1)) >= monitor.index:
            reported += tuple(Reported.of(x, calendar, last, last) for x in ("rise", "fall"))
        kept = (
            spool.put(_records.text(checkpoint.original or checkpoint.record()))
            if spool
            else checkpoint
        )
        pending = 0 if checkpoint.pending is None else len(checkpoint.pending)
        return cls(
            str(scan["stream"]),
            Member(start, kept, news),
            Settings.of(monitor),
            monitor.budget,
            monitor.index,
            pending,
            monitor.window,
            reported,
        )


def engines_of_scan(record: Record, parts: Iterable[Record], storage: str) -> list[Engine]:
    """Return the engines of a scan's state of version 1 or 2, or of a monitor that stands alone.

    Those versions kept no pool, so each engine builds its own in its first call.
    """
    spool = Spool() if storage == "disk" else None
    streams = [_Stream.of(part, spool) for part in parts]
    scan, sums = _records.plain(_records.optional(record, "scan", {})), []
    if "options" in scan:
        budget, sharers = Budget.from_record(scan["budget"]), int(scan["sharers"])
        if len(streams) != len(scan["streams"]) + len(scan["sums"]):
            raise ValueError("its monitors do not match its streams")
        streams, sums = streams[: len(scan["streams"])], streams[len(scan["streams"]) :]
        for stream, (name, *listing) in zip(streams, scan["streams"], strict=True):
            stream.name, stream.listing = str(name), listing
    else:
        budget, sharers = streams[0].budget.shared_by(1 / len(streams)), len(streams)
    by_clock: dict[str, list[_Stream]] = {}
    for stream in streams:
        key = json.dumps([stream.settings.calendar.record(), stream.settings.exposed])
        by_clock.setdefault(key, []).append(stream)
    engines = []
    for own in by_clock.values():
        engine = _engine_of(own, budget.shared_by(len(streams) / len(own)), storage)
        engine.sharers = sharers if len(by_clock) == 1 else len(own)
        engine.reported_incidents = reported_in(scan.get("incidents", ()))
        engines.append(engine)
    if sums and len(engines) == 1:
        fleet = Fleet(x.member for x in sums)
        engines[0].sums = SumMonitors([x.name for x in sums], fleet, engines[0].reached)
    engines[0].alerts = scan.get("alerts", [])
    return engines


def _engine_of(streams: list[_Stream], budget: Budget, storage: str) -> Engine:
    engine, calendar = Engine(streams[0].settings, budget, storage), streams[0].settings.calendar
    groups = [tuple(map(str, x.listing[0])) for x in streams]
    reached = max(x.index for x in streams)
    engine.adopt([x.name for x in streams], groups, [x.member for x in streams], reached)
    engine.final = max(min(x.index for x in streams), engine.origin)
    engine.index = max(x.index + x.pending for x in streams)
    engine.window = max(x.window for x in streams)
    engine.reported_alarms = {x.name: x.reported for x in streams if x.reported}
    for entry, (_, last, silent, late) in zip(
        engine.roster.entries, (x.listing for x in streams), strict=True
    ):
        if last is not None:
            middle = np.array([_checks.real("last", last) + calendar.step / 2])
            entry["last_known"] = calendar.bins_of(middle.astype(calendar.starts(0).dtype))[0]
        entry["gap"], entry["longest_delay"] = int(silent), int(late)
    return engine
