"""Exports in which one detail could lead to a wrong reading."""

import io
import subprocess
import sys

import numpy as np
import pytest

from pdisorder import read

pytestmark = pytest.mark.filterwarnings("ignore::pdisorder.DataWarning")
HOURS = np.datetime64("2024-03-04T00", "s") + 3600 * np.arange(40)
UNEVEN = HOURS + np.random.default_rng(0).integers(0, 3000, 40)
A, B = np.random.default_rng(1).poisson(50, (2, 40)).tolist()


def text_of(header, *columns):
    rows = (",".join(map(str, row)) for row in zip(*columns, strict=True))
    return io.StringIO("\n".join([header, *rows]))


@pytest.mark.parametrize("rows", [np.arange(6), np.flatnonzero(np.arange(40) % 5)])
def test_values_with_a_unit_are_not_events_where_the_times_have_gaps(rows):
    text = text_of("time,load,partial", HOURS[rows], [f"{A[i]} calls" for i in rows], rows < 9)
    with pytest.raises(ValueError, match=r"'load' holds '\d+ calls'"):
        read(text)


def test_a_column_of_truths_yields_to_the_options():
    columns = UNEVEN, ["INFO", "ERROR"] * 20, np.arange(40) % 4 == 0
    assert "10 events among 40" in repr(read(text_of("time,level,cached", *columns)))
    found = read(text_of("time,level,cached", *columns), match="ERROR", exposure="all")
    assert "20 events among 40" in repr(found)
    assert "40 events from" in repr(read(text_of("time,level,cached", *columns), exposure="none"))
    assert "40 events from" in repr(read(text_of("time,deleted", UNEVEN, [False] * 40)))


@pytest.mark.parametrize("by", ["status", "method", "path"])
def test_a_query_string_does_not_pass_for_the_request(by):
    line = '::1 - - [04/Mar/2024:10:{:02}:00 +0000] "GET /a?{}=x HTTP/1.1" 200 5'
    text = "\n".join(line.format(i * i, by) for i in range(7))
    (stream,) = read(io.StringIO(text), by=by)
    assert stream.name == {"status": "200", "method": "GET", "path": "/a"}[by]


def test_a_comment_may_label_its_list_of_fields():
    rows = [f"{str(t).replace('T', ' ')} GET {200 + i % 2} a" for i, t in enumerate(UNEVEN)]
    text = "\n".join(["#Fields: date time cs-method sc-status host", *rows])
    assert [x.name for x in read(io.StringIO(text), by="sc-status")] == ["200", "201"]


@pytest.mark.parametrize("form", ["%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S"])
def test_digits_that_spell_a_date_and_an_hour_are_no_unix_time(form):
    (stream,) = read(text_of("timestamp,views", [x.strftime(form) for x in HOURS.tolist()], A))
    assert (list(stream.times), stream.counts.tolist()) == (HOURS.tolist(), A)


@pytest.mark.parametrize("times", [range(1980, 2020), HOURS.astype(int)])
def test_times_are_no_row_names(times):
    assert read(text_of("time,deaths", times, A, B), stream="deaths")[0].counts.tolist() == A


@pytest.mark.parametrize(
    ("cell", "count"),
    [("33 bep", 33), ("33 [note 1]", 33), ("33E", 33), ("1.2B", 1.2e9), ("1.2 G", 1.2e9)],
)
def test_one_marked_cell(cell, count):
    assert read(text_of("time,n", HOURS, [*A[:9], cell, *A[10:]]))[0].counts[9] == count


def test_bytes_and_resolutions_are_no_counts():
    with pytest.raises(ValueError, match="'33 B' is not a count"):
        read(text_of("time,n", HOURS, [*A[:9], "33 B", *A[10:]]))
    found = read(text_of("time,quality", UNEVEN, ["720p", "1080p"] * 20))
    assert "40 events" in repr(found)


def test_tables_that_count_from_their_own_starts_are_not_joined():
    days = [f"{i:04}" for i in range(40)]
    text = "\n\n".join(
        f"# Start date: {start}\n" + text_of("Nth day,Users", days, counts).read()
        for start, counts in (("20240301", A), ("20240121", B))
    )
    with pytest.raises(ValueError, match="2 tables"):
        read(io.StringIO(text))
    (stream,) = read(io.StringIO(text), sheet=2)
    assert (str(stream.times[0])[:10], stream.counts.tolist()) == ("2024-01-21", B)


def write_part(path, **columns):
    pa, pq = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    path.parent.mkdir(exist_ok=True)
    pq.write_table(pa.table(columns), path)


def test_a_folder_that_is_partitioned_by_a_number(tmp_path):
    write_part(tmp_path / "store=101/a.parquet", time=HOURS, n=A)
    write_part(tmp_path / "store=102/a.parquet", time=HOURS, n=B)
    assert {x.name: x.counts.tolist() for x in read(tmp_path)} == {"101": A, "102": B}


def test_no_part_of_a_folder_is_lost(tmp_path):
    write_part(tmp_path / "a.parquet", time=HOURS[:20], ash=A[:20])
    write_part(last := tmp_path / "b.parquet", time=HOURS[20:], ash=A[20:], elm=B[20:])
    np.testing.assert_equal([x.counts for x in read(tmp_path)], [A, [np.nan] * 20 + B[20:]])
    last.write_bytes(last.read_bytes()[:-30])
    with pytest.raises(ValueError, match=r"'b\.parquet' is cut off"):
        read(tmp_path)


def test_an_index_of_periods_is_read_without_pandas(tmp_path):
    pd, _ = pytest.importorskip("pandas"), pytest.importorskip("pyarrow")
    pd.DataFrame({"n": A}, pd.period_range("2001-01", periods=40, freq="M")).to_parquet(
        tmp_path / "a"
    )
    code = "import pdisorder, sys; print(pdisorder.read(sys.argv[1]))"
    shown = subprocess.check_output([sys.executable, "-c", code, tmp_path / "a"], text=True)
    assert "1 month from 2001-01-01" in shown
