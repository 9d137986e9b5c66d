"""Forecasts, and the table that a scan writes."""

import pickle

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from pdisorder import Baseline, Monitor, plot, scan
from pdisorder._cli import main

WEEK = np.array([1.2, 1.1, 1.1, 1.1, 1.0, 0.5, 0.4])


def daily(means, seed=0):
    days = pd.date_range("2021-01-04", periods=len(means), name="day")
    return pd.Series(np.random.default_rng(seed).poisson(means), days, name="count")


def test_it_knows_the_week_the_trend_and_the_holidays():
    days = pd.date_range("2021-01-04", "2023-12-31")
    means = 2000 * WEEK[days.day_of_week] * np.exp(np.arange(len(days)) / 1000)
    means[(days.month == 12) & (days.day == 25)] *= 0.2
    holidays = {f"{year}-12-25": "Christmas" for year in range(2021, 2025)}
    ahead = Monitor(Baseline.fit(daily(means)[:-60], holidays=holidays)).forecast("60 days")
    assert (ahead.times == days[-60:]).all()
    errors = abs(ahead.expected / means[-60:] - 1)
    assert (np.delete(errors, [52, 53, 54]).max() < 0.03, errors[53] < 0.5) == (True, True)


def test_its_moments_are_those_of_the_models_futures():
    rng = np.random.default_rng(1)
    level = np.cumsum(rng.normal(0, 0.02, 700)) + rng.normal(0, 0.1, 700)
    baseline = Baseline.fit(
        rng.poisson(300 * WEEK[np.arange(700) % 7] * np.exp(level)), periods=[7]
    )
    futures = np.array([baseline.sample(50, rng=rng) for _ in range(3000)])
    ahead = Monitor(baseline).forecast(50, level=0.8)
    assert ahead.expected == pytest.approx(futures.mean(axis=0), rel=0.02)
    assert np.array([ahead.low, ahead.high]) == pytest.approx(
        np.quantile(futures, [0.1, 0.9], axis=0), rel=0.04
    )
    assert (np.diff(((ahead.high - ahead.low) / ahead.expected)[::14]) > 0).all()


def test_in_an_episode_it_goes_on_and_the_band_holds_the_old_normal():
    monitor = Monitor(Baseline.fit(daily([200] * 300), periods=[]))
    monitor.run(np.full(10, 600))
    before, ahead = pickle.dumps(monitor), monitor.forecast(3)
    assert ahead.expected == pytest.approx([600] * 3, rel=0.03)
    assert ((ahead.low < 200) & (ahead.high > 600)).all()
    assert pickle.dumps(monitor) == before
    assert repr(pickle.loads(pickle.dumps(ahead))) == "Forecast(3 bins from 2021-11-10)"


def test_it_needs_and_uses_the_exposure_and_the_covariates():
    rng = np.random.default_rng(0)
    trials, offer = rng.integers(500, 1500, 400), rng.random(400) < 0.3
    counts = rng.binomial(trials, 0.4 * 1.5**offer)
    monitor = Monitor(Baseline.fit(counts, exposure=trials, covariates={"offer": offer}))
    ahead = monitor.forecast(3, exposure=[1000, 100, np.nan], covariates={"offer": [0, 1, 0]})
    assert ahead.expected == pytest.approx([400, 60, np.nan], rel=0.03, nan_ok=True)
    assert ahead.high[0] - ahead.low[0] == pytest.approx(3.92 * (1000 * 0.24) ** 0.5, rel=0.2)
    with pytest.raises(ValueError, match="give exposure here too"):
        monitor.forecast(3)
    with pytest.raises(ValueError, match="the covariate 'offer' is missing"):
        monitor.forecast(3, exposure=1)
    with pytest.raises(ValueError, match="level must lie strictly between 0 and 1"):
        monitor.forecast(3, level=95)


NAMES = ["=1+1", "@SUM(A1)", "-2;=3", 'a "plain", name']


@pytest.fixture
def shops(tmp_path):
    means = 300 * WEEK[np.arange(280) % 7]
    frame = pd.DataFrame({name: daily(means * (i + 1) ** 2, i) for i, name in enumerate(NAMES)})
    frame.to_csv(tmp_path / "shops.csv")
    return str(tmp_path / "shops.csv")


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_the_table_has_the_reports_bins_and_those_to_come(shops, ending, tmp_path):
    path = tmp_path / f"bins.{ending}"
    assert main(["scan", shops, "--table", str(path), "--forecast", "1 week"]) == 0
    found = (
        pd.DataFrame(pq.read_table(path).to_pydict())
        if ending == "parquet"
        else pd.read_csv(path, parse_dates=["time"])
    )
    guard = "'" if ending == "csv" else ""
    assert found["stream"].unique().tolist() == [*(guard + x for x in NAMES[:3]), NAMES[3]]
    past, ahead = found[~found["forecast"]], found[found["forecast"]]
    for name, values in scan(shops).table().items():
        if name == "time":
            assert (past[name] == values).all()
        elif name != "stream":
            np.testing.assert_allclose(past[name], values, rtol=1e-11)
    assert ahead["bin"].tolist() == [*range(280, 287)] * 4
    assert ahead["expected"][:7].tolist() == pytest.approx(300 * WEEK, rel=0.05)
    assert (ahead["count"].isna() & (ahead["low"] < ahead["expected"])).all()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--forecast", "7"], "name its file with --table"),
        (["--table", "bins.xlsx"], "use .csv or .parquet"),
        (["--table", "bins.csv", "--forecast", "0"], "--forecast must be positive"),
        (["--table", "shops.csv"], "is also an input"),
    ],
)
def test_a_table_that_cannot_be_written_is_refused(shops, flags, message, capsys, monkeypatch):
    monkeypatch.chdir(shops.removesuffix("shops.csv"))
    assert main(["scan", shops, *flags]) == 2
    assert message in capsys.readouterr().err


def test_the_plot_shows_the_history():
    counts = np.random.default_rng(0).poisson([50] * 300)
    counts[40] = 77
    ax = plot.report(scan(counts, history=200))
    (corners,) = (x.get_paths()[0].vertices for x in ax.collections if x.get_label() == "history")
    assert (ax.get_xlim(), [40, 77] in corners.tolist()) == ((0, 300), True)
