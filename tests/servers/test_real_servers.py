"""Debian's Prometheus and Alertmanager, on the loopback alone. `make test-servers` runs these."""

import contextlib
import json
import socket
import subprocess
import time
import urllib.request

import numpy as np
import pandas as pd
import pytest
from command import PDISORDER

from pdisorder import read, scan
from pdisorder._reading._formats import _prometheus

BINS = 12_000  # of ten seconds, which is more than one answer may hold
END = int(time.time()) // 3600 * 3600 - 4 * 3600
EDGES = END + 10 * np.arange(-BINS, 1)
COUNTS = np.random.default_rng(0).poisson(20, (2, BINS))
COUNTS[1, -300:-240] = 0
OPTIONS = {"periods": [], "false_alarm_every": 1e6, "bin_width": "5 min"}
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def at(seconds):
    return pd.Timestamp(int(seconds), unit="s", tz="UTC").isoformat()


@contextlib.contextmanager
def running(*line):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    line = [*line, f"--web.listen-address={address}"]
    with subprocess.Popen(line, stderr=subprocess.DEVNULL) as server:
        try:
            for _ in range(600):
                with contextlib.suppress(OSError), DIRECT.open(f"http://{address}/-/ready"):
                    break
                assert server.poll() is None
                time.sleep(0.1)
            yield f"http://{address}"
        finally:
            server.kill()


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    """Pod a restarts, and pod b has ten minutes of no requests."""
    totals, lines = np.pad(COUNTS, ((0, 0), (1, 0))).cumsum(axis=1), ["# TYPE hits counter"]
    totals[0, 5001:] -= totals[0, 5000]
    for pod, own in zip("ab", totals, strict=True):
        lines += [
            f'hits_total{{job="shop",pod="{pod}"}} {x} {t}' for x, t in zip(own, EDGES, strict=True)
        ]
    (file := tmp_path_factory.mktemp("prometheus") / "hits.txt").write_text(
        "\n".join([*lines, "# EOF\n"])
    )
    return file


@pytest.fixture(scope="module")
def prometheus(history):
    data, config = history.with_name("data"), history.with_name("empty.yml")
    config.touch()
    subprocess.run(
        ["promtool", "tsdb", "create-blocks-from", "openmetrics", history, data],
        check=True,
        capture_output=True,
    )
    with running("prometheus", f"--config.file={config}", f"--storage.tsdb.path={data}") as url:
        yield url


@pytest.fixture
def alertmanager(tmp_path):
    (config := tmp_path / "alerts.yml").write_text(
        "route: {receiver: nobody}\nreceivers: [{name: nobody}]\n"
    )
    flags = (
        f"--config.file={config}",
        f"--storage.path={tmp_path / 'kept'}",
        "--cluster.listen-address=",
    )
    with running("prometheus-alertmanager", *flags) as url:
        yield url


def firing(url):
    with DIRECT.open(f"{url}/api/v2/alerts") as answer:
        return [(x["labels"]["stream"], x["fingerprint"]) for x in json.load(answer)]


def test_counters_past_the_limit_of_points(prometheus, history):
    fetched = read("hits_total", prometheus=prometheus, since=at(EDGES[0]), bin_width="10 s")
    for streams in (fetched, read(history)):
        assert [(x.name, x.times[0].timestamp()) for x in streams] == [
            ("a", EDGES[0]),
            ("b", EDGES[0]),
        ]
        assert (np.array([x.counts[:BINS] for x in streams]) == COUNTS).all()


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
    monkeypatch.setattr(_prometheus, "_ask", lambda query, x: asked.append(x) or ask(query, x))
    options = OPTIONS | {"prometheus": prometheus, "alertmanager": alertmanager, "since": "2 days"}
    for back in (400, 240, 235, 0, 0):
        report = scan("hits_total", end=at(END - 10 * back), state=tmp_path / "s.json", **options)
        seen.append((len(report.incidents), firing(alertmanager)))
    alert = seen[1][1]
    assert seen == [(0, []), (1, alert), (0, alert), (0, []), (0, [])]
    assert [stream for stream, _ in alert] == ["b"]
    assert max((x["end"] - x["start"]) // x["step"] for x in asked[1:]) < 15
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
