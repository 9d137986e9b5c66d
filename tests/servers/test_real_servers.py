"""Debian's Prometheus and Alertmanager, on the loopback alone. `make test-servers` runs these."""

import itertools
import subprocess
import time

import numpy as np
import pandas as pd
import pytest
from command import PDISORDER
from real_servers import alertmanager_in, alerts_at, backfill, prometheus_in
from service import eventually
from stand_ins import counter, serving

from pdisorder import DataWarning, read, scan
from pdisorder._reading._formats import _prometheus

BINS = 12_000  # of ten seconds, which is more than one answer may hold
END = int(time.time()) // 3600 * 3600 - 4 * 3600
EDGES = END + 10 * np.arange(-BINS, 1)
COUNTS = np.random.default_rng(0).poisson(20, (2, BINS))
COUNTS[1, -300:-240] = 0
OPTIONS = {"periods": [], "false_alarm_every": 1e6, "bin_width": "5 min"}


def at(seconds):
    return pd.Timestamp(int(seconds), unit="s", tz="UTC").isoformat()


def incidents_in(report):
    return [(x.direction, x.streams, x.onset_time.timestamp()) for x in report.incidents]


def shop():
    """Each metric has one of the mishaps of a real service. The samples are 30 s apart."""
    rng, size, start = np.random.default_rng(1), 4000, END - 120_000

    def drawn(name, mean, first=0, stop=size, held=10**6, **labels):
        counts = rng.poisson(np.broadcast_to(mean, size)[first:stop])
        return counter(name, start + 30 * first + 7, counts, 30, held, job="shop", **labels)

    labels, times, values = drawn("gaps_total", 300)
    kept = (abs(times - (END - 9000)) > 120) & (abs(times - (END - 30_000)) > 1800)
    yield labels, times[kept], values[kept]
    # The burst lies between the last sample of one bin and the first of the next.
    yield drawn("burst_total", np.where(np.arange(size) == 3699, 5200, 20))
    labels, times, values = drawn("job:hits:rate5m", 900)
    yield labels, times[1:], np.diff(values) / 30
    # Traffic triples, with its errors. Later, one route fails five times as often.
    load = np.where(abs(np.arange(size) - 3000) < 100, 3000, 1000)
    for route in ("home", "pay"):
        share = np.where((np.arange(size) >= 3800) & (route == "pay"), 0.05, 0.01)
        yield drawn("errors_total", load * share, route=route, code="500")
        yield drawn("requests_total", load, route=route)
    for deploy, slot in itertools.product(range(8), range(4)):
        first, stop = (
            np.clip(500 * k + 3 * slot * (0 < k < 8), 0, size) for k in (deploy, deploy + 1)
        )
        mean = np.where((np.arange(size) >= 3900) & (slot == 2), 300, 100)
        yield drawn("pods_total", mean, first, stop, 0, pod=f"web-{deploy}-{slot}")


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    """Pod a restarts, and pod b has ten minutes of no requests."""
    hits = [
        counter("hits_total", EDGES[0], own, 10, 0, job="shop", pod=pod)
        for pod, own in zip("ab", COUNTS, strict=True)
    ]
    hits[0][2][5001:] -= hits[0][2][5000]
    return backfill(tmp_path_factory.mktemp("prometheus"), [*hits, *shop()])


@pytest.fixture(scope="module")
def prometheus(history):
    # So low a limit makes the pages shrink.
    with prometheus_in(history.parent, None, "--query.max-samples=12000") as url:
        yield url


@pytest.fixture
def alertmanager(tmp_path):
    with alertmanager_in(tmp_path) as url:
        yield url


@pytest.fixture
def scanned(prometheus):
    options = OPTIONS | {"prometheus": prometheus, "since": "2 days", "end": at(END), "workers": 1}
    return lambda query, **more: scan(query, **options | more)


def firing(url):
    return [(x["labels"]["stream"], x["fingerprint"]) for x in alerts_at(url)]


@pytest.mark.parametrize("query", ["gaps_total", "sum(gaps_total)"])
def test_a_gap_in_scraping_does_not_ring(scanned, query):
    report = scanned(query)
    assert report.incidents == []
    assert np.isnan(report.counts).sum() == 14  # the hour, and the bin on either side


def test_a_burst_between_two_windows_of_increase_rings(scanned):
    assert incidents_in(scanned("burst_total")) == [("rise", ["burst_total"], END - 9300)]
    with pytest.warns(DataWarning, match="may miss a burst"):
        scanned("increase(burst_total[5m])")


@pytest.mark.filterwarnings("ignore:.*the values are read as")
@pytest.mark.parametrize("query", ["job:hits:rate5m", '{__name__=~"job:hits.*"}'])
def test_a_recorded_rate_is_refused(scanned, query):
    with pytest.raises(ValueError, match="counts are needed"):
        scanned(query)


@pytest.mark.parametrize("by", ["route", None])
def test_the_share_of_errors(scanned, by):
    report = scanned("errors_total", exposure="requests_total", by=by)
    assert incidents_in(report) == [("rise", ["pay"], END - 6000)]
    assert len(scanned("errors_total", by=by).incidents) == 2


def test_a_service_that_has_vanished_rings(scanned):
    ((direction, _, onset),) = incidents_in(scanned("gaps_total", end=None))
    assert (direction, END <= onset <= END + 300) == ("fall", True)


def test_pods_that_come_and_go(scanned, tmp_path):
    options, expected = {"by": "pod", "replicas": True}, [("rise", ["web-7-2"], END - 3000)]
    assert incidents_in(scanned("pods_total", **options)) == expected
    options |= {"state": tmp_path / "s.json"}
    reports = [scanned("pods_total", end=at(END - 300 * k), **options) for k in range(60, -1, -1)]
    assert [x for report in reports for x in incidents_in(report)] == expected


def test_every_member_notifies_of_a_short_incident_in_a_group_that_exists(scanned, tmp_path):
    route = {"group_wait": "0s", "group_interval": "4s"}
    options = {"state": tmp_path / "s.json", "alert_labels": {"team": "shop"}}
    scanned("burst_total", end=at(END - 20_000), **options | {"alert_labels": None})
    with (
        serving(lambda _: (200, "")) as (receiver, told),
        alertmanager_in(tmp_path / "a", f"{receiver}/a", **route) as first,
        alertmanager_in(tmp_path / "b", f"{receiver}/b", **route) as second,
    ):
        scanned("gaps_total", end=None, alertmanager=[first, second])
        eventually(lambda: len(told) == 2)
        scanned("burst_total", alertmanager=[first, second], **options)
        eventually(lambda: len(told) == 4)
        ends = [pd.Timestamp(x["endsAt"]).timestamp() for x in alerts_at(first)]
    assert min(ends) > time.time() + 330
    for member in ("/a", "/b"):
        alerts = [x for x in told if x["path"] == member][-1]["alerts"]
        (own,) = (x for x in alerts if x["labels"]["direction"] == "rise")
        assert (own["status"], own["labels"]["job"], own["labels"]["team"]) == (
            "firing",
            "shop",
            "shop",
        )


def test_counters_past_the_limit_of_points(prometheus, history):
    fetched = read("hits_total", prometheus=prometheus, since=at(EDGES[0]), bin_width="10 s")
    for streams in (fetched, read(history, match="^hits", by="pod", bin_width="10 s")):
        assert [(x.name, x.times[0].timestamp()) for x in streams] == [
            ("a", EDGES[0]),
            ("b", EDGES[0]),
        ]
        assert (np.array([x.counts[:BINS] for x in streams]) == COUNTS).all()


@pytest.mark.filterwarnings("ignore:.*may miss a burst")
def test_increase_is_for_the_bin_that_ends_at_its_time(prometheus):
    (stream,) = read(
        'sum(increase(hits_total{pod="b"}[5m]))', prometheus=prometheus, since=at(EDGES[30])
    )
    assert stream.times[0].timestamp() == EDGES[0]
    # Newer servers leave out a range's first sample, and extrapolate over the gap.
    assert stream.counts[: BINS // 30] == pytest.approx(
        COUNTS[1].reshape(-1, 30).sum(axis=1), abs=25
    )


@pytest.mark.parametrize(
    ("query", "message"),
    [("hits_total{", "refused it: .*parse error"), ("absent_total", "no series")],
)
def test_the_servers_own_errors(prometheus, query, message):
    with pytest.raises(ValueError, match=message):
        read(query, prometheus=prometheus)


def test_from_one_server_to_the_other(prometheus, alertmanager, tmp_path, monkeypatch):
    asked, ask, seen = [], _prometheus._ask, []
    monkeypatch.setattr(_prometheus, "_ask", lambda *x: asked.append(x[2]["query"]) or ask(*x))
    options = OPTIONS | {"prometheus": prometheus, "alertmanager": alertmanager, "since": "2 days"}
    for back in (400, 240, 235, 0, 0):
        asked.clear()
        report = scan("hits_total", end=at(END - 10 * back), state=tmp_path / "s.json", **options)
        seen.append((len(report.incidents), firing(alertmanager)))
    alert = seen[1][1]
    assert seen == [(0, []), (1, alert), (0, alert), (0, []), (0, [])]
    assert [stream for stream, _ in alert] == ["b"]
    assert sum(int(x.partition("[")[2][:-2]) for x in asked) < 20 * 300
    with pytest.raises(ValueError, match="another query"):
        scan("other_total", state=tmp_path / "s.json", **options)


def test_a_watch_fires_and_resolves(alertmanager, tmp_path):
    start, rng = int(time.time()) // 60 * 60 - 400 * 60, np.random.default_rng(0)

    def log(first, last, hosts="ab"):
        seconds = np.sort(rng.integers(60 * first, 60 * last, 20 * len(hosts) * (last - first)))
        return "".join(f"{start + x} host={rng.choice(list(hosts))} failed\n" for x in seconds)

    (tmp_path / "app.log").write_text(log(0, 300))
    flags = "--by", "host", "--bin", "1min", "--false-alarm-every", "1e6", "-o", "m.json"
    subprocess.run(
        [PDISORDER, "scan", "app.log", *flags], cwd=tmp_path, check=True, capture_output=True
    )
    line, text = (
        [PDISORDER, "watch", "m.json", "--state", "s.json", "--alertmanager", alertmanager],
        "",
    )
    for more, streams in ((log(299, 310) + log(310, 320, "a"), ["b"]), (log(320, 350), [])):
        subprocess.run(
            line,
            input=(text := text + more),
            cwd=tmp_path,
            check=True,
            capture_output=True,
            text=True,
        )
        assert [stream for stream, _ in firing(alertmanager)] == streams
