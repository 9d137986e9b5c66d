"""What a fit found in its history that a user should know of."""

import math
from collections import Counter

import numpy as np

from ..._base._calendar import DAY
from ..._base._text import figure, plural, printable, ratio_text, written
from ..._base._types import Array
from .._core._arrays import ANOMALOUS, COUNT, COVARIATES, EXCESS, EXPECTED, FIRST_HARMONIC, JUMP
from ._days import MONTHS, Days
from ._effects import factors
from ._marks import without_shifts
from ._result import FitResult

_MOST_NAMED = 12  # effects of the calendar
_FAR = 4.0  # the score of an outlier that may come back each year


def effects_of(result: FitResult) -> list[str]:
    """What was learned of the calendar and the covariates, in the user's terms."""
    fit, texts = result.fit, []
    if fit.effects and np.nansum(fit.bins[:, COUNT]):
        ranked = sorted(factors(fit.effects).items(), key=lambda x: -abs(math.log(x[1] + 1e-300)))
        texts += [
            f"{printable(name)}: {ratio_text(round(x, 3))} times"
            for name, x in ranked[:_MOST_NAMED]
        ]
        if len(ranked) > _MOST_NAMED:
            texts.append(f"smaller effects of {plural(len(ranked) - _MOST_NAMED, 'more day')}")
    slopes = fit.last[0, FIRST_HARMONIC + bool(fit.effects) :]
    columns = fit.bins[:, COVARIATES].T, slopes, fit.standards[1]
    for name, values, slope, spread in zip(result.inputs.covariates, *columns, strict=False):
        step = 10.0 ** math.floor(math.log10(spread) + 0.5)
        if len(distinct := np.unique(values[np.isfinite(values)])) == 2:
            step = distinct[1] - distinct[0]
        factor = ratio_text(math.exp(slope * step / spread))
        texts.append(f"{printable(name)}: {factor} times for each {step:g} more")
    return texts


def yearly_outliers(result: FitResult, bins: Array, first: int) -> list[str]:
    """The dates on which these bins were far from their forecasts in several years, as "25 Dec"."""
    calendar = result.calendar
    if result.inputs.holidays or not calendar.dated or calendar.step > DAY:
        return []
    with np.errstate(invalid="ignore"):
        scores = np.log((bins[:, COUNT] + 1) / (bins[:, EXPECTED] + 1))
        scores *= np.sqrt(np.minimum(bins[:, EXPECTED], bins[:, COUNT] + 1) / (1 + bins[:, EXCESS]))
    days = Days(calendar, {}).locate(first, len(bins))[0]
    dates: list[str] = []
    for sign in (1, -1):
        outlying = np.unique(days[sign * scores > _FAR]).astype("M8[D]").tolist()
        years = Counter((day.month, day.day) for day in outlying)
        # A date must be odd in more years than chance would give to any of the 366.
        share, span = len(outlying) / (np.ptp(days) + 1), math.ceil((np.ptp(days) + 1) / 365)
        dates += [
            f"{day} {MONTHS[month - 1]}"
            for (month, day), n in sorted(years.items())
            if n > 1 and n >= span / 2 and 366 * math.comb(span, min(n, span)) * share**n < 0.1
        ]
    return dates


def remarks_on(result: FitResult) -> list[str]:
    bins, remarks = result.fit.bins, []

    def time_of(row: int) -> str:
        return written(result.calendar.time(result.end - len(bins) + int(row)))

    marked = np.flatnonzero(bins[:, ANOMALOUS] * np.isfinite(without_shifts(bins)[:, COUNT]))
    if len(marked):
        longest = max(np.split(marked, np.flatnonzero(np.diff(marked) > 1) + 1), key=len)
        remarks.append(
            f"the history has {plural(len(marked), 'bin')} of outbreaks or outages, the longest "
            f"from {time_of(longest[0])}; these give no alarm, and the forecast does not learn "
            "from them"
        )
    if shifts := int(np.count_nonzero(bins[:, JUMP])):
        row = int(abs(bins[:, JUMP]).argmax())
        size = figure(math.exp(bins[row, JUMP]))
        remarks.append(
            f"the history has {plural(shifts, 'lasting shift')} of the level, the largest to "
            f"{size} times by {time_of(row + 1)}; the fit allows for that"
        )
    return remarks
