"""Convert the records of version 1, which release 0.2.0 wrote, to the current layout.

Version 1 named private fields, and held the kernel's tables as they lay in memory. Its keys and the
order of its columns are spelled out here, so that no change to the code can alter them.
"""

from typing import Any

from .._base import _records
from .._base._types import Array, Record

_COLUMNS = "count", "log_exposure", "profile", "jump", "expected", "overdispersion", "evidence"
_FIT = "logs", "noise", "drift", "frequencies", "profile", "first_state", "last_state", "outbreaks"
_MARKS = "refit", "window", "onset", "shift", "recall", "rung"
_LEAST_RECALL = 80
_MONITOR = "baseline", "budget", "marks", "alarm", "settings", "state", "recent"


def is_outdated(record: Record) -> bool:
    """Return whether a baseline's or a monitor's record has version 1, which has no "method"."""
    return "method" not in record


def upgrade_track(record: Any) -> Record:
    """Return the record of one stream of a pickled report. Version 1 had a tuple instead."""
    if isinstance(record, dict):
        return record
    stream, calendar, first, table = record
    return {"stream": stream, "calendar": calendar, "first": first, "bins": _columns(table)}


def upgrade_baseline(record: Record) -> Record:
    if not is_outdated(record):
        return record
    return {
        **{key: record[key] for key in ("calendar", "end", "exposure")},
        "periods": record["candidates"],
        "known": {"holidays": [], "ignored": [], "covariates": [], "scale": 1.0},
        "history": _packed_table(record["bins"]),
        "method": 1,
        "fit": {key: record[key] for key in _FIT},
    }


def upgrade_monitor(record: Record) -> Record:
    if not is_outdated(record):
        return record
    marks = record["marks"]
    return {
        "baseline": record["baseline"],
        "budget": record["budget"],
        "bins": marks["index"],
        "prior_start": marks["clock"],
        "alarm": record["alarm"] and _alarm(marks["recall"], *record["alarm"]),
        "recent": _packed_table(record["recent"]),
        "method": 1,
        "detection": {
            **{key: marks[key] for key in _MARKS},
            **{key: record[key] for key in ("settings", "state")},
        },
    }


def text_of_monitor(record: Record) -> bytes:
    """Return a monitor's file as version 1 wrote it, since a watch's state holds its checksum."""
    return _records.encode("monitor", {key: record[key] for key in _MONITOR}, version=1)


def _columns(table: Array) -> dict[str, Array]:
    return dict(zip(_COLUMNS, table.reshape(-1, len(_COLUMNS)).T, strict=True))


def _packed_table(text: str) -> Record:
    return {k: _records.packed(v) for k, v in _columns(_records.unpacked(text)).items()}


def _alarm(
    recall: Any, index: Any, onset: Any, end: Any, rise: Any, count: Any, expected: Any
) -> Record:
    """Return an alarm's record. Version 1 saved no outcome, so it is inferred from `recall`.

    Only a change that settled was remembered beyond its end, until the bin `recall`.
    """
    outcome = None if end is None else "settled" if recall >= end + _LEAST_RECALL else "returned"
    fields = {"bin": index, "onset": onset, "end": end, "outcome": outcome}
    return {**fields, "direction": "rise" if rise else "fall", "count": count, "expected": expected}
