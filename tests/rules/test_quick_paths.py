"""The quick paths for counts, whole numbers and dates, against quadrature and `Rule.run`."""

import datetime as dt
import math
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

from pdisorder import Model, PhaseType, solve

pytestmark = pytest.mark.filterwarnings("ignore::pdisorder.DataWarning")


def log_odds_by_quadrature(shape, scale, before, after, counts):
    """Of a change by the end of each bin of width 1, under a Weibull prior."""
    odds = [-math.inf]
    for end, count in enumerate(counts.tolist(), 1):

        def gain(u, count=count):
            return count * math.log1p((after / before - 1) * u) - (after - before) * u

        peak = min(max((count - before) / (after - before), 0), 1)

        def integrand(u, end=end, peak=peak):
            x = (end - u) / scale
            return shape / scale * x ** (shape - 1) * math.exp(gain(u) - gain(peak) - x**shape)

        points = np.clip(peak + np.array([-0.1, -0.01, 0, 0.01, 0.1]), 0, 1)
        fresh, _ = integrate.quad(integrand, 0, 1, points=points, epsabs=0, epsrel=1e-12)
        odds.append(np.logaddexp(odds[-1] + gain(1), math.log(fresh) + gain(peak)))
    return odds + (np.arange(len(odds)) / scale) ** shape


@pytest.mark.parametrize("rates", [(0.1, 0.4), (10, 14), (8, 0.01), (2000, 2100), (300, 900)])
@pytest.mark.parametrize(("shape", "scale"), [(1, 1e6), (1, 9), (2.5, 90)])
def test_the_posterior_on_counts(shape, scale, rates):
    counts = np.random.default_rng(0).poisson([rates[0]] * 70 + [np.mean(rates)])
    right = special.expit(log_odds_by_quadrature(shape, scale, *rates, counts))
    model = Model(stats.weibull_min(shape, scale=scale), *rates, bin_width=1)
    assert model.posterior(counts, np.arange(72)) == pytest.approx(right, rel=1e-9, abs=0)


@pytest.mark.parametrize("kind", [int, float, np.int64, np.uint8])
@pytest.mark.long
def test_counts_one_at_a_time(kind):
    rule = solve(Model(PhaseType.erlang(2, 0.002), 100, 130, bin_width=0.1), false_alarm=1e-3)
    counts = np.random.default_rng(1).poisson([10] * 3000 + [13] * 100)
    detector, whole = rule.detector(), rule.run_counts(counts)
    assert any(detector.update_count(kind(count)) for count in counts)
    assert (detector.alarm, detector.probability) == (whole.alarm, whole.probability)
    for bad in (-1, 0.5, 10**13, 10**400, True, "3"):
        with pytest.raises((TypeError, ValueError), match=r"^count\b"):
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
        with pytest.raises((TypeError, ValueError), match=r"^time\b"):
            detector.update(bad)
