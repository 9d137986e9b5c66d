"""How one bin moves the odds, whatever the rule. Passes at every cost and level share it."""

import math
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev
from numpy.polynomial.legendre import leggauss

from .._base._types import Array
from .._model import Model, process_of
from .._process import CountProcess, Process
from ._survey import Survey

_NODES = chebyshev.chebpts1(48)
_FIT = chebyshev.chebvander(_NODES, 47) * np.r_[1, np.full(47, 2)] / 48  # values to coefficients
_MOST_KEPT = 2**24  # numbers in the transitions that are kept for later passes
_MOST_LEVELS = 2048  # of exposure, whose counts are kept


def information(process: Process, exposure: float) -> float:
    """The Kullback-Leibler divergence of one bin at this exposure, which is 0 for event times."""
    ratio = process.ratio
    return process.rate_before * process.width * exposure * (ratio - 1 - math.log(ratio))


def blur(process: Process) -> float:
    """The spread of a bin's log-likelihood ratio if its count is as good as continuous, or else 0.

    That takes many events, each of which tells little, in a bin that does not decide by itself.
    Following whole counts then moves the false alarm by less than 0.1%.
    """
    jump = abs(math.log(process.ratio))
    mean = process.rate_before * process.width * process.mean_exposure
    smooth = mean >= 100 and jump <= 0.1 and information(process, process.greatest_exposure) <= 4
    return jump * math.sqrt(mean) if smooth else 0


class Binning:
    """Bins are named by their starts."""

    def __init__(self, model: Model, survey: Survey) -> None:
        self.process = process_of(model).require(CountProcess, "EventScheme")
        self.model, self.survey, self.width = model, survey, self.process.width
        self._within: dict[float, tuple[float, float]] = {}
        self._transitions: dict[tuple[int, float], Array] = {}
        self._kept = 0
        self._counts = lru_cache(_MOST_LEVELS)(self._likely_counts)

    def within(self, starts: Array) -> Array:
        """Each bin's hazard, and the mean time by which a change inside it precedes its end."""
        new = [start for start in starts.tolist() if start not in self._within]
        if new:
            found = zip(*self._integrate(np.array(new)), strict=True)
            self._within.update(zip(new, found, strict=True))
        return np.array([self._within[start] for start in starts.tolist()]).T

    def transitions(self, starts: Array, most: int) -> list[Array]:
        """For each bin, the chance, the factor and the fresh odds of up to `most` counts."""
        found, exposures = [], self.process.bin_exposures(starts)
        for start, exposed in zip(starts.tolist(), exposures.tolist(), strict=True):
            # Rounding must not make two levels of exposure out of one.
            level = float(f"{exposed:.12g}") if self.process.exposure else exposed
            counts, chances, moments = self._counts(level, most)
            if (rows := self._transitions.get((len(counts), start))) is None:
                rows = np.empty((3, len(counts)))
                rows[0] = chances
                self._map(start, counts, moments, rows[1:])
                if self._kept < _MOST_KEPT:
                    self._transitions[len(counts), start] = rows
                    self._kept += rows.size
            found.append(rows)
        return found

    def count_of_counts(self, most: int) -> int:
        """How many counts `transitions` tells apart in a usual bin."""
        return len(self._counts(self.width * self.process.mean_exposure, most)[0])

    def _likely_counts(self, exposed: float, most: int) -> tuple[Array, Array, Array]:
        """The likely counts of an unchanged bin, thinned to `most`; their chances and moments."""
        counts, chances = np.zeros(1), np.ones(1)
        if exposed:
            counts, chances = _poisson(self.process.rate_before * exposed, most)
        return counts, chances, self.process.filter(0.0).moments(exposed, counts)

    def _map(self, start: float, counts: Array, moments: Array, out: Array) -> None:
        if self.process.filter(start + self.width).bin_maps(start, self.width, moments, out):
            return
        logs = self._interpolated(start, counts) if len(counts) > 2 * len(_NODES) else None
        np.exp(np.minimum(self._logs(start, counts) if logs is None else logs, 340), out=out)

    def _logs(self, start: float, counts: Array) -> Array:
        logs, end = np.empty((2, len(counts))), start + self.width
        self.process.filter(end).bin_steps(start, end, counts, logs)
        return logs

    def _interpolated(self, start: float, counts: Array) -> Array | None:
        """`_logs` from a few counts, if their series shows that it is smooth enough."""
        middle, half = (counts[-1] + counts[0]) / 2, (counts[-1] - counts[0]) / 2
        logs = self._logs(start, middle + half * _NODES)
        if not np.isfinite(logs).all() or abs((series := logs @ _FIT)[:, -2:]).max() > 1e-6:
            return None
        return np.ascontiguousarray(chebyshev.chebval((counts - middle) / half, series.T))

    def _integrate(self, starts: Array) -> tuple[Array, Array]:
        law, ends = self.process.law, starts + self.width
        cuts = np.union1d(np.append(starts, ends), self.survey.times)
        owner = np.searchsorted(starts, cuts[:-1], side="right") - 1
        inside = (owner >= 0) & (cuts[:-1] < ends[owner])
        left, width, owner = cuts[:-1][inside], np.diff(cuts)[inside], owner[inside]
        nodes, weights = leggauss(5)
        inner = left[:, None] + width[:, None] * (nodes + 1) / 2
        totals = law.cumulative_hazard(np.concatenate([starts, ends, inner.ravel()]))
        before, after, during = np.split(totals, [len(starts), 2 * len(starts)])
        changed = -np.expm1(before[owner, None] - during.reshape(inner.shape))
        delays = np.bincount(owner, changed @ weights * width / 2, len(starts))
        return np.clip(after - before, 1e-13, 1e100), delays.clip(0)


def _poisson(mean: float, most: int) -> tuple[Array, Array]:
    reach = 8 * math.sqrt(mean) + 15
    stride = math.ceil(2 * reach / most)
    counts = np.arange(max(math.floor(mean - reach), 0), mean + reach, stride, dtype=float)
    # Differences of logarithms keep their digits however large the counts.
    middle = counts[:-1] + (stride + 1) / 2
    gains = stride * np.log(mean / middle) + (stride**3 - stride) / (24 * middle**2)
    logs = np.append(0, gains.cumsum())
    chances = np.exp(logs - logs.max())
    likely = chances > 1e-15 * min(mean, 1)
    return counts[likely], chances[likely] / chances[likely].sum()
