"""Every way in gives the same incidents, and keys come and go in the same way in all of them."""

import contextlib
import copy
import io
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from simulated_watch import at_once

from pdisorder import Baseline, DataWarning, Monitor, MultiMonitor, load, scan
from pdisorder._cli import main
from pdisorder._monitor._detection._budget import Budget
from pdisorder._monitor._detection._state import MonitorState

pytestmark = pytest.mark.filterwarnings("ignore::pdisorder.DataWarning")
START, HISTORY = pd.Timestamp("2024-05-06", tz="UTC"), 300
RARE = {"false_alarm_every": 1e7, "periods": []}


def minutes(counts):
    size = len(next(iter(counts.values())))
    return pd.DataFrame(counts, pd.date_range(START, periods=size, freq="min", name="time"))


def rows(wide):
    """As a database gives them, with no row for a zero."""
    long = wide.reset_index().melt("time", var_name="host", value_name="count")
    return long.query("count > 0").sort_values("time", kind="stable")


def log(wide):
    """Each count's events, spread over its minute."""
    events = [
        (time.timestamp() + 60 * (k + 0.5) / count, host)
        for time, host, count in rows(wide).itertuples(index=False)
        for k in range(count)
    ]
    return [f'{{"time": {time:.3f}, "host": "{host}"}}' for time, host in sorted(events)]


def eventful(rng, size, level):
    """Return a panel with events in a random order, and each one's direction, onset and streams."""
    means = {name: np.full(size, float(level)) for name in "abcde"}
    means |= {"new": np.zeros(size), "brief": np.zeros(size)}
    places = np.linspace(HISTORY + 40, size - 150, 6).astype(int) + rng.integers(0, 40, 6)
    burst, outage, surge, stop, arrival, visit = rng.permutation(places).tolist()
    means["a"][burst : burst + 6] *= 6
    means["b"][outage : outage + 9] = 0
    for name in "cd":
        means[name][surge : surge + 5] *= 6
    means["e"][stop:], means["new"][arrival:] = 0, 2 * level
    means["brief"][visit] = 5 * level
    counts = {name: rng.poisson(x) for name, x in means.items()}
    for k, at in enumerate(rng.integers(HISTORY, size, 5)):
        counts[f"stray {k}"] = (np.arange(size) == at).astype(int)
    planted = [
        *(("rise", burst, "a"), ("fall", outage, "b"), ("rise", surge, "c d")),
        *(("fall", stop, "e"), ("rise", arrival, "new"), ("rise", visit, "brief")),
    ]
    return minutes(counts), sorted(planted, key=lambda x: x[1])


def facts(incidents):
    fields = [x if isinstance(x, dict) else vars(x) for x in incidents]
    return [(x["direction"], x["onset"], " ".join(sorted(x["streams"]))) for x in fields]


def cuts(rng, size, pieces):
    return [*np.sort(rng.choice(np.arange(HISTORY + 2, size), pieces, replace=False)), size]


def saved_and_loaded(monitors, path):
    monitors.save(path)
    return load(path)


def by_resumed_scans(wide, rng, path, form, **options):
    """The file grows, and now and then loses its beginning."""
    incidents, last = [], 0
    for stop in cuts(rng, len(wide), 12):
        first = int(rng.integers(0, last - 8)) if last and rng.random() < 0.5 else 0
        incidents += scan(form(wide[first:stop]), state=path, history=HISTORY, **options).incidents
        last = stop
    return incidents


def by_runs(monitors, wide, rng, path, form):
    incidents = []
    for stop in cuts(rng, len(wide), 12):
        incidents += monitors.run(form(wide[monitors.bins : stop])).incidents
        monitors = saved_and_loaded(monitors, path)
    return incidents


def by_updates(monitors, wide, rng, path, form):
    incidents, pauses = [], cuts(rng, len(wide), 3)
    for counts in wide[HISTORY:].to_dict("records"):
        incidents += monitors.update(form(counts))
        monitors = saved_and_loaded(monitors, path) if monitors.bins in pauses else monitors
    return incidents


def nonzero(counts):
    return {name: count for name, count in counts.items() if count}


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.sampled(1)
def test_every_way_in_gives_the_planted_incidents(seed, tmp_path):
    rng = np.random.default_rng(seed)
    wide, planted = eventful(rng, 2700, 30)
    file, lines = tmp_path / "m.json", log(wide[HISTORY:])
    monitors = MultiMonitor.fit(rows(wide[:HISTORY]), by="host", **RARE)
    monitors.save(file)
    watched = at_once([file], START.timestamp() + 10**6, lines).incidents
    found = {
        "scan": scan(rows(wide), history=HISTORY, **RARE).incidents,
        "resumed": by_resumed_scans(wide, rng, tmp_path / "s.json", rows, **RARE),
        "run": copy.copy(monitors).run(rows(wide[HISTORY:])).incidents,
        "runs": by_runs(copy.copy(monitors), wide, rng, file, rows),
        "update": by_updates(copy.copy(monitors), wide, rng, file, nonzero),
        "counter": by_updates(monitors, wide, rng, file, lambda x: Counter(nonzero(x))),
        "watch": [x for x in watched if x["kind"] == "incident"],
    }
    assert {way: facts(x) for way, x in found.items()} == dict.fromkeys(found, planted)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.sampled(1)
def test_every_way_in_gives_the_same_false_alarms(seed, tmp_path):
    """These are borderline by nature, so they show the least difference between the ways."""
    rng, options = np.random.default_rng(seed), {"false_alarm_every": 150, "periods": []}
    shared = rng.lognormal(0, 0.1, 2700)
    wide = minutes({name: 1 + rng.poisson(12 * shared) for name in "abcde"})
    file, lines = tmp_path / "m.json", log(wide[HISTORY:])
    monitors = MultiMonitor.fit(wide[:HISTORY], **options)
    monitors.save(file)
    watched = at_once([file, "--by", "host"], START.timestamp() + 10**6, lines).incidents
    options |= {"provisional": 0}
    found = {
        "scan": scan(wide, history=HISTORY, **options).incidents,
        "resumed": by_resumed_scans(wide, rng, tmp_path / "s.json", pd.DataFrame, **options),
        "runs": by_runs(copy.copy(monitors), wide, rng, file, pd.DataFrame),
        "update": by_updates(monitors, wide, rng, file, dict),
    }
    # An incident may reach more streams after the call that reports it.
    rung = [x for x in watched if x["kind"] == "incident"]
    records = {way: list(map(vars, found[way])) for way in found} | {"watch": rung}
    outlines = {k: [(x["bin"], x["direction"], x["onset"]) for x in records[k]] for k in records}
    for x in (x for own in records.values() for x in own):
        assert x["count"] == wide[x["streams"]][x["onset"] : x["bin"] + 1].to_numpy().sum()
    assert len(outlines["scan"]) > 3
    assert outlines == dict.fromkeys(outlines, outlines["scan"])
    assert facts(rung) == facts(found["update"])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.sampled(1)
def test_a_watch_goes_on_from_a_scan_as_the_scan_would(seed, tmp_path):
    rng = np.random.default_rng(seed)
    wide, planted = eventful(rng, 1200, 30)
    cut = planted[2][1] + 2  # within an incident
    (file := tmp_path / "app.log").write_text("\n".join(log(wide[:cut])) + "\n")
    flags = "--by host --bin 1min --history 300 --periods none --false-alarm-every 1e7 -o"
    with contextlib.redirect_stdout(io.StringIO()):
        assert main(["scan", str(file), *flags.split(), str(tmp_path / "m.json")]) == 0
    later = at_once([tmp_path / "m.json"], START.timestamp() + 10**6, log(wide[cut - 5 :]))
    assert facts(x for x in later.incidents if x["kind"] == "incident") == planted[3:]


@pytest.mark.parametrize("size", [400, 2600])
@pytest.mark.parametrize("factors", [[1.03] * 3, [1.1] * 3, [0.9, 1, 1.05], [1, 1, 2]])
@pytest.mark.sampled(4)
def test_a_restated_history_invents_nothing(size, factors, tmp_path):
    rng, options = np.random.default_rng(size), RARE | {"history": 200, "state": tmp_path / "s"}
    wide = minutes({name: rng.poisson(3000, size) for name in "abc"})
    wide.iloc[size - 40 : size - 35, 0] *= 2
    assert facts(scan(wide[:-20], **options).incidents) == [("rise", size - 40, "a")]
    restated = (wide * factors).round()
    assert scan(restated[:-10], **options).incidents == []
    restated.iloc[-6:, 1] //= 2
    assert facts(scan(restated, **options).incidents) == [("fall", size - 6, "b")]


@pytest.fixture
def monitors():
    rng = np.random.default_rng(0)
    return MultiMonitor.fit({name: rng.poisson(30, HISTORY) for name in "abc"}, **RARE)


def usual(**others):
    return {"a": 28, "b": 31, "c": 30} | others


def test_keys_that_are_seen_once_get_no_monitor_and_bring_one_warning(monitors, tmp_path):
    with pytest.warns(DataWarning, match="new keys.*name the streams by another") as caught:
        found = [
            x for i in range(120) for x in monitors.update(usual(**{f"{i} {k}": 1 for k in "xyzw"}))
        ]
    assert (found, list(monitors), len(caught)) == ([], ["a", "b", "c"], 1)
    monitors = saved_and_loaded(monitors, tmp_path / "m.json")
    assert (tmp_path / "m.json").stat().st_size < 300_000
    assert facts(monitors.update(usual(new=400))) == [("rise", 420, "new")]


def test_a_key_that_comes_slowly_is_dated_from_its_first_events(monitors, tmp_path):
    assert monitors.update(usual(new=4)) == monitors.update(usual(new=4)) == []
    assert "new" not in monitors
    monitors = saved_and_loaded(monitors, tmp_path / "m.json")
    found = [x for _ in range(4) for x in monitors.update(usual(new=4))]
    assert facts(found) == [("rise", HISTORY, "new")]


def test_a_dead_key_is_retired_and_can_come_back(monitors):
    rng = np.random.default_rng(1)
    found = [x for _ in range(40) for x in monitors.update(usual(pod=rng.poisson(50)))]
    found += [x for _ in range(159) for x in monitors.update(usual())]
    assert ("pod" in monitors, len(monitors.open_incidents)) == (True, 1)
    monitors.update(usual())  # which makes four times the 40 bins for which it was there
    assert ("pod" in monitors, monitors.open_incidents) == (False, [])
    found += [x for _ in range(400) for x in monitors.update(usual())]
    found += monitors.update(usual(pod=50))
    assert facts(found) == [("rise", 300, "pod"), ("fall", 340, "pod"), ("rise", 900, "pod")]


@pytest.mark.long
def test_a_state_does_not_grow_with_the_keys_that_have_gone(tmp_path):
    """Each pod lives for 20 minutes. The file keeps all of its rows."""
    rng, bins, sizes = np.random.default_rng(0), np.arange(1500), []
    pods = {f"pod{k}": 15 * (bins // 20 == k) for k in range(HISTORY // 20, 75)}
    wide = minutes({"a": rng.poisson(30, 1500), "b": rng.poisson(30, 1500)} | pods)
    for stop in (700, 1100, 1500):
        scan(rows(wide[:stop]), state=tmp_path / "s.json", history=HISTORY, **RARE)
        sizes.append(len(load(tmp_path / "s.json")))
    assert sizes == [2 + 4] * 3  # a pod is retired 80 minutes after its last row
    assert scan(rows(wide), state=tmp_path / "s.json", **RARE).incidents == []


def test_a_column_of_zeros_is_never_retired():
    counts = np.random.default_rng(0).poisson([30, 30, 0], (2700, 3))
    monitors = MultiMonitor.fit(counts[:HISTORY], **RARE)
    monitors.run(counts[HISTORY:])
    assert list(monitors) == ["1", "2", "3"]


def test_a_watch_of_request_ids_stays_small(monitors, tmp_path):
    rng, state = np.random.default_rng(0), tmp_path / "s.json"
    wide = minutes({name: rng.poisson(30, 340) for name in "abc"})
    MultiMonitor.fit(rows(wide[:HISTORY]), by="host", **RARE).save(tmp_path / "m.json")
    times = START.timestamp() + 60 * HISTORY + np.arange(12_000) / 5
    ids = [f'{{"time": {time:.3f}, "host": "id{i}"}}' for i, time in enumerate(times)]
    lines = sorted(ids + log(wide[HISTORY:]))
    outcome = at_once([tmp_path / "m.json", "--state", state], times[-1] + 10**6, lines)
    assert any("new keys" in text for text in outcome.said)
    assert (outcome.incidents, list(load(state))) == ([], ["a", "b", "c"])
    assert state.stat().st_size < 10**6


def wilder(rng, size):
    """Counts that vary so much more than their history's that the monitor warns."""
    return rng.poisson(100 * rng.lognormal(0, 0.25, size)).tolist()


@pytest.mark.parametrize("many", [False, True])
@pytest.mark.parametrize("piece", [1, 150])
def test_a_call_that_raises_leaves_the_monitor_as_it_was(many, piece, tmp_path):
    rng = np.random.default_rng(0)
    history, counts = rng.poisson(100, (400, 3)), np.transpose([wilder(rng, 450) for _ in "abc"])
    if many:
        monitor = MultiMonitor.fit(history, false_alarm_every=2000)
    else:
        monitor, counts = Monitor(Baseline.fit(history[:, 0]), false_alarm_every=2000), counts[:, 0]
    twin, raised = copy.copy(monitor), 0

    def text(watcher):
        watcher.save(tmp_path / "m.json")
        return (tmp_path / "m.json").read_bytes()

    def step(watcher, at):
        if piece == 1:
            return watcher.update(counts[at])
        return watcher.run(counts[at : at + piece]).incidents

    for at in range(0, len(counts), piece):
        before = copy.copy(monitor)
        try:
            with warnings.catch_warnings(action="error"):
                found = step(monitor, at)
        except DataWarning:
            raised += 1
            assert text(monitor) == text(before)
            found = step(monitor, at)
        assert found == step(twin, at)
    assert raised
    assert_array_equal(monitor.run(counts).evidence, twin.run(counts).evidence)


@pytest.mark.parametrize("many", [False, True])
@pytest.mark.parametrize(
    ("way", "step"), [("update", "prepare"), ("update", "savepoint"), ("run", "describe")]
)
def test_an_interrupt_loses_no_alarm(many, way, step, monitors, monkeypatch):
    monitor, counts = (monitors, [300, 30, 30]) if many else (monitors["a"], 300)

    def take():
        return monitor.update(counts) if way == "update" else monitor.run(np.array([counts])).alarms

    def interrupt(*_):
        raise KeyboardInterrupt

    monitor = copy.copy(monitor)  # whose cursors are not yet prepared
    with monkeypatch.context() as patch:
        patch.setattr(Budget if step == "describe" else MonitorState, step, interrupt)
        with pytest.raises(KeyboardInterrupt):
            take()
    assert monitor.bins == HISTORY
    assert take()


def test_the_fall_of_a_stream_that_stops_is_not_lost_to_its_warning(monitors):
    for _ in range(3):
        monitors.update({"a": 30, "b": 30})
    with warnings.catch_warnings(action="error"), pytest.raises(DataWarning, match="no count"):
        monitors.update({"a": 30, "b": 30, "new": 12})
    assert (monitors.bins, list(monitors)) == (HISTORY + 3, ["a", "b", "c"])
    assert facts(monitors.update({"a": 30, "b": 30})) == [("fall", HISTORY, "c")]


@pytest.mark.parametrize("count", [30, np.nan])
def test_a_call_that_raises_leaves_no_zeros_in_a_gap(count, monitors, tmp_path):
    for _ in range(3):
        monitors.update({"a": 30, "b": 30})
    twin = copy.copy(monitors)
    with warnings.catch_warnings(action="error"), pytest.raises(DataWarning, match="no count"):
        monitors.update({"a": 30, "b": 30})
    for watcher, name in ((monitors, "m.json"), (twin, "twin.json")):
        assert watcher.update(usual(c=count)) == []
        watcher.save(tmp_path / name)
    assert (tmp_path / "m.json").read_bytes() == (tmp_path / "twin.json").read_bytes()


def test_a_late_surge_is_told_though_it_takes_over_an_old_alarm(tmp_path):
    rng, options = np.random.default_rng(0), RARE | {"history": HISTORY}
    means = {name: np.full(360, 100.0) for name in "abcde"}
    means["b"][340:], means["c"][342:] = 200, 200
    early = minutes({name: rng.poisson(x) for name, x in means.items()})
    revised = early.copy()
    revised.iloc[342:, 0] *= 100
    found = [
        x
        for file in (early, revised, revised)
        for x in scan(file, state=tmp_path / "s", **options).incidents
    ]
    assert [x.onset for x in scan(revised, **options).incidents] == [340, 342]
    assert [(x.onset, x.streams[0]) for x in found[1:]] == [(342, "a")]


def test_a_larger_budget_finds_no_incident_in_old_bins(tmp_path):
    rng, options = np.random.default_rng(0), RARE | {"history": HISTORY, "state": tmp_path / "s"}
    wide = minutes({name: rng.poisson(100, 700) for name in "abcde"})
    assert scan(wide, **options).incidents == []
    found = scan(wide, **options | {"false_alarm_every": 50}).incidents
    assert [x.bin for x in found if x.bin < len(wide) - 1] == []
