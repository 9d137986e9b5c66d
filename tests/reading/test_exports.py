"""What other tools write: odd stamps, codes for names, Parquet, and files in parts."""

import datetime as dt
import gzip
import io
import sys
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from pdisorder import Baseline, DataWarning, read, scan
from pdisorder._cli import main

TIMES = [dt.datetime(2021, 9, 24, 22, 3, 7) + dt.timedelta(seconds=431 * i) for i in range(40)]
DAYS = pd.date_range("2024-02-20", periods=30)
COUNTS = np.random.default_rng(0).poisson(50, (30, 6))


def quietly(source, **options):
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        return read(io.StringIO(source) if isinstance(source, str) else source, **options)


@pytest.mark.parametrize(
    "line",
    [
        "{t:%y%m%d %H%M%S} {i} INFO dfs: block {id} served",
        "{t:%y%m%d} {t.hour:2}:{t:%M:%S} [Note] connection {id} closed",
        "{t:%Y%m%d-%H:%M:%S}:000|step|{id}|on change {i}",
        "{t:%Y%m%d}-{t.hour}:{t.minute}:{t.second}:0|step|{id}|on change {i}",
        "{t:%Y-%m-%d %H:%M:%S}:000 WARN disk {id}",
        "[{t:%m.%d %H:%M:%S}] browser - proxy:{i} open",
        "{t:%d.%m. %H:%M:%S} Fehler im Auftrag {id}",
        "{id} node-{i} unix.hw state_change {unix} 1 link is down",
        "- {unix} {t:%Y.%m.%d} dn{i} {t:%b %d %H:%M:%S} cron: session closed",
        "R02-M1 {t:%Y-%m-%d-%H.%M.%S}.000000 RAS KERNEL INFO {id} corrected",
        "api.log.2021-09-26_13:53:08 {t:%Y-%m-%d %H:%M:%S}.000 {i} INFO served",
        "2021-09-26T13:53:08.log:{t:%Y-%m-%d %H:%M:%S} INFO served",
        "{t:%y/%m/%d %H:%M:%S} INFO executor: task {i} done",
        "{t:%y.%m.%d %H:%M:%S} INFO executor: task {i} done",
    ],
)
def test_stamps_of_logs(line):
    fields = ({"t": t, "i": i, "id": 7919 * i % 1000 + 5000} for i, t in enumerate(TIMES))
    text = "\n".join(
        line.format(**x, unix=int(x["t"].replace(tzinfo=dt.UTC).timestamp())) for x in fields
    )
    (stream,) = quietly(text, year=2021)
    assert [x.replace(tzinfo=None) for x in stream.times.tolist()] == TIMES


def test_a_log_with_no_known_stamp_is_not_read_as_counts():
    with pytest.raises(ValueError, match="looks like a log"):
        quietly("\n".join(f"tick {3 * i} worker took job {i * 7919 % 997}" for i in range(40)))


@pytest.mark.parametrize(
    "codes", ["AL ID MO MS TX WA", "de hr no at fr it", "HH BY NR BE SN TH", "ID MO TX"]
)
def test_codes_are_names_of_streams(codes):
    found = read(pd.DataFrame(counts := COUNTS[:, : len(codes.split())], DAYS, codes.split()))
    assert [x.name for x in found] == codes.split()
    assert (np.transpose([x.counts for x in found]) == counts).all()


def test_a_column_of_ids_is_left_out_aloud():
    (stream,) = read(pd.DataFrame({"day": DAYS, "id": COUNTS[:, 0], "cases": COUNTS[:, 1]}))
    assert any("left out 1 column, 'id'" in note for note in stream.notes)


@pytest.mark.parametrize("first", ["2024-10-25 01:00", "2024-03-29 01:00"])
def test_bins_of_several_local_hours(first):
    times = pd.date_range(first, periods=30, freq="4h").tz_localize("Europe/Paris")
    (stream,) = quietly("time,count\n" + "".join(f"{t.isoformat()},9\n" for t in times))
    assert (list(stream.times), stream.counts.tolist()) == (list(times), [9] * 30)


@pytest.mark.parametrize("zone", ["America/Santiago", "America/Havana"])
def test_plain_dates_where_midnight_is_skipped_or_repeated(zone):
    days = pd.date_range("2024-01-01", "2024-12-31").date
    (stream,) = read(io.StringIO("day,count\n" + "".join(f"{x},9\n" for x in days)), time_zone=zone)
    assert ([x.date() for x in stream.times], stream.counts.tolist()) == (list(days), [9] * 366)


def test_value_counts_are_put_in_order():
    tally = pd.Series(np.arange(30).repeat(COUNTS[:, 0])).value_counts()
    assert read(tally)[0].counts.tolist() == COUNTS[:, 0].tolist()
    assert Baseline.fit(tally).level == Baseline.fit(COUNTS[:, 0]).level


@pytest.mark.parametrize(
    "units", [",persons", ",per day", ",[1/d]", "-,count", ",#", ",-", ",per 100"]
)
def test_a_row_of_units(units):
    rows = [f"{day:%F},{n}" for day, n in zip(DAYS, COUNTS[:, 0], strict=True)]
    assert (
        quietly("\n".join(["date,visits", units, *rows]))[0].counts.tolist()
        == COUNTS[:, 0].tolist()
    )


@pytest.mark.parametrize("error", ["#DIV/0!", "#VALUE!", "#NAME?", "#WERT!", "#NV", "Err:502"])
def test_a_spreadsheets_errors_are_missing(error):
    with pytest.warns(DataWarning, match="as missing"):
        (stream,) = read(io.StringIO(f"day,n\n2024-01-01,4\n2024-01-02,{error}\n2024-01-03,5\n"))
    assert np.isnan(stream.counts).tolist() == [False, True, False]


def test_a_central_european_code_page():
    rows = [f"{day:%F};{town};7" for day in DAYS for town in ("Łódź", "Gdańsk")]
    found = read(io.BytesIO("\n".join(["date;town;n", *rows]).encode("cp1250")))
    assert [x.name for x in found] == ["Łódź", "Gdańsk"]


def test_parquet_and_arrow(tmp_path, monkeypatch):
    times = pd.date_range("2024-03-30", periods=30, freq="h", tz="Europe/Paris")
    frame = pd.DataFrame(
        {"host": pd.Categorical(["a", "b"] * 30), "n": COUNTS[:, :2].ravel()}, times.repeat(2)
    )
    frame.to_parquet(file := tmp_path / "t.parquet")
    for source in (file, pa.Table.from_pandas(frame)):
        a, b = read(source)
        assert (list(a.times), b.name, b.counts.tolist()) == (
            list(times),
            "b",
            COUNTS[:, 1].tolist(),
        )
    (tmp_path / "cut.parquet").write_bytes(file.read_bytes()[:-20])
    with pytest.raises(ValueError, match="cut off or damaged"):
        read(tmp_path / "cut.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ImportError, match=r"pdisorder\[parquet\]"):
        read(file)


@pytest.fixture
def rotated(tmp_path):
    """Across a new year, in stamps that have none."""
    times = [dt.datetime(2023, 12, 30) + dt.timedelta(hours=i) for i in range(121)]
    lines = [f"{t:%b %d %H:%M:%S} box app: failed\n" for t in times]
    (tmp_path / "app.log.10.gz").write_bytes(gzip.compress("".join(lines[:40]).encode()))
    (tmp_path / "app.log.2").write_text("".join(lines[40:120]))
    (tmp_path / "app.log.1").write_text(lines[120])
    (tmp_path / "app.log").touch()
    return times


def test_rotated_logs_in_any_order(rotated, tmp_path, capsys):
    for source in (tmp_path / "app.log*", sorted(map(str, tmp_path.iterdir()))):
        assert read(source, year=2023)[0].times.tolist() == rotated
    assert main(["read", *map(str, tmp_path.iterdir()), "--year", "2023"]) == 0
    assert "121 events from 2023-12-30 to 2024-01-04" in capsys.readouterr().out


def test_a_log_and_its_compressed_copy_count_once(rotated, tmp_path):
    (tmp_path / "app.log.2.gz").write_bytes(gzip.compress((tmp_path / "app.log.2").read_bytes()))
    with pytest.warns(DataWarning, match="begins just as"):
        assert read(tmp_path / "app.log*", year=2023)[0].times.tolist() == rotated


def test_a_table_in_parts(tmp_path):
    frame = pd.DataFrame(COUNTS[:, :2], DAYS.rename("day"), ["north", "south"])
    frame[10:29].to_csv(tmp_path / "a.csv")
    frame[:10][["south", "north"]].to_csv(tmp_path / "b.csv")
    frame[29:].to_csv(tmp_path / "c.csv")
    assert (np.transpose([x.counts for x in read(tmp_path / "*.csv")]) == COUNTS[:, :2]).all()
    (tmp_path / "c.csv").write_text(
        "day,north,south\n2024-03-20,4,5\n2024-03-21,4,6\n2024-03-22,7x,5\n"
    )
    with pytest.raises(ValueError, match=r"c\.csv, line 4: '7x'"):
        scan(tmp_path / "*.csv")
    (tmp_path / "c.csv").write_text("day,west\n2024-03-20,4\n")
    with pytest.raises(ValueError, match=r"c\.csv has the columns"):
        scan(tmp_path / "*.csv")
    with pytest.raises(FileNotFoundError, match=r"\*\.tsv"):
        scan(tmp_path / "*.tsv")


@pytest.mark.parametrize(
    ("line", "options"),
    [
        ("web1 1000000042 {t:%Y-%m-%d %H:%M:%S} took the job", {}),
        ("{t:%d%m%y %H%M%S} INFO took the job", {}),
        ("{t:%m%d%y %H:%M:%S} INFO took the job", {"date_order": "mdy"}),
        ("{later:%Y%m%d-%H:%M:%S}.000+0100 INFO took the job", {"time_zone": "UTC"}),
        ("web1 {unix}000000 GET the page", {}),
    ],
)
def test_stamps_that_could_be_taken_for_others(line, options):
    fields = (
        {
            "t": t,
            "later": t + dt.timedelta(hours=1),
            "unix": int(t.replace(tzinfo=dt.UTC).timestamp()),
        }
        for t in TIMES
    )
    (stream,) = quietly("\n".join(line.format(**x) for x in fields), **options)
    assert [x.replace(tzinfo=None) for x in stream.times.tolist()] == TIMES


@pytest.mark.parametrize(
    ("first", "second", "message", "events"),
    [
        (200, 0, "left out .*a.log", 900),
        (400, 300, "overlap", 1000),
        (300, 600, "may be missing", 600),
    ],
)
def test_logs_that_do_not_join(first, second, message, events, tmp_path):
    lines = [f"{TIMES[0] + dt.timedelta(minutes=i)} took job {i}\n" for i in range(900)]
    (tmp_path / "a.log").write_text("".join(lines[:first]))
    (tmp_path / "b.log").write_text("".join(lines[second:]))
    with pytest.warns(DataWarning, match=message):
        assert len(read(tmp_path / "*.log")[0].times) == events
