"""The service's own metrics."""

from collections.abc import Callable, Iterator, Sequence

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    Metric,
    UnknownMetricFamily,
)
from prometheus_client.registry import Collector

from .._base._text import printable
from ._runner import Runner

_OF_A_STREAM = {
    "count": "The events in the latest bin.",
    "expected": "The events that would have been normal in that bin.",
    "low": "The lower end of the band that holds 95% of normal counts.",
    "high": "The upper end of that band.",
}
_OF_A_MONITOR: dict[str, tuple[str, Callable[[Runner], float]]] = {
    "last_success_timestamp_seconds": (
        "When a scan last succeeded, or 0 if none has yet.",
        lambda runner: runner.status.last_success,
    ),
    "scan_interval_seconds": ("The time between two scans.", lambda runner: runner.period),
    "failing_alertmanagers": (
        "The Alertmanagers that did not accept the latest post.",
        lambda runner: runner.failing_posts,
    ),
}


class _Monitors(Collector):
    def __init__(self, runners: Callable[[], Sequence[Runner]], loaded: Callable[[], bool]) -> None:
        self._runners, self._loaded = runners, loaded

    def collect(self) -> Iterator[Metric]:
        runners, labels = self._runners(), ["monitor", "stream"]
        statuses = [(runner.name, runner.status) for runner in runners]
        for i, (name, text) in enumerate(_OF_A_STREAM.items()):
            # A gauge whose name ends in _count would pass for a part of a histogram.
            family = UnknownMetricFamily if name == "count" else GaugeMetricFamily
            gauge = family(f"pdisorder_{name}", text, labels=labels)
            for monitor, status in statuses:
                for stream, latest in status.latest.items():
                    gauge.add_metric([monitor, printable(stream)], latest[i])
            yield gauge
        text = "1 if the stream is in an open incident, and else 0."
        gauge = GaugeMetricFamily("pdisorder_incident_open", text, labels=labels)
        for monitor, status in statuses:
            for stream, is_open in status.is_open.items():
                gauge.add_metric([monitor, printable(stream)], is_open)
        yield gauge
        for name, (text, value_of) in _OF_A_MONITOR.items():
            gauge = GaugeMetricFamily(f"pdisorder_{name}", text, labels=labels[:1])
            for runner in runners:
                gauge.add_metric([runner.name], value_of(runner))
            yield gauge
        text = "The scans that have failed."
        counter = CounterMetricFamily("pdisorder_failed_scans", text, labels=labels[:1])
        for monitor, status in statuses:
            counter.add_metric([monitor], status.failures)
        yield counter
        text = "1 if the file was sound when it was last read, and else 0."
        yield GaugeMetricFamily("pdisorder_config_last_reload_successful", text, self._loaded())


def registry_of(
    runners: Callable[[], Sequence[Runner]], loaded: Callable[[], bool]
) -> CollectorRegistry:
    """`runners` gives the present ones, and `loaded` whether the file was last read well."""
    registry = CollectorRegistry()
    registry.register(_Monitors(runners, loaded))
    ProcessCollector(registry=registry)
    return registry
