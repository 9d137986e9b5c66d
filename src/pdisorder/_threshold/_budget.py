"""The delay cost whose optimal rule just spends a false-alarm budget.

The false alarm rises with the cost, so this is a root search in the log of the cost: first on the
coarsest mesh, then at full accuracy. The promise is a false alarm from 99% to 100% of the budget,
and the constants divide up that last per cent.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from .._model import process_of
from .._rules._curve import curve_of
from .._rules._rule import Rule
from . import _forward
from ._refinement import Estimate, Levels, refine
from ._schemes import Scheme

_AIM = 0.995  # of the budget: the middle of the last per cent
_SAFE = 0.998  # leaves room for the error of the forward pass
_CHEAPEST, _DEAREST = math.log(1e-90), math.log(1e90)


def spend(
    scheme_at: Callable[[float], Scheme], budget: float, cost: float, rtol: float, width: float
) -> Rule:
    """The rule with the most false alarms that are surely within the budget, from a first cost."""

    @lru_cache(1)  # The fine search begins with the scheme on which the rough one ended.
    def scheme_for(price: float) -> Scheme:
        # Where a bin all but decides, the false alarm follows the odds of a bin's cost, and not
        # that cost itself. The small term lets a bin cost more than a false alarm.
        return scheme_at(price * (1 + 0.01 * price * width) / (1 + price * width))

    rough = _Root(math.log(cost), 1.0)
    for _ in range(30):  # the coarse mesh is itself a few per cent off, so 0.2% is close enough
        scheme = scheme_for(math.exp(rough.x))
        most = 1 / (1 + process_of(scheme.model).law.initial_odds)  # from ringing at once
        if most <= budget:
            return _ring_at_once(scheme_for, cost, rtol).rule()
        if rough.take(_gap(float(scheme.outcome(0, 0).figures[0]), _AIM * budget, most), 2e-3):
            break
    if _forward.applies(scheme.process):
        return _spend_on_clusters(scheme_for, budget, rough.near_side, rtol)

    # The false alarm of a binned rule jumps with the threshold, so it is not chased as far.
    needed = math.inf if scheme.process.width else 5e-3
    fine, best, levels = _Root(rough.x, rough.slope), None, Levels()
    for turn in range(60):
        scheme = scheme_for(math.exp(fine.x))
        if scheme.mesh.is_smooth:
            found = refine(scheme, rtol, 2e-3)
        else:
            # These passes are long, so each turn begins at the levels that the last one needed.
            found = refine(scheme, rtol, 4e-3, needed, levels)
            levels = found.levels
        within = found.false_alarm + found.false_alarm_error <= budget
        if within and (best is None or found.false_alarm > best.false_alarm):
            best = found
        # Aim lower where the error is large, so that the estimate plus its error is in the budget.
        aim = max(min(_AIM * budget, 0.999 * budget - 1.2 * found.false_alarm_error), budget / 2)
        settled = fine.take(_gap(found.false_alarm, aim, most), 0.0)
        enough = aim - 0.0045 * budget
        if aim > 0.9905 * budget:
            enough = max(enough, 0.99 * budget)
        # After many turns, what is left is a jump or noise.
        tired = turn > (12 if scheme.mesh.is_smooth else 5)
        if best and (best.false_alarm >= enough or settled or tired):
            return best.rule()
        if settled:
            fine = _Root(fine.x - 0.01, fine.slope)
    raise ValueError(f"false_alarm={budget:g} is out of reach for this model")


def _spend_on_clusters(
    scheme_for: Callable[[float], Scheme], budget: float, log_cost: float, rtol: float
) -> Rule:
    """Scale the threshold to the budget, and move the cost until hardly any scaling is needed."""
    root, found = _Root(log_cost, 1.0), None
    for _ in range(12):
        forward = _forward.Forward(scheme_for(math.exp(root.x)))
        # Of the error that is allowed, 70% goes to the backward pass and 30% to the scaling.
        optimal = forward.optimal(0.7 * rtol)
        if optimal.mean_delay == 0:  # It rings at once, and has no threshold to scale.
            root.take(0.01, 0.0)
            continue
        rule, shift = _scaled(forward, optimal, budget)
        # Each decision that the scaling changed was within this of a tie.
        loss = abs((rule.false_alarm - optimal.false_alarm) * shift)
        found = replace(rule, error=rule.error + loss)
        if root.take(shift, 0.0) or loss <= 0.3 * rtol * rule.risk:
            break
    if found is None:
        raise ValueError(f"false_alarm={budget:g} is out of reach for this model")
    return found


def _scaled(forward: _forward.Forward, optimal: Rule, budget: float) -> tuple[Rule, float]:
    """The rule that spends the budget, and the log of the factor on its threshold."""
    root, under, over, rule = _Root(0.0, 1.0, 5e-4), None, None, optimal
    for _ in range(60):
        if rule.false_alarm <= _SAFE * budget:
            under = rule, -root.x
        else:
            over = rule
        if root.take(
            math.log(max(rule.false_alarm, 1e-300) / (_AIM * budget)), math.log(_SAFE / _AIM)
        ):
            break
        if root.x > 5:
            break  # no threshold near this one gives so many false alarms
        rule = forward.corrected(replace(optimal, _odds=curve_of(optimal).odds * math.exp(-root.x)))
    if under is None:
        raise ValueError(f"false_alarm={budget:g} is out of reach for this model")
    rule, shift = under
    # One early bin may hold too many false alarms. Late bins hold few, and make up the rest.
    for at_first in (True, False):
        rule = _spliced(forward, over, rule, budget, at_first) if over else rule
    return rule, shift


def _spliced(
    forward: _forward.Forward, over: Rule, under: Rule, budget: float, at_first: bool
) -> Rule:
    """Where the false alarm jumps past the budget, follow `over` `at_first`, or else at last."""
    best, width, low, high = under, process_of(under.model).width, 0.0, 1.0
    # `share` is the part of the prior in which it follows `over`. Finer than 0.4% gains nothing.
    while best.false_alarm < 0.991 * budget and high - low > 0.004:
        part = (_AIM * budget - best.false_alarm) / (over.false_alarm - best.false_alarm)
        share = low + (high - low) * min(max(part, 0.1), 0.9)
        level = np.array([share if at_first else 1 - share])
        bins = math.floor(float(process_of(under.model).law.quantiles(level)[0]) / width)
        times = curve_of(under).times
        if not curve_of(under).period:  # whose knots must cover whole periods
            times = np.union1d(times, width * np.array([bins, bins + 1]))
        follows = (times < width * (bins + 0.5)) == at_first
        odds = np.where(follows, curve_of(over).at(times), curve_of(under).at(times))
        rule = forward.corrected(replace(under, _times=times, _odds=odds), width * bins)
        if rule.false_alarm <= _SAFE * budget:
            best, low = rule, share
        else:
            over, high = replace(over, false_alarm=rule.false_alarm), share
    return best


def _ring_at_once(scheme_for: Callable[[float], Scheme], cost: float, rtol: float) -> Estimate:
    while (found := refine(scheme_for(cost), rtol, 1.0)).mean_delay > 0:
        cost *= 4
    return found


def _gap(false_alarm: float, aim: float, most: float) -> float:
    """The difference in log-odds, which is nearly linear in the log of the cost."""
    share = min(max(false_alarm / most, 1e-300), 1 - 1e-6)
    return math.log(share / (1 - share) * (most - aim) / aim)


class _Root:
    """The secant method, safeguarded by bisection, for a rising function that may jump.

    The slope is near 1 in these variables, so it is kept within 0.1 to 10, and a step within e^8.
    """

    def __init__(self, x: float, slope: float, precision: float = 1e-3) -> None:
        self.x, self.slope, self._precision = x, slope, precision
        self._low, self._high = -math.inf, math.inf
        self._last: tuple[float, float] | None = None

    @property
    def near_side(self) -> float:
        """`x`, or the side of a jump on which the function is under 0, if it has found one."""
        return self._low if self._high - self._low < self._precision else self.x

    def take(self, value: float, tolerance: float) -> bool:
        """Move `x` on from its `value`; say whether there is no need to."""
        if abs(value) <= tolerance:
            return True
        if value > 0:
            self._high = self.x
        else:
            self._low = self.x
        if self._high - self._low < self._precision:
            return True
        slow = False
        if self._last and self.x != self._last[0]:
            self.slope = min(max((value - self._last[1]) / (self.x - self._last[0]), 0.1), 10)
            slow = abs(value) > abs(self._last[1]) / 2
        self._last = self.x, value
        self.x = min(max(self.x - min(max(value / self.slope, -8), 8), _CHEAPEST), _DEAREST)
        if self._high - self._low < math.inf and (slow or not self._low < self.x < self._high):
            self.x = (self._low + self._high) / 2
        return False
