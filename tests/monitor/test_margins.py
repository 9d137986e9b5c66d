"""Each margin of the thresholds is needed: some streams keep their budget with it, and not without.

Both runs see the same streams, so the difference is the margin's alone.
"""

import numpy as np
import pytest
from scipy.signal import lfilter

from pdisorder import Baseline, DataWarning, Monitor, scan
from pdisorder._monitor import _constants
from pdisorder._monitor._detection._peaks import Tail
from pdisorder._monitor._statespace._variances import Search

pytestmark = pytest.mark.filterwarnings("ignore::pdisorder.DataWarning")


def wandering(rng, size):
    return rng.poisson(100 * np.exp(lfilter([0.04], [1, -0.95], rng.normal(size=size))))


def heavy(freedom):
    return lambda rng, n: rng.poisson(500 * np.exp(0.1 * rng.standard_t(freedom, n).clip(-50, 50)))


def spikes(rng, size):
    return rng.poisson(50 * np.where(rng.random(size) < 0.06, rng.uniform(6, 12, size), 1))


def rate_of(stream, history, every, watched, streams):
    """The false alarms of monitors for rises, over those asked for. Refits are put off."""
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(streams):
        counts = stream(rng, history + watched)
        monitor = Monitor(Baseline.fit(counts[:history]), false_alarm_every=every, direction="rise")
        monitor._state._refit_at = 10**9
        alarms += len(monitor.run(counts[history:]).alarms)
    return alarms * every / (streams * watched)


# The value that removes each, and the arguments of `rate_of`.
MARGINS = {
    "FIT_ERROR": (0, heavy(10), 80, 500, 300, 150),
    "MEMORY_ERROR": (0, wandering, 100, 1000, 500, 80),
    "SINGLE_MARGIN": (0, heavy(10), 400, 5000, 5000, 60),
    "MOST_GROWTH": (0, heavy(5), 400, 2000, 2000, 50),
    "RECORD_LEAD": (0, heavy(3), 400, 400, 400, 100),
    "RECORD_MARGIN": (1, spikes, 400, 2000, 2000, 40),
}


@pytest.mark.parametrize("name", MARGINS)
@pytest.mark.long
def test_a_margin_is_needed(name, monkeypatch):
    without, *case = MARGINS[name]
    assert rate_of(*case) < 1.3
    monkeypatch.setattr(_constants, name, without)
    assert rate_of(*case) > 1.5


@pytest.mark.long
def test_thresholds_must_follow_the_peaks_of_the_history(monkeypatch):
    case = heavy(3), 1000, 250, 1000, 30
    assert rate_of(*case) < 1.3
    monkeypatch.setattr(Tail, "stretch", lambda *_: 1.0)
    assert rate_of(*case) > 2


def test_a_fit_that_has_not_converged_says_so(monkeypatch):
    counts = wandering(np.random.default_rng(0), 600)
    monitor, optimise = Monitor(Baseline.fit(counts[:100])), Search.optimise
    monkeypatch.setattr(Search, "optimise", lambda search, logs: optimise(search, logs, 0))
    for call in (Baseline.fit, monitor.run, scan):
        with pytest.warns(DataWarning, match="did not converge"):
            call(counts)
