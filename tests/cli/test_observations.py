"""`solve`, `detect` and `watch` with an exposure and with marks."""

import datetime as dt
import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from cases import coal_rule
from command import finish
from observed import SENSORS, SHOP, rule_of

from pdisorder import Exposure, Model, PhaseType, datasets, load, solve
from pdisorder._cli import main

MODEL = "--prior gamma:shape=3,scale=2 --rate-before 3 --rate-after 4 --delay-cost 0.15 --rtol 1e-3"
MARKS = "--mark north=0.9/0.7 --mark south=0.1/0.3"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command, and returns its JSON, or its error if it must `fail`."""
    monkeypatch.chdir(tmp_path)

    def command(line, fail=False):
        assert main([*shlex.split(line), "--json"]) == (2 if fail else 0)
        output, errors = capsys.readouterr()
        return output + errors if fail else json.loads(output)

    return command


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("0\n1.5\n2.5\n0\n", "--exposure-width 0.5"),
        ("hour;share\n0;0\n0,5;1,5\n1;2,5\n1,5;0\n", ""),
        ("day,factor\nMon,0\nTue,1.5\nWed,2.5\nThu,0\n", "--exposure-width 0.5"),
        ("time;factor\n00:00;0\n06:00;1,5\n12:00;2,5\n18:00;0\n", "--exposure-width 0.5"),
        ("share\n0.000\n1.500\n2.500\n0.000\n", "--exposure-width 0.5"),
        ("a,b\n7,0\n7,1.5\n7,2.5\n7,0\n", "--exposure-column b --exposure-width 0.5"),
        (
            "time,open\n2024-01-01 01:30,0\n2024-01-01 01:00,2.5\n2024-01-01 00:30,1.5\n"
            "2024-01-01 00:00,0\n",
            "--time-unit hour",
        ),
    ],
)
def test_solve_reads_an_exposure_and_marks(text, flags, run):
    Path("shop.csv").write_text(text)
    found = run(f"solve {MODEL} {MARKS} --exposure shop.csv {flags} -o rule.json")
    model = load("rule.json").model
    assert (model.exposure, model.marks) == (SHOP, SENSORS)
    assert found["risk"] == rule_of("both").risk
    assert "4 steps of 0.5" in found["notes"][-1]


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("1\n2\n", "", "--exposure-width"),
        ("x\n1\n-2\n", "--exposure-width 1", "line 3"),
        ("time,x\n0,1\n1,\n2,3\n", "", "line 3: an empty cell"),
        ("time,x\n0,1\n1,2\n2,2\n4,3\n", "", "line 5: the times in column 'time' are not evenly"),
        ("a,b\n5,1\n2,2\n7,1\n", "--exposure-width 1", "--exposure-column"),
        ("0\n0\n", "--exposure-width 1", "all 0"),
        ("1\n2\n", "--exposure-width 1 --mark a=0.5", "not of the form"),
        ("1\n2\n", "--exposure-width 1 --mark a=0.5/1", "sum to 0.5"),
        ("1\n2\n", "--exposure-width 1 -o shop.csv", "would be lost"),
    ],
)
def test_solve_names_the_cause(text, flags, message, run):
    Path("shop.csv").write_text(text)
    assert message in run(f"solve {MODEL} --exposure shop.csv {flags}", fail=True)


@pytest.mark.parametrize(("name", "flags"), [("both", ""), ("sizes", "--marks what")])
@pytest.mark.parametrize("order", [1, -1])
def test_detect_reads_marks_and_gives_the_change_s_interval(name, flags, order, run):
    rule = rule_of(name)
    rule.save("rule.json")
    sample = rule.model.sample(30, rng=2)
    rows = [f"{mark},{time}" for time, mark in zip(sample.events, sample.marks, strict=True)]
    Path("events.csv").write_text("\n".join(["what,time", *rows[::order]]))
    found = run(f"detect rule.json events.csv --start 0 {flags}")
    alarm = rule.run(sample.events, marks=sample.marks).alarm
    times = rule.model.change_time(sample.events, alarm, [0.05, 0.5, 0.95], marks=sample.marks)
    assert found["alarm"] == alarm
    assert [found["change_time"][x] for x in ("low", "median", "high")] == pytest.approx(times)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,what\n0.6,north\n0.9,west\n", "line 3: 'west' in column 'what' is not among"),
        ("time,what\n0.6,north\n0.9,\n", "line 3: the mark in column 'what' is missing"),
        (
            "time,what\n0.6,north\n1.9,south\n",
            "line 3: there is an event at 1.9, when the exposure is 0",
        ),
        ("time,kind\n0.6,north\n", "--marks 'what' is not a column"),
    ],
)
def test_detect_names_the_cause(text, message, run):
    rule_of("both").save("rule.json")
    Path("events.csv").write_text(text)
    assert message in run("detect rule.json events.csv --start 0 --marks what", fail=True)


def test_a_label_that_was_saved_as_a_float(run):
    rule_of("decisive labels").save("rule.json")
    Path("events.csv").write_text("time,what\n0.6,1.0\n0.9,3.0\n")
    assert run("detect rule.json events.csv --start 0 --marks what")["alarm"] == 0.9


def test_detect_prints_the_interval(run, capsys):
    coal_rule().save("rule.json")
    np.savetxt("coal.csv", datasets.coal())
    alarm = run("detect rule.json coal.csv --start 1851")["alarm"]
    low, high = coal_rule().model.change_time(datasets.coal(), alarm, [0.05, 0.95], start=1851)
    assert main(["detect", "rule.json", "coal.csv", "--start", "1851"]) == 0
    printed = capsys.readouterr().out.split("between ")[1].removesuffix(".\n").split(" and ")
    assert list(map(float, printed)) == pytest.approx([low, high], abs=0.05)
    assert run("detect rule.json coal.csv --start 1851 --end 1870")["change_time"] is None


def test_watch_follows_the_exposure_and_skips_what_cannot_come(tmp_path):
    start, day = dt.datetime(2024, 1, 1, tzinfo=dt.UTC), Exposure([0, 1, 2, 0], 6)
    model = Model(PhaseType.erlang(2, 0.02), 2, 5, exposure=day, time_unit="hour")
    rule = solve(model, delay_cost=0.01, rtol=1e-2)
    rule.save(tmp_path / "rule.json")
    events = model.sample(start + dt.timedelta(30), start=start, rng=0).events
    lines = [f"{time.isoformat()} failed\n" for time in (start + dt.timedelta(hours=2), *events)]
    flags = "--json", "--start", start.isoformat(), "--state", tmp_path / "state.json"
    status, output, errors = finish("watch", tmp_path / "rule.json", *flags, text="".join(lines))
    assert status == 0
    assert json.loads(output)["alarm"] == rule.run(events, start=start).alarm.isoformat()
    assert "line 1 is skipped" in errors
    assert "exposure is 0" in errors
    assert load(tmp_path / "state.json").rule == rule
