"""Rules take the dates of pandas and polars data into account."""

import datetime as dt
import functools

import numpy as np
import pandas as pd
import polars as pl
import pytest

from pdisorder import DataWarning, Model, PhaseType, solve

COUNTS = np.random.default_rng(0).poisson([4] * 30 + [9] * 10)
SERIES = pd.Series(COUNTS, pd.date_range("2024-01-01", periods=40))


@functools.cache
def rule(bin_width=None):
    model = Model(PhaseType.exponential(0.02), 4, 9, time_unit="day", bin_width=bin_width)
    return solve(model, false_alarm=0.01)


@pytest.mark.parametrize(
    "data",
    [SERIES[::-1], SERIES.to_period(), pl.DataFrame({"day": SERIES.index.to_numpy(), "n": COUNTS})],
)
def test_dates_give_the_order(data):
    assert rule(1).run_counts(data) == rule(1).run_counts(COUNTS)
    assert rule(1).model.posterior(data, 31) == rule(1).model.posterior(COUNTS, 31)


def test_a_day_that_is_left_out_is_missing():
    expected = rule(1).run_counts(np.where(np.arange(40) == 3, np.nan, COUNTS))
    with pytest.warns(DataWarning, match="missing"):
        assert rule(1).run_counts(SERIES.drop(SERIES.index[3])) == expected
    for dtype in ("Int64", object):
        holed = SERIES.astype(dtype)
        holed.iloc[3] = pd.NA
        assert rule(1).run_counts(holed) == rule(1).run_counts(holed.tolist()) == expected


def test_weeks_are_not_days():
    with pytest.raises(ValueError, match=r"1 week.*1 day"):
        rule(1).run_counts(SERIES.resample("W").sum())


def test_a_polars_zone():
    start = dt.datetime(2024, 1, 1, tzinfo=dt.UTC)
    times = [start + dt.timedelta(hours=5.5 * i) for i in range(1, 9)]
    zoned = pl.Series(times).dt.convert_time_zone("Asia/Tokyo")
    assert rule().run(zoned, start=start) == rule().run(times, start=start)
    with pytest.raises(TypeError, match="zone"):
        rule().run(zoned, start=start.replace(tzinfo=None))


def test_unix_seconds_are_not_days():
    with pytest.warns(DataWarning, match="Unix"):
        rule().run([1.7e9 + 0.5], start=1.7e9)


def test_days_are_not_bursts():
    with pytest.warns(DataWarning) as caught:
        rule().run(SERIES.index.repeat(COUNTS), start=SERIES.index[0])
    assert "no time of day" in str(caught[0].message)
