"""The share of a log's entries that match, in a scan and in a watch."""

import datetime as dt
import io
import json
import pickle
import re

import numpy as np
import pytest
from command import finish

from pdisorder import read, scan

START = 1_715_000_400
OPTIONS = {"match": "ERROR", "exposure": "all", "bin_width": "1 min"}
FLAGS = "--match", "ERROR", "--exposure", "all", "--bin", "1min", "--false-alarm-every", "1e6"


def entries():
    """The traffic triples from minute 230 to 250. From 270 on, host b fails six times as often."""
    rng = np.random.default_rng(0)
    seconds = np.arange(290 * 60)
    seconds = seconds.repeat(rng.poisson(np.where((seconds // 60 - 230) // 20 == 0, 3, 1)))
    hosts = rng.choice(["a", "b"], len(seconds))
    fails = rng.random(len(seconds)) < np.where((seconds >= 270 * 60) & (hosts == "b"), 0.6, 0.1)
    return START + seconds, hosts, np.where(fails, "ERROR", "INFO")


def log(stop=290, form="{} {} host={} said so\n"):
    times, hosts, levels = entries()
    rows = zip(times, levels, hosts, strict=True)
    return "".join(form.format(*row) for row in rows if row[0] < START + 60 * stop)


@pytest.mark.parametrize(
    "text",
    [
        log(),
        log(form='{{"time": {}, "level": "{}", "host": "{}"}}\n'),
        "time,level,host\n" + log(form="{},{},{}\n"),
    ],
    ids=["log", "json", "table"],
)
def test_each_stream_has_its_own_entries_as_its_exposure(text):
    times, hosts, levels = entries()
    streams = pickle.loads(pickle.dumps(read(io.StringIO(text), by="host", **OPTIONS)))
    assert sorted(stream.name for stream in streams) == ["a", "b"]
    for stream in streams:
        own = hosts == stream.name
        for found, kept in ((stream.exposure, own), (stream.counts, own & (levels == "ERROR"))):
            assert found.tolist() == np.bincount((times[kept] - START) // 60).tolist()


def test_more_traffic_is_no_incident():
    report = scan(io.StringIO(log()), false_alarm_every=1e6, **OPTIONS)
    assert [(x.direction, x.onset) for x in report.incidents] == [("rise", 270)]
    with pytest.raises(ValueError, match="pick those with match"):
        scan(io.StringIO(log()), exposure="all")


@pytest.mark.sampled(1)
@pytest.mark.parametrize("by", [(), ("--by", "host"), ("--by", "host", "--replicas")])
def test_a_watch_goes_on_with_the_share_through_a_restart(by, tmp_path):
    (tmp_path / "app.log").write_text(log(200))
    assert finish("scan", "app.log", *FLAGS, *by, "-o", "m.json", cwd=tmp_path)[0] == 0
    told, starts = [], []
    for stop in (240.5, 290):
        line = "watch", "m.json", "--state", "s.json", "--json"
        status, output, errors = finish(*line, text=log(stop), cwd=tmp_path)
        assert (status, "warning" in errors) == (0, False)
        starts += [
            dt.datetime.fromisoformat(x).timestamp() for x in re.findall(r"from (2\S+)", errors)
        ]
        told += map(json.loads, output.splitlines())
    incidents = [x for x in told if x["kind"] == "incident"]
    assert [(x["direction"], x["onset"]) for x in incidents] == [("rise", 270)]
    assert incidents[0]["streams"] == (["b"] if by else ["events"])
    times, _, levels = entries()
    assert told[-1]["events"] == ((levels == "ERROR") & (times >= min(starts))).sum()


def test_a_watch_says_which_flags_it_cannot_heed(tmp_path):
    (tmp_path / "app.log").write_text(log(200))
    assert finish("scan", "app.log", *FLAGS[:2], "-o", "m.json", cwd=tmp_path)[0] == 0
    status, _, errors = finish("watch", "m.json", "--exposure", "all", cwd=tmp_path)
    assert (status, "has no exposure" in errors) == (2, True)
    status, _, errors = finish("watch", "m.json", "--alert-label", "a=b", cwd=tmp_path)
    assert (status, "name that with --alertmanager" in errors) == (2, True)
    flags = "--arrival", "--year", "2020", "--on-alarm-timeout", "3"
    errors = finish("watch", "m.json", *flags, cwd=tmp_path)[2]
    assert all(f"{x} is ignored" in errors for x in ("--year", "--on-alarm-timeout"))
