"""Nothing in a file is dropped in silence, and one odd cell refuses no table."""

import io
import json
import warnings

import numpy as np
import pandas as pd
import pytest

from pdisorder import Baseline, DataWarning, Monitor, read, scan

DAYS = pd.date_range("2024-03-04", periods=40)
COUNTS = np.random.default_rng(0).poisson(50, (2, 40))


def told(text, **options):
    """The streams, and all that is said of them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        streams = read(io.StringIO(text) if isinstance(text, str) else text, **options)
    return streams, " ".join([*streams[0].notes, *(str(x.message) for x in caught)])


def csv(**columns):
    return pd.DataFrame({"date": DAYS, **columns}).to_csv(index=False)


def counts_of(streams):
    return {x.name: np.nan_to_num(x.counts, nan=-1).tolist() for x in streams}


@pytest.mark.parametrize("seed", range(60))
def test_each_column_and_each_row_is_used_or_named(seed):
    rng, size = np.random.default_rng(seed), 60
    is_regular = rng.random() < 0.7
    seconds = 3600 * np.arange(size) if is_regular else np.sort(rng.integers(0, 10**6, size))
    times = pd.Timestamp("2024-03-04") + pd.to_timedelta(seconds, unit="s")
    makers = {
        "plain": lambda: rng.poisson(40, size),
        "scaled": lambda: [f"{x / 1000:.2f} K" for x in rng.poisson(4000, size)],
        "flagged": lambda: [f"{x} p" for x in rng.poisson(40, size)],
        "unreadable": lambda: [f"{x} req" for x in rng.poisson(40, size)],
        "constant": lambda: [7] * size,
        "words": lambda: rng.choice(["ash", "elm", "oak"], size),
        "later": lambda: times + pd.Timedelta(days=400),
        "empty": lambda: [""] * size,
        "price": lambda: rng.uniform(0, 9, size).round(2),
    }
    names = rng.choice(list(makers), rng.integers(1, 5), replace=False).tolist()
    frame = pd.DataFrame({"time": times} | {name: makers[name]() for name in names})
    lines = frame.to_csv(index=False, sep=str(rng.choice([",", "\t"]))).splitlines()
    extras = {"comment": "# checked", "header": lines[0], "totals": "Total"}
    extra = rng.choice([*extras, "none"])
    lines[30:30] = [extras[extra]] if extra in extras else []
    readable = {"plain", "scaled", "flagged", "constant", "price"} & set(names)
    if is_regular and not readable and {"unreadable", "words"} & set(names):
        with pytest.raises(ValueError, match="its times are regular, but column"):
            told("\n".join(lines))
        return
    streams, said = told("\n".join(lines))
    used = {stream.name for stream in streams}
    assert [name for name in names if name not in used and repr(name) not in said] == []
    assert extra == "none" or (extra in said and "line 31" in said)
    assert [len(x.times) for x in streams if x.name == "events" or is_regular] in (
        [],
        [size] * len(streams),
    )
    assert not (is_regular and {"plain", "scaled", "flagged"} & set(names) - used)


@pytest.mark.parametrize(
    ("cell", "count", "remark"),
    [
        ("1.10 K", 1100, "are rounded"),
        ("2.5M", 2_500_000, "are rounded"),
        ("3 Mil", 3_000_000, "are rounded"),
        ("71 p", 71, "flags"),
        ("71 d", 71, "flags"),
        ("71*", 71, "flags"),
        ("71 [r]", 71, "flags"),
        (":", -1, "withheld"),
        (": c", -1, "withheld"),
        ("-41", -1, "-41 is a correction"),
    ],
)
@pytest.mark.parametrize("row", [0, 25])
def test_one_odd_cell(cell, count, remark, row):
    cells, expected = COUNTS[0].tolist(), COUNTS[0].tolist()
    cells[row], expected[row] = cell, count
    streams, said = told(csv(cases=cells))
    assert (counts_of(streams), remark in said) == ({"cases": expected}, True)


def test_many_negative_numbers_are_no_counts():
    with pytest.raises(ValueError, match="is not a count"):
        told(csv(cases=COUNTS[0] - 50))


@pytest.mark.parametrize("form", ["{}W{:02}", "{}-W{:02}", "{},{}"])
def test_a_week_99_is_left_out_with_its_events(form):
    header = "year,week,deaths" if "," in form else "week,deaths"
    weeks = [*range(1, 21), 99]
    rows = [f"{form.format(2021, x)},{n}" for x, n in zip(weeks, [*COUNTS[0, :20], 9], strict=True)]
    streams, said = told("\n".join([header, *rows]))
    assert (counts_of(streams), "with 9 events" in said) == (
        {"deaths": COUNTS[0, :20].tolist()},
        True,
    )


def test_weeks_across_the_top_with_an_empty_week_99():
    top = "\t".join(["geo\\time", "2021W99 ", *(f"2021W{x:02} " for x in range(8, 0, -1))])
    rows = [
        "\t".join([k, ": ", *(f"{n} p" for n in x[7::-1])])
        for k, x in zip("AB", COUNTS, strict=True)
    ]
    assert counts_of(told("\n".join([top, *rows]))[0]) == dict(
        zip("AB", COUNTS[:, :8].tolist(), strict=True)
    )


@pytest.mark.parametrize("way", ["text", "frame"])
def test_true_and_false_are_events_among_the_rows(way):
    rng = np.random.default_rng(1)
    seconds, failed = np.sort(rng.integers(0, 36_000, 500)), rng.random(500) < 0.2
    frame = pd.DataFrame({"time": DAYS[0] + pd.to_timedelta(seconds, unit="s"), "failed": failed})
    (stream,), _ = told(frame if way == "frame" else frame.to_csv(index=False), bin_width="1 hour")
    assert stream.counts.tolist() == np.bincount(seconds // 3600, failed).tolist()
    assert stream.exposure.tolist() == np.bincount(seconds // 3600).tolist()


def test_a_constant_column_is_no_stream_until_it_changes(tmp_path):
    late = np.zeros(3000, int)
    late[-1] = 4
    hours = pd.date_range("2024-01-01", periods=3000, freq="h", name="time")
    frame = pd.DataFrame({"table": 0, "rare": late, "hits": np.resize(COUNTS, 3000)}, hours)
    streams, said = told(frame.to_csv())
    assert ([x.name for x in streams], "'table'" in said) == (["rare", "hits"], True)
    frame = pd.DataFrame(np.random.default_rng(2).poisson(50, (320, 2)), hours[:320], ["a", "b"])
    frame.iloc[300:, 0] = 0
    scan(frame[:300], state=tmp_path / "s.json", false_alarm_every=1e6)
    assert [x.streams for x in scan(frame[300:], state=tmp_path / "s.json").incidents] == [["a"]]


@pytest.mark.parametrize("first", ["Information", "row {}"])
def test_a_short_header_is_shifted_only_for_row_names(first):
    header = "Level,Time,Id" if first == "Information" else "Time,Id,Text"
    rows = [
        f"{first.format(i)},2024-03-04 10:{i:02}:{i * 7 % 60:02},{i % 2},said" for i in range(40)
    ]
    streams, _ = told("\n".join([header, *rows]), by="Id")
    assert {x.name: len(x.times) for x in streams} == {"0": 20, "1": 20}


@pytest.mark.parametrize("form", ["json", "table"])
@pytest.mark.parametrize("first_gap", [3, 5900])
def test_the_time_is_the_field_that_all_records_have(form, first_gap):
    times = DAYS[0] + pd.to_timedelta(
        np.sort(np.random.default_rng(3).integers(0, 10**7, 6000)), unit="s"
    )
    frame = pd.DataFrame(
        {"time": (times + pd.Timedelta(days=1)).astype(str), "seen_at": times.astype(str)}
    )
    frame.loc[first_gap::50, "time"] = None
    records = ({k: x for k, x in row.items() if x == x and x} for row in frame.to_dict("records"))
    text = frame.to_csv(index=False) if form == "table" else "\n".join(map(json.dumps, records))
    assert (told(text)[0][0].times == times.to_numpy()).all()


def test_a_date_a_time_and_an_id():
    times = pd.date_range("2019-06-22 02:05:16", periods=900, freq="97s")
    ids = np.append(120_000 + np.arange(400) % 60, 294_439 + np.arange(500))
    text = "".join(
        f"{t:%Y%m%d %H%M%S} {x} INFO all is well\n" for t, x in zip(times, ids, strict=True)
    )
    assert (told(text)[0][0].times == times.to_numpy()).all()


def test_a_stamp_that_fails_later_gives_way():
    times = pd.date_range("2024-03-04", periods=900, freq="97s")
    hosts = ["web1"] * 400 + ["the second web host"] * 500
    text = "".join(f"{x} {t} all is well\n" for t, x in zip(times, hosts, strict=True))
    assert (told(text)[0][0].times == times.to_numpy()).all()


@pytest.mark.parametrize("form", ["%Y%m%dT%H%M%S%z", "%Y-%m-%d-%H.%M.%S %z", "%y%m%d %H:%M:%S %z"])
@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_an_offset_is_kept_in_the_hour_that_comes_twice(form, zone):
    times = pd.to_datetime(["2024-10-26 20:00", "2024-10-27 01:15", "2024-10-27 05:00"], utc=True)
    text = "".join(f"{x.strftime(form)} it has failed\n" for x in times.tz_convert("Europe/Berlin"))
    found = told(text, time_zone=zone)[0][0].times
    assert [x.timestamp() for x in found] == [x.timestamp() for x in times]


def test_tables_below_each_other():
    def table(name, counts):
        rows = "".join(f"{i:04},{x}\n" for i, x in enumerate(counts))
        return f"# Start date: 20240304\nNth day,{name}\n{rows}\n"

    text = (
        table("Users", COUNTS[0]) + table("Buyers", COUNTS[1]) + "Channel,Visits\nMail,4\nWeb,5\n"
    )
    streams, said = told(text)
    assert counts_of(streams) == dict(zip(("Users", "Buyers"), COUNTS.tolist(), strict=True))
    assert (streams[0].times[0], "from line 87" in said) == (DAYS[0], True)
    uneven = table("Users", COUNTS[0]) + table("Buyers", COUNTS[1, :20])
    with pytest.raises(ValueError, match="2 tables"):
        told(uneven)
    assert counts_of(told(uneven, sheet=2)[0]) == {"Buyers": COUNTS[1, :20].tolist()}


def test_match_sees_a_json_line_alike_with_and_without_by():
    records = [
        {"time": f"2024-03-04T10:{i:02}:{i * i % 60:02}Z", "level": level, "host": "ab"[i % 2]}
        for i, level in enumerate(["error", "info", "error"] * 20)
    ]
    text, match = "\n".join(map(json.dumps, records)), '"level": "error"'
    sizes = [[len(x.times) for x in told(text, match=match, by=by)[0]] for by in (None, "host")]
    assert sizes == [[40], [20, 20]]


@pytest.mark.parametrize(
    ("by", "names"),
    [("status", ["200", "404"]), ("method", ["GET", "POST"]), ("path", ["/path/a", "/b"])],
)
def test_the_fields_of_a_web_servers_log(by, names):
    requests = [
        '"GET /path/a?method=x HTTP/1.1" 200'.replace("method=", "q="),
        '"POST /b HTTP/2.0" 404',
    ]
    lines = (
        f"10.0.0.1 - - [04/Mar/2024:10:{i:02}:07 +0000] {requests[i % 2]} 512" for i in range(20)
    )
    assert {x.name: len(x.times) for x in told("\n".join(lines), by=by)[0]} == dict.fromkeys(
        names, 10
    )


def test_a_weekend_that_is_worked_is_a_working_day():
    """China worked on Sunday 4 February 2024. The history has no such day."""
    days = pd.date_range("2023-10-16", "2024-02-08")
    is_off = ((days.day_of_week > 4) | (days == "2024-01-01")) & (days != "2024-02-04")
    counts = pd.Series(np.random.default_rng(4).poisson(np.where(is_off, 200, 1000)), days)
    monitor = Monitor(Baseline.fit(counts[:-10], holidays="CN"), false_alarm_every=1e4)
    report = monitor.run(counts[-10:])
    assert (report.alarms, 650 < report.expected[5] < 1300) == ([], True)


@pytest.mark.filterwarnings("ignore::pdisorder.DataWarning")
def test_the_dates_of_rare_events_get_bins_that_can_be_learned_from():
    days = np.sort(np.random.default_rng(5).choice(3000, 40, replace=False))
    text = "date\n" + "\n".join(map(str, np.datetime64("2000-01-01") + days))
    assert 50 < len(scan(io.StringIO(text), kind="events").bins) < 150


def test_a_field_that_comes_late_is_named():
    rows = [
        {"day": f"{x:%Y-%m-%d}", "count": 5 + i % 3}
        for i, x in enumerate(pd.date_range("2023", periods=400))
    ]
    rows[-1]["deaths"] = 2
    with pytest.warns(DataWarning, match="'deaths'"):
        read(io.StringIO("\n".join(map(json.dumps, rows))))
