"""The saved formats do not depend on the code's private names, or on its method."""

import dataclasses
import json
import pickle

import pytest
import released
from released import BURST, FIRST_MINUTE, FOLDER, HISTORY, OUTAGE
from simulated_watch import at_once

from pdisorder import Baseline, DataWarning, Monitor, load
from pdisorder._base._pickles import Pickled

COUNTS = released.table()["orders"].to_numpy(float)[: OUTAGE.stop + 10]
BASELINE = Baseline.fit(COUNTS[:HISTORY], periods=[7])


@pytest.fixture
def edited(tmp_path):
    def saved(thing, change):
        thing.save(path := tmp_path / "saved.json")
        change(record := json.loads(path.read_text()))
        path.write_text(json.dumps(record))
        return path

    return saved


def another_method(record):
    record |= {"method": 99, "detection": {"unheard of": 1}}
    record["baseline"] |= {"method": 99, "fit": {"unheard of": 1}}


def test_the_keys_of_version_2(edited):
    monitor = Monitor(BASELINE)
    monitor.run(COUNTS[HISTORY:])
    record = json.loads(edited(monitor, len).read_text())
    assert record["version"] == 2
    assert record.keys() >= {
        "baseline",
        "budget",
        "bins",
        "prior_start",
        "alarm",
        "recent",
        "method",
    }
    assert record["baseline"].keys() >= {"calendar", "periods", "end", "exposure", "history"}
    assert record["alarm"].keys() >= {"bin", "onset", "end", "direction", "count", "expected"}
    assert record["recent"].keys() >= {"count", "expected"}


@pytest.mark.parametrize("stop", [HISTORY, 230, BURST.start + 1, 244, 260, OUTAGE.start + 8, 325])
def test_a_monitor_of_another_method_is_rebuilt(stop, edited):
    whole = Monitor(BASELINE, false_alarm_every=1e6).run(COUNTS[HISTORY:]).alarms
    assert [alarm.bin for alarm in whole] == [BURST.start, OUTAGE.start]
    monitor = Monitor(BASELINE, false_alarm_every=1e6)
    before = monitor.run(COUNTS[HISTORY:stop]).alarms
    rebuilt = load(edited(monitor, another_method))
    assert (rebuilt.bins, rebuilt.false_alarm_every, rebuilt.alarm) == (stop, 1e6, monitor.alarm)
    after = rebuilt.run(COUNTS[stop:]).alarms
    assert [alarm.bin for alarm in before + after] == [BURST.start, OUTAGE.start]
    assert rebuilt.alarm.end == pytest.approx(OUTAGE.stop, abs=1)


def test_a_watch_resumes_when_its_monitor_is_saved_in_another_form(edited, tmp_path):
    monitor, now = load(FOLDER / "watched.json"), FIRST_MINUTE + 10**6
    arguments = [edited(monitor, len), "--state", tmp_path / "state.json"]
    assert [x["kind"] for x in at_once(arguments, now, released.log(230, 244)).news] == ["alarm"]
    edited(monitor, lambda record: another_method(record) or record["baseline"].update(new=1))
    assert [x["kind"] for x in at_once(arguments, now, released.log(230, 260)).news] == ["end"]


def test_a_key_from_a_later_release_is_named_and_a_column_is_ignored(edited):
    def change(record):
        record["baseline"]["weather"] = 1
        record["recent"]["weather"] = record["recent"]["count"]

    with pytest.warns(DataWarning, match=r"'baseline\.weather'"):
        assert load(edited(Monitor(BASELINE), change)).bins == HISTORY


@pytest.mark.parametrize(("part", "key"), [("detection", "state"), ("recent", "count")])
def test_a_damaged_monitor_is_refused(part, key, edited):
    path = edited(Monitor(BASELINE), lambda x: x[part].update({key: x[part][key][:32]}))
    with pytest.raises(ValueError, match="damaged"):
        load(path)


@dataclasses.dataclass(frozen=True)
class Grown(Pickled):
    old: int
    new: str = "the default"
    listed: list = dataclasses.field(default_factory=list)


def test_a_pickled_record_can_gain_a_field():
    make, arguments, record = pickle.loads(pickle.dumps(Grown(1, "given", [2]))).__reduce__()
    del record["new"], record["listed"]
    (older := make(*arguments)).__setstate__(record)
    assert older == Grown(1)
