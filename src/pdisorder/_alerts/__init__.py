"""Incidents as alerts for Prometheus's Alertmanager.

The `_outbox` holds the alerts and what each server has accepted, and is saved. `_sender` posts it.
"""

from ._outbox import Outbox
from ._sender import TOKEN, Alerting, AlertSender

__all__ = ["TOKEN", "AlertSender", "Alerting", "Outbox"]
