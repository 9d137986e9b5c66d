"""Each margin of the thresholds is needed: some streams stay near their budget only with it.

Both runs see the same streams, so the difference is the margin's alone.
"""

import numpy as np
import pytest
from scipy.signal import lfilter

from pdisorder import Baseline, DataWarning, Monitor, scan
from pdisorder._monitor._baseline import tuned_baseline
from pdisorder._monitor._statespace._variances import Search
from pdisorder._monitor._tuning import TUNED

pytestmark = pytest.mark.filterwarnings("ignore::pdisorder.DataWarning")


def wandering(rng, size):
    return rng.poisson(100 * np.exp(lfilter([0.04], [1, -0.95], rng.normal(size=size))))


def heavy(freedom):
    return lambda rng, n: rng.poisson(500 * np.exp(0.1 * rng.standard_t(freedom, n).clip(-50, 50)))


def spikes(rng, size):
    return rng.poisson(50 * np.where(rng.random(size) < 0.06, rng.uniform(6, 12, size), 1))


def rates_of(removal, stream, history, every, watched, streams):
    """The false alarms of monitors for rises over those asked for, before and after a removal."""
    rng = np.random.default_rng(0)
    samples = [stream(rng, history + watched) for _ in range(streams)]

    def rate(tuning):
        alarms = 0
        for counts in samples:
            baseline = tuned_baseline(counts[:history], None, tuning)
            monitor = Monitor(baseline, false_alarm_every=every, direction="rise")
            monitor._state._refit_at = 10**9  # A longer history would need less of a margin.
            alarms += len(monitor.run(counts[history:]).alarms)
        return alarms * every / (streams * watched)

    return rate(TUNED), rate(TUNED._replace(**removal))


# The bounds on the rate with each margin and without it, and the case.
MARGINS = {
    "fit_error": (1.3, 1.5, heavy(7), 80, 500, 300, 2000),
    "memory_error": (1.3, 1.5, wandering, 100, 1000, 500, 800),
    "single_margin": (1.3, 1.5, heavy(10), 400, 5000, 5000, 1000),
    # These streams overrun their budget even with the margin, though by far less.
    "most_growth": (1.6, 2, heavy(5), 400, 2000, 2000, 450),
    "pair_height": (1.3, 2, spikes, 400, 2000, 2000, 200),
}


@pytest.mark.parametrize("name", MARGINS)
@pytest.mark.long
def test_a_margin_is_needed(name):
    most, least, *case = MARGINS[name]
    with_it, without = rates_of({name: (0, 0) if name == "most_growth" else 0}, *case)
    assert with_it < most
    assert without > least


@pytest.mark.long
def test_thresholds_must_follow_the_peaks_of_the_history():
    forgiven = {"score_allowance": 1e9, "odds_allowance": 1e9}
    with_it, without = rates_of(forgiven, heavy(3), 1000, 250, 1000, 80)
    assert with_it < 1.3
    assert without > 2


def test_a_fit_that_has_not_converged_says_so(monkeypatch):
    counts = wandering(np.random.default_rng(0), 600)
    monitor, optimise = Monitor(Baseline.fit(counts[:100])), Search.optimise
    monkeypatch.setattr(Search, "optimise", lambda search, logs: optimise(search, logs, 0))
    for call in (Baseline.fit, monitor.run, scan):
        with pytest.warns(DataWarning, match="did not converge"):
            call(counts)
