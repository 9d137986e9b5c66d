"""What release 0.3.0 saved of monitors, scans and watches opens, and goes on.

What it had found is compared with its own answers. What is found later is known by construction.
"""

import dataclasses
import datetime as dt
import json
import pickle
import shutil
import sys
import time

import pytest
import released
from numpy.testing import assert_array_equal
from released import AFTER, DAYS, DROP, DURING, FIRST_MINUTE, LAST, LEARNED, SURGE
from released import FOLDER_0_3 as FOLDER
from simulated_watch import at_once
from stand_ins import serving

from pdisorder import Baseline, Monitor, MultiMonitor, load, scan
from pdisorder._cli import main

# A later method may have other remarks on these short histories.
pytestmark = pytest.mark.filterwarnings("ignore::pdisorder.DataWarning")

ANSWERS = json.loads((FOLDER / "answers.json").read_text())
BUDGET = 1e6
CHANGES = [("rise", SURGE.start), ("fall", DROP.start)]
NOW = FIRST_MINUTE + 2 * 10**6


def unpickled(name):
    return pickle.loads((FOLDER / "pickles" / f"{name}.pickle").read_bytes())


def twice_unpickled(name):
    return unpickled(name), pickle.loads(pickle.dumps(unpickled(name)))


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


def shaped_like(old, new):
    """`new` as JSON would hold it, without any fields that were added since `old`."""
    if dataclasses.is_dataclass(new) or isinstance(old, dict):
        return {name: shaped_like(value, getattr(new, name)) for name, value in old.items()}
    if isinstance(new, list):
        return [shaped_like(*pair) for pair in zip(old, new, strict=True)]
    return new.isoformat() if hasattr(new, "isoformat") else new


def place_of(monitor):
    return {name: getattr(monitor, name) for name in ("bins", "false_alarm_every", "direction")}


def changes(alarms):
    return [(x.direction, x.onset) for x in alarms]


def facts(incidents):
    """They may be objects, or what a command printed."""
    found = [x if isinstance(x, dict) else dataclasses.asdict(x) for x in incidents]
    return [(x["direction"], x["onset"], sorted(x["streams"])) for x in found]


def the_drop(stream="b"):
    return [("fall", DROP.start, [stream])]


def rest(monitor, effect, last=LAST):
    first = monitor.bins
    return monitor.run(released.shop(effect)[first:last], **released.given([effect], first, last))


@pytest.mark.parametrize("name", ANSWERS["baselines"])
def test_baselines_keep_what_they_were_told(name, opened):
    baseline, old = opened(f"baseline_{name}"), ANSWERS["baselines"][name]
    assert isinstance(baseline, Baseline)
    assert list(baseline.periods) == old["periods"] == [7]
    # Another method fits it anew, so its level is another estimate.
    assert baseline.level == pytest.approx(old["level"], rel=0.2)
    monitor = Monitor(baseline, false_alarm_every=BUDGET)
    assert monitor.bins == LEARNED
    assert changes(rest(monitor, name).alarms) == CHANGES


@pytest.mark.parametrize("name", ANSWERS["baselines"])
def test_monitors_keep_their_place_budget_and_what_they_were_told(name, opened):
    monitor = opened(f"monitor_{name}")
    assert place_of(monitor) | {"alarm": monitor.alarm} == ANSWERS["monitors"][name]
    report = rest(monitor, name)
    assert changes(report.alarms) == CHANGES
    assert [x.onset_time for x in report.alarms] == [DAYS[SURGE.start], DAYS[DROP.start]]


def test_an_open_episode_ends_and_is_not_repeated(opened):
    monitor, old = opened("monitor_in_an_episode"), ANSWERS["monitors"]["in_an_episode"]
    assert shaped_like(old, monitor) == old
    assert (monitor.alarm.onset, monitor.alarm.end) == (SURGE.start, None)
    assert rest(monitor, "plain", AFTER).alarms == []
    assert (monitor.alarm.bin, monitor.alarm.outcome) == (SURGE.start, "returned")
    assert monitor.alarm.end == pytest.approx(SURGE.stop, abs=3)
    assert changes(rest(monitor, "plain").alarms) == CHANGES[1:]


def fed(monitors, name, last):
    first = monitors.bins
    table = released.panel(name)[first:last]
    effects = ["exposure", "covariates"] if name == "known" else []
    table = released.long_table(table) if name == "groups" else table
    return monitors.run(table, **released.given(effects, first, last))


@pytest.mark.parametrize("name", ANSWERS["multimonitors"])
@pytest.mark.sampled(8)
def test_multimonitors_end_their_incidents_and_ring_again(opened, name):
    monitors, old = opened(f"multimonitor_{name}"), ANSWERS["multimonitors"][name]
    assert isinstance(monitors, MultiMonitor)
    assert place_of(monitors) == {key: old[key] for key in place_of(monitors)}
    # A key with a single event need not have a monitor of its own.
    assert [x for x in monitors if x != "rare"] == [x for x in old["streams"] if x != "rare"]
    assert shaped_like(old["open"], monitors.open_incidents) == old["open"]
    assert monitors[old["streams"][0]].bins == DURING

    report = fed(monitors, name, AFTER)
    assert (report.incidents, report.alarms, monitors.open_incidents) == ([], [], [])
    stream = "north, till" if name == "groups" else "b"
    assert facts(fed(monitors, name, LAST).incidents) == the_drop(stream)
    assert facts(monitors.open_incidents) == the_drop(stream)


@pytest.mark.parametrize(
    ("name", "streams", "alarms"), [("pool", ["a"], 0), ("alarms", ["a", "c"], 2)]
)
def test_an_incident_stays_open_while_its_change_lasts(name, streams, alarms, opened):
    monitors, table = opened(f"multimonitor_{name}"), released.panel(name)
    assert len(monitors.open_incidents[0].alarms) == alarms
    for day in range(DURING, SURGE.stop):
        assert monitors.update(table.iloc[day].to_dict()) == []
        assert facts(monitors.open_incidents) == [("rise", SURGE.start, streams)]


@pytest.mark.sampled(1)
def test_groups_still_ring_as_a_whole(opened):
    monitors, table = opened("multimonitor_groups"), released.panel("groups")
    fed(monitors, "groups", AFTER)
    table[["a", "b"]] = 0
    (incident,) = monitors.run(released.long_table(table[AFTER : AFTER + 3])).incidents
    assert facts([incident]) == [("fall", AFTER, ["north, till", "north, web"])]
    assert "region north" in incident.groups


def test_a_stream_that_could_not_be_fitted_keeps_its_column(opened):
    monitors, rows = opened("multimonitor_left_out"), released.panel("left_out").to_numpy()
    assert "blank" not in monitors
    assert facts(monitors.run(rows[DURING:]).incidents) == the_drop()


def test_two_bins_of_absence_are_remembered(opened):
    """So the stream rings in the second bin from here, which is its fourth with no count."""
    monitors, table = opened("multimonitor_absent"), released.panel("absent")[["a", "b"]]
    assert monitors.update(table.iloc[DURING].to_dict()) == []
    (incident,) = monitors.update(table.iloc[DURING + 1].to_dict())
    assert (incident.direction, incident.streams) == ("fall", ["c"])
    assert DURING - 2 <= incident.onset <= DURING + 1


def test_pickled_incidents():
    for incidents in twice_unpickled("incidents"):
        assert shaped_like(ANSWERS["incidents"], incidents) == ANSWERS["incidents"]
        assert all(str(x).startswith("ALARM at") for x in incidents)


@pytest.mark.parametrize("name", ANSWERS["reports"])
def test_pickled_reports(name):
    old = ANSWERS["reports"][name]
    for report in twice_unpickled(f"report_{name}"):
        assert changes(report.incidents) == CHANGES
        for key in ("incidents", "alarms", "notes"):
            assert shaped_like(old[key], getattr(report, key)) == old[key]
        assert str(report).splitlines()[0] == old["summary"]
        sums = {key: getattr(report, key).sum() for key in old["sums"]}
        assert sums == pytest.approx(old["sums"])
        assert report.table()["alarm"].sum() == len(old["alarms"])


def test_pickled_streams():
    for streams in twice_unpickled("streams"):
        for name, old in ANSWERS["streams"].items():
            assert shaped_like(old, streams[name]) == old
        (exposed,) = streams["exposed"]
        assert_array_equal(exposed.counts, released.shop("exposure"))
        assert_array_equal(exposed.times, DAYS)
        assert_array_equal(exposed.exposure, released.given(["exposure"], 0, LAST)["exposure"])
        assert sum(len(x.times) for x in streams["events"]) == len(released.keyed_log(0, 2))
    report = scan(streams["grouped"], history=LEARNED, false_alarm_every=BUDGET, workers=1)
    assert changes(report.incidents) == CHANGES
    assert "region south" in report.incidents[0].groups


@pytest.fixture
def scanned(tmp_path, capsys):
    """Each call goes on with one copy of a state. The state must remember the first run's flags."""

    def run(name, stop, *flags):
        state = tmp_path / f"scan_{name}.json"
        if not state.exists():
            shutil.copy(FOLDER / state.name, state)
        file = tmp_path / ("app.log" if name == "log" else "shops.csv")
        file.write_text(released.export(name, stop))
        arguments = [file, "--state", state, "--workers", 1, "--json", *flags]
        assert main(["scan", *map(str, arguments)]) == 0
        return json.loads(capsys.readouterr().out)

    return run


# For each state, the bins that its file had, the number of its streams, and the one that drops.
# The log has a key with a single event, which need not count as a stream.
SCANS = {
    "one": (DURING, 1, "b"),
    "known": (DURING, 1, "b"),
    "provisional": (SURGE.start + 3, 1, "b"),
    "posted": (DURING, 3, "b"),
    "long": (DURING, 4, "north, till"),
    "log": (DURING, None, "b"),
}


@pytest.mark.parametrize("name", SCANS)
@pytest.mark.parametrize("steps", [False, pytest.param(True, marks=pytest.mark.long)])
def test_a_scan_goes_on_and_repeats_nothing(name, steps, scanned, tmp_path):
    seen, streams, stream = SCANS[name]
    for stop in [seen, seen + 1, SURGE.stop + 3, AFTER] if steps else []:
        found = scanned(name, stop)
        assert (found["incidents"], found["alarms"]) == ([], [])
    found = scanned(name, LAST)
    assert facts(found["incidents"]) == the_drop(stream)
    assert [(x["stream"], x["onset"]) for x in found["alarms"]] == [(stream, DROP.start)]
    if steps:
        assert scanned(name, LAST)["incidents"] == []
    saved = load(tmp_path / f"scan_{name}.json")
    monitor = saved if streams == 1 else saved[stream]
    assert monitor.bins == LAST - (3 if name == "provisional" else 1)
    assert monitor.false_alarm_every / BUDGET in ([streams] if streams else [3, 4])
    if streams != 1:
        assert [key for key, x in saved.items() if x.alarm and x.alarm.end is None] == [stream]


def test_a_scan_of_streams_with_their_own_starts_and_widths_goes_on(tmp_path):
    state = shutil.copy(FOLDER / "scan_uneven.json", tmp_path)
    assert scan(released.uneven_streams(AFTER), state=state, workers=1).incidents == []
    (incident,) = scan(released.uneven_streams(LAST), state=state, workers=1).incidents
    assert (incident.direction, incident.streams) == ("fall", ["b"])
    assert incident.onset_time == DAYS[DROP.start]
    saved = load(state)
    assert (saved["a"].bins, saved["b"].bins) == (LAST - 1, LAST - 11)
    # The release left the other width out of later runs, but kept its monitor, which can go on.
    halves, counts = saved["halves"], released.uneven_streams(LAST)[2].counts
    assert halves.bins >= 2 * DURING - 1
    assert halves.run(counts[halves.bins :]).alarms == []
    assert (halves.alarm.onset, halves.alarm.outcome) == (2 * SURGE.start, "returned")


@pytest.fixture
def alertmanager():
    """Its flags, and a function that gives the labels that fire and that are resolved by now."""
    with serving(lambda _: (200, "")) as (url, requests):

        def taken():
            latest = {
                json.dumps(alert["labels"], sort_keys=True): alert
                for request in requests
                for alert in request["alerts"]
            }
            requests.clear()
            firing, resolved = [], []
            for _, alert in sorted(latest.items(), key=lambda x: x[1]["labels"]["onset"]):
                over = dt.datetime.fromisoformat(alert["endsAt"]).timestamp() <= time.time()
                (resolved if over else firing).append(alert["labels"])
            return firing, resolved

        yield ["--alertmanager", url], taken


def labels_of(name):
    return [alert["labels"] for alert in ANSWERS["alerts"][name]]


@pytest.mark.parametrize("name", ["unposted", "posted"])
def test_a_scan_posts_and_resolves_its_alerts(name, scanned, alertmanager):
    """A blip had come and gone since the run before, and the surge was open."""
    (flags, taken), (blip, surge) = alertmanager, labels_of(f"scan_{name}")
    assert scanned(name, DURING + 1, *flags)["incidents"] == []
    assert taken() == ([blip, surge] if name == "unposted" else [surge], [])
    assert scanned(name, AFTER, *flags)["incidents"] == []
    held = [blip] * (name == "unposted")  # until Alertmanager must have notified its group
    assert taken() == (held, [surge])
    assert facts(scanned(name, LAST, *flags)["incidents"]) == the_drop()
    drop = surge | {"direction": "fall", "onset": DAYS[DROP.start].isoformat(), "stream": "b"}
    assert taken() == ([*held, drop], [surge])


def test_an_alert_is_resolved_by_the_first_run_after_its_end(scanned, alertmanager):
    (flags, taken), (_, surge) = alertmanager, labels_of("scan_posted")
    scanned("posted", AFTER, *flags)
    assert taken() == ([], [surge])


def test_the_output_of_a_scan_of_one_stream():
    monitor = load(FOLDER / "output_one.json")
    assert place_of(monitor) == {"bins": DURING, "false_alarm_every": BUDGET, "direction": "both"}
    assert (monitor.alarm.onset, monitor.alarm.end) == (SURGE.start, None)
    assert changes(rest(monitor, "plain").alarms) == CHANGES[1:]


def test_the_output_of_a_scan_gives_each_monitor_by_name(tmp_path):
    monitors, table = load(FOLDER / "output_several.json"), released.shops()
    assert list(monitors) == ["a", "b", "c"]
    assert (monitors["a"].alarm.onset, monitors["a"].alarm.end) == (SURGE.start, None)
    assert monitors["b"].alarm is None
    assert monitors["c"].alarm.onset == released.BLIP.start
    for name, first in monitors.items():
        assert isinstance(first, Monitor)
        first.save(tmp_path / "again.json")
        for monitor in (load(tmp_path / "again.json"), first):
            assert (monitor.bins, monitor.false_alarm_every) == (DURING, 3 * BUDGET)
            later = changes(monitor.run(table[name][DURING:]).alarms)
            assert later == (CHANGES[1:] if name == "b" else [])


# For each watch, its log and its flags. Each was killed near the end of the bin DURING.
WATCHES = {
    "one": (released.plain_log, []),
    "scan": (released.keyed_log, []),
    "multimonitor": (released.keyed_log, ["--by", "host"]),
}
WATCHED_FROM = 72


def resuming(name, folder):
    state = shutil.copy(FOLDER / f"watch_{name}.json", folder)
    return [str(FOLDER / f"watched_{name}.json"), "--state", str(state), *WATCHES[name][1]]


@pytest.mark.parametrize("name", WATCHES)
@pytest.mark.parametrize("replayed_from", [DURING + 0.9, pytest.param(0, marks=pytest.mark.long)])
def test_a_watch_goes_on_and_repeats_no_incident(name, replayed_from, tmp_path):
    """The short replay cannot make up for the counts of the open bin, so they must be kept."""
    arguments, (log, _) = resuming(name, tmp_path), WATCHES[name]
    outcome = at_once(arguments, NOW, log(replayed_from, AFTER))
    assert {(x["kind"], x["onset"]) for x in outcome.news} == {("end", SURGE.start)}
    # For one stream, the end of the alarm stands for that of the incident.
    assert "incident" not in [x["kind"] for x in outcome.incidents]
    if name != "one":
        assert facts(outcome.incidents) == [("rise", SURGE.start, ["a", "new"])]

    outcome = at_once(arguments, NOW, log(replayed_from, LAST))
    rung = [x for x in outcome.incidents if x["kind"] == "incident"]
    assert facts(rung) == the_drop("events" if name == "one" else "b")
    assert outcome.report["events"] == len(log(WATCHED_FROM, LAST))
    assert outcome.report["skipped"] == 0
    saved = load(arguments[2])
    assert (saved.bins, saved.false_alarm_every) == (LAST - 1, BUDGET)


@pytest.mark.parametrize("name", WATCHES)
def test_a_watch_keeps_its_alert_firing_and_resolves_it(name, alertmanager, tmp_path, monkeypatch):
    arguments, (log, _), (flags, taken) = resuming(name, tmp_path), WATCHES[name], alertmanager
    surge, feed = labels_of(f"watch_{name}"), tmp_path / "app.log"
    for last, expected in ((SURGE.stop - 1, (surge, [])), (AFTER, ([], surge))):
        feed.write_text("".join(f"{line}\n" for line in log(DURING, last)))
        with feed.open() as lines:
            monkeypatch.setattr(sys, "stdin", lines)
            assert main(["watch", *arguments, *flags, "--exit-code"]) == 0
        assert taken() == expected


@pytest.mark.parametrize("name", ["one", "multimonitor"])
def test_a_watch_still_refuses_another_monitor(name, tmp_path):
    file, *flags = resuming(name, tmp_path)
    other = load(file)
    other.update(40 if name == "one" else {"a": 40, "b": 40})
    other.save(tmp_path / "other.json")
    with pytest.raises(ValueError, match="another monitor"):
        at_once([tmp_path / "other.json", *flags], NOW, [])
