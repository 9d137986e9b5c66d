"""How one bin moves the odds, whatever the rule. Passes at every cost and level share it."""

import math

import numpy as np
from numpy.polynomial import chebyshev
from numpy.polynomial.legendre import leggauss

from .._base._types import Array
from .._model import Model, process_of
from ._mesh import Survey

_NODES = chebyshev.chebpts1(48)
_FIT = chebyshev.chebvander(_NODES, 47) * np.r_[1, np.full(47, 2)] / 48  # values to coefficients


def information(model: Model) -> float:
    """The Kullback-Leibler divergence of one bin, which is 0 for event times."""
    ratio = model.rate_after / model.rate_before
    return model.rate_before * process_of(model).width * (ratio - 1 - math.log(ratio))


def blur(model: Model) -> float:
    """The spread of a bin's log-likelihood ratio if its count is as good as continuous, or else 0.

    That takes many events, each of which tells little, in a bin that does not decide by itself.
    Following whole counts then moves the false alarm by less than 0.1%.
    """
    jump = abs(math.log(model.rate_after / model.rate_before))
    mean = model.rate_before * process_of(model).width
    return jump * math.sqrt(mean) if mean >= 100 and jump <= 0.1 and information(model) <= 4 else 0


class Binning:
    """Bins are named by their starts."""

    def __init__(self, model: Model, survey: Survey) -> None:
        self.model, self.survey, self.width = model, survey, process_of(model).width
        self._within: dict[float, tuple[float, float]] = {}
        self._maps: dict[tuple[int, float], Array] = {}
        self._moments: dict[int, Array] = {}

    def within(self, starts: Array) -> Array:
        """Each bin's hazard, and the mean time by which a change inside it precedes its end."""
        new = [start for start in starts.tolist() if start not in self._within]
        if new:
            found = zip(*self._integrate(np.array(new)), strict=True)
            self._within.update(zip(new, found, strict=True))
        return np.array([self._within[start] for start in starts.tolist()]).T

    def counts(self, most: int) -> tuple[Array, Array]:
        """The counts that an unchanged bin may hold, thinned to `most`, and their chances."""
        mean = self.model.rate_before * self.width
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

    def map_of(self, start: float, counts: Array) -> Array:
        """What each count does to the odds: a row of factors, and a row of fresh odds."""
        if (len(counts), start) not in self._maps:
            self._maps[len(counts), start] = self._map(start, counts)
        return self._maps[len(counts), start]

    def _map(self, start: float, counts: Array) -> Array:
        flow, maps = process_of(self.model).filter(start + self.width), np.empty((2, len(counts)))
        if len(counts) not in self._moments:
            self._moments[len(counts)] = flow.moments(self.width, counts)
        if flow.bin_maps(start, self.width, self._moments[len(counts)], maps):
            return maps
        logs = self._interpolated(start, counts) if len(counts) > 2 * len(_NODES) else None
        return np.exp(np.minimum(self._logs(start, counts) if logs is None else logs, 340))

    def _logs(self, start: float, counts: Array) -> Array:
        logs, end = np.empty((2, len(counts))), start + self.width
        process_of(self.model).filter(end).bin_steps(start, end, counts, logs)
        return logs

    def _interpolated(self, start: float, counts: Array) -> Array | None:
        """`_logs` from a few counts, if their series shows that it is smooth enough."""
        middle, half = (counts[-1] + counts[0]) / 2, (counts[-1] - counts[0]) / 2
        logs = self._logs(start, middle + half * _NODES)
        if not np.isfinite(logs).all() or abs((series := logs @ _FIT)[:, -2:]).max() > 1e-6:
            return None
        return np.ascontiguousarray(chebyshev.chebval((counts - middle) / half, series.T))

    def _integrate(self, starts: Array) -> tuple[Array, Array]:
        law, ends = process_of(self.model).law, starts + self.width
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
