"""Incidents as alerts for Prometheus's Alertmanager.

An alert is known there by its labels, so those are fixed when it first rings. It is posted again
while it is open, each time with a later end, and stays in the outbox until its real end is taken.
"""

import datetime as dt
import json
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from ._base._http import Server, ServerError
from ._base._text import printable
from ._base._types import FilePath, Record
from ._monitor._report import Incident

TOKEN = "PDISORDER_ALERTMANAGER_TOKEN"
TIMEOUT = 10.0  # seconds, like the rest
RESEND, RETRY = 60.0, 5.0
_BRIEF = 120.0  # for which one that was over before it was posted fires, so that someone is told
_WATCH_LEASE = 3600.0  # for which an alert outlives a watch that has died
_MOST_NAMED = 100  # streams


def alertmanager_at(option: str, url: str, token_file: FilePath | None) -> Server:
    return Server(option, url, TOKEN, token_file, TIMEOUT)


@dataclass(frozen=True)
class Alert:
    """Its times are Unix times or, for data with no dates, the data's own numbers."""

    labels: dict[str, str]
    annotations: dict[str, str]
    onset: float
    rung: float
    starts: float  # on the wall clock, like the next
    ends: float | None = None
    fired: bool = False  # whether the server has had it as firing

    def is_for(self, incident: Incident) -> bool:
        """Whether this may be the alert of an incident that was open before."""
        same_way = self.labels["direction"] == incident.direction
        return same_way and (self.overlaps(incident) or self.names(incident))

    def overlaps(self, incident: Incident) -> bool:
        """Whether the two began together. A revision may have moved the incident a little."""
        return self.onset < _number(incident.time) and _number(incident.onset_time) < self.rung

    def names(self, incident: Incident) -> bool:
        return self.labels.get("stream", "") in (map(printable, incident.streams or [""]))

    def message(self, now: float, lease: float) -> Record:
        ends = now + (lease if self.ends is None else _BRIEF)
        if self.ends is not None and self.fired:
            ends = max(self.ends, self.starts)
        times = {"startsAt": _written(self.starts), "endsAt": _written(ends)}
        return {"labels": self.labels, "annotations": self.annotations, **times}


class Outbox:
    """The alerts of one engine, which live in its list of `records` and so are saved with it.

    `source` tells these alerts from those of another file or query.
    """

    def __init__(self, source: str, records: list[Record]) -> None:
        self._source, self._records = printable(source), records

    @property
    def alerts(self) -> list[Alert]:
        return [Alert(**record) for record in self._records]

    def update(
        self,
        rung: Sequence[Incident],
        still_open: Sequence[Incident],
        now: float,
        *,
        past: bool = False,
    ) -> None:
        """Fire for the incidents that have `rung`, and end the alerts of all that are not open.

        If they are from the `past` of a first scan and are over, nobody need be told.
        """
        alerts = self.alerts
        unmatched = {i for i, alert in enumerate(alerts) if alert.ends is None}
        new = {_key(x) for x in rung}
        over = new - {_key(x) for x in still_open}
        for incident in rung:
            if _key(incident) in over:
                alert = self._alert_of(incident, now, past)
                alerts.append(replace(alert, ends=alert.ends or now))
        for incident in still_open:
            is_new = _key(incident) in new
            same = [] if is_new else [i for i in sorted(unmatched) if alerts[i].is_for(incident)]
            same.sort(
                key=lambda i: (not alerts[i].overlaps(incident), not alerts[i].names(incident))
            )
            if same:
                unmatched.remove(same[0])
                alerts[same[0]] = replace(alerts[same[0]], annotations=_annotations(incident))
            else:
                alerts.append(self._alert_of(incident, now, past))
        self._keep(replace(x, ends=now) if i in unmatched else x for i, x in enumerate(alerts))

    def _alert_of(self, incident: Incident, now: float, past: bool) -> Alert:
        dated = isinstance(incident.time, dt.datetime)
        onset = incident.onset_time.isoformat() if dated else f"{incident.onset_time:.10g}"
        labels = {"alertname": "RateChange", "direction": incident.direction, "onset": onset}
        labels |= {"source": self._source}
        labels |= {"stream": printable(incident.streams[0])} if incident.streams else {}
        starts = min(_number(incident.time), now) if dated else now
        ends = (
            None if incident.end is None else min(_number(incident.end_time), now) if dated else now
        )
        span = _number(incident.onset_time), _number(incident.time)
        fired = past and ends is not None
        return Alert(labels, _annotations(incident), *span, starts, ends, fired)

    def _keep(self, alerts: Iterable[Alert]) -> None:
        self._records[:] = map(asdict, alerts)

    def taken(self, alerts: Sequence[Alert]) -> None:
        """The server has these, as they stood when they were posted."""
        posted = {json.dumps(alert.labels): alert for alert in alerts}
        pairs = ((alert, posted.get(json.dumps(alert.labels))) for alert in self.alerts)
        self._keep(
            replace(alert, fired=True) if sent else alert
            for alert, sent in pairs
            if not (sent and sent.ends is not None and alert.ends is not None)
        )


def post(server: Server, alerts: Sequence[Alert], lease: float, *, retry: bool = True) -> None:
    """An open alert ends by itself after `lease`, unless it is posted again."""
    if alerts:
        body = json.dumps([alert.message(time.time(), lease) for alert in alerts]).encode()
        server.post("/api/v2/alerts", body, "application/json", retry=retry)


class Courier:
    """Posts an outbox on a thread, so that a slow server cannot hold up a watch."""

    def __init__(self, server: Server, outbox: Outbox, warn: Callable[[str], None]) -> None:
        self._server, self.outbox, self._warn = server, outbox, warn
        self._thread: threading.Thread | None = None
        self._posted: list[Alert] = []
        self._error: ServerError | None = None
        self._due, self._failing = 0.0, False

    def hurry(self) -> None:
        """The outbox has changed."""
        self._due = self._due if self._failing else 0.0

    def tend(self) -> bool:
        """Start and end what is due. Returns whether the outbox has changed."""
        changed = False
        if self._thread and not self._thread.is_alive():
            before = self.outbox.alerts
            self._finish()
            changed = self.outbox.alerts != before
        if self._thread is None and time.monotonic() >= self._due and self.outbox.alerts:
            self._start()
        return changed

    def flush(self) -> bool:
        """A last try. Returns whether the server has everything."""
        self._finish()
        self._start(retry=True)
        self._finish()
        return not self._failing

    def _start(self, *, retry: bool = False) -> None:
        def work() -> None:
            try:
                post(self._server, self._posted, _WATCH_LEASE, retry=retry)
            except ServerError as error:
                self._error = error

        self._posted, self._error = self.outbox.alerts, None
        self._due, self._thread = (
            time.monotonic() + RESEND,
            threading.Thread(target=work, daemon=True),
        )
        self._thread.start()

    def _finish(self) -> None:
        if self._thread is None:
            return
        self._thread.join()
        if self._error is None:
            self.outbox.taken(self._posted)
        else:
            self._due = time.monotonic() + RETRY
            if not self._failing:
                self._warn(f"the alerts were not posted, and are tried again: {self._error}")
        self._thread, self._failing = None, self._error is not None


def _key(incident: Incident) -> tuple[Any, ...]:
    """Return what tells an incident from the others, and stays the same while it grows."""
    return incident.bin, incident.direction, incident.onset


def _annotations(incident: Incident) -> dict[str, str]:
    streams = "; ".join(map(printable, incident.streams[:_MOST_NAMED]))
    figures = {name: f"{getattr(incident, name):.6g}" for name in ("count", "expected", "ratio")}
    return {"summary": str(incident), "streams": streams, **figures}


def _number(moment: Any) -> float:
    """A date with no zone is local."""
    return moment.timestamp() if isinstance(moment, dt.datetime) else float(moment)


def _written(seconds: float) -> str:
    return dt.datetime.fromtimestamp(max(seconds, 1), dt.UTC).isoformat(timespec="milliseconds")
