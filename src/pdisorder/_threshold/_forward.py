"""The false alarm of a rule for counts, where single bins have large likelihood ratios.

Counts are whole, so the odds gather in clusters, and the false alarm jumps as the threshold passes
one. The backward pass smooths those jumps: its risk is right, but its split into false alarm and
delay can be off by a tenth. Following the clusters forward gets the split right.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from .._model import process_of
from .._process import Process
from .._rules._curve import curve_of
from .._rules._rule import Rule
from ._bin_transitions import blur, information
from ._odds_distribution import Atoms
from ._refinement import refine
from ._schemes import CountScheme, Scheme

_INFORMATIVE = 0.25  # Kullback-Leibler divergence of one bin, below which the clusters overlap
_MOST_BINS = 1000  # in the bulk of the prior, for each of them to be looked at
_LEAST_PERIODS = 12  # of an exposure, that are looked at
_MOST_COUNTS = 3000

Indices = NDArray[np.int64]
# Of a span of time, given that neither the change nor the alarm came before it: the chance of
# ringing if it has no change, that of a false alarm, and the delay that builds up.
Row = tuple[float, float, float]
Follower = Callable[[Indices], Iterator[Row]]


def applies(process: Process) -> bool:
    return information(process, process.greatest_exposure) >= _INFORMATIVE and not blur(process)


class Forward:
    """Evaluates any threshold for the model of `scheme`."""

    def __init__(self, scheme: Scheme) -> None:
        assert isinstance(scheme, CountScheme)
        self._scheme = scheme
        self._bins, self._model, self._width = scheme.bins, scheme.model, scheme.width
        process, mesh = scheme.process, scheme.mesh
        # The bins that bring enough evidence for the odds to forget, and a few more to be safe.
        evidence = information(process, process.mean_exposure)
        self._forgetting = math.ceil(8 / evidence)
        self._memory = self._forgetting + min(math.ceil(12 / evidence), 3)
        self._fine, rough, close = (
            np.rint(scheme.knots(mesh.layout(level)).times / scheme.width).astype(np.int64)
            for level in (5 if mesh.is_smooth else 3, 0, 2)
        )
        bulk = max(math.ceil(mesh.survey.time_of(3.5) / scheme.width), rough[0] + 20)
        every = np.arange(rough[0], bulk) if bulk - rough[0] < _MOST_BINS else close[close < bulk]
        # The odds take a few bins to settle after each break.
        layout = scheme.knots(mesh.layout(0))
        settling = rough[layout.breaks, None] + 2 ** np.arange(self._memory.bit_length() + 1)
        looks = np.union1d(every, settling)
        self._looks = np.union1d(looks[looks <= rough[-1]], rough)
        self._each = round(layout.period / scheme.width)  # bins in a period, or 0
        self._periods = layout.periods[:-1].astype(np.int64)
        if self._each and bulk - rough[0] < _MOST_BINS:
            self._periods = np.union1d(self._periods, every[every < rough[-1]] // self._each)
        elif self._each:
            count = max(_LEAST_PERIODS, 2 * _MOST_BINS // self._each)
            chosen = np.linspace(0, len(self._periods) - 1, count).round().astype(int)
            self._periods = self._periods[np.union1d(chosen, [1])]

    def optimal(self, rtol: float) -> Rule:
        """The scheme's best rule. The backward pass is refined for the risk alone."""
        return self.corrected(refine(self._scheme, rtol, 1.0).rule(split=False))

    def figures(self, rule: Rule, switch: float = 0.0) -> tuple[float, float]:
        """The false alarm and the mean delay. The threshold may jump at the time `switch`."""
        law = process_of(self._model).law
        if law.initial_odds >= curve_of(rule).odds[0]:
            return 1 / (1 + law.initial_odds), 0.0
        near = math.floor(switch / self._width) + np.array([-2, self._memory])
        near = near.clip(self._fine[0], self._fine[-1])
        follow = self._follower(rule)
        found: Iterator[Row]
        if self._each:
            looks, unit = np.union1d(self._periods, near // self._each), self._each
            nodes = np.union1d(np.linspace(looks[0], looks[-1], 2000).astype(np.int64), looks)
            found = (self._in_period(period, follow) for period in looks.tolist())
        else:
            looks, unit = np.union1d(self._looks, near), 1
            nodes, found = np.union1d(self._fine, looks), follow(looks)
        # Once nearly all of the false alarms are in, the rest is taken to go on in the same way.
        rows, rung = [], 0.0
        totals = law.cumulative_hazard(np.asarray(looks * unit * self._width, float))
        for row, total in zip(found, totals.tolist(), strict=True):
            rows.append(row)
            rung += row[0] * math.exp(-total)
            if row[0] == 1 or math.exp(-total) < 1e-2 * rung:
                break
        _, false_alarm, delay = self._summed(nodes, unit, looks[: len(rows)], rows)
        return false_alarm / (1 + law.initial_odds), delay / (1 + law.initial_odds)

    def corrected(self, rule: Rule, switch: float = 0.0) -> Rule:
        """The rule with its risk split anew."""
        false_alarm, delay = self.figures(rule, switch)
        # The backward pass has the more exact risk, unless the delay is lost in its error.
        if rule.risk - false_alarm > 1000 * rule.error:
            delay = (rule.risk - false_alarm) / rule.delay_cost
        return replace(rule, false_alarm=false_alarm, mean_delay=delay)

    def _in_period(self, period: int, follow: Follower) -> Row:
        bins = period * self._each + np.arange(self._each, dtype=np.int64)
        looks = bins
        if self._each > _MOST_BINS:
            stored = self._looks[self._looks // self._each == self._periods[1]] % self._each
            looks = bins[np.union1d(stored, [0])]
        return self._summed(bins, 1, looks, list(follow(looks)))

    def _summed(self, nodes: Indices, unit: int, looks: Indices, rows: list[Row]) -> Row:
        """Return the row of all the spans of `unit` bins from the first of `nodes` to the last.

        `rows` are those of the spans `looks`. Between them, each figure keeps its proportion to
        the hazard.
        """
        edges = np.append(nodes, nodes[-1] + 1)
        lengths, law = np.diff(edges), process_of(self._model).law
        totals = law.cumulative_hazard(edges * unit * self._width).clip(0, 700)
        hazards = (np.diff(totals) / lengths).clip(1e-100)
        there = hazards[np.searchsorted(nodes, looks)]
        ringing, false, waiting = (
            np.interp(nodes, looks, x / there) * hazards for x in np.array(rows).T
        )
        lost = -np.log1p(-ringing.clip(0, 1 - 1e-16))
        leaving = hazards + lost
        reached = np.exp(-np.append(0, (leaving * lengths).cumsum()[:-1]))
        visits = reached * np.expm1(-leaving * lengths) / np.expm1(-leaving)
        false = np.minimum(false, -np.expm1(-leaving))
        return -math.expm1(-lost @ lengths), float(visits @ false), float(visits @ waiting)

    def _follower(self, rule: Rule) -> Follower:
        """Return a function that yields the row of each of some bins, which must keep rising.

        The odds forget their past once enough evidence has come, so earlier bins are passed over.
        """
        atoms, following = Atoms(process_of(self._model).law.initial_odds), int(self._fine[0])

        def follow(looks: Indices) -> Iterator[Row]:
            nonlocal following
            hazards, delays = self._bins.within(np.asarray(looks * self._width, float))
            firsts = self._remembered(looks)
            for look, first, hazard, delay in zip(looks, firsts, hazards, delays, strict=True):
                bins = np.arange(min(max(following, first), look), look + 1)
                levels = curve_of(rule).at((bins + 1) * self._width)
                transitions = self._bins.transitions(bins * self._width, _MOST_COUNTS)
                for level, rows in zip(levels, transitions, strict=True):
                    mean, chance = atoms.mean, atoms.step(rows[0], rows[1:], level)
                following = look + 1
                yield chance, chance * math.exp(-hazard), mean * self._width + delay

        return follow

    def _remembered(self, looks: Indices) -> Indices:
        """Return the first bin that the odds still remember in each of these."""
        process = process_of(self._model)
        if process.exposure is None:
            return looks - self._memory
        enough = 2 * self._forgetting * self._width * process.mean_exposure
        since = (process.exposed(0.0, looks * self._width) - enough).clip(0)
        firsts = np.floor(process.exposure.times_of(since) / self._width).astype(np.int64) - 3
        # The odds that are left from the end of an earlier period fit only the start of another.
        return firsts // self._each * self._each if 0 < self._each <= _MOST_BINS else firsts
