"""Load the monitors for `pdisorder watch`, and decide how the log's lines name their streams."""

import argparse
from collections.abc import Sequence

import numpy as np

from .._base import _saved
from .._base._types import Record
from .._base._warnings import DataWarning, warn
from .._monitor._engine import Engine, TaskExecutor, checksums_of_many, checksums_of_one, engines_in
from .._reading import _names
from .._reading._counting._groups import stream_name
from .._reading._live._entries import Keys
from .._reading._live._instants import local_zone
from .._reading._source import ALL, Source
from .._scan._state import Reading
from .._watch._adapters import MonitorAdapter
from .._watch._ledger import Ledger
from .._watch._state import State


def monitors_in(options: argparse.Namespace, source: Source, lag: int) -> State | None:
    """Return the state in which a watch begins, or None if the file holds no monitor."""
    with _saved.opened(options.rule, quietly=True) as (record, _):
        if record["kind"] == "multimonitor":
            scan_options = {"streams by": record["by"]}
        elif record["kind"] in ("monitor", "monitors"):
            reading = Reading.from_record(record)
            scan_options = reading.options | reading.guesses
        else:
            return None
        engines = {name: engine for engine in engines_in(record) for name in engine.names}
        names = list(engines)
        keys = _keys_of(source, scan_options, names)
        has_replicas = engines[names[0]].has_replicas
        if (options.stream or not keys) and has_replicas:
            raise _saved.Refused("holds replicas, which are watched together; name them with --by")
        name = None if has_replicas else _chosen(options.stream, names, keys)
    engine = engines[names[0] if name is None else name]
    is_share = ALL in (source.exposure, scan_options.get("exposure"))
    _check(engine, options, is_share)
    source.exposure = ALL if is_share else None
    if name is None:
        assert keys
        if others := [x for x in names if engines[x] is not engine]:
            raise ValueError(
                f"the monitors of {names[0]!r} and {others[0]!r} differ in their bins or exposure, "
                "so they cannot be watched together; fit them to one table"
            )
        engine = engine.concluded(engine.reached, TaskExecutor(None))
        engine.alerts, origins = [], checksums_of_many(engine)
    else:
        saved = engine.checkpoint(name).original
        monitor = engine.monitor_of(name, with_pending=record["kind"] == "multimonitor")
        reported = engine.reported_alarms.get(name)
        engine, origins = Engine.of(monitor, name), checksums_of_one(monitor, saved)
        if reported:
            engine.reported_alarms = {name: reported}
    by = tuple(map(str, keys.labels)) if keys and name is None else None
    adapter = MonitorAdapter(engine, local_zone(source), by)
    if name is not None:
        # A feed of this stream alone need not name it.
        keys = keys._replace(only=name, unnamed=name) if keys and name else None
    if source.match is None and (match := scan_options.get("match")) is not None:
        source.match = match
        source.note(
            f"it counts the entries that match {match!r}, as the scan did; --match changes that"
        )
    if name and keys:
        source.note(f"it leaves out the entries whose {keys.labels[0]!r} names another stream")
    elif name and len(names) > 1:
        source.note(f"it counts every entry as one of {name!r}; --by names the field that tells")
    if is_share and source.match is None:
        raise source.needs_match()
    streams = np.empty(0, object) if name is None or is_share else None
    return State(Ledger(adapter, lag, adapter.start, streams=streams), origins=origins, keys=keys)


def _keys_of(source: Source, scan_options: Record, names: Sequence[str]) -> Keys | None:
    labels = source.keys or scan_options.get("streams by")
    saved = scan_options.get("streams by") or []
    if labels and saved and labels != ["none"]:
        new_keys, old_keys = ({_names.key(str(label)) for label in x} for x in (labels, saved))
        if len(new_keys) != len(old_keys) or (new_keys != old_keys and new_keys & old_keys):
            raise _saved.Refused(f"names its streams by {saved}, but --by gives {labels}")
        labels = saved if new_keys == old_keys else labels
    if not labels or labels == ["none"]:
        return None
    columns = scan_options.get("streams in", ()) if labels == scan_options.get("streams by") else ()
    empty = stream_name([""] * len(labels))
    return Keys(labels, columns, unnamed=empty if empty in names else None)


def _chosen(wanted: str | None, names: list[str], keys: Keys | None) -> str | None:
    """Return the name of the one stream to watch, or None to watch all."""
    if len(names) == 1:
        if wanted not in (None, names[0]):
            whose = f"is that of {names[0]!r}" if names[0] else "has no name"
            warn(f"--stream {wanted!r} is ignored: the file's only monitor {whose}", DataWarning)
        return names[0]
    if wanted in names or (wanted is None and keys):
        return wanted
    hint = "name the field that tells their lines apart with --by, or " if wanted is None else ""
    raise _saved.Refused(f"holds several monitors; {hint}choose one with --stream: {names!r:.300}")


def _check(engine: Engine, options: argparse.Namespace, is_share: bool) -> None:
    if not engine.calendar.dated:
        raise ValueError(
            f"watch runs on the wall clock, but the monitor in {options.rule} has no dates; make "
            "it from data that have, as with `pdisorder scan LOG -o`"
        )
    if engine.settings.inputs.covariates:
        raise ValueError(
            f"the monitor in {options.rule} needs covariates, which a log lacks; use `scan --state`"
        )
    if engine.needs_exposure and not is_share:
        raise ValueError(
            f"the monitor in {options.rule} needs an exposure, which a log lacks; use `scan "
            "--state`, or give --exposure all if the number of all entries is that exposure"
        )
    if is_share and not engine.needs_exposure:
        raise ValueError(
            f"the monitor in {options.rule} has no exposure; make it with `scan --exposure all`"
        )
    if options.start is not None:
        raise ValueError("--start is for a rule; a monitor goes on from the end of its history")
