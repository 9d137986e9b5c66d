"""`read` on tables of counts. Each file is written from known counts."""

import datetime as dt
import io
import pickle

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from pdisorder import DataWarning, read, read_counts

pytestmark = pytest.mark.filterwarnings("ignore::pdisorder.DataWarning")

N = np.random.default_rng(0).poisson(30, 30).tolist()
FEW = np.random.default_rng(1).poisson(1.2, 28).tolist()
DAYS = [dt.datetime(2024, 2, 15) + dt.timedelta(i) for i in range(30)]
WEEKS = [dt.datetime(2020, 10, 5) + dt.timedelta(7 * i) for i in range(30)]
MONTHS = [dt.datetime(2021 + (6 + i) // 12, (6 + i) % 12 + 1, 1) for i in range(30)]
QUARTERS = [dt.datetime(2010 + i // 4, 3 * (i % 4) + 1, 1) for i in range(30)]
HOURS = [dt.datetime(2024, 5, 13, 5) + dt.timedelta(hours=i) for i in range(30)]
DAY = dt.timedelta(1)


def streams(lines, **options):
    return read(io.StringIO("\n".join(lines) + "\n"), **options)


def one(lines, **options):
    (stream,) = streams(lines, **options)
    return stream


def table(header, spell, times=DAYS, counts=N):
    label = spell if callable(spell) else lambda time: time.strftime(spell)
    return [header, *(f"{label(t)},{n}" for t, n in zip(times, counts, strict=False))]


def says(stream, *words):
    return all(word in " ".join(stream.notes) for word in words)


LABELS = [
    ("day,n", '"%b %d, %Y @ 00:00:00.000"', DAYS),
    ("day,calls", '"%A, %B %d, %Y"', DAYS),
    ("Date,calls", "%m/%d/%y", DAYS),
    ("Date,calls", "%d-%b-%y", DAYS),
    ("Date,calls", "%Y%m%d", DAYS),
    ("Year,Month,Day,Births", "%Y,%m,%d", DAYS),
    ("Year,Month,Day,Births", "%Y,%B,%d", DAYS),
    ("Date,calls", lambda t: (t - dt.datetime(1899, 12, 30)).days, DAYS),
    ("Time,calls", lambda t: f"{(t - dt.datetime(1899, 12, 30)) / DAY:.7f}", HOURS),
    ("date,hour,calls", lambda t: f"{t:%Y-%m-%d},{t.hour}", HOURS),
    ("date,time,calls", "%d.%m.%Y,%H:%M", HOURS),
    ("hour_ending,calls", lambda t: t + DAY / 24, HOURS),
    ("week,cases", "%G-W%V", WEEKS),
    ("week,cases", "%GW%V", WEEKS),
    ("yearweek,cases", "%G%V", WEEKS),
    ("KW,Fälle", "KW %V/%G", WEEKS),
    ("Jahr,Woche,Fälle", "%G,%V", WEEKS),
    ("week,year,cases", "W%V,%G", WEEKS),
    ("Week Ending Date,cases", lambda t: f"{t + 6 * DAY:%m/%d/%Y}", WEEKS),
    ("start,end,cases", lambda t: f"{t:%F},{t + 6 * DAY:%F}", WEEKS),
    ("week,cases", "Week of %d %b %Y", WEEKS),
    ("Month,Falls", "%b %y", MONTHS),
    ("Month,Falls", "%B %Y", MONTHS),
    ("Month,Falls", "%YM%m", MONTHS),
    ("Month,Falls", "%m/%Y", MONTHS),
    ("Month,Falls", "%Y%m", MONTHS),
    ("Month,Falls", "%d/%m/%Y", MONTHS),
    ("Year,Month,Falls", "%Y,%b", MONTHS),
    ("period,Falls", lambda t: f"{(t + 32 * DAY).replace(day=1) - DAY:%F}", MONTHS),
    ("quarter,n", lambda t: f"{t.year} Q{t.month // 3 + 1}", QUARTERS),
    ("year,quarter,n", lambda t: f"{t.year},Q{t.month // 3 + 1}", QUARTERS),
]


@pytest.mark.parametrize(("header", "spell", "times"), LABELS)
@pytest.mark.parametrize("order", [1, -1])
def test_labels(header, spell, times, order):
    stream = one(table(header, spell, times[::order], N[::order]))
    assert (stream.kind, stream.counts.tolist(), stream.times.tolist()) == ("counts", N, times)


@pytest.mark.parametrize(("zone", "hours"), [("PST", -8), ("EST", -5), ("+05:30", 5.5)])
def test_zones_are_kept(zone, hours):
    first = one(table("time,n", f"%F %T {zone}", HOURS)).times[0]
    assert first == HOURS[0].replace(tzinfo=dt.timezone(dt.timedelta(hours=hours)))


@pytest.mark.parametrize("header", ["month,n", "label,n"])
def test_labels_that_cannot_be_read_are_an_error(header):
    lines = table(header, "%Y年%m月", MONTHS)
    with pytest.raises(ValueError, match=r"line 2.*time_column='none'"):
        streams(lines)
    assert one(lines, time_column="none").counts.tolist() == N


def test_days_on_which_the_clocks_change():
    days = pd.date_range("2024-03-20", periods=30, tz="Europe/Paris")
    stream = one(table("time,n", lambda t: t.isoformat(), days))
    assert [t.timestamp() for t in stream.times] == [t.timestamp() for t in days]


def test_the_hour_that_comes_twice():
    hours = pd.date_range("2024-10-26 12:00", periods=30, freq="h", tz="Europe/Paris")
    lines = table("time,n", "%F %H:%M", hours)
    assert one(lines, time_zone="Europe/Paris").counts.tolist() == N
    with pytest.warns(DataWarning, match="time_zone"):
        assert_array_equal(one(lines).counts, [*N[:14], np.nan, *N[16:]])


def test_rows_that_are_left_out():
    counts = [1, *FEW, 1]
    sparse = [row for row in table("day,n", "%F", DAYS, counts) if not row.endswith(",0")]
    assert one(sparse).counts.tolist() == counts
    assert says(one(sparse), "zero", "absent")
    assert_array_equal(np.isnan(one(sparse, absent="missing").counts), np.equal(counts, 0))
    for numbers in (N, counts):
        lines = table("day,n", "%F", DAYS, numbers)
        del lines[5]
        assert_array_equal(one(lines).counts, [*numbers[:4], np.nan, *numbers[5:]])


def test_running_totals():
    totals = np.cumsum(N) + 900
    totals[20:] -= totals[19]
    lines = table("date,requests", "%F", DAYS, totals)
    stream = one(lines)
    assert (stream.counts.tolist(), stream.times.tolist()) == (N[1:], DAYS[1:])
    assert says(stream, "running total", "begun again")
    assert one(lines, cumulative=False).counts.tolist() == totals.tolist()
    with pytest.warns(DataWarning, match="cumulative=True"):
        assert read_counts(io.StringIO("\n".join(lines))).tolist() == totals.tolist()


@pytest.mark.parametrize("mark", ["<5", "*", "suppressed", "1-4", "..", "[c]", "N/A"])
@pytest.mark.parametrize("row", [0, 7, 29])
def test_withheld_cells(mark, row):
    stream = one(table("week,cases", "%F", WEEKS, [*N[:row], mark, *N[row + 1 :]]))
    assert_array_equal(stream.counts, [*N[:row], np.nan, *N[row + 1 :]])


@pytest.mark.parametrize(
    ("top", "foot"),
    [
        ([], [f"Total,{sum(N)}"]),
        ([], [f",{sum(N)}", "Source: the registry"]),
        ([f"Grand Total,{sum(N)}"], []),
        (["yyyy-mm-dd,count"], []),
    ],
)
def test_margins(top, foot):
    header, *rows = table("date,orders", "%F")
    stream = one([header, *top, *rows, *foot])
    assert (stream.counts.tolist(), says(stream, "skipped")) == (N, True)


@pytest.mark.parametrize("name", ["population", "bed days", "requests", "Hours worked"])
def test_denominators(name):
    sizes = [1000 + 7 * n for n in N[::-1]]
    stream = one(table(f"month,{name},errors", "%Y-%m", MONTHS, map("{},{}".format, sizes, N)))
    assert (stream.counts.tolist(), stream.exposure.tolist()) == (N, sizes)
    assert says(stream, "exposure")


PLACES = {"North": N, "South": N[::-1], "West": [n + 5 for n in N]}
LONG = [
    (f"{day:%F}", name, counts[i]) for name, counts in PLACES.items() for i, day in enumerate(DAYS)
]
WIDE = [[f"{day:%F}", *(counts[i] for counts in PLACES.values())] for i, day in enumerate(DAYS)]


@pytest.mark.parametrize(
    "rows",
    [
        [("date", "region", "cases"), *LONG],
        [("date", "region", "value"), *sorted(LONG)],
        [("land", "site", "date", "visits"), *(("UK", b, a, c) for a, b, c in LONG)],
        [("date", "region", "cases"), *LONG, *((row[0], "Total", sum(row[1:])) for row in WIDE)],
        [("date", *PLACES), *WIDE],
        [("date", *PLACES, "Total"), *([*row, sum(row[1:])] for row in WIDE)],
        [("place", "lat", *(row[0] for row in WIDE)), *((k, 1.5, *x) for k, x in PLACES.items())],
    ],
)
def test_several_streams(rows):
    lines = [",".join(map(str, row)) for row in rows]
    found = streams(lines)
    assert {stream.name: stream.counts.tolist() for stream in found} == PLACES
    assert all(stream.times.tolist() == DAYS for stream in found)
    assert read_counts(io.StringIO("\n".join(lines)), stream="south").tolist() == PLACES["South"]


def test_a_row_for_each_case():
    counts = [1, *FEW, 1]
    days = np.repeat([f"{day:%d/%m/%Y}" for day in DAYS], counts)
    lines = ["id,onset,ward,age", *(f"{i},{d},{'AB'[i % 2]},{20 + i}" for i, d in enumerate(days))]
    assert (one(lines).counts.tolist(), one(lines).times.tolist()) == (counts, DAYS)
    assert sum(stream.counts for stream in streams(lines, by="ward")).tolist() == counts
    assert len(one(lines, kind="events").times) == sum(counts)


def test_wider_bins():
    stream = one(table("day,n", "%F"), bin_width="1 week")
    assert stream.times[0] == np.datetime64("2024-02-12")
    assert_array_equal(stream.counts, [np.nan, sum(N[4:11]), sum(N[11:18]), sum(N[18:25]), np.nan])
    assert one(map(str, N), bin_width=10).counts.tolist() == np.reshape(N, (3, 10)).sum(1).tolist()
    with pytest.raises(ValueError, match="multiple"):
        one(table("week,n", "%F", WEEKS), bin_width="1 month")


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About these data"])
    sheet = book.create_sheet("Data")
    for row in [
        ["Calls by day"],
        [],
        ["Date", "Calls"],
        *zip(DAYS, N, strict=True),
        ["Total", sum(N)],
    ]:
        sheet.append(row)
    book.save(tmp_path / "calls.xlsx")
    (stream,) = read(tmp_path / "calls.xlsx")
    assert (stream.counts.tolist(), stream.times.tolist(), says(stream, "'Data'")) == (
        N,
        DAYS,
        True,
    )


@pytest.mark.parametrize(
    "data",
    [
        pd.Series(N, DAYS),
        pd.Series(N, DAYS)[::-1],
        pd.Series(N, pd.PeriodIndex(DAYS, freq="D"), dtype="Int64"),
        pd.DataFrame({"day": [day.date() for day in DAYS], "n": N}),
        pd.DataFrame({"day": [f"{day:%d/%m/%Y}" for day in DAYS], "n": N}),
        pl.DataFrame({"day": DAYS, "n": N}),
        pl.DataFrame({"day": [day.date() for day in DAYS], "n": N}).lazy(),
        {"day": np.array(DAYS, "M8[ns]"), "n": N},
    ],
)
def test_frames(data):
    (stream,) = read(data)
    stream = pickle.loads(pickle.dumps(stream))
    assert (stream.counts.tolist(), stream.times.tolist()) == (N, DAYS)


def test_a_guess_is_a_warning():
    with pytest.warns(DataWarning, match="labels='start'"):
        one(table("week_ending,n", "%F", WEEKS))


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        (["x" * 5_000_000], {}, "line 1.*limit"),
        (["t,n", *(f"{i},5" for i in range(99)), "99000000,5"], {}, "bins, and the limit"),
        (["time", "2020-01-01 00:00:01", "2024-01-01 00:00:07"], {"bin_width": "1s"}, "limit"),
        (
            ["day,site,n", *(f"2020-01-0{d},s{i},5" for d in (1, 2) for i in range(10_001))],
            {},
            "streams",
        ),
        (table("day,n", "%F"), {"stream": "x"}, "no stream"),
        (table("day,n", "%F"), {"absent": "x"}, "absent"),
        (table("day,n", "%F"), {"match": "("}, "regular expression"),
    ],
)
def test_refusals(lines, options, message):
    with pytest.raises(ValueError, match=message):
        streams(lines, **options)


@pytest.mark.parametrize("names", [["s1041", "s1042"], ["10001", "10002"]])
def test_names_may_be_codes(names):
    rows = [f"2024-01-{day:02},{day % 3},{day % 4}" for day in range(1, 9)]
    streams = read(io.StringIO("\n".join([",".join(["week", *names]), *rows])))
    assert [(x.name, x.counts.sum()) for x in streams] == list(zip(names, [9, 12], strict=True))


def test_names_that_differ_only_in_spelling():
    rows = [f"{day:%F},{name},3" for day in DAYS for name in ("East", "West")]
    with pytest.warns(DataWarning, match="'east' and 'East'"):
        read(io.StringIO("\n".join(["date,region,cases", rows[0].lower(), *rows[1:]])))


def test_events_at_serial_times():
    seconds = [32_702, 32_705, 40_001, 90_017]
    text = "time,cause\n" + "".join(f"{45_363 + x / 86_400:.10f},disk\n" for x in seconds)
    (stream,) = read(io.StringIO(text))
    assert_array_equal(stream.times, np.datetime64("2024-03-12") + np.array(seconds, "m8[s]"))
