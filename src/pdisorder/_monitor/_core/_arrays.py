"""The parts of the arrays that the kernel, its reference and the monitor share.

Saved monitors hold the kernel's state as it is, so a change to it needs a new `METHOD`.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._base import _records
from ..._base._pieces import cached_rows
from ..._base._types import Array, Record

# A baseline or a monitor that was saved with another method is rebuilt from its history.
METHOD = 5

# The columns of a table of bins, by the names under which they are saved. Any covariates follow.
NAMES = (
    "taken",  # the count as the model sees it
    "log_exposure",
    "profile",  # the log of the factor that a long season and the calendar give
    "jump",  # in the log of the level, after this bin
    "anomalous",  # 1 within an episode
    "forecast",  # the filter's, which follows the counts
    "expected",  # the normal, which follows only slowly, and not at all in an episode
    "overdispersion",  # a count's variance is expected * (1 + this)
    "evidence",
    "forecast_overdispersion",  # the same as `overdispersion`, for the forecast
    "in_episode",  # 1 if an episode was open when the bin came. This is never revised.
    "phase",  # the row of the table of phases
    # The rest are no part of the kernel's statistics.
    "count",  # as it was given
    "doubt",  # the standard deviation of the calendar's effect
    "ignored",
    "holiday",
)
COUNT, EXPOSURE, PROFILE, JUMP, ANOMALOUS, FORECAST, EXPECTED, EXCESS, EVIDENCE = range(9)
FORECAST_EXCESS, IN_EPISODE, PHASE = range(EVIDENCE + 1, EVIDENCE + 4)
GIVEN, EFFECT_ERROR, IGNORED, HOLIDAY = range(PHASE + 1, len(NAMES))
FORECASTING = [FORECAST, EXPECTED, EXCESS, FORECAST_EXCESS]
COVARIATES = slice(len(NAMES), None)
# These columns are saved only if they differ from others. In a fitted history they do not.
_DEFAULTS = {"forecast": "expected", "forecast_overdispersion": "overdispersion"}

# The filter's states. One for each regressor follows, such as a harmonic's cosine and its sine.
LEVEL, SLOPE, AR, FIRST_HARMONIC = range(4)
# The two sides, and the number of sizes of change on both together.
RISE, FALL, ALTERNATIVES = 0, 1, 8
# The windows' widths. The first six are judged by the filter's state from before they began, and
# the rest by the normal.
WIDTHS, FROM_THE_FILTER = (1, 2, 4, 8, 16, 32, 1, 8, 32), 6
# The columns of a replay: the odds of each side, which are 0 but where a peak ends, and the score.
# Then each window's score, its count, its forecast or else 0, and the variance of the log of that.
# The kernel's other sums follow.
HIGHEST_ODDS, SCORE = 0, 2
SCORES, SUMS, FORECASTS, VARIANCES = (
    slice(3 + k * len(WIDTHS), 3 + (k + 1) * len(WIDTHS)) for k in range(4)
)
# What a replay is to work out besides the score. Without the windows, it has no columns for them.
ODDS, ALL_WINDOWS = 1, 2
# A table of phases has a row for each bin of a cycle: a factor on the forecast, 1 if the timing is
# so loose there that only the windows judge the bin, and a factor on each window's spread.
PHASE_FACTOR, LOOSE, SCALES = 0, 1, slice(2, None)
NO_PHASES = np.array([[1.0, 0.0, *[1.0] * len(WIDTHS)]])
# What `watch` stops for. One bin may bring several. LARGE says that a withheld change has reached
# the least size, and LIMIT that the counts have been beyond a fixed limit for its duration.
RANG, RETURNED, SETTLED, MISFIT, LARGE, LIMIT = 1, 2, 4, 8, 32, 64
# A cursor may also have used up its prepared rows, or leave a count to the general path.
SPENT, REFUSED = 16, -1


class Noise(NamedTuple):
    linear: float  # a count's variance is mean + linear * mean + quadratic * mean²
    quadratic: float
    persistence: float  # of the AR(1) component, from one bin to the next
    outlier: float  # the score beyond which a count teaches no more
    vague: float  # the variance of the level at which an unobserved filter stops
    fading: float = 1.0  # below 1, the persistence of the first harmonic's state


# A state begins with these. Lengths are in bins.
EPISODE = np.dtype(
    [
        (name, float)
        for name in (
            "sign",  # 1 or -1 in an episode, and else 0
            "age",  # observed bins since the latest alarm, or since an outage
            "lapse",  # all bins since the old normal was left
            "departure",  # the log of the ratio from which an escalation is measured
            "previous",  # the departure of the level that the latest move left
            "onset",  # how long before the latest alarm its change began
            "observed",  # the events from that onset to that alarm
            "expected",
            "since_move",  # the bins in which a new move may have begun
            "moved",  # the events since the last move
            "usual",  # those that the old normal expected there
            "back",  # Page's statistic for a return
            "since_back",  # the bins since that was 0
            "end",  # how many of the latest bins came after the episode that has just ended
            "former",  # the log of the level before the latest change that settled
            "remembered",  # the observed bins for which that is still recalled
            "fit",  # a moving average of the squared scores
            "withheld",  # the bins since the onset of a change that is too small, with its sign
            "stretch",  # the latest bins that have just reached a fixed limit
        )
    ]
)
EPISODE_SIZE = EPISODE.itemsize // 8
# These rows follow. Each has an entry for each of the latest bins, with the oldest first. The first
# three are 0 for a bin that is missing.
PAST = (
    "count",
    "factor",  # the forecast by the normal's seasons, if the log of the level were 0
    "surprise",  # the count less the filter's forecast, or 0 where the timing is loose
    "normal",  # the log of the normal's level
    "level",  # the log of the filter's, from before the bin
    "rest",  # what the filter's AR(1) component and its fresher seasons add to that
    "level_variance",
    "covariance",  # of the level and the log of the forecast
    "variance",  # of the log of the forecast
    "ordinary",  # the part of that which is not the error of a holiday's effect
)
KEPT = max(WIDTHS) + 7  # bins, for the kernel weighs the windows of eight bins together
HEAD_SIZE = EPISODE_SIZE + len(PAST) * KEPT


class Parts(NamedTuple):
    """Views into a state. The moments of a filter are its mean, above its covariance."""

    episode: Any  # a record of the type EPISODE
    past: Array  # a row for each name in PAST
    odds: Array
    absorbed: Array
    moments: Array
    normal: Array  # its states, above a covariance that is kept only in an episode


def new_state(moments: Array) -> Array:
    size = moments.shape[1]
    state = np.zeros(HEAD_SIZE + (1 + size) * (ALTERNATIVES + 2 * size))
    parts = parts_of(state, size)
    parts.moments[:], parts.normal[0], parts.episode["fit"] = moments, moments[0], 1
    parts.normal[0, AR] = 0
    return state


def parts_of(state: Array, size: int) -> Parts:
    first, middle = HEAD_SIZE, HEAD_SIZE + (1 + size) * ALTERNATIVES
    odds = state[first:middle].reshape(-1, ALTERNATIVES)
    filters = state[middle:].reshape(2, -1, size)
    past = state[EPISODE_SIZE:first].reshape(-1, KEPT)
    return Parts(
        np.frombuffer(state, EPISODE, 1)[0], past, odds[0], odds[1:], filters[0], filters[1]
    )


def table_of(counts: Array, log_exposure: Array | float, covariates: int = 0) -> Array:
    bins = np.zeros((len(counts), len(NAMES) + covariates))
    is_varying = np.ndim(log_exposure) > 0
    for rows in cached_rows(bins):
        bins[rows, COUNT] = bins[rows, GIVEN] = counts[rows]
        bins[rows, EXPOSURE] = np.asarray(log_exposure)[rows] if is_varying else log_exposure
    return bins


def as_given(bins: Array) -> Array:
    """A copy without anything that a fit or a watch wrote."""
    bins = bins.copy()
    bins[:, PROFILE:GIVEN] = bins[:, EFFECT_ERROR] = 0
    return bins


def columns_of(bins: Array, names: Iterable[str] = NAMES) -> dict[str, Array]:
    return {name: bins[:, NAMES.index(name)].copy() for name in names}


def table_from(columns: Mapping[str, Array]) -> Array:
    """The inverse of `columns_of`. A column that is absent is 0, and one not known is ignored."""
    covariates = sum(name.startswith("covariate ") for name in columns)
    bins = table_of(columns["count"], 0.0, covariates)
    columns = {name: columns[x] for name, x in _DEFAULTS.items() if x in columns} | dict(columns)
    for i, name in enumerate([*NAMES, *(f"covariate {k}" for k in range(covariates))]):
        if name in columns:
            if len(columns[name]) != len(bins):
                raise ValueError(f"the column {name!r} has the wrong length")
            bins[:, i] = columns[name]
    return bins


def pack_table(bins: Array) -> Record:
    """The columns that `table_from` would fill in by itself are left out."""
    defaults = columns_of(table_of(bins[:, GIVEN], 0.0))
    defaults |= {name: bins[:, NAMES.index(x)] for name, x in _DEFAULTS.items()}
    columns = {
        name: values
        for name, values in columns_of(bins).items()
        if name == "count" or not np.array_equal(values, defaults[name], equal_nan=True)
    }
    columns |= {f"covariate {k}": values for k, values in enumerate(bins[:, COVARIATES].T)}
    return {name: _records.packed(values) for name, values in columns.items()}


def unpack_table(record: Record) -> Array:
    return table_from({name: _records.unpacked(record[name]) for name in record})
