"""The false alarm of a rule for counts, where single bins have large likelihood ratios.

Counts are whole, so the odds gather in clusters, and the false alarm jumps as the threshold passes
one. The backward pass smooths those jumps: its risk is right, but its split into false alarm and
delay can be off by a tenth. Following the clusters forward gets the split right.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from .._base._types import Array
from .._model import Model, process_of
from .._rules._curve import curve_of
from .._rules._rule import Rule
from ._bin_transitions import blur, information
from ._odds_distribution import Atoms
from ._refinement import refine
from ._schemes import CountScheme, Scheme

_INFORMATIVE = 0.25  # Kullback-Leibler divergence of one bin, below which the clusters overlap
_MOST_BINS = 1000  # in the bulk of the prior, for each of them to be looked at
_MOST_COUNTS = 3000


def applies(model: Model) -> bool:
    return information(model) >= _INFORMATIVE and not blur(model)


class Forward:
    """Evaluates any threshold for the model of `scheme`."""

    def __init__(self, scheme: Scheme) -> None:
        assert isinstance(scheme, CountScheme)
        self._scheme = scheme
        self._bins, self._model, self._width = scheme.bins, scheme.model, scheme.width
        self._counts, self._chances = scheme.bins.counts(_MOST_COUNTS)
        self._memory = 3 + math.ceil(8 / information(scheme.model))  # bins
        self._fine, rough, close = (
            np.rint(scheme.knots(scheme.mesh.times(level)) / scheme.width).astype(np.int64)
            for level in (5, 0, 2)
        )
        bulk = max(math.ceil(scheme.mesh.survey.time_of(3.5) / scheme.width), rough[0] + 20)
        every = np.arange(rough[0], bulk) if bulk - rough[0] < _MOST_BINS else close[close < bulk]
        self._looks = np.union1d(every[every <= rough[-1]], rough)

    def optimal(self, rtol: float) -> Rule:
        """The scheme's best rule. The backward pass is refined for the risk alone."""
        return self.corrected(refine(self._scheme, rtol, 1.0).rule(split=False))

    def figures(self, rule: Rule, switch: float = 0.0) -> tuple[float, float]:
        """The false alarm and the mean delay. The threshold may jump at the time `switch`."""
        law = process_of(self._model).law
        if law.initial_odds >= curve_of(rule).odds[0]:
            return 1 / (1 + law.initial_odds), 0.0
        near = math.floor(switch / self._width) + np.array([-2, self._memory])
        looks = np.union1d(self._looks, near.clip(self._fine[0], self._fine[-1]))
        looks, ringing, waiting = self._follow(rule, looks)

        # Between looks, both keep their proportion to the hazard.
        bins = np.union1d(self._fine, looks)
        lengths = np.diff(bins, append=bins[-1] + 1)
        totals = law.cumulative_hazard(np.append(bins, bins[-1] + 1) * self._width).clip(0, 700)
        hazards = (np.diff(totals) / lengths).clip(1e-100)
        there = hazards[np.searchsorted(bins, looks)]
        ringing, waiting = (np.interp(bins, looks, x / there) * hazards for x in (ringing, waiting))
        leaving = hazards - np.log1p(-ringing.clip(0, 1 - 1e-16))
        reached = np.exp(-np.append(0, (leaving * lengths).cumsum()[:-1])) / (1 + law.initial_odds)
        visits = reached * np.expm1(-leaving * lengths) / np.expm1(-leaving)
        return float(visits @ (ringing * np.exp(-hazards))), float(visits @ waiting)

    def corrected(self, rule: Rule, switch: float = 0.0) -> Rule:
        """The rule with its risk split anew."""
        false_alarm, delay = self.figures(rule, switch)
        # The backward pass has the more exact risk, unless the delay is lost in its error.
        if rule.risk - false_alarm > 1000 * rule.error:
            delay = (rule.risk - false_alarm) / rule.delay_cost
        return replace(rule, false_alarm=false_alarm, mean_delay=delay)

    def _follow(
        self, rule: Rule, looks: NDArray[np.int64]
    ) -> tuple[NDArray[np.int64], Array, Array]:
        """For the bins `looks`: the chance of ringing at the end, and the delay built up within.

        The odds forget their past within `_memory` bins, so earlier ones may be passed over.
        """
        atoms, following = Atoms(process_of(self._model).law.initial_odds), int(looks[0])
        starts = np.asarray(looks * self._width, float)
        totals = process_of(self._model).law.cumulative_hazard(starts)
        ringing, means, rung = [], [], 0.0
        for look, total in zip(looks.tolist(), totals.tolist(), strict=True):
            for index in range(max(following, look - self._memory), look + 1):
                level = curve_of(rule).at((index + 1) * self._width)
                maps = self._bins.map_of(index * self._width, self._counts)
                mean, chance = atoms.mean, atoms.step(self._chances, maps, level)
            ringing.append(chance)
            means.append(mean)
            following, rung = look + 1, rung + chance * math.exp(-total)
            if chance == 1 or math.exp(-total) < 1e-2 * rung:
                break
        looks = looks[: len(means)]
        within = self._bins.within(starts[: len(means)])[1]
        return looks, np.array(ringing), np.array(means) * self._width + within
