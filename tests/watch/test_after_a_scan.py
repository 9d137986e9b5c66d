"""An incident at the end of a scan is told once, by the scan or by the watch that follows."""

import json

import numpy as np
import pandas as pd
import pytest
from simulated_watch import at_once

from pdisorder import DataWarning
from pdisorder._cli import main

START, CUT = pd.Timestamp("2024-05-06", tz="UTC"), 320
LATER = START.timestamp() + 60 * (CUT + 20)


def counts(hosts, **factors):
    """Counts by the minute. The `factors` hold from the scan's last bin on, for six bins."""
    means = pd.DataFrame(40.0, pd.date_range(START, periods=CUT + 20, freq="min"), list(hosts))
    for host, factor in factors.items():
        means.loc[means.index[CUT - 1 : CUT + 5], host] *= factor
    return means.apply(np.random.default_rng(0).poisson).rename_axis("time")


def log(wide):
    events = [
        (time.timestamp() + 60 * (k + 0.5) / count, host)
        for (time, host), count in wide.stack().items()
        for k in range(count)
    ]
    return [f'{{"time": {time:.3f}, "host": "{host}"}}' for time, host in sorted(events)]


@pytest.fixture
def scanned(tmp_path, capsys):
    def run(text, *flags):
        (tmp_path / "data").write_text(text)
        options = "--history", "250", "--periods", "none", "--false-alarm-every", "1e7", "--json"
        assert main(["scan", str(tmp_path / "data"), *options, *map(str, flags)]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def told(*lists):
    starts = (x for found in lists for x in found if x.get("kind") not in ("end", "incident_end"))
    return sorted((x["direction"], *x.get("streams", [x.get("stream")])) for x in starts)


@pytest.mark.parametrize(
    ("hosts", "factors", "expected"),
    [
        ("a", {"a": 0.05}, [("fall", "a")]),
        ("abc", {"a": 0.05}, [("fall", "a")]),
        ("abc", {"a": 0.05, "b": 5}, [("fall", "a"), ("rise", "b")]),
    ],
)
def test_a_fall_that_the_scan_held_back_is_told_by_the_watch(
    hosts, factors, expected, scanned, tmp_path
):
    wide, file = counts(hosts, **factors), tmp_path / "m.json"
    report = scanned(wide[:CUT].to_csv(), "-o", file)
    assert all(x["direction"] == "rise" for x in report["alarms"])
    later = at_once([file, "--by", "host"], LATER, log(wide[CUT:]))
    assert [x[0] for x in told(report["alarms"], later.news)] == [x[0] for x in expected]
    if len(hosts) > 1:
        assert told(report["incidents"], later.incidents) == expected


def test_so_is_a_fall_that_only_all_streams_together_show(scanned, tmp_path):
    hosts = "abcdefghijkl"
    wide, file = counts(hosts, **dict.fromkeys(hosts, 0.6)), tmp_path / "m.json"
    assert scanned(wide[:CUT].to_csv(), "-o", file)["incidents"] == []
    later = at_once([file, "--by", "host"], LATER, log(wide[CUT:]))
    assert [(x["kind"], x["direction"]) for x in later.incidents] == [
        ("incident", "fall"),
        ("incident_end", "fall"),
    ]


@pytest.mark.parametrize("flag", ["-o", "--state"])
def test_so_is_one_in_a_stream_that_is_behind_the_others(flag, scanned, tmp_path):
    wide, file = counts("abc", a=0.05), tmp_path / "m.json"
    known = wide[: CUT + 2].astype(float)
    known.iloc[CUT:, 0] = np.nan
    assert scanned(known.to_csv(), flag, file)["incidents"] == []
    later = at_once([file, "--by", "host"], LATER, log(wide[CUT:]))
    assert told(later.incidents) == [("fall", "a")]


@pytest.mark.parametrize(("hosts", "flags"), [("a", []), ("abc", []), ("abc", ["--stream", "a"])])
def test_a_rise_in_a_bin_that_had_not_ended_is_not_told_again(hosts, flags, scanned, tmp_path):
    wide, file = counts(hosts, a=8), tmp_path / "m.json"
    lines = log(wide[:CUT])[:-100]
    report = scanned("\n".join(lines) + "\n", "--by", "host", "--bin", "1min", "-o", file)
    assert [(x["direction"], x["bin"]) for x in report["incidents"]] == [("rise", CUT - 1)]
    later = at_once([file, *flags], LATER, log(wide[CUT - 3 :]))
    assert told(later.news, later.incidents) == []
    assert [x["kind"] for x in later.news] == ["end"]


def test_a_stream_that_the_only_monitor_is_not_for_brings_a_warning(scanned, tmp_path):
    wide, file = counts("a"), tmp_path / "m.json"
    scanned(wide[:CUT].to_csv(), "-o", file)
    with pytest.warns(DataWarning, match="--stream 'b' is ignored"):
        outcome = at_once([file, "--stream", "b"], LATER, log(wide[CUT:]))
    assert outcome == at_once([file], LATER, log(wide[CUT:]))
    assert outcome == at_once([file, "--stream", "a"], LATER, log(wide[CUT:]))


@pytest.mark.parametrize("hosts", ["a", "abc"])
@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ([], [("incident", CUT - 1), ("returned", CUT + 5)]),
        (["--min-ratio", "5"], []),
        (["--min-excess", "300"], [("incident", CUT + 1), ("returned", CUT + 5)]),
        (
            ["--min-ratio", "5", "--always", "3/4min"],
            [("incident", CUT + 2), ("returned", CUT + 5)],
        ),
        (["--accept", "2024-05-06T05:19Z", "--accept", "2024-05-06T05:25Z"], []),
        (
            ["--accept", "2024-05-06T05:22Z", "--accept", "2024-05-06T05:25Z"],
            [("incident", CUT - 1), ("settled", CUT + 2)],
        ),
    ],
)
def test_a_watch_heeds_a_policy(hosts, flags, expected, scanned, tmp_path):
    """The stream "a" has about 120 extra events a minute, for six minutes from 05:19."""
    wide, file = counts(hosts, a=4), tmp_path / "m.json"
    scanned(wide[: CUT - 5].to_csv(), "-o", file)
    later = at_once([file, "--by", "host", *flags], LATER, log(wide[CUT - 5 :]))
    found = later.incidents if len(hosts) > 1 else later.news
    assert [(x["outcome"] or "incident", x["end"] or x["bin"]) for x in found] == expected
