"""Incidents as alerts for Prometheus's Alertmanager.

Alertmanager identifies an alert by its labels, so they are fixed when the incident first rings. An
open alert is posted repeatedly, each time with a later end. It stays in the outbox until the server
has accepted its real end.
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
# These durations are in seconds.
TIMEOUT = 10.0
RESEND, RETRY = 60.0, 5.0
_SHORTEST_FIRING = 120.0  # An alert that ended before it was posted fires for this long.
_WATCH_LEASE = 3600.0  # An alert outlives a watch that has died by this long.
_MOST_NAMED = 100  # streams


def alertmanager_at(option: str, url: str, token_file: FilePath | None) -> Server:
    return Server(option, url, TOKEN, token_file, TIMEOUT)


@dataclass(frozen=True)
class Alert:
    """One alert. Its times are Unix times or, for data with no dates, the data's own numbers."""

    labels: dict[str, str]
    annotations: dict[str, str]
    onset: float
    rung: float
    starts: float  # `starts` and `ends` are always Unix times.
    ends: float | None = None
    fired: bool = False  # whether the server has accepted the alert as firing

    def is_for(self, incident: Incident) -> bool:
        """Return whether this alert may belong to an incident that was already open."""
        same_direction = self.labels["direction"] == incident.direction
        return same_direction and (self.overlaps(incident) or self.names(incident))

    def overlaps(self, incident: Incident) -> bool:
        """Return whether the two spans from onset to alarm overlap. A revision may shift one."""
        return self.onset < _number(incident.time) and _number(incident.onset_time) < self.rung

    def names(self, incident: Incident) -> bool:
        return self.labels.get("stream", "") in (map(printable, incident.streams or [""]))

    def message(self, now: float, lease: float) -> Record:
        ends = now + (lease if self.ends is None else _SHORTEST_FIRING)
        if self.ends is not None and self.fired:
            ends = max(self.ends, self.starts)
        times = {"startsAt": _written(self.starts), "endsAt": _written(ends)}
        return {"labels": self.labels, "annotations": self.annotations, **times}


class Outbox:
    """The alerts of one engine, which are kept in its list of `records` and so are saved with it.

    `source` distinguishes these alerts from those of another file or query.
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
        """Add alerts for the incidents that have `rung`, and end those that are not `still_open`.

        `past` is True in a first scan, where an incident that is already over does not fire.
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
            matches = [] if is_new else [i for i in sorted(unmatched) if alerts[i].is_for(incident)]
            matches.sort(
                key=lambda i: (not alerts[i].overlaps(incident), not alerts[i].names(incident))
            )
            if matches:
                unmatched.remove(matches[0])
                alerts[matches[0]] = replace(alerts[matches[0]], annotations=_annotations(incident))
            else:
                alerts.append(self._alert_of(incident, now, past))
        self._keep(replace(x, ends=now) if i in unmatched else x for i, x in enumerate(alerts))

    def describe(self, incidents: Iterable[Incident]) -> None:
        """Give the firing alerts of these incidents their latest annotations."""
        alerts = self.alerts
        for incident in incidents:
            firing = [i for i, x in enumerate(alerts) if x.ends is None and x.is_for(incident)]
            own = [i for i in firing if alerts[i].overlaps(incident) and alerts[i].names(incident)]
            for i in own[:1]:
                alerts[i] = replace(alerts[i], annotations=_annotations(incident))
        self._keep(alerts)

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
        onset_at, rung_at = _number(incident.onset_time), _number(incident.time)
        fired = past and ends is not None
        return Alert(labels, _annotations(incident), onset_at, rung_at, starts, ends, fired)

    def _keep(self, alerts: Iterable[Alert]) -> None:
        self._records[:] = map(asdict, alerts)

    def taken(self, alerts: Sequence[Alert]) -> None:
        """Mark these alerts as accepted by the server, and drop those whose end it has accepted."""
        posted = {json.dumps(alert.labels): alert for alert in alerts}
        pairs = ((alert, posted.get(json.dumps(alert.labels))) for alert in self.alerts)
        self._keep(
            replace(alert, fired=True) if sent else alert
            for alert, sent in pairs
            if not (sent and sent.ends is not None and alert.ends is not None)
        )


def post(server: Server, alerts: Sequence[Alert], lease: float, *, retry: bool = True) -> None:
    """Post the alerts. An open one expires after `lease` seconds, unless it is posted again."""
    if alerts:
        body = json.dumps([alert.message(time.time(), lease) for alert in alerts]).encode()
        server.post("/api/v2/alerts", body, "application/json", retry=retry)


class AlertSender:
    """Posts an outbox on a thread, so that a slow server cannot hold up a watch."""

    def __init__(self, server: Server, outbox: Outbox, warn: Callable[[str], None]) -> None:
        self._server, self.outbox, self._warn = server, outbox, warn
        self._thread: threading.Thread | None = None
        self._posted: list[Alert] = []
        self._error: ServerError | None = None
        self._due, self._failing = 0.0, False

    def post_soon(self) -> None:
        """Post at the next poll, unless the server is failing and a retry is already scheduled."""
        self._due = self._due if self._failing else 0.0

    def poll(self) -> bool:
        """Finish a completed post, and start one if due. Return whether the outbox has changed."""
        changed = False
        if self._thread and not self._thread.is_alive():
            before = self.outbox.alerts
            self._finish()
            changed = self.outbox.alerts != before
        if self._thread is None and time.monotonic() >= self._due and self.outbox.alerts:
            self._start()
        return changed

    def flush(self) -> bool:
        """Post once more and wait. Return whether the server has accepted every alert."""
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
        self._due = time.monotonic() + RESEND
        self._thread = threading.Thread(target=work, daemon=True)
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
    """Return the fields that identify an incident, and stay the same while it grows."""
    return incident.bin, incident.direction, incident.onset


def _annotations(incident: Incident) -> dict[str, str]:
    streams = "; ".join(map(printable, incident.streams[:_MOST_NAMED]))
    names = "count", "expected", "ratio", "excess", "latest_ratio"
    numbers = {name: getattr(incident, name) for name in names}
    numbers |= zip(("excess_low", "excess_high"), incident.excess_interval or (), strict=False)
    figures = {name: f"{x:.6g}" for name, x in numbers.items() if x is not None}
    if incident.onset_interval:
        earliest, latest = incident.onset_interval
        figures["onset_bins_earlier"] = str(incident.onset - earliest)
        figures["onset_bins_later"] = str(latest - incident.onset)
    outcome = incident.outcome or "open"
    return {"summary": str(incident), "streams": streams, **figures, "outcome": outcome}


def _number(moment: Any) -> float:
    """Return a time as a number. A date with no zone is taken as local time."""
    return moment.timestamp() if isinstance(moment, dt.datetime) else float(moment)


def _written(seconds: float) -> str:
    return dt.datetime.fromtimestamp(max(seconds, 1), dt.UTC).isoformat(timespec="milliseconds")
