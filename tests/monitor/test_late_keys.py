"""Keys whose rows come late, keys that have been retired, and keys for which there is no room."""

import copy

import numpy as np
import pandas as pd
import pytest

from pdisorder import DataWarning, MultiMonitor, load, scan
from pdisorder._monitor._engine import _advance

pytestmark = pytest.mark.filterwarnings("ignore::pdisorder.DataWarning")
HISTORY = 200
RARE = {"false_alarm_every": 1e7, "periods": [], "workers": 1}


def steady(size, names="abc", **visits):
    """Return steady streams, and keys that have a count only in each (start, stop, count)."""
    rng = np.random.default_rng(0)
    counts = {name: rng.poisson(50, size) for name in names}
    for name, own in visits.items():
        counts[name] = np.zeros(size, int)
        for start, stop, count in own:
            counts[name][start:stop] = count
    return pd.DataFrame(counts, pd.date_range("2024-05-06", periods=size, freq="h", name="time"))


def rows(wide):
    long = wide.reset_index().melt("time", var_name="host", value_name="count")
    return long.query("count > 0").sort_values("time", kind="stable")


def scanned(wide, state=None):
    return scan(rows(wide), by="host", history=HISTORY, state=state, **RARE)


def facts(incidents):
    return [(x.direction, x.onset, " ".join(sorted(x.streams))) for x in incidents]


@pytest.mark.parametrize(
    ("known", "late"),
    [
        ([], (420, 423, 500)),  # a key that was never seen, and is retired by now
        ([(300, 600, 50)], (250, 253, 5000)),  # the start of a key that is watched
        ([(400, 600, 50)], (220, 223, 500)),  # an earlier life of a key that is watched
        ([(400, 403, 50)], (220, 223, 500)),  # an earlier life of a key that is retired
        ([(400, 403, 50)], (360, 363, 5000)),  # the start of a key that is retired
        ([(220, 223, 50)], (400, 403, 500)),  # a later life of a key that is retired
    ],
)
def test_the_late_rows_of_a_key_ring_once(known, late, tmp_path):
    state, whole = tmp_path / "s.json", steady(530, n=[*known, late])
    scanned(steady(530, n=known)[:500], state)
    assert facts(scanned(whole[:510], state).incidents) == [("rise", late[0], "n")]
    for later in (whole[:520], whole[222:]):
        report = scanned(later, state)
        assert (report.incidents, report.alarms) == ([], [])
        assert not any("too few events" in note for note in report.notes)


def test_a_key_whose_history_comes_late_is_fitted_to_it(tmp_path):
    wide = steady(420, "abcn")
    wide.iloc[260:264, 3] *= 5
    early = wide[:400].copy()
    early.iloc[:300, 3] = 0
    scanned(early, tmp_path / "s.json")
    assert facts(scanned(wide[:410], tmp_path / "s.json").incidents) == [("rise", 260, "n")]
    assert scanned(wide, tmp_path / "s.json").incidents == []


def test_a_note_names_a_key_once_though_it_lived_twice():
    notes = scanned(steady(600, n=[(300, 303, 50), (500, 503, 50)])).notes
    assert "n had no row for long, and will be watched again only as new" in notes
    assert not any("n and n" in note for note in notes)


@pytest.fixture
def crowd(monkeypatch):
    """Five ids come at once where there is room for three, and a lasting key comes after them."""
    monkeypatch.setattr(_advance, "_LEAST_KEYS", 3)
    monkeypatch.setattr(_advance, "_KEYS_PER_STREAM", 1)
    ids = {f"id{i}": [(210, 211, 15)] for i in range(5)}
    return steady(320, "ab", new=[(230, 320, 400)], **ids)


def test_keys_beyond_the_limit_wait_for_room_and_bring_one_warning(crowd):
    monitors = MultiMonitor.fit(rows(crowd[:HISTORY]), by="host", **RARE)
    twin, found, most = copy.copy(monitors), [], 0
    with pytest.warns(DataWarning) as caught:  # noqa: PT031
        for counts in crowd[HISTORY:].to_dict("records"):
            found += monitors.update({name: x for name, x in counts.items() if x})
            most = max(most, len(monitors))
    (warning,) = (str(x.message) for x in caught if "limit" in str(x.message))
    assert "3 new keys" in warning
    assert "id3 and id4" in warning
    assert (most, list(monitors)) == (5, ["a", "b", "new"])
    assert facts(found) == [("rise", 210, "id0 id1 id2"), ("rise", 275, "new")]
    assert facts(twin.run(rows(crowd[HISTORY:])).incidents) == facts(found)


def test_a_resumed_scan_refuses_the_same_keys(crowd, tmp_path):
    reports = [scanned(crowd[:stop], tmp_path / "s.json") for stop in (220, 250, 290, 300, 320)]
    assert facts(x for report in reports for x in report.incidents) == facts(
        scanned(crowd).incidents
    )
    assert not any("too few events" in note for report in reports for note in report.notes)
    assert list(load(tmp_path / "s.json")) == ["a", "b", "new"]


def test_a_load_keeps_the_counts_of_a_retired_key_for_the_next_total(tmp_path):
    """The total ends when the key is retired, and is fitted again once another key has come."""
    wide = steady(480, "a", gone=[(228, 252, 30)], new=[(445, 480, 30)])
    wide.iloc[474:, 0] *= 2
    monitors = MultiMonitor.fit(rows(wide[:HISTORY]), by="host", **RARE)
    monitors.run(rows(wide[HISTORY:400]))
    monitors.save(tmp_path / "m.json")
    found, totals = [], []
    for watcher in (monitors, load(tmp_path / "m.json")):
        assert watcher._engine.roster.names == ["a", "gone"]
        found.append([vars(x) for x in watcher.run(rows(wide[400:])).incidents])
        totals.append(watcher._engine.sums.fleet.members[0].checkpoint.record())
    assert found[0] == found[1]
    assert totals[0] == totals[1]


def test_a_replacement_of_all_keys_needs_one_known_name():
    wide = steady(210, "abxy")
    wide.iloc[HISTORY:, :2] = wide.iloc[:HISTORY, 2:] = 0
    monitors = MultiMonitor.fit(rows(wide[:HISTORY]), by="host", **RARE)
    with pytest.raises(ValueError, match=r"none of the streams.*a count of 0"):
        monitors.update({"x": 50, "y": 50})
    found = monitors.update({"a": 0, "b": 0, "x": 50, "y": 50})
    found += monitors.run(rows(wide[HISTORY + 1 :])).incidents
    expected = [("fall", HISTORY, "a b"), ("rise", HISTORY, "x y")]
    assert sorted(facts(found)) == sorted(facts(scanned(wide).incidents)) == expected


def test_a_load_rebuilds_the_forecasts_of_a_key_that_had_a_gap(tmp_path):
    wide = steady(300, "ab", n=[(210, 260, 30), (270, 300, 30)])
    monitors = MultiMonitor.fit(rows(wide[:HISTORY]), by="host", **RARE)
    for counts in wide[HISTORY:].to_dict("records"):
        monitors.update({name: x for name, x in counts.items() if x})
    monitors.save(tmp_path / "m.json")
    live, loaded = (x._engine.panel.cells(0, 300) for x in (monitors, load(tmp_path / "m.json")))
    for name in live.dtype.names:
        np.testing.assert_array_equal(live[name], loaded[name], name)
