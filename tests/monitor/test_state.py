"""A scan with a state finds what one run on the latest file would, and reports it once."""

import io
import os
import subprocess

import numpy as np
import pandas as pd
import pytest
from command import PDISORDER

from pdisorder import Monitor, load, read, scan
from pdisorder._base import _files
from pdisorder._cli import _scan as command
from pdisorder._cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*bins that have no row")
DAYS = pd.date_range("2024-01-01", periods=420, name="day")
OPTIONS = {"false_alarm_every": 1e6, "periods": [], "history": 150}


def table(seed=0, changes=((230, 235, 10),), size=240):
    rng, means = np.random.default_rng(seed), np.full(size, 50.0)
    for start, stop, factor in changes:
        means[start:stop] *= factor
    return pd.DataFrame(
        {"north": rng.poisson(50, size), "south": rng.poisson(means)}, DAYS[:size], dtype=float
    )


def told(alarms):
    return sorted((alarm.stream, alarm.direction, alarm.onset_time) for alarm in alarms)


@pytest.fixture
def runs(tmp_path):
    def run(*files, **options):
        options = OPTIONS | {"state": tmp_path / "state.json"} | options
        return [alarm for file in files for alarm in scan(file, **options).alarms]

    return run


RISE = [("south", "rise", DAYS[230])]


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.long
def test_random_growing_sliding_and_revised_files_find_what_one_run_does(seed, runs):
    rng = np.random.default_rng(seed)
    starts = rng.choice(np.arange(200, 400, 25), 4, replace=False)
    changes = [(x, x + rng.integers(1, 6), rng.choice([0, 5, 20])) for x in starts]
    whole, files, last, settled = table(seed, changes, 420), [], 180, 180
    files.append(whole[:last])
    while (last := last + int(rng.integers(0, 25))) < 420:
        file = whole[:last].copy()
        # Late figures are absent, or are estimates that show no change.
        unknown = int(rng.integers(0, 30))
        file.iloc[max(last - unknown, settled) :, 1] = rng.choice([np.nan, 50])
        first = int(rng.integers(0, settled)) if rng.random() < 0.5 else 0
        settled = max(last - unknown, settled)
        files.append(file[first:].reindex(DAYS[first : last + rng.integers(0, 9)]))
    expected = told(scan(whole, **OPTIONS).alarms)
    assert len(expected) == 4
    assert told(runs(*files, whole[settled - 1 :], whole)) == expected


@pytest.mark.parametrize("days_ahead", [365, 3650])
def test_a_date_in_the_future_that_is_later_mended(days_ahead, runs):
    whole = table()
    typos = pd.concat([whole[:201], whole[201:204].shift(days_ahead, "D")])
    assert told(runs(whole[:200], typos, whole[190:])) == RISE


def test_a_revision_from_before_the_latest_fit(runs):
    whole = table(changes=[(230, 235, 10)], size=420)
    assert runs(whole.clip(upper=70)[:200], whole.clip(upper=70)) == []
    assert told(runs(whole, whole)) == RISE


def test_a_revised_history_is_learned_again_and_does_not_ring(runs, tmp_path):
    whole = table(changes=[])[["south"]]
    assert runs(whole[:200], 3 * whole) == []
    assert load(tmp_path / "state.json").baseline.level == pytest.approx(150, rel=0.05)


def test_an_end_that_is_ahead_of_the_logs_clock(runs):
    start, rng = np.datetime64("2024-05-06", "s"), np.random.default_rng(0)
    seconds = np.arange(5 * 86_400)
    times = start + seconds.repeat(rng.poisson(np.where(seconds // 3600 == 110, 0.5, 0.05)))

    def run(hour):
        text = "".join(f"{x} failed\n" for x in times[times < start + hour * 3600])
        return runs(io.StringIO(text), bin_width="10min", end=str(start + (hour + 5) * 3600))

    found = [x for hour in (108, 109, 112, 113) for x in run(hour) if x.direction == "rise"]
    assert [x.onset_time for x in found] == [(start + 110 * 3600).item()]


def test_a_log_that_is_cut_within_a_bin_shows_no_fall(runs):
    start, seconds = np.datetime64("2024-05-06", "s"), np.arange(4 * 86_400)
    times = start + seconds.repeat(np.random.default_rng(0).poisson(0.2, len(seconds)))
    for first, last in ((0, 4000), (509, 4500), (4500, 4807), (4807, 5700)):
        some = times[(times >= start + 60 * first) & (times < start + 60 * last)]
        assert runs(io.StringIO("".join(f"{x} failed\n" for x in some)), bin_width="15min") == []


def test_provisional_bins_are_judged_after_their_file_has_gone(runs):
    whole = table(changes=[(207, 214, 0)])
    files = whole[:200], whole[200:207], whole[207:214], whole[214:221]
    assert told(runs(*files, provisional=7)) == [("south", "fall", DAYS[207])]


def test_a_mended_typo_hides_no_later_alarm(runs):
    whole = table(changes=[(205, 240, 1.5)])
    typo = whole[:210].assign(south=[*whole["south"][:205], 1000, 50, 50, 50, 50])
    calm = typo.replace(1000, 50)
    assert [len(runs(file)) for file in (whole[:200], typo, calm, whole)] == [0, 1, 0, 1]


def test_options_that_are_left_out_stay(runs):
    whole = table(changes=[(170, 175, 10), (237, 240, 0.1)])
    assert len(runs(whole[:200], column="south", provisional="3 days")) == 1
    assert runs(whole.assign(north=whole["south"])) == []


@pytest.mark.long
def test_reports_that_trickle_in(runs):
    whole, shares = table(changes=[(215, 240, 3)]), np.r_[np.ones(240), 0.95, 0.8, 0.4, 0.1]
    files = [whole[:n].mul(shares[-n:], axis=0).round() for n in range(200, 226)]
    options = OPTIONS | {"false_alarm_every": 1e5}
    (alarm,) = runs(*files, provisional="4 days", **options)
    assert (alarm.direction, alarm.bin, alarm.end) == ("rise", 215, None)
    assert "fall" in {x.direction for x in scan(10 * files[0], **options).incidents}


def test_with_no_provisional_bin_the_last_can_fall():
    whole = table(changes=[(239, 240, 0)])
    assert [x.bin for x in scan(whole, provisional=0, **OPTIONS).alarms] == [239]
    assert scan(whole, **OPTIONS).alarms == []


def test_a_window_on_an_outbreak_is_no_running_total(runs):
    counts = np.r_[table(changes=[])["south"][:200], np.round(52 * 1.12 ** np.arange(1, 17))]
    cases = pd.DataFrame({"cases": counts}, DAYS[:216])
    alarms = runs(cases[:200], *(cases[n - 14 : n] for n in range(201, 217)))
    assert {alarm.direction for alarm in alarms} == {"rise"}


def test_a_first_run_on_a_short_log_locks_nothing_in(tmp_path):
    start, rng = np.datetime64("2024-05-06", "s"), np.random.default_rng(0)
    seconds = np.arange(6 * 86_400)
    times = start + seconds.repeat(rng.poisson(np.where(seconds // 60 == 15, 5, 0.1)))

    def run(minutes, **options):
        text = "".join(f"{x} failed\n" for x in times[times < start + minutes * 60])
        return scan(io.StringIO(text), false_alarm_every=1e6, **options)

    found = [len(run(n, state=tmp_path / "s.json").alarms) for n in (20, 30, 4 * 1440)]
    assert found == [1, 0, 0]
    width = np.diff(run(4 * 1440).times)[0]
    assert width >= np.timedelta64(1, "m")
    assert load(tmp_path / "s.json").false_alarm_every == 1e6
    assert np.diff(run(6 * 1440, state=tmp_path / "s.json").times)[0] == width


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"column": "north"}, "for 'south', not for 'north'"),
        ({"cumulative": True}, "another cumulative"),
        ({"match": "2024"}, "another match"),
        ({"periods": [7]}, "other periods"),
        ({"history": 100}, "another history"),
        ({"bin_width": "7 days"}, "other bins"),
    ],
)
def test_a_changed_option_is_refused_and_the_state_is_kept(changed, message, runs, tmp_path):
    runs(table()[:200], column="south")
    before = (tmp_path / "state.json").read_bytes()
    with pytest.raises(ValueError, match=message):
        runs(table(), **{"column": "south"} | changed)
    assert (tmp_path / "state.json").read_bytes() == before
    assert told(runs(table(), column="south", cumulative=False)) == RISE


def test_a_changed_budget_takes_effect_and_one_left_out_is_kept(runs, tmp_path):
    runs(table()[:200])
    assert runs(table(), direction="fall", false_alarm_every=5000) == []
    runs(table(), false_alarm_every=None)
    monitor = load(tmp_path / "state.json")["south"]
    assert isinstance(monitor, Monitor)
    assert (monitor.direction, monitor.false_alarm_every) == ("fall", 10_000)
    runs(table(), direction="both")
    assert load(tmp_path / "state.json")["south"].direction == "both"


def test_the_lock_holds_from_python(runs, tmp_path):
    with _files.locked(tmp_path / "state.json"), pytest.raises(ValueError, match="in use"):
        runs(table())


@pytest.mark.skipif(os.name == "nt", reason="it needs a POSIX shell")
@pytest.mark.parametrize(("size", "status"), [(200, 0), (240, 1)])
@pytest.mark.long
def test_the_exit_status_with_standard_output_closed(size, status, tmp_path):
    table()[:size].to_csv(file := tmp_path / "counts.csv")
    line = [PDISORDER, "scan", file, "--exit-code", "--false-alarm-every", "1e6"]
    done = subprocess.run(["sh", "-c", 'exec "$@" >&-', "sh", *line], stderr=subprocess.PIPE)
    assert (done.returncode, done.stderr) == (status, b"")


def test_a_fault_of_the_program_is_no_alarm(monkeypatch, capsys):
    monkeypatch.setattr(command, "run", lambda options: {}["fault"])
    assert main(["scan", "counts.csv"]) == 2
    assert "KeyError" in capsys.readouterr().err


def test_several_columns_name_a_stream(tmp_path, capsys):
    rows = [(day, site, host, 7) for day in DAYS[:9] for site in "xy" for host in "ab"]
    frame = pd.DataFrame(rows, columns=["day", "site", "host", "count"])
    assert [x.name for x in read(frame, by=["host", 2])] == ["a, x", "a, y", "b, x", "b, y"]
    frame.to_csv(tmp_path / "long.csv", index=False)
    assert main(["read", str(tmp_path / "long.csv"), "--by", "site", "--by", "host"]) == 0
    assert "y, b" in capsys.readouterr().out


def panel(seed):
    """Eight streams, with a slight rise of all, an outage of three, and a stream that stops."""
    rng, means = np.random.default_rng(seed), np.full((420, 8), 60.0)
    slight, outage, stop = rng.permutation([220, 290, 360]) + rng.integers(0, 20, 3)
    means[slight : slight + 12] *= 1.2
    means[outage : outage + 5, :3] = 3
    means[stop:, 7] = 0
    return pd.DataFrame(rng.poisson(means), DAYS, list("abcdefgh"), dtype=float)


def long_table(wide):
    rows = wide.reset_index().melt("day", var_name="host", value_name="count")
    return rows.query("count > 0").sort_values("day", kind="stable")


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.long
def test_random_files_of_many_streams_give_each_incident_once(seed, tmp_path):
    rng, whole, last, settled = np.random.default_rng(seed), panel(seed), 180, 180
    form, files = long_table if seed % 2 else pd.DataFrame, [whole[:last]]
    while (last := last + int(rng.integers(1, 16))) < 420:
        file, unknown = whole[:last].copy(), int(rng.integers(0, 4))
        file.iloc[max(last - unknown, settled) :, rng.integers(7)] = rng.choice([np.nan, 60])
        files.append(file[int(rng.integers(0, settled - 5)) * (rng.random() < 0.5) :])
        settled = max(last - unknown, settled)
    expected = scan(form(whole), **OPTIONS).incidents
    assert len(expected) in (3, 4)  # In one panel of 70, a false fall follows the slight rise.
    options = OPTIONS | {"state": tmp_path / "state.json"}
    found = [x for file in (*files, whole, whole) for x in scan(form(file), **options).incidents]
    assert [x.direction for x in found] == [x.direction for x in expected]
    assert [x.bin for x in found] == pytest.approx([x.bin for x in expected], abs=4)


@pytest.mark.filterwarnings("ignore:.*all zero")
@pytest.mark.long
def test_streams_come_and_go_in_files_of_one_day_each(tmp_path):
    whole = table(changes=[(200, 240, 0)]).assign(west=50, east=[0] * 220 + [90] * 20)
    files = [whole[:190], *(whole[day : day + 2] for day in range(189, 239))]
    options = OPTIONS | {"state": tmp_path / "state.json"}
    found = [x for file in files for x in scan(long_table(file), **options).incidents]
    assert [(x.direction, x.streams) for x in found] == [("fall", ["south"]), ("rise", ["east"])]
    assert found[0].bin <= 204
    assert found[1].bin == 220


@pytest.mark.parametrize("emptied", ["", "time,host\n"])
@pytest.mark.parametrize("by", [None, "host"])
@pytest.mark.long
def test_a_rotated_log_that_stays_empty_rings_once(by, emptied, tmp_path):
    start, rng = np.datetime64("2024-05-06", "s"), np.random.default_rng(0)
    times = start + np.sort(rng.integers(0, 3 * 86_400, 20_000))
    file, options = tmp_path / "app.csv", {"state": tmp_path / "s.json", "by": by}
    file.write_text("time,host\n" + "".join(f"{x},{rng.choice(['a', 'b'])}\n" for x in times))
    assert scan(file, bin_width="15min", false_alarm_every=1e6, **options).incidents == []
    file.write_text(emptied)
    with pytest.raises(ValueError, match="end='now' watches that"):
        scan(file, **options)
    ends = (str(start + 3600 * hour) for hour in (72, 73, 74, 80))
    (incident,) = (x for end in ends for x in scan(file, end=end, **options).incidents)
    assert (incident.direction, incident.count) == ("fall", 0)
    assert incident.onset_time == (start + 72 * 3600).item()


def test_a_damaged_stream_is_no_stream_that_failed(runs, tmp_path):
    runs(table()[:200])
    lines = (state := tmp_path / "state.json").read_text().split("\n")
    lines[2] = lines[2].replace('"thresholds"', '"lost"')
    state.write_text("\n".join(lines))
    with pytest.raises(ValueError, match="damaged: 'thresholds' is missing"):
        runs(table())


def test_a_stream_that_is_always_late_rings_once_at_most(tmp_path):
    whole, found = table(changes=[]).assign(west=50), []
    for last in range(200, 215):
        file = whole[:last].copy()
        file.iloc[-5:, 0] = np.nan
        found += scan(long_table(file), **OPTIONS, state=tmp_path / "state.json").incidents
    assert [x.streams for x in found] == [["north"]]


@pytest.mark.filterwarnings("ignore:.*(left out|observed bins)")
def test_a_state_in_which_one_of_two_streams_was_left_out(runs):
    whole = table()
    whole.iloc[:170, 0] = np.nan
    assert told(runs(whole[:200], whole[:220], whole)) == RISE
