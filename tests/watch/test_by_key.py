"""One log that holds many streams, each line naming its own."""

import itertools
import json
import subprocess

import numpy as np
import pytest
from command import PDISORDER
from simulated_watch import at_once, watch

from pdisorder import DataWarning, MultiMonitor, read, scan
from pdisorder._cli import main

START, MINUTE = 1_715_000_400, 60
FORMS = {
    "json": ("", '{{"time": "{}Z", "host": "{}", "msg": "failed"}}', ["--by", "host"]),
    "table": ("time,host,message\n", "{}Z,{},failed", ["--by", "host"]),
    "pairs": ("", "{}Z level=error host={} failed", ["--by", "host"]),
    "text": ("", "{}Z {} sshd: failed", ["--by", "host", "--match", r"Z (?P<host>\w+) sshd"]),
}


def entries(first, last):
    """Three hosts with ten lines a minute. One stops at minute 320, and a fourth comes at 350."""
    rng, found = np.random.default_rng(0), []
    for minute in range(last):
        for host in "abcd":
            mean = {"b": 10 * (minute < 320), "d": 25 * (minute >= 350)}.get(host, 10)
            found += [
                (START + MINUTE * minute + x, host) for x in rng.integers(0, 60, rng.poisson(mean))
            ]
    return sorted(x for x in found if x[0] >= START + MINUTE * first)


def lines(form, first, last):
    return [
        FORMS[form][1].format(np.datetime64(int(t), "s"), host) for t, host in entries(first, last)
    ]


def saved(form, folder):
    header, _, flags = FORMS[form]
    (log := folder / "app.log").write_text(header + "\n".join(lines(form, 0, 300)) + "\n")
    options = ["--bin", "1min", "--history", "250", "--false-alarm-every", "1e6", *flags]
    assert main(["scan", str(log), *options, "-o", str(folder / "m.json")]) == 0
    return folder / "m.json"


def rung(outcome):
    return [(x["direction"], x["streams"], x["onset"]) for x in outcome if x["kind"] == "incident"]


EXPECTED, END = [("fall", ["b"], 320), ("rise", ["d"], 350)], START + 370 * MINUTE


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.sampled(2)
def test_a_stream_that_stops_and_one_that_comes(form, tmp_path):
    # A table's header does not come again, as with `tail -F`.
    outcome = at_once([saved(form, tmp_path)], END, lines(form, 298, 370))
    assert rung(outcome.incidents) == EXPECTED
    assert [(x["kind"], x["stream"]) for x in outcome.news] == [("alarm", "b"), ("alarm", "d")]
    assert outcome.report["skipped"] == 0


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.long
def test_kills_and_replays_change_nothing(seed, tmp_path):
    file, log = saved("json", tmp_path), [f"{line}\n" for line in lines("json", 298, 370)]
    rng, found = np.random.default_rng(seed), []
    for stop in [*np.sort(rng.integers(1, len(log), 3)), len(log)]:
        cuts = [0, *np.sort(rng.integers(0, stop, 6)), stop]
        pieces = [
            (END + 2 * i, "".join(log[a:b]))
            for i, (a, b) in enumerate(itertools.pairwise(cuts))
            if a < b
        ]
        ending = (END + 14, "" if stop == len(log) else None)
        outcome = watch(
            [file, "--state", tmp_path / "s.json", "--lag", "1e4"], END, [*pieces, ending]
        )
        found += outcome.incidents
    whole = at_once(
        [file, "--state", tmp_path / "whole.json", "--lag", "1e4"], END, map(str.strip, log)
    )
    assert (found, outcome.report) == (whole.incidents, whole.report)
    assert rung(found) == EXPECTED


def test_a_restart_within_a_bin_keeps_each_streams_count(tmp_path):
    file, log = saved("json", tmp_path), entries(298, 370)
    timed = [
        (t + 0.5, f"{line}\n") for (t, _), line in zip(log, lines("json", 298, 370), strict=True)
    ]
    cut = next(i for i, (t, _) in enumerate(timed) if t > START + 350.5 * MINUTE)
    now, arguments = timed[cut][0], [file, "--state", tmp_path / "s.json"]
    first = watch(arguments, now - 3, [(now - 3, "".join(x for _, x in timed[:cut])), (now, None)])
    replay = "".join(x for _, x in timed[cut - 10 :])
    second = watch(arguments, now, [(now, replay[:200]), (now, replay[200:]), (now, "")])
    assert rung(first.incidents) == EXPECTED[:1]
    whole = at_once([file], END, lines("json", 298, 370))
    again = watch(arguments, END, [(END, "".join(x for _, x in timed)), (END, "")])
    assert [*first.incidents, *second.incidents, *again.incidents] == whole.incidents


def test_silence_rings_on_the_wall_clock(tmp_path):
    file, now = saved("json", tmp_path), START + 305 * MINUTE
    text = "".join(f"{line}\n" for line in lines("json", 298, 305))
    (incident,) = watch([file], now, [(now, text), (now + 600, None)]).incidents
    assert (incident["direction"], incident["bin"], sorted(incident["streams"])) == (
        "fall",
        305,
        ["a", "b", "c"],
    )


def test_one_stream_counts_only_its_own_lines(tmp_path):
    file = saved("table", tmp_path)
    for host, alarms in (("a", []), ("b", [("fall", 320)])):
        outcome = at_once([file, "--stream", host], END, lines("table", 298, 370))
        assert [(x["direction"], x["onset"]) for x in outcome.news] == alarms
        assert len(outcome.incidents) == len(alarms)
    bare = [t for t, host in entries(298, 370) if host == "a"]
    assert at_once([file, "--stream", "a"], END, bare).news == []


def test_lines_that_name_no_stream_are_skipped_aloud(tmp_path):
    log = [*lines("pairs", 298, 302), f"{np.datetime64(START + 302 * MINUTE, 's')}Z restarted"]
    outcome = at_once([saved("pairs", tmp_path)], END, log)
    assert outcome.report["skipped"] == 1
    assert any("has no 'host'" in text for text in outcome.said)


@pytest.mark.long
def test_a_multimonitor_from_python_through_the_command(tmp_path):
    saved("json", tmp_path)
    streams = read(tmp_path / "app.log", by="host", bin_width="1min")
    MultiMonitor.fit(streams, false_alarm_every=1e6).save(file := tmp_path / "many.json")
    text, hook = "\n".join(lines("json", 298, 370)) + "\n", tmp_path / "hook"
    line = [PDISORDER, "watch", file, "--exit-code", "--lag", "1e9", "--on-alarm", f"cat >> {hook}"]
    refused = subprocess.run(line, input=text, capture_output=True, text=True)
    assert (refused.returncode, "--by" in refused.stderr) == (2, True)
    done = subprocess.run([*line, "--by", "host"], input=text, capture_output=True, text=True)
    assert (done.returncode, done.stdout.count("ALARM")) == (1, 2)
    assert "with 2 incidents" in done.stdout
    assert rung(map(json.loads, hook.read_text().splitlines())) == EXPECTED


@pytest.mark.parametrize("form", FORMS)
def test_a_scan_of_the_log_agrees(form, tmp_path):
    header, _, flags = FORMS[form]
    (log := tmp_path / "app.log").write_text(header + "\n".join(lines(form, 0, 370)) + "\n")
    options = {"by": "host", "match": flags[3] if flags[2:] else None, "history": 250}
    with pytest.warns(DataWarning, match="all zero"):
        found = scan(log, bin_width="1min", false_alarm_every=1e6, **options).incidents
    assert [(x.direction, x.streams, x.onset) for x in found] == EXPECTED


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--by", "hots"], "has a field 'hots'"),
        (["--by", "host", "--by", "dc"], "names its streams by"),
    ],
)
def test_fields_that_are_not_the_scans_are_refused(flags, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        at_once([saved("json", tmp_path), *flags], END, lines("json", 298, 310))
