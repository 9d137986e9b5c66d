"""What a scan saves: how it read its file, and its engines."""

from __future__ import annotations

from dataclasses import dataclass, field

from .._base import _records
from .._base._types import FilePath, Record
from .._monitor._engine import Engine, encoded, head_of, texts_of


@dataclass(frozen=True)
class Reading:
    """How a scan read its file."""

    options: Record = field(default_factory=dict)  # that the user gave
    guesses: Record = field(default_factory=dict)
    tentative: bool = False  # whether the file was too short for its guesses to be kept
    complete: bool = True  # release 0.2.0 kept only the option `match`

    @classmethod
    def from_record(cls, record: Record) -> Reading:
        """Return the reading of a saved file. Call this before its monitors are read."""
        if "scan" not in record and "monitors" in record:
            record["monitors"] = list(record["monitors"])
            record = record["monitors"][0]
        scan = _records.optional(record, "scan", {"match": None})
        if "options" in scan:
            return cls(dict(scan["options"]), dict(scan["guesses"]), bool(scan["tentative"]))
        return cls({} if scan["match"] is None else {"match": str(scan["match"])}, complete=False)


def save_scan(path: FilePath, reading: Reading, engines: list[Engine]) -> None:
    scan = {
        "options": sorted(reading.options.items()),
        "guesses": sorted(reading.guesses.items()),
        "tentative": reading.tentative,
    }
    kind = "monitor" if sum(len(x.roster.names) for x in engines) == 1 else "monitors"
    head = {"scan": scan, "engines": list(map(head_of, engines))}
    _records.write_pieces(path, encoded(kind, head, texts_of(engines)))
