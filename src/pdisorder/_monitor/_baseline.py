"""What is normal for a stream."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base import _checks, _records
from .._base._calendar import Calendar, spoken
from .._base._pickles import Pickled
from .._base._text import figure
from .._base._types import Array, FilePath, Record, Seed
from .._base._warnings import DataWarning, warn
from ._counts import Given, given_counts, log_exposure
from ._estimation import Fit, estimate
from ._layout import (
    COLUMNS,
    COUNT,
    EXPECTED,
    EXPOSURE,
    FIRST_WAVE,
    LEVEL,
    PROFILE,
    SLOPE,
    WOBBLE,
    blank_state,
    parts_of,
    table_of,
)
from ._profile import profile_at
from ._regression import waves_at

ENOUGH_BINS, ENOUGH_EVENTS, ENOUGH_CYCLES = 30, 10, 2
MAX_PERIODS = 4
_MOST_BINS = 20_000  # that are fitted, unless a season needs more
_MOST_FOR_SEASONS = 200_000


@dataclasses.dataclass(frozen=True, eq=False)
class Learned:
    """A fit, and where it stands in its stream. This is the inner interface of a `Baseline`."""

    fit: Fit
    calendar: Calendar
    candidates: tuple[float, ...]  # periods, of which some may be too long as yet
    end: int  # the index of the bin after the history
    exposure: float | None  # a typical one, if the stream has them

    @classmethod
    def of(
        cls, bins: Array, calendar: Calendar, candidates: tuple[float, ...], end: int, exposed: bool
    ) -> Learned:
        fit = estimate(bins, *_cycles(len(bins), calendar, candidates, end))
        return cls(fit, calendar, candidates, end, _typical_exposure(bins) if exposed else None)

    def again(self, bins: Array, end: int, ignored: NDArray[np.bool_]) -> Learned:
        """The fit to a later stretch of the stream."""
        fit = estimate(
            bins, *_cycles(len(bins), self.calendar, self.candidates, end), self.fit, ignored
        )
        exposure = self.exposure and _typical_exposure(bins)
        return dataclasses.replace(self, fit=fit, end=end, exposure=exposure)

    def seasons(self, first: int, count: int) -> tuple[Array, Array | float]:
        """The waves and the profile of these bins."""
        if not (len(self.fit.frequencies) or len(self.fit.profile)):
            return np.empty((count, 0)), 0.0
        places = self.calendar.places(first, count)
        return waves_at(places, self.fit.frequencies), profile_at(self.fit.profile, places)

    def ahead(self, count: int) -> tuple[Array, Array]:
        """A table of the bins after the history, at a typical exposure, and their waves."""
        bins = table_of(np.zeros(count), math.log(self.exposure or 1))
        waves, bins[:, PROFILE] = self.seasons(self.end, count)
        return bins, waves

    def record(self) -> Record:
        arrays = {name: _records.packed(value) for name, value in vars(self.fit).items()}
        place = {"candidates": list(self.candidates), "end": self.end, "exposure": self.exposure}
        return {"calendar": self.calendar.record(), **place, **arrays}

    @classmethod
    def from_record(cls, record: Record) -> Learned:
        arrays: Record = {
            f.name: _records.unpacked(record[f.name]) for f in dataclasses.fields(Fit)
        }
        for name in arrays.keys() - {"bins"}:
            _checks.finite(name, arrays[name])
        arrays |= {
            "bins": arrays["bins"].reshape(-1, COLUMNS),
            "outbreaks": arrays["outbreaks"] > 0,
        }
        fit, exposure = Fit(**arrays), record["exposure"]
        size = FIRST_WAVE + 2 * len(fit.frequencies)
        sound = len(fit.first_state) == len(fit.last_state) == len(blank_state(size))
        if not (sound and len(fit.drift) == size and len(fit.bins) == len(fit.outbreaks) > 0):
            raise ValueError("the parts of the baseline do not match")
        fit.kernel()
        return cls(
            fit,
            Calendar.from_record(record["calendar"]),
            tuple(_checks.positive("candidates", period) for period in record["candidates"]),
            _checks.integer("end", record["end"], least=len(fit.bins), most=1e15),
            None if exposure is None else _checks.positive("exposure", exposure),
        )


class Baseline(Pickled):
    """What is normal for a stream of counts: its level, seasons, trend and spread.

    Make one with `Baseline.fit`, and watch for departures from it with a `Monitor`. Instances are
    immutable.

    Examples
    --------
    >>> import numpy as np
    >>> days = np.arange(700)
    >>> history = np.random.default_rng(0).poisson(np.where(days % 7 < 5, 50, 20))
    >>> Baseline.fit(history, periods=[7, 30]).periods
    (7.0,)
    """

    def __init__(self, _learned: Learned) -> None:
        if not isinstance(_learned, Learned):
            raise TypeError("make a Baseline with Baseline.fit(history)")
        self._learned = _learned

    @classmethod
    def fit(
        cls,
        history: Any,
        *,
        periods: Iterable[Any] | None = None,
        exposure: ArrayLike | None = None,
    ) -> Baseline:
        """Learn from a history of counts, which may hold a few old outbreaks.

        Parameters
        ----------
        history : array_like, Stream, series or data frame
            The counts of consecutive bins, with NaN for a missing bin. Any dates are used.
        periods : list of durations, optional
            Candidate seasons: numbers of bins or, with dates, `timedelta` or text such as "7 days".
            By default the day, the week and the year, as far as the dates, the bins and the history
            allow. A season that does not help is dropped.
        exposure : array_like, optional
            A known factor on each bin's mean, such as the number of patients.

        Returns
        -------
        Baseline
            As it stands at the end of the history.

        Warns
        -----
        DataWarning
            If the history is short, holds few events, or does not cover a given season twice.
        """
        learned, doubts = learn(given_counts("history", history, exposure), periods)
        for doubt in doubts:
            warn(doubt, DataWarning)
        return cls(learned)

    @property
    def level(self) -> float:
        """A bin's mean at the end of the history, without seasons, per unit of exposure."""
        return math.exp(min(self._mean[LEVEL], 600))

    @property
    def trend(self) -> float:
        """The growth of the logarithm of the level in one bin."""
        return float(self._mean[SLOPE])

    @property
    def periods(self) -> tuple[float, ...]:
        """The seasons that were kept, in bins."""
        fit, found = self._learned.fit, []
        frequencies = list(fit.frequencies)
        if size := len(fit.profile):
            power = abs(np.fft.rfft(fit.profile)) ** 2
            frequencies += list(np.flatnonzero(power > 0.005 * power.sum()) / size)
        for period in sorted(self._learned.candidates):
            orders = [f * period for f in frequencies]
            own = [abs(x - round(x)) < 1e-6 and x > 0.5 for x in orders]
            frequencies = [f for f, taken in zip(frequencies, own, strict=True) if not taken]
            found += [period] * any(own)
        return tuple(found)

    @property
    def spread(self) -> float:
        """A typical count's standard deviation about its level, over that of a Poisson count."""
        fit = self._learned.fit
        dispersion, scatter, _, _, persistence = fit.noise
        wobble = fit.drift[WOBBLE] / (1 - persistence**2)
        return math.sqrt(1 + dispersion + (scatter + wobble) * np.median(fit.bins[:, EXPECTED]))

    def sample(self, bins: int, *, rng: Seed = None, exposure: ArrayLike | None = None) -> Array:
        """Draw a future in which nothing changes, though the level goes on drifting.

        Parameters
        ----------
        bins : int
            How many bins to draw, from the end of the history on.
        rng : int or numpy.random.Generator, optional
            The seed or source of the random numbers.
        exposure : array_like, optional
            That of each bin. The default is a typical one of the history.

        Returns
        -------
        ndarray, shape (bins,)
            The counts.
        """
        from scipy.signal import lfilter

        learned, fit, random = self._learned, self._learned.fit, _checks.generator(rng)
        bins = _checks.integer("bins", bins, least=0, most=1e8)
        exposure = learned.exposure if exposure is None else exposure
        waves, profile = learned.seasons(learned.end, bins)
        offsets = log_exposure(exposure, learned.calendar, learned.end, bins) + profile
        _, _, mean, covariance = parts_of(fit.last_state, len(fit.drift))
        start = random.multivariate_normal(mean, covariance, check_valid="ignore")
        steps = random.standard_normal((bins, len(start))) * np.sqrt(fit.drift)
        paths = start + steps.cumsum(axis=0)
        dispersion, scatter, strays, width, kept = fit.noise
        wobble = lfilter([1], [1, -kept], np.append(start[WOBBLE], steps[:, WOBBLE]))[1:]
        logs = paths[:, LEVEL] + paths[:, SLOPE].cumsum() + wobble + offsets
        means = np.exp(np.clip(logs + (waves * paths[:, FIRST_WAVE:]).sum(axis=1), -300, 27))
        excess = (1 + dispersion + scatter * means) * np.where(
            random.random(bins) < strays, width, 1
        ) - 1
        counts = random.poisson(np.minimum(random.gamma(means / excess, excess), 1e12))
        return np.asarray(np.minimum(counts, _checks.MAX_COUNT), float)

    def save(self, path: FilePath) -> None:
        """Write the baseline as JSON, for `pdisorder.load`.

        Parameters
        ----------
        path : path
            The file to write. It is replaced whole or not at all.
        """
        _records.write(path, "baseline", self._record())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Baseline) and self._record() == _records.record_of(other)

    def __hash__(self) -> int:
        return hash((self._learned.end, self.level))

    def __repr__(self) -> str:
        calendar = self._learned.calendar
        seasons = [
            spoken(p * calendar.step) if calendar.dated else f"{p:.6g} bins" for p in self.periods
        ]
        per = "per unit of exposure" if self._learned.exposure else "a bin"
        return (
            f"Baseline(level {figure(self.level)} {per}, "
            f"seasons: {' and '.join(seasons) or 'none'}, "
            f"trend {round(100 * self.trend, 3) + 0:+g}% a bin, "
            f"spread {self.spread:.3g} times Poisson)"
        )

    @property
    def _mean(self) -> Array:
        return parts_of(self._learned.fit.last_state, len(self._learned.fit.drift)).mean

    def _record(self) -> Record:
        return self._learned.record()

    @classmethod
    def _from_record(cls, record: Record) -> Baseline:
        return cls(Learned.from_record(record))

    def _pack(self) -> Record:
        return self._record()

    def _unpack(self, record: Record) -> None:
        self._learned = Learned.from_record(record)


def learned_of(baseline: Baseline) -> Learned:
    return baseline._learned  # noqa: SLF001


def most_bins(candidates: tuple[float, ...]) -> int:
    """How much of a history is fitted."""
    return int(max([_MOST_BINS, *(4 * period for period in candidates)]))


def _cycles(
    size: int, calendar: Calendar, candidates: tuple[float, ...], end: int
) -> tuple[Array, list[float]]:
    """The places of the history's bins, and the seasons that it is long enough for."""
    periods = [period for period in candidates if ENOUGH_CYCLES * period <= size]
    return calendar.places(end - size, size), periods


def _typical_exposure(bins: Array) -> float:
    return math.exp(np.median(bins[np.isfinite(bins[:, COUNT]), EXPOSURE][-100:]))


def learn(given: Given, periods: Iterable[Any] | None) -> tuple[Learned, list[str]]:
    """The fit to a history, and the doubts about it."""
    calendar, size = given.calendar or Calendar(), len(given.counts)
    if periods is None:
        candidates = tuple(p for p in calendar.seasons() if 4 * p <= _MOST_FOR_SEASONS)
    else:
        candidates = valid_periods(periods, calendar)
    bins = given.table(calendar, 0)[-most_bins(candidates) :]
    observed, events = int(np.isfinite(bins[:, COUNT]).sum()), np.nansum(bins[:, COUNT])
    if observed < 2:
        raise ValueError(
            f"history is too short: it has {observed} observed bin(s), and nothing can be learned "
            f"from fewer than 2; {ENOUGH_BINS} or more would be enough"
        )
    doubts = [
        f"the history has only {observed} observed bins, so its spread is uncertain and false "
        f"alarms may come more often than asked; {ENOUGH_BINS} bins or more would be enough"
    ] * (observed < ENOUGH_BINS)
    if events < ENOUGH_EVENTS:
        found = f"has only {events:.0f} event(s)" if events else "is all zero"
        doubts.append(
            f"the history {found}, so only a clear rise can be detected; wider bins or a longer "
            f"history with {ENOUGH_EVENTS} events or more would be enough"
        )
    doubts += [
        f"the history of {calendar.span(size)} is too short for a season of "
        f"{calendar.span(period)}, which is left out until "
        f"{calendar.span(math.ceil(ENOUGH_CYCLES * period))} have been seen"
        for period in candidates
        if periods is not None and ENOUGH_CYCLES * period > size
    ]
    return Learned.of(bins, calendar, candidates, size, given.exposure is not None), doubts


def valid_periods(periods: Any, calendar: Calendar) -> tuple[float, ...]:
    listed = (
        periods if isinstance(periods, Iterable) and not isinstance(periods, str) else [periods]
    )
    found = sorted({calendar.bins_in("periods", period) for period in listed})
    _checks.integer("the number of periods", len(found), least=0, most=MAX_PERIODS)
    for period in found:
        if not 2 <= period <= _MOST_FOR_SEASONS / 4:
            raise ValueError(
                f"periods holds a season of {period:g} bins; it must be from 2 to "
                f"{_MOST_FOR_SEASONS // 4:,} bins long, so change the width of the bins"
            )
    return tuple(found)
