"""Frames and Parquet files: their types, and what is left unread."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pdisorder import read
from pdisorder._reading._formats import _arrow

DAYS = pd.date_range("2024-03-04", periods=20)
COUNTS = np.random.default_rng(0).poisson(50, 20)


def saved(table, folder, **options):
    pq.write_table(table, path := folder / "t.parquet", **options)
    return path


@pytest.mark.parametrize("way", ["pandas", "polars", "arrow", "parquet"])
@pytest.mark.parametrize("gap", [False, True])
def test_long_keys_keep_every_digit(way, gap, tmp_path):
    keys = [2**62 + 1, 2**62 + 2, *[None] * gap]
    table = pa.table(
        {"day": DAYS.repeat(len(keys)), "account": keys * 20, "n": COUNTS.repeat(len(keys))}
    )
    data = {
        "pandas": pd.DataFrame(table.to_pydict() | {"account": pd.array(keys * 20, "Int64")}),
        "polars": pl.from_arrow(table),
        "arrow": table,
        "parquet": saved(table, tmp_path),
    }[way]
    assert [x.name for x in read(data, by="account")] == [str(x or "(empty)") for x in keys]


@pytest.mark.parametrize(
    "frequency", ["D", "h", "min", "W", "W-SAT", "M", "Q", "Q-MAR", "Y", "Y-JUN"]
)
def test_periods_begin_where_pandas_says(frequency, tmp_path):
    periods = pd.period_range("1999-03-04", periods=20, freq=frequency)
    pd.DataFrame({"when": periods, "n": COUNTS}).to_parquet(path := tmp_path / "p.parquet")
    assert (read(path)[0].times == periods.start_time.to_numpy()).all()
    # Where pandas is not imported, only the field's metadata tell.
    notes = {
        "ARROW:extension:name": "pandas.period",
        "ARROW:extension:metadata": f'{{"freq": "{frequency}"}}',
    }
    values, _ = _arrow.values_of(
        pa.array(periods.asi8), pa.field("when", pa.int64(), metadata=notes)
    )
    assert (values == periods.start_time.to_numpy()).all()


@pytest.mark.parametrize("partitions", [["shop"], ["day"], ["shop", "day"]])
def test_a_partitioned_folder(partitions, tmp_path):
    frame = pd.DataFrame(
        {"day": DAYS.date.repeat(2), "shop": ["a", "b"] * 20, "n": COUNTS.repeat(2)}
    )
    frame.to_parquet(tmp_path, partition_cols=partitions)
    (tmp_path / "_SUCCESS").touch()
    assert {x.name: x.counts.tolist() for x in read(tmp_path)} == dict.fromkeys(
        "ab", COUNTS.tolist()
    )


def test_a_chunked_array_keeps_its_zone():
    times = DAYS.tz_localize("Asia/Tokyo") + pd.to_timedelta(COUNTS, unit="s")
    (stream,) = read(pa.chunked_array([pa.array(times[:9]), pa.array(times[9:])]))
    assert [x.isoformat() for x in stream.times] == [x.isoformat() for x in times]


@pytest.mark.parametrize("way", ["polars", "arrow", "parquet"])
def test_types_that_are_not_used_do_no_harm(way, tmp_path):
    frame = pl.DataFrame(
        {"day": DAYS.to_numpy().repeat(2), "shop": ["a", "b"] * 20, "n": COUNTS.repeat(2)}
    )
    frame = frame.with_columns(
        pl.col("shop").cast(pl.Categorical),
        inner=pl.struct("n", "shop"),
        items=pl.concat_list("n", "n"),
    )
    frame.write_parquet(path := tmp_path / "p.parquet")
    streams = read({"polars": frame, "arrow": frame.to_arrow(), "parquet": path}[way])
    assert {x.name: x.counts.tolist() for x in streams} == dict.fromkeys("ab", COUNTS.tolist())
    assert any("'inner', 'items'" in note for note in streams[0].notes)


@pytest.fixture
def columns_read(monkeypatch):
    names, column = [], _arrow.Parquet.column
    monkeypatch.setattr(
        _arrow.Parquet, "column", lambda self, x: names.append(x) or column(self, x)
    )
    return names


@pytest.mark.parametrize("dictionary", [True, False])
def test_long_messages_are_left_unread(dictionary, columns_read, tmp_path):
    table = pa.table(
        {"day": DAYS, "n": COUNTS, "message": [f"{i}" + "x" * 10**5 for i in range(20)]}
    )
    (stream,) = read(saved(table, tmp_path, use_dictionary=dictionary))
    assert (stream.counts.tolist(), columns_read) == (COUNTS.tolist(), ["day", "n"])


@pytest.mark.parametrize(("rows", "columns"), [(30 * 10**6, 1), (2, 25_000), (5000, 5000)])
@pytest.mark.sampled(1)
def test_a_limit_is_applied_before_any_column_is_read(rows, columns, columns_read, tmp_path):
    column = np.resize(np.int8([3, 5, 2, 7]), rows)
    path = saved(pa.table({f"s{i}": column for i in range(columns)}), tmp_path)
    with pytest.raises(ValueError, match="limit"):
        read(path)
    assert columns_read == []
