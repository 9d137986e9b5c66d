"""Engines in a file: a head with all that is small, and then a line for each monitor.

A file has one engine for each clock, which is nearly always one. If there is only one monitor, the
file is that monitor's own with the head beside it, so that it can be loaded and watched as such.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..._base import _checks, _records, _saved
from ..._base._types import Record
from .._core._arrays import GIVEN
from .._detection._budget import Budget
from .._detection._saving import monitor_record
from .._detection._state import MonitorState
from .._multistream._joint import Joint
from .._multistream._panel import Panel
from .._multistream._pool import WINDOW
from .._upgrades import is_outdated, text_of_monitor, upgrade_monitor
from ._engine import Engine
from ._fleet import Fleet, Member, Spool, Spooled
from ._replicas import Replicas
from ._reported import reported_in
from ._roster import NEVER, Roster
from ._sum_monitors import SumMonitors
from ._task import Checkpoint, Settings
from ._upgrades import engine_of_multimonitor, engines_of_scan

_PLACES = (
    "origin", "final", "reached", "index", "window", "sharers", "warned_keys", "warned_until",
)  # fmt: skip
_CHECKED = 20  # of each stream's latest counts, which tell one system from another


def head_of(engine: Engine, prior: Any = None) -> Record:
    """Return all but the monitors. A `prior` that is given is kept as it is, for a pickle."""
    joint = engine.joint and engine.joint.record()
    first = max(engine.final - WINDOW, engine.origin)
    return {
        **engine.settings.record(),
        "budget": engine.budget.record(prior),
        **{name: getattr(engine, name) for name in _PLACES},
        "shares": engine.shares,
        "roster": engine.roster.record(),
        "streams": [member.record() for member in engine.streams.members],
        "sums": [
            [x, y.record()]
            for x, y in zip(engine.sums.names, engine.sums.fleet.members, strict=True)
        ],
        "regrouped": engine.sums.regrouped,
        "joint": joint and joint | {"panel": engine.panel.record(first, engine.final)},
        "retired_cells": _retired_cells(engine),
        "reported_alarms": list(engine.reported_alarms.items()),
        "reported_incidents": engine.reported_incidents,
        "alerts": engine.alerts,
        **({"replicas": engine.replicas.record()} if engine.replicas else {}),
    }


def _retired_cells(engine: Engine) -> list[Record]:
    """Return the cells of the retired streams, to which the sums and the pool may yet be fitted."""
    entries, oldest = engine.roster.entries, min(engine.final - WINDOW, engine.oldest)
    return [
        engine.panel.stream_record(
            i, max(int(entries["entered"][i]), oldest), int(entries["retired"][i])
        )
        for i in np.flatnonzero(entries["retired"] < NEVER).tolist()
    ]


def checkpoints_of(engine: Engine) -> Iterator[Checkpoint | bytes]:
    return filter(None, map(Member.settled, (*engine.streams.members, *engine.sums.fleet.members)))


def texts_of(engines: Sequence[Engine]) -> Iterator[bytes]:
    for checkpoint in (x for engine in engines for x in checkpoints_of(engine)):
        yield checkpoint if isinstance(checkpoint, bytes) else _records.text(checkpoint.record())


def encoded(kind: str, head: Record, texts: Iterator[bytes]) -> Iterator[bytes]:
    """Return the pieces of a file of this kind, for a head and the texts of its monitors."""
    if kind == "monitor":
        return iter([_records.encode(kind, json.loads(next(texts)) | head)])
    return _records.encode_parts(kind, head, texts)


def engines_in(record: Record, storage: str = "memory") -> list[Engine]:
    """Return the engines of a saved monitor, a scan's state or a multimonitor, of any version."""
    parts = _records.optional(record, "monitors", [record])
    checkpoints: Iterator[Checkpoint | Spooled] = map(Checkpoint.from_record, parts)
    if "engines" not in record:
        if "joint" in record:
            return [engine_of_multimonitor(record, list(map(Checkpoint.from_record, parts)))]
        return engines_of_scan(record, parts, storage if "monitors" in record else "memory")
    if storage == "disk" and isinstance(parts, _saved.Parts):
        checkpoints = map(Spool().put, parts.texts())
    engines = [_engine_from(head, checkpoints, storage) for head in record["engines"]]
    if next(checkpoints, None) or not engines:
        raise ValueError("its monitors do not match its streams")
    return engines


def _engine_from(head: Record, checkpoints: Iterator[Checkpoint | Spooled], storage: str) -> Engine:
    engine = Engine(Settings.from_record(head), Budget.from_record(head["budget"]), storage)
    for name in _PLACES:
        setattr(engine, name, _checks.integer(name, head[name], least=0, most=1e16))
    engine.shares = tuple((int(at), _checks.integer("shares", n)) for at, n in head["shares"])
    engine.roster, calendar = Roster.from_record(head["roster"]), engine.calendar
    width, covariates = len(engine.roster.names), len(engine.settings.inputs.covariates)
    engine.streams = Fleet(Member.from_record(x, calendar, checkpoints) for x in head["streams"])
    sums = Fleet(Member.from_record(x, calendar, checkpoints) for _, x in head["sums"])
    regrouped = head["regrouped"] and _checks.integer("regrouped", head["regrouped"])
    engine.sums = SumMonitors([str(name) for name, _ in head["sums"]], sums, regrouped)
    engine.panel = Panel(0, 0, width, covariates)
    if joint := head["joint"]:
        engine.joint = Joint.from_record(joint, width, calendar, engine.budget)
        engine.panel = Panel.from_record(joint["panel"], width, covariates)
    engine.panel = engine.panel.with_streams(head["retired_cells"])
    if len(engine.streams.members) != width or not (engine.roster.places and engine.shares):
        raise ValueError("its monitors do not match its streams")
    engine.reported_alarms = {str(name): reported_in(x) for name, x in head["reported_alarms"]}
    engine.reported_incidents = reported_in(head["reported_incidents"])
    engine.alerts = _records.plain(head["alerts"])
    if replicas := _records.optional(head, "replicas"):
        engine.replicas = Replicas.from_record(replicas, engine.settings.inputs.covariates)
    return engine


def checksums_of_one(monitor: MonitorState, saved: Record | None) -> tuple[str, ...]:
    """Return the checksums by which the state of a watch may know its first monitor.

    The first covers only what no change of method or format alters: the counts and the budget.
    `saved` is the record from which the monitor was rebuilt, if it was.
    """
    budget, calendar, saved = (
        monitor.budget,
        monitor.result.calendar,
        saved or monitor_record(monitor),
    )
    facts = [calendar.origin, calendar.step, monitor.index, budget.every, budget.direction]
    facts += [budget.ratio, budget.false_alarm, budget.record()["prior"]]
    texts = [
        json.dumps([*facts, upgrade_monitor(saved)["recent"]["count"]], sort_keys=True).encode()
    ]
    if is_outdated(saved):
        texts.append(text_of_monitor(saved))
    return tuple(hashlib.sha256(text).hexdigest()[:16] for text in texts)


def checksums_of_many(engine: Engine) -> tuple[str, ...]:
    facts = [engine.calendar.origin, engine.calendar.step, engine.index, engine.budget.record()]
    checksum = hashlib.sha256(json.dumps([facts, engine.names], sort_keys=True).encode())
    for name in engine.names:
        counts = engine.checkpoint(name).monitor.recent[-_CHECKED:, GIVEN]
        checksum.update(np.nan_to_num(counts, nan=-1).astype("<f8").data)
    return (checksum.hexdigest()[:16],)
