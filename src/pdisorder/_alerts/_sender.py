"""Post an outbox to every Alertmanager of a cluster, each on a thread of its own."""

from __future__ import annotations

import contextlib
import itertools
import json
import re
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from .._base._calendar import SECOND, duration
from .._base._http import Server, ServerError, check_unused, wait_to_retry
from .._base._text import pairs_in
from ._outbox import IDENTIFYING, USUAL_HOLD, Alert, Outbox

TOKEN = "PDISORDER_ALERTMANAGER_TOKEN"
# These durations are in seconds.
TIMEOUT = 10.0
RESEND, RETRY = 60.0, 5.0
LEASE = 3600.0  # An open alert outlives by this long a process that posts it every minute.


@dataclass(frozen=True)
class Alerting:
    """Where a user's alerts go, and what is added to them."""

    servers: list[Server]
    labels: dict[str, str]
    annotations: dict[str, str]
    link: str | None = None  # to a page about the incident

    @classmethod
    def of(cls, options: Mapping[str, Any], flag: Callable[[str], str]) -> Alerting | None:
        """Return None if the keywords of `scan` that `options` holds name no Alertmanager."""
        added = "alert_labels", "alert_annotations"
        if (given := options["alertmanager"]) is None or given in ([], ()):
            check_unused("alertmanager", options, flag, *added)
            return None
        urls = given if isinstance(given, list | tuple) else [given]
        servers = (Server("alertmanager", url, options, flag, TOKEN, TIMEOUT) for url in urls)
        labels, annotations = (pairs_in(flag(name), options[name], "=") for name in added)
        for option, name in [(added[0], x) for x in labels] + [(added[1], x) for x in annotations]:
            if not re.fullmatch(r"[a-zA-Z_][a-zA-Z0-9_]*", name):
                raise ValueError(
                    f"{flag(option)} has the name {name!r}, but Alertmanager takes only letters, "
                    "digits and underscores"
                )
        if taken := labels.keys() & IDENTIFYING:
            raise ValueError(
                f"{flag(added[0])} cannot set {min(taken)!r}, which tells alerts apart"
            )
        return cls(list({server.url: server for server in servers}.values()), labels, annotations)


@dataclass
class _Line:
    """The posts to one server. While there is a `thread`, it alone writes the last four fields."""

    server: Server
    due: float = 0.0  # on the monotonic clock
    failure: ServerError | None = None  # of the latest post that has ended
    thread: threading.Thread | None = None
    alerts: list[Alert] = field(default_factory=list)
    time: float = 0.0
    hold: float = USUAL_HOLD
    error: ServerError | None = None


class AlertSender:
    """Posts an outbox without holding up its caller, who must use it from one thread at a time.

    An open alert expires after `lease` seconds, unless it is posted again.
    """

    def __init__(
        self,
        alerting: Alerting,
        outbox: Outbox,
        warn: Callable[[str], None] = lambda _: None,
        lease: float = LEASE,
    ) -> None:
        self._alerting, self.outbox, self._warn, self._lease = alerting, outbox, warn, lease
        self._lines = [_Line(server) for server in alerting.servers]

    @property
    def failures(self) -> list[ServerError]:
        """One for each server that did not accept its latest post."""
        return [line.failure for line in self._lines if line.failure]

    def renew(self, alerting: Alerting, outbox: Outbox) -> None:
        """Go on with other settings. The outbox must hold the same records."""
        old = {line.server.url: line for line in self._lines}
        self._lines = [old.get(server.url) or _Line(server) for server in alerting.servers]
        for line, server in zip(self._lines, alerting.servers, strict=True):
            line.server = server
        self._alerting, self.outbox = alerting, outbox

    def post_soon(self) -> None:
        """Post at the next poll, except to a failing server, whose retry is already scheduled."""
        for line in self._lines:
            line.due = line.due if line.failure else 0.0

    def poll(self) -> bool:
        """Finish completed posts, and start those due. Return whether the outbox has changed."""
        changed = False
        for line in self._lines:
            if line.thread and not line.thread.is_alive():
                changed |= self._finish(line)
            if line.thread is None and time.monotonic() >= line.due and self.outbox:
                self._start(line, retry=False)
        return changed

    def flush(self) -> bool:
        """Post once more and wait. Return whether any server has accepted every alert."""
        for line in self._lines:
            self._finish(line)
        for line in self._lines if self.outbox else ():
            self._start(line, retry=True)
        for line in self._lines:
            self._finish(line)
        return len(self.failures) < len(self._lines)

    def _start(self, line: _Line, *, retry: bool) -> None:
        def work() -> None:
            try:
                self._post(line, retry)
            except ServerError as error:
                line.error = error

        line.alerts, line.error, line.due = self.outbox.alerts, None, time.monotonic() + RESEND
        line.thread = threading.Thread(target=work, daemon=True)
        line.thread.start()

    def _post(self, line: _Line, retry: bool) -> None:
        server, alerting = line.server, self._alerting
        if any(alert.may_be_held(server.url) for alert in line.alerts):
            with contextlib.suppress(KeyError, OSError, RecursionError, TypeError, ValueError):
                line.hold = _hold_in(json.loads(server.ask("/api/v2/status"))["config"]["original"])
        for failures in itertools.count(1):
            line.time = time.time()
            messages = [
                x.message(server.url, line.time, self._lease, line.hold) for x in line.alerts
            ]
            for message in messages:
                message["annotations"] = message["annotations"] | alerting.annotations
                message |= {"generatorURL": alerting.link} if alerting.link else {}
            try:
                server.ask("/api/v2/alerts", json.dumps(messages).encode())
                return
            except ServerError as error:
                if not retry:
                    raise
                wait_to_retry(error, failures)

    def _finish(self, line: _Line) -> bool:
        if line.thread is None:
            return False
        line.thread.join()
        before, url = self.outbox.alerts, line.server.url
        if line.error is None:
            self.outbox.taken(url, line.alerts, line.time, line.hold)
            self.outbox.prune([x.server.url for x in self._lines], line.time)
            # Alertmanager ends an alert early only when it is told again, after the hold.
            for alert in (x for x in self.outbox.alerts if x.may_be_held(url)):
                wait = alert.held_until(url, line.time, line.hold) - time.time()
                line.due = min(line.due, time.monotonic() + wait)
        else:
            self.outbox.missed(url, line.hold)
            line.due = time.monotonic() + min(max(RETRY, line.error.pause), LEASE / 4)
            if not line.failure:
                self._warn(f"the alerts were not posted, and are tried again: {line.error}")
        line.thread, line.failure = None, line.error
        return self.outbox.alerts != before


def _hold_in(configuration: str) -> float:
    """Return for how long an alert must fire until every route has notified its receivers."""
    hold = 0.0
    for name, default in (("group_wait", 30.0), ("group_interval", 300.0)):
        found = re.findall(rf"(?m)^( *)(?:- )?{name}: *(\w+)", configuration)
        lengths = [
            sum(duration(name, x)[0] for x in re.findall(r"[1-9]\d*[a-z]+", text)) / SECOND
            for _, text in found
        ]
        is_set_for_all = any(len(indent) == 2 for indent, _ in found)  # on the root route
        hold += max(lengths + [default] * (not is_set_for_all))
    return hold * USUAL_HOLD / 330
