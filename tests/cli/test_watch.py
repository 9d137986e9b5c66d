import datetime as dt
import functools
import json
import time

import pytest
from command import finish, launch

from pdisorder import Model, PhaseType, load, solve
from pdisorder._cli._watch_state import Vigil

START = dt.datetime(2024, 1, 1, tzinfo=dt.UTC)
LAG = dt.timedelta(seconds=1)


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


def resumed(tmp_path, now):
    vigil = Vigil(rule().detector(start=START), LAG)
    vigil.event(at(0.5))
    vigil.silence(at(2.5))
    vigil.save(tmp_path / "state.json")
    return Vigil.resumed(tmp_path / "state.json", rule(), LAG, at(now))


def test_downtime_is_not_silence(tmp_path):
    vigil, expected = resumed(tmp_path, 100), rule().detector(start=START)
    vigil.silence(at(101))
    expected.update(at(0.5))
    expected.advance(at(1.5))
    expected.skip(at(100))
    assert (vigil.detector.alarm, vigil.detector.probability) == (None, expected.probability)


def test_a_replay_across_downtime_does_not_ring(tmp_path):
    vigil = resumed(tmp_path, 100)
    for seconds in (0.5, 99, 99.2):
        vigil.event(at(seconds))
    assert (vigil.detector.alarm, vigil.events) == (None, 3)


def test_events_out_of_order():
    vigil = Vigil(rule().detector(start=START), LAG)
    for seconds in (2, 1.5):
        vigil.event(at(seconds))
    with pytest.raises(ValueError, match="out of order"):
        vigil.event(at(0.5))
    assert vigil.events == 2


def test_the_state_of_another_rule(tmp_path):
    resumed(tmp_path, 3)
    with pytest.raises(ValueError, match="another rule"):
        Vigil.resumed(tmp_path / "state.json", solve(rule().model, delay_cost=1), LAG, at(3))
