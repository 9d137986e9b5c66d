import datetime as dt
import functools
import gzip
import json
import os
import shlex
import subprocess
import time

import numpy as np
import pytest
from command import PDISORDER, finish, launch

from pdisorder import Model, PhaseType, load, solve

START = dt.datetime(2024, 1, 1, tzinfo=dt.UTC)


@functools.cache
def rule():
    """It rings after a silence of about three seconds."""
    return solve(Model(PhaseType.exponential(1e-3), 4, 0.4, time_unit="s"), false_alarm=0.01)


@pytest.fixture
def command(tmp_path):
    rule().save(tmp_path / "rule.json")
    return "watch", tmp_path / "rule.json", "--json", "--state", tmp_path / "state.json"


def at(seconds):
    return START + dt.timedelta(seconds=seconds)


def send(process, *lines):
    process.stdin.write("".join(f"{line}\n" for line in lines))
    process.stdin.flush()


def wait_for(state, events):
    for _ in range(3000):
        if state.exists() and json.loads(state.read_text())["watch"]["events"] == events:
            return
        time.sleep(0.02)
    pytest.fail(f"the state never showed {events} events")


@pytest.mark.long
def test_a_silence_rings_with_no_further_input(command):
    events = [time.time() - ago for ago in (0.9, 0.6, 0.5)]
    with launch(*command, "--lag", 0.1, "--start", events[0]) as process:
        send(process, events[0], "rubbish", *events[1:])
        assert process.wait(60) == 0
        found, errors = json.loads(process.stdout.read()), process.stderr.read()
    expected = rule().run(events, start=events[0], end=events[0] + 60).alarm
    assert found["alarm"] == pytest.approx(expected, abs=1e-4)
    assert expected <= time.time()
    assert "line 2 is skipped" in errors


@pytest.mark.long
def test_a_kill_and_a_restart(command):
    first = time.time()
    events = [first - 0.2, first, first]
    with launch(*command, "--lag", 30) as process:
        send(process, *events)
        wait_for(command[-1], 3)
        process.kill()
    silence = load(command[-1]).deadline.timestamp() - first
    time.sleep(max(first + silence + 1 - time.time(), 0))

    with launch(*command, "--lag", 0.1) as process:
        back = time.time()
        send(process, *events, back)
        assert process.wait(60) == 0
        found = json.loads(process.stdout.read())
    assert found["events"] == 4
    assert found["alarm"] > back + silence / 3
    assert json.loads(finish(*command)[1])["alarm"] == found["alarm"]


@pytest.mark.long
def test_a_log_in_two_parts_is_the_whole_log(command):
    times = [at(s) for s in (0, 0.3, 0.5, 0.5, 0.5, 0.9, 1.6)]
    lines = [f"{moment:%Y-%m-%d %H:%M:%S.%f} ERROR failed\n" for moment in times]
    finish(*command, "--time-zone", "UTC", text="".join(lines[:4]))
    found = json.loads(finish(*command, "--time-zone", "UTC", text="".join(lines))[1])
    assert (found["alarm"], found["events"]) == (None, 7)
    assert found["probability"] == pytest.approx(rule().run(times, start=START).probability)


def test_a_backlog_that_comes_late_still_sets_the_start(command):
    with launch(*command, "--lag", 60) as process:
        wait_for(command[-1], 0)
        output, _ = process.communicate(f"{START.isoformat()}\n", timeout=60)
    assert (json.loads(output)["start"], json.loads(output)["events"]) == (START.isoformat(), 1)


@pytest.mark.long
def test_a_second_watch_is_refused_and_nothing_is_left_behind(command):
    with launch(*command, "--lag", 60) as process:
        wait_for(command[-1], 0)
        status, _, errors = finish(*command)
        process.kill()
    assert (status, "in use" in errors) == (2, True)
    with launch(*command, "--lag", 60) as process:
        send(process, time.time())
        wait_for(command[-1], 1)
        process.terminate() if os.name == "posix" else process.stdin.close()
        process.wait(60)
    assert sorted(os.listdir(command[-1].parent)) == ["rule.json", "state.json"]


def test_an_alarm_is_printed_though_the_state_cannot_be_saved(command, tmp_path):
    text = f"{START.isoformat()}\n{at(60).isoformat()}\n"
    status, output, errors = finish(*command[:-1], tmp_path / "gone/state.json", text=text)
    assert (status, json.loads(output)["alarm"][:18]) == (2, "2024-01-01T00:00:0")
    assert "state.json" in errors
    assert finish(*command, "--exit-code", text=text)[0] == 1


def test_a_compressed_feed(command):
    halves = ["".join(f"{at(i / 4).isoformat()}\n" for i in range(n, n + 9000)) for n in (0, 9000)]
    packed = b"".join(gzip.compress(half.encode()) for half in halves)
    output = subprocess.check_output([PDISORDER, *command], input=packed)
    assert json.loads(output)["events"] == 18_000


@pytest.fixture
def scanned(tmp_path):
    """A monitor of 300 minutes of a log, and all of that log, which later has two bursts."""
    rates = [20] * 320 + [90] * 8 + [20] * 40 + [90] * 8 + [20] * 30
    seconds = np.arange(60 * len(rates)).repeat(
        np.random.default_rng(0).poisson(np.repeat(rates, 60) / 60)
    )
    lines = [f"{at(int(s)).isoformat()} failed\n{at(int(s)).isoformat()} fine\n" for s in seconds]
    flags = "--bin", "1 min", "--false-alarm-every", "1e5", "-o", tmp_path / "monitor.json"
    finish(
        "scan", "-", "--match", "failed", *flags, text="".join(lines[: (seconds < 18_000).sum()])
    )
    return ("watch", tmp_path / "monitor.json", "--state", tmp_path / "state.json"), "".join(lines)


@pytest.mark.skipif(os.name != "posix", reason="the commands are for a POSIX shell")
@pytest.mark.long
def test_a_monitor_with_a_command_that_fails_or_hangs(scanned, tmp_path):
    (command, log), kept = scanned, shlex.quote(str(tmp_path / "kept"))
    hook = f"cat >> {kept}; echo noise; [ $(wc -l < {kept}) = 1 ] && sleep 1000"
    flags = "--json", "--exit-code", "--on-alarm", hook, "--on-alarm-timeout", 2
    status, output, errors = finish(*command, *flags, text=log)
    news = list(map(json.loads, output.splitlines()))
    assert [x["kind"] for x in news] == ["alarm", "incident", "end"] * 2 + ["summary"]
    assert [x["onset"] for x in news[:6]] == [320] * 3 + [368] * 3
    assert list(map(json.loads, (tmp_path / "kept").read_text().splitlines())) == news[:6:3]
    assert (status, "was stopped" in errors, "command failed" in errors) == (1, True, True)
    status, output, _ = finish(*command, *flags, text=log)
    assert (status, output.count("\n"), load(command[-1]).alarm.onset) == (0, 1, 368)


@pytest.mark.skipif(os.name != "posix", reason="the commands are for a POSIX shell")
@pytest.mark.long
def test_a_command_that_a_kill_cut_short_runs_again(scanned):
    command, log = scanned
    _, output, _ = finish(*command, "--on-alarm", "sleep 1; kill -9 $PPID", text=log)
    assert "a rise in events since 2024-01-01 05:20" in output
    _, _, errors = finish(*command, "--on-alarm", "cat")
    assert [json.loads(x)["onset"] for x in errors.splitlines() if x[0] == "{"] == [320, 368]
