"""One monitor of the service, which scans what is new after each bin."""

from __future__ import annotations

import functools
import logging
import math
import threading
import time
import zlib
from dataclasses import dataclass, field, replace

from .._alerts import AlertSender, Outbox
from .._base import _files
from .._base._http import ServerError
from .._base._text import printable
from .._monitor._engine import TaskExecutor, survey_of
from .._monitor._report import Incident, Report, Watched, change_of, course_of, html_of
from .._monitor._track import latest_of
from .._reading._source import NoData
from .._scan._posting import fill_outbox
from .._scan._resuming import load_state
from .._scan._scan import Scan, run_scan
from ._configuration import Entry
from ._journal import Journal
from ._memory import Turns

LOG = logging.getLogger("pdisorder.serve")
# These durations are in seconds.
_LONGEST_PERIOD = 900.0  # A monitor of wide bins still shows this often that it works.
_LONGEST_DELAY = 45.0  # after the end of a bin, in which its last samples are scraped
_FIRST_RETRY, _LONGEST_RETRY = 2.0, 60.0
_RECOVERY = 90.0  # in which a Prometheus that was down scrapes all its targets again
_SHOWN_BINS = 2500

# A first scan fetches weeks of samples and fits them. A later one takes a fraction of a second.
_FIRST_SCANS, _LATER_SCANS = Turns(2, 10.0), Turns(3, 1.0)
_thread = threading.local()


@dataclass(frozen=True)
class Status:
    """How a monitor stands. It is replaced whole, so that any thread may read it."""

    last_success: float = 0.0
    failures: int = 0  # in all
    error: str | None = None  # of the latest scan
    latest: dict[str, list[float]] = field(default_factory=dict)  # as from `latest_of`
    is_open: dict[str, bool] = field(default_factory=dict)  # whether an incident is, by stream
    notes: tuple[str, ...] = ()


class Runner:
    """`entry` is None once the monitor has left the file, and only has alerts left to resolve."""

    def __init__(self, entry: Entry, address: str) -> None:
        self.name, self.status, self._journal = entry.name, Status(), Journal(entry.journal)
        self._lock, self._wake = threading.Lock(), threading.Event()
        self._sender: AlertSender | None = None
        self._thread: threading.Thread | None = None
        self._is_loaded = self._is_stopped = self._cannot_save = False
        self._trusted_from = math.inf if entry.state.exists() else 0.0
        self.entry: Entry | None = entry
        self._address = address

    @property
    def period(self) -> float:
        """The seconds between two scans."""
        return min(entry.width, _LONGEST_PERIOD) if (entry := self.entry) else 0.0

    @property
    def failing_posts(self) -> int:
        """How many Alertmanagers did not accept the latest post."""
        return len(sender.failures) if (sender := self._sender) and sender.outbox else 0

    @property
    def is_done(self) -> bool:
        return self.entry is None and not (self._sender and self._sender.outbox)

    def start(self) -> None:
        self._thread = threading.Thread(target=self._repeat, name=self.name, daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """A scan that is under way finds nothing more, and is done again at the next start."""
        with self._lock:
            self._is_stopped = True
        self._wake.set()

    def join(self, timeout: float) -> None:
        if self._thread:
            self._thread.join(timeout)

    def follow(self, entry: Entry | None, address: str) -> None:
        """Go on with this entry of a file that was read again, or else resolve all alerts."""
        with self._lock:
            has_changed, self.entry, self._address = entry != self.entry, entry, address
            if entry is None and self._sender:
                self._sender.outbox.update([], [], time.time())
                self._sender.post_soon()
        if has_changed:
            self._wake.set()

    def post(self) -> None:
        """Post the alerts if that is due. This never waits for a server, or for a scan."""
        if self._lock.acquire(blocking=False):
            try:
                if self._sender and not self._is_stopped and self._sender.poll():
                    self._journal.save()
                    self._cannot_save = False
            except OSError as error:
                if not self._cannot_save:
                    self._log(logging.ERROR, f"the alerts cannot be saved: {error}")
                self._cannot_save = True
            finally:
                self._lock.release()

    def scan(self) -> float:
        """Scan what is new, once. Return the pause for which a server has asked, if it failed."""
        if (entry := self.entry) is None:
            return 0.0
        _thread.warnings = list[str]()
        try:
            self._prepare(entry)
            turns = _LATER_SCANS if entry.state.exists() else _FIRST_SCANS
            with turns.taken(), _files.locked(entry.state):
                self._scan(entry)
        except Exception as error:  # No fault of one monitor may end its thread.
            if isinstance(error, ServerError):
                self._trusted_from = math.inf
            cause, old = str(error).removeprefix(f"{self.name}: ") or repr(error), self.status
            if cause != old.error:
                is_known = isinstance(error, OSError | TypeError | ValueError)
                self._log(logging.ERROR, f"it failed, and tries again: {cause}", trace=not is_known)
            self.status = replace(old, failures=old.failures + 1, error=cause, latest={})
            return getattr(error, "pause", 0.0)
        return 0.0

    def page(self) -> str | None:
        """Return its page, as of its saved state, or None if it has none yet."""
        entry, status = self.entry, self.status
        if entry is None or not (engines := load_state(entry.state, "memory")[1]):
            return None
        (engine,), incidents = engines, self._journal.incidents
        engine.catch_up(engine.index, TaskExecutor())
        budget, calendar = engine.budget, engine.calendar
        summary = [
            f"The monitor {self.name!r} watches {entry.query} for {budget.describe(calendar)}.",
            *budget.policy.describe(calendar, None),
            *([f"Its latest scan failed: {status.error}."] if status.error else []),
        ]
        tracks = engine.recent_tracks(_SHOWN_BINS)
        watched = Watched(budget.direction, (), budget.policy, survey_of(engine))
        still_open = [x for x in incidents if x.end is None]
        return html_of(Report([], [*status.notes], summary, tracks, incidents, still_open, watched))

    def _repeat(self) -> None:
        retry = _FIRST_RETRY
        while not self._is_stopped:
            self._wake.clear()
            pause, now = self.scan(), time.time()
            if self.entry is None:
                wait = None
            elif self.status.error:
                wait = max(min(retry, self.period), min(pause, _LONGEST_PERIOD))
                retry = min(2 * retry, _LONGEST_RETRY)
            else:
                # Each monitor has its own delay, so that they do not all ask at once.
                phase = (1 + 2 * zlib.crc32(self.name.encode()) / 2**32) / 3
                delay = phase * min(self.period / 5, _LONGEST_DELAY)
                wait, retry = self.period - (now - delay) % self.period, _FIRST_RETRY
                wait = min(wait, self._trusted_from - now) if now < self._trusted_from else wait
            if not self._is_stopped:
                self._wake.wait(wait)

    def _prepare(self, entry: Entry) -> None:
        """Let the alerts be posted, whatever becomes of the scan. A token's file is read anew."""
        alerting = entry.alerting(self._address)
        with self._lock:
            if not self._is_loaded:
                self._journal.load()
                self._is_loaded = True
            if alerting is None:
                self._sender = None
                return
            outbox = Outbox(self.name, self._journal.alerts, alerting.labels)
            warn = functools.partial(self._log, logging.WARNING)
            self._sender = self._sender or AlertSender(alerting, outbox, warn)
            self._sender.renew(alerting, outbox)

    def _scan(self, entry: Entry) -> None:
        # A Prometheus that has just come back has yet to scrape, so its silence is no outage.
        plan, now = entry.plan(), time.time()
        is_trusted = now >= self._trusted_from
        done = None
        try:
            done = run_scan(
                entry.query, entry.source(), replace(plan, ends_with_data=not is_trusted)
            )
        except NoData:
            if is_trusted or not entry.state.exists():
                raise
        self._trusted_from = min(self._trusted_from, now + min(_RECOVERY, 4 * self.period))
        if done is None:
            self.status = replace(self.status, error=None)
            return
        with self._lock:
            if self._is_stopped or self.entry != entry:
                return
            self._keep(done, entry)
        done.save_state(entry.state)
        self._show(done)

    def _keep(self, done: Scan, entry: Entry) -> None:
        for engine, findings in done.findings.items():
            # A state that `scan` has made brings its alerts along.
            self._journal.alerts += engine.alerts
            engine.alerts = []
            if self._sender:
                fill_outbox(self._sender.outbox, findings, done.saved, done.source)
                self._sender.post_soon()
        report = done.report
        for incident in report.incidents:
            self._log(logging.WARNING if done.saved.engines else logging.INFO, str(incident))
        for incident in report.ended_incidents:
            self._log(logging.INFO, f"The {change_of(incident)} {course_of(incident)}.")
        found: list[Incident] = [*report.incidents, *report.ended_incidents, *report.open_incidents]
        self._journal.add(entry.state, found)
        self._journal.save()

    def _show(self, done: Scan) -> None:
        old, report = self.status, done.report
        warned = [text.removeprefix(f"{self.name}: ") for text in _thread.warnings]
        notes = tuple(dict.fromkeys([*warned, *report.notes]))
        for note in (x for x in notes if x not in old.notes):
            self._log(logging.WARNING if note in warned else logging.INFO, note)
        if old.error:
            self._log(logging.INFO, "it works again")
        touched = {name for incident in report.open_incidents for name in incident.streams}
        is_open = {name: name in touched for engine in done.findings for name in engine.names}
        latest = latest_of([track for found in done.findings.values() for track in found.tracks])
        self.status = Status(time.time(), old.failures, None, latest, is_open, notes)

    def _log(self, level: int, text: str, *, trace: bool = False) -> None:
        LOG.log(level, "%s: %s", printable(self.name), printable(text), exc_info=trace)


def note_warning(message: Warning | str, *_: object) -> None:
    """Stands in for `warnings.showwarning`, so that each warning goes to its own monitor."""
    if (warned := getattr(_thread, "warnings", None)) is None:
        LOG.warning("%s", printable(str(message)))
    else:
        warned.append(str(message))
