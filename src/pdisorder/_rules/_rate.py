"""The rate of a stream, estimated from a period in which it did not change."""

from dataclasses import dataclass

import numpy as np

from .._base import _checks
from .._base._clock import Clock, valid_unit
from .._base._pickles import Pickled
from .._base._types import Time, Times
from .._process import counts_of
from ._dispersion import check_counts, check_events


@dataclass(frozen=True)
class RateEstimate(Pickled):
    """`count` events in `duration` give `rate`, with an exact interval from `low` to `high`."""

    rate: float
    low: float
    high: float
    count: int
    duration: float

    def __repr__(self) -> str:
        return f"RateEstimate(rate={self.rate:.4g}, low={self.low:.4g}, high={self.high:.4g})"


def estimate_rate(
    events: Times,
    *,
    start: Time = 0,
    end: Time | None = None,
    time_unit: str | None = None,
    bin_width: float | None = None,
    confidence: float = 0.95,
) -> RateEstimate:
    """Events per unit of time in a quiet period, with Garwood's interval.

    Parameters
    ----------
    events : array_like, shape (k,)
        The event times of the period, in order. With a `bin_width`, its counts; NaN is missing.
    start, end : time
        The period, if `events` are times. It ends at the last event by default.
    time_unit : str, optional
        The unit of the rate, as in `Model`. It is needed for dates.
    bin_width : float, optional
        Says that `events` holds the counts of bins of this width.
    confidence : float
        The least chance that the interval covers the rate.

    Returns
    -------
    RateEstimate
        The rate per unit of time, and its confidence interval.

    Warns
    -----
    DataWarning
        If the data are plainly not Poisson.

    Examples
    --------
    >>> from pdisorder import datasets
    >>> coal = datasets.coal()
    >>> estimate_rate(coal[coal < 1876], start=1851, end=1876)
    RateEstimate(rate=3.24, low=2.573, high=4.027)
    """
    from scipy.special import gammaincinv

    tail = (1 - _checks.fraction("confidence", confidence)) / 2
    clock = Clock(start, valid_unit(time_unit))
    if bin_width is None:
        times, duration = clock.window(events, end)
        count = len(times)
        check_events(times)
    else:
        if end is not None:
            raise ValueError("end does not apply to counts, whose bins say how long the period is")
        width = _checks.positive("bin_width", bin_width)
        counts = counts_of(events, width, clock)
        duration = width * int(np.isfinite(counts).sum())
        count = int(np.nansum(counts))
        check_counts(counts)
    if duration < _checks.SMALLEST:
        raise ValueError("the period has no length; give an end after start, or at least one count")
    # A period that ends at an event has a fixed count, and then its length is the gamma variable.
    fixed_length = end is not None or bin_width is not None
    low = float(gammaincinv(float(count), tail)) if count else 0.0
    high = float(gammaincinv(float(count + fixed_length), 1 - tail))
    return RateEstimate(count / duration, low / duration, high / duration, count, duration)
