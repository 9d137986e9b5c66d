"""A scan's incidents on their way to an Alertmanager."""

import os
import time

from .._alertmanager import Outbox, alertmanager_at, post
from .._base._calendar import SECOND
from .._base._http import Server, ServerError
from .._monitor._engine import Engine, Findings
from .._monitor._report import Incident
from .._reading._source import Source
from ._plan import Plan
from ._resuming import Saved

# An open alert outlives a scan by so many seconds or bins, so that a daily one keeps it firing.
_LEASE, _LEASE_BINS = 26 * 3600, 3


def server_of(plan: Plan, source: Source) -> Server | None:
    if plan.alertmanager is None:
        return None
    return alertmanager_at(
        source.flag("alertmanager"), plan.alertmanager, plan.alertmanager_token_file
    )


def post_incidents(
    server: Server, engine: Engine, findings: Findings, saved: Saved, source: Source
) -> None:
    """Post what has rung, is open or has ended. The engine keeps what the server does not take."""
    state, clock = saved.plan.state, engine.calendar
    # The name of a state outlasts those of files that are rotated.
    name = source.query or (source.name if state is None else os.path.basename(state))
    outbox = Outbox(name, engine.alerts)
    outbox.describe(x for x in findings.ended if isinstance(x, Incident))
    outbox.update(findings.incidents, findings.open_incidents, time.time(), past=not saved.engines)
    alerts = outbox.alerts
    try:
        post(server, alerts, max(_LEASE, clock.dated * _LEASE_BINS * clock.step / SECOND))
        outbox.taken(alerts)
    except ServerError as error:
        if state is None:
            raise ServerError(f"the incidents were not posted: {error}") from None
        source.warn(f"the incidents were not posted, and the next run tries again: {error}")
