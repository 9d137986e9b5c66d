"""What a monitor has found: its alerts, and its latest incidents for its page.

They have a file beside the monitor's state, which is written first. So a kill may make an incident
ring once more, as the same alert, but cannot lose it.
"""

import dataclasses
import datetime as dt
import json
from collections.abc import Sequence
from pathlib import Path

from .._alerts import Outbox
from .._base import _files
from .._base._types import Record
from .._monitor._report import Incident

_FORMAT = {"format": "pdisorder alerts", "version": 1}
_MOST_INCIDENTS = 100
_TIMES = "time", "onset_time", "end_time"


class Journal:
    def __init__(self, path: Path) -> None:
        self._path, self._saved = path, b""
        self.alerts: list[Record] = []
        self.incidents: list[Incident] = []
        self._state = ""  # the name of the state in whose bins the incidents are counted

    def load(self) -> None:
        """Read the file, if there is one. One that is damaged raises a ValueError."""
        if not self._path.exists():
            return
        try:
            record = json.loads(text := self._path.read_bytes())
            if not record.items() >= _FORMAT.items():
                raise ValueError("it is of another format, or from a later release")
            incidents = list(map(_incident_from, record["incidents"]))
            _ = Outbox("", record["alerts"], {}).alerts
            self._state, self.alerts[:] = str(record["state"]), record["alerts"]
            self.incidents, self._saved = incidents, text
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{self._path} cannot be read ({error}); remove it to go on") from None

    def add(self, state: Path, found: Sequence[Incident]) -> None:
        """Take in all the incidents that are new, open or have just ended."""
        earlier = [x for x in self.incidents if x.end is not None and state.name == self._state]
        latest = {(x.time, x.direction, x.onset): x for x in (*earlier, *found)}.values()
        kept = sorted(latest, key=lambda x: x.time)[-_MOST_INCIDENTS:]
        self.incidents = [dataclasses.replace(x, alarms=[]) for x in kept]
        self._state = state.name

    def save(self) -> None:
        record = {"state": self._state, "alerts": self.alerts}
        record |= {"incidents": list(map(dataclasses.asdict, self.incidents))}
        text = json.dumps(_FORMAT | record, default=dt.datetime.isoformat).encode()
        if text != self._saved:
            with _files.replacing(self._path) as file:
                file.write(text)
            self._saved = text


def _incident_from(record: Record) -> Incident:
    times = {key: record[key] and dt.datetime.fromisoformat(record[key]) for key in _TIMES}
    pairs = {key: x and tuple(x) for key, x in record.items() if key.endswith("_interval")}
    fields: Record = record | times | pairs
    return Incident(**fields)
