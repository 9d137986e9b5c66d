"""Many streams as one system: one event is one incident, whichever test finds it."""

import copy
import functools
import inspect
import json
import pickle
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

from benchmarks.panels import quiet
from pdisorder import Baseline, DataWarning, Monitor, MultiMonitor, PhaseType, load, plot, scan
from pdisorder._cli import main
from pdisorder._monitor._detection._state import MonitorState
from pdisorder._monitor._engine import _fleet
from pdisorder._monitor._multistream import _factor, _learning, _pooling, _reference

RARE = {"false_alarm_every": 100_000, "periods": []}
HOURS = pd.date_range("2024-03-04", periods=420, freq="h", name="time")


def hosts(streams=20, level=50, changes=(), seed=0, weather=0.0, steady=np.s_[:0]):
    """Each change is a slice of the hours, a slice of the hosts and a factor.

    The `steady` hours have no noise, so that chance cannot move an onset or an end among them.
    """
    rng, means = np.random.default_rng(seed), np.full((len(HOURS), streams), float(level))
    for hours, some, factor in changes:
        means[hours, some] *= factor
    counts = rng.poisson(means * rng.lognormal(0, weather, (len(HOURS), 1)))
    counts[steady] = means[steady].round()
    return pd.DataFrame(counts, HOURS, [f"web{i}" for i in range(streams)])


def rows(table):
    """As a database gives them, with no row for a zero."""
    long = table.reset_index().melt("time", var_name="host", value_name="count")
    return long.query("count > 0").sort_values("time", kind="stable")


def incidents(table, **options):
    return scan(table, **{"history": 300, **RARE, **options}).incidents


def webs(numbers):
    return {f"web{i}" for i in numbers}


def only(found):
    assert len(found) == 1
    return found[0]


def on_most_seeds(runs=5, misses=2):
    """For a claim that noise breaks now and then: it may fail on `misses` of `runs` seeds.

    One that is false on 5% of all seeds fails 3 of 5, or 4 of 10, about once in 1,000 times.
    """

    def decorate(test):
        @functools.wraps(test)
        def repeated(**arguments):
            failed = 0
            for seed in range(runs):
                try:
                    test(**arguments, seed=seed)
                except AssertionError:
                    if (failed := failed + 1) > misses:
                        raise
                if seed + 1 - failed == runs - misses:
                    return

        # Pytest would look for a fixture named `seed`.
        others = [x for x in inspect.signature(test).parameters.values() if x.name != "seed"]
        repeated.__signature__ = inspect.Signature(others)
        return repeated

    return decorate


def test_an_outage_of_all_is_one_incident_with_every_alarm():
    table = hosts(changes=[(np.s_[350:360], np.s_[:], 0.05)], steady=np.s_[360:370])
    report = scan(table, history=300, **RARE)
    (incident,) = report.incidents
    assert (incident.direction, incident.onset, incident.bin) == ("fall", 350, 350)
    assert (incident.time, incident.onset_time) == (HOURS[351], HOURS[350])
    assert 360 <= incident.end <= 362
    assert set(incident.streams) == set(table) == {alarm.stream for alarm in incident.alarms}
    assert Counter(incident.alarms) == Counter(report.alarms)
    assert incident.count == table.iloc[350].sum()
    assert incident.expected == pytest.approx(20 * 50, rel=0.02)
    assert str(report).count("ALARM") == 1
    assert "a fall in 20 streams (" in str(incident)


@pytest.mark.parametrize(("level", "factor", "hit"), [(10, 1.3, 40), (30, 1.35, 10)])
@on_most_seeds()
def test_a_slight_rise_that_no_stream_shows_alone(level, factor, hit, seed):
    incident = only(incidents(hosts(40, level, [(np.s_[350:360], np.s_[:hit], factor)], seed)))
    assert incident.direction == "rise"
    assert 350 <= incident.bin <= 353
    assert all(alarm.bin > incident.bin for alarm in incident.alarms)
    assert len(set(incident.streams) ^ webs(range(hit))) <= hit / 4


@pytest.mark.parametrize("factor", [0.8, 1.25])
@on_most_seeds(13, 6)  # About one run in 8 takes a bin longer.
def test_shared_noise_hides_no_stream(factor, seed):
    incident = only(incidents(hosts(12, 2000, [(np.s_[350:], 3, factor)], seed, 0.25)))
    assert (incident.streams, incident.onset) == (["web3"], 350)
    assert incident.bin <= 352
    assert incident.ratio == pytest.approx(factor, rel=0.06)


@on_most_seeds()
def test_a_large_stream_does_not_turn_the_others_the_other_way(seed):
    table = hosts(8, 300, [(np.s_[:], 0, 100), (np.s_[350:365], 0, 3)], seed, 0.1)
    assert [(x.direction, x.streams[0]) for x in incidents(table)] == [("rise", "web0")]


@on_most_seeds(20, 4)  # Even with no check for side effects, half of the seeds pass.
def test_the_streams_that_an_outage_spares_are_no_second_incident(seed):
    incident = only(incidents(hosts(10, 2000, [(np.s_[350:360], np.s_[:7], 0.3)], seed, 0.1)))
    assert set(incident.streams) == webs(range(7))


def test_an_open_incident_hides_no_other():
    changes = [(np.s_[320:], 0, 0), (np.s_[370:380], 5, 0.4), (np.s_[400:405], np.s_[:], 0.7)]
    found = incidents(hosts(changes=changes, steady=np.r_[360:372, 380:420]))
    assert [(x.onset, x.end is None) for x in found] == [(320, True), (370, False), (400, False)]
    assert [x.streams for x in found[:2]] == [["web0"], ["web5"]]
    assert "web0" not in found[2].streams


def test_an_outage_that_spreads_is_one_incident():
    (incident,) = incidents(hosts(changes=[(np.s_[350 + 2 * i : 380], i, 0) for i in range(6)]))
    assert set(incident.streams) == webs(range(6))


@pytest.mark.parametrize("direction", ["rise", "fall"])
@on_most_seeds()
def test_only_the_direction_that_is_watched_rings(direction, seed):
    changes = [(np.s_[330:340], np.s_[:], 0.8), (np.s_[380:390], np.s_[:5], 1.5)]
    table = hosts(changes=changes, seed=seed)
    assert [x.direction for x in incidents(table, direction=direction)] == [direction]


def test_a_group_is_watched_as_a_whole():
    table = rows(hosts(36, 0.5, [(np.s_[350:380], np.s_[:6], 0)]))
    table["rack"] = "r" + (table["host"].str[3:].astype(int) // 6).astype(str)
    (incident,) = incidents(table, by=["rack", "host"], absent="zero")
    assert (incident.direction, incident.groups) == ("fall", ["rack r0"])
    assert set(incident.streams) == {f"r0, web{i}" for i in range(6)}


@pytest.mark.parametrize(("hours", "direction"), [(np.s_[350:], "fall"), (np.s_[:350], "rise")])
def test_streams_of_a_long_table_come_and_go(hours, direction):
    table = rows(hosts(4, changes=[(hours, 2, 0)]))
    with pytest.warns(DataWarning, match="all zero") if direction == "rise" else np.errstate():
        (incident,) = incidents(table)
    assert (incident.streams, incident.direction, incident.bin) == (["web2"], direction, 350)
    assert incidents(table, absent="missing", history=None) == []


def test_a_stream_that_is_late_or_blank_does_not_ring():
    assert incidents(rows(hosts(4, changes=[(np.s_[-3:], 2, 0)]))) == []
    report = scan(hosts(4, changes=[(np.s_[350:], 2, 0)]).replace(0, np.nan), **RARE)
    assert report.incidents == []
    assert any("web2 are blank" in note for note in report.notes)


def test_a_feed_that_has_gone_stale_rings_with_an_end():
    (incident,) = incidents(hosts(4), end=HOURS[-1] + pd.Timedelta(hours=6))
    assert (incident.direction, incident.onset, incident.count) == ("fall", 420, 0)
    assert incidents(hosts(4), end=HOURS[-1] + pd.Timedelta(hours=2)) == []


def test_provisional_bins_of_all_streams_show_no_fall():
    table = hosts(
        changes=[(np.s_[-3:], np.s_[:15], 0.5), (np.s_[-3:], np.s_[15:], 0.95)], weather=0.1
    )
    assert incidents(table, provisional=3) == []
    assert [x.direction for x in incidents(table, provisional=0)] == ["fall"]


@pytest.mark.parametrize(
    ("kind", "runs"), [("independent", 4), ("shared", 4), ("lasting", 8), ("regions", 4)]
)
@pytest.mark.long
def test_quiet_panels_keep_their_budget(kind, runs):
    # One panel gives about 0.85 ± 0.17 of its budget, or 1 ± 0.22 if the noise lasts. So each bound
    # is over three standard errors from the mean of these runs.
    rng = np.random.default_rng(0)
    panels = (rng.poisson(quiet(kind, 8, 6400, rng)) for _ in range(runs))
    found = sum(
        len(incidents(x, kind="counts", history=400, false_alarm_every=200)) for x in panels
    )
    assert 0.5 <= found / (30 * runs) <= 1.3


def test_one_stream_has_incidents_too():
    means = np.r_[[50] * 320, 130, 300, 700, 1500, [50] * 36, [32] * 20, [0] * 5]
    counts = np.random.default_rng(0).poisson(means)
    counts[300:] = means[300:]  # Noise would move the onsets and the ends.
    report = Monitor(Baseline.fit(counts[:300]), false_alarm_every=1e5).run(counts[300:])
    growth, dip, outage = report.incidents
    assert len(growth.alarms) > 1
    assert (growth.onset, growth.end, dip.end, outage.onset, outage.end) == (
        320,
        324,
        380,
        380,
        None,
    )
    assert [x for incident in report.incidents for x in incident.alarms] == report.alarms
    scanned = incidents(counts)
    assert [(x.bin, x.end, x.count) for x in scanned] == [
        (x.bin, x.end, x.count) for x in report.incidents
    ]
    assert pickle.loads(pickle.dumps(report)).incidents == report.incidents


CHANGES = [(np.s_[320:330], np.s_[:], 1.2), (np.s_[350:], 1, 0.5), (np.s_[390:394], np.s_[2:5], 3)]


def outline(found):
    return [(x.bin, x.direction, x.onset) for x in found]


@pytest.fixture(scope="module")
def table():
    return hosts(8, 200, CHANGES, weather=0.03, steady=np.r_[310:321, 345:351, 385:391])


@pytest.fixture
def monitors(table):
    return MultiMonitor.fit(table[:300], **RARE)


def test_update_run_and_scan_agree(table, monitors):
    twin = copy.copy(monitors)
    assert monitors.run(table[:0]).incidents == []
    whole = monitors.run(table[300:])
    assert len(whole.incidents) == 3
    assert outline(whole.incidents) == outline(incidents(table))
    single = [x for row in table[300:].to_dict("records") for x in twin.update(row)]
    assert outline(single) == outline(whole.incidents)
    assert twin.open_incidents == monitors.open_incidents
    assert twin["web1"].alarm == monitors["web1"].alarm


@pytest.mark.parametrize("cut", [301, 322, 352, 391])
@pytest.mark.parametrize("way", ["file", "pickle", "copy"])
@pytest.mark.sampled(3)
def test_it_goes_on_exactly_where_it_was(table, monitors, way, cut, tmp_path):
    monitors.run(table[300:cut])
    if way == "file":
        monitors.save(tmp_path / "m.json")
        assert len(json.loads((tmp_path / "m.json").read_text())["monitors"]) == 9
        twin = load(tmp_path / "m.json")
    else:
        twin = pickle.loads(pickle.dumps(monitors)) if way == "pickle" else copy.deepcopy(monitors)
    ours, theirs = (x.run(table[cut:]) for x in (twin, monitors))
    assert (ours.incidents, ours.alarms) == (theirs.incidents, theirs.alarms)
    assert (ours.evidence == theirs.evidence).all()
    assert twin.open_incidents == monitors.open_incidents


def test_a_file_that_is_cut_off_is_refused(monitors, tmp_path):
    monitors.save(path := tmp_path / "m.json")
    lines = path.read_bytes().splitlines(keepends=True)
    for kept in (lines[:1], lines[:4], [*lines[:4], lines[-1]], lines[:-1]):
        path.write_bytes(b"".join(kept))
        with pytest.raises(ValueError, match="cut off or damaged"):
            load(path)


@pytest.mark.long
def test_workers_and_executors_change_nothing(table, monitors, monkeypatch):
    expected = monitors.run(table[300:]).incidents
    monkeypatch.setattr(_fleet, "_HEAVY", 0)
    with ThreadPoolExecutor(2) as executor:
        fitted = [
            MultiMonitor.fit(table[:300], **RARE, **x)
            for x in ({"workers": 2}, {"executor": executor})
        ]
    for twin in fitted:
        found = twin.run(table[300:]).incidents
        assert [(x.bin, x.streams) for x in found] == [(x.bin, x.streams) for x in expected]


def test_streams_come_and_go_in_updates(table, monitors):
    usual, found = dict.fromkeys(table, 200), []
    for _ in range(10):
        found += monitors.update(usual | {"new": 300, "rare": 0})
    with pytest.warns(DataWarning, match="no count for 4 bins of web7"):
        found += [
            x
            for _ in range(5)
            for x in monitors.update(
                {k: v for k, v in usual.items() if k != "web7"} | {"new": 300, "rare": None}
            )
        ]
    assert [(x.bin, x.direction, x.streams) for x in found] == [
        (300, "rise", ["new"]),
        (310, "fall", ["web7"]),
    ]
    assert list(monitors) == [*table, "new"]


def test_a_counter_leaves_out_only_zeros(table, monitors):
    (incident,) = monitors.update(Counter(dict.fromkeys(table.columns[1:], 200)))
    assert incident.streams == ["web0"]


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        ({"web0": 5, "web1": -1}, {}, "in the stream 'web1'"),
        ({"web0": 5, "new": 1.5}, {}, "in the stream 'new'"),
        ({"Web0": 5}, {}, "none of the streams"),
        ([1, 2], {}, "one number for each of 8 streams"),
        ({"web0": 5, "new": 1}, {"exposure": 2}, "fitted without one"),
        ({"web0": 5}, {"covariates": {"heat": 2}}, "fitted without any"),
    ],
)
def test_a_refused_update_leaves_it_as_it_was(monitors, counts, options, message):
    before = pickle.dumps(monitors)
    with pytest.raises(ValueError, match=message):
        monitors.update(counts, **options)
    assert pickle.dumps(monitors) == before


def test_exposures_and_covariates_explain_all_streams():
    rng = np.random.default_rng(0)
    heat, visits = rng.normal(size=400), rng.uniform(5000, 15_000, (400, 4))
    heat[320:330], visits[340:350] = 3, 30_000
    means = 0.01 * visits * np.exp(0.2 * heat)[:, None]
    means[380:] *= 1.25
    counts = rng.poisson(means)
    counts[370:382] = means[370:382].round()  # Noise would move the onset.
    monitors = MultiMonitor.fit(
        counts[:300], exposure=visits[:300], covariates={"heat": heat[:300]}, **RARE
    )
    twin = copy.copy(monitors)
    found = monitors.run(
        counts[300:], exposure=visits[300:], covariates={"heat": heat[300:]}
    ).incidents
    assert outline(found) == [(found[0].bin, "rise", 380)]
    steps = (
        twin.update(counts[i], exposure=visits[i], covariates={"heat": heat[i]})
        for i in range(300, 400)
    )
    assert outline(x for step in steps for x in step) == outline(found)


def test_an_ignored_span_rings_in_no_test(table, monitors):
    monitors.ignore(HOURS[320], HOURS[330])
    assert [x.onset for x in monitors.run(table[300:]).incidents] == [350, 390]


@pytest.mark.long
def test_refits_take_turns(monkeypatch):
    counts, fits = np.random.default_rng(0).poisson(20, (100, 160)), Counter()
    monitors = MultiMonitor.fit(counts[:40], workers=1)
    refit = MonitorState._refit
    monkeypatch.setattr(MonitorState, "_refit", lambda x, y: fits.update([x.index]) or refit(x, y))
    for row in counts[40:]:
        monitors.update(row)
    assert fits.total() >= 160
    assert max(fits.values()) <= 32


def test_routine_fits_of_a_large_panel_are_spread_and_urgent_ones_are_not():
    counts = np.random.default_rng(0).poisson(20, 500)
    first = Monitor(Baseline.fit(counts[:120]), false_alarm_every=1e9)

    def next_fit(phase, factor):
        monitor = copy.deepcopy(first)
        monitor._state.take_turns((640, phase))  # as one of 10,000 streams
        for count in counts[120:].tolist():
            monitor.update(count * factor)
            if monitor._state.result.end > 120:
                return monitor._state.result.end
        return None

    routine = [next_fit(phase, 1) for phase in range(0, 240, 6)]
    # A stream on its own fits again at the bin 240.
    assert len(set(routine)) == 40
    assert 180 <= min(routine) < 190 < 410 < max(routine) < 420
    with warnings.catch_warnings(action="ignore"):
        assert np.ptp([next_fit(phase, 5) for phase in range(0, 240, 7)]) < 30


@pytest.mark.parametrize("cycle", [7, 14, 56])
def test_a_weekly_closure_is_learned_whenever_the_streams_turn_comes(cycle):
    days, rng = np.arange(330), np.random.default_rng(0)
    for phase in range(14):
        counts = rng.poisson(np.where((days > 130) & (days % 7 == 6), 0, 50))
        monitor = Monitor(Baseline.fit(counts[:120], periods=[7]), false_alarm_every=1e6)
        monitor._state.take_turns((cycle, phase))
        with warnings.catch_warnings(action="ignore"):
            closed = monitor.run(counts[120:]).expected[days[120:] % 7 == 6]
        assert closed[-1] < 25


def test_a_misfit_does_not_wait_for_the_turn_of_a_routine_fit():
    rng = np.random.default_rng(0)
    counts = rng.poisson(50 * np.append(np.ones(410), rng.gamma(9, 1 / 9, 300)))
    monitor = Monitor(Baseline.fit(counts[:200]), false_alarm_every=1e12)
    monitor._state.take_turns((640, 280))  # whose routine fit would come at the bin 680
    with warnings.catch_warnings(record=True, action="always") as caught:
        while not caught:
            monitor.update(counts[monitor.bins])
        asked = monitor.bins
        monitor.run(counts[asked : asked + 50])
    assert asked <= monitor._state.result.end <= asked + 50 < 680


def test_the_kernel_agrees_with_its_reference():
    rng, streams = np.random.default_rng(0), 7
    model = rng.uniform(0.2, 1.2, (4, streams + 1))
    scores = (rng.standard_t(3, (400, streams)) + 2 * rng.normal(size=(400, 1))).astype(np.float32)
    scores[rng.random(scores.shape) < 0.1] = scores[50:55] = np.nan
    flags = rng.choice([0, 1, 2], scores.shape, p=[0.9, 0.03, 0.07]).astype(np.uint8)
    flags[100], flags[200:210] = 1, 2
    ours, theirs = np.zeros((2, _factor.STATE_ROWS, streams + 1))
    limits = np.array([[9.0, 12, 6], [8, 11, 5]])
    for at in range(400):
        if at % 9 == 0:
            ours[_factor.AGE + at % 2, at % 7 + at % 2] = theirs[
                _factor.AGE + at % 2, at % 7 + at % 2
            ] = 1
        expected, statistics = _reference.step(model, theirs, scores[at].astype(float), flags[at])
        found = np.zeros((1, streams + 2), np.float32)
        arrays = scores[at : at + 1], flags[at : at + 1], found[:, :-2], found[:, -2:]
        _, events = _pooling.advance(_factor.settings(), model, limits, ours, *arrays)
        assert found[0, :-1] == pytest.approx(expected, rel=1e-5, abs=1e-6, nan_ok=True)
        assert ours == pytest.approx(theirs, abs=1e-9)
        assert events % 64 == (statistics > limits).ravel() @ 2 ** np.arange(6)


@pytest.mark.parametrize("streams", [1, 31, 32, 33, 100, 1023, 1024, 2500])
def test_a_rehearsal_pools_the_cusums_of_all_streams(streams):
    rng, chosen = np.random.default_rng(streams), _factor.settings()
    residuals, order = 3 * rng.normal(size=(60, streams + 1)).astype("f4"), rng.permutation(60)
    gains, offsets = rng.uniform(0.5, 1.5, (2, streams + 1))
    found = _learning.replay(chosen, residuals, order, gains, offsets)
    scores = np.clip(residuals[order] * gains + offsets, -chosen["clip"], chosen["clip"])
    for side, sign in enumerate((1, -1)):
        # Page's statistic is the height of a walk above its lowest point so far.
        walk = (chosen["shift"] * (sign * scores - chosen["shift"] / 2)).cumsum(axis=0)
        page = walk - np.minimum.accumulate(np.minimum(walk, 0))
        some = np.maximum(page[:, :-1] - chosen["soft"], 0).sum(axis=1)
        expected = np.column_stack([page[:, :-1].max(axis=1), some, page[:, -1]])
        assert found[:, side] == pytest.approx(expected, abs=1e-9)


def history_with_gaps(streams):
    rng = np.random.default_rng(streams)
    history = (rng.standard_t(3, (50, streams)) + rng.normal(size=(50, 1))).astype("f4")
    history[rng.random(history.shape) < 0.2] = np.nan
    return rng, history


@pytest.mark.parametrize("streams", [2, 33, 1024, 2100])
def test_the_sums_over_a_history_leave_out_its_gaps(streams):
    rng, history = history_with_gaps(streams)
    levels, seen = rng.normal(size=streams), np.isfinite(history)
    x = np.where(seen, history.clip(-3, 3) - levels, 0)
    products = [(x[lag:] * x[: 50 - lag]).sum(axis=0) for lag in range(3)]
    expected = np.array([seen.sum(axis=0), x.sum(axis=0), *products])
    assert _learning.sums(history, levels, 3, 3) == pytest.approx(expected, abs=1e-10)
    for axis, (values, ones) in enumerate([(x, seen), (x.T, seen.T)]):
        weights = rng.random((2, len(values)))
        expected = np.array([weights[0] @ values, weights[1] @ ones])
        assert _learning.weighted_sums(history, levels, 3, weights, axis) == pytest.approx(expected)
    sizes = np.sort(np.nan_to_num(abs(history)), axis=0)
    assert np.array_equal(_learning.extremes(history, 5), sizes[-5])


@pytest.mark.parametrize("streams", [5, 70])
def test_a_history_has_the_residuals_that_the_reference_finds_bin_by_bin(streams):
    rng, history = history_with_gaps(streams)
    model, state = rng.uniform(0.2, 1.2, (4, streams + 1)), np.zeros((8, streams + 1))
    model[_factor.SCALE], levels = 1, np.zeros(streams + 1)
    found = _learning.residuals(_factor.settings(), model, levels, history)
    for row, scores in zip(found, history.astype(float), strict=True):
        expected, _ = _reference.step(model, state, scores, np.zeros(streams, np.uint8))
        assert row == pytest.approx(expected, rel=1e-6, abs=1e-7, nan_ok=True)
    assert levels == pytest.approx(state[_factor.LEVEL], abs=1e-12)


def test_a_residual_is_the_gaussian_conditional_score(monkeypatch):
    monkeypatch.setattr(_factor.c, "FACTOR_WIDTH", 1e9)
    b, v, x = np.array([[0.9, 0.5, 0.7], [0.2, 0.8, 0.4], [1.0, -0.3, 0.4]])
    model = np.array([[*b, 0], [*v, 1], [1] * 4, [1] * 4], float)
    precision = np.linalg.inv(np.outer(b, b) + np.diag(v))
    found, _ = _reference.step(model, np.zeros((_factor.STATE_ROWS, 4)), x, np.zeros(3, np.uint8))
    assert found[:3] == pytest.approx(precision @ x / np.sqrt(precision.diagonal()))


@pytest.mark.long
def test_the_command_prints_counts_and_draws_incidents(table, tmp_path, capsys):
    table.to_csv(file := tmp_path / "hosts.csv")
    line = ["scan", str(file), "--history", "300", "--false-alarm-every", "1e5", "--exit-code"]
    assert main([*line, "--plot", str(tmp_path / "p.png"), "-o", str(tmp_path / "m.json")]) == 1
    assert capsys.readouterr().out.count("ALARM") == 3
    assert (tmp_path / "p.png").stat().st_size > 20_000
    assert main([*line, "--json"]) == 1
    found = json.loads(capsys.readouterr().out)
    assert [x["onset"] for x in found["incidents"]] == [320, 350, 390]
    assert sum(len(x["alarms"]) for x in found["incidents"]) == len(found["alarms"])
    saved = load(tmp_path / "m.json")
    assert type(saved) is dict
    assert saved["web7"].false_alarm_every == 8e5
    assert saved["web7"].update(2000).bin == 420


def test_the_overview_puts_the_streams_of_incidents_first():
    report = scan(
        hosts(6, changes=[(np.s_[350:360], 4, 0)]).rename(columns={"web4": "$x_{"}),
        history=300,
        **RARE,
    )
    ax = plot.overview(report)
    ax.figure.canvas.draw()
    assert ax.get_yticklabels()[0].get_text() == "$x_{"
    assert np.flatnonzero(ax.collections[0].get_array().min(axis=0) < -5).tolist() == [
        *range(50, 60)
    ]


@pytest.mark.parametrize(("first", "then", "gap"), [(2, 10, 3), (0, 0, 4)])
@on_most_seeds()
def test_a_small_incident_does_not_swallow_a_glaring_one(first, then, gap, seed):
    changes = [(np.s_[350:380], 1, first), (np.s_[350 + gap : 358], np.s_[:], then)]
    found = incidents(hosts(8, 100, changes, seed))
    assert len(found) == 2
    small, large = found
    assert (small.onset, small.streams[0], large.bin, len(large.streams) > 6) == (
        350,
        "web1",
        350 + gap,
        True,
    )


@pytest.mark.parametrize(("streams", "factor"), [(12, 0), (24, 4)])
@pytest.mark.sampled(1)
@on_most_seeds(10, 3)
def test_one_guilty_stream_is_named_alone(streams, factor, seed):
    incident = only(incidents(hosts(streams, 100, [(np.s_[350:390], 0, factor)], seed, 0.04)))
    assert incident.streams == ["web0"]
    assert incident.ratio == pytest.approx(factor, abs=0.6)


def test_a_stream_that_fit_left_out_stays_out(table):
    counts = table.to_numpy(float, copy=True)[:310]
    counts[:300, 2] = np.nan
    with pytest.warns(DataWarning, match="'3', it is left out"):
        monitors = pickle.loads(pickle.dumps(MultiMonitor.fit(counts[:300], **RARE)))
    assert monitors.run(counts[300:305]).incidents == monitors.update(counts[305]) == []
    assert "3" not in monitors


def test_a_feed_that_gives_nothing_rings(monitors):
    with pytest.warns(DataWarning, match="no count for 4 bins"):
        found = [len(monitors.update({})) for _ in range(6)]
    assert found == [0, 0, 0, 1, 0, 0]


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
@pytest.mark.long
def test_fits_on_a_dask_cluster(table):
    twins = table.assign(copy=table["web0"])
    expected = MultiMonitor.fit(twins[:300], **RARE).run(twins[300:]).incidents
    cluster = LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with cluster, Client(cluster) as client:
        monitors = MultiMonitor.fit(twins[:300], executor=client.get_executor(), **RARE)
        assert outline(incidents(twins, executor=client.get_executor())) == outline(expected)
    assert monitors.run(twins[300:]).incidents == expected != []


def test_a_prior_is_a_budget_for_all_streams(table, tmp_path):
    options = {"prior": PhaseType.exponential(1 / 200), "false_alarm": 0.005, "periods": []}
    MultiMonitor.fit(table[:300], **options).save(tmp_path / "m.json")
    found = load(tmp_path / "m.json").run(table[300:]).incidents
    assert [x.onset for x in found] == [320, 350, 390]


@on_most_seeds(10, 3)
def test_a_change_that_settles_in_shared_noise_does_not_rebound(seed):
    table = hosts(10, 2000, [(np.s_[310:], 3, 0.7)], seed, 0.25)
    assert [(x.direction, x.streams[0]) for x in incidents(table)] == [("fall", "web3")]


@pytest.mark.long
def test_rebounds_in_shared_noise_are_rare():
    # Under 1% of panels rebound. Without the rest after an episode 11% do, which takes many to see.
    tables = (hosts(10, 2000, [(np.s_[310:], 3, 0.7)], seed, 0.25) for seed in range(80))
    found = [(x.direction, x.streams[0]) for table in tables for x in incidents(table)]
    assert found.count(("fall", "web3")) >= 80
    assert found.count(("rise", "web3")) <= 4


def test_a_busy_day_for_all_is_no_incident_in_the_last_bin():
    assert incidents(hosts(30, 2000, [(-1, np.s_[:], 1.9)], weather=0.25)) == []
