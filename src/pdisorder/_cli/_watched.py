"""The saved monitors that `pdisorder watch` is given, and how its lines name their streams."""

import argparse
import json
from collections.abc import Sequence

import numpy as np

from .._base import _saved
from .._base._types import Record
from .._monitor._detection._saving import monitor_record
from .._monitor._detection._state import MonitorState
from .._monitor._monitor import state_of
from .._monitor._multistream._checkpoints import Archive
from .._monitor._multistream._fleet import Crew
from .._monitor._multistream._state import MultiState
from .._reading import _names
from .._reading._counting._groups import stream_name
from .._reading._live._entries import Keys
from .._reading._live._instants import local_zone
from .._reading._source import Source
from .._watch._ledger import Ledger
from .._watch._lookouts import StreamLookout, SystemLookout
from .._watch._state import State, origins_of, origins_of_many


def monitors_in(options: argparse.Namespace, source: Source, lag: int) -> State | None:
    """The state in which a watch begins, or None if the file holds no monitor."""
    with _saved.opened(options.rule, quietly=True) as (record, _):
        if record["kind"] == "multimonitor":
            system = MultiState.from_record(record, record["monitors"])
            names, known = system.names, {"streams by": record["by"]}
        elif record["kind"] in ("monitor", "monitors"):
            archive, system = Archive.from_record(record), None
            names, known = list(archive.streams), archive.reading.options | archive.reading.guesses
        else:
            return None
        keys = _keys_of(source, known, names)
        name = _chosen(options.stream, names, keys)
        if name is None:
            system = system or archive.system(Crew(None))
            origins = origins_of_many(system)
        elif system:
            monitor = system.alone(name)
            origins = origins_of(monitor, monitor_record(monitor))
        else:
            monitor = state_of(archive.monitor(name))
            origins = origins_of(monitor, json.loads(archive.streams[name]))
    lookout: StreamLookout | SystemLookout
    if name is None:
        assert system
        assert keys
        lookout = SystemLookout(system, local_zone(source), by=tuple(map(str, keys.labels)))
    else:
        lookout = StreamLookout(monitor, local_zone(source), name=name or None)
        # A feed of this stream alone need not name it.
        keys = keys._replace(only=name, unnamed=name) if keys and name else None
    _check(lookout.members[0], options)
    if source.match is None and (match := known.get("match")) is not None:
        source.match = match
        source.note(
            f"it counts the entries that match {match!r}, as the scan did; --match changes that"
        )
    if name and keys:
        source.note(f"it leaves out the entries whose {keys.labels[0]!r} names another stream")
    elif name and len(names) > 1:
        source.note(f"it counts every entry as one of {name!r}; --by names the field that tells")
    streams = np.empty(0, object) if name is None else None
    return State(Ledger(lookout, lag, lookout.start, streams=streams), origins=origins, keys=keys)


def _keys_of(source: Source, known: Record, names: Sequence[str]) -> Keys | None:
    labels, saved = source.keys or known.get("streams by"), known.get("streams by") or []
    if labels and saved and labels != ["none"]:
        ours, theirs = ({_names.key(str(label)) for label in x} for x in (labels, saved))
        if len(ours) != len(theirs) or (ours != theirs and ours & theirs):
            raise _saved.Refused(f"names its streams by {saved}, but --by gives {labels}")
        labels = saved if ours == theirs else labels
    if not labels or labels == ["none"]:
        return None
    columns = known.get("streams in", ()) if labels == known.get("streams by") else ()
    empty = stream_name([""] * len(labels))
    return Keys(labels, columns, unnamed=empty if empty in names else None)


def _chosen(wanted: str | None, names: list[str], keys: Keys | None) -> str | None:
    """The one stream to watch, or None for all."""
    if len(names) == 1:
        return names[0]
    if wanted in names or (wanted is None and keys):
        return wanted
    way = "name the field that tells their lines apart with --by, or " * (wanted is None)
    raise _saved.Refused(f"holds several monitors; {way}choose one with --stream: {names!r:.300}")


def _check(monitor: MonitorState, options: argparse.Namespace) -> None:
    if not monitor.result.calendar.dated:
        raise ValueError(
            f"watch runs on the wall clock, but the monitor in {options.rule} has no dates; make "
            "it from data that have, as with `pdisorder scan LOG -o`"
        )
    if monitor.result.exposure is not None or monitor.result.inputs.covariates:
        needs = "covariates" if monitor.result.exposure is None else "an exposure"
        raise ValueError(
            f"the monitor in {options.rule} needs {needs}, which a log lacks; use `scan --state`"
        )
    if options.start is not None:
        raise ValueError("--start is for a rule; a monitor goes on from the end of its history")
