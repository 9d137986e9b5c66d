"""Ignored spans, covariates, and counts that are a large share of their exposure."""

import copy
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import released
from numpy.testing import assert_array_equal
from released import BURST, FIRST_MINUTE, FOLDER, OUTAGE
from scipy import stats
from scipy.signal import lfilter
from simulated_watch import at_once

from pdisorder import Baseline, DataWarning, Monitor, load, scan
from pdisorder._cli import main

RARE = 30_000
HOURS = pd.date_range("2024-05-01", periods=700, freq="h")
RNG = np.random.default_rng(0)
STEADY = pd.Series(RNG.poisson(300, 700), HOURS, float)
HEAT = 18 + lfilter([3], [1, -0.8], RNG.normal(size=700))
RAIN = RNG.exponential(size=700) * (RNG.random(700) < 0.3)
MEANS = 400 * np.exp(0.04 * (HEAT - 18) - 0.1 * RAIN)
VISITS = pd.DataFrame(
    {"visits": RNG.poisson(MEANS), "heat": HEAT, "rain": RAIN}, HOURS.rename("time")
)


def with_zeros(*spans):
    counts = STEADY.copy()
    for start, stop in spans:
        counts.iloc[start:stop] = 0
    return counts


def test_an_ignored_span_is_as_if_it_were_missing_but_is_still_shown():
    counts, spans = (
        with_zeros((100, 180), (500, 504), (600, 602)),
        [HOURS[[100, 180]], HOURS[[500, 504]]],
    )
    report = scan(counts, ignore=list(map(tuple, spans)), false_alarm_every=RARE)
    blanked = counts.mask((counts == 0) & (HOURS[600] > HOURS))
    assert [alarm.bin for alarm in report.alarms] == [600]
    assert_array_equal(report.expected, scan(blanked, false_alarm_every=RARE).expected)
    assert_array_equal(report.counts, counts[report.bins[0] :])


def test_planned_work_survives_saving_and_its_end_is_not_included(tmp_path):
    monitor, counts = (
        Monitor(Baseline.fit(STEADY[:300]), false_alarm_every=RARE),
        with_zeros((400, 405)),
    )
    untold = copy.copy(monitor)
    monitor.ignore(HOURS[400], HOURS[404])
    monitor.save(tmp_path / "saved.json")
    assert [x.bin for x in load(tmp_path / "saved.json").run(counts[300:]).alarms] == [404]
    assert [x.bin for x in untold.run(counts[300:]).alarms] == [400]


def test_a_span_in_the_past_is_unlearned():
    counts = STEADY.to_numpy() // np.repeat([1, 2, 1], [400, 200, 100])
    monitor = Monitor(Baseline.fit(counts[:600]), false_alarm_every=RARE)
    assert monitor.baseline.level == pytest.approx(150, rel=0.03)
    monitor.ignore(400, 600)
    report = monitor.run(counts[600:])
    assert (report.alarms, report.expected[0]) == ([], pytest.approx(300, rel=0.03))


def test_a_later_scan_may_add_a_span(tmp_path):
    counts, options = with_zeros((500, 504), (600, 602)), {"state": tmp_path / "state.json"}
    scan(counts[:450], false_alarm_every=RARE, **options)
    scan(counts[200:480], ignore=f"{HOURS[500]}/{HOURS[504]}", **options)
    assert [alarm.bin for alarm in scan(counts[300:], **options).alarms] == [600]


def test_a_watch_keeps_the_span_that_it_was_given(tmp_path):
    def minute(index):
        return np.datetime64(FIRST_MINUTE + 60 * index, "s").astype(str) + "Z"

    arguments, now = (
        [FOLDER / "watched.json", "--state", tmp_path / "state.json"],
        FIRST_MINUTE + 10**6,
    )
    span = f"{minute(BURST.start)}/{minute(BURST.stop)}"
    assert at_once([*arguments, "--ignore", span], now, released.log(230, 235)).news == []
    news = at_once(arguments, now, released.log(230, OUTAGE.stop + 9)).news
    assert {x["onset"] for x in news} == {OUTAGE.start}


def test_the_flags(tmp_path, capsys):
    table = VISITS.assign(visits=VISITS["visits"] * ~HOURS.isin(HOURS[[500, 600]]))
    table.to_csv(file := tmp_path / "visits.csv")
    flags = ["--covariate", "heat", "--covariate", "rain", "--holidays", "US", "--history", "400"]
    flags += ["--ignore", f"{HOURS[500]}/{HOURS[501]}", "--false-alarm-every", "10 years"]
    assert main(["scan", str(file), *flags, "--json", "-o", str(tmp_path / "saved.json")]) == 0
    assert [x["bin"] for x in json.loads(capsys.readouterr().out)["alarms"]] == [600]
    assert main(["watch", str(tmp_path / "saved.json")]) == 2
    assert "needs covariates" in capsys.readouterr().err


def test_a_span_that_ends_before_it_begins_changes_nothing():
    monitor = Monitor(Baseline.fit(STEADY))
    before = pickle.dumps(monitor)
    with pytest.raises(ValueError, match="before it begins"):
        monitor.ignore("2024-07-02", "2024-07-01")
    assert pickle.dumps(monitor) == before


def test_covariates_explain_the_counts_and_show_a_change():
    table = VISITS.assign(visits=np.round(VISITS["visits"] * np.where(HOURS[600] <= HOURS, 1.2, 1)))
    report = scan(table, covariates=["heat", "rain"], history=400, false_alarm_every=RARE)
    assert [(x.stream, 600 <= x.bin <= 602) for x in report.alarms] == [("visits", True)]
    assert report.expected[:200] == pytest.approx(MEANS[400:600], rel=0.03)
    assert "heat: 1.5 times for each 10 more; rain: 0.90 times for each 1 more" in str(report)


FORMS = {
    "names": lambda x: (x, ["heat", "rain"]),
    "frame": lambda x: (x["visits"], VISITS[["heat", "rain"]]),
    "mapping": lambda x: (x["visits"], {"heat": x["heat"].tolist(), "rain": x["rain"].to_numpy()}),
    "array": lambda x: (x["visits"], x[["heat", "rain"]].to_numpy()),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_covariates_gives_the_same(form, tmp_path):
    def monitor_of(counts, covariates):
        return Monitor(Baseline.fit(counts, covariates=covariates))

    whole = monitor_of(*FORMS["names"](VISITS[:200])).run(VISITS[200:])
    monitor_of(*FORMS[form](VISITS[:200])).save(tmp_path / "saved.json")
    monitor = load(tmp_path / "saved.json")
    for visits, heat, rain in VISITS[200:210].to_numpy():
        given = [heat, rain] if form == "array" else {"rain": rain, "heat": heat}
        monitor.update(visits, covariates=given)
    counts, covariates = FORMS[form](VISITS[210:])
    assert_array_equal(monitor.run(counts, covariates=covariates).expected, whole.expected[10:])


def test_a_state_knows_its_covariates(tmp_path):
    options = {"state": tmp_path / "state.json", "false_alarm_every": RARE}
    scan(VISITS[:500], covariates=["heat", "rain"], **options)
    assert scan(VISITS[:600], **options).expected == pytest.approx(MEANS[499:600], rel=0.04)
    with pytest.raises(ValueError, match="other covariates"):
        scan(VISITS, covariates=["heat"], **options)


def test_a_bin_without_its_covariate_is_passed_over_aloud():
    monitor = Monitor(Baseline.fit(VISITS[:400], covariates=["heat", "rain"]))
    with pytest.warns(DataWarning, match="'heat' is missing in 1 bin,"):
        assert monitor.update(0, covariates={"heat": None, "rain": 0}) is None
    assert monitor.update(None) is None
    assert monitor.update(0, covariates={"heat": 18, "rain": 0}).direction == "fall"


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ({"heat": np.full(700, 18)}, "'heat' is 18 throughout"),
        ({"heat": np.full(700, np.nan)}, "'heat' is missing throughout"),
        ({"heat": HEAT[:5]}, "each of 700 bins"),
        ({"heat": np.where(RAIN > 0, np.inf, 1)}, "heat.* is inf"),
        (["heat"], "need a data frame"),
        (np.ones((700, 13)), "the limit is 12"),
    ],
)
def test_bad_covariates(covariates, message):
    with pytest.raises(ValueError, match=message):
        Baseline.fit(STEADY.to_numpy(), covariates=covariates)


def test_a_sentinel_does_not_erase_an_effect():
    table = VISITS.assign(heat=VISITS["heat"].mask(HOURS[50] == HOURS, -9999))
    with pytest.warns(DataWarning, match="-9999|is missing in 1 bin"):
        assert "heat: 1.49 times" in repr(Baseline.fit(table, covariates=["heat", "rain"]))


def test_a_flag_that_one_stream_has_not_yet_shown():
    sale = np.arange(700) % 9 == 0
    shops = [
        pd.DataFrame(
            {"time": HOURS, "shop": name, "count": STEADY.to_numpy() * (1 + 2 * on), "sale": on}
        )
        for name, on in (("a", 1 * sale), ("b", 0 * sale))
    ]
    with pytest.warns(DataWarning, match="'b', the covariate 'sale' is constant"):
        assert set(scan(pd.concat(shops), by="shop", covariates="sale").table()["stream"]) == {
            "a",
            "b",
        }
    assert "sale: 3 times for each 1 more" in str(
        scan(shops[0].drop(columns="shop"), covariates="sale")
    )


def test_covariates_must_be_those_of_the_history():
    monitor = Monitor(Baseline.fit(VISITS, covariates=["heat", "rain"]))
    with pytest.raises(ValueError, match="'rain' is missing"):
        monitor.update(400, covariates={"heat": 18})
    with pytest.raises(ValueError, match="fitted without any"):
        Monitor(Baseline.fit(STEADY)).run([300], covariates={"heat": [18]})
    with pytest.raises(ValueError, match="snow"):
        scan(VISITS, covariates=["snow"])


def test_a_fall_in_a_large_share_rings_within_two_weeks():
    rng, delays = np.random.default_rng(0), []
    for _ in range(30):
        trials = rng.poisson(1000, 160)
        counts = rng.binomial(trials, np.where(np.arange(160) < 150, 0.95, 0.92))
        monitor = Monitor(Baseline.fit(counts[:150], exposure=trials[:150]))
        alarm = monitor.run(counts[150:], exposure=trials[150:]).alarms[0]
        delays.append(alarm.bin - 149)
        assert alarm.count == counts[alarm.onset : alarm.bin + 1].sum()
        assert alarm.ratio == pytest.approx(0.92 / 0.95, abs=0.03)
    assert np.quantile(delays, 0.9) <= 2


@pytest.mark.parametrize("share", [0.5, 0.95])
def test_a_share_has_a_binomial_band(share):
    counts = np.random.default_rng(0).binomial(1000, share, 1000)
    baseline = Baseline.fit(counts, exposure=1000)
    report = pickle.loads(pickle.dumps(Monitor(baseline))).run(counts[:1], exposure=1000)
    band = stats.binom.ppf([0.025, 0.975], 1000, share)
    assert [report.low[0], report.high[0]] == pytest.approx(band, abs=4)
    assert (baseline.level, baseline.spread) == pytest.approx((share, np.sqrt(1 - share)), rel=0.1)
    assert baseline.sample(500, rng=0).mean() == pytest.approx(1000 * share, rel=0.01)


@pytest.mark.filterwarnings("ignore:the recent forecasts")
@pytest.mark.parametrize(("trials", "share"), [(1000, 0.95), (1000, 0.999), (30, 0.9), (200, 1)])
@pytest.mark.long
def test_a_steady_share_keeps_its_budget(trials, share):
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(30):
        counts = rng.binomial(trials, share, 1200)
        monitor = Monitor(Baseline.fit(counts[:200], exposure=trials), false_alarm_every=250)
        alarms += len(monitor.run(counts[200:], exposure=trials).alarms)
    assert alarms <= 1.3 * 30 * 4
