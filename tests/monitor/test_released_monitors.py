"""What release 0.2.0 saved of baselines, monitors, scans and watches opens, and goes on."""

import json
import pickle
import shutil

import numpy as np
import pytest
import released
from numpy.testing import assert_array_equal
from released import BURST, FIRST_MINUTE, FOLDER, HISTORY, OUTAGE, RISE
from simulated_watch import at_once

from pdisorder import Baseline, Monitor, load, scan

ANSWERS = json.loads((FOLDER / "answers.json").read_text())
TABLE = released.table()
COUNTS = {
    "undated": TABLE["orders"].to_numpy(float),
    "exposed": TABLE["orders"].to_numpy(float),
    "dated": TABLE["orders"],
    "grown": TABLE["grown"],
    "hourly": released.by_hour(),
}


def unpickled(name):
    if name == "monitor_prior" and np.__version__.startswith("1."):
        pytest.skip("SciPy's prior holds a generator of NumPy 2, which NumPy 1 cannot unpickle")
    return pickle.loads((FOLDER / "pickles" / f"{name}.pickle").read_bytes())


@pytest.fixture(params=["file", "pickle", "saved again", "pickled again"])
def opened(request, tmp_path):
    def thing(name):
        if "pickle" in request.param:
            found = unpickled(name)
            return pickle.loads(pickle.dumps(found)) if "again" in request.param else found
        if "again" not in request.param:
            return load(FOLDER / f"{name}.json")
        load(FOLDER / f"{name}.json").save(tmp_path / "again.json")
        return load(tmp_path / "again.json")

    return thing


def fields(alarm, names):
    values = {name: getattr(alarm, name) for name in names}
    return {k: v.isoformat() if hasattr(v, "isoformat") else v for k, v in values.items()}


def rest(monitor, data):
    exposure = TABLE["visits"][monitor.bins :].to_numpy() if data == "exposed" else None
    return monitor.run(COUNTS[data][monitor.bins :], exposure=exposure)


@pytest.mark.parametrize("name", ANSWERS["baselines"])
def test_baselines(name, opened):
    baseline, old = opened(f"baseline_{name}"), ANSWERS["baselines"][name]
    assert isinstance(baseline, Baseline)
    # It is fitted anew to the history that it holds, so its figures are other estimates.
    assert list(baseline.periods) == old["periods"]
    assert baseline.level == pytest.approx(old["level"], rel=0.1 if name == "hourly" else 0.01)
    assert baseline.trend == pytest.approx(old["trend"], abs=2e-4)
    monitor = Monitor(baseline, false_alarm_every=1e6)
    first = rest(monitor, name).alarms[0]
    assert (first.bin - len(COUNTS[name]) + len(TABLE), first.direction) == (BURST[0], "rise")


@pytest.mark.parametrize("name", ANSWERS["monitors"])
def test_monitors_keep_their_place_budget_and_alarm(name, opened):
    monitor, old = opened(f"monitor_{name}"), ANSWERS["monitors"][name]
    for key in ("bins", "false_alarm_every", "direction"):
        assert getattr(monitor, key) == old[key]
    assert repr(monitor) == old["repr"]
    assert (monitor.alarm and fields(monitor.alarm, old["alarm"])) == old["alarm"]
    later = [[x.onset, x.direction] for x in rest(monitor, old["data"]).alarms]
    # The release missed the last rise if it had just seen the outage.
    assert later in (old["later"], [*old["later"], [RISE.start, "rise"]])


@pytest.mark.parametrize(("name", "span"), [("in_a_burst", BURST), ("in_an_outage", OUTAGE)])
def test_an_open_alarm_ends(name, span, opened):
    monitor = opened(f"monitor_{name}")
    assert monitor.run(COUNTS["undated"][monitor.bins : span.stop + 5]).alarms == []
    assert (monitor.alarm.bin, monitor.alarm.end) == (span.start, pytest.approx(span.stop, abs=1))


def test_pickled_alarms():
    for alarms in (unpickled("alarms"), pickle.loads(pickle.dumps(unpickled("alarms")))):
        assert len(alarms) == len(ANSWERS["alarms"]) > 3
        for alarm, old in zip(alarms, ANSWERS["alarms"], strict=True):
            assert fields(alarm, old) == old
            assert str(alarm).startswith("ALARM at")


@pytest.mark.parametrize("name", ANSWERS["reports"])
def test_pickled_reports(name):
    old = ANSWERS["reports"][name]
    for report in (unpickled(name), pickle.loads(pickle.dumps(unpickled(name)))):
        assert (len(report.alarms), report.notes) == (old["alarms"], old["notes"])
        assert str(report).splitlines()[0] == old["summary"]
        assert {key: getattr(report, key).sum() for key in old["sums"]} == pytest.approx(
            old["sums"]
        )
        assert report.table()["alarm"].sum() == old["alarms"]


def test_pickled_streams():
    for streams in (unpickled("streams"), pickle.loads(pickle.dumps(unpickled("streams")))):
        found = {name: {"repr": repr(x), "notes": x.notes} for name, x in streams.items()}
        assert found == ANSWERS["streams"]
        assert_array_equal(streams["counts"].counts, TABLE["orders"])
        assert_array_equal(streams["counts"].exposure, TABLE["visits"])
        assert streams["hourly"].times.tolist() == COUNTS["hourly"].index.to_pydatetime().tolist()
        assert len(streams["events"].times) == len(released.log(0, 3))
        assert scan(streams["counts"], history=HISTORY).alarms


@pytest.mark.parametrize(
    ("name", "columns", "onsets"),
    [
        ("one", ["orders"], [OUTAGE.start]),
        ("at_an_alarm", ["orders"], [OUTAGE.start]),
        ("several", ["orders", "calm"], []),
    ],
)
def test_a_scan_goes_on_and_repeats_no_alarm(name, columns, onsets, tmp_path):
    state = shutil.copy(FOLDER / f"scan_{name}.json", tmp_path)
    table = TABLE[columns][: RISE.start]
    assert [x.onset for x in scan(table, state=state).alarms] == onsets
    assert scan(table, state=state).alarms == []
    saved = load(state)
    monitor = saved["orders"] if name == "several" else saved
    assert (monitor.bins, monitor.false_alarm_every) == (len(table) - 1, 1e6 * len(columns))


def test_a_watch_goes_on_and_repeats_no_alarm(tmp_path):
    """It was killed in the burst, after its alarm."""
    arguments = [FOLDER / "watched.json", "--state", shutil.copy(FOLDER / "watch.json", tmp_path)]
    news, now = [], FIRST_MINUTE + 2 * 10**6
    for last in (270, RISE.start):
        outcome = at_once(arguments, now, released.log(0, last))
        news += [(x["kind"], x["onset"]) for x in outcome.news]
    assert news == [("end", BURST.start), ("alarm", OUTAGE.start), ("end", OUTAGE.start)]
    assert outcome.report["events"] == len(released.log(230, RISE.start))
    assert np.isfinite(load(arguments[-1]).baseline.level)


def test_a_watch_still_refuses_another_monitor(tmp_path):
    other = load(FOLDER / "watched.json")
    other.update(30)
    other.save(tmp_path / "other.json")
    state = shutil.copy(FOLDER / "watch.json", tmp_path)
    with pytest.raises(ValueError, match="another monitor"):
        at_once([tmp_path / "other.json", "--state", state], FIRST_MINUTE + 2 * 10**6, [])
