"""The user's least size and fixed limits. Both look only at the table of bins.

A change that the tests have found is withheld while it is smaller than the least size. It shows
that size once all its bins together do, or once its latest bins do and also stand out from its
earlier ones. So a change that grows rings then, and the noise of a steady small one does not.

A fixed limit is passed while each of the latest observed bins, for its duration, is at or beyond
its ratio to normal. A missing bin neither counts nor breaks the run.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...._base._types import Array, Record
from ..._policy import Policy
from .._arrays import COUNT, EXPECTED, FORECAST, FORECAST_EXCESS
from ._evidence import LOOKBACK

_STANDS_OUT = 4  # standard errors


def large_stretch(policy: Record, bins: Array, withheld: float) -> int:
    """How many of the latest bins show the least size, or 0. `_arrays.py` explains `withheld`."""
    sign, least = int(np.sign(withheld)), Policy(policy["min_ratio"], policy["min_excess"])
    bins = bins[::-1][: int(min(abs(withheld), LOOKBACK))]
    if not sign * (bins[0, COUNT] - bins[0, EXPECTED]) > 0:
        return 0
    seen = np.flatnonzero(~np.isnan(bins[:, COUNT]))
    variances = bins[:, FORECAST] * (1 + bins[:, FORECAST_EXCESS])
    counts, expected, variances = np.cumsum(
        [bins[seen, COUNT], bins[seen, EXPECTED], variances[seen]], axis=1
    )
    if least.is_large(counts[-1], expected[-1], sign):
        return len(bins)
    best, highest = 0, float(_STANDS_OUT)
    for i in np.flatnonzero(least.is_large(counts[:-1], expected[:-1], sign)):
        earlier = expected[-1] - expected[i]
        gap = counts[i] - expected[i] * (counts[-1] - counts[i]) / earlier
        if (score := sign * gap / np.sqrt(variances[i] * expected[-1] / earlier)) > highest:
            best, highest = int(seen[i]) + 1, score
    return best


def limits_passed(policy: Record, bins: Array) -> tuple[int, int]:
    """The sign of any limit that is passed, and the longest run that has passed one just now."""
    side = length = 0
    for sign, duration, run in _runs(policy, bins):
        if len(run) >= duration:
            side = sign
        if len(run) == duration:
            length = max(length, int(run[-1]) + 1)
    return side, length


def nears_limit(policy: Record, bins: Array, least: int) -> bool:
    """Whether a run of at least so many bins is on its way to a limit, or has just reached one."""
    return any(min(least, most) <= len(run) <= most for _, most, run in _runs(policy, bins))


def _runs(policy: Record, bins: Array) -> Iterator[tuple[int, float, Any]]:
    """Each limit's sign and duration, and how far back each bin of its latest run lies."""
    bins = bins[::-1][:LOOKBACK]
    for ratio, duration in zip(policy["ratios"], policy["durations"], strict=True):
        if not duration:
            break
        seen, sign = np.flatnonzero(~np.isnan(bins[:, COUNT])), 1 if ratio > 1 else -1
        beyond = sign * (bins[seen, COUNT] - ratio * bins[seen, EXPECTED]) >= 0
        yield sign, duration, seen[: np.append(beyond, False).argmin()]
