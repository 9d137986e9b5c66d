"""A scan's incidents on their way to the Alertmanagers."""

import os
import time

from .._alerts import Alerting, AlertSender, Outbox
from .._base._calendar import SECOND
from .._base._http import ServerError
from .._monitor._engine import Engine, Findings
from .._monitor._report import Incident
from .._reading._source import Source
from ._resuming import Saved

# An open alert outlives a scan by so many seconds or bins, so that a daily one keeps it firing.
_LEASE, _LEASE_BINS = 26 * 3600, 3


def fill_outbox(outbox: Outbox, findings: Findings, saved: Saved, source: Source) -> None:
    """Give the outbox what has rung, is open or has ended."""
    outbox.describe(x for x in findings.ended if isinstance(x, Incident))
    incidents, labels = (
        (findings.incidents, findings.open_incidents),
        source.guesses.get("series labels"),
    )
    outbox.update(*incidents, time.time(), past=not saved.engines, labels_of=labels)


def post_incidents(
    alerting: Alerting, engine: Engine, findings: Findings, saved: Saved, source: Source
) -> None:
    """Post the engine's alerts. It keeps what a server does not take."""
    state, clock = saved.plan.state, engine.calendar
    # The name of a state outlasts those of files that are rotated.
    name = source.query or (source.name if state is None else os.path.basename(state))
    outbox = Outbox(name, engine.alerts, alerting.labels)
    fill_outbox(outbox, findings, saved, source)
    lease = max(_LEASE, clock.dated * _LEASE_BINS * clock.step / SECOND)
    sender = AlertSender(alerting, outbox, lease=lease)
    if not sender.flush() and state is None:
        raise ServerError(f"the incidents were not posted: {sender.failures[0]}")
    again = "" if state is None else ", and the next run tries again"
    for error in sender.failures:
        source.warn(f"the incidents were not posted{again}: {error}")
