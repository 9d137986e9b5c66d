"""The alerts of one monitor, and what each server has accepted.

Alertmanager identifies an alert by its labels, so they are fixed when the incident first rings. An
open alert is posted repeatedly, each time with a later end. It notifies a group of alerts only now
and then, so an alert whose incident is over is held as firing until that must have happened.
"""

import datetime as dt
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

from .._base._text import printable
from .._base._types import Record
from .._monitor._report import Incident

# These durations are in seconds.
USUAL_HOLD = 400.0  # Alertmanager's default wait and interval of a group, and a fifth to spare
_RESOLVING = 900.0  # An end is posted for so long, as Prometheus does, and at least twice.
_LONGEST_KEPT = 7 * 86400.0  # for a server that is down, if another has been told
_MOST_NAMED = 100  # streams
IDENTIFYING = frozenset({"direction", "onset", "stream"})


class Posts(NamedTuple):
    """When one server first and last accepted an alert."""

    first: float
    last: float
    was_over: bool  # at the first post
    resolutions: int = 0


@dataclass(frozen=True)
class Alert:
    """One alert. Its times are Unix times or, for data with no dates, the data's own numbers."""

    labels: dict[str, str]
    annotations: dict[str, str]
    onset: float
    rung: float
    starts: float  # `starts` and `ends` are always Unix times.
    ends: float | None = None
    fired: bool = False  # whether it need not fire: it is old, or release 0.3.0 has posted it
    posts: dict[str, list[Any]] = field(default_factory=dict)  # `Posts`, or none after a failure

    def is_for(self, incident: Incident) -> bool:
        """Return whether this alert may belong to an incident that was already open."""
        same_direction = self.labels["direction"] == incident.direction
        return same_direction and (self.overlaps(incident) or self.names(incident))

    def overlaps(self, incident: Incident) -> bool:
        """Return whether the two spans from onset to alarm overlap. A revision may shift one."""
        return self.onset < _number(incident.time) and _number(incident.onset_time) < self.rung

    def names(self, incident: Incident) -> bool:
        return self.labels.get("stream", "") in (map(printable, incident.streams or [""]))

    def posts_to(self, url: str) -> Posts | None:
        """An address that is new stands for the server that first accepted the alert."""
        if url in self.posts:
            return Posts(*self.posts[url]) if self.posts[url] else None
        first = min(filter(None, self.posts.values()), default=None)
        return Posts(*first[:3]) if first else None

    def may_be_held(self, url: str) -> bool:
        posts = self.posts_to(url)
        return self.ends is not None and not self.fired and not (posts and posts.resolutions)

    def held_until(self, url: str, now: float, hold: float) -> float:
        """Return until when it fires at this server, however soon its incident ends."""
        posts = self.posts_to(url) or Posts(now, now, True)
        if self.fired or posts.resolutions:
            return 0
        if posts.was_over:
            return posts.first + max(hold, USUAL_HOLD)
        # What rang long before it was first posted is old news, as when old data are replayed.
        return min(posts.first, self.starts + hold) + hold

    def message(self, url: str, now: float, lease: float, hold: float) -> Record:
        ends = now + lease
        if self.ends is not None:
            ends = max(self.ends, self.starts, self.held_until(url, now, hold))
        times = {"startsAt": _written(self.starts), "endsAt": _written(ends)}
        return {"labels": self.labels, "annotations": self.annotations, **times}


class Outbox:
    """The alerts of one engine, which are kept in its list of `records` and so are saved with it.

    `source` distinguishes these alerts from those of another file or query, and each new one gets
    the user's `labels`.
    """

    def __init__(self, source: str, records: list[Record], labels: Mapping[str, str]) -> None:
        self._labels = {"alertname": "RateChange", "source": printable(source), **labels}
        self._records, self._of_user = records, set(labels)

    def __len__(self) -> int:
        return len(self._records)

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
        labels_of: Mapping[str, Mapping[str, str]] | None = None,
    ) -> None:
        """Add alerts for the incidents that have `rung`, and end those that are not `still_open`.

        `past` is True in a first scan, where an incident that is already over does not fire.
        `labels_of` holds the labels of the streams' series.
        """

        def alert_of(incident: Incident) -> Alert:
            own = (labels_of or {}).get("".join(incident.streams[:1]), {})
            return self._alert_of(incident, now, past, own)

        alerts = self.alerts
        unmatched = {i for i, alert in enumerate(alerts) if alert.ends is None}
        new = {_key(x) for x in rung}
        over = new - {_key(x) for x in still_open}
        for incident in rung:
            if _key(incident) in over:
                alert = alert_of(incident)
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
                alerts.append(alert_of(incident))
        # After a kill, an incident may ring once more, and is then the alert that it was before.
        by_labels: dict[str, Alert] = {}
        for i, alert in enumerate(alerts):
            alert = replace(alert, ends=now) if i in unmatched else alert
            old = by_labels.get(key := json.dumps(alert.labels, sort_keys=True))
            if old and (old.ends == now or None not in (old.ends, alert.ends)):
                alert = replace(alert, starts=old.starts, fired=old.fired, posts=old.posts)
            by_labels[key] = alert
        self._keep(by_labels.values())

    def describe(self, incidents: Iterable[Incident]) -> None:
        """Give the firing alerts of these incidents their latest annotations."""
        alerts = self.alerts
        for incident in incidents:
            firing = [i for i, x in enumerate(alerts) if x.ends is None and x.is_for(incident)]
            own = [i for i in firing if alerts[i].overlaps(incident) and alerts[i].names(incident)]
            for i in own[:1]:
                alerts[i] = replace(alerts[i], annotations=_annotations(incident))
        self._keep(alerts)

    def _alert_of(
        self, incident: Incident, now: float, past: bool, series: Mapping[str, str]
    ) -> Alert:
        dated = isinstance(incident.time, dt.datetime)
        onset = incident.onset_time.isoformat() if dated else f"{incident.onset_time:.10g}"
        labels = self._labels | {"direction": incident.direction, "onset": onset}
        labels |= {"stream": printable(incident.streams[0])} if incident.streams else {}
        for name, value in series.items():
            # Older servers take only such names. One that is taken gets Prometheus's own prefix.
            name = re.sub(r"^(?=\d)|[^a-zA-Z0-9_]", "_", name)
            if name and value and name not in self._of_user:
                labels[f"exported_{name}" if name in labels else name] = printable(value)
        starts = min(_number(incident.time), now) if dated else now
        ends = (
            None if incident.end is None else min(_number(incident.end_time), now) if dated else now
        )
        onset_at, rung_at = _number(incident.onset_time), _number(incident.time)
        fired = past and ends is not None
        return Alert(labels, _annotations(incident), onset_at, rung_at, starts, ends, fired)

    def _keep(self, alerts: Iterable[Alert]) -> None:
        self._records[:] = map(asdict, alerts)

    def taken(self, url: str, alerts: Sequence[Alert], now: float, hold: float) -> None:
        """Note that this server has accepted these alerts, as they stood then."""
        posted = {json.dumps(alert.labels): alert for alert in alerts}

        def noted(alert: Alert) -> Alert:
            if (sent := posted.get(json.dumps(alert.labels))) is None:
                return alert
            old = alert.posts_to(url) or Posts(now, now, sent.ends is not None)
            resolved = sent.ends is not None and sent.held_until(url, now, hold) <= now
            new = old._replace(last=now, resolutions=old.resolutions + resolved)
            return replace(alert, posts=alert.posts | {url: list(new)})

        self._keep(map(noted, self.alerts))

    def missed(self, url: str, hold: float) -> None:
        """A server that fails may have lost the alerts of which it had yet to notify anybody."""

        def doubted(alert: Alert) -> Alert:
            posts = alert.posts_to(url) if url in alert.posts else None
            if posts and (posts.resolutions or alert.held_until(url, 0, hold) <= posts.last):
                return alert
            return replace(alert, posts=alert.posts | {url: []})

        self._keep(map(doubted, self.alerts))

    def prune(self, urls: Sequence[str], now: float) -> None:
        """Drop the alerts whose end every server has been told often enough."""

        def is_done(alert: Alert) -> bool:
            age = -1 if alert.ends is None else now - alert.ends
            told = [x is not None and x.resolutions >= 2 for x in map(alert.posts_to, urls)]
            return (age >= _RESOLVING and all(told)) or (age >= _LONGEST_KEPT and any(told))

        self._keep(alert for alert in self.alerts if not is_done(alert))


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
