"""What is normal for a stream."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import _checks, _records
from .._base._calendar import Calendar, spoken
from .._base._pickles import Pickled
from .._base._text import figure
from .._base._types import Array, FilePath, Record, Seed
from .._base._warnings import DataWarning, warn
from .._reading._source import Source
from ._core._arrays import AR, EFFECT_ERROR, EXPECTED, FIRST_HARMONIC, LEVEL, PROFILE, SLOPE, Noise
from ._statespace._counts import Given, given_counts, log_exposure
from ._statespace._inputs import CalendarInputs
from ._statespace._regression import median
from ._statespace._remarks import effects_of
from ._statespace._result import FitResult, learn
from ._tuning import Tuning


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

    _PICKLE_VERSION = 3

    def __init__(self, _result: FitResult) -> None:
        if not isinstance(_result, FitResult):
            raise TypeError("make a Baseline with Baseline.fit(history)")
        self._result = _result

    @classmethod
    def fit(
        cls,
        history: Any,
        *,
        periods: Iterable[Any] | None = None,
        exposure: ArrayLike | None = None,
        holidays: Any = None,
        ignore: Any = None,
        covariates: Any = None,
    ) -> Baseline:
        """Learn from a history of counts, which may hold a few old outbreaks, outages and shifts.

        Parameters
        ----------
        history : array_like, Stream, series or data frame
            The counts of consecutive bins, with NaN for a missing bin. Any dates are used.
        periods : list of durations, optional
            Candidate seasons: numbers of bins or, with dates, `timedelta` or text such as "7 days".
            By default the day, the week and the year, as far as the dates, the bins and the history
            allow. A season that does not help is dropped.
        exposure : array_like, optional
            A known factor on each bin's mean, such as the number of patients. Counts that are a
            large share of it are taken to vary as binomial ones do.
        holidays : str, dates, mapping or path, optional
            A country or a subdivision ("US", "GB-ENG"), a list of dates, a mapping from date to
            name, a file of them, or a list of such things. Their effects are learned, and they are
            still watched. The history needs dates.
        ignore : list of (start, end), optional
            Spans, past or planned, that neither ring nor teach. The end is not included.
        covariates : mapping, data frame, array_like or list of str, optional
            Known numbers for each bin, whose effect on the log of the mean is learned: by name, as
            the columns of an array, or as the names of columns of `history`.

        Returns
        -------
        Baseline
            As it stands at the end of the history.

        Warns
        -----
        DataWarning
            If the history is short, holds few events, or does not cover a given season twice, or
            if the fit did not converge.
        """
        given, source = given_counts("history", history, exposure, covariates), Source("history")
        inputs = CalendarInputs.of(
            given.calendar or Calendar(), len(given.counts), holidays, ignore, source
        )
        result, warnings = learn(given, periods, inputs)
        for warning in warnings:
            warn(warning, DataWarning)
        return cls(result)

    @property
    def level(self) -> float:
        """A bin's mean at the end of the history, without seasons, per unit of exposure."""
        return math.exp(min(self._mean[LEVEL], 600)) / self._result.inputs.scale

    @property
    def trend(self) -> float:
        """The growth of the logarithm of the level in one bin."""
        return float(self._mean[SLOPE])

    @property
    def periods(self) -> tuple[float, ...]:
        """The seasons that were kept, in bins."""
        fit, found = self._result.fit, []
        frequencies = list(fit.frequencies)
        if size := len(fit.profile):
            power = abs(np.fft.rfft(fit.profile)) ** 2
            frequencies += list(np.flatnonzero(power > 0.005 * power.sum()) / size)
        for period in sorted(self._result.candidates):
            orders = [f * period for f in frequencies]
            own = [abs(x - round(x)) < 1e-6 and x > 0.5 for x in orders]
            frequencies = [f for f, taken in zip(frequencies, own, strict=True) if not taken]
            found += [period] * any(own)
        return tuple(found)

    @property
    def spread(self) -> float:
        """A typical count's standard deviation about its level, over that of a Poisson count."""
        fit = self._result.fit
        noise, typical = Noise(*fit.noise), median(fit.bins[:, EXPECTED])
        ar = fit.drift[AR] / (1 - noise.persistence**2)
        ratio = 1 + noise.linear + (noise.quadratic + ar) * typical
        return math.sqrt(ratio / self._result.inputs.scale)

    def sample(self, bins: int, *, rng: Seed = None, exposure: ArrayLike | None = None) -> Array:
        """Draw a future in which nothing changes, though the level goes on drifting.

        Any covariates stay at their means.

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
        ndarray
            The count of each bin.
        """
        from scipy.signal import lfilter

        result, fit, random = self._result, self._result.fit, _checks.generator(rng)
        bins = _checks.integer("bins", bins, least=0, most=1e8)
        exposure = result.exposure if exposure is None else exposure
        table, harmonics = result.ahead(bins)
        profile = table[:, PROFILE] + table[:, EFFECT_ERROR] ** 2 / 2
        harmonics[:, : bool(fit.effects)] = 0  # holidays come as they are forecast
        offsets = log_exposure(exposure, result.calendar, result.end, bins) + profile
        start = random.multivariate_normal(fit.last[0], fit.last[1:], check_valid="ignore")
        steps = random.standard_normal((bins, len(start))) * np.sqrt(fit.drift)
        paths, noise = start + steps.cumsum(axis=0), Noise(*fit.noise)
        ar = lfilter([1], [1, -noise.persistence], np.append(start[AR], steps[:, AR]))[1:]
        logs = paths[:, LEVEL] + paths[:, SLOPE].cumsum() + ar + offsets
        logs += (harmonics * paths[:, FIRST_HARMONIC:]).sum(axis=1)
        means = np.exp(np.clip(logs, -300, 27))
        excess = noise.linear + noise.quadratic * means
        counts = random.poisson(np.minimum(random.gamma(means / excess, excess), 1e12))
        return np.asarray(
            np.minimum(np.rint(counts / result.inputs.scale), _checks.MAX_COUNT), float
        )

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
        return hash((self._result.end, self.level))

    def __repr__(self) -> str:
        calendar = self._result.calendar
        seasons = [
            spoken(p * calendar.step) if calendar.dated else f"{p:.6g} bins" for p in self.periods
        ]
        effects = "".join(f"; {text}" for text in effects_of(self._result))
        per = "per unit of exposure" if self._result.exposure else "a bin"
        return (
            f"Baseline(level {figure(self.level)} {per}, "
            f"seasons: {' and '.join(seasons) or 'none'}, "
            f"trend {round(100 * self.trend, 3) + 0:+g}% a bin, "
            f"spread {self.spread:.3g} times Poisson{effects})"
        )

    @property
    def _mean(self) -> Array:
        return np.asarray(self._result.fit.last[0])

    def _record(self) -> Record:
        return self._result.record()

    @classmethod
    def _from_record(cls, record: Record) -> Baseline:
        return cls(FitResult.from_record(record))

    def _pack(self) -> Record:
        return self._record()

    def _unpack(self, record: Record) -> None:
        self._result = FitResult.from_record(record)


def tuned_baseline(counts: ArrayLike, periods: Iterable[Any] | None, tuning: Tuning) -> Baseline:
    """Fit plain counts with other settings, for the benchmarks that choose them."""
    given = Given(np.asarray(counts, float), None, None)
    return Baseline(learn(given, periods, CalendarInputs(), tuning=tuning)[0])


def result_of(baseline: Baseline) -> FitResult:
    return baseline._result  # noqa: SLF001
