"""Holidays and the days of the month are learned, and still watched."""

import copy
import json
import pickle
import re
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from pdisorder import Baseline, DataWarning, Monitor, datasets, load, plot, scan

RARE = 30_000
WEEK = np.array([1.2, 1.1, 1.1, 1.1, 1.0, 0.5, 0.4])
DAYS = pd.date_range("2017-01-01", "2023-12-31")
EASTER = pd.to_datetime(
    [
        "2017-04-16",
        "2018-04-01",
        "2019-04-21",
        "2020-04-12",
        "2021-04-04",
        "2022-04-17",
        "2023-04-09",
    ]
)


def on(times, *dates):
    return times.strftime("%m-%d").isin(dates)


def german(times):
    """Some of Germany's holidays. The others have no effect."""
    easter = times.normalize().isin(
        [*(EASTER - pd.Timedelta(days=2)), *(EASTER + pd.Timedelta(days=1))]
    )
    return easter | on(times, "01-01", "05-01", "10-03", "12-25", "12-26")


def draw(means, times, seed=0):
    rng = np.random.default_rng(seed)
    return pd.Series(rng.poisson(means * rng.lognormal(0, 0.02, len(times))), times, float)


def watching(counts, until, every=RARE, **options):
    history = counts[counts.index < until]
    return Monitor(Baseline.fit(history, **options), false_alarm_every=every), counts[
        len(history) :
    ]


def factor_of(name, report):
    return float(re.search(f"{name}: ([\\d.]+) times", str(report))[1])


def dates_of(alarms):
    return [str(alarm.onset_time.date()) for alarm in alarms]


SHOP = draw(900 * np.where(german(DAYS), 0.4, WEEK[DAYS.day_of_week]), DAYS)


@pytest.mark.parametrize("factor", [0, 0.05, 3])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.sampled(1)
def test_holidays_do_not_ring_whatever_their_effect(factor, seed):
    counts = draw(900 * np.where(german(DAYS), factor, WEEK[DAYS.day_of_week]), DAYS, seed)
    monitor, later = watching(counts, "2021-01-02", holidays="DE")
    report = monitor.run(later)
    near = np.convolve(german(DAYS), np.ones(5), "same") > 0
    assert not near[[alarm.bin for alarm in report.alarms]].any()
    off = german(later.index)
    assert np.median(report.expected[off]) == pytest.approx(900 * factor, rel=0.12, abs=3)
    assert (report.low[off] <= 900 * factor).all()
    assert (report.high[off] >= 900 * factor).all()


@pytest.mark.parametrize(("factor", "direction"), [(0, "fall"), (0.2, "fall"), (4, "rise")])
@pytest.mark.sampled(1)
def test_a_change_on_a_holiday_rings(factor, direction):
    monitor, later = watching(SHOP, "2021-01-02", holidays="DE")
    (alarm,) = monitor.run(later.mask(later.index == "2022-10-03", round(360 * factor))).alarms
    assert (alarm.time, alarm.direction) == (pd.Timestamp("2022-10-04"), direction)


def test_a_holiday_that_is_new_gets_a_wide_forecast_in_which_an_outage_rings():
    monitor, later = watching(SHOP["2021-05-30":"2021-12-26"], "2021-09-30", holidays="DE")
    report = copy.copy(monitor).run(later["2021-09-30":"2021-10-06"])
    widths = (report.high - report.low) / report.expected
    assert (report.alarms, widths[3] > 4 * widths[0]) == ([], True)
    assert dates_of(monitor.run(later[:4].mask(on(later.index[:4], "10-03"), 0)).alarms) == [
        "2021-10-03"
    ]


@pytest.mark.parametrize("step", ["h", "15min"])
@pytest.mark.long
def test_a_holiday_has_the_hours_of_a_sunday(step):
    times = pd.date_range("2022-03-01", "2022-12-28", freq=step, tz="Europe/Berlin")
    hours = times.hour + times.minute / 60
    work, rest = (
        np.exp(size * np.cos((hours - peak) * np.pi / 12)) for size, peak in ((1.5, 10), (0.8, 15))
    )
    off = german(times.tz_localize(None))
    counts = draw(200 * np.where(off | (times.day_of_week == 6), rest / 2, work), times)
    monitor, later = watching(counts, "2022-09-01", holidays="DE")
    assert copy.copy(monitor).run(later).alarms == []
    noon = pd.Timestamp("2022-10-03 12:00", tz="Europe/Berlin")
    (alarm,) = monitor.run(
        later[: noon + pd.Timedelta(hours=3)].mask(lambda x: x.index >= noon, 0)
    ).alarms
    assert alarm.onset_time == noon == alarm.time - pd.Timedelta(times.freq)
    assert watching(counts, "2022-09-01")[0].run(later).alarms  # when it is not told


def test_a_week_has_the_effect_of_the_holidays_in_it():
    weeks = (10 * SHOP["2017-01-02":]).resample("W-MON", label="left", closed="left").sum()
    monitor, later = watching(weeks, "2022-01-01", holidays="DE")
    report, easter = monitor.run(later), later.index.isin(EASTER + pd.Timedelta(days=1))
    assert report.alarms == []
    assert report.expected[easter] == pytest.approx(9000 * (WEEK.sum() - 0.8), rel=0.04)


@pytest.mark.parametrize("factor", [0, 0.1])
@pytest.mark.long
def test_one_holiday_that_is_unlike_the_others(factor):
    counts = draw(900 * np.where(on(DAYS, "12-25"), factor, 1), DAYS)
    report = scan(counts, holidays="US", history="2 years", false_alarm_every=RARE)
    assert report.alarms == []
    assert factor_of("Christmas Day", report) == pytest.approx(factor, abs=0.03)


def test_a_batch_that_adds_its_events_rings_when_it_fails():
    batch = DAYS.is_month_end & (DAYS != "2023-03-31")
    counts = draw(np.where(DAYS.day_of_week < 5, 200, 60) + 300 * batch, DAYS)
    assert dates_of(scan(counts, false_alarm_every=RARE).alarms) == ["2023-03-31"]


def test_holidays_and_one_covariate_with_no_season():
    heat = np.random.default_rng(1).normal(size=len(DAYS))
    baseline = Baseline.fit(draw(100 * 1.2**heat, DAYS), holidays="US", covariates={"heat": heat})
    assert "heat: 1.20 times for each 1 more" in repr(baseline)


def test_a_long_ignored_span_invents_no_year():
    histories = (draw(200, DAYS[:730], seed) for seed in range(8))
    found = [Baseline.fit(x, ignore=("2017-01-15", "2018-06-01")).periods for x in histories]
    assert not any(period > 300 for periods in found for period in periods)


def test_the_repeated_hour_does_not_ring_in_wider_bins():
    times = pd.date_range("2021-09-20", "2021-11-10", freq="h")
    counts = draw(np.where(times == "2021-11-07 01:00", 2000, 1000), times)
    with pytest.warns(DataWarning, match="came twice"):
        report = scan(counts, bin_width="2h", time_zone="America/New_York", false_alarm_every=RARE)
    assert report.alarms == []


def test_own_days_are_learned_by_name():
    sales = dict.fromkeys(DAYS[40::97], "sale") | dict.fromkeys(DAYS[77::194], "audit")
    factors = np.array([{"sale": 2.5, "audit": 0.5}.get(sales.get(day), 1) for day in DAYS])
    report = scan(draw(500 * factors, DAYS), holidays=sales, false_alarm_every=RARE)
    assert report.alarms == []
    assert [factor_of(x, report) for x in ("sale", "audit")] == pytest.approx([2.5, 0.5], rel=0.05)


def test_an_unofficial_day_is_learned_beside_the_holidays():
    monitor, later = watching(SHOP * np.where(on(DAYS, "10-31"), 2, 1), "2021-01-02", holidays="DE")
    assert monitor.run(later).alarms == []
    assert "31 Oct: 2 times" in repr(monitor.baseline)


def test_the_summary_names_the_effects():
    # Labour Day of 2017 to 2019 fell on days whose usual means are 1.2, 1.1 and 1.1 times 900.
    report = scan(SHOP, holidays="DE", history=1095)
    assert factor_of("Labor Day", report) == pytest.approx(0.354, rel=0.08)
    assert factor_of("Ascension Day", report) == pytest.approx(1, rel=0.08)


def test_outliers_on_the_same_dates_suggest_holidays():
    (note,) = (x for x in scan(SHOP).notes if "same dates each year" in x)
    assert "3 Oct" in note
    assert "holidays=" in note
    odd = np.random.default_rng(0).random(len(DAYS)) < 0.02
    for counts, options in ((SHOP, {"holidays": "DE"}), (draw(900 - 500 * odd, DAYS), {})):
        assert not any("same dates" in note for note in scan(counts, **options).notes)


@pytest.mark.parametrize(
    ("flags", "name"),
    [
        (DAYS.is_month_end, "the last day of the month"),
        (DAYS.day == 15, "day 15 of the month"),
        (
            DAYS.isin(pd.date_range("2017", "2024", freq="BMS")),
            "the first working day of the month",
        ),
        (DAYS.isin(pd.date_range("2017", "2024", freq="BME")), "the last working day of the month"),
    ],
)
@pytest.mark.sampled(1)
def test_a_day_of_the_month_is_found_and_rings_when_it_fails(flags, name):
    failed = DAYS[flags][-5]
    counts = draw(1000 * WEEK[DAYS.day_of_week] * np.where(flags & (failed != DAYS), 3, 1), DAYS)
    report = scan(counts, history="2 years", false_alarm_every=RARE)
    assert dates_of(report.alarms) == [str(failed.date())]
    assert f"{name}: 3 times" in str(report)


def test_a_monthly_batch_in_hourly_counts():
    times = pd.date_range("2023-01-01", "2023-09-15", freq="h")
    batch = (times.day == 1) & (times.hour == 2) & (times.month != 8)
    report = scan(
        draw(np.where(batch, 3000, 100), times), history="5 months", false_alarm_every=RARE
    )
    assert [(x.onset_time, x.direction) for x in report.alarms] == [
        (pd.Timestamp("2023-08-01 2:00"), "fall")
    ]


def test_months_follow_their_working_days():
    months = draw(1000 * (DAYS.day_of_week < 5), DAYS).resample("MS").sum()
    monitor, later = watching(months, "2022-01-01", periods=[])
    working = pd.Series(DAYS.day_of_week < 5, DAYS).resample("MS").sum()[later.index]
    assert monitor.run(later).expected == pytest.approx(1000 * working.to_numpy(), rel=0.015)


@pytest.mark.long
def test_plain_days_get_no_effects():
    texts = [
        repr(Baseline.fit(draw(50 * WEEK[DAYS.day_of_week], DAYS, seed))) for seed in range(20)
    ]
    assert not any(";" in text for text in texts)


def test_a_restless_weekend_does_not_widen_the_band_of_a_weekday():
    spreads = np.where(DAYS.day_of_week > 4, 0.3, 0.03)
    counts = draw(1e4 * np.random.default_rng(1).lognormal(0, spreads), DAYS)
    monitor, later = watching(counts, "2020-01-01")
    report, weekend = monitor.run(later), later.index.day_of_week > 4
    widths = np.log(report.high / report.low) / 3.92
    assert np.median(widths[weekend]) == pytest.approx(0.3, rel=0.15)
    assert np.median(widths[~weekend]) == pytest.approx(np.sqrt(0.03**2 + 0.02**2 + 1e-4), rel=0.15)


@pytest.mark.long
def test_a_saved_monitor_needs_no_calendar(tmp_path, monkeypatch):
    monitor, later = watching(SHOP, "2020-06-01", holidays="DE")
    monitor.save(tmp_path / "saved.json")
    pickled, whole = pickle.dumps(monitor), monitor.run(later)
    monkeypatch.setitem(sys.modules, "holidays", None)
    for opened in (load(tmp_path / "saved.json"), pickle.loads(pickled)):
        parts = [opened.run(later[i : i + 333]).expected for i in range(0, len(later), 333)]
        assert_array_equal(np.concatenate(parts), whole.expected)
    record = json.loads((tmp_path / "saved.json").read_text())
    kept = dict(record["baseline"]["known"]["holidays"])["German Unity Day"]
    assert np.datetime64("2045-10-03") in np.array(kept, "M8[D]")


def test_a_state_keeps_its_holidays(tmp_path):
    options = {"state": tmp_path / "state.json", "false_alarm_every": RARE}
    assert scan(SHOP[:"2020"], history=1200, holidays="DE", **options).alarms == []
    assert scan(SHOP[:"2021"], holidays="DE", **options).alarms == []
    assert scan(SHOP[:"2022"], **options).alarms == []


def test_days_that_are_added_to_a_states_calendar_take_effect(tmp_path):
    sales, options = DAYS[40::97], {"state": tmp_path / "state.json", "false_alarm_every": RARE}
    counts = draw(np.where(DAYS.isin(sales), 1500, 500), DAYS)
    assert scan(counts[:"2020"], holidays=sales[sales.year < 2021], **options).alarms == []
    assert scan(counts[:"2021"], holidays=sales[sales.year == 2021], **options).alarms == []
    assert dates_of(scan(counts[:"2022-06"], **options).alarms)[0] == str(
        sales[sales.year == 2022][0].date()
    )


@pytest.mark.long
def test_the_taxis_ring_for_the_storm_and_not_for_the_clocks():
    taxi = datasets.taxi()
    table = {"time": taxi.times, "passengers": taxi.counts}
    with pytest.warns(DataWarning, match="came twice"):
        dates = dates_of(scan(table, holidays="US", time_zone="America/New_York").alarms)
    assert ("2015-01-26" in dates, "2014-11-02" in dates) == (True, False)
    report = scan(table)
    assert any("clocks go back" in note for note in report.notes)
    assert pd.Timestamp("2014-11-02 01:00") not in [alarm.onset_time for alarm in report.alarms]


@pytest.mark.parametrize(
    ("counts", "holidays", "message"),
    [(SHOP, "Atlantis", "Atlantis"), (SHOP.to_numpy(), "DE", "holidays needs dates")],
)
def test_bad_holidays(counts, holidays, message):
    for call in (Baseline.fit, scan):
        with pytest.raises(ValueError, match=message):
            call(counts, holidays=holidays)


@pytest.mark.long
def test_a_plot_marks_holidays_and_ignored_spans():
    report = scan(SHOP, holidays="DE", ignore=[("2022-03-01", "2022-04-01")])
    for found in (report, pickle.loads(pickle.dumps(report))):
        labels = plot.report(found).get_legend_handles_labels()[1]
        assert {"holiday", "ignored"} <= set(labels)
    assert "holiday" not in plot.report(scan(SHOP)).get_legend_handles_labels()[1]
