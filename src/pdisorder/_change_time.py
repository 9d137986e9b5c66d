"""When the change came, given the data and that it has come.

The odds at a time T are a sum over the times at which the change may have come. The part that is
due to a change by s is the odds at s, times what the hazard and the data between s and T multiply
them by. That part over the whole is the distribution function, which bisection inverts.
"""

import math
from collections.abc import Callable

import numpy as np

from ._base._types import Array
from ._posterior._filter import Filter, Tracker
from ._prior._markov import log
from ._process import CountProcess, Observed, Process

# Of a time s: the log of the odds that are due to a change by s, up to a constant.
LogMass = Callable[[float], float]
_MOST_KNOWN = 256  # states of the filter that are kept between looks


def change_quantiles(process: Process, data: Observed, at: float, levels: Array) -> Array | None:
    """Return the quantiles as times since the start, or None if the change cannot have come."""
    law = process.law
    if law.initial_odds == math.inf:
        return np.zeros(len(levels))
    # Where the prior has ended, the odds are infinite, and the data weigh on all times alike.
    last = min(at, math.nextafter(law.far, 0)) if law.end < math.inf else at
    if isinstance(process, CountProcess):
        log_mass = _for_counts(process, data.values, at, last)
    else:
        log_mass, last = _for_events(process, data, last)
    if (whole := log_mass(last)) == -math.inf:
        # A mark may prove the change at the very time at which another has ruled it out.
        return np.full(len(levels), last) if _is_proved(data, last) else None
    return np.array([_first(log_mass, whole + x, law.start, last) for x in log(levels).tolist()])


def _is_proved(data: Observed, time: float) -> bool:
    return data.ratios is not None and bool((data.ratios[data.values <= time] == np.inf).any())


def _for_events(process: Process, data: Observed, last: float) -> tuple[LogMass, float]:
    process.check_reach(last)
    times = data.values[: np.searchsorted(data.values, last, "right")]
    ratios = np.ones(len(times)) if data.ratios is None else data.ratios[: len(times)]
    if (proofs := np.flatnonzero(ratios == np.inf)).size:  # Later data cannot tell when it came.
        times, ratios, last = times[: proofs[0]], ratios[: proofs[0]], float(times[proofs[0]])
    flow = process.filter(last)
    later = np.append(log(process.ratio * ratios)[::-1].cumsum()[::-1], 0.0)
    # Each look need only follow the events since the latest earlier one.
    known = {0.0: (Tracker.fresh(flow, process.law.initial_odds).snapshot, 0)}

    def log_mass(time: float) -> float:
        snapshot, taken = known[max(x for x in known if x <= time)]
        tracker, log_odds = Tracker(flow, snapshot), np.empty(1)
        count = int(np.searchsorted(times, time, "right"))
        tracker.events_until_alarm(times[taken:count], ratios[taken:count])
        tracker.trace_events(times[:0], None, np.array([time]), log_odds)
        if len(known) < _MOST_KNOWN:
            known[time] = tracker.snapshot, count
        evidence = later[count] - process.drift * process.exposed(time, last)
        return float(log_odds[0] + evidence + _hazard(flow, time, last))

    return log_mass, last


def _for_counts(process: CountProcess, counts: Array, at: float, last: float) -> LogMass:
    width = process.width
    counts = counts[: min(process.whole_bins(at), math.floor(last / width) + 1)]
    starts, flow = np.arange(len(counts) + 1.0) * width, process.filter(at + width)
    log_odds = process.log_odds(Observed(counts), starts)
    evidence = counts * math.log(process.ratio) - process.drift * process.bin_exposures(starts[:-1])
    later = np.append(np.nan_to_num(evidence)[::-1].cumsum()[::-1], [0.0, 0.0])

    def log_mass(time: float) -> float:
        index = int(np.searchsorted(starts, time, "right")) - 1
        seen = index < len(counts)
        end, count = (starts[index + 1], counts[index]) if seen else (time, math.nan)
        factor, fresh = flow.bin_until(starts[index], end, count, time)
        within = np.logaddexp(log_odds[index] + factor, fresh)
        return float(within + later[index + 1] + _hazard(flow, time, last))

    return log_mass


def _hazard(flow: Filter, start: float, end: float) -> float:
    """The hazard from `start` to `end` in the filter's own table, so that its errors cancel."""
    return flow.bin_until(start, end, math.nan, end)[0]


def _first(log_mass: LogMass, wanted: float, low: float, high: float) -> float:
    """Return the first time with some mass, and with as much as is `wanted`."""

    def holds(time: float) -> bool:
        mass = log_mass(time)
        return mass >= wanted and mass > -math.inf

    if holds(low):
        return low
    first, precision = low, (high - low) * 2.0**-80
    while low < (middle := (low + high) / 2) < high and high - low > precision:
        low, high = (low, middle) if holds(middle) else (middle, high)
    return first if high - first <= precision else high
