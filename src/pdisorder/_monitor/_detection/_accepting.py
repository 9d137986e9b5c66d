"""The user's word that the level from some bin on is the new normal.

These functions work on the parts of the kernel's state, and return the jump in the log of the level
for the table, from which later fits know of it.
"""

import math

import numpy as np

from ..._base._types import Array
from .. import _constants as c
from .._core._arrays import (
    ANOMALOUS,
    AR,
    FORECAST,
    FORECAST_EXCESS,
    IN_EPISODE,
    LEVEL,
    SLOPE,
    Parts,
)

# A level that is set to one count is given this many times that count's variance, so that the same
# count can then teach it with hardly any double use.
_DOUBT = 10.0


def covers(accepted: int, onset: int, rang: int) -> bool:
    """Return whether a change had begun by an accepted bin. One that rang late is dated loosely."""
    return accepted >= onset - c.TOGETHER - (rang - onset)


def first_alarm(parts: Parts, recent: Array, index: int) -> tuple[int, int]:
    """Return the onset and the bin of the alarm with which the open episode left the normal."""
    lapse = int(parts.episode["lapse"])
    before = recent[: max(len(recent) - lapse - 1, 0)][::-1]
    is_part = (before[:, ANOMALOUS] > 0) & (before[:, IN_EPISODE] == 0)
    rang = index - 1 - lapse
    return rang - int(np.append(is_part, False).argmin()), rang


def settle(parts: Parts) -> float:
    """Take the filter's level as the normal, and forget all evidence and any former level."""
    episode, normal = parts.episode, parts.normal[0]
    held = normal[LEVEL] + episode["lapse"] * normal[SLOPE]
    jump = parts.moments[0, LEVEL] - held if episode["sign"] else 0.0
    parts.normal[:], parts.odds[:], parts.absorbed[:] = parts.moments, 0, 0
    normal[AR] = 0
    for name in ("sign", "end", "since_move", "remembered"):
        episode[name] = 0
    return float(jump)


def loosen(parts: Parts, row: Array) -> None:
    """Make the level as uncertain as the forecast of this row, so that it soon finds a new one."""
    variance = (1 + row[FORECAST_EXCESS]) / max(row[FORECAST], 1e-100)
    parts.moments[1 + LEVEL, LEVEL] += min(variance, c.VAGUE)


def restart_at(parts: Parts, count: float, row: Array) -> float:
    """Move the level to a count that has yet to be watched. `row` holds its forecast."""
    ratio = (count + 1) / (row[FORECAST] + 1)  # A few events say little, so they move it little.
    variance = min(_DOUBT * (1 + row[FORECAST_EXCESS] * ratio) / (count + 1), 1)
    parts.moments[0, LEVEL] += math.log(ratio)
    settle(parts)
    parts.episode["former"] = parts.moments[0, LEVEL]  # The kernel keeps this up with the trend.
    parts.moments[0, LEVEL] -= variance / 2  # which the forecast's mean gains from the variance
    parts.moments[1 + LEVEL, LEVEL] += variance
    return math.log(ratio)


def moved_since_restart(parts: Parts) -> float:
    """Return what the later counts have added to the jump, which one count gave only roughly."""
    return float(parts.normal[0, LEVEL] - parts.episode["former"])
