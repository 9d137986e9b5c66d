"""The quick paths for counts, whole numbers and dates, against quadrature and `Rule.run`."""

import datetime as dt
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

from pdisorder import Model, PhaseType, solve

pytestmark = pytest.mark.filterwarnings("ignore::pdisorder.DataWarning")


def log_odds_by_quadrature(prior, before, after, counts):
    """Of a change by the end of bins of width 1."""
    odds = -np.inf
    for i, count in enumerate(counts):

        def gain(u, count=count):
            return count * np.log1p((after / before - 1) * u) - (after - before) * u

        peak = float(np.clip((count - before) / (after - before), 0, 1))
        top = gain(peak)
        fresh, _ = integrate.quad(
            lambda u, end=i + 1, top=top: prior.pdf(end - u) * np.exp(gain(u) - top),
            *(0, 1),
            points=np.clip(peak + np.array([-0.1, -0.01, 0, 0.01, 0.1]), 0, 1),
            epsabs=0,
            epsrel=1e-12,
        )
        odds = special.logsumexp([odds + gain(1), np.log(fresh) + top])
    return odds - prior.logsf(len(counts))


@pytest.mark.parametrize("rates", [(0.1, 0.4), (10, 14), (8, 0.01), (2000, 2100), (300, 900)])
@pytest.mark.parametrize(
    "prior", [stats.expon(scale=1e6), stats.expon(scale=9), stats.weibull_min(2.5, scale=90)]
)
def test_the_posterior_on_counts(prior, rates):
    counts = np.random.default_rng(0).poisson([rates[0]] * 70 + [np.mean(rates)])
    for size in (70, 71):
        right = special.expit(log_odds_by_quadrature(prior, *rates, counts[:size]))
        found = Model(prior, *rates, bin_width=1).posterior(counts[:size], size)
        assert found == pytest.approx(right, rel=1e-9, abs=0)


@pytest.mark.parametrize("kind", [int, float, np.int64, np.uint8])
def test_counts_one_at_a_time(kind):
    rule = solve(Model(PhaseType.erlang(2, 0.002), 100, 130, bin_width=0.1), false_alarm=1e-3)
    counts = np.random.default_rng(1).poisson([10] * 3000 + [13] * 100)
    detector, whole = rule.detector(), rule.run_counts(counts)
    any(detector.update_count(kind(count)) for count in counts)
    assert (detector.alarm, detector.probability) == (whole.alarm, whole.probability)
    for bad in (-1, 0.5, 10**13, 10**400, True, "3"):
        with pytest.raises((TypeError, ValueError), match="count"):
            detector.update_count(bad)


NIGHT = dt.datetime(2024, 10, 26, 23, 0, 0, 250_000, tzinfo=dt.UTC)  # the clocks go back in it
FORMS = {
    "int": int,
    "numpy int": np.int64,
    "naive": lambda s: NIGHT.replace(tzinfo=None) + dt.timedelta(0, s, s),
    "zoned": lambda s: (NIGHT + dt.timedelta(0, s, s)).astimezone(ZoneInfo("Europe/Paris")),
    "date": lambda s: dt.date(2024, 1, 1) + dt.timedelta(s // 5000),
    "pandas": lambda s: pd.Timestamp(NIGHT) + pd.Timedelta(s * (10**9 + 1), "ns"),
    "seconds": lambda s: np.datetime64("1969-12-31T23:00") + np.timedelta64(s, "s"),
    "nanoseconds": lambda s: (
        np.datetime64("1969-12-31T23:00") + np.timedelta64(s * (10**9 + 1), "ns")
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_events_one_at_a_time(form):
    rate = 60 if form == "date" else 1
    model = Model(
        PhaseType.exponential(1e-6), rate / 60, rate / 59.99, time_unit="day" if rate > 1 else "s"
    )
    rule, rng = solve(model, false_alarm=1e-3), np.random.default_rng(2)
    start, *times = map(FORMS[form], [0, *rng.integers(1, 120, 300).cumsum().tolist()])
    detector = rule.detector(start=start)
    assert not any(map(detector.update, times))
    assert detector.probability == rule.run(times, start=start).probability
    other = FORMS["naive" if form in ("zoned", "pandas") else "zoned"](10**7)
    for bad in (start, True, pd.NaT, other):
        with pytest.raises((TypeError, ValueError), match="time"):
            detector.update(bad)
