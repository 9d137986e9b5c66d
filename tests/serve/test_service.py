"""The service, between stand-ins. `tests/servers` runs it between the real ones."""

import datetime as dt
import json
import signal
import sys
import threading
import time

import numpy as np
import pytest
from service import eventually, get, metrics, service
from stand_ins import counter, raw_samples, serving

from pdisorder._base import _files, _http
from pdisorder._serve._configuration import configuration_in
from pdisorder._serve._runner import Runner

START = 1_741_078_800
QUICK = {
    "/api/v2/status": {"config": {"original": "route:\n  group_wait: 0s\n  group_interval: 1s"}}
}


def file_of(folder, prometheus, alertmanager, *monitors, width="1 min"):
    top = f"""
        prometheus = "{prometheus}"
        alertmanager = "{alertmanager}"
        listen = "127.0.0.1:0"
        state = "kept"
        bin_width = "{width}"
        since = 290
        false_alarm_every = 1e6
    """
    tables = (f"[[monitor]]\nname = '{name}'\n{rest}\n" for name, rest in monitors)
    (file := folder / "m.toml").write_text("".join([top, *tables]))
    return file


class World:
    """One monitor, whose clock and servers the test moves. A burst lasts from minute 300 to 303."""

    def __init__(self, monkeypatch):
        counts = np.random.default_rng(0).poisson(50, 500)
        counts[300:303] *= 5
        self.series, self.down, self._patch = (
            [counter("x_total", START, counts, 60)],
            set(),
            monkeypatch,
        )

    def prometheus(self, request):
        return (503, "") if "prometheus" in self.down else raw_samples(self.series)(request)

    def alertmanager(self, request):
        request["time"], request["taken"] = time.time(), "alertmanager" not in self.down
        return 200 if request["taken"] else 400, ""

    def restart(self):
        self.runner = Runner(configuration_in(self.file, str).entries["a"], "http://service")

    def at(self, *minutes):
        for minute in minutes:
            now = START + round(60 * minute) + 1
            self._patch.setattr(time, "time", lambda now=now: now)
            self._patch.setattr(time, "time_ns", lambda now=now: now * 10**9)
            self.runner.scan()
            self.runner._sender.flush()
            self.runner._journal.save()

    def fired(self):
        """The direction and the onset, in minutes, of each alert that was accepted as firing."""

        def minute(text):
            return (dt.datetime.fromisoformat(text).timestamp() - START) / 60

        return {
            (x["labels"]["direction"], minute(x["labels"]["onset"]))
            for post in self.posts
            for x in post["alerts"]
            if post["taken"] and minute(x["endsAt"]) > (post["time"] - START) / 60 + 5.5
        }


@pytest.fixture
def world(tmp_path, monkeypatch):
    monkeypatch.setattr(_http, "PAUSES", ())
    world = World(monkeypatch)
    with (
        serving(world.prometheus) as (source, _),
        serving(world.alertmanager) as (sink, world.posts),
    ):
        world.file = file_of(tmp_path, source, sink, ("a", "query = 'x_total'"))
        (tmp_path / "kept").mkdir()
        world.restart()
        world.at(290)
        yield world


@pytest.mark.parametrize("server", ["prometheus", "alertmanager"])
def test_an_incident_during_an_outage_and_a_restart_is_not_lost(world, server):
    world.down = {server}
    world.at(301, 310)
    assert (world.runner.status.error is None) == (server == "alertmanager")
    assert world.runner.failing_posts == (server == "alertmanager")
    world.restart()
    world.down = set()
    world.at(330)
    assert world.fired() == {("rise", 300)}


@pytest.mark.parametrize("writes", [0, 1])
def test_a_kill_before_either_file_is_written_loses_and_doubles_nothing(world, writes, monkeypatch):
    replacing, left = _files.replacing, iter(range(writes))

    def dying(path):
        if next(left, None) is None:
            raise KeyboardInterrupt
        return replacing(path)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(_files, "replacing", dying)
        world.at(301)
    world.restart()
    world.at(302, 320)
    assert world.fired() == {("rise", 300)}
    assert {len(post["alerts"]) for post in world.posts} == {1}


def test_a_prometheus_that_has_yet_to_scrape_again_rings_no_outage(world):
    ((labels, times, values),) = world.series
    kept = (times <= START + 60 * 295) | (times >= START + 60 * 361)
    world.series, world.down = [(labels, times[kept], values[kept])], {"prometheus"}
    world.at(296, 359)
    world.down = set()
    world.at(360, 360.5, 362, 365, 370)
    assert (world.fired(), world.runner.status.error) == (set(), None)


def test_a_service_that_vanishes_rings_and_stays_open(world):
    world.series = [counter("x_total", START, np.diff(world.series[0][2])[:295], 60)]
    world.at(296, 300, 320, 340)
    assert world.fired() == {("fall", 295)}
    assert (world.runner.status.is_open, world.runner.status.error) == ({"x_total": True}, None)


def test_an_option_that_leaves_the_file_is_gone_and_another_query_begins_anew(world):
    text = world.file.read_text()
    world.file.write_text(text + "min_ratio = 50")
    world.restart()
    world.at(295)
    world.file.write_text(text)
    world.restart()
    world.at(296, 301)
    assert world.fired() == {("rise", 300)}
    world.series.append(counter("y_total", START, [9] * 500, 60))
    world.file.write_text(text.replace("x_total", "y_total"))
    world.restart()
    world.at(320)
    assert world.runner.status.is_open == {"y_total": False}
    assert (
        dt.datetime.fromisoformat(world.posts[-1]["alerts"][0]["endsAt"]).timestamp() <= time.time()
    )


def test_the_page_outlasts_a_restart(world):
    world.at(301, 320)
    world.restart()
    world.at(321)
    text = world.runner.page().partition('type="application/json">')[2].partition("</script>")[0]
    (incident,) = (x for x in json.loads(text)["incidents"] if x["kind"] != "near")
    assert incident["times"] == [1000 * (START + 60 * x) for x in (300, 301, 303)]


@pytest.mark.long
@pytest.mark.skipif(sys.platform == "win32", reason="it has no such signals")
def test_from_start_to_stop(tmp_path):
    counts, over = np.random.default_rng(0).poisson(50, 900), threading.Event()
    counts[280:] *= 4
    answer = raw_samples([counter("x_total", int(time.time()) - 290, counts, 1)])

    def prometheus(request):
        if "hangs" in request["query"]:
            over.wait(600)
        return (400, "bad s3cret") if "fails" in request["query"] else answer(request)

    monitors = [(x, f"query = '{x}_total'") for x in ("hangs", "fails")]
    good = "good <b>", "query = 'x_total'\nsettle_after = 'never'"
    with serving(prometheus) as (source, _), serving(lambda _: (200, ""), QUICK) as (sink, posts):
        servers = source.replace("//", "//me:s3cret@"), sink
        file = file_of(tmp_path, *servers, *monitors, good, width="1 s")
        with service(file) as (process, url, log):
            (alert,) = eventually(lambda: posts)[0]["alerts"]
            eventually(lambda: metrics(url, "incident_open") == {(good[0], "x_total"): 1})
            assert metrics(url, "low") != {} != metrics(url, "count")
            assert metrics(url, "failed_scans_total")["fails",] > 0
            assert metrics(url, "last_success_timestamp_seconds")["hangs",] == 0
            paths = "/", "/metrics", "/-/ready", "/-/healthy", "/monitors/fails", "/../m.toml"
            pages = [get(alert["generatorURL"]), *(get(url + path) for path in paths)]
            assert [status for status, _ in pages] == [200] * 5 + [503, 404]
            assert not any("s3cret" in x or good[0] in x[:9999] for _, x in (pages[0], pages[1]))
            assert get(f"{url}/-/reload", b"")[0] == 405

            file.write_text("nonsense")
            process.send_signal(signal.SIGHUP)
            eventually(lambda: metrics(url, "config_last_reload_successful") == {(): 0})
            assert len(metrics(url, "scan_interval_seconds")) == 3
            file_of(tmp_path, *servers, *monitors, width="1 s")
            process.send_signal(signal.SIGHUP)
            eventually(lambda: len(metrics(url, "scan_interval_seconds")) == 2)
            now = dt.datetime.now
            eventually(lambda: posts[-1]["alerts"][0]["endsAt"] < now(dt.UTC).isoformat())
            process.terminate()
            assert process.wait(60) == 0
            assert "s3cret" not in log()
            assert "Traceback" not in log()
        over.set()
