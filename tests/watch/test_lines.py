"""A watch reads the logs that `read` does, however their bytes are cut."""

import datetime as dt
import itertools
import json

import numpy as np
import pytest
from logs import FORMS, log_of
from simulated_watch import at_once, watch

from pdisorder import Model, PhaseType, load, solve

TIMES = [
    dt.datetime(2023, 12, 31, 23, 30, tzinfo=dt.UTC) + dt.timedelta(0, 61 * i) for i in range(300)
]
NOW = TIMES[-1].timestamp()


@pytest.fixture(scope="module")
def rule():
    return solve(Model(PhaseType.exponential(1e-5), 1, 3, time_unit="min"), false_alarm=1e-4)


@pytest.fixture
def arguments(tmp_path, rule):
    rule.save(tmp_path / "rule.json")
    return [tmp_path / "rule.json", "--time-zone", "UTC", "--state", tmp_path / "state.json"]


@pytest.mark.parametrize("cuts", [0, 200])
@pytest.mark.parametrize("match", [False, True])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.sampled(2)
def test_logs(arguments, rule, form, match, cuts):
    log = log_of(form, TIMES, ("BAD", "fine", "fine"))
    places = np.unique([0, *np.random.default_rng(0).integers(len(log), size=cuts), len(log)])
    pieces = [(NOW, log[a:b]) for a, b in itertools.pairwise(places)]
    found = watch(["--match", "BAD"] * match + arguments, NOW, [*pieces, (NOW, "")]).report
    events = TIMES[:: 3 if match else 1]
    right = rule.model.posterior(events, TIMES[-1], start=TIMES[0])
    assert (found["events"], found["probability"]) == (len(events), pytest.approx(right))
    assert (load(arguments[-1]).start, load(arguments[-1]).time) == (TIMES[0], TIMES[-1])


@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-16", "\r\n"), ("utf-8-sig", "\r"), ("cp1252", "\n")]
)
def test_bytes_one_by_one(arguments, encoding, end):
    log = "".join(f"{t:%F %T} é{end}" for t in TIMES[:5]).encode(encoding)
    pieces = [(NOW, log[i : i + 1]) for i in range(len(log))]
    found = watch(arguments, NOW, [*pieces, (NOW, "")]).report
    assert (found["events"], found["skipped"]) == (5, 0)


def test_bad_lines_among_good_ones(arguments):
    lines = [f"{t:%F %T} x" for t in TIMES[:40]]
    lines[20:20] = ["2024-02-31 10:00:00 x", "2099-01-01 00:00:00 x", "rubbish", ""]
    outcome = at_once(arguments, NOW, lines)
    assert (outcome.report["events"], outcome.report["skipped"]) == (40, 3)
    assert json.loads(arguments[-1].read_text())["watch"]["events"] == 40
    assert "line 22 is skipped: '2099-01-01 00:00:00' is in the future" in " ".join(outcome.said)


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (["no time here"], "no time could be read in its 1 line"),
        (["2099-01-01 00:00:00"] * 50, "in the future"),
        (["03/04/2020 10:00:00"], "--date-order"),
        (["time,count", "2023-01-01 10:00,17"], "seems to hold counts"),
    ],
)
def test_what_cannot_be_read(arguments, lines, cause):
    with pytest.raises(ValueError, match=cause):
        at_once(arguments, NOW, lines)
